"""Immutable objects, and a python-control system that is one."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ..core.checks import finite_array, frozen, whole
from ..core.sparse import entries, from_entries, is_sparse
from ..core.systems import Matrices, Timebase, static


class Immutable:
    """Refuses changes once `_seal` is called, and copies by calling its constructor again."""

    _mutable: tuple[str, ...] = ()
    _arguments: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def _seal(self, *args: Any, **kwargs: Any) -> None:
        self._arguments = args, kwargs

    def __setattr__(self, name: str, value: Any) -> None:
        if self._arguments is not None and name not in self._mutable:
            self.__delattr__(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable; build a new one to change {name}"
        )

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _rebuild, (type(self), self._arguments)


def _rebuild(kind: type, arguments: tuple[tuple[Any, ...], dict[str, Any]]) -> Any:
    return kind(*arguments[0], **arguments[1])


class FrozenStateSpace(Immutable, ct.StateSpace):
    """A `control.StateSpace` that cannot change, and that can be copied and pickled."""

    # python-control sets these while it simulates and interconnects.
    _mutable = ("name", "_current_params")

    def __init__(self, matrices: Matrices, dt: Timebase, **labels: Any) -> None:
        self._set_up(matrices, dt, **labels)
        self._seal(self.matrices, dt, **labels)

    def _set_up(self, matrices: Matrices, dt: Timebase, **labels: Any) -> None:
        ct.StateSpace.__init__(self, *matrices, dt=dt, remove_useless_states=False, **labels)
        self.matrices = Matrices(*map(frozen, matrices))
        self.A, self.B, self.C, self.D = self.matrices

    def append(self, other: Any) -> ct.StateSpace:
        """As `control.StateSpace.append`, which would set the sampling time of this system."""
        return ct.StateSpace(self).append(other)


def labels_of(sys: object) -> dict[str, Any]:
    """The keywords that give another system the names of `sys`. SciPy's have none."""
    if not isinstance(sys, ct.InputOutputSystem):
        return {}
    labels = {"inputs": list(sys.input_labels), "outputs": list(sys.output_labels)}
    if isinstance(sys, ct.StateSpace):
        labels["states"] = list(sys.state_labels)
    return labels | ({} if sys.name.startswith("sys[") else {"name": sys.name})


def system_fields(sys: FrozenStateSpace) -> dict[str, Any]:
    """The matrices and names of `sys`, for a file."""
    return {**sys.matrices._asdict(), "names": labels_of(sys)}


def system_from(fields: dict[str, Any]) -> FrozenStateSpace:
    """The system that `system_fields` wrote, with the sampling period ``fields["dt"]``."""
    return FrozenStateSpace(matrices_from(fields), fields["dt"], **fields["names"])


def matrices_fields(system: Matrices) -> dict[str, Any]:
    """A system for a file. A sparse D is written as its entries."""
    if not is_sparse(system.D):
        return system._asdict()
    listed = dict(zip(("rows", "columns", "values"), entries(system.D), strict=True))
    return system._asdict() | {"D": listed | {"shape": system.D.shape}}


def matrices_from(fields: dict[str, Any]) -> Matrices:
    """A system from JSON, which keeps no shape for an empty matrix."""
    if isinstance(given := fields["D"], dict):
        rows, columns = (np.array(given[name], dtype=np.intp) for name in ("rows", "columns"))
        shape = tuple(whole("shape", size) for size in given["shape"])
        if len(shape) != 2 or max(shape) > len(rows):
            raise ValueError("a sparse matrix must have an entry for each row and column")
        return static(from_entries(rows, columns, finite_array("D", given["values"]), shape))
    A, B, C, D = (finite_array(letter, fields[letter]) for letter in "ABCD")
    return Matrices(A, B, C, D) if len(A) else static(D)
