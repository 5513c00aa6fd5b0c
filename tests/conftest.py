import os
from pathlib import Path

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DPCONTROL_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set DPCONTROL_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def budget():
    return dpc.Budget(np.log(3), 0.05)


@pytest.fixture(scope="session")
def car():
    return ct.ss(
        [[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1,
        states=["position", "velocity"],
    )  # fmt: skip


@pytest.fixture(scope="session")
def traffic(car):
    return dpc.StateQuery(car, [[0, 1 / 200]], private=["position"], bound=100, count=200)
