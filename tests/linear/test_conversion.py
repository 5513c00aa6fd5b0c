"""SciPy's systems go wherever python-control's do, and no conversion changes a system."""

import control as ct
import numpy as np
import pytest
import scipy.signal

import dpcontrol as dpc
from dpcontrol.linear.conversion import as_state_space

SMOOTHER = [0.5, 0], [1, -0.5]


def impulse_response(sys, steps):
    taps, state = [sys.D], sys.B
    for _ in range(steps - 1):
        taps.append(sys.C @ state)
        state = sys.A @ state
    return np.squeeze(taps)


@pytest.mark.parametrize("form", ["to_tf", "to_zpk", "to_ss"])
def test_each_form_of_a_scipy_filter(form, budget):
    sys = getattr(scipy.signal.dlti(*SMOOTHER, dt=0.25), form)()
    query = dpc.FilterQuery(sys, bound=1)
    assert query.dt == 0.25
    assert query.sensitivity() == pytest.approx(1, rel=1e-4)
    assert dpc.incremental_gain(sys, 1) == pytest.approx(3**-0.5)
    assert dpc.Mechanism(query, budget, sys).rmse == pytest.approx(budget.noise_multiplier, 1e-4)
    after = dpc.Mechanism(query, budget, 1, sys)
    assert after.rmse == pytest.approx(budget.noise_multiplier / 3**0.5, rel=1e-4)


def test_a_scipy_model(budget):
    matrices = [[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]]
    errors = [
        dpc.design(dpc.StateQuery(car, [[0, 1]], private=[0], bound=100, count=200), budget).mse
        for car in (scipy.signal.dlti(*matrices, dt=1), ct.ss(*matrices, dt=1))
    ]
    assert errors[0] == errors[1]


def test_a_continuous_scipy_system_must_be_sampled(budget):
    lag = scipy.signal.lti([1], [1, 1])
    sampled = dpc.discretize(lag, 0.1)
    assert sampled.A.item() == pytest.approx(np.exp(-0.1))
    total = dpc.FilterQuery(ct.tf(1, 1, True), bound=1)
    for use in (
        lambda: dpc.FilterQuery(lag, bound=1),
        lambda: dpc.StateQuery(lag, 1, bound=1),
        lambda: dpc.Mechanism(total, budget, lag),
    ):
        with pytest.raises(ValueError, match="continuous"):
            use()
    with pytest.raises(ValueError, match="already discrete"):
        dpc.discretize(scipy.signal.dlti(*SMOOTHER), 0.1)


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize("period", [1e-4, 1, 86400])
def test_an_analog_filter_keeps_its_variance_in_any_unit_of_time(order, period):
    corner = 2 * np.pi / period
    sampled = dpc.discretize(ct.tf(*scipy.signal.butter(order, corner, analog=True)), period / 96)
    assert sampled.nstates == order
    variance = corner / (2 * order * np.sin(np.pi / (2 * order)))
    assert np.sum(impulse_response(sampled, 3000) ** 2) == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("length", [4, 24, 96, 400])
def test_a_moving_average_stays_the_same_system(length):
    taps = np.ones(length) / length
    model = as_state_space(ct.tf(taps, np.eye(1, length + 1)[0], True))
    assert impulse_response(model, length + 3) == pytest.approx([0, *taps, 0, 0], abs=1e-8)


@pytest.mark.parametrize(
    "sys",
    [
        ct.tf([1, 0.3], [1, -1.2, 0.5], 0.1),
        ct.tf([1, 0], [1, -2, 1], True),
        ct.tf([[[1], [2]]], [[[1, -0.5], [1, -0.9]]], True),
    ],
)
def test_the_states_of_python_control_are_kept_where_they_are_right(sys):
    for ours, theirs in zip(ct.ssdata(as_state_space(sys)), ct.ssdata(ct.ss(sys)), strict=True):
        assert np.array_equal(ours, theirs)


def test_complex_coefficients_are_refused():
    with pytest.raises(ValueError, match="in pairs"):
        dpc.FilterQuery(scipy.signal.dlti([], [0.5j], 1), bound=1)
