"""`events` and `spacing`, from the query to the release."""

import itertools

import control as ct
import numpy as np
import pytest
import scipy.linalg

import dpcontrol as dpc

TOTAL = ct.tf([1, 0], [1, -1], dt=True)
AVERAGE = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
RINGING = ct.tf([1, 0, 0], [1, 1.2, 0.8], dt=True)
USUAL, PURE = dpc.Budget(1, 1e-5), dpc.Budget(1, 0)
DESIGNERS = [dpc.input_perturbation, dpc.output_perturbation, dpc.two_stage, dpc.zero_forcing]


def spaced(sys, events, spacing=None, bound=1, **options):
    return dpc.FilterQuery(sys, bound=bound, norm=1, events=events, spacing=spacing, **options)


def toeplitz(sys, steps):
    taps = ct.forced_response(sys, U=np.eye(1, steps)[0]).outputs
    return np.tril(scipy.linalg.toeplitz(taps))


def patterns(steps, events, spacing):
    """Every allowed change of unit events, as columns."""
    found = []
    for count in range(1, events + 1):
        for times in itertools.combinations(range(steps), count):
            if (np.diff(times) >= spacing).all():
                for signs in itertools.product((-1, 1), repeat=count):
                    found.append(np.bincount(times, signs, steps))
    return np.transpose(found)


@pytest.mark.parametrize(
    ("steps", "events", "spacing", "peer"),
    [(1024, 4, 256, 56.1), (1024, 16, 64, 427.8), (1024, 16, 1, 1483)],
)
def test_running_totals_match_the_published_factorizations(steps, events, spacing, peer):
    """The figures are those of jax_privacy 2.0.0."""
    mechanism = dpc.design(spaced(TOTAL, events, spacing), USUAL, horizon=steps)
    G, H = (toeplitz(each, steps) for each in (mechanism.prefilters[0], mechanism.postfilter))
    np.testing.assert_allclose(H @ G, np.tri(steps), atol=1e-8)
    assert mechanism.mse == pytest.approx(mechanism.sigma**2 * np.sum(H[-1] ** 2))
    assert np.linalg.norm(G[:, : events * spacing : spacing].sum(axis=1)) <= mechanism.sensitivity
    assert mechanism.mse / USUAL.noise_multiplier**2 < 1.002 * peer


@pytest.mark.parametrize("budget", [USUAL, PURE], ids=["gaussian", "pure"])
@pytest.mark.parametrize("sys", [TOTAL, AVERAGE, RINGING], ids=["total", "average", "ringing"])
def test_every_designer_covers_every_pattern(sys, budget):
    query, steps, errors = spaced(sys, 3, 3, bound=2, count=2), 11, []
    for designer in DESIGNERS:
        mechanism = designer(query, budget, horizon=steps)
        moves = toeplitz(mechanism.prefilters[0], steps) @ (2 * patterns(steps, 3, 3))
        worst = np.linalg.norm(moves, 1 if budget.pure else 2, axis=0).max()
        assert worst <= mechanism.sensitivity < 1.25 * worst
        assert (mechanism.lower_bound or 0) <= mechanism.mse
        errors.append(mechanism.mse)
    assert dpc.design(query, budget, horizon=steps).mse == pytest.approx(min(errors), rel=1e-5)


@pytest.mark.parametrize(("budget", "power"), [(USUAL, 1), (PURE, 2)])
@pytest.mark.parametrize("designer", [dpc.input_perturbation, dpc.two_stage])
def test_kinds_with_different_events_are_weighed_by_them(designer, budget, power):
    """Without a prefilter's memory, k events are as hard to hide as one larger one."""
    many = [spaced(AVERAGE, 9, count=3), spaced(RINGING, 1, count=3)]
    larger = [dpc.FilterQuery(AVERAGE, bound=3**power, norm=1, count=3), many[1]]
    assert designer(many, budget).mse == pytest.approx(designer(larger, budget).mse, rel=1e-4)


