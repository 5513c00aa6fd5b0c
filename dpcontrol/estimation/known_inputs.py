"""Postfilters whose models take other known inputs than the ones that the user gives."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.systems import Matrices
from .postfilter import Estimate, Postfilter, Smoothed


class InputAdapter(Postfilter):
    """The postfilter `inner`, with the known inputs rearranged before each call."""

    def __init__(self, inner: Postfilter) -> None:
        self.inner, self.mse = inner, inner.mse

    @abstractmethod
    def arranged(self, inputs: Array) -> tuple[Postfilter, Array]:
        """The postfilter to call for these inputs, and the inputs that it takes."""

    def _call(self, method: str, state: Any, evidence: Evidence, *more: Any) -> Any:
        postfilter, inputs = self.arranged(evidence.inputs)
        return getattr(postfilter, method)(state, evidence._replace(inputs=inputs), *more)

    def run(self, state: Any, evidence: Evidence) -> tuple[Estimate, Any]:
        return self._call("run", state, evidence)

    def forecast(self, state: Any, future: Evidence) -> Estimate:
        return self._call("forecast", state, future)

    def smooth(self, state: Any, evidence: Evidence, jointly: bool = False) -> Smoothed:
        return self._call("smooth", state, evidence, jointly)

    def innovations(self, state: Any, evidence: Evidence) -> Array:
        return self._call("innovations", state, evidence)

    def covariance(self, state: Any, evidence: Evidence) -> Array:
        return self._call("covariance", state, evidence)

    def start(self) -> Any:
        return self.inner.start()

    @property
    def caveats(self) -> Sequence[str]:
        return self.inner.caveats

    @property
    def steady_system(self) -> Matrices:
        return self.inner.steady_system

    def settling_steps(self) -> float:
        return self.inner.settling_steps()

    def saved(self, state: Any) -> Any:
        return self.inner.saved(state)

    def resumed(self, saved: Any, steps: int) -> tuple[Postfilter, Any]:
        return self, self.inner.resumed(saved, steps)[1]

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple[Postfilter, Any]:
        return self, self.inner.from_version_2(fields, steps)[1]


class WithConstantInput(InputAdapter):
    """For models about an operating point: their last known input is always 1."""

    def arranged(self, inputs: Array) -> tuple[Postfilter, Array]:
        both = np.ones((len(inputs) + 1, inputs.shape[1]))
        both[:-1] = inputs
        return self.inner, both


class WithInputsByQuery(InputAdapter):
    """For a list of queries, whose `known` inputs are the same for all, or given query by query.

    `build_apart` makes the postfilter for the latter case, which has the same states. It is much
    larger if there are many queries, so it is made only when it is needed.
    """

    def __init__(
        self, inner: Postfilter, known: int, build_apart: Callable[[], Postfilter]
    ) -> None:
        super().__init__(inner)
        self._known, self._build_apart = known, build_apart

    @cached_property
    def _apart(self) -> Postfilter:
        return self._build_apart()

    def arranged(self, inputs: Array) -> tuple[Postfilter, Array]:
        return self.inner if len(inputs) == self._known else self._apart, inputs


def without_adapters(postfilter: Postfilter, inputs: Array) -> tuple[Any, Array]:
    """The postfilter that does the work for these inputs, and the inputs as it takes them."""
    while isinstance(postfilter, InputAdapter):
        postfilter, inputs = postfilter.arranged(inputs)
    return postfilter, inputs


def innermost(postfilter: Postfilter) -> Postfilter:
    """The postfilter itself, to be asked what kind it is."""
    return innermost(postfilter.inner) if isinstance(postfilter, InputAdapter) else postfilter
