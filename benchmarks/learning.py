"""The learned postfilter on real series, and on made-up ones that are meant to fool it.

The real series are read from the folder that DPCONTROL_DATA names, and skipped without it.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import dpcontrol as dpc
from dpcontrol.estimation.learning import Learner, Ratio

from .harness import Row, at_least, at_most

LOOSE, TIGHT = dpc.Budget(np.log(3), 0.05), dpc.Budget(1, 1e-5)
DAY_OF_A_METER = 3 * np.sqrt(96)


class Release(NamedTuple):
    causal: tuple[np.ndarray, np.ndarray]  # Values and standard errors.
    smoothed: tuple[np.ndarray, np.ndarray]


def release(totals, sigma, seasons, seed, **keywords) -> Release:
    """Add noise to the rows of `totals`, and learn."""
    channel = totals + sigma * np.random.default_rng(seed).normal(size=totals.shape)
    learner = Learner(np.full(len(totals), sigma), seasons, **keywords)
    return Release(learner.run(learner.start(), channel)[:2], learner.smooth(channel))


def scores(truth, releases, where=slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The RMSE and the coverage of 95% bands over all draws, each (causal or smoothed, rows)."""
    values, std = np.moveaxis(np.array(releases), 2, 0)
    errors, std = (values - truth)[..., where], std[..., where]
    return np.sqrt(np.mean(errors**2, (0, 3))), np.mean(np.abs(errors) <= 1.96 * std, (0, 3))


