"""Devices, servers, files, restarts and the block."""

import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from loops import SHARP, USUAL, cart, steering, tank, tanks

import dpcontrol as dpc

pytestmark = pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")  # The loop is open.

READINGS = np.random.default_rng(0).normal(0, 0.1, (10, 24))
GIVEN = {"reference": np.repeat([1.0, 3, -1], 8), "inputs": np.linspace(0, 1, 24)}
FULL = {"integral": 0.05, "limits": (None, 2)}


def during(start, stop):
    return {name: values[start:stop] for name, values in GIVEN.items()}


def test_a_block_equals_its_steps():
    controller = steering(**FULL)
    whole, stream = controller.stream(rng=0), controller.stream(rng=0)
    block = whole.step(READINGS, **GIVEN)
    for step, (reference, rain) in enumerate(zip(*GIVEN.values(), strict=True)):
        found = stream.step(READINGS[:, step], reference={"level": reference}, inputs=[rain])
        np.testing.assert_array_equal(found, block[:, step])
        np.testing.assert_array_equal(stream.innovations, whole.innovations[:, step])


def test_the_innovations_and_the_covariance_are_true():
    sys = ct.ss(0.9 * np.eye(2), np.eye(2, 4) + 0.2 * np.eye(2, 4, 2), [[1, 1]], 0, dt=1)
    query = dpc.StateQuery(sys, [[1, 1]], bound=0.1, known_inputs=[0, 1])
    controller = dpc.private_lqg(query, USUAL, np.diag([1, 5]), 1, limits=(-0.1, 0.1))
    stream, state, record = controller.stream(rng=0), np.zeros(2), []
    for w in np.random.default_rng(1).normal(size=(1000, 2)):
        u = stream.step(sys.C @ state)
        record.append(stream.innovations[0])
        state = sys.A @ state + u + 0.2 * w
    assert np.std(record) == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(np.diag(stream.covariance), stream.std**2)


def test_devices_and_their_aggregator_give_the_control_of_the_stream():
    controller = steering(budget=SHARP, trusted=False, **FULL)
    sent = [controller.device(rng=k).step(row[None])[0] for k, row in enumerate(READINGS)]
    assert "each participant" in repr(controller)
    assert np.std(sent - READINGS) == pytest.approx(controller.mechanism.sigma, rel=0.15)
    found = controller.aggregator().step(np.array(sent), **GIVEN)
    np.testing.assert_allclose(found, controller.stream(rng=0).step(READINGS, **GIVEN), atol=0.01)


def sums_of(controller, servers, span):
    shares = np.array([controller.device().step(row[None, span]) for row in READINGS])
    return [server.step(shares[:, k]) for k, server in enumerate(servers)]


def test_servers_give_the_control_of_the_stream_and_an_outage_holds_it():
    controller = steering(tanks(clip=(-5, 5)), SHARP, servers=2, **FULL)
    servers, aggregator = [controller.server(k, rng=k) for k in (0, 1)], controller.aggregator()
    stream = controller.stream(rng=0)
    found = aggregator.step(sums_of(controller, servers, slice(8)), **during(0, 8))
    np.testing.assert_allclose(found, stream.step(READINGS[:, :8], **during(0, 8)), atol=0.01)
    for server in servers:
        server.skip(4)
    stream.skip(4, inputs=np.full(4, GIVEN["inputs"][12]))
    found = aggregator.step(sums_of(controller, servers, slice(12, 16)), **during(12, 16))
    np.testing.assert_allclose(found, stream.step(READINGS[:, 12:16], **during(12, 16)), atol=0.01)


def test_less_trust_costs_more():
    query = tanks(clip=(-5, 5))
    costs = [steering(query, **trust).cost for trust in ({}, {"servers": 2}, {"trusted": False})]
    assert costs[0] < costs[1] < costs[2]
    for party in (steering().device, steering().aggregator, lambda: steering().server(0)):
        with pytest.raises(ValueError, match="private_lqg"):
            party()


