"""Results as python-control responses that hold time and outputs, and nothing else."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import control as ct
import matplotlib as mpl
import numpy as np

from ..core.checks import Array


@contextlib.contextmanager
def literal_text() -> Iterator[None]:
    """Text made in this block is drawn as written, so that a $ in a label starts no formula."""
    with mpl.rc_context({"text.parse_math": False}):
        yield


class Response(ct.TimeResponseData):
    """A `control.TimeResponseData` whose plot shows labels as plain text."""

    @property
    def states(self) -> None:
        """None: no states are kept. python-control's own property fails without them."""
        return None

    def plot(self, *args: Any, **kwargs: Any) -> ct.ControlPlot:
        with literal_text():
            plot = super().plot(*args, **kwargs)
        for axes in np.ravel(plot.axes):
            axes.yaxis.label.set_parse_math(False)
        return plot


def response(time: Any, outputs: Array, labels: Sequence[str], title: str) -> Response:
    return Response(
        np.array(time),
        outputs,
        output_labels=list(labels),
        issiso=len(outputs) == 1,
        title=title,
        sysname=title,
    )
