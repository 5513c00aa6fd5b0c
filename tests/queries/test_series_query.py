import copy
import datetime
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

DAY = {"clip": (0, 3), "window": 96}


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [
        ("15min", 900),
        ("1h30min", 5400),
        ("1.5 hours", 5400),
        ("D", 86400),
        ("2W", 1209600),
        ("100ms", 0.1),
        (datetime.timedelta(days=1, microseconds=5), 86400.000005),
        (np.timedelta64(15, "m"), 900),
        (np.timedelta64(3, "10s"), 30),
        (pd.Timedelta(1500, "ns"), 1.5e-6),
        (np.int64(60), 60),
    ],
)
def test_durations(duration, seconds):
    assert dpc.SeriesQuery(duration, **DAY).dt == seconds


def test_windows_cover_a_stay_and_seasons_are_exact():
    query = dpc.SeriesQuery("1W", clip=(0, 1), window="8D", seasons=["365.25D", 4, "4W"])
    assert (query.window, query.seasons) == (3, (365.25 / 7, 4))
    assert dpc.SeriesQuery(1 / 49, clip=(0, 1), window="1s").window == 50
    assert dpc.SeriesQuery("1h", clip=(0, 1), window="1s", seasons="1D").seasons == (24,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *[({"dt": dt}, "dt must") for dt in (0, -1, math.nan, None, False, "", "15", "1M", "-1h")],
        *[({"dt": np.timedelta64(*dt)}, "dt must") for dt in ((1, "M"), (5,), ("NaT", "s"))],
        ({"dt": datetime.timedelta(-1)}, "dt must"),
        ({"dt": pd.NaT}, "dt must"),
        ({"dt": True, "window": "1D"}, "no known length"),
        *[({"window": window}, "window must") for window in (0, 1.5, math.inf, True, "day 1")],
        ({"window": None}, "in one way"),
        ({"bound": 1}, "in one way"),
        ({"norm": 1}, "norm goes with bound"),
        *[
            ({"clip": clip}, "clip must")
            for clip in (None, 3, (1, 1), (0, None), (0, math.inf), (0, 1, 2), (-1e308, 1e308))
        ],
        ({"statistic": "median"}, "statistic must"),
        ({"statistic": "count", "count": 5}, "nothing to count"),
        ({"window": None, "bound": 1, "statistic": "mean"}, "only for a sum"),
        ({"window": None, "bound": 1, "groups": ["a"]}, "only for a sum"),
        ({"window": None, "bound": 1, "norm": 3}, "norm must"),
        ({"window": None, "bound": -1}, "bound must"),
        ({"count": 0}, "count must"),
        ({"count": 9, "max_count": 8}, "above max_count"),
        ({"max_count": None}, "max_count must"),
        *[({"seasons": each}, "seasons must") for each in ([1], ["1min"], [math.nan], [None])],
        *[
            ({"groups": groups}, "groups must")
            for groups in ("zone", 3, {"a"}, [], ["a", "a"], [1, 1.0], [None], [math.nan], [(1, 2)])
        ],
        ({"groups": [1, "1"]}, "labels must"),
        ({"labels": ["a", "b"]}, "labels must give one name"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dpc.SeriesQuery(**{"dt": 900, **DAY, **changes})


@pytest.mark.parametrize(
    "query",
    [
        dpc.SeriesQuery("15min", **DAY, count=537, seasons=np.array([96, 672]), labels="load"),
        dpc.SeriesQuery(1, **DAY, statistic="mean", groups=np.arange(3), max_count=100),
        dpc.SeriesQuery(1, window=3, statistic="count", groups=pd.Index(["St. Gallen", "Bern"])),
        dpc.SeriesQuery(True, bound=2, norm=1, clip=(0, None)),
    ],
    ids=repr,
)
def test_copies_are_equal_and_nothing_changes(query):
    fields = json.loads(json.dumps(query._fields(), allow_nan=False))
    for other in (
        dpc.SeriesQuery._from_fields(fields, 3),
        pickle.loads(pickle.dumps(query)),
        copy.copy(query),
    ):
        assert other._fields() == query._fields()
        assert (other.rule, other.sensitivity()) == (query.rule, query.sensitivity())
    with pytest.raises(AttributeError, match="immutable"):
        query.window = 1
    with pytest.raises(AttributeError):
        query.rule.high = 9


def test_what_the_outputs_mean():
    fixed = dpc.SeriesQuery(1, clip=(2, 5), window=1, count=10)
    assert (fixed.most, fixed.width, fixed.scale, fixed.limits) == (10, 1, 1, (20, 50))
    mean = dpc.SeriesQuery(1, clip=(2, 5), window=1, count=10, statistic="mean")
    assert (mean.ratio, mean.scale, mean.limits) == (None, 0.1, (2, 5))
    zones = dpc.SeriesQuery(1, clip=(2, 5), window=1, count=10, groups=["a.b", 7])
    assert (zones.labels, zones.width, zones.limits) == (("a_b", "7"), 2, (0, 50))
    total = dpc.SeriesQuery(1, bound=3)
    assert (total.count, total.limits) == (1, (-math.inf, math.inf))
    assert total.sensitivity() == pytest.approx(3)


def test_the_description_is_in_the_users_units():
    meters = repr(dpc.SeriesQuery(900, clip=(0, 3), window="1D", count=537))
    assert "any 24 hours (97 steps) of one participant" in meters and "whether" not in meters
    buses = repr(dpc.SeriesQuery("30s", window="90s", statistic="count", groups=["a", "b"]))
    for part in ("any 90 seconds", "whether they are there", "their group", "more than 4 steps"):
        assert part in buses
    assert "any 3 steps of" in repr(dpc.SeriesQuery(True, clip=(0, 1), window=3))
    assert "up to 2 (l1 norm)" in repr(dpc.SeriesQuery(1, bound=2, norm=1))
