"""Theorems 5 and 6, against published values, Riccati equations and direct searches."""

import json

import control as ct
import numpy as np
import picos
import pytest
from scipy import linalg, optimize

import dpcontrol as dpc
from dpcontrol.synthesis.h2hinf.lmi import lmi_design
from dpcontrol.synthesis.h2hinf.lmi import problem as lmi_problem
from dpcontrol.synthesis.h2hinf.lmi.theorems import THEOREMS
from dpcontrol.synthesis.solvers import InfeasibleError, solve

EXACT = dpc.Budget(np.log(3), 0.05)
KAPPA = dpc.Budget(np.log(3), 0.05, calibration="kappa")
KMH = 3.6
METHODS = ["lmi", "observer"]

CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
TRAFFIC = dpc.StateQuery(CAR, [[0, 1 / 200]], private=[0], bound=100, count=200)
STABLE = ct.ss([[0.9, 0.2], [0, 0.7]], [[1, 0, 0], [0, 1, 0]], [[1, 0]], [[0, 0, 0.5]], dt=1)
CIRCLE = np.exp(1j * np.linspace(0, np.pi, 2001))


def stable_query(**changes):
    return dpc.StateQuery(
        STABLE, [[1, 1]], **{"private": [0, 1], "bound": 5, "count": 10} | changes
    )


