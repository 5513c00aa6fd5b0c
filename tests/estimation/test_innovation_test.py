"""Noticing a wrong model from the noisy channel."""

import re

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting

import dpcontrol as dpc
from dpcontrol.estimation.innovation_test import check, fresh_record

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")


def factor_in(caught):
    (warning,) = (each for each in caught if each.category is dpc.ModelWarning)
    assert warning.filename == __file__
    return float(re.search(r"about (\S+) times", str(warning.message))[1])


def far_off(query):
    return dpc.simulate(query, 60, rng=0).readings + 2000 + 30 * np.arange(60)


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.output_perturbation])
def test_a_wrong_start_is_noticed(designer, car, traffic, budget):
    query = dpc.StateQuery(car, traffic.L, bound=100, count=200, initial_state=0)
    with pytest.warns(dpc.ModelWarning, match="wrong start"):
        designer(query, budget).release(far_off(query), rng=0)


def test_other_units_are_noticed(traffic, budget):
    with pytest.warns(dpc.ModelWarning, match="other units") as caught:
        dpc.design(traffic, budget).release(dpc.simulate(traffic, 300, rng=0).readings * 10, rng=0)
    assert 3 < factor_in(caught) < 20


def test_a_shared_disturbance_is_noticed_with_its_size(budget):
    sys = ct.ss(0.95, [[0.5, 0.5, 0]], 1, [[0, 0, 0.1]], 1)
    assumed, real = (
        dpc.StateQuery(sys, 1 / 200, bound=100, count=200, shared_inputs=shared)
        for shared in (None, [0])
    )
    (readings, truth), mechanism = dpc.simulate(real, 2000, rng=0), dpc.design(assumed, budget)
    with pytest.warns(dpc.ModelWarning, match="shared_inputs") as caught:
        released = mechanism.release(readings, rng=0)
    ratio = np.sqrt(np.mean((released.y - truth.y) ** 2)) / mechanism.rmse
    assert ratio / 2 < factor_in(caught) < 2 * ratio


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.output_perturbation])
@pytest.mark.parametrize("query", [correlated(), drifting(initial_state=[1, 2])])
def test_data_from_the_model_raises_nothing(designer, query, budget):
    mechanism, generator = designer(query, budget), np.random.default_rng(0)
    for steps in [30] * 60 + [20_000]:
        released = mechanism.release(dpc.simulate(query, steps, rng=generator)[0], rng=generator)
    assert np.isfinite(released.std[:, -1]).all()


def test_false_alarms_are_rarer_than_one_in_a_thousand():
    generator, spreads = np.random.default_rng(0), np.array([[[4.0]], [[1.0]]])
    alarms = sum(
        check(fresh_record(1), generator.normal(size=(1, 500)), spreads, 0) for _ in range(20_000)
    )
    assert alarms <= 20
    assert check(fresh_record(1), 3 * generator.normal(size=(1, 30)), spreads, 0)


def test_a_raised_warning_is_paid_for_and_holds_the_release(car, traffic, budget):
    query = dpc.StateQuery(car, traffic.L, bound=100, count=200, initial_state=0)
    mechanism, accountant = dpc.design(query, budget), dpc.Accountant(budget)
    with pytest.raises(dpc.ModelWarning) as raised:
        accountant.release(mechanism, far_off(query))
    assert raised.value.released.outputs.shape == (60,)
    with pytest.raises(dpc.BudgetExceededError):
        accountant.release(mechanism, far_off(query))

    stream = mechanism.stream()
    with pytest.raises(dpc.ModelWarning):
        stream.step(far_off(query))
    assert stream.steps == 60
    stream.step(far_off(query))  # It warns once.


def test_a_wild_fill_is_judged_from_the_model_and_the_gaps(traffic, budget):
    mechanism, readings = dpc.design(traffic, budget), np.zeros((200, 5))
    mechanism.release(readings, missing=0, rng=0)
    readings[3, 2] = np.nan
    with pytest.warns(dpc.ModelWarning, match='presence="varying"'):
        mechanism.release(readings, missing=0, rng=0)

    stable = dpc.design(dpc.StateQuery(ct.ss(0.9, 1, 1, 0, 1), 1, bound=100, count=200), budget)
    stable.release(readings, missing=0, rng=0)
    with pytest.raises(dpc.ModelWarning, match="1 gaps"):
        stable.release(readings, missing=-50, rng=0)
