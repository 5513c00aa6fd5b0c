"""Every kernel gives the same bits compiled and as Python."""

import itertools
import math
import warnings
from collections import Counter

import control as ct
import mpmath
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.compiler import LANES, every_kernel, kernels
from dpcontrol.core.compiler.arithmetic import fused_multiply_add
from dpcontrol.core.compiler.jit import add_up, each, floats, kernel, where
from dpcontrol.core.compiler.lanes import fma, load, store

AWKWARD = [0.0, 5e-324, 2.0**-1022, 1e-160, 0.1, 0.5, 1.0, 3.0, 2.0**53, 1e160, 1.7e308, math.inf]
AWKWARD = [*AWKWARD, *(-value for value in AWKWARD), math.nan]
CALLS_COMPARED = 12  # Of each kernel in each job.


def bits(value):
    """All NaNs count as one: no caller looks at their sign or payload."""
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array)
    return array.dtype, array.tobytes()


def run_both(kernel, *arguments):
    """Call the compiled form, and check the other on copies."""
    if kernel.compiled is None:
        kernel.compile()
    copies = [np.copy(each) if isinstance(each, np.ndarray) else each for each in arguments]
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        uncompiled = kernel.interpreted(*copies)
    result = kernel.compiled(*arguments)
    assert repr(uncompiled) == repr(result), kernel.name
    for place, (copy, argument) in enumerate(zip(copies, arguments, strict=True)):
        assert bits(copy) == bits(argument), f"argument {place} of {kernel.name}"
    return result


def awkward(rng, *shape):
    """Ordinary numbers, numbers of every size, and a few awkward ones."""
    values = rng.normal(size=shape) * 2.0 ** rng.integers(-1070, 1020, shape)
    values = np.where(rng.random(shape) < 0.9, rng.normal(size=shape), values)
    return np.where(rng.random(shape) < 0.98, values, rng.choice(AWKWARD, shape))


def model_jobs(car, budget):
    fixed = dpc.StateQuery(car, [[0, 1]], private=[0], bound=100, count=9)
    varying = dpc.StateQuery(
        car, [[0, 1]], private=[0], bound=100, count=9, presence="varying", statistic="mean"
    )
    stable = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=1, count=9)
    for query, designer in itertools.product(
        (fixed, varying, stable), (dpc.design, dpc.input_perturbation)
    ):
        yield designer(query, budget), dpc.simulate(query, 150, rng=0).readings, {}
    smooth = dpc.FilterQuery(ct.tf([1, 0.3], [1, -0.7, 0.1], dt=1), bound=1, count=9)
    for designer in (dpc.input_perturbation, dpc.output_perturbation):
        yield designer(smooth, budget), np.random.default_rng(0).random((9, 30)), {}
    total = dpc.FilterQuery(ct.tf([1, 0], [1, -1], dt=1), bound=1, norm=1, count=9)
    tree = dpc.Mechanism(total, dpc.Budget(1, 0), 1, total, horizon=30, tree=(1, 3, 9))
    yield tree, np.random.default_rng(0).random((9, 30)), {}


def series_jobs(budget):
    rng = np.random.default_rng(0)
    readings = rng.random((20, 40))
    gappy = np.where(rng.random(readings.shape) < 0.2, np.nan, readings)
    common = {"clip": (0, 1), "window": 2}
    for spent in (budget, dpc.Budget(1, 0)):
        yield dpc.design(dpc.SeriesQuery(1, count=20, seasons=[8], **common), spent), readings, {}
    yield dpc.design(dpc.SeriesQuery(1, statistic="mean", **common), budget), gappy, {}
    grouped = dpc.SeriesQuery(1, groups=["a", "b"], **common)
    yield dpc.design(grouped, budget), gappy, {"group": ["a", "b"] * 10}


@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")
def test_both_forms_of_every_kernel_agree_on_real_jobs(car, budget, monkeypatch):
    """A new kernel fails this until one of the jobs reaches it."""
    calls, reached = Counter(), set()

    def comparing(kernel):
        def run(*arguments):
            calls[kernel.name] += 1
            if calls[kernel.name] > CALLS_COMPARED:
                return kernel.compiled(*arguments)
            reached.add(kernel.name)
            return run_both(kernel, *arguments)

        return run

    for one in every_kernel():
        one.compile()
        monkeypatch.setattr(one, "_run", comparing(one))
    for mechanism, readings, options in [*model_jobs(car, budget), *series_jobs(budget)]:
        calls.clear()
        released = mechanism.release(readings, rng=0, **options)
        if not isinstance(mechanism.queries[0], dpc.FilterQuery):
            mechanism.smooth(released)
        calls.clear()
        stream = mechanism.stream(rng=0)
        for step in range(readings.shape[-1]):
            stream.step(readings[..., step], **options)
    tested_below = {kernels("core.sums").carry.name}
    assert {one.name for one in every_kernel()} - reached - tested_below == set()


def test_no_reading_sways_whether_a_kernel_is_compiled():
    """Only what follows the noise may be timed."""
    timed = [one.name for one in every_kernel() if one.microseconds is None]
    assert [name for name in timed if not name.startswith("dpcontrol.estimation.")] == []


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 7), (300, 2, 1), (11, 2, 9), (263, 1, 20)])
def test_sums_of_awkward_readings(shape):
    rng, sums = np.random.default_rng(0), kernels("core.sums")
    grids = np.tile(1.5 * 2.0**52 * np.array([2.0**-7, 2.0**-50]), (shape[1], 1))
    for limits in ([-1, 1, -np.inf, np.inf], [-np.inf, np.inf, -9, 9], [0.0, 0.0, -0.0, 0.0]):
        for readings in (awkward(rng, *shape), rng.normal(size=shape)):
            ranges, totals = np.tile(limits, (shape[1], 1)), np.zeros((2, *shape[1:]))
            accepted = run_both(sums.add_readings, readings, ranges, grids, totals)
            assert accepted == np.all((limits[2] <= readings) & (readings <= limits[3]))
    run_both(sums.carry, awkward(rng, 2, *shape[1:]), grids)


