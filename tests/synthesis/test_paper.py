"""The figures of Le Ny and Pappas."""

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.linear.kalman import steady_kalman


@pytest.mark.parametrize(
    ("calibration", "predictor", "expected"),
    [
        ("kappa", True, [0.3600, 25.815, 1.1168, 2.4168]),
        ("kappa", False, [0.2546, 25.814, 1.0874, 2.4033]),
        ("exact", False, [0.2546, 18.460, 0.9976, 1.7278]),
    ],
)
def test_traffic_table(traffic, calibration, predictor, expected):
    budget = dpc.Budget(np.log(3), 0.05, calibration)
    errors = [
        200 * steady_kalman(traffic.model, predictor).mse,
        dpc.input_perturbation(traffic, budget, compensate=False, predictor=predictor).mse,
        dpc.input_perturbation(traffic, budget, predictor=predictor).mse,
        dpc.output_perturbation(traffic, budget, predictor=predictor).mse,
    ]
    assert 3.6 * np.sqrt(errors) == pytest.approx(expected, rel=2e-4)


def test_the_predictors_squared_norm_is_four_sevenths(traffic, budget):
    mechanism = dpc.output_perturbation(traffic, budget, predictor=True)
    assert (mechanism.sensitivity * 200 / 100) ** 2 == pytest.approx(4 / 7, rel=1e-6)


@pytest.mark.parametrize("count", [2, 11, 12, 13, 100])
def test_moving_average_crossover(budget, count):
    length, bound = 12, 3
    average = ct.tf(np.ones(length) / length, np.eye(1, length)[0], True)
    query = dpc.FilterQuery(average, bound=bound, count=count)
    unit = (budget.noise_multiplier * bound) ** 2
    assert dpc.input_perturbation(query, budget).mse / unit == pytest.approx(count / length)
    assert dpc.output_perturbation(query, budget).mse / unit == pytest.approx(1)


def test_stable_example(budget):
    sys = ct.ss([[0.9, 0.2], [0, 0.7]], np.eye(2, 3), [[1, 0]], [[0, 0, 0.5]], True)
    query = dpc.StateQuery(sys, [[1, 1]], private=[0, 1], bound=5, count=10)
    assert dpc.output_perturbation(query, budget).mse == pytest.approx(73.808, abs=1e-3)
