"""Zero-forcing against its limit, and running totals against published factorizations."""

import time

import control as ct
import numpy as np

import dpcontrol as dpc

from .harness import Row, at_most

BUDGET = dpc.Budget(np.log(3), 0.05)
# Worst-step RMSE per unit of noise multiplier, of jax_privacy 2.0.0's design with 4 buffers.
BUFFERED_TOEPLITZ = {10**3: 3.265380, 10**4: 4.003117, 10**6: 5.547584}
# By (steps, events, spacing): the last step's MSE per squared noise multiplier, of the better of
# jax_privacy 2.0.0's banded Toeplitz factor and its design with 3 buffers.
SEVERAL_EVENTS = {
    (1024, 4, 256): 56.1,
    (1024, 16, 64): 427.8,
    (1024, 16, 1): 1483,
    (10**4, 100, 100): 12379,
}
# Worst-step RMSE at epsilon = 1 and delta = 0, of the best tree with equal branching, rounded up.
BEST_TREE = {10**4: 33.2, 10**6: 61}
TOTAL = ct.tf([1, 0], [1, -1], dt=True)


def average(length: int) -> ct.TransferFunction:
    return ct.tf(np.ones(length) / length, np.eye(1, length)[0], dt=True)


def smoother(pole: float) -> ct.TransferFunction:
    return ct.tf([1 - pole, 0], [1, -pole], dt=True)


def _design(
    sys: ct.TransferFunction, horizon: int | None = None, **hidden: int
) -> tuple[float, str]:
    """The MSE per unit of noise multiplier, and a note on the design's size and CPU time."""
    start = time.process_time()
    query = dpc.FilterQuery(sys, bound=1, norm=1, **hidden)
    mechanism = dpc.zero_forcing(query, BUDGET, horizon=horizon)
    note = f"prefilter of order {mechanism.prefilters[0].nstates}"
    return (
        mechanism.mse / BUDGET.noise_multiplier**2,
        f"{note}, {time.process_time() - start:.1f} s",
    )


def _limit(sys: ct.TransferFunction) -> float:
    """The squared mean gain, summed over the inputs of a diagonal filter."""
    points = np.exp(1j * np.pi * (np.arange(2**16) + 0.5) / 2**16)
    gains = np.linalg.norm(sys(points, squeeze=False), axis=0)
    return float(np.sum(gains.mean(axis=1) ** 2))


def run() -> list[Row]:
    cases = {
        "moving average of 7": (average(7), 5),
        "moving average of 24": (average(24), 5),
        "moving average of 168": (average(168), 5),
        "smoother with pole 0.95": (smoother(0.95), 2),
        "smoother with pole 0.999": (smoother(0.999), 2),
        "two smoothers side by side": (ct.append(smoother(0.5), smoother(0.99)), 2),
    }
    rows = []
    for name, (sys, target) in cases.items():
        mse, note = _design(sys)
        excess = 100 * (mse / _limit(sys) - 1)
        rows.append(at_most(f"zero-forcing, {name}: MSE above the limit, %", excess, target, note))
    for horizon, peer in BUFFERED_TOEPLITZ.items():
        mse, note = _design(TOTAL, horizon)
        work = f"running total of {horizon:,} steps: RMSE over buffered Toeplitz's"
        rows.append(at_most(work, mse**0.5 / peer, 1, note))
    for (horizon, events, spacing), peer in SEVERAL_EVENTS.items():
        mse, note = _design(TOTAL, horizon, events=events, spacing=spacing)
        work = (
            f"total of {horizon:,} steps, {events} events {spacing} apart: MSE over jax_privacy's"
        )
        rows.append(at_most(work, mse / peer, 1.02, note))
    for horizon, target in BEST_TREE.items():
        query = dpc.FilterQuery(TOTAL, bound=1, norm=1)
        mechanism = dpc.design(query, dpc.Budget(1, 0), horizon=horizon)
        work = f"running total of {horizon:,} steps at delta = 0: RMSE"
        rows.append(at_most(work, mechanism.rmse, target, f"blocks of {mechanism.tree} steps"))
    return rows
