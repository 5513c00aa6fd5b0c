"""Time-varying Kalman postfilters, settling times and smoothing."""

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, total

import dpcontrol as dpc


def conditional_mean(query, noise_variance, measured, causal):
    """The best estimate of L x from noisy totals, by conditioning one large Gaussian vector."""
    A, B, C, D, L = query.model
    steps, (states, noises) = measured.shape[1], B.shape
    state = np.hstack(
        [np.linalg.cholesky(query.initial_covariance), np.zeros((states, steps * noises))]
    )
    seen, wanted = [], []
    for step in range(steps):
        now = np.eye(noises, state.shape[1], states + step * noises)
        seen.append(C @ state + D @ now)
        wanted.append(L @ state)
        state = A @ state + B @ now
    estimates = []
    for step in range(steps):
        known = step + 1 if causal else steps
        rows = np.vstack(seen[:known])
        covariance = query.count * rows @ rows.T + noise_variance * np.eye(len(rows))
        weights = np.linalg.solve(covariance, measured[:, :known].T.ravel())
        estimates.append(query.count * wanted[step] @ rows.T @ weights)
    return np.transpose(estimates)


@pytest.mark.parametrize("make", [correlated, drifting])
def test_time_varying_filter_and_smoother_are_the_conditional_means(make, budget):
    query = make(initial_covariance=50)
    identity = np.eye(query.noutputs)
    mechanism = dpc.Mechanism(query, budget, identity, "kalman")
    readings, _ = dpc.simulate(query, 120, rng=0)
    plain = dpc.FilterQuery(
        ct.ss([], [], [], identity, query.dt), bound=query.bound, count=query.count
    )
    channel = dpc.output_perturbation(plain, budget).release(readings, rng=1).y
    released = mechanism.release(readings, rng=1)
    for result, causal in ((released, True), (mechanism.smooth(released), False)):
        expected = conditional_mean(query, mechanism.sigma**2, channel, causal)
        np.testing.assert_allclose(result.y, expected, atol=1e-4)


def test_an_initial_covariance_speeds_convergence_for_free(car, traffic, budget):
    steady, varying = (
        dpc.input_perturbation(
            dpc.StateQuery(car, traffic.L, private=["position"], bound=100, count=200, **start),
            budget,
        )
        for start in ({"initial_state": 0}, {"initial_covariance": [1e4, 1e4]})
    )
    assert (varying.sigma, varying.mse) == pytest.approx((steady.sigma, steady.mse))
    assert varying.settling_time < 15 < 60 < steady.settling_time


@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")  # The start is meant to be wrong.
@pytest.mark.parametrize(
    "designer", [dpc.input_perturbation, dpc.output_perturbation, dpc.two_stage]
)
def test_settling_time_is_when_a_wrong_start_has_faded(designer, car, traffic, budget):
    sure = dpc.StateQuery(car, traffic.L, private=[0], bound=100, count=200, initial_state=0)
    mechanism = designer(sure, budget)
    assert designer(traffic, budget).settling_time == mechanism.settling_time
    moving = np.tile(np.arange(300.0), (200, 1))
    estimate = (
        mechanism.release(moving, rng=0).outputs - mechanism.release(0 * moving, rng=0).outputs
    )
    assert mechanism.settling_time == np.flatnonzero(abs(estimate - 1) > 0.02)[-1] + 1


def test_settling_time_of_a_filter_is_that_of_step_info(budget):
    sys = ct.tf([0.1, 0], [1, -0.9], 0.5)
    mechanism = dpc.two_stage(dpc.FilterQuery(sys, bound=1), budget)
    assert mechanism.settling_time == ct.step_info(sys)["SettlingTime"]


@pytest.mark.parametrize(
    "designer", [dpc.input_perturbation, dpc.output_perturbation, dpc.two_stage]
)
def test_smoothing_lowers_the_error(designer, traffic, budget):
    mechanism = designer(traffic, budget)
    readings, truth = dpc.simulate(traffic, 2000, rng=0)
    smoothed = mechanism.smooth(mechanism.release(readings, rng=1))
    assert np.std(smoothed.outputs - truth.outputs) < 0.65 * mechanism.rmse


def test_smoothing_needs_a_model(budget):
    with pytest.raises(ValueError, match="StateQuery"):
        dpc.design(total(), budget).smooth(np.ones(5))


@pytest.mark.parametrize("seed", range(10))
def test_smoothing_two_outputs_that_come_from_one_channel(seed, budget):
    generator = np.random.default_rng(seed)
    A, B, C, L = (generator.normal(size=(rows, 4)) for rows in (4, 4, 1, 2))
    A *= 0.95 / abs(np.linalg.eigvals(A)).max()
    query = dpc.StateQuery(ct.ss(A, B, C, 0, True), L, bound=1, count=3)
    mechanism = dpc.two_stage(query, budget)
    readings, truth = dpc.simulate(query, 800, rng=generator)
    released = mechanism.release(readings, rng=generator)
    smoothed = mechanism.smooth(released)
    assert np.linalg.norm(smoothed.y - truth.y) < np.linalg.norm(released.y - truth.y)
