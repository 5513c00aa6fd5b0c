"""Smoothing from the released values alone, for any postfilter.

The release is ``L x - error``, the output of a linear system driven by white noise. A smoother for
that system needs nothing but the release, so anyone can run it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices
from ..linear.algebra import block_diagonal, summed
from ..linear.kalman import steady_kalman
from ..linear.models import Model, stacked, visible_part
from ..linear.modes import Prior
from .errors import Estimation
from .postfilter import Estimate
from .smoothing import Step, smooth_steps

# Outputs that come from fewer channels determine each other. If they were taken as exact, their
# rounding errors could grow without bound, so each gets this share of its variance as noise.
_BLUR = 1e-7


def smooth_release(estimation: Estimation, released: Array, inputs: Array) -> Estimate:
    """Estimate ``L x`` at each step of `inputs`, which may go on past the end of `released`."""
    groups = estimation.groups
    extra = [] if estimation.noise is None else [estimation.noise]
    plant = stacked([group.plant._replace(shared=0, covariance=None) for group in groups])
    blind = plant.model._replace(C=plant.model.C[:0], D=plant.model.D[:0])
    wanted, forward = visible_part(plant._replace(model=blind))
    extra_states = sum(len(system.A) for system in extra)

    embed = block_diagonal([*(group.embed for group in groups), np.zeros((extra_states, 0))])
    initial = np.vstack([forward, embed])
    prior = Prior(*map(block_diagonal, zip(*(group.prior for group in groups), strict=True)))
    # A start that was given without a covariance is taken to be as good as a settled filter's.
    settled = [
        steady_kalman(group.plant.model).covariance
        if group.starts_exactly
        else np.zeros(group.plant.model.A.shape)
        for group in groups
    ]
    drives = np.pad(wanted.Bu @ inputs, [(0, len(embed)), (0, 0)])

    def steps() -> Iterator[Step]:
        models = _joint_models(wanted.model, estimation, extra)
        for step, (drive, (A, B, C, D, L)) in enumerate(zip(drives.T, models, strict=False)):
            if step >= released.shape[1]:
                C, D = C[:0], D[:0]
            measured = released[:, step : step + 1].ravel()
            yield Step(A, B @ B.T, drive, C, D @ D.T, measured, L, B @ D.T, _BLUR)

    mean = np.pad(wanted.mean, (0, len(embed)))
    P = initial @ block_diagonal(settled) @ initial.T
    values, variance = smooth_steps(steps(), mean, prior.mapped(initial), P)
    return Estimate(values, np.sqrt(variance))


def _joint_models(wanted: Model, estimation: Estimation, extra: list[Matrices]) -> Iterator[Model]:
    """The model of (wanted state, error states) at each step, measured through the release."""

    def joint(errors: list[Matrices]) -> Model:
        error = summed(errors + extra)
        noise = np.zeros((len(wanted.A), error.B.shape[1]))
        noise[:, : wanted.B.shape[1]] = wanted.B
        return Model(
            block_diagonal([wanted.A, error.A]),
            np.vstack([noise, error.B]),
            np.hstack([wanted.L, -error.C]),
            -error.D,
            np.hstack([wanted.L, np.zeros(error.C.shape)]),
        )

    groups = estimation.groups
    for early in itertools.zip_longest(*map(estimation.early_systems, groups)):
        yield joint([system or group.system for system, group in zip(early, groups, strict=True)])
    yield from itertools.repeat(joint([group.system for group in groups]))
