"""Readings that come between the steps, or at different rates."""

import control as ct
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

BUDGET = dpc.Budget(1, 1e-5)
COLUMNS = {"id": "id", "time": "t", "value": "v"}
STEPS = np.arange(0, 1800, 30)
BUS = ct.ss([[1, 30], [0, 1]], [[4.5, 0], [0.3, 0]], [[1, 0]], [[0, 5]], dt=30, outputs="gps")
TWO_RATES = ct.ss(
    [[1, 1], [0, 0.95]], [[0.25, 0, 0], [0.5, 0, 0]], np.eye(2), [[0, 3, 0], [0, 0, 2]], dt=1,
    outputs=["gps", "wheel"],
)  # fmt: skip

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")


def fixes(period, jitter=0.0, buses=50, phase=None):
    """Of buses that all drive at 10 m/s."""
    rng, count = np.random.default_rng(0), 1800 // period + 1
    first = rng.uniform(0, period, (buses, 1)) if phase is None else np.full((buses, 1), phase)
    times = first + period * np.arange(count) + rng.uniform(0, jitter, (buses, count))
    places = rng.uniform(0, 2e4, (buses, 1)) + 10 * times + rng.normal(0, 5, times.shape)
    ids = np.repeat(np.arange(buses), count)
    return pd.DataFrame({"id": ids, "t": times.ravel(), "v": places.ravel()})


def speed_query(L=((0, 1),), sys=BUS, **options):
    options = {"presence": "varying", "count": 50, **options}
    return dpc.StateQuery(sys, L, bound=20, statistic="mean", **options)


@pytest.mark.parametrize(("period", "jitter"), [(40, 0), (31, 0), (50, 5), (30, 25), (13, 0)])
@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.input_perturbation])
def test_speed_from_fixes_between_the_steps(period, jitter, designer):
    mechanism = designer(speed_query(), BUDGET)
    released = mechanism.release(fixes(period, jitter), timepts=STEPS, rng=0, **COLUMNS)
    for estimate in (released, mechanism.smooth(released)):
        errors = estimate.outputs[10:] - 10
        assert abs(errors.mean()) < 0.1
        assert np.std(errors / estimate.std[10:]) < 1.3


def test_the_filter_that_learns_its_noise_uses_the_stamps_too():
    mechanism = dpc.two_stage(speed_query(adapt=True), BUDGET)
    released = mechanism.release(fixes(40), timepts=STEPS, rng=0, **COLUMNS)
    assert released.outputs[10:].mean() == pytest.approx(10, rel=0.01)


def test_a_published_position_is_that_of_the_steps_start():
    table, mechanism = fixes(30, phase=15), dpc.two_stage(speed_query([[1, 0]]), BUDGET)
    released = mechanism.release(table, timepts=STEPS, rng=0, **COLUMNS)
    truth = (table.v - 10 * table.t).mean() + 10 * STEPS
    assert np.abs(released.outputs - truth)[10:].max() < 8  # The fixes are 150 m further on.


def test_dates_blocks_a_journal_and_dask_all_give_the_same(tmp_path):
    table, mechanism = fixes(40), dpc.two_stage(speed_query(), BUDGET)
    whole = mechanism.release(table, timepts=STEPS, rng=0, **COLUMNS)
    for part in (STEPS[:25], STEPS[25:]):
        stream = mechanism.stream(rng=0, journal=tmp_path / "journal")
        stream.release(table, timepts=part, **COLUMNS)
    history = stream.history()
    np.testing.assert_allclose(history.outputs, whole.outputs)
    np.testing.assert_allclose(mechanism.smooth(history).outputs, mechanism.smooth(whole).outputs)

    dated = table.assign(t=pd.to_datetime(table.t, unit="s"))
    released = mechanism.release(dated, timepts=pd.to_datetime(STEPS, unit="s"), rng=0, **COLUMNS)
    np.testing.assert_allclose(released.outputs, whole.outputs, atol=1e-3)
    wide = table.pivot(index="t", columns="id", values="v")
    assert (mechanism.release(wide, timepts=STEPS, rng=0).outputs == whole.outputs).all()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3)
    assert (mechanism.release(lazy, timepts=STEPS, rng=0, **COLUMNS).outputs == whole.outputs).all()


def test_stamps_stay_behind_the_gate_where_presence_is_hidden():
    mechanism = dpc.design(dpc.SeriesQuery(30, clip=(0, 3), window=2), BUDGET)
    first, second = (
        mechanism.release(fixes(30, phase=phase), timepts=STEPS, rng=0, **COLUMNS)
        for phase in (1, 20)
    )
    assert (first.outputs == second.outputs).all()
    assert first._findings.evidence.offsets is None


ACCELERATING = ct.ss(
    [[1, 30, 450], [0, 1, 30], [0, 0, 1]], [[0, 0], [0, 0], [0.01, 0]], [[1, 0, 0]], [[0, 5]], dt=30
)


