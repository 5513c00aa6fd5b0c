import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc
from dpcontrol.core.gate import Gate
from dpcontrol.core.histograms import TAILS, Histograms, Quantiles
from dpcontrol.core.noise.bits import RandomBits
from dpcontrol.data.pooled import reduce_readings

BUDGET = dpc.Budget(0.3, 1e-5)
PURE = dpc.Budget(0.3, 0)
SHAPES = {
    "tiny": (lambda rng, size: rng.lognormal(-14, 0.5, size), (0, 1e3)),
    "huge": (lambda rng, size: rng.exponential(1e12, size), (0, 1e20)),
    "negative": (lambda rng, size: -rng.gamma(3, size=size), (-1e5, 1e5)),
    "negative range": (lambda rng, size: -rng.gamma(3, size=size), (-1e5, 0)),
    "both signs": (lambda rng, size: rng.normal(20, 50, size), (-1e6, 1e6)),
    "narrow band": (lambda rng, size: rng.normal(293, 2, size), (0, 1e4)),
    "band in an offset range": (lambda rng, size: rng.normal(293, 2, size), (100, 1e4)),
    "rare": (lambda rng, size: rng.uniform(1, 2, size) * (rng.random(size) < 0.02), (0, 1e3)),
}


@pytest.mark.parametrize("budget", [BUDGET, PURE], ids=["gaussian", "pure"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_range_fits_data_of_any_scale(shape, budget):
    draw, within = SHAPES[shape]
    data = draw(np.random.default_rng(0), (2000, 50))
    low, high = dpc.choose_clip(data, budget, within=within, rng=1)
    assert within[0] <= low < high <= within[1]
    assert np.mean((low <= data) & (data <= high)) > 0.97
    assert high - low < 2 * np.ptp(data)


@pytest.mark.parametrize("budget", [BUDGET, PURE, dpc.Budget(1e-12, 0)], ids=str)
@pytest.mark.parametrize("data", [np.empty((0, 5)), np.ones((3, 900)), np.full((9, 2), np.nan)])
def test_too_few_participants_leave_the_public_range(data, budget):
    assert dpc.choose_clip(data, budget, within=(-5, 100), rng=0) == (-5, 100)


@pytest.mark.parametrize("reading", [0.0, 5.0, -1e308, 1e308, 5e-324, math.inf])
@pytest.mark.parametrize(
    "within", [(0, 10), (-8e307, 8e307), (5, math.nextafter(5, 6)), (0, 1e-320)]
)
def test_extreme_data_gives_a_range_and_no_warning(reading, within):
    low, high = dpc.choose_clip(np.full((900, 1), reading), dpc.Budget(1, 0), within=within, rng=0)
    assert within[0] <= low < high <= within[1]


def test_a_long_table_counts_participants_and_not_rows():
    data = np.random.default_rng(0).uniform(0, 3, (600, 4))
    table = pd.DataFrame({"who": np.repeat(np.arange(600), 4), "kWh": data.ravel()})
    options = {"budget": BUDGET, "within": (0, 1e4), "rng": 3}
    shuffled = table.sample(frac=1, random_state=0)
    assert dpc.choose_clip(shuffled, id="who", value="kWh", **options) == dpc.choose_clip(
        data, **options
    )
    flooded = pd.concat([table, pd.DataFrame({"who": -1, "kWh": np.full(50_000, 900.0)})])
    assert dpc.choose_clip(flooded, id="who", value="kWh", **options)[1] < 6


@pytest.mark.parametrize(
    "budget", [BUDGET, dpc.Budget(1, 1e-5, "kappa"), dpc.Budget(30, 0.3), PURE], ids=str
)
@pytest.mark.parametrize("participants", [0, 400, 5000])
def test_all_the_noise_together_spends_the_budget(monkeypatch, budget, participants):
    """A round costs what it does if one participant moves from a bin to another, or leaves."""
    costs, run = [], Gate.run

    def recorded(gate, *arguments):
        moved, sigma = min(gate.width, 2), Fraction(gate.sigma)
        costs.append(moved * math.sqrt(2) / sigma if budget.pure else moved / sigma**2)
        return run(gate, *arguments)

    monkeypatch.setattr(Gate, "run", recorded)
    dpc.choose_clip(np.ones((participants, 2)), budget, within=(0, 9), rng=0)
    assert (
        0.999 < sum(costs) / (budget.epsilon if budget.pure else budget.noise_multiplier**-2) <= 1
    )


def test_a_participant_moves_one_count_whatever_their_readings():
    rng = np.random.default_rng(0)
    others, edges = rng.normal(size=(30, 200)), np.linspace(0.5, 4, 7)

    def counts(data, tail):
        histograms = Histograms(
            reduce_readings(data, Quantiles()), dpc.Budget(1e6, 0), 8, 1, RandomBits(rng)
        )
        found = histograms.histogram(lambda lows, highs: highs - lows, tail, edges)
        with pytest.raises(ValueError, match="horizon"):
            histograms.histogram(lambda lows, highs: highs, tail, edges)
        return found.round()

    for tail in (0, len(TAILS) - 1):
        for own in (np.linspace(-1, 1, 200), np.resize([-1e308, 1e308, np.nan], 200)):
            change = counts(np.vstack([own, others]), tail) - counts(others, tail)
            assert sorted(change) == [0] * 7 + [1]


@pytest.mark.parametrize("within", [None, 5, (1, 1), (0, math.inf), (0, None), (0, 1, 2), "ab"])
def test_a_bad_range_is_refused(within):
    with pytest.raises(ValueError, match="within must be"):
        dpc.choose_clip(np.ones((5, 5)), BUDGET, within=within)


def test_a_seed_is_not_private():
    with pytest.warns(dpc.NotPrivateWarning) as caught:
        dpc.choose_clip(np.ones((5, 5)), BUDGET, within=(0, 1), rng=0)
    assert [warning.filename for warning in caught] == [__file__]
