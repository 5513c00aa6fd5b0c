"""`two_stage` against published values, closed forms, a general optimiser and simulation."""

import json
import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import dpcontrol as dpc
from benchmarks.two_stage import family, published_sdp
from dpcontrol.core.systems import Matrices
from dpcontrol.linear.models import Model
from dpcontrol.synthesis.two_stage import states
from dpcontrol.synthesis.two_stage.basis import Basis
from dpcontrol.synthesis.two_stage.kalman_error import JointModel, KalmanError


def scalar(a, W=1.0, V=1.0):
    return ct.ss(a, [[W**0.5, 0]], 1, [[0, V**0.5]], dt=1)


def average(steps):
    return ct.tf(np.ones(steps) / steps, [1] + [0] * (steps - 1), dt=True)


def gain(matrix):
    return ct.ss([], [], [], matrix, dt=True)


def gap(mechanism):
    assert mechanism.lower_bound <= mechanism.mse
    assert mechanism.details["gap"] == pytest.approx(
        1 - mechanism.lower_bound / mechanism.mse, abs=1e-6
    )
    return mechanism.details["gap"]


def random_models(seed, states=1.0, signals=1.0, outputs=1.0):
    """Two kinds with vector signals and correlated noise, one of them unstable.

    The keywords change the units, and nothing else.
    """
    rng, queries = np.random.default_rng(seed), []
    units = np.array([1, states, 1 / states])[:, None]
    for radius, private, count in ((0.9, [0], 3), (1.1, None, 1)):
        A, B, C, D, L = (rng.normal(size=size) for size in [(3, 3), (3, 4), (2, 3), (2, 4), (2, 3)])
        A *= radius / max(abs(np.linalg.eigvals(A)))
        sys = ct.ss(units * A / units.T, units * B, signals * C / units.T, signals * D, dt=1)
        bound = 2 * (1 if private else signals)
        options = {"private": private, "count": count, "exact_readings": seed % 2 == 0}
        queries.append(dpc.StateQuery(sys, outputs * L / units.T, bound=bound, **options))
    return queries


# Published values


def test_traffic(traffic, budget):
    mechanism = dpc.two_stage(traffic, budget)
    assert 3.6 * mechanism.rmse == pytest.approx(0.4934, abs=5e-5)
    assert mechanism.sigma == pytest.approx(100 * budget.noise_multiplier)
    assert gap(mechanism) < 1e-6
    paper = dpc.two_stage(traffic, dpc.Budget(np.log(3), 0.05, "kappa"), predictor=True)
    assert 3.6 * paper.rmse == pytest.approx(0.5979, abs=5e-5)


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_le_ny_ten_users(method):
    users = [dpc.StateQuery(scalar(0.9, 0.2, 0.01), 1, bound=1) for _ in range(10)]
    mechanism = dpc.two_stage(users, dpc.Budget(np.log(3), 0.05, "kappa"), method=method)
    assert mechanism.mse == pytest.approx(1.6244783332772452, rel=1e-6)
    assert [prefilter.D.tolist() for prefilter in mechanism.prefilters] == [[[1]]] * 10


def test_stable_example_with_two_private_states(budget):
    sys = ct.ss([[0.9, 0.2], [0, 0.7]], [[1, 0, 0], [0, 1, 0]], [[1, 0]], [[0, 0, 0.5]], dt=1)
    query = dpc.StateQuery(sys, [[1, 1]], private=[0, 1], bound=5, count=10)
    assert dpc.two_stage(query, budget).mse == pytest.approx(39.995, abs=5e-4)


@pytest.mark.parametrize(("n", "optimum"), [(5, 7.449079), (10, 10.999760), (20, 16.688987)])
def test_different_users_reach_the_optimum(n, optimum, budget):
    mechanism = dpc.two_stage(family(n), budget)
    assert mechanism.lower_bound <= optimum <= mechanism.mse + 1e-6
    assert gap(mechanism) < 2e-5
    assert mechanism.postfilter.ninputs < n


