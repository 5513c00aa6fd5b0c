"""Readings in every form that people have them."""

import control as ct
import numpy as np
import pandas as pd
import pytest
from populations import correlated, total

import dpcontrol as dpc

SECRET = 7321
DATA = SECRET + np.arange(18.0).reshape(3, 6)
STAMPS = pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Zurich")
LONG = {"id": "meter", "time": "when", "value": "kWh"}


@pytest.fixture(scope="module")
def mechanism(budget):
    return dpc.design(dpc.FilterQuery(ct.tf([1, 1], [2, 0], 3600), bound=1, count=3), budget)


def wide(index=STAMPS):
    return pd.DataFrame(DATA.T, index=index, columns=["a", "b", "c"])


def long():
    return wide().rename_axis("when").reset_index().melt("when", var_name="meter", value_name="kWh")


def changed(table, row, column, value):
    table = table.astype({column: object}) if isinstance(value, str) else table.copy()
    table.loc[table.index[row], column] = value
    return table


def responses():
    gain = ct.ss([], [], [], 1, 3600)
    return [ct.forced_response(gain, 3600.0 * np.arange(6), row) for row in DATA]


@pytest.mark.parametrize(
    "data",
    [
        DATA.tolist(),
        list(DATA),
        DATA.astype(int),
        DATA.astype(np.uint16),
        DATA.astype(np.float32),
        DATA.astype(">f8"),
        DATA.astype(object),
        np.asfortranarray(DATA),
        DATA[:, None],
        np.ma.masked_invalid(DATA),
        responses(),
        wide(None),
        wide(3600 * np.arange(6)),
        wide().astype({"a": "Int64", "b": "float32"}),
        wide().iloc[::-1, ::-1],
        wide([stamp.isoformat() for stamp in STAMPS]),
    ],
)
def test_every_form_gives_the_same_release(mechanism, data):
    np.testing.assert_array_equal(
        mechanism.release(data, rng=0).y, mechanism.release(DATA, rng=0).y
    )


def test_long_tables_in_any_order_with_their_time_stamps(mechanism):
    released = mechanism.release(long().sample(frac=1, random_state=0), rng=0, **LONG)
    np.testing.assert_array_equal(released.y, mechanism.release(DATA, rng=0).y)
    assert list(released.time) == list(STAMPS)
    assert list(released.to_pandas()["time"]) == list(STAMPS)
    released.plot().figure.canvas.draw()


def test_tables_of_vector_signals(budget):
    mechanism = dpc.output_perturbation(correlated(2), budget)
    data = np.random.default_rng(0).normal(size=(2, 2, 5))
    columns = pd.MultiIndex.from_product([["p", "q"], ["y[0]", "y[1]"]], names=["who", None])
    table = pd.DataFrame(data.reshape(4, 5).T, pd.Index(np.arange(5) / 2, name="t"), columns)
    expected = mechanism.release(data, rng=0).y
    np.testing.assert_array_equal(mechanism.release(table.iloc[:, ::-1], rng=0).y, expected)
    rows = table.stack(level="who", future_stack=True).reset_index()
    released = mechanism.release(rows, id="who", time="t", value=["y[0]", "y[1]"], rng=0)
    np.testing.assert_array_equal(released.y, expected)


def test_calendar_days_and_months_are_regular(budget):
    for frequency in ("D", "MS"):
        table = wide(pd.date_range("2024-03-29", periods=6, freq=frequency, tz="Europe/Rome"))
        assert list(dpc.design(total(), budget).release(table).time) == list(table.index)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.T, "transposed"),
        (DATA[:2], "2 participants, but the query has count=3"),
        (DATA[:, :0], "no time steps"),
        ([[1, 2], [1, 2], [SECRET]], "different lengths"),
        (np.where(DATA == SECRET + 8, np.nan, DATA), "participant 1 at step 2 is missing"),
        (np.where(DATA == SECRET + 8, np.inf, DATA), "participant 1 at step 2 is infinite"),
        (np.ma.masked_equal(DATA, SECRET + 8), "participant 1 at step 2 is missing"),
        ([np.ma.masked_equal(row, SECRET + 8) for row in DATA], "participant 1 at step 2"),
        ([[1, 2], [1, f"{SECRET} kWh"], [1, 2]], "participant 1 at step 1 is text"),
        (DATA * 1e100, "is beyond"),
        (wide().T.reset_index(drop=True), "transposed"),
        (
            changed(wide(), 2, "b", f"{SECRET},5"),
            "participant 'b' at time 2024-03-31 03:00.* is text",
        ),
        (pd.concat([wide(), wide()[1:2]]), "duplicate.*01:00"),
        (wide().drop(STAMPS[3]), "irregular.*05:00.*resample"),
        (wide(pd.date_range("2024", periods=6, freq="min")), "period of 60 seconds.*dt=3600"),
        (wide(list("uvwxyz")), "no time stamp in row 0"),
        (long(), "participant 'meter'.*text|long table"),
    ],
)
def test_errors_name_the_place_and_quote_no_value(mechanism, data, message):
    with pytest.raises(ValueError, match=message) as caught:
        mechanism.release(data)
    assert str(SECRET)[:3] not in str(caught.value).replace(".", "")
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([long(), long()[7:8]]), "duplicate rows for participant 'b' at time.*01:00"),
        (long().drop(7), "participant 'b' at time.*01:00.* is missing"),
        (long()[:12], "2 participants"),
        (changed(long(), 7, "kWh", f"{SECRET}?"), "participant 'b'.* is text"),
        (changed(long(), 7, "meter", None), "no 'meter' in row 7"),
        (long().drop(columns="kWh"), "column 'kWh'"),
    ],
)
def test_errors_in_long_tables(mechanism, table, message):
    with pytest.raises(ValueError, match=message) as caught:
        mechanism.release(table, **LONG)
    assert str(SECRET)[:3] not in str(caught.value)


