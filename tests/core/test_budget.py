import itertools
import pickle

import dp_accounting
import mpmath as mp
import numpy as np
import pytest

import dpcontrol as dpc


def true_delta(epsilon, multiplier):
    with mp.workdps(120):
        epsilon, mu = mp.mpf(epsilon), 1 / mp.mpf(multiplier)
        return mp.ncdf(mu / 2 - epsilon / mu) - mp.exp(epsilon) * mp.ncdf(-mu / 2 - epsilon / mu)


@pytest.mark.parametrize(
    ("epsilon", "delta", "kappa", "exact"),
    [
        (np.log(2), 0.05, 2.645673885, 1.672788813),
        (np.log(3), 0.05, 1.756339873, 1.255923665),
        (1, 1e-5, 4.379070281, 3.730631635),
    ],
)
def test_known_multipliers(epsilon, delta, kappa, exact):
    assert dpc.kappa(epsilon=epsilon, delta=delta) == pytest.approx(kappa, abs=1e-9)
    assert dpc.Budget(epsilon, delta, "kappa").noise_multiplier == pytest.approx(kappa, abs=1e-9)
    assert dpc.Budget(epsilon, delta).noise_multiplier == pytest.approx(exact, abs=1e-9)


GRID = list(itertools.product([1e-6, 1e-3, 0.1, 1, 20, 800], [1e-30, 1e-20, 1e-6, 0.05, 0.5, 0.9]))
RANDOM = (10 ** np.random.default_rng(0).uniform([-6, -30], [2.9, -0.05], (40, 2))).tolist()


@pytest.mark.parametrize(("epsilon", "delta"), GRID + RANDOM)
def test_exact_multiplier_suffices_and_is_the_least(epsilon, delta):
    multiplier = dpc.Budget(epsilon, delta).noise_multiplier
    assert true_delta(epsilon, multiplier) <= delta < true_delta(epsilon, multiplier * (1 - 1e-14))
    assert true_delta(epsilon, dpc.kappa(epsilon=epsilon, delta=delta)) <= delta


def test_agrees_with_dp_accounting():
    theirs = dp_accounting.get_sigma_gaussian(0.3, 1e-20)
    assert dpc.Budget(0.3, 1e-20).noise_multiplier == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("bad", [np.nan, 0, -1, np.inf, 1e7, 10**400])
def test_bad_epsilon_is_refused(bad):
    with pytest.raises(ValueError, match="epsilon"):
        dpc.Budget(bad, 0.01)
    with pytest.raises(ValueError, match="epsilon"):
        dpc.kappa(epsilon=bad, delta=0.01)


@pytest.mark.parametrize("bad", [np.nan, 1e-301, -0.1, 1, 2, np.inf])
def test_bad_delta_is_refused(bad):
    with pytest.raises(ValueError, match="delta"):
        dpc.Budget(1, bad)


@pytest.mark.parametrize("bad", ["1", None, True, 1j, [1]])
def test_non_numbers_are_refused(bad):
    with pytest.raises(TypeError, match="epsilon"):
        dpc.Budget(bad, 0.01)


def test_other_misuse():
    with pytest.raises(ValueError, match="calibration"):
        dpc.Budget(1, 0.01, "classic")
    with pytest.raises(TypeError):
        dpc.kappa(1, 0.01)
    with pytest.raises(AttributeError):
        dpc.Budget(1, 0.01).noise_multiplier = 0


def test_pickles():
    budget = dpc.Budget(1, 0.01, "kappa")
    assert pickle.loads(pickle.dumps(budget)).noise_multiplier == budget.noise_multiplier
