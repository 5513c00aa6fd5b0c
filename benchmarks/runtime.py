"""Releases and streams, beside peers that do the same work without privacy."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import control as ct
import numpy as np
import scipy.signal
import simdkalman
from filterpy.kalman import KalmanFilter

import dpcontrol as dpc

from .harness import CAR, Row, at_least, at_most, best_time, time_ratio, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)


def run() -> list[Row]:
    return [*_large(), *_varying(), *_traffic(), *_different(), *_long(), *_stream(), *_scaling()]


def _readings(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape)


def _extra_memory(function: Callable[[], object]) -> int:
    function()
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _large() -> Iterator[Row]:
    data = _readings(10_000, 10_000)
    work = "release, 10,000 by 10,000"
    plain, clipped = (dpc.design(traffic(10_000, clip), BUDGET) for clip in (None, (0.1, 0.9)))
    ratio = time_ratio(lambda: plain.release(data), lambda: data.sum(axis=0))
    yield at_most(f"{work}: time / data.sum", ratio, 1.5)
    ratio = time_ratio(lambda: clipped.release(data), lambda: data.sum(axis=0))
    yield at_most(f"{work}, clipped: time / data.sum", ratio, 3)
    memory = _extra_memory(lambda: clipped.release(data))
    yield at_most(f"{work}, clipped: extra memory / data", memory / data.nbytes, 0.1)


def _varying() -> Iterator[Row]:
    for rows, steps in ((10_000, 2000), (1000, 20_000)):
        query = dpc.StateQuery(
            CAR,
            [[0, 1]],
            private=[0],
            bound=100,
            count=rows // 3,
            presence="varying",
            statistic="mean",
        )
        mechanism, data = dpc.design(query, BUDGET), dpc.simulate(query, steps, rng=0).readings
        ratio = time_ratio(partial(mechanism.release, data), partial(np.nansum, data, axis=0), 7)
        yield at_most(f"varying presence, {len(data)} by {steps}: time / nansum", ratio, 3)


def _traffic() -> Iterator[Row]:
    query = traffic(200)
    data, _ = dpc.simulate(query, 10_000, rng=0)
    mechanism = dpc.design(query, BUDGET)
    ours = best_time(lambda: mechanism.release(data), repeat=20)
    peer = simdkalman.KalmanFilter(CAR.A, CAR.B @ CAR.B.T, CAR.C, 1.0)
    theirs = best_time(lambda: peer.compute(data, 0, filtered=True, smoothed=False), repeat=2)
    yield at_least("release, 200 by 10,000: speed / simdkalman", theirs / ours, 100)
    theirs = best_time(lambda: ct.forced_response(mechanism.postfilter, inputs=data.sum(axis=0)))
    note = "the peer filters only the sum"
    yield Row("release, 200 by 10,000: speed / forced_response", theirs / ours, "", True, note)


def _different() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    poles = generator.uniform(0.5, 0.95, 1000) * np.exp(1j * generator.uniform(0.1, 3, 1000))
    filters = [(generator.normal(size=3), np.poly([p, p.conjugate()]).real) for p in poles]
    queries = [dpc.FilterQuery(ct.tf(b, a, dt=1), bound=1) for b, a in filters]
    data = _readings(1000, 10_000)

    def loop() -> object:
        return sum(scipy.signal.lfilter(*ba, row) for ba, row in zip(filters, data, strict=True))

    for designer in (dpc.output_perturbation, dpc.input_perturbation):
        mechanism = designer(queries, BUDGET)
        ratio = time_ratio(lambda mechanism=mechanism: mechanism.release(list(data)), loop)
        work = f"release, 1,000 filters by 10,000, {mechanism.name}: time / lfilter loop"
        if mechanism.local:
            yield Row(work, ratio, "", True, "draws 1e7 secure samples; the peer draws none")
        else:
            yield at_most(work, ratio, 1)


def _long() -> Iterator[Row]:
    b, a = scipy.signal.butter(2, 0.1)
    mechanism = dpc.output_perturbation(dpc.FilterQuery(ct.tf(b, a, dt=1), bound=1), BUDGET)
    data, generator = _readings(1, 10**7), np.random.default_rng(0)
    ratio = time_ratio(
        lambda: mechanism.release(data),
        lambda: scipy.signal.lfilter(b, a, data[0]) + generator.normal(size=10**7),
        repeat=3,
    )
    yield at_most("release, one signal of 1e7 steps: time / lfilter and normal", ratio, 10)


def _stream() -> Iterator[Row]:
    stream, readings = dpc.design(traffic(200), BUDGET).stream(), _readings(2000, 200)
    peer = KalmanFilter(dim_x=2, dim_z=1)
    peer.F, peer.H, peer.Q = CAR.A, CAR.C, CAR.B @ CAR.B.T

    def ours() -> None:
        for row in readings:
            stream.step(row)

    def theirs() -> None:
        for _ in readings:
            peer.predict()
            peer.update(0.5)

    yield at_most("stream.step, 200 participants: time / filterpy", time_ratio(ours, theirs), 1)


def _scaling() -> Iterator[Row]:
    """The smallest case is already too large for a cache, so that all three read from memory."""

    def cost(count: int, steps: int) -> tuple[float, int]:
        mechanism, data = dpc.design(traffic(count), BUDGET), _readings(count, steps)
        return best_time(lambda: mechanism.release(data), repeat=7), _extra_memory(
            lambda: mechanism.release(data)
        )

    time, memory = cost(2000, 10_000)
    for what, shape in (("participants", (20_000, 10_000)), ("steps", (2000, 100_000))):
        longer, larger = cost(*shape)
        yield at_most(f"release, ten times the {what}: time ratio", longer / time, 12)
        yield at_most(f"release, ten times the {what}: extra memory ratio", larger / memory, 12)
