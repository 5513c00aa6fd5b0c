"""Verified upper bounds on the gain of a linear system."""

import math

import numpy as np
from flint import arb

from ...progress import Progress
from ..balls import above, precision
from ..checks import Array, real, whole
from ..systems import Matrices, System, connected, exact_matrices, rounded, static
from .fir import FirResponse, is_shift_register
from .response import ImpulseResponse

_LONG_FIR = 32  # States past which a shift register is bounded from its taps, which is quicker.


def incremental_gain(sys: System, norm: float = 2, *, horizon: int | None = None) -> float:
    """An upper bound on the gain of a discrete-time system from l_norm to l2.

    The bound is proved in ball arithmetic, so it is never below the true gain. For `norm` 1 and
    2 it is within 1e-6 of the gain, unless a pole lies within about 1e-6 of the unit circle or
    an FIR filter has over 2,000 taps; then it is looser.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or scipy.signal.dlti
        Discrete-time, with any number of inputs and outputs.
    norm : float
        The input's norm, taken over all signals and steps. 2 gives the H-infinity norm, 1 the
        largest H2 norm of a column, and a value between them the Riesz-Thorin bound. Above 2
        the gain is unbounded.
    horizon : int, optional
        Count this many steps only. The gain of an unstable system is then finite; for `norm`
        above 1 the bound may be loose.

    Returns
    -------
    float
        ``inf`` if the gain is unbounded, or if `sys` has an unstable mode that only a
        cancellation between non-zero entries of its matrices hides.

    Examples
    --------
    >>> comb = ct.tf([1, 0, -2, 0, 1], [1, 0, 0, 0, 0], dt=True)
    >>> round(dpc.incremental_gain(comb), 6), round(dpc.incremental_gain(comb, norm=1) ** 2, 6)
    (4.0, 6.0)
    """
    norm = real("norm", norm)
    if not norm >= 1:
        raise ValueError(f"norm must be at least 1, got {norm}")
    horizon = None if horizon is None else whole("horizon", horizon)
    with Progress("incremental_gain"):
        system = connected(exact_matrices(sys))
        return gain_of(response_of(system, np.eye(system.D.shape[1]), horizon), norm)


def response_of(
    system: Matrices, directions: Array, horizon: int | None
) -> ImpulseResponse | FirResponse:
    if len(system.A) > _LONG_FIR and is_shift_register((near := rounded(system)).A):
        with np.errstate(all="ignore"):
            return FirResponse(near, directions, horizon)
    return ImpulseResponse(system, directions, horizon)


def gain_of(response: ImpulseResponse | FirResponse, norm: float) -> float:
    if not response.bounded:
        return math.inf
    with np.errstate(all="ignore"):
        if norm == 2:
            return response.peak_gain()
        impulse = response.impulse_gain()
        if norm == 1 or impulse == 0:
            return impulse
        if norm > 2:
            return math.inf
        peak = response.peak_gain()
    with precision():
        share = 2 / arb(norm) - 1
        return above(arb(impulse) ** share * arb(peak) ** (1 - share))


def matrix_gain(matrix: Array) -> float:
    """An upper bound on the largest singular value."""
    return gain_of(ImpulseResponse(static(matrix), np.eye(matrix.shape[1]), None), 2)
