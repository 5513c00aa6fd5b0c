"""Telling the forms of data apart, without importing the libraries that they come from."""

import sys
from typing import Any

_TABLES = {
    "pandas": ("DataFrame", "Series"),
    "polars": ("DataFrame", "LazyFrame", "Series"),
    "pyarrow": ("Table", "RecordBatch"),
    "pyarrow.dataset": ("Dataset",),
    "dask.dataframe": ("DataFrame", "Series"),
    "narwhals": ("DataFrame", "LazyFrame", "Series"),  # The stable classes derive from these.
}


def _is_from(data: Any, module: str, names: tuple[str, ...]) -> bool:
    loaded = sys.modules.get(module)
    return isinstance(data, tuple(getattr(loaded, name, ()) for name in names))


def is_table(data: Any) -> bool:
    """Anything else with columns counts too, lest its rows be taken for participants."""
    if isinstance(data, list | tuple | float | int):
        return False
    return hasattr(type(data), "columns") or any(
        _is_from(data, module, names) for module, names in _TABLES.items()
    )


def is_xarray(data: Any) -> bool:
    return _is_from(data, "xarray", ("DataArray", "Dataset"))
