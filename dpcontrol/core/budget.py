"""Privacy budgets, and the noise that meets them."""

from dataclasses import dataclass, field

from flint import arb

from .balls import above, precision
from .calibration import laplace
from .calibration.gaussian import PRECISION, delta_at, least
from .checks import real

EPSILON_RANGE = (1e-12, 1e6)
SMALLEST_DELTA = 1e-300


@dataclass(frozen=True)
class Budget:
    """An (epsilon, delta) guarantee for one release.

    For adjacent data ``d`` and ``d'`` and any set of outcomes ``S``::

        P(release(d) in S) <= exp(epsilon) * P(release(d') in S) + delta

    Parameters
    ----------
    epsilon : float
        From 1e-12 to 1e6. Smaller is more private.
    delta : float
        From 1e-300 to just under 1, for Gaussian noise. Choose it well below 1 / participants.
        Or 0, for pure differential privacy by Laplace noise; the query's bound must then be in
        the l1 norm.
    calibration : {"exact", "kappa"}
        "exact" is the least noise that suffices (Balle and Wang, 2018). "kappa" is the
        closed form of Le Ny and Pappas, which adds more.

    Attributes
    ----------
    noise_multiplier : float
        The noise's standard deviation per unit of sensitivity, rounded up. The sensitivity is in
        the l2 norm, or in l1 if the budget is pure.
    pure : bool
        Whether delta is 0.

    Examples
    --------
    >>> round(dpc.Budget(epsilon=1, delta=1e-5).noise_multiplier, 6)
    3.730632
    >>> round(dpc.Budget(epsilon=1, delta=0).noise_multiplier ** 2, 6)
    2.0
    """

    epsilon: float
    delta: float
    calibration: str = "exact"
    noise_multiplier: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        epsilon, delta = checked_epsilon(self.epsilon), checked_delta(self.delta, or_zero=True)
        if self.calibration not in ("exact", "kappa"):
            raise ValueError(f"calibration must be 'exact' or 'kappa', got {self.calibration!r}")
        if self.calibration == "kappa":
            multiplier = kappa(epsilon=epsilon, delta=delta)
        elif delta == 0:
            multiplier = laplace.multiplier(epsilon)
        else:
            multiplier = least(
                lambda m: delta_at(epsilon, sensitivity=1, sigma=m) <= delta,
                start=kappa(epsilon=epsilon, delta=delta),
            )
        object.__setattr__(self, "epsilon", epsilon)
        object.__setattr__(self, "delta", delta)
        object.__setattr__(self, "noise_multiplier", multiplier)

    @property
    def pure(self) -> bool:
        """Whether delta is 0, so that the noise is Laplace and not Gaussian."""
        return self.delta == 0

    def __reduce__(self) -> tuple[type, tuple[float, float, str]]:
        return Budget, (self.epsilon, self.delta, self.calibration)


def kappa(*, epsilon: float, delta: float) -> float:
    """The noise multiplier of Le Ny and Pappas (Theorem 2), rounded up.

    ``kappa = (K + sqrt(K**2 + 2 epsilon)) / (2 epsilon)``, where a standard normal variable
    exceeds ``K`` with probability ``delta``.

    Parameters
    ----------
    epsilon, delta : float
        As for `Budget`, with delta above 0. Keywords only, because the paper writes them in both
        orders.

    Returns
    -------
    float

    Examples
    --------
    >>> round(dpc.kappa(epsilon=np.log(2), delta=0.05), 2)
    2.65
    """
    epsilon, delta = checked_epsilon(epsilon), checked_delta(delta)
    with precision(PRECISION):
        quantile = arb(2).sqrt() * arb(2 * delta).erfcinv()
        return above((quantile + (quantile * quantile + 2 * epsilon).sqrt()) / (2 * epsilon))


def checked_budget(budget: object) -> Budget:
    if not isinstance(budget, Budget):
        raise TypeError(
            f"budget must be a Budget, got {type(budget).__name__}; "
            "write dpc.Budget(epsilon=..., delta=...)"
        )
    return budget


def checked_epsilon(value: object) -> float:
    epsilon = real("epsilon", value)
    low, high = EPSILON_RANGE
    if not low <= epsilon <= high:
        raise ValueError(f"epsilon must be positive, from {low:g} to {high:g}, got {epsilon}")
    return epsilon


def checked_delta(value: object, *, or_zero: bool = False) -> float:
    delta = real("delta", value)
    if or_zero and delta == 0:
        return 0.0
    if not SMALLEST_DELTA <= delta < 1:
        span = f"at least {SMALLEST_DELTA:g} and below 1"
        raise ValueError(
            f"delta must be 0, or {span}, got {delta}"
            if or_zero
            else f"delta must be {span}, got {delta}; Gaussian noise cannot give delta = 0"
        )
    return delta
