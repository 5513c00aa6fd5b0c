"""The Gaussian mechanism, for a value that the user has computed."""

import math
from typing import Any

from numpy.typing import ArrayLike

from ..budget import Budget, checked_budget
from ..checks import finite_array, is_exact, positive, unrounded
from .bits import RandomBits, Seed
from .calibrated import add_calibrated


def gaussian_mechanism(
    value: ArrayLike, sensitivity: float, budget: Budget, *, rng: Seed = None
) -> Any:
    """Release a number or an array with Gaussian noise (Le Ny and Pappas, Theorem 2).

    Parameters
    ----------
    value : array_like
        The exact answer to a query.
    sensitivity : float
        The most that `value`, as you computed it, can change in the l2 norm between adjacent
        data. It is taken on trust.
    budget : Budget
        The guarantee for this one release, with delta above 0.
    rng : int or numpy.random.Generator, optional
        Makes the noise repeatable, and so not private. By default it is cryptographically secure.

    Returns
    -------
    float or ndarray
        Of the shape of `value`, on a grid of about ``sigma / 2**24``.

    Examples
    --------
    >>> dpc.gaussian_mechanism([120, 75], sensitivity=1, budget=dpc.Budget(1, 1e-5)).shape
    (2,)
    """
    sensitivity = positive("sensitivity", sensitivity)
    if checked_budget(budget).pure:
        raise ValueError(
            "Gaussian noise cannot give delta = 0; give the budget a delta above 0, or design a "
            "FilterQuery with norm=1 for this budget, which adds Laplace noise"
        )
    exact = finite_array("value", value)
    if not is_exact(unrounded(value), exact):
        raise ValueError("value does not fit double precision exactly; convert it first")
    bits = RandomBits.from_argument(rng)
    noisy = add_calibrated(exact, l2=sensitivity, l1=math.inf, budget=budget, bits=bits)
    return noisy if exact.ndim else float(noisy)
