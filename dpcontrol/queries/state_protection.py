"""What a `StateQuery` protects: the changes that stay hidden, and the words that say so."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.adjacency import Adjacency, checked_adjacency, input_adjacency
from ..core.checks import positive
from ..core.contributions.owners import Part
from ..core.errors import DesignError
from ..core.gains.response import MOST_STATES
from ..core.systems import Matrices, connected, from_inputs, reached
from ..linear.algebra import state_scales
from ..linear.labels import positions_of
from .arguments import owners_bounds

_ROUNDING = 1e-13  # Beside the largest entry of a balanced A, smaller ones stand for zeros.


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
    warning : str
        Says why this is probably not the protection that the user meant, if it is not.
    """

    adjacency: Adjacency
    parts: tuple[Part, ...]
    subject: str
    caveats: tuple[str, ...] = ()
    warning: str = ""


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
            "add a measured state, protect the measurements with private=None, or protect what "
            "someone does to the plant with private_inputs="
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
    subject, warning = _named("state", states, sys.state_labels), ""
    if driven := _driven_by(states, sys):
        measured = _named("measured state", driven, sys.state_labels)
        caveats.append(
            f"a real change of {subject} also moves {measured}, and that effect is not protected "
            "(see private_inputs=)"
        )
        warning = (
            f"private= hides a change of {subject} only if all other states stay the same, but a "
            f"real change also moves {measured}, and may then be far less private than the budget "
            "says. To hide what someone does to the plant, make it an input of sys and list it in "
            "private_inputs=; or protect the measured signal with private=None"
        )
    return _of_one_part(adjacency, subject, *caveats)._replace(warning=warning)


def _driven_by(states: Sequence[int], sys: ct.StateSpace) -> list[int]:
    """The other states that are measured, and that these move through any chain of states."""
    scales = state_scales(sys.A, sys.B, sys.C)
    links = np.abs(sys.A / scales[:, None] * scales)
    private = np.isin(np.arange(sys.nstates), states)
    moved = reached(links > _ROUNDING * links.max(), private)
    return np.flatnonzero(moved & ~private & sys.C.any(axis=0)).tolist()


def checked_private_inputs(
    private_inputs: Any, labels: Sequence[str], known: Sequence[int], shared: Sequence[int]
) -> tuple[int, ...]:
    """The positions of the private inputs."""
    inputs = sorted(positions_of("private_inputs", private_inputs, labels))
    if not inputs:
        raise ValueError("private_inputs is empty; name an input of sys, or leave it out")
    for keyword, others, why in (
        ("known_inputs", known, "a known input is public, and reaches the release without noise"),
        ("shared_inputs", shared, "a shared input moves everyone, and belongs to no one"),
    ):
        if both := [labels[index] for index in inputs if index in others]:
            raise ValueError(
                f"private_inputs and {keyword} both list {both[0]!r}, but {why}; list it in one"
            )
    return tuple(inputs)


def of_inputs(
    sys: ct.StateSpace, inputs: Sequence[int], bound: Any, clip: Any, exact: bool
) -> Protection:
    """These `inputs` change, and the plant carries that on to the readings."""
    plant = from_inputs(Matrices(sys.A, sys.B, sys.C, sys.D), inputs)
    if (states := len(connected(plant).A)) > MOST_STATES:
        raise DesignError(
            f"private_inputs reach the readings through {states} states of sys, and a gain can be "
            f"proved for at most {MOST_STATES}; reduce the model, or leave private_inputs out to "
            "protect the readings"
        )
    adjacency = input_adjacency(plant, bound, clip, exact)
    subject = _named("input", inputs, sys.input_labels)
    if adjacency.gain == 0:
        raise ValueError(
            f"private_inputs would add no noise at all: by the model, no reading depends on "
            f"{subject}; check B, C and D, or leave private_inputs out to protect the readings"
        )
    if adjacency.relies_on_plant:
        caveat = (
            "this rests on the model being exact: the readings must change exactly as it says, "
            "and the state before the first step is not protected"
        )
    elif adjacency.gain < math.inf:
        caveat = (
            f"this rests on the model: the real plant's gain from {subject} to the readings must "
            f"be at most {adjacency.gain:.4g}"
        )
    else:
        raise DesignError(
            f"the gain from private_inputs to the readings is not finite: {subject} can move a "
            "mode that is not stable, so a small change shows for ever and no noise can hide it. "
            "Model the loop that keeps the plant stable, or leave private_inputs out to protect "
            "the readings. With exact_readings=True, fixed presence and no clip, a design may "
            "cancel such a mode if L does not need it"
        )
    return _of_one_part(adjacency, subject, caveat)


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
