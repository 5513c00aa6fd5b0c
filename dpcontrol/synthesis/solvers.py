"""Choose a semidefinite solver, run it, and explain its failures.

Nothing here bears on privacy: whatever a solver returns is certified afresh.
PICOS and the solvers are imported only when a problem is solved.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import DesignError

if TYPE_CHECKING:
    import picos

_SOLVERS = ("cvxopt", "qics", "mosek")

# CVXOPT's dense QR costs about (unknowns^2 * constraint entries) an iteration.
# Past this many unknowns QICS, which exploits sparsity, is the faster.
_CVXOPT_UNKNOWNS = 80

# QICS has a high cost for each constraint, so it loses on any number with this few unknowns.
_TINY_CONSTRAINT = 12

# Interior-point methods can break down on their last steps, so a failed solve
# is repeated with a tolerance that stops it earlier.
_TOLERANCES = (1e-7, 1e-5)

# PICOS's default is a million, which turns a stall into a hang.
_MAX_ITERATIONS = 100


class InfeasibleError(DesignError):
    """The solver found that no point meets the constraints."""


def choose_solver(solver: str | None, unknowns: int = 0) -> str:
    """Return the name of the solver to use, having checked that it can run.

    Parameters
    ----------
    solver : {"cvxopt", "qics", "mosek"} or None
        None takes MOSEK if it is installed and licensed, and otherwise the
        open solver that suits the size of the problem.
    unknowns : int
        The size of the problem; see `effective_unknowns`.

    Raises
    ------
    TypeError, ValueError
        If `solver` is not one of the names above.
    DesignError
        If the solver named is not installed or has no licence.
    """
    if solver is None:
        if _obstacle("mosek") is None:
            return "mosek"
        return _open_solvers(unknowns)[0]
    if not isinstance(solver, str):
        raise TypeError(f"solver must be one of {_SOLVERS} or None, not {solver!r}")
    name = solver.lower()
    if name not in _SOLVERS:
        raise ValueError(f"solver must be one of {_SOLVERS} or None, not {solver!r}")
    if obstacle := _obstacle(name):
        raise _cannot_run(solver, obstacle)
    return name


def _cannot_run(solver: str, obstacle: str) -> DesignError:
    return DesignError(
        f"solver={solver!r} cannot run: {obstacle}, or pass solver=None to use an open solver"
    )


def solve(problem: picos.Problem, solver: str | None, *, what: str) -> str:
    """Solve `problem`, leave the solution in its variables, and name the solver.

    Parameters
    ----------
    problem : picos.Problem
        A semidefinite program with an objective of order one.
    solver : str or None
        See `choose_solver`. With None, a solver that breaks down is followed
        by the open ones; a solver asked for by name is never replaced.
    what : str
        Names the problem in error messages, such as "the two-stage SDP".

    Raises
    ------
    InfeasibleError
        If the solver finds the problem infeasible.
    DesignError
        If the problem is unbounded, or no solver converges.
    """
    unknowns = effective_unknowns(problem)
    names = [choose_solver(solver, unknowns)]
    if solver is None:
        names += [name for name in _open_solvers(unknowns) if name not in names]

    for tolerance in _TOLERANCES:
        for name in list(names):
            if name == "qics" and (obstacle := _qics_obstacle()):
                if solver is not None:
                    raise _cannot_run(solver, obstacle)
                names.remove(name)
                continue
            status = _attempt(problem, name, tolerance)
            if status == "solved":
                return name
            if status == "infeasible":
                raise InfeasibleError(
                    f"{name} found {what} infeasible. Relax the constraints, or "
                    "use a method that needs no semidefinite program"
                )
            if status == "unbounded":
                raise DesignError(
                    f"{name} found {what} unbounded, which points to bad scaling. "
                    "Choose units that bring the model's entries closer together"
                )
    raise DesignError(
        f"{' and '.join(names)} failed numerically on {what}, which may still be "
        "feasible. Choose units that bring the model's entries closer together, "
        "try another solver, or use a method that needs no semidefinite program"
    )


def effective_unknowns(problem: picos.Problem) -> int:
    """Count the scalar variables: of the problem, or of its largest constraint if that is tiny."""
    constraints = problem.constraints.values()
    largest = max((sum(variable.dim for variable in c.variables) for c in constraints), default=0)
    if largest <= _TINY_CONSTRAINT:
        return largest
    return sum(variable.dim for variable in problem.variables.values())


def _open_solvers(unknowns: int) -> list[str]:
    """List the open solvers that are installed, fastest first."""
    if _obstacle("qics"):
        return ["cvxopt"]  # PICOS requires it, so it is always there.
    return ["cvxopt", "qics"] if unknowns <= _CVXOPT_UNKNOWNS else ["qics", "cvxopt"]


def _obstacle(name: str) -> str | None:
    """Say why a solver cannot run and how to mend that, or None if it can."""
    if find_spec(name) is None:
        return f"it is not installed. Run `pip install {name}`"
    return _mosek_obstacle() if name == "mosek" else None


def _qics_obstacle() -> str | None:
    """Import QICS. That is slow, so it is left until QICS is about to solve."""
    try:
        from .qics_cache import import_qics

        import_qics()
    except Exception as error:  # An import can fail in any way.
        return f"it fails to load ({type(error).__name__}: {error}). Reinstall it"
    return None


def _mosek_obstacle() -> str | None:
    """Ask MOSEK for a licence, as importing it succeeds without one."""
    try:
        import mosek
    except (ImportError, OSError) as error:
        return f"it fails to load ({error}). Reinstall it"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return (
            f"MOSEK is installed but has no valid licence ({error.errno}). Save one "
            "as ~/mosek/mosek.lic or point MOSEKLM_LICENSE_FILE at it"
        )
    return None


def _attempt(problem: picos.Problem, name: str, tolerance: float) -> str:
    """Run one solver once: "solved", "infeasible", "unbounded" or "failed"."""
    options: dict[str, Any] = {
        "solver": name,
        "verbosity": -1,
        "max_iterations": _MAX_ITERATIONS,
        "rel_ipm_opt_tol": tolerance,
        "abs_ipm_opt_tol": tolerance / 10,
        "rel_prim_fsb_tol": tolerance,
        "rel_dual_fsb_tol": tolerance,
        # By default, a breakdown of Cholesky starts the solve again with the far slower LDL.
        "cvxopt_kktsolver": "qr",
        # Return whatever was found, to be judged below.
        "primals": None,
        "duals": None,
        "apply_solution": False,
    }
    try:
        with np.errstate(all="ignore"):
            # A clone shares the variables, but not a failed attempt's solver state.
            solution = problem.clone().solve(**options)
    except Exception:
        # Breakdowns surface as ZeroDivisionError, ArithmeticError, ValueError,
        # LinAlgError or a solver's own class: they share no narrower base.
        return "failed"
    if solution.problemStatus in ("infeasible", "unbounded"):
        return str(solution.problemStatus)
    if solution.primalStatus != "optimal":
        return "failed"
    solution.apply()
    return "solved"
