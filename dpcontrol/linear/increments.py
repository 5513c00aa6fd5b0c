"""Increments: what each participant contributes when others may enter and leave.

A sum of positions jumps by a whole position when a car leaves. If the query does not need the
positions, each car's own ``y[t] - y[t-1]`` is summed instead. In general each signal passes
through the shortest FIR filter that cancels the lasting modes that ``L x`` does not need.
"""

import numpy as np
import scipy.linalg

from ..core.checks import Array
from ..core.systems import Matrices
from .algebra import observable_rows, state_scales
from .models import Model, Plant, filtered, projected
from .modes import lasting_basis

_NEGLIGIBLE = 1e-10  # Of a signal's size: a mode that shows less in it is not cancelled.


def idle_modes(model: Model, wanted: Array) -> tuple[Array, Array]:
    """A basis N of the lasting modes that ``wanted @ x`` never shows, and M with ``A N = N M``."""
    scales = state_scales(model.A, model.B, np.vstack([model.C, model.L]))[:, None]
    A = model.A / scales * scales.T
    seen = observable_rows(A, wanted * scales.T)
    unseen = scipy.linalg.null_space(seen) if len(seen) else np.eye(len(A))
    basis, count = lasting_basis(unseen.T @ A @ unseen)
    idle = unseen @ basis[:, :count]
    return scales * np.where(np.abs(idle) > _NEGLIGIBLE, idle, 0.0), idle.T @ A @ idle


def shown_by(model: Model, idle: Array) -> Array:
    """How the signals show the modes `idle`, with exact zeros where they do not."""
    shown = model.C @ idle
    return np.where(np.abs(shown) > _NEGLIGIBLE * (np.abs(model.C) @ np.abs(idle)), shown, 0.0)


def cancelling_taps(model: Model) -> Array:
    """The (lags + 1, signals) taps of each signal's filter. The first row is all ones."""
    idle, dynamics = idle_modes(model, model.L)
    polynomials = []
    for row in shown_by(model, idle):
        seen = observable_rows(dynamics, row[None]) if row.any() else np.zeros(0)
        taps = np.poly(seen @ dynamics @ np.transpose(seen)).real if len(seen) else np.ones(1)
        polynomials.append(np.where(np.abs(taps - taps.round()) < 1e-11, taps.round(), taps))
    length = max(map(len, polynomials))
    return np.column_stack([np.pad(taps, (0, length - len(taps))) for taps in polynomials])


def increment_filter(taps: Array) -> Matrices:
    """Those filters as one system, whose states hold what is known of the coming outputs."""
    lags, signals = len(taps) - 1, taps.shape[1]
    B = (taps[1:, :, None] * np.eye(signals)).reshape(-1, signals)
    return Matrices(
        np.eye(lags * signals, k=signals), B, np.eye(signals, lags * signals), np.diag(taps[0])
    )


def of_increments(plant: Plant, taps: Array) -> Plant:
    """The plant that is measured through `taps`, without the modes that they cancel."""
    if len(taps) == 1:
        return plant
    return projected(filtered(plant, increment_filter(taps)), *increment_states(plant.model, taps))


def increment_states(model: Model, taps: Array) -> tuple[Array, Array]:
    """The maps from the states of the model and the taps to those of `of_increments`, and back."""
    if len(taps) == 1:
        return np.eye(len(model.A)), np.eye(len(model.A))
    front, (idle, dynamics) = increment_filter(taps), idle_modes(model, model.L)
    # While the plant moves in its idle modes, the filter's states follow as `trailing`.
    trailing = scipy.linalg.solve_sylvester(-front.A, dynamics, front.B @ model.C @ idle)
    hidden = np.vstack([idle, trailing])
    # Drop one of the plant's states for each idle mode, so that the others keep their units.
    scales = state_scales(model.A, model.B, np.vstack([model.C, model.L]))
    dropped = scipy.linalg.qr(idle.T / scales, pivoting=True)[2][: idle.shape[1]]
    identity = np.eye(len(hidden))
    kept = np.delete(identity, dropped, axis=0)
    forward = kept - kept @ hidden @ np.linalg.solve(hidden[dropped], identity[dropped])
    return forward, kept.T
