import copy
import pickle

import control as ct
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dpcontrol.data.calendars import later_times
from dpcontrol.data.responses import response

ZONE = "Europe/Zurich"
HOURS = pd.date_range("2024-03-30 18:00", periods=24, freq="h", tz=ZONE)


def wave(time=HOURS, labels=("load",), std=0.5, title="test", **options):
    values = 10 + np.sin(np.arange(len(time)) + np.arange(len(labels))[:, None])
    return response(time, values, labels, title, std=std, **options)


def drawn(plot):
    plot.figure.canvas.draw()
    return plot.axes.flat[-1]


@pytest.mark.parametrize("labels", [["a"], ["a", "b"]])
@pytest.mark.parametrize("options", [{}, {"squeeze": False}, {"squeeze": True, "transpose": True}])
def test_std_is_shaped_like_the_outputs(labels, options):
    released = wave(labels=labels)(**options)
    assert released.std.shape == released.outputs.shape
    assert (released.std == 0.5).all()


def test_nothing_is_copied_and_std_goes_by_label():
    time, values, std = np.arange(3.0), np.ones((2, 3)), np.array([[1, 2, 3], [np.inf, 5, 6]])
    released = response(time, values, ["a", "b"], "test", std=std)
    assert released.time is time
    assert np.shares_memory(released.outputs, values) and np.shares_memory(released.std, std)
    assert list(released.std["b"]) == [np.inf, 5, 6]
    assert wave(std=None).std is None


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r)), lambda r: r()]
)
def test_a_copy_keeps_everything(clone):
    original = wave()
    original._evidence = {"channel": 3}
    released = clone(original)
    assert released._evidence == {"channel": 3}
    assert list(released.time) == list(HOURS) and released.time[0].tzinfo is not None
    assert released.to_pandas().equals(wave().to_pandas())


def test_the_table_has_dates_and_a_band_and_spares_the_users_labels():
    released = wave(labels=["a", "a_std", "time"])
    table = released.to_pandas()
    assert table["time_"].dtype == HOURS.dtype
    np.testing.assert_array_equal(table[["a", "a_std", "time"]].T, released.outputs)
    assert (table["a_std_"] == 0.5).all() and table.shape == (24, 13)
    band = norm.interval(0.95, released.outputs[0], 0.5)
    np.testing.assert_allclose(table[["a_lower", "a_upper"]].T, band)
    assert list(wave(std=None).to_pandas()) == ["time", "load"]


def test_the_band_is_drawn_in_the_colour_of_its_curve():
    released = wave(np.arange(24.0), ["a", "b"])
    axes = drawn(released.plot(overlay_signals=True))
    for line, band, values in zip(axes.lines, axes.collections, released.outputs, strict=True):
        heights = band.get_paths()[0].vertices[:, 1]
        assert heights.max() == pytest.approx(norm.ppf(0.975, values.max(), 0.5))
        assert mpl.colors.same_color(band.get_facecolor()[0, :3], line.get_color())
    assert not drawn(released.plot(band=False)).collections


def test_a_wild_start_leaves_the_axes_but_a_sure_spike_does_not():
    values, std = np.full((1, 50), 10.0), np.ones((1, 50))
    values[0, :3], std[0, :3] = [0, 4e5, -300], [np.inf, 1e6, 400]
    low, high = drawn(response(np.arange(50), values, ["a"], "", std=std).plot()).get_ylim()
    assert 7 < low < 8.1 and 11.9 < high < 13
    values[0, 30], std[0, 30] = 500, 20
    assert (
        500 < drawn(response(np.arange(50), values, ["a"], "", std=std).plot()).get_ylim()[1] < 600
    )


@pytest.mark.parametrize("steps", [1, 5, 10_000])
@pytest.mark.parametrize("std", [0.0, 1e200, np.inf, None])
def test_any_std_can_be_drawn(steps, std):
    low, high = drawn(wave(np.arange(steps), std=std).plot()).get_ylim()
    assert low < 10 < high < np.inf


def test_dates_are_shown_in_their_zone():
    axes = drawn(wave(pd.date_range("2024-06-01 09:00", periods=4, freq="h", tz=ZONE)).plot())
    assert {"09:00", "12:00"} <= {text.get_text() for text in axes.get_xticklabels()}
    assert ZONE in axes.get_xlabel()


def test_durations_share_the_unit_of_the_first_curve():
    wave(pd.to_timedelta(np.arange(11), unit="h")).plot()
    axes = drawn(wave(np.arange(61).astype("m8[m]")).plot())
    assert axes.get_xlabel() == "Time [h]"
    assert [line.get_xdata()[-1] for line in axes.lines] == [10, 1]


def test_overlays_keep_text_literal_and_legends_right():
    settings, odd = dict(mpl.rcParams), r"$\nonsense{$"
    wave(np.arange(9.0), [odd], title=odd).plot()
    plot = wave(np.arange(9.0), [odd], title="second").plot("r--")
    legend = drawn(plot).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [odd, "second"]
    assert legend.legend_handles[1].get_linestyle() == "--"
    assert plot.figure.get_suptitle() == f"{odd}; second"
    assert dict(mpl.rcParams) == settings


def test_the_keywords_of_python_control_work():
    axes = plt.subplots(1, 2)[1]
    plot = wave(labels="ab").plot(ax=axes, transpose=True, color="k", time_label="when")
    assert isinstance(plot, ct.ControlPlot) and drawn(plot).get_xlabel() == "when"
    assert [len(each.collections) for each in axes] == [1, 1]
    assert wave().plot(title="mine", label="curve").figure.get_suptitle() == "mine"


@pytest.mark.parametrize("zone", [None, ZONE])
@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize(
    ("rule", "dt"),
    [("15min", 900), ("40ms", 0.04), ("D", 86400), ("B", 86400), ("W", 604800), ("28D", 2419200),
     ("MS", 2629800), ("ME", 2592000), ("QE", 7889400), ("YS", 31536000)],
)  # fmt: skip
def test_later_dates_are_those_of_pandas(rule, dt, given, zone):
    dates = pd.date_range(
        "2024-03-14 09:00", periods=40, freq=rule, tz=None if "D" in rule else zone
    )
    if "D" in rule:
        dates = dates.tz_localize(zone)
    for past in (dates[:8], pd.DatetimeIndex(list(dates[:8])), np.array(dates[:8])):
        assert list(pd.Index(later_times(past, dt if given else True, 32))) == list(dates[8:])


def test_days_of_24_hours_stay_so_across_a_clock_change():
    dates = pd.date_range("2024-03-25", periods=300, freq="24h", tz="UTC").tz_convert(ZONE)
    assert list(later_times(pd.DatetimeIndex(list(dates[:20])), 86400, 280)) == list(dates[20:])


def test_later_numbers_and_durations():
    assert list(later_times(np.array([3, 5]), True, 2)) == [7, 9]
    assert list(later_times(np.array([3]), 0.5, 2)) == [3.5, 4]
    assert later_times(np.array([1], "m8[s]"), 0.25, 1) == np.timedelta64(1250, "ms")
    assert later_times(np.array(["2024-01", "2024-02"], "M8[M]"), True, 1) == np.datetime64(
        "2024-03"
    )
    with pytest.raises(ValueError, match="one time stamp"):
        later_times(pd.DatetimeIndex([HOURS[0]]), True, 1)
    assert list(later_times(HOURS[:1], True, 1)) == [HOURS[1]]  # It has a frequency.
