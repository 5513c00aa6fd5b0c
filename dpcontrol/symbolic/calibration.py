"""The paper's noise multiplier, from the tail of the privacy loss."""

import sympy as sp
from sympy.stats import Normal, cdf

from .arguments import Expression, as_scalar


def kappa(*, epsilon: Expression, delta: Expression) -> Expression:
    r"""Derive the paper's noise multiplier from the privacy loss's tail.

    Gaussian noise of deviation sigma hides a unit change if the privacy loss,
    the log ratio of the two output densities, exceeds `epsilon` with
    probability at most `delta`. This solves for the smallest such sigma.

    Parameters
    ----------
    epsilon, delta : Symbol, expression or number
        The budget, with ``epsilon > 0`` and ``0 < delta < 1``.

    Returns
    -------
    sympy.Expr
        Sigma per unit of sensitivity.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol import symbolic
    >>> symbolic.kappa(epsilon=sp.log(2), delta=0.05).evalf(5)
    2.6457
    """
    epsilon, delta = as_scalar(epsilon, "epsilon"), as_scalar(delta, "delta")
    if epsilon.is_positive is False:
        raise ValueError(f"epsilon must be positive and finite, not {epsilon}")
    if (delta * (1 - delta)).is_positive is False:
        raise ValueError(f"delta must lie strictly between 0 and 1, not {delta}")

    sigma, eps = sp.symbols("sigma epsilon", positive=True, cls=sp.Dummy)
    z, K = sp.symbols("z K", real=True, cls=sp.Dummy)

    def log_density(output: Expression, mean: int) -> Expression:
        return -((output - mean) ** 2) / (2 * sigma**2)  # Up to a shared constant.

    output = 1 + sigma * z  # With z standard normal.
    loss = sp.expand(log_density(output, 1) - log_density(output, 0))

    # The loss rises with z, so P(loss > eps) <= delta exactly when the z at which
    # it reaches eps is at least K, the point with P(z > K) = delta. That z rises
    # with sigma, so the smallest sigma is the one positive root of equality.
    (crossing,) = sp.solve(loss - eps, z)
    roots = sp.solve(crossing - K, sigma)
    (smallest,) = (root for root in roots if root.subs({K: 0, eps: 1}) > 0)

    tail = sp.Dummy("delta")
    (quantile,) = sp.solve((1 - cdf(Normal("z", 0, 1))(z)).rewrite(sp.erf) - tail, z)
    quantile = quantile.replace(sp.erfinv, lambda x: erfcinv(1 - x))
    return smallest.subs({K: quantile.subs(tail, delta), eps: epsilon})


class erfcinv(sp.erfcinv):
    """SymPy's function, with an evaluation that stays accurate for a tiny delta."""

    def _eval_evalf(self, prec: int) -> Expression:
        (x,) = self.args
        if not (x.is_number and x.is_positive):
            return None
        digits = prec + int(abs(sp.log(x, 10)))  # Enough for 1 - x to keep all of x.
        return sp.erfinv(1 - x).evalf(digits)
