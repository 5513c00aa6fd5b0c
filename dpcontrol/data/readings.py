"""From data as people have it to one checked block for each query."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.checks import Array, finite_array
from .arrays import Block, Kind, as_array, by_label, is_lazy, with_time_axis
from .stamps import check_period, seconds


class LongColumns(NamedTuple):
    """The columns of a long table, or three Nones."""

    id: Hashable = None
    time: Hashable = None
    value: Any = None


def per_query(data: Any, kinds: Sequence[Kind], listed: bool) -> Sequence[Any]:
    """One entry of `data` for each query. `listed` says that the user gave a list of queries."""
    is_list = isinstance(data, list | tuple)
    if len(kinds) == 1:
        # For a single participant, [readings] and readings are the same array.
        wrapped = is_list and len(data) == 1 and (listed or kinds[0].size > 1)
        return data if wrapped else [data]
    if is_list or ((isinstance(data, np.ndarray) or is_lazy(data)) and data.ndim):
        if len(data) == len(kinds):
            return data
        found = f"{len(data)} entries"
    else:
        found = f"a {type(data).__name__}"
    raise ValueError(
        f"data must be a list with one entry for each of the {len(kinds)} queries, got {found}"
    )


def read_block(data: Any, kind: Kind, columns: LongColumns, may_lack: bool) -> Block:
    if type(data) is np.ndarray and columns == (None, None, None):
        return Block(with_time_axis(data, kind))
    pandas = sys.modules.get("pandas")
    is_table = pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)
    if columns != (None, None, None):
        if not is_table or data.ndim != 2 or any(column is None for column in columns):
            raise ValueError("id, time and value go together, and name columns of a DataFrame")
        from .tables import from_long

        block = from_long(data, kind, *columns, may_lack)
    elif is_table:
        from .tables import from_wide

        block = from_wide(data, kind)
    elif isinstance(data, ct.TimeResponseData):
        block = Block(_outputs(data, kind), None, _times(data))
    elif isinstance(data, list | tuple) and data and isinstance(data[0], ct.TimeResponseData):
        block = _from_responses(data, kind)
    elif isinstance(data, list | tuple) and data and hasattr(data[0], "iloc"):
        raise TypeError(
            f"{kind.name} is a list of tables or series; join them into one table with "
            "pandas.concat(..., axis=1), so that their time stamps line up"
        )
    elif isinstance(data, str | bytes | dict | None):
        raise TypeError(
            f"{kind.name} must be an array, a table or a response, got {type(data).__name__}"
        )
    else:
        block = Block(as_array(data, kind.name))
    return Block(with_time_axis(block.values, kind), block.ids, block.stamps)


def _outputs(response: ct.TimeResponseData, kind: Kind) -> Any:
    """Several traces are several participants."""
    values = response.y.swapaxes(0, 1) if response.y.ndim == 3 else response.y
    return by_label(values, response.output_labels, kind)


def _times(response: ct.TimeResponseData) -> Any:
    if response.t.dtype.kind in "iuf":
        return response.t
    import pandas as pd

    return pd.Index(response.t)


def _from_responses(responses: Sequence[Any], kind: Kind) -> Block:
    for index, response in enumerate(responses):
        is_response = isinstance(response, ct.TimeResponseData)
        if not (is_response and np.array_equal(response.t, responses[0].t)):
            raise ValueError(
                f"{kind.name}: participant {index} is not a response with the time points of "
                "participant 0; give all the same ones"
            )
    outputs = [_outputs(response, kind) for response in responses]
    outputs = [each[0] if each.ndim == 3 and len(each) == 1 else each for each in outputs]
    return Block(as_array(outputs, kind.name), None, _times(responses[0]))


def common_stamps(blocks: Sequence[Block], kinds: Sequence[Kind], dt: float | bool) -> Any:
    """The time stamps that all blocks share, or None if none has any."""
    if len(blocks) == 1 and blocks[0].stamps is None:
        return None
    steps, stamps = blocks[0].values.shape[2], None
    for block, kind in zip(blocks, kinds, strict=True):
        if block.values.shape[2] != steps:
            raise ValueError(
                f"{kind.name} has {block.values.shape[2]} time steps, but {kinds[0].name} has "
                f"{steps}; give all the same steps"
            )
        if block.stamps is None:
            continue
        if stamps is None:
            check_period(stamps := block.stamps, dt, kind.name)
        elif not np.array_equal(seconds(stamps), seconds(block.stamps)):
            raise ValueError(
                f"{kind.name} has other time stamps than the data before it; align them"
            )
    return stamps


def fill_values(missing: Any, kinds: Sequence[Kind]) -> list[Array | None]:
    """The public value for each signal of each query under the `missing` policy."""
    if isinstance(missing, str | bool | None):
        if missing == "refuse":
            return [None] * len(kinds)
        raise ValueError(
            f"missing must be 'refuse' or the public value to put in each gap, got {missing!r}; "
            "holding or interpolating readings is not offered, because repeating a reading "
            "multiplies its sensitivity"
        )
    values = finite_array("missing", missing)
    if any(values.shape not in ((), (len(kind.signals),)) for kind in kinds):
        raise ValueError(f"missing must be one number, or one for each signal, got {missing!r}")
    return [np.broadcast_to(values, len(kind.signals)) for kind in kinds]


def read_inputs(inputs: Any, known: int, steps: int) -> Array:
    """The known public inputs as (inputs, time)."""
    if inputs is None and not known:
        return np.zeros((0, steps))
    if inputs is None or not known:
        raise ValueError(
            f"the queries have {known} known inputs; pass inputs= exactly when they have some"
        )
    if hasattr(inputs, "iloc"):
        inputs = inputs.sort_index().to_numpy().T if steps > 1 else inputs.to_numpy().T
    values = finite_array("inputs", inputs)
    if values.shape == (known, steps) or (values.size == known * steps and 1 in (known, steps)):
        return values.reshape(known, steps)
    raise ValueError(
        f"inputs has shape {values.shape}, but must be (inputs, time) = {known, steps}"
    )
