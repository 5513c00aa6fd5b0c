"""Reading one cell of a table as a number, a date or a duration.

Every reader here is given a single cell, so no other cell can change what it finds. The vectorised
parsers of table libraries carry a format or a time zone over from one row to the next, and their
hash tables merge cells that are merely similar. Neither is used on text or objects.
"""

import datetime
import itertools
import numbers
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

DATE_FORMS = (
    "2025-02-13 10:00, 13.02.2025 10:00 or 13 Feb 2025 10:00, with or without an offset such as "
    "+01:00 or UTC"
)

_TRUTH = {"true": 1.0, "false": 0.0}
# Two equal cells of one of these types are read alike. That is not so for dates with a time zone,
# whose equality ignores which of the two hours of a clock change is meant.
_PLAIN = {str, bytes, bool, int, float, datetime.date, datetime.timedelta, np.str_, np.int64}
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ +)?"
# 01/02/2025 is left out: it is January in one country and February in the next.
_DAYS = (
    r"(?P<year>\d{4}) (?: [-/.\ ] (?P<month>\d\d?) (?: [-/.\ ] (?P<day>\d\d?) )? )?",
    r"(?P<day>\d\d?) \.\ ? (?P<month>\d\d?) \.\ ? (?P<year>\d{4})",
    r"(?P<day>\d\d?) \.?[-/\ ]? (?P<month>[a-z]+) [.,]?[-/\ ]? (?P<year>\d{4})",
    r"(?P<month>[a-z]+) \.?\  (?P<day>\d\d?) ,?\  (?P<year>\d{4})",
)
_TIME = r"""
    (?: (?:t|,?\ +) (?P<hour>\d\d?)
        (?: :(?P<minute>\d\d?) (?: :(?P<second>\d\d?) (?: [.,](?P<fraction>\d+) )? )? )?
        \ ? (?P<half>am|pm)? \ ? (?P<utc>z|utc|gmt)?
        (?: (?P<sign>[+-]) (?P<hours>\d\d|\d(?!\d)) (?: :?(?P<minutes>\d\d) )? (?:\ utc)? )? )?
"""
_DATES = [re.compile(_WEEKDAY + day + _TIME, re.VERBOSE | re.ASCII) for day in _DAYS]
_EPOCH = datetime.datetime(1970, 1, 1)
_EPOCH_IN_UTC = _EPOCH.replace(tzinfo=datetime.UTC)
_THOUSANDS = re.compile(r"\s*[+-]?\d{1,3}(,\d{3})+\.\d+\s*")
_MICROSECOND = datetime.timedelta(microseconds=1)

# Microseconds since 1970 and a time zone: in UTC if there is one, or else on the cell's own clock.
Date: TypeAlias = tuple[int, datetime.tzinfo | None]


