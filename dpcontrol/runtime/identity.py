"""The one name of a design: a digest of all that it computes."""

import hashlib
import json
from functools import cached_property
from typing import Any

from ..core.sparse import Gains, entries, is_sparse
from ..linear.frozen import matrices_fields
from ..queries.base import Plan
from .files import digest

# A sparse prefilter enters the digest with all its zeros, as it did when it was dense. Above so
# many columns that would be slow, and only its entries do.
_MOST_SPELLED_OUT = 4096


def plan_fields(plan: Plan) -> dict[str, Any]:
    """The plan, but for its queries, as JSON values and arrays."""
    budget, postfilter = plan.budget, plan.postfilter
    return {
        "budget": {name: getattr(budget, name) for name in ("epsilon", "delta", "calibration")},
        "prefilters": list(map(matrices_fields, plan.prefilters)),
        "postfilter": postfilter if isinstance(postfilter, str) else postfilter._asdict(),
        "local": plan.local,
        "horizon": plan.horizon,
        "servers": plan.servers,
        **({} if plan.tree is None else {"tree": list(plan.tree)}),
    }


class Identity:
    """Tells the releases, checkpoints, journals and shares of designs apart.

    The digest stays the same in every release. It is computed only when it is needed, as that is
    slow for large filters. `extra` holds whatever else a design built on `plan` computes with.
    """

    def __init__(self, plan: Plan, extra: dict[str, Any] | None = None) -> None:
        self._plan, self._extra = plan, extra or {}

    @property
    def has_laplace_noise(self) -> bool:
        return self._plan.budget.pure

    @cached_property
    def digest(self) -> str:
        return self._digest_of([query._identity() for query in self._plan.queries], float)

    def former_digests(self) -> set[str]:
        """All that releases 1 and 2 may have called the design that the same arguments gave."""
        queries = self._plan.queries
        now = [query._identity() for query in queries]
        before = [query._former_identity() or own for query, own in zip(queries, now, strict=True)]
        return {
            self._digest_of(each, dt, True) for each in (now, before) for dt in (None, int, float)
        }

    def _digest_of(
        self, queries: list[dict[str, Any]], whole_dt: type | None, as_dense: bool = False
    ) -> str:
        """A `dt` that is a whole number is written as that type, since JSON tools change it."""

        def spelled(dt: Any) -> Any:
            is_whole = type(dt) in (int, float) and float(dt).is_integer()
            return whole_dt(dt) if whole_dt and is_whole else dt

        fields = plan_fields(self._plan) | self._extra
        if self._plan.servers is None:
            del fields["servers"]
        fields["queries"] = [each | {"dt": spelled(each["dt"])} for each in queries]
        gains = self._plan.prefilters[0].D
        if is_sparse(gains) and (as_dense or gains.shape[1] <= _MOST_SPELLED_OUT):
            return _digest_as_dense(fields, gains)
        return digest(fields)

    def is_same(self, other: "Identity | None") -> bool:
        return other is self or (other is not None and other.digest == self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """A pickled release keeps the digest alone: a query may hold code."""
        return {"digest": self.digest}


def _digest_as_dense(fields: dict[str, Any], gains: Gains) -> str:
    """The `digest` that `fields` would have if their one prefilter were dense, a row at a time."""
    blank = fields | {"prefilters": [fields["prefilters"][0] | {"D": None}]}
    text = json.dumps(blank, sort_keys=True, separators=(",", ":"), default=lambda x: x.tolist())
    before, _, after = text.partition('"D":null')  # A quote within a user's text is escaped.
    found, (rows, columns, values) = hashlib.sha256(f'{before}"D":'.encode()), entries(gains)
    starts = rows.searchsorted(range(gains.shape[0] + 1)).tolist()
    cells = list(zip(columns.tolist(), values.tolist(), strict=True))
    for row in range(gains.shape[0]):
        parts, done = [], 0
        for column, value in cells[starts[row] : starts[row + 1]]:
            parts.append(b"0.0," * (column - done) + b"%r," % value)
            done = column + 1
        parts.append(b"0.0," * (gains.shape[1] - done))
        found.update((b",[" if row else b"[[") + b"".join(parts)[:-1] + b"]")
    found.update(f"]{after}".encode())
    return found.hexdigest()
