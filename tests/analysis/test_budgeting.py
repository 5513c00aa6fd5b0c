"""What `error_curve` and `smallest_epsilon` count for a series."""

import numpy as np
import pytest

import dpcontrol as dpc

MEAN = dpc.SeriesQuery("1h", clip=(0, 3), window=4, statistic="mean")
SUM = dpc.SeriesQuery("1h", clip=(0, 3), window=4)


def test_the_user_is_told_that_noise_alone_is_counted():
    with pytest.warns(UserWarning, match="noise alone"):
        epsilon = dpc.smallest_epsilon(SUM, 6 * 3.730631635, delta=1e-5)
    assert epsilon == pytest.approx(1, rel=1e-3)
    curve = dpc.error_curve(SUM, [1, 2], delta=1e-5)
    assert "noise alone" in repr(curve) and "noise alone" in curve.plot().axes[0, 0].get_ylabel()


@pytest.mark.parametrize(
    ("function", "argument"), [(dpc.smallest_epsilon, 1), (dpc.error_curve, [1])]
)
def test_only_a_mean_over_a_private_number_takes_that_number(function, argument):
    with pytest.raises(ValueError, match="give present="):
        function(MEAN, argument, delta=1e-5)
    with pytest.raises(ValueError, match="present is only for"):
        function(SUM, argument, delta=1e-5, present=300)
    with pytest.raises(ValueError, match="present must be"):
        function(MEAN, argument, delta=1e-5, present=0)


def test_the_error_of_a_mean_is_in_its_own_units():
    """Nothing can be learned of a mean that jumps at random, so noise alone is its real error."""
    with pytest.warns(UserWarning, match="noise alone"):
        epsilon = dpc.smallest_epsilon(MEAN, 0.1, delta=1e-5, present=300)
    assert dpc.error_curve(MEAN, [epsilon], delta=1e-5, present=300).rmse == pytest.approx(
        0.1, 1e-3
    )
    means = np.random.default_rng(0).uniform(0.5, 2.5, 1000)
    released = dpc.design(MEAN, dpc.Budget(epsilon, 1e-5)).release(np.tile(means, (300, 1)), rng=0)
    assert np.std(released.outputs - means) == pytest.approx(0.1, rel=0.15)
