"""The l1 gain, against closed forms and sums in exact or high-precision arithmetic."""

import math

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.signal

from dpcontrol.core.gains.absolute import absolute_gain
from dpcontrol.core.systems import Matrices, float_matrices, static

ONE = np.eye(1)


def summed(system, directions, steps):
    with mp.workdps(60):
        A, B, C, D = (np.vectorize(mp.mpf, otypes=[object])(matrix) for matrix in system)
        state, total = B @ directions, abs(D @ directions).sum(axis=0)
        for _ in range(steps - 1):
            total, state = total + abs(C @ state).sum(axis=0), A @ state
        return total.max()


def first_order(pole):
    return Matrices(pole * ONE, ONE, pole * ONE, ONE)


@pytest.mark.parametrize("pole", [0.5, -0.9, 0.999, -0.99999])
def test_a_first_order_filter(pole):
    assert 1 <= absolute_gain(first_order(pole), ONE, None) * (1 - abs(pole)) < 1 + 1e-6


@pytest.mark.parametrize("horizon", [1, 2, 3, 17, 1000, 10**6, 2**36])
def test_a_running_total_gains_its_horizon(horizon):
    slack = 1e-6 if horizon <= 10**6 else 1e-3
    assert horizon <= absolute_gain(first_order(1), ONE, horizon) < horizon * (1 + slack)


@pytest.mark.parametrize("pole", [1, -1, 1.01])
def test_no_gain_without_a_horizon_unless_stable(pole):
    assert absolute_gain(first_order(pole), ONE, None) == math.inf


@pytest.mark.parametrize(
    "coefficients",
    [
        scipy.signal.butter(4, 0.1),
        scipy.signal.butter(8, 0.05),
        scipy.signal.cheby1(6, 1, 0.2),
        (np.sin(np.arange(12.0)), np.eye(1, 12)[0]),
    ],
)
@pytest.mark.parametrize("horizon", [None, 7])
def test_ordinary_filters(coefficients, horizon):
    system = float_matrices(ct.tf(*coefficients, True))
    truth = summed(system, ONE, horizon or 1000)
    assert truth <= absolute_gain(system, ONE, horizon) < truth * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_several_inputs_and_outputs(seed):
    generator = np.random.default_rng(seed)
    A, B, C, D, directions = (
        generator.normal(size=shape) for shape in [(4, 4), (4, 3), (2, 4), (2, 3), (3, 2)]
    )
    radius, horizon = (1.1, 40) if seed % 2 else (0.8, None)
    system = Matrices(A * radius / abs(np.linalg.eigvals(A)).max(), B * 1e20, C / 1e20, D)
    truth = summed(system, directions, horizon or 150)
    assert truth <= absolute_gain(system, directions, horizon) < truth * (1 + 1e-6)


def test_a_matrix_gains_its_largest_column_sum():
    assert 7 <= absolute_gain(static(np.array([[1.0, -3], [5, 4]])), np.eye(2), None) < 7 + 1e-7
    assert absolute_gain(static(np.array([[1.0, 0]])), np.array([[0.0], [1]]), None) == 0
