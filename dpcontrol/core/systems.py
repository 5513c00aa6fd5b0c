"""From the systems of python-control and SciPy to plain matrices, with nothing lost on the way."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import control as ct
import numpy as np
import scipy.signal
from flint import fmpq, fmpq_poly
from numpy.typing import ArrayLike, NDArray

from .checks import Array, finite_array, positive
from .errors import DesignError

Timebase = float | bool | None

# Matrices are dense, so memory grows with the square of these, and time with the cube of the first.
MOST_MODEL_STATES = 1500
MOST_TAPS = 4096
_MOST_ROOTS = 256  # Exact coefficients lengthen with each root.
_CONJUGATE = 1e-13  # Two roots this close to mirror images differ only by rounding.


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


class Ratio(NamedTuple):
    """A proper transfer function with exact coefficients; the denominator's first is 1."""

    numerator: fmpq_poly
    denominator: fmpq_poly


def static(gain: Array) -> Matrices:
    """The system without states that multiplies by `gain`."""
    outputs, inputs = gain.shape
    return Matrices(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), gain)


def timebase(sys: System, name: str = "sys") -> Timebase:
    """`dt` as python-control means it. SciPy's None is continuous time, which is 0 there."""
    if isinstance(sys, scipy.signal.lti):
        return 0
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction | scipy.signal.dlti):
        raise TypeError(
            f"{name} must be a python-control StateSpace or TransferFunction, or SciPy's dlti or "
            f"lti, got {type(sys).__name__}; build one with control.ss or control.tf"
        )
    return sys.dt


def has_states(sys: System) -> bool:
    """Whether `sys` is given by its matrices, and not as a transfer function."""
    return isinstance(sys, ct.StateSpace | scipy.signal.StateSpace)


def given_matrices(sys: Any, name: str) -> Matrices:
    """The matrices of a system that `has_states`, checked."""
    require_states(len(sys.A), MOST_TAPS, name)
    return checked_matrices(Matrices(sys.A, sys.B, sys.C, sys.D), name)


def exact_matrices(sys: System, name: str = "sys") -> Matrices:
    """A realisation of a discrete-time LTI system; a transfer function gives exact fractions."""
    dt = timebase(sys, name)
    if has_states(sys):
        matrices = given_matrices(sys, name)
    else:
        matrices = companion(ratios_of(sys, name), name)
    if dt is not None or len(matrices.A):
        require_discrete(dt, name)
    return matrices


def require_states(states: int, most: int, name: str) -> None:
    """Refuse a size at which the dense matrices would exhaust time or memory."""
    if states > most:
        raise DesignError(
            f"{name} has {states:,} states, and the limit is {MOST_MODEL_STATES:,}, or "
            f"{MOST_TAPS:,} for an FIR filter; reduce its order, or sample more slowly. A longer "
            "filter can be applied to a released sum afterwards, at no cost in privacy"
        )


def float_matrices(sys: System, name: str = "sys") -> Matrices:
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


def ratios_of(sys: Any, name: str) -> list[list[Ratio]]:
    """The entries of a transfer function, by output and input, exactly and in lowest terms."""
    if isinstance(sys, scipy.signal.ZerosPolesGain):
        gain = _polynomial(np.ravel(sys.gain), f"the gain of {name}")
        if np.size(sys.gain) != 1 or np.ndim(sys.zeros) != 1:
            raise ValueError(f"{name} has several outputs; give it as a state-space system")
        return [[_lowest(gain * _with_roots(sys.zeros, name), _with_roots(sys.poles, name), name)]]
    if isinstance(sys, scipy.signal.TransferFunction):
        entries = [[(numerator, sys.den)] for numerator in np.atleast_2d(sys.num)]
    else:
        rows = zip(sys.num_array, sys.den_array, strict=True)
        entries = [list(zip(*row, strict=True)) for row in rows]

    def ratio(numerator: Array, denominator: Array) -> Ratio:
        require_states(len(denominator) - 1, MOST_TAPS, name)
        top = _polynomial(numerator, f"the numerator of {name}")
        return _lowest(top, _polynomial(denominator, f"the denominator of {name}"), name)

    return [[ratio(*entry) for entry in row] for row in entries]


def companion(ratios: list[list[Ratio]], name: str, dtype: type = object) -> Matrices:
    """The controllable canonical form: a block for each input and each of its denominators."""
    blocks: dict[tuple[int, tuple[fmpq, ...]], list[tuple[int, fmpq_poly]]] = {}
    D: Array = np.zeros((len(ratios), len(ratios[0])), dtype=dtype)
    for row, column in np.ndindex(D.shape):
        numerator, denominator = ratios[row][column]
        quotient, remainder = divmod(numerator, denominator)
        D[row, column] = quotient[0]
        if denominator.degree() > 0:
            blocks.setdefault((column, tuple(denominator.coeffs())), []).append((row, remainder))

    size = sum(len(coefficients) - 1 for _, coefficients in blocks)
    require_states(size, MOST_TAPS, name)
    A: Array = np.zeros((size, size), dtype=dtype)
    B: Array = np.zeros((size, D.shape[1]), dtype=dtype)
    C: Array = np.zeros((len(D), size), dtype=dtype)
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


def _lowest(numerator: fmpq_poly, denominator: fmpq_poly, name: str) -> Ratio:
    if numerator.degree() > denominator.degree():
        raise ValueError(f"{name} is improper, so it needs future samples; add a delay or a pole")
    common = numerator.gcd(denominator) * denominator.leading_coefficient()
    return Ratio(numerator // common, denominator // common)


def _polynomial(coefficients: ArrayLike, name: str) -> fmpq_poly:
    values = finite_array(name, coefficients).tolist()
    return fmpq_poly([fmpq(*value.as_integer_ratio()) for value in reversed(values)])


def _with_roots(roots: NDArray[Any], name: str) -> fmpq_poly:
    """Multiplied out exactly: in doubles, that would move the poles of a narrow filter."""
    if len(roots) > _MOST_ROOTS:
        raise DesignError(
            f"{name} has {len(roots):,} poles or zeros, and the limit in that form is "
            f"{_MOST_ROOTS}; give it as a transfer function or a state-space system"
        )
    roots = np.asarray(roots, dtype=complex)
    is_real = np.abs(roots.imag) <= _CONJUGATE * np.abs(roots)
    upper, lower = (roots[~is_real & (sign * roots.imag > 0)] for sign in (1, -1))
    gaps = np.abs(upper[:, None] - lower.conj()).min(axis=1, initial=np.inf)
    paired = len(upper) == len(lower) and (gaps <= _CONJUGATE * np.abs(upper)).all()
    if not (paired and np.isfinite(roots).all()):
        raise ValueError(f"the poles and zeros of {name} must be finite, and real or in pairs")
    factors = [_polynomial([1, -root.real], name) for root in roots[is_real]]
    factors += [
        _polynomial([1, -root.real], name) ** 2 + _polynomial([root.imag], name) ** 2
        for root in upper
    ]
    return math.prod(factors, start=fmpq_poly([1]))


def from_inputs(system: Matrices, inputs: Sequence[int]) -> Matrices:
    """The system with only these of its inputs."""
    return system._replace(B=system.B[:, list(inputs)], D=system.D[:, list(inputs)])
