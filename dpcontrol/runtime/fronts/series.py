"""From the participants' readings to the exact totals of a `SeriesQuery`."""

from typing import NamedTuple, cast

import numpy as np

from ...core.adjacency import fill_gaps
from ...core.checks import Array
from ...core.series import Sending
from ...core.sums.rounding import Intake
from ...data.arrays import MISSING, Fault, Kind, first_fault
from ...data.totals import Adder
from ...data.tracks import Tile, fold_tracks
from ...queries.series import SeriesQuery
from .plain import NOTHING, Delivery, Front, Taken


def kind_of(query: SeriesQuery) -> Kind:
    """The data that `query` takes."""
    hidden, valueless = query.count is None, query.statistic == "count"
    return Kind("data", query.count, query.signal_labels, query.groups, hidden, valueless)


class SeriesFront(Front):
    """With hidden presence, the only error that depends on the data is for passing `max_count`."""

    def __init__(self, query: SeriesQuery) -> None:
        self._query = query

    def add(self, memory: None, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        query, (kind, block, fill) = self._query, delivery[:3]
        _check_fill(query, fill)
        if not query.sending.optional:  # Each sends their clipped reading, as for any other query.
            return super().add(memory, delivery, adder, totals)
        intake = cast(Intake, adder)
        folder = _Summing(query.sending, intake, query.count is None, fill, totals.shape[2])
        part = fold_tracks(block, kind, folder)
        if part.present.max(initial=0) > query.most:  # The grid was planned for no more.
            raise ValueError(
                f"{kind.name} has more than max_count={query.most} participants at one step; raise "
                "max_count in the query. This refusal depends on the data, so do not publish it"
            )
        intake.merge(part.totals, totals)
        return NOTHING


def _check_fill(query: SeriesQuery, fill: Array | None) -> None:
    if fill is not None and query.count is None:
        raise ValueError(
            "with count=None a gap means that the participant is absent, and filling it would "
            "show who is in the data at all; leave missing= out"
        )


def _filled(tile: Tile, hidden: bool, fill: Array | None) -> Array | Fault:
    """The tile's values, in which NaN is left only if presence is hidden."""
    if hidden or not (gaps := np.isnan(tile.values)).any():
        return tile.values
    return first_fault(MISSING, gaps) if fill is None else fill_gaps(tile.values, fill)


class _Sum(NamedTuple):
    totals: Array
    present: Array


class _Summing(NamedTuple):
    """A `Folder` whose total is a `_Sum`."""

    sending: Sending
    intake: Intake
    hidden: bool
    fill: Array | None
    steps: int

    def start(self) -> _Sum:
        return _Sum(np.zeros((2, self.sending.width, self.steps)), np.zeros(self.steps))

    def add(self, total: _Sum, tile: Tile) -> Fault | None:
        values = _filled(tile, self.hidden, self.fill)
        if isinstance(values, Fault):
            return values
        self.sending.add(values[:, 0], tile.groups, tile.first, self.intake, *total)
        return None

    def merge(self, part: _Sum, total: _Sum) -> None:
        self.intake.merge(part.totals, total.totals)
        total.present[:] += part.present
