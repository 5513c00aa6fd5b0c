"""Hiding what a participant does to the plant."""

import copy
import pickle
import warnings

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.gains.exact import exact_series, gain_after_cancelling
from dpcontrol.core.systems import Matrices

BUDGET = dpc.Budget(1, 1e-5)
ROOM = ct.ss(0.95, 1, 1, 0, 1, inputs=["thermostat"])
CAR = ct.ss([[1, 1], [0, 0.9]], [[0.5], [1]], [[1, 0]], 0, 1, states=["position", "speed"])


def rooms(sys=ROOM, L=1, **options):
    given = {"bound": 1, "count": 200, "statistic": "mean", "RN": 0.01, "private_inputs": 0}
    return dpc.StateQuery(sys, L, **given | options)


def channel_change(mechanism, change):
    """The exact l2 gain from the private inputs to the channel is the norm of this matrix."""
    query, steps = mechanism.queries[0], change.shape[-1]
    plant = ct.ss(query)[:, list(query.private_inputs)]
    moved = np.zeros((query.count, query.noutputs, steps))
    moved[0] = ct.forced_response(plant, np.arange(steps), change).outputs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first, second = (mechanism.release(data, rng=0).channel for data in (0 * moved, moved))
    return np.linalg.norm(second - first)


def test_the_example_of_kawano_and_cao():
    by_gain, inverted = (dpc.design(rooms(exact_readings=e), BUDGET) for e in (False, True))
    assert (by_gain.rmse, inverted.rmse) == pytest.approx((0.139023, 0.058136), abs=1e-6)
    assert (by_gain.sensitivity, inverted.sensitivity) == pytest.approx((20, 1), rel=1e-5)
    assert "the input thermostat" in repr(by_gain)
    assert "rests on the model: the real plant's gain from" in repr(by_gain)
    assert "rests on the model being exact" in repr(inverted)
    assert "plant inversion" in repr(dpc.compare(rooms(exact_readings=True), BUDGET))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("exact", [False, True])
def test_the_bound_covers_the_worst_input_of_a_random_plant_and_is_tight(seed, exact):
    rng, steps = np.random.default_rng(seed), 100
    states, outputs, private = 1 + seed % 3, 1 + seed % 2, 1 + seed // 3
    A = rng.normal(size=(states, states))
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=s) for s in [(states, 3), (outputs, states), (outputs, 3)])
    sys = ct.ss(A, B, C, D * (seed % 2), 1)
    query = rooms(sys, C[:1], bound=2, count=3, private_inputs=range(private), exact_readings=exact)
    mechanism = dpc.design(query, BUDGET)
    assert mechanism.name == ("plant inversion" if exact else "two-stage")

    both = ct.series(sys[:, :private], ct.ss(mechanism.prefilters[0]))
    powers = (both.C @ np.linalg.matrix_power(both.A, k) @ both.B for k in range(steps - 1))
    toeplitz = sum(np.kron(np.eye(steps, k=-k), tap) for k, tap in enumerate([both.D, *powers]))
    worst = 2 * np.linalg.svd(toeplitz)[2][0].reshape(steps, private).T
    share = channel_change(mechanism, worst) / mechanism.sensitivity
    assert share <= 1 + 1e-6
    assert share > 0.98 or (outputs > 1 and not exact)


