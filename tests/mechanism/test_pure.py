"""Budgets with delta = 0: the noise, its curve, and what an accountant charges for it."""

import math

import control as ct
import dp_accounting
import numpy as np
import pytest
import scipy.stats

import dpcontrol as dpc

PURE = dpc.Budget(1, 0)


def counter(epsilon, delta=0):
    query = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, norm=1, count=3)
    return dpc.output_perturbation(query, dpc.Budget(epsilon, delta))


def peer(events):
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    return accountant.compose(dp_accounting.ComposedDpEvent(events))


def test_the_noise_is_laplace_for_the_l1_gain():
    fading = ct.tf([1, 0], [1, 0.75], dt=True)  # The sizes of its taps add up to 4.
    query = dpc.FilterQuery(fading, bound=3, norm=1, count=2)
    mechanism = dpc.output_perturbation(query, dpc.Budget(2, 0))
    assert 12 <= mechanism.sensitivity < 12 * (1 + 1e-5)
    assert 1 <= mechanism.sigma / (math.sqrt(2) * mechanism.sensitivity / 2) < 1 + 1e-12
    with pytest.warns(dpc.NotPrivateWarning):
        noise = mechanism.release(np.zeros((2, 50_000)), rng=0).outputs
    assert scipy.stats.kstest(noise.ravel() / 6, "laplace").pvalue > 0.01


@pytest.mark.parametrize("devices", [2, 5])
def test_local_noise_is_a_sum_of_laplace_noises(devices):
    query = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, norm=1, count=devices)
    mechanism = dpc.input_perturbation(query, PURE)
    noise = mechanism.release(np.zeros((devices, 50_000)), rng=0).y
    sums = np.random.default_rng(1).laplace(size=(devices, 50_000)).sum(axis=0)
    assert scipy.stats.ks_2samp(noise[0], sums).pvalue > 0.01
    assert noise.std() == pytest.approx(mechanism.rmse, rel=0.02)


@pytest.mark.parametrize("norm", [1.5, 2])
def test_only_an_l1_bound_serves(norm):
    query = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, norm=norm, count=3)
    with pytest.raises(dpc.DesignError, match=r"l1.*delta above 0.*norm=1"):
        dpc.output_perturbation(query, PURE)


def test_the_curve_agrees_with_dp_accounting():
    mechanism = counter(1)
    assert (mechanism.epsilon_at(0), mechanism.delta_at(1), mechanism.delta_at(7)) == (1, 0, 0)
    assert mechanism.epsilon_at(0, deviation=2, group=3) == 6
    assert mechanism.mu == pytest.approx(-2 * scipy.stats.norm.ppf(1 / (1 + math.e)))
    epsilons, theirs = [0, 0.3, 0.9], peer([mechanism.dp_event()])
    deltas = mechanism.delta_at(epsilons)
    assert deltas == pytest.approx([theirs.get_delta(epsilon) for epsilon in epsilons], rel=1e-4)
    assert mechanism.epsilon_at(deltas) == pytest.approx(epsilons, abs=1e-12)


@pytest.mark.parametrize("parts", [[0.5, 0.5], [0.9, 0.1], [0.2] * 5])
def test_a_change_that_is_spread_out_shows_less(parts):
    spread = peer([dp_accounting.LaplaceDpEvent(1 / part) for part in parts])
    for epsilon in (0, 0.2, 0.5, 0.95):
        assert spread.get_delta(epsilon) <= counter(1).delta_at(epsilon)


def test_a_pure_accountant_adds_epsilons():
    accountant, tenth = dpc.Accountant(PURE), counter(0.1)
    for _ in range(4):
        accountant.release(tenth, np.ones((3, 2)))
    assert accountant.spent == pytest.approx(0.4)
    assert peer([tenth.dp_event()] * 4).get_epsilon(1e-3) <= accountant.epsilon_at(1e-3)
    with pytest.raises(dpc.BudgetExceededError, match="Gaussian"):
        accountant.spend(counter(0.01, 1e-9))
    restarted = dpc.Accountant(PURE, spent_epsilon=accountant.spent)
    for _ in range(6):
        restarted.spend(tenth)
    assert (restarted.spent, restarted.remaining) == (1, None)
    with pytest.raises(dpc.BudgetExceededError, match="overspend"):
        restarted.spend(dpc.Budget(1e-12, 0))


@pytest.mark.parametrize("shares", [1, 7, [1, 2, 0.01]])
def test_the_parts_of_a_pure_split_spend_the_whole(shares):
    accountant = dpc.Accountant(dpc.Budget(0.7, 0))
    for part in accountant.split(shares):
        accountant.spend(part)
    assert 0.7 * (1 - 1e-12) < accountant.spent <= 0.7
    assert accountant.remaining is None


def test_a_restart_needs_the_matching_total():
    with pytest.raises(ValueError, match=r"spent_mu does not.*spent_epsilon="):
        dpc.Accountant(PURE, spent_mu=0.1)
    with pytest.raises(ValueError, match=r"spent_epsilon does not.*spent_mu="):
        dpc.Accountant(dpc.Budget(1, 1e-5), spent_epsilon=0.1)


@pytest.mark.parametrize(
    "budgets", [[(1, 0)], [(0.05, 0)] * 40, [(2, 0), (0.3, 0), (1, 1e-5)], [(4, 0), (0.1, 1e-3)]]
)
def test_dp_accounting_never_reports_more_than_was_charged(budgets):
    accountant, mechanisms = dpc.Accountant(dpc.Budget(50, 1e-6)), [counter(*b) for b in budgets]
    for mechanism in mechanisms:
        accountant.spend(mechanism)
    assert accountant.mu == pytest.approx(math.hypot(*(m.mu for m in mechanisms)))
    theirs = peer([mechanism.dp_event() for mechanism in mechanisms])
    for delta in (1e-9, 1e-6, 1e-2, 0.2):
        assert theirs.get_epsilon(delta) <= accountant.epsilon_at(delta)


def test_a_large_population_pays_a_little_for_room():
    average = ct.tf(np.ones(96), np.eye(1, 96)[0], dt=True)
    query = dpc.FilterQuery(average, bound=1, norm=1, count=10**6)
    mechanism = dpc.output_perturbation(query, PURE)
    assert np.min(mechanism.reading_limit) > 1e5
    assert 96 < mechanism.sensitivity < 96.1
