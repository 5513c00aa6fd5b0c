"""Devices, servers and the aggregator together give what the mechanism promises."""

import control as ct
import numpy as np
import pytest
import scipy.stats
from populations import correlated, drifting, filters, total

import dpcontrol as dpc

CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
WIDE = (-1e4, 1e4)
EXACT = dpc.Budget(1e6, 1e-5)


def through_servers(mechanism, shares, **options):
    """`shares` holds each device's (servers, channel, time)."""
    ids, shares = range(len(shares)), np.array(shares)
    sums = [
        bytes(mechanism.server(k, rng=k).step(shares[:, k], ids=ids))
        for k in range(mechanism.servers)
    ]
    aggregator = mechanism.aggregator()
    return aggregator.step(sums, **options), aggregator.std


def shares_of(mechanism, readings):
    listed = readings if isinstance(readings, list) else [readings]
    return [
        mechanism.device(index).step(track.reshape(1, -1, track.shape[-1]))
        for index, kind in enumerate(listed)
        for track in kind
    ]


@pytest.mark.parametrize("servers", [2, 3])
@pytest.mark.parametrize(
    "queries",
    [
        total(5, clip=(-3, 3)),
        [dpc.FilterQuery(each, bound=each.bound, count=3, clip=(-2, 2)) for each in filters()],
        correlated(clip=WIDE),
        [correlated(clip=WIDE), drifting(clip=(-1e6, 1e6))],
    ],
)
def test_the_error_is_as_predicted(queries, servers, budget):
    mechanism = dpc.design(queries, budget, trusted=False, servers=servers)
    readings, truth = dpc.simulate(queries, 8000, rng=0)
    shares = shares_of(mechanism, readings)
    assert shares[0].dtype == np.uint64 and shares[0].shape[::2] == (servers, 8000)
    for released in through_servers(mechanism, shares)[0], mechanism.release(readings, rng=0).y:
        error = np.sum((released - truth.y)[:, 20:] ** 2, axis=0).mean()
        assert error == pytest.approx(mechanism.mse, rel=0.08)


def test_devices_form_their_own_increments(budget):
    query = dpc.StateQuery(
        CAR,
        [[0, 1]],
        bound=10,
        count=17,
        presence="varying",
        statistic="mean",
        clip=(-1e6, 1e6),
        max_count=1000,
    )
    mechanism, scores = dpc.design(query, budget, trusted=False, servers=2), []
    for seed in range(4):
        readings, truth = dpc.simulate(query, 600, rng=seed)
        released, std = through_servers(mechanism, shares_of(mechanism, readings))
        scores.append(((released - truth.y) / std)[:, 2:])
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_an_absent_participants_device_sends_the_same_kind_of_shares():
    query = dpc.SeriesQuery(1, clip=(0, 3), window=1, statistic="mean")
    mechanism = dpc.design(query, EXACT, trusted=False, servers=2)
    readings = np.repeat([[1.0], [2], [np.nan]], 4000, axis=1)
    shares = shares_of(mechanism, readings)
    np.testing.assert_allclose(through_servers(mechanism, shares)[0], 1.5, atol=0.02)
    assert len(np.unique(np.array(shares)[:, :, -1])) == 1  # The mark of the design.
    for server in (0, 1):
        for bits in (np.s_[:], np.s_[::-1]):
            views = [
                each[server, :-1].ravel().view(np.uint8).reshape(-1, 8)[:, bits][:, 0]
                for each in shares
            ]
            counts = [np.bincount(view // 16, minlength=16) for view in views]
            assert scipy.stats.chisquare(np.ravel(counts)).pvalue > 1e-6


def test_owners_and_their_dropouts(budget):
    plant = ct.ss(0.9 * np.eye(3), np.eye(3, 6), np.eye(3), np.eye(3, 6, 3), dt=1)
    query = dpc.StateQuery(plant, [[1, 1, 1]], owners=[[0], [2]], bound=1, clip=WIDE)
    mechanism = dpc.design(query, budget, trusted=False, servers=2)
    readings, truth = dpc.simulate(query, 8000, rng=0)
    readings[0, 4000:] = np.nan
    shares = [mechanism.device(k, missing=0).step(readings[None, 2 * k, None]) for k in (0, 1)]
    released, std = through_servers(mechanism, shares, public=readings[1:2])
    assert std[0, -1] > 1.1 * std[0, 3999] and std[0, 3999] == pytest.approx(mechanism.rmse)
    assert np.std((released - truth.y) / std) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "query",
    [
        dpc.SeriesQuery(1, clip=(0, 3), window=1, count=3),
        dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 0.01]], 1), 1, bound=1, count=3, clip=(0, 3)),
        total(3, clip=(0, 3)),
    ],
)
def test_a_mismatch_loses_one_step_and_the_release_goes_on(query, tmp_path):
    mechanism = dpc.design(query, EXACT, trusted=False, servers=2)
    devices, aggregator = [mechanism.device() for _ in range(3)], mechanism.aggregator()
    servers = [mechanism.server(k) for k in (0, 1)]

    def sums(*senders):
        shares = np.array([device.step(1.0) for device in devices])
        return [servers[k].step(shares[ids, k], ids=ids) for k, ids in enumerate(senders)]

    first = sums([0, 1, 2], [2, 1, 0])
    assert aggregator.step(first) == pytest.approx([3], abs=0.1)
    with pytest.raises(ValueError, match="different participants"):
        aggregator.step(sums([0, 1, 2], [0, 1]))
    aggregator.checkpoint(tmp_path / "state.json")
    aggregator = mechanism.aggregator(resume=tmp_path / "state.json")
    assert aggregator.step(sums([0, 1, 2], [0, 1, 2])) == pytest.approx([3], abs=0.1)
    assert np.isfinite(aggregator.step(sums([0, 1], [1, 0]))).all() and aggregator.steps == 4
    with pytest.raises(ValueError, match="each step once"):
        aggregator.step(first)


def test_a_design_with_servers_is_saved_and_needs_a_clip(budget, tmp_path):
    mechanism = dpc.design(total(clip=(0, 1)), budget, trusted=False, servers=3)
    mechanism.save(tmp_path / "design.json")
    assert repr(dpc.load(tmp_path / "design.json")) == repr(mechanism)
    assert mechanism.rmse == pytest.approx(3**0.5 * mechanism.sigma)
    with pytest.raises(dpc.DesignError, match="finite clip"):
        dpc.design(total(), budget, trusted=False, servers=2)
    with pytest.raises(ValueError, match="servers"):
        dpc.design(total(), budget, trusted=False, servers=1)


def test_a_dropout_among_positions_names_varying_presence(budget):
    query = dpc.StateQuery(CAR, [[0, 1]], bound=3, count=3, clip=WIDE)
    mechanism = dpc.design(query, budget, trusted=False, servers=2)
    with pytest.warns(dpc.ModelWarning, match='presence="varying"'):
        through_servers(mechanism, shares_of(mechanism, np.ones((2, 5))))
