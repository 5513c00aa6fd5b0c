"""What is to be controlled, at what cost and within which limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, finite_array, real_array
from ..core.errors import DesignError
from ..data.inputs import KnownInputs
from ..linear.labels import positions_of
from ..linear.models import Plant, stacked, total_of
from ..queries import StateQuery, as_queries
from ..queries.operating_point import Offsets
from .weights import Weights, checked_weights


class Origin(NamedTuple):
    """The operating point in the user's units, which the equations count from.

    `readings` holds those of one participant of each query.
    """

    controls: Array
    disturbances: Array
    outputs: Array
    readings: list[Array]


class Problem:
    """The checked arguments of `private_lqg`, and the model of the totals that they give.

    That model is ``x+ = A x + Bu u + Bd d + noise`` with the output ``z = L x``. Here x stacks the
    sum of the states of each query's participants, and d the mean of their measured disturbances.
    All are deviations from the `origin`, as is the control u.

    Attributes
    ----------
    controls, disturbances : list of int
        Their positions among the known inputs.
    limits : (2, controls) array
        The lowest and the highest control, in the user's units.
    """

    def __init__(
        self, queries: Sequence[StateQuery], controls: list[int], weights: Weights, limits: Array
    ) -> None:
        self.queries, self.controls, self.weights, self.limits = queries, controls, weights, limits
        steered = _first_with_inputs(queries)
        known = [steered.input_labels[index] for index in steered.known_inputs]
        self.disturbances = [index for index in range(len(known)) if index not in controls]
        self.control_labels = [known[index] for index in controls]
        counts = tuple(query.count if query.known_inputs else 0 for query in queries)
        self.disturbance_labels = KnownInputs([known[at] for at in self.disturbances], counts)
        self.output_labels = list(queries[0].labels)

        plants = [self.total_of(query.whole_plant, query) for query in queries]
        self.totals = stacked(plants)
        self.A, everyone = self.totals.model.A, sum(query.count for query in queries)
        self.Bu = self.totals.Bu[:, controls]
        self.Bd = np.vstack([plant.Bu for plant in self.disturbed(plants)])
        divisor = everyone if queries[0].statistic == "mean" else 1
        self.L = np.hstack([query.L for query in queries]) / divisor
        self.origin = self._origin()
        if self.totals.Du[:, controls].any():
            raise DesignError(
                "the control acts directly on the readings, from which it is computed in the same "
                "step; delay it by a step in the model, so that D is zero for it. If that input is "
                "a measured disturbance, name the others in controls="
            )

    def total_of(self, plant: Plant, query: StateQuery) -> Plant:
        """The sum of this `plant` over the participants of `query`."""
        return total_of(plant, query.count, len(self.controls) + len(self.disturbances))

    def disturbed(self, plants: Sequence[Plant]) -> list[Plant]:
        """One plant for each query, with d in place of its known inputs."""
        each, chosen = len(self.disturbances), []
        for index, plant in enumerate(plants):
            around = [(0, 0), (index * each, (len(plants) - 1 - index) * each)]
            Bd, Dd = (np.pad(own[:, self.disturbances], around) for own in (plant.Bu, plant.Du))
            chosen.append(plant._replace(Bu=Bd, Du=Dd))
        return chosen

    @property
    def state_weight(self) -> Array:
        """The weight of x, from `Q` and from `tracking`."""
        return self.weights.totals + self.L.T @ self.weights.tracking @ self.L

    def _origin(self) -> Origin:
        points = [_offsets_of(query) for query in self.queries]
        inputs, *others = (point.inputs for point in points if len(point.inputs))
        if any(not np.allclose(inputs, other, rtol=1e-9, atol=0) for other in others):
            raise ValueError(
                "all queries receive the same known inputs, so their operating points must agree "
                "on those; linearize each model at the same values of them"
            )
        states = [q.count * point.states for q, point in zip(self.queries, points, strict=True)]
        outputs, readings = self.L @ np.concatenate(states), [point.outputs for point in points]
        disturbances = np.tile(inputs[self.disturbances], len(points))
        return Origin(inputs[self.controls], disturbances, outputs, readings)

    def fields(self) -> dict[str, Any]:
        """What a file needs beside the mechanism, as JSON values and arrays."""
        return {
            "outputs": [
                {"L": query.L, "labels": query.labels, "statistic": query.statistic}
                for query in self.queries
            ],
            "controls": self.controls,
            "weights": self.weights._asdict(),
            "limits": [[end if np.isfinite(end) else None for end in row] for row in self.limits],
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any], queries: Sequence[StateQuery]) -> "Problem":
        """The inverse of `fields`, given the `queries` of the mechanism."""
        pairs = zip(queries, fields["outputs"], strict=True)
        listed = as_queries([with_outputs(query, **outputs) for query, outputs in pairs])
        saved = fields["weights"]
        weights = Weights(
            spreads=[finite_array("spreads", each) for each in saved["spreads"]],
            **{name: finite_array(name, saved[name]) for name in saved if name != "spreads"},
        )
        controls = list(map(int, fields["controls"]))
        return cls(listed, controls, weights, _checked_limits(fields["limits"], len(controls)))


def checked_problem(
    queries: Any, Q: Any, R: Any, controls: Any, tracking: Any, integral: Any, limits: Any
) -> Problem:
    listed = as_queries(queries)
    if not isinstance(listed[0], StateQuery):
        raise TypeError("queries must be StateQuery objects, since LQG needs a linear model")
    if listed[0].presence != "fixed":
        raise ValueError(
            "private_lqg needs presence='fixed': the best gain depends on who is present"
        )
    if any(getattr(query, "adapt", False) for query in listed):
        raise ValueError("private_lqg needs adapt=False: its cost and its gains assume the model")
    chosen = _checked_controls(controls, _first_with_inputs(listed))
    weights = checked_weights(listed, Q, R, tracking, integral, len(chosen))
    return Problem(listed, chosen, weights, _checked_limits(limits, len(chosen)))


def estimating(
    queries: Sequence[StateQuery], rows: Array, labels: list[str] | None = None
) -> list[StateQuery]:
    """The same queries, asking for these `rows` times their stacked totals."""
    blocks = np.hsplit(rows, np.cumsum([query.nstates for query in queries])[:-1])
    return [with_outputs(*pair, labels) for pair in zip(queries, blocks, strict=True)]


def with_outputs(query: StateQuery, L: Any, labels: Any, statistic: str = "sum") -> StateQuery:
    (sys, _), options = query._arguments or ((), {})
    changed: dict[str, Any] = options | {"labels": labels, "statistic": statistic}
    return StateQuery(sys, L, **changed)


def _offsets_of(query: StateQuery) -> Offsets:
    sizes = query.nstates, len(query.known_inputs), query.noutputs
    return query._offsets or Offsets(*map(np.zeros, sizes))


def _first_with_inputs(queries: Sequence[StateQuery]) -> StateQuery:
    """The query that names the known inputs. The others' are matched to them by position."""
    for query in queries:
        if query.known_inputs:
            return query
    raise ValueError("queries has no control; mark it with StateQuery(..., known_inputs=[...])")


def _checked_controls(controls: Any, query: StateQuery) -> list[int]:
    """Their positions among the known inputs."""
    known, labels = list(query.known_inputs), query.input_labels
    chosen = known if controls is None else positions_of("controls", controls, labels)
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(
            f"controls must list some of the known inputs {[labels[index] for index in known]}, "
            f"by name or by their indices {known} in sys; got {controls!r}"
        )
    return [known.index(index) for index in chosen]


def _checked_limits(limits: Any, controls: int) -> Array:
    def read(end: Any, unbounded: float) -> Array:
        entries = [unbounded if each is None else each for each in np.ravel(end)]
        return np.broadcast_to(real_array("limits", entries), controls)

    try:
        low, high = (None, None) if limits is None else limits
        ends = np.array([read(low, -np.inf), read(high, np.inf)])
    except (TypeError, ValueError):
        ends = np.full((2, 1), np.nan)
    if not (ends[0] < ends[1]).all():
        raise ValueError(
            "limits must be (low, high) with low < high, each a number, None, or one for each of "
            f"the {controls} controls; got {limits!r}"
        )
    return ends
