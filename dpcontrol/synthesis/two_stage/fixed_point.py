"""The direct method for filter queries, whose error is ``|T D^+|^2`` for a known matrix T.

Any positive definite S gives the matrix ``D = S^(-1/2) T``, with error ``tr(S)`` times the largest
squared gain of a block. Any block-diagonal R gives the lower bound ``(|T R|_* / |R|_F)^2``, by
Cauchy-Schwarz. The two meet at ``S = (T R R' T')^(1/2)`` for the best R, and each step of
``R <- blockdiag(D'D) R`` raises the bound. Denisov et al. (arXiv:2202.08312) have the scalar case.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from ...progress import Progress

_MOST_STEPS = 2000
# The gaps at which to stop, for few rows and for more, which pay dearly for the last digits.
_FEW_ROWS, _FINE_GOAL, _COARSE_GOAL = 32, 1e-8, 1e-4
_FAINTEST = 1e-12  # The smallest eigenvalue of S over its largest, which keeps D finite.


def minimise(T: Array, blocks: Sequence[int], progress: Progress) -> tuple[Array, float]:
    """The mixing K of the best ``D = K T`` that was found, and a lower bound on its error."""
    goal = _FINE_GOAL if len(T) <= _FEW_ROWS else _COARSE_GOAL
    # Blocks of one size are handled together, as a stack of shape (blocks, rows, size).
    sizes = np.repeat(blocks, blocks)
    stacks = [
        T[:, sizes == size].reshape(len(T), -1, size).transpose(1, 0, 2) for size in set(blocks)
    ]
    weights = [np.eye(stack.shape[2]) * np.ones((len(stack), 1, 1)) for stack in stacks]
    best, least = np.eye(len(T)), math.inf
    for _ in range(_MOST_STEPS):
        length = math.sqrt(sum(np.vdot(R, R) for R in weights))
        weights = [R / length for R in weights]
        columns = [(stack @ R).transpose(1, 0, 2) for stack, R in zip(stacks, weights, strict=True)]
        weighted = np.hstack([part.reshape(len(T), -1) for part in columns])
        axes, spectrum, _ = np.linalg.svd(weighted, full_matrices=False)
        bound = float(spectrum.sum() ** 2)

        spectrum = np.maximum(spectrum, _FAINTEST * spectrum[0])
        mixing = (axes / np.sqrt(spectrum)).T
        grams = [part.mT @ part for part in (mixing @ stack for stack in stacks)]
        peak = max(np.linalg.eigvalsh(gram).max() for gram in grams)
        if (error := peak * spectrum.sum()) < least:
            best, least = mixing / math.sqrt(peak), error
        progress.update(f"within {1 - bound / least:.2%} of the optimum")
        if bound >= (1 - goal) * least:
            break
        weights = [gram @ R / peak for gram, R in zip(grams, weights, strict=True)]
    return best, bound
