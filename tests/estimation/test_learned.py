"""The learned postfilter keeps its promises on any channel."""

import json
import warnings
from itertools import pairwise

import numpy as np
import pytest

from dpcontrol.core.evidence import Evidence
from dpcontrol.estimation.learned import LearnedPostfilter

MEAN = {"ratio": (5.0, 5 * np.sqrt(3)), "limits": (0.0, 10.0)}
KINDS = {
    "plain": (1, {}),
    "seasons": (1, {"seasons": [7, 24.5, 35040], "scale": 0.1}),
    "laplace": (1, {"seasons": [12], "heavy_tails": True, "limits": (0.0, np.inf)}),
    "groups": (11, {"seasons": [12], "limits": (0.0, np.inf)}),
    "total": (4, {"seasons": [12], "limits": (0.0, 500.0), "total": True}),
    "mean": (2, MEAN),
    "means": (6, {"seasons": [12], **MEAN}),
}


def seen(channel, lost=None):
    channel = np.atleast_2d(channel)
    return Evidence(channel if lost is None else channel * ~lost, channel[:0], lost=lost)


def ahead(learner, state, rows, steps):
    future = Evidence.without_channel(rows, np.empty((0, steps)), state.bookmark.steps)
    return learner.forecast(state, future)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def wave(steps, size=5.0):
    return size * np.exp(np.sin(2 * np.pi * np.arange(steps) / 24))


@pytest.fixture(params=KINDS)
def case(request):
    """A learner, and a channel for it with some lost steps."""
    rows, keywords = KINDS[request.param]
    t, levels = (
        np.arange(150),
        np.linspace(
            2, 2 if keywords.get("limits", (1,))[0] == 0 and "ratio" not in keywords else 3, rows
        ),
    )
    signal = 9 + 9 * np.sin(np.pi * t / 6) + 30 * (t > 90) + noise(rows, 150).cumsum(1) / 3
    lost = np.isin(t, [0, 1, 20, *range(55, 75), 149])
    channel = signal + levels[:, None] * noise(rows, 150, seed=1)
    return LearnedPostfilter(levels, **keywords), seen(channel, lost)


def test_blocks_and_checkpoints_change_no_bit(case):
    learner, evidence = case
    whole, last = learner.run(learner.start(), evidence)
    for cuts in (range(151), [0, 0, 1, 12, 12, 13, 100, 150]):
        state, parts = learner.start(), []
        for index, span in enumerate(pairwise(cuts)):
            part, state = learner.run(state, evidence.during(*span))
            parts.append(part[:2])
            if index % 25 < 4:
                text = json.dumps(learner.saved(state), allow_nan=False)
                state = learner.resumed(json.loads(text), span[1])[1]
        np.testing.assert_array_equal(np.concatenate(parts, axis=2), whole[:2])
        assert learner.saved(state) == learner.saved(last)


def test_no_method_changes_its_arguments(case):
    learner, evidence = case
    state = learner.run(learner.start(), evidence.during(0, 50))[1]
    before = learner.saved(state)
    evidence.channel.flags.writeable = False
    for method in (learner.run, learner.smooth, learner.innovations, learner.covariance):
        method(state, evidence.during(50, 150))
    assert learner.saved(state) == before


def test_the_covariance_is_one_and_holds_the_standard_errors(case):
    learner, evidence = case
    std = learner.run(learner.start(), evidence)[0].std
    covariance = learner.covariance(learner.start(), evidence)
    np.testing.assert_allclose(np.diagonal(covariance).T, std**2)
    assert np.linalg.eigvalsh(covariance[..., 2:].T).min() > -1e-9


def wild_channels(shape):
    rng = np.random.default_rng(1)
    yield np.zeros(shape)
    yield np.full(shape, -1e12)
    yield rng.choice([-1.7e308, 1.7e308], shape)
    yield rng.choice([np.nan, np.inf, -np.inf, 0, 5e-324], shape)
    yield rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, shape)
    yield rng.normal(size=shape) * 10.0 ** rng.integers(0, 9, shape)
    yield np.broadcast_to(2.0 ** np.arange(shape[1]), shape)


@pytest.mark.parametrize("length", [0, 1, 2, 60])
def test_no_channel_raises_warns_or_gives_nan(case, length):
    learner, rows = case[0], len(case[1].channel)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for wild in map(seen, wild_channels((rows, length))):
            causal, state = learner.run(learner.start(), wild)
            for found in (causal, learner.smooth(None, wild), ahead(learner, state, rows, 3)):
                assert np.isfinite(found.values).all()
                assert (found.std >= 0).all()
            assert all(np.isfinite(matrix).all() for matrix in learner.identify(wild))
            learner.resumed(learner.saved(state), length)


