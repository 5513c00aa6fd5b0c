import errno
import json
import os
import pickle
import stat
from decimal import Decimal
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
    path.write_text(json.dumps(document | {"sha256": files.digest(document, files.VERSION)}))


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


@pytest.mark.parametrize(
    ("name", "sigma", "later"),
    [
        ("series", 25.455871, [17.3395, 4.7537, 27.0]),
        ("varying", 7.461264, [0.235, 0.1289, 0.1275]),
        ("owners", 3.730632, [8.8515, 11.0432, 13.085]),
    ],
)
def test_version_2_files_open(name, sigma, later):
    """`later` is what the seeded stream that wrote the checkpoint went on to release."""
    mechanism = dpc.load(FIXTURES / f"{name}_v2.json")
    assert mechanism.sigma == pytest.approx(sigma)
    resumed = mechanism.stream(resume=FIXTURES / f"{name}_checkpoint_v2.json")
    assert resumed.step(np.tile([5.0, 6, 7], (3, 1)))[0] == pytest.approx(later, abs=1e-4)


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
        (lambda text: text.replace('"version": 3', '"version": 4'), "upgrade dpcontrol"),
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


def rewritten(source, target, spell=lambda text: int(Decimal(text))):
    """Pass a file through a JSON tool that writes whole numbers without a point."""

    def number(text):
        return spell(text) if float(text).is_integer() else float(text)

    target.write_text(json.dumps(json.loads(source.read_text(), parse_float=number), indent=2))
    return target


@pytest.mark.parametrize("spell", [lambda text: int(Decimal(text)), lambda text: int(float(text))])
def test_whole_numbers_may_lose_their_point(spell, budget, tmp_path):
    gains = [[1.0, -0.0, 1e22, -1.2345678901234567e25, 1.1e18]]
    mechanism = dpc.design(dpc.FilterQuery(ct.ss([], [], [], gains, 1.0), bound=2), budget)
    path = tmp_path / "design.json"
    mechanism.save(path)
    loaded = dpc.load(rewritten(path, path, spell))
    assert loaded.sigma == mechanism.sigma
    np.testing.assert_array_equal(loaded.queries[0].D, gains)


def test_the_checksum_sees_every_digit_of_a_long_integer():
    assert files.digest([2**100 + 1], 2) != files.digest([2**100 + 2], 2)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("*_v1.json")), ids=lambda path: path.stem)
def test_version_1_files_get_their_types_back(fixture, tmp_path):
    kind = "checkpoint" if "checkpoint" in fixture.name else "mechanism"
    path = rewritten(fixture, tmp_path / "file.json")
    assert repr(files.read(path, kind)) == repr(files.read(fixture, kind))
    path.write_text(path.read_text().replace('"steps": 5', '"steps": 4').replace("0.05", "0.5"))
    with pytest.raises(ValueError, match="edited"):
        files.read(path, kind)


@pytest.mark.parametrize("dt", [1, 1.0, True])
def test_version_1_fields_of_either_type(dt, tmp_path):
    document = files.read(FIXTURES / "traffic_v1.json", "mechanism")
    document["queries"][0]["dt"], document["details"] = dt, {"gap": 0.0, "order": 3}
    path = tmp_path / "design.json"
    path.write_text(json.dumps(document | {"sha256": files.digest(document, 1)}))
    assert repr(files.read(rewritten(path, path), "mechanism")) == repr(document)


def test_a_folder_that_fails_to_sync(tmp_path, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", sync)
    code = errno.EINVAL  # The file system cannot sync any folder.
    files.write(tmp_path / "file.json", "checkpoint", {})
    code = errno.EIO
    with pytest.raises(OSError, match="power cut"):
        files.write(tmp_path / "file.json", "checkpoint", {})


def test_what_is_too_large_to_read_is_not_written(saved, monkeypatch):
    mechanism = dpc.load(saved)
    monkeypatch.setitem(files.MAX_BYTES, "mechanism", saved.stat().st_size - 1)
    for call in (dpc.load, mechanism.save):
        with pytest.raises(ValueError, match="too large"):
            call(saved)


def test_a_release_belongs_to_the_design_that_made_it(budget, tmp_path):
    def series(clip):
        return dpc.design(dpc.SeriesQuery(1, clip=clip, window=1, count=100), budget)

    one = series((0, 3))
    released = pickle.loads(pickle.dumps(one.release(np.ones((100, 50)))))
    one.save(tmp_path / "design.json")
    for same in series((0, 3)), dpc.load(tmp_path / "design.json"):
        np.testing.assert_array_equal(same.smooth(released).y, one.smooth(released).y)
    other = series((10, 13))  # It has the same noise and the same error.
    for call in other.smooth, other.identify, lambda given: other.forecast(given, 3):
        with pytest.raises(ValueError, match="another design"):
            call(released)
