"""The learned state of a checkpoint of format version 2: flat lists under dotted names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, finite_array, whole
from .denoiser import DenoiserMemory
from .panel import PanelMemory
from .seasons import Season, SeasonMemory
from .state import LearnedState
from .timeline import Bookmark

WAIT = 100  # The steps that the filter for faint series, which starts anew, sees before it votes.


def migrated(fields: Any, blank: LearnedState, seasons: Sequence[Season]) -> LearnedState:
    """Fill `blank` from `fields`. What that version did not keep is worked out, or starts anew."""
    steps = whole("the learned state's step", fields["step"], least=0)
    reader = _Fields(fields, min(steps, 2**52), seasons)
    reader.panel("totals", blank.totals)
    if blank.means is not None and blank.precision is not None:
        reader.panel("means", blank.means)
        blank.precision[:] = reader.array("precision", blank.precision.shape)
    return blank._replace(bookmark=Bookmark(steps, steps, steps - 1, steps - 1))


class _Fields:
    def __init__(self, fields: Any, steps: int, seasons: Sequence[Season]) -> None:
        self._fields, self._steps, self._seasons = fields, steps, seasons

    def array(self, name: str, shape: tuple[int, ...]) -> Array:
        found = finite_array(f"the learned state's {name!r}", self._fields.get(name, []))
        if found.size != np.prod(shape):
            raise ValueError(
                f"the learned state's {name!r} must have {np.prod(shape)} numbers; the checkpoint "
                "is damaged, or belongs to another design"
            )
        return found.reshape(shape)

    def panel(self, name: str, memory: PanelMemory) -> None:
        rows = len(memory.groups.guard)
        self._denoiser(f"{name}.groups", memory.groups, np.arange(rows))
        if memory.pools is not None and memory.shares is not None:
            # The mean of all groups was not learned. It starts as that of all folds but the first.
            folds = len(memory.pools.guard) - 1
            self._denoiser(f"{name}.pools", memory.pools, np.arange(folds + 1) % folds)
            memory.shares[:3] = cross, _, share = self.array(f"{name}.shares", (3, rows))
            memory.shares[3] = cross * share + 1

    def _rows(self, name: str, into: Array, sources: Array, axis: int = 0) -> None:
        """Fill each row of `into`, along `axis`, from the saved row that `sources` names."""
        shape = list(into.shape)
        shape[axis] = sources.max() + 1
        into[:] = self.array(name, tuple(shape)).take(sources, axis)

    def _denoiser(self, name: str, memory: DenoiserMemory, sources: Array) -> None:
        for field in ("guard", "bridge", "common", "followed"):
            self._rows(f"{name}.{field}", getattr(memory, field), sources)
        self._rows(f"{name}.bank", memory.bank.filters, sources)
        self._rows(f"{name}.trough", memory.trough[0], sources)
        memory.trough[1] = memory.trough[0]
        self._rows(f"{name}.lags.fit", memory.lags.fit, sources)
        self._rows(f"{name}.lags.past", memory.lags.past, sources, 1)
        if memory.faint is not None and self._steps:
            memory.faint.votes_from[:] = self._steps + WAIT
        for k, (season, own) in enumerate(zip(self._seasons, memory.seasons, strict=True)):
            self._season(f"{name}.season{k}", season, own, sources)

    def _season(self, name: str, season: Season, memory: SeasonMemory, sources: Array) -> None:
        for field in ("harmonics", "scatter", "averages", "masses", "shares", "losses"):
            self._rows(f"{name}.{field}", getattr(memory, field), sources, -3)
        self._rows(f"{name}.sums", memory.sums, np.append(sources, sources.max() + np.r_[1, 2]))
        totals = np.empty((4, len(sources)))
        self._rows(f"{name}.totals", totals, sources, 1)

        (begin, end), cycles = season.bounds(self._steps), season.cycles_before(self._steps)
        done, length, ending = self._steps - begin, end - begin, max((end - begin) // 8, 1)
        totals[2] *= ending / max(self._steps - (end - ending), 1)  # A running mean, not a sum.
        memory.totals[:] = totals[:3]
        memory.progress[:] = done, 0, done * (done - length) / (2 * length)
        memory.last_end[0, :, 0, 0], memory.last_end[1] = totals[3], cycles > 0
        memory.counts[0] = cycles
