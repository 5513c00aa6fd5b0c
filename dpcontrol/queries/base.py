"""What every query is: it says what is published and what is hidden, and builds its own parts."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import Adjacency
from ..core.budget import Budget
from ..core.certificate import Source
from ..core.checks import Array, finite_array, frozen, whole
from ..core.contributions.base import Contribution
from ..core.contributions.readings import Readings
from ..core.contributions.skipping import SkippableReadings, mixes_signals
from ..core.gate import Gate
from ..core.shares import SharedGate
from ..core.systems import Matrices
from ..core.tree.gate import TreeGate
from ..core.tree.shape import Tree
from ..data.arrays import Schema
from ..data.reader import Reader
from ..estimation.fixed import FixedPostfilter
from ..estimation.postfilter import Postfilter
from ..estimation.tree import TreePostfilter
from .proposals import Filters, checked_filters

if TYPE_CHECKING:
    from ..mechanism import Mechanism

MAX_COUNT = 2**24  # Larger lowers the largest reading whose rounding is covered, in proportion.

# (low, high), where each end is a number, one for each signal, or None.
Clip = Sequence[ArrayLike | None] | Array


class Plan(NamedTuple):
    """What a mechanism was asked to be, once checked. `listed` says that queries came in a list."""

    queries: tuple[Any, ...]
    listed: bool
    budget: Budget
    prefilters: tuple[Matrices, ...]
    postfilter: Matrices | str
    dt: float | bool
    local: bool
    horizon: int | None
    servers: int | None
    tree: Tree | None = None


class Query:
    """What is published and what is hidden.

    A new kind of query is a subclass, and needs no change to `Mechanism`. The methods here suit a
    fixed number of participants whose summed readings are filtered. Those that concern a whole
    list of queries are called on the first.

    Attributes
    ----------
    signal_labels, labels : tuple of str
        The names of what a participant reads, and of what is published.
    """

    adjacency: Adjacency
    bound: float
    count: int
    clip: tuple[Any, Any] | None
    dt: Any
    signal_labels: tuple[str, ...]
    labels: tuple[str, ...]

    _kinds: ClassVar[dict[str, type["Query"]]] = {}
    _kind: ClassVar[str]  # The name of the class in a saved design.
    _family: ClassVar[str] = "filter"  # Only queries of one family can be summed.
    _holds_code = False  # If so, a design cannot be saved.
    _filters_after_noise = False  # If so, the designers take its own `_prefilter`.
    _gaps_are_absences = False
    _reader_type: type[Reader] = Reader
    _needs_everyone = False  # Whether each participant must be in every table, even if absent.
    _input_labels: tuple[str, ...] = ()  # The known inputs.
    _direct_inputs: tuple[str, ...] = ()  # Those that act on the readings of the same step.
    _public_labels: tuple[str, ...] = ()  # The signals that follow the noisy rows as they are.

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            Query._kinds[cls._kind] = cls

    def _contribution(self, plan: Plan) -> Contribution:
        """The privacy rule."""
        return Readings(self.adjacency, self.count)

    def _source(self, plan: Plan, prefilter: Matrices) -> Source:
        return Source(prefilter, self._contribution(plan))

    def _gate(self, plan: Plan) -> Gate:
        pairs = zip(plan.queries, plan.prefilters, strict=True)
        sources = [query._source(plan, prefilter) for query, prefilter in pairs]
        for prefilter, contribution in sources if plan.local or plan.servers else ():
            contribution.require_devices_apart(prefilter, adding_noise=plan.local)
        if plan.tree is not None:
            return TreeGate(sources, plan.budget, plan.horizon, plan.tree)
        if plan.servers is None:
            return Gate(sources, plan.budget, plan.horizon, local=plan.local)
        return SharedGate(sources, plan.budget, plan.horizon, plan.servers)

    def _postfilter(self, plan: Plan, gate: Gate) -> Postfilter:
        after = cast(Matrices, plan.postfilter)
        if plan.tree is not None:
            return TreePostfilter(plan.tree, after, gate.sigma, gate.most_steps)
        return FixedPostfilter([], plan.prefilters, after, gate.noise_levels, plan.horizon)

    def _schema(self, name: str, contribution: Contribution) -> Schema:
        """The data that the query takes, called `name` in errors."""
        return Schema(
            name,
            self.count,
            self.signal_labels,
            keeps_states=self._needs_everyone,
            unbroken=contribution.needs_every_step,
            rows=contribution.rows,
            skips_signals=contribution.skips_signals,
        )

    def _together(self, queries: tuple[Any, ...]) -> tuple[Any, ...]:
        """`queries` of this family, once they are found fit to be published as one sum."""
        return queries

    def _checked_filters(self, queries: Sequence[Any], prefilters: Any, postfilter: Any) -> Filters:
        return checked_filters(queries, prefilters, postfilter)

    @property
    def _sent_labels(self) -> Sequence[str]:
        """The names of the prefilter's inputs."""
        return self.signal_labels

    def _fill_misleads(self, fill: Array) -> bool:
        """Whether the postfilter would take this value in a gap for a wild measurement."""
        return False

    def _timing_matters(self, is_told: bool) -> tuple[Any, Any]:
        """For which signals the postfilter needs readings a step apart, and on the steps' starts.

        It `is_told` the time stamps, or not. This is asked only if the schema is `timed`.
        """
        return False, False

    def _skippable(self, plan: Plan, prefilter: Matrices) -> Source:
        """A source whose signals may be left out, if a postfilter with a model will know of it."""
        # An aggregator sees which of a device's rows are missing, and servers see nothing.
        is_hidden = plan.servers or (plan.local and mixes_signals(prefilter.D))
        if is_hidden or not isinstance(plan.postfilter, str):
            return Source(prefilter, self._contribution(plan))
        return Source(prefilter, SkippableReadings(self.adjacency, self.count, prefilter.D))

    @property
    def _dropouts(self) -> str:
        """What to assume of devices that send nothing to the servers.

        "alike" if they read as the others do, "apart" if that is assumed but may be far off, and
        "" if they count as zero.
        """
        return ""

    def _window_and(self, longer: Any) -> tuple[int, int]:
        """The steps that are hidden, and those of a `longer` window."""
        raise ValueError(
            "window= is for a SeriesQuery with a window; this query's bound holds over all time, "
            "so give deviation= for a larger change"
        )

    def _longer_spans(self) -> dict[str, Any]:
        """Longer windows for which a description gives the guarantee, by their names."""
        return {}

    def _fields(self) -> dict[str, Any]:
        """The query as JSON values and arrays; docs/file_format.md describes them."""
        raise NotImplementedError

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "Query":
        raise ValueError(f"a query of the kind {cls._kind!r} holds code, and cannot be loaded")

    def _identity(self) -> dict[str, Any]:
        """The fields that go into a design's digest. They must stay the same in every release.

        So a field that came later may count only where it makes a difference.
        """
        return self._fields()

    def _former_identity(self) -> dict[str, Any] | None:
        """The `_identity` that the same arguments had in an earlier release, if it differs."""
        return None

    def _common_fields(self, adjacency: Adjacency) -> dict[str, Any]:
        clip = None
        if adjacency.clip is not None:
            ends = adjacency.clip.tolist()
            clip = [[end if math.isfinite(end) else None for end in row] for row in ends]
        sizes = {"bound": self.bound, "count": self.count, "clip": clip, "dt": self.dt}
        return {"kind": self._kind, **sizes}

    def _protect(self, adjacency: Adjacency, count: Any) -> None:
        self.adjacency, self.bound, self.count = adjacency, adjacency.bound, whole("count", count)
        self.clip = None
        if adjacency.clip is not None:
            low, high = (
                float(end[0]) if (end == end[0]).all() else tuple(end.tolist())
                for end in adjacency.clip
            )
            self.clip = low, high

    def _sensitivity_through(self, prefilter: Matrices) -> float:
        return self.adjacency.sensitivity_through(prefilter)

    def _protection(
        self, subject: str, norm: float, who: str = "", bound: str = "", changes: str = "up to"
    ) -> str:
        clipping = "" if self.clip is None else f"; readings are clipped to {self.clip}"
        if not who:
            who = (
                f"any one of {self.count} participants" if self.count > 1 else "the one participant"
            )
        bound = bound or f"{self.bound:g}"
        return f"{subject} of {who}, against changes {changes} {bound} (l{norm:g} norm){clipping}"

    def _subject(self) -> str:
        raise NotImplementedError

    def _caveats(self) -> list[str]:
        """What a reader must know beside what is protected. No description leaves these out."""
        return []

    def _describe(self) -> str:
        return "; ".join([self._subject(), *self._caveats()])

    def privatize(self, budget: Budget, **options: Any) -> "Mechanism":
        """The most accurate mechanism for this query: ``design(self, budget, **options)``."""
        from ..synthesis.design import design

        return design(cast(Any, self), budget, **options)


def common_arguments(fields: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `Query._common_fields` wrote."""
    clip = fields["clip"] and [
        [unbounded if end is None else end for end in row]
        for row, unbounded in zip(fields["clip"], (-math.inf, math.inf), strict=True)
    ]
    return {"bound": fields["bound"], "count": fields["count"], "clip": clip}


def checked_state(state: Any, states: int) -> Array:
    values = finite_array("initial_state", 0 if state is None else state)
    if values.ndim and values.size != states:
        raise ValueError(f"initial_state has {values.size} entries, but sys has {states} states")
    return frozen(np.broadcast_to(values.ravel() if values.ndim else values, states))


def checked_labels(labels: str | Sequence[str] | None, outputs: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"z[{index}]" for index in range(outputs))
    names = tuple(labels) if isinstance(labels, list | tuple) else (labels,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"labels must be strings, got {labels!r}")
    if len(names) != outputs or len(set(names)) != outputs or "." in "".join(map(str, names)):
        raise ValueError(
            f"labels must give {outputs} different names, one for each row of L, without '.', "
            f"which python-control reserves; got {labels!r}"
        )
    return tuple(map(str, names))
