"""Closing the loop: a mechanism whose release is also its own known input."""

import functools
from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from ...core.noise.bits import RandomBits
from ...core.systems import Matrices, static
from ...data.arrays import Block
from ...estimation.postprocessing import Postprocessor
from ...runtime.pipeline import Pipeline, State


def fed_back(estimator: Matrices) -> Matrices:
    """Connect the outputs to the last inputs, which have no direct effect on them."""
    A, B, C, D = estimator
    width = B.shape[1] - len(C)
    own = B[:, width:]
    return Matrices(A + own @ C, B[:, :width] + own @ D[:, :width], C, D[:, :width])


class FedBackPipeline(Pipeline):
    """`fed_back` as it runs, where the estimator may vary with time."""

    @property
    def known_inputs(self) -> int:
        return 0

    def run(
        self,
        state: State,
        blocks: Sequence[Block],
        fills: Sequence[Array | None],
        inputs: Array,
        bits: RandomBits,
    ) -> tuple[Array, State]:
        bare = _identity(self.channel.width)
        noisy, after = Pipeline.run(
            self._replace(post=bare), state._replace(post=bare.start()), blocks, fills, inputs, bits
        )
        controls, post = np.zeros((len(self.labels), noisy.shape[1])), state.post
        for step in range(noisy.shape[1]):
            # This step's control comes from the estimate, and only then moves the next one.
            now = slice(step, step + 1)
            controls[:, now], _ = self.post.run(post, np.vstack([noisy[:, now], controls[:, now]]))
            _, post = self.post.run(post, np.vstack([noisy[:, now], controls[:, now]]))
        return controls, after._replace(post=post)


@functools.cache
def _identity(width: int) -> Postprocessor:
    return Postprocessor(static(np.eye(width)))