def distinct_cells(cells: Sequence[Any] | NDArray[Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each cell's place in a list of the different ones, so that each is read only once.

    Two cells share a place only if no reader can tell them apart.
    """
    places: dict[Hashable, int] = defaultdict(itertools.count().__next__)
    kinds = set(map(type, cells))
    if len(others := kinds - {str, type(None)}) < 2 and others <= _PLAIN - {np.str_}:
        # No two of these types have equal cells.
        return np.fromiter(map(places.__getitem__, cells), np.intp, len(cells)), list(places)
    keys: Iterable[Hashable] = map(_identity, cells)
    if all(issubclass(kind, datetime.datetime) for kind in kinds):  # The same, but faster.
        zones, folds = (map(attrgetter(name), cells) for name in ("tzinfo", "fold"))
        keys = zip(map(id, zones), folds, cells, strict=True)
    codes = np.fromiter(map(places.__getitem__, keys), np.intp, len(cells))
    rows = np.empty(len(places), np.intp)
    rows[codes] = np.arange(len(codes))
    return codes, [cells[row] for row in rows.tolist()]


def _identity(cell: Any) -> Hashable:
    kind = type(cell)
    if kind in _PLAIN:
        return id(kind), cell
    if issubclass(kind, datetime.datetime):
        return id(cell.tzinfo), cell.fold, cell
    return id(cell)


def is_blank(cell: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if cell is None or (pandas is not None and (cell is pandas.NA or cell is pandas.NaT)):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


def number_in(cell: Any) -> float:
    """The number that `cell` is or spells, or NaN."""
    if not isinstance(cell, str | numbers.Real | Decimal | np.bool_):
        return np.nan
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        return _spelled_number(cell) if isinstance(cell, str) else np.nan


def _spelled_number(text: str) -> float:
    """A comma is read only in a number such as 1,234.5, since 1,234 could be either of two."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    try:
        return float(text.replace(",", "") if _THOUSANDS.fullmatch(text) else text)
    except ValueError:
        return _TRUTH.get(text.strip().lower(), np.nan)


def date_in(cell: Any) -> Date | None:
    """The date that `cell` is, or spells in a way that has only one meaning; or None."""
    try:
        if isinstance(cell, (str, np.datetime64)):
            cell = _spelled_date(str(cell).strip())
        elif is_blank(cell):
            return None
        elif isinstance(cell, datetime.datetime) and hasattr(cell, "to_pydatetime"):
            cell = cell.to_pydatetime(warn=False)
        if isinstance(cell, datetime.datetime):
            zone = cell.tzinfo
            return (cell - (_EPOCH if zone is None else _EPOCH_IN_UTC)) // _MICROSECOND, zone
        if isinstance(cell, datetime.date):
            return (cell - _EPOCH.date()) // _MICROSECOND, None
    except (ValueError, TypeError, OverflowError):  # Such as the 30th of February.
        pass
    return None


def _spelled_date(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        text = " ".join(text.lower().split())
    match = next(filter(None, (form.fullmatch(text) for form in _DATES)), None)
    if match is None:
        return None
    parts = match.groupdict("")

    def number(name: str, default: int = 0) -> int:
        return _MONTHS.get(parts[name]) or int(parts[name] or default)

    hour, zone = number("hour"), None
    if parts["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    if parts["utc"] or parts["sign"]:
        offset = datetime.timedelta(hours=number("hours"), minutes=number("minutes"))
        zone = datetime.timezone(-offset if parts["sign"] == "-" else offset)
    return datetime.datetime(
        number("year"), number("month", 1), number("day", 1), hour, number("minute"),
        number("second"), int(parts["fraction"][:6].ljust(6, "0")), zone,
    )  # fmt: skip


_UNITS = {"w": "W", "d": "D", "H": "h", "T": "min", "MIN": "min", "S": "s", "L": "ms", "U": "us"}
_OLD_UNIT = re.compile(rf"(?<![A-Za-z])({'|'.join(_UNITS)})(?![A-Za-z])")
_DURATION = re.compile(
    r"-?P[0-9.WDTHMS]+|([-+0-9.,:\s]|(?<![A-Za-z])"
    r"(W|D|days?|h|hr|hours?|m|min|minutes?|s|sec|seconds?|ms|us|ns)(?![A-Za-z]))+"
)


def duration_in(cell: Any) -> int | None:
    """The nanoseconds that `cell` is or spells, or None. A time of day counts from midnight."""
    import pandas as pd

    cell = str(cell) if isinstance(cell, datetime.time) else cell
    if not isinstance(cell, str | datetime.timedelta | np.timedelta64):
        return None
    if isinstance(cell, str):
        # Of other spellings pandas may warn, which would show that such a cell is there.
        cell = (
            cell if _DURATION.fullmatch(cell) else _OLD_UNIT.sub(lambda old: _UNITS[old[0]], cell)
        )
        if not _DURATION.fullmatch(cell):
            return None
    try:
        return int(pd.Timedelta(cell).as_unit("ns").value)
    except (ValueError, OverflowError, AttributeError):
        return None
