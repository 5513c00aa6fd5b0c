"""An unknown start, and the standard errors of every step."""

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, filters, total

import dpcontrol as dpc


def moving_cars(steps, generator, count=200):
    """Positions and the mean speed of cars that start at 2,000 m and 30 m/s."""
    push = generator.normal(size=(count, steps))
    speed = 30 + np.cumsum(push, axis=1) - push
    moved = speed + push / 2
    position = 2000 + np.cumsum(moved, axis=1) - moved
    return position + generator.normal(size=position.shape), speed.mean(axis=0)


def test_cars_may_start_anywhere(traffic, budget):
    mechanism, generator = dpc.design(traffic, budget), np.random.default_rng(0)
    errors = []
    for _ in range(400):
        positions, speed = moving_cars(12, generator)
        released = mechanism.release(positions, rng=generator)
        errors.append(released.outputs - speed)
    assert released.std[0] == np.inf
    assert released.std[5] == pytest.approx(0.177, abs=5e-4)
    np.testing.assert_allclose(released.std[9:], 0.137, rtol=0.02)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), 0))[1:], released.std[1:], 0.12)


def test_a_constant_is_the_running_mean_of_the_channel(budget):
    mechanism = dpc.design(dpc.StateQuery(ct.ss(1, [[0]], 1, [[1]], 1), 1, bound=1), budget)
    released, steps = mechanism.release(np.full((1, 2000), 5.0), rng=0), np.arange(1, 2001)
    channel = released.channel[0] / mechanism.prefilters[0].D[0, 0]
    np.testing.assert_allclose(released.outputs, np.cumsum(channel) / steps, rtol=1e-9)
    np.testing.assert_allclose(released.std**2, (1 + budget.noise_multiplier**2) / steps, 1e-5)


def test_a_fixed_seasonal_pattern_is_learned(budget):
    pattern = np.array([3.0, -1, 40, 7, 0, 12, 9])
    week = ct.ss(np.roll(np.eye(7), 1, axis=1), np.zeros((7, 1)), np.eye(1, 7), 1, 1)
    mechanism = dpc.design(dpc.StateQuery(week, np.eye(1, 7), bound=1), budget)
    released = mechanism.release(np.tile(pattern, (1, 400)), rng=0)
    np.testing.assert_allclose(released.outputs[-7:], pattern, atol=0.3)
    assert released.std[-1] == pytest.approx(released.std[0] / 20)


def test_a_very_wide_prior_is_the_unknown_start(car, budget):
    data = moving_cars(40, np.random.default_rng(0), count=3)[0]
    unknown, wide = (
        dpc.two_stage(dpc.StateQuery(car, [[0, 1]], bound=1e-4, count=3, **start), budget).release(
            data, rng=0
        )
        for start in ({}, {"initial_covariance": 1e20})
    )
    np.testing.assert_allclose(wide.outputs[1:], unknown.outputs[1:], rtol=1e-7)
    np.testing.assert_allclose(wide.std[1:], unknown.std[1:], rtol=1e-7)


def test_a_design_that_cannot_start_unknown_says_so(car, traffic, budget):
    given = dpc.StateQuery(car, traffic.L, bound=100, count=200, initial_state=[0, 10])
    assert "cannot start from an unknown state" in repr(dpc.output_perturbation(traffic, budget))
    assert "cannot start" not in repr(dpc.output_perturbation(given, budget))
    assert "cannot start" not in repr(dpc.two_stage(traffic, budget))


def unchanged(query, budget):
    return dpc.input_perturbation(query, budget, compensate=False)


def predicting(query, budget):
    return dpc.input_perturbation(query, budget, predictor=True)


@pytest.mark.parametrize(
    ("queries", "designer"),
    [
        (correlated(), dpc.two_stage),
        (correlated(), dpc.output_perturbation),
        (correlated(initial_state=[5, 0, -5]), dpc.two_stage),
        (correlated(initial_covariance=30), unchanged),
        ([correlated(), drifting()], dpc.two_stage),
        (drifting(), predicting),
        (drifting(initial_state=[3, 1]), dpc.output_perturbation),
        (filters(), dpc.input_perturbation),
    ],
)
def test_bands_cover_95_percent_from_the_first_step(queries, designer, budget):
    mechanism, generator = designer(queries, budget), np.random.default_rng(1)
    scores = []
    for _ in range(300):
        readings, truth = dpc.simulate(queries, 12, rng=generator)
        released = mechanism.release(readings, rng=generator)
        with np.errstate(invalid="ignore", divide="ignore"):
            scores.append((released.y - truth.y) / released.std)
    scores = np.array(scores)[:, np.isfinite(released.std) & (released.std > 1e-9)]
    assert 0.935 < np.mean(np.abs(scores) < 1.96) < 0.965
    np.testing.assert_allclose(np.sqrt(np.mean(scores**2, axis=0)), 1, atol=0.16)
    long = mechanism.release(dpc.simulate(queries, 600, rng=0).readings, rng=0)
    assert np.sum(long.std[:, -1] ** 2) == pytest.approx(mechanism.mse, rel=1e-5)


