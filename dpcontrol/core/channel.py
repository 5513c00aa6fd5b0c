"""The certified noisy channel: ``sum_i prefilter_i(y_i) + sigma * white Gaussian noise``.

This is the only way from private data to anything released. It bounds the prefilters' gains itself
and sets sigma from them (Le Ny and Pappas, Theorem 3). All that follows it is post-processing
(Theorem 1).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from .adjacency import Protection
from .balls import above, precision
from .budget import Budget
from .checks import Array, frozen, whole
from .compiler import LANES, kernels
from .errors import DesignError
from .gains.bounds import response_of
from .noise.bits import RandomBits
from .noise.gaussian import add_noise, calibrated_sigma, noise_scales
from .sums.prefilters import batches, used_rows
from .sums.rounding import MOST_STEPS, ROUNDING_SHARE, plan_intake
from .systems import Matrices, connected

# Adds the readings of the source with the given index to zeroed totals, through its `Intake`.
Feed = Callable[[int, Array], None]


class Source(NamedTuple):
    """`size` participants of one kind, each passed through `prefilter`."""

    prefilter: Matrices
    adjacency: Protection
    size: int


class ChannelState(NamedTuple):
    """The steps run so far, and the prefilters' states. The states are private."""

    steps: int
    prefilters: tuple[Array, ...]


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
            _finite(index, source.adjacency.change_through(systems[index], responses[index]))
            for index, source in enumerate(sources)
        )
        self.change = exact = max(exact, least_change)
        if exact == 0:
            raise DesignError(
                "the prefilters pass nothing that is protected, so no noise at all would be "
                "added; check the filters and private="
            )
        with precision():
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
        self._batches = batches(systems, self.slots)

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
            kernels("core.sums").run_prefilters(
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


def _finite(index: int, change: float) -> float:
    if not change < math.inf:
        raise DesignError(
            f"prefilter {index} is not stable, so its gain is unbounded and no noise can hide a "
            "participant; put the unstable part after the noise, and give a horizon if the error "
            "grows, as a running total's does"
        )
    return change