@pytest.mark.parametrize(
    "options",
    [{}, {"exact_readings": True}, {"clip": (0, 0.5)}, {"presence": "varying"},
     {"exact_readings": True, "sys": CAR, "L": "speed"}],
)  # fmt: skip
def test_the_audits_pair_is_a_response_of_the_plant(options):
    query = rooms(count=2, **options)
    mechanism = dpc.two_stage(query, BUDGET) if "clip" in options else dpc.design(query, BUDGET)
    result = dpc.audit(mechanism, trials=10, steps=128, rng=0)
    moved, time = (result.pair[1] - result.pair[0])[0], np.arange(128)
    taps = ct.forced_response(ct.ss(query), time, np.eye(128)[0]).outputs
    toeplitz = sum(tap * np.eye(128, k=-k) for k, tap in enumerate(taps))
    change = np.linalg.lstsq(toeplitz, moved, rcond=None)[0]
    assert result.passed
    assert toeplitz @ change == pytest.approx(moved, abs=1e-8)
    assert np.linalg.norm(change) <= 1
    if "clip" in options:
        assert (np.min(result.pair), np.max(result.pair)) == pytest.approx((0, 0.5))
    else:
        assert channel_change(mechanism, change) > 0.85 * mechanism.sensitivity


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize(("sys", "L"), [(ROOM, 1), (CAR, "speed")])
def test_the_error_of_an_inverted_plant_is_as_predicted_from_any_start(sys, L, trusted):
    query = rooms(sys, L, count=20, exact_readings=True)
    mechanism = dpc.design(query, BUDGET, trusted=trusted)
    readings, truth = dpc.simulate(query, 6000, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", dpc.ModelWarning)
        released = mechanism.release(readings + 1e4 * (sys is CAR), rng=1)
    scores = (released.outputs - truth.outputs) / released.std
    assert (mechanism.name, mechanism.local) == ("plant inversion", not trusted)
    assert np.std(scores) == pytest.approx(1, abs=0.1)
    assert np.abs(scores[:100]).max() < 4


def test_kinds_with_and_without_private_inputs_go_together():
    slower = rooms(ct.ss(0.99, 0.5, 1, 0, 1), exact_readings=True, count=5, QN=4)
    queries = [rooms(exact_readings=True, count=20), slower, rooms(private_inputs=None, count=9)]
    mechanism = dpc.design(queries, BUDGET)
    readings, truth = dpc.simulate(queries, 8000, rng=0)
    error = mechanism.release(readings, rng=1).outputs - truth.outputs
    assert mechanism.rmse < 0.75 * dpc.two_stage(queries, BUDGET).rmse
    assert np.std(error) == pytest.approx(mechanism.rmse, rel=0.15)


def test_only_an_exact_zero_cancels_an_integrator():
    integrator = Matrices(*np.array([1.0, 3, 1, 0]).reshape(4, 1, 1))

    def gain(zero):
        difference = Matrices(*np.array([0, 1, -zero, 1]).reshape(4, 1, 1))
        return gain_after_cancelling(exact_series(integrator, difference))

    assert 3 <= gain(1) < 3.00001
    assert gain(np.nextafter(1, 0)) == gain(np.nextafter(1, 2)) == np.inf


def test_a_gain_that_is_not_finite_is_refused():
    for options in {}, {"exact_readings": True, "clip": (0, 1)}, {"presence": "varying"}:
        with pytest.raises(dpc.DesignError, match=r"gain from private_inputs .* is not finite"):
            rooms(CAR, "speed", **options)
    with pytest.raises(dpc.DesignError, match="L needs that mode"):
        dpc.design(rooms(CAR, "position", exact_readings=True), BUDGET)
    query = rooms(CAR, "speed", exact_readings=True)
    for designer in dpc.two_stage, dpc.input_perturbation, dpc.h2hinf_synthesis:
        with pytest.raises(dpc.DesignError, match="private_inputs"):
            designer(query, BUDGET)
    with pytest.raises(dpc.DesignError, match="does not cancel it exactly"):
        dpc.Mechanism(query, BUDGET, 1, "kalman")


def test_nothing_is_inverted_unless_every_reading_arrives_as_it_is():
    inverse = ct.tf([1, -0.95], [1, 0], 1)
    for options in {}, {"exact_readings": True, "clip": (-9, 9)}:
        assert dpc.Mechanism(rooms(**options), BUDGET, inverse).sensitivity >= 20 * 1.95
    query, readings = rooms(exact_readings=True, count=1), np.array([[0, np.nan, 0]])
    with pytest.raises(ValueError, match="missing= cannot be used"):
        dpc.Mechanism(query, BUDGET, inverse).release(readings, missing=0)
    assert dpc.two_stage(query, BUDGET).release(readings, missing=0).outputs.shape == (3,)
    with pytest.raises(dpc.DesignError, match="delta = 0"):
        dpc.Mechanism(query, dpc.Budget(1, 0), inverse)


@pytest.mark.parametrize("exact", [False, True])
def test_designs_and_checkpoints_keep_the_private_inputs(exact, tmp_path):
    mechanism = dpc.design(rooms(count=2, exact_readings=exact), BUDGET)
    mechanism.save(tmp_path / "design.json")
    readings = dpc.simulate(mechanism.queries[0], 9, rng=0)[0]
    stream, whole = mechanism.stream(rng=1), mechanism.release(readings, rng=1)
    stream.step(readings[:, :4])
    stream.checkpoint(tmp_path / "state")
    pickled = pickle.loads(pickle.dumps(mechanism))
    for twin in dpc.load(tmp_path / "design.json"), copy.deepcopy(mechanism), pickled:
        assert repr(twin) == repr(mechanism)
        rest = twin.stream(resume=tmp_path / "state").step(readings[:, 4:])
        assert rest[0] == pytest.approx(whole.outputs[4:])
    filters = mechanism._plan.prefilters, mechanism._plan.postfilter
    for other in rooms(count=2, exact_readings=not exact), rooms(count=2, private_inputs=None):
        with pytest.raises(ValueError, match="another design"):
            dpc.Mechanism(other, BUDGET, *filters).smooth(whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_inputs": 0}, "private_inputs and known_inputs both list"),
        ({"shared_inputs": 0}, "private_inputs and shared_inputs both list"),
        ({"private": [0]}, "private= cannot go with private_inputs="),
        ({"owners": [[0]], "count": 1}, "private_inputs= cannot go with owners="),
        ({"private_inputs": []}, "private_inputs is empty"),
        ({"private_inputs": "window"}, "private_inputs names 'window'"),
        ({"private_inputs": 1}, "no noise at all"),
    ],
)
def test_bad_private_inputs_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rooms(ct.ss(0.9, [[1, 0]], 1, 0, 1), **options)


