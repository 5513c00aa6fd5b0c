"""The exact privacy curve of Laplace noise, in ball arithmetic.

With noise of scale b, which has standard deviation ``sqrt(2) b``, a shift of l1 norm d changes the
density by a factor of at most ``exp(d / b)``. So ``epsilon = d / b`` holds with delta = 0. The
worst shift for the whole curve lies along one axis; docs/proof.md says why.
"""

from flint import arb

from ..balls import above, precision

# The noise is this much larger than it has to be. Then epsilons such as ten times 0.1, whose floats
# add up to a hair over 1, are truly within a total of 1.
SLACK = 2.0**-48


def multiplier(epsilon: float) -> float:
    """The standard deviation for each unit of l1 sensitivity, rounded up."""
    with precision():
        return above(arb(2).sqrt() / epsilon * (1 + SLACK))


def mu_of(pure_epsilon: float) -> float:
    """The least mu for which every (epsilon, 0) release is mu-Gaussian private, rounded up.

    It is ``-2 Phi^-1(1 / (1 + e^epsilon))``: the Gaussian trade-off curve is convex, so it lies
    under the two straight lines of the pure one if it passes through their corner.
    """
    if pure_epsilon == 0:
        return 0.0
    with precision(256):
        return above(arb(8).sqrt() * (2 / (1 + arb(pure_epsilon).exp())).erfcinv())


def delta_at(epsilon: float, *, pure_epsilon: float) -> float:
    """The least delta at `epsilon`, rounded up."""
    if epsilon >= pure_epsilon:
        return 0.0
    with precision():
        return min(above(-((arb(epsilon) - pure_epsilon) / 2).expm1()), 1.0)


def epsilon_at(delta: float, *, pure_epsilon: float) -> float:
    """The least epsilon at `delta`, rounded up."""
    with precision():
        return min(max(above(pure_epsilon + 2 * arb(-delta).log1p()), 0.0), pure_epsilon)
