"""Input perturbation in two halves: a participant's device, and the aggregator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.channel import Channel, Source
from ..core.checks import Array, real_array
from ..core.owners import AnyOwner, Part, from_inputs
from ..core.sums.prefilters import used_rows
from ..core.systems import Matrices
from ..data.arrays import Kind
from ..data.readings import per_query
from ..estimation.passing import PassOn
from .fronts.devices import DevicesFront
from .fronts.nonlinear import NonlinearFront
from .fronts.owners import OwnersFront, SentByOwners
from .fronts.plain import Front
from .pipeline import Pipeline, channel_labels
from .plain_sum import PlainSum


def senders(channel: Channel) -> list[tuple[int, Part | None]]:
    """For each kind of device: the index of its query, and its part if that query has owners."""
    return [
        (index, part)
        for index, (_, protection, _) in enumerate(channel.sources)
        for part in (protection.parts if isinstance(protection, AnyOwner) else [None])
    ]


def one_sender(whole: Pipeline, channel: Channel, number: int) -> Pipeline:
    """The pipeline of one of the `senders`, as far as its front."""
    index, part = senders(channel)[number]
    kind, front = whole.kinds[index]._replace(name="data", size=1), whole.fronts[index]
    if isinstance(front, DevicesFront):  # Absences pass as an owner's gaps do.
        part = Part(tuple(range(len(kind.signals))), front.adjacency)
    if part is not None:
        own = Part(tuple(range(len(part.signals))), part.adjacency)
        kind = kind._replace(signals=tuple(kind.signals[at] for at in part.signals))
        front = OwnersFront(AnyOwner([own], len(own.signals)), models_gaps=True)
    elif isinstance(front, NonlinearFront):
        front = front.alone()
    return whole._replace(
        kinds=[kind],
        listed=False,
        fronts=[front],
        design=None,
        measured=[len(kind.signals)],
        input_labels=(),
        part=f"device {number}",
    )


def device_half(whole: Pipeline, channel: Channel, budget: Budget, number: int) -> Pipeline:
    """One of the `senders`, with a certified channel of their own."""
    (index, part), sender = senders(channel)[number], one_sender(whole, channel, number)
    prefilter, protection, _ = channel.sources[index]
    if part is not None:
        prefilter = from_inputs(prefilter, part.signals)
    if isinstance(front := sender.fronts[0], OwnersFront):
        protection = front.owners
    (A, B, C, D), rows = prefilter, used_rows(prefilter)
    source = Source(Matrices(A, B, C[rows], D[rows]), protection, 1)
    own = Channel([source], budget, channel.horizon, least_change=channel.change)
    return sender._replace(channel=own, post=PassOn(own.noise_levels), labels=channel_labels(rows))


def aggregator_half(whole: Pipeline, channel: Channel) -> Pipeline:
    """Public outputs go to rows of their own, after those that the devices fill."""
    if devices := [front for front in whole.fronts if isinstance(front, DevicesFront)]:
        return whole._replace(
            kinds=[
                kind._replace(signals=tuple(channel_labels(rows)))
                for kind, rows in zip(whole.kinds, channel.slots, strict=True)
            ],
            fronts=[front.without_devices() for front in devices],
            part="aggregator",
        )
    kinds, fronts, slots, width = [], [], [], channel.width
    for kind, source, front, rows in zip(
        whole.kinds, channel.sources, whole.fronts, channel.slots, strict=True
    ):
        labels, sums, size = channel_labels(rows), Front(), kind.size or source.size
        if isinstance(front, OwnersFront):
            parts = [used_rows(from_inputs(source.prefilter, own)) for own, _ in front.owners.parts]
            public = [kind.signals[at] for at in front.public]
            labels = [*channel_labels(np.concatenate(parts)), *public]
            rows = np.concatenate([*parts, width + np.arange(len(public))])
            sums, width = SentByOwners(front, list(map(len, parts))), width + len(public)
        kinds.append(Kind(kind.name, size, tuple(labels)))
        fronts.append(sums)
        slots.append(rows)

    def join(sent: Any, public: Any) -> Any:
        return _with_public(sent, public, kinds, fronts, whole.listed)

    return whole._replace(
        kinds=kinds,
        fronts=fronts,
        channel=PlainSum(slots, width, channel.most_steps),
        part="aggregator",
        join=join if any(isinstance(front, SentByOwners) for front in fronts) else None,
    )


def _with_public(
    sent: Any, public: Any, kinds: Sequence[Kind], fronts: Sequence[Front], listed: bool
) -> Any:
    """Each plant's readings as one array: its owners' rows in order, and then its public ones."""
    entries = list(per_query(sent, kinds, listed))
    wanted = [len(front.public) if isinstance(front, SentByOwners) else 0 for front in fronts]
    if (public is None) == any(wanted):
        raise ValueError(
            f"the queries have {sum(wanted)} public outputs; pass public= exactly if they have any"
        )
    rest = np.zeros((0, 1)) if public is None else in_rows("public", public, sum(wanted))
    for index, front in enumerate(fronts):
        if not isinstance(front, SentByOwners):
            continue
        entry, name = entries[index], kinds[index].name
        if isinstance(entry, list | tuple) and len(entry) == len(front.sizes):
            parts = [in_rows(name, *pair) for pair in zip(entry, front.sizes, strict=True)]
            single = all(np.ndim(each) < 2 for each in entry)
        else:
            parts, single = [in_rows(name, entry, sum(front.sizes))], np.ndim(entry) < 2
        own, rest = np.vsplit(rest, [wanted[index]])
        parts += [own] if len(own) else []
        if len({part.shape[1] for part in parts}) > 1:
            raise ValueError(f"{name}: every owner, and public=, must give the same time steps")
        joined = np.vstack(parts)
        entries[index] = joined[None, :, 0] if single and joined.shape[1] == 1 else joined[None]
    return entries if len(entries) > 1 else entries[0]


def in_rows(name: str, values: Any, rows: int) -> Array:
    """(rows, time) values. None stands for a device that sent nothing at this one step."""
    array = np.full(rows, np.nan) if values is None else real_array(name, values)
    if array.ndim > 2 or (np.atleast_1d(array).shape[0] != rows and (rows > 1 or array.ndim > 1)):
        raise ValueError(f"{name} has shape {array.shape}, but must be ({rows},) or ({rows}, time)")
    return array.reshape(rows, -1)
