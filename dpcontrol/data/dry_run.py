"""Counting what a release would make of the rows. The counts are exact, and so not private."""

import contextlib
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import Fault, Tile
from ..core.checks import Array
from ..core.clipping import clipped
from .arrays import Schema, usable_floats
from .blocks import RecordedBlock
from .forms import is_table
from .groups import NO_GROUP
from .readings import Request, as_given, read_recording, rows_of
from .rows import Rows
from .timepts import BETWEEN_STEPS, NO_TIME, TOO_EARLY, TOO_LATE

_NO_READING = "no reading"
_OUTSIDE = {
    NO_TIME: "a time that is blank or cannot be read",
    TOO_EARLY: "before the first step",
    TOO_LATE: "after the last step",
    BETWEEN_STEPS: "between two steps",
}
_SMALL = 0.02  # Readings that all fit in this share of the clip are probably in another unit.
_MUCH_CLIPPED = 0.25  # Of the readings; or of the total.


@dataclass(frozen=True, repr=False)
class DryRun:
    """What `Mechanism.check` found. **It is not private**: it is for the operator's eyes only.

    Attributes
    ----------
    rows, used : int
        The rows that were found, and those that would enter the release. In an array or a wide
        table, each participant's reading at one time counts as a row.
    readings : int or None
        How many readings they make, one for each participant and step; None if unknown.
    combine : {"mean", "sum"}
        How several rows make one reading.
    dropped : dict
        The number of the other rows, by cause.
    clipped : dict
        How many readings are "below" and "above" the clip. With ``combine="sum"`` these are the
        sums of each participant's rows within a step.
    lost : float
        The share of the total that the clip cuts off; of the worst signal, if there are several.
    participants : int or None
        How many have a reading; None if the rows could not be placed.
    timepts, empty_steps : array_like or None
        The times of the steps, and of those that have no rows; None if they could not be found.
    refusal : str or None
        The error that `release` would raise.
    doubts : list of str
        What looks like a mistake. It is empty if nothing does.
    """

    rows: int
    used: int
    readings: int | None
    combine: str
    dropped: dict[str, int]
    clipped: dict[str, int]
    lost: float
    participants: int | None
    timepts: Any
    empty_steps: Any
    refusal: str | None
    doubts: list[str]

    def __repr__(self) -> str:
        whose = "" if self.participants is None else f", of {self.participants:,} participants"
        lines = {
            "used": [f"{self.used:,} of {self.rows:,} rows{whose}", *self._combining_in_words()],
            "dropped": [f"{count:,}: {cause}" for cause, count in self.dropped.items()] or ["none"],
            "clipped": [
                f"{self.clipped['below']:,} below and {self.clipped['above']:,} above, which "
                f"loses {self.lost:.1%} of the total"
            ],
            "steps": [] if self.timepts is None else [self._steps_in_words()],
            "doubts": self.doubts,
            "refused": [self.refusal] if self.refusal else [],
        }
        text = ["Dry run, for the operator's eyes only: these counts are not private."]
        for title, entries in lines.items():
            for place, entry in enumerate(entries):
                first = f"  {'' if place else title:9}"
                text += textwrap.wrap(entry, 100, initial_indent=first, subsequent_indent=" " * 13)
        return "\n".join(text)

    def _combining_in_words(self) -> list[str]:
        if self.readings is None or self.readings >= self.used:
            return []
        readings = f"{self.readings:,} readings, one for each participant and step"
        if self.combine == "sum":
            return [f"added up to {readings}"]
        return [f"averaged to {readings}; amounts, such as energy, need combine='sum'"]

    def _steps_in_words(self) -> str:
        steps, empty = self.timepts, self.empty_steps
        text = f"{len(steps):,} from {steps[0]} to {steps[-1]}; {len(empty):,} with no rows"
        return f"{text}, the first at {empty[0]}" if 0 < len(empty) < len(steps) else text


