"""The arithmetic of shares, against exact fractions and the laws' own distribution functions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.stats

import dpcontrol as dpc
from dpcontrol.core.adjacency import checked_adjacency
from dpcontrol.core.blocks import Tile, TiledBlock
from dpcontrol.core.certificate import Source
from dpcontrol.core.contributions.readings import Readings
from dpcontrol.core.gate import Batch
from dpcontrol.core.noise import integers
from dpcontrol.core.noise.bits import RandomBits
from dpcontrol.core.noise.laws import GAUSSIAN, LAPLACE
from dpcontrol.core.shares import SharedGate
from dpcontrol.core.systems import Matrices, static

exact = np.vectorize(Fraction, otypes=[object])
APPROXIMATE, PURE = dpc.Budget(1, 1e-5), dpc.Budget(1, 0)
BUDGETS = pytest.mark.parametrize("budget", [APPROXIMATE, PURE], ids=["gaussian", "laplace"])
UNIT_LAWS = {GAUSSIAN: scipy.stats.norm(), LAPLACE: scipy.stats.laplace(scale=0.5**0.5)}
LAWS = pytest.mark.parametrize("law", UNIT_LAWS, ids=["gaussian", "laplace"])


def seeded(seed=0):
    return RandomBits(np.random.default_rng(seed))


def source(gain=1.0, clip=(0, 3), size=10, bound=1):
    gain = np.atleast_2d(np.array(gain, dtype=float))
    return Source(
        static(gain), Readings(checked_adjacency(bound, 1, np.eye(gain.shape[1]), clip), size)
    )


def numbers_sent(gate, values):
    return gate.split(0, values, RandomBits()).sum(axis=0).view(np.int64).astype(object)


@LAWS
@pytest.mark.parametrize(("sigma", "cell_bits"), [(2.5, 24), (2.5, 0), (9.0, 0), (9.0, 2)])
def test_whole_number_noise_is_the_rounded_real_one(law, sigma, cell_bits, monkeypatch):
    """Cells as wide as sigma are far from flat, so a fault in the rejection would show."""
    monkeypatch.setattr(integers, "GRID_BITS", cell_bits)
    noise = integers.integer_noise(sigma, 2, 8000, seeded(), law).view(np.int64).ravel()
    edges = np.concatenate([[-1e9], np.arange(-round(2 * sigma), 2 * sigma) + 0.5, [1e9]])
    expected = np.diff(UNIT_LAWS[law].cdf(edges / sigma)) * noise.size
    assert scipy.stats.chisquare(np.histogram(noise, edges)[0], expected).pvalue > 1e-3


@LAWS
@pytest.mark.parametrize("sigma", [2.0**25, 1.3 * 2.0**40, 1.99 * 2.0**55])
def test_large_noise_fills_every_low_bit(law, sigma):
    noise = integers.integer_noise(sigma, 1, 50_000, seeded(1), law)[0]
    assert scipy.stats.kstest(noise.view(np.int64) / sigma, UNIT_LAWS[law].cdf).pvalue > 1e-3
    for shift in range(0, int(np.log2(sigma)) - 6, 4):
        digits = (noise >> np.uint64(shift) & np.uint64(15)).astype(int)
        assert scipy.stats.chisquare(np.bincount(digits)).pvalue > 1e-4


@BUDGETS
@pytest.mark.parametrize("servers", [2, 3])
def test_the_parties_and_their_imitation_have_one_distribution(budget, servers):
    gate = SharedGate([source([[1], [0]]), source([[0.5], [-0.25]])], budget, None, servers)
    bits, steps = seeded(), 20_000
    sent = [gate.split(kind, np.full((1, steps), y), bits) for kind, y in [(0, 7.0), (1, 2.0)]]
    real = gate.decode([gate.add_noise(sums, bits) for sums in sum(sent)])
    blocks = [TiledBlock([Tile([0], 0, np.full((1, 1, steps), y))], steps) for y in (7.0, 2.0)]
    batch = Batch(blocks, [None, None], np.zeros((0, steps)))
    imitated = gate.run(gate.start(), batch, bits)[0].channel
    assert gate.decode(list(sum(sent)))[:, 0].tolist() == [4, -0.5]
    assert gate.noise_levels == pytest.approx(gate.sigma * servers**0.5)
    assert real.std(axis=1) == pytest.approx(gate.noise_levels, rel=0.03)
    assert (scipy.stats.ks_2samp(real, imitated, axis=1).pvalue > 1e-3).all()


@pytest.mark.parametrize("reading", [0.0, 3.0])
@pytest.mark.parametrize("seen", [[0, 1], [0, 2], [1, 2]])
def test_all_shares_but_one_are_uniform_whatever_the_data(reading, seen):
    gate = SharedGate([source()], APPROXIMATE, None, 3)
    first, second = gate.split(0, np.full((1, 20_000), reading), seeded())[seen, 0]
    for shift in map(np.uint64, range(0, 64, 4)):
        pairs = (first >> shift) % np.uint64(16) * np.uint64(16) + (second >> shift) % np.uint64(16)
        assert scipy.stats.chisquare(np.bincount(pairs.astype(int))).pvalue > 1e-4


@BUDGETS
@pytest.mark.parametrize("horizon", [None, 50])
@pytest.mark.parametrize(("size", "end"), [(1, 1e3), (10**6, 10.0)])
def test_the_charge_covers_the_worst_rounding_at_every_step(budget, horizon, size, end):
    generator = np.random.default_rng(size)
    gain = generator.normal(size=(2, 3))
    gate = SharedGate([source(gain, (-end, end), size)], budget, horizon, 2)
    first = generator.uniform(-end, end, (3, 400))
    second = np.nextafter(first, 0) * (1 - generator.integers(2, size=400) * 1e-9)
    moved = (numbers_sent(gate, second) - numbers_sent(gate, first)) * Fraction(gate.grid)
    extra = (moved - exact(gain) @ (exact(second) - exact(first))).astype(float)
    norm = 1 if budget.pure else 2
    worst = np.linalg.norm(extra, norm, axis=0).max() * gate.most_steps ** (1 / norm)
    assert 0 < worst <= gate.sensitivity - gate.change <= gate.change / 1000
    assert gate.sigma >= gate.sensitivity * budget.noise_multiplier


@BUDGETS
@pytest.mark.parametrize("size", [1, 537, 2**24])
@pytest.mark.parametrize("clip", [(0, 4), (-7.3, 1), (0, 1e-3)])
def test_the_largest_sum_with_forty_sigmas_for_each_server_does_not_wrap(budget, size, clip):
    gate = SharedGate([source([[1, 0.3]], clip, size)], budget, None, 3)
    assert gate.most_steps >= 2**24
    for reading, end in zip((-1e300, 1e300), clip, strict=True):
        total = size * numbers_sent(gate, np.full((2, 1), reading))[0, 0]
        noise = int(np.sign(reading)) * 3 * 40 * int(gate.sigma / gate.grid + 1)
        decoded = gate.decode([np.array([[n % 2**64]], dtype=np.uint64) for n in (total, noise)])
        expected = size * 1.3 * end + np.sign(reading) * 120 * gate.sigma
        assert decoded[0, 0] == pytest.approx(expected)


def test_a_seeded_run_does_not_depend_on_its_blocks():
    gate, values = SharedGate([source([[1], [2]])], PURE, None, 3), np.ones((1, 6))
    zeros = np.zeros((2, 6), dtype=np.uint64)
    for part, data in (
        (lambda *given: gate.split(0, *given), values),
        (gate.add_noise, zeros),
    ):
        bits = seeded()
        blocks = [part(data[:, :2], bits), part(data[:, 2:], bits)]
        assert np.array_equal(np.concatenate(blocks, axis=-1), part(data, seeded()))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (source(clip=None), "finite clip"),
        (source(clip=(0, None)), "finite clip"),
        (source(clip=(0, 1e15)), "64-bit"),
        (source(1e10, clip=(0, 1e300)), "64-bit"),
        (source(size=2**50), "64-bit"),
        (source()._replace(prefilter=Matrices(*np.full((4, 1, 1), 0.5))), "without states"),
    ],
)
def test_what_cannot_be_proved_is_refused(bad, message):
    with pytest.raises(dpc.DesignError, match=message):
        SharedGate([bad], APPROXIMATE, None, 2)


def test_bad_arguments():
    for servers in (1, 2.5, 10**6):
        with pytest.raises(ValueError, match="servers"):
            SharedGate([source()], PURE, None, servers)
    gate = SharedGate([source()], PURE, None, 2)
    for values in ([[np.nan]], [[np.inf]], [1.0], [[1.0], [2.0]]):
        with pytest.raises(ValueError, match="readings"):
            gate.split(0, values, RandomBits())
