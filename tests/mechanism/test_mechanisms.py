import copy
import pickle
from functools import partial

import control as ct
import numpy as np
import pytest
import scipy.signal
from populations import correlated, drifting, filters, total

import dpcontrol as dpc

MODELS = {
    "correlated": correlated(),
    "private state": correlated(private=[2], initial_state=[5, -3, 40]),
    "unstable": drifting(initial_state=[100, 3]),
    "two kinds": [correlated(), drifting()],
}
FILTERS = {"filters": filters(), "events": filters(norm=1)}
SHARED = [dpc.input_perturbation, dpc.output_perturbation, dpc.two_stage]
FOR_MODELS = [
    partial(dpc.input_perturbation, compensate=False),
    partial(dpc.input_perturbation, predictor=True),
    partial(dpc.output_perturbation, predictor=True),
    dpc.h2hinf_synthesis,
]


@pytest.mark.parametrize(
    ("name", "designer"),
    [(name, designer) for name in MODELS for designer in SHARED + FOR_MODELS]
    + [(name, designer) for name in FILTERS for designer in SHARED]
    + [("events", dpc.zero_forcing)],
)
def test_simulation_agrees_with_mse(name, designer, budget):
    queries = (MODELS | FILTERS)[name]
    mechanism = designer(queries, budget)
    readings, truth = dpc.simulate(queries, 40_000, rng=1)
    error = mechanism.release(readings, rng=2).outputs - truth.outputs
    assert (error[:, 200:] ** 2).sum(axis=0).mean() == pytest.approx(mechanism.mse, rel=0.05)


def test_release_is_the_stated_formula(budget):
    queries = filters()
    mechanism = dpc.Mechanism(queries, budget, queries, ct.ss(0.5, [[1, 2]], [[1], [3]], 0, True))
    readings, _ = dpc.simulate(queries, 50, rng=0)
    zeros = [np.zeros_like(part) for part in readings]
    response = mechanism.release(readings, rng=5).y - mechanism.release(zeros, rng=5).y
    totals = readings[0].sum(axis=0), readings[1].clip(-1, 1).sum(axis=0)
    expected = sum(
        ct.forced_response(mechanism.postfilter * prefilter, inputs=signal).y
        for prefilter, signal in zip(mechanism.prefilters, totals, strict=True)
    )
    np.testing.assert_allclose(response, expected, atol=1e-5)


def test_many_different_filters_side_by_side(budget):
    poles = np.linspace(-0.9, 0.9, 151)
    queries = [dpc.FilterQuery(ct.ss(pole, 1, 1, pole, True), bound=1) for pole in poles]
    mechanism = dpc.output_perturbation(queries, budget)
    data = np.random.default_rng(0).normal(size=(151, 600))
    expected = sum(ct.forced_response(q, inputs=y).y for q, y in zip(queries, data, strict=True))
    response = mechanism.release(list(data), rng=0).y - mechanism.release(0 * data, rng=0).y
    np.testing.assert_allclose(response, expected, atol=1e-5)


@pytest.mark.parametrize("designer", [*SHARED, dpc.h2hinf_synthesis])
def test_public_initial_state_and_inputs_leave_no_bias(designer, budget):
    sys = ct.ss([[1, 1], [0, 0.9]], [[0, 0.1, 0], [1, 0.1, 0]], [[1, 0]], [[2, 0, 1]], 1)
    query = dpc.StateQuery(
        sys, [[1, 1]], bound=1, count=5, initial_state=[1e4, 300], known_inputs=[0]
    )
    inputs = 500 * np.sin(np.arange(100) / 5)
    readings, truth = dpc.simulate(query, 100, inputs=inputs, rng=0)
    mechanism = designer(query, budget)
    error = mechanism.release(readings, inputs=inputs, rng=0).outputs - truth.outputs
    assert abs(error).max() < 5 * mechanism.rmse < 30
    with pytest.raises(ValueError, match="known inputs"):
        mechanism.release(readings)