@dataclass
class _Readings:
    """Totals over readings, with one entry for each signal."""

    clip: Array | None
    count: int = 0
    below: int = 0
    above: int = 0
    total: Any = 0.0
    cut: Any = 0.0
    least: Any = np.inf
    most: Any = -np.inf

    def add(self, values: Array) -> None:
        """`values` is (signals, readings), with NaN in gaps."""
        kept = clipped(values, self.clip)
        with np.errstate(over="ignore"):
            total, cut = (np.nansum(np.abs(each), axis=1) for each in (values, values - kept))
        below, above = (int(each.any(axis=0).sum()) for each in (values < kept, values > kept))
        least = np.fmin.reduce(values, axis=1, initial=np.inf)
        most = np.fmax.reduce(values, axis=1, initial=-np.inf)
        self.merge(_Readings(None, values.shape[1], below, above, total, cut, least, most))

    def merge(self, other: "_Readings") -> None:
        for name in ("count", "below", "above", "total", "cut"):
            with np.errstate(over="ignore"):
                setattr(self, name, getattr(self, name) + getattr(other, name))
        self.least, self.most = np.fmin(self.least, other.least), np.fmax(self.most, other.most)

    @property
    def lost(self) -> float:
        with np.errstate(all="ignore"):
            shares = np.where(self.cut == 0, 0.0, np.divide(self.cut, self.total))
        return float(np.nan_to_num(shares, nan=1.0).max())


@dataclass
class _Count:
    """The rows that were dropped, by cause; the others' readings; and who is at which step."""

    readings: _Readings
    dropped: Counter[str] = field(default_factory=Counter)
    participants: int = 0
    present: Any = 0

    def add_rows(self, rows: Rows, columns: list[NDArray[Any]]) -> "_Count":
        """Each row is dropped for the first cause that applies."""
        import pandas as pd

        values = np.array([usable_floats(column) for column in columns])
        blank = [pd.isna(np.ma.getdata(column)) | np.ma.getmask(column) for column in columns]
        causes = {"no id": rows.who < 0}
        causes |= {cause: rows.step == code for code, cause in _OUTSIDE.items()}
        causes[_NO_READING] = np.all(blank, axis=0)
        causes["a reading that is not a finite number"] = np.isnan(values).all(axis=0)
        if rows.group is not None:
            causes["in none of the query's groups"] = rows.group <= NO_GROUP
        kept = np.ones(len(rows.who), bool)
        for cause, applies in causes.items():
            self.dropped[cause] += int((kept & applies).sum())
            kept &= ~applies
        self.readings.add(values[:, kept])
        return self

    def add_tile(self, tile: Tile) -> None:
        values = np.where(np.isfinite(tile.values), tile.values, np.nan)
        there = np.asarray(~np.isnan(values).all(axis=1))
        self.dropped[_NO_READING] += int((~there).sum())
        if tile.groups is not None:
            self.dropped["in none of the query's groups"] += int((there & (tile.groups < 0)).sum())
            there &= tile.groups >= 0
        self.readings.add(values.swapaxes(0, 1)[:, there])
        self.participants += int(there.any(axis=1).sum())
        self.present[tile.first : tile.first + there.shape[1]] += there.sum(axis=0)

    def merge(self, other: "_Count") -> None:
        self.readings.merge(other.readings)
        self.dropped += other.dropped
        self.participants += other.participants
        self.present = self.present + other.present


@dataclass
class _CountingCells:
    """A `Reducer` of tiles to a `_Count`."""

    clip: Array | None
    steps: int

    def start(self) -> _Count:
        return _Count(_Readings(self.clip), present=np.zeros(self.steps, np.int64))

    def add(self, total: _Count, tile: Tile) -> None:
        total.add_tile(tile)

    def merge(self, part: _Count, total: _Count) -> None:
        total.merge(part)


def dry_run(data: Any, schema: Schema, request: Request, refusal: str | None) -> DryRun:
    """Count one query's rows. Arguments that make no sense raise their usual errors."""
    clip = None if schema.valueless else schema.rows.clip
    rows = _count_rows(data, schema, request, clip)
    cells: _Count | None = None
    timepts: Any = None
    # Where the rows have been counted, whatever stops this is in `refusal` already.
    with contextlib.suppress(ValueError) if rows else contextlib.nullcontext():
        cells, timepts = _count_cells(data, schema, request, clip)
    rows = rows or cells
    assert rows is not None
    sums = schema.rows.combine == "sum" and cells is not None
    readings = cells.readings if cells and sums else rows.readings
    used, dropped = rows.readings.count, dict((+rows.dropped).most_common())
    doubts = _doubts_of_rows(used, dropped)
    if not schema.valueless:
        doubts += _doubts_of_readings(readings)
    empty = None if cells is None else timepts[cells.present == 0]
    if used and empty is not None and len(empty):
        doubts.append("some steps have no rows: is the data complete?")
    return DryRun(
        rows=used + sum(dropped.values()),
        used=used,
        readings=None if cells is None else cells.readings.count,
        combine=schema.rows.combine,
        dropped=dropped,
        clipped={"below": readings.below, "above": readings.above},
        lost=readings.lost,
        participants=None if cells is None else cells.participants,
        timepts=timepts,
        empty_steps=empty,
        refusal=refusal,
        doubts=doubts,
    )


