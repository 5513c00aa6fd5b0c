"""Integral action, limits and the start."""

import control as ct
import numpy as np
import pytest
from loops import SHARP, USUAL, cart, levels, steering, tank, tanks

import dpcontrol as dpc

pytestmark = pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")


@pytest.mark.parametrize("fault", [{"reach": 0.06}, {"reach": 0.15}, {"load": -0.05}])
def test_integral_action_leaves_no_lasting_error(fault):
    def lasting_error(integral):
        stream = steering(integral=integral).stream(rng=0)
        return abs(levels(stream, 2000, lambda step: 1, **fault)[0, 300:].mean() - 1)

    assert lasting_error(0) > 0.1
    assert lasting_error(0.01) < 0.006  # The noise's own mean has a deviation of 0.002.


def test_a_model_that_is_wrong_is_still_pointed_out():
    with pytest.warns(dpc.ModelWarning, match="a load that the model lacks"):
        levels(steering(integral=0.01).stream(rng=0), 100, lambda step: 1, load=0.1)


def test_a_load_on_one_kind_is_not_hidden_by_the_mixing():
    """The best channel for the estimate alone has one row, and weighs the kinds unequally."""
    kinds = [tanks(count=5), tanks(tank(0.5, 0.3), count=5, bound=1)]
    stream, states, means = steering(kinds, integral=0.01).stream(rng=0), np.zeros((2, 5)), []
    for _ in range(2500):
        u = stream.step(list(states), reference=1, inputs=0)
        states = [[0.9], [0.5]] * states + [[0.1], [0.3]] * u + [[0], [0.5]]
        means.append(states.mean())
    assert np.mean(means[300:]) == pytest.approx(1, abs=0.025)


def test_an_output_that_is_not_measured_is_held_against_a_load_on_the_control():
    query = cart(0.1, L=[[0, 1]])
    stream = dpc.private_lqg(query, USUAL, 0, 1, tracking=1, integral=0.01).stream(rng=0)
    state, speeds = np.zeros(2), []
    for _ in range(1500):
        u = stream.step(state[:1], reference=1)
        state = query.A @ state + query.B[:, 0] * (0.8 * u - 0.3)
        speeds.append(state[1])
    assert np.mean(speeds[700:]) == pytest.approx(1, abs=0.01)


def test_the_integrator_allows_for_sensors_that_drop_out():
    B = np.hstack([[[0.1], [0.1]], 0.02 * np.eye(2, 4)])
    sys = ct.ss(0.9 * np.eye(2), B, np.eye(2), 0.05 * np.eye(2, 5, 3), dt=1)
    point = ct.OperatingPoint([20, 20], [0])
    query = dpc.StateQuery(
        sys, [[0.5, 0.5]], bound=0.02, owners=[0, 1], known_inputs=[0], operating_point=point
    )
    controller = dpc.private_lqg(query, USUAL, 0, 0.1, tracking=1, integral=0.01)
    stream, state, means = controller.stream(rng=0, missing=0), np.zeros(2), []
    for lost in np.random.default_rng(0).random((900, 2)) < 0.2:
        u = stream.step(np.where(lost, np.nan, state + 20), reference=21)
        state = 0.9 * state + 0.1 * u - 0.05
        means.append(state.mean())
    assert np.mean(means[200:]) == pytest.approx(1, abs=0.01)


def test_an_output_that_the_readings_cannot_show_is_not_integrated():
    sys = ct.ss(0.5 * np.eye(2), [[1, 1, 0], [0, 0, 1]], [[0, 1]], 0, dt=1)
    query = dpc.StateQuery(sys, [[1, 0]], bound=1, known_inputs=[0])
    with pytest.raises(dpc.DesignError, match="readings that show a lasting error"):
        dpc.private_lqg(query, USUAL, 0, 1, tracking=1, integral=1)


