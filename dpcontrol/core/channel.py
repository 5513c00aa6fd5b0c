"""The certified noisy channel: ``sum_i prefilter_i(y_i) + sigma * white noise``.

This is the way from private data to anything released. It bounds the prefilters' gains itself and
sets sigma from them (Le Ny and Pappas, Theorem 3). All that follows it is post-processing
(Theorem 1).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from .adjacency import Adjacency
from .balls import above, precision
from .budget import Budget
from .checks import Array, frozen
from .compiler import LANES, kernels
from .composition import release_mu
from .errors import DesignError
from .noise.bits import RandomBits
from .noise.calibrated import calibrated_sigma
from .noise.laws import law_of
from .noise.local import add_laplace_sums
from .noise.sampler import add_noise, noise_scales
from .sources import CertifiedSources, Source, checked_horizon, require_change
from .sums.prefilters import batches
from .sums.rounding import Intake

__all__ = ["Channel", "ChannelState", "Feed", "Source", "checked_horizon", "require_within_horizon"]

# The share of the sensitivity that pays for rounding. More of it admits larger readings.
ROUNDING_SHARE = 2.0**-24
# In l1 the same share admits far less, so there it grows until the readings' range is covered.
_PURE_SHARES = (2.0**-22, 2.0**-16, 2.0**-10)
_AMPLE_ROOM = 2.0**20  # Without a clip, that range is taken to be this many times the bound.
# In steps of the noise's grid. The low half of such a value is far below the sampler's 2^51.
_LARGEST_CHANNEL = 2.0**100

# Adds the readings of the source with the given index to zeroed totals, through its `Intake`.
Feed = Callable[[int, Array], None]


class ChannelState(NamedTuple):
    """The steps run so far, and the prefilters' states. The states are private."""

    steps: int
    prefilters: tuple[Array, ...]


class Channel:
    """Certify `sources` for `budget`.

    The noise is Gaussian and the sensitivity is in l2; for a `pure` budget, Laplace and l1. With
    `local`, each participant adds noise to the rows of the channel that their prefilter uses, and
    `run` imitates the sum of all of that. `least_change` can only add noise: it is a floor on
    `change`, the sensitivity before rounding.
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
        self.pure, self._law = budget.pure, law_of(budget)
        certified = CertifiedSources(sources, horizon, pure=self.pure)
        self.sources, self.horizon = certified.sources, certified.horizon
        self.width, self.slots = certified.width, certified.slots
        self.change = require_change(max(certified.change, least_change))
        self._plan(certified, budget)
        self.most_steps = certified.most_steps

        self._draws = self._noises_per_row(local)
        self.noise_levels = frozen(self.sigma * np.sqrt(self._draws))
        self._scales = noise_scales(self.noise_levels)
        # A sum of Gaussian noises is one Gaussian noise, but that is not so for Laplace noises.
        self._sums_laplace = self.pure and bool((self._draws > 1).any())
        self._batches = batches(certified.systems, self.slots)
        self._is_static = not any(batch.states for batch in self._batches)

    def _noises_per_row(self, local: bool) -> Array:
        draws = np.zeros(self.width)
        for source, rows in zip(self.sources, self.slots, strict=True):
            draws[rows] += source.size if local else 0
        return np.maximum(draws, 1)

    def _plan(self, certified: CertifiedSources, budget: Budget) -> None:
        """Calibrate with the least share for rounding that covers the readings."""
        shares = _PURE_SHARES if self.pure else (ROUNDING_SHARE,)
        for share in shares:
            try:
                self._calibrate(certified, budget, share)
                if all(map(_has_room, self.sources, self.intakes)):
                    return
            except DesignError:
                if share == shares[-1]:
                    raise

    def _calibrate(self, certified: CertifiedSources, budget: Budget, share: float) -> None:
        """Set the noise for ``change * (1 + share)``, and keep all rounding within that share."""
        with precision():
            self.sensitivity = above(arb(self.change) * (1 + arb(share)))
        self.sigma = calibrated_sigma(self.sensitivity, budget)
        self.mu = release_mu(self.sensitivity, self.sigma, budget)
        finest_grid = float(noise_scales(np.array([self.sigma]))[0, 0])
        self.intakes = certified.intakes(
            allowance=self.change * share / certified.over_all_steps(1),
            channel_limit=finest_grid * _LARGEST_CHANNEL,
            kinds=len(self.sources),
        )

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
        after = state.prefilters if self._is_static else tuple(map(np.copy, state.prefilters))
        for at, batch in enumerate(self._batches):
            totals = np.zeros((len(batch.sources), 2, batch.signals, steps))
            for lane, index in enumerate(batch.sources):
                feed(index, totals[lane])
            kernels("core.sums").run_prefilters(
                batch.starts, batch.columns, batch.values, batch.slots, after[at], totals, values
            )
        if self._sums_laplace:
            noisy = add_laplace_sums(values, self.sigma, self._draws, bits)
        else:
            noisy = add_noise(values, self._scales, bits, self._law)
        return noisy, ChannelState(state.steps + steps, after)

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


def _has_room(source: Source, intake: Intake) -> bool:
    adjacency = source.adjacency
    if adjacency.clip is not None and np.isfinite(adjacency.clip).all():
        return True
    return not isinstance(adjacency, Adjacency) or intake.limit >= _AMPLE_ROOM * adjacency.bound


def require_within_horizon(steps: int, most_steps: int) -> None:
    if steps > most_steps:
        raise ValueError(
            f"this would run to step {steps}, past the horizon of {most_steps} steps that the "
            "guarantee covers; design for a longer horizon, or start a new release, which spends "
            "the budget again"
        )