def test_an_outage_teaches_nothing_and_the_season_keeps_its_phase():
    truth, t = 100 + wave(900), np.arange(900)
    learner, lost = LearnedPostfilter([1.0], seasons=[24]), (t >= 500) & (t < 611)
    evidence = seen(truth + noise(900), lost)
    (values,), (std,), _ = learner.run(learner.start(), evidence)[0]
    assert rms((values - truth)[lost]) < 0.6 and rms((values - truth)[611:660]) < 0.45
    assert std[499] < std[514] < std[610]
    assert rms((learner.smooth(None, evidence).values[0] - truth)[lost]) < 0.5
    assert np.isnan(learner.innovations(None, evidence)[0]).tolist() == (lost | (t == 0)).tolist()


@pytest.mark.parametrize(("scale", "guess"), [(1, 2), (0.1, 6)], ids=["sum", "mean"])
def test_nothing_is_known_before_the_first_measured_step(scale, guess):
    learner = LearnedPostfilter([1.0], limits=(2.0, 10.0), scale=scale)
    found = ahead(learner, learner.start(), 1, 2)
    assert (found.values == guess).all() and np.isinf(found.std).all()


def test_a_later_block_is_smoothed_with_all_that_was_learned():
    truth, learner = wave(1030), LearnedPostfilter([1.0], seasons=[24])
    evidence = seen(truth + noise(1030))
    state, later = learner.run(learner.start(), evidence.during(0, 1000))[1], np.s_[1000:]
    block, whole = (
        learner.smooth(state, evidence.during(1000, 1030)),
        learner.smooth(None, evidence),
    )
    assert rms(block.values - whole.values[:, later]) < 0.1
    assert rms(block.values - truth[later]) < 0.3
    with pytest.raises(ValueError, match="starts at step 1000"):
        learner.smooth(learner.start(), evidence.during(1000, 1030))


@pytest.mark.parametrize("rows", [1, 5])
def test_innovations_are_unit_white_noise_and_show_a_change_that_all_share(rows):
    truth = 50 + wave(3000) + 0.3 * noise(3000, seed=1).cumsum() + 12 * (np.arange(3000) >= 2990)
    learner = LearnedPostfilter(np.ones(rows), seasons=[24])
    found = learner.innovations(None, seen(truth + noise(rows, 3000)))
    steady = found[:, 200:2990]
    np.testing.assert_allclose(steady @ steady.T / 2790, np.eye(rows), atol=0.15)
    assert abs(np.mean(steady[:, 1:] * steady[:, :-1])) < 0.06
    assert found[:, 2990].min() > 4


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("when", [10, 40, 500])
@pytest.mark.parametrize("size", [100, 1e4, 1e8])
def test_one_spike_does_not_end_the_gain(rows, when, size):
    truth, learner = np.tile(wave(1000, 2), (rows, 1)), LearnedPostfilter([1] * rows, seasons=[24])
    calm = learner.run(learner.start(), seen(truth + noise(rows, 1000)))[0].values - truth
    truth[0, when] += size
    errors = learner.run(learner.start(), seen(truth + noise(rows, 1000)))[0].values - truth
    after = np.s_[when + 100 : when + 400]
    assert abs(errors[0, when]) < 4
    assert rms(errors[0, after]) < 1.25 * rms(calm[0, after])
    assert rms(errors[:, after]) < 1.25 * rms(calm[:, after])


@pytest.mark.parametrize("kind", ["steps", "sawtooth", "walk"])
def test_forecasts_far_above_the_noise_have_true_bands(kind):
    shapes = {
        "steps": np.repeat(noise(150), 7),
        "sawtooth": np.arange(1050) % 37 / 18,
        "walk": noise(1050).cumsum() / 5,
    }
    truth = 1000 * shapes[kind]
    learner, evidence, found = LearnedPostfilter([1.0]), seen(truth + noise(1050, seed=1)), []
    state = learner.run(learner.start(), evidence.during(0, 400))[1]
    for now in range(400, 1020, 5):
        values, std, _ = ahead(learner, state, 1, 24)
        found.append((values[0] - truth[now : now + 24], std[0]))
        state = learner.run(state, evidence.during(now, now + 5))[1]
    errors, std = np.swapaxes(found, 0, 1)
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.88 and rms(std) < 2 * rms(errors)


def test_a_damaged_state_is_refused():
    learner, other = (LearnedPostfilter([1.0], seasons=[period]) for period in (7, 9))
    good, broken = learner.saved(learner.start()), learner.start()
    broken.totals.groups.bank.filters[0, 0, 0] = np.nan
    for bad in (
        other.saved(other.start()),
        learner.saved(broken),
        good | {"bookmark": {"steps": -1}},
        good | {"bookmark": {"steps": 2**60}},
    ):
        with pytest.raises(ValueError, match="learned state"):
            learner.resumed(bad, 0)
    with pytest.raises(ValueError, match="learned state"):
        learner.from_version_2({"learned": {"step": 3, "totals.groups.bank": [1.0]}}, 3)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="levels"):
        LearnedPostfilter([0.0])
    with pytest.raises(ValueError, match="season"):
        LearnedPostfilter([1.0], seasons=[-7])
    with pytest.raises(ValueError, match="two entries"):
        LearnedPostfilter([1.0], **MEAN)
    with pytest.raises(ValueError, match="channel"):
        LearnedPostfilter([1.0]).smooth(None, seen(np.zeros((2, 5))))
