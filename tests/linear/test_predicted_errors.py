"""A predicted error is right, or the design is refused."""

import control as ct
import mpmath
import numpy as np
import pytest
import scipy.signal

import dpcontrol as dpc
from dpcontrol.core.systems import Matrices
from dpcontrol.linear.algebra import h2_squared

FAMILIES = {
    "butter": scipy.signal.butter,
    "bessel": scipy.signal.bessel,
    "cheby1": lambda order, *band, **form: scipy.signal.cheby1(order, 1, *band, **form),
    "cheby2": lambda order, *band, **form: scipy.signal.cheby2(order, 40, *band, **form),
    "ellip": lambda order, *band, **form: scipy.signal.ellip(order, 1, 40, *band, **form),
}
FORMS = "sections", "reversed sections", "rescaled sections", "roots", "coefficients", "companion"


def section(b0, b1, b2, _, a1, a2):
    return ct.ss([[-a1, -a2], [1, 0]], [[1], [0]], [[b1 - b0 * a1, b2 - b0 * a2]], [[b0]], True)


def norm_of_sections(sections):
    return np.linalg.norm(scipy.signal.sosfilt(sections, np.eye(1, 300_000)[0]))


def norm_of_coefficients(b, a):
    """Astrom's recursion in 200 digits. Rounding the coefficients may have made it infinite."""
    with mpmath.workdps(200):
        b, a = ([mpmath.mpf(float(value)) for value in part] for part in (b, a))
        first, total = a[0], 0
        while len(a) > 1:
            alpha, beta = a[-1] / a[0], b[-1] / a[0]
            if abs(alpha) >= 1:
                return np.inf
            total += beta * b[-1]
            b = [own - beta * other for own, other in zip(b, a[::-1], strict=True)][:-1]
            a = [own - alpha * other for own, other in zip(a, a[::-1], strict=True)][:-1]
        return float(mpmath.sqrt((total + b[0] ** 2 / a[0]) / first))


def random_filter(seed):
    """A filter in one of the forms, in any units, and the norm of its impulse response."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    family = FAMILIES[rng.choice(list(FAMILIES))]
    order, cutoff = int(rng.integers(2, 13)), 10 ** rng.uniform(-3, -0.4)
    if form in ("coefficients", "companion"):  # Most narrower ones round to unstable filters.
        cutoff = max(cutoff, 10 ** (-14 / order))
    shape = rng.choice(["lowpass", "lowpass", "highpass", "bandpass"])
    design = ((order + 1) // 2, [cutoff, 2 * cutoff]) if shape == "bandpass" else (order, cutoff)
    unit = 10.0 ** rng.integers(-9, 10)
    if form in ("coefficients", "companion"):
        b, a = family(*design, shape)
        if form == "coefficients":
            return ct.tf(unit * b, a, True), norm_of_coefficients(unit * b, a)
        A, B = np.vstack([-a[1:], np.eye(len(a) - 2, len(a) - 1)]), np.eye(len(a) - 1, 1)
        return ct.ss(A, B, unit * b[1:], 0, True), norm_of_coefficients([0, *unit * b[1:]], a)
    sections = family(*design, shape, output="sos")
    norm = unit * norm_of_sections(sections)
    if form == "roots":
        zeros, poles, gain = family(*design, shape, output="zpk")
        return scipy.signal.dlti(zeros, poles, unit * gain), norm
    chain = ct.series(*(section(*row) for row in sections[:: -1 if "reversed" in form else 1]))
    sizes = 2.0 ** (rng.integers(-30, 30, (chain.nstates, 1)) * ("rescaled" in form))
    A, B, C = chain.A * sizes / sizes.T, chain.B * sizes, chain.C / sizes.T
    return ct.ss(A, B, unit * C, unit * chain.D, True), norm


@pytest.mark.parametrize("seed", range(48))
def test_the_predicted_error_of_any_filter_in_any_form(seed, budget):
    sys, norm = random_filter(seed)
    bound = 10.0 ** (seed % 7 - 3)
    query = dpc.FilterQuery(sys, bound=bound, count=10)
    if norm == np.inf:
        with pytest.raises(dpc.DesignError):
            dpc.design(query, budget)
    else:
        expected = budget.noise_multiplier * bound * norm
        assert dpc.design(query, budget).rmse == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_release_has_the_predicted_error(seed, budget):
    sys, _ = random_filter(seed)
    query = dpc.FilterQuery(sys, bound=1, count=2)
    for designer in (dpc.two_stage, dpc.input_perturbation, dpc.output_perturbation):
        mechanism = designer(query, budget)
        noise = mechanism.release(np.zeros((2, 200_000)), rng=seed).outputs[20_000:]
        assert noise.std() == pytest.approx(mechanism.rmse, rel=0.15, abs=0)


def test_the_error_at_a_horizon():
    sections = scipy.signal.butter(8, 0.004, output="sos")
    chain = ct.series(*(section(*row) for row in sections))
    response = scipy.signal.sosfilt(sections, np.eye(1, 300)[0])
    found = h2_squared(Matrices(chain.A, chain.B, chain.C, chain.D), horizon=300)
    assert found == pytest.approx(response @ response, rel=1e-6, abs=0)