@pytest.mark.parametrize("trust", [{}, {"trusted": False}, {"servers": 2}])
def test_a_loaded_controller_goes_on_from_a_checkpoint(trust, tmp_path):
    point = ct.OperatingPoint([0.1], [0.1, 0])
    kinds = [
        tanks(sys, count=5, clip=(-5, 5), operating_point=point) for sys in (tank(), tank(0.5))
    ]
    controller, readings = steering(kinds, Q=[0.1, 0], **FULL, **trust), READINGS.reshape(2, 5, -1)
    stream = controller.stream(rng=0)
    stream.step(list(readings[..., :12]), **during(0, 12))
    stream.checkpoint(tmp_path / "state")
    controller.save(tmp_path / "design")
    loaded = dpc.load(tmp_path / "design")
    assert (repr(loaded), loaded.cost) == (repr(controller), controller.cost)
    resumed, later = loaded.stream(resume=tmp_path / "state"), list(readings[..., 12:])
    given = {"inputs": np.zeros(12), "applied": np.linspace(0, 1, 12)}
    np.testing.assert_array_equal(resumed.step(later, **given), stream.step(later, **given))
    assert pickle.loads(pickle.dumps(controller)).cost == controller.cost


@pytest.mark.parametrize(
    "change", [{"limits": (None, 3)}, {"integral": 0.06}, {"R": 0.2}, {"controls": ["rain"]}]
)
def test_a_checkpoint_of_another_controller_is_refused(change, tmp_path):
    steering(**FULL).stream().checkpoint(tmp_path / "state")
    with pytest.raises(ValueError, match="another"):
        steering(**FULL | change).stream(resume=tmp_path / "state")


def test_a_journal_returns_the_stored_control_of_a_step_that_is_given_again(tmp_path):
    controller, path = steering(**FULL), tmp_path / "journal"
    first, second = controller.stream(journal=path, rng=0), controller.stream(journal=path)
    early = first.step(READINGS[:, :8], **during(0, 8))
    again = second.step(READINGS[:, 0] + 5, reference=-9, inputs=4)
    np.testing.assert_array_equal(again, early[:, 0])

    restarted, plain = controller.stream(journal=path), controller.stream(rng=0)
    plain.step(READINGS[:, :8], **during(0, 8))
    for stream in (restarted, plain):
        stream.skip(2, inputs=[0, 0])
    late = restarted.step(READINGS[:, 10:], inputs=np.zeros(14))
    np.testing.assert_array_equal(late, plain.step(READINGS[:, 10:], inputs=np.zeros(14)))
    history = restarted.history()
    np.testing.assert_array_equal(history.outputs, [*early[0], *early[0, [-1, -1]], *late[0]])
    np.testing.assert_allclose(history.innovations[:, 10:], plain.innovations)


def test_every_party_takes_a_journal(tmp_path):
    controller = steering(tanks(clip=(-5, 5)), servers=2, **FULL)
    controller.device(journal=tmp_path / "device").step([0.1])
    assert controller.device(journal=tmp_path / "device").steps == 1
    servers = [controller.server(k, journal=tmp_path / f"server {k}") for k in (0, 1)]
    sums = sums_of(controller, servers, slice(8))
    first = controller.aggregator(journal=tmp_path / "sums").step(sums, **during(0, 8))
    again = controller.aggregator(journal=tmp_path / "sums").step(sums, **during(8, 16))
    np.testing.assert_array_equal(again, first)


def test_the_block_closes_the_loop_as_the_stream_does():
    query = tanks(count=1, clip=(-0.5, 2.5), operating_point=ct.OperatingPoint([1], [1, 0]))
    controller, plant = steering(query, dpc.Budget(1e6, 1e-5), **FULL), tank()[:, ["valve", "rain"]]
    with pytest.warns(dpc.NotPrivateWarning):
        block = controller.iosystem(rng=0)
    assert block.input_labels == ["y[0]", "reference[0]", "rain"]
    loop = ct.interconnect([plant, block], inputs=["reference[0]", "rain"], outputs="valve")
    found = ct.input_output_response(loop, np.arange(24), list(GIVEN.values())).outputs
    stream, state = controller.stream(rng=0), np.zeros(1)
    for step, (reference, rain) in enumerate(zip(*GIVEN.values(), strict=True)):
        u = stream.step(state, reference=reference, inputs=rain)
        assert found[0, step] == pytest.approx(u[0], abs=3e-3)
        state = 0.9 * state + 0.1 * u + 0.2 * rain


