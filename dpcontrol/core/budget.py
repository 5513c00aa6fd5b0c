"""Privacy budgets, and the Gaussian noise that meets them."""

from dataclasses import dataclass, field

from flint import arb

from .balls import above, precision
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
        From 1e-300 to just under 1. Choose it well below 1 / participants.
    calibration : {"exact", "kappa"}
        "exact" is the least noise that suffices (Balle and Wang, 2018). "kappa" is the
        closed form of Le Ny and Pappas, which adds more.

    Attributes
    ----------
    noise_multiplier : float
        The noise's standard deviation per unit of l2 sensitivity, rounded up.

    Examples
    --------
    >>> round(dpc.Budget(epsilon=1, delta=1e-5).noise_multiplier, 6)
    3.730632
    """

    epsilon: float
    delta: float
    calibration: str = "exact"
    noise_multiplier: float = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        epsilon, delta = checked_epsilon(self.epsilon), checked_delta(self.delta)
        if self.calibration not in ("exact", "kappa"):
            raise ValueError(f"calibration must be 'exact' or 'kappa', got {self.calibration!r}")
        multiplier = kappa(epsilon=epsilon, delta=delta)
        if self.calibration == "exact":
            multiplier = least(
                lambda m: delta_at(epsilon, sensitivity=1, sigma=m) <= delta, start=multiplier
            )
        object.__setattr__(self, "epsilon", epsilon)
        object.__setattr__(self, "delta", delta)
        object.__setattr__(self, "noise_multiplier", multiplier)

    def __reduce__(self) -> tuple[type, tuple[float, float, str]]:
        return Budget, (self.epsilon, self.delta, self.calibration)


def kappa(*, epsilon: float, delta: float) -> float:
    """The noise multiplier of Le Ny and Pappas (Theorem 2), rounded up.

    ``kappa = (K + sqrt(K**2 + 2 epsilon)) / (2 epsilon)``, where a standard normal variable
    exceeds ``K`` with probability ``delta``.

    Parameters
    ----------
    epsilon, delta : float
        As for `Budget`. Keywords only, because the paper writes them in both orders.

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


def checked_delta(value: object) -> float:
    delta = real("delta", value)
    if not SMALLEST_DELTA <= delta < 1:
        raise ValueError(
            f"delta must be at least {SMALLEST_DELTA:g} and below 1, got {delta}; "
            "Gaussian noise cannot give delta = 0"
        )
    return delta
