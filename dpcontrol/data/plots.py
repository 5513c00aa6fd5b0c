"""Plots of responses, and what all plots share."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import control as ct
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..core.checks import Array
from .bands import Band
from .calendars import Times, without_zone

# A band this many times wider than the usual one may leave the axes. Larger shows more of the
# start-up, and squeezes the rest.
_WIDE = 4.0
# More outputs than the first get a grid of panels. More than the second share one, without bands.
_MOST_STACKED, _MOST_PANELS = 4, 120
_PANEL, _TITLE_MARGIN = (3.6, 1.8), 0.1  # Inches.
_LAYOUT_OPTIONS = "ax", "overlay_signals", "transpose"
_BAND_POINTS = 4000  # More than a screen has pixels; a longer band is drawn as its envelope.
_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


@contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """The axes to draw on, new ones by default. Labels set in this block stay literal."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    axes = plt.subplots(layout="constrained")[1] if ax is None else ax
    axes.grid(alpha=0.3)
    yield axes
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    # Set afterwards, a label that starts with an underscore is not dropped.
    for text, line in zip(axes.legend(lines, ["?"] * len(lines)).get_texts(), lines, strict=True):
        text.set_text(str(line.get_label()))
    keep_literal(axes)
    axes.title.set_parse_math(False)


def control_plot(axes: Axes) -> ct.ControlPlot:
    lines = np.empty((1, 1), dtype=object)
    lines[0, 0] = list(axes.lines)
    return ct.ControlPlot(lines, np.array([[axes]]), axes.figure, legend=axes.get_legend())


def keep_literal(axes: Axes) -> None:
    """Draw the labels and the legend as written, so that a $ starts no formula."""
    legend = axes.get_legend()
    for text in (axes.xaxis.label, axes.yaxis.label, *(legend.get_texts() if legend else ())):
        text.set_parse_math(False)


def plot_response(
    response: ct.TimeResponseData,
    time: Times,
    std: Array | None,
    band: Band | None,
    fmt: Sequence[str],
    options: dict[str, Any],
) -> ct.ControlPlot:
    """python-control's plot of `response`, with bands and with a time axis that suits `time`."""
    # python-control lays out the axes and styles empty lines. The values follow, so that wild
    # ones do not set the limits; and the title, which makes it typeset the labels as formulas.
    blank = copy.copy(response)
    blank.t, blank.y = np.empty(0), response.y[:, :0]
    count = len(response.y)
    is_laid_out = any(options.get(name) is not None for name in _LAYOUT_OPTIONS)
    if count > _MOST_PANELS and not is_laid_out:
        options, band = {"overlay_signals": True, "legend_loc": False, **options}, None
    in_grid = _MOST_STACKED < count <= _MOST_PANELS and not is_laid_out
    if in_grid:
        _start_grid(count, options)
    plot = ct.time_response_plot(blank, *fmt, **{**options, "title": False})
    if in_grid:
        _label_grid(list(plot.axes.flat), response.output_labels)
    elif count > _MOST_PANELS and not is_laid_out:
        plot.axes.flat[0].set_ylabel(f"{count:,} outputs")
    lines = [line for cell in plot.lines.flat for line in cell]
    stamps, zone = without_zone(time)
    for row, line in enumerate(lines):
        x, label = _time_axis(line.axes, stamps, zone)
        if label and line.axes.get_xlabel() and "time_label" not in options:
            line.axes.set_xlabel(label)
        _draw(line, x, response.y[row], None if std is None else std[row], band)
    for axes in plot.axes.flat:
        keep_literal(axes)
    if options.get("ax") is None and options.get("title") is not False:
        _add_title(plot, response.title, options)
    return plot


def _start_grid(count: int, options: dict[str, Any]) -> None:
    """Make the current figure one with `count` panels, which python-control then draws on."""
    if len(plt.gcf().axes) == count:
        return
    columns = math.ceil(math.sqrt(0.75 * count))
    rows = math.ceil(count / columns)
    figure = plt.figure() if plt.gcf().axes else plt.gcf()
    figure.set_size_inches(_PANEL[0] * columns + 0.4, _PANEL[1] * rows + 0.8)
    figure.set_layout_engine("tight")
    with plt.rc_context(options.get("rcParams") or ct.rcParams):
        for place in range(count):
            figure.add_subplot(rows, columns, place + 1, sharex=figure.axes[0] if place else None)


