"""Noticing a sum that the devices could not have made, such as one with a damaged share in it."""

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.gate import Gate

# In standard deviations. Honest noise goes further with a chance of under 1e-19.
_GAUSSIAN_TAIL, _LAPLACE_TAIL = 10.0, 32.0


class PossibleSums:
    """What the devices of `gate` can add up to, in each row. With no clip that is anything."""

    def __init__(self, gate: Gate) -> None:
        ends = np.zeros((2, len(gate.sources), gate.width))
        for index, (prefilter, contribution) in enumerate(gate.sources):
            if contribution.sent_range is None or len(prefilter.A):
                ends[:, index] = [[-np.inf], [np.inf]]
                continue
            rows, columns = prefilter.D.nonzero()
            gains = np.asarray(prefilter.D[rows, columns]).ravel()
            products = np.sort(gains * contribution.sent_range[:, columns], axis=0)
            for end, terms in zip(ends[:, index], products, strict=True):
                np.add.at(end, rows, terms)
        # A device may always be missing, and then adds nothing.
        self._least, self._most = ends[0].min(axis=0, initial=0), ends[1].max(axis=0, initial=0)
        self._noise = gate.noise_levels * (_LAPLACE_TAIL if gate.budget.pure else _GAUSSIAN_TAIL)

    def exceeded_by(self, channel: Array, senders: int) -> Array:
        """The steps at which a (rows, time) `channel` is beyond so many `senders` and the noise."""
        count, own = max(senders, 1) * (1 + 1e-9), channel[: len(self._noise)].T
        low, high = count * self._least - self._noise, count * self._most + self._noise
        return np.asarray(((own < low) | (own > high)).any(axis=1))


def without(evidence: Evidence, impossible: Array) -> tuple[Evidence, str]:
    """`evidence` with the `impossible` steps lost, and what to tell the user."""
    if not impossible.any():
        return evidence, ""
    lost = impossible if evidence.lost is None else impossible | evidence.lost
    first, more = evidence.first + int(impossible.argmax()), int(impossible.sum()) - 1
    warning = (
        f"the sum of step {first}{f' and {more} more' if more else ''} is one that the devices "
        "could not have made, so it is treated as missing; a device or a server is faulty, or a "
        "message was damaged. Privacy is not affected"
    )
    return evidence._replace(channel=np.where(lost, 0.0, evidence.channel), lost=lost), warning
