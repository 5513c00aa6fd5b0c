"""Reading data whose groups are public, with the membership that the call itself declares."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ..core.blocks import participant_key
from .groups import group_codes, is_mapping, read_groups
from .reader import Call, Reader


class MembershipReader(Reader):
    """Also tells the gate what the argument `group` says; see `Block.membership`."""

    def step(self, readings: Any, inputs: Any = None, ids: Any = None, group: Any = None) -> Call:
        return self._declaring(super().step(readings, inputs, ids, group), group, is_mapping(group))

    def release(self, data: Any, inputs: Any = None, **options: Any) -> Call:
        call, group = super().release(data, inputs, **options), options.get("group")
        is_long = options.get("id") is not None and options.get("time") is not None
        if is_long and isinstance(group, Hashable):  # It names a column.
            return call
        return self._declaring(call, group, by_id=is_long or is_mapping(group))

    def _declaring(self, call: Call, group: Any, by_id: bool) -> Call:
        declared, moves = {}, False
        if by_id:
            ids, names = [id for id, _ in group.items()], [name for _, name in group.items()]
            codes = np.maximum(group_codes(names, self.schemas[0]), -1).tolist()
            pairs = set(zip(map(participant_key, ids), codes, strict=True))
            declared = dict(sorted(pairs))
            moves = len(declared) < len(pairs)
        elif len(shape := np.array(group, dtype=object).shape) == 2:
            # Checked here, because the gate may see a group only where there is a reading.
            by_step = read_groups(group, None, (shape[0], 1, shape[1]), self.schemas[0])
            moves = bool((by_step != by_step[:, :1]).any())
        if moves:
            raise ValueError(
                "with public_groups=True no one may change group, so group must hold one name "
                "for each participant; leave public_groups out to hide moves"
            )
        call.blocks[0].membership = declared
        return call
