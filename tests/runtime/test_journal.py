"""A journal, with real processes, kills, damage and a full disk."""

import multiprocessing
import os
import pickle
import shutil
import signal
import sqlite3
import stat
import time
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
import pytest
from released import LATE, RUNS

import dpcontrol as dpc
from dpcontrol.core.noise.bits import RandomBits

FIXTURES = Path(__file__).parents[1] / "fixtures"
BUDGET, COLUMNS = dpc.Budget(1, 1e-5), {"id": "id", "time": "t", "value": "v"}
HOURS = pd.date_range("2025-03-28", periods=96, freq="h", tz="Europe/Zurich")  # The clocks change.
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="the processes are started by a fork")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


def meters(**options):
    return dpc.design(dpc.SeriesQuery("1h", clip=(0, 3), window="1h", **options), BUDGET)


def rooms(**options):
    room = ct.ss(0.9, [[1, 1, 0]], 1, [[0, 0, 1]], dt=3600, inputs=["u", "w", "v"])
    return dpc.StateQuery(room, 1, bound=1, count=3, clip=(-9, 9), **options)


def table(hours, level=1.0, people=3):
    rows = pd.MultiIndex.from_product([range(people), hours], names=["id", "t"])
    return rows.to_frame(index=False).assign(v=level + 0.01 * np.arange(len(rows)) % 1)


def night(stream, hours, level=1.0, data=None):
    return stream.release(table(hours, level) if data is None else data, timepts=hours, **COLUMNS)


