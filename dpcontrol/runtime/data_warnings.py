"""Warnings that the data does not come as the postfilter assumes. Each is given once.

They read only what is public for a query with a model: where the gaps are, and the time stamps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..core.blocks import Block, Fault, Reducer, Tile
from ..core.checks import Array
from ..core.evidence import Evidence
from .pipeline import Pipeline

T = TypeVar("T")

# A signal is often absent if it has cost so many readings of the others, and this share of them.
_MANY, _OFTEN = 20, 0.1
_UNEVEN = 0.01  # Of a step: readings this much further apart make a speed 1% too high.
_LATE = 0.05  # Of a step.


class DataWarnings:
    """For one stream, whose gaps get these `fills`."""

    def __init__(self, pipeline: Pipeline, fills: Sequence[Any]) -> None:
        self._pipeline, self._fills = pipeline, fills
        self._judged: set[tuple[str, int]] = set()
        self._lacking: dict[int, Array] = {}
        self._always = self._is_watching = pipeline.gaps_are_absences and any(
            len(schema.signals) > 1 for schema in pipeline.schemas
        )

    def watching(self, blocks: Sequence[Block]) -> Sequence[Block]:
        """The same blocks, which count their gaps and times as the gate reads them."""
        self._is_watching = self._always
        for block in blocks:
            self._is_watching |= block.has_offsets
        if not (self._is_watching and self._pipeline.queries):
            return blocks
        return [_Watched(each) if self._always or each.has_offsets else each for each in blocks]

    def about(self, evidence: Evidence, blocks: Sequence[Block]) -> str:
        """What to say once the gate has made `evidence` of the `watching` blocks."""
        if not (evidence.filled or self._is_watching):
            return ""
        found = []
        for index, block in enumerate(blocks if self._pipeline.queries else ()):
            if evidence.filled and evidence.filled[index]:
                found.append(self._about_fill(index, evidence.filled[index]))
            if isinstance(block, _Watched) and block.tally is not None:
                found.append(self._about_signals(index, block.tally))
                found.append(self._about_stamps(index, block.tally))
        return ". ".join(filter(None, found))

    def _is_new(self, kind: str, index: int) -> bool:
        is_new = (kind, index) not in self._judged
        self._judged.add((kind, index))
        return is_new

    def _about_fill(self, index: int, filled: int) -> str:
        query, name = self._pipeline.queries[index], self._pipeline.schemas[index].name
        if not (self._is_new("fill", index) and query._fill_misleads(self._fills[index])):
            return ""
        return (
            f"missing= filled {filled} gaps in {name} with a value that the model takes for a wild "
            "measurement, so the release is probably far off. If participants enter, leave or drop "
            'samples, give the StateQuery presence="varying"; if a signal has a slower rate for '
            'everyone, use missing="skip"'
        )

    def _about_signals(self, index: int, tally: "_Tally") -> str:
        schema = self._pipeline.schemas[index]
        self._lacking[index] = self._lacking.get(index, 0) + tally.lacking
        *lacking, readings = self._lacking[index]
        often = [at for at, count in enumerate(lacking) if count >= max(_MANY, _OFTEN * readings)]
        if not (often and self._pipeline.gaps_are_absences and self._is_new("signals", index)):
            return ""
        shares = " and ".join(
            f"{schema.signals[at]!r} at {lacking[at] / readings:.0%}" for at in often
        )
        return (
            f"{schema.name} lacks {shares} of the steps at which a participant has another signal. "
            'With presence="varying" they then count as absent, and their other signals are '
            "discarded. Leave the slower signal out of the model, or lengthen dt and give timepts="
        )

    def _about_stamps(self, index: int, tally: "_Tally") -> str:
        if not tally.offsets.any():
            return ""
        pipeline, schema = self._pipeline, self._pipeline.schemas[index]
        is_told = pipeline.gaps_are_absences and pipeline.part == "whole"
        needs_even, needs_prompt = pipeline.queries[index]._timing_matters(is_told)
        paired = np.maximum(np.count_nonzero(tally.pairs, axis=1), 1)
        uneven = np.sqrt(np.sum((tally.stretch / np.maximum(tally.pairs, 1)) ** 2, axis=1) / paired)
        late = tally.offsets / np.maximum(tally.readings, 1)
        if (faulty := needs_even & (uneven > _UNEVEN)).any():
            at = faulty.argmax()
            fault = f"are about {uneven[at]:.0%} of a step more or less than a step apart"
            effect = "a speed or rate that comes from them may be off by as much"
        elif (faulty := needs_prompt & (late > _LATE)).any():
            at = faulty.argmax()
            fault = f"come on average {late[at]:.0%} of a step after its start"
            effect = "the release is of that later time"
        if not (faulty.any() and self._is_new("stamps", index)):
            return ""
        cure = "Give timepts= the times at which the readings were made"
        if not pipeline.gaps_are_absences:
            cure += ', or the StateQuery presence="varying", whose filter uses the stamps'
        return (
            f"by their time stamps, the readings of {schema.signals[at]!r} in {schema.name} "
            f"{fault}. This filter cannot allow for that, so {effect}. {cure}"
        )


class _Tally(NamedTuple):
    """Counts over all participants.

    Attributes
    ----------
    lacking : (signals + 1,)
        How often each signal is missing beside another; and last, how often there is any signal.
    readings, offsets : (signals,)
        The number of readings that have offsets, and the sum of those.
    pairs, stretch : (signals, time)
        The number of readings that follow one at the step before, and the change of their offsets.
    """

    lacking: Array
    readings: Array
    offsets: Array
    pairs: Array
    stretch: Array


class _Watched(Block):
    """`block`, which also keeps the `tally` of its last `reduce`."""

    def __init__(self, block: Block) -> None:
        self._block, self.steps, self.has_ids = block, block.steps, block.has_ids
        self.name, self.signals, self.stamps = block.name, block.signals, block.stamps
        self.tally: _Tally | None = None

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        both = self._block.reduce(_Tallying(reducer, len(self.signals), self.steps))
        if isinstance(both, Fault):
            return both
        total, self.tally = both
        return total


class _Tallying(NamedTuple):
    """A `Reducer` whose total is that of `inner`, and a `_Tally`."""

    inner: Reducer[Any]
    signals: int
    steps: int

    def start(self) -> tuple[Any, _Tally]:
        sums = *np.zeros((2, self.signals)), *np.zeros((2, self.signals, self.steps))
        return self.inner.start(), _Tally(np.zeros(self.signals + 1), *sums)

    def add(self, total: tuple[Any, _Tally], tile: Tile) -> Fault | None:
        tally, there = total[1], ~np.isnan(tile.values)
        counts, anything = there.sum(axis=(0, 2)), np.count_nonzero(there.any(axis=1))
        tally.lacking[:-1] += anything - counts
        tally.lacking[-1] += anything
        if tile.offsets is not None:
            paired = there[:, :, 1:] & there[:, :, :-1]
            during = np.s_[:, tile.first + 1 : tile.first + there.shape[2]]
            tally.readings[:] += counts
            tally.offsets[:] += tile.offsets.sum(axis=(0, 2), where=there)
            tally.pairs[during] += paired.sum(axis=0)
            tally.stretch[during] += np.diff(tile.offsets).sum(axis=0, where=paired)
        return self.inner.add(total[0], tile)

    def merge(self, part: tuple[Any, _Tally], total: tuple[Any, _Tally]) -> None:
        self.inner.merge(part[0], total[0])
        for counts, more in zip(total[1], part[1], strict=True):
            counts += more