def test_fifty_different_users(budget):
    mechanism = dpc.two_stage(family(50), budget)
    assert mechanism.lower_bound <= 28.595
    assert gap(mechanism) < 1.1e-3


@pytest.mark.parametrize("solver", ["cvxopt", "qics"])
def test_sdp_equals_the_program_as_printed(solver, budget):
    pytest.importorskip(solver)
    mechanism = dpc.two_stage(family(6), budget, method="sdp", solver=solver)
    assert mechanism.mse == pytest.approx(published_sdp(6, "cvxopt"), rel=1e-5)


# State queries


def test_a_million_random_walks_in_closed_form(budget):
    W, V = 1e6 * 0.5, 1e6 * 2 + (300 * budget.noise_multiplier) ** 2
    query = dpc.StateQuery(scalar(1, 0.5, 2), 1, bound=300, count=10**6)
    assert dpc.two_stage(query, budget).mse == pytest.approx((np.sqrt(W**2 + 4 * W * V) - W) / 2)


@pytest.mark.parametrize("predictor", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_methods_agree_on_vector_models(seed, predictor, budget):
    queries = random_models(seed)
    direct = dpc.two_stage(queries, budget, predictor=predictor)
    sdp = dpc.two_stage(queries, budget, predictor=predictor, method="sdp")
    assert direct.lower_bound <= sdp.mse == pytest.approx(direct.mse, rel=1e-4)
    assert gap(direct) < 1e-4
    assert direct.mse < dpc.input_perturbation(queries, budget, predictor=predictor).mse


def test_a_general_optimiser_meets_the_bound_from_above(budget):
    """Two scalar users leave one free number, the angle between their columns."""
    a, W, V, bounds = np.array([[0.5, 1.2], [1, 0.3], [0.2, 2], [1, 3]])

    def mse(angle):
        D = np.array([[1, np.cos(angle)], [0, np.sin(angle)]]) / bounds / budget.noise_multiplier
        noise = D * V @ D.T + np.eye(2)
        P = scipy.linalg.solve_discrete_are(np.diag(a), D.T, np.diag(W), noise)
        return np.sum(P - P @ D.T @ np.linalg.solve(D @ P @ D.T + noise, D @ P))

    least = scipy.optimize.minimize_scalar(mse, bounds=(0, np.pi), options={"xatol": 1e-8}).fun
    queries = [dpc.StateQuery(scalar(a[i], W[i], V[i]), 1, bound=bounds[i]) for i in range(2)]
    mechanism = dpc.two_stage(queries, budget)
    assert mechanism.lower_bound <= least == pytest.approx(mechanism.mse, rel=1e-5)


@pytest.mark.parametrize("predictor", [False, True])
def test_derivatives_match_differences(predictor):
    rng = np.random.default_rng(0)
    B, C, D, L = (rng.normal(size=size) for size in [(3, 5), (3, 3), (3, 5), (2, 3)])
    population = JointModel(Model(np.diag([0.9, -0.5, 0.2]), B, C, D, L), [1, 1], predictor)
    point = KalmanError(population, rng.normal(size=(2, 2)), np.zeros((3, 3)))
    change, h = np.array([[0.3, 1], [1, -0.6]]), 1e-3
    down, up = (
        point.moved_to(np.linalg.cholesky(np.eye(2) + step * change).T @ point.D).error
        for step in (-h, h)
    )
    assert (down - up) / (2 * h) == pytest.approx(np.vdot(point.descent, change), rel=1e-4)
    second = (down + up - 2 * point.error) / h**2
    assert second == pytest.approx(np.vdot(point.curvature(change), change), rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_units_do_not_matter(seed, budget):
    plain = dpc.two_stage(random_models(seed), budget)
    scaled = dpc.two_stage(random_models(seed, states=1e7, signals=1e-8, outputs=1e5), budget)
    assert scaled.mse / 1e10 == pytest.approx(plain.mse, rel=1e-4)
    assert gap(scaled) < 1e-4


def test_simulation_with_known_inputs_shows_the_predicted_error(budget):
    queries = [
        dpc.StateQuery(
            ct.ss(a, [[1, 0, 2]], [[1], [c]], [[0.5, 1, 0], [0, 0.3, 1]], dt=1),
            1, bound=bound, count=4, known_inputs=[2], private=private, initial_state=3,
        )
        for a, c, bound, private in [(1, 2, 3, [0]), (0.6, -1, 1, None)]
    ]  # fmt: skip
    mechanism, inputs = dpc.two_stage(queries, budget), 5 * np.sin(np.arange(20_000))[None]
    readings, truth = dpc.simulate(queries, 20_000, inputs=inputs, rng=0)
    error = mechanism.release(readings, inputs=inputs, rng=1).outputs - truth.outputs
    assert np.mean(error**2) == pytest.approx(mechanism.mse, rel=0.06)


def test_signals_that_need_no_protection_pass_almost_clean(budget):
    sys = ct.ss(np.diag([0.9, 0.8]), np.eye(2, 4), np.eye(2), np.eye(2, 4, 2), dt=1)
    mechanism = dpc.two_stage(dpc.StateQuery(sys, [[1, 1]], private=[0], bound=10), budget)

    def filtered(a, V):
        P = scipy.linalg.solve_discrete_are(a, 1, 1, V).item()
        return P * V / (P + V)

    limit = filtered(0.9, 1 + (10 * budget.noise_multiplier) ** 2) + filtered(0.8, 1)
    assert mechanism.lower_bound <= limit == pytest.approx(mechanism.mse, rel=1e-5)


def test_clipping_forbids_cancelling_a_private_state(budget):
    sys = ct.ss(np.diag([0.9, 0.8]), np.eye(2, 4), [[1, 1], [1, -1]], np.eye(2, 4, 2), dt=1)
    exact = {"private": [0], "bound": 5, "exact_readings": True}
    free, clipped = (
        dpc.two_stage(dpc.StateQuery(sys, [[0, 1]], clip=clip, **exact), budget)
        for clip in (None, (-99, 99))
    )
    measured = dpc.two_stage(dpc.StateQuery(sys, [[0, 1]], bound=5 * np.sqrt(2)), budget)
    assert clipped.mse == pytest.approx(measured.mse, rel=1e-6)
    assert free.mse < 0.5 * clipped.mse
    assert max(gap(free), gap(clipped)) < 1e-5


def test_a_cancelled_signal_tells_nothing(budget):
    twice = ct.ss(1.2, 1, [[0.7], [-1.3]], 0, dt=1)
    query = dpc.StateQuery(twice, 1, private=[0], bound=2, exact_readings=True)
    mechanism = dpc.two_stage(query, budget)
    once = dpc.two_stage(dpc.StateQuery(ct.ss(1.2, 1, 1, 0, dt=1), 1, bound=2), budget)
    assert mechanism.mse == pytest.approx(once.mse)
    assert gap(mechanism) < 1e-6


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_cars_that_differ_only_in_noise_are_summed(car, method, budget):
    truck = ct.ss(car.A, car.B / 2, car.C, 2 * car.D, dt=1)
    queries = [dpc.StateQuery(sys, [[0, 1]], bound=100, count=100) for sys in (car, truck)]
    mechanism = dpc.two_stage(queries, budget, method=method)
    assert mechanism.mse == pytest.approx(dpc.Mechanism(queries, budget, [1, 1], "kalman").mse)
    assert (mechanism.postfilter.ninputs, mechanism.postfilter.nstates) == (1, 2)
    assert gap(mechanism) < 2e-5


def test_equal_kinds_are_merged_and_unequal_bounds_are_not(car, budget):
    def cars(bound, count):
        return dpc.StateQuery(car, [[0, 1]], bound=bound, count=count)

    apart = dpc.two_stage([cars(100, 60), cars(30, 100), cars(100, 40)], budget)
    queries = [cars(100, 100), cars(30, 100)]
    assert apart.mse == pytest.approx(dpc.two_stage(queries, budget).mse)
    assert apart.mse < 0.9 * dpc.Mechanism(queries, budget, [1, 1], "kalman").mse


def test_no_worse_than_input_perturbation_when_mixing_cannot_help(budget):
    queries = [
        dpc.StateQuery(scalar(a), L, bound=bound)
        for a, L, bound in [(0.9, [[1], [0]], 3), (1.1, [[0], [1]], 0.7)]
    ]
    mechanism = dpc.two_stage(queries, budget)
    assert mechanism.mse <= dpc.input_perturbation(queries, budget).mse
    assert (mechanism.name, mechanism.local) == ("two-stage", False)
    assert gap(mechanism) < 2e-5


def test_constants_that_no_noise_drives(budget):
    biased = ct.ss(np.diag([0.5, 1]), [[1, 0], [0, 0]], [[1, 1]], [[0, 1]], dt=1)
    other = dpc.StateQuery(scalar(0.9), 1, bound=2)
    mechanism = dpc.two_stage([dpc.StateQuery(biased, [[1, 1]], bound=1), other], budget)
    unbiased = dpc.two_stage([dpc.StateQuery(scalar(0.5), 1, bound=1), other], budget)
    assert mechanism.mse == pytest.approx(unbiased.mse, rel=1e-3)
    assert gap(mechanism) < 1e-3


@pytest.mark.parametrize("turn", [0, 0.5], ids=["constant", "season"])
def test_a_wanted_pattern_that_no_noise_drives_stays_observable(turn, budget):
    """The best mixing of these two is their weighted sum, which hides the plain sum's pattern."""
    pattern = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] if turn else [[1]]
    A = scipy.linalg.block_diag(0.5, pattern)
    C = np.eye(1, len(A)) + np.eye(1, len(A), 1)
    sys = ct.ss(A, np.eye(len(A), 1) * [1, 0], C, [[0, 1]], dt=1)
    mechanism = dpc.two_stage([dpc.StateQuery(sys, C, bound=b) for b in (2, 3)], budget)
    mixing = np.hstack([prefilter.D for prefilter in mechanism.prefilters])
    strengths = np.linalg.svd(mixing / [3, 2], compute_uv=False)
    assert strengths[1] > 0.05 * strengths[0]
    assert gap(mechanism) < 0.011


def test_benchmark_plants(data_dir, budget):
    def model(plant, process, sensor):
        A, B, C = (np.array(plant[letter]) for letter in "ABC")
        noise = scipy.linalg.block_diag(process * B, sensor * np.eye(len(C)))
        sys = ct.ss(A, noise[: len(A)], C, noise[len(A) :], plant["dt"] or 0)
        return sys if plant["dt"] else dpc.discretize(sys, 0.1)

    refused, loose = set(), set()
    for name, plant in json.loads((data_dir / "plants.json").read_text()).items():
        L = np.arange(1.0, len(plant["A"]) + 1)
        private = np.flatnonzero(np.any(plant["C"], axis=0))[:1].tolist()
        queries = [
            dpc.StateQuery(model(plant, 1, 1), L, bound=1, count=50, private=private),
            dpc.StateQuery(model(plant, 2, 0.5), L, bound=3, count=10),
        ]
        try:
            with warnings.catch_warnings(action="error"):
                mechanism = dpc.two_stage(queries, budget)
        except dpc.DesignError:
            refused.add(name)
            with pytest.raises(dpc.DesignError):
                dpc.input_perturbation(queries, budget)
            continue
        assert mechanism.mse <= dpc.input_perturbation(queries, budget).mse, name
        if not (mechanism.lower_bound and gap(mechanism) < 1e-2):
            loose.add(name)
    # The first is all but undetectable; the second has signals a million times their noise.
    assert refused <= {"ctdsx_2_2"}
    assert loose <= {"darex_2_3"}


# Many kinds


def test_many_kinds_need_few_rows(budget):
    mechanism = dpc.two_stage(family(100), budget)
    assert mechanism.lower_bound <= 39.8145  # What the interior-point method reaches.
    assert gap(mechanism) < 2e-3
    assert mechanism.postfilter.ninputs < 50


def test_there_is_no_cliff_past_the_joint_model(budget):
    assert gap(dpc.two_stage(family(301), budget)) < 2e-3


@pytest.mark.parametrize("predictor", [False, True])
def test_the_method_for_many_kinds_brackets_the_optimum(predictor, budget, monkeypatch):
    noise_alone = dpc.StateQuery(scalar(0.5, W=0), [[1], [1]], bound=1)
    queries = [*random_models(0), *random_models(1), noise_alone]
    optimum = dpc.two_stage(queries, budget, predictor=predictor)
    monkeypatch.setattr(states, "MOST_STATES", 0)
    apart = dpc.two_stage(queries, budget, predictor=predictor)
    assert apart.lower_bound <= optimum.mse < apart.mse
    assert gap(apart) < 3e-3


def test_the_basis_gives_the_energy_of_a_product_of_filters():
    first, second = ct.tf([1, 0.3], [1, -0.9], 1), ct.tf([2, 0, 1], [1, -1, 0.7], 1)
    basis = Basis(np.append(first.poles(), second.poles()), 8, 8)
    left, right = (Matrices(*ct.ssdata(each)) for each in (first, second))
    product = basis.times(right) @ basis.coefficients(left).ravel()
    assert product @ product == pytest.approx(ct.norm(first * second, 2) ** 2)


# Filter queries


@pytest.mark.parametrize("norm", [1, 1.5, 2])
def test_moving_average(norm, budget):
    queries = [dpc.FilterQuery(average(24), bound=b, norm=norm, count=500) for b in (1, 3)]
    mechanism = dpc.two_stage(queries, budget)
    assert mechanism.mse == pytest.approx((3 * budget.noise_multiplier) ** 2 / 24)
    assert mechanism.postfilter.nstates == 23
    assert gap(mechanism) < 1e-6


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_two_filters_in_closed_form(method, budget):
    """For equal energies q and a cross term c, the least error is ``q + sqrt(q^2 - c^2)``."""
    taps = np.array([[2.0, 1, 0], [1, 2, 0]])
    queries = [dpc.FilterQuery(ct.tf(row, [1, 0, 0], dt=True), bound=1) for row in taps]
    mechanism = dpc.two_stage(queries, budget, method=method)
    least = (5 + 3) * budget.noise_multiplier**2
    assert mechanism.lower_bound <= least == pytest.approx(mechanism.mse, rel=1e-5)


def test_events_in_one_signal_need_less_noise_than_energy_in_all(budget):
    """With symmetry between the signals, the least error is the squared nuclear norm over n."""
    T = scipy.linalg.circulant([1.0, 1, 1, 0, 0])
    events, energy = (
        dpc.two_stage(dpc.FilterQuery(gain(T), bound=1, norm=p), budget) for p in (1, 2)
    )
    variance = budget.noise_multiplier**2
    assert events.mse == pytest.approx(variance * np.linalg.norm(T, "nuc") ** 2 / 5)
    assert energy.mse == pytest.approx(variance * np.sum(T**2))
    between = dpc.two_stage(dpc.FilterQuery(gain(T), bound=1, norm=1.2), budget)
    assert between.lower_bound <= events.mse < between.mse <= energy.mse


@pytest.mark.parametrize("seed", range(3))
def test_different_filters_are_reproduced_exactly(seed, budget):
    rng, queries = np.random.default_rng(seed), []
    for norm, unit in [(1, 1e-6), (2, 1), (2, 1e6)]:
        B, C, D = rng.normal(size=(3, 2, 2))
        sys = ct.ss(np.diag(rng.uniform(-0.9, 0.9, 2)), B / unit, C, D / unit, dt=True)
        queries.append(dpc.FilterQuery(sys, bound=unit, norm=norm, count=2))
    mechanism = dpc.two_stage(queries, budget)
    for query, prefilter in zip(queries, mechanism.prefilters, strict=True):
        for z in np.exp([0j, 1j, 2j]):
            np.testing.assert_allclose(mechanism.postfilter(z) @ prefilter.D, query(z), rtol=1e-8)
    assert gap(mechanism) < 1e-4
    assert dpc.two_stage(queries, budget, method="sdp").mse == pytest.approx(
        mechanism.mse, rel=1e-4
    )
    readings, truth = dpc.simulate(queries, 20_000, rng=0)
    error = mechanism.release(readings, rng=1).outputs - truth.outputs
    assert np.mean(np.sum(error**2, axis=0)) == pytest.approx(mechanism.mse, rel=0.06)


def test_a_weighted_sum_needs_one_noisy_signal(budget):
    mechanism = dpc.two_stage(dpc.FilterQuery(gain([[3, 4]]), bound=1, count=9), budget)
    assert mechanism.rmse == pytest.approx(5 * budget.noise_multiplier)
    assert mechanism.postfilter.ninputs == 1


def test_running_total_needs_a_horizon(budget):
    total = ct.tf([1, 0], [1, -1], dt=True)
    alone = [dpc.FilterQuery(total, bound=1)]
    for queries in (alone, [*alone, dpc.FilterQuery(2 * total, bound=0.5)]):
        with pytest.raises(dpc.DesignError, match="horizon"):
            dpc.two_stage(queries, budget)
        mechanism = dpc.two_stage(queries, budget, horizon=100)
        assert mechanism.mse == pytest.approx(100 * budget.noise_multiplier**2)


def test_nonlinear_queries_are_summed(budget):
    squash = ct.nlsys(None, lambda t, x, u, params: np.tanh(u), inputs=2, outputs=2, dt=True)
    queries = [dpc.NonlinearQuery(squash, gain=1, bound=bound, count=500) for bound in (1, 2)]
    mechanism = dpc.two_stage(queries, budget)
    assert mechanism.mse == pytest.approx(2 * (2 * budget.noise_multiplier) ** 2)
    released = mechanism.release([np.ones((500, 2, 3))] * 2, rng=0)
    np.testing.assert_allclose(released.outputs, 1000 * np.tanh(1), atol=5 * mechanism.rmse)


# Refusals


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"method": "lmi"}, ValueError, "method"),
        ({"solver": "simplex"}, ValueError, "solver"),
        ({"predictor": "no"}, TypeError, "predictor"),
        ({"predictor": True}, ValueError, "StateQuery"),
        ({"horizon": 0}, ValueError, "horizon"),
    ],
)
def test_bad_arguments(options, error, match, budget):
    with pytest.raises(error, match=match):
        dpc.two_stage(dpc.FilterQuery(average(2), bound=1), budget, **options)


def test_large_problems_are_refused_with_a_way_out(budget):
    with pytest.raises(dpc.DesignError, match=r"at most 2000 states.*input_perturbation"):
        dpc.two_stage(family(1) * 2001, budget)
    apart = [dpc.StateQuery(scalar(0.5), row[:, None], bound=1) for row in np.eye(301)]
    with pytest.raises(dpc.DesignError, match=r"300 signals.*few published.*input_perturbation"):
        dpc.two_stage(apart, budget)
    with pytest.raises(dpc.DesignError, match="use method='auto'"):
        dpc.two_stage(family(41), budget, method="sdp")
    with pytest.raises(dpc.DesignError, match="at most 300 signals in one query"):
        dpc.two_stage(dpc.FilterQuery(gain(np.ones((1, 301))), bound=1), budget)