def test_the_error_of_a_running_total_grows_as_a_root(budget):
    query = dpc.FilterQuery(ct.tf([1, 0], [1, -1], True), bound=1, count=1)
    mechanism = dpc.input_perturbation(query, budget, horizon=50)
    std = mechanism.release(np.ones((1, 50))).std
    np.testing.assert_allclose(std, mechanism.sigma * np.sqrt(np.arange(1, 51)))


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.output_perturbation])
def test_a_stream_gives_the_errors_of_a_release(designer, budget):
    mechanism = designer(drifting(), budget)
    readings, _ = dpc.simulate(drifting(), 90, rng=0)
    stream, stds = mechanism.stream(rng=0), []
    assert stream.std is None
    for now in readings.T:
        stream.step(now)
        stds.append(stream.std)
    np.testing.assert_array_equal(np.transpose(stds), mechanism.release(readings, rng=0).std)


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.output_perturbation])
def test_smoothed_values_and_forecasts_have_true_errors(designer, budget):
    query, generator = drifting(initial_covariance=4), np.random.default_rng(2)
    mechanism, smoothed, ahead = designer(query, budget), [], []
    for _ in range(120):
        readings, truth = dpc.simulate(query, 20, rng=generator)
        released = mechanism.release(readings[:, :14], rng=generator)
        back, forth = mechanism.smooth(released), mechanism.forecast(released, 6)
        smoothed.append((back.y - truth.y[:, :14]) / back.std)
        ahead.append((forth.y - truth.y[:, 14:]) / forth.std)
    np.testing.assert_array_equal(forth.time, truth.time[14:])
    assert np.std(smoothed) == pytest.approx(1, abs=0.08)
    assert np.std(ahead) == pytest.approx(1, abs=0.12)
    assert (back.std <= released.std * (1 + 1e-5)).all()


def test_a_forecast_follows_the_known_inputs(budget):
    room = ct.ss(0.5, [[1, 0, 10]], 1, [[0, 1, 0]], 1)
    mechanism = dpc.design(dpc.StateQuery(room, 1, bound=1, known_inputs=[2]), budget)
    released = mechanism.release(np.zeros((1, 5)), inputs=[0, 0, 0, 0, 0.1], rng=0)
    ahead = mechanism.forecast(released, 3, inputs=[2, 0, 0]).outputs
    first = 0.5 * released.outputs[-1] + 1
    np.testing.assert_allclose(ahead, [first, first / 2 + 20, first / 4 + 10])


def test_going_back_needs_what_a_release_holds(traffic, budget):
    mechanism, readings = dpc.design(traffic, budget), dpc.simulate(traffic, 10, rng=0).readings
    stream = mechanism.stream()
    first = stream.release(readings[:, :5])
    with pytest.raises(ValueError, match="bare array"):
        mechanism.forecast(first.outputs, 3)
    with pytest.raises(ValueError, match="SeriesQuery"):
        mechanism.identify(first)
    plain = dpc.design(total(), budget)
    with pytest.raises(ValueError, match="model"):
        plain.forecast(plain.release(np.ones((3, 4))), 3)
    from_values = mechanism.smooth(first.outputs)
    np.testing.assert_allclose(from_values.y, mechanism.smooth(first).y, atol=1e-4)


def test_a_fixed_filter_that_would_never_learn_a_constant_warns(budget):
    mechanism = dpc.output_perturbation(
        dpc.StateQuery(ct.ss(1, [[0]], 1, [[1]], 1), 1, bound=3), budget
    )
    assert "never learns" in repr(mechanism)
    with pytest.warns(dpc.ModelWarning, match="never learns"):
        mechanism.release(np.full(10, 500.0))
