"""The only way from readings to any output: ``sum_i prefilter_i(y_i) + sigma * white noise``.

The gate bounds the prefilters' gains itself and sets sigma from them (Le Ny and Pappas, Theorem 3).
It has no setting under which it adds no noise. All that follows it is post-processing (Theorem 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from .balls import above, precision
from .blocks import Block
from .budget import Budget
from .certificate import Certificate, Source, require_change, require_within_horizon
from .checks import Array, frozen
from .compiler import LANES, kernels
from .composition import release_mu
from .contributions.base import NOTHING, Delivery, Sent
from .errors import DesignError
from .evidence import Evidence
from .noise.bits import RandomBits
from .noise.calibrated import calibrated_sigma
from .noise.laws import law_of
from .noise.local import add_laplace_sums
from .noise.sampler import add_noise, noise_scales
from .serial import decode, encode
from .sums.prefilters import side_by_side
from .sums.rounding import Intake

# The share of the sensitivity that pays for rounding. More of it admits larger readings.
ROUNDING_SHARE = 2.0**-24
# In l1 the same share admits far less, so there it grows until the readings' range is covered.
_PURE_SHARES = (2.0**-22, 2.0**-16, 2.0**-10)
_AMPLE_ROOM = 2.0**20  # Without a clip, that range is taken to be this many times the bound.
# In steps of the noise's grid. The low half of such a value is far below the sampler's 2^51.
_LARGEST_CHANNEL = 2.0**100


@dataclass(slots=True)  # Quicker than a named tuple, and a live stream makes one at every step.
class Batch:
    """What one call gives: a block for each source, its value for gaps, and the known inputs."""

    blocks: Sequence[Block]
    fills: Sequence[Array | None]
    inputs: Array


class GateState(NamedTuple):
    """The steps so far, the prefilters' states and the contributions' memories. It is private."""

    steps: int
    prefilters: tuple[Array, ...]
    memories: Sequence[Any]


class Gate:
    """Checks, clips and sums the readings of `sources`, and adds the noise that `budget` needs.

    The noise is Gaussian and the sensitivity is in l2; for a pure budget, Laplace and l1.

    Parameters
    ----------
    local : bool
        Each participant adds noise to the rows of the channel that their prefilter uses. `run`
        then imitates the sum of all of that, and `devices.device_gate` is what one of them runs.
    least_change : float
        A floor on `change`, the sensitivity before rounding. It can only add noise.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        budget: Budget,
        horizon: int | None,
        *,
        local: bool = False,
        least_change: float = 0.0,
    ) -> None:
        self.budget, self._law = budget, law_of(budget)
        certificate = Certificate(sources, horizon, pure=budget.pure)
        self.sources, self.horizon = certificate.sources, certificate.horizon
        self.width, self.slots = certificate.width, certificate.slots
        self.change = require_change(max(certificate.change, least_change))
        self._plan(certificate)
        self.most_steps = certificate.most_steps
        self._draws = self._noises_per_row(local)
        self.noise_levels = frozen(self.sigma * np.sqrt(self._draws))
        self._scales = noise_scales(self.noise_levels)
        # A sum of Gaussian noises is one Gaussian noise, but that is not so for Laplace noises.
        self._sums_laplace = budget.pure and bool((self._draws > 1).any())
        self._banks = side_by_side(certificate.systems, self.slots)
        self._is_static = not any(bank.states for bank in self._banks)
        self._contributions = [source.contribution for source in self.sources]

    def _noises_per_row(self, local: bool) -> Array:
        draws = np.zeros(self.width)
        for source, rows in zip(self.sources, self.slots, strict=True):
            draws[rows] += source.contribution.size if local else 0
        return np.maximum(draws, 1)

    def _plan(self, certificate: Certificate) -> None:
        """Calibrate with the least share for rounding that covers the readings."""
        shares = _PURE_SHARES if self.budget.pure else (ROUNDING_SHARE,)
        for share in shares:
            try:
                self._calibrate(certificate, share)
                if all(map(_has_room, self.sources, self.intakes)):
                    return
            except DesignError:
                if share == shares[-1]:
                    raise

    def _calibrate(self, certificate: Certificate, share: float) -> None:
        """Set the noise for ``change * (1 + share)``, and keep all rounding within that share."""
        with precision():
            self.sensitivity = above(arb(self.change) * (1 + arb(share)))
        self.sigma = calibrated_sigma(self.sensitivity, self.budget)
        self.mu = release_mu(self.sensitivity, self.sigma, self.budget)
        finest_grid = float(noise_scales(np.array([self.sigma]))[0, 0])
        allowance = self.change * share / certificate.over_all_steps(1)
        self.intakes = self._intakes(certificate, allowance, finest_grid * _LARGEST_CHANNEL)

    def _intakes(self, certificate: Certificate, allowance: float, limit: float) -> list[Intake]:
        """Sums that round by at most `allowance` at each step, and keep the channel in `limit`."""
        return certificate.intakes(allowance, limit)

    def start(self) -> GateState:
        """Every prefilter at rest. A public initial state is added after the noise."""
        zeros = tuple(np.zeros((2, bank.states, LANES)) for bank in self._banks)
        return GateState(0, zeros, [each.start() for each in self._contributions])

    def run(self, state: GateState, batch: Batch, bits: RandomBits) -> tuple[Evidence, GateState]:
        """The next steps of the noisy channel, and the state after them; `state` is untouched.

        No noise is drawn until every reading has been accepted.
        """
        blocks, fills, first = batch.blocks, batch.fills, state.steps
        steps = blocks[0].steps
        require_within_horizon(first + steps, self.most_steps)
        exact, sent, is_plain = np.zeros((2, self.width, steps)), [NOTHING] * len(blocks), True
        after = state.prefilters if self._is_static else tuple(map(np.copy, state.prefilters))
        for at, bank in enumerate(self._banks):
            totals = np.zeros((len(bank.sources), 2, bank.signals, steps))
            for lane, index in enumerate(bank.sources):
                sent[index] = self._contributions[index].send(
                    state.memories[index],
                    Delivery(blocks[index], fills[index], first),
                    self.intakes[index],
                    totals[lane],
                )
                is_plain &= sent[index] is NOTHING
            kernels("core.sums").run_prefilters(
                bank.starts, bank.columns, bank.values, bank.slots, after[at], totals, exact
            )
        after = self._finish(exact, after, first)
        if self._sums_laplace:
            noisy = add_laplace_sums(exact, self.sigma, self._draws, bits)
        else:
            noisy = add_noise(exact, self._scales, bits, self._law)
        evidence, memories = Evidence(noisy, batch.inputs, first), state.memories
        if not is_plain:
            evidence = with_public(evidence, sent, [each.signals for each in self._contributions])
            memories = [each.memory for each in sent]
        return evidence, GateState(first + steps, after, memories)

    def _finish(self, exact: Array, prefilters: tuple[Array, ...], first: int) -> tuple[Array, ...]:
        """A subclass's last stage before the noise, which changes `exact` and returns the state."""
        return prefilters

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]:
        """Pass steps that have no data, and release nothing of them. The prefilters pause."""
        pairs = zip(self.sources, state.memories, strict=True)
        sent = [own.skip(memory, steps, prefilter) for (prefilter, own), memory in pairs]
        return sent, GateState(state.steps + steps, state.prefilters, [s.memory for s in sent])

    def saved(self, state: GateState) -> dict[str, Any]:
        """`state` as JSON values. They are private."""
        prefilters = {
            index: together[:, :, lane]
            for bank, together in zip(self._banks, state.prefilters, strict=True)
            for lane, index in enumerate(bank.sources)
        }
        pairs = zip(self._contributions, state.memories, strict=True)
        return {
            "prefilters": encode([prefilters[index] for index in range(len(self.sources))]),
            "memories": [contribution.saved(memory) for contribution, memory in pairs],
        }

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        """The state that was `saved` after so many `steps`."""
        states, prefilters = self.start().prefilters, decode(list[Array], saved["prefilters"])
        for bank, together in zip(self._banks, states, strict=False):
            for lane, index in enumerate(bank.sources if bank.states else ()):
                together[:, :, lane:] = prefilters[index][:, :, None]
        pairs = zip(self._contributions, saved["memories"], strict=True)
        return GateState(steps, states, [each.resumed(memory) for each, memory in pairs])


