"""Runs that were left in `fixtures/parties_v3`, as checkpoints of version 3 and as journals.

They were made as those of `released` were. A journal holds the `EARLY` steps.
"""

import control as ct
import numpy as np
import pandas as pd
import released
from released import BUDGET, COMING_AND_GOING, RAMPS, Run, cars, readings, whole

import dpcontrol as dpc

TOTAL = ct.tf([1, 0], [1, -1], dt=True)
ROOM = ct.ss(0.9, [[0.5, 1]], 1, 0, dt=1, inputs=["heat", "draught"])
HOURS = pd.date_range("2025-03-29 20:00", periods=20, freq="h", tz="Europe/Zurich")


def tree():
    query = dpc.FilterQuery(TOTAL, bound=1, norm=1, count=3)
    return dpc.Mechanism(query, dpc.Budget(1, 0), 1, TOTAL, horizon=27, tree=[1, 3, 9])


def events():
    query = dpc.FilterQuery(TOTAL, bound=1, norm=1, count=3, events=2, spacing=5)
    return dpc.output_perturbation(query, BUDGET, horizon=30)


def feeders():
    options = {"groups": ["north", "south"], "public_groups": True, "combine": "sum"}
    return dpc.design(dpc.SeriesQuery("1h", clip=(0, 3), window="2h", count=3, **options), BUDGET)


class ByFeeder:
    """A stream whose `step` knows the participants' groups."""

    def __init__(self, design, **options):
        self.stream = design.stream(**options)

    def __getattr__(self, name):
        return getattr(self.stream, name)

    def step(self, values):
        return self.stream.step(values, group=["north", "south", "south"])


def thermostats():
    options = {"private_inputs": ["heat"], "exact_readings": True, "QN": np.eye(2), "RN": 0.01}
    query = dpc.StateQuery(ROOM, 1, bound=1, count=3, **options)
    return dpc.Mechanism(query, BUDGET, ct.tf([1, -0.9], [1, 0], 1), ct.tf([1, 0], [1, -0.5], 1))


def tracking():
    query = dpc.StateQuery(ROOM, 1, bound=0.1, count=3, known_inputs=["heat"], QN=0.1, RN=0.1)
    return dpc.private_lqg(query, BUDGET, 0, 1, tracking=1, integral=0.1, limits=(-1, 1))


def saturating():
    def update(t, x, u, params):
        return 0.9 * x + np.tanh(x) / 20 + u

    sys = ct.nlsys(update, None, inputs=1, outputs=1, states=1, dt=1)
    start = {"initial_state": [0], "initial_covariance": [[1]], "QN": 0.1, "RN": 0.1}
    return dpc.design(dpc.NonlinearStateQuery(sys, bound=0.1, count=3, **start), BUDGET)


def adapting(**options):
    return lambda: dpc.input_perturbation(cars(adapt=True, **options), BUDGET)


RUNS = released.RUNS | {
    "tree": Run(tree, whole, readings(RAMPS)),
    "events": Run(events, whole, readings(RAMPS)),
    "feeders": Run(feeders, ByFeeder, readings(RAMPS)),
    "thermostats": Run(thermostats, whole, readings(RAMPS)),
    "tracking": Run(tracking, whole, readings(RAMPS)),
    "saturating": Run(saturating, whole, readings(RAMPS)),
    "adapting": Run(adapting(), whole, readings(RAMPS)),
    "adapting_varying": Run(adapting(presence="varying"), whole, readings(COMING_AND_GOING)),
}
JOURNALED = ["varying_local", "sharing_device", "server", "server_aggregator", "tracking"]


def nightly():
    query = dpc.SeriesQuery("1h", clip=(0, 3), window="2h", seasons=["4h"])
    return dpc.design(query, dpc.Budget(0.5, 1e-5))


def night(stream, steps):
    """Publish these steps of `HOURS`, during which the clocks change."""
    table = pd.DataFrame(RAMPS.T, HOURS)
    return stream.release(table[steps], timepts=HOURS[steps])
