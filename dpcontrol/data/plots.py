"""What the plots share."""

from collections.abc import Iterator
from contextlib import contextmanager

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .responses import literal_text


@contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """The axes to draw on, new ones by default. Text set in this block stays literal."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    axes = plt.subplots(layout="constrained")[1] if ax is None else ax
    axes.grid(alpha=0.3)
    with literal_text():
        yield axes
        # Given explicitly, a label that starts with an underscore is not dropped.
        lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
        axes.legend(lines, [str(line.get_label()) for line in lines])
    for text in (axes.xaxis.label, axes.yaxis.label, axes.title):
        text.set_parse_math(False)


def control_plot(axes: Axes) -> ct.ControlPlot:
    lines = np.empty((1, 1), dtype=object)
    lines[0, 0] = list(axes.lines)
    return ct.ControlPlot(lines, np.array([[axes]]), axes.figure, legend=axes.get_legend())
