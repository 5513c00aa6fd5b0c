"""With servers: what a device sends, and how it makes that."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import Array, finite_array
from ..core.devices import senders_of
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..core.noise.integers import Words
from ..core.presence.places import PLACES, sizes_after
from ..core.shares import SharedGate, SharingGate
from ..data.responses import Response
from ..estimation.postfilter import Estimate, Postfilter
from .identity import Identity
from .parties import for_one_device
from .pipeline import Pipeline
from .presence_counts import MOVES, moves_of
from .stream import Stream


class Wire:
    """The layout of a share: the channel's rows, the public counts of presence, and a mark.

    Servers add up the first `width` entries. The `mark` says which design made the share. Under
    another design its whole numbers would stand for other values, which this noise need not hide.

    Attributes
    ----------
    counts : list of slice
        For each kind of device, the entries in which it counts its presence.
    everyone : int or None
        How many devices send at each step, unless any number may.
    """

    def __init__(self, gate: SharedGate, identity: Identity, is_open: bool) -> None:
        self.gate, self.identity, self.servers = gate, identity, gate.servers
        self.senders = senders_of(gate)
        owners = [gate.sources[index].contribution for index, _ in self.senders]
        self.participants = sum(each.size for each in owners)
        self.everyone = None if is_open else self.participants
        rows = [{"flows": MOVES, "gaps": 1, "": 0}[each.reports] for each in owners]
        ends = np.cumsum([gate.width, *rows]).tolist()
        self.counts, self.width = list(map(slice, ends, ends[1:])), ends[-1]
        design = f"{identity.digest} {gate.servers} {gate.grid.hex()}"
        self.design = hashlib.sha256(design.encode()).digest()
        self.mark = np.frombuffer(self.design, "<u8")[0]

    def add_noise(self, sums: Words, bits: RandomBits) -> Words:
        """One server's (width, time) sums, with its noise on the channel's rows."""
        private, counts = np.vsplit(sums, [self.gate.width])
        return np.vstack([self.gate.add_noise(private, bits), counts])

    def decode(self, sums: Sequence[Words]) -> Array:
        """The noisy channel and the counts, from all servers' results."""
        channel = self.gate.decode([each[: self.gate.width] for each in sums])
        return np.vstack([channel, sums[0][self.gate.width :]])


class SharingStream(Stream):
    """A device's `Stream`, whose steps are (servers, entries) shares."""

    def release(self, data: Any, **arguments: Any) -> Response:
        raise TypeError("shares are no signal; give this device's step() the readings, or a block")

    def history(self) -> Response:
        raise TypeError("shares are no signal; ask the aggregator for the history")


def sharing_pipeline(whole: Pipeline, wire: Wire, number: int) -> Pipeline:
    """What one device runs: clip, prefilter, split into shares and label those."""
    index, sender = wire.senders[number]
    return for_one_device(whole, number, index, sender)._replace(
        gate=SharingGate(wire.gate, index, sender), postfilter=_Labelling(wire, number)
    )


class _Labelling(Postfilter):
    """Adds the counts and the mark to each share. Its state is the device's own place."""

    State, mse = Array, np.inf

    def __init__(self, wire: Wire, number: int) -> None:
        self._wire, self._rows = wire, wire.counts[number]

    def start(self) -> Array:
        return np.zeros(PLACES)

    def run(self, place: Array, evidence: Evidence) -> tuple[Estimate, Array]:
        wire = self._wire
        sent: Any = np.zeros((wire.servers, wire.width + 1, evidence.steps), np.uint64)
        if evidence.lost is None:  # A skipped step has no shares, so it bears no mark.
            sent[:, : wire.gate.width], sent[:, -1] = evidence.channel, wire.mark
        if evidence.flows is not None:
            sizes = sizes_after(place, evidence.flows[0])
            sent[:, self._rows], place = moves_of(sizes, evidence.flows[0]), sizes[-1]
        else:
            sent[:, self._rows] = True if evidence.gaps is None else ~evidence.gaps.any(axis=0)
        return Estimate(sent, np.full((*sent.shape[:2], 1), np.inf)), place

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple[Postfilter, Array]:
        return self, finite_array("place", fields["place"]).reshape(PLACES)
