"""The channel, innovations and covariance of releases and streams; forecasts and smoothing live."""

import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from populations import correlated, drifting, filters

import dpcontrol as dpc
from dpcontrol.estimation.fixed import companion

VARYING = {"presence": "varying", "statistic": "mean"}
DESIGNS = {
    "kalman": (correlated(), dpc.two_stage),
    "exact start": (correlated(initial_state=[5, 0, -5]), dpc.two_stage),
    "two kinds": ([correlated(), drifting()], dpc.input_perturbation),
    "fixed": (correlated(), dpc.output_perturbation),
    "fixed, unknown start": (drifting(), dpc.output_perturbation),
    "turnover": (correlated(12, **VARYING), dpc.two_stage),
    "adaptive": (correlated(adapt=True), dpc.two_stage),
    "turnover on devices": (drifting(10, **VARYING), dpc.input_perturbation),
}


@pytest.fixture(scope="module", params=DESIGNS)
def case(request, budget):
    """A mechanism, readings of 1,500 steps, their truth and their release."""
    queries, designer = DESIGNS[request.param]
    mechanism, (readings, truth) = designer(queries, budget), dpc.simulate(queries, 1500, rng=0)
    return mechanism, readings, truth.y, mechanism.release(readings, rng=1)


def during(readings, steps):
    return (
        [each[..., steps] for each in readings]
        if isinstance(readings, list)
        else readings[..., steps]
    )


def test_innovations_are_unit_white_noise(case):
    *_, released = case
    assert released.innovations.shape == released.channel.shape == (len(released.channel), 1500)
    found = released.innovations[:, 10:]
    with_the_past = np.vstack([found[:, 2:], found[:, 1:-1], found[:, :-2]])
    moments = with_the_past @ with_the_past.T / with_the_past.shape[1]
    np.testing.assert_allclose(moments, np.eye(len(moments)), atol=0.12)


def test_the_covariance_is_that_of_the_errors(case):
    _, _, truth, released = case
    np.testing.assert_allclose(np.einsum("iit->it", released.covariance), released.std**2)
    errors, covariance = (released.y - truth).T[20:], released.covariance.T[20:]
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(2), atol=0.25)


def test_a_stream_gives_the_results_of_a_release(case):
    mechanism, readings, _, released = case
    stream = mechanism.stream(rng=1)
    assert stream.channel is stream.innovations is stream.covariance is None
    for steps in [0, 1, 2, slice(3, 300), 300, slice(301, 310)]:
        stream.step(during(readings, steps))
        for name in "channel", "innovations", "covariance":
            expected = getattr(released, name)[..., steps]
            assert getattr(stream, name).shape == expected.shape
            np.testing.assert_allclose(getattr(stream, name), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("split", [1, 30, 400])
def test_a_later_block_has_all_that_came_before_it(case, split):
    mechanism, readings, *_ = case
    whole = mechanism.release(during(readings, slice(split + 40)), rng=1)
    stream = mechanism.stream(rng=1)
    stream.release(during(readings, slice(split)))
    last = pickle.loads(pickle.dumps(stream.release(during(readings, slice(split, split + 40)))))
    np.testing.assert_allclose(last.innovations, whole.innovations[:, split:], atol=1e-7)
    found, expected = mechanism.smooth(last), mechanism.smooth(whole)
    np.testing.assert_allclose(found.y, expected.y[:, split:], atol=1e-6)
    np.testing.assert_allclose(found.std, expected.std[:, split:], rtol=1e-6)
    expected = mechanism.forecast(whole, 5)
    for found in stream.forecast(5), mechanism.forecast(last, 5):
        for name in "time", "y", "std", "covariance":
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)


def test_smoothing_has_true_bands(case):
    mechanism, _, truth, released = case
    smoothed = mechanism.smooth(released)
    assert np.std((smoothed.y - truth) / smoothed.std) == pytest.approx(1, abs=0.12)
    assert np.std(smoothed.y - truth) < np.std(released.y - truth)


def test_the_covariance_of_a_smoothed_release_is_that_of_its_errors(case):
    mechanism, _, truth, released = case
    smoothed = pickle.loads(pickle.dumps(mechanism.smooth(released)))
    np.testing.assert_allclose(np.einsum("iit->it", smoothed.covariance), smoothed.std**2)
    errors, covariance = (smoothed.y - truth).T, smoothed.covariance.T
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(2), atol=0.3)
    np.testing.assert_array_equal(smoothed.channel, released.channel)