def made_up(length: int = 600) -> dict[str, tuple[np.ndarray, list[float]]]:
    """Series whose features are about 1 in size, with the seasons that the learner is told."""
    rng, t = np.random.default_rng(0), np.arange(length)
    hour, weekend = t % 24, t // 24 % 7 >= 5
    wander = lfilter([0.3], [1, -0.95], rng.normal(size=length))
    rush = np.exp(-((hour - 8) ** 2) / 2) + np.exp(-((hour - 17) ** 2) / 4)
    daytime = np.exp(-((hour - 13) ** 2) / 30)
    waves = np.exp(2 * np.sin(t / 35) + np.sin(t / 83) - 1.5)
    weekdays = np.array([0.6, 0.9, 1.1, 1.2, 1.2, 1.1, 0.9])[t % 7]
    return {
        "steps": (np.repeat(rng.normal(size=length), 60)[:length], []),
        "frequent steps": (np.repeat(rng.normal(size=length), 7)[:length], [24]),
        "spikes": (1.0 * (rng.random(length) < 0.03), [24]),
        "ramps": (np.abs(t % 200 - 100) / 50, []),
        "sawtooth": (t % 37 / 18, []),
        "white noise": (rng.normal(size=length), [7]),
        "bursts": (rng.normal(size=length) * (t // 50 % 3 == 2), []),
        "random walk": (np.cumsum(rng.normal(size=length)) / 5, []),
        "wrong season": (np.sin(2 * np.pi * t / 17), [24]),
        "season that stops": (np.where(t < length / 2, 2 * rush, 0), [24]),
        "broken period": (np.sin(2 * np.pi * t / 7.3) + np.cos(4 * np.pi * t / 7.3), [7.3]),
        "road": ((daytime + rush * ~weekend) * (1 + 0.1 * wander), [24, 168]),
        "buses": ((hour >= 6) * (0.5 + rush) * (1 + 0.15 * rng.normal(size=length)), [24]),
        "epidemic": (waves * weekdays * (1 + 0.05 * rng.normal(size=length)), [7]),
    }


def _made_up_rows() -> Iterator[Row]:
    for name, (shape, seasons) in made_up().items():
        results = []
        for size in (0.1, 0.3, 1, 2, 3, 5, 10, 30, 1e3, 1e6):
            truth = size * shape[None]
            results.append(scores(truth, [release(truth, 1, seasons, seed) for seed in range(4)]))
        errors, covered = np.moveaxis(np.array(results), 1, 0)
        note = "at size 3: {:.2f} causal, {:.2f} smoothed".format(*errors[4, :, 0])
        yield at_most(f"{name}: worst RMSE over noise alone", errors.max(), 1.05, note)
        yield at_least(f"{name}: worst coverage", covered.min(), 0.9)


def meters(folder: Path) -> np.ndarray:
    weeks = [pd.read_csv(folder / f"swiss_households_w{k}.csv", index_col=0) for k in range(44, 48)]
    return pd.concat(weeks, axis=1).to_numpy().clip(0, 3)


def provinces(folder: Path) -> np.ndarray:
    table = pd.read_csv(folder / "italy_covid_provinces.csv").query("codice_provincia < 800")
    cases = table.pivot(index="codice_provincia", columns="data", values="totale_casi")
    return np.diff(cases.to_numpy(float))


def speeds(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the speeds and the number of vehicles, at each second."""
    table = pd.read_csv(folder / "ngsim_us101_1hz.csv")
    table = table[table.Global_Time - 100 * table.Frame_ID == 1118846978900]
    step = (table.Frame_ID - table.Frame_ID.min()) // 10
    return np.bincount(step, table["v_Vel(m)"].clip(0, 25)), np.bincount(step)


def _meter_rows(folder: Path) -> Iterator[Row]:
    truth = meters(folder).sum(axis=0)[None]
    for name, budget, targets in (("ln 3, 0.05", LOOSE, (22.5, 18)), ("1, 1e-5", TIGHT, (37, 30))):
        sigma = DAY_OF_A_METER * budget.noise_multiplier
        errors, covered = scores(truth, [release(truth, sigma, [96], seed) for seed in range(10)])
        for kind, error, target in zip(Release._fields, errors[:, 0], targets, strict=True):
            yield at_most(f"meters at ({name}): {kind} RMSE", error, target, f"noise {sigma:.1f}")
        yield at_least(f"meters at ({name}): coverage", covered.min(), 0.9)


def _group_rows(name: str, truth: np.ndarray, sigma: float, seasons: list[float]) -> Iterator[Row]:
    seeds = range(6)
    errors, covered = scores(truth, [release(truth, sigma, seasons, seed) for seed in seeds])
    alone = np.hstack([
        scores(row, [release(row, sigma, seasons, (seed, k)) for seed in seeds])[0]
        for k, row in enumerate(truth[:, None])
    ])  # fmt: skip
    worst = max(errors.max(), alone.max()) / sigma
    yield at_most(f"{name}: worst RMSE over noise alone", worst, 1.05)
    yield at_least(f"{name}: worst coverage", covered.min(), 0.9, f"mean {covered.mean():.3f}")
    note = f"{errors[0].mean() / sigma:.2f} against {alone[0].mean() / sigma:.2f} of the noise"
    yield at_most(f"{name}: RMSE shared over apart", errors[0].mean() / alone[0].mean(), 1.01, note)


def _speed_rows(folder: Path) -> Iterator[Row]:
    total, number = speeds(folder)
    ratio, sigma = Ratio(12.5, 12.5 * np.sqrt(3)), 25 * np.sqrt(5) * LOOSE.noise_multiplier
    rows = np.array([total - ratio.middle * number, ratio.weight * number])
    releases = [release(rows, sigma, [], seed, ratio=ratio, limits=(0, 25)) for seed in range(10)]
    truth = total / np.maximum(number, 1)
    errors, _ = scores(truth, releases, number >= 10)
    yield at_most("NGSIM mean speed: RMSE", errors[0, 0], 1.4, f"smoothed {errors[1, 0]:.2f}")
    yield at_least("NGSIM mean speed: coverage", scores(truth, releases, number > 0)[1].min(), 0.9)


def _seconds(rows: int, steps: int, seasons: list[float]) -> float:
    totals = np.tile(3 * np.sin(np.arange(steps) * (2 * np.pi / seasons[0])), (rows, 1))
    start = time.process_time()
    release(totals, 1, seasons, 0)
    return time.process_time() - start


def run() -> Iterator[Row]:
    yield from _made_up_rows()
    year = _seconds(1, 35040, [96, 672])
    yield at_most("a year of quarter-hours, released and smoothed: seconds", year, 10)
    yield at_most("ten years over one", _seconds(1, 350400, [96, 672]) / year, 12)
    yield at_most("1,000 groups over 100", _seconds(1000, 300, [7]) / _seconds(100, 300, [7]), 12)
    if "DPCONTROL_DATA" not in os.environ:
        return
    folder = Path(os.environ["DPCONTROL_DATA"])
    yield from _meter_rows(folder)
    yield from _speed_rows(folder)
    for sigma in (5, 30, 150):
        yield from _group_rows(f"provinces in noise of {sigma}", provinces(folder), sigma, [7])
    households, sigma = meters(folder), np.sqrt(2) * DAY_OF_A_METER * LOOSE.noise_multiplier
    groups = np.array([part.sum(axis=0) for part in np.array_split(households, 10)])
    yield from _group_rows("meters in 10 groups", groups, sigma, [96])
