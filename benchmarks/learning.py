"""The learned postfilter on real series, and on made-up ones that are meant to fool it.

The real series are read from the folder that DPCONTROL_DATA names, and skipped without it.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import dpcontrol as dpc
from dpcontrol.core.evidence import Evidence
from dpcontrol.estimation.learned import LearnedPostfilter

from .harness import Row, at_least, at_most, best_time, time_ratio
from .trajectories import recording

LOOSE, TIGHT = dpc.Budget(np.log(3), 0.05), dpc.Budget(1, 1e-5)
DAY_OF_A_METER = 3 * np.sqrt(96)


class Release(NamedTuple):
    causal: tuple[np.ndarray, np.ndarray]  # Values and standard errors.
    smoothed: tuple[np.ndarray, np.ndarray]


def release(mechanism: dpc.Mechanism, readings: np.ndarray, seed: int) -> Release:
    released = mechanism.release(readings, rng=seed)
    return Release(*((r.y, np.atleast_2d(r.std)) for r in (released, mechanism.smooth(released))))


def in_noise(sigma: float, seasons: list[float], clip=None) -> dpc.Mechanism:
    """For a series that is already a total."""
    return dpc.design(
        dpc.SeriesQuery(1, bound=sigma / TIGHT.noise_multiplier, seasons=seasons, clip=clip), TIGHT
    )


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
        # What is never negative is also tried with that known, which brings in another stage.
        clips = [None, (0, None)] if shape.min() >= 0 else [None]
        results, mechanisms = [], [in_noise(1, seasons, clip) for clip in clips]
        for mechanism, size in product(mechanisms, (0.1, 0.3, 1, 2, 3, 5, 10, 30, 1e3, 1e6)):
            truth = size * shape[None]
            results.append(scores(truth, [release(mechanism, truth, seed) for seed in range(4)]))
        errors, covered = np.moveaxis(np.array(results), 1, 0)
        note = "at size 3: {:.2f} causal, {:.2f} smoothed".format(*errors[4, :, 0])
        yield at_most(f"{name}: worst RMSE over noise alone", errors.max(), 1.05, note)
        yield at_least(f"{name}: worst coverage", covered.min(), 0.9)


def rms(errors) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _sparse_rows() -> Iterator[Row]:
    query, t = dpc.SeriesQuery(True, bound=120, norm=1, clip=(0, None)), np.arange(1000)
    mechanism, burst = dpc.design(query, dpc.Budget(1, 0)), 300 * np.exp(-(((t - 600) / 30) ** 2))
    for name, rate, target in (("0.5", 0.5, 7), ("20", 20, 20), ("a burst", 0.5 + burst, 27)):
        counts = np.random.default_rng(0).poisson(rate, (40, 1000))
        errors = [mechanism.release(each, rng=k).outputs - each for k, each in enumerate(counts)]
        yield at_most(f"sparse counts, {name}: RMSE", rms(errors), target, "noise 170")


def _spike_rows() -> Iterator[Row]:
    calm, mechanism = 2 * np.exp(np.sin(np.arange(1500) * np.pi / 12)), in_noise(1, [24])

    def error(spike: float) -> float:
        truth = calm + spike * (np.arange(1500) == 500)
        return rms([(mechanism.release(truth, rng=k).outputs - truth)[520:] for k in range(5)])

    worst = max(error(size) for size in (1e2, 1e4, 1e8)) / error(0)
    yield at_most("RMSE after one huge spike, over that without", worst, 1.15)


def meters(folder: Path) -> np.ndarray:
    weeks = [pd.read_csv(folder / f"swiss_households_w{k}.csv", index_col=0) for k in range(44, 48)]
    return pd.concat(weeks, axis=1).to_numpy()


def provinces(folder: Path) -> np.ndarray:
    table = pd.read_csv(folder / "italy_covid_provinces.csv").query("codice_provincia < 800")
    cases = table.pivot(index="codice_provincia", columns="data", values="totale_casi")
    return np.diff(cases.to_numpy(float))


def speeds(folder: Path) -> np.ndarray:
    """(vehicles, seconds), with NaN where a vehicle is absent."""
    table = recording(folder)
    return table.pivot(index="Vehicle_ID", columns="Frame_ID", values="v_Vel(m)").to_numpy()


def load(clip: tuple[float, float]) -> dpc.SeriesQuery:
    return dpc.SeriesQuery(900, clip=clip, window=96, count=537, seasons=[96])


def _meter_rows(readings: np.ndarray) -> Iterator[Row]:
    truth = readings.clip(0, 3).sum(axis=0)
    for name, budget, targets in (("ln 3, 0.05", LOOSE, (22.5, 18)), ("1, 1e-5", TIGHT, (37, 30))):
        mechanism = dpc.design(load((0, 3)), budget)
        releases = [release(mechanism, readings, seed) for seed in range(40)]
        errors, covered = scores(truth, releases)
        unclipped = scores(readings.sum(axis=0), releases)[0][:, 0]
        found = zip(Release._fields, errors[:, 0], unclipped, targets, strict=True)
        for kind, error, real, target in found:
            note = f"noise {mechanism.rmse:.1f}; against the unclipped total {real:.1f}"
            yield at_most(f"meters at ({name}): {kind} RMSE", error, target, note)
        yield at_least(f"meters at ({name}): coverage", covered.min(), 0.9)

    choosing, releasing = dpc.Accountant(TIGHT).split([1, 9])
    clips = [dpc.choose_clip(readings, choosing, within=(0, 100), rng=seed) for seed in range(20)]
    releases = [
        release(dpc.design(load(clip), releasing), readings, seed)
        for seed, clip in enumerate(clips)
    ]
    note = "high ends from {:.1f} to {:.1f}".format(*np.quantile(np.array(clips)[:, 1], [0, 1]))
    error = scores(readings.sum(axis=0), releases)[0][0, 0]
    yield at_most("meters after choose_clip: RMSE against the unclipped total", error, 60, note)


def _total_rows(readings: np.ndarray) -> Iterator[Row]:
    truth = readings.clip(0, 3).sum(axis=0)
    for name, budget in (("ln 3, 0.05", LOOSE), ("1, 1e-5", TIGHT)):
        mechanism, found = dpc.design(load((0, 3)), budget), []
        for seed in range(20):
            released = mechanism.release(readings, rng=seed)
            days, wanted = mechanism.total(released, "1D"), truth.reshape(-1, 96).sum(axis=1)
            summed = released.channel.reshape(-1, 96).sum(axis=1)
            found.append((days.outputs - wanted, days.std, summed - wanted))
        errors, std, noise = np.swapaxes(found, 0, 1)
        work = f"daily totals at ({name})"
        yield at_most(f"{work}: RMSE over the summed channel's", rms(errors) / rms(noise), 1)
        yield at_least(f"{work}: coverage", np.mean(np.abs(errors) <= 1.96 * std), 0.9)


def _feeder_rows(readings: np.ndarray) -> Iterator[Row]:
    """The meters in 12 equal groups by size."""
    group = np.argsort(np.argsort(readings.mean(axis=1))) * 12 // len(readings)
    truth = np.array([readings[group == k].clip(0, 3).sum(axis=0) for k in range(12)])
    for kind in ("public", "private"):
        query = dpc.SeriesQuery(
            900,
            clip=(0, 3),
            window=96,
            count=537,
            seasons=[96],
            groups=range(12),
            public_groups=kind == "public",
        )
        mechanism = dpc.design(query, TIGHT)
        releases = [mechanism.release(readings, group=group, rng=seed) for seed in range(10)]
        errors, std = np.swapaxes([(each.y - truth, each.std) for each in releases], 0, 1)
        # The mean of the noise that was drawn is no bias, so it is taken off.
        rows, gains = (
            np.mean([each.channel for each in releases], (0, 2)),
            mechanism.prefilters[0].D,
        )
        noise = (rows - gains @ truth.mean(axis=1)) / gains.max(axis=1)
        chance = noise[12] if len(noise) > 12 else noise.sum()
        ratio, together = rms(std) / rms(errors), errors.sum(axis=1)
        note = f"RMSE {rms(errors):.1f}, and {rms(together):.1f} for the sum"
        yield at_most(f"{kind} feeders: factor from std to error", max(ratio, 1 / ratio), 1.5, note)
        yield at_most(f"{kind} feeders: upward bias of the sum", together.mean() - chance, 5)
        if kind == "public":
            yield at_most("public feeders: RMSE of a group", rms(errors), 9)
            yield at_most("public feeders: RMSE of the sum", rms(together), 45)


def _many_group_rows() -> Iterator[Row]:
    def opened(groups: int):
        query = dpc.SeriesQuery(900, clip=(0, 3), window=96, seasons=[96], groups=range(groups))
        stream, group = dpc.design(query, TIGHT).stream(), list(range(groups))
        return stream, lambda: stream.step(np.ones(groups), group=group)

    (stream, step), (_, larger) = opened(1000), opened(10_000)
    yield at_most("a step of 10,000 groups over 1,000", time_ratio(larger, step, 5), 15)
    with tempfile.TemporaryDirectory() as folder:
        cost = time_ratio(lambda: stream.checkpoint(Path(folder, "state.json")), step, 5)
    yield at_most("a checkpoint of 1,000 groups, in steps", cost, 20)


def _group_rows(name: str, truth: np.ndarray, sigma: float, seasons: list[float]) -> Iterator[Row]:
    """Each row of `truth` is a group's total."""
    seeds, learner = range(6), LearnedPostfilter(np.full(len(truth), sigma), seasons=seasons)
    noisy = [truth + np.random.default_rng(seed).normal(0, sigma, truth.shape) for seed in seeds]
    start, channels = learner.start(), [Evidence(y, y[:0]) for y in noisy]
    shared = [Release(learner.run(start, y)[0][:2], learner.smooth(start, y)[:2]) for y in channels]
    errors, covered = scores(truth, shared)
    apart = in_noise(sigma, seasons)
    alone, alone_covered = np.concatenate([
        scores(row, [release(apart, row, 1000 * seed + k) for seed in seeds])
        for k, row in enumerate(truth[:, None])
    ], axis=2)  # fmt: skip
    worst, least = max(errors.max(), alone.max()) / sigma, min(covered.min(), alone_covered.min())
    yield at_most(f"{name}: worst RMSE over noise alone", worst, 1.05)
    yield at_least(f"{name}: worst coverage", least, 0.9, f"mean {covered.mean():.3f}")
    note = f"{errors[0].mean() / sigma:.2f} against {alone[0].mean() / sigma:.2f} of the noise"
    yield at_most(f"{name}: RMSE shared over apart", errors[0].mean() / alone[0].mean(), 1.01, note)


