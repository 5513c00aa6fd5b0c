"""Every designer on the SLICOT benchmark plants: a certified mechanism, or a `DesignError`.

The plants are in ``plants.json``, in the folder that ``DPCONTROL_DATA`` names.
"""

import json
import math
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import control as ct
import flint
import numpy as np

import dpcontrol as dpc

from .harness import Row, at_least, at_most

BUDGET = dpc.Budget(np.log(3), 0.05)
PERIOD, MEASUREMENT_NOISE = 0.1, 0.1

DESIGNERS: dict[str, Callable[..., dpc.Mechanism]] = {
    "input_perturbation": dpc.input_perturbation,
    "output_perturbation": dpc.output_perturbation,
    "two_stage": dpc.two_stage,
    "optimal": dpc.h2hinf_synthesis,
    "lmi": partial(dpc.h2hinf_synthesis, method="lmi"),
    "observer": partial(dpc.h2hinf_synthesis, method="observer"),
    "zero_forcing": dpc.zero_forcing,
}

Outcome = dpc.Mechanism | Exception


def load(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "plants.json").read_text())


def query_for(plant: dict[str, Any], designer: str) -> dpc.StateQuery | dpc.FilterQuery:
    """Estimate the outputs from noisy measurements; for zero-forcing, use the plant as a filter."""
    A, B, C = (np.array(plant[name], dtype=float) for name in "ABC")
    sys = ct.ss(A, B, C, 0, plant["dt"] or 0)
    if designer == "zero_forcing":
        return dpc.FilterQuery(sys if plant["dt"] else sys.sample(PERIOD), bound=1, norm=1)
    sys = sys if plant["dt"] else dpc.discretize(sys, PERIOD)
    B = np.hstack([sys.B, np.zeros((len(A), len(C)))])
    D = np.hstack([sys.D, MEASUREMENT_NOISE * np.eye(len(C))])
    return dpc.StateQuery(ct.ss(sys.A, B, sys.C, D, sys.dt), C, bound=1, count=10)


def attempt(plant: dict[str, Any], designer: str) -> Outcome:
    """The mechanism, or whatever stopped it. A warning counts as a failure."""
    query = query_for(plant, designer)
    try:
        with warnings.catch_warnings(action="error"):
            return DESIGNERS[designer](query, BUDGET)
    except Exception as error:
        return error


def fault(outcome: Outcome) -> str | None:
    """What is wrong with an outcome, with the sensitivity checked independently."""
    if isinstance(outcome, Exception):
        return None if isinstance(outcome, dpc.DesignError) else repr(outcome)
    (query,), (prefilter,) = outcome.queries, outcome.prefilters
    gain = (_peak_gain if isinstance(query, dpc.StateQuery) else _impulse_gain)(prefilter)
    if not outcome.sigma >= BUDGET.noise_multiplier * query.bound * gain * (1 - 1e-9):
        return "too little noise"
    if not math.isfinite(outcome.mse):
        return "unbounded error"
    if not (outcome.lower_bound or 0) <= outcome.mse * (1 + 1e-9):
        return "error below its lower bound"
    return None


def run() -> list[Row]:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DPCONTROL_DATA", default))
    if not folder.is_dir():
        return [Row("skipped: no plants found", 0, "", True, "set DPCONTROL_DATA")]
    plants = load(folder)
    outcomes = {
        designer: {name: attempt(plant, designer) for name, plant in plants.items()}
        for designer in DESIGNERS
    }
    return [*map(_designer_row, outcomes, outcomes.values()), *_optimal_rows(outcomes)]


def _peak_gain(sys: ct.StateSpace) -> float:
    """The gain at the worst angle of a grid. Doubles would overstate it near a very slow pole."""
    angles = np.linspace(0, np.pi, 257)
    worst = angles[np.linalg.norm(sys(np.exp(1j * angles), squeeze=False), 2, axis=(0, 1)).argmax()]
    if not sys.nstates:
        return np.linalg.norm(sys.D, 2)
    with flint.ctx.workprec(256):
        A, B, C, D, I = (
            flint.acb_mat(M.tolist()) for M in (sys.A, sys.B, sys.C, sys.D, np.eye(sys.nstates))
        )
        response = C * (I * flint.acb(0, worst).exp() - A).solve(B) + D
    return np.linalg.norm([[complex(entry) for entry in row] for row in response.tolist()], 2)


def _impulse_gain(sys: ct.StateSpace) -> float:
    """The size of the first samples of the response to a single event."""
    taps, state = [sys.D], sys.B
    for _ in range(1000):
        taps.append(sys.C @ state)
        state = sys.A @ state
    return np.linalg.norm(np.vstack(taps), axis=0).max()


def _designed(outcomes: dict[str, Outcome]) -> dict[str, dpc.Mechanism]:
    return {name: each for name, each in outcomes.items() if isinstance(each, dpc.Mechanism)}


def _designer_row(designer: str, outcomes: dict[str, Outcome]) -> Row:
    faults = [f"{name}: {found}" for name, each in outcomes.items() if (found := fault(each))]
    note = "; ".join([f"designs {len(_designed(outcomes))} of {len(outcomes)}", *faults])
    return Row(
        f"{designer}: plants neither certified nor refused", len(faults), "0", not faults, note
    )


def _optimal_rows(outcomes: dict[str, dict[str, Outcome]]) -> list[Row]:
    optimal = _designed(outcomes["optimal"])
    detectable = [n for n, each in outcomes["optimal"].items() if "not detectable" not in str(each)]
    share, refused = len(optimal) / len(detectable), sorted(set(detectable) - set(optimal))
    gaps = {name: 1 - each.lower_bound / each.mse for name, each in optimal.items()}
    wide = [f"{name} {gap:.1%}" for name, gap in gaps.items() if gap > 0.01]
    close = 1 - len(wide) / len(gaps)
    worst, against = max(
        (optimal[name].mse / rival.mse, f"{designer} on {name}")
        for designer in ("output_perturbation", "lmi", "observer")
        for name, rival in _designed(outcomes[designer]).items()
        if name in optimal
    )
    return [
        at_least("optimal: share of detectable plants designed", share, 0.9, ", ".join(refused)),
        Row("optimal: share within 1% of the bound", close, "", True, ", ".join(wide)),
        # Where Theorem 5 is itself optimal, they tie within the search's stopping tolerance.
        at_most("optimal: worst MSE / Kalman's or an LMI's", worst, 1.001, against),
    ]
