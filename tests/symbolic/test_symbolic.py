"""The derivations, against the paper's formulas and the numeric code."""

import subprocess
import sys

import control as ct
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import stats

import dpcontrol as dpc
from dpcontrol import symbolic
from dpcontrol.core.systems import Matrices
from dpcontrol.linear import accuracy
from dpcontrol.linear.kalman import steady_kalman
from dpcontrol.linear.models import Model
from dpcontrol.symbolic import SymbolicSystem
from dpcontrol.synthesis.two_stage import two_stage

n, m, p, q, r = sp.symbols("n m p q r", integer=True, positive=True)
PLANT = A, B, C, D = SymbolicSystem.generic("A B C D", states=n, inputs=m, outputs=p)
FILTER = F, G, H, K = SymbolicSystem.generic("F G H K", states=r, inputs=p, outputs=q)
L, T = sp.MatrixSymbol("L", q, n), sp.MatrixSymbol("T", n, n)

BUDGET = dpc.Budget(np.log(3), 0.05)
CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)


def numeric(system):
    return ct.ss(*(np.array(M, dtype=float) for M in system), dt=1)


def random_system(rng, states, inputs, outputs):
    shapes = [(states, states), (states, inputs), (outputs, states), (outputs, inputs)]
    A, B, C, D = (rng.normal(size=shape) for shape in shapes)
    return Matrices(0.8 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, D)