def _label_grid(panels: Sequence[Any], labels: Sequence[str]) -> None:
    """Name each panel above it, where a long name fits, and the time under each column."""
    columns, time_label = panels[0].get_gridspec().ncols, panels[-1].get_xlabel()
    for place, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        is_lowest = place + columns >= len(panels)
        axes.set_title(label, fontsize="small", parse_math=False)
        axes.set(ylabel="", xlabel=time_label if is_lowest else "")
        axes.tick_params(labelbottom=is_lowest)
        axes.xaxis.get_offset_text().set_visible(is_lowest)


def _add_title(plot: ct.ControlPlot, own: str, options: dict[str, Any]) -> None:
    title, before = options.get("title"), plot.figure.get_suptitle()
    if title is None:
        title = before if f"; {own}; " in f"; {before}; " else f"{before}; {own}" if before else own
    size = (options.get("rcParams") or ct.rcParams).get("figure.titlesize")
    # The usual margin is a share of the height, which in a tall grid reaches the first panels.
    top = 1 - min(0.02, _TITLE_MARGIN / plot.figure.get_figheight())
    plot.figure.suptitle(title, parse_math=False, fontsize=size, y=top)


def _time_axis(axes: Any, stamps: Array, zone: Any) -> tuple[Array, str | None]:
    """Prepare the axis. Returns the values to draw, and a label unless they are plain numbers."""
    if stamps.dtype.kind == "M":
        axes.xaxis_date(zone)
        is_narrow = axes.get_position().width < 0.5
        locator = mdates.AutoDateLocator(tz=zone, minticks=3, maxticks=6 if is_narrow else 9)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz=zone))
        return stamps, "Time" if zone is None else f"Time [{zone}]"
    if stamps.dtype.kind == "m":
        stamps = stamps / np.timedelta64(1, "s")
        # The first curve chooses the unit for those that are laid over it.
        if not any(len(line.get_xdata()) for line in axes.lines):
            reach = np.abs(stamps).max(initial=0)
            axes._time_unit = next((name for name in _UNITS if reach >= 3 * _UNITS[name]), "s")
    unit = getattr(axes, "_time_unit", None)
    return (stamps, None) if unit is None else (stamps / _UNITS[unit], f"Time [{unit}]")


def _draw(line: Line2D, x: Array, values: Array, std: Array | None, band: Band | None) -> None:
    axes: Any = line.axes
    line.set_data(x, values)
    if not np.isfinite(values).any():
        return
    x = np.asarray(axes.convert_xunits(x), dtype=float)
    low, high = _worth_showing(values, std, band)
    if std is not None and band:
        # Unbounded bands stop far outside the axes, as infinite ones would not be drawn.
        far = 1e3 * (high - low or abs(high) or 1.0)
        lower, upper = np.clip(band.around(values, std), low - far, high + far)
        limits = axes.dataLim.frozen(), axes.ignore_existing_data_limits
        axes.fill_between(
            *_envelope(x, lower, upper),
            color=line.get_color(),
            alpha=0.25,
            linewidth=0 if len(x) > 1 else 6,
            label="_nolegend_",  # Or python-control gives the band the next curve's name.
        )
        axes.dataLim.set_points(limits[0].get_points())
        axes.ignore_existing_data_limits = limits[1]
    axes.update_datalim([(x[0], low), (x[-1], high)])
    axes.autoscale_view()


def _worth_showing(values: Array, std: Array | None, band: Band | None) -> tuple[float, float]:
    """The range of the values and bands, without those that say next to nothing."""
    finite = np.isfinite(values)
    known = finite if std is None else finite & np.isfinite(std)
    if std is None or not known.any():
        return values[finite].min(), values[finite].max()
    lower, upper = band.around(values, std) if band else (values, values)
    lower, upper = np.minimum(lower, values)[known], np.maximum(upper, values)[known]
    values, std = values[known], std[known]
    later = np.sort(std[len(std) // 2 :])
    usual = std <= _WIDE * (later[(len(later) - 1) // 2] or std.max())
    low, high = lower[usual].min(), upper[usual].max()
    # An uncertain value still counts if it lies outside beyond doubt, as a spike does.
    beyond = values[np.maximum(low - values, values - high) / 3 > std]
    return beyond.min(initial=low), beyond.max(initial=high)


def _envelope(x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    if len(x) <= _BAND_POINTS:
        return x, lower, upper
    starts = np.linspace(0, len(x) - 1, _BAND_POINTS).astype(int)
    return x[starts], np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