def _count_rows(data: Any, schema: Schema, request: Request, clip: Array | None) -> _Count | None:
    """Before any is dropped or combined; None for data that has one reading at each step."""
    bins, count = request.bins, _Count(_Readings(clip))
    # With hidden presence the readers refuse no row, so all can be counted.
    lenient = schema._replace(hidden=True)
    if not (is_table(data) and request.id is not None and request.time is not None):
        if bins is None or (recording := as_given(data, schema, request)).stamps is None:
            return None
        return count.add_rows(*rows_of(recording, lenient, bins, outside=True))
    from .deferred import map_parts
    from .frames import is_deferred, to_pandas
    from .long import layout_of

    layout = layout_of(data, lenient, request.id, request.time, request.value, request.group)

    def count_part(part: Any) -> _Count | ValueError | TypeError:
        """Dask logs the arguments of a task that raises."""
        try:
            frame = to_pandas(part, schema.name, layout.columns)
            times = layout.column(frame, layout.time)
            if bins is None:
                step = np.where(times.isna(), NO_TIME, 0)
            else:
                step = bins.locate(times, True, layout.time_name)[0]
            return _Count(_Readings(clip)).add_rows(*layout.all_rows(frame, step, None))
        except (ValueError, TypeError) as error:
            return error

    for part in map_parts(data, layout, count_part) if is_deferred(data) else [count_part(data)]:
        if isinstance(part, Exception):
            raise part
        count.merge(part)
    return count


def _count_cells(
    data: Any, schema: Schema, request: Request, clip: Array | None
) -> tuple[_Count, Any]:
    """The readings that the gate would get, before the clip; and the times of their steps."""
    unclipped = schema._replace(rows=schema.rows._replace(clip=None))
    recording = read_recording(data, unclipped, request._replace(may_lack=True))
    block = RecordedBlock(recording, schema._replace(hidden=True))  # Text is then a gap.
    count = block.reduce(_CountingCells(clip, block.steps))
    if isinstance(count, Fault):
        raise count.error(schema.name, schema.signals, recording.stamps)
    return count, np.arange(block.steps) if recording.stamps is None else recording.stamps


def _doubts_of_rows(used: int, dropped: dict[str, int]) -> list[str]:
    outside = sum(dropped.get(_OUTSIDE[code], 0) for code in (TOO_EARLY, TOO_LATE))
    usual = sum(dropped.get(cause, 0) for cause in (_NO_READING, _OUTSIDE[BETWEEN_STEPS]))
    unusable = sum(dropped.values()) - outside - usual
    doubts = [] if used else ["no row would be used, so the release would tell nothing"]
    if outside > used:
        doubts.append(
            "most rows lie outside timepts: is this the right file, and are the day, the year and "
            "the time zone right?"
        )
    if unusable > used / 100:
        doubts.append("many rows cannot be used: are these the right columns, in the right format?")
    return doubts


def _doubts_of_readings(readings: _Readings) -> list[str]:
    question = "is this the right column, in the unit of the clip?"
    if not readings.count:
        return []
    if max(readings.lost, (readings.below + readings.above) / readings.count) > _MUCH_CLIPPED:
        return [f"the clip cuts off much of the data: {question}"]
    if readings.count > 1 and np.any(readings.least == readings.most):
        return ["all readings are equal: is this the right column?"]
    if readings.clip is not None:
        width = readings.clip[1] - readings.clip[0]
        if (np.isfinite(width) & (readings.most - readings.least < _SMALL * width)).any():
            return [f"the readings fill under {_SMALL:.0%} of the clip's range: {question}"]
    return []