@pytest.mark.parametrize(
    ("query", "table", "message"),
    [
        (speed_query([[0, 0, 1]], ACCELERATING), fixes(40), "33% of a step more or less"),
        (speed_query(presence="fixed"), fixes(30, 25, phase=0), "'gps' in data are about"),
        (speed_query([[1, 0]], presence="fixed"), fixes(30, phase=15), "50% of a step after"),
    ],
)
def test_it_warns_where_it_cannot_use_the_stamps(query, table, message):
    with pytest.warns(dpc.ModelWarning, match=f"by their time stamps.*{message}"):
        dpc.two_stage(query, BUDGET).release(table, timepts=STEPS, **COLUMNS)


def test_a_device_warns_because_its_stamps_are_not_sent():
    device = dpc.input_perturbation(speed_query(), BUDGET).device()
    with pytest.warns(dpc.ModelWarning, match="by their time stamps"):
        device.release(fixes(40, buses=1), timepts=STEPS, **COLUMNS)


def test_evenly_spaced_fixes_give_a_speed_without_a_warning():
    mechanism = dpc.two_stage(speed_query(presence="fixed"), BUDGET)
    released = mechanism.release(fixes(30), timepts=STEPS, rng=0, **COLUMNS)
    assert released.outputs[10:].mean() == pytest.approx(10, rel=0.01)


def two_rates(steps, count=100, **options):
    query = dpc.StateQuery(TWO_RATES, [[1, 0]], bound=20, count=count, statistic="mean", **options)
    readings, truth = dpc.simulate(query, steps, rng=0)
    readings[:, 0, np.arange(steps) % 10 > 0] = np.nan
    return query, readings, truth


def by_hand(channel, mixings, sigma, count):
    """The textbook filter of the mean, for a channel of ``mixing @ sum + noise``."""
    A, B, C, D = ct.ssdata(TWO_RATES)
    mean, P, found = np.zeros(2), np.eye(2) / count, []
    for seen, mixing in zip(channel.T / count, mixings, strict=True):
        H, R = mixing @ C, mixing @ D @ D.T @ mixing.T / count + (sigma / count) ** 2 * np.eye(2)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean, P = mean + gain @ (seen - H @ mean), P - gain @ H @ P
        found.append([mean[0], P[0, 0] ** 0.5])
        mean, P = A @ mean, A @ P @ A.T + B @ B.T / count
    return np.transpose(found)


def test_two_rates_get_the_textbook_filter():
    query, readings, truth = two_rates(3000, initial_covariance=1)
    mechanism = dpc.design(query, BUDGET)
    released = mechanism.release(readings, missing="skip", rng=0)
    mixings = mechanism.prefilters[0].D * ~np.isnan(readings[0].T[:, None])
    expected = by_hand(released.channel, mixings, mechanism.sigma, 100)
    np.testing.assert_allclose([released.outputs, released.std], expected, atol=1e-6)
    assert np.sqrt(np.mean(released.std[100:] ** 2)) == pytest.approx(1.02, rel=0.05)
    assert np.sqrt(np.mean((released.outputs - truth.outputs) ** 2)) == pytest.approx(1, rel=0.1)


def test_two_rates_as_rows_of_their_own():
    query, readings, _ = two_rates(30, count=3, clip=(-1e3, [1e3, 1e2]))
    mechanism, parts = dpc.two_stage(query, BUDGET), []
    for who, (gps, wheel) in enumerate(readings):
        parts.append(pd.DataFrame({"id": who, "t": np.arange(30), "gps": gps}).dropna())
        for late, error in (0.25, 1), (0.75, -1):
            parts.append(
                pd.DataFrame({"id": who, "t": np.arange(30) + late, "wheel": wheel + error})
            )
    table = mechanism.release(
        pd.concat(parts), id="id", time="t", timepts=np.arange(30), missing="skip", rng=0
    )
    array = mechanism.release(readings, missing="skip", rng=0)
    np.testing.assert_allclose(table.outputs, array.outputs, atol=1e-4)


def test_a_skipped_signal_is_zero_even_outside_its_clip():
    query = dpc.StateQuery(TWO_RATES, [[1, 0]], bound=1e-6, count=2, clip=(5, 9))
    stream = dpc.Mechanism(query, BUDGET, np.eye(2), "kalman").stream(missing="skip")
    stream.step([[np.nan, 6], [np.nan, 6]])
    np.testing.assert_allclose(stream.channel, [0, 12], atol=1e-3)


def test_devices_skip_too():
    query, readings, _ = two_rates(30, count=3, initial_covariance=1)
    mechanism = dpc.input_perturbation(query, BUDGET)
    sent = np.array([mechanism.device(missing="skip").step(own[None]) for own in readings])
    assert (np.isnan(sent) == np.isnan(readings)).all()
    released = mechanism.aggregator(missing="skip").release(sent)
    mixings = mechanism.prefilters[0].D * ~np.isnan(readings[0].T[:, None])
    expected = by_hand(np.nansum(sent, axis=0), mixings, mechanism.sigma * 3**0.5, 3)
    np.testing.assert_allclose([released.outputs, released.std], expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["nonlinear", "owner", "list", "adapt"])