def with_public(evidence: Evidence, sent: Sequence[Sent], signals: Sequence[int]) -> Evidence:
    """`evidence` and the public part of what sources with so many `signals` have `sent`."""
    gaps = None
    if any(each.gaps is not None for each in sent):
        gaps = np.vstack([
            np.zeros((count, evidence.steps), bool) if each.gaps is None else each.gaps
            for count, each in zip(signals, sent, strict=True)
        ])  # fmt: skip
    halvings = None
    if any(each.halvings is not None for each in sent):
        own = [np.zeros(evidence.steps) if e.halvings is None else e.halvings for e in sent]
        halvings = np.repeat(own, signals, axis=0)
    offsets = tuple(each.offsets for each in sent if each.offsets is not None)
    outputs = [each.outputs for each in sent if each.outputs is not None]
    filled = tuple(each.filled for each in sent)
    return evidence._replace(
        channel=np.vstack([evidence.channel, *outputs]) if outputs else evidence.channel,
        gaps=gaps,
        flows=tuple(each.flows for each in sent if each.flows is not None) or None,
        filled=filled if any(filled) else None,
        halvings=halvings,
        offsets=offsets if any(map(np.count_nonzero, offsets)) else None,
    )


def _has_room(source: Source, intake: Intake) -> bool:
    clip = source.contribution.sent_range
    if clip is not None and np.isfinite(clip).all():
        return True
    return intake.limit >= _AMPLE_ROOM * source.contribution.usual_change
