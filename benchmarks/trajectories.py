"""The paper's traffic job on real trajectories: the mean speed from positions alone.

The data is read from the folder that DPCONTROL_DATA names, and skipped without it.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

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


def run() -> Iterator[Row]:
    if "DPCONTROL_DATA" not in os.environ:
        return
    warnings.simplefilter("ignore", dpc.NotPrivateWarning)
    table = recording(Path(os.environ["DPCONTROL_DATA"]))
    truth, present = table.groupby("time")["v_Vel(m)"].agg(["mean", "size"]).to_numpy().T
    judged = (present >= 10) & (np.arange(len(truth)) >= 20)
    for bound, target in ((20, 1.15), (100, 2.5)):
        query = dpc.StateQuery(
            CAR, [[0, 1]], private=[0], bound=bound, count=17, presence="varying", statistic="mean"
        )
        for designer in dpc.design, dpc.two_stage:
            mechanism, work = designer(query, BUDGET), f"NGSIM, bound {bound}, {designer.__name__}"
            releases = [
                mechanism.release(table, id="Vehicle_ID", time="time", value="local_y(m)", rng=seed)
                for seed in range(20)
            ]
            errors = np.array([each.outputs - truth for each in releases])[:, judged]
            std = np.array([each.std for each in releases])[:, judged]
            note = f"{mechanism.name}, predicted {mechanism.rmse:.2f}"
            yield at_most(f"{work}: RMSE, m/s", np.sqrt(np.mean(errors**2)), target, note)
            yield at_least(f"{work}: coverage", np.mean(np.abs(errors) < 1.96 * std), 0.85)
