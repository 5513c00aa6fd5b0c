"""With servers: the aggregator, which adds their results and runs the postfilter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.contributions.base import Sent
from ..core.contributions.owners import Owners
from ..core.evidence import Evidence
from ..core.gate import GateState
from ..core.noise.bits import RandomBits
from ..core.presence.places import PLACES, sizes_after
from ..core.serial import decode, encode
from ..data.inputs import read_inputs
from ..data.responses import Response
from .files import FilePath
from .parties import public_outputs
from .pipeline import Pipeline, StreamState
from .plausible import PossibleSums, without
from .presence_counts import flows_from
from .runner import Measured
from .servers import combine
from .stream import Stream
from .wire import Wire

_DROPPED_OUT = (
    "some devices sent nothing, and this model cannot tell their readings from those of the "
    "others, so the release is probably far off; if devices drop out, give the StateQuery "
    'presence="varying"'
)


class Received(NamedTuple):
    """The servers' (entries, time) `total` over so many `senders`, from step `first` on."""

    total: Array
    first: int
    senders: int
    single: bool
    public: Array
    inputs: Array

    @property
    def steps(self) -> int:
        return self.total.shape[1]

    @property
    def stamps(self) -> None:
        return None

    def without_first(self, steps: int) -> "Received":
        later = {name: getattr(self, name)[:, steps:] for name in ("total", "public", "inputs")}
        return self._replace(first=self.first + steps, **later)


class ServerTotals:
    """Makes evidence of what the servers sent, which is private already.

    If it `imputes`, those who did not send are taken to be like those who did. It remembers each
    query's numbers of participants in each place.
    """

    def __init__(self, wire: Wire, imputes: bool) -> None:
        self._wire, self._imputes, self.most_steps = wire, imputes, wire.gate.most_steps
        self._contributions = [source.contribution for source in wire.gate.sources]
        self._plants = {
            index: each
            for index, each in enumerate(self._contributions)
            if isinstance(each, Owners)
        }
        self.public = sum(len(plant.public) for plant in self._plants.values())

    def start(self) -> GateState:
        return GateState(0, (), [np.zeros((len(self._contributions), PLACES))])

    def run(
        self, state: GateState, batch: Received, bits: RandomBits
    ) -> tuple[Evidence, GateState]:
        wire, (sizes,) = self._wire, state.memories
        channel = np.vstack([batch.total[: wire.gate.width], np.nan_to_num(batch.public)])
        evidence = Evidence(channel, batch.inputs, batch.first, *self._presence(batch, sizes))
        if self._imputes and not batch.senders:
            evidence = Evidence.without_channel(len(channel), batch.inputs, batch.first)
        elif self._imputes and len(wire.senders) == 1:
            channel *= wire.participants / batch.senders
        if evidence.flows is not None:
            sizes = np.array([each[-1] for each in map(sizes_after, sizes, evidence.flows)])
        return evidence, GateState(batch.first + batch.steps, (), [sizes])

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]:
        return [], state._replace(steps=state.steps + steps)

    def _presence(self, batch: Received, sizes: Array) -> tuple[Any, Any]:
        """The gaps and the flows that the counts show, each None if there are none."""
        gaps = [np.zeros((each.signals, batch.steps), bool) for each in self._contributions]
        flows = []
        for (index, sender), rows in zip(self._wire.senders, self._wire.counts, strict=True):
            if (reports := self._contributions[index].reports) == "gaps":
                gaps[index][list(sender.signals)] = batch.total[rows] == 0
            elif reports == "flows":
                flows.append(flows_from(sizes[index], batch.total[rows]))
        lacking = np.isnan(batch.public)
        for index, plant in self._plants.items():
            gaps[index][plant.public], lacking = np.vsplit(lacking, [len(plant.public)])
        marked = np.vstack(gaps)
        return marked if marked.any() else None, tuple(flows) or None

    def saved(self, state: GateState) -> dict[str, Any]:
        return {"memories": encode(state.memories)}

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        (sizes,) = decode(list[Array], saved["memories"])
        return GateState(steps, (), [sizes.reshape(len(self._contributions), PLACES)])


class CombiningStream(Stream):
    """The aggregator's `Stream`. Its readings are a list of one result from each server.

    Any steps since the last call are lost, and the postfilter predicts through them.
    """

    def __init__(
        self, whole: Pipeline, wire: Wire, resume: FilePath | None, journal: FilePath | None
    ) -> None:
        dropouts = [query._dropouts for query in whole.queries]
        self._wire, self._totals = wire, ServerTotals(wire, imputes=all(dropouts))
        self._warns_of_dropouts = all(dropouts) and dropouts != ["alike"]
        self._possible = PossibleSums(wire.gate)
        own = whole._replace(queries=(), gate=self._totals, part="aggregator")
        super().__init__(own, RandomBits(), "refuse", resume, journal)

    def step(  # type: ignore[override]
        self, sums: Sequence[Any], *, inputs: Any = None, public: Any = None
    ) -> Array:
        """The release for one result of each server."""
        return super().step(sums, inputs=inputs, public=public)

    def release(self, data: Any, **arguments: Any) -> Response:
        raise TypeError("give this aggregator's step() the servers' results, of a step or a block")

    def _read(self, readings: Any, inputs: Any, ids: Any, group: Any, public: Any) -> Received:
        total, first, senders, single = combine(self._wire, readings)
        steps = total.shape[1]
        given = public_outputs(public, self._totals.public)
        given = given if len(given) else np.zeros((0, steps))
        if given.shape[1] != steps or np.isinf(given).any():
            raise ValueError(f"public must hold {steps} steps of finite values, or NaN for a gap")
        known = read_inputs(inputs, self._pipeline.input_labels, steps)
        return Received(total, first, senders, single, given, known)

    def _measured(self, state: StreamState, call: Any) -> Measured:
        if call.first < state.gate.steps:
            raise ValueError(
                f"sums are of step {call.first}, but the aggregator is at step {state.gate.steps}; "
                "give each step once, in order"
            )
        warning = ""
        if self._warns_of_dropouts and 0 < call.senders < self._wire.participants:
            warning, self._warns_of_dropouts = _DROPPED_OUT, False
        # Counts of presence lie from none to all of the senders. Nothing is taken from wrong ones.
        width, total = self._wire.gate.width, call.total.copy()
        miscounted = (total[width:] > call.senders).any(axis=0)
        total[width:, miscounted] = 0
        impossible = miscounted | self._possible.exceeded_by(total, call.senders)
        evidence, gate = self._totals.run(state.gate, call._replace(total=total), self._runner.bits)
        evidence, refused = without(evidence, impossible)
        return evidence, gate, state.position, refused or warning
