"""The optimal filter for output perturbation, and its lower bound."""

import control as ct
import numpy as np
import pytest
import scipy.optimize

import dpcontrol as dpc
from dpcontrol.linear.algebra import frequency_response, h2_squared
from dpcontrol.synthesis.h2hinf.all_filters import basis, search


def state_query(A, B, C, D, L, **options):
    return dpc.StateQuery(ct.ss(A, B, C, D, dt=1), L, **options)


def scalar(pole, bound, count=10):
    return state_query(pole, [[1, 0]], 1, [[0, 1]], 1, bound=bound, count=count)


def random_query(states, signals, outputs, radius, **options):
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B, D = np.split(rng.normal(size=(states + signals,) * 2), [states])  # Correlated noise.
    C, L = rng.normal(size=(signals, states)), rng.normal(size=(outputs, states))
    return state_query(A, B, C, D, L, bound=20, count=10, **options)


STABLE = state_query(
    [[0.9, 0.2], [0, 0.7]], np.eye(2, 3), [[1, 0]], [[0, 0, 0.5]], [[1, 1]],
    private=[0, 1], bound=5, count=10,
)  # fmt: skip
PROBLEMS = {
    "stable": STABLE,
    "slow": scalar(0.999, 30),
    "unstable": scalar(1.05, 30),
    "oscillator": state_query(
        [[0.6, 0.8], [-0.8, 0.6]], np.eye(2, 3), [[1, 0]], [[0, 0, 1]], [[0, 1]], bound=10
    ),
    "vector": random_query(5, 3, 1, 0.95),
    "unstable, several outputs": random_query(4, 2, 2, 1.1),
    "some states private": random_query(4, 3, 2, 0.9, private=[0]),
    "clipped": random_query(4, 3, 2, 0.9, private=[0], clip=(-1e3, 1e3)),
    "no measurement noise": state_query(
        [[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, [[0, 1]], bound=10
    ),
    "repeated signal": state_query(0.9, [[1, 0]], [[1], [1]], [[0, 1], [0, 1]], 1, bound=3),
    "different kinds": [scalar(0.9, 3), scalar(1, 5), scalar(0.5, 20), random_query(3, 2, 1, 0.8)],
}


@pytest.mark.parametrize(("calibration", "km_per_hour"), [("kappa", 0.6102), ("exact", 0.5461)])
def test_traffic(traffic, calibration, km_per_hour):
    mechanism = dpc.h2hinf_synthesis(traffic, dpc.Budget(np.log(3), 0.05, calibration))
    assert 3.6 * mechanism.rmse == pytest.approx(km_per_hour, rel=2e-3)
    assert mechanism.name == "optimal output perturbation"
    assert mechanism.details["order"] == mechanism.prefilters[0].nstates <= 20


@pytest.mark.parametrize("name", PROBLEMS)
def test_meets_its_bound_and_beats_kalman(name, budget):
    mechanism = dpc.h2hinf_synthesis(PROBLEMS[name], budget)
    assert mechanism.lower_bound <= mechanism.mse <= 1.01 * mechanism.lower_bound
    assert mechanism.mse < dpc.output_perturbation(PROBLEMS[name], budget).mse


def test_white_signal_has_a_closed_form(budget):
    # The best filter is a constant k, which costs 10 (1 - k)^2 + (10 + noise) k^2.
    noise = (3 * budget.noise_multiplier) ** 2
    least = 10 * (10 + noise) / (20 + noise)
    mechanism = dpc.h2hinf_synthesis(scalar(0, 3), budget)
    assert least * (1 - 1e-3) <= mechanism.lower_bound <= least <= mechanism.mse
    assert mechanism.mse == pytest.approx(least, rel=1e-5)


def test_random_walk_keeps_its_kalman_filter(budget):
    # Tracking forces a gain of 1, and the Kalman filter has no more.
    least = 10 * (5**0.5 - 1) / 2 + (30 * budget.noise_multiplier) ** 2
    mechanism = dpc.h2hinf_synthesis(scalar(1, 30), budget)
    assert mechanism.lower_bound <= least <= mechanism.mse <= mechanism.lower_bound * (1 + 1e-5)


def test_agrees_with_a_general_optimiser_over_fir_filters(budget):
    z = np.exp(2j * np.pi * np.arange(256) / 256)
    state, delays = 1 / (z - 0.5), z[:, None] ** -np.arange(24)

    def cost(unknowns):
        F = delays @ unknowns[1:]
        error = 10 * np.mean(np.abs((1 - F) * state) ** 2 + np.abs(F) ** 2)
        return error + (4 * budget.noise_multiplier * unknowns[0]) ** 2

    def slack(unknowns):
        return unknowns[0] ** 2 - np.abs(delays[:129] @ unknowns[1:]) ** 2

    peer = scipy.optimize.minimize(
        cost, np.eye(25)[0], constraints={"type": "ineq", "fun": slack}, options={"ftol": 1e-10}
    )
    mechanism = dpc.h2hinf_synthesis(scalar(0.5, 4), budget)
    assert mechanism.lower_bound <= peer.fun
    assert mechanism.mse == pytest.approx(peer.fun, rel=1e-4)


@pytest.mark.parametrize("method", ["lmi", "observer"])
def test_no_lmi_beats_it(method, budget):
    optimal, lmi = (dpc.h2hinf_synthesis(STABLE, budget, method=m) for m in ("optimal", method))
    assert lmi.details["method"] == method
    assert optimal.lower_bound <= lmi.mse
    assert optimal.mse <= lmi.mse * (1 + 1e-4)  # Theorem 5 is exactly optimal here.


@pytest.mark.parametrize("name", ["different kinds", "some states private"])
def test_simulation_has_the_predicted_error(name, budget):
    mechanism = dpc.h2hinf_synthesis(PROBLEMS[name], budget)
    readings, truth = dpc.simulate(PROBLEMS[name], 30_000, rng=0)
    error = (mechanism.release(readings, rng=1).y - truth.y)[..., 500:]
    assert np.sum(error**2) / error.shape[-1] == pytest.approx(mechanism.mse, rel=0.05)


def test_units_do_not_matter(traffic, budget):
    T, signal, output = np.diag([1e-8, 1e3]), 1e-7, 1e12
    back = np.linalg.inv(T)
    scaled = state_query(
        T @ traffic.A @ back, T @ traffic.B, signal * traffic.C @ back, signal * traffic.D,
        output * traffic.L @ back, private=[0], bound=100 * 1e-8, count=200,
    )  # fmt: skip
    expected = output * dpc.h2hinf_synthesis(traffic, budget).rmse
    assert dpc.h2hinf_synthesis(scaled, budget).rmse == pytest.approx(expected, rel=1e-3)


def test_a_list_of_one_query_takes_a_list_of_data(budget):
    mechanism = dpc.h2hinf_synthesis([STABLE], budget)
    assert mechanism.release([np.zeros((10, 7))]).outputs.shape == (7,)


def test_numerical_failure_falls_back_on_a_kalman_filter(traffic, budget, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(search, "minimize", fail)
    mechanism = dpc.h2hinf_synthesis(traffic, budget)
    assert mechanism.lower_bound < mechanism.mse <= dpc.output_perturbation(traffic, budget).mse


def test_max_gain_has_a_closed_form_for_a_white_signal(budget):
    mechanism = dpc.h2hinf_synthesis(scalar(0, 3), budget, max_gain=0.2)
    least, details = 10 * (0.8**2 + 0.2**2), mechanism.details
    assert mechanism.sensitivity <= 3 * 0.2
    assert (
        details["estimation_error_bound"] <= least <= details["estimation_error"] <= least * 1.001
    )


def test_max_gain_holds_for_each_kind(budget):
    mechanism = dpc.h2hinf_synthesis([scalar(1.05, 30), STABLE], budget, max_gain=1.02)
    assert all(1 < dpc.incremental_gain(each) <= 1.02 for each in mechanism.prefilters)
    assert (
        mechanism.details["estimation_error"] < 1.01 * mechanism.details["estimation_error_bound"]
    )


def test_max_gain_below_what_tracking_forces(budget):
    with pytest.raises(dpc.DesignError, match="gain of at least 1;"):
        dpc.h2hinf_synthesis(scalar(1, 3), budget, max_gain=0.9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "best"}, ValueError, "method must be"),
        ({"scaling": 1}, ValueError, "scaling=1 is for the LMIs"),
        ({"solver": "qics"}, ValueError, "solver='qics' is for the LMIs"),
        ({"max_gain": np.nan}, ValueError, "max_gain"),
        ({"max_gain": "1"}, TypeError, "max_gain"),
        ({"budget": 1.0}, TypeError, "budget"),
        ({"queries": dpc.FilterQuery(ct.tf(1, 1, dt=1), bound=1)}, ValueError, "StateQuery"),
        ({"queries": [STABLE] * 101}, dpc.DesignError, "100 kinds.*two_stage"),
        ({"queries": random_query(101, 1, 1, 0.5)}, dpc.DesignError, "100 states.*two_stage"),
    ],
)
def test_refusals(options, error, message, budget):
    with pytest.raises(error, match=message):
        dpc.h2hinf_synthesis(**{"queries": STABLE, "budget": budget} | options)


def test_basis_is_orthonormal_and_its_grid_integrates_exactly():
    poles = np.array([0, 0.5, -0.9, 1 - 1e-5, 0.999 * np.exp(1j), 0.3j, 0.3j])
    functions, grid = basis.orthonormal_basis(poles), basis.grid_for(poles, basis.COARSE)
    values = frequency_response(functions, grid.angles)[:, :, 0]
    assert h2_squared(functions) == pytest.approx(11)
    gram = basis.gram_matrix(values, grid.weights[:, None, None])
    np.testing.assert_allclose(gram, np.eye(11), atol=1e-5)
