"""What a mechanism says about itself."""

import decimal
import math
from collections.abc import Mapping, Sequence

from ..estimation.postfilter import Postfilter
from ..queries import Query
from ..queries.base import Plan

_KINDS_IN_FULL = 3  # Of more than four. The others' caveats are still given.


def describe(
    name: str,
    plan: Plan,
    sigma: float,
    postfilter: Postfilter,
    lower_bound: float | None,
    details: Mapping[str, float | str],
    longer: Mapping[str, float],
) -> str:
    """`longer` gives the epsilon that is left over spans beyond the query's window."""
    budget = plan.budget
    who = "each participant" if plan.local else "a trusted aggregator"
    if plan.servers:
        who = f"each of {plan.servers} servers, of which one must be honest"
    left = [f"over {span}, epsilon = {_rounded_up(epsilon)}" for span, epsilon in longer.items()]
    law = ", Laplace" if budget.pure else ""
    if plan.tree:
        law += f", on the sums of blocks of {', '.join(map(str, plan.tree))} steps"
    lines = {
        "protects": _protected(plan.queries),
        "guarantee": [
            f"epsilon = {budget.epsilon:.4g}, delta = {budget.delta:.4g} for each release"
            + (f" of up to {plan.horizon} steps" if plan.horizon else ""),
            *["; ".join(left)] * bool(left),
        ],
        "noise": [f"sigma = {sigma:.4g}{law}, added by {who}"],
        "error": [
            f"predicted RMSE {math.sqrt(postfilter.mse):.4g}"
            + (f", lower bound {math.sqrt(lower_bound):.4g}" if lower_bound else ""),
            *postfilter.caveats,
        ],
        "details": [
            ", ".join(
                f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
                for key, value in details.items()
            )
        ],
    }
    below = "\n" + " " * 15
    body = (f"\n  {key + ':':<13}{below.join(texts)}" for key, texts in lines.items() if texts[0])
    return f"Mechanism: {name}{''.join(body)}"


def _rounded_up(epsilon: float) -> str:
    """To three digits. What is only rounding in the last places does not count."""
    digits = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)
    return f"{float(digits.create_decimal(f'{epsilon:.6g}')):g}"


def _protected(queries: Sequence[Query]) -> list[str]:
    if len(queries) <= _KINDS_IN_FULL + 1:
        return [query._describe() for query in queries]
    applies: dict[str, list[int]] = {}
    for index, query in enumerate(queries[_KINDS_IN_FULL:], _KINDS_IN_FULL):
        for caveat in query._caveats():
            applies.setdefault(caveat, []).append(index)
    return [
        *(query._describe() for query in queries[:_KINDS_IN_FULL]),
        f"and so on, for {len(queries)} kinds in all",
        *(
            f"for query {first}{f' and {len(more)} more' if more else ''}, {caveat}"
            for caveat, (first, *more) in applies.items()
        ),
    ]