def test_importing_the_package_loads_neither_sympy_nor_picos():
    code = (
        "import sys, dpcontrol.synthesis.h2hinf.lmi; print({'sympy', 'picos'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


def test_kappa_is_the_papers_formula():
    epsilon, delta, K = sp.symbols("epsilon delta K", positive=True)
    derived = symbolic.kappa(epsilon=epsilon, delta=delta)
    (inverse,) = derived.atoms(sp.erfcinv)
    assert inverse.args == (2 * delta,)  # Q^-1(delta) = sqrt(2) erfcinv(2 delta).
    printed = (K + sp.sqrt(K**2 + 2 * epsilon)) / (2 * epsilon)
    assert sp.simplify(derived.subs(inverse, K / sp.sqrt(2)) - printed) == 0


@pytest.mark.parametrize(
    ("epsilon", "delta"), [(np.log(2), 0.05), (1, 1e-5), (0.01, 1e-40), (8, 0.4)]
)
def test_kappa_equals_the_numeric_one_and_meets_the_tail_bound(epsilon, delta):
    sigma = float(symbolic.kappa(epsilon=epsilon, delta=delta))
    assert sigma == pytest.approx(dpc.kappa(epsilon=epsilon, delta=delta), rel=1e-10)
    loss = stats.norm(1 / (2 * sigma**2), 1 / sigma)
    assert loss.sf(epsilon) == pytest.approx(delta, rel=1e-9, abs=0)


def test_kappa_can_be_differentiated_and_compiled():
    epsilon, delta = sp.symbols("epsilon delta", positive=True)
    derived = symbolic.kappa(epsilon=epsilon, delta=delta)
    assert sp.lambdify((epsilon, delta), derived, "scipy")(1, 1e-5) == pytest.approx(4.379070281)
    assert derived.diff(delta).subs({epsilon: 1, delta: 0.05}).evalf() < 0


def test_kappa_prints_as_latex():
    epsilon, delta = sp.symbols("epsilon delta", positive=True)
    printed = sp.latex(symbolic.kappa(epsilon=epsilon, delta=delta))
    assert r"\operatorname{erfcinv}{\left(2 \delta \right)}" in printed


def test_error_system_is_the_papers():
    derived = symbolic.error_system(PLANT, L, FILTER)
    assert derived == (
        sp.BlockMatrix([[A, sp.ZeroMatrix(n, r)], [G * C, F]]),
        sp.BlockMatrix([[B], [G * D]]),
        sp.BlockMatrix([[L - K * C, -H]]),
        -K * D,
    )


def test_observer_error_system_is_the_papers():
    G = sp.MatrixSymbol("G", n, p)
    derived = symbolic.observer_error_system(PLANT, L, G)
    assert derived == (A - G * C, B - G * D, L, sp.ZeroMatrix(q, m))


def test_sensitivity_system_is_the_papers_and_prints_as_latex():
    derived = symbolic.sensitivity_system(PLANT, T, FILTER)
    assert derived == (F, G * C * T, H, K * C * T)
    assert r"F & G C T \\ \hline H & K C T" in sp.latex(derived)
    assert sp.latex(derived) in derived._repr_latex_()


def test_numeric_error_system_equals_the_derived_one():
    rng = np.random.default_rng(0)
    plant, estimator = random_system(rng, 3, 4, 2), random_system(rng, 2, 2, 2)
    query = dpc.StateQuery(ct.ss(*plant, dt=1), rng.normal(size=(2, 3)), bound=1)
    derived = numeric(symbolic.error_system(plant, query.model.L, estimator))
    computed = numeric(accuracy.error_system(query.model, estimator))
    points = np.exp(1j * np.linspace(0, np.pi, 9))
    assert_allclose(computed(points), derived(points), atol=1e-10)


def test_numeric_sensitivity_equals_the_derived_systems_norm():
    rng = np.random.default_rng(1)
    plant, estimator = random_system(rng, 3, 4, 2), random_system(rng, 2, 2, 1)
    query = dpc.StateQuery(
        ct.ss(*plant, dt=1), [[1, 0, 0]], private=[0, 2], bound=7, exact_readings=True
    )
    derived = numeric(symbolic.sensitivity_system(plant, np.diag([1, 0, 1]), estimator))
    peak = np.linalg.norm(derived(np.exp(1j * np.linspace(0, np.pi, 4001))), axis=(0, 1)).max()
    mechanism = dpc.Mechanism([query], BUDGET, [estimator], name="given")
    assert mechanism.sensitivity == pytest.approx(7 * peak, rel=1e-4)


def test_closed_form_error_of_the_traffic_observer_equals_the_numeric_one():
    g, h = sp.symbols("g h")
    mse = symbolic.h2_squared(symbolic.observer_error_system(CAR, [0, 1], [[g], [h]]))
    model = dpc.StateQuery(CAR, [[0, 1]], bound=1).model
    gain = np.array([[0.9], [0.25]])
    observer = Matrices(CAR.A - gain @ CAR.C, gain, model.L, np.zeros((1, 1)))
    expected = accuracy.estimation_error(model, observer)
    assert float(mse.subs({g: 0.9, h: 0.25})) == pytest.approx(expected, rel=1e-10)


def test_numeric_observer_equals_the_derived_one():
    rng = np.random.default_rng(3)
    plant, L = random_system(rng, 3, 4, 2), rng.normal(size=(2, 3))
    kalman = steady_kalman(Model(*plant, L), predictor=True)
    derived = numeric(symbolic.observer_error_system(plant, L, kalman.gain))
    for ours, theirs in zip(kalman.error, ct.ssdata(derived), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_minimising_the_closed_form_gives_the_kalman_gain():
    g = sp.Symbol("g", positive=True)
    mse = symbolic.h2_squared(symbolic.observer_error_system((1, [1, 0], 1, [0, 1]), 1, g))
    (best,) = sp.solve(mse.diff(g), g)
    assert float(best) == pytest.approx(ct.dlqe(1, 1, 1, 1, 1)[0].item())


def test_substituting_after_deriving_equals_deriving_after_substituting():
    rng = np.random.default_rng(2)
    plant, estimator = random_system(rng, 2, 3, 1), random_system(rng, 2, 1, 1)
    general_plant = SymbolicSystem.generic("A B C D", states=2, inputs=3, outputs=1)
    general_filter = SymbolicSystem.generic("F G H K", states=2, inputs=1, outputs=1)
    values = dict(zip(general_plant + general_filter, plant + estimator, strict=True))
    general = symbolic.error_system(general_plant, [1, 2], general_filter)
    assert general.subs(values) == symbolic.error_system(plant, [1, 2], estimator)


def test_static_filters_and_transfer_functions():
    a = sp.Symbol("a")
    halve = ct.ss([], [], [], 0.5, dt=1)
    mse = symbolic.h2_squared(symbolic.error_system((a, [1, 0], 1, [0, 1]), 1, halve))
    assert sp.simplify(mse - (1 / (1 - a**2) + 1) / 4) == 0
    average = ct.tf([1, 1, 1, 1], [4, 0, 0, 0], dt=1)
    assert float(symbolic.h2_squared(average)) == pytest.approx(1 / 4)


def test_output_noise_beats_input_noise_when_participants_outnumber_samples():
    length, count = sp.symbols("l n", positive=True)
    mse = symbolic.moving_average_mse(length=length, count=count)
    crossover = sp.solve(mse["output_perturbation"] < mse["input_perturbation"], count)
    assert crossover == (count > length)


@pytest.mark.parametrize("designer", [dpc.input_perturbation, dpc.output_perturbation, two_stage])
def test_moving_average_formulas_equal_the_designers_errors(designer):
    query = dpc.FilterQuery(ct.tf([1] * 4, [4, 0, 0, 0], dt=1), bound=2, count=7)
    derived = symbolic.moving_average_mse(length=4, count=7)[designer.__name__]
    expected = float(derived) * (2 * BUDGET.noise_multiplier) ** 2
    assert designer(query, BUDGET).mse == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: symbolic.kappa(epsilon=0, delta=0.1), ValueError, "epsilon must be positive"),
        (lambda: symbolic.kappa(epsilon=1, delta=1), ValueError, "delta must lie"),
        (lambda: symbolic.kappa(epsilon=np.nan, delta=0.1), ValueError, "epsilon must be finite"),
        (lambda: symbolic.kappa(epsilon="e", delta=0.1), TypeError, "epsilon must be a number"),
        (lambda: symbolic.error_system(PLANT, T.T * B, FILTER), ValueError, "L has m columns"),
        (lambda: symbolic.error_system(PLANT[:3], L, FILTER), TypeError, "plant must be four"),
        (lambda: symbolic.observer_error_system(CAR, [0, 1], [1, 2]), ValueError, "G has 1 rows"),
        (lambda: symbolic.h2_squared(ct.tf(1, [1, 1])), ValueError, "discrete-time"),
        (lambda: symbolic.h2_squared(PLANT), ValueError, "explicit matrices"),
        (lambda: symbolic.h2_squared((2, 1, 1, 0)), ValueError, "not stable"),
        (lambda: symbolic.h2_squared(CAR), ValueError, "not stable"),
        (lambda: symbolic.h2_squared((sp.diag(1, n), [[1], [1]], [1, 1], 0)), ValueError, "stable"),
        (lambda: symbolic.moving_average_mse(length=2.5, count=1), ValueError, "length must"),
        (lambda: SymbolicSystem.generic("A B", states=1, inputs=1, outputs=1), ValueError, "four"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
