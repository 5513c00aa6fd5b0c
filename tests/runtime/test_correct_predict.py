"""The two halves of a step, between which a user's own controller sits."""

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.noise.bits import RandomBits

BUDGET, STEPS = dpc.Budget(1, 1e-5), 12
READINGS, INPUTS = np.random.default_rng(0).normal(size=(2, 2, STEPS))


def rooms(direct=0.0, **options):
    room = ct.ss(0.9, [[1, 0.3, 1, 0]], 1, [[0, direct, 0, 1]], 1, inputs=["u", "sun", "w", "v"])
    known = ["u", "sun"]
    return dpc.StateQuery(room, 1, bound=1, count=2, known_inputs=known, clip=(-9, 9), **options)


@pytest.mark.parametrize(
    ("query", "designer"),
    [
        (rooms(), dpc.two_stage),
        (rooms(), dpc.output_perturbation),
        (rooms(), dpc.input_perturbation),
        (rooms(presence="varying"), dpc.two_stage),
        (rooms(direct=2), dpc.two_stage),
        (rooms(direct=2), dpc.output_perturbation),
    ],
)
def test_together_they_equal_step_even_across_checkpoints(query, designer, tmp_path):
    mechanism = designer(query, BUDGET)
    whole, stream = mechanism.release(READINGS, inputs=INPUTS, rng=0), mechanism.stream(rng=0)
    for step in range(STEPS):
        measured = {"sun": INPUTS[1, step]} if query.D[0, 1] else None
        estimate = stream.correct(READINGS[:, step], inputs=measured)
        assert estimate == pytest.approx(whole.y[:, step], abs=1e-12)
        assert stream.std == pytest.approx(whole.std[step])
        if step % 3 == 1:
            stream.checkpoint(tmp_path / "state.json")
            stream = mechanism.stream(resume=tmp_path / "state.json")
            with pytest.raises(RuntimeError, match=f"step {step} has been released"):
                stream.correct(READINGS[:, step], inputs=measured)
        stream.predict(inputs=INPUTS[:, step])
    assert stream.steps == STEPS


@pytest.mark.parametrize("servers", [None, 2])
def test_an_aggregator_has_both(servers):
    mechanism = dpc.design(rooms(), BUDGET, trusted=False, servers=servers)
    devices = [mechanism.device(), mechanism.device()]
    one, other = mechanism.aggregator(), mechanism.aggregator()
    pair = [mechanism.server(k) for k in range(servers or 0)]
    for readings, inputs in zip(READINGS.T, INPUTS.T, strict=True):
        sent = np.array([each.step(y) for each, y in zip(devices, readings, strict=True)])
        sent = [each.step(sent[:, k]) for k, each in enumerate(pair)] or sent
        assert one.correct(sent) == pytest.approx(other.step(sent, inputs=inputs))
        one.predict(inputs)


def test_calls_out_of_order_are_refused_and_draw_no_noise():
    bits = RandomBits()
    stream = dpc.design(rooms(), BUDGET).stream(rng=bits)
    with pytest.raises(RuntimeError, match="correct has not begun step 0"):
        stream.predict([0, 0])
    with pytest.raises(ValueError, match="one step"):
        stream.correct(READINGS, inputs=INPUTS)
    stream.correct([1, 2])
    bits.used = False
    for again in stream.correct, stream.step:
        with pytest.raises(RuntimeError, match="complete it with predict"):
            again([1, 2], inputs=[0, 0])
    with pytest.raises(ValueError, match=r"needs its known inputs \['"):
        stream.predict()
    stream.predict([0, 0])
    assert (bits.used, stream.steps) == (False, 1)


def test_an_input_that_acts_on_the_readings_is_needed_at_once():
    with pytest.raises(ValueError, match="'sun' acts directly"):
        dpc.design(rooms(direct=1), BUDGET).stream().correct([1, 2])


def test_an_error_names_the_streams_own_step():
    stream = dpc.design(dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, count=2), BUDGET).stream()
    stream.step(np.ones((2, 50)))
    with pytest.raises(ValueError, match="participant 1 at step 51 is missing"):
        stream.step([[1, 1], [1, np.nan]])
