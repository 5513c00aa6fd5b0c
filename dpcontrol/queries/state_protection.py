"""What a `StateQuery` protects: the changes that stay hidden, and the words that say so."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.adjacency import Adjacency, checked_adjacency
from ..core.checks import positive
from ..core.contributions.owners import Part
from ..linear.labels import positions_of
from .arguments import owners_bounds


class Protection(NamedTuple):
    """How one person can change the readings.

    Attributes
    ----------
    adjacency : Adjacency
        Covers all such changes.
    parts : tuple of Part
        The sets of signals that one person can change together.
    subject : str
        What is protected, in words.
    caveats : tuple of str
        What a reader must know beside that.
    """

    adjacency: Adjacency
    parts: tuple[Part, ...]
    subject: str
    caveats: tuple[str, ...] = ()


def of_readings(sys: ct.StateSpace, bound: Any, clip: Any, exact: bool) -> Protection:
    adjacency = checked_adjacency(bound, 2, np.eye(sys.noutputs), clip, exact)
    return _of_one_part(adjacency, "the measured signal")


def checked_private(private: Any, sys: ct.StateSpace) -> tuple[int, ...]:
    """The positions of the private states."""
    states = sorted(positions_of("private", private, sys.state_labels))
    if not sys.C[:, states].any():
        raise ValueError(
            f"private={private!r} would add no noise at all: a change to those states "
            "alone does not move the measurements, which would be published unprotected; "
            "add a measured state, or protect the measurements with private=None"
        )
    return tuple(states)


def of_states(
    sys: ct.StateSpace, states: Sequence[int], bound: Any, clip: Any, exact: bool
) -> Protection:
    """These `states` change, and the others stay the same."""
    directions = sys.C[:, [state for state in states if sys.C[:, state].any()]]
    adjacency = checked_adjacency(bound, 2, directions, clip, exact)
    changes = adjacency.deviation
    still = ", ".join(np.array(sys.output_labels)[~changes.any(axis=1)])
    applying = {
        # Even a combination that only nearly cancels may be amplified.
        "the readings must change exactly as C says": np.count_nonzero(changes, axis=0).max() > 1,
        f"the private states do not move {still}, which may be published without noise": still,
    }
    caveats = [caveat for caveat, applies in applying.items() if applies]
    return _of_one_part(adjacency, _named("state", states, sys.state_labels), *caveats)


def of_owners(
    sys: ct.StateSpace, owners: Sequence[tuple[int, ...]], bound: Any, clip: Any
) -> Protection:
    """One owner's outputs change. `bound` is one number, or one for each of the `owners`."""
    bounds = [positive("bound", each) for each in owners_bounds(bound, len(owners))]
    owned = sorted(output for outputs in owners for output in outputs)
    whole = checked_adjacency(max(bounds), 2, np.eye(sys.noutputs)[:, owned], clip)
    parts = []
    for outputs, own in zip(owners, bounds, strict=True):
        ends = None if whole.clip is None else whole.clip[:, outputs]
        parts.append(Part(outputs, checked_adjacency(own, 2, np.eye(len(outputs)), ends)))
    caveats = ["an owner's effect on other sensors, through the plant, is not protected"]
    if public := ", ".join(np.delete(sys.output_labels, owned)):
        caveats.insert(0, f"these outputs are public: {public}")
    return Protection(whole, tuple(parts), "the measured signals", tuple(caveats))


def _of_one_part(adjacency: Adjacency, subject: str, *caveats: str) -> Protection:
    everything = Part(tuple(range(len(adjacency.directions))), adjacency)
    return Protection(adjacency, (everything,), subject, caveats)


def _named(noun: str, positions: Sequence[int], labels: Sequence[str]) -> str:
    return f"the {noun}{'s' * (len(positions) > 1)} {', '.join(labels[at] for at in positions)}"