def test_clipping_turns_a_deviation_and_the_sensitivity_allows_for_it(budget):
    """The prefilter nearly cancels the protected direction, until one signal saturates."""
    sys = ct.ss(0.5, [[1, 0, 0]], [[1], [1]], [[0, 1, 0], [0, 0, 1]], True)
    difference = np.array([[1, -0.99]])
    plain, clipped = (
        dpc.Mechanism(
            dpc.StateQuery(sys, 1, private=[0], bound=1, clip=clip, exact_readings=True),
            budget,
            difference,
        )
        for clip in (None, (-1, 1))
    )
    assert plain.sensitivity == pytest.approx(0.01)
    data = np.array([[[0.0], [5.0]]])
    moved = clipped.release(data + 1, rng=0).y - clipped.release(data, rng=0).y
    assert 0.99 < moved[0, 0] <= clipped.sensitivity


def test_own_filters_are_certified(budget):
    query = total(5)
    mechanism = dpc.Mechanism(
        query, budget, ct.tf([1, 0], [1, -0.9], True), ct.tf([1, -0.9], [1, 0], True)
    )
    assert mechanism.sigma == pytest.approx(10 * budget.noise_multiplier)
    assert mechanism.mse == pytest.approx(1.81 * mechanism.sigma**2)
    with pytest.raises(dpc.DesignError, match="not stable"):
        dpc.Mechanism(query, budget, ct.ss(1, 1, 1, 0, True))
    with pytest.raises(dpc.DesignError, match="no noise at all"):
        dpc.Mechanism(query, budget, 0)
    with pytest.raises(ValueError, match="prefilters\\[0\\] must take"):
        dpc.Mechanism(query, budget, np.ones((1, 2)))
    with pytest.raises(ValueError, match="postfilter must take"):
        dpc.Mechanism(query, budget, [[1], [1]], np.ones((2, 2)))
    with pytest.raises(ValueError, match="sampling times differ"):
        dpc.Mechanism(total(dt=1), budget, ct.tf(1, [1, 0], 2))


def test_a_filter_that_loses_the_plant_has_infinite_error(traffic, budget):
    assert dpc.Mechanism(traffic, budget, ct.tf(0.01, [1, -0.5], 1)).mse == np.inf


def test_a_horizon_is_certified_and_kept(budget):
    running = dpc.FilterQuery(ct.tf([1, 0], [1, -1], True), bound=1, norm=1)
    with pytest.raises(dpc.DesignError, match="horizon"):
        dpc.output_perturbation(running, budget)
    mechanism = dpc.output_perturbation(running, budget, horizon=100)
    assert mechanism.sensitivity == pytest.approx(10)
    assert mechanism.release(np.ones(100)).outputs.shape == (100,)
    with pytest.raises(ValueError, match="past the horizon"):
        mechanism.release(np.ones(101))


@pytest.mark.parametrize("designer", SHARED)
def test_nonlinear_system_with_a_declared_gain(designer, budget):
    sys = ct.nlsys(
        lambda t, x, u, _: 0.5 * np.tanh(x) + u, lambda t, x, u, _: x,
        inputs=1, outputs=1, states=1, dt=True,
    )  # fmt: skip
    query = dpc.NonlinearQuery(sys, gain=2, bound=1e-4, count=3, initial_state=[1])
    mechanism = designer(query, budget)
    assert mechanism.sensitivity == pytest.approx(2e-4)
    assert "declared by the user, not verified" in repr(mechanism)
    data = np.random.default_rng(0).normal(size=(3, 30))
    expected = sum(ct.input_output_response(sys, np.arange(30), row, [1]).outputs for row in data)
    np.testing.assert_allclose(mechanism.release(data, rng=0).outputs, expected, atol=3e-3)


def test_a_release_holds_no_raw_data(traffic, budget):
    released = dpc.input_perturbation(traffic, budget).release(np.ones((200, 9)))
    assert isinstance(released, ct.TimeResponseData)
    assert released.inputs is None
    assert released.states is None
    arrays = {name for name, value in vars(released).items() if isinstance(value, np.ndarray)}
    assert arrays == {"t", "y", "_std"}
    assert [np.shape(part) for part in released._evidence[:2]] == [(1, 9), (0, 9)]
    assert released._evidence.channel.std() > 100  # The totals were constant.
    assert set(released.to_pandas()) == {"time", "z[0]", "z[0]_std", "z[0]_lower", "z[0]_upper"}


@pytest.mark.parametrize("steps", [1, 2])
def test_very_short_releases(steps, budget):
    mechanism = dpc.output_perturbation(correlated(), budget)
    assert mechanism.release(np.ones((6, 2, steps))).outputs.shape == (2, steps)
    assert dpc.output_perturbation(total(), budget).release(np.ones((3, steps))).y.shape == (
        1,
        steps,
    )


