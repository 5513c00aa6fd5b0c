"""The optimal filter: its error on the traffic example, and its speed against Theorem 5."""

import control as ct
import numpy as np

import dpcontrol as dpc

from .harness import Row, at_least, at_most, best_time, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)


def random_query(states: int, seed: int) -> dpc.StateQuery:
    """A stable model with two measured signals and one published output."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    B = np.hstack([rng.normal(size=(states, states)), np.zeros((states, 2))])
    sys = ct.ss(A, B, rng.normal(size=(2, states)), 0.5 * np.eye(2, states + 2, states), dt=1)
    return dpc.StateQuery(sys, rng.normal(size=(1, states)), bound=20, count=10)


def traffic_rows() -> list[Row]:
    query = traffic()
    rows = []
    for calibration, most in [("kappa", 0.62), ("exact", 0.555)]:
        mechanism = dpc.h2hinf_synthesis(query, dpc.Budget(np.log(3), 0.05, calibration))
        speed, note = 3.6 * mechanism.rmse, f"lower bound {3.6 * mechanism.lower_bound**0.5:.4f}"
        work = f"optimal filter, traffic, {calibration}: RMSE in km/h"
        rows.append(at_most(work, speed, most, note))
    return rows


def speed_row(seed: int) -> Row:
    """The whole optimal design against one solve, at the scaling that a search finds best."""
    query = random_query(12, seed)
    optimal, searched = (dpc.h2hinf_synthesis(query, BUDGET, method=m) for m in ("optimal", "lmi"))
    once = {"method": "lmi", "scaling": searched.details["scaling"]}
    ours = best_time(lambda: dpc.h2hinf_synthesis(query, BUDGET))
    theirs = best_time(lambda: dpc.h2hinf_synthesis(query, BUDGET, **once), repeat=2)
    note = (
        f"{ours:.2f} s against {theirs:.2f} s with {searched.details['solver']}; "
        f"MSE {optimal.mse:.5g} against {searched.mse:.5g}, lower bound {optimal.lower_bound:.5g}"
    )
    work = f"optimal filter, 12 states, model {seed}: speed-up over one Theorem 5 solve"
    return at_least(work, theirs / ours, 10, note)


def run() -> list[Row]:
    return [*traffic_rows(), *map(speed_row, range(3))]
