"""Series and groups that lie far below their noise."""

import numpy as np
import pytest

from dpcontrol.core.evidence import Evidence
from dpcontrol.estimation.learned import LearnedPostfilter

T = np.arange(1000)
FROM_ZERO = (0.0, np.inf)


def run(learner, channel):
    return learner.run(learner.start(), Evidence(channel, channel[:0]))[0][:2]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    ("rate", "target"), [(0.5, 7), (20, 20), (0.5 + 300 * np.exp(-(((T - 600) / 30) ** 2)), 27)]
)
def test_sparse_counts_in_laplace_noise(rate, target):
    rng = np.random.default_rng(0)
    learner = LearnedPostfilter([120 * np.sqrt(2)], limits=FROM_ZERO, heavy_tails=True)
    counts = rng.poisson(rate, (20, 1, 1000))
    found = [run(learner, each + rng.laplace(0, 120, 1000)) for each in counts]
    values, std = np.swapaxes(found, 0, 1)
    assert rms(values - counts) < target
    assert np.mean(np.abs(values - counts) <= 1.96 * std) > 0.9


def test_a_burst_in_an_empty_series_is_shown_and_then_forgotten():
    truth = np.where((T >= 500) & (T < 520), 50.0, 0.0)[None]
    noisy = truth + np.random.default_rng(0).normal(size=1000)
    errors = run(LearnedPostfilter([1.0], limits=FROM_ZERO), noisy)[0] - truth
    assert np.abs(errors[0, 500:530]).max() < 4 and rms(errors[0, 600:]) < 0.1


def feeders(rng):
    load = 1 + 0.5 * np.sin(np.arange(1500) * np.pi / 24)
    return np.geomspace(0.03, 0.5, 12)[:, None] * load * rng.gamma(25, 1 / 25, (12, 1500))


@pytest.mark.parametrize("total", [False, True])
def test_faint_groups_have_true_errors_and_no_bias(total):
    rng = np.random.default_rng(0)
    learner = LearnedPostfilter(np.ones(12 + total), seasons=[48], limits=(0, 12), total=total)
    truth = feeders(rng)
    rows = np.vstack([truth, truth.sum(axis=0)])[: 12 + total]
    channels = rows + rng.normal(size=(5, *rows.shape))
    values, std = np.swapaxes([run(learner, channel) for channel in channels], 0, 1)
    errors = values - truth
    assert rms(errors) < (0.08 if total else 0.11) and 1 / 1.5 < rms(std) / rms(errors) < 1.5
    assert abs(errors.sum(axis=1).mean()) < 0.05 * truth.sum(axis=0).mean()
    covariance = learner.covariance(None, Evidence(channels[0], rows[:0]))
    assert 1 / 1.6 < np.sqrt(covariance.sum(axis=(0, 1)).mean()) / rms(errors.sum(axis=1)) < 1.6


@pytest.mark.parametrize("total", [False, True])
@pytest.mark.parametrize("groups", [2, 12])
def test_a_loud_group_among_empty_ones_is_no_worse_than_its_noise(groups, total):
    rng = np.random.default_rng(0)
    truth = np.zeros((groups + total, 1000))
    truth[0] = rng.uniform(0, 100, 1000)
    truth[groups:] = truth[0]
    noise = rng.normal(size=truth.shape)
    learner = LearnedPostfilter(np.ones(len(truth)), limits=FROM_ZERO, total=total)
    errors = run(learner, truth + noise)[0] - truth[:groups]
    assert rms(errors[0]) < 1.03 * rms(noise[0]) and rms(errors[1:]) < 0.15