DESIGNS = {
    "series": meters,
    "kalman": lambda: dpc.two_stage(rooms(), BUDGET),
    "fixed": lambda: dpc.output_perturbation(rooms(), BUDGET),
    "varying": lambda: dpc.two_stage(rooms(presence="varying"), BUDGET),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_overlapping_nights_make_one_release(name, path):
    mechanism, data = DESIGNS[name](), table(HOURS)
    whole = mechanism.release(data, timepts=HOURS, rng=0, **COLUMNS)
    for span in np.s_[:24], np.s_[10:48], np.s_[:5], np.s_[48:72], np.s_[71:]:
        released = night(mechanism.stream(journal=path, rng=0), HOURS[span], data=data)
        np.testing.assert_allclose(released.y, whole.y[:, span], rtol=1e-12)
        np.testing.assert_allclose(released.std, whole.std[span], rtol=1e-12)
        np.testing.assert_allclose(released.innovations, whole.innovations[:, span], atol=1e-9)
    history = mechanism.stream(journal=path).history()
    pd.testing.assert_frame_equal(history.to_pandas(), whole.to_pandas())
    np.testing.assert_allclose(mechanism.smooth(history).y, mechanism.smooth(whole).y, rtol=1e-9)
    ahead = mechanism.forecast(whole, 3).to_pandas()
    for source in history, pickle.loads(pickle.dumps(released)):
        pd.testing.assert_frame_equal(mechanism.forecast(source, 3).to_pandas(), ahead)
    assert mechanism.stream(journal=path).forecast(3).to_pandas()["time"].equals(ahead["time"])
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 or os.name == "nt"
    assert list(path.parent.iterdir()) == [path]


def test_a_night_that_is_run_again_draws_no_noise_whatever_its_data(path):
    mechanism, bits = meters(count=3), RandomBits()
    first = night(mechanism.stream(journal=path), HOURS[:24])
    stream = mechanism.stream(journal=path, rng=bits)
    again = night(stream, HOURS[:24], level=2)
    assert again.y.tolist() == first.y.tolist() and not bits.used and stream.steps == 24
    for hours, message in [
        (HOURS[:24] + pd.Timedelta("10min"), "has published one at"),
        (HOURS[:24] - pd.Timedelta("1h"), "has published one at"),
        (HOURS[30:40], "not the stream's next step"),
    ]:
        with pytest.raises(ValueError, match=message):
            night(stream, hours)
    assert not bits.used


def test_two_streams_without_times_agree_on_every_step(path):
    one, other = (meters(count=3).stream(journal=path) for _ in "ab")
    ahead = one.step(np.ones((3, 4)))
    caught_up = other.step(np.zeros((3, 6)))
    assert caught_up[:, :4].tolist() == ahead.tolist()
    assert one.step(np.ones(3)).tolist() == caught_up[:, 4].tolist()
    assert (one.steps, other.steps, len(one.history().time)) == (5, 6, 6)


def test_a_loop_that_dies_between_correct_and_predict_goes_on(path):
    mechanism, inputs = dpc.two_stage(rooms(known_inputs=["u"]), BUDGET), np.arange(4.0)
    whole = mechanism.release(np.ones((3, 4)), inputs=inputs, rng=0)
    for step in range(4):
        first = mechanism.stream(journal=path, rng=0).correct(np.ones(3))
        stream = mechanism.stream(journal=path)
        assert stream.steps == step
        if step % 2:
            assert stream.step(np.zeros(3), inputs=inputs[step]) == first
        else:
            assert stream.correct(np.zeros(3)) == first
            stream.predict(inputs[step])
    history = stream.history()
    np.testing.assert_allclose(history.y, whole.y)
    np.testing.assert_allclose(mechanism.smooth(history).y, mechanism.smooth(whole).y)


@pytest.mark.parametrize("by_number", [False, True])
def test_an_outage_does_not_teach_that_the_load_was_zero(by_number, path):
    mechanism, data = meters(), table(HOURS, people=300)
    night(mechanism.stream(journal=path, rng=0), HOURS[:48], data=data)
    mechanism.stream(journal=path).skip(24 if by_number else HOURS[40:72])
    after = night(mechanism.stream(journal=path), HOURS[72:], data=data)
    history = mechanism.stream(journal=path).history()
    assert history.to_pandas()["time"].tolist() == HOURS.tolist()
    assert np.isnan(history.channel[0]).tolist() == [False] * 48 + [True] * 24 + [False] * 24
    np.testing.assert_allclose(history.y[0, 48:], data.groupby("t")["v"].sum()[48:], atol=40)
    assert history.std[71] > history.std[47]
    late = night(mechanism.stream(journal=path), HOURS[48:], level=0)  # It comes too late.
    assert late.y.tolist() == history.y[:, 48:].tolist() != after.y.tolist()


def test_a_kalman_filter_predicts_through_skipped_steps():
    stream = dpc.two_stage(rooms(known_inputs=["u"]), BUDGET).stream()
    stream.step(np.ones((3, 30)), inputs=np.zeros(30))
    ahead = stream.forecast(6, inputs=np.ones(6))
    stream.skip(5, inputs=np.ones(5))
    later = stream.forecast(1, inputs=[1])
    assert (later.y[0, 0], later.std[0]) == pytest.approx((ahead.y[0, 5], ahead.std[5]))


def test_no_increment_spans_skipped_steps(car):
    query = dpc.StateQuery(car, [[0, 1]], bound=1, count=9, presence="varying", statistic="mean")
    stream, places = (
        dpc.design(query, dpc.Budget(100, 0.1)).stream(),
        np.tile(10.0 * np.arange(40), (9, 1)),
    )
    stream.step(places[:, :20])
    stream.skip(10)
    np.testing.assert_allclose(stream.step(places[:, 30:]), 10, atol=1)


def publish_for_ever(mechanism, path, sender):
    while True:
        stream = mechanism.stream(journal=path)
        for _ in range(5):
            step = stream.steps
            sender.send((step, float(stream.step(np.ones(3))[0])))


def sum_for_ever(mechanism, path, sender):
    shares = np.array([mechanism.device().step(1.0)[0] for _ in range(3)])
    while True:
        server = mechanism.server(0, journal=path)
        for _ in range(5):
            result = server.step(shares)
            sender.send((result.step, int(result.values[0])))


@forks
@pytest.mark.parametrize("job", [publish_for_ever, sum_for_ever])
def test_two_processes_that_are_killed_at_random_never_disagree(job, path):
    mechanism = dpc.design(rooms(), BUDGET, servers=2)
    mechanism.stream().step(np.ones(3))  # So that the children have nothing left to prepare.
    context, generator, seen = multiprocessing.get_context("fork"), np.random.default_rng(0), []
    for _ in range(8):
        pipes = [context.Pipe(duplex=False) for _ in "ab"]
        twins = [context.Process(target=job, args=(mechanism, path, end)) for _, end in pipes]
        for each in twins:
            each.start()
        assert multiprocessing.connection.wait([end for end, _ in pipes], 60)
        for each in twins:
            time.sleep(generator.uniform(0, 0.06))
            os.kill(each.pid, signal.SIGKILL)
            each.join()
            assert each.exitcode == -signal.SIGKILL
        for end, _ in pipes:
            while end.poll():
                seen.append(end.recv())
    if job is publish_for_ever:
        stored = mechanism.stream(journal=path).history().y[0].tolist()
    else:
        server, shares = mechanism.server(0, journal=path), mechanism.device().step(0.0)[[0] * 3]
        stored = [int(server.step(shares, step=step).values[0]) for step in range(server.steps)]
    assert seen and all(stored[step] == value for step, value in seen)


def test_every_party_goes_on_from_its_journal(tmp_path):
    mechanism = dpc.design(rooms(presence="varying", max_count=3), BUDGET, servers=2)
    steps = np.ones((1, 6))

    def run(span):
        def journal(name):
            return tmp_path / f"{name}.db"

        shares = []
        for k in range(3):
            device = mechanism.device(journal=journal(f"device {k}"))
            shares.append(device.step(steps[:, span]) if device.steps < span.stop else sent[k])
        pair = [mechanism.server(k, journal=journal(k)) for k in (0, 1)]
        sums = [each.step(np.array(shares)[:, k], step=span.start) for k, each in enumerate(pair)]
        return shares, mechanism.aggregator(journal=journal("aggregator")).step(sums)

    sent, first = run(slice(0, 4))
    assert run(slice(0, 4))[1].tolist() == first.tolist()
    later = run(slice(4, 6))[1]
    history = mechanism.aggregator(journal=tmp_path / "aggregator.db").history()
    assert history.y.tolist() == np.hstack([first, later]).tolist()
    with pytest.raises(ValueError, match="another party"):
        mechanism.server(1, journal=tmp_path / "0.db")


@pytest.mark.parametrize("name", ["nonlinear", "varying_local", "server_aggregator", "server"])
def test_a_released_checkpoint_starts_a_journal(name, path, tmp_path):
    run, old = RUNS[name], FIXTURES / "parties_v2" / f"{name}.json"
    design, copy = run.design(), shutil.copy(old, tmp_path)
    values = run.open(design, resume=copy, journal=path).step(run.given(design, LATE))
    expected = run.open(design, resume=shutil.copy(old, tmp_path / "b")).step(
        run.given(design, LATE)
    )
    assert (
        getattr(values, "values", values).tolist() == getattr(expected, "values", expected).tolist()
    )
    again = run.open(design, resume=copy, journal=path)  # The journal is ahead, and counts.
    assert again.steps == LATE.stop
    if name != "server":
        assert again.history().time.tolist() == list(range(LATE.start, LATE.stop))


def test_what_is_not_this_designs_journal_is_refused_and_left_alone(path, tmp_path):
    night(meters().stream(journal=path), HOURS[:24])
    good, design, other = path.read_bytes(), tmp_path / "design.json", tmp_path / "other.db"
    meters().save(design)
    with sqlite3.connect(other) as connection:
        connection.execute("CREATE TABLE mine (x)")
    connection.close()
    with pytest.raises(ValueError, match="another design"):
        meters(count=3).stream(journal=path)
    for write in meters().save, meters().stream().checkpoint:
        with pytest.raises(ValueError, match="is a journal"):
            write(path)
    assert path.read_bytes() == good
    at = good.index(b'"postfilter"')
    for content, message in [
        (b"", "is empty"),
        (good[: len(good) // 2], "damaged"),
        (good[:4096] + bytes(len(good) - 4096), "damaged"),
        (good.replace(good[at : at + 12], b'"postfalter"'), "damaged"),
        (design.read_bytes(), "not a dpcontrol journal"),
        (other.read_bytes(), "not a dpcontrol journal"),
        (good[:63] + b"\x02" + good[64:], "upgrade dpcontrol"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            meters().stream(journal=path).history()
        assert path.read_bytes() == content


def test_a_full_disk_publishes_nothing_and_loses_nothing(path):
    stream = meters(count=3).stream(journal=path)
    first = stream.step(np.ones((3, 5)))
    database = stream._runner.journal
    database.execute(f"PRAGMA max_page_count = {path.stat().st_size // 4096}")
    with pytest.raises(OSError, match=r"disk is full.*published nothing"):
        stream.step(np.ones((3, 3000)))
    assert (stream.steps, stream.std.shape) == (5, (1, 5))
    database.execute("PRAGMA max_page_count = 100000")
    later = stream.step(np.ones((3, 3000)))
    assert stream.history().y.tolist() == np.hstack([first, later]).tolist()


def test_noise_that_the_users_model_has_seen_is_not_drawn_again(path):
    def update(t, x, u, params):
        return 0.9 * x + u if t != 2 else 1 / 0

    sys = ct.nlsys(update, lambda t, x, u, _: x, inputs=1, states=1, outputs=1, dt=1)
    query = dpc.NonlinearStateQuery(sys, bound=1, initial_state=0, initial_covariance=1, QN=1, RN=1)
    mechanism = dpc.design(query, BUDGET)
    with pytest.raises(ValueError, match="step"):
        mechanism.stream(journal=path).step(np.ones((1, 5)))
    assert np.isnan(mechanism.stream(journal=path).history().channel).tolist() == [[True] * 5]


def charge_many(path, results):
    accountant, paid = dpc.Accountant(dpc.Budget(1, 0), journal=path), 0
    for _ in range(10):
        try:
            accountant.spend(dpc.Budget(1 / 16, 0))
            paid += 1
        except dpc.BudgetExceededError:
            pass
    results.put(paid)


@forks
def test_accountants_in_several_processes_share_one_budget(path):
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    for _ in range(3):
        context.Process(target=charge_many, args=(path, results)).start()
    assert sum(results.get(timeout=60) for _ in range(3)) == 16
    assert dpc.Accountant(dpc.Budget(1, 0), journal=path).remaining is None


def test_an_accountant_remembers_and_charges_a_stream_once(path, tmp_path):
    def accountant():
        return dpc.Accountant(dpc.Budget(3, 1e-5), journal=path)

    mechanism = meters(count=3)
    for hours in HOURS[:24], HOURS[24:48]:  # The stream shares the accountant's file.
        night(accountant().stream(mechanism, journal=path), hours)
    accountant().spend(BUDGET, note="the clip")
    with pytest.raises(ValueError, match="shape"):
        accountant().release(mechanism, np.ones((7, 2)))
    accountant().stream(mechanism, journal=tmp_path / "second.db")
    charges = accountant().charges
    assert [each.what.split(": ")[-1] for each in charges] == [
        "the stream of journal.db", "the clip", "the stream of second.db",
    ]  # fmt: skip
    assert accountant().mu == pytest.approx(3**0.5 * mechanism.mu)
    with pytest.raises(ValueError, match="give that budget"):
        dpc.Accountant(dpc.Budget(4, 1e-5), journal=path)