def random_query(seed, *, states=3, outputs=2, bound=2.0, count=4):
    """Two measurements, and process noise correlated with theirs."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A *= 0.85 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=shape) for shape in [(states, 4), (2, states), (2, 4)])
    L = rng.normal(size=(outputs, states))
    return dpc.StateQuery(ct.ss(A, B, C, D, dt=1), L, bound=bound, count=count)


def peak(prefilter, directions):
    responses = np.moveaxis(prefilter(CIRCLE, squeeze=False), -1, 0)
    return np.linalg.norm(responses @ directions, 2, axis=(1, 2)).max()


def simulated_mse(mechanism):
    readings, truth = dpc.simulate(list(mechanism.queries), 20_000, rng=0)
    miss = mechanism.release(readings, rng=1).outputs - truth.outputs
    return np.sum(miss**2) / 20_000


@pytest.mark.parametrize(
    ("scaling", "rmse", "digits"),
    [(0.3, 3.39, 2), (1, 4.220, 3), (3, 1.91, 2), (10, 0.85, 2), (30, 0.7114, 4), (100, 0.87, 2)],
)
def test_traffic_at_a_given_scaling(scaling, rmse, digits):
    mechanism = lmi_design(TRAFFIC, KAPPA, method="observer", scaling=scaling)
    assert KMH * mechanism.rmse == pytest.approx(rmse, abs=10.0**-digits)
    assert mechanism.details["scaling"] == scaling


def test_traffic_with_the_scaling_searched_for():
    mechanism = lmi_design(TRAFFIC, KAPPA, method="observer")
    assert 0.6893 < KMH * mechanism.rmse <= 0.7114  # No observer is below 0.6893.
    again = lmi_design(TRAFFIC, KAPPA, method="observer", scaling=mechanism.details["scaling"])
    assert again.mse == pytest.approx(mechanism.mse)


def test_traffic_with_the_gain_capped():
    cap = np.sqrt(5) / 200
    mechanism = lmi_design(TRAFFIC, KAPPA, method="observer", scaling=1, max_gain=cap)
    assert KMH * mechanism.rmse == pytest.approx(2.279, abs=1e-3)


@pytest.mark.parametrize("solver", ["cvxopt", "qics"])
@pytest.mark.parametrize("scaling", [1, None])
def test_stable_example(scaling, solver):
    pytest.importorskip(solver)
    mechanism = lmi_design(stable_query(), EXACT, method="lmi", scaling=scaling, solver=solver)
    assert mechanism.mse == pytest.approx(50.976, rel=2e-4)
    assert mechanism.details["solver"] == solver


def test_balancing_leaves_theorem_6_as_printed():
    query = random_query(0)
    A, B, C, D, L = map(picos.Constant, query.model)
    X, Y = picos.SymmetricVariable("X", 3), picos.SymmetricVariable("Y", 3)
    G, lam = picos.RealVariable("G", (3, 2)), picos.RealVariable("lambda")
    eye, XA, XB = picos.I, X * A - G * C, X * B - G * D
    printed = picos.Problem()
    printed.minimize = 4 * picos.trace(Y * L.T * L) + 2 * EXACT.noise_multiplier**2 * lam
    for rows in (
        [[Y, eye(3)], [eye(3), X]],
        [[X, XA, XB], [XA.T, X, 0], [XB.T, 0, eye(4)]],
        [
            [X, 0, XA, G],
            [0, lam / query.bound**2 * eye(2), L, 0],
            [XA.T, L.T, X, 0],
            [G.T, 0, 0, eye(2)],
        ],
    ):
        printed.add_constraint(picos.block(rows) >> 0)
    printed.solve(solver="cvxopt", cvxopt_kktsolver="qr", rel_ipm_opt_tol=1e-6)
    mechanism = lmi_design(query, EXACT, method="observer", scaling=1)
    assert mechanism.details["mse_bound"] == pytest.approx(printed.value, rel=1e-5)


def test_balancing_leaves_theorem_5_and_its_recovery_as_printed():
    query = random_query(0, states=2)
    A, B, C, D, L = map(picos.Constant, query.model)
    W, Y, Z = (picos.SymmetricVariable(name, 2) for name in "WYZ")
    F, G, H, K = (picos.RealVariable(name, (2, 2)) for name in "FGHK")
    lam, printed = picos.RealVariable("lambda"), picos.Problem()
    printed.minimize = 4 * picos.trace(W) + 2 * EXACT.noise_multiplier**2 * lam

    # Each LMI is [[top, side], [side', diag(P, I)]].
    P, gamma2 = picos.block([[Z, Z], [Z, Y]]), lam / query.bound**2 * picos.I(2)
    for top, side in (
        (W, [[L - K * C - H, L - K * C, -K * D]]),
        (picos.block([[P, 0], [0, gamma2]]), [[0 * Z, 0 * Z, 0 * G], [F, 0, G], [H, 0, K]]),
        (P, [[Z * A, Z * A, Z * B], [Y * A + G * C + F, Y * A + G * C, Y * B + G * D]]),
    ):
        side = picos.block(side)
        bottom = picos.block([[P, 0], [0, picos.I(side.shape[1] - 4)]])
        printed.add_constraint(picos.block([[top, side], [side.T, bottom]]) >> 0)
    printed.solve(solver="cvxopt", cvxopt_kktsolver="qr", rel_ipm_opt_tol=1e-6)

    inverse_Z = np.linalg.inv(Z.np2d)
    V = np.eye(2) - Y.np2d @ inverse_Z  # With U = I.
    F, G = np.linalg.solve(V, F.np2d @ inverse_Z), np.linalg.solve(V, G.np2d)
    recovered = dpc.Mechanism(query, EXACT, ct.ss(F, G, H.np2d @ inverse_Z, K.np2d, dt=1))
    mechanism = lmi_design(query, EXACT, method="lmi", scaling=1)
    assert mechanism.details["mse_bound"] == pytest.approx(printed.value, rel=1e-5)
    assert mechanism.mse == pytest.approx(recovered.mse, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_h2_inequalities_alone_give_the_kalman_filter(method):
    A, B, C, D, L = model = random_query(1).model
    P = linalg.solve_discrete_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T)
    if method == "lmi":  # Theorem 5 may use the current measurement.
        P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + D @ D.T, C @ P)
    lmis, program = THEOREMS[method](model, np.eye(2), picos.Constant(1), 0), picos.Problem()
    program.minimize = lmis.mu
    del lmis.constraints[1 if method == "lmi" else 2]
    program.add_list_of_constraints(lmis.constraints)
    solve(program, "cvxopt", what="a test")
    assert program.value == pytest.approx(np.trace(L @ P @ L.T), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_simulation_confirms_the_error_for_different_participants(method):
    queries = [random_query(2), random_query(3, states=2, bound=0.5, count=30)]
    mechanism = lmi_design(queries, EXACT, method=method, scaling=1)
    assert simulated_mse(mechanism) == pytest.approx(mechanism.mse, rel=0.05)


def test_simulation_confirms_the_error_on_an_unstable_plant_with_a_public_start():
    query = dpc.StateQuery(
        CAR, [[0, 1 / 20]], private=[0], bound=10, count=20, initial_state=[1e4, 30]
    )
    mechanism = lmi_design([query], EXACT, method="observer", scaling=5)
    assert simulated_mse(mechanism) == pytest.approx(mechanism.mse, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_with_clipping_the_bound_covers_a_change_in_any_direction(method):
    A, B, C, D, L = random_query(9).model
    query = dpc.StateQuery(
        ct.ss(A, B, C, D, dt=1), L, private=[0], bound=2, clip=(-50, 50), exact_readings=True
    )
    mechanism = lmi_design(query, EXACT, method=method)
    worst = 2 * np.linalg.norm(C[:, 0]) * peak(mechanism.prefilters[0], np.eye(2))
    assert mechanism.sensitivity == pytest.approx(worst, rel=1e-4)
    assert worst <= 1.001 * mechanism.details["sensitivity_bound"]


@pytest.mark.parametrize("method", METHODS)
def test_reported_errors_are_true_norms_below_the_bounds(method):
    queries = [random_query(2), random_query(3, states=2, bound=0.5, count=30)]
    mechanism = lmi_design(queries, EXACT, method=method)
    error, sensitivity = 0, 0
    for query, prefilter in zip(queries, mechanism.prefilters, strict=True):
        A, B, C, D, L = query.model
        miss = ct.ss(A, B, L, np.zeros((2, 4)), dt=1) - prefilter * ct.ss(A, B, C, D, dt=1)
        covariance = linalg.solve_discrete_lyapunov(miss.A, miss.B @ miss.B.T)
        error += query.count * np.trace(miss.C @ covariance @ miss.C.T + miss.D @ miss.D.T)
        sensitivity = max(sensitivity, query.bound * peak(prefilter, np.eye(2)))
    mse = error + 2 * (EXACT.noise_multiplier * sensitivity) ** 2
    assert mechanism.mse == pytest.approx(mse, rel=1e-4)
    assert mse <= mechanism.details["mse_bound"]
    assert sensitivity <= mechanism.details["sensitivity_bound"]


@pytest.mark.parametrize("method", METHODS)
def test_identical_participants_share_a_block(method):
    together = lmi_design(stable_query(count=10), EXACT, method=method, scaling=1)
    split = [stable_query(count=3), stable_query(count=7)]
    apart = lmi_design(split, EXACT, method=method, scaling=1)
    assert apart.details["mse_bound"] == pytest.approx(together.details["mse_bound"], rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_default_does_not_depend_on_any_participants_units(method):
    first, second = random_query(4, outputs=1), random_query(5, outputs=1, count=20)
    A, B, C, D, L = second.model
    S, unit = np.diag([1e-5, 1, 1e6]), 1e4
    inverse = np.linalg.inv(S)
    plant = ct.ss(S @ A @ inverse, S @ B, unit * C @ inverse, unit * D, dt=1)
    rescaled = dpc.StateQuery(plant, L @ inverse, bound=unit * second.bound, count=20)
    expected = lmi_design([first, second], EXACT, method=method).mse
    assert lmi_design([first, rescaled], EXACT, method=method).mse == pytest.approx(
        expected, rel=1e-3
    )


def test_a_scalar_observer_is_near_the_best_by_direct_search():
    a, bound, count = 1.05, 6, 40
    query = dpc.StateQuery(ct.ss(a, [[1, 0]], 1, [[0, 1]], dt=1), [[1]], bound=bound, count=count)

    def mse(g):
        pole = abs(a - g)
        noise = EXACT.noise_multiplier * bound * g / (1 - pole)
        return count * (1 + g**2) / (1 - pole**2) + noise**2

    best = optimize.minimize_scalar(mse, bounds=(0.06, 2), method="bounded").fun
    assert best <= lmi_design(query, EXACT, method="observer").mse < 1.01 * best


@pytest.mark.parametrize("method", METHODS)
def test_a_tighter_cap_is_met_at_the_price_of_estimation_error(method):
    queries = [stable_query(), random_query(6, outputs=1)]
    errors = []
    for cap in (0.05, 0.3, 1.0):
        mechanism = lmi_design(queries, EXACT, method=method, max_gain=cap)
        for query, prefilter in zip(queries, mechanism.prefilters, strict=True):
            assert peak(prefilter, query.adjacency.deviation) <= cap
        errors.append(mechanism.mse - mechanism.sigma**2)
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("scaling", [1, None])
def test_a_cap_that_no_filter_meets_is_called_infeasible(scaling):
    # Following a random walk takes a gain of 1 at zero frequency.
    walk = dpc.StateQuery(ct.ss(1, [[1, 0]], 1, [[0, 1]], dt=1), [[1]], bound=1)
    with pytest.raises(InfeasibleError, match=r"infeasible with max_gain=0\.5.*raise max_gain"):
        lmi_design(walk, EXACT, method="observer", scaling=scaling, max_gain=0.5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_the_estimate_only_scales_the_error(unit):
    query = dpc.StateQuery(STABLE, [[unit, unit]], private=[0, 1], bound=5, count=10)
    assert lmi_design(query, EXACT, method="lmi").mse / unit**2 == pytest.approx(50.976, rel=2e-4)


def test_a_plant_that_cannot_be_predicted_gets_the_zero_observer():
    white = dpc.StateQuery(ct.ss(0, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=1)
    assert lmi_design(white, EXACT, method="observer").mse == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_repeated_measurement_and_an_undriven_state_change_nothing(method):
    A = linalg.block_diag(STABLE.A, 0.5)
    B, C = np.vstack([STABLE.B, np.zeros(3)]), [[1, 0, 0], [2, 0, 0]]
    plant = ct.ss(A, B, C, np.vstack([STABLE.D, 2 * STABLE.D]), dt=1)
    padded = dpc.StateQuery(plant, [[1, 1, 1]], private=[0, 1], bound=5, count=10)
    expected = lmi_design(stable_query(), EXACT, method=method).mse
    assert lmi_design(padded, EXACT, method=method).mse == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda v: {"F0": 50 * v["F0"].np2d}, "not stable"),
        (lambda v: {"W0": v["W0"].np2d / 2}, "above the LMIs' bound"),
        (lambda v: {"Y0": v["Z0"].np2d}, "no filter can be recovered"),
    ],
)
def test_a_solvers_false_claim_is_caught(monkeypatch, spoil, reason):
    honest = lmi_problem.solve

    def lying(program, solver, *, what):
        name = honest(program, solver, what=what)
        for key, value in spoil(program.variables).items():
            program.variables[key].value = value
        return name

    monkeypatch.setattr(lmi_problem, "solve", lying)
    with pytest.raises(dpc.DesignError, match=f"failed numerically.*{reason}"):
        lmi_design(stable_query(), EXACT, method="lmi", scaling=1)


@pytest.mark.parametrize("method", METHODS)
def test_the_size_limit_counts_the_real_unknowns(method):
    query, theorem = random_query(7), THEOREMS[method]
    program = picos.Problem()
    lmis = theorem(query.model, np.eye(2), picos.Constant(1), 0)
    program.add_list_of_constraints(lmis.constraints)
    assert theorem.unknowns(3, 2, 2) == sum(v.dim for v in program.variables.values())


@pytest.mark.parametrize(
    ("query", "options", "error", "message"),
    [
        (TRAFFIC, {"method": "lmi"}, dpc.DesignError, 'stable plant.*method="observer"'),
        (random_query(8, states=25), {"method": "lmi"}, dpc.DesignError, 'limit.*method="optimal"'),
        (dpc.FilterQuery(ct.tf(1, [1, 0], 1), bound=1), {}, dpc.DesignError, "need a StateQuery"),
        (TRAFFIC, {"method": "riccati"}, ValueError, "method must be"),
        (TRAFFIC, {"scaling": 0}, ValueError, "scaling must be positive"),
        (TRAFFIC, {"scaling": 1e200}, dpc.DesignError, "scaling=None"),
        (TRAFFIC, {"max_gain": np.nan}, ValueError, "max_gain must be positive"),
        (TRAFFIC, {"solver": "sedumi"}, ValueError, "solver must be"),
    ],
)
def test_refusals(query, options, error, message):
    with pytest.raises(error, match=message):
        lmi_design(query, EXACT, **{"method": "observer"} | options)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("darex_1_6", "lmi"),
        ("darex_2_3", "lmi"),
        ("darex_2_3", "observer"),
        ("ctdsx_1_8", "observer"),
        ("ctdsx_2_1", "observer"),
        ("darex_1_2", "observer"),
        ("ctdsx_2_5_ipar3", "observer"),
    ],
)
def test_badly_scaled_plants_get_a_design(data_dir, name, method):
    entry = json.loads((data_dir / "plants.json").read_text())[name]
    plant = ct.ss(entry["A"], entry["B"], entry["C"], 0, dt=entry["dt"] or 0)
    A, B, C, D = ct.ssdata(plant if entry["dt"] else plant.sample(0.1))
    noisy = ct.ss(A, np.hstack([B, 0 * C.T]), C, np.hstack([D, np.eye(len(C))]), dt=1)
    query = dpc.StateQuery(noisy, np.ones((1, len(A))), bound=1, count=10)
    mechanism = lmi_design(query, EXACT, method=method)
    kalman = dpc.output_perturbation(query, EXACT, predictor=method == "observer")
    assert mechanism.mse <= 1.001 * mechanism.details["mse_bound"]
    assert mechanism.mse < 3 * kalman.mse
