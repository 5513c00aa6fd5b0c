"""One step of a cohort's sums, compiled. `sums.py` has the model."""

import numba
import numpy as np
from numba import types

from ...core.checks import Array
from ...core.compiler.jit import floats, kernel
from ...core.presence.places import AWAY, CONTRIBUTING, OUTSIDE, PLACES, WARMING

helper = numba.njit(error_model="numpy", forceinline=True, _nrt=False)


@helper
def _add(target: Array, row: int, column: int, factor: float, block: Array) -> None:
    if factor != 0:
        for down in range(len(block)):
            for across in range(len(block)):
                target[row + down, column + across] += factor * block[down, across]


@helper
def _carry(A: Array, spread: Array, half: Array, carried: Array) -> None:
    """``carried = A spread A'``."""
    for row in range(len(A)):
        for column in range(len(A)):
            half[row, column] = carried[row, column] = 0.0
        for inner in range(len(A)):
            if A[row, inner] != 0:
                for column in range(len(A)):
                    half[row, column] += A[row, inner] * spread[inner, column]
    for row in range(len(A)):
        for inner in range(len(A)):
            if A[row, inner] != 0:
                for column in range(len(A)):
                    carried[row, column] += A[row, inner] * half[column, inner]


@kernel(
    floats(3, True),
    floats(2, True),
    floats(3, True),
    types.boolean,
    types.int64,
    floats(3),
    floats(3),
    floats(3),
)
def move_sums(
    flows: Array,
    sizes: Array,
    matrices: Array,
    like_others: bool,
    offset: int,
    spreads: Array,
    transitions: Array,
    covariances: Array,
) -> None:
    """Fill in one cohort's blocks, from `offset`, of each step's transition and noise covariance.

    `spreads` is updated. `matrices` holds A, its lasting part, the covariance of one participant's
    noise, that of its lasting part, and that of a newcomer.
    """
    A, lasting, noise = matrices[0], matrices[1], matrices[2]
    lasting_noise, entry, size = matrices[3], matrices[4], len(A)
    half, carried = np.empty((size, size)), np.zeros((PLACES, size, size))
    moving = np.empty((PLACES, PLACES))
    for step in range(len(flows)):
        T, Q, before, after = transitions[step], covariances[step], sizes[step], sizes[step + 1]
        for source in range(PLACES):
            staying = before[source] if source != OUTSIDE else 1.0
            for target in range(PLACES):
                moving[source, target] = flows[step, source, target]
                staying -= flows[step, source, target] * (source != OUTSIDE)
            moving[source, source] = staying
            if source != OUTSIDE and before[source] > 0:
                _carry(A, spreads[source], half, carried[source])

        present = before[WARMING] + before[CONTRIBUTING]
        if present == 0 and like_others:
            _add(Q, offset, offset, 1.0, lasting_noise)
        for target in range(PLACES):
            row, new = offset + target * size, moving[OUTSIDE, target]
            if like_others:
                _add(T, row, offset, new, A)
                if present > 0:
                    _add(T, row, offset, -new, lasting)
                    _add(T, row, offset + WARMING * size, new / present, lasting)
                    _add(T, row, offset + CONTRIBUTING * size, new / present, lasting)
            if target == OUTSIDE:
                continue
            spread = spreads[target]
            spread[:] = 0.0
            if after[target] <= 0:
                continue
            _add(Q, row, row, new, entry)
            _add(Q, row, row, after[target] - new, noise)
            _add(spread, 0, 0, new / after[target], entry)
            _add(spread, 0, 0, 1 - new / after[target], noise)
            for source in range(AWAY, PLACES):
                if moving[source, target] <= 0:
                    continue
                share = moving[source, target] / before[source]
                _add(T, row, offset + source * size, share, A)
                _add(spread, 0, 0, moving[source, target] / after[target], carried[source])
                for other in range(AWAY, PLACES):
                    draw = moving[source, other] * ((other == target) - share)
                    _add(Q, row, offset + other * size, draw, carried[source])
