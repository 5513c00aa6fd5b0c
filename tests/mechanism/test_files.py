import json
import os
from pathlib import Path

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, filters, total

import dpcontrol as dpc
from dpcontrol.runtime import files

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(traffic, budget, tmp_path):
    path = tmp_path / "design.json"
    dpc.output_perturbation(traffic, budget).save(path)
    return path


def forge(path, change):
    """Edit a file, and mend its checksum."""
    document = json.loads(path.read_text())
    del document["sha256"]
    change(document)
    path.write_text(json.dumps(document | {"sha256": files.digest(document)}))


@pytest.mark.parametrize(
    ("queries", "designer"),
    [
        (correlated(private=[1], clip=(None, [3, 4]), labels=['"é\n', "</b>"]), dpc.two_stage),
        ([drifting(initial_state=[1, 2], initial_covariance=3)], dpc.input_perturbation),
        (drifting(initial_state=[1, 2]), dpc.h2hinf_synthesis),
        (filters(), dpc.output_perturbation),
        (filters(1), lambda *arguments: dpc.zero_forcing(*arguments, horizon=40)),
        (dpc.FilterQuery(ct.ss([], [], [], 2), bound=1), dpc.design),
    ],
)
def test_round_trip(queries, designer, budget, tmp_path):
    mechanism = designer(queries, budget)
    mechanism.save(tmp_path / "design.json")
    loaded = dpc.load(str(tmp_path / "design.json"))
    assert repr(loaded) == repr(mechanism)
    readings, _ = dpc.simulate(queries, 40, rng=0)
    ours, theirs = mechanism.release(readings, rng=1), loaded.release(readings, rng=1)
    np.testing.assert_array_equal(ours.y, theirs.y)
    assert ours.output_labels == theirs.output_labels


def test_version_1_files_open():
    """The traffic example with a time-varying Kalman filter, and a running total."""
    traffic = dpc.load(FIXTURES / "traffic_v1.json")
    assert 3.6 * traffic.rmse == pytest.approx(0.4934, abs=1e-4)
    assert traffic.queries[0].labels == ("mean speed",)
    positions = np.tile(12.5 * np.arange(20), (200, 1))
    resumed = traffic.stream(resume=FIXTURES / "traffic_checkpoint_v1.json")
    expected = traffic.release(positions, rng=0).y[:, 5:]
    np.testing.assert_allclose(resumed.step(positions[:, 5:]), expected, atol=1e-5)

    running = dpc.load(FIXTURES / "running_total_v1.json")
    assert (running.horizon, running.sensitivity) == (100, pytest.approx(10))
    resumed = running.stream(resume=FIXTURES / "running_total_checkpoint_v1.json")
    expected = running.release(np.ones((3, 20)), rng=0).y[:, 5:]
    np.testing.assert_allclose(resumed.step(np.ones((3, 15))), expected, atol=1e-5)


def test_the_noise_is_set_afresh(saved):
    sigma = dpc.load(saved).sigma
    forge(saved, lambda document: document.update(sigma=1e-9))
    assert dpc.load(saved).sigma == sigma

    def amplify(document):
        for letter in "CD":
            document["prefilters"][0][letter] = (
                8 * np.array(document["prefilters"][0][letter])
            ).tolist()

    forge(saved, amplify)
    assert dpc.load(saved).sigma == pytest.approx(8 * sigma)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_encodings_and_line_ends_open(saved, encoding):
    sigma = dpc.load(saved).sigma
    saved.write_bytes(saved.read_text().replace("\n", "\r\n").encode(encoding))
    assert dpc.load(saved).sigma == sigma


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-20], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[" * 10**5, "truncated"),
        (lambda text: "{}", "not a dpcontrol mechanism"),
        (lambda text: text.replace('"bound": 100', '"bound": 1'), "edited"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade dpcontrol"),
    ],
)
def test_damaged_files(saved, edit, message):
    saved.write_text(edit(saved.read_text()))
    with pytest.raises(ValueError, match=message):
        dpc.load(saved)


@pytest.mark.parametrize(
    "field", ["budget", "queries", "prefilters", "postfilter", "local", "horizon", "details"]
)
@pytest.mark.parametrize("value", ["text", [[1]], -1])
def test_nonsense_under_a_good_checksum(saved, field, value):
    forge(saved, lambda document: document.update({field: value}))
    with pytest.raises(ValueError, match=r"design\.json is not valid"):
        dpc.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, budget, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        dpc.design(total(), budget).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
