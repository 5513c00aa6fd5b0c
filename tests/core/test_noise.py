import os
import warnings
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
import scipy.stats
from scipy.special import ndtri

import dpcontrol as dpc
from dpcontrol.core.noise import sampler as noise
from dpcontrol.core.noise.calibrated import add_calibrated
from dpcontrol.core.noise.laws import GAUSSIAN, LAPLACE

BUDGET = dpc.Budget(1, 1e-5)


class Scripted(noise.RandomBits):
    """Gives these first words, and a fixed pattern for any further bits."""

    MORE = 0x9E3779B97F4A7C15

    def __init__(self, words):
        self._words = np.array(words, dtype=np.uint64)

    def words(self, count):
        assert count == len(self._words)
        return self._words

    def continuation(self, prefix):
        return self.MORE


LAWS = pytest.mark.parametrize("law", [GAUSSIAN, LAPLACE], ids=["gaussian", "laplace"])


def exact_quantile(tail, law):
    if law is LAPLACE:
        return mp.log(2 * tail) / mp.sqrt(2)
    start = float(ndtri(float(tail)))
    return mp.findroot(lambda z: mp.log(mp.ncdf(z)) - mp.log(tail), start)


def test_noise_is_normal_and_white():
    sample = dpc.gaussian_mechanism(np.full(400_000, 7.0), 2, BUDGET, rng=0)
    unit = (sample - 7) / (2 * BUDGET.noise_multiplier)
    assert scipy.stats.kstest(unit, "norm").pvalue > 0.01
    assert unit.std() == pytest.approx(1, abs=0.004)
    assert abs(np.mean(unit[1:] * unit[:-1])) < 0.005


def test_a_pure_budget_gives_white_laplace_noise_for_the_l1_change():
    bits = noise.RandomBits(np.random.default_rng(0))
    sample = add_calibrated(
        np.full((400, 1000), 7.0), l2=1, l1=3, budget=dpc.Budget(2, 0), bits=bits
    )
    unit = (sample.ravel() - 7) / 1.5
    assert sample.shape == (400, 1000)
    assert scipy.stats.kstest(unit, "laplace").pvalue > 0.01
    assert abs(np.mean(unit[1:] * unit[:-1])) < 0.01
    with pytest.raises(ValueError, match="cannot give delta = 0"):
        dpc.gaussian_mechanism(0, 1, dpc.Budget(2, 0))


def test_secure_noise_has_the_right_size():
    sample = dpc.gaussian_mechanism(np.zeros(10**6), 1, BUDGET)
    assert sample.std() == pytest.approx(BUDGET.noise_multiplier, rel=0.007)  # Ten deviations.


@LAWS
def test_every_sample_is_the_exactly_rounded_real_one(law):
    generator = np.random.default_rng(1)
    words = generator.integers(2**64, size=320, dtype=np.uint64)
    words >>= np.arange(320, dtype=np.uint64) % np.uint64(64)  # Out to the furthest tails.
    values = generator.normal(size=(2, 1, 320)) * np.array([1e3, 1e-14])[:, None, None]
    scales = noise.noise_scales(np.array([3.7]))
    noisy = noise.add_noise(values, scales, Scripted(words), law)[0]
    grid, more = scales[0, 0], Scripted.MORE
    with mp.workdps(60):
        for word, high, low, result in zip(words.tolist(), *values[:, 0], noisy, strict=True):
            tail = (mp.mpf(word >> 1) + mp.mpf(more) / (2**64 - 1)) / 2**64
            real = mp.mpf(high) + low + 3.7 * exact_quantile(tail, law) * (1 if word & 1 else -1)
            assert result == mp.nint(real / grid) * grid


@LAWS
def test_values_on_the_edge_of_a_cell_are_settled_exactly(law):
    word, scales = 2**63 + 1, noise.noise_scales(np.array([1.0]))
    grid = scales[0, 0]
    with mp.workdps(60):
        quantile = exact_quantile(
            (mp.mpf(2**62) + mp.mpf(Scripted.MORE) / (2**64 - 1)) / 2**64, law
        )
        edge = grid / 2 - quantile
        high, low = float(edge), float(edge - float(edge))
    for nudge, cell in ((1e-28, grid), (-1e-28, 0)):
        values = np.array([[[high]], [[low + nudge]]])
        assert noise.add_noise(values, scales, Scripted([word]), law)[0, 0] == cell


@LAWS
def test_the_quantile_function_is_as_accurate_as_the_core_assumes(law):
    tails = 2.0 ** -np.random.default_rng(0).uniform(1, 64, 300)
    with mp.workdps(40):
        worst = max(
            abs(near - exact_quantile(mp.mpf(tail), law))
            for near, tail in zip(law.quantile(tails), tails, strict=True)
        )
    assert worst < noise.QUANTILE_ERROR / 20


@pytest.mark.parametrize("value", [0, 1, np.pi, 1e-300, 1e6 / 3])
def test_all_values_share_one_grid(value):
    sample = dpc.gaussian_mechanism(np.full(2000, value), 1, BUDGET)
    cells = [Fraction(number) * 2**23 for number in sample]
    assert all(cell.denominator == 1 for cell in cells)
    assert 0.35 < np.mean([cell.numerator % 2 for cell in cells]) < 0.65


def test_default_noise_comes_from_the_operating_system(monkeypatch):
    monkeypatch.setattr(os, "urandom", lambda size: b"\x55" * size)
    assert len(set(dpc.gaussian_mechanism(np.zeros(9), 1, BUDGET))) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform has no fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_does_not_repeat_the_noise(traffic, budget):
    mechanism = dpc.output_perturbation(traffic, budget)
    mechanism.release(np.zeros((200, 8)))
    reader, writer = os.pipe()
    child = os.fork()
    try:
        values = mechanism.stream().step(np.zeros((200, 8))).tobytes()
        if not child:
            os.write(writer, values)
    finally:
        if not child:
            os._exit(0)
    os.close(writer)
    theirs = os.read(reader, 64)
    os.close(reader)
    os.waitpid(child, 0)
    assert len(theirs) == 64
    assert theirs != values


def test_only_a_seed_warns_and_repeats():
    with pytest.warns(dpc.NotPrivateWarning) as caught:
        first, second = (dpc.gaussian_mechanism(0, 1, BUDGET, rng=0) for _ in range(2))
    assert first == second
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        np.random.seed(0)
        first = dpc.gaussian_mechanism([0, 0], 1, BUDGET)
        np.random.seed(0)
        assert (first != dpc.gaussian_mechanism([0, 0], 1, BUDGET)).any()


@pytest.mark.parametrize(
    ("value", "sensitivity", "message"),
    [
        (np.nan, 1, "finite"),
        (1, 0, "sensitivity"),
        (1, np.nan, "sensitivity"),
        (2**53 + 1, 1, "double precision"),
        ([2**60 + 129, 0.5], 1, "double precision"),
        (1, 1e-200, "rescale"),
    ],
)
def test_refusals(value, sensitivity, message):
    with pytest.raises(ValueError, match=message):
        dpc.gaussian_mechanism(value, sensitivity, BUDGET)
