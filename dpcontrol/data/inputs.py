"""Known public inputs, matched to the query by name and to the data by date."""

import math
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


class KnownInputs(tuple[str, ...]):
    """The names of known inputs that may differ between participants.

    `counts` has the number of participants of each query, with 0 for a query that takes no known
    inputs. It is None if presence varies.
    """

    counts: tuple[int, ...] | None

    def __new__(cls, names: Sequence[str], counts: tuple[int, ...] | None = None) -> "KnownInputs":
        known = super().__new__(cls, names)
        known.counts = counts
        return known


def read_inputs(
    inputs: Any,
    known: Sequence[str],
    steps: int,
    stamps: Any = None,
    first_row: int | None = None,
    time: Any = None,
) -> Array:
    """The inputs with the names `known`, as a new array of (inputs, time).

    Only their mean over a query's participants moves the sum of linear models. If several queries
    have inputs of their own, these means follow one another, as (queries * inputs, time).
    `stamps`, `first_row` and the name `time` of the column of times are those of the data.
    """
    if steps == 1 and (values := _one_plain_step(inputs, len(known))) is not None:
        return values  # A control loop spends its time here.
    if inputs is None and not known:
        return np.zeros((0, steps))
    each = participants_inputs(inputs, known, steps, stamps, first_row, time)
    return np.vstack([own.mean(axis=0) for own in each])


def _one_plain_step(inputs: Any, count: int) -> Array | None:
    """Finite floats, one for each input, as (inputs, 1); None for all else."""
    if type(inputs) is np.ndarray and inputs.shape == (count,):
        inputs = inputs.tolist()
    values = inputs if type(inputs) is list else [inputs]
    if not values or len(values) != count:
        return None
    for value in values:
        if not (isinstance(value, float) and math.isfinite(value)):
            return None
    return np.array(values).reshape(count, 1)


def participants_inputs(inputs: Any, known: Sequence[str], steps: int, *dating: Any) -> list[Array]:
    """(participants, inputs, time) for each query, where one row may stand for all participants.

    If the inputs are the same for all queries, the list holds just that one row. `dating` are the
    last arguments of `read_inputs`.
    """
    if inputs is None and not known:
        return [np.zeros((1, 0, steps))]
    if inputs is None:
        raise ValueError(f"the model needs its known inputs {list(known)}; pass them as inputs=")
    if not known:
        raise ValueError(
            "inputs= was given, but the model has no known inputs; leave it out, or list them in "
            "the query's known_inputs"
        )
    counts = known.counts if isinstance(known, KnownInputs) else (1,)
    if counts and _is_one_for_each(inputs, len(counts), len(known) * steps):
        pairs, unused = list(zip(inputs, counts, strict=True)), np.zeros((1, len(known), steps))
        if any(own is None and count for own, count in pairs):
            raise ValueError("inputs holds None for a query that has known inputs; give its values")
        return [_in_rows(own, known, n, steps, *dating) if n else unused for own, n in pairs]
    rows = _in_rows(inputs, known, sum(counts) if counts else None, steps, *dating)
    if not counts or len(rows) == 1:
        return [rows]
    parts = np.split(rows, np.cumsum(counts)[:-1])
    return [part if len(part) else np.zeros(rows[:1].shape) for part in parts]


def _is_one_for_each(inputs: Any, queries: int, common_size: int) -> bool:
    """Whether `inputs` is a list with an entry for each query, and not one for each input."""
    if not (isinstance(inputs, list | tuple) and len(inputs) == queries):
        return False
    if any(own is None or isinstance(own, Mapping) for own in inputs):
        return True
    try:
        return sum(map(np.size, inputs)) > common_size
    except ValueError:  # An entry is ragged, which is reported when it is read.
        return False


def _in_rows(
    inputs: Any,
    names: Sequence[str],
    participants: int | None,
    steps: int,
    stamps: Any = None,
    first_row: int | None = None,
    time: Any = None,
) -> Array:
    """(1, inputs, time), or a row for each of the `participants`."""
    if type(inputs) is not np.ndarray:
        if is_xarray(inputs):
            inputs = _as_table(inputs, names, time)
        if isinstance(inputs, Mapping):
            given = [inputs[list(inputs)[at]] for at in match_names(list(inputs), names, "inputs")]
            each = [
                _in_rows(own, ["input 0"], participants, steps, stamps, first_row) for own in given
            ]
            return np.concatenate(np.broadcast_arrays(*each), axis=1)
        if is_table(inputs):
            inputs = _from_table(inputs, names, steps, stamps, first_row, time)
    values, count = finite_array("inputs", inputs), len(names)
    common = (count, steps)
    if values.shape in (common, (1, *common)) or (values.size == count * steps and 1 in common):
        return values.reshape(1, *common)
    if _without_ones(values.shape[1:]) == _without_ones(common) and values.ndim:
        if len(values) == participants:
            return values.reshape(-1, *common)
        if participants is None:
            raise ValueError(
                f"inputs has shape {values.shape}, but with presence='varying' the filter cannot "
                f"follow inputs that differ between participants; pass (inputs, time) = {common} "
                "with the mean over those present, and model the differences as noise"
            )
    each_one = f", or (participants, inputs, time) = {participants, *common}"
    raise ValueError(
        f"inputs has shape {values.shape}, but must be (inputs, time) = {common}"
        + each_one * ((participants or 0) > 1)
    )


def _without_ones(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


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