def _speed_rows(readings: np.ndarray) -> Iterator[Row]:
    mechanism = dpc.design(dpc.SeriesQuery(1, clip=(0, 25), window=5, statistic="mean"), LOOSE)
    releases = [release(mechanism, readings, seed) for seed in range(10)]
    truth, number = np.nanmean(readings.clip(0, 25), axis=0), np.isfinite(readings).sum(axis=0)
    errors, _ = scores(truth, releases, number >= 10)
    yield at_most("NGSIM mean speed: RMSE", errors[0, 0], 1.4, f"smoothed {errors[1, 0]:.2f}")
    yield at_least("NGSIM mean speed: coverage", scores(truth, releases)[1].min(), 0.9)


def _seconds(groups: int, steps: int, seasons: list[float]) -> float:
    query = dpc.SeriesQuery(1, clip=(-3, 3), window=1, seasons=seasons, groups=range(groups))
    mechanism = dpc.design(query, dpc.Budget(50, 1e-5))
    readings = np.tile(3 * np.sin(np.arange(steps) * (2 * np.pi / seasons[0])), (groups, 1))
    return best_time(lambda: mechanism.release(readings, group=list(range(groups))), repeat=2)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", dpc.NotPrivateWarning)
    yield from _made_up_rows()
    yield from _sparse_rows()
    yield from _spike_rows()
    yield from _many_group_rows()
    year = _seconds(1, 35040, [96, 672])
    yield at_most("a year of quarter-hours, learned and released: seconds", year, 10)
    yield at_most("ten years over one", _seconds(1, 350400, [96, 672]) / year, 12)
    yield at_most("1,000 groups over 100", _seconds(1000, 300, [7]) / _seconds(100, 300, [7]), 12)
    if "DPCONTROL_DATA" not in os.environ:
        return
    folder = Path(os.environ["DPCONTROL_DATA"])
    yield from _meter_rows(meters(folder))
    yield from _total_rows(meters(folder))
    yield from _feeder_rows(meters(folder))
    yield from _speed_rows(speeds(folder))
    for sigma in (5, 30, 150):
        yield from _group_rows(f"provinces in noise of {sigma}", provinces(folder), sigma, [7])
    households, sigma = (
        meters(folder).clip(0, 3),
        np.sqrt(2) * DAY_OF_A_METER * LOOSE.noise_multiplier,
    )
    groups = np.array([part.sum(axis=0) for part in np.array_split(households, 10)])
    yield from _group_rows("meters in 10 groups", groups, sigma, [96])
