"""Minimise ``sum_i mse_i + weight * max_i sensitivity_i^2`` over coefficients of Q, on a grid.

The method is ADMM. It alternates a least-squares fit of Q with clipping the singular values of the
response to a change. All outputs share one small matrix in the fit, which an interior-point method
could not exploit. What the clipping removes is the dual solution: a spectrum of extra noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....core.checks import Array
from .basis import Complex, gram_matrix, smoothed
from .family import Objective, Samples

_STEPS_PER_CHECK = 20
_MOST_CHECKS = 40
_RELAXATION = 1.7
# Where tracking forces the gain, the dual would put a pure tone, which no spectrum describes well.
# Clipping just above the forced gain leaves that power unspent instead.
_CLEARANCE = 5e-6


class Fit(NamedTuple):
    """The (functions, outputs, innovations) coefficients of Q, and the dual's power by angle."""

    coefficients: Array
    spectrum: Complex


def minimize(
    problems: Sequence[tuple[Samples, Complex]], objective: Objective, tolerance: float
) -> list[Fit]:
    """Solve to a relative duality gap, given each kind's samples and (angles, functions) basis."""
    weight, floor = objective.weight, objective.floor * (1 + _CLEARANCE)
    blocks = [_Block(*problem, weight / len(problems)) for problem in problems]
    best_cost, best_bound = math.inf, -math.inf
    coefficients, spectra = [b.coefficients for b in blocks], [b.spectrum() for b in blocks]
    for _ in range(_MOST_CHECKS):
        for _ in range(_STEPS_PER_CHECK):
            for block in blocks:
                block.fit()
            level = max(_clipping_level(blocks, weight), floor)
            for block in blocks:
                block.clip(level)

        peak = max(floor, *(block.samples.sensitivity(block.Q) for block in blocks))
        cost = sum(block.samples.mse(block.Q) for block in blocks) + weight * peak**2
        if cost < best_cost:
            best_cost, coefficients = cost, [block.coefficients for block in blocks]
        duals = [block.spectrum() for block in blocks]
        unspent = weight - sum(power_of(dual).sum() for dual in duals)
        bound = sum(map(_Block.least_cost, blocks, duals)) + unspent * floor**2
        if bound > best_bound:
            best_bound, spectra = bound, duals
        if best_cost - best_bound <= tolerance * best_cost:
            break
        for block, dual in zip(blocks, duals, strict=True):
            block.reweight(power_of(dual))
    return list(map(Fit, coefficients, spectra))


def power_of(spectrum: Complex) -> Array:
    return np.trace(spectrum, axis1=1, axis2=2).real


