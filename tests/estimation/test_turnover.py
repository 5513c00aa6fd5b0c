"""Participants who enter, leave, return and drop samples."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from populations import correlated, drifting

import dpcontrol as dpc
from dpcontrol.core import gate

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")
VARYING = {"presence": "varying", "statistic": "mean"}
CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
WEATHER = ct.ss(0.95, [[0.5, 0.5, 0]], 1, [[0, 0, 0.1]], dt=1)
QUERIES = {
    "cars": dpc.StateQuery(CAR, [[0, 1]], private=[0], bound=20, count=17, **VARYING),
    "two signals": correlated(12, **VARYING),
    "clipped sum": correlated(12, presence="varying", clip=(-40, 40)),
    "positions too": drifting(10, **VARYING),
    "weather": dpc.StateQuery(WEATHER, 1, bound=5, count=20, shared_inputs=[0], **VARYING),
    "two kinds": [correlated(5, **VARYING), drifting(5, **VARYING)],
}
DESIGNERS = [dpc.two_stage, dpc.input_perturbation]


def motorway(steps=600, seed=0):
    """Cars that enter at 0 m, at about the others' speed, and lose a tenth of their fixes."""
    generator, cars, rows = np.random.default_rng(seed), {}, []
    for step in range(steps):
        usual = np.mean([speed for _, speed in cars.values()] or [25])
        for index in range(generator.poisson(0.5) if step else 15):
            cars[f"car {step} {index}"] = 0.0, usual + 3 * generator.normal()
        for name, (position, speed) in list(cars.items()):
            if generator.random() > 0.1:
                rows.append((name, step, position + generator.normal(), speed))
            push = generator.normal()
            cars[name] = position + speed + push / 2, speed + push
            if generator.random() < 1 / 35:
                del cars[name]
    return pd.DataFrame(rows, columns=["car", "time", "position", "speed"])


@pytest.mark.parametrize("designer", DESIGNERS)
def test_a_motorway_that_is_simulated_apart(designer, budget):
    mechanism, scores = designer(QUERIES["cars"], budget), []
    for seed in range(5):
        table = motorway(seed=seed)
        released = mechanism.release(table, id="car", time="time", value="position", rng=seed)
        scores.append((released.outputs - table.groupby("time")["speed"].mean()) / released.std)
        assert np.median(released.std) < 1.6  # The raw mean increment has 3.5 or more.
    assert 0.93 < np.mean(np.abs(scores) < 1.96) < 0.985


@pytest.mark.parametrize("designer", DESIGNERS)
@pytest.mark.parametrize("name", QUERIES)
def test_the_bands_and_the_prediction_are_true(name, designer, budget):
    mechanism, errors, stds = designer(QUERIES[name], budget), [], []
    for seed in range(8):
        readings, truth = dpc.simulate(QUERIES[name], 500, rng=seed)
        released = mechanism.release(readings, rng=seed)
        errors.append(released.y - truth.y)
        stds.append(np.atleast_2d(released.std))
    known = np.isfinite(stds)
    assert known[..., 5:].mean() > 0.99
    assert np.mean((np.abs(errors) < 1.96 * np.array(stds))[known]) == pytest.approx(0.95, abs=0.02)
    rmse = np.sqrt(np.nanmean(np.sum(np.square(errors), axis=1)[:, 100:]))
    assert rmse == pytest.approx(mechanism.rmse, rel=0.1) and mechanism.lower_bound is None


@pytest.mark.parametrize("name", ["cars", "clipped sum", "positions too"])
def test_no_pattern_of_presence_passes_the_sensitivity(name, budget, monkeypatch):
    """The change is linear in the deviation, so its largest singular value is the worst case."""
    query, seen, add_noise = QUERIES[name], [], gate.add_noise
    monkeypatch.setattr(
        gate, "add_noise", lambda sums, *rest: seen.append(sums.sum(0)) or add_noise(sums, *rest)
    )
    mechanism, generator, worst = dpc.two_stage(query, budget), np.random.default_rng(0), []
    for share in (0.3, 0.6, 0.9, 1):
        base = np.where(generator.random((3, 1, 24)) < share, np.zeros((query.noutputs, 1)), np.nan)
        seen.clear()
        for signal, step in np.ndindex(query.noutputs, 24):
            readings = base.copy()
            readings[0, signal, step] += 1
            mechanism.release(readings, rng=0)
        worst.append(query.bound * np.linalg.norm(np.reshape(seen, (len(seen), -1)), 2))
    assert 0.99 * mechanism.sensitivity < max(worst) <= mechanism.sensitivity


