"""The paper's traffic job on real trajectories: the mean speed from positions alone.

The data is read from the folder that DPCONTROL_DATA names, and skipped without it.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd

import dpcontrol as dpc

from .harness import CAR, Row, at_least, at_most

BUDGET = dpc.Budget(np.log(3), 0.05)


def recording(folder: Path) -> pd.DataFrame:
    """The file mixes three recordings, told apart by their first frame."""
    table = pd.read_csv(folder / "ngsim_us101_1hz.csv")
    table = table[table.Global_Time - 100 * table.Frame_ID == 1118846978900]
    return table.assign(time=pd.to_datetime(table.Global_Time, unit="ms"))


def mean_speed(bound: float, scale: float = 1, adapt: bool = False) -> dpc.StateQuery:
    """With the model's process noise times `scale`."""
    car = ct.ss(CAR.A, scale * CAR.B, CAR.C, CAR.D, CAR.dt)
    options = {"presence": "varying", "statistic": "mean", "adapt": adapt}
    return dpc.StateQuery(car, [[0, 1]], private=[0], bound=bound, count=17, **options)


def score(mechanism: dpc.Mechanism, table: pd.DataFrame) -> tuple[float, float]:
    """The RMSE and the coverage of 20 releases, after the start and with at least 10 cars."""
    truth, present = table.groupby("time")["v_Vel(m)"].agg(["mean", "size"]).to_numpy().T
    judged = (present >= 10) & (np.arange(len(truth)) >= 20)
    releases = [
        mechanism.release(table, id="Vehicle_ID", time="time", value="local_y(m)", rng=seed)
        for seed in range(20)
    ]
    errors = np.array([each.outputs - truth for each in releases])[:, judged]
    std = np.array([each.std for each in releases])[:, judged]
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.96 * std)


def noise_alone(table: pd.DataFrame) -> float:
    """The RMSE that two-stage's noise gives the mean of the cars' changes of position."""
    there = table.pivot(index="time", columns="Vehicle_ID", values="local_y(m)").notna().to_numpy()
    moved = (there[20:] & there[19:-1]).sum(axis=1)[there[20:].sum(axis=1) >= 10]
    return dpc.two_stage(mean_speed(20), BUDGET).sigma * np.sqrt(np.mean(1.0 / moved**2))


def run() -> Iterator[Row]:
    if "DPCONTROL_DATA" not in os.environ:
        return
    warnings.simplefilter("ignore", dpc.NotPrivateWarning)
    table = recording(Path(os.environ["DPCONTROL_DATA"]))
    yield Row("NGSIM, bound 20, noise alone: RMSE, m/s", noise_alone(table), "", True)
    for bound, target in ((20, 1.15), (100, 2.5)):
        for designer in dpc.design, dpc.two_stage:
            mechanism = designer(mean_speed(bound), BUDGET)
            work, (rmse, coverage) = (
                f"NGSIM, bound {bound}, {designer.__name__}",
                score(mechanism, table),
            )
            note = f"{mechanism.name}, predicted {mechanism.rmse:.2f}"
            yield at_most(f"{work}: RMSE, m/s", rmse, target, note)
            yield at_least(f"{work}: coverage", coverage, 0.85)
    for bound, target in ((20, 1.1), (100, 2.35)):
        for scale in 0.1, 1, 10:
            mechanism = dpc.design(mean_speed(bound, scale, adapt=True), BUDGET)
            work, (rmse, coverage) = (
                f"NGSIM, bound {bound}, noise times {scale}, adapt",
                score(mechanism, table),
            )
            yield at_most(f"{work}: RMSE, m/s", rmse, target, mechanism.name)
            yield Row(f"{work}: coverage", coverage, "0.87 to 0.99", 0.87 <= coverage <= 0.99)
