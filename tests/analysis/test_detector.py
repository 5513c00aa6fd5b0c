import warnings

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

LAWS = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "laplace": lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
    "both": lambda rng, shape: rng.normal(0, 0.5**0.5, shape) + rng.laplace(0, 0.5, shape),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("rate", "rows"), [(1e-2, 1), (1e-3, 1), (1e-3, 4)])
def test_false_alarms_come_at_the_stated_rate(law, rate, rows):
    noise = LAWS[law](np.random.default_rng(0), (rows, int(400 / rate)))
    # 400 are allowed, give or take 20. Far fewer would mean that changes are found late.
    assert 200 < dpc.Detector(rate).step(noise).sum() < 450


@pytest.mark.parametrize("shift", [2, -2])
def test_a_shift_of_either_sign_in_any_row_is_found_again_and_again(shift):
    innovations = np.zeros((3, 100))
    innovations[2, 40:] = shift
    alarms = np.flatnonzero(dpc.Detector(1e-4).step(innovations))
    assert 42 <= alarms[0] <= 46
    assert set(np.diff(alarms)) == {alarms[0] - 39}


def test_a_huge_innovation_is_an_alarm_at_once():
    detector = dpc.Detector(1e-4)
    assert [detector.step([size]) for size in (0, 5, 0, -20, np.inf)] == [0, 0, 0, 1, 1]


def test_steps_and_blocks_agree_and_gaps_are_passed_over():
    innovations = np.random.default_rng(1).normal(0.3, 1, (2, 700))
    whole = dpc.Detector(0.003).step(innovations)
    single, blocks = dpc.Detector(0.003), dpc.Detector(0.003)
    assert whole.any()
    assert [single.step(column) for column in innovations.T] == whole.tolist()
    parts = [blocks.step(part) for part in np.split(innovations, [0, 3, 400], axis=1)]
    assert (np.concatenate(parts) == whole).all()
    with_gaps = np.full((2, 1400), np.nan)
    with_gaps[:, ::2] = innovations
    assert (np.flatnonzero(dpc.Detector(0.003).step(with_gaps)) == 2 * np.flatnonzero(whole)).all()


@pytest.mark.parametrize("rate", [1e-15, 0.9])
def test_the_extreme_rates_work(rate):
    assert dpc.Detector(rate).step(np.full((1, 30), 3.0)).any()


def test_bad_arguments():
    for rate in (0, 1, 10_000, np.nan):
        with pytest.raises(ValueError, match="false_alarms is a rate per step"):
            dpc.Detector(rate)
    detector = dpc.Detector(1e-3)
    detector.step(0.5)
    with pytest.raises(ValueError, match="50 rows, but the steps before had 1"):
        detector.step(np.zeros(50))
    with pytest.raises(ValueError, match=r"got shape \(1, 1, 1\)"):
        detector.step([[[0]]])
    with pytest.raises(TypeError, match="innovations must hold real numbers"):
        detector.step(None)


def test_it_notices_a_jam_within_seven_steps():
    car = ct.ss(0.95, [[0.5, 0]], 1, [[0, 1]], dt=1)
    query = dpc.StateQuery(car, 1, bound=30, count=200, statistic="mean")
    mechanism, delays = dpc.design(query, dpc.Budget(1, 1e-5)), []
    runs = dpc.simulate(query, 60 * 200, rng=0).readings.reshape(200, 200, 60).swapaxes(0, 1)
    for seed, speeds in enumerate(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dpc.ModelWarning)
            released = mechanism.release(speeds - (np.arange(60) >= 30), rng=seed)
        alarms = dpc.Detector(1e-4).step(released.innovations)
        delays.append(1 + np.append(alarms[30:], True).argmax())  # Counting the jam's first step.
    assert np.median(delays) <= 7


def test_a_release_in_place_of_its_innovations_is_told_so():
    query = dpc.StateQuery(ct.ss(0.9, 1, 1, 0, dt=1), 1, bound=1)
    mechanism = dpc.design(query, dpc.Budget(1, 1e-5))
    for given in mechanism.release(np.zeros((1, 5))), mechanism.stream():
        with pytest.raises(TypeError, match=r"pass released\.innovations"):
            dpc.Detector(1e-3).step(given)
