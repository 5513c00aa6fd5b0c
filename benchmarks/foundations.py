"""Secure noise, a server's sum, the import, and whether each compiled dependency pays."""

import compileall
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import control as ct
import mpmath
import numpy as np
import opendp.prelude as opendp
from flint import arb_mat, ctx

import dpcontrol as dpc
from dpcontrol.core.noise.bits import RandomBits
from dpcontrol.core.noise.calibrated import add_calibrated

from .harness import Row, at_least, at_most, best_time, time_ratio

BUDGET = dpc.Budget(1, 1e-5)


def run() -> list[Row]:
    return [*_noise(), *_server(), *_import(), *_dependencies()]


def _noise() -> Iterator[Row]:
    opendp.enable_features("contrib")
    domain = opendp.vector_domain(opendp.atom_domain(T=float, nan=False))
    peer = opendp.m.make_gaussian(domain, opendp.l2_distance(T=float), BUDGET.noise_multiplier)
    few, many = [0.0] * 5000, np.zeros(2 * 10**6)
    theirs = len(few) / best_time(lambda: peer(few))
    ours = len(many) / best_time(lambda: dpc.gaussian_mechanism(many, 1, BUDGET))
    note = f"{ours:.3g} against {theirs:.3g} samples a second"
    yield at_least("secure noise: speed / OpenDP", ours / theirs, 300, note)

    peer = opendp.m.make_laplace(domain, opendp.l1_distance(T=float), 1.0)
    pure = dpc.Budget(1, 0)
    theirs = len(few) / best_time(lambda: peer(few))
    ours = len(many) / best_time(
        lambda: add_calibrated(many, l2=1, l1=1, budget=pure, bits=RandomBits())
    )
    note = f"{ours:.3g} against {theirs:.3g} samples a second"
    yield at_least("secure Laplace noise: speed / OpenDP", ours / theirs, 100, note)


def _server() -> Iterator[Row]:
    """A whole step, with its checks and its noise."""
    for participants, steps in ((537, 20_000), (10**6, 1)):
        query = dpc.SeriesQuery(1, clip=(0, 3), window=96, count=participants)
        mechanism = dpc.design(query, BUDGET, trusted=False, servers=2)
        sent = mechanism.device().step(np.ones((1, steps)))[0]
        shares = np.repeat(sent.reshape(1, -1, steps), participants, axis=0)
        shares[:, 0] = RandomBits().words(participants * steps).reshape(participants, steps)
        ratio = time_ratio(partial(mechanism.server(0).step, shares), partial(shares.sum, axis=0))
        yield at_most(f"server, {participants} by {steps} shares: time / NumPy's sum", ratio, 2)


def _import() -> Iterator[Row]:
    """dpcontrol imports control, so one fresh process times both."""
    # pip compiles what it installs, so give a checkout its bytecode too.
    compileall.compile_dir(Path(dpc.__file__).parent, quiet=1)
    program = (
        "from time import perf_counter as now; start = now(); import control; "
        "peer = now() - start; import dpcontrol; print((now() - start) / peer)"
    )
    ratios = [float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(9)]
    yield at_most("import dpcontrol: time / import control", float(np.median(ratios)), 1.1)


def _dependencies() -> Iterator[Row]:
    data = np.random.default_rng(0).random((2000, 10_000))
    query = dpc.FilterQuery(ct.tf(1, 1, dt=1), bound=1, count=len(data))
    mechanism = dpc.output_perturbation(query, BUDGET)
    ratio = time_ratio(lambda: _exact_sum_in_numpy(data), lambda: mechanism.release(data), 3)
    yield at_least("Numba: speed of a release / its checked, exact sum in NumPy", ratio, 2)

    entries = np.random.default_rng(0).random((20, 20)).tolist()
    balls, intervals = arb_mat(entries), mpmath.iv.matrix(entries)
    mpmath.iv.prec = 256
    with ctx.workprec(256):
        balls, intervals = balls / 3, intervals / 3
        ratio = time_ratio(lambda: intervals * intervals, lambda: balls * balls, 3)
    yield at_least("python-flint: speed of a 20 by 20 interval product / mpmath", ratio, 2)


def _exact_sum_in_numpy(data: np.ndarray) -> np.ndarray:
    """What the core does to readings, in tiles that stay in the cache."""
    coarse, fine = 1.5 * 2.0**53, 1.5 * 2.0**10
    totals = np.zeros((2, data.shape[1]))
    for first in range(0, len(data), 4):
        tile = data[first : first + 4]
        if not -1e12 <= tile.min() <= tile.max() <= 1e12:
            raise ValueError("a reading is out of range")
        high = tile + coarse
        high -= coarse
        low = tile - high
        low += fine
        low -= fine
        totals += high.sum(axis=0), low.sum(axis=0)
    return totals
