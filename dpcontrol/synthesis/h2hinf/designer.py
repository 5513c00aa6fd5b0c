"""Redesign the filter of output perturbation, trading its error against its sensitivity."""

from ...core.budget import Budget, checked_budget
from ...core.checks import positive
from ...core.errors import DesignError
from ...mechanism import Mechanism
from ...queries import Queries, StateQuery, as_queries
from ..perturbation import exact_plants, require_fixed_filter_fits
from .all_filters import capped_design, optimal_design

_METHODS = "optimal", "lmi", "observer"


def h2hinf_synthesis(
    queries: Queries,
    budget: Budget,
    *,
    method: str = "optimal",
    scaling: float | None = None,
    solver: str | None = None,
    max_gain: float | None = None,
) -> Mechanism:
    """Filter each participant's signal with the privacy noise in mind, then add that noise.

    The noise grows with the filters' H-infinity gain, so a filter that is calmer than Kalman's
    often has the lower total error (Le Ny and Pappas, section IV). With q outputs and the noise
    multiplier m, this minimises::

        sum_i count_i * H2(error_i)^2 + q * m^2 * max_i (bound_i * Hinf(filter_i))^2

    If several queries have `shared_inputs`, their errors do not simply add. The predicted error is
    still the true one, but the filters need not be the best, and there is no lower bound.

    Parameters
    ----------
    queries : StateQuery or list of StateQuery
    budget : Budget
    method : {"optimal", "lmi", "observer"}
        "optimal" searches all stable linear filters, and gives `Mechanism.lower_bound`. The others
        are the paper's sufficient conditions: Theorem 5, for stable models, and Theorem 6.
    scaling : float, optional
        For the LMIs: the weight of the protected signal against the noise. 1 gives them as
        printed, with a result that depends on the units. By default it is searched for.
    solver : str, optional
        For the LMIs: the SDP solver. By default the best one that is installed.
    max_gain : float, optional
        Minimise the estimation error alone, with each filter's gain from the protected signal at
        most this. The sensitivity is that gain times the query's bound.

    Returns
    -------
    Mechanism

    Raises
    ------
    DesignError
        If no filter is found, or the problem is too large. "optimal" takes up to 100 queries, each
        with up to 100 states, 30 signals and 30 outputs. No method takes `owners`, or presence that
        varies.

    See Also
    --------
    tradeoff_curve : The least error at each sensitivity.

    Examples
    --------
    >>> car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
    >>> speed = dpc.StateQuery(car, [[0, 1 / 200]], private=[0], bound=100, count=200)
    >>> budget = dpc.Budget(np.log(3), 0.05)
    >>> round(dpc.output_perturbation(speed, budget).rmse, 3)
    0.48
    >>> best = dpc.h2hinf_synthesis(speed, budget)
    >>> round(best.rmse, 3), best.mse < 1.01 * best.lower_bound
    (0.152, True)
    """
    state_queries(queries)
    budget = checked_budget(budget)
    if not (isinstance(method, str) and method in _METHODS):
        raise ValueError(f'method must be "optimal", "lmi" or "observer", got {method!r}')
    if method != "optimal":
        from .lmi import lmi_design

        return lmi_design(
            queries, budget, method=method, scaling=scaling, solver=solver, max_gain=max_gain
        )
    for name, value in (("scaling", scaling), ("solver", solver)):
        if value is not None:
            raise ValueError(
                f'{name}={value!r} is for the LMIs, which method="optimal" does not use; '
                'leave it out, or choose method="lmi" or "observer"'
            )
    if max_gain is None:
        return optimal_design(queries, budget)
    return capped_design(queries, budget, positive("max_gain", max_gain))


def state_queries(queries: Queries) -> tuple[StateQuery, ...]:
    """The queries, checked to have the models that an estimator is designed from."""
    listed = as_queries(queries)
    if not isinstance(listed[0], StateQuery):
        raise DesignError(
            f"queries must be StateQuery objects, got a {type(listed[0]).__name__}: H2/H-infinity "
            "synthesis needs a model; use dpc.output_perturbation, two_stage or zero_forcing"
        )
    require_fixed_filter_fits(listed, "H2/H-infinity synthesis")
    if any(query.owners is not None for query in listed):
        raise DesignError(
            "H2/H-infinity synthesis bounds one gain for each filter, and owners= needs one for "
            "each owner; use dpc.design, dpc.two_stage or dpc.output_perturbation"
        )
    if exact_plants(listed):
        raise DesignError(
            "H2/H-infinity synthesis bounds each filter's gain from the readings, so it makes no "
            "use of exact_readings=True with private_inputs; leave that out, or use dpc.design"
        )
    return listed
