"""From data as people have it to one checked block for each query."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array, finite_array
from .arrays import Block, Kind, as_array, by_label, is_lazy, with_time_axis
from .forms import is_table, is_xarray
from .labels import read_groups, require_distinct
from .rows import Rows, absent_ids, as_block
from .stamps import grid_of, seconds
from .times import Bins, as_stamps


class Request(NamedTuple):
    """How one query's data is to be read. With `may_lack`, readings that are not there are gaps."""

    dt: float | bool
    may_lack: bool = False
    id: Hashable = None
    time: Hashable = None
    value: Any = None
    bins: Bins | None = None
    group: Any = None


def per_query(data: Any, kinds: Sequence[Kind], listed: bool) -> Sequence[Any]:
    """One entry of `data` for each query. `listed` says that the user gave a list of queries."""
    is_list = isinstance(data, list | tuple)
    if len(kinds) == 1:
        # For a single participant, [readings] and readings are the same array.
        wrapped = is_list and len(data) == 1 and (listed or (kinds[0].size or 0) > 1)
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


def read_block(data: Any, kind: Kind, request: Request) -> Block:
    dt, may_lack, id, time, value, bins, group = request
    if type(data) is np.ndarray and data.size and id is time is value is bins is group is None:
        return Block(with_time_axis(data, kind))  # A thousand queries spend their time here.
    tabular = is_table(data)
    if tabular and kind.hidden and bins is None:
        raise ValueError(
            f"{kind.name} is a table, and with count=None even its first and last time are "
            "private; pass timepts=, the public times of the steps to release"
        )
    if tabular and id is not None and time is not None:
        return _from_long(data, kind, request)
    if is_xarray(data):
        from .wide import from_xarray

        block = from_xarray(data, kind, id, time, value, may_lack)
    elif id is not None or value is not None or (time is not None and not tabular):
        raise ValueError(
            "id, time and value go together, and name columns of a long table, such as a DataFrame"
        )
    elif tabular:
        from .wide import from_wide

        by_rows = dt == 1 and bins is not None and isinstance(bins.stamps, np.ndarray)
        block = from_wide(data, kind, time, may_lack, needs_times=kind.hidden and not by_rows)
    else:
        block = from_array(data, kind)
    if group is not None:
        ids = range(block.values.shape[0]) if block.ids is None else block.ids
        block = block._replace(groups=read_groups(group, ids, block.steps, kind))
    if block.ids is not None:
        require_distinct(block.ids, kind.name, "column")
    if bins is not None:
        return _on_timepts(block, kind, request, bins)
    return _padded(_on_grid(block, kind, dt, may_lack), kind)


def _from_long(table: Any, kind: Kind, request: Request) -> Block:
    from .deferred import from_deferred
    from .frames import is_deferred
    from .long import from_long, layout_of

    layout = layout_of(table, kind, request.id, request.time, request.value, request.group)
    read = from_deferred if is_deferred(table) else from_long
    return read(table, layout, request.dt, request.bins, request.may_lack)


def from_array(data: Any, kind: Kind) -> Block:
    """An array, nested lists or responses."""
    listed = isinstance(data, list | tuple) and len(data) > 0
    if isinstance(data, ct.TimeResponseData):
        values, times = _outputs(data, kind), data.t
    elif listed and isinstance(data[0], ct.TimeResponseData):
        values, times = _from_responses(data, kind), data[0].t
    elif listed and any(is_table(each) or is_xarray(each) for each in data):
        raise TypeError(
            f"{kind.name} is a list of tables or series; join them into one table with "
            "pandas.concat(..., axis=1), so that their time stamps line up"
        )
    elif isinstance(data, str | bytes | dict | None):
        raise TypeError(
            f"{kind.name} must be an array, a table or a response, got {type(data).__name__}"
        )
    else:
        values, times = as_array(data, kind.name), None
    return Block(with_time_axis(values, kind), None, times)


def _outputs(response: ct.TimeResponseData, kind: Kind) -> Any:
    """Several traces are several participants."""
    values = response.y.swapaxes(0, 1) if response.y.ndim == 3 else response.y
    return by_label(values, response.output_labels, kind)


def _from_responses(responses: Sequence[Any], kind: Kind) -> Any:
    for index, response in enumerate(responses):
        is_response = isinstance(response, ct.TimeResponseData)
        if not (is_response and np.array_equal(response.t, responses[0].t)):
            raise ValueError(
                f"{kind.name}: participant {index} is not a response with the time points of "
                "participant 0; give all the same ones"
            )
    outputs = [_outputs(response, kind) for response in responses]
    outputs = [each[0] if each.ndim == 3 and len(each) == 1 else each for each in outputs]
    return as_array(outputs, kind.name)


