"""The places in which a participant can be, and how many are in each.

``flows[t, j, k]`` counts those who move from place j to another place k at step t.
"""

import numpy as np

from ..checks import Array

# OUTSIDE: not seen lately. AWAY: absent, but expected back. WARMING: present, but not yet for long
# enough to have an increment. CONTRIBUTING: in the sum.
OUTSIDE, AWAY, WARMING, CONTRIBUTING = range(4)
PLACES = 4
# Someone who is back within this many steps is taken to have dropped samples, and not to be new.
# More makes streams remember more participants, and mixes those who return with those who left.
REMEMBERED = 16


def sizes_after(before: Array, flows: Array) -> Array:
    """The (time + 1, places) numbers of participants, from `before` on. OUTSIDE counts as one."""
    sizes = np.cumsum(
        np.vstack([before, np.einsum("tjk->tk", flows) - np.einsum("tjk->tj", flows)]), axis=0
    )
    sizes[:, OUTSIDE] = 1
    return sizes
