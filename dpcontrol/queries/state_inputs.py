"""Where each state query finds its known inputs among those of the postfilter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import Array
from ..estimation.known_inputs import WithConstantInput
from ..estimation.postfilter import Postfilter
from ..linear.models import Plant


class InputLayout:
    """The postfilter has `width` known inputs.

    The user's come first: once for all `queries`, or if they are given `apart`, once for each. If
    any query has an operating point, the constant 1 follows.
    """

    def __init__(self, queries: Sequence[Any], apart: bool = False) -> None:
        self._queries, self.known = queries, max(len(query.known_inputs) for query in queries)
        self._stride = self.known if apart else 0
        self._has_constant = any(query._offsets is not None for query in queries)
        self.width = self.known + self._stride * (len(queries) - 1) + self._has_constant

    def participant(self, index: int) -> Plant:
        """One of query `index` in absolute units. If it has known inputs, it takes them all."""
        plant = self._queries[index]._tracked.absolute
        if plant.Bu.shape[1] in (0, self.width):
            return plant
        selection = self._selection(index)
        return plant._replace(Bu=plant.Bu @ selection, Du=plant.Du @ selection)

    def steady_inputs(self, index: int) -> Array | float:
        """The postfilter's inputs at the operating point of query `index`."""
        offsets = self._queries[index]._offsets
        return 0.0 if offsets is None else np.append(offsets.inputs, 1) @ self._selection(index)

    def completed(self, postfilter: Postfilter) -> Postfilter:
        """The `postfilter` of this layout, as one that takes the user's inputs alone."""
        return WithConstantInput(postfilter) if self._has_constant else postfilter

    def _selection(self, index: int) -> Array:
        """The matrix that takes the postfilter's inputs to the query's."""
        query, first = self._queries[index], index * self._stride
        own = list(range(first, first + len(query.known_inputs)))
        own += [] if query._offsets is None else [self.width - 1]
        return np.equal.outer(own, range(self.width)).astype(float)
