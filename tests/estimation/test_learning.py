"""The learned postfilter keeps its promises on any channel."""

import json
import warnings

import numpy as np
import pytest

from dpcontrol.estimation.learning import Learner, Ratio

MEAN = {"ratio": Ratio(5.0, 5 * np.sqrt(3)), "limits": (0.0, 10.0)}
KINDS = {
    "plain": (1, [], {}),
    "seasons": (1, [7, 24.5, 35040], {"scale": 0.1}),
    "laplace": (1, [12], {"heavy_tails": True, "limits": (0.0, np.inf)}),
    "groups": (11, [12], {}),
    "mean": (2, [], MEAN),
    "means": (6, [12], MEAN),
}


@pytest.fixture(params=KINDS)
def case(request):
    """A learner, and a channel for it."""
    rows, seasons, keywords = KINDS[request.param]
    rng, t = np.random.default_rng(0), np.arange(150)
    noise = np.linspace(2, 3, rows)
    signal = 40 + 9 * np.sin(np.pi * t / 6) + 30 * (t > 90) + rng.normal(size=(rows, 150)).cumsum(1)
    channel = signal + noise[:, None] * rng.normal(size=signal.shape)
    return Learner(noise, seasons, **keywords), channel


def test_blocks_and_checkpoints_change_no_bit(case):
    learner, channel = case
    values, std, last = learner.run(learner.start(), channel)
    for cuts in (np.arange(1, 150), [0, 1, 12, 12, 13, 100]):
        state, parts = learner.start(), []
        for index, block in enumerate(np.split(channel, cuts, axis=1)):
            *part, state = learner.run(state, block)
            parts.append(part)
            if index % 25 < 4:
                text = json.dumps(learner.to_json(state), allow_nan=False)
                state = learner.from_json(json.loads(text))
        np.testing.assert_array_equal(np.concatenate(parts, axis=2), [values, std])
        assert learner.to_json(state) == learner.to_json(last)


def test_a_run_leaves_its_arguments_alone(case):
    learner, channel = case
    state = learner.run(learner.start(), channel[:, :50])[2]
    before = learner.to_json(state)
    channel.flags.writeable = False
    learner.run(state, channel[:, 50:])
    assert learner.to_json(state) == before


def test_the_state_does_not_grow(case):
    learner, channel = case
    state = learner.run(learner.start(), channel)[2]
    fields = [learner.to_json(each) for each in (learner.start(), state)]
    shapes = [{name: np.shape(x) for name, x in each.items()} for each in fields]
    assert shapes[0] == shapes[1]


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
    learner, channel = case
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for wild in wild_channels((len(channel), length)):
            *causal, state = learner.run(learner.start(), wild)
            for values, std in (causal, learner.smooth(wild), learner.forecast(wild, 3)):
                assert np.isfinite(values).all()
                assert (std >= 0).all()
            assert all(np.isfinite(matrix).all() for matrix in learner.identify(wild))
            json.dumps(learner.to_json(state), allow_nan=False)


def test_a_damaged_state_is_refused():
    learner = Learner([1.0], [7])
    good = learner.to_json(learner.start())
    name = next(key for key in good if key != "step")
    other = Learner([1.0], [9])
    for bad in (
        None,
        {},
        other.to_json(other.start()),
        good | {"step": -1},
        good | {"step": 2**60},
        good | {name: "text"},
        good | {name: [float("nan")] * len(good[name])},
    ):
        with pytest.raises((ValueError, TypeError), match="learned state"):
            learner.from_json(bad)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="noise"):
        Learner([0.0], [])
    with pytest.raises(ValueError, match="season"):
        Learner([1.0], [-7])
    with pytest.raises(ValueError, match="two entries"):
        Learner([1.0], [], **MEAN)
    with pytest.raises(ValueError, match="channel"):
        Learner([1.0], []).smooth(np.zeros((2, 5)))