def test_labels_reach_the_plot_as_text(budget):
    label = r"cost in $\frac$ <b>"
    mechanism = dpc.output_perturbation(correlated(labels=[label, "b"]), budget)
    plot = mechanism.release(np.ones((6, 2, 5))).plot()
    plot.figure.canvas.draw()
    assert plot.axes[0, 0].get_ylabel() == label


def test_repr_says_what_is_protected(traffic, budget):
    text = repr(dpc.output_perturbation(traffic, budget))
    for words in ("position of any one of 200", "up to 100", "trusted aggregator", "RMSE 0.4799"):
        assert words in text


def test_mechanisms_are_immutable_and_can_be_copied(budget):
    mechanism = dpc.two_stage([correlated(), drifting()], budget)
    with pytest.raises(AttributeError, match="immutable"):
        mechanism.sigma = 0
    with pytest.raises(ValueError, match="read-only"):
        mechanism.prefilters[0].D[0, 0] = 9
    readings, _ = dpc.simulate(list(mechanism.queries), 20, rng=0)
    for twin in (copy.deepcopy(mechanism), pickle.loads(pickle.dumps(mechanism))):
        np.testing.assert_array_equal(
            twin.release(readings, rng=0).y, mechanism.release(readings, rng=0).y
        )


def test_error_of_many_independent_filters(budget):
    poles = np.linspace(-0.9, 0.9, 80)
    queries = [dpc.FilterQuery(ct.ss(pole, 1, 1, 0, True), bound=1, count=2) for pole in poles]
    mechanism = dpc.input_perturbation(queries, budget)
    assert mechanism.mse == pytest.approx(2 * mechanism.sigma**2 * np.sum(1 / (1 - poles**2)))


def test_error_of_the_kalman_filter_on_a_long_chain_of_integrators(budget):
    chain = ct.ss(np.eye(21, k=1), np.eye(21, 1, -20), np.eye(1, 21), 0).sample(0.1)
    sys = ct.ss(chain.A, np.hstack([chain.B, np.zeros((21, 1))]), chain.C, [[0, 1]], 0.1)
    mechanism = dpc.output_perturbation(dpc.StateQuery(sys, sys.C, bound=1), budget)
    # With unit measurement noise, the error in C x equals the weight on the newest measurement.
    weight = mechanism.prefilters[0].D[0, 0]
    assert mechanism.mse - mechanism.sigma**2 == pytest.approx(weight, rel=1e-5)


def test_a_constant_is_estimated_alike_in_any_units(budget):
    queries = [dpc.StateQuery(ct.ss(1, 0, unit, 1, 1), unit, bound=1) for unit in (1e-4, 1, 1e4)]
    errors = [dpc.input_perturbation(query, budget).mse for query in queries]
    assert errors == pytest.approx([errors[1]] * 3, rel=1e-3)
    assert errors[1] < 1e-6


@pytest.mark.parametrize("order", [4, 6, 8])
def test_narrow_filters_leave_room_for_large_readings(order, budget):
    b, a = scipy.signal.butter(order, 0.03)
    query = dpc.FilterQuery(ct.tf(b, a, True), bound=1, count=1000)
    mechanism = dpc.output_perturbation(query, budget)
    assert mechanism.reading_limit > 1e8
    data = np.random.default_rng(0).random((1000, 300))
    response = mechanism.release(data, rng=0).outputs - mechanism.release(0 * data, rng=0).outputs
    np.testing.assert_allclose(response, scipy.signal.lfilter(b, a, data.sum(axis=0)), atol=0.02)


def test_a_horizon_adds_no_noise_to_a_stable_filter(traffic, budget):
    limited = dpc.output_perturbation(traffic, budget, horizon=50)
    assert limited.sigma == pytest.approx(dpc.output_perturbation(traffic, budget).sigma)


def test_repr_says_when_it_relies_on_exact_cancellation(budget):
    exact, safe = (
        dpc.design(correlated(private=[2], exact_readings=flag), budget) for flag in (True, False)
    )
    assert "exactly as C says" in repr(exact)
    assert "exactly as C says" not in repr(safe)
    assert np.linalg.norm(safe.prefilters[0].D, 2) * safe.queries[0].bound <= safe.sensitivity
