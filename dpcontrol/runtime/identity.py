"""The one name of a design: a digest of all that it computes."""

from functools import cached_property
from typing import Any

from ..queries.base import Plan
from .files import digest


def plan_fields(plan: Plan) -> dict[str, Any]:
    """The plan, but for its queries, as JSON values and arrays."""
    budget, postfilter = plan.budget, plan.postfilter
    return {
        "budget": {name: getattr(budget, name) for name in ("epsilon", "delta", "calibration")},
        "prefilters": [prefilter._asdict() for prefilter in plan.prefilters],
        "postfilter": postfilter if isinstance(postfilter, str) else postfilter._asdict(),
        "local": plan.local,
        "horizon": plan.horizon,
        "servers": plan.servers,
    }


class Identity:
    """Tells the releases, checkpoints, journals and shares of designs apart.

    The digest stays the same in every release. It is computed only when it is needed, as that is
    slow for large filters. `extra` holds whatever else a design built on `plan` computes with.
    """

    def __init__(self, plan: Plan, extra: dict[str, Any] | None = None) -> None:
        self._plan, self._extra = plan, extra or {}

    @cached_property
    def digest(self) -> str:
        return self._digest_of([query._identity() for query in self._plan.queries], float)

    def former_digests(self) -> set[str]:
        """All that releases 1 and 2 may have called the design that the same arguments gave."""
        queries = self._plan.queries
        now = [query._identity() for query in queries]
        before = [query._former_identity() or own for query, own in zip(queries, now, strict=True)]
        return {self._digest_of(each, dt) for each in (now, before) for dt in (None, int, float)}

    def _digest_of(self, queries: list[dict[str, Any]], whole_dt: type | None) -> str:
        """A `dt` that is a whole number is written as that type, since JSON tools change it."""

        def spelled(dt: Any) -> Any:
            is_whole = type(dt) in (int, float) and float(dt).is_integer()
            return whole_dt(dt) if whole_dt and is_whole else dt

        fields = plan_fields(self._plan) | self._extra
        if self._plan.servers is None:
            del fields["servers"]
        return digest(
            fields | {"queries": [each | {"dt": spelled(each["dt"])} for each in queries]}
        )

    def is_same(self, other: "Identity | None") -> bool:
        return other is self or (other is not None and other.digest == self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """A pickled release keeps the digest alone: a query may hold code."""
        return {"digest": self.digest}