@pytest.mark.parametrize(("lanes", "steps"), [(1, 510), (3, 1), (LANES, 12)])
def test_prefilters_of_awkward_totals(lanes, steps):
    rng = np.random.default_rng(lanes)
    rows, columns = np.nonzero([[1, 1, 1], [1, 0, 0], [0, 1, 1], [0, 0, 0]])
    for draw in (awkward, lambda rng, *shape: rng.normal(size=shape) / 3):
        run_both(
            kernels("core.sums").run_prefilters,
            *(np.searchsorted(rows, np.arange(5)), columns.copy(), draw(rng, len(rows), LANES)),
            *(rng.integers(0, 3, (lanes, 2)), draw(rng, 2, 2, LANES)),
            *(draw(rng, lanes, 2, 1, steps), draw(rng, 2, 3, steps)),
        )


@pytest.mark.parametrize("steps", [1, 20])
@pytest.mark.parametrize("grouped", [False, True])
def test_series_of_awkward_readings(steps, grouped):
    rng = np.random.default_rng(0)
    groups = rng.integers(-1, 4, (270, steps) if grouped else (0, 0))
    run_both(
        kernels("core.groups").add_sent,
        *(awkward(rng, 270, steps), groups, np.array([-1.0, 2.0, 0.5, 0.3]), 2, 1),
        *(1.5 * 2.0**45, 6.0, np.zeros((2, 6, steps + 1)), np.zeros(steps + 1)),
    )


@pytest.mark.parametrize("steps", [1, 20])
def test_presence_with_awkward_readings(steps):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((50, 2, steps)) < 0.9, awkward(rng, 50, 2, steps), np.nan)
    run_both(
        kernels("core.presence").form_lagged,
        *(values, 1, np.array([[-1, -np.inf], [1, 0.0]]), rng.integers(-3, 4, 50)),
        *(awkward(rng, 50, 2, 2), np.zeros((50, 6, steps)), np.zeros((steps + 2, 4, 4))),
    )


def test_noise_on_awkward_values_and_words():
    rng = np.random.default_rng(0)
    words = rng.integers(0, 2**64, 600, dtype=np.uint64)
    words[:6] = 0, 1, 2, 2**53 + 1, 2**63 + 1025, 2**64 - 1
    scales = np.array([[2.0**-20, 2.0**24.5], [2.0**-900, 2.0**24]])
    doubts = run_both(
        kernels("core.noise").round_noisy,
        *(awkward(rng, 2, 2, 305), 5, words, awkward(rng, 600), scales, 1e-14, np.zeros((2, 305))),
    )
    assert 2 <= doubts < 300


@kernel(floats(1), floats(2))
def operations(values, results):
    for k in range(len(values)):
        x, y = values[k], float(values[k - 1])
        results[0, k] = x**2
        results[1, k] = max((y, x))
        results[1, k] **= 5
        results[2, k] = 1.0 / y
        results[3, k] = min(x, y) + max(y, x, -1)
        results[4, k] = math.log(y)
        results[5, k] = np.exp(x)
        results[6, k] = math.sqrt(y) + math.hypot(x, y)
        results[7, k] = math.sin(y) + np.log1p(x) + math.erfc(y)
    total = 0.0
    for k in each(len(values)):
        results[8, k] = where(values[k] > 0, np.log(values[k]), max(values[k], -0.0) ** 2)
        total = add_up(total, where(abs(values[k]) < 9, values[k], 0.0))
    return total


def test_arithmetic_that_python_would_do_otherwise():
    values = np.concatenate([AWKWARD, awkward(np.random.default_rng(0), 5000)])
    run_both(operations, values, np.zeros((9, len(values))))


def test_fused_multiply_add_rounds_once():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2000)) * 2.0 ** rng.integers(-300, 300, (2, 2000))
    c = -a * b * rng.choice([1, 1 + 2.0**-52, 2.0**-53, 2.0**53, 0.3], 2000)
    with mpmath.workprec(400):
        for x, y, z in zip(a.tolist(), b.tolist(), c.tolist(), strict=True):
            assert fused_multiply_add(x, y, z) == float(mpmath.mpf(x) * y + z)


def test_fused_multiply_add_is_the_processors_at_the_edges():
    triples = np.array([*itertools.product(AWKWARD, repeat=3)])[: -(len(AWKWARD) ** 3 % LANES)]
    a, b, c = (column.reshape(-1, LANES).copy() for column in triples.T)
    run_both(multiply_add, a, b, c)


@kernel(floats(2), floats(2), floats(2))
def multiply_add(a, b, c):
    for row in range(len(a)):
        store(c, row, fma(load(a, row), load(b, row), load(c, row)))


def test_python_refuses_the_arrays_that_compiled_code_refuses():
    frozen = np.zeros(3)
    frozen.flags.writeable = False
    operations.compile()
    for form in (operations.compiled, operations.interpreted):
        for values in (np.zeros(6)[::2], np.zeros(3, int), np.zeros((3, 1)), frozen):
            with pytest.raises(TypeError):
                form(values, np.zeros((9, 3)))
