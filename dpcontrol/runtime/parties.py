"""The pipelines of the parties, where each participant's device adds the noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.aggregation import Aggregation, OwnersReceiver, Receiver
from ..core.checks import Array, real_array
from ..core.contributions.base import Contribution, Sender
from ..core.contributions.owners import Owners
from ..core.devices import DevicesGate, device_gate, senders_of
from ..core.evidence import Evidence
from ..core.gate import Gate
from ..core.sums.prefilters import used_rows
from ..core.sums.rows import RowRule
from ..core.systems import Matrices, from_inputs
from ..data.arrays import Schema
from ..data.readings import per_query
from ..estimation.passing import PassOn
from .pipeline import Pipeline, channel_labels
from .plausible import PossibleSums, without


def for_one_device(whole: Pipeline, number: int, index: int, sender: Sender) -> Pipeline:
    """`whole`, reading the data of one `sender` of query `index`. The caller gives it its gate."""
    schema = whole.schemas[index]
    signals = tuple(schema.signals[at] for at in sender.signals)
    return whole._replace(
        queries=[whole.queries[index]],
        schemas=[
            schema._replace(name="data", size=1, signals=signals, rows=sender.contribution.rows)
        ],
        listed=False,
        input_labels=(),
        direct_inputs=(),
        part=f"device {number}",
    )


def device_pipeline(whole: Pipeline, gate: Gate, number: int) -> Pipeline:
    """What one device runs: clip, prefilter and add noise."""
    index, sender = senders_of(gate)[number]
    own, rows = device_gate(gate, index, sender)
    return for_one_device(whole, number, index, sender)._replace(
        gate=own,
        postfilter=PassOn(own.noise_levels, _reads(*own.sources[0])),
        labels=channel_labels(rows),
    )


def _reads(prefilter: Matrices, contribution: Contribution) -> Array | None:
    """Which signal each of the prefilter's rows reads, if signals may be skipped."""
    return prefilter.D[used_rows(prefilter)] != 0 if contribution.skips_signals else None


def aggregator_pipeline(whole: Pipeline, gate: Gate) -> Pipeline:
    """What the aggregator runs: add up what the devices sent, and filter that.

    Public outputs go to rows of their own, after those that the devices fill.
    """
    whole = whole._replace(queries=(), part="aggregator")
    if isinstance(gate, DevicesGate):
        schemas = [
            schema._replace(signals=tuple(channel_labels(rows)), rows=RowRule())
            for schema, rows in zip(whole.schemas, gate.slots, strict=True)
        ]
        return whole._replace(schemas=schemas, gate=gate.aggregation)
    schemas, receivers, width = [], [], gate.width
    for schema, (prefilter, own), rows in zip(whole.schemas, gate.sources, gate.slots, strict=True):
        labels, receiver = channel_labels(rows), Receiver(rows, own.signals, _reads(prefilter, own))
        if isinstance(own, Owners):
            parts = [used_rows(from_inputs(prefilter, signals)) for signals, _ in own.parts]
            public = [schema.signals[at] for at in own.public]
            labels = [*channel_labels(np.concatenate(parts)), *public]
            rows = np.concatenate([*parts, width + np.arange(len(public))])
            receiver, width = OwnersReceiver(rows, own, list(map(len, parts))), width + len(public)
        schemas.append(
            Schema(schema.name, own.size, tuple(labels), skips_signals=own.skips_signals)
        )
        receivers.append(receiver)

    def join(sent: Any, public: Any) -> Any:
        return _with_public(sent, public, schemas, receivers, whole.listed)

    possible, devices = PossibleSums(gate), sum(own.size for _, own in gate.sources)

    def screen(evidence: Evidence, fills: Sequence[Any]) -> tuple[Evidence, str]:
        if any(fill is not None and fill.any() for fill in fills):
            return evidence, ""  # The value for gaps is the user's own, and may be anything.
        return without(evidence, possible.exceeded_by(evidence.channel, devices))

    return whole._replace(
        screen=screen,
        schemas=schemas,
        gate=Aggregation(receivers, width, gate.most_steps),
        join=join if any(isinstance(each, OwnersReceiver) for each in receivers) else None,
    )


def _with_public(
    sent: Any, public: Any, schemas: Sequence[Schema], receivers: Sequence[Receiver], listed: bool
) -> Any:
    """Each plant's readings as one array: its owners' rows in order, and then its public ones."""
    entries = list(per_query(sent, schemas, listed))
    wanted = [
        receiver.public if isinstance(receiver, OwnersReceiver) else 0 for receiver in receivers
    ]
    rest = public_outputs(public, sum(wanted))
    for index, receiver in enumerate(receivers):
        if not isinstance(receiver, OwnersReceiver):
            continue
        entry, name = entries[index], schemas[index].name
        if isinstance(entry, list | tuple) and len(entry) == len(receiver.sizes):
            parts = [in_rows(name, *pair) for pair in zip(entry, receiver.sizes, strict=True)]
            single = all(np.ndim(each) < 2 for each in entry)
        else:
            parts, single = [in_rows(name, entry, sum(receiver.sizes))], np.ndim(entry) < 2
        own, rest = np.vsplit(rest, [wanted[index]])
        parts += [own] if len(own) else []
        if len({part.shape[1] for part in parts}) > 1:
            raise ValueError(f"{name}: every owner, and public=, must give the same time steps")
        joined = np.vstack(parts)
        entries[index] = joined[None, :, 0] if single and joined.shape[1] == 1 else joined[None]
    return entries if len(entries) > 1 else entries[0]


def public_outputs(public: Any, rows: int) -> Array:
    """An aggregator's argument ``public=`` as (rows, time)."""
    if (public is None) == bool(rows):
        raise ValueError(
            f"the queries have {rows} public outputs; pass public= exactly if they have any"
        )
    return np.zeros((0, 1)) if public is None else in_rows("public", public, rows)


def in_rows(name: str, values: Any, rows: int) -> Array:
    """(rows, time) values. None stands for a device that sent nothing at this one step."""
    array = np.full(rows, np.nan) if values is None else real_array(name, values)
    if array.ndim > 2 or (np.atleast_1d(array).shape[0] != rows and (rows > 1 or array.ndim > 1)):
        raise ValueError(f"{name} has shape {array.shape}, but must be ({rows},) or ({rows}, time)")
    return array.reshape(rows, -1)
