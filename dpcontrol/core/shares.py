"""The noisy channel, summed by several servers of which none sees a signal.

A device rounds its prefilter's output to whole steps of a public grid, and splits those numbers
into shares that add up to them modulo 2^64. Each server adds up its shares, and adds the full noise
in whole steps. All results together give the sum of the devices' numbers plus every server's noise.

Any shares but one are uniform whatever the data. Given those, the remaining server's result tells
only ``x + round(sigma Z) = round(x + sigma Z)`` for the whole-number sum x. That is the usual
mechanism and then post-processing, so it is private if `sensitivity` bounds the change of x.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .budget import Budget
from .certificate import Certificate, Source, require_within_horizon
from .checks import Array, whole
from .clipping import clipped
from .contributions.base import Delivery, Sender, Sent
from .errors import DesignError
from .evidence import Evidence
from .gate import ROUNDING_SHARE, Batch, Gate, GateState, with_public
from .noise.bits import RandomBits
from .noise.integers import Words, integer_noise
from .sparse import terms_along
from .sums.rounding import power_of_two_below
from .systems import connected

MOST_SERVERS = 2**10
# Room for each server's noise, in sigmas. Laplace noise, whose tails are the longer, passes it with
# probability 5e-40. A sum that wraps is wrong, but no less private.
_TAIL = 64
_LARGEST_SHARE = 2.0**-10  # Of the sensitivity, that may pay for the devices' rounding.
_FEWEST_STEPS = 2**24  # Without a horizon, the steps covered may be halved down to this.
_COARSEST = 2.0**-6  # In sigmas: the most that the rounding of all devices may add to the error.
_MARGIN = 1 + 2.0**-20  # Covers the rounding of sums and products of non-negative floats.
_UNDERFLOW = 2.0**-1000  # More than one row of a product can lose to underflow.


class SharedGate(Gate):
    """A `Gate` with static prefilters, to which each of `servers` adds the full noise.

    `sigma` and `mu` are one server's. `split`, `add_noise` and `decode` are the parts of a device,
    a server and the aggregator; `run` imitates them all in one place. Shares count in steps of
    `grid`, and up to `participants` devices may be summed.
    """

    def __init__(
        self, sources: Sequence[Source], budget: Budget, horizon: int | None, servers: int
    ) -> None:
        self.servers = checked_servers(servers)
        self.participants = sum(source.contribution.size for source in sources)
        if any(len(connected(source.prefilter).A) for source in sources):
            raise DesignError(
                "with servers, each prefilter must be a matrix, without states; "
                "move its dynamics to the postfilter"
            )
        super().__init__(sources, budget, horizon)

    def _noises_per_row(self, local: bool) -> Array:
        return np.full(self.width, float(self.servers))

    def _plan(self, certificate: Certificate) -> None:
        """Take the finest grid on which nothing wraps, and charge for rounding to it."""
        with np.errstate(over="ignore"):
            reaches = [_reach(index, source) for index, source in enumerate(self.sources)]
        # A server cannot tell the kinds apart, so let every device be of the largest kind.
        largest = max(float((size + error).max()) for size, error in reaches) * _MARGIN
        sigma = self.change * (1 + _LARGEST_SHARE) * self.budget.noise_multiplier * _MARGIN
        span = self.participants * largest + self.servers * _TAIL * sigma
        # So span < 2^63 / _MARGIN steps. Rounding adds up to half a step for each party, and the
        # 2^42 steps that are left hold that.
        self.grid = 2 * power_of_two_below(span * _MARGIN * 2.0**-63)
        fits = 0 < self.grid * math.sqrt(self.participants) <= _COARSEST * sigma

        # All other devices send the same numbers for both data sets. In each row that the changed
        # one uses, and at each step, both its values err by up to `error` and half a grid step.
        norm = 1 if self.budget.pure else 2
        per_step = _MARGIN * max(
            float(np.linalg.norm((self.grid + 2 * error[rows]) / self.change, norm))
            for (_, error), rows in zip(reaches, self.slots, strict=True)
        )
        while (share := certificate.over_all_steps(per_step)) > _LARGEST_SHARE:
            if self.horizon or certificate.most_steps <= _FEWEST_STEPS:
                break
            certificate.most_steps //= 2
        if not (fits and share <= _LARGEST_SHARE and self.participants <= 2**42):
            raise DesignError(
                f"64-bit shares cannot hold the sum of {self.participants} participants and its "
                "noise on a grid that is fine beside the bound; narrow the clip, subtract a public "
                "offset, allow fewer participants, or give a shorter horizon"
            )
        self._calibrate(certificate, max(share, ROUNDING_SHARE))

    def split(self, index: int, values: Array, bits: RandomBits) -> Words:
        """The (servers, width, time) shares of one device's (signals, time) values.

        `index` is that of its source. The values are clipped here, and must be finite.
        """
        prefilter, contribution = self.sources[index]
        values = np.asarray(values, dtype=float)
        if values.ndim != 2 or len(values) != prefilter.D.shape[1]:
            raise ValueError(
                f"readings have shape {values.shape}, but must be (signals, time) with "
                f"{prefilter.D.shape[1]} signals"
            )
        if not np.isfinite(values).all():
            raise ValueError("readings must be finite; give missing= a value to fill gaps with")
        values = clipped(values, contribution.sent_range)
        with np.errstate(under="ignore"):
            numbers = np.rint(prefilter.D @ values / self.grid).astype(np.int64).view(np.uint64)
        # Drawn step by step, so that a seeded run does not depend on the sizes of its blocks.
        masks = bits.words(numbers.size * (self.servers - 1))
        masks = masks.reshape(values.shape[1], self.width, self.servers - 1).T
        return np.concatenate([masks, [numbers - masks.sum(axis=0)]])

    def add_noise(self, sums: Words, bits: RandomBits) -> Words:
        """One server's (width, time) sums, with its noise."""
        width, steps = sums.shape
        return np.add(sums, integer_noise(self.sigma / self.grid, width, steps, bits, self._law))

    def decode(self, sums: Sequence[Words]) -> Array:
        """The noisy (width, time) channel, from every server's noisy sums."""
        return np.asarray(np.sum(sums, axis=0, dtype=np.uint64)).view(np.int64) * self.grid


