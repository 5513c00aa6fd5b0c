"""What a stream published, as the records of a journal."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence, joined
from ..core.serial import decode, encode
from ..data.calendars import Times
from ..data.stamps import with_frequency
from ..estimation.postfilter import Estimate
from .journal import Record


class Published(NamedTuple):
    """The values of some steps, their standard errors and their evidence, and any time stamps."""

    values: Array
    std: Array
    evidence: Evidence
    stamps: Any

    @classmethod
    def from_record(cls, record: Record) -> "Published":
        values, std, evidence, stamps = record.content
        values, std = decode(Array, values), decode(Array, std)
        return cls(values, std, decode(Evidence, evidence), stamps_from(stamps))

    def record(self) -> Record:
        fields = self.evidence._asdict().items()
        evidence = {name: encode(value) for name, value in fields if value is not None}
        content = [encode(self.values), encode(self.std), evidence, saved_stamps(self.stamps)]
        return Record(self.evidence.first, self.evidence.steps, content)

    def during(self, first: int, last: int) -> "Published":
        """The part that lies from step `first` up to step `last`."""
        start, stop = max(first - self.evidence.first, 0), last - self.evidence.first
        if not start and stop >= self.evidence.steps:
            return self
        std = np.broadcast_to(self.std, self.values.shape)
        return Published(
            self.values[..., start:stop],
            std[..., start:stop],
            self.evidence.during(start, stop),
            None if self.stamps is None else self.stamps[start:stop],
        )


def together(parts: Sequence[Published]) -> tuple[Estimate, Evidence]:
    """Consecutive parts as one."""
    values = np.concatenate([part.values for part in parts], axis=-1)
    std = [np.broadcast_to(part.std, part.values.shape) for part in parts]
    return Estimate(values, np.concatenate(std, axis=-1)), joined([part.evidence for part in parts])


def saved_stamps(stamps: "Times | None") -> Any:
    """Numbers, dates or durations as JSON values."""
    if stamps is None or isinstance(stamps, np.ndarray):
        return encode(stamps)
    name = stamps.name if isinstance(stamps.name, str) else None
    saved = {"ticks": encode(stamps.asi8), "type": f"{stamps.dtype.kind}8[{stamps.unit}]"}
    if (zone := getattr(stamps, "tz", None)) is not None:
        # The zones of zoneinfo, pytz and dateutil have a name. Any other is a fixed offset.
        known = getattr(zone, "key", None) or getattr(zone, "zone", None)
        if known is None and hasattr(zone, "_filename"):
            known = f"dateutil/{zone._filename.rpartition('zoneinfo/')[2]}"
        saved["zone"] = known or stamps[0].utcoffset().total_seconds()
    if stamps.freq is not None:
        saved["frequency"] = stamps.freqstr
    return saved | {"name": name}


def stamps_from(saved: Any) -> "Times | None":
    if saved is None or "ticks" not in saved:
        return saved and decode(Array, saved)
    import pandas as pd

    stamps = pd.Index(decode(Array, saved["ticks"]).view(saved["type"]), name=saved["name"])
    if (zone := saved.get("zone")) is not None:
        if not isinstance(zone, str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        stamps = stamps.tz_localize("UTC").tz_convert(zone)
    return with_frequency(stamps, saved.get("frequency"))
