"""Readings in pandas tables, wide or long."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .arrays import Block, Kind


def from_wide(table: pd.DataFrame | pd.Series, kind: Kind) -> Block:
    """One row a time stamp; one column a participant, or a (participant, signal) pair."""
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{kind.name} has the duplicate column {twice!r}; keep one of them")
    ids, order = _wide_columns(table, kind)
    stamps, rows = None, np.arange(len(table))
    if not _is_row_numbers(table.index):
        stamps = _as_stamps(table.index, f"the index of {kind.name}")
        rows = np.argsort(stamps)
        stamps = stamps[rows]
    values = _values(table).T[np.ix_(order, rows)]
    return Block(values.reshape(len(ids), len(kind.signals), len(table)), ids, stamps)


def _is_row_numbers(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (
        0,
        1,
        None,
    )


def _wide_columns(table: pd.DataFrame, kind: Kind) -> tuple[list[Any], NDArray[np.intp]]:
    """The participants, sorted, and the columns in the order of (participant, signal)."""
    columns, signals = table.columns, list(kind.signals)
    if columns.nlevels == 1 and len(signals) == 1:
        ids = wanted = sorted(columns.tolist(), key=str)
    elif columns.nlevels == 1 and kind.size == 1 and set(columns) == set(signals):
        ids, wanted = [0], signals
    else:
        ids = sorted(columns.get_level_values(0).unique().tolist(), key=str)
        wanted = [(participant, signal) for participant in ids for signal in signals]
        if set(wanted) != set(columns):
            raise ValueError(
                f"{kind.name} must have one column for each participant and signal; label them "
                f"with a MultiIndex of (participant, signal), where the signals are {signals}"
            )
    if len(ids) != kind.size:
        transposed = len(table) == kind.size
        cure = "it looks transposed, so pass table.T" if transposed else (
            "put time in the index, or for a long table name its columns with id=, time=, value="
        )  # fmt: skip
        raise ValueError(
            f"{kind.name} has {len(ids)} participants as columns, but the query has "
            f"count={kind.size}; {cure}"
        )
    return ids, columns.get_indexer(wanted)


def from_long(
    table: pd.DataFrame, kind: Kind, id: Hashable, time: Hashable, value: Any, may_lack: bool
) -> Block:
    """One row a reading. If `may_lack`, participants without any row are all gaps."""
    measured = list(value) if isinstance(value, list) else [value]
    for column in (id, time, *measured):
        if table.columns.tolist().count(column) != 1:
            raise ValueError(f"{kind.name} must have exactly one column {column!r}")
    if len(measured) != len(kind.signals):
        raise ValueError(
            f"value must list one column for each of the signals {list(kind.signals)}, "
            f"got {value!r}"
        )
    if table[id].isna().any():
        raise ValueError(
            f"{kind.name} has no {id!r} in row {int(table[id].isna().argmax())}; fill it in "
            "(pandas reads the text NA as missing unless keep_default_na=False)"
        )
    who, found = pd.factorize(table[id])
    order = np.argsort([str(participant) for participant in found])
    who, ids = np.argsort(order)[who], found[order].tolist()
    if len(ids) > kind.size or (len(ids) < kind.size and not may_lack):
        raise ValueError(
            f"{kind.name} has {len(ids)} participants in column {id!r}, but the query has "
            f"count={kind.size}; correct the count or the rows"
        )
    ids += ["absent"] * (kind.size - len(ids))
    when, stamps = pd.factorize(
        _as_stamps(pd.Index(table[time]), f"column {time!r} of {kind.name}"), sort=True
    )
    repeated = pd.Index(who * len(stamps) + when).duplicated()
    if repeated.any():
        row = int(repeated.argmax())
        raise ValueError(
            f"{kind.name} has duplicate rows for participant {ids[who[row]]!r} at time "
            f"{stamps[when[row]]}; keep one of them"
        )
    readings = _values(table[measured])
    shape = (kind.size, len(measured), len(stamps))
    values = np.ma.MaskedArray(np.zeros(shape, dtype=readings.dtype), mask=np.ones(shape, bool))
    values[who, :, when] = readings
    return Block(values, ids, stamps)


def _values(table: pd.DataFrame) -> NDArray[Any]:
    """The cells, as objects unless one NumPy type holds them all exactly."""
    types = set(table.dtypes)
    plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in types)
    fits = plain and all(kind.itemsize <= 8 for kind in types)
    if (plain and len(types) == 1) or (fits and not (table.abs() >= 2.0**53).any(axis=None)):
        return table.to_numpy(dtype=types.pop() if len(types) == 1 else float)
    return table.to_numpy(dtype=object)


def _as_stamps(index: pd.Index, name: str) -> Any:
    """A NumPy array of numbers, or a pandas index of dates or durations."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    stamps = index
    if index.dtype.kind not in "iufMm" and index.nlevels == 1:
        stamps = _parsed_dates(index)
    if index.nlevels > 1 or stamps.hasnans:
        row = 0 if index.nlevels > 1 else int(stamps.isna().argmax())
        raise ValueError(
            f"{name} has no time stamp in row {row}; give numbers or dates, "
            "for instance through pandas.to_datetime"
        )
    return stamps.to_numpy() if stamps.dtype.kind in "iuf" else stamps


def _parsed_dates(index: pd.Index) -> pd.Index:
    """Only ISO dates are read, because 01/02/2024 could be either of two days."""
    if index.inferred_type in ("integer", "floating", "mixed-integer-float"):
        return pd.Index(pd.to_numeric(index))
    try:
        return pd.to_datetime(index, format="ISO8601", errors="coerce")
    except ValueError:  # Mixed offsets, as across a clock change.
        return pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
