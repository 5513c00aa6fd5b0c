"""Results as python-control responses, which hold only what is public or has passed the noise."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from ..core.checks import Array
from .bands import Band
from .calendars import Times
from .plots import plot_response

if TYPE_CHECKING:
    import pandas as pd


class Response(ct.TimeResponseData):
    """A `control.TimeResponseData` with standard errors, and with dates where the data had them."""

    _index: "pd.Index | None" = None
    _std: Array | None = None
    _band = Band()
    # Of a release: its noisy channel, the postfilter's findings, and its design's identity.
    _evidence: Any = None
    _findings: Any = None
    _design: Any = None

    @cached_property
    def t(self) -> Array:
        """Made on demand from an index, as dates with a time zone take one object each."""
        return np.array(self._index)

    @property
    def _stamps(self) -> Times:
        """`time` in the form in which it was given."""
        return self.t if self._index is None else self._index

    @property
    def states(self) -> None:
        """None: no states are kept. python-control's own property fails without them."""
        return None

    @property
    def std(self) -> ct.NamedSignal | None:
        """The standard error of each value, shaped like `outputs`; ``inf`` if it is unknown."""
        if self._std is None:
            return None
        errors = self()
        errors.y = self._std
        return errors.outputs

    @property
    def channel(self) -> Array | None:
        """The noisy channel, (rows, time), from which the outputs were made; None if there is none.

        It is as private as the outputs, so anything may be computed from it at no further cost.
        Public outputs are its last rows, and a step without data is NaN.
        """
        return self._findings and self._findings.channel

    @property
    def innovations(self) -> Array | None:
        """What the postfilter did not expect of the `channel`, (rows, time).

        Under the model this is white noise of variance 1, with independent rows. It is NaN where
        nothing was measured or nothing could yet be expected. A query without a model has none.
        """
        return self._findings and self._findings.innovations

    @property
    def covariance(self) -> Array | None:
        """The covariance of the outputs' errors, (outputs, outputs, time).

        Its diagonal is ``std**2``. It is computed when it is first asked for, and is None if there
        is no `channel`.
        """
        return self._findings and self._findings.covariance

    def plot(self, *fmt: str, band: bool = True, **kwargs: Any) -> ct.ControlPlot:
        """Draw each output with its 95% band, unless `band` is False.

        The other arguments are those of `control.time_response_plot`. Values that are far less
        certain than the rest, as at the start, may lie outside the axes.
        """
        return plot_response(
            self, self._stamps, self._std, self._band if band else None, fmt, kwargs
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A table of ``time`` and the outputs, followed by their errors if those are known.

        An output ``z`` has its standard error in ``z_std``, and its 95% band from ``z_lower`` to
        ``z_upper``. The band is a little wider for Laplace noise, and keeps to a series' public
        range. Where an output already has one of these names, ours gains an underscore.
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas; install it") from None

        outputs = dict(zip(self.output_labels, self.y, strict=True))
        columns = {_unused("time", outputs): self._stamps, **outputs}
        if self._std is not None:
            for (label, values), std in zip(outputs.items(), self._std, strict=True):
                lower, upper = self._band.around(values, std)
                added = {"std": std, "lower": lower, "upper": upper}
                for suffix, column in added.items():
                    columns[_unused(f"{label}_{suffix}", columns)] = column
        return pd.DataFrame(columns)


def response(
    time: Times,
    outputs: Array,
    labels: Sequence[str],
    title: str,
    *,
    std: Array | None = None,
) -> Response:
    """Wrap (outputs, time) values without copying them. `std` may be anything that broadcasts."""
    if outputs.shape != (len(labels), len(time)):
        raise ValueError(
            f"outputs has shape {outputs.shape}, but there are {len(labels)} labels and "
            f"{len(time)} time stamps"
        )
    # python-control's constructor copies, so it is shown no values.
    result = Response(
        np.empty(0),
        outputs[:, :0],
        output_labels=list(labels),
        issiso=len(outputs) == 1,
        title=title,
        sysname=title,
    )
    result.y = outputs
    if std is not None:
        result._std = std if np.shape(std) == outputs.shape else np.broadcast_to(std, outputs.shape)
    if isinstance(time, np.ndarray):
        # A read-only array is a view of the user's index; `time` is theirs to rescale in place.
        result.t = time if time.flags.writeable else time.copy()
    else:
        del result.t
        result._index = time
    return result


def _unused(name: str, taken: dict[str, Any]) -> str:
    while name in taken:
        name += "_"
    return name
