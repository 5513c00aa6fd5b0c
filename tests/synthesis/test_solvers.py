"""Solver choice, and failures turned into advice."""

import importlib.util
import subprocess
import sys

import numpy as np
import picos
import pytest

from dpcontrol import precompile
from dpcontrol.core.errors import DesignError
from dpcontrol.synthesis import solvers
from dpcontrol.synthesis.solvers import InfeasibleError, choose_solver, solve

MATRIX = np.array([[2.0, 1.0], [1.0, -1.0]])
LARGEST = np.linalg.eigvalsh(MATRIX)[-1]


@pytest.fixture(params=["cvxopt", "qics"])
def open_solver(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.fixture
def unlicensed_mosek():
    mosek = pytest.importorskip("mosek")
    try:
        eigenvalue_problem()[0].solve(solver="mosek")
    except mosek.Error:
        return
    pytest.skip("MOSEK has a licence")


def eigenvalue_problem():
    problem, t = picos.Problem(), picos.RealVariable("t")
    problem.minimize = t
    problem.add_constraint(t * picos.I(2) >> MATRIX)
    return problem, t


def hide(monkeypatch, *names):
    find = importlib.util.find_spec
    monkeypatch.setattr(solvers, "find_spec", lambda name: None if name in names else find(name))


def break_cvxopt(monkeypatch, error):
    def conelp(*args, **kwargs):
        np.exp(np.full(1, 1e3))  # An overflow, which is not for the user to see.
        raise error

    monkeypatch.setattr("cvxopt.solvers.conelp", conelp)


def test_solution_and_duals_are_left_in_the_problem(open_solver, capfd):
    problem, t = eigenvalue_problem()
    assert solve(problem, open_solver, what="a test") == open_solver
    assert t.value == pytest.approx(LARGEST, rel=1e-6)
    assert np.trace(problem.get_constraint(0).dual) == pytest.approx(1, rel=1e-6)
    assert capfd.readouterr() == ("", "")


def test_infeasibility_is_named(open_solver):
    problem, t = eigenvalue_problem()
    problem.add_constraint(t <= 1)
    with pytest.raises(InfeasibleError, match=f"{open_solver} found a test infeasible"):
        solve(problem, open_solver, what="a test")


def test_unboundedness_is_named(open_solver):
    problem, t = eigenvalue_problem()
    problem.maximize = t
    with pytest.raises(DesignError, match="unbounded"):
        solve(problem, open_solver, what="a test")


@pytest.mark.parametrize("error", [ZeroDivisionError(), ArithmeticError(3), ValueError("Rank(A)")])
def test_a_breakdown_is_not_called_infeasibility(monkeypatch, recwarn, error):
    break_cvxopt(monkeypatch, error)
    with pytest.raises(DesignError, match="cvxopt failed numerically on a test") as caught:
        solve(eigenvalue_problem()[0], "cvxopt", what="a test")
    assert not isinstance(caught.value, InfeasibleError)
    assert not recwarn


def test_running_out_of_iterations_is_a_failure(monkeypatch, open_solver):
    monkeypatch.setattr(solvers, "_MAX_ITERATIONS", 1)
    problem, t = eigenvalue_problem()
    with pytest.raises(DesignError, match="failed numerically"):
        solve(problem, open_solver, what="a test")
    assert t.value is None


def test_the_default_moves_on_from_a_solver_that_breaks_down(monkeypatch):
    pytest.importorskip("qics")
    hide(monkeypatch, "mosek")
    break_cvxopt(monkeypatch, ZeroDivisionError())
    problem, t = eigenvalue_problem()
    assert solve(problem, None, what="a test") == "qics"
    assert t.value == pytest.approx(LARGEST, rel=1e-6)


def test_the_default_suits_the_size_and_what_is_installed(monkeypatch):
    pytest.importorskip("qics")
    hide(monkeypatch, "mosek")
    assert (choose_solver(None, 20), choose_solver(None, 500)) == ("cvxopt", "qics")
    hide(monkeypatch, "mosek", "qics")
    assert choose_solver(None, 500) == "cvxopt"


def test_many_small_constraints_do_not_count_as_a_large_problem(monkeypatch):
    hide(monkeypatch, "mosek")
    blocks = [picos.SymmetricVariable(f"X{i}", 2) for i in range(30)]
    problem = picos.Problem()
    problem.minimize = picos.sum([picos.trace(X) for X in blocks])
    problem.add_list_of_constraints([X >> MATRIX for X in blocks])
    assert solve(problem, None, what="a test") == "cvxopt"
    assert problem.value == pytest.approx(30 * np.trace(MATRIX), abs=1e-4)


def test_mosek_is_the_default_when_its_licence_check_passes(monkeypatch):
    mosek = pytest.importorskip("mosek")
    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda self, feature: None)
    assert choose_solver(None) == "mosek"


def test_mosek_accepts_our_options_and_the_default_moves_on_if_it_stops(
    unlicensed_mosek, monkeypatch
):
    import mosek

    reached, optimize = [], mosek.Task.optimize
    monkeypatch.setattr(mosek.Env, "checkoutlicense", lambda self, feature: None)
    monkeypatch.setattr(mosek.Task, "optimize", lambda task: reached.append(1) or optimize(task))
    assert solve(eigenvalue_problem()[0], None, what="a test") == "cvxopt"
    assert reached


def test_unlicensed_mosek_is_passed_over(unlicensed_mosek):
    problem, t = eigenvalue_problem()
    assert solve(problem, None, what="a test") == "cvxopt"
    assert t.value == pytest.approx(LARGEST, rel=1e-6)


def test_asking_for_unlicensed_mosek_says_what_is_missing(unlicensed_mosek):
    with pytest.raises(DesignError, match=r"no valid licence.*MOSEKLM_LICENSE_FILE.*solver=None"):
        solve(eigenvalue_problem()[0], "mosek", what="a test")


def test_asking_for_a_missing_solver_says_how_to_install_it(monkeypatch):
    hide(monkeypatch, "mosek")
    with pytest.raises(DesignError, match="pip install mosek"):
        choose_solver("MOSEK")


@pytest.mark.parametrize(("solver", "error"), [("sedumi", ValueError), (1, TypeError)])
def test_unknown_solvers_are_refused(solver, error):
    with pytest.raises(error, match=r"solver must be one of.*cvxopt"):
        choose_solver(solver)


def test_a_solver_that_fails_to_load_is_not_said_to_fail_numerically(monkeypatch):
    def broken():
        raise OSError("no such library")

    monkeypatch.setattr("dpcontrol.synthesis.qics_cache.import_qics", broken)
    with pytest.raises(DesignError, match=r"fails to load \(OSError: no such library\)"):
        solve(eigenvalue_problem()[0], "qics", what="a test")
    hide(monkeypatch, "mosek")
    monkeypatch.setattr(solvers, "effective_unknowns", lambda problem: 500)
    assert solve(eigenvalue_problem()[0], None, what="a test") == "cvxopt"


READ_ONLY = """
import os, sys

def refuse_writing(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise PermissionError(13, "read-only")

import dpcontrol.precompile
sys.addaudithook(refuse_writing)
dpcontrol.precompile._solve_with_qics()
print(sys.modules["qics.cones.symmetric.possemidefinite"]._sparse_congr.stats.cache_misses.total())
"""


def test_qics_uses_its_cache_where_nothing_can_be_written():
    precompile._solve_with_qics()
    result = subprocess.run([sys.executable, "-c", READ_ONLY], capture_output=True, text=True)
    assert result.stdout == "0\n", result.stderr
