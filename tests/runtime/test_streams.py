import copy
import json
import os
import tracemalloc

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, filters, total

import dpcontrol as dpc

CASES = [
    (correlated(initial_state=[1, 2, 3]), dpc.output_perturbation),
    (drifting(initial_covariance=9), dpc.two_stage),
    ([correlated(initial_covariance=1), drifting(initial_covariance=9)], dpc.input_perturbation),
    (filters(), dpc.output_perturbation),
]


def part(readings, steps):
    if isinstance(readings, list):
        return [entry[..., steps] for entry in readings]
    return readings[..., steps]


@pytest.mark.parametrize(("queries", "designer"), CASES)
def test_steps_and_blocks_equal_a_release(queries, designer, budget):
    mechanism = designer(queries, budget)
    readings, _ = dpc.simulate(queries, 300, rng=0)
    stream = mechanism.stream(rng=3)
    values = [stream.step(part(readings, step))[:, None] for step in range(20)]
    values.append(stream.step(part(readings, slice(20, 290))))
    values += [stream.step(part(readings, step))[:, None] for step in range(290, 300)]
    np.testing.assert_array_equal(np.hstack(values), mechanism.release(readings, rng=3).y)
    assert stream.steps == 300


@pytest.mark.parametrize(("queries", "designer"), CASES)
@pytest.mark.parametrize("pause", [0, 5, 250])
def test_checkpoint_and_resume(queries, designer, pause, budget, tmp_path):
    mechanism = designer(queries, budget)
    mechanism.save(tmp_path / "design.json")
    readings, _ = dpc.simulate(queries, 300, rng=0)
    stream = mechanism.stream(rng=3)
    if pause:
        stream.step(part(readings, slice(pause)))
    stream.checkpoint(tmp_path / "state.json")
    resumed = dpc.load(tmp_path / "design.json").stream(resume=tmp_path / "state.json")
    rest = resumed.release(part(readings, slice(pause, None)))
    whole = mechanism.release(readings, rng=3)
    np.testing.assert_array_equal(rest.y, whole.y[:, pause:])
    np.testing.assert_array_equal(rest.t, whole.t[pause:])


def test_a_checkpoint_is_for_its_owner_and_its_design(budget, tmp_path):
    path = tmp_path / "state.json"
    path.write_text("an older file")
    path.chmod(0o666)
    mechanism = dpc.output_perturbation(correlated(), budget)
    mechanism.stream().checkpoint(path)
    assert os.name != "posix" or path.stat().st_mode & 0o777 == 0o600
    assert "private data" in json.loads(path.read_text())["warning"]
    with pytest.raises(ValueError, match="another mechanism"):
        dpc.output_perturbation(correlated(), dpc.Budget(2, 0.01)).stream(resume=path)
    with pytest.raises(TypeError, match="publish its steps twice"):
        copy.deepcopy(mechanism.stream())


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300, "text"])
@pytest.mark.parametrize("listed", [False, True])
def test_a_rejected_step_changes_nothing(bad, listed, budget):
    queries = [correlated(), drifting()] if listed else drifting()
    mechanism = dpc.output_perturbation(queries, budget)
    readings, _ = dpc.simulate(queries, 3, rng=0)
    stream = mechanism.stream(rng=0)
    stream.step(part(readings, 0))
    spoilt = np.array([1, 2, 3, bad], dtype=object if bad == "text" else float)
    with pytest.raises(ValueError, match="participant 3"):
        stream.step([readings[0][..., 1], spoilt] if listed else spoilt)
    assert stream.steps == 1
    rest = stream.step(part(readings, slice(1, 3)))
    np.testing.assert_array_equal(rest, mechanism.release(readings, rng=0).y[:, 1:])


def test_a_step_with_the_wrong_number_of_readings(budget):
    with pytest.raises(ValueError, match=r"shape \(2,\).*count=3 participants"):
        dpc.design(total(), budget).stream().step([1, 2])


