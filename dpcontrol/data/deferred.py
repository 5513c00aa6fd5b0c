"""Long tables that are read a part at a time: Dask tables, lazy scans and queries.

Each part's rows are dealt into buckets by a hash of the participant's key. A bucket then holds all
the rows of its participants, and is read as a small table is. Workers only add up totals, which is
repeatable; filtering and noise stay with the caller.

Tasks return their refusals and do not raise them, as Dask logs the arguments of a failed task.
"""

import importlib.util
import pickle
import re
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any, NamedTuple, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.blocks import Fault, Reducer, Tile, participant_key, reduce_tiles
from .arrays import Recording
from .blocks import TiledReadings, merged_lazily, opaque
from .calendars import Grid
from .frames import guarded, is_dask, is_dataset, native, to_pandas, without_rows, wrapped
from .long import Layout, grid_for, participants
from .notices import reading_rows, warn
from .rows import Rows, absent_tiles, check_count, one_for_each_step, ranked, tiles_of
from .stamps import as_stamps
from .timepts import Bins

T = TypeVar("T")

_ROWS_AT_ONCE = 2**19  # About 50 MB of working memory. Fewer rows make more, smaller pieces.


class _Plan(NamedTuple):
    """How a row gets its step: by `bins`, by its place among the `known` stamps, or not at all."""

    layout: Layout
    bins: Bins | None = None
    known: pd.Index | None = None
    grid: Grid | None = None

    @property
    def stamps(self) -> Any:
        steps = self.bins or self.grid
        return None if steps is None else steps.stamps

    def rows(self, frame: pd.DataFrame) -> Rows:
        if self.bins is not None:
            return self.layout.binned(frame, self.bins)
        if self.known is None or self.grid is None:
            return self.layout.untimed(frame)
        codes, stamps = self.layout.distinct_times(frame)
        places = self.known.get_indexer(stamps)
        if places.min(initial=0) < 0:
            raise ValueError(f"{self.layout.schema.name} changed while it was read; try again")
        return self.layout.rows(frame, self.stamps, self.grid.places[places][codes], None)


def from_deferred(
    table: Any, layout: Layout, dt: float | bool, bins: Bins | None, may_lack: bool
) -> Recording:
    plan = _Plan(layout, bins)
    layout.check_types(without_rows(table, layout.schema.name, layout.columns), table, bins)
    if bins is None:
        plan = _Plan(
            layout, None, *grid_for(_all_stamps(table, layout), layout.schema, dt, may_lack)
        )
    return Recording(_Deferred(table, plan, may_lack), None, plan.stamps)


def reduce_untimed(table: Any, layout: Layout, reducer: Reducer[T]) -> T | Fault:
    return _Deferred(table, _Plan(layout), False).reduce(reducer)


class _Deferred(TiledReadings):
    def __init__(self, table: Any, plan: _Plan, may_lack: bool) -> None:
        if not (is_dask(table) or _batch_reader(table)):
            warn(
                f"{plan.layout.schema.name} is lazy, but this version of its library cannot hand "
                "it over in parts, so it is read into memory whole; for more rows than fit there, "
                "upgrade the library, install pyarrow, or pass a pyarrow.dataset"
            )
        self._table, self._plan, self._may_lack = table, plan, may_lack
        schema, stamps = plan.layout.schema, plan.stamps
        self.shape = schema.size, len(schema.signals), 0 if stamps is None else len(stamps)

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        schema, counting = self._plan.layout.schema, _Counting(reducer)
        run = _through_shuffle if _on_cluster(self._table) else _through_file
        with reading_rows(schema.hidden):
            result = _unless_refused(run(self._table, self._plan, counting))
            if isinstance(result, Fault):
                return result
            total, found = result
            check_count(found, schema, self._may_lack)
        if schema.size is None:
            return total
        return reduce_tiles(absent_tiles(found, schema, self.shape[2]), reducer, total)


class _Counting(NamedTuple):
    """A reducer whose total is another's, and the number of participants."""

    inner: Reducer[Any]

    def start(self) -> list[Any]:
        return [self.inner.start(), 0]

    def add(self, total: list[Any], tile: Tile) -> Fault | None:
        total[1] += len(tile.ids)
        return self.inner.add(total[0], tile)

    def merge(self, part: list[Any], total: list[Any]) -> None:
        total[1] += part[1]
        self.inner.merge(part[0], total[0])