def test_events_far_apart_cost_their_number_times_one():
    one = dpc.zero_forcing(dpc.FilterQuery(AVERAGE, bound=1, norm=1), USUAL)
    many = dpc.zero_forcing(spaced(AVERAGE, 9, 500), USUAL)
    assert (many.mse, many.lower_bound) == pytest.approx((9 * one.mse, 9 * one.lower_bound), 2e-3)
    assert spaced(AVERAGE, 9, 4, bound=2).sensitivity() == pytest.approx(3)


def test_several_inputs_and_several_queries_give_their_exact_output():
    both = ct.tf([[[1, 0], [0.5, 0]]], [[[1, -0.9], [1, -0.5]]], dt=True)
    queries = [spaced(both, 5, 6, count=2), spaced(AVERAGE, 2, 30)]
    mechanism = dpc.zero_forcing(queries, USUAL)
    assert mechanism.lower_bound <= mechanism.mse < dpc.two_stage(queries, USUAL).mse
    readings, truth = dpc.simulate(queries, 100, rng=0)
    noisy, noise = (mechanism.release([k * y for y in readings], rng=1).outputs for k in (1, 0))
    np.testing.assert_allclose(noisy - noise, truth.outputs, atol=1e-4)


@pytest.mark.parametrize(
    ("budget", "options"),
    [(USUAL, {}), (PURE, {}), (USUAL, {"trusted": False}), (USUAL, {"servers": 2})],
)
def test_the_audit_finds_all_the_events_and_no_more(budget, options):
    query = spaced(TOTAL, 4, 5, count=2, clip=(0, 1))
    mechanism = dpc.design(query, budget, horizon=30, **options)
    found = dpc.audit(mechanism, trials=300, rng=0)
    steps = np.flatnonzero(np.subtract(*found.pair))
    assert found.passed and len(steps) == 4 and np.diff(steps).min() >= 5


def test_the_audit_fails_a_claim_that_counts_one_event():
    mechanism = dpc.design(spaced(TOTAL, 16, 4), dpc.Budget(8, 1e-5), horizon=64)
    assert not dpc.audit(mechanism, trials=300, budget=dpc.Budget(1.7, 1e-5), rng=0).passed


def test_no_outage_brings_events_closer_to_a_prefilter_with_memory():
    with pytest.raises(ValueError, match="closer together"):
        dpc.output_perturbation(spaced(AVERAGE, 2, 4), USUAL).stream().skip(3)
    for stream in (
        dpc.two_stage(spaced(AVERAGE, 2, 4), USUAL).stream(),
        dpc.output_perturbation(spaced(AVERAGE, 2), USUAL).stream(),
    ):
        stream.skip(3)
        assert stream.steps == 3


def test_a_saved_design_says_and_hides_the_same(tmp_path):
    mechanism = dpc.two_stage(spaced(AVERAGE, 4, 7, bound=2), USUAL)
    mechanism.save(tmp_path / "design.json")
    loaded = dpc.load(tmp_path / "design.json")
    assert loaded.sigma == mechanism.sigma == pytest.approx(4 * USUAL.noise_multiplier)
    assert "at up to 4 steps that lie at least 7 apart, each up to 2 (l1 norm)" in str(loaded)
    mechanism.stream().checkpoint(tmp_path / "state.json")
    with pytest.raises(ValueError, match="design"):
        dpc.two_stage(spaced(AVERAGE, 4, 8, bound=2), USUAL).stream(resume=tmp_path / "state.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": 3}, "norm=1"),
        ({"norm": 1, "spacing": 3}, "give events"),
        ({"norm": 1, "events": 0}, "events must be"),
        ({"norm": 1, "events": 10**20}, "events must be"),
        ({"norm": 1, "events": 2, "spacing": 1.5}, "spacing must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dpc.FilterQuery(AVERAGE, bound=1, **options)
