"""The semidefinite programs for the aggregation matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ...core.checks import Array
from ..solvers import solve
from .kalman_error import KalmanError
from .problem import saturated, symmetric

MOST_SDP_SIZE = 80
_NAME = "the two-stage SDP"
# Solvers leave the zero eigenvalues of M slightly off. Those below the first are tried without, and
# none is taken below the second, or for filters the third.
_WEAK, _FAINTEST, _FAINTEST_FILTER = 1e-5, 1e-10, 1e-9
_LEAST_SPREAD = 1e-6  # Limits the condition number of the mixing, which the postfilter undoes.


def solve_state_sdp(start: KalmanError, solver: str | None) -> tuple[list[Array], float]:
    """Candidates for D, with the fewest rows first, and the error that the solver claims.

    This is the program of Degue and Le Ny, written in the state x and the noise w together so that
    no covariance has to be inverted. If Y is the information on x before a measurement, that on
    (x, w) after it is ``J = diag(Y, I) + [C D]' M [C D]``, and a steady state needs
    ``[A B]' Y [A B] <= J``. Eliminating w gives the published inequalities.
    """
    import picos

    (A, B, C, D, L), blocks, predictor = start.population
    states, mixed = len(A), sum(blocks)
    L = L / np.sqrt(start.error or 1)
    update, measured = np.hstack([A, B]), np.hstack([C, D])
    # Measurements without privacy noise leave uncertain only what they do not show.
    exact = measured[mixed:] / np.linalg.norm(measured[mixed:], axis=1, keepdims=True).clip(1e-300)
    unknown = scipy.linalg.null_space(exact) if len(exact) else np.eye(update.shape[1])
    # Even out the sizes, using the information at the starting point.
    unknown = unknown / np.sqrt(1 + np.sum((measured[:mixed] @ unknown) ** 2, axis=0))
    state, w = unknown[:states], unknown[states:]

    problem = picos.Problem()
    Y, X = picos.SymmetricVariable("Y", states), picos.SymmetricVariable("X", len(L))
    M = _feasible_matrix(problem, blocks)
    J = _form(Y, state) + picos.Constant(w.T @ w) + _form(M, measured[:mixed] @ unknown)
    problem.add_constraint(J >> _form(Y, update @ unknown))
    problem.add_constraint(Y >> 0)
    wanted, information = (L, Y) if predictor else (L @ state, J)
    _minimise_error(problem, X, wanted, information, solver)

    strengths, axes = np.linalg.eigh(_value(M))
    rows = (axes * np.sqrt(np.maximum(strengths, _FAINTEST))).T[::-1]
    strong = max(int(np.sum(strengths > _WEAK)), *blocks)
    matrices = [saturated(rows[:count], blocks) for count in sorted({strong, mixed})]
    return matrices, float(np.trace(_value(X))) * start.error


def solve_filter_sdp(T: Array, blocks: Sequence[int], solver: str | None) -> Array:
    """The mixing K for which ``D = K T`` minimises ``|T D^+|^2``."""
    import picos

    T = T / np.linalg.norm(T)
    problem = picos.Problem()
    X = picos.SymmetricVariable("X", len(T))
    M = _feasible_matrix(problem, blocks)
    _minimise_error(problem, X, T, M, solver)
    strengths, axes = np.linalg.eigh(_value(M))
    whitened = T @ axes / np.sqrt(np.maximum(strengths, _FAINTEST_FILTER))
    axes, spreads, _ = np.linalg.svd(whitened, full_matrices=False)
    return (axes / np.maximum(spreads, _LEAST_SPREAD * spreads[0])).T


def _feasible_matrix(problem: Any, blocks: Sequence[int]) -> Any:
    """The variable ``M = D'D``, with its constraints."""
    import picos

    M = picos.SymmetricVariable("M", sum(blocks))
    problem.add_constraint(M >> 0)
    for size, end in zip(blocks, np.cumsum(blocks).tolist(), strict=True):
        block = M[end - size : end, end - size : end]
        problem.add_constraint(block <= 1 if size == 1 else block << picos.I(size))
    return M


def _minimise_error(
    problem: Any, X: Any, wanted: Array, information: Any, solver: str | None
) -> None:
    """Minimise the trace of ``X >= wanted information^-1 wanted'``."""
    import picos

    side = picos.Constant(wanted)
    problem.add_constraint(picos.block([[X, side], [side.T, information]]) >> 0)
    problem.set_objective("min", picos.trace(X))
    solve(problem, solver, what=_NAME)


def _form(variable: Any, matrix: Array) -> Any:
    """``matrix' variable matrix``, kept sparse for the solvers that can use that."""
    import cvxopt
    import picos

    constant = picos.Constant(cvxopt.sparse(cvxopt.matrix(matrix)))
    return constant.T * variable * constant


def _value(variable: Any) -> Array:
    return symmetric(np.array(variable.value, dtype=float).reshape(variable.shape))