def _dealt(part: Any, plan: _Plan, buckets: int) -> list[bytes]:
    """The rows of one part for each bucket, packed. The first bucket gets any refusal."""
    rows = _attempt(plan.rows, part, plan.layout)
    if isinstance(rows, Exception):
        return [pickle.dumps(rows), *[b""] * (buckets - 1)]
    keys = (participant_key(id).encode(errors="surrogatepass") for id in rows.ids)
    bucket = np.fromiter(map(zlib.crc32, keys), np.int64, len(rows.ids)) % buckets
    members = _split(bucket, buckets)
    place = np.empty(len(bucket), np.int32)
    for own in members:
        place[own] = np.arange(len(own))
    pieces = []
    for own, chosen in zip(members, _split(bucket[rows.who], buckets), strict=True):
        piece = rows.take(chosen)
        piece = piece._replace(ids=[rows.ids[each] for each in own.tolist()], who=place[piece.who])
        pieces.append(pickle.dumps(piece) if len(chosen) else b"")
    return pieces


def _split(bucket: NDArray[Any], buckets: int) -> list[NDArray[np.intp]]:
    """The indices of each bucket's entries."""
    order = np.argsort(bucket.astype(np.min_scalar_type(buckets)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(bucket, minlength=buckets))[:-1])


def _reduce_bucket(packed: Sequence[bytes], plan: _Plan, reducer: Reducer[T], total: T) -> Any:
    """Add all the pieces of one bucket to `total`, and return that or a refusal."""
    pieces = [pickle.loads(each) for each in packed if each]
    if refusals := [piece for piece in pieces if isinstance(piece, Exception)]:
        return refusals[0]
    if not pieces:
        return total
    ids, places = participants([id for piece in pieces for id in piece.ids], "ids")
    firsts = np.cumsum([0, *(len(piece.ids) for piece in pieces)])
    who = [places[first + piece.who] for first, piece in zip(firsts, pieces, strict=False)]
    others: Any = zip(*(piece[2:] for piece in pieces), strict=True)
    others = [None if each[0] is None else np.concatenate(each) for each in others]
    rows, schema, stamps = Rows(ids, np.concatenate(who), *others), plan.layout.schema, plan.stamps
    del pieces, who, others
    try:
        rows = ranked(rows) if stamps is None else one_for_each_step(rows, schema, stamps)
        return reduce_tiles(tiles_of(rows, schema.size and len(stamps)), reducer, total)
    except ValueError as refusal:
        return refusal.with_traceback(None)


def _through_file(table: Any, plan: _Plan, reducer: Reducer[T]) -> Any:
    """On one machine the buckets wait in a file that has no name, and ends with the process."""
    buckets, total = _bucket_count(table, plan.layout), reducer.start()
    if buckets == 1 and not is_dask(table):
        return _reduce_bucket(_dealt(table, plan, 1), plan, reducer, total)
    with tempfile.TemporaryFile(prefix="dpcontrol-") as file:
        spill = _Spill(file)
        parts = map_parts(table, plan.layout, lambda part: spill.write(_dealt(part, plan, buckets)))
        for bucket in range(buckets):
            packed = [spill.read(*starts[bucket : bucket + 2]) for starts in parts]
            total = _reduce_bucket(packed, plan, reducer, total)
            if isinstance(total, Fault | Exception):
                break
    return total


