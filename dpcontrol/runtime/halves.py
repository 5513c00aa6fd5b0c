"""Input perturbation in two halves: a participant's device, and the aggregator."""

import numpy as np

from ..core.budget import Budget
from ..core.channel import Channel, Source
from ..core.systems import Matrices, static
from ..data.arrays import Kind
from ..estimation.postprocessing import Postprocessor
from .pipeline import Pipeline, channel_labels
from .plain_sum import PlainSum


def device_half(whole: Pipeline, channel: Channel, budget: Budget, index: int) -> Pipeline:
    """One participant of query `index`, with a certified channel of their own."""
    ((A, B, C, D), adjacency, _), rows = channel.sources[index], channel.slots[index]
    source = Source(Matrices(A, B, C[rows], D[rows]), adjacency, 1)
    return whole._replace(
        kinds=[Kind("data", 1, whole.kinds[index].signals)],
        listed=False,
        fronts={0: whole.fronts[index]} if index in whole.fronts else {},
        channel=Channel([source], budget, channel.horizon, least_change=channel.change),
        post=Postprocessor(static(np.eye(len(rows)))),
        labels=channel_labels(rows),
        input_labels=(),
        part=f"device {index}",
    )


def aggregator_half(whole: Pipeline, channel: Channel) -> Pipeline:
    return whole._replace(
        kinds=[
            kind._replace(signals=tuple(channel_labels(rows)))
            for kind, rows in zip(whole.kinds, channel.slots, strict=True)
        ],
        fronts={},
        channel=PlainSum(channel.slots, channel.width, channel.most_steps),
        part="aggregator",
    )
