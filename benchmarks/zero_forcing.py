"""Zero-forcing against its limit, and running totals against buffered Toeplitz factors."""

import time

import control as ct
import numpy as np

import dpcontrol as dpc

from .harness import Row, at_most

BUDGET = dpc.Budget(np.log(3), 0.05)
# Worst-step RMSE per unit of noise multiplier, of jax_privacy 2.0.0's design with 4 buffers.
BUFFERED_TOEPLITZ = {10**3: 3.265380, 10**4: 4.003117, 10**6: 5.547584}


def average(length: int) -> ct.TransferFunction:
    return ct.tf(np.ones(length) / length, np.eye(1, length)[0], dt=True)


def smoother(pole: float) -> ct.TransferFunction:
    return ct.tf([1 - pole, 0], [1, -pole], dt=True)


def _design(sys: ct.TransferFunction, horizon: int | None = None) -> tuple[float, str]:
    """The MSE per unit of noise multiplier, and a note on the design's size and CPU time."""
    start = time.process_time()
    mechanism = dpc.zero_forcing(dpc.FilterQuery(sys, bound=1, norm=1), BUDGET, horizon=horizon)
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
        mse, note = _design(ct.tf([1, 0], [1, -1], dt=True), horizon)
        work = f"running total of {horizon:,} steps: RMSE over buffered Toeplitz's"
        rows.append(at_most(work, mse**0.5 / peer, 1, note))
    return rows
