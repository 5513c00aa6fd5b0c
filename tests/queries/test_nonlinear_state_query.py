import copy

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

BUDGET = dpc.Budget(1, 1e-5)


def tank(t, x, u, params):
    return [x[0] - params["leak"] * np.tanh(x[0]) + x[1] + u[0], 0.9 * x[1] + 0.1 * u[1]]


def query(L=None, update=tank, output=lambda t, x, u, p: x[0], period=2, **options):
    sys = ct.nlsys(
        update, output, states=["level", "inflow"], inputs=["pump", "rain"], outputs=["gauge"],
        params={"leak": 0.5}, dt=period,
    )  # fmt: skip
    start = {"initial_state": [1, 0], "initial_covariance": 0.1, "bound": 0.1, "norm": 1}
    return dpc.NonlinearStateQuery(sys, L, **{"known_inputs": "pump", **start, **options})


def released(query, readings=None):
    readings = np.ones((1, 6)) if readings is None else readings
    return dpc.design(query, BUDGET).release(readings, inputs=np.full(6, 0.4), rng=0)


def test_L_is_a_matrix_names_or_a_function():
    every = released(query())
    assert every.output_labels == ["level", "inflow"]
    assert every.time.tolist() == [0, 2, 4, 6, 8, 10]
    assert released(query("inflow")).output_labels == ["inflow"]
    for L in (["inflow"], [[0, 1]], lambda x: x[1], lambda x: x[1:, None]):
        one = released(query(L))
        np.testing.assert_allclose([one.outputs, one.std], [every.outputs[1], every.std[1]])


def test_QN_and_RN_are_noise_inputs_in_other_words():
    sys = ct.ss(0.8, [[3, 0]], 1, [[0, 2]], dt=1)
    short = ct.ss(0.8, 1, 1, 0, dt=1)
    for dt in (None, 0.1):
        start = {"bound": 1, "initial_state": 0, "initial_covariance": 1, "dt": dt}
        own, other = (each if dt is None else ct.ss(*ct.ssdata(each)) for each in (sys, short))
        first, second = (
            dpc.design(each, BUDGET).release(np.ones((1, 9)), rng=0)
            for each in (
                dpc.NonlinearStateQuery(own, **start),
                dpc.NonlinearStateQuery(other, QN=9, RN=4, **start),
            )
        )
        np.testing.assert_allclose([first.outputs, first.std], [second.outputs, second.std])


def test_an_interconnection_is_a_model_too():
    plant = ct.nlsys(lambda t, x, u, p: np.sin(x) + u, states=1, inputs="w", outputs="x", dt=1)
    sensor = ct.nlsys(None, lambda t, x, u, p: u**3 + u, inputs="x", outputs="y", dt=1)
    one = ct.nlsys(plant.updfcn, lambda t, x, u, p: x**3 + x, states=1, inputs=1, outputs=1, dt=1)
    first, second = (
        dpc.NonlinearStateQuery(sys, bound=1, initial_state=0, initial_covariance=1)
        .privatize(BUDGET)
        .release(np.ones((1, 5)), rng=0)
        for sys in (ct.interconnect([plant, sensor], inputs="w", outputs="y"), one)
    )
    np.testing.assert_allclose(first.outputs, second.outputs)


@pytest.mark.parametrize("budget", [BUDGET, dpc.Budget(1, 0)])
@pytest.mark.parametrize(
    ("trust", "noises"), [({}, 1), ({"trusted": False}, 4), ({"trusted": False, "servers": 2}, 2)]
)
def test_each_kind_of_trust(budget, trust, noises):
    own = query(count=4, clip=(-5, 5), RN=0.01)
    mechanism, pump = dpc.design(own, budget, **trust), np.zeros(500)
    readings, truth = dpc.simulate(own, 500, inputs=pump, rng=0)
    result = mechanism.release(readings, inputs=pump, rng=1)
    noise = result.channel[0] - readings.sum(axis=0)
    assert noise.std() == pytest.approx(mechanism.sigma * noises**0.5, rel=0.15)
    assert np.std((result.outputs - truth.outputs) / result.std) == pytest.approx(1, abs=0.15)
    assert dpc.audit(mechanism, trials=50, steps=4, rng=0).passed


def test_devices_and_their_aggregator():
    mechanism = dpc.design(query(count=3), BUDGET, trusted=False)
    sent = [mechanism.device(rng=seed).step(np.ones((1, 6)) / 3) for seed in range(3)]
    result = mechanism.aggregator().release(np.array(sent), inputs=np.full(6, 0.4))
    np.testing.assert_allclose(result.channel, np.sum(sent, axis=0))
    assert np.abs(result.outputs[0] - 1).max() < 3 * result.std[0].max()


def test_an_audit_catches_a_false_claim():
    mechanism = dpc.design(query(count=2), dpc.Budget(4, 0.01))
    assert not dpc.audit(mechanism, trials=300, budget=dpc.Budget(0.5, 0.01), rng=0).passed


def test_it_is_compared_copied_and_described_but_not_saved(tmp_path):
    own = query(count=9, RN=0.01)
    rows = {row.name: row.rmse for row in dpc.compare(own, BUDGET)}
    assert 0 < rows["no privacy"] < rows["two-stage"] < rows["input perturbation"]
    mechanism = dpc.design(own, BUDGET)
    assert copy.deepcopy(mechanism).rmse == mechanism.rmse
    assert "linearised at its initial state" in repr(mechanism)
    with pytest.raises(TypeError, match="holds Python code"):
        mechanism.save(tmp_path / "design.json")
    with pytest.raises(TypeError, match="stands alone"):
        dpc.design([own, own], BUDGET)
    with pytest.raises(ValueError, match="leave postfilter out"):
        dpc.Mechanism(own, BUDGET, 1, "kalman")


def test_a_state_that_the_start_does_not_show_is_no_obstacle():
    def unknown_gain(t, x, u, params):
        return [0.5 * x[0] + x[1] * u[0] + 0.1 * u[1], x[1]]

    own = query(update=unknown_gain, initial_covariance=[0.1, 4], count=2)
    readings, truth = dpc.simulate(own, 100, inputs=np.ones(100), rng=0)
    result = dpc.design(own, BUDGET).release(readings, inputs=np.ones(100), rng=0)
    assert abs(result.outputs[1, -1] - truth.outputs[1, -1]) < 3 * result.std[1, -1] < 0.1


def test_correct_asks_for_an_input_that_the_output_shows():
    stream = dpc.design(query(output=lambda t, x, u, p: x[0] + x[1] * u[0]), BUDGET).stream()
    with pytest.raises(ValueError, match="'pump' acts directly"):
        stream.correct([1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "give the sampling period as dt="),
        ({"dt": 3}, "already discrete-time"),
        ({"L": ["depth"]}, "L names 'depth'"),
        ({"L": [[1, 2, 3]]}, "L must have one column"),
        ({"L": lambda x: x[5]}, r"L\(x\) raised IndexError"),
        ({"QN": [1, 2]}, r"QN has shape \(2,\), but sys has 1 noise inputs"),
        ({"QN": 1, "known_inputs": [0, 1]}, "it has none"),
        ({"RN": -1}, "RN must be symmetric and positive"),
        ({"initial_covariance": None}, "give both"),
        ({"update": lambda t, x, u, p: x[0]}, "update function of sys must return 2 real numbers"),
        ({"output": lambda t, x, u, p: np.log(x[1]), "known_inputs": None}, "NaN .* at t = 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        query(**options)
