"""Plots of many outputs stay readable."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from dpcontrol.data.responses import response


@pytest.fixture(autouse=True)
def no_figures():
    plt.close("all")
    yield
    plt.close("all")


def groups(count, title="groups"):
    hours = pd.date_range("2025-03-01", periods=168, freq="h", tz="Europe/Zurich")
    labels = [f"Feeder $\\{k}$ (north side)" for k in range(count)]
    values = np.random.default_rng(0).normal(size=(count, 168))
    return response(hours, values, labels, title, std=np.ones((count, 1)))


@pytest.mark.parametrize("count", [7, 12])
def test_a_dozen_groups_get_panels_that_are_large_named_and_apart(count):
    released = groups(count)
    plot = released.plot()
    assert groups(count, "later").plot().figure is plot.figure
    plot.figure.canvas.draw()
    panels = list(plot.axes.flat)
    assert [axes.get_title() for axes in panels] == released.output_labels
    assert min(axes.get_window_extent().height for axes in panels) > plot.figure.dpi
    assert not any(a.overlaps(b) for a, b in combinations((x.get_tightbbox() for x in panels), 2))
    np.testing.assert_array_equal(panels[-1].lines[0].get_ydata(), released.y[-1])


def test_the_title_stays_above_a_tall_grid():
    groups(5).plot().figure.set_figheight(25)
    figure = groups(5).plot().figure
    figure.draw_without_rendering()
    (title,) = figure.texts
    assert title.get_window_extent().y0 > figure.axes[0].title.get_window_extent().y1


def test_hundreds_of_groups_share_one_panel():
    (axes,) = groups(130).plot().figure.axes
    assert len(axes.lines) == 130 and axes.get_ylabel() == "130 outputs"
