"""From the systems that users have to matrices that are the same system. See docs/models.md."""

import contextlib
from typing import Any

import control as ct
import numpy as np
import scipy.signal
from flint import acb, acb_mat, acb_poly
from numpy.typing import NDArray

from ..core.balls import precision
from ..core.gains.fir import is_shift_register
from ..core.systems import (
    MOST_MODEL_STATES,
    Matrices,
    Ratio,
    System,
    checked_matrices,
    companion,
    given_matrices,
    has_states,
    ratios_of,
    require_discrete,
    require_states,
    timebase,
)
from .algebra import frequency_response
from .frozen import labels_of
from .sections import MOST_ORDER, in_sections, is_fragile, telling_points

# python-control's realisation is the same system if its response is off by no more than these
# shares of the true one and of the peak. Tighter values would move states that users rely on.
_OF_RESPONSE, _OF_PEAK = 1e-6, 1e-7
_MOST_CONVERTED = 300  # Past this many states, python-control takes long and is not tried.
_MOST_EXACT = 24  # Up to this many states, the comparison is made in high precision.
_ANY_FREQUENCIES = np.array([0.013, 0.31, 1.1, 2.9])  # Where to look besides at the poles.


def filter_matrices(sys: System, name: str = "sys") -> Matrices:
    """Read-only matrices of a discrete-time filter, whose states mean nothing to the user."""
    dt = timebase(sys, name)
    if has_states(sys):
        matrices = given_matrices(sys, name)
    else:
        matrices = _canonical(ratios_of(sys, name), dt != 0, name)
    if dt is not None or len(matrices.A):
        require_discrete(dt, name)
    return matrices


def require_filter_size(matrices: Matrices) -> None:
    if len(matrices.A) > MOST_MODEL_STATES and not is_shift_register(matrices.A):
        require_states(len(matrices.A), MOST_MODEL_STATES, "sys")


def as_state_space(sys: System) -> ct.StateSpace:
    """A discrete-time model, in the states against which its user writes `L`."""
    model = realised(sys, discrete=timebase(sys) != 0)
    if model.dt is not None or model.nstates:
        require_discrete(model.dt, "sys")
    return model


def realised(sys: System, *, discrete: bool) -> ct.StateSpace:
    """`sys` in its own states, or those of `control.ss` if that is right, or the canonical ones."""
    dt = timebase(sys)
    if has_states(sys):
        matrices = given_matrices(sys, "sys")
    else:
        ratios = ratios_of(sys, "sys")
        matrices = _canonical(ratios, discrete, "sys")
        if 0 < len(matrices.A) <= _MOST_CONVERTED:
            # SLICOT's failures share no narrower classes.
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                converted = given_matrices(ct.ss(_transfer_function(sys, ratios)), "sys")
                if _is_same(converted, ratios, np.linalg.eigvals(matrices.A), discrete):
                    matrices = converted
    require_states(len(matrices.A), MOST_MODEL_STATES, "sys")
    if isinstance(sys, ct.StateSpace):
        return sys
    return ct.ss(*matrices, dt=dt, remove_useless_states=False, **labels_of(sys))


def _canonical(ratios: list[list[Ratio]], discrete: bool, name: str) -> Matrices:
    entries = [ratio for row in ratios for ratio in row]
    try:
        with np.errstate(all="ignore"):
            matrices = companion(ratios, name, float)
            is_short = all(ratio.denominator.degree() <= MOST_ORDER for ratio in entries)
            if is_short and any(is_fragile(ratio, discrete) for ratio in entries):
                matrices = in_sections(ratios, discrete)
    except OverflowError:
        raise ValueError(f"the coefficients of {name} overflow; choose other units") from None
    return checked_matrices(matrices, name)


def _transfer_function(sys: Any, ratios: list[list[Ratio]]) -> ct.TransferFunction:
    if isinstance(sys, ct.TransferFunction):
        return sys
    if isinstance(sys, scipy.signal.TransferFunction):
        numerators = [[row] for row in np.atleast_2d(sys.num)]
        return ct.tf(numerators, [[sys.den]] * len(numerators), timebase(sys))
    top, bottom = (np.array(part.coeffs()[::-1], dtype=float) for part in ratios[0][0])
    return ct.tf(top, bottom, timebase(sys))


def _is_same(
    system: Matrices, ratios: list[list[Ratio]], poles: NDArray[Any], discrete: bool
) -> bool:
    points = telling_points(poles.astype(complex), discrete)
    if discrete:
        points = np.append(points, np.exp(1j * _ANY_FREQUENCIES))
    with precision(256 + 2 * len(poles)):
        polynomials = [[(acb_poly(top), acb_poly(low)) for top, low in row] for row in ratios]
        wanted = np.array([
            [[complex(top(point) / low(point)) for top, low in row] for row in polynomials]
            for point in map(acb, points.tolist())
        ])  # fmt: skip
    errors, sizes = np.abs(_response_at(system, points) - wanted), np.abs(wanted)
    return bool((errors <= _OF_RESPONSE * sizes + _OF_PEAK * sizes.max(axis=0)).all())


def _response_at(system: Matrices, points: NDArray[Any]) -> NDArray[Any]:
    if not 0 < len(system.A) <= _MOST_EXACT:
        return frequency_response(system, -1j * np.log(points))
    with precision(256):
        A, B, C, D, identity = (acb_mat(M.tolist()) for M in (*system, np.eye(len(system.A))))
        values = [C * (identity * acb(z) - A).solve(B, nonstop=True) + D for z in points.tolist()]
        return np.array([[list(map(complex, row)) for row in each.tolist()] for each in values])
