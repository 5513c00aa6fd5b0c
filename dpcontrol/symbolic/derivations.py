"""The error and sensitivity systems, from the equations of the plant and the filter."""

from .arguments import MatrixLike, as_matrix, require_fit
from .equations import Equations
from .system import SymbolicSystem, SystemLike, as_system


def error_system(plant: SystemLike, L: MatrixLike, estimator: SystemLike) -> SymbolicSystem:
    """Derive the system from a plant's noise to a filter's estimation error.

    Parameters
    ----------
    plant : (A, B, C, D) or LTI system
        From unit white noise w to the measurement y. Matrices may be matrix
        symbols, SymPy or NumPy matrices, nested lists or scalars.
    L : matrix
        The quantity to estimate is ``L x``.
    estimator : (F, G, H, K) or LTI system
        The filter, from y to the estimate.

    Returns
    -------
    SymbolicSystem
        From w to ``L x`` less the estimate. Its state is the plant's followed
        by the filter's.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> a, f, g = sp.symbols("a f g")
    >>> symbolic.error_system((a, [[1, 0]], 1, [[0, 1]]), 1, (f, g, 1, 0)).A
    Matrix([
    [a, 0],
    [g, f]])
    """
    plant, estimator = as_system(plant, "plant"), as_system(estimator, "estimator")
    L = as_matrix(L, "L")
    require_fit("L", L, 1, "the plant's A", plant.A, 0)
    require_fit("the estimator's G", estimator.B, 1, "the plant's C", plant.C, 0)
    require_fit("the estimator's H", estimator.C, 0, "L", L, 0)

    equations = Equations()
    x, w = equations.signal(plant.A), equations.signal(plant.B)
    x_hat = equations.signal(estimator.A)
    x_next, y = equations.step(plant, x, w)
    x_hat_next, z_hat = equations.step(estimator, x_hat, y)
    error = equations.symbol(L) * x - z_hat
    return equations.realize([x, x_hat], w, [x_next, x_hat_next], error)


def observer_error_system(plant: SystemLike, L: MatrixLike, G: MatrixLike) -> SymbolicSystem:
    """Derive the error system of an observer, which may follow an unstable plant.

    The observer is ``x_hat[t+1] = A x_hat + G (y - C x_hat)``. The plant's
    state drops out of the equation for ``e = x - x_hat``.

    Parameters
    ----------
    plant : (A, B, C, D) or LTI system
        From unit white noise w to the measurement y.
    L : matrix
        The quantity to estimate is ``L x``.
    G : matrix
        The observer's gain.

    Returns
    -------
    SymbolicSystem
        From w to ``L e``, with state e.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> g = sp.Symbol("g")
    >>> symbolic.observer_error_system((1, [[1, 0]], 1, [[0, 1]]), 1, g).B
    Matrix([[1, -g]])
    """
    plant, L, G = as_system(plant, "plant"), as_matrix(L, "L"), as_matrix(G, "G")
    require_fit("L", L, 1, "the plant's A", plant.A, 0)
    require_fit("G", G, 0, "the plant's A", plant.A, 0)
    require_fit("G", G, 1, "the plant's C", plant.C, 0)

    equations = Equations()
    A, C, L, G = map(equations.symbol, (plant.A, plant.C, L, G))
    x, e, w = equations.signal(plant.A), equations.signal(plant.A), equations.signal(plant.B)
    x_hat = x - e
    x_next, y = equations.step(plant, x, w)
    x_hat_next = A * x_hat + G * (y - C * x_hat)
    return equations.realize([e], w, [x_next - x_hat_next], L * x - L * x_hat)


def sensitivity_system(plant: SystemLike, T: MatrixLike, estimator: SystemLike) -> SymbolicSystem:
    """Derive the system from a change in protected states to the change in output.

    Its H-infinity norm, times the bound on the change, is the sensitivity.

    Parameters
    ----------
    plant : (A, B, C, D) or LTI system
        From unit white noise w to the measurement y.
    T : matrix
        Selects the protected states: adjacent trajectories differ by ``T dx``.
    estimator : (F, G, H, K) or LTI system
        The filter, from y to the estimate.

    Returns
    -------
    SymbolicSystem
        From dx to the difference between the two estimates.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> c, f, g = sp.symbols("c f g")
    >>> symbolic.sensitivity_system((1, 1, c, 0), 1, (f, g, 1, 0)).B
    Matrix([[c*g]])
    """
    plant, estimator = as_system(plant, "plant"), as_system(estimator, "estimator")
    T = as_matrix(T, "T")
    require_fit("T", T, 0, "the plant's A", plant.A, 0)
    require_fit("the estimator's G", estimator.B, 1, "the plant's C", plant.C, 0)

    equations = Equations()
    x, dx, w = equations.signal(plant.A), equations.signal(T), equations.signal(plant.B)
    x_hat, dx_hat = equations.signal(estimator.A), equations.signal(estimator.A)

    # Run the filter on two adjacent trajectories with the same noise, and subtract.
    _, y = equations.step(plant, x, w)
    _, y_adjacent = equations.step(plant, x + equations.symbol(T) * dx, w)
    state, output = equations.step(estimator, x_hat, y)
    state_adjacent, output_adjacent = equations.step(estimator, x_hat + dx_hat, y_adjacent)
    return equations.realize([dx_hat], dx, [state_adjacent - state], output_adjacent - output)
