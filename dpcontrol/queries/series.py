"""A sum, mean or count over time, for which no model is needed."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, Literal

import numpy as np

from ..core.adjacency import checked_adjacency
from ..core.budget import Budget
from ..core.checks import Array, finite_range, flag, positive, real, whole
from ..core.contributions.base import Contribution
from ..core.contributions.groups import GroupedReadings, GroupedWindow
from ..core.contributions.readings import Readings
from ..core.contributions.series import SeriesRule, Window
from ..core.errors import DesignError
from ..core.gate import Gate
from ..core.systems import Matrices, static
from ..data.arrays import Schema
from ..data.calendars import steps_covering, whole_steps_in
from ..data.membership import MembershipReader
from ..estimation.learned import FEW_NOISES, LearnedPostfilter
from ..estimation.postfilter import Postfilter
from ..linear.frozen import Immutable
from .base import MAX_COUNT, Plan, Query, checked_labels
from .durations import (
    Duration,
    Span,
    counted,
    in_words,
    is_duration,
    seconds_in,
    steps_in,
)
from .proposals import Filters, checked_scaling, scaling

Group = str | int | float
LEARNED = "learned"
_SPANS = {
    "one hour": "1h",
    "one day": "1D",
    "one week": "7D",
    "30 days": "30D",
    "one year": "365D",
    "ten years": "3653D",
}
# Where the groups' sizes are public, the weight by which a mean counts them costs nothing. At this
# many times the range, the count's noise adds next to nothing to the error.
_FREE_COUNT = 256.0

MOST_GROUPS = 20_000
# Public groups that lie far below their noise are best learned as shares of their total. So that
# share of the budget goes to a row for the total, if there are at least so many groups, and one of
# the usual size spans fewer than so many deviations of the noise.
_TOTAL_SHARE, _FEWEST_SHARING, _FAINT = 0.45, 4, 4.0
_USUAL_GROUP = 30  # The participants in a group, if their number is not given.


class SeriesQuery(Query, Immutable):
    """Publish the sum, the mean or the number of the participants' readings, at each step.

    No model is needed: the mechanism learns one from the noisy values, which costs no privacy.
    Two data sets are adjacent if they differ only in what one participant does at `window` steps,
    which need not be consecutive. The query is immutable.

    Parameters
    ----------
    dt : float, str, timedelta or True
        The length of a step, in seconds or as a duration such as ``"15min"``. True leaves it open,
        as for months.
    clip : (low, high)
        The public range of a reading; see `choose_clip`. Readings outside are moved to its ends.
        A count has no use for it.
    window : int, str or timedelta
        How many steps are hidden. A duration stands for as many steps as a stay of that length can
        touch, wherever it begins: 97 quarter-hours for ``"1D"``.
    bound, norm : float
        In place of `window`, as for `FilterQuery`: for a series that is already a total. Only for
        a sum, without groups or with `public_groups`. `clip` is then optional, and ``count=None``
        means one series for each output.
    statistic : {"sum", "mean", "count"}
        What is published.
    combine : {"mean", "sum"}
        How one participant's rows within a step of ``timepts`` become a reading. "mean" is for
        levels, such as power or speed, and clips each row. "sum" is for amounts, such as energy,
        and `clip` then bounds the step's sum. A `bound` with "sum" needs ``norm=1``.
    count : int, optional
        A fixed, public number of participants. With None there may be any number, and whether one
        is there is hidden too.
    seasons : list of float, str or timedelta
        The periods with which the series may repeat, in steps or as durations.
    groups : list of str or of numbers, optional
        Up to 20,000 public names, with one output for each. A participant is in one group at each
        step, and may move. The groups' sizes are private.
    public_groups : bool
        Who is in which group is public, and never changes during a release or a stream. No move
        has to be hidden then, so there is less noise. With ``count=None``, the groups must be
        given to `Mechanism.release` as a mapping or a list, and not as a column of the rows.
    labels : str or list of str, optional
        The outputs' names. By default those of the groups, or the statistic.
    max_count : int
        With ``count=None``, a public limit on the number present at one step. Data that passes it
        is refused, and that refusal is not private, so leave it far above any real number.

    Examples
    --------
    >>> load = dpc.SeriesQuery("15min", clip=(0, 3), window="1D", count=537, seasons=["1D"])
    >>> load.window, round(load.sensitivity(), 2)
    (97, 29.55)
    """

    window: int | None
    _span: float | None
    _kind = _family = "series"
    _filters_after_noise = True
    bound: float | None  # type: ignore[assignment]
    count: int | None  # type: ignore[assignment]
    signal_labels = ("value",)

    def __init__(
        self,
        dt: float | Duration,
        *,
        clip: Sequence[float | None] | Array | None = None,
        window: int | Duration | None = None,
        bound: float | None = None,
        norm: float = 2,
        statistic: Literal["sum", "mean", "count"] = "sum",
        combine: Literal["mean", "sum"] = "mean",
        count: int | None = None,
        seasons: Iterable[float | Duration] = (),
        groups: Iterable[Group] | None = None,
        public_groups: bool = False,
        labels: str | Sequence[str] | None = None,
        max_count: int = MAX_COUNT,
    ) -> None:
        if not (isinstance(statistic, str) and statistic in ("sum", "mean", "count")):
            raise ValueError(f"statistic must be 'sum', 'mean' or 'count', got {statistic!r}")
        if not (isinstance(combine, str) and combine in ("mean", "sum")):
            raise ValueError(f"combine must be 'mean' or 'sum', got {combine!r}")
        self.combine = combine
        self.dt, self.statistic, self.norm = _checked_dt(dt), statistic, real("norm", norm)
        self.seasons = _checked_seasons(seasons, self.dt)
        self.groups = None if groups is None else _checked_groups(groups)
        self.public_groups = flag("public_groups", public_groups)
        if self.public_groups:
            if self.groups is None:
                raise ValueError("public_groups=True goes with groups=, the list of their names")
            self._reader_type = MembershipReader
        self.labels = _output_labels(labels, self.groups, statistic)
        self.count = None if count is None else whole("count", count)
        self.max_count = whole("max_count", max_count)
        if self.max_count != MAX_COUNT and (self.count or 0) > self.max_count:
            raise ValueError(f"count={count} is above max_count={max_count}; leave max_count out")
        if (window is None) == (bound is None):
            raise ValueError(
                "say what to hide in one way: window= with clip=, for anything that a participant "
                "does in that many steps, or bound=, for a series that is already a total"
            )
        self.window, self._span = (
            (None, None) if window is None else _checked_window(window, self.dt)
        )
        if self.window is None:
            self._hide_bounded_change(bound, clip)
        else:
            self._hide_window(clip)
        self._seal(**self._keywords(self._fields()))

    def _hide_bounded_change(self, bound: Any, clip: Any) -> None:
        if self.statistic != "sum" or self._hides_moves:
            raise ValueError(
                "bound is only for a sum without groups, or with public_groups=True; for a mean, a "
                "count or groups that are private, give window= and clip= in its place"
            )
        if self.combine == "sum" and self.norm != 1:
            raise ValueError(
                "combine='sum' cannot go with a bound in the l2 norm, because adding rows can "
                "make such a change longer; give norm=1, or window= and clip= in place of bound"
            )
        groups = len(self.labels)
        self._protect(checked_adjacency(bound, self.norm, np.eye(1), clip), self.count or groups)
        low, high = self.clip or (-math.inf, math.inf)
        self.rule = SeriesRule(low, high, groups=groups)

    def _hide_window(self, clip: Any) -> None:
        if self.norm != 2:
            raise ValueError("norm goes with bound; a window hides any change, so leave norm out")
        optional, groups = self.count is None or self._hides_moves, len(self.labels)
        self.bound, self.clip = None, None
        if self.statistic == "count":
            if not optional:
                raise ValueError(
                    f"with count={self.count} the number of participants is public, so there is "
                    "nothing to count; leave count out, or give groups that are not public"
                )
            if clip is not None:
                _checked_range(clip)
            self.rule = SeriesRule(1.0, 1.0, groups=groups, optional=True)
        else:
            self.clip = low, high = _checked_range(clip)
            middle, weight = 0.0, None
            if self.statistic == "mean" and (optional or groups > 1):
                middle, weight = low / 2 + high / 2, self._free_weight(high - low, pure=False)
            self.rule = SeriesRule(low, high, middle, weight, groups, optional)

    @property
    def _hides_moves(self) -> bool:
        return self.groups is not None and not self.public_groups

    def _free_weight(self, span: float, pure: bool) -> float:
        """The largest weight that adds no noise, for readings whose range is `span` long.

        A change of reading already costs `span`. Leaving costs the length of
        ``(span / 2, weight)``, and a move costs that in two groups. Only a move in l1 costs more at
        any weight; there, half the span gives the least error for a mean at an end of the range.
        """
        if self.public_groups and self.count is not None:
            return _FREE_COUNT * span
        moves = self._hides_moves and len(self.labels) > 1
        return span / 2 * (1.0 if pure or moves else math.sqrt(3))

    @property
    def most(self) -> int:
        """The most participants that there can be at one step."""
        return self.count or self.max_count

    @property
    def width(self) -> int:
        """The number of signals that a participant sends."""
        return self.rule.width

    @property
    def ratio(self) -> tuple[float, float] | None:
        """The middle and the weight that are sent for a mean over a private number."""
        return None if self.rule.weight is None else (self.rule.middle, self.rule.weight)

    @property
    def scale(self) -> float:
        """Without a `ratio`, each output is the sum of one signal times this."""
        return 1 / self.most if self.statistic == "mean" and self.ratio is None else 1.0

    @property
    def limits(self) -> tuple[float, float]:
        """The public range of each output."""
        low, high = self.rule.low, self.rule.high
        if self.statistic == "mean":
            return low, high
        if self.rule.optional or self.rule.groups > 1:
            low, high = min(low, 0.0), max(high, 0.0)
        return self.most * low, self.most * high

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the summed signals between adjacent data."""
        if self.window is None:
            return self._sensitivity_through(static(np.eye(1)))
        return self._window_rule(self.window).sensitivity(
            scaling(np.ones(self.width)), None, 2, None
        )

    def _window_rule(self, window: int) -> Window:
        kind = GroupedWindow if self.public_groups else Window
        return kind(self.rule, window, self.most, self.count is None, self.combine)

    def _contribution(self, plan: Plan) -> Contribution:
        if self.window is None and self.public_groups:
            return GroupedReadings(self.adjacency, self.width, self.most, self.combine)
        if self.window is None:
            return Readings(self.adjacency, self.most, self.combine)
        return self._window_rule(self.window)

    def _gate(self, plan: Plan) -> Gate:
        if plan.local and self.count is None and self.max_count == MAX_COUNT:
            raise DesignError(
                "with count=None and noise on each device, every device of a public roster sends "
                "at every step, present or not; give the roster's size as max_count, or use "
                "servers=2"
            )
        return super()._gate(plan)

    def _postfilter(self, plan: Plan, gate: Gate) -> Postfilter:
        noises = self.most if plan.local else plan.servers or 1
        heavy_tails = plan.budget.pure and noises <= FEW_NOISES
        matrix = plan.prefilters[0].D
        total = matrix.shape[0] > self.width
        gains = np.append(matrix.diagonal(), matrix[-1, -1] if total else [])
        return LearnedPostfilter(
            gate.noise_levels, gains, seasons=self.seasons, dt=self.dt, total=total,
            ratio=self.ratio, scale=self.scale, limits=self.limits, heavy_tails=heavy_tails,
        )  # fmt: skip

    def _schema(self, name: str, contribution: Contribution) -> Schema:
        return (
            super()
            ._schema("data", contribution)
            ._replace(
                groups=self.groups,
                hidden=self.count is None,
                valueless=self.statistic == "count",
                span=self._span,
                window=self.window,
            )
        )

    def _together(self, queries: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(queries) > 1:
            raise TypeError("a SeriesQuery stands alone; for several outputs, give it groups=")
        return queries

    def _checked_filters(self, queries: Sequence[Any], prefilters: Any, postfilter: Any) -> Filters:
        if not (postfilter is None or (isinstance(postfilter, str) and postfilter == LEARNED)):
            raise ValueError("a SeriesQuery learns its postfilter, so leave postfilter out")
        return (checked_scaling(prefilters, self.width, self._may_total),), LEARNED, self.dt

    @property
    def _sent_labels(self) -> Sequence[str]:
        several = [f"sent[{row}]" for row in range(self.width)]
        return several if self.width > 1 else self.signal_labels

    @property
    def _dropouts(self) -> str:
        return "alike" if self.scale != 1 else ""

    @property
    def _may_total(self) -> bool:
        return self.public_groups and self.ratio is None and len(self.labels) > 1

    def _prefilter(self, budget: Budget) -> Matrices:
        """The best prefilter for the noise of `budget`."""
        gains, rule, norm = np.ones(self.width), self.rule, 1 if budget.pure else 2
        if rule.weight is not None:
            gains[1::2] = self._free_weight(rule.high - rule.low, budget.pure) / rule.weight
        if self._may_total and self.window is not None and rule.groups >= _FEWEST_SHARING:
            noise = budget.noise_multiplier * self.window ** (1 / norm)  # In ranges of a reading.
            if (self.count / rule.groups if self.count else _USUAL_GROUP) < _FAINT * noise:
                return scaling(gains * (1 - _TOTAL_SHARE) ** (1 / norm), _TOTAL_SHARE ** (1 / norm))
        return scaling(gains)

    def _window_and(self, longer: Any) -> tuple[int, int]:
        if self.window is None:
            return super()._window_and(longer)
        return self.window, _checked_window(longer, self.dt)[0]

    def _longer_spans(self) -> dict[str, Any]:
        if self.window is None:
            return {}
        # A short dt that came with a window in steps need not be in seconds.
        if self._span is not None or (self.dt is not True and self.dt >= 60):
            hidden = self._span or self.window * self.dt
            names = [name for name, span in _SPANS.items() if seconds_in(name, span) >= 4 * hidden]
            if len(names) > 1:
                later = "one year" if "one year" in names[1:] else names[1]
                return {name: _SPANS[name] for name in (names[0], later)}
        return {f"{steps} steps": steps for steps in (10 * self.window, 100 * self.window)}

    def _fields(self) -> dict[str, Any]:
        return {
            "kind": self._kind,
            "dt": self.dt,
            "clip": self.clip and [end if math.isfinite(end) else None for end in self.clip],
            "window": self.window,
            "bound": self.bound,
            "norm": self.norm,
            "statistic": self.statistic,
            "combine": self.combine,
            "count": self.count,
            "seasons": list(self.seasons),
            "groups": self.groups and list(self.groups),
            "public_groups": self.public_groups,
            "labels": list(self.labels),
            "max_count": self.max_count,
            "span": self._span,
        }

    @staticmethod
    def _keywords(fields: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments. A saved window keeps its steps."""
        keywords = {name: value for name, value in fields.items() if name not in ("kind", "span")}
        if fields.get("span") is not None:
            keywords["window"] = Span(fields["window"], fields["span"])
        return keywords

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "SeriesQuery":
        return cls(**cls._keywords(fields))

    def _identity(self) -> dict[str, Any]:
        unused = ["span"] + ["public_groups"] * (not self.public_groups)
        unused += ["combine"] * (self.combine == "mean")
        return {name: value for name, value in self._fields().items() if name not in unused}

    def _former_identity(self) -> dict[str, Any] | None:
        """Release 2 only rounded a duration up to whole steps."""
        if self._span is None:
            return None
        return self._identity() | {"window": whole_steps_in(self._span, self.dt)}

    def _subject(self) -> str:
        if self.window is None:
            return self._protection("the signal", self.norm)
        hidden = ["whether they are there"] * (self.count is None)
        hidden += ["their group"] * self._hides_moves
        if self.clip is not None:
            summed = "added up within a step and " if self.combine == "sum" else ""
            hidden.append(f"their readings, which are {summed}clipped to {self.clip}")
        span = counted(self.window, "step")
        if self._span is not None:
            span = f"{in_words(self._span)} ({span})"
        among = f" among {self.count}" if (self.count or 0) > 1 else ""
        return f"any {span} of one participant{among}: {' and '.join(hidden)}"

    def _caveats(self) -> list[str]:
        caveats = ["who is in which group is public, and may not change"] * self.public_groups
        if self.window is None:
            return caveats
        caveats.append(
            f"a stay that touches more than {counted(self.window, 'step')} is protected less"
        )
        if self.count is None:
            caveats.append(f"at most {self.max_count} may be present at once")
        return caveats

    def __repr__(self) -> str:
        groups = "" if self.groups is None else f" in {counted(len(self.groups), 'group')}"
        return f"<SeriesQuery: the {self.statistic}{groups}; protects {self._describe()}>"


def _checked_dt(dt: Any) -> float | bool:
    if dt is True:
        return True
    if is_duration(dt):
        return seconds_in("dt", dt)
    try:
        return positive("dt", dt)
    except TypeError:
        raise TypeError(
            "dt must be the length of a step, in seconds or as a duration such as '15min', got "
            f"{type(dt).__name__}; the data goes to the mechanism's release"
        ) from None


def _checked_window(window: Any, dt: float | bool) -> tuple[int, float | None]:
    """The number of steps, and the seconds that they are sure to cover if those were asked for."""
    if isinstance(window, Span):
        steps, seconds = whole("window", window.steps), positive("span", window.seconds)
        return steps, seconds if dt is not True and steps >= steps_covering(seconds, dt) else None
    if not is_duration(window):
        return whole("window", window), None
    steps_in("window", window, dt)  # Refuses a dt that has no length.
    seconds = seconds_in("window", window)
    return steps_covering(seconds, dt), seconds


def _checked_seasons(seasons: Any, dt: float | bool) -> tuple[float, ...]:
    if isinstance(seasons, np.ndarray):
        seasons = seasons.ravel()
    elif is_duration(seasons) or not isinstance(seasons, Iterable):
        seasons = [] if seasons is None else [seasons]
    periods = [
        steps_in("seasons", each, dt) if is_duration(each) else real("each of seasons", each)
        for each in seasons
    ]
    for period in periods:
        if not 2 <= period < math.inf:
            raise ValueError(
                f"each of seasons must be finite and at least 2 steps long, got {period:g} steps; "
                "a shorter one cannot be seen at this dt, so leave it out"
            )
    return tuple(dict.fromkeys(periods))


def _checked_range(clip: Any) -> tuple[float, float]:
    advice = "use public knowledge, or let dpc.choose_clip find them privately"
    return finite_range("with a window, clip", clip, advice)


def _checked_groups(groups: Any) -> tuple[Group, ...]:
    if isinstance(groups, np.ndarray):
        groups = groups.tolist()
    if isinstance(groups, str | bytes | Set | Mapping) or not isinstance(groups, Iterable):
        raise TypeError(
            f"groups must be a public list of names, in order, got {type(groups).__name__}; the "
            "column that holds them goes to release(..., group=)"
        )
    listed = itertools.islice(groups, MOST_GROUPS + 1)
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in listed)
    for name in names:
        if not (isinstance(name, str | int) or (isinstance(name, float) and math.isfinite(name))):
            raise TypeError(f"each of groups must be a string or a finite number, got {name!r}")
    if len(names) > MOST_GROUPS:
        raise ValueError(
            f"groups may list at most {MOST_GROUPS:,} names, as each keeps a "
            "learned model; merge the smallest, whose values the noise would hide anyway"
        )
    if not names or len(set(names)) < len(names):
        raise ValueError("groups must list at least one name, and none twice")
    return names


def _output_labels(labels: Any, groups: Sequence[Group] | None, statistic: str) -> tuple[str, ...]:
    # python-control reserves the full stop.
    names = [str(group).replace(".", "_") for group in groups or [statistic]]
    try:
        return checked_labels(names if labels is None else labels, len(names))
    except ValueError:
        raise ValueError(
            f"labels must give {counted(len(names), 'name')}, one for each output, all different "
            f"and without '.'; got {names if labels is None else labels!r}"
        ) from None
