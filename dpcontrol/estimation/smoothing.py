"""Estimate the wanted signal from a whole release, later samples included.

The release is ``L x - error``, the output of a linear system driven by white noise. A Kalman
smoother for that system needs nothing but the release, so anyone can run it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices
from ..linear.algebra import block_diagonal, summed
from ..linear.kalman import kalman_step, steady_kalman, symmetric_inverse
from ..linear.models import Model, stacked, visible_part
from .postfilters import ErrorGroup, Estimation

_BLUR = 1e-7


def smooth(estimation: Estimation, released: Array, inputs: Array) -> Array:
    """The conditional mean of ``L x`` at each step, given all of (outputs, time) `released`."""
    groups = estimation.groups
    extra = [] if estimation.noise is None else [estimation.noise]
    plant = stacked([group.plant for group in groups])
    blind = plant.model._replace(C=plant.model.C[:0], D=plant.model.D[:0])
    wanted, forward = visible_part(plant._replace(model=blind))
    extra_states = sum(len(system.A) for system in extra)

    embed = block_diagonal([*(group.embed for group in groups), np.zeros((extra_states, 0))])
    initial = np.vstack([forward, embed])
    covariance = initial @ block_diagonal([_prior(group) for group in groups]) @ initial.T
    state = np.concatenate([wanted.mean, np.zeros(len(embed))])
    drive = np.vstack([wanted.Bu, np.zeros((len(embed), len(inputs)))])

    history = []
    models = _joint_models(wanted.model, groups, extra)
    for model, measured, known in zip(models, released.T, inputs.T, strict=False):
        gains, following = kalman_step(_blurred(model, covariance), covariance)
        surprise = measured - model.C @ state
        weighted = model.C.T @ symmetric_inverse(gains.innovation) @ surprise
        history.append((model, model.L @ state, model.L @ covariance, gains.gain, weighted))
        state, covariance = model.A @ state + drive @ known + gains.gain @ surprise, following

    smoothed, adjoint = np.empty(released.shape), np.zeros(len(state))
    for step, (model, predicted, spread, gain, weighted) in reversed(list(enumerate(history))):
        adjoint = weighted + model.A.T @ adjoint - model.C.T @ (gain.T @ adjoint)
        smoothed[:, step] = predicted + spread @ adjoint
    return smoothed


def _blurred(model: Model, covariance: Array) -> Model:
    """The model with a trace of noise on each output.

    Outputs that come from fewer channels determine each other. If they were taken as exact, their
    rounding errors could grow without bound.
    """
    _, B, C, D, _ = model
    surprise = np.abs(np.sum(C @ covariance * C, axis=1)) + np.sum(D**2, axis=1)
    cancelled = np.sum(np.abs(C) @ np.abs(covariance) * np.abs(C), axis=1)
    blur = np.diag(np.sqrt(_BLUR * surprise + _BLUR**2 * cancelled))
    return model._replace(B=np.hstack([B, np.zeros((len(B), len(C)))]), D=np.hstack([D, blur]))


def _prior(group: ErrorGroup) -> Array:
    """The initial covariance; if none was given, that of the steady-state Kalman filter."""
    if group.plant.covariance is not None:
        return group.plant.covariance
    return steady_kalman(group.plant.model).covariance


def _joint_models(
    wanted: Model, groups: list[ErrorGroup], extra: list[Matrices]
) -> Iterator[Model]:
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

    for early in itertools.zip_longest(*(group.early_systems() for group in groups)):
        yield joint([system or group.system for system, group in zip(early, groups, strict=True)])
    yield from itertools.repeat(joint([group.system for group in groups]))