class _Block:
    """One kind's iterates. `clipped` is the split copy of the response, `excess` its multiplier."""

    def __init__(self, samples: Samples, functions: Complex, power: float) -> None:
        self.samples, self._functions = samples, functions
        grid, error, change = samples
        weighted = grid.weights[:, None, None] * _adjoint(error.slope)
        self._error_spectrum, self._error_pull = error.slope @ weighted, error.offset @ weighted
        self._back = _adjoint(change.slope)
        self._rank = min(change.offset.shape[1:])
        self._background = power * (grid.weights + 1 / len(functions)) / 2
        self.Q = np.zeros_like(self._error_pull)
        self.coefficients = np.zeros((functions.shape[1], *self.Q.shape[1:]))
        self._clipped, self._excess = change.offset, np.zeros_like(change.offset)
        self.penalty = np.ones(len(functions))
        self._decompose(change.offset)
        self._shrinkage = np.zeros_like(self.values)
        self.reweight(self._background)

    def reweight(self, power: Array) -> None:
        """Stiffen the penalty at the angles where the dual has its power, and refactor."""
        stiffness = 20 if self._rank == 1 else 6 / self._rank  # Chosen by measurement.
        penalty = stiffness * (smoothed(power) + 0.1 * self._background)
        self._excess = self._excess * (self.penalty / penalty)[:, None, None]
        self.penalty = penalty
        self._pull = penalty[:, None, None] * self._back
        self._factor = self._factored(self._pull)

    def fit(self) -> None:
        """Fit Q to the clipped response, and prepare the next clipping."""
        change = self.samples.change
        miss = change.offset - self._clipped + self._excess
        self.coefficients, self.Q = self._solved(self._factor, miss @ self._pull)
        relaxed = _RELAXATION * change.at(self.Q) + (1 - _RELAXATION) * self._clipped
        self._decompose(relaxed + self._excess)

    def clip(self, level: float) -> None:
        over = np.maximum(self.values - level, 0)
        self._shrinkage = over / level
        share = over / np.maximum(self.values, level)
        self._excess = self._scaled(share)
        self._clipped = self._target - self._excess

    def spectrum(self) -> Complex:
        """The dual solution W, for which the multiplier is ``clipped @ W``."""
        sizes = np.where(self._shrinkage > 0, self.values, 1)
        weighted = self._scaled(self.penalty[:, None] * self._shrinkage / sizes**2)
        return _adjoint(self._target) @ weighted

    def least_cost(self, spectrum: Complex) -> float:
        """The least error within this basis, with extra noise of this spectrum."""
        change, pull = self.samples.change, spectrum @ self._back
        _, Q = self._solved(self._factored(pull), change.offset @ pull)
        response = change.at(Q)
        return self.samples.mse(Q) + float(np.vdot(response, response @ spectrum).real)

    def _decompose(self, target: Complex) -> None:
        """Find the singular values, and for a matrix the left singular vectors."""
        self._target = target
        if self._rank == 1:
            self.values = np.linalg.norm(target, axis=(1, 2))[:, None]
        else:
            squares, vectors = np.linalg.eigh(target @ _adjoint(target))
            self.values, self._vectors = np.sqrt(np.maximum(squares, 0)), vectors

    def _scaled(self, factors: Array) -> Complex:
        """The target with its singular values multiplied by `factors`."""
        if self._rank == 1:
            return factors[:, :, None] * self._target
        return (self._vectors * factors[:, None]) @ (_adjoint(self._vectors) @ self._target)

    def _factored(self, pull: Complex) -> Array:
        gram = gram_matrix(self._functions, self._error_spectrum + self.samples.change.slope @ pull)
        # Noise-free measurements leave some coefficients undetermined.
        gram[np.diag_indices_from(gram)] += 1e-12 * gram.diagonal().max()
        return scipy.linalg.cholesky(gram, check_finite=False)

    def _solved(self, factor: Array, pull: Complex) -> tuple[Array, Complex]:
        """The coefficients that solve the normal equations, and their Q on the grid."""
        angles, outputs, inputs = pull.shape
        gradient = self._functions.T @ (self._error_pull + pull).conj().reshape(angles, -1)
        rows = gradient.real.reshape(-1, outputs, inputs).transpose(0, 2, 1).reshape(-1, outputs)
        solution = scipy.linalg.lapack.dpotrs(factor, -rows)[0]
        coefficients = solution.reshape(-1, inputs, outputs).transpose(0, 2, 1)
        Q = self._functions @ coefficients.reshape(len(coefficients), -1)
        return coefficients, Q.reshape(pull.shape)


def _clipping_level(blocks: Sequence[_Block], weight: float) -> float:
    """The t that minimises ``weight * t^2 + sum penalty * max(value - t, 0)^2``."""
    values = np.concatenate([block.values.ravel() for block in blocks])
    penalties = np.concatenate([block.penalty.repeat(block.values.shape[1]) for block in blocks])
    order = np.argsort(-values)
    levels = np.cumsum((penalties * values)[order]) / (weight + np.cumsum(penalties[order]))
    return max(float(levels.max()), np.finfo(float).tiny)


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().transpose(0, 2, 1)