def test_gaps_take_a_public_value(mechanism):
    expected = mechanism.release(np.where(DATA == SECRET + 7, 5, DATA), rng=0).y
    masked = mechanism.release(np.ma.masked_equal(DATA, SECRET + 7), missing=5, rng=0)
    dropped = mechanism.release(long().drop(7), missing=5, rng=0, **LONG)
    np.testing.assert_array_equal(masked.y, expected)
    np.testing.assert_array_equal(dropped.y, expected)
    for policy in ("hold", True):
        with pytest.raises(ValueError, match="multiplies its sensitivity"):
            mechanism.release(DATA, missing=policy)


def test_a_gap_in_one_signal_cannot_turn_a_deviation(budget):
    sys = ct.ss(0.5, [[1, 0, 0]], [[1], [1]], [[0, 1, 0], [0, 0, 1]], True)
    query = dpc.StateQuery(sys, 1, private=[0], bound=1)
    mechanism = dpc.Mechanism(query, budget, np.array([[1, -0.99]]))
    data = np.array([[[0.0], [np.nan]]])
    first, second = (mechanism.release(d, missing=0, rng=0).y for d in (data, data + 1))
    assert abs(first - second) <= mechanism.sensitivity


def test_a_stream_of_tables_publishes_no_step_twice(mechanism, tmp_path):
    stream = mechanism.stream()
    stream.release(wide()[:3])
    stream.checkpoint(tmp_path / "state.json")
    resumed = mechanism.stream(resume=tmp_path / "state.json")
    for rows in (slice(2, 5), slice(4, 6)):
        with pytest.raises(ValueError, match="not the stream's next step"):
            resumed.release(wide()[rows])
    assert list(resumed.release(wide()[3:]).time) == list(STAMPS[3:])


def test_data_is_left_unchanged(budget):
    data = np.array([[np.nan, 9], [1, 2], [3, 4]])
    dpc.design(total(clip=(0, 3)), budget).release(data, missing=0)
    np.testing.assert_array_equal(data, [[np.nan, 9], [1, 2], [3, 4]])


@pytest.mark.parametrize(
    "readings",
    [
        np.array(["1", f"{SECRET},5", "3"], dtype=np.dtypes.StringDType()),
        np.array([(f"{SECRET},5",)] * 3, dtype=[("kWh", "U9")]),
        np.full(3, SECRET, dtype="timedelta64[s]"),
        np.full(3, SECRET, dtype=np.complex64),
        [2**53 + 1, 0.5, 0.5],
    ],
)
def test_steps_and_releases_refuse_what_is_no_double(budget, readings):
    mechanism = dpc.design(dpc.FilterQuery(ct.tf(1, 1, 1), bound=1e9, count=3), budget)
    column = readings[:, None] if isinstance(readings, np.ndarray) else [[x] for x in readings]
    for run, data in ((mechanism.stream().step, readings), (mechanism.release, column)):
        with pytest.raises((TypeError, ValueError), match=r"real numbers|is text|double") as caught:
            run(data)
        assert str(SECRET) not in str(caught.value)


def test_named_signals_are_matched_by_name(budget):
    mechanism = dpc.output_perturbation(correlated(1), budget)
    data = np.random.default_rng(0).normal(size=(2, 4))
    swapped = ct.TimeResponseData(
        np.arange(4) / 2, data[::-1], output_labels=["y[1]", "y[0]"], issiso=False
    )
    expected = mechanism.release(data, rng=0).y
    for given in (swapped, [swapped]):
        np.testing.assert_array_equal(mechanism.release(given, rng=0).y, expected)
    first = mechanism.stream(rng=0).step(pd.Series(data[::-1, 0], ["y[1]", "y[0]"]))
    np.testing.assert_array_equal(first, expected[:, 0])


def test_nonlinear_states_stay_with_their_participants(budget, tmp_path):
    sys = ct.nlsys(lambda t, x, u, _: np.tanh(u), None, inputs=1, states=1, outputs=1, dt=3600)
    mechanism = dpc.design(dpc.NonlinearQuery(sys, gain=1, bound=1, count=3), budget)
    stream = mechanism.stream()
    stream.release(wide()[:3])
    stream.checkpoint(tmp_path / "state.json")
    resumed = mechanism.stream(resume=tmp_path / "state.json")
    with pytest.raises(ValueError, match="other participants"):
        resumed.release(wide()[3:].rename(columns={"a": "d"}))
    assert resumed.release(wide().iloc[3:, ::-1]).outputs.shape == (3,)
