"""The live controller: a stream whose steps are the controls."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import Array, finite_array
from ..data.forms import is_table
from ..data.inputs import read_inputs
from ..data.labels import match_names
from ..data.reader import Data, Inputs
from ..data.responses import Response
from ..runtime.aggregator import CombiningStream
from ..runtime.stream import Stream
from .law import ControlLaw, known_signals
from .problem import Problem

Signal = ArrayLike | Mapping[str, ArrayLike]

# A larger signal could overflow the controller's state, and every later control would be NaN.
_LARGEST = 1e100


class ControlStream(Stream):
    """A `Stream` that returns the control for the step whose readings it is given.

    Get one from `PrivateController.stream` or `PrivateController.aggregator`. At steps that are
    skipped or lost, the actuator is taken to hold its last value.
    """

    def step(
        self,
        readings: Data,
        *,
        reference: Signal | None = None,
        inputs: Inputs | None = None,
        applied: Signal | None = None,
        ids: Sequence[Any] | Array | None = None,
        group: Any = None,
        public: ArrayLike | None = None,
    ) -> Array:
        """The control to apply now.

        **`reference`, `inputs` and `applied` reach the control without noise, so they must be
        public.** Never compute them from raw readings.

        Parameters
        ----------
        readings : array_like
            As for `Stream.step`, like `ids`, `group` and `public`.
        reference : float or array_like, optional
            The query's output that is wanted from the next step on. It stays until another is
            given. Before the first, it is zero, or the output at the operating point.
        inputs : array_like, optional
            This step's measured disturbances: the known inputs that are not `controls`. They may
            differ between participants, as (participants, inputs).
        applied : float or array_like, optional
            What the actuator really did at the last step, if that is not what was returned. At the
            first step it has no effect.

        Returns
        -------
        ndarray
            (controls,) for one step, or (controls, time) for a block.
        """
        require_disturbances(self._law.problem, inputs)
        call = self._read(readings, inputs, ids, group, public)
        return self._values_of(self._advance(self._with_signals(call, reference, applied)))

    def release(
        self,
        data: Data,
        *,
        reference: Signal | None = None,
        inputs: Inputs | None = None,
        applied: Signal | None = None,
        id: Hashable = None,
        time: Hashable = None,
        value: Hashable | Sequence[Hashable] = None,
        timepts: ArrayLike | None = None,
        group: Any = None,
    ) -> Response:
        """The controls for readings that come as a table; see `step` and `Stream.release`."""
        require_disturbances(self._law.problem, inputs)
        columns: dict[str, Any] = {"id": id, "time": time, "value": value, "group": group}
        call = self._read_block(data, inputs, timepts=timepts, **columns)
        return self._released(self._with_signals(call, reference, applied))

    def _with_signals(self, call: Any, reference: Any, applied: Any) -> Any:
        """The `call`, with all that the law takes as inputs in place of the disturbances alone."""
        law, steps = self._law, call.steps
        given = known_signals(problem := law.problem, call.inputs)
        last = len(given) - len(problem.controls)
        if reference is not None:
            given[last - len(problem.L) : last] = read_reference(law, reference, steps, call.stamps)
        if applied is not None:
            given[last:] = read_signal(
                "applied", applied, problem.control_labels, steps, call.stamps
            )
        return call._replace(inputs=given)

    def correct(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(
            "a controller's step already returns the control before it is applied; if the actuator "
            "does something else, say so at the next step with applied="
        )

    predict = correct

    def forecast(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(
            "a controller has no forecast; to plan ahead, close the loop yourself around "
            "dpc.design(query, budget).stream(), which has one"
        )

    def _skipped_inputs(self, inputs: Any, steps: int, stamps: Any) -> Array:
        require_disturbances(problem := self._law.problem, inputs)
        return known_signals(problem, super()._skipped_inputs(inputs, steps, stamps))

    @cached_property
    def _law(self) -> ControlLaw:
        return cast(ControlLaw, self._pipeline.postfilter)


class CombiningControlStream(ControlStream, CombiningStream):
    """The same, from one result of each server."""

    release = CombiningStream.release


def require_disturbances(problem: Problem, inputs: Any) -> None:
    labels = problem.disturbance_labels
    if inputs is None and labels:
        raise ValueError(
            f"the controller needs the measured disturbances {list(labels)}; pass inputs="
        )
    if inputs is not None and not labels:
        raise ValueError(
            "inputs= is for measured disturbances, but every known input is a control; name only "
            "the real ones in private_lqg(..., controls=), or report the control with applied="
        )


def read_reference(
    law: ControlLaw, reference: Any, steps: int, stamps: Any = None
) -> Array | float:
    problem = law.problem
    values = read_signal("reference", reference, problem.output_labels, steps, stamps)
    if not law.regulator.follows and np.any(values != problem.origin.outputs[:, None]):
        raise ValueError(
            "no constant control moves the steady value of the query's output, so it cannot be "
            "held at a reference; choose another L, or plan ahead with control.optimal"
        )
    return values


def read_signal(
    name: str, value: Any, labels: Sequence[str], steps: int, stamps: Any = None
) -> Array | float:
    """A signal that may be constant, in a form that broadcasts to (signals, time).

    A table's rows are matched to the `stamps` of the readings, if those have any.
    """
    is_one = len(value) == 1 if type(value) is list else getattr(value, "shape", ()) == (1,)
    if is_one and len(labels) == 1 and type(value) in (list, np.ndarray):
        value = value[0]
    if isinstance(value, float | int) and abs(value) <= _LARGEST:  # A live loop's usual case.
        return value
    if isinstance(value, Mapping):
        given = list(value.values())
        rows = [given[at] for at in match_names(list(value), labels, name)]
        return np.array(
            [np.full((1, steps), read_signal(name, row, [name], steps, stamps))[0] for row in rows]
        )
    is_labelled = len(labels) > 1 or stamps is not None
    if type(value) is not np.ndarray and is_labelled and is_table(value):
        value = _from_table(name, value, labels, steps, stamps)
    values, size = finite_array(name, value), len(labels)
    if (np.abs(values) > _LARGEST).any():
        raise ValueError(f"{name} must be at most {_LARGEST:g} in size; check its source")
    if values.ndim == 0 or values.shape in ((size,), (size, 1)):
        return values.reshape(-1, 1)
    if values.shape == (size, steps) or (size == 1 and values.shape in ((steps,), (steps, 1))):
        return values.reshape(size, steps)
    block = f", or (signals, time) = {size, steps}" if steps > 1 else ""
    raise ValueError(
        f"{name} has shape {values.shape}, but must be a number, or one value for each of "
        f"{list(labels)}{block}"
    )


def _from_table(name: str, table: Any, labels: Sequence[str], steps: int, stamps: Any) -> Array:
    try:
        return read_inputs(table, labels, steps, stamps)
    except ValueError as error:
        raise ValueError(f"{name} is read as known inputs are, and {error}") from None
