"""From python-control systems to plain matrices, with nothing lost on the way."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import control as ct
import numpy as np
from flint import fmpq, fmpq_poly
from numpy.typing import NDArray

from .checks import Array, finite_array, positive

Timebase = float | bool | None


class System(Protocol):
    """A linear time-invariant system of python-control or SciPy."""

    @property
    def dt(self) -> Any: ...

    @property
    def poles(self) -> Any: ...


class Matrices(NamedTuple):
    """The system ``x+ = A x + B u``, ``y = C x + D u``."""

    A: Array
    B: Array
    C: Array
    D: Array


def static(gain: Array) -> Matrices:
    """The system without states that multiplies by `gain`."""
    outputs, inputs = gain.shape
    return Matrices(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), gain)


def exact_matrices(sys: Any, name: str = "sys") -> Matrices:
    """A realisation of a discrete-time LTI system; a transfer function gives exact fractions."""
    if isinstance(sys, ct.StateSpace):
        matrices = checked_matrices(Matrices(sys.A, sys.B, sys.C, sys.D), name)
    elif isinstance(sys, ct.TransferFunction):
        matrices = _realise(sys, name)
    else:
        raise TypeError(
            f"{name} must be a python-control StateSpace or TransferFunction, "
            f"got {type(sys).__name__}; build one with control.ss or control.tf"
        )
    if sys.dt is not None or len(matrices.A):
        require_discrete(sys.dt, name)
    return matrices


def float_matrices(sys: Any, name: str = "sys") -> Matrices:
    """A read-only, double-precision realisation of a discrete-time LTI system."""
    return checked_matrices(rounded(exact_matrices(sys, name)), name)


def rounded(matrices: Matrices) -> Matrices:
    return Matrices(*(np.asarray(matrix, dtype=float) for matrix in matrices))


def checked_matrices(matrices: Matrices, name: str) -> Matrices:
    """Finite, read-only copies whose shapes fit together."""
    A, B, C, D = (
        finite_array(f"{name}.{letter}", matrix)
        for letter, matrix in zip("ABCD", matrices, strict=True)
    )
    if D.ndim != 2 or D.size == 0:
        raise ValueError(f"{name} needs at least one input and one output")
    states, (outputs, inputs) = len(A), D.shape
    if (A.shape, B.shape, C.shape) != ((states, states), (states, inputs), (outputs, states)):
        raise ValueError(
            f"the matrices of {name} do not fit: "
            f"A is {A.shape}, B is {B.shape}, C is {C.shape} and D is {D.shape}"
        )
    return Matrices(A, B, C, D)


def require_discrete(dt: Timebase, name: str) -> None:
    if dt is None:
        raise ValueError(
            f"{name} has dt=None, which python-control reads as continuous time for norms and "
            "as discrete time for simulation; give dt=True or the sampling period, or sample a "
            "continuous model with dpc.discretize"
        )
    if dt == 0:
        raise ValueError(
            f"{name} is continuous-time, but privacy is defined on samples; discretize it with "
            "dpc.discretize(sys, dt) if its inputs are noise, or sys.sample(dt) if it is a filter"
        )
    if dt is not True:
        positive(f"{name}.dt", dt)


def common_timebase(named: Iterable[tuple[str, Timebase]]) -> float | bool:
    """The sampling period that all share. True and None go with any period."""
    periods = [(name, dt) for name, dt in named if dt is not None and dt is not True]
    for name, dt in periods[1:]:
        if not math.isclose(dt, periods[0][1], rel_tol=1e-9):
            raise ValueError(
                f"sampling times differ: {periods[0][0]} has dt={periods[0][1]} and {name} has "
                f"dt={dt}; sample them at one period"
            )
    return periods[0][1] if periods else True


def connected(system: Matrices) -> Matrices:
    """Drop the states that no chain of non-zero entries links to both an input and an output.

    Unlike `control.minreal`, this has no tolerance, so it never changes the response.
    """
    A, B, C, D = system
    links = A != 0
    keep = reached(links, (B != 0).any(axis=1)) & reached(links.T, (C != 0).any(axis=0))
    return system if keep.all() else Matrices(A[np.ix_(keep, keep)], B[keep], C[:, keep], D)


def reached(links: NDArray[np.bool_], start: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The nodes reachable from `start`, where ``links[i, j]`` leads from j to i."""
    seen, frontier = start.copy(), start
    while frontier.any():
        frontier = links[:, frontier].any(axis=1) & ~seen
        seen |= frontier
    return seen


def _realise(sys: ct.TransferFunction, name: str) -> Matrices:
    """Companion blocks in exact fractions, one for each input and denominator."""
    blocks: dict[tuple[int, tuple[fmpq, ...]], list[tuple[int, fmpq_poly]]] = {}
    D = np.zeros((sys.noutputs, sys.ninputs), dtype=object)
    for row, column in np.ndindex(D.shape):
        numerator = _polynomial(sys.num_array[row, column], f"the numerator of {name}")
        denominator = _polynomial(sys.den_array[row, column], f"the denominator of {name}")
        if numerator.degree() > denominator.degree():
            raise ValueError(f"{name} is improper, so it needs future samples; add a delay")
        common = numerator.gcd(denominator) * denominator.leading_coefficient()
        numerator, denominator = numerator // common, denominator // common
        quotient, remainder = divmod(numerator, denominator)
        D[row, column] = quotient[0]
        if denominator.degree() > 0:
            blocks.setdefault((column, tuple(denominator.coeffs())), []).append((row, remainder))

    size = sum(len(coefficients) - 1 for _, coefficients in blocks)
    A = np.zeros((size, size), dtype=object)
    B = np.zeros((size, sys.ninputs), dtype=object)
    C = np.zeros((sys.noutputs, size), dtype=object)
    first = 0
    for (column, coefficients), remainders in blocks.items():
        order = len(coefficients) - 1
        states = np.arange(first, first + order)
        A[first, states] = [-coefficient for coefficient in coefficients[-2::-1]]
        A[states[1:], states[:-1]] = 1
        B[first, column] = 1
        for row, remainder in remainders:
            C[row, states] = [remainder[power] for power in reversed(range(order))]
        first += order
    return Matrices(A, B, C, D)


def _polynomial(coefficients: Any, name: str) -> fmpq_poly:
    values = finite_array(name, coefficients).tolist()
    return fmpq_poly([fmpq(*value.as_integer_ratio()) for value in reversed(values)])