def test_the_block_has_the_noise_and_the_gentle_start_of_the_stream():
    query = cart(0.1)
    controller = dpc.private_lqg(query, USUAL, np.eye(2), 1)
    block = controller.iosystem(rng=0, outputs="force", inputs="position")
    response = ct.input_output_response(block, 0.1 * np.arange(1500), 0).outputs
    assert abs(response[:30]).max() < 0.5
    expected = controller.mechanism.sigma * ct.norm(controller.controller, 2)
    assert response[300:].std() == pytest.approx(expected, rel=0.2)


def test_an_accountant_charges_a_controller_as_its_mechanism():
    controller, accountant = steering(**FULL), dpc.Accountant(dpc.Budget(1.5, 1e-5))
    with pytest.raises(ValueError, match="missing must be"):
        accountant.stream(controller, missing="hold")
    with pytest.raises(TypeError, match=r"accountant\.stream\(controller\)"):
        accountant.release(controller, READINGS)
    found = accountant.stream(controller, rng=0).step(READINGS, **GIVEN)
    np.testing.assert_array_equal(found, controller.stream(rng=0).step(READINGS, **GIVEN))
    assert accountant.mu == pytest.approx(controller.mechanism.mu)
    accountant.spend(controller, note="a second site")
    whats = [charge.what for charge in accountant.charges]
    assert whats == ["valve by private LQG: a stream", "a second site"]
    with pytest.raises(dpc.BudgetExceededError):
        accountant.stream(controller)


def test_a_controller_with_a_journal_is_charged_once(tmp_path):
    controller = steering(**FULL)
    for start in 0, 8, 16:
        accountant = dpc.Accountant(USUAL, journal=tmp_path / "budget.db")
        stream = accountant.stream(controller, journal=tmp_path / "loop.db")
        stream.step(READINGS[:, start : start + 8], **during(start, start + 8))
    assert (stream.steps, len(accountant.charges)) == (24, 1)
    with pytest.raises(dpc.BudgetExceededError):
        accountant.stream(controller, journal=tmp_path / "another.db")


@pytest.mark.parametrize("huge", [1e308, [-1e308], 10**400])
@pytest.mark.parametrize("name", ["reference", "applied"])
def test_a_signal_that_would_overflow_the_controller_is_refused(name, huge):
    stream = steering(**FULL).stream()
    stream.step(READINGS[:, 0], inputs=0)
    with pytest.raises((ValueError, TypeError), match=name):
        stream.step(READINGS[:, 1], inputs=0, **{name: huge})
    assert np.isfinite(stream.step(READINGS[:, 1], inputs=0)).all()
    assert stream.steps == 2


def test_a_table_of_readings_takes_a_reference_by_its_times(tmp_path):
    controller, times = steering(**FULL), pd.date_range("2024-01-01", periods=24, freq="s")
    expected = controller.stream(rng=0).step(READINGS, applied=0.5, **GIVEN)
    table = pd.DataFrame(READINGS.T, index=times)
    given = {name: pd.Series(values, times)[::-1] for name, values in GIVEN.items()}
    stream = controller.stream(rng=0, journal=tmp_path / "loop.db")
    with pytest.raises(ValueError, match=r"reference .* no rows at time"):
        stream.release(table, reference=given["reference"][1:], inputs=given["inputs"])
    for start, stop in (0, 10), (5, 24):  # The second block reaches back.
        found = stream.release(table[start:stop], applied=0.5, **given)
        np.testing.assert_allclose(found.y, expected[:, start:stop], atol=1e-12)
    with pytest.raises(TypeError, match="has no forecast"):
        stream.forecast(3)