class SharingGate:
    """What one device of `whole`'s source `index` runs: clip, prefilter and split into shares.

    It has the methods of a `Gate`. Its channel is the (servers, width, time) shares.
    """

    def __init__(self, whole: SharedGate, index: int, sender: Sender) -> None:
        self._whole, self._index, self._own = whole, index, sender.contribution
        self._columns, intake = list(sender.columns), whole.intakes[index]
        self.most_steps = whole.most_steps
        # With no grid, the readings are only checked and clipped. `split` rounds them.
        self._intake = dataclasses.replace(
            intake,
            ranges=intake.ranges[self._columns],
            grids=np.zeros((self._own.width, 2)),
            count=1,
        )

    def start(self) -> GateState:
        return GateState(0, (), [self._own.start()])

    def run(self, state: GateState, batch: Batch, bits: RandomBits) -> tuple[Evidence, GateState]:
        (block,), (fill,), inputs = batch.blocks, batch.fills, batch.inputs
        first, steps = state.steps, block.steps
        require_within_horizon(first + steps, self.most_steps)
        totals = np.zeros((2, self._own.width, steps))
        sent = self._own.send(state.memories[0], Delivery(block, fill, first), self._intake, totals)
        values = np.zeros((self._whole.sources[self._index].contribution.width, steps))
        values[self._columns] = totals[0]
        shares = Evidence(self._whole.split(self._index, values, bits), inputs, first)
        evidence = with_public(shares, [sent], [self._own.signals])
        return evidence, GateState(first + steps, (), [sent.memory])

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]:
        sent = self._own.skip(state.memories[0], steps, self._whole.sources[self._index].prefilter)
        return [sent], GateState(state.steps + steps, (), [sent.memory])

    def saved(self, state: GateState) -> dict[str, Any]:
        return {"memories": [self._own.saved(state.memories[0])]}

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        return GateState(steps, (), [self._own.resumed(*saved["memories"])])


def checked_servers(value: object) -> int:
    servers = whole("servers", value, least=2)
    if servers > MOST_SERVERS:
        raise ValueError(f"servers must be at most {MOST_SERVERS}, got {servers}")
    return servers


def _reach(index: int, source: Source) -> tuple[Array, Array]:
    """For each row of a device's output, its largest size and the largest error of its float."""
    gains, clip = abs(source.prefilter.D), source.contribution.sent_range
    ends = np.full(gains.shape[1], np.inf) if clip is None else np.abs(clip).max(axis=0)
    ends = np.where(terms_along(gains, 0) > 0, ends, 0)
    if not np.isfinite(ends).all():
        raise DesignError(
            source.contribution.unbounded_because
            or f"with servers, query {index} needs a finite clip=(low, high): shares are added "
            "modulo 2^64, and nobody can check afterwards that their sum has not wrapped"
        )
    # In any order, a sum of k products errs by about k 2^-53 times the sum of their sizes. Twice
    # that also covers a mean of rows, whose residual is dropped here.
    size = gains @ ends
    return size, terms_along(gains, 1) * 2.0**-52 * size + _UNDERFLOW