def test_other_queries_skip_as_a_state_query_does(kind):
    start = {"bound": 20, "initial_state": [0, 0], "initial_covariance": 1}
    pair = dpc.StateQuery(TWO_RATES, [[1, 0]], count=1 + (kind == "list"), **start)
    readings = two_rates(40, count=pair.count)[1]
    plain = dpc.Mechanism(pair, BUDGET, np.eye(2), "kalman").release(
        readings, missing="skip", rng=0
    )
    if kind == "nonlinear":
        mechanism = dpc.two_stage(dpc.NonlinearStateQuery(TWO_RATES, [[1, 0]], **start), BUDGET)
    elif kind == "list":
        one, readings = dpc.StateQuery(TWO_RATES, [[1, 0]], **start), [readings[:1], readings[1:]]
        mechanism = dpc.Mechanism([one, one], BUDGET, [np.eye(2)] * 2, "kalman")
    else:
        option = {"owners": [[0, 1]]} if kind == "owner" else {"adapt": True}
        query = dpc.StateQuery(TWO_RATES, [[1, 0]], **start, **option)
        mechanism = dpc.Mechanism(query, BUDGET, np.eye(2), "kalman")
    released = mechanism.release(readings, missing="skip", rng=0)
    assert (
        np.abs(released.outputs - plain.outputs) < (2 if kind == "adapt" else 1e-5) * plain.std
    ).all()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")
def test_leaving_out_signals_moves_the_channel_no_further_than_the_sensitivity(seed):
    """The prefilter nearly cancels the private state, which each signal alone shows in full."""
    rng = np.random.default_rng(seed)
    C = rng.normal(size=(3, 1))
    sys = ct.ss(0.9, [[1, 0, 0, 0]], C, np.eye(3, 4, 1), dt=1)
    query = dpc.StateQuery(sys, 1, private=[0], bound=1, count=2, exact_readings=seed > 1)
    mixing = rng.normal(size=(2, 3)) @ (np.eye(3) - (1 - 0.1**seed) * C @ np.linalg.pinv(C))
    mechanism = dpc.Mechanism(query, BUDGET, mixing, "kalman")
    patterns = np.array([[step >> bit & 1 for step in range(8)] for bit in range(3)])
    first = np.tile(np.where(patterns, np.nan, 0.0), (2, 1, 1))
    second = first + np.array([C, 0 * C])
    before, after = (mechanism.release(each, missing="skip", rng=0) for each in (first, second))
    moves = np.linalg.norm(after.channel - before.channel, axis=0) / mechanism.sensitivity
    assert moves.max() < 1 + 1e-5  # Each step has a whole bound, and the noise is on a grid.
    alone = np.linalg.norm((mixing * ~patterns.T[:, None].astype(bool)) @ C, axis=(1, 2))
    assert (moves >= np.minimum(alone / mechanism.sensitivity, 0.5) - 1e-5).all()


def test_the_filter_allows_for_signals_that_were_scaled_down():
    sys = ct.ss(0.9, [[1, 0, 0]], [[1], [1]], np.eye(2, 3, 1), dt=1)
    query = dpc.StateQuery(sys, 1, private=[0], bound=0.3, count=10, exact_readings=True)
    readings, truth = dpc.simulate(query, 1000, rng=0)
    readings[:, 0, ::2] = np.nan
    mechanism = dpc.Mechanism(query, BUDGET, [[1, -0.9], [0.1, 0]], "kalman")
    released = mechanism.release(readings, missing="skip", rng=0)
    assert np.std((released.outputs - truth.outputs) / released.std) == pytest.approx(1, abs=0.1)


def test_what_cannot_be_skipped_is_refused():
    query, readings, _ = two_rates(20, count=3, clip=(-1e3, 1e3))
    total = dpc.FilterQuery(ct.tf(1, 1, dt=1), bound=1)
    for mechanism in (
        dpc.output_perturbation(query, BUDGET),
        dpc.design(query, BUDGET, servers=2),
        dpc.design(total, BUDGET),
    ):
        with pytest.raises(ValueError, match="needs a model, and a Kalman postfilter"):
            mechanism.stream(missing="skip")
    readings[1, 1, 7] = np.nan
    with pytest.raises(ValueError, match="1 of the participants lack 'wheel' at step 7"):
        dpc.two_stage(query, BUDGET).release(readings, missing="skip")


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.input_perturbation])
def test_a_signal_that_discards_the_others_is_named_once(designer):
    _, readings, _ = two_rates(20, count=10)
    mechanism = designer(speed_query(sys=TWO_RATES), BUDGET)
    with pytest.warns(dpc.ModelWarning, match="lacks 'gps' at 90% of the steps"):
        mechanism.release(readings)
    stream = mechanism.stream()
    with pytest.warns(dpc.ModelWarning, match="lacks 'gps'") as caught:
        for step in range(20):
            stream.step(readings[..., step])
    assert len(caught) == 1
