"""All mechanisms side by side."""

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..core.budget import Budget
from ..mechanism import Mechanism
from ..progress import Progress
from ..queries import Queries, as_queries
from ..synthesis.design import Attempt, Contest, best_of, pure_alternative
from .baseline import baseline_rmse, baseline_settling_time

BASELINE = "no privacy"
_HEADINGS = ("mechanism", "RMSE", "noise sigma", "settling time", "who sees raw data")


class Row(NamedTuple):
    """One line of a `Comparison`. Where a designer does not apply, only `reason` is filled in."""

    name: str
    rmse: float | None = None
    sigma: float | None = None
    settling_time: float | None = None
    trust: str | None = None
    mechanism: Mechanism | None = None
    reason: str = ""


class Comparison:
    """The result of `compare`: a table for a terminal or a notebook.

    Iterate over it, or index it by name or position. Each row has a `name`, `rmse`, `sigma`,
    `settling_time`, `trust`, `mechanism`, and the `reason` if its designer does not apply.
    """

    def __init__(self, title: str, baseline: Row, tried: Sequence[Attempt]) -> None:
        self._title, self._tried = title, tried
        self._rows = (baseline, *map(_row, sorted(tried, key=_rank)))

    @property
    def best(self) -> Mechanism:
        """The mechanism with the lowest predicted error, with the preferences of `design`."""
        return best_of(self._tried)

    def __getitem__(self, key: str | int) -> Row:
        if not isinstance(key, str):
            return self._rows[key]
        for row in self._rows:
            if row.name == key:
                return row
        raise KeyError(f"no row is named {key!r}; the names are {[row.name for row in self]}")

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[tuple[str, ...]]:
        return [
            (row.name, f"{row.rmse:.4g}", f"{row.sigma:.4g}", f"{row.settling_time:g}", row.trust)
            for row in self
            if row.trust
        ]

    def __repr__(self) -> str:
        table = [_HEADINGS, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        table.insert(1, tuple("-" * width for width in widths))
        lines = [
            "  ".join(map("{:{}{}}".format, cells, "<>>><", widths)).rstrip() for cells in table
        ]
        lines += [
            textwrap.fill(f"({row.name}: {row.reason})", 96, subsequent_indent=" ")
            for row in self
            if row.reason
        ]
        return "\n".join([self._title, *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

        body = [line("td", cells) for cells in self._cells()]
        body += [
            f'{line("td", [row.name])}<td colspan="4"><em>{html.escape(row.reason)}</em></td>'
            for row in self
            if row.reason
        ]
        # These classes keep a notebook from reading a $ in a name as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">{line("caption", [self._title])}'
            f"<thead><tr>{line('th', _HEADINGS)}</tr></thead>"
            f"<tbody><tr>{'</tr><tr>'.join(body)}</tr></tbody></table>"
        )


def compare(
    queries: Queries,
    budget: Budget,
    *,
    trusted: bool = True,
    horizon: int | None = None,
    servers: int | None = None,
    also: Sequence[Mechanism] = (),
) -> Comparison:
    """Run every designer, and tabulate error, noise, settling time and the trust needed.

    No data is used, so this spends no budget.

    Parameters
    ----------
    queries, budget, trusted, horizon, servers
        As for `design`.
    also : list of Mechanism
        Your own mechanisms for the same queries and budget, to list beside the others.

    Returns
    -------
    Comparison
        The non-private filter, then the mechanisms from the most accurate on, then the reason
        for each designer that does not apply. Where Laplace noise applies, the best mechanism for
        ``Budget(epsilon, 0)`` is among them. It is never the `best`, because an `Accountant`
        charges more for it.

    Examples
    --------
    >>> average = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
    >>> dpc.compare(dpc.FilterQuery(average, bound=1, count=100), dpc.Budget(1, 1e-5))
    epsilon = 1, delta = 1e-05
    mechanism             RMSE  noise sigma  settling time  who sees raw data
    -------------------  -----  -----------  -------------  -----------------
    no privacy               0            0              3  everyone
    two-stage            1.865        3.731              3  the aggregator
    output perturbation  3.731        3.731              3  the aggregator
    input perturbation   18.65        3.731              3  no one
    (optimal output perturbation: needs the model of a StateQuery)
    (zero-forcing: needs an event stream: a FilterQuery with norm=1)
    """
    listed, contest = as_queries(queries), Contest(queries, budget, trusted, horizon, servers)
    if not isinstance(also, list | tuple) or not all(isinstance(own, Mechanism) for own in also):
        raise TypeError("also must be a list of Mechanism objects")
    for own in also:
        if (own.budget.epsilon, own.budget.delta) != (budget.epsilon, budget.delta):
            raise ValueError(f"also holds {own.name!r}, which has another budget: {own.budget}")
    brought = [
        Attempt(own.name, own)
        if (trusted and not servers) or own.local or own.servers
        else Attempt(own.name, None, "needs a trusted aggregator")
        for own in also
    ]
    with Progress("compare") as progress:
        for name in contest.designers:
            contest.enter(name)
        if pure := pure_alternative(queries, budget, trusted, horizon, servers):
            brought.append(Attempt(f"{pure.name}, Laplace noise", pure, contends=False))
        progress.update("finding the settling times")
        rmse, settling_time = baseline_rmse(listed), baseline_settling_time(listed)
        return Comparison(
            f"epsilon = {budget.epsilon:.4g}, delta = {budget.delta:.4g}",
            Row(BASELINE, rmse, 0.0, settling_time, "everyone"),
            [*contest.attempts(), *brought],
        )


def _rank(attempt: Attempt) -> float:
    return math.inf if attempt.mechanism is None else attempt.mechanism.mse


def _row(attempt: Attempt) -> Row:
    name, mechanism, reason, _ = attempt
    if mechanism is None:
        return Row(name, reason=reason)
    trust = "no one" if mechanism.local or mechanism.servers else "the aggregator"
    return Row(name, mechanism.rmse, mechanism.sigma, mechanism.settling_time, trust, mechanism)
