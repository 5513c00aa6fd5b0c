"""Running totals under Laplace noise."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.compiler import kernels
from dpcontrol.core.tree.shape import most_blocks

TOTAL = ct.tf([1, 0], [1, -1], dt=True)
# The total, the total of the steps before, and a mixture with the reading itself.
THREE = ct.ss(1, 1, [[1], [1], [2]], [[1], [0], [-1]], dt=True)
PURE = dpc.Budget(1, 0)


def events(sys=TOTAL, bound=1, **options):
    return dpc.FilterQuery(sys, bound=bound, norm=1, **options)


def blocks(tree, steps):
    """The matrix from the readings to the channel."""
    matrix = np.zeros((steps, steps))
    for end in range(1, steps + 1):
        matrix[end - 1, end - max(length for length in tree if end % length == 0) : end] = 1
    return matrix


@pytest.mark.parametrize(("horizon", "rmse"), [(1024, 22.05), (10**4, 33.14), (10**6, 60.83)])
def test_design_takes_the_best_tree(horizon, rmse):
    mechanism = dpc.design(events(), PURE, horizon=horizon)
    assert mechanism.rmse == pytest.approx(rmse, abs=0.01)
    assert mechanism.reading_limit > 1e5


def test_a_short_total_has_no_tree():
    assert dpc.design(events(), PURE, horizon=20).tree is None


@pytest.mark.parametrize("tree", [(1,), (1, 2, 4, 8), (1, 3, 15), (1, 7)])
def test_the_worst_step_against_every_step(tree):
    counts = (np.tri(70) @ np.linalg.inv(blocks(tree, 70))).sum(axis=1).round()
    assert [most_blocks(tree, n) for n in range(1, 71)] == np.maximum.accumulate(counts).tolist()


@pytest.mark.parametrize("tree", [(1, 2, 4, 8), (1, 3, 15)])
@pytest.mark.parametrize("steps", [15, 29, 44])
def test_the_channel_its_sensitivity_and_the_errors_against_matrices(tree, steps):
    query = events(THREE, bound=2, count=3)
    mechanism = dpc.Mechanism(query, PURE, -0.5, -2 * THREE, horizon=steps, tree=tree)
    G = -0.5 * blocks(tree, steps)
    assert 1 <= mechanism.sensitivity / (2 * np.abs(G).sum(axis=0).max()) < 1.001

    readings = np.random.default_rng(0).normal(size=(3, steps))
    noisy, noise = (mechanism.release(k * readings, rng=0) for k in (1, 0))
    sums = readings.sum(axis=0)
    np.testing.assert_allclose((noisy.channel - noise.channel)[0], G @ sums, atol=1e-5)
    before = np.tri(steps, k=-1)
    F = np.array([np.tri(steps), before, 2 * before - np.eye(steps)])
    H = F @ np.linalg.inv(G)
    np.testing.assert_allclose(noisy.outputs, H @ noisy.channel[0], atol=1e-9)
    covariance = mechanism.sigma**2 * np.einsum("itk,jtk->ijt", H, H)
    np.testing.assert_allclose(noisy.covariance, covariance, atol=1e-7)
    np.testing.assert_allclose(np.square(noisy.std), np.einsum("iit->it", covariance), atol=1e-7)
    assert mechanism.mse == pytest.approx(np.trace(covariance).max())


def test_std_is_the_real_error():
    query = events(ct.ss(np.eye(40), np.eye(40), np.eye(40), np.eye(40), dt=True))
    mechanism = dpc.design(query, PURE, horizon=500)
    readings = np.random.default_rng(0).poisson(3, (1, 40, 500))
    runs = [mechanism.release(readings, rng=seed) for seed in range(10)]
    scaled = [(run.outputs - readings[0].cumsum(axis=1)) / run.std for run in runs]
    assert len(mechanism.tree) == 2 and np.mean(np.square(scaled)) == pytest.approx(1, rel=0.1)


def test_mixed_inputs_are_summed_before_the_tree():
    single = dpc.design(events(bound=3), PURE, horizon=300)
    mixed = dpc.design([events(3 * TOTAL), events(TOTAL, bound=2)], PURE, horizon=300)
    assert mixed.rmse == pytest.approx(single.rmse)
    several = dpc.design(events(events=3, spacing=10), PURE, horizon=300)
    assert several.rmse == pytest.approx(single.rmse)


def test_block_sums_lose_no_small_change_beside_large_ones():
    values = np.random.default_rng(0).normal(size=64) * np.tile([1e15, 1e-3], 32)
    channel = np.array([[values], [0 * values]])
    kernels("core.tree").sum_blocks(np.array([1, 8, 64]), 0, np.zeros((2, 1, 3)), channel)
    error = sum(map(Fraction, channel[:, 0, -1])) - sum(map(Fraction, values))
    assert abs(error) < 64 * 2.0**-103 * np.abs(values).sum()


def test_a_stream_goes_on_from_a_saved_design_and_a_small_checkpoint(tmp_path):
    mechanism = dpc.design(events(), PURE, horizon=10**6)
    readings = np.random.default_rng(0).poisson(3, (1, 4000))
    whole = mechanism.release(readings, rng=np.random.default_rng(1))
    mechanism.save(tmp_path / "design.json")
    rng, path = np.random.default_rng(1), tmp_path / "state.json"
    stream = mechanism.stream(rng=rng)
    parts = [stream.step(readings[:, :224]), stream.step(readings[:, 224])]
    parts.append(stream.step(readings[:, 225:3001]))
    stream.checkpoint(path)
    assert path.stat().st_size < 3000
    stream = dpc.load(tmp_path / "design.json").stream(rng=rng, resume=path)
    parts.append(stream.step(readings[:, 3001:]))
    np.testing.assert_array_equal(np.concatenate([np.ravel(part) for part in parts]), whole.outputs)
    np.testing.assert_array_equal(np.ravel(stream.std), whole.std[3001:])


@pytest.mark.parametrize(("first", "last"), [(1, 2), (2, 3), (7, 10), (5, 20), (0, 9)])
def test_an_outage_counts_as_zeros_and_std_allows_for_its_lost_blocks(first, last, tmp_path):
    mechanism = dpc.Mechanism(events(), PURE, 1, TOTAL, horizon=30, tree=(1, 3, 9))
    readings, journal = 1e4 * np.arange(1.0, 31)[None], tmp_path / "journal"
    readings[:, first:last] = 0
    stream = mechanism.stream(journal=journal)
    if first:
        stream.step(readings[None, :, :first])
    stream.skip(last - first)
    del stream
    (stream := mechanism.stream(journal=journal)).step(readings[:, last:])
    history, seen = stream.history(), np.r_[:first, last:30]
    np.testing.assert_allclose(history.outputs, readings.cumsum(), atol=300)
    # The blocks that were shown give each total in just one way.
    weights = np.linalg.solve(blocks((1, 3, 9), 30)[np.ix_(seen, seen)].T, np.tri(30)[:, seen].T)
    np.testing.assert_allclose(history.outputs, weights.T @ history.channel[0, seen], atol=1e-6)
    np.testing.assert_allclose(history.std, mechanism.sigma * np.linalg.norm(weights, axis=0))


def test_a_stream_that_began_with_the_design_before_trees_goes_on_with_it(tmp_path):
    query, state, journal = events(count=2), tmp_path / "state.json", tmp_path / "journal"
    stream = dpc.two_stage(query, PURE, horizon=1000).stream()
    stream.step(np.ones((2, 99)))
    stream.checkpoint(state)
    mechanism = dpc.design(query, PURE, horizon=1000)
    for steps, files in (100, {"resume": state}), (101, {}):
        (stream := mechanism.stream(journal=journal, **files)).step([1, 1])
        assert mechanism.tree and stream.std == pytest.approx(np.sqrt(2 * steps), rel=1e-4)
    with pytest.raises(ValueError, match="design"):
        dpc.design(query, PURE, horizon=999).stream(resume=state)


def test_the_audit_passes_the_claim_and_fails_one_level_of_it():
    mechanism = dpc.Mechanism(events(), dpc.Budget(3, 0), 1, TOTAL, horizon=9, tree=(1, 3, 9))
    assert dpc.audit(mechanism, trials=600, rng=0).passed
    assert not dpc.audit(mechanism, trials=600, budget=dpc.Budget(1, 0), rng=0).passed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": dpc.Budget(1, 1e-5)}, "delta"),
        ({"local": True}, "trusted aggregator"),
        ({"servers": 2}, "trusted aggregator"),
        ({"horizon": None}, "needs a horizon"),
        ({"horizon": 3}, "needs a horizon"),
        ({"tree": (2, 4)}, "start at 1"),
        ({"tree": (1, 4, 6)}, "multiple"),
        ({"tree": (1, 4, 4)}, "multiple"),
        ({"postfilter": 1}, "running total"),
        ({"queries": dpc.SeriesQuery(1, bound=1, norm=1), "postfilter": None}, "running total"),
    ],
)
def test_what_a_tree_does_not_cover_is_refused(changes, message):
    arguments = {"queries": events(clip=(0, 9)), "budget": PURE, "horizon": 20, "tree": (1, 4)}
    with pytest.raises(ValueError, match=message):
        dpc.Mechanism(**{"prefilters": 1, "postfilter": TOTAL, **arguments, **changes})