def test_a_stream_stops_at_its_horizon_also_after_resuming(budget, tmp_path):
    mechanism = dpc.output_perturbation(total(), budget, horizon=3)
    stream = mechanism.stream()
    for _ in range(3):
        stream.step(np.ones(3))
    stream.checkpoint(tmp_path / "state.json")
    for ended in (stream, mechanism.stream(resume=tmp_path / "state.json")):
        with pytest.raises(ValueError, match="past the horizon"):
            ended.step(np.ones(3))


def test_memory_stays_constant(traffic, budget):
    stream, readings = dpc.output_perturbation(traffic, budget).stream(), np.ones(200)
    stream.step(readings)
    held = []
    for _ in range(2):  # Growth shows both times, unlike what another thread allocates.
        tracemalloc.start()
        for _ in range(3000):
            stream.step(readings)
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert min(held) < 3000 * 8


def test_devices_and_aggregator_make_input_perturbation(budget):
    queries = [correlated(), drifting(initial_state=[50, 1])]
    mechanism = dpc.input_perturbation(queries, budget)
    readings, truth = dpc.simulate(queries, 20_000, rng=0)
    generator = np.random.default_rng(1)
    sent = [
        np.array([mechanism.device(index, rng=generator).release(own).y for own in group])
        for index, group in enumerate(readings)
    ]
    noise = sent[1][:, 0] / mechanism.prefilters[1].D.max() - readings[1]
    assert noise.std() == pytest.approx(queries[1].bound * budget.noise_multiplier, rel=0.02)
    released = mechanism.aggregator().release(sent)
    np.testing.assert_array_equal(released.y, mechanism.aggregator().release(sent).y)
    assert ((released.y - truth.y) ** 2).sum(axis=0).mean() == pytest.approx(
        mechanism.mse, rel=0.05
    )


def test_central_mechanisms_have_no_halves(budget):
    with pytest.raises(ValueError, match="no halves"):
        dpc.output_perturbation(total(), budget).aggregator()


def test_block_in_an_interconnection_keeps_its_noise(budget):
    mechanism = dpc.output_perturbation(total(1, dt=1), budget)
    with pytest.warns(dpc.NotPrivateWarning, match="simulation"):
        block = mechanism.iosystem(rng=0, inputs="y", outputs="z")
    plant = ct.ss(0.9, 1, 1, 0, 1, inputs="u", outputs="y")
    gain = ct.ss([], [], [], [[-0.4, 1]], 1, inputs=["z", "r"], outputs="u")
    loop = ct.interconnect([plant, block, gain], inputs="r", outputs=["y", "z"])
    y, z = ct.input_output_response(loop, np.arange(600), 0).outputs
    np.testing.assert_allclose(y[1:], 0.9 * y[:-1] - 0.4 * z[:-1], atol=1e-12)
    assert np.std(z - y) == pytest.approx(mechanism.sigma, rel=0.1)


@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")  # Zeros are not from the model.
@pytest.mark.parametrize(("queries", "designer"), CASES)
def test_block_follows_the_release(queries, designer):
    mechanism = designer(queries, dpc.Budget(1, 0.01))
    readings, _ = dpc.simulate(queries, 150, rng=0)
    parts = readings if isinstance(readings, list) else [readings]
    signals = np.vstack([entry.reshape(-1, 150) for entry in parts])
    block, time = mechanism.iosystem(), np.arange(150) * mechanism.dt
    simulated = [ct.input_output_response(block, time, u).y for u in (signals, 0 * signals)]
    released = [
        mechanism.release(data, rng=0).y for data in (parts, [0 * entry for entry in parts])
    ]
    np.testing.assert_allclose(np.subtract(*simulated), np.subtract(*released), atol=1e-4)


def test_a_device_whose_prefilter_is_zero_sends_only_noise(budget):
    mechanism = dpc.Mechanism([total(), total()], budget, [1, 0], local=True)
    sent = mechanism.device(1, rng=0).release(np.full(5000, 100.0)).outputs
    assert (sent**2).mean() ** 0.5 == pytest.approx(mechanism.sigma, rel=0.05)
