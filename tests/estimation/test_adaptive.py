"""Learning the size of the process noise."""

import pickle

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting

import dpcontrol as dpc
from dpcontrol.core.evidence import Evidence
from dpcontrol.estimation.adaptive.postfilter import SCALES

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")
VARYING = {"presence": "varying", "statistic": "mean"}


def cars(scale=1.0, presence="fixed", **options):
    car = ct.ss([[1, 1], [0, 1]], [[0.5 * scale, 0], [scale, 0]], [[1, 0]], [[0, 1]], dt=1)
    return dpc.StateQuery(
        car, [[0, 1]], bound=20, count=17, presence=presence, statistic="mean", **options
    )


def weather(scale=1.0, **options):
    sys = ct.ss(0.95, [[0.5 * scale, 0.5 * scale, 0]], 1, [[0, 0, 0.1]], dt=1)
    return dpc.StateQuery(sys, 1, bound=5, count=20, shared_inputs=[0], **VARYING, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("presence", ["fixed", "varying"])
@pytest.mark.parametrize("scale", [0.1, 1, 10])
def test_a_wrong_size_costs_little_and_the_bands_are_true(scale, presence, budget):
    readings, truth = dpc.simulate(cars(1, presence), 1500, rng=0)
    best = dpc.two_stage(cars(1, presence), budget).release(readings, rng=1)
    mechanism = dpc.two_stage(cars(scale, presence, adapt=True), budget)
    released = mechanism.release(readings, rng=1)
    cost = rms((released.y - truth.y)[:, 50:]) / rms((best.y - truth.y)[:, 50:])
    assert cost < (1.05 if scale == 1 else 1.1)
    for found in released, mechanism.smooth(released):
        assert 0.92 < np.mean(np.abs(found.y - truth.y) < 1.96 * found.std) < 0.985
    assert rms(released.innovations[:, 10:]) == pytest.approx(1, abs=0.07)


def test_a_size_that_changes_is_followed(budget):
    generator, sizes = np.random.default_rng(0), np.repeat([0.2, 4, 0.2], 1500)
    pushes = sizes * generator.normal(size=(17, 4500))
    speeds = np.cumsum(pushes, axis=1) - pushes
    positions = np.cumsum(speeds + pushes / 2, axis=1) - speeds - pushes / 2
    released = dpc.design(cars(adapt=True), budget).release(positions, rng=0)
    for size, steps in (0.2, slice(500, 1500)), (4, slice(1550, 3000)), (0.2, slice(4200, 4500)):
        best = dpc.design(cars(size), budget).rmse
        assert np.median(released.std[steps]) == pytest.approx(best, rel=0.3)


@pytest.mark.parametrize(
    ("make", "designer"),
    [
        (lambda scale, **more: cars(scale, "varying", **more), dpc.input_perturbation),
        (lambda scale, **more: cars(scale, "varying", initial_covariance=9, **more), dpc.two_stage),
        (weather, dpc.two_stage),
    ],
)
@pytest.mark.parametrize("postfilter", ["kalman", "predictor"])
def test_each_filter_in_lockstep_is_that_of_its_own_model(make, designer, postfilter, budget):
    """With a given start or stable modes, there is no scatter whose usual size would differ."""
    found = designer(make(1), budget)
    adaptive, own = (
        dpc.Mechanism(query, budget, found.prefilters[0], postfilter, local=found.local)
        for query in (make(1, adapt=True), make(1 if found.local else 4))
    )
    evidence = own.release(dpc.simulate(make(1), 80, rng=0)[0], rng=0)._evidence
    many, one, wanted = adaptive._postfilter, own._postfilter, ("likelihood", "innovations")
    reports, _ = many._run_filters(many.start(), evidence, *wanted)
    expected, _ = one.report(one.start()._replace(hypotheses=one.start()[0][:1]), evidence, *wanted)
    index = list(SCALES).index(1 if found.local else 4) * len(many.doubts)
    np.testing.assert_allclose(reports.summary[index, :, 10:], expected.summary[:, 10:], atol=1e-7)
    np.testing.assert_allclose(reports.layers[index, :2], expected.layers[:2], atol=1e-7)
    np.testing.assert_allclose(reports.innovations[index], expected.innovations, atol=1e-7)


@pytest.mark.parametrize("query", [drifting(adapt=True), correlated(12, adapt=True, **VARYING)])
def test_a_saved_design_and_a_checkpoint_go_on(query, budget, tmp_path):
    mechanism, (readings, _) = dpc.design(query, budget), dpc.simulate(query, 90, rng=0)
    whole = pickle.loads(pickle.dumps(mechanism.release(readings, rng=0)))
    mechanism.save(tmp_path / "design.json")
    stream = mechanism.stream(rng=0)
    for steps in 0, slice(1, 70), 70, slice(71, 90):
        np.testing.assert_allclose(stream.step(readings[..., steps]), whole.y[:, steps], atol=1e-9)
        np.testing.assert_allclose(stream.covariance, whole.covariance[..., steps], rtol=1e-8)
        stream.checkpoint(tmp_path / "state.json")
        stream = dpc.load(tmp_path / "design.json").stream(resume=tmp_path / "state.json")
    np.testing.assert_allclose(stream.forecast(3).y, mechanism.forecast(whole, 3).y, atol=1e-9)


@pytest.mark.parametrize("presence", ["fixed", "varying"])
def test_an_outage_teaches_nothing(presence, budget):
    mechanism = dpc.two_stage(cars(0.1, presence, adapt=True), budget)
    before = mechanism.release(
        dpc.simulate(cars(1, presence), 100, rng=0)[0], rng=0
    )._findings.after
    lost = Evidence.without_channel(1, np.zeros((0, 300)), 100)
    (_, std, _), after = mechanism._postfilter.run(before, lost)
    np.testing.assert_array_equal(after.scores.recent, before.scores.recent)
    assert after.scores.trust == before.scores.trust and (np.diff(std) > 0).all()


def test_the_warning_names_it_unless_it_is_on(budget):
    readings, _ = dpc.simulate(cars(30), 300, rng=0)
    with pytest.warns(dpc.ModelWarning, match="adapt=True"):
        dpc.design(cars(), budget).release(readings, rng=0)
    mechanism = dpc.design(cars(adapt=True), budget)
    mechanism.release(readings, rng=0)
    with pytest.raises(dpc.ModelWarning) as raised:
        mechanism.release(1000 * readings, rng=0)
    assert "adapt" not in str(raised.value)


def test_what_cannot_adapt_is_refused(budget):
    with pytest.raises(ValueError, match="no noise moves"):
        cars(0, adapt=True)
    with pytest.raises(ValueError, match="same adapt="):
        dpc.design([cars(), cars(adapt=True)], budget)
    for designer in dpc.output_perturbation, dpc.h2hinf_synthesis:
        with pytest.raises(dpc.DesignError, match="adapt=True"):
            designer(cars(adapt=True), budget)
    with pytest.raises(dpc.DesignError, match="adapt=True"):
        dpc.Mechanism(cars(adapt=True), budget, 1, 1)
