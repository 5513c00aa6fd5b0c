"""Sampling continuous-time models whose inputs are white noise."""

import math
from collections.abc import Sequence

import control as ct
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..core.checks import Array, positive
from ..core.systems import Matrices, System, checked_matrices, timebase
from ..progress import Progress
from .algebra import state_scales
from .conversion import realised
from .covariances import checked_QN_RN, covariance_factor, on_unit_noise
from .labels import positions_of

Inputs = str | int | Sequence[str | int] | None


def discretize(
    sys: System,
    dt: float,
    *,
    known_inputs: Inputs = None,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
) -> ct.StateSpace:
    """Sample a continuous-time model that is driven by white noise.

    `control.c2d` holds each input constant over a step, which is wrong for noise. Here the
    state's covariance is exact at the sampling instants, and measurement noise is averaged over
    the following step, so that its variance is ``RN / dt``. For a filter, use ``sys.sample``.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or scipy.signal.lti
        Continuous-time, or with ``dt=None``. A transfer function gets the states of
        ``control.ss(sys)`` if that is the same system, and otherwise the canonical ones.
    dt : float
        The sampling period.
    known_inputs : list of str or int, optional
        Inputs that are not noise. They are held over each step and keep their names.
    QN, RN : array_like, optional
        As in `control.lqe`: the intensity of the other inputs, and that of further noise on the
        outputs. Each is a matrix, its diagonal or one number. By default QN is 1 and RN is 0.

    Returns
    -------
    StateSpace
        With the same states and outputs. Its inputs are the known ones and then unit white
        noise ``w[i]``, one for each state and output, so a `StateQuery` needs no QN or RN.

    Examples
    --------
    >>> walk = dpc.discretize(ct.ss(0, 1, 1, 0), dt=0.25, QN=4, RN=1)
    >>> (walk.B @ walk.B.T).round(6), (walk.D @ walk.D.T).round(6)
    (array([[1.]]), array([[4.]]))
    """
    if timebase(sys) not in (0, None):
        raise ValueError(f"sys is already discrete-time, with dt={sys.dt}")
    dt = positive("dt", dt)
    with Progress("discretize"):
        return _sampled(realised(sys, discrete=False), dt, known_inputs, QN, RN)


def _sampled(
    sys: ct.StateSpace, dt: float, known_inputs: Inputs, QN: object, RN: object
) -> ct.StateSpace:
    A, B, C, D = checked_matrices(Matrices(sys.A, sys.B, sys.C, sys.D), "sys")
    known = (
        [] if known_inputs is None else positions_of("known_inputs", known_inputs, sys.input_labels)
    )
    noise_B, noise_D = on_unit_noise(
        np.delete(B, known, axis=1),
        np.delete(D, known, axis=1),
        *checked_QN_RN(QN, RN, sys.ninputs - len(known), sys.noutputs),
    )

    with np.errstate(over="ignore", invalid="ignore"):
        transition, held, process = _integrals(A, noise_B, C, dt)
    if not all(np.isfinite(matrix).all() for matrix in (transition, held, process)):
        raise ValueError(f"sys grows past double precision within dt={dt}; sample it faster")
    cross = held @ noise_B @ noise_D.T / dt
    factor = covariance_factor(np.block([[process, cross], [cross.T, noise_D @ noise_D.T / dt]]))
    names = [sys.input_labels[index] for index in known]
    prefix = "w"
    while any(name.startswith(prefix + "[") for name in names):
        prefix += "w"
    sampled = ct.ss(
        transition,
        np.hstack([held @ B[:, known], factor[: len(A)]]),
        C,
        np.hstack([D[:, known], factor[len(A) :]]),
        dt=dt,
        inputs=names + [f"{prefix}[{index}]" for index in range(len(factor))],
        outputs=sys.output_labels,
        states=sys.state_labels,
        remove_useless_states=False,
    )
    # An operating point of `sys` lists the inputs in this order.
    sampled._inputs_before_sampling = list(sys.input_labels)
    return sampled


def inputs_before_sampling(sys: object) -> list[str]:
    """The inputs of the continuous-time model, if `sys` came from `discretize`."""
    return getattr(sys, "_inputs_before_sampling", [])


def _integrals(A: Array, B: Array, C: Array, dt: float) -> tuple[Array, Array, Array]:
    """exp(A dt), its integral, and the covariance that the noise adds in one step.

    Van Loan's formula holds exp(-A t), which overflows for stiff models. So it is used over a
    short step, and that step is doubled.
    """
    size = len(A)
    if not size:
        return A, A, A
    scales = state_scales(A, B, C)[:, None]
    A, B = A / scales * scales.T, B / scales
    strength = float(np.linalg.norm(B)) or 1.0
    doublings = math.ceil(math.log2(max(float(np.linalg.norm(A, 1)) * dt, 1.0)))
    step, zero, unit = dt / 2**doublings, np.zeros((size, size)), B / strength
    van_loan = scipy.linalg.expm(np.block([[-A * step, unit @ unit.T], [zero, A.T * step]]))
    transition = van_loan[size:, size:].T
    process = transition @ van_loan[:size, size:] * step * strength**2
    held = (
        scipy.linalg.expm(np.block([[A * step, np.eye(size)], [zero, zero]]))[:size, size:] * step
    )
    for _ in range(doublings):
        process = process + transition @ process @ transition.T
        held = held + transition @ held
        transition = transition @ transition
    return (
        scales * transition / scales.T,
        scales * held / scales.T,
        scales * (process + process.T) / 2 * scales.T,
    )
