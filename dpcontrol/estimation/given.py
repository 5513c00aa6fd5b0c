"""A postfilter that was given as a system."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, finite_array
from ..core.evidence import Evidence
from ..core.systems import Matrices, checked_matrices
from .fixed import ErrorGrowth, FixedFilter, Growth
from .postfilter import Estimate, Postprocessor


class FixedState(NamedTuple):
    state: Array
    growth: Growth
    watching: Any


class FixedPostprocessor:
    """Runs `system` from `initial`. A `watcher` runs beside it, only for its check of the model.

    Any `warning` is given at the first step.
    """

    def __init__(
        self,
        system: Matrices,
        initial: Array,
        growth: ErrorGrowth,
        watcher: Postprocessor | None = None,
        warning: str = "",
    ) -> None:
        self.system, self._filter = system, FixedFilter(system)
        self._growth, self._watcher, self._warning = growth, watcher, warning
        self._start = FixedState(initial, growth.start(), watcher and watcher.start())

    def start(self) -> FixedState:
        return self._start

    def run(self, before: FixedState, evidence: Evidence) -> tuple[Estimate, FixedState]:
        values, state = self._filter.run(before.state, evidence.signals)
        std, growth = self._growth.run(before.growth, values.shape[1])
        alarm, watching = "", None
        if self._watcher is not None:
            (_, _, alarm), watching = self._watcher.run(before.watching, evidence)
        if self._warning and not evidence.first:
            alarm = self._warning
        return Estimate(values, std, alarm), FixedState(state, growth, watching)

    def systems(self) -> Iterator[Matrices]:
        return itertools.repeat(self.system)

    def to_json(self, state: FixedState) -> dict[str, Any]:
        """The system goes with its state, whose coordinates may differ on another machine."""
        return {
            "postprocessor": self.system._asdict(),
            "postprocessor_state": state.state,
            "transients": [],
            "watcher": self._watcher and self._watcher.to_json(state.watching),
        }

    def from_json(self, fields: dict[str, Any], steps: int) -> tuple[Postprocessor, FixedState]:
        system, state = stored_system(fields, self.system)
        watcher = watching = None
        if self._watcher is not None and fields.get("watcher"):
            watcher, watching = self._watcher.from_json(fields["watcher"], steps)
        post = FixedPostprocessor(system, state, self._growth, watcher)
        return post, FixedState(state, self._growth.start(steps), watching)


def matrices_from(entry: dict[str, Any]) -> Matrices:
    """A system from JSON, which keeps no shape for an empty matrix."""
    A, B, C, D = (finite_array(letter, entry[letter]) for letter in "ABCD")
    if not len(A):
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    return Matrices(A, B, C, D)


def stored_system(fields: dict[str, Any], own: Matrices) -> tuple[Matrices, Array]:
    """A checkpoint's postprocessor and its state."""
    system = checked_matrices(matrices_from(fields["postprocessor"]), "postprocessor")
    if system.D.shape != own.D.shape:
        raise ValueError("its postprocessor does not fit the mechanism")
    state = finite_array("postprocessor_state", fields["postprocessor_state"])
    return system, state.reshape(len(system.A))


def same_array(stored: Array, own: Array) -> bool:
    """Whether two arrays differ by no more than another machine's rounding."""
    floor = 1e-12 * np.abs(own).max(initial=0)
    return stored.shape == own.shape and np.allclose(stored, own, rtol=1e-6, atol=floor)


def same_system(stored: Matrices, own: Matrices) -> bool:
    return all(same_array(a, b) for a, b in zip(stored, own, strict=True))
