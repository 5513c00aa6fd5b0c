"""The optimal filter: its error on the traffic example, and its speed against Theorem 5."""

import numpy as np

import dpcontrol as dpc

from .harness import Row, at_least, at_most, best_time, random_query, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)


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
    query = random_query(12, seed, bound=20, noise=0.5)
    optimal, searched = (dpc.h2hinf_synthesis(query, BUDGET, method=m) for m in ("optimal", "lmi"))
    once = {"method": "lmi", "scaling": searched.details["scaling"]}
    ours = best_time(lambda: dpc.h2hinf_synthesis(query, BUDGET))
    theirs = best_time(lambda: dpc.h2hinf_synthesis(query, BUDGET, **once), repeat=2)
    note = (
        f"{ours:.2f} s against {theirs:.2f} s with {searched.details['solver']}; "
        f"MSE {optimal.mse:.5g} against {searched.mse:.5g}, lower bound {optimal.lower_bound:.5g}"
    )
    work = f"optimal filter, 12 states, model {seed}: speed-up over one Theorem 5 solve"
    return at_least(work, theirs / ours, 2, note)


def run() -> list[Row]:
    return [*traffic_rows(), *map(speed_row, range(3))]