class _Spill:
    """A file to which several threads append."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()

    def write(self, pieces: list[bytes]) -> NDArray[Any]:
        """Returns where each piece starts, and where the last one ends."""
        with self._lock:
            first = self._file.tell()
            self._file.writelines(pieces)
        return np.cumsum([first, *map(len, pieces)])

    def read(self, first: int, last: int) -> bytes:
        self._file.seek(first)
        return self._file.read(last - first)


def _through_shuffle(table: Any, plan: _Plan, reducer: Reducer[T]) -> Any:
    """On a cluster Dask moves the pieces, and starts again if it loses a worker."""
    import dask

    def run() -> Any:
        pieces = _needed(table, plan.layout).map_partitions(
            partial(_dealt_table, plan=plan, buckets=table.npartitions),
            meta=_as_table([]),
            enforce_metadata=False,
            clear_divisions=True,
        )
        shared = opaque(plan), opaque(reducer)
        parts = pieces.shuffle("bucket", ignore_index=True).to_delayed()
        totals = [dask.delayed(_reduce_buckets)(part, *shared) for part in parts]
        return merged_lazily(totals, reducer).compute()

    return guarded(run, plan.layout.schema.name)


def _dealt_table(part: Any, plan: _Plan, buckets: int) -> pd.DataFrame:
    return _as_table(_dealt(part, plan, buckets))


def _as_table(pieces: list[bytes]) -> pd.DataFrame:
    return pd.DataFrame(
        {"bucket": np.arange(len(pieces)), "piece": pd.Series(pieces, dtype=object)}
    )


def _reduce_buckets(pieces: pd.DataFrame, plan: _Plan, reducer: Reducer[T]) -> Any:
    total = reducer.start()
    for _, packed in pieces.groupby("bucket")["piece"]:
        total = _reduce_bucket(packed.tolist(), plan, reducer, total)
        if isinstance(total, Fault | Exception):
            break
    return total


def _all_stamps(table: Any, layout: Layout) -> Any:
    """The distinct times in the table, from a pass over that column alone."""
    times = layout._replace(id=None, values=(), group=None)
    union, read = _Union(), partial(_part_stamps, layout=times)
    if is_dask(table):
        found = guarded(
            lambda: merged_lazily(_dask_tasks(table, times, read), union).compute(),
            layout.schema.name,
        )
    else:
        found = []
        for part in _parts(table, times):
            union.merge(_unless_refused(read(part)), found)
    found = _unless_refused(found)
    return as_stamps(found[0], layout.time_name) if found else np.empty(0)


def _part_stamps(part: Any, layout: Layout) -> Any:
    found = _attempt(layout.distinct_times, part, layout)
    if isinstance(found, Exception):
        return found
    return [pd.Index(found[1])] if len(found[1]) else []


class _Union:
    """Merges lists of at most one index."""

    def merge(self, part: list[pd.Index], total: list[pd.Index]) -> None:
        total[:] = [total[0].append(part).unique()] if total else part


def _attempt(read: Callable[[pd.DataFrame], T], part: Any, layout: Layout) -> T | Exception:
    try:
        return read(to_pandas(part, layout.schema.name, layout.columns))
    except (ValueError, TypeError) as refusal:
        return type(refusal)(re.sub(r" in row \d+", " in some row", str(refusal)))


def _unless_refused(result: Any) -> Any:
    if isinstance(result, Exception):
        raise result
    return result


def _on_cluster(table: Any) -> bool:
    distributed = sys.modules.get("distributed")
    if distributed is None or not is_dask(table):
        return False
    get = sys.modules["dask.base"].get_scheduler(collections=[table])
    return isinstance(getattr(get, "__self__", None), distributed.Client)


def _bucket_count(table: Any, layout: Layout) -> int:
    if is_dask(table):
        return table.npartitions

    def rows() -> int:
        if is_dataset(table):
            return table.count_rows()
        return wrapped(table).lazy().select(nw.len()).collect().item()

    return guarded(rows, layout.schema.name) // _ROWS_AT_ONCE + 1


def map_parts(table: Any, layout: Layout, function: Callable[[Any], T]) -> Sequence[T]:
    """`function` of each part of the table, run in this process."""
    if not is_dask(table):
        return [function(part) for part in _parts(table, layout)]
    import dask

    def run() -> Sequence[T]:
        in_turn = dask.base.get_scheduler(collections=[table]) is dask.local.get_sync
        tasks = _dask_tasks(table, layout, function)
        return dask.compute(*tasks, scheduler="sync" if in_turn else "threads")

    return guarded(run, layout.schema.name)


def _dask_tasks(table: Any, layout: Layout, function: Callable[[Any], Any]) -> list[Any]:
    import dask

    task = dask.delayed(function)
    return [task(part) for part in _needed(table, layout).to_delayed()]


def _needed(table: Any, layout: Layout) -> Any:
    if table.ndim == 1:
        return table
    own = table.columns.tolist()
    return table[[name for name in layout.columns if name in own] or own[:1]]


def _batch_reader(table: Any) -> str | None:
    """The name of the method that gives the rows in parts: of pyarrow, polars or DuckDB."""
    methods = ["to_batches", "collect_batches"]
    if importlib.util.find_spec("pyarrow"):
        methods += ["to_arrow_reader", "fetch_arrow_reader"]
    return next((method for method in methods if hasattr(type(native(table)), method)), None)


def _parts(table: Any, layout: Layout) -> Iterator[Any]:
    """The needed columns in batches; all at once if the library cannot do that."""

    def batches() -> Iterator[Any]:
        if is_dataset(table):
            return table.to_batches(
                layout.columns,
                batch_size=_ROWS_AT_ONCE,
                batch_readahead=1,
                fragment_readahead=1,
                use_threads=False,
            )
        scan = wrapped(table).select(layout.columns).to_native()
        if (method := _batch_reader(table)) is None:
            return iter([scan])
        size = "chunk_size" if method == "collect_batches" else "batch_size"
        return iter(getattr(scan, method)(**{size: _ROWS_AT_ONCE}))

    parts = guarded(batches, layout.schema.name)
    while (part := guarded(lambda: next(parts, None), layout.schema.name)) is not None:
        yield part
