"""Columns of any table library, through Narwhals, in the one form that the readers take.

That form is pandas', which alone has all that labels and dates need.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from .cells import distinct_cells

try:
    import pandas as pd
except ImportError:
    raise ImportError("reading tables and dates needs pandas; install it") from None

T = TypeVar("T")

_SAMPLED = 2**15  # Rows that are enough to tell whether objects repeat.


def guarded(read: Callable[[], T], name: str) -> T:
    """Run a table library's code, whose own errors may quote a reading."""
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:
        cause = type(error).__name__
    raise ValueError(
        f"{name} could not be read ({cause}); the library's message may show readings, so to "
        "see it, compute or collect the table yourself"
    )


def is_dask(table: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(table, module.DataFrame | module.Series)


def is_dataset(table: Any) -> bool:
    module = sys.modules.get("pyarrow.dataset")
    return module is not None and isinstance(table, module.Dataset)


def is_deferred(table: Any) -> bool:
    """Whether the rows of `table` are yet to be read."""
    if isinstance(table, pd.DataFrame | pd.Series):
        return False
    if is_dask(table) or is_dataset(table):
        return True
    return isinstance(nw.from_native(native(table), pass_through=True), nw.LazyFrame)


def column_names(table: Any, name: str) -> list[Hashable]:
    """The columns, and any named levels of the index."""
    if is_dask(table):
        table = table._meta
    if isinstance(table, pd.DataFrame | pd.Series):
        columns = table.columns.tolist() if table.ndim == 2 else [series_name(table)]
        taken = {None, *(each for each in columns if isinstance(each, str | int | tuple))}
        return columns + [each for each in table.index.names if each not in taken]
    if is_dataset(table):
        return table.schema.names
    return guarded(lambda: list(wrapped(table).collect_schema().names()), name)


def series_name(series: Any) -> Hashable:
    return 0 if series.name is None else series.name


def to_pandas(table: Any, name: str, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """All of a table, or these of its `column_names`, with every value kept exactly."""
    if is_dask(table):
        rows = guarded(table.compute, name)
        numbered = rows.index.name is None and rows.index.dtype.kind == "i"
        # Without divisions, each partition may number its own rows.
        restarts = numbered and not table.known_divisions and rows.index.has_duplicates
        table = rows.reset_index(drop=True) if restarts else rows
    if isinstance(table, pd.Series):
        table = table.to_frame(series_name(table))
    if not isinstance(table, pd.DataFrame):
        return guarded(lambda: _converted(table, columns), name)
    if columns is None:
        return table
    own, level = table.columns.tolist(), table.index.get_level_values
    return _frame(
        columns,
        [table.iloc[:, own.index(each)] if each in own else level(each) for each in columns],
    )


def _frame(names: Sequence[Hashable], columns: Sequence[Any]) -> pd.DataFrame:
    plain = list(map(_without_index, columns))
    frame = pd.DataFrame(dict(enumerate(plain)), copy=False)
    frame.columns = pd.Index(list(names), dtype=object, tupleize_cols=False)
    return frame


def without_rows(table: Any, name: str, columns: Sequence[Hashable]) -> pd.DataFrame:
    """The declared types of these columns of a table whose rows are yet to be read."""
    if is_dask(table):
        return to_pandas(table._meta, name, columns)
    if is_dataset(table):
        return to_pandas(table.schema.empty_table(), name, columns)
    return to_pandas(guarded(lambda: wrapped(table).head(0), name), name, columns)


def is_text(column: Any, table: Any) -> bool:
    """Whether a converted `column` of `table` is declared as text, or as objects that may be."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.api.types.is_string_dtype(dtype.categories.dtype)
    if dtype == np.dtype(object):  # From other libraries these are decimals, or nulls.
        return isinstance(table, pd.DataFrame | pd.Series) or is_dask(table)
    return pd.api.types.is_string_dtype(dtype)


def _without_index(column: Any) -> Any:
    if hasattr(arrow := getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        column = column.astype(pd.ArrowDtype(arrow.value_type))  # type: ignore[union-attr]
    if column.dtype == object:  # Unless told, pandas would infer a type from all the rows.
        return pd.Series(np.asarray(column), dtype=object, copy=False)
    return column.array if isinstance(column, pd.Series | pd.Index) else column


def native(table: Any) -> Any:
    """`table` without the wrapper of whichever of Narwhals' namespaces the user chose."""
    return table.to_native() if type(table).__module__.startswith("narwhals") else table


def wrapped(table: Any) -> Any:
    if type(table).__name__ == "RecordBatch":
        table = sys.modules["pyarrow"].Table.from_batches([table])
    frame = nw.from_native(native(table), allow_series=True)
    return frame.to_frame() if isinstance(frame, nw.Series) else frame


def _converted(table: Any, columns: Sequence[Any] | None) -> pd.DataFrame:
    frame = wrapped(table.to_table(columns) if is_dataset(table) else table)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    names = frame.columns if columns is None else columns
    return _frame(names, [_column(frame.get_column(each)) for each in names])


def _column(series: nw.Series[Any]) -> Any:
    if hasattr(arrow := getattr(series.to_native(), "type", None), "index_type"):
        # Narwhals calls every Arrow dictionary categorical, whatever the type of its values.
        decoded = series.to_native().cast(arrow.value_type)  # type: ignore[union-attr]
        series = nw.from_native(decoded, series_only=True)
    dtype = series.dtype
    if dtype.is_float():
        return series.to_numpy()
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        if not series.null_count():
            return series.to_numpy()
        # As floats, large ids would run together.
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype in (nw.Datetime, nw.Date, nw.Duration):
        stamps, zone = pd.Index(series.to_numpy()), getattr(dtype, "time_zone", None)
        return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        text = series.cast(nw.String)
        labels = text.drop_nulls().unique().to_list()
        if not labels:
            return pd.Categorical.from_codes(np.full(len(text), -1), pd.Index([], dtype=object))
        codes = text.fill_null(labels[0]).replace_strict(
            labels, list(range(len(labels))), return_dtype=nw.Int32
        )
        places = np.where(text.is_null().to_numpy(), -1, codes.to_numpy())
        return pd.Categorical.from_codes(places, pd.Index(labels, dtype=object), validate=False)
    return np.fromiter(series.to_list(), object, len(series))


def readings_in(column: pd.Series, name: str) -> NDArray[Any]:
    """A column of readings in a NumPy type that holds them exactly, masked where they are null."""
    dtype = column.dtype
    if dtype.kind in "Mmc":
        raise TypeError(
            f"{name} must hold real numbers, but its column {column.name!r} holds {dtype}"
        )
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return np.ma.MaskedArray(values, column.isna().to_numpy())
    return column.astype(object).to_numpy()


def distinct(column: Any) -> tuple[NDArray[Any], pd.Index]:
    """Each row's place among the column's different cells, or -1 for a null; and those cells.

    pandas is trusted to compare only numbers and dates, and Arrow to compare its own text.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = pd.Categorical(column)
        codes, used = distinct(categories.codes)
        if len(used) and used.min() < 0:
            null = int(used.argmin())
            codes, used = np.where(codes == null, -1, codes - (codes > null)), used.delete(null)
        return codes, categories.categories[used]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        numbers = np.asarray(column)
        least = int(numbers.min())
        if (span := int(numbers.max()) - least + 1) <= len(numbers):  # A table beats hashing.
            offsets, seen = np.subtract(numbers, least, dtype=np.int64), np.zeros(span, bool)
            seen[offsets] = True
            codes = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
            return codes, pd.Index(np.flatnonzero(seen) + least)
    dtype = column.dtype
    if dtype == np.float16:  # No index holds these.
        return _distinct_objects(np.fromiter(column.to_numpy(), object, len(column)))
    in_arrow = pd.api.types.is_string_dtype(dtype) and "pyarrow" in getattr(dtype, "storage", "")
    if in_arrow or dtype.kind in "biufMm" or isinstance(dtype, pd.PeriodDtype):
        codes, labels = pd.factorize(column)
        return codes, pd.Index(labels)
    return _distinct_objects(np.asarray(column, object))


def _distinct_objects(cells: NDArray[Any]) -> tuple[NDArray[Any], pd.Index]:
    addresses = np.frombuffer(cells.tobytes(), np.intp)
    sample = addresses[:: len(cells) // _SAMPLED + 1]
    if len(pd.unique(sample)) < 0.9 * len(sample):
        # Readers of files let equal cells share one object. Finding those first only saves time.
        shared, objects = pd.factorize(addresses)
        rows = np.empty(len(objects), np.intp)
        rows[shared] = np.arange(len(cells))
        codes, found = distinct_cells(cells[rows])
        codes = codes[shared]
    else:
        codes, found = distinct_cells(cells)
    labels = np.fromiter(found, object, len(found))
    return codes, pd.Index(labels, dtype=object, tupleize_cols=False)