@pytest.mark.parametrize("kind", ["kalman", "fixed", "turnover", "adaptive", "nonlinear"])
def test_a_smoothed_covariance_gives_the_variance_of_a_sum_of_outputs(kind, budget):
    sys = ct.ss([[1, 1], [0, 0.8]], np.eye(2), [[1, 0]], 0, dt=1)
    L, options = np.array([[1.0, 0], [0, 1], [1, 1]]), {"bound": 1, "RN": 1}
    options |= {"initial_state": [0, 0], "initial_covariance": 9}
    options |= {"turnover": VARYING, "adaptive": {"adapt": True}}.get(kind, {})
    query = (dpc.NonlinearStateQuery if kind == "nonlinear" else dpc.StateQuery)(sys, L, **options)
    mechanism = (dpc.output_perturbation if kind == "fixed" else dpc.two_stage)(query, budget)
    readings = np.random.default_rng(0).normal(size=(1, 200))
    smoothed = mechanism.smooth(mechanism.release(readings, rng=0))
    of_sum = smoothed.covariance[:2, :2].sum(axis=(0, 1))
    np.testing.assert_allclose(of_sum, smoothed.std[2] ** 2, rtol=1e-6)


def test_smoothed_groups_have_a_covariance(budget):
    query = dpc.SeriesQuery(True, clip=(0, 1), window=1, groups=["a", "b"])
    mechanism, readings = dpc.design(query, budget), np.ones((4, 60))
    smoothed = mechanism.smooth(mechanism.release(readings, group=list("aabb"), rng=0))
    np.testing.assert_allclose(np.einsum("iit->it", smoothed.covariance), smoothed.std**2)
    assert np.linalg.eigvalsh(smoothed.covariance.T).min() > -1e-9


def test_innovations_of_one_row_are_the_textbook_ones(budget):
    query = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 2]], 1), 1, bound=1, initial_covariance=3)
    mechanism = dpc.Mechanism(query, budget, 1, "kalman")
    released = mechanism.release(np.arange(100.0)[None] / 50, rng=0)
    mean, variance, expected = 0, 3, []
    for measured in released.channel[0]:
        spread = variance + 4 + mechanism.sigma**2
        expected.append((measured - mean) / spread**0.5)
        mean = 0.9 * (mean + variance / spread * (measured - mean))
        variance = 0.81 * (variance - variance**2 / spread) + 1
    np.testing.assert_allclose(released.innovations[0], expected, atol=1e-7)


def test_a_filter_has_the_covariance_of_its_noise_and_no_innovations(budget):
    mechanism = dpc.input_perturbation(filters(), budget)
    released = mechanism.release([np.zeros((5, 2, 30)), np.zeros((3, 30))], rng=0)
    levels = mechanism.sigma * np.sqrt([5, 5, 3])
    taps = ct.impulse_response(mechanism.postfilter, np.arange(30)).y * levels[:, None]
    expected = np.cumsum(np.einsum("irt,jrt->ijt", taps, taps), axis=2)
    np.testing.assert_allclose(released.covariance, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="model"):
        _ = released.innovations


def test_results_do_not_change_with_the_users_arrays(budget):
    room = ct.ss(0.5, [[1, 0, 1]], 1, [[0, 1, 3]], 1)
    stream = dpc.design(dpc.StateQuery(room, 1, bound=1, known_inputs=[2]), budget).stream(rng=0)
    stream.step([0.0], inputs=(inputs := np.ones(1)))
    expected, inputs[0], stream.channel[0] = stream.innovations, 50, 50
    assert stream.innovations == expected
    stream.correct([0.0], inputs=[1])
    with pytest.raises(RuntimeError, match="predict"):
        stream.forecast(1, inputs=[0])


def test_a_streams_forecast_goes_on_from_its_dates(budget):
    query = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 1]], 3600), 1, bound=1, count=2)
    hours = pd.date_range("2024-03-30", periods=30, freq="h", tz="Europe/Rome")
    stream = dpc.design(query, budget).stream(rng=0)
    stream.release(pd.DataFrame(np.zeros((24, 2)), hours[:24]))
    stream.step(np.zeros(2))
    now = stream.correct(np.zeros(2))
    ahead = stream.forecast(4)
    assert list(ahead.time) == list(hours[26:])
    np.testing.assert_allclose(ahead.outputs, now * 0.9 ** np.arange(1, 5))


def test_a_model_too_large_for_a_kalman_filter_beside_it_uses_its_values(budget, monkeypatch):
    query = drifting(initial_covariance=4)
    readings, usual = dpc.simulate(query, 50, rng=0)[0], dpc.output_perturbation(query, budget)
    expected = usual.release(readings, rng=0)
    monkeypatch.setattr(companion, "MOST_STATES", 0)
    mechanism = dpc.output_perturbation(query, budget)
    stream = mechanism.stream(rng=0)
    released = stream.release(readings)
    np.testing.assert_allclose(mechanism.smooth(released).y, usual.smooth(expected).y, atol=1e-4)
    found, expected = mechanism.forecast(released, 3), usual.forecast(expected, 3)
    np.testing.assert_allclose([found.y, found.std], [expected.y, expected.std], atol=1e-4)
    with pytest.raises(ValueError, match="two_stage"):
        mechanism.smooth(stream.release(readings[:, -1:]))
