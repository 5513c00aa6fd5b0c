"""References and measured disturbances."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from loops import SHARP, USUAL, cart, levels, steering, tank, tanks

import dpcontrol as dpc


def test_the_gains_are_those_of_dlqr_with_integral_action():
    query = cart()
    controller = dpc.private_lqg(query, USUAL, np.diag([0, 2]), 0.5, tracking=3, integral=0.04)
    K, *_ = ct.dlqr(query.A, query.B[:, :1], np.diag([3, 2, 0.04]), 0.5, integral_action=query.L)
    np.testing.assert_allclose(np.hstack([controller.gain, controller.integral_gain]), K, rtol=1e-7)


def test_tracking_weighs_the_total_as_a_full_matrix_does():
    query = tanks(statistic="sum", count=4)
    small, full = steering(query), steering(query, Q=np.ones((4, 4)), tracking=0)
    np.testing.assert_allclose(small.gain, full.gain, rtol=1e-9)
    assert small.cost == pytest.approx(full.cost, rel=1e-9)


def test_the_total_of_a_million_integrators_needs_no_large_matrix():
    controller = steering(tanks(tank(pole=1), statistic="sum", count=10**6), R=1e10)
    K, *_ = ct.dlqr(1, 1e5, 1, 1e10)
    assert controller.gain.item() == pytest.approx(K.item(), rel=1e-8)


@pytest.mark.parametrize("weights", [{}, {"Q": 1, "tracking": 0}, {"integral": 0.1}])
def test_the_output_settles_at_the_reference_whatever_the_disturbance(weights):
    run = steering(budget=SHARP, **weights).simulate(300, reference=2, inputs=-3, rng=0)
    assert run.output_labels == ["valve", "level", "cost"]
    assert run.outputs["level"][100:].mean() == pytest.approx(2, abs=0.01)
    assert run.outputs["valve"][100:].mean() == pytest.approx((0.1 * 2 + 0.2 * 3) / 0.1, abs=0.02)


def test_a_cheap_control_reaches_each_reference_at_the_next_step():
    reference, rain = np.random.default_rng(0).normal(size=(2, 40))
    run = steering(budget=SHARP, R=1e-9).simulate(40, reference=reference, inputs=rain, rng=0)
    np.testing.assert_allclose(run.outputs["level"][1:], reference[:-1], atol=0.04)


def test_a_plant_without_memory_is_steered_by_feedforward_alone():
    controller = steering(tanks(tank(pole=0)))
    assert controller.stream().step(np.zeros(10), reference=2, inputs=1) == pytest.approx(18)
    assert controller.cost == pytest.approx(0.02**2 / 10)


def test_a_reference_stays_until_the_next():
    controller = steering(integral=0.1)
    once = levels(controller.stream(rng=0), 30, lambda step: {5: 1, 20: -1}.get(step))
    always = levels(controller.stream(rng=0), 30, lambda step: (step >= 5) - 2 * (step >= 20))
    np.testing.assert_array_equal(once, always)


@pytest.mark.parametrize("weights", [{"Q": 0.01}, {"integral": 0.05}, {"trusted": False}])
def test_the_cost_is_true_under_a_reference_and_a_disturbance(weights):
    controller = steering(**weights)
    costs = controller.simulate(3100, reference=5, inputs=1, rng=0).outputs["cost"][100:]
    batches = costs.reshape(20, -1).mean(axis=1)
    assert (
        abs(batches.mean() - controller.cost) < 3 * batches.std() / np.sqrt(20) < costs.mean() / 4
    )


def test_the_cost_is_that_of_a_plain_loop():
    controller = steering(integral=0.05)
    level, valve = levels(controller.stream(rng=0), 6100, lambda step: 5)[:, 100:]
    assert np.mean((level - 5) ** 2 + 0.1 * (valve - 5) ** 2) == pytest.approx(controller.cost, 0.1)


@pytest.mark.parametrize("integral", [0, 1e-3])
def test_a_speed_is_held_while_the_position_drifts(integral):
    query = cart(0.1, L=[[0, 1]])
    controller = dpc.private_lqg(query, USUAL, 0, 1, tracking=1, integral=integral)
    run = controller.simulate(5000, reference=3, rng=0)
    assert run.outputs["z[0]"][500:].mean() == pytest.approx(3, abs=0.005)
    assert run.outputs["cost"][500:].mean() == pytest.approx(controller.cost, rel=0.25)


def steady_control(sys, L, reference, known=(0, 1), **weights):
    query = dpc.StateQuery(sys, L, bound=0.01, known_inputs=known)
    run = dpc.private_lqg(query, SHARP, **weights).simulate(100, reference=reference, rng=0)
    return run.outputs[: len(known), -1]


def test_of_several_controls_that_hold_the_reference_the_cheapest_are_used():
    sys = ct.ss(0.5, [[1, 1, 1e-4, 0]], 1, [[0, 0, 0, 1e-4]], dt=1)
    found = steady_control(sys, 1, 8, Q=0, R=np.diag([1, 3]), tracking=1)
    np.testing.assert_allclose(found, [3, 1], atol=1e-3)


def test_outputs_that_cannot_all_be_held_are_traded_by_their_weights():
    sys = ct.ss(0.5 * np.eye(2), [[0.5, 1e-4, 0], [0.5, 0, 1e-4]], np.eye(2), 0, dt=1)
    weights = {"known": [0], "Q": 0, "R": 1, "tracking": np.diag([1, 3])}
    assert steady_control(sys, np.eye(2), [0, 4], **weights) == pytest.approx(3, abs=0.01)
    held = steady_control(sys, np.eye(2), [1, 4], integral=np.diag([1, 0]), **weights)
    assert held == pytest.approx(1, abs=0.01)


def test_the_units_of_the_states_do_not_matter():
    def controls(unit):
        A, B, C = [[0.9, 0.1 / unit], [0, 0.7]], [[0, 0.1, 0], [unit, 0, 0]], [[1, 0]]
        query = dpc.StateQuery(ct.ss(A, B, C, [[0, 0, 0.1]], 1), C, bound=1, known_inputs=[0])
        controller = dpc.private_lqg(query, USUAL, 0, 1, tracking=1, integral=0.1)
        return controller.simulate(30, reference=4, rng=0).outputs

    np.testing.assert_allclose(controls(1e7), controls(1), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(controls(1e-7), controls(1), rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")
def test_an_operating_point_only_shifts_every_signal():
    point = ct.OperatingPoint([20], [3, 7, 0, 0], [21])
    options = {"integral": 0.1, "Q": 0.01}
    plain = steering(limits=(-1, 1.5), **options)
    shifted = steering(tanks(operating_point=point), limits=(2, 4.5), **options)
    readings, rain = np.random.default_rng(0).normal(0, 0.1, (10, 40)), np.linspace(0, 0.1, 40)
    for reference in (None, 1):
        expected = plain.stream(rng=0).step(readings, reference=reference, inputs=rain, applied=0.3)
        found = shifted.stream(rng=0).step(
            readings + 21, reference=reference and reference + 20, inputs=rain + 7, applied=3.3
        )
        np.testing.assert_allclose(found, expected + 3, atol=1e-6)
    expected = plain.simulate(40, reference=1, inputs=rain, rng=0).outputs
    found = shifted.simulate(40, reference=21, inputs=rain + 7, rng=0).outputs
    np.testing.assert_allclose(found, expected + np.c_[[3, 20, 0]], atol=1e-6)


def test_covariances_and_state_names_are_taken_as_the_query_has_them():
    sys = ct.ss(0.9, [[0.1, 0.2, 1]], 1, 0, dt=1, inputs=["valve", "rain", "w"], states=["level"])
    query = dpc.StateQuery(
        sys, ["level"], QN=0.02**2, RN=0.05**2, bound=0.2, count=10, statistic="mean",
        known_inputs=["valve", "rain"],
    )  # fmt: skip
    assert steering(query).cost == pytest.approx(steering().cost, rel=1e-9)


def test_the_control_may_be_any_known_input_and_a_disturbance_may_act_on_the_readings():
    sys = ct.ss(0.9, [[0.02, 0.2, 0, 0.1]], 1, [[0, 4, 0.05, 0]], dt=1)
    query = dpc.StateQuery(sys, 1, bound=0.2, count=10, known_inputs=[1, 3], statistic="mean")
    readings, rain = np.random.default_rng(0).normal(0, 0.1, (10, 30)), np.sin(np.arange(30))
    found = steering(query, controls=[3], integral=0.1).stream(rng=0)
    expected = steering(integral=0.1).stream(rng=0).step(readings, inputs=rain)
    np.testing.assert_allclose(found.step(readings + 4 * rain, inputs=rain), expected, atol=1e-6)


def test_kinds_of_participants_follow_a_reference_together():
    kinds = [tanks(count=3), tanks(tank(0.5, 0.3), count=7, bound=1)]
    controller = steering(kinds, SHARP)
    run = controller.simulate(200, reference=2, inputs=1, rng=0)
    assert run.outputs["level"][100:].mean() == pytest.approx(2, abs=0.01)
    L = np.full((1, 2), 0.1)
    K, *_ = ct.dlqr(scipy.linalg.block_diag(0.9, 0.5), [[0.3], [2.1]], L.T @ L, 0.1)
    np.testing.assert_allclose(controller.gain, K, rtol=1e-8)


def test_disturbances_may_differ_between_participants_and_between_kinds():
    rain = np.random.default_rng(0).normal(size=(10, 1, 30))
    one_kind = steering(budget=SHARP, R=1e-9)
    kinds = [tanks(count=4), tanks(tank(0.5, 0.3), count=6)]
    two_kinds, apart = steering(kinds, SHARP, R=1e-9), [rain[:4], rain[4:]]
    for controller, inputs in ((one_kind, rain), (two_kinds, rain), (two_kinds, apart)):
        run = controller.simulate(30, reference=2, inputs=inputs, rng=0)
        np.testing.assert_allclose(run.outputs["level"][1:], 2, atol=0.04)
    # The kinds respond differently, so it matters which of them the rain falls on.
    settled = steering(kinds, SHARP).simulate(200, inputs=[{"rain": 1}, {"rain": 0}], rng=0)
    assert settled.outputs["valve"][100:].mean() == pytest.approx(-8 / (4 + 3.6), abs=0.01)


@pytest.mark.parametrize("options", [{}, {"exact_readings": True}])
def test_private_inputs_get_the_noise_of_the_plants_gain(options):
    """The noise w reaches the reading with a gain of 0.2, so both protect as much."""
    query = tanks(private_inputs=["w"], bound=1, **options)
    for trusted in (True, False):
        expected = steering(integral=0.1, trusted=trusted).cost
        assert steering(query, integral=0.1, trusted=trusted).cost == pytest.approx(expected, 1e-4)
    run = steering(query).simulate(300, reference=2, inputs=1, rng=0)
    assert run.outputs["level"][50:].mean() == pytest.approx(2, abs=0.02)


WASHOUT = dpc.StateQuery(
    ct.ss([[0, 0], [1, 0]], [[1, 1], [0, 0]], np.eye(2), 0, dt=1), [[1, -1]], bound=1,
    known_inputs=[0],
)  # fmt: skip


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"controls": ["w"]}, ValueError, "some of the known inputs"),
        ({"controls": []}, ValueError, "some of the known inputs"),
        ({"controls": ["tap"]}, ValueError, "controls names 'tap'"),
        ({"tracking": -1}, ValueError, "tracking must be symmetric"),
        ({"integral": np.eye(2)}, ValueError, "integral has shape"),
        ({"R": np.eye(2)}, ValueError, "one row for each control"),
        ({"tracking": 0}, dpc.DesignError, "check Q and tracking"),
        ({"trusted": "no"}, TypeError, "trusted"),
        ({"query": tanks(adapt=True)}, ValueError, "adapt=False"),
        ({"query": WASHOUT, "controls": None, "integral": 1}, dpc.DesignError, "steady gain"),
        (
            {"query": [tanks(), tanks(operating_point=ct.OperatingPoint([1], [1, 0]))]},
            ValueError,
            "must agree",
        ),
        *[
            ({"limits": limits}, ValueError, "limits must be")
            for limits in (1, (1, 1), (2, 1), (np.nan, 1), (0, [1, 2]), (0, 1, 2), ("a", "b"))
        ],
    ],
)
def test_a_bad_design_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        steering(**options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "measured disturbances"),
        ({"inputs": [1, 2]}, "inputs has shape"),
        ({"inputs": np.nan}, "inputs must be finite"),
        ({"inputs": 0, "reference": np.nan}, "reference must be finite"),
        ({"inputs": 0, "reference": [1, 2]}, "reference has shape"),
        ({"inputs": 0, "applied": [np.inf]}, "applied must be finite"),
    ],
)
def test_a_bad_step_is_explained_and_changes_nothing(given, message):
    stream = steering().stream()
    with pytest.raises(ValueError, match=message):
        stream.step(np.zeros(10), **given)
    assert stream.steps == 0


def test_what_a_controller_cannot_use_is_not_ignored():
    stream = dpc.private_lqg(WASHOUT, USUAL, 0, 1, tracking=1).stream()
    with pytest.raises(ValueError, match="cannot be held at a reference"):
        stream.step(np.zeros(2), reference=1)
    with pytest.raises(ValueError, match="every known input is a control"):
        stream.step(np.zeros(2), inputs=1)
    with pytest.raises(TypeError, match="applied="):
        stream.correct(np.zeros(2))
    with pytest.raises(TypeError, match="no forecast"):
        stream.forecast(3)
