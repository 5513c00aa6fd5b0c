"""The two-stage design for different scalar users and for a chain of owners."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import control as ct
import numpy as np
import picos

import dpcontrol as dpc
from dpcontrol.progress import Progress
from dpcontrol.synthesis.solvers import solve
from dpcontrol.synthesis.two_stage import interior_point
from dpcontrol.synthesis.two_stage.kinds import kind_of, unmixed

from .harness import Row, at_least, at_most, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)


def parameters(n: int) -> tuple[np.ndarray, ...]:
    """Each user's pole, process and measurement variances, and the noise that hides it alone."""
    r = np.random.default_rng(0)
    return (
        r.uniform(0.7, 1.05, n),
        r.uniform(0.2, 2, n),
        r.uniform(0.05, 0.5, n),
        r.uniform(2, 6, n),
    )


def family(n: int) -> list[dpc.StateQuery]:
    return [
        dpc.StateQuery(
            ct.ss(a, [[W**0.5, 0]], 1, [[0, V**0.5]], dt=1), 1, bound=s / BUDGET.noise_multiplier
        )
        for a, W, V, s in zip(*parameters(n), strict=True)
    ]


def chain(
    cells: int, L: np.ndarray, *, k: float = 0.2, flow: float = 0, **options: Any
) -> dpc.StateQuery:
    """Cells in a row that leak, exchange `k` with their neighbours and pass on `flow`."""
    links = np.eye(cells, k=1) + np.eye(cells, k=-1)
    laplacian = np.diag(links.sum(axis=1)) - links
    A = (0.98 - flow) * np.eye(cells) - k * laplacian + flow * np.eye(cells, k=-1)
    B, D = 0.1**0.5 * np.eye(cells, 2 * cells), 0.5 * np.eye(cells, 2 * cells, cells)
    options = {"bound": 5, "owners": [[cell] for cell in range(cells)]} | options
    return dpc.StateQuery(ct.ss(A, B, np.eye(cells), D, dt=1), L, **options)


def published_sdp(n: int, solver: str) -> float:
    """The least MSE, by the program exactly as Degue and Le Ny print it."""
    a, W, V, s = parameters(n)
    A, Xi, noise = (picos.Constant(np.diag(entries)) for entries in (a, 1 / W, V))
    L = picos.Constant(np.ones((1, n)))
    X, Omega, Pi = (picos.SymmetricVariable(*pair) for pair in (("X", 1), ("O", n), ("P", n)))
    problem = picos.Problem()
    problem.set_objective("min", picos.trace(X))
    problem += Pi >> 0
    problem += picos.block([[X, L], [L.T, Omega]]) >> 0
    problem += picos.block([[Pi - Omega + Xi, Xi * A], [A * Xi, Omega + A * Xi * A]]) >> 0
    for i in range(n):
        E, corner = picos.Constant(np.eye(n)[:, [i]]), picos.Constant(1 / s[i] ** 2 + 1 / V[i])
        problem += picos.block([[corner, E.T], [E, noise - noise * Pi * noise]]) >> 0
    solve(problem, solver, what="the published SDP")
    return float(problem.value)


def _timed(function: Callable[[], Any], repeat: int = 1) -> tuple[Any, float]:
    """The result and the least CPU time, which other work on the machine hardly changes."""
    times = []
    for _ in range(repeat):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


def run() -> list[Row]:
    dpc.two_stage(family(2), BUDGET, method="sdp")  # Imports are not part of the comparison.
    optimum, qics = _timed(partial(published_sdp, 20, "qics"), 5)
    cars = [traffic(count) for count in (1, 10**6)]
    one, million = (_timed(partial(dpc.two_stage, query, BUDGET), 9)[1] for query in cars)
    _, choosing = _timed(partial(dpc.design, traffic(200), BUDGET), 3)
    rows = [
        at_most("two-stage, a million identical users: time / one user's", million / one, 1.5),
        at_most("design on traffic: seconds", choosing, 1),
    ]

    def add(work: str, queries: Any, repeat: int, gap: float, mse: float | None = None) -> float:
        mechanism, seconds = _timed(partial(dpc.two_stage, queries, BUDGET), repeat)
        found, note = 100 * float(mechanism.details["gap"]), f"{seconds:.2f} s"
        rows.append(at_most(f"two-stage, {work}: certified gap, %", found, gap, note))
        if mse:
            rows.append(at_most(f"two-stage, {work}: MSE", mechanism.mse, mse))
        return seconds

    twenty = add("20 different users", family(20), 25, 1, 1.001 * optimum)
    hundred = add("100 different users", family(100), 5, 1, 40.0)
    add("200 different users", family(200), 1, 1, 70.5)
    thousand = add("1,000 different users", family(1000), 1, 2)
    halves = np.kron(np.eye(2), np.ones(100) / 100)
    owners = max(
        add("200 owners, their mean", chain(200, halves.mean(axis=0)), 1, 1),
        add("200 owners, two means", chain(200, halves), 1, 1),
    )
    _, joint = _timed(partial(_as_one_model, family(200)))
    return [
        *rows,
        at_least("two-stage, 20 users: speed-up on QICS", qics / twenty, 5, f"QICS {qics:.2f} s"),
        at_most("two-stage, 100 users: time over QICS for 20", hundred / qics, 3),
        at_most("two-stage, 1,000 users: minutes", thousand / 60, 5),
        at_most("two-stage, 200 owners: time over 200 users as one model", owners / joint, 1.5),
    ]


def _as_one_model(queries: list[dpc.StateQuery]) -> None:
    """The interior-point method, which owners need, on independent users."""
    kinds = [kind_of([query], BUDGET.noise_multiplier) for query in queries]
    with Progress("200 users as one model") as progress:
        interior_point.minimise(unmixed(kinds, predictor=False), progress)
