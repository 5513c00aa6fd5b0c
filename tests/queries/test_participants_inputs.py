"""Known inputs that differ between participants."""

import pickle

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

BUDGET, STEPS = dpc.Budget(1, 1e-5), 30
RNG = np.random.default_rng(0)


def houses(count, pole=0.9, **options):
    sys = ct.ss(pole, [[1, 0.2, 0.1]], 1, [[0.5, 0, 0]], 1, inputs=["heat", "outdoors", "w"])
    given = {"bound": 0.1, "count": count, "known_inputs": ["heat", "outdoors"], "RN": 0.01}
    return dpc.StateQuery(sys, 1, **given | options)


def own_inputs(count):
    return 10 * RNG.normal(size=(count, 2, STEPS))


def test_each_simulated_participant_follows_their_own_inputs():
    query, inputs = houses(3, QN=0, RN=0), own_inputs(3)
    readings, truth = dpc.simulate(query, STEPS, inputs=inputs)
    runs = [ct.forced_response(ct.ss(query)[:, :2], np.arange(STEPS), own) for own in inputs]
    assert readings == pytest.approx(np.vstack([run.outputs for run in runs]))
    assert truth.outputs == pytest.approx(sum(run.states[0] for run in runs))


def test_every_call_takes_them_as_their_mean():
    mechanism, inputs = dpc.design(houses(4), BUDGET), own_inputs(4)
    readings, mean = dpc.simulate(houses(4), STEPS, inputs=inputs, rng=0)[0], inputs.mean(axis=0)
    wanted = mechanism.release(readings, inputs=mean, rng=1)
    for given in inputs, [inputs], {"outdoors": mean[1], "heat": inputs[:, 0]}:
        released = mechanism.release(readings, inputs=given, rng=1)
        assert released.outputs == pytest.approx(wanted.outputs)
    stream = mechanism.stream(rng=1)
    first = stream.step(readings[:, 0], inputs=inputs[..., 0])
    second = stream.correct(readings[:, 1], inputs={"heat": inputs[:, 0, 1]})
    stream.predict(inputs[..., 1])
    rest = stream.step(readings[:, 2:], inputs=inputs[..., 2:])
    assert np.concatenate([first, second, rest[0]]) == pytest.approx(wanted.outputs)
    ahead = [mechanism.forecast(wanted, STEPS, inputs=each).outputs for each in (inputs, mean)]
    assert ahead[0] == pytest.approx(ahead[1])


@pytest.mark.parametrize("designer", [dpc.two_stage, dpc.output_perturbation])
def test_queries_of_a_list_have_inputs_of_their_own(designer):
    """Known inputs cannot change the error, so it must be that of the same run without them."""
    point = ct.OperatingPoint(20, [1, 2], 21)
    queries = [houses(3, 1.0), houses(1, 0.5, known_inputs=None), houses(2, operating_point=point)]
    mechanism, inputs = designer(queries, BUDGET), [own_inputs(3), None, own_inputs(2)]
    for own in inputs[0], inputs[2]:
        own[..., :10] = 0

    def errors(given):
        readings, truth = dpc.simulate(queries, STEPS, inputs=given, rng=0)
        released = pickle.loads(pickle.dumps(mechanism.release(readings, inputs=given, rng=1)))
        return np.array([released.outputs, mechanism.smooth(released).outputs]) - truth.outputs

    wanted = errors(np.zeros((2, STEPS)))
    assert errors(inputs) == pytest.approx(wanted, abs=1e-5)
    assert errors(np.vstack(inputs[::2])) == pytest.approx(wanted, abs=1e-5)
    assert errors([inputs[0][0], None, inputs[2][1]]) == pytest.approx(wanted, abs=1e-5)

    readings, truth = dpc.simulate(queries, STEPS, inputs=inputs, rng=0)
    stream = mechanism.stream(rng=1)
    stream.step([each[:, :10] for each in readings], inputs=np.zeros((2, 10)))
    later = [None if own is None else own[..., 10:] for own in inputs]
    values = stream.step([each[:, 10:] for each in readings], inputs=later)
    assert values[0] - truth.outputs[10:] == pytest.approx(wanted[0, 10:], abs=1e-5)


def test_other_shapes_are_refused_with_the_way_out():
    readings = np.zeros((4, STEPS))
    with pytest.raises(ValueError, match=r"or \(participants, inputs, time\) = \(4, 2, 30\)"):
        dpc.design(houses(4), BUDGET).release(readings, inputs=own_inputs(3))
    with pytest.raises(ValueError, match="mean over those present"):
        dpc.design(houses(4, presence="varying"), BUDGET).release(readings, inputs=own_inputs(4))
    with pytest.raises(ValueError, match="inputs holds None"):
        dpc.design([houses(4)] * 2, BUDGET).release([readings] * 2, inputs=[own_inputs(4), None])


def test_a_journal_keeps_common_and_own_inputs_in_one_history(tmp_path):
    queries = [houses(3), houses(2, 0.5, operating_point=ct.OperatingPoint(20, [1, 2], 21))]
    mechanism, inputs = dpc.two_stage(queries, BUDGET), own_inputs(5)
    inputs[..., :10] = 1
    readings, truth = dpc.simulate(queries, STEPS, inputs=inputs, rng=0)
    stream = mechanism.stream(journal=tmp_path / "journal", rng=1)
    stream.step([each[:, :10] for each in readings], inputs=np.ones((2, 10)))
    stream.skip(5, inputs=inputs[..., 10:15])
    stream.step([each[:, 15:] for each in readings], inputs=inputs[..., 15:])
    for found in stream.history(), mechanism.smooth(stream.history()):
        assert (np.abs(found.outputs - truth.outputs) < 4 * found.std).all()
        assert found.std.max() < 0.05 * truth.outputs.std()
