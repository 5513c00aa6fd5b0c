"""The most that any one participant can change the channel, and how to sum them all exactly."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .checks import Array, whole
from .contributions.base import Contribution, ResponseBounds
from .errors import DesignError
from .gains.bounds import response_of
from .gains.fir import FirResponse
from .sparse import entries, is_sparse
from .sums.prefilters import used_rows
from .sums.rounding import Intake, plan_intake, signal_units
from .systems import Matrices, connected, static

MOST_STEPS = 2**36
# In l1, rounding adds up with the number of steps and not with its root. Covering fewer steps by
# default leaves room for larger readings.
_PURE_STEPS = 2**32
# A static prefilter with more entries is bounded in floats with a margin: 1e-9 looser, and quicker.
_LARGE_MATRIX = 256


class Source(NamedTuple):
    """One kind of participant: what each sends, and the `prefilter` that it then passes through."""

    prefilter: Matrices
    contribution: Contribution


class Certificate:
    """Proved bounds for `sources`: in the l1 norm if `pure`, and otherwise in l2.

    `change` is the most that one participant can move the sum of all outputs, before rounding.
    `systems` are the prefilters, cut down to their `slots`: the rows that they write to.
    """

    def __init__(self, sources: Sequence[Source], horizon: int | None, *, pure: bool) -> None:
        self.sources, self.horizon = tuple(sources), checked_horizon(horizon)
        self.most_steps = self.horizon or (_PURE_STEPS if pure else MOST_STEPS)
        self.width, self._norm = sources[0].prefilter.D.shape[0], 1 if pure else 2
        self.slots = [used_rows(source.prefilter) for source in sources]
        self.systems = [
            _on_rows(source.prefilter, rows)
            for source, rows in zip(sources, self.slots, strict=True)
        ]
        # Equal systems share one response. Each contribution is still asked for its own change.
        self._responses: dict[Hashable, ResponseBounds] = {}
        self._keys = [
            _content(*system, source.contribution.directions)
            for system, source in zip(self.systems, sources, strict=True)
        ]
        self.change = max(map(self._change_of, range(len(sources))))

    def over_all_steps(self, per_step: float) -> float:
        """The norm of a signal of this size at every step, to within one rounding."""
        return per_step * self.most_steps ** (1 / self._norm)

    def intakes(self, allowance: float, channel_limit: float) -> list[Intake]:
        """An exact summation for each source; see `plan_intake`."""
        plans: dict[Hashable, Intake] = {}
        found = []
        for (_, contribution), system, key in zip(
            self.sources, self.systems, self._keys, strict=True
        ):
            clip, size = contribution.sent_range, contribution.size
            plan = key, size, contribution.shares_one_grid, clip is None or _content(clip)
            if plan not in plans:
                planner = partial(
                    plan_intake,
                    clip=clip,
                    count=size,
                    kinds=len(self.sources),
                    steps=self.most_steps,
                    allowance=allowance,
                    channel_limit=channel_limit,
                    norm=self._norm,
                )
                plans[plan] = self._in_own_units(
                    planner, system, self._responses[key], contribution
                )
            found.append(plans[plan])
        return found

    def _in_own_units(
        self,
        planner: Callable[..., Intake],
        system: Matrices,
        response: ResponseBounds,
        contribution: Contribution,
    ) -> Intake:
        units = signal_units(system, response, self.most_steps)
        if (units > 1).any() and not contribution.shares_one_grid:
            with contextlib.suppress(DesignError), np.errstate(all="ignore"):
                scaled = system._replace(B=system.B * units, D=system.D * units)
                if not len(system.A):
                    return planner(scaled, response, units=units)
                if np.isfinite(scaled.B).all():
                    own = response_of(scaled, contribution.directions, self.horizon)
                    return planner(scaled, own, units=units)
        return planner(system, response, units=np.ones(len(units)))

    def _change_of(self, index: int) -> float:
        system, key = self.systems[index], self._keys[index]
        contribution = self.sources[index].contribution
        if is_sparse(
            system.D
        ):  # Its contribution reads the entries, and has no use for a response.
            self._responses[key] = cast(ResponseBounds, None)
        elif key not in self._responses:
            large = not len(system.A) and system.D.size > _LARGE_MATRIX
            with np.errstate(all="ignore"):
                bounds_of = FirResponse if large else response_of
                self._responses[key] = bounds_of(system, contribution.directions, self.horizon)
        change = contribution.sensitivity(system, self._responses[key], self._norm, self.horizon)
        if not change < math.inf:
            raise DesignError(
                f"prefilter {index} is not stable, so its gain is unbounded and no noise can hide "
                "a participant; put the unstable part after the noise, and give a horizon if the "
                "error grows, as a running total's does"
            )
        return change


def checked_horizon(horizon: object) -> int | None:
    steps = None if horizon is None else whole("horizon", horizon)
    if steps is not None and steps > MOST_STEPS:
        raise ValueError(f"horizon must be at most 2**36 steps, got {steps}")
    return steps


def require_change(change: float) -> float:
    if change == 0:
        raise DesignError(
            "the prefilters pass nothing that is protected, so no noise at all would be "
            "added; check the filters and private="
        )
    return change


def _on_rows(system: Matrices, rows: Array) -> Matrices:
    A, B, C, D = system
    return connected(Matrices(A, B, C[rows], D[rows])) if len(A) else static(D[rows])


def _content(*arrays: Array) -> Hashable:
    numbers = (entries(array) if is_sparse(array) else array for array in arrays)
    pairs = zip(arrays, numbers, strict=True)
    return tuple((array.shape, np.asarray(own, dtype=float).tobytes()) for array, own in pairs)


def require_within_horizon(steps: int, most_steps: int) -> None:
    if steps > most_steps:
        raise ValueError(
            f"this would run to step {steps}, past the horizon of {most_steps} steps that the "
            "guarantee covers; design for a longer horizon, or start a new release, which spends "
            "the budget again"
        )
