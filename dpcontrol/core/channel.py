"""The certified noisy channel: ``sum_i prefilter_i(y_i) + sigma * white Gaussian noise``.

This is the only way from private data to anything released. It bounds the prefilters' gains itself
and sets sigma from them (Le Ny and Pappas, Theorem 3). All that follows it is post-processing
(Theorem 1).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb, ctx
from numpy.typing import NDArray

from .adjacency import Adjacency
from .balls import above
from .budget import Budget
from .checks import Array, frozen, whole
from .errors import DesignError
from .gain import gain_of, response_of
from .noise import RandomBits, add_noise, calibrated_sigma, kernels, noise_scales
from .rounding import MOST_STEPS, ROUNDING_SHARE, plan_intake
from .systems import Matrices, connected

LANES = 8

# Adds the readings of the source with the given index to zeroed totals, through its `Intake`.
Feed = Callable[[int, Array], None]


class Source(NamedTuple):
    """`size` participants of one kind, each passed through `prefilter`."""

    prefilter: Matrices
    adjacency: Adjacency
    size: int


class ChannelState(NamedTuple):
    """The steps run so far, and the prefilters' states. The states are private."""

    steps: int
    prefilters: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class _Batch:
    """Prefilters with one pattern of non-zero entries, which run side by side."""

    sources: list[int]
    states: int
    signals: int
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Array
    slots: NDArray[np.int64]


class Channel:
    """Certify `sources` for `budget`.

    With `local`, each participant adds noise to the rows of the channel that their prefilter
    uses. Run centrally, that is one draw with the variance of all of theirs. `least_change` can
    only add noise: it is a floor on `change`, the sensitivity before rounding.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        budget: Budget,
        horizon: int | None,
        *,
        local: bool = False,
        least_change: float = 0.0,
    ) -> None:
        horizon = checked_horizon(horizon)
        self.sources, self.horizon = tuple(sources), horizon
        self.most_steps = horizon or MOST_STEPS
        self.width = len(sources[0].prefilter.D)
        self.slots = [used_rows(source.prefilter) for source in sources]
        systems = [
            connected(Matrices(A, B, C[rows], D[rows]))
            for ((A, B, C, D), _, _), rows in zip(sources, self.slots, strict=True)
        ]
        responses = [
            response_of(system, source.adjacency.deviation, horizon)
            for system, source in zip(systems, sources, strict=True)
        ]
        exact = max(
            _sensitivity(index, source.adjacency.bound, gain_of(response, source.adjacency.norm))
            for index, (source, response) in enumerate(zip(sources, responses, strict=True))
        )
        self.change = exact = max(exact, least_change)
        if exact == 0:
            raise DesignError(
                "the prefilters pass nothing that is protected, so no noise at all would be "
                "added; check the filters and private="
            )
        with ctx.workprec(128):
            self.sensitivity = above(arb(exact) * (1 + ROUNDING_SHARE))
            self.sigma = calibrated_sigma(self.sensitivity, budget)
            self.mu = above(arb(self.sensitivity) / self.sigma)

        draws = np.zeros(self.width)
        for source, rows in zip(sources, self.slots, strict=True):
            draws[rows] += source.size if local else 0
        self.noise_levels = frozen(self.sigma * np.sqrt(np.maximum(draws, 1)))
        self._scales = noise_scales(self.noise_levels)
        self.intakes = [
            plan_intake(
                system,
                response,
                source.adjacency.clip,
                count=source.size,
                kinds=len(sources),
                steps=self.most_steps,
                allowance=exact * ROUNDING_SHARE / math.sqrt(self.most_steps),
                channel_limit=float(self._scales[:, 0].min()) * 2.0**100,
            )
            for system, response, source in zip(systems, responses, sources, strict=True)
        ]
        self._batches = _batches(systems, self.slots)

    def start(self) -> ChannelState:
        """Every prefilter at rest. A public initial state is added after the noise."""
        zeros = (np.zeros((2, batch.states, LANES)) for batch in self._batches)
        return ChannelState(0, tuple(zeros))

    def run(
        self, state: ChannelState, feed: Feed, steps: int, bits: RandomBits
    ) -> tuple[Array, ChannelState]:
        """The next noisy (width, time) values and the state after them; `state` is untouched.

        No noise is drawn until `feed` has accepted every reading.
        """
        require_within_horizon(state.steps + steps, self.most_steps)
        values = np.zeros((2, self.width, steps))
        after = tuple([prefilter.copy() for prefilter in state.prefilters])
        for batch, prefilter in zip(self._batches, after, strict=True):
            totals = np.zeros((len(batch.sources), 2, batch.signals, steps))
            for lane, index in enumerate(batch.sources):
                feed(index, totals[lane])
            kernels().run_prefilters(
                batch.starts, batch.columns, batch.values, batch.slots, prefilter, totals, values
            )
        return add_noise(values, self._scales, bits), ChannelState(state.steps + steps, after)

    def split_state(self, state: ChannelState) -> list[Array]:
        """The (pair, states) state of each source's prefilter."""
        parts = {
            index: prefilter[:, :, lane]
            for batch, prefilter in zip(self._batches, state.prefilters, strict=True)
            for lane, index in enumerate(batch.sources)
        }
        return [parts[index] for index in range(len(self.sources))]

    def join_state(self, steps: int, prefilters: Sequence[Array]) -> ChannelState:
        """The inverse of `split_state`."""
        state = self.start()
        for batch, joined in zip(self._batches, state.prefilters, strict=True):
            for lane, index in enumerate(batch.sources):
                joined[:, :, lane:] = prefilters[index][:, :, None]
        return state._replace(steps=steps)


