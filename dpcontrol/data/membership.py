"""Reading data whose groups are public, with the membership that the call itself declares."""

from typing import Any

import numpy as np

from ..core.blocks import participant_key
from .groups import group_codes, is_mapping, read_groups
from .reader import Call, Reader


class MembershipReader(Reader):
    """Also tells the gate what the argument `group` says; see `Block.membership`."""

    def step(self, readings: Any, inputs: Any = None, ids: Any = None, group: Any = None) -> Call:
        return self._declaring(group, super().step(readings, inputs, ids, group))

    def release(self, data: Any, inputs: Any = None, **options: Any) -> Call:
        call, group = super().release(data, inputs, **options), options.get("group")
        is_long = options.get("id") is not None and options.get("time") is not None
        return call if is_long and not is_mapping(group) else self._declaring(group, call)

    def _declaring(self, group: Any, call: Call) -> Call:
        declared = {}
        if is_mapping(group):
            ids, names = [id for id, _ in group.items()], [name for _, name in group.items()]
            codes = np.maximum(group_codes(names, self.schemas[0]), -1).tolist()
            declared = dict(zip(map(participant_key, ids), codes, strict=True))
        elif len(shape := np.array(group, dtype=object).shape) == 2:
            # Checked here, because the gate may see a group only where there is a reading.
            by_step = read_groups(group, None, (shape[0], 1, shape[1]), self.schemas[0])
            if (by_step != by_step[:, :1]).any():
                raise ValueError(
                    "with public_groups=True no one may change group, so group must hold one name "
                    "for each participant; leave public_groups out to hide moves"
                )
        call.blocks[0].membership = declared
        return call
