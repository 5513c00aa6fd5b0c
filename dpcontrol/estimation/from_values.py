"""Smoothing from the released values alone, for any linear postfilter.

The release is ``L x - error``, the output of a linear system driven by white noise. A smoother for
that system needs nothing but the release, so anyone can run it.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices
from ..linear.algebra import block_diagonal, summed
from ..linear.kalman import steady_kalman
from ..linear.models import Model, Plant, stacked, visible_part, with_measurement_noise
from ..linear.modes import Prior
from .error_groups import ErrorGroup
from .postfilter import Smoothed
from .recursion import Belief, Stretch, dynamics_of, smooth_stretches

# Outputs that come from fewer channels determine each other. If they were taken as exact, their
# rounding errors could grow without bound, so each gets noise with this share of its variance.
_BLUR = 1e-7


def smooth_values(
    groups: Sequence[ErrorGroup],
    released: Array,
    inputs: Array,
    early: Iterable[list[Matrices]] = (),
    others: Sequence[Matrices] = (),
    jointly: bool = False,
) -> Smoothed:
    """Estimate ``L x`` at each step of `inputs`, which may go on past the end of `released`.

    `early` has the groups' error systems at each step, for as long as the filter varies with time.
    `others` take unit white noise to further parts of the error.
    """
    plant = stacked([group.plant._replace(shared=0, covariance=None) for group in groups])
    blind = plant.model._replace(C=plant.model.C[:0], D=plant.model.D[:0])
    wanted, forward = visible_part(plant._replace(model=blind))
    other_states = sum(len(system.A) for system in others)

    embed = block_diagonal([*(group.embed for group in groups), np.zeros((other_states, 0))])
    initial = np.vstack([forward, embed])
    prior = Prior(*map(block_diagonal, zip(*(group.prior for group in groups), strict=True)))
    # A start that was given without a covariance is taken to be as good as a settled filter's.
    settled = [
        steady_kalman(group.plant.model).covariance
        if group.starts_exactly
        else np.zeros(group.plant.model.A.shape)
        for group in groups
    ]
    start = Belief.at_start(np.pad(wanted.mean, (0, len(embed))), prior.mapped(initial), wide=True)
    start = start._replace(P=initial @ block_diagonal(settled) @ initial.T)

    (width, seen), rows = released.shape, np.arange(len(released))
    signals = np.vstack([np.pad(released, [(0, 0), (0, inputs.shape[1] - seen)]), inputs])

    def stretches() -> Iterator[Stretch]:
        step = 0
        for step, systems in zip(range(1, seen + 1), early, strict=False):
            joint = _joint_plant(wanted, [*systems, *others])
            yield Stretch(dynamics_of(joint, rows, width), signals[:, step - 1 : step])
        joint = _joint_plant(wanted, [*(group.system for group in groups), *others])
        yield Stretch(dynamics_of(joint, rows, width), signals[:, step:seen])
        yield Stretch(dynamics_of(joint, rows[:0], width), signals[:, seen:])

    return smooth_stretches(stretches(), start, jointly)


def _joint_plant(wanted: Plant, errors: list[Matrices]) -> Plant:
    """The wanted states and those of the errors together, measured through the release."""
    error, (A, B, _, _, L) = summed(errors), wanted.model
    noise = np.pad(B, [(0, 0), (0, error.B.shape[1] - B.shape[1])])
    A, B, C, D, _ = model = Model(
        block_diagonal([A, error.A]),
        np.vstack([noise, error.B]),
        np.hstack([L, -error.C]),
        -error.D,
        np.hstack([L, np.zeros(error.C.shape)]),
    )
    Bu = np.pad(wanted.Bu, [(0, len(error.A)), (0, 0)])
    joint = Plant(model, Bu, np.zeros((len(L), Bu.shape[1])), np.zeros(len(A)), None)
    # What the newest noise that shows adds to each output, and what rounding leaves where its
    # terms cancel.
    variance = np.sum(np.hstack([D, C @ B]) ** 2, axis=1)
    variance = np.where(variance > 0, variance, np.sum((C @ A @ B) ** 2, axis=1))
    cancelled = np.sum((np.abs(C) @ np.abs(B)) ** 2, axis=1)
    return with_measurement_noise(joint, np.sqrt(_BLUR * variance + _BLUR**2 * cancelled))
