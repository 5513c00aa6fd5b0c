"""Time stamps and labels as loggers, cameras and offices write them."""

import control as ct
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

EXACT = dpc.Budget(1e6, 1e-5)
ZONE = "Europe/Zurich"


def summing(dt, count=3):
    return dpc.output_perturbation(dpc.FilterQuery(ct.tf(1, 1, dt), bound=1, count=count), EXACT)


def ones(index):
    return pd.DataFrame(np.ones((len(index), 3)), index)


@pytest.mark.parametrize(
    ("dt", "index"),
    [
        (True, pd.bdate_range("2025-03-03", periods=12)),
        (86400, pd.DatetimeIndex(list(pd.bdate_range("2025-03-03", periods=12)))),
        (1 / 30, np.round(np.arange(40) / 30, 3)),
        (1 / 30, pd.to_datetime(np.round(1e12 + np.arange(40) * 1e3 / 30), unit="ms")),
        (86400, pd.date_range("2025-03-28", periods=6, freq="D", tz=ZONE)),
        (3600, pd.date_range("2025-10-26", periods=6, freq="h", tz=ZONE)),
        (
            3600,
            [
                each.isoformat()
                for each in pd.date_range("2025-10-26", periods=6, freq="h", tz=ZONE)
            ],
        ),
        (True, pd.date_range("2025-01-31", periods=6, freq="ME")),
        (60, pd.timedelta_range(0, periods=6, freq="min")),
    ],
)
@pytest.mark.parametrize("block", [1, 2, 100])
def test_regular_stamps_follow_on_in_blocks_and_never_repeat(dt, index, block):
    table, stream = ones(index), summing(dt).stream()
    for first in range(0, len(table), block):
        np.testing.assert_allclose(
            stream.release(table.iloc[first : first + block]).outputs, 3, atol=0.01
        )
    assert stream.steps == len(table)
    with pytest.raises(ValueError, match="published twice"):
        stream.release(table.iloc[-1:])


def test_row_numbers_follow_on_from_zero_and_otherwise_from_the_next_row():
    table, stream = ones(range(10)).reset_index(drop=True), summing(3600).stream()
    stream.release(table[:5])
    for overlapping in table[2:7], table[6:]:
        with pytest.raises(ValueError, match="next step, row 5"):
            stream.release(overlapping)
    stream.release(table[5:])
    stream.release(table)
    assert stream.steps == 20


def test_a_silent_step_and_a_lacking_column_are_gaps():
    hours = pd.date_range("2025-03-03", periods=5, freq="h", tz=ZONE)
    table = ones(hours).drop(index=hours[2], columns=1)
    released = summing(3600).release(table, missing=0)
    np.testing.assert_allclose(released.outputs, [2, 2, 0, 2, 2], atol=0.01)
    assert list(released.to_pandas()["time"]) == list(hours)
    with pytest.raises(ValueError, match="count=3"):
        summing(3600).release(table)
    with pytest.raises(ValueError, match="missing="):
        summing(3600, 2).release(table)


def test_known_inputs_are_matched_by_name_and_date(budget):
    room = ct.ss(0.9, [[0.1, 2, 1, 0]], 1, [[0, 0, 0, 1]], 3600, inputs=["out", "heat", "w", "v"])
    query = dpc.StateQuery(room, 1, bound=5, count=3, known_inputs=["out", "heat"])
    hours, mechanism = pd.date_range("2025-03-03", periods=12, freq="h"), dpc.design(query, budget)
    inputs = pd.DataFrame({"heat": np.arange(12) % 2, "out": np.arange(12.0)}, hours)
    wanted = mechanism.release(ones(hours[2:8]), inputs=inputs.to_numpy()[2:8, ::-1].T, rng=0)
    found = mechanism.release(ones(hours[2:8]), inputs=inputs[::-1], rng=0)
    assert found.y.tolist() == wanted.y.tolist()
    ahead = mechanism.forecast(found, 3, inputs=inputs).y
    assert (
        ahead.tolist()
        == mechanism.forecast(found, 3, inputs=inputs.to_numpy()[8:11, ::-1].T).y.tolist()
    )
    with pytest.raises(ValueError, match="no rows at time"):
        mechanism.release(ones(hours), inputs=inputs[1:])
