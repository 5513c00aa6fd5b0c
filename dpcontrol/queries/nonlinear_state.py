"""An estimate of the state of a nonlinear model, which is used only after the noise."""

from collections.abc import Callable, Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import checked_adjacency
from ..core.certificate import Source
from ..core.checks import Array, frozen, positive
from ..core.gate import Gate
from ..core.systems import Matrices, static
from ..estimation.postfilter import Postfilter
from ..estimation.unscented import ModelFailure, NonlinearModel, SigmaPointFilter
from ..linear.covariances import checked_covariance, covariance_factor
from ..linear.frozen import Immutable
from ..linear.labels import positions_of
from .arguments import Names, checked_L
from .base import Clip, Plan, Query, checked_labels, checked_state
from .proposals import Filters, checked_filters

SIGMA_POINTS = "sigma points"


class NonlinearStateQuery(Query, Immutable):
    """Publish an estimate of ``z = L(x)``, where x is the state of a nonlinear system.

    The output of `sys` is the sum of the participants' readings. Noise is added to that sum, and a
    square-root sigma-point filter then estimates the state. Two data sets are adjacent if they
    differ in one participant's readings by at most `bound`, so **the guarantee does not rest on
    the model**, and its code never sees a reading.

    Parameters
    ----------
    sys : NonlinearIOSystem
        In discrete or continuous time. It may vary with t, which is 0 at the first step. Its
        inputs that are not known are white noise, and may enter in any way.
    L : matrix, list of state names, or function of the state, optional
        What is published. By default it is every state.
    bound, norm, count, clip
        As for `FilterQuery`.
    known_inputs : list of str or int, optional
        The inputs that are public signals. In continuous time they are held over each step.
    initial_state, initial_covariance : array_like
        The public mean and covariance of the state at the first step. Each covariance is a
        matrix, its diagonal, or one variance.
    QN : array_like, optional
        The covariance of the noise inputs; the identity by default.
    RN : array_like, optional
        The covariance of further noise that is added to the output. In continuous time, `QN` and
        `RN` are intensities, as in `control.lqe` and `discretize`.
    dt : float, optional
        The sampling period of a continuous-time `sys`.
    labels : list of str, optional
        Names of the published signals.

    Examples
    --------
    A population that grows logistically, and is counted by 20 observers:

    >>> herd = ct.nlsys(lambda t, x, w, params: x + 0.1 * x * (1 - x / 500) + 2 * w,
    ...                 states=["animals"], inputs=1, outputs=1, dt=True)
    >>> query = dpc.NonlinearStateQuery(herd, bound=1, norm=1, count=20, initial_state=50,
    ...                                 initial_covariance=100, RN=25)
    >>> readings, truth = dpc.simulate(query, 100, rng=0)
    >>> released = dpc.design(query, dpc.Budget(1, 1e-5)).release(readings)
    >>> released.output_labels, float(released.std[-1].round())
    (['animals'], 3.0)
    """

    _kind = _family = "nonlinear state"
    _holds_code = _filters_after_noise = True

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        L: ArrayLike | Names | Callable[[Array], ArrayLike] | None = None,
        *,
        bound: float,
        norm: float = 2,
        count: int = 1,
        clip: Clip | None = None,
        known_inputs: Names | None = None,
        initial_state: ArrayLike,
        initial_covariance: ArrayLike,
        QN: ArrayLike | None = None,
        RN: ArrayLike | None = None,
        dt: float | None = None,
        labels: str | Sequence[str] | None = None,
    ) -> None:
        self.sys, self.dt = _checked_system(sys), _sampling_period(sys, dt)
        self._protect(checked_adjacency(bound, norm, np.eye(sys.noutputs), clip), count)
        self.norm, self.signal_labels = self.adjacency.norm, tuple(sys.output_labels)
        self.L, names = _published(L, sys.state_labels)
        known = () if known_inputs is None else known_inputs
        self.known_inputs = tuple(positions_of("known_inputs", known, sys.input_labels))
        self._input_labels = tuple(sys.input_labels[index] for index in self.known_inputs)
        if initial_state is None or initial_covariance is None:
            raise ValueError(
                "a nonlinear filter must start near the truth, so give both initial_state and "
                "initial_covariance, from public knowledge"
            )
        self.initial_state = checked_state(initial_state, sys.nstates)
        noises = sys.ninputs - len(self.known_inputs)
        covariances = self.initial_covariance, self.QN, self.RN = (
            checked_covariance(initial_covariance, sys.nstates),
            checked_covariance(1 if QN is None else QN, noises, "QN", "noise inputs"),
            checked_covariance(0 if RN is None else RN, sys.noutputs, "RN", "outputs"),
        )
        if QN is not None and not noises:
            raise ValueError("QN is for the noise inputs of sys, but it has none; add them to sys")
        factors = [covariance_factor(each).T for each in covariances]
        try:
            self._model = NonlinearModel(
                sys, self.L, self.known_inputs, float(self.dt), self.initial_state, factors
            )
        except ModelFailure as failure:
            raise ValueError(
                f"{failure}, at t = 0 for states within two deviations of initial_state; correct "
                "it, or narrow initial_covariance"
            ) from failure.__cause__
        self._direct_inputs = tuple(self._input_labels[at] for at in self._model.direct_inputs())
        self.labels = checked_labels(names if labels is None else labels, self._model.outputs)
        same = "bound norm count clip known_inputs initial_state initial_covariance RN labels"
        options = {name: getattr(self, name) for name in same.split()}
        self._seal(sys, self.L, QN=self.QN if noises else None, dt=dt, **options)

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the summed readings between adjacent data."""
        return self._sensitivity_through(self._prefilter(None))

    def _prefilter(self, budget: object) -> Matrices:
        return static(frozen(np.eye(len(self.signal_labels))))

    def _together(self, queries: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(queries) > 1:
            raise TypeError("a NonlinearStateQuery stands alone; join the models into one sys")
        return queries

    def _checked_filters(self, queries: Sequence[Any], prefilters: Any, postfilter: Any) -> Filters:
        if not (postfilter is None or (isinstance(postfilter, str) and postfilter == SIGMA_POINTS)):
            raise ValueError("a NonlinearStateQuery has its own filter, so leave postfilter out")
        before, _, dt = checked_filters(queries, prefilters, "kalman", has_models=True)
        return before, SIGMA_POINTS, dt

    def _source(self, plan: Plan, prefilter: Matrices) -> Source:
        return self._skippable(plan, prefilter)

    def _postfilter(self, plan: Plan, gate: Gate) -> Postfilter:
        return SigmaPointFilter(self._model, plan.prefilters[0].D, gate.noise_levels)

    @property
    def _dropouts(self) -> str:
        return "alike"

    def _fields(self) -> dict[str, Any]:
        """All but the code, which a digest cannot hold."""
        sys = self.sys
        return self._common_fields(self.adjacency) | {
            "names": [sys.state_labels, sys.input_labels, sys.output_labels, list(self.labels)],
            "L": None if callable(self.L) else self.L,
            **{name: getattr(self, name) for name in ("norm", "known_inputs", "QN", "RN")},
            "initial_state": self.initial_state,
            "initial_covariance": self.initial_covariance,
        }

    def _subject(self) -> str:
        return self._protection("the measured signal", self.norm)

    def __repr__(self) -> str:
        return f"<NonlinearStateQuery of {', '.join(self.labels)}: protects {self._describe()}>"


def _checked_system(sys: Any) -> ct.NonlinearIOSystem:
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise TypeError(
            f"sys must be a NonlinearIOSystem, got {type(sys).__name__}; make one with "
            "control.nlsys, or use dpc.StateQuery for a linear model"
        )
    if not sys.nstates or not sys.noutputs or sys.ninputs is None:
        raise ValueError(
            "sys must have states and outputs, and state its sizes; give control.nlsys states=, "
            "inputs= and outputs="
        )
    return sys


def _sampling_period(sys: ct.NonlinearIOSystem, dt: Any) -> float | bool:
    if not sys.dt:
        if dt is None:
            raise ValueError(
                "sys is in continuous time, so give the sampling period as dt=; if its update "
                "function returns the next state, give control.nlsys the dt instead"
            )
        return positive("dt", dt)
    if dt is not None and dt != sys.dt:
        raise ValueError(f"sys is already discrete-time, with dt={sys.dt}; leave dt={dt} out")
    return sys.dt


def _published(L: Any, states: Sequence[str]) -> tuple[Any, list[str] | None]:
    """L as a matrix or a function, and the names of its outputs if those are states."""
    if callable(L):
        return L, None
    return checked_L(list(states) if L is None else L, states)
