import copy
from concurrent.futures import ThreadPoolExecutor

import dp_accounting
import numpy as np
import pytest
from populations import total

import dpcontrol as dpc

TOTAL = dpc.Budget(2, 1e-6)


def peer_epsilon(events, delta):
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    accountant.compose(dp_accounting.ComposedDpEvent(events))
    return accountant.get_epsilon(delta)


def test_a_mechanisms_curve(budget):
    mechanism = dpc.design(total(), budget)
    assert 0.05 * (1 - 1e-9) < mechanism.delta_at(budget.epsilon) <= 0.05 * (1 + 1e-12)
    assert mechanism.mu == pytest.approx(1 / 1.255923665)
    deltas = np.array([1e-9, 1e-4, 0.05])
    epsilons = mechanism.epsilon_at(deltas)
    assert mechanism.delta_at(epsilons) == pytest.approx(deltas)
    peers = [peer_epsilon([mechanism.dp_event()], delta) for delta in deltas]
    assert epsilons == pytest.approx(peers, rel=1e-3)


def test_larger_deviations_and_groups(budget):
    mechanism = dpc.design(total(), budget)
    expected = dp_accounting.get_epsilon_gaussian(budget.noise_multiplier / 6, 1e-5)
    assert mechanism.epsilon_at(1e-5, deviation=2, group=3) == pytest.approx(expected)
    for options in ({"deviation": 0.5}, {"deviation": np.nan}, {"group": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            mechanism.delta_at(1, **options)


def test_composition_agrees_with_dp_accounting():
    accountant = dpc.Accountant(TOTAL)
    assert (accountant.spent, accountant.delta_at(0), accountant.remaining) == (0, 0, TOTAL)
    mechanisms = [dpc.design(total(), dpc.Budget(epsilon, 1e-4)) for epsilon in (0.2, 0.5, 0.9)]
    for mechanism in mechanisms:
        accountant.release(mechanism, np.ones((3, 4)))
    events = [mechanism.dp_event() for mechanism in mechanisms]
    assert accountant.spent == pytest.approx(peer_epsilon(events, 1e-6), rel=1e-3)


@pytest.mark.parametrize(
    "whole", [TOTAL, dpc.Budget(np.log(3), 0.05), dpc.Budget(1, 1e-5, "kappa")]
)
@pytest.mark.parametrize("shares", [1, 7, 365, [1, 2, 0.01]])
def test_the_parts_of_a_split_spend_the_whole_budget_and_no_more(whole, shares):
    accountant = dpc.Accountant(whole)
    parts = accountant.split(shares)
    mechanisms = {part: dpc.output_perturbation(total(), part) for part in set(parts)}
    for part in parts:
        accountant.spend(mechanisms[part])
    assert whole.epsilon * (1 - 1e-8) < accountant.spent <= whole.epsilon
    assert accountant.remaining is None
    with pytest.raises(dpc.BudgetExceededError, match="overspend"):
        accountant.spend(parts[-1])
    with pytest.raises(dpc.BudgetExceededError, match="too little"):
        accountant.split(2)


def test_weights_set_the_noise():
    small, large = dpc.Accountant(TOTAL).split([1, 4])
    assert small.noise_multiplier == pytest.approx(2 * large.noise_multiplier)


def test_the_whole_budget_can_go_to_one_stream():
    accountant, mechanism = dpc.Accountant(TOTAL), dpc.design(total(), TOTAL)
    assert accountant.stream(mechanism).step(np.ones(3)).shape == (1,)
    with pytest.raises(dpc.BudgetExceededError):
        accountant.release(mechanism, np.ones((3, 4)))


def test_refusals_cost_nothing_and_a_restart_keeps_the_count():
    accountant = dpc.Accountant(TOTAL)
    accountant.spend(dpc.Budget(1, 1e-6))
    before = accountant.mu
    with pytest.raises(ValueError, match="missing"):
        accountant.release(dpc.design(total(), accountant.remaining), np.full((3, 2), np.nan))
    with pytest.raises(dpc.BudgetExceededError):
        accountant.spend(TOTAL)
    assert accountant.mu == before
    restarted = dpc.Accountant(TOTAL, spent_mu=accountant.mu)
    restarted.spend(accountant.remaining)
    assert restarted.spent == pytest.approx(2)
    with pytest.raises(TypeError, match="twice"):
        copy.copy(accountant)


def test_threads_cannot_overspend():
    accountant = dpc.Accountant(TOTAL)
    mechanism = dpc.design(total(), accountant.split(5)[0])
    with ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(accountant.release, mechanism, np.ones((3, 9999))) for _ in range(16)]
    assert sum(attempt.exception() is None for attempt in tries) == 5


@pytest.mark.parametrize("shares", [0, 1.5, [], [1, -1], [1, np.nan]])
def test_bad_shares(shares):
    with pytest.raises(ValueError, match="shares"):
        dpc.Accountant(TOTAL).split(shares)


def test_a_release_is_charged_before_its_data_is_read():
    accountant, mechanism = dpc.Accountant(TOTAL), dpc.design(total(), TOTAL)

    class Lazy:
        def __array__(self, dtype=None, copy=None):
            with pytest.raises(dpc.BudgetExceededError):
                accountant.spend(mechanism)
            return np.ones((3, 2))

    accountant.release(mechanism, Lazy())
    assert accountant.spent <= TOTAL.epsilon


def test_a_forked_accountant_refuses(monkeypatch):
    accountant = dpc.Accountant(TOTAL)
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(dpc.BudgetExceededError, match="fork"):
        accountant.spend(TOTAL)


def test_a_failure_after_the_noise_is_not_refunded(monkeypatch):
    accountant, mechanism = dpc.Accountant(TOTAL), dpc.design(total(), TOTAL)
    release = dpc.Mechanism.release

    def telling(self, data, *, remark, **options):
        release(self, data, **options)
        raise UserWarning(remark)

    monkeypatch.setattr(dpc.Mechanism, "release", telling)
    with pytest.raises(UserWarning, match="passed on"):
        accountant.release(mechanism, np.ones((3, 4)), remark="passed on")
    assert accountant.remaining is None


def test_a_seed_reaches_the_mechanism_with_one_warning():
    mechanism, data = dpc.design(total(), TOTAL), np.ones((3, 4))
    with pytest.warns(dpc.NotPrivateWarning) as caught:
        charged = dpc.Accountant(TOTAL).release(mechanism, data, rng=5)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(dpc.NotPrivateWarning):
        assert np.array_equal(charged.outputs, mechanism.release(data, rng=5).outputs)


@pytest.mark.parametrize(
    ("query", "data", "options"),
    [
        (dpc.SeriesQuery(1, window=1, statistic="count", max_count=36), np.ones((37, 1)), {}),
        (dpc.SeriesQuery(1, bound=1), [[1e300]], {}),
        (dpc.SeriesQuery(1, clip=(0, 1), window=1, count=1, groups=["a"]), [[1]], {"group": ["b"]}),
    ],
    ids=["how many are present", "the size of a reading", "a group"],
)
def test_a_refusal_that_shows_what_is_hidden_stays_charged(query, data, options):
    """Otherwise the limit could be moved until a release passes, which gives the value for free."""
    accountant, mechanism = (
        dpc.Accountant(dpc.Budget(1, 0.01)),
        dpc.design(query, dpc.Budget(0.1, 0.01)),
    )
    with pytest.raises(ValueError):
        accountant.release(mechanism, data, **options)
    assert accountant.mu == pytest.approx(mechanism.mu)
