"""Set-up shared by the tests and the docstring examples."""

import os

# The matrices are small, so BLAS threads only fight with the test workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dpcontrol as dpc


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(ct=ct, np=np, dpc=dpc)
    yield
    plt.close("all")
