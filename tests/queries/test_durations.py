"""A window that is a duration, against the steps that such a stay touches on real calendars."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc


def most_touched(edges, duration):
    """A stay touches most if it begins just before a step does."""
    begins = edges[1:] - pd.Timedelta("1us")
    begins = begins[begins + duration < edges[-1]]
    step = lambda times: edges.searchsorted(times, side="right")  # noqa: E731
    return int((step(begins + duration) - step(begins)).max()) + 1


@pytest.mark.parametrize(
    ("dt", "rule", "window", "steps"),
    [
        ("15min", "15min", "1D", 97),
        ("1h", "1h", "1h", 2),
        ("1h", "1h", "2min", 2),
        ("1h", "1h", "90min", 3),
        ("1D", "D", "1h", 2),
        ("1D", "D", "1D", 3),  # It holds the whole day on which the clocks go forward.
        ("1D", "D", "1W", 9),
        ("1W", "W", "2W", 4),
        ("30D", "MS", "29D", 3),
        ("31D", "MS", "180D", 8),
        ("91D", "QS", "90D", 3),
    ],
)
def test_the_window_covers_any_stay_of_that_length(dt, rule, window, steps):
    query = dpc.SeriesQuery(dt, clip=(0, 1), window=window)
    edges = pd.date_range("2022-01-01", "2026-01-01", freq=rule, tz="Europe/Zurich")
    touched = most_touched(edges, pd.Timedelta(window))
    assert query.window == steps
    assert touched == steps or (rule == "MS" and touched == steps - 1)


def test_the_description_and_the_steps_survive_a_file_and_a_copy(tmp_path):
    query = dpc.SeriesQuery("15min", clip=(0, 3), window="1D", count=9)
    assert "any 24 hours (97 steps) of one participant" in repr(query)
    assert "any 96 steps of one" in repr(dpc.SeriesQuery("15min", clip=(0, 3), window=96))
    dpc.design(query, dpc.Budget(1, 1e-5)).save(tmp_path / "design.json")
    for twin in dpc.load(tmp_path / "design.json").queries[0], pickle.loads(pickle.dumps(query)):
        assert repr(twin) == repr(query)
    assert query.sensitivity() == pytest.approx(3 * np.sqrt(97))
