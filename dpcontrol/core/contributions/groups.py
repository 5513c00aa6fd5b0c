"""A series in groups whose membership is public: each participant has one group for good.

Adjacent data have the same membership. So a participant's two versions go to the same group's rows,
and no move has to be hidden. `send` remembers each participant's group, and refuses another.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..adjacency import Adjacency
from ..balls import product_above
from ..blocks import INFINITE, MISSING, UNGROUPED, Fault, Tile, first_fault, participant_key
from ..checks import Array, frozen
from ..clipping import clipped, fill_gaps, with_zero
from ..errors import DesignError, PrivateRefusalError
from ..sparse import largest_column
from ..sums.blocks import too_large
from ..sums.rounding import Intake
from ..systems import Matrices
from .base import Contribution, Delivery, ResponseBounds, Sent
from .readings import Readings, not_bounded_in_l1
from .series import SeriesRule, Window, require_no_fill, require_room

Members = Mapping[str, int]  # From a participant's key to the index of their group.

_FIXED = (
    "with public_groups=True no one may change group during a release or a stream; start a new "
    "release, which spends the budget again, or leave public_groups out to hide moves"
)


class FixedMembership(Contribution):
    """What the two rules for public groups share. The memory is the membership so far."""

    rule: SeriesRule
    hidden: bool
    keeps_residuals: bool

    def start(self) -> Members:
        return {}

    def saved(self, memory: Members) -> Any:
        return dict(memory)

    def resumed(self, saved: Any) -> Members:
        return {str(key): int(group) for key, group in saved.items()}

    def send(self, memory: Any, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        block, fill, first = delivery
        require_no_fill(fill, self.hidden)
        if self.hidden and block.membership is None:
            raise ValueError(
                "with public_groups=True and count=None, the rows are private, so the groups "
                "cannot come from a column; pass group= a public mapping from ids to groups"
            )
        # This check reads the argument alone, so it cannot show who is present.
        members = _joined(memory, block.membership or {}, ValueError)
        summing = _ByMember(self.rule, intake, self.hidden, self.keeps_residuals, fill, block.steps)
        total = block.accepted(block.reduce(summing), first)
        seen = {participant_key(id): group for id, group in total.members}
        known, members = members, _joined(members, seen, PrivateRefusalError)
        if not self.hidden and len(members) > max(self.size, len(known)):
            raise ValueError(f"{block.name} has other participants than before, but {_FIXED}")
        if not self.hidden and len(seen) < self.size:
            absent = [group for key, group in members.items() if key not in seen]
            if len(seen) + len(absent) != self.size or min(absent) < 0:
                raise ValueError(
                    f"{block.name} lacks a participant whose group is not known, so missing= "
                    f"cannot stand in for them; pass group= a mapping of just the {self.size} ids"
                )
            gaps = np.full((len(absent), 1, block.steps), np.nan)
            tile = Tile(absent, 0, gaps, np.array(absent)[:, None])
            block.accepted(summing.add(total, tile), first)
        require_room(total.present, self.size, block.name)
        intake.merge(total.totals, totals)
        return Sent(members)


class GroupedWindow(FixedMembership, Window):
    """Anything that a participant does within their group at `window` steps is hidden."""

    hides_moves = False
    keeps_residuals = False  # They could reach just beyond the range, all of which may be sent.

    def alone(self) -> "GroupedWindow":
        return GroupedWindow(self.rule, self.window, 1, self.hidden, self.rows.combine)


class GroupedReadings(FixedMembership, Readings):
    """One of `size` participants changes their readings as `one_signal` allows.

    They send it to the row of their group, and zeros to the others. A matrix then gives that change
    times one of its columns, and no change is longer in l2 than in the adjacency's norm.
    """

    hidden, keeps_residuals, shares_one_grid = False, True, True

    def __init__(
        self, one_signal: Adjacency, groups: int, size: int, combine: str = "mean"
    ) -> None:
        super().__init__(one_signal, size, combine)
        self.width, self.directions = groups, frozen(np.eye(groups, 1))  # No response is used.
        if one_signal.clip is not None:
            self.sent_range = frozen(np.tile(with_zero(one_signal.clip), groups))
        low, high = (
            (-math.inf, math.inf) if one_signal.clip is None else one_signal.clip[:, 0].tolist()
        )
        self.one_signal, self.rule = one_signal, SeriesRule(low, high, groups=groups)

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        if len(prefilter.A):
            raise DesignError("public groups are certified only for a prefilter without states")
        if norm == 1 and self.one_signal.norm != 1:
            raise not_bounded_in_l1(self.one_signal.norm)
        return product_above(self.one_signal.bound, largest_column(prefilter.D, norm))

    def alone(self) -> "GroupedReadings":
        return GroupedReadings(self.one_signal, self.width, 1, self.rows.combine)


def _joined(known: Members, more: Members, refusal: type[ValueError]) -> Members:
    """Both memberships as one, if they agree."""
    if more.items() <= known.items():
        return known
    for key, group in more.items():
        if known.get(key, group) != group:
            raise refusal(f"group puts participant {key!r} in another group than before; {_FIXED}")
    return {**known, **more}


class _MemberTotals(NamedTuple):
    """The exact totals, how many sent something at each step, and each (id, group) that was met."""

    totals: Array
    present: Array
    members: list[tuple[Any, int]]


class _ByMember(NamedTuple):
    """A `Reducer` of what `rule` sends over `steps` steps, in which no one changes group."""

    rule: SeriesRule
    intake: Intake
    hidden: bool
    keeps_residuals: bool
    fill: Array | None
    steps: int

    def start(self) -> _MemberTotals:
        return _MemberTotals(np.zeros((2, self.rule.width, self.steps)), np.zeros(self.steps), [])

    def add(self, total: _MemberTotals, tile: Tile) -> Fault | None:
        # A table gives no group where it has no row, so take each participant's from any step.
        given = np.zeros((len(tile.values), 1), int) if tile.groups is None else tile.groups
        own = given.max(axis=1, keepdims=True)
        if (moved := (given >= 0) & (given != own)).any():
            return first_fault(f"is in a second group, but {_FIXED}", moved[:, None], private=True)
        values = tile.values if self.hidden else self._complete(tile.values, own)
        if isinstance(values, Fault):
            return values
        groups = np.broadcast_to(own, values[:, 0].shape)
        self.rule.add(values[:, 0], groups, tile.first, self.intake, total.totals, total.present)
        if self.keeps_residuals and tile.residuals is not None:
            residuals = np.where(np.isnan(tile.values), 0.0, tile.residuals)[:, 0]
            unclipped = dataclasses.replace(self.rule, low=-math.inf, high=math.inf)
            unclipped.add(
                residuals, groups, tile.first, self.intake, total.totals, 0 * total.present
            )
        pairs = zip(tile.ids, own[:, 0].tolist(), strict=True)
        total.members.extend(pair for pair in pairs if pair[1] >= 0)
        return None

    def _complete(self, values: Array, groups: Array) -> Array | Fault:
        """With a fixed count, each participant needs an acceptable reading at every step."""
        gaps = np.isnan(values)
        for cause, refused in (
            (INFINITE, np.isinf(values)),
            (UNGROUPED, ~gaps & (groups < 0)[:, None]),
        ):
            if refused.any():
                return first_fault(cause, refused)
        if gaps.any():
            if self.fill is None:
                return first_fault(MISSING, gaps)
            values = fill_gaps(values, self.fill)[0]
        # The grid was planned for a finite range, or else for readings up to the intake's limit.
        is_open = not np.isfinite(self.rule.clip).all()
        if is_open and np.abs(clipped(values, self.rule.clip)).max(initial=0) > self.intake.limit:
            return too_large(values, self.intake)
        return values

    def merge(self, part: _MemberTotals, total: _MemberTotals) -> None:
        self.intake.merge(part.totals, total.totals)
        total.present[:] += part.present
        total.members.extend(part.members)
