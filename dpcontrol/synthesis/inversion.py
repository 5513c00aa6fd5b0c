"""Undo the plant before the noise, where the secret is an input (Kawano and Cao, arXiv:1901.07384).

The private inputs reach the readings through the plant P, and the noise grows with the peak gain of
G P for a prefilter G. So G tells the most for the same noise if G P has the same gain at every
frequency. The whitening filter of P does that. It is stable even if P has no stable inverse.
"""

import math
from collections.abc import Sequence

import control as ct
import numpy as np
import scipy.linalg

from ..core.budget import Budget
from ..core.errors import DesignError
from ..core.gains.exact import exact_series, minimal
from ..core.systems import Matrices, connected, rounded, static
from ..linear.algebra import STABLE_RADIUS, series, spectral_radius
from ..linear.increments import cancelling_taps, increment_filter
from ..linear.kalman import kalman_step, steady_kalman
from ..linear.models import Model, filtered
from ..mechanism import Mechanism
from ..progress import Progress
from ..queries import Queries, StateQuery, as_queries
from .perturbation import input_perturbation
from .two_stage import two_stage

NAME = "plant inversion"
# No signal is amplified by more than about the inverse of this, beside its response to the private
# inputs. That keeps the inverse finite at the plant's zeros. Less would amplify rounding.
_FLOOR = 1e-4


def plant_inversion(
    queries: Queries, budget: Budget, *, local: bool = False, horizon: int | None = None
) -> Mechanism:
    """Whiten each participant's signals, and then design as if those were the protected ones."""
    listed: Sequence[StateQuery] = as_queries(queries)
    with Progress(NAME):
        try:
            stages = list(map(_stages, listed))
        except np.linalg.LinAlgError:
            raise DesignError(
                "the inverse of the plant broke down numerically; choose units that bring the "
                "entries of sys closer to 1"
            ) from None
        whitened = [
            _whitened(query, series(*own)) for query, own in zip(listed, stages, strict=True)
        ]
        mixed = (input_perturbation if local else two_stage)(whitened, budget)
        prefilters = [
            connected(series(front, series(whitening, mixing)))
            for (front, whitening), mixing in zip(stages, mixed._plan.prefilters, strict=True)
        ]
        postfilter = mixed._postfilter.steady_system
        mechanism = Mechanism(
            queries, budget, prefilters, postfilter, local=local, horizon=horizon, name=NAME
        )
    if not math.isfinite(mechanism.mse):
        raise _cannot_hide()
    return mechanism


def _stages(query: StateQuery) -> tuple[Matrices, Matrices]:
    """The FIR filter that cancels any modes that are not stable, and the whitening filter.

    They are kept apart because the cancellation must survive rounding exactly.
    """
    adjacency, unchanged = query._exact_plant, static(np.eye(query.noutputs))
    if adjacency is None:
        return unchanged, unchanged
    front, plant = unchanged, connected(adjacency.plant)
    if adjacency.gain == math.inf and len(taps := cancelling_taps(query.model)) > 1:
        front = increment_filter(taps)
    if spectral_radius(plant.A) >= STABLE_RADIUS:
        plant = rounded(minimal(exact_series(plant, front)))
    if spectral_radius(plant.A) >= STABLE_RADIUS:
        raise _cannot_hide()
    return front, _whitening(plant)


def _whitening(plant: Matrices) -> Matrices:
    """From the plant's outputs to their innovations, of unit size if its inputs are white noise."""
    A, B, C, D = plant
    taps, state = [D], B
    for _ in range(len(A)):
        taps.append(C @ state)
        state = A @ state
    sizes = np.linalg.norm(np.hstack(taps), axis=1)
    floors = np.diag(_FLOOR * np.where(sizes > 0, sizes, sizes.max()))
    model = Model(A, np.hstack([B, 0 * C.T]), C, np.hstack([D, floors]), C)
    gain, variance = C.T, model.D @ model.D.T
    if len(A):
        gains, _ = kalman_step(model, steady_kalman(model).covariance)
        gain, variance = gains.gain, gains.innovation
    scaling = scipy.linalg.solve_triangular(
        np.linalg.cholesky(variance), np.eye(len(C)), lower=True
    )
    return Matrices(A - gain @ C, gain, -scaling @ C, scaling)


def _whitened(query: StateQuery, prefilter: Matrices) -> StateQuery:
    """The query that measures, and protects, the output of `prefilter`."""
    if query._exact_plant is None:
        return query
    plant = filtered(query.participant, prefilter)
    A, B, C, D, L = plant.model
    return StateQuery(
        ct.ss(A, B, C, D, query.dt, remove_useless_states=False),
        L,
        bound=query.bound,
        count=query.count,
        statistic=query.statistic,
        shared_inputs=range(B.shape[1] - plant.shared, B.shape[1]),
        initial_covariance=None if query.initial_covariance is None else 1,
    )


def _cannot_hide() -> DesignError:
    return DesignError(
        "the private inputs drive a mode that is not stable, and either L needs that mode or no "
        "filter in double precision cancels it exactly, so any estimate would reveal them in time; "
        "publish only states that settle, or leave out private_inputs to protect the readings"
    )