def checked_horizon(horizon: object) -> int | None:
    steps = None if horizon is None else whole("horizon", horizon)
    if steps is not None and steps > MOST_STEPS:
        raise ValueError(f"horizon must be at most 2**36 steps, got {steps}")
    return steps


def require_within_horizon(steps: int, most_steps: int) -> None:
    if steps > most_steps:
        raise ValueError(
            f"this would run to step {steps}, past the horizon of {most_steps} steps that the "
            "guarantee covers; design for a longer horizon, or start a new release, which spends "
            "the budget again"
        )


def _sensitivity(index: int, bound: float, gain: float) -> float:
    if not gain < math.inf:
        raise DesignError(
            f"prefilter {index} is not stable, so its gain is unbounded and no noise can hide a "
            "participant; put the unstable part after the noise, and give a horizon if the error "
            "grows, as a running total's does"
        )
    with ctx.workprec(128):
        return above(arb(bound) * gain)


def used_rows(system: Matrices) -> NDArray[np.intp]:
    """The rows of the channel that a prefilter writes to; the first, if it is all zero."""
    rows = np.flatnonzero(system.C.any(axis=1) | system.D.any(axis=1))
    return rows if len(rows) else np.zeros(1, dtype=np.intp)


def _batches(systems: list[Matrices], slots: list[NDArray[np.intp]]) -> list[_Batch]:
    blocks = [np.block([[A, B], [C, D]]) for A, B, C, D in systems]
    alike: dict[object, list[int]] = {}
    for index, (system, block) in enumerate(zip(systems, blocks, strict=True)):
        alike.setdefault((len(system.A), block.shape, (block != 0).tobytes()), []).append(index)
    batches = []
    for indices in alike.values():
        states, signals = systems[indices[0]].B.shape
        rows, columns = np.nonzero(blocks[indices[0]])
        starts = np.searchsorted(rows, np.arange(len(blocks[indices[0]]) + 1))
        for first in range(0, len(indices), LANES):
            lanes = indices[first : first + LANES]
            padded = lanes + lanes[-1:] * (LANES - len(lanes))
            batches.append(
                _Batch(
                    lanes,
                    states,
                    signals,
                    starts.astype(np.int64),
                    columns.astype(np.int64),
                    frozen(np.column_stack([blocks[lane][rows, columns] for lane in padded])),
                    np.array([slots[lane] for lane in lanes], dtype=np.int64),
                )
            )
    return batches
