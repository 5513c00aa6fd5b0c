"""Labels: participants' ids, and the names of signals."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import participant_key
from .cells import is_blank


def as_list(labels: Any, name: str) -> list[Any]:
    """The entries of a list, an array or a column of any library, as Python objects."""
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(labels, method) and np.ndim(labels):
            return getattr(labels, method)()
    if isinstance(labels, str | bytes | set | frozenset) or not np.iterable(labels):
        raise TypeError(f"{name} must be a list, got {type(labels).__name__}")
    return list(labels)


def id_list(labels: Any, name: str) -> list[Any]:
    """Ids as a list, once it is sure that floats have not rounded them."""
    ids = as_list(labels, name)
    dtype = getattr(labels, "dtype", None)
    if getattr(dtype, "kind", "") == "f" and getattr(dtype, "itemsize", 8) < 8:
        require_exact(np.asarray(labels), name)
    require_exact(ids, name)
    return ids


def require_exact(labels: Collection[Any] | NDArray[Any], name: str) -> None:
    """Refuse floats so large that several whole numbers round to each.

    One null turns a column of integers into floats. That would merge some participants, and split
    those who also have rows in a part of the table that kept its integers.
    """
    for label in () if _are_plain(labels) else labels:
        if isinstance(label, tuple):
            require_exact(label, name)
        elif isinstance(label, float | np.floating):
            digits = 53 if isinstance(label, float) else np.finfo(label.dtype).nmant + 1
            if 2.0**digits <= abs(float(label)) < np.inf:
                raise ValueError(
                    f"{name} holds floats that are too large to tell whole numbers apart, as "
                    "happens when one of them is null; read the file with "
                    'dtype_backend="numpy_nullable", or read that column as text'
                )


def keys_of(ids: Sequence[Any]) -> list[Any]:
    """Each id's `participant_key`, or None for a null."""
    if _are_plain(ids):
        return list(map(str, ids))
    return [None if is_blank(id) else participant_key(id) for id in ids]


def _are_plain(labels: Collection[Any] | NDArray[Any]) -> bool:
    """Whole numbers and text need no closer look, which saves time."""
    return set(map(type, labels)) <= {int, str}


def require_distinct(ids: Sequence[Any], name: str, what: str) -> None:
    keys = list(map(str if _are_plain(ids) else participant_key, ids))
    if len(set(keys)) < len(keys):
        twice = ids[keys.index(Counter(keys).most_common(1)[0][0])]
        raise ValueError(f"{name} has the duplicate {what} {twice!r}; none may be repeated")


def abridged(names: list[Any]) -> str:
    return f"{names[:20]}" + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def match_names(
    labels: Sequence[Any], names: Sequence[str], what: str, may_lack: bool = False
) -> list[int]:
    """The position in `labels` of each of `names`, or -1 for one that it `may_lack`.

    Labels that are none of the names go by position. No position is given twice.
    """
    texts = [label if isinstance(label, str) else None for label in labels]
    found = [texts.index(name) if name in texts else -1 for name in names]
    named = [place for place in found if place >= 0]
    once_each = len(set(named)) == len(named) == sum(text in names for text in texts)
    if once_each and (len(named) == len(names) or (may_lack and 0 < len(named) == len(labels))):
        return found
    in_place = all(
        text == name or text not in names for text, name in zip(texts, names, strict=False)
    )
    if len(labels) == len(names) and in_place:
        return list(range(len(names)))
    raise ValueError(
        f"{what} must have one column for each of {list(names)}, under those names or in that "
        f"order, got {list(labels[:20])}"
    )
