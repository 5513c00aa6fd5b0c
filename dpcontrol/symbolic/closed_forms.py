"""Mean squared errors in closed form."""

import sympy as sp

from .arguments import Expression, as_scalar
from .system import SystemLike, as_system


def h2_squared(sys: SystemLike) -> Expression:
    """Return a small system's squared H2 norm in closed form.

    For an error system this is the steady-state mean squared error. The result
    holds where the system is stable; with symbols in A, that is yours to check.

    Parameters
    ----------
    sys : (A, B, C, D) or LTI system
        Explicit matrices, whose entries may be symbolic. The Lyapunov equation
        is solved exactly, which is practical for a few states.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> g = sp.Symbol("g")
    >>> error = symbolic.observer_error_system((1, [[1, 0]], 1, [[0, 1]]), 1, g)
    >>> symbolic.h2_squared(error)
    -(g**2 + 1)/(g*(g - 2))
    """
    A, B, C, D = matrices = as_system(sys, "sys")
    if not all(isinstance(M, sp.MatrixBase) for M in matrices):
        raise ValueError(
            "sys holds matrix symbols, and a closed form needs explicit matrices. "
            "Fill them in with sys.subs({symbol: matrix})"
        )
    unstable = "sys is not stable, so its H2 norm is infinite"
    if not A.free_symbols and A.rows and not _is_stable(A):
        raise ValueError(unstable)

    states = range(A.rows)
    unknowns = {(i, j): sp.Dummy() for i in states for j in states if i <= j}
    P = sp.Matrix(A.rows, A.rows, lambda i, j: unknowns[min(i, j), max(i, j)])
    if unknowns:
        residual = A * P * A.T + B * B.T - P
        equations = [sp.expand(residual[index]) for index in unknowns]
        solutions = list(sp.linsolve(equations, list(unknowns.values())))
        # No unique solution means two poles multiply to 1 whatever the symbols are.
        if not solutions or solutions[0].has(*unknowns.values()):
            raise ValueError(unstable)
        P = P.subs(dict(zip(unknowns.values(), solutions[0], strict=True)))
    return sp.factor((C * P * C.T + D * D.T).trace())


def moving_average_mse(*, length: Expression, count: Expression) -> dict[str, Expression]:
    """Derive each architecture's error for a moving average of summed signals.

    Parameters
    ----------
    length : Symbol or int
        Number of samples averaged.
    count : Symbol or int
        Number of participants.

    Returns
    -------
    dict
        Maps a designer's name to its mean squared error, in units of
        ``(noise_multiplier * bound)**2``, for l2 adjacency.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> l, n = sp.symbols("l n", positive=True)
    >>> mse = symbolic.moving_average_mse(length=l, count=n)
    >>> sp.solve(mse["output_perturbation"] < mse["input_perturbation"], n)
    n > l
    """
    length, count = as_scalar(length, "length"), as_scalar(count, "count")
    for name, value in (("length", length), ("count", count)):
        if value.is_positive is False or value.is_integer is False:
            raise ValueError(f"{name} must be a positive integer, not {value}")

    lag = sp.Dummy("k", integer=True)
    tap, lags = 1 / length, (lag, 0, length - 1)
    noise_gain = sp.summation(tap**2, lags)  # The squared H2 norm.
    peak_gain = sp.summation(tap, lags)  # Positive taps peak at zero frequency.
    return {
        "input_perturbation": count * noise_gain,
        "output_perturbation": peak_gain**2,
        "two_stage": noise_gain,
    }


def _is_stable(A: Expression) -> bool:
    """Decide by the Schur-Cohn test, which is exact for poles on the circle."""
    coefficients = A.charpoly().all_coeffs()
    while len(coefficients) > 1:
        reflection = coefficients[-1] / coefficients[0]
        if abs(reflection) >= 1:
            return False
        pairs = zip(coefficients[:-1], coefficients[:0:-1], strict=True)
        coefficients = [sp.simplify(a - reflection * b) for a, b in pairs]
    return True
