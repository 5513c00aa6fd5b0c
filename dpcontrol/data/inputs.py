"""Known public inputs, matched to the query by name and to the data by date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.blocks import Fault
from ..core.checks import Array, finite_array
from .arrays import as_floats
from .calendars import TOLERANCE
from .forms import is_table, is_xarray
from .labels import match_names
from .stamps import as_stamps, seconds, sort_of


def read_inputs(
    inputs: Any,
    known: int | Sequence[str],
    steps: int,
    stamps: Any = None,
    first_row: int | None = None,
    time: Any = None,
) -> Array:
    """The inputs as (inputs, time). `known` holds their names, or says how many there are.

    `stamps`, `first_row` and the name `time` of the column of times are those of the data.
    """
    count = known if isinstance(known, int) else len(known)
    if inputs is None and not count:
        return np.zeros((0, steps))
    if inputs is None or not count:
        raise ValueError(
            f"the queries have {count} known inputs; pass inputs= exactly when they have some"
        )
    names = [f"input {index}" for index in range(known)] if isinstance(known, int) else known
    if type(inputs) is not np.ndarray:
        if is_xarray(inputs):
            inputs = _as_table(inputs, names, time)
        if isinstance(inputs, Mapping):
            given = [inputs[list(inputs)[at]] for at in match_names(list(inputs), names, "inputs")]
            inputs = [read_inputs(each, 1, steps, stamps, first_row)[0] for each in given]
        elif is_table(inputs):
            inputs = _from_table(inputs, names, steps, stamps, first_row, time)
    values = finite_array("inputs", inputs)
    if values.shape == (count, steps) or (values.size == count * steps and 1 in (count, steps)):
        return values.reshape(count, steps)
    raise ValueError(
        f"inputs has shape {values.shape}, but must be (inputs, time) = {count, steps}"
    )


def _as_table(inputs: Any, names: Sequence[str], time: Any) -> Any:
    if len(inputs.dims) > 2 or (hasattr(inputs, "data_vars") and len(inputs.dims) > 1):
        raise ValueError(f"inputs must have dimensions of inputs and time, got {list(inputs.dims)}")
    if hasattr(inputs, "data_vars") or inputs.ndim == 1:
        table = inputs.reset_coords(drop=True).to_pandas()
    elif not inputs.ndim:
        return inputs.to_numpy()
    else:
        first = inputs.dims[0]
        time_first = first in ("time", "t", time) or inputs[first].dtype.kind in "Mm"
        named_last = set(inputs.indexes.get(inputs.dims[1], ())) >= set(names)
        table = (inputs if time_first or named_last else inputs.T).to_pandas()
    return table if table.index.name in inputs.indexes else table.reset_index(drop=True)


def _from_table(
    table: Any, names: Sequence[str], steps: int, stamps: Any, first_row: int | None, time: Any
) -> Array:
    from .frames import column_names, to_pandas
    from .wide import matrix, split_time

    if len(getattr(table, "shape", ())) == 1 and steps == 1:
        row = to_pandas(table, "inputs")
        if len(names) > 1 or row.index.dtype.kind == "O":  # One step, labelled by input.
            table = row.T.reset_index(drop=True)
    time = time if time in column_names(table, "inputs") else None
    frame, times, own_row = split_time(table, "inputs", time, names)
    frame = frame.iloc[:, match_names(frame.columns.tolist(), names, "inputs")]
    if times is not None and stamps is not None:
        frame = frame.iloc[_rows_at(as_stamps(times, "the index of inputs"), stamps)]
    elif times is not None and len(frame) > 1:
        frame = frame.iloc[np.argsort(np.asarray(times), kind="stable")]
    elif own_row and first_row is not None and first_row != own_row:
        raise ValueError(
            f"inputs starts at row {own_row}, but data at row {first_row}; slice both alike"
        )
    values = as_floats(matrix(frame, "inputs")[None])
    if isinstance(values, Fault):
        raise TypeError(f"inputs must hold real numbers, but {names[values.signal]!r} does not")
    return values[0]


def _rows_at(times: Any, stamps: Any) -> Any:
    """The row of `times` for each of `stamps`. There may be more rows."""
    numbers = {"numbers", "durations"}
    if sort_of(times) != sort_of(stamps) and {sort_of(times), sort_of(stamps)} != numbers:
        raise ValueError(
            f"inputs is indexed by {sort_of(times)}, but data by {sort_of(stamps)}; give both "
            "the same, or pass inputs as an array of (inputs, time)"
        )
    order, wanted = np.argsort(times, kind="stable"), seconds(stamps)
    slack = TOLERANCE * np.diff(wanted).min() if len(wanted) > 1 else 1e-14 * abs(wanted[0])
    first = np.searchsorted(seconds(times)[order], wanted - slack, side="left")
    found = np.searchsorted(seconds(times)[order], wanted + slack, side="right") - first
    if (found != 1).any():
        at = int(np.argmax(found != 1))
        raise ValueError(
            f"inputs has {found[at] or 'no'} rows at time {stamps[at]}; give one for each step"
        )
    return order[first]
