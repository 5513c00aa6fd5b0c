"""With servers: the aggregator, which adds their results and runs the postfilter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, finite_array
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..data.inputs import read_inputs
from ..data.responses import Response
from ..estimation.postfilter import Estimate, Postfilter
from ..linear.turnover import PLACES, sizes_after
from .files import FilePath
from .fronts.fills import FillsFront
from .fronts.owners import OwnersFront
from .halves import in_rows
from .pipeline import Pipeline
from .plain_sum import PlainSum
from .server_sum import ServerSum
from .servers import combine
from .sharing import Wire
from .stream import Stream, warn_of
from .tallies import MOVES, flows_from

_BRIDGED_AT_ONCE = 2**12
_DROPPED_OUT = (
    "some devices sent nothing, and this model cannot tell their readings from those of the "
    "others, so the release is probably far off; if devices drop out, give the StateQuery "
    'presence="varying"'
)


class CombiningStream(Stream):
    """The aggregator's `Stream`. If it `imputes`, those who did not send are like those who did."""

    def __init__(self, whole: Pipeline, wire: Wire, imputes: bool, resume: FilePath | None) -> None:
        self._wire, self._imputes = wire, imputes
        self._fronts, self._warned = whole.fronts, False
        post = _Remembering(whole.post, len(whole.kinds))
        counting = PlainSum([], 0, wire.most_steps)
        half = whole._replace(fronts=[], channel=counting, post=post, part="aggregator")
        super().__init__(half, RandomBits(), "refuse", resume)

    def step(  # type: ignore[override]
        self, sums: Sequence[ServerSum | bytes], *, inputs: Any = None, public: Any = None
    ) -> Array:
        """The release for one result of each server. Any steps since the last call are lost."""
        pipeline, wire = self._pipeline, self._wire
        received, first, senders, single = combine(wire, pipeline.digests()[-1], sums)
        known = read_inputs(inputs, pipeline.input_labels, received.shape[1])
        self._require_own_process()
        with self._lock:
            state = self._state
            if first < self.steps:
                raise ValueError(
                    f"sums are of step {first}, but the aggregator is at step {self.steps}; give "
                    "each step once, in order"
                )
            evidence = self._evidence(received, public, state.post.sizes)
            evidence, alarm = evidence._replace(inputs=known, first=first), ""
            if self._imputes and senders < wire.participants:
                front, alike = self._fronts[0], len(wire.senders) == 1
                if not senders:
                    evidence = self._blind(state.post, evidence, first, known.shape[1])
                elif alike:
                    evidence.channel[...] *= wire.participants / senders
                drift_apart = isinstance(front, FillsFront) and front.wanders
                if senders and (drift_apart or not alike) and not self._warned:
                    alarm, self._warned = _DROPPED_OUT, True
            post = state.post
            for start in range(self.steps, first, _BRIDGED_AT_ONCE):
                lost = self._blind(post, evidence, start, min(first - start, _BRIDGED_AT_ONCE))
                post = pipeline.post.run(post, lost)[1]
            estimate, post = pipeline.post.run(post, evidence)
            channel = state.channel._replace(steps=first + received.shape[1])
            self._state, self._last = state._replace(channel=channel, post=post), (estimate, single)
        released = estimate.values[:, 0] if single else estimate.values
        if alarm := alarm or estimate.alarm:
            warn_of(alarm, released)
        return released

    def release(self, data: Any, **arguments: Any) -> Response:
        raise TypeError("give this aggregator's step() the servers' results, of a step or a block")

    def _evidence(self, received: Array, public: Any, sizes: Array) -> Evidence:
        wire, steps = self._wire, received.shape[1]
        plants = {at: each for at, each in enumerate(self._fronts) if isinstance(each, OwnersFront)}
        exact = sum(len(front.public) for front in plants.values())
        if (public is None) == bool(exact):
            raise ValueError(
                f"the queries have {exact} public outputs; pass public= exactly if any"
            )
        given = np.zeros((0, steps)) if public is None else in_rows("public", public, exact)
        if given.shape[1] != steps or np.isinf(given).any():
            raise ValueError(f"public must hold {steps} steps of finite values, or NaN for a gap")
        gaps, flows = [np.zeros((size, steps), bool) for size in self._pipeline.measured], []
        for (index, part), rows in zip(wire.senders, wire.tallies, strict=True):
            if part is not None:
                gaps[index][list(part.signals)] = received[rows] == 0
            elif rows.stop - rows.start == MOVES:
                flows.append(flows_from(sizes[index], received[rows]))
        lacking = np.isnan(given)
        for index, front in plants.items():
            gaps[index][front.public], lacking = np.vsplit(lacking, [len(front.public)])
        channel, marked = (
            np.vstack([received[: wire.shared.width], np.nan_to_num(given)]),
            np.vstack(gaps),
        )
        return Evidence(
            channel, channel[:0], 0, marked if marked.any() else None, tuple(flows) or None
        )

    def _blind(self, state: "_Memory", like: Evidence, first: int, steps: int) -> Evidence:
        """Steps with no channel. A postfilter that cannot skip them gets the last value again."""
        held = like.channel[:, :1] if state.last is None else state.last
        return Evidence(
            np.tile(held, steps),
            np.tile(like.inputs[:, :1], steps),
            first,
            np.ones((sum(self._pipeline.measured), steps), bool),
            like.flows and tuple(np.zeros((steps, PLACES, PLACES)) for _ in like.flows),
        )


class _Memory(NamedTuple):
    """The postprocessor's state, each query's numbers in each place, and the last channel."""

    inner: Any
    sizes: Array
    last: Array | None


class _Remembering:
    def __init__(self, post: Postfilter, queries: int) -> None:
        self._post, self._queries = post, queries

    def start(self) -> _Memory:
        return _Memory(self._post.start(), np.zeros((self._queries, PLACES)), None)

    def run(self, state: _Memory, evidence: Evidence) -> tuple[Estimate, _Memory]:
        (estimate, inner), sizes = self._post.run(state.inner, evidence), state.sizes
        if evidence.flows is not None:
            sizes = np.array([each[-1] for each in map(sizes_after, sizes, evidence.flows)])
        return estimate, _Memory(inner, sizes, evidence.channel[:, -1:])

    def saved(self, state: _Memory) -> dict[str, Any]:
        return self._post.saved(state.inner) | {"places": state.sizes, "last": state.last}

    def resumed(self, fields: dict[str, Any], steps: int) -> tuple["_Remembering", _Memory]:
        return self._around(*self._post.resumed(fields, steps), fields)

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple["_Remembering", _Memory]:
        return self._around(*self._post.from_version_2(fields, steps), fields)

    def _around(
        self, post: Postfilter, inner: Any, fields: dict[str, Any]
    ) -> tuple["_Remembering", _Memory]:
        sizes = finite_array("places", fields["places"]).reshape(self._queries, PLACES)
        last = fields["last"] and finite_array("last", fields["last"]).reshape(-1, 1)
        return _Remembering(post, self._queries), _Memory(inner, sizes, last)
