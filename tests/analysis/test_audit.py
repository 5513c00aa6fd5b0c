from functools import partial

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, filters, total

import dpcontrol as dpc
from dpcontrol.core import devices, gate, shares

EVENTS = dpc.FilterQuery(ct.tf([0.2, 0], [1, -0.8], True), bound=2, norm=1, count=3)
RUNNING = dpc.FilterQuery(ct.tf([1, 0], [1, -1], True), bound=1, norm=1)
CARS = dpc.StateQuery(drifting(), [[0, 1]], bound=1, count=4, presence="varying", statistic="mean")
OWNED = correlated(1, owners=[[1]])
MOVING = dpc.SeriesQuery(1, clip=(-1, 3), window=5, statistic="mean", groups=["a", "b"])
CASES = [
    (CARS, dpc.two_stage),
    (CARS, dpc.input_perturbation),
    (OWNED, dpc.output_perturbation),
    (OWNED, dpc.input_perturbation),
    (MOVING, dpc.design),
    (dpc.SeriesQuery(1, clip=(1, 3), window=2, max_count=9), dpc.input_perturbation),
    (dpc.SeriesQuery(1, clip=(0, 3), window=40, count=3, groups=[1, 2]), dpc.design),
    (correlated(private=[2]), dpc.input_perturbation),
    (correlated(), dpc.output_perturbation),
    (filters(), dpc.output_perturbation),
    (total(clip=(0, 0.25)), dpc.output_perturbation),
    (drifting(initial_covariance=100), dpc.two_stage),
    (drifting(), dpc.h2hinf_synthesis),
    (drifting(), partial(dpc.h2hinf_synthesis, method="observer")),
    (correlated(), partial(dpc.h2hinf_synthesis, method="lmi", scaling=1)),
    (EVENTS, dpc.zero_forcing),
    (RUNNING, partial(dpc.zero_forcing, horizon=100)),
]


@pytest.mark.parametrize(("queries", "designer"), CASES)
def test_passes_every_designer_and_catches_half_the_noise(queries, designer, budget, monkeypatch):
    mechanism = designer(queries, budget)
    result = dpc.audit(mechanism, trials=1000, rng=0)
    assert result.passed
    first, second = result.scores
    assert (second.mean() - first.mean()) / first.std() == pytest.approx(mechanism.mu, abs=0.15)

    add_noise = gate.add_noise
    monkeypatch.setattr(
        gate,
        "add_noise",
        lambda values, scales, *rest: add_noise(values, scales * [1, 0.5], *rest),
    )
    caught = dpc.audit(mechanism, trials=1000, rng=0)
    assert not caught.passed
    assert caught.epsilon > budget.epsilon
    assert "FAILED" in repr(caught)


@pytest.mark.parametrize("options", [{}, {"trusted": False}, {"servers": 3}], ids=str)
@pytest.mark.parametrize(
    "query", [total(norm=1, clip=(0, 1)), dpc.SeriesQuery(1, clip=(0, 3), window=1, max_count=9)]
)
@pytest.mark.parametrize("delta", [0, 0.05])
def test_pure_budgets_and_servers_pass_their_claim_and_fail_a_stronger_one(query, delta, options):
    mechanism = dpc.design(query, dpc.Budget(1.5, delta), **options)
    result = dpc.audit(mechanism, trials=700, steps=2, rng=0)
    assert result.passed
    assert not dpc.audit(
        mechanism, trials=700, steps=2, budget=dpc.Budget(0.6, delta), rng=0
    ).passed
    assert len(result.plot().lines[0, 0]) == (3 if delta else 2)


def silence(patch, one_gate):
    """All other gates keep their noise."""
    run = one_gate.run

    def silent(*arguments):
        with patch.context() as inner:
            inner.setattr(gate, "add_noise", lambda values, *_: values.sum(axis=0))
            return run(*arguments)

    patch.setattr(one_gate, "run", silent)


def without_noise_in_release(patch, mechanism):
    silence(patch, mechanism._gate)


def without_noise_in_devices(patch, mechanism):
    silence(patch, mechanism.device()._pipeline.gate)


def without_noise_in_servers(patch, mechanism):
    patch.setattr(shares, "integer_noise", lambda _, *shape: np.zeros(shape[:2], np.uint64))


def around_the_devices(patch, mechanism):
    patch.setattr(devices, "_as_sent", lambda device, block, *_: block)


CLIPPED, LOCAL, SERVERS = total(norm=1, clip=(0, 1)), {"trusted": False}, {"servers": 2}
ROUTES = [
    (CLIPPED, {}, without_noise_in_release),
    (MOVING, {}, without_noise_in_release),
    (CLIPPED, LOCAL, without_noise_in_release),
    (CLIPPED, LOCAL, without_noise_in_devices),
    (CARS, LOCAL, without_noise_in_release),
    (CARS, LOCAL, without_noise_in_devices),
    (CARS, LOCAL, around_the_devices),
    (OWNED, LOCAL, without_noise_in_release),
    (CLIPPED, SERVERS, without_noise_in_release),
    (CLIPPED, SERVERS, without_noise_in_servers),
    (MOVING, SERVERS, without_noise_in_release),
    (MOVING, SERVERS, without_noise_in_servers),
]


@pytest.mark.parametrize(("query", "options", "remove"), ROUTES)
def test_fails_if_any_route_loses_its_noise(query, options, remove, monkeypatch):
    mechanism = dpc.design(query, dpc.Budget(1, 1e-5), **options)
    assert dpc.audit(mechanism, trials=40, steps=8, rng=0).passed
    remove(monkeypatch, mechanism)
    assert not dpc.audit(mechanism, trials=40, steps=8, rng=0).passed


def test_catches_half_the_noise_at_a_small_delta():
    claim = dpc.Budget(1, 1e-5)
    sys = ct.nlsys(None, lambda t, x, u, _: 2 * u, inputs=1, outputs=1, dt=True)
    understated = dpc.output_perturbation(dpc.NonlinearQuery(sys, gain=1, bound=1), claim)
    assert not dpc.audit(understated, steps=1, trials=3000, rng=0).passed


@pytest.mark.parametrize("norm", [1, 1.5, 2])
@pytest.mark.parametrize("clip", [None, (2, 2.3)])
def test_the_pair_is_adjacent(norm, clip, budget):
    query = dpc.FilterQuery(ct.tf(1, [1, 0.7], True), bound=1, norm=norm, clip=clip)
    first, second = dpc.audit(dpc.output_perturbation(query, budget), trials=10, rng=0).pair
    assert 0.99 < np.linalg.norm((first - second).ravel(), norm) <= 1
    if clip:
        assert 2 - 1e-12 <= np.min([first, second]) <= np.max([first, second]) <= 2.3 + 1e-12


def test_plot(budget):
    plot = dpc.audit(dpc.design(total(), budget), trials=100).plot()
    assert isinstance(plot, ct.ControlPlot)
    assert len(plot.lines[0, 0]) == 3


def test_refusals(budget):
    with pytest.raises(ValueError, match="confidence"):
        dpc.audit(dpc.design(total(), budget), confidence=95)
    with pytest.raises(ValueError, match="smaller count"):
        dpc.audit(dpc.design(total(10**9), budget))