@pytest.mark.parametrize("designer", DESIGNERS)
def test_a_stream_with_ids_and_a_restart_gives_the_release(designer, budget, tmp_path):
    mechanism, table = designer(QUERIES["cars"], budget), motorway(80)
    whole = mechanism.release(table, id="car", time="time", value="position", rng=0)
    mechanism.save(tmp_path / "design.json")
    stream, values = mechanism.stream(rng=0), []
    for step, rows in table.sample(frac=1, random_state=0).groupby("time"):
        values.append(stream.step(rows["position"].to_numpy(), ids=rows["car"])[0])
        if step in (0, 40):
            stream.checkpoint(tmp_path / "state.json")
            stream = dpc.load(tmp_path / "design.json").stream(resume=tmp_path / "state.json")
    np.testing.assert_allclose(values, whole.outputs, rtol=1e-9)
    np.testing.assert_allclose(stream.std, whole.std[-1], rtol=1e-9)


def test_a_mean_over_no_one_is_unknown(budget):
    readings = np.tile(20.0 * np.arange(40), (17, 1))
    readings[:, 20:25] = np.nan
    released = dpc.design(QUERIES["cars"], budget).release(readings, rng=0)
    assert np.flatnonzero(np.isinf(released.std)).tolist() == [0, 20, 21, 22, 23, 24]
    assert abs(released.outputs[-1] - 20) < 3 * released.std[-1]


def test_devices_send_nothing_while_absent(budget):
    mechanism = dpc.design(QUERIES["cars"], dpc.Budget(1e4, 1e-5), trusted=False)
    readings, _ = dpc.simulate(QUERIES["cars"], 60, rng=0)
    sent = np.array([mechanism.device().step(track[None, None]) for track in readings])
    assert (np.isnan(sent[:, 0]) == np.isnan(readings)).all()
    found = mechanism.aggregator().step(sent)[0]
    np.testing.assert_allclose(found[2:], mechanism.release(readings).outputs[2:], atol=0.3)


def test_more_than_max_count_are_refused(budget):
    query = dpc.StateQuery(CAR, [[0, 1]], bound=20, count=2, max_count=3, **VARYING)
    with pytest.raises(ValueError, match="max_count=3"):
        dpc.design(query, budget).release(np.zeros((4, 5)))


def test_reports_at_every_second_step_are_named_as_the_cause(budget):
    readings = np.where(
        (np.arange(17)[:, None] + np.arange(100)) % 2, 20.0 * np.arange(100), np.nan
    )
    with pytest.warns(dpc.ModelWarning, match="steps in a row"):
        assert np.isinf(dpc.design(QUERIES["cars"], budget).release(readings).std).all()


def test_newcomers_who_are_far_apart_raise_no_alarm(budget):
    query = dpc.StateQuery(CAR, [[1, 0]], bound=10, count=50, **VARYING)
    mechanism, generator, scores = dpc.design(query, budget), np.random.default_rng(0), []
    for _ in range(100):
        first = generator.integers(-30, 40, (120, 1))
        age = np.arange(40) - first
        tracks = generator.normal(2000, 500, (120, 1)) + generator.normal(30, 3, (120, 1)) * age
        tracks = np.where((age >= 0) & (age < 30), tracks, np.nan)
        released = mechanism.release(tracks, rng=generator)
        scores.append((released.outputs - np.nanmean(tracks, axis=0)) / released.std)
    assert np.mean(np.abs(scores) < 1.96) > 0.93