def _on_grid(block: Block, kind: Kind, dt: float | bool, may_lack: bool) -> Block:
    """Put the steps in order, with gaps for those at which no one reported."""
    if not block.steps:
        raise ValueError(f"{kind.name} is empty: it has no time steps")
    if block.stamps is None:
        if block.first_row and dt == 1:
            return block._replace(stamps=block.first_row + np.arange(block.steps))
        return block
    stamps = as_stamps(block.stamps, f"the index of {kind.name}")
    order = np.argsort(stamps, kind="stable")
    in_order = bool((np.diff(order) == 1).all())
    grid = grid_of(
        stamps if in_order else stamps[order], dt, kind.name, may_lack or kind.size is None
    )
    if in_order and len(grid.stamps) == block.steps:
        return block._replace(stamps=stamps)
    sources = np.full(len(grid.stamps), -1)
    sources[grid.places] = order
    groups = block.groups
    if groups is not None and groups.shape[1] > 1:
        groups = groups[:, sources]
    return block._replace(
        values=_picked(block.values, sources, axis=2), stamps=grid.stamps, groups=groups
    )


def _padded(block: Block, kind: Kind) -> Block:
    """Add gaps for the participants of a fixed count who have no column."""
    found = block.values.shape[0]
    if kind.size is None or found == kind.size:
        return block
    sources = np.append(np.arange(found), np.full(kind.size - found, -1))
    groups = block.groups
    if groups is not None:
        groups = np.vstack([groups, np.full((kind.size - found, groups.shape[1]), -1)])
    ids = [*(block.ids or ()), *absent_ids(found, kind.size)]
    return block._replace(values=_picked(block.values, sources, axis=0), ids=ids, groups=groups)


def _picked(values: Any, sources: NDArray[np.intp], axis: int) -> Any:
    """`values` at `sources` along `axis`, masked where the source is -1."""
    if sources.min() < 0:
        module = sys.modules["dask.array"] if is_lazy(values) else np
        gap = np.ma.MaskedArray(np.zeros((), values.dtype), True)
        gaps = np.ma.resize(gap, (*values.shape[:axis], 1, *values.shape[axis + 1 :]))
        values = (module if is_lazy(values) else np.ma).concatenate([values, gaps], axis=axis)
    return values[(*[slice(None)] * axis, sources)]


def _on_timepts(block: Block, kind: Kind, request: Request, bins: Bins) -> Block:
    """Average over each step what has times of its own; `timepts` only names the other steps."""
    times = block.stamps
    if times is None and kind.hidden and block.first_row is not None:
        # How many rows there are is private, so it cannot be compared with timepts.
        times = block.first_row + np.arange(block.steps, dtype=float)
    if times is None:
        if block.steps != len(bins.stamps):
            raise ValueError(
                f"{kind.name} has {block.steps} steps and no time stamps, but timepts has "
                f"{len(bins.stamps)} times; give one for each step"
            )
        return _padded(block._replace(stamps=bins.stamps), kind)
    from .long import with_values

    step, ticks = bins.locate(times, kind.hidden, f"the index of {kind.name}")
    inside, size = np.flatnonzero(step >= 0), block.values.shape[0]
    values, groups = block.values[:, :, inside], block.groups
    values = values.compute() if is_lazy(values) else values
    if groups is not None:
        groups = np.broadcast_to(groups, (size, block.steps))[:, inside].ravel()
    rows = Rows(
        range(size) if block.ids is None else block.ids,
        np.repeat(np.arange(size), len(inside)),
        np.tile(step[inside], size),
        np.empty((size * len(inside), 0)),
        groups,
        np.tile(ticks[inside], size),
    )
    columns = [values[:, signal].ravel() for signal in range(len(kind.signals))]
    found = with_values(rows, columns, kind, bins.stamps)
    return as_block(found, kind, bins.stamps, request.may_lack)


def common_stamps(blocks: Sequence[Block], kinds: Sequence[Kind]) -> Any:
    """The time stamps that all blocks share, or None if none has any."""
    if len(blocks) == 1:
        return blocks[0].stamps
    steps, stamps = blocks[0].steps, None
    first_row = next((block.first_row for block in blocks if block.first_row), None)
    for block, kind in zip(blocks, kinds, strict=True):
        if block.steps != steps:
            raise ValueError(
                f"{kind.name} has {block.steps} time steps, but {kinds[0].name} has "
                f"{steps}; give all the same steps"
            )
        stamps = block.stamps if stamps is None else stamps
        if block.first_row not in (None, 0, first_row) or not (
            block.stamps is None or np.array_equal(seconds(stamps), seconds(block.stamps))
        ):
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
