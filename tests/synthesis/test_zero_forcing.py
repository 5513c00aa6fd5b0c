import runpy
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import dpcontrol as dpc
from dpcontrol.synthesis.zero_forcing import zero_forcing

ONE, ZERO = ct.tf(1, 1, dt=True), ct.tf(0, 1, dt=True)
TOTAL = ct.tf([1, 0], [1, -1], dt=True)
CIRCLE = np.exp(1j * np.pi * (np.arange(2**14) + 0.5) / 2**14)


def fir(taps):
    return ct.tf(taps, np.eye(1, len(taps))[0], dt=True)


def average(length):
    return fir(np.ones(length) / length)


def smoother(pole):
    return ct.tf([1 - pole, 0], [1, -pole], dt=True)


def matrix(rows):
    numerators = [[entry.num[0][0] for entry in row] for row in rows]
    return ct.tf(numerators, [[entry.den[0][0] for entry in row] for row in rows], dt=True)


def events(sys, bound=1, **options):
    return dpc.FilterQuery(sys, bound=bound, norm=1, **options)


def unit_mse(mechanism):
    return mechanism.mse / mechanism.budget.noise_multiplier**2


def limit(response):
    """The largest squared mean nuclear norm over all shares of one or two inputs."""

    def cost(angle):
        shares = [np.cos(angle), np.sin(angle)] if response.shape[1] == 2 else 1
        values = np.linalg.svd(response.transpose(2, 0, 1) * shares, compute_uv=False)
        return -(values.sum(axis=1).mean() ** 2)

    if response.shape[1] == 1:
        return -cost(0)
    return -scipy.optimize.minimize_scalar(cost, bounds=(0, np.pi / 2), method="bounded").fun


def assert_unbiased(mechanism, steps=600):
    """Under one seed the noise cancels, and what is left must be the query's exact output."""
    readings, truth = dpc.simulate(list(mechanism.queries), steps, rng=0)
    released = []
    for data in (readings, [0 * each for each in readings]):
        released.append(mechanism.release(data if len(data) > 1 else data[0], rng=1).outputs)
    tolerance = 1e-5 * mechanism.rmse
    np.testing.assert_allclose(released[0] - released[1], truth.outputs, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("sys", "least", "most_states"), [(average(24), 0.009005, 48), (smoother(0.95), 0.006797, 8)]
)
def test_known_limits_are_reached_with_modest_order(budget, sys, least, most_states):
    mechanism = zero_forcing(events(sys), budget)
    assert mechanism.lower_bound / budget.noise_multiplier**2 == pytest.approx(least, abs=1e-6)
    assert unit_mse(mechanism) < 1.005 * least
    assert mechanism.prefilters[0].nstates <= most_states


FILTERS = {
    "static": 3 * ONE,
    "delay": fir([0, 0, 0, 1]),
    "delayed smoother": smoother(0.9) * fir([0, 0, 0, 1]),
    "zeros on the circle": fir([1, 0, -2, 0, 1]),
    "zero outside the circle": ct.tf([1, -2], [1, -0.9], dt=True),
    "resonance": ct.tf([1, 0, 0], [1, -1.6, 0.99], dt=True),
    "elliptic": ct.tf(*scipy.signal.ellip(5, 1, 60, 0.2), dt=True),
    "long average": average(96),
    "smoothed long average": smoother(0.8) * average(60),
    "two outputs": matrix([[average(3)], [smoother(0.9)]]),
    "two inputs": matrix([[average(5), 2 * smoother(0.9)]]),
    "two long inputs": matrix([[average(40), average(20)]]),
    "unrelated signals": matrix([[ZERO, average(5)], [smoother(0.9), ZERO], [ZERO, ZERO]]),
    "coupled signals": matrix([[average(3), smoother(0.5)], [ONE, smoother(-0.7)]]),
    "rank one": matrix([[smoother(0.9)] * 2] * 2),
    "static matrix": matrix([[ONE, ZERO], [ONE, ONE]]),
    "unused input": matrix([[smoother(0.9), ZERO]]),
}


@pytest.mark.parametrize("sys", FILTERS.values(), ids=FILTERS)
def test_the_split_is_exact_stable_and_near_the_limit(budget, sys):
    query = events(sys, bound=3, count=2)
    mechanism = zero_forcing(query, budget)
    least = 9 * limit(sys(CIRCLE, squeeze=False))
    assert mechanism.lower_bound / budget.noise_multiplier**2 == pytest.approx(least, rel=1e-3)
    assert mechanism.lower_bound <= mechanism.mse
    assert unit_mse(mechanism) < 1.02 * least
    for factor in (*mechanism.prefilters, mechanism.postfilter):
        assert np.abs(factor.poles()).max(initial=0) < 1
    assert_unbiased(mechanism)

    summed_first = dpc.Mechanism(query, budget, np.eye(sys.ninputs), sys)
    plain = min(summed_first.mse, dpc.output_perturbation(query, budget).mse)
    assert mechanism.mse <= plain * (1 + 1e-8)


def test_several_queries_with_their_own_bounds(budget):
    queries = [events(average(5), 2, count=3), events(smoother(0.9), 5), events(average(5), 1)]
    mechanism = zero_forcing(queries, budget)
    least = limit(matrix([[2 * average(5), 5 * smoother(0.9)]])(CIRCLE, squeeze=False))
    assert least <= unit_mse(mechanism) < 1.02 * least
    assert_unbiased(mechanism)


