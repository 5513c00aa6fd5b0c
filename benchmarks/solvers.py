"""The measurements behind the default SDP solver and its options, on the paper's LMIs."""

import contextlib
import io
import itertools
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import picos

import dpcontrol as dpc
from dpcontrol.synthesis.h2hinf.lmi import lmi_design
from dpcontrol.synthesis.h2hinf.lmi.problem import LmiProblem
from dpcontrol.synthesis.h2hinf.lmi.theorems import THEOREMS
from dpcontrol.synthesis.solvers import choose_solver, effective_unknowns, solve

from .harness import Row, at_least, at_most, best_time, random_query, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)
OPEN_SOLVERS = ("cvxopt", "qics")


def random_sdp(
    method: str, states: int, seed: int = 0, factor: float = 1, kinds: int = 1
) -> picos.Problem:
    """A theorem's LMIs for `kinds` different plants, at `factor` times the natural scaling."""
    queries = [random_query(states, seed + kind, bound=5, noise=1) for kind in range(kinds)]
    problem = LmiProblem(queries, THEOREMS[method], BUDGET.noise_multiplier)
    return problem.program([factor * alpha for alpha in problem.natural_scalings()]).sdp


def our_time(sdp: picos.Problem, solver: str) -> float:
    """The better of two runs, as QICS compiles on its first."""
    return best_time(partial(solve, sdp, solver, what="the benchmark"), repeat=2)


def cvxopt_solves(sdp: picos.Problem, **options: object) -> bool:
    """Run CVXOPT with PICOS's defaults, but for `options`."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            sdp.clone().solve(solver="cvxopt", max_iterations=100, **options)
    except (picos.SolutionFailure, ArithmeticError, ValueError):
        return False
    return True


def choice_of_solver() -> Iterator[Row]:
    single = [("lmi", 3, 1), ("lmi", 6, 1), ("lmi", 12, 1), ("observer", 16, 1)]
    for method, states, kinds in [*single, ("lmi", 4, 6), ("lmi", 1, 15)]:
        sdp = random_sdp(method, states, kinds=kinds)
        default = choose_solver(None, effective_unknowns(sdp))
        times = {name: our_time(sdp, name) for name in sorted({*OPEN_SOLVERS, default})}
        work = f"{THEOREMS[method].title}, {kinds} x {states} states: default's time / fastest's"
        ratio = times[default] / min(times.values())
        note = ", ".join(f"{name} {t:.2f} s" for name, t in times.items())
        if (states, kinds) == (3, 1):
            yield Row(work, ratio, "", True, f"{note}; without the seconds that QICS takes to load")
        else:
            yield at_most(work, ratio, 1.5, note)


def choice_of_options() -> Iterator[Row]:
    sdp = random_sdp("lmi", 12)
    ours, peer = our_time(sdp, "qics"), best_time(partial(cvxopt_solves, sdp), repeat=1)
    yield at_least(
        "Theorem 5, 12 states: time of CVXOPT with PICOS's defaults / ours",
        peer / ours,
        10,
        f"{peer:.1f} s against {ours:.2f} s",
    )

    cases = itertools.product(THEOREMS, [4], range(5), [1e-3, 1e-2, 1, 1e2, 1e3])
    sdps = [random_sdp(*case) for case in cases]
    tolerances = dict.fromkeys(("rel_ipm_opt_tol", "rel_prim_fsb_tol", "rel_dual_fsb_tol"), 1e-7)
    solved, notes = {}, []
    for kkt in ("qr", "chol", "ldl"):
        start = time.process_time()
        solved[kkt] = sum(cvxopt_solves(sdp, cvxopt_kktsolver=kkt, **tolerances) for sdp in sdps)
        notes.append(f"{kkt} {solved[kkt]} in {time.process_time() - start:.1f} s")
    yield at_least(
        f"Of {len(sdps)} LMIs, well and poorly scaled, those solved with CVXOPT's QR factorisation",
        solved["qr"],
        max(solved.values()),
        ", ".join(notes),
    )


def traffic_row() -> Row:
    query = traffic()
    budget = dpc.Budget(np.log(3), 0.05, calibration="kappa")
    searched, printed = (
        3.6 * lmi_design(query, budget, method="observer", scaling=scaling).rmse
        for scaling in (None, 1)
    )
    return at_most(
        "Theorem 6 on traffic, RMSE in km/h", searched, 0.72, f"as printed {printed:.3f}"
    )


def run() -> list[Row]:
    return [traffic_row(), *choice_of_solver(), *choice_of_options()]
