"""`two_stage` for plants with owners and for shared disturbances."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import dpcontrol as dpc
from benchmarks.two_stage import chain
from dpcontrol.synthesis.two_stage import states

MEAN = np.ones((1, 12)) / 12
PAIRS = {"owners": np.arange(12).reshape(6, 2).tolist(), "bound": [1, 2, 3, 1, 2, 3]}


def household(pole=0.95, own=0.5, **options):
    """The weather is input 0, and reaches the reading too if `glare` is given."""
    sys = ct.ss(pole, [[0.5, own, 0]], 1, [[options.pop("glare", 0), 0, 0.1]], dt=1)
    return dpc.StateQuery(sys, options.pop("L", 1), shared_inputs=[0], **options)


def written_out_mse(mechanism):
    """The least error behind the mechanism's channel, by SciPy, with every participant apart."""
    blocks, common = [], []
    for query, prefilter in zip(mechanism.queries, mechanism.prefilters, strict=True):
        noise, shared = np.vstack([query.B, query.D]), list(query.shared_inputs)
        own = np.split(np.delete(noise, shared, axis=1), [query.nstates])
        public = np.eye(query.noutputs)[list(query.public)]
        blocks += [(query.A, own[0], query.C, own[1], public, query.L, prefilter.D)] * query.count
        common += [np.split(noise[:, shared].sum(axis=1), [query.nstates])] * query.count
    *parts, L, mixing = zip(*blocks, strict=True)
    A, B, C, D, public = (scipy.linalg.block_diag(*part) for part in parts)
    weather = [np.concatenate(part) for part in zip(*common, strict=True)]
    B, D, L = np.column_stack([B, weather[0]]), np.column_stack([D, weather[1]]), np.hstack(L)
    rows = np.vstack([np.hstack(mixing), public])
    C, D = rows @ C, rows @ D
    V = D @ D.T + mechanism.sigma**2 * np.diag(np.arange(len(rows)) < len(mixing[0]))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T, V, s=B @ D.T)
    return np.trace(L @ (P - P @ C.T @ np.linalg.solve(C @ P @ C.T + V, C @ P)) @ L.T)


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize(
    ("L", "options", "optimum"),
    [
        (MEAN, {}, 0.0412133),
        (np.kron(np.eye(2), np.ones(6) / 6), {}, 0.2028505),
        (np.eye(12), {}, 3.526154),
        (np.eye(12)[-1:], {"k": 0.05, "flow": 0.6, **PAIRS}, 0.2548361),
    ],
    ids=["mean", "halves", "rooms", "road"],
)
def test_owners_reach_the_optimum(L, options, optimum, method, budget):
    mechanism = dpc.two_stage(chain(12, L, **options), budget, method=method)
    assert mechanism.mse == pytest.approx(optimum, rel=1e-4)
    assert (1 - 1e-4) * optimum < mechanism.lower_bound <= (1 + 1e-6) * optimum


@pytest.mark.parametrize("owners", [[[4], [0, 2], [5]], [[1, 3]]], ids=["three", "one"])
def test_public_outputs_are_used_exactly(owners, budget):
    query = chain(6, np.ones((1, 6)), owners=owners)
    mechanism = dpc.two_stage(query, budget)
    assert not mechanism.prefilters[0].D[:, list(query.public)].any()
    assert mechanism.mse == pytest.approx(written_out_mse(mechanism), rel=1e-8)
    assert mechanism.details["gap"] < 1e-4
    assert dpc.two_stage(query, budget, method="sdp").mse == pytest.approx(mechanism.mse, rel=1e-4)


def test_each_owner_has_units_of_their_own(budget):
    plain = chain(4, np.ones((1, 4)), owners=[[0], [1], [3]], bound=[1, 2, 3])
    units = np.array([1e-7, 1e6, 1e-9, 1])[:, None]
    sys = ct.ss(plain.A, plain.B, units * plain.C, units * plain.D, dt=1)
    scaled = dpc.StateQuery(sys, plain.L, owners=plain.owners, bound=[1e-7, 2e6, 3])
    mechanism = dpc.two_stage(scaled, budget)
    assert mechanism.mse == pytest.approx(dpc.two_stage(plain, budget).mse, rel=1e-4)
    assert mechanism.details["gap"] < 1e-4


@pytest.mark.parametrize("counts", [[200], [50, 150]])
def test_the_weather_that_all_share(counts, budget):
    queries = [household(bound=100, count=count, statistic="mean") for count in counts]
    mechanism = dpc.two_stage(queries, budget)
    assert mechanism.rmse == pytest.approx(0.455716, abs=1e-6)
    assert mechanism.details["gap"] < 1e-6
    assert mechanism.postfilter.ninputs == 1


def mixed_list():
    plant = chain(3, np.ones((1, 3)))
    B, D = np.column_stack([plant.B, [0.4, 0, -0.2]]), np.column_stack([plant.D, [0, 0.3, 0]])
    building = dpc.StateQuery(
        ct.ss(plant.A, B, plant.C, D, dt=1), plant.L, owners=[[0], [2]], bound=[2, 4],
        shared_inputs=[6],
    )  # fmt: skip
    apart = dpc.StateQuery(ct.ss(1.02, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=2)
    return [
        household(bound=3, count=3),
        household(0.6, bound=1, count=2, glare=0.4, L=-2),
        household(own=0, bound=5),
        building,
        building,
        apart,
    ]


def test_a_list_that_mixes_owners_and_shared_inputs(budget, monkeypatch):
    direct = dpc.two_stage(mixed_list(), budget)
    assert direct.mse == pytest.approx(written_out_mse(direct), rel=1e-6)
    assert direct.details["gap"] < 1e-4
    sdp = dpc.two_stage(mixed_list(), budget, method="sdp")
    assert direct.lower_bound <= sdp.mse == pytest.approx(direct.mse, rel=1e-4)
    monkeypatch.setattr(states, "MOST_STATES", 0)  # The method for many kinds.
    apart = dpc.two_stage(mixed_list(), budget)
    assert apart.lower_bound <= direct.mse < apart.mse
    assert apart.details["gap"] < 5e-3


def test_the_error_with_shared_weather_is_that_of_a_simulation(budget):
    poles, counts, steps = [0.95, 0.6], [30, 10], 20_000
    queries = [household(a, bound=40, count=n) for a, n in zip(poles, counts, strict=True)]
    mechanism, rng = dpc.two_stage(queries, budget), np.random.default_rng(0)
    weather, truth, readings = rng.normal(size=steps), 0, []
    for pole, count in zip(poles, counts, strict=True):
        own, sensor = rng.normal(size=(2, count, steps))
        x = scipy.signal.lfilter([0, 0.5], [1, -pole], weather + own)
        truth, readings = truth + x.sum(axis=0), [*readings, x + 0.1 * sensor]
    error = mechanism.release(readings, rng=1).outputs - truth
    assert np.mean(error**2) == pytest.approx(mechanism.mse, rel=0.06)