def test_many_unrelated_signals_cost_the_sum_of_their_errors(budget):
    sys = matrix(np.where(np.eye(30), average(7), ZERO))
    least = 30 * limit(average(7)(CIRCLE, squeeze=False))
    assert least <= unit_mse(zero_forcing(events(sys), budget)) < 1.02 * least


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_units_do_not_matter(budget, size):
    plain = zero_forcing(events(smoother(0.9)), budget)
    rescaled = zero_forcing(events(size * smoother(0.9), bound=size**0.5), budget)
    assert rescaled.mse == pytest.approx(plain.mse * size**3, rel=1e-4, abs=0)


def test_the_predicted_error_is_the_simulated_one(budget):
    query = events(average(7), count=5)
    mechanism = zero_forcing(query, budget)
    readings, truth = dpc.simulate(query, 200_000, rng=0)
    error = mechanism.release(readings, rng=1).outputs - truth.outputs
    assert np.mean(error**2) == pytest.approx(mechanism.mse, rel=0.02)


def test_a_huge_population_can_still_report_events(budget):
    mechanism = zero_forcing(events(average(12), count=10**11), budget)
    assert mechanism.reading_limit >= 1
    assert "double precision" in mechanism.details["a better split was refused"]
    assert mechanism.mse < 1.02 * mechanism.lower_bound


@pytest.mark.parametrize(
    ("horizon", "best", "buffered"),
    [(1e3, 3.265003, 3.265380), (1e4, 3.998010, 4.003117), (1e6, 5.463889, 5.547584)],
)
def test_running_totals_beat_four_buffers(budget, horizon, best, buffered):
    """The figures are those of jax_privacy 2.0.0."""
    mechanism = zero_forcing(events(TOTAL), budget, horizon=horizon)
    assert mechanism.lower_bound**0.5 / budget.noise_multiplier == pytest.approx(best, abs=1e-6)
    assert best <= unit_mse(mechanism) ** 0.5 <= buffered
    assert_unbiased(mechanism, steps=int(horizon))


def test_the_bound_of_a_very_long_total_follows_landaus_asymptote(budget):
    mechanism = zero_forcing(events(TOTAL), budget, horizon=10**7)
    landau = (np.log(16e7) + np.euler_gamma) / np.pi
    assert mechanism.lower_bound**0.5 / budget.noise_multiplier == pytest.approx(landau, rel=1e-7)
    assert mechanism.lower_bound <= mechanism.mse < 1.001 * mechanism.lower_bound


@pytest.mark.parametrize(
    "sys",
    [TOTAL, TOTAL * fir([0, 1]), ct.tf([1, 0], [1, -1.02], dt=True), average(60)],
    ids=["total", "delayed total", "growth", "longer than the horizon"],
)
def test_a_horizon_gives_the_worst_step_of_the_toeplitz_factors(budget, sys):
    query, steps = events(sys), 50
    mechanism = zero_forcing(query, budget, horizon=steps)
    F, G, H = (
        np.tril(scipy.linalg.toeplitz(ct.forced_response(each, U=np.eye(1, steps)[0]).outputs))
        for each in (query, mechanism.prefilters[0], mechanism.postfilter)
    )
    np.testing.assert_allclose(H @ G, F, atol=1e-9)
    worst = (H**2).sum(axis=1).max() * (G**2).sum(axis=0).max()
    assert unit_mse(mechanism) == pytest.approx(worst, rel=1e-6)
    assert mechanism.mse < dpc.output_perturbation(query, budget, horizon=steps).mse / 4


def test_it_refuses_to_run_past_its_horizon(budget):
    stream = zero_forcing(events(TOTAL), budget, horizon=5).stream()
    stream.step(np.ones((1, 5)))
    with pytest.raises(ValueError, match="past the horizon"):
        stream.step([1])


@pytest.mark.parametrize(
    ("query", "horizon", "message"),
    [
        (dpc.FilterQuery(average(3), bound=1), None, "norm=2; use dpc.two_stage"),
        (dpc.StateQuery(ct.ss(0.5, 1, 1, 1, dt=1), 1, bound=1), None, "StateQuery.*two_stage"),
        (events(TOTAL), None, "give a horizon"),
        (events(ZERO), None, "zero"),
        (events(fir([0, 0, 1])), 2, "vanishes"),
        (events(ct.tf(1, [1, -2], dt=True)), 10**4, "overflows"),
    ],
)
def test_where_it_does_not_apply_it_says_why(budget, query, horizon, message):
    with pytest.raises(dpc.DesignError, match=message):
        zero_forcing(query, budget, horizon=horizon)


@pytest.mark.parametrize("horizon", [0, 2.5, 1e30])
def test_a_bad_horizon_is_named(budget, horizon):
    with pytest.raises(ValueError, match="horizon must be"):
        zero_forcing(events(TOTAL), budget, horizon=horizon)


def test_the_italian_example(data_dir, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "italy_cases.py"))
    path, image = data_dir / "italy_covid_provinces.csv", tmp_path / "cases.png"
    days, cases = example["new_cases"](path)
    assert len(days) == 302
    weekly, total = example["main"](path, image, rng=0).outputs
    # Noise on each count would give 1.41 and, on the last day, 64.8.
    assert np.sqrt(np.mean((weekly - np.convolve(cases, np.ones(7) / 7)[:302]) ** 2)) < 1.6
    assert np.sqrt(np.mean((total - np.cumsum(cases)) ** 2)) < 15
    assert image.read_bytes().startswith(b"\x89PNG")
