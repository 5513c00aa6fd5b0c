"""A python-control system, in the form in which the sigma-point filter calls it."""

import math
from collections.abc import Callable, Sequence
from itertools import repeat

import control as ct
import numpy as np

from ...core.checks import Array
from ...linear.algebra import block_diagonal
from .continuous import Flow
from .discrete import NoisyFunction, elsewhere
from .sigma_points import (
    Linearised,
    ModelFailure,
    UserFunction,
    WrongSize,
    linearised,
    offsets,
    triangular,
)


class NonlinearModel:
    """``x+ = update(t, x, u, w)``, ``y = output(t, x, u, w) + sensor noise`` and ``z = L(x)``.

    Parameters
    ----------
    sys : NonlinearIOSystem
    L : matrix, or a function of the state
    known : the positions of the inputs u. The other inputs are noise.
    period : the time between two steps, over which a continuous-time `sys` is integrated
    start : the mean of the initial state
    factors : of the covariances of that state, of the noise inputs and of the sensor noise.
        In continuous time the last two are intensities.

    Attributes
    ----------
    typical_inputs : known inputs at which the model runs from its start, or None
    """

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        L: Array | Callable[[Array], Array],
        known: Sequence[int],
        period: float,
        start: Array,
        factors: Sequence[Array],
    ) -> None:
        states, params = sys.nstates, dict(sys.params)
        self.is_continuous = not sys.dt
        self.states, self.signals, self.period, self.start = states, sys.noutputs, period, start
        scale = 1 / math.sqrt(period) if self.is_continuous else 1.0
        self.start_factor, self.sensor_factor = triangular(factors[0]), scale * factors[2]
        self.sensor_factor = self.sensor_factor[self.sensor_factor.any(axis=1)]
        inputs = np.eye(sys.ninputs)
        noise = scale * factors[1] @ np.delete(inputs, list(known), axis=0)
        self.placing, self.noises = block_diagonal([np.eye(states), noise]), len(noise)
        self._known = np.pad(inputs[list(known)], [(0, 0), (states, 0)])

        measure = sys.outfcn or (lambda t, x, u, params: x)
        self.updfcn = UserFunction("the update function of sys", sys.updfcn, params, states)
        outfcn = UserFunction("the output function of sys", measure, params, self.signals)
        self.output = NoisyFunction(outfcn, self.placing, states)
        self.update: Flow | NoisyFunction = (
            Flow(self.updfcn, self.placing, period)
            if self.is_continuous
            else NoisyFunction(self.updfcn, self.placing, states)
        )
        self._L = _as_function(L, start) if callable(L) else L
        self.outputs = self._L.size if isinstance(self._L, UserFunction) else len(self._L)
        with np.errstate(all="ignore"):
            self.typical_inputs = self._try_out()

    def placed(self, inputs: Array) -> Array:
        """(inputs, time) known inputs, as (time, states and inputs) with zeros for all others."""
        return inputs.T.dot(self._known)

    def published(self, mean: Array, factor: Array) -> tuple[Array, Array]:
        """The mean of z and a factor of its covariance, from those of the state."""
        if not isinstance(self._L, UserFunction):
            return self._L.dot(mean), factor.dot(self._L.T)
        return linearised(self._L.at(0, mean + offsets(self.states).dot(factor), repeat(mean)))

    def near_start(self, known: Array, factor: Array) -> tuple[Linearised, Linearised]:
        """The update and the output at time zero, for a state of this `factor` about the start."""
        mean = np.pad(self.start, (0, self.noises))
        joint = block_diagonal([factor, np.eye(self.noises)])
        return (
            self.update.linearised(0.0, known, mean, joint),
            self.output.linearised(0.0, known, mean, joint),
        )

    def direct_inputs(self) -> list[int]:
        """Which known inputs the correction needs: those that the output shows near the start.

        It needs all of them if zeros cannot stand in for those that it lacks.
        """
        every, known = list(range(len(self._known))), self.typical_inputs
        if known is None or known.any():
            return every
        start = np.pad(self.start, (0, self.noises))
        points = np.array([start, elsewhere(start)])

        def shows(index: int) -> bool:
            try:
                moved = [
                    self.output.at(0.0, size * self._known[index], points) for size in (0, 1, -1)
                ]
            except ModelFailure:
                return True
            return bool(np.ptp(moved, axis=0).any())

        with np.errstate(all="ignore"):
            return list(filter(shows, every))

    def _try_out(self) -> Array | None:
        """Raises `ModelFailure` if the first step would fail, before any budget is spent on it."""
        self.published(self.start, self.start_factor)
        for value in (0.0, 1.0):
            known = self.placed(np.full((len(self._known), 1), value))[0]
            try:
                self.near_start(known, self.start_factor)
            except ModelFailure as failure:
                # The real inputs may lie elsewhere, but they would not change a result's size.
                if not len(self._known) or isinstance(failure, WrongSize):
                    raise
            else:
                for function in (self.update, self.output):
                    if isinstance(function, NoisyFunction):
                        function.find_added_noise(known, self.start)
                return known
        return None


def _as_function(L: Callable[[Array], Array], start: Array) -> UserFunction:
    try:
        size = np.size(L(start.copy()))
    except Exception as error:
        raise ModelFailure(f"L(x) raised {type(error).__name__}: {error}") from error
    if not size:
        raise ModelFailure("L(x) returned no values")
    return UserFunction("L(x)", lambda t, x, u, params: L(x), None, size)
