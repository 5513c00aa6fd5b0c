"""Steps without a channel, and states that were saved in other coordinates."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting

import dpcontrol as dpc
from dpcontrol.core.evidence import Evidence
from dpcontrol.core.systems import static
from dpcontrol.estimation.fixed import FixedPostfilter
from dpcontrol.estimation.kalman import KalmanPostfilter
from dpcontrol.estimation.turnover import TurnoverPostfilter, as_newcomer, cohort_of
from dpcontrol.linear.models import projected

LOST = (np.arange(160) >= 70) & (np.arange(160) < 85)
VARYING = {"presence": "varying", "statistic": "mean"}


def with_outage(mechanism, readings, seed):
    """The evidence if the prefilters were given zeros during the outage."""
    if mechanism.queries[0].presence == "fixed":
        readings = readings * ~LOST
    with pytest.warns() as _:  # Of the seed, and perhaps of the zeros.
        evidence = mechanism.release(readings, rng=seed)._evidence
    return evidence._replace(channel=evidence.channel * ~LOST, lost=LOST)


def in_blocks(postfilter, evidence, ends):
    state, parts = postfilter.start(), []
    for start, stop in zip([0, *ends], [*ends, evidence.steps], strict=True):
        (values, std, _), state = postfilter.run(state, evidence.during(start, stop))
        parts.append([values, np.broadcast_to(std, values.shape)])
        state = postfilter.resumed(json.loads(json.dumps(postfilter.saved(state))), stop)[1]
    return np.concatenate(parts, axis=2)


@pytest.mark.parametrize(
    ("query", "designer"),
    [
        (drifting(), dpc.two_stage),
        (correlated(), dpc.output_perturbation),
        (drifting(initial_state=[1000, 5]), dpc.output_perturbation),
        (drifting(10, **VARYING), dpc.two_stage),
    ],
)
def test_bands_are_true_during_and_after_an_outage(query, designer, budget):
    mechanism, scores, smoothed = designer(query, budget), [], []
    postfilter = mechanism._postfilter
    for seed in range(40):
        readings, truth = dpc.simulate(query, 160, rng=seed)
        evidence = with_outage(mechanism, readings, seed)
        (values, std, alarm), _ = postfilter.run(postfilter.start(), evidence)
        back = postfilter.smooth(postfilter.start(), evidence)
        scores.append((values - truth.y)[:, 70:] / std[:, 70:])
        smoothed.append((back.values - truth.y)[:, 70:] / back.std[:, 70:])
        assert not alarm
    for steps in slice(15), slice(15, 25), slice(25, None):
        for found in scores, smoothed:
            assert np.sqrt(np.mean(np.square(found)[..., steps])) == pytest.approx(1, abs=0.2)

    np.testing.assert_allclose(
        in_blocks(postfilter, evidence, [3, 72, 85, 86]), [values, std], 1e-7
    )
    innovations = postfilter.innovations(postfilter.start(), evidence)
    assert (np.isnan(innovations).all(axis=0) == LOST)[10:].all()
    covariance = postfilter.covariance(postfilter.start(), evidence)
    np.testing.assert_allclose(np.einsum("iit->it", covariance), std**2)


def test_a_filter_without_a_model_pauses_and_says_so(budget):
    average = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
    postfilter = dpc.Mechanism(dpc.FilterQuery(average, bound=1), budget, 1, average)._postfilter
    channel = np.arange(160.0)[None] * ~LOST
    values, std = in_blocks(postfilter, Evidence(channel, channel[:0], lost=LOST), [75, 86])[:, 0]
    assert (values[69:85] == 67.5).all() and values[85] == (67 + 68 + 69 + 85) / 4
    assert np.flatnonzero(np.isinf(std)).tolist() == list(range(70, 88))
    assert values[88] == 86.5 and std[88] == std[69]


def test_a_running_total_never_recovers_what_it_missed(budget):
    total = ct.tf([1, 0], [1, -1], True)
    mechanism = dpc.Mechanism(dpc.FilterQuery(total, bound=1), budget, 1, total, horizon=160)
    channel = np.ones((1, 160)) * ~LOST
    found = in_blocks(mechanism._postfilter, Evidence(channel, channel[:0], lost=LOST), [100])
    assert found[0, 0, -1] == 145 and np.isinf(found[1, 0, 70:]).all()


def kalman(plant, mechanism):
    return KalmanPostfilter([plant], [static(np.eye(2))], np.ones(2))


def fixed(plant, mechanism):
    lag = dpc.Mechanism(mechanism.queries, mechanism.budget, np.eye(2), "kalman").postfilter
    return FixedPostfilter([plant], [static(np.eye(2))], lag.matrices, np.ones(2))


def turnover(plant, mechanism):
    cohort = cohort_of(as_newcomer(plant, 1), np.ones((1, 2)), np.eye(2), 6)
    return TurnoverPostfilter([cohort], np.ones(2), 0, True, False)


@pytest.mark.parametrize("steps", [5, 300])
@pytest.mark.parametrize("make", [kalman, fixed, turnover])
def test_a_state_goes_on_in_another_machines_coordinates(make, steps, budget):
    query = correlated(
        initial_state=[5, 0, -5], presence="varying" if make is turnover else "fixed"
    )
    mechanism = dpc.Mechanism(query, budget, np.eye(2), "kalman")
    evidence = mechanism.release(dpc.simulate(query, steps + 20, rng=0)[0], rng=0)._evidence
    turn = np.random.default_rng(0).normal(size=(3, 3))
    plants = query.participant, projected(query.participant, turn, np.linalg.inv(turn))
    here, there = (make(plant, mechanism) for plant in plants)
    state, later = here.run(here.start(), evidence.during(0, steps))[1], evidence.during(steps, 999)
    moved = there.resumed(here.saved(state), steps)[1]
    for found, expected in zip(
        there.run(moved, later)[0][:2], here.run(state, later)[0], strict=False
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_an_old_turnover_state_of_another_size_starts_afresh():
    fixtures = Path(__file__).parents[1] / "fixtures"
    postfilter = dpc.load(fixtures / "varying_v2.json")._postfilter
    fields = json.loads((fixtures / "varying_checkpoint_v2.json").read_text())
    _, state = postfilter.from_version_2(fields | {"coordinates": []}, fields["steps"])
    np.testing.assert_array_equal(state.sizes, fields["sizes"])
    ahead = postfilter.forecast(state, Evidence.without_channel(1, np.zeros((0, 1)), 99))
    assert np.isinf(ahead.std).all()