def test_a_private_state_that_drives_a_measured_one_is_pointed_out():
    A = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 0.98]]
    room = ct.ss(A, np.eye(3), [[1, 0, 0.02]], 0, 300, states=["air", "radiator", "thermostat"])
    with pytest.warns(UserWarning, match="measured state air.*private_inputs=") as caught:
        query = dpc.StateQuery(room, "air", bound=6, private=["thermostat"], RN=0.01)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "state air, and that effect is not protected" in repr(dpc.design(query, BUDGET))
        copy.deepcopy(query)
        for private in ["air"], ["air", "thermostat"]:
            quiet = dpc.StateQuery(room, "air", bound=6, private=private)
            assert "private_inputs" not in str(quiet)
        dpc.StateQuery(CAR, "speed", bound=100, private=["position"])


def test_an_inverted_plant_cannot_pause_and_the_stream_goes_on(tmp_path):
    query = rooms(CAR, "speed", count=2, exact_readings=True)
    dpc.design(query, BUDGET, trusted=False).save(tmp_path / "design.json")
    mechanism = dpc.load(tmp_path / "design.json")
    for stream in mechanism.stream(journal=tmp_path / "journal"), mechanism.device():
        with pytest.raises(ValueError, match="no step can be skipped"):
            stream.skip(3)
        assert stream.steps == 0
    readings, truth = dpc.simulate(query, 50, rng=0)
    sent = np.array([mechanism.device(rng=k).step(own[None]) for k, own in enumerate(readings)])
    aggregator = mechanism.aggregator()
    assert (np.abs(aggregator.step(sent) - truth.outputs) < 4 * aggregator.std).all()