def test_the_filter_knows_what_was_really_applied():
    """The same noise, through a mechanism that is told the true inputs, gives the same estimate."""
    query = tanks(statistic="sum")
    controller = steering(query, limits=(-0.2, None))
    readings, really = np.random.default_rng(0).normal(0, 0.1, (10, 90)), np.zeros((2, 90))
    stream, controls, applied = controller.stream(rng=1), np.zeros(90), 99.0
    for step in range(90):
        u = stream.step(readings[:, step], inputs=0, applied=applied)
        controls[step], applied = u[0], 0.5 if step % 7 == 3 else None
        really[0, step] = applied or u[0]
        u += 1  # What was returned is the user's to change.
    totals = dpc.two_stage(query, USUAL).release(readings, inputs=really, rng=1).outputs
    assert controls.min() == -0.2
    np.testing.assert_allclose(controls, np.maximum(-controller.gain[0] * totals, -0.2), atol=1e-6)


def test_the_integrator_does_not_wind_up_at_a_limit():
    stream = steering(integral=0.02, limits=(-2, 2)).stream(rng=0)
    level, valve = levels(stream, 400, lambda step: 5 if step < 300 else 1)
    assert valve.max() == 2 and valve[20:300].min() == 2
    assert abs(level[330:] - 1).max() < 0.15


def test_the_integrator_does_not_wind_up_while_the_actuator_is_stuck():
    stream = steering(integral=0.02).stream(rng=0)
    level, _ = levels(stream, 400, lambda step: 1, actuator=lambda step, u: u * (step >= 300))
    assert level.max() < 1.3
    assert abs(level[340:] - 1).max() < 0.1


def test_noise_that_touches_a_limit_leaves_no_lasting_error():
    controller = steering(tanks(bound=1), integral=0.02, limits=(None, 1.15))
    level, valve = levels(controller.stream(rng=0), 5000, lambda step: 1)
    assert np.mean(valve == 1.15) > 0.15
    assert level[100:].mean() == pytest.approx(1, abs=0.015)


def test_one_control_takes_over_when_the_other_is_at_its_limit():
    sys = ct.ss(0.5, [[1, 1, 1e-3, 0]], 1, [[0, 0, 0, 1e-3]], dt=1)
    query = dpc.StateQuery(sys, 1, bound=0.01, known_inputs=[0, 1])
    controller = dpc.private_lqg(query, SHARP, 0, 1, integral=0.1, limits=(0, [1, None]))
    np.testing.assert_allclose(
        controller.simulate(200, reference=8, rng=0).outputs[:3, -1], [1, 3, 8], atol=0.01
    )


@pytest.mark.parametrize(
    ("start", "weights"),
    [({}, {}), ({"initial_covariance": 100}, {}), ({}, {"integral": 1e-4})],
)
def test_a_plant_at_rest_is_not_kicked(start, weights):
    controller = dpc.private_lqg(cart(**start), USUAL, np.eye(2), 1, **weights)
    controls = [controller.stream(rng=seed).step(np.zeros((1, 50))) for seed in range(20)]
    assert np.sqrt(np.mean(np.square(controls))) < 0.2  # Plain LQG gives 4.


def test_a_plant_at_rest_at_its_reference_is_not_kicked():
    stream = dpc.private_lqg(cart(), USUAL, 0, 1, tracking=1, integral=1e-3).stream(rng=0)
    assert abs(stream.step(np.full((1, 50), 1000.0), reference=1000)).max() < 1


def test_a_displaced_plant_is_soon_steered_as_by_plain_lqg():
    query = cart(L=np.eye(2))
    controller = dpc.private_lqg(query, USUAL, np.eye(2), 1)
    readings = np.full((1, 40), 10.0)
    controls = controller.stream(rng=0).step(readings)
    states = dpc.design(query, USUAL).release(readings, inputs=controls, rng=0).outputs
    share = controls[0, 2:] / (-controller.gain @ states)[0, 2:]
    assert (share >= 0).all() and (share <= 1 + 1e-9).all()
    assert (share[15:] > 0.9).all()
