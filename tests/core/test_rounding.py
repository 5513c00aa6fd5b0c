"""The channel's arithmetic, against exact fractions."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.signal

import dpcontrol as dpc
from dpcontrol.core import gate
from dpcontrol.core.gains.response import ImpulseResponse
from dpcontrol.core.gate import ROUNDING_SHARE
from dpcontrol.core.systems import Matrices

exact = np.vectorize(Fraction, otypes=[object])


@pytest.fixture
def before_noise(monkeypatch):
    """Run a mechanism, and return the exact value of what the noise is added to."""
    seen, add_noise = [], gate.add_noise
    monkeypatch.setattr(
        gate, "add_noise", lambda values, *rest: seen.append(values) or add_noise(values, *rest)
    )

    def run(mechanism, data):
        mechanism.release(data)
        return exact(seen[-1]).sum(axis=0)

    return run


def exact_response(sys, totals):
    A, B, C, D = (
        exact(matrix) if matrix.size else matrix for matrix in (sys.A, sys.B, sys.C, sys.D)
    )
    state, outputs = exact(np.zeros(len(A) + 1))[1:], []
    for total in totals.T:
        outputs.append(D @ total + (C @ state if len(A) else 0))
        state = A @ state + B @ total if len(A) else state
    return np.transpose(outputs)


FILTERS = [
    ct.tf(1 / 3, 1, True),
    ct.tf(*scipy.signal.butter(4, 0.1), True),
    ct.tf(*scipy.signal.cheby1(6, 1, 0.1), True),
    ct.tf(np.hanning(50), np.eye(1, 50)[0], True),
    ct.ss([[0.999, 1e6], [0, 0.3]], [[1, 0.1], [1e-6, 0]], [[1, 7], [0.3, 0]], 0, True),
    ct.ss([], [], [], [[1e9 / 3, 1e-6 / 7]], True),  # Signals in very different units.
    ct.ss(0.9, [[1e-12 / 3, 1, 0]], 1, [[0, 1 / 7, 1e-20]], True),
]


@pytest.mark.parametrize("delta", [1e-5, 0])
@pytest.mark.parametrize(
    ("systems", "count"),
    [*(([sys], count) for sys in FILTERS for count in (2, 600)), (FILTERS[:4], 7)],
)
def test_rounding_adds_at_most_half_the_allowance_to_a_change(systems, count, delta, before_noise):
    """The others have the largest readings, so that every rounding goes differently."""
    queries = [dpc.FilterQuery(sys, bound=1, norm=1, count=count) for sys in systems]
    mechanism = dpc.Mechanism(queries, dpc.Budget(1, delta), systems)
    certified, generator, norm = mechanism._gate, np.random.default_rng(count), 2 if delta else 1
    first = [
        intake.ranges[:, 3:] * generator.uniform(0.5, 0.99, (count, sys.ninputs, 40))
        for sys, intake in zip(systems, certified.intakes, strict=True)
    ]
    first[-1][0] *= 10.0 ** generator.integers(-30, 1, first[-1][0].shape)
    second = [readings.copy() for readings in first]
    change = generator.normal(size=first[-1][0].shape)
    second[-1][0] += change * 10.0 ** generator.integers(-20, -1, change.shape)

    truth = exact_response(mechanism.prefilters[-1], exact(second[-1][0]) - exact(first[-1][0]))
    found = before_noise(mechanism, second) - before_noise(mechanism, first)
    worst = np.linalg.norm((found - truth).astype(float), norm, axis=0).max()
    allowance = (certified.sensitivity - certified.change) / certified.most_steps ** (1 / norm)
    assert 0 < worst <= allowance / 2


def test_the_sum_over_participants_is_exact(budget, before_noise):
    mechanism = dpc.output_perturbation(
        dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, count=1027), budget
    )
    generator = np.random.default_rng(0)
    data = np.ldexp(generator.integers(-(2**50), 2**50, (1027, 9)), -40)
    data[::2] = np.rint(mechanism.reading_limit * generator.uniform(0.5, 0.99, (514, 9)))
    assert before_noise(mechanism, data)[0].tolist() == exact(data).sum(axis=0).tolist()


def test_large_neighbours_cannot_amplify_a_small_change(budget, before_noise):
    """In plain doubles, this change of 2e-9 moves the sum by 6e-5."""
    query = dpc.FilterQuery(ct.tf(1, 1, True), bound=1e-3, count=1001)
    mechanism = dpc.output_perturbation(query, budget)
    first = np.full((1001, 1), 4e8)
    first[-1] = 2.0**-15 - 1e-9
    second = first.copy()
    second[-1] += 2e-9
    assert abs(sum(second.ravel()) - sum(first.ravel())) > 6e-5
    change = before_noise(mechanism, second) - before_noise(mechanism, first)
    assert float(change[0, 0]) == pytest.approx(2e-9, abs=1e-15)


@pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")  # These are no cars.
def test_the_order_of_participants_changes_no_bit(traffic, budget):
    generator = np.random.default_rng(0)
    data = generator.normal(size=(200, 50)) * 10.0 ** generator.integers(-9, 9, (200, 50))
    mechanism = dpc.output_perturbation(traffic, budget)
    shuffled = mechanism.release(generator.permutation(data), rng=1).outputs
    np.testing.assert_array_equal(mechanism.release(data, rng=1).outputs, shuffled)


def test_readings_past_the_limit_are_refused_unless_clipped(budget):
    data = np.array([[0, 0], [0, 1.25e300]])
    plain, clipped = (
        dpc.output_perturbation(
            dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, count=2, clip=clip), budget
        )
        for clip in (None, (0, 1))
    )
    with pytest.raises(ValueError, match=r"participant 1 at step 1 is beyond.*clip"):
        plain.release(data)
    assert clipped.release(data, rng=0).y.tolist() == clipped.release(data > 0, rng=0).y.tolist()


def test_the_share_for_rounding_is_charged(budget):
    mechanism = dpc.output_perturbation(dpc.FilterQuery(ct.tf(1, 1, 1), bound=3), budget)
    assert mechanism.sensitivity >= 3 * (1 + ROUNDING_SHARE)
    assert Fraction(mechanism.sigma) >= Fraction(mechanism.sensitivity) * Fraction(
        budget.noise_multiplier
    )


def test_a_clip_range_past_the_limit_is_refused_when_designing(budget):
    with pytest.raises(dpc.DesignError, match="clip reaches beyond"):
        dpc.output_perturbation(dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, clip=(0, 1e30)), budget)


@pytest.mark.parametrize("pole", [0.5, -0.99, 0.9999, 1.01])
@pytest.mark.parametrize("steps", [1, 2, 100, 1024, 1025])
def test_bounds_on_states_and_their_reach(pole, steps):
    A, B, C = np.array([[pole, 1], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, -2]])
    response = ImpulseResponse(Matrices(A, B, C, np.zeros((1, 1))), np.eye(1), steps)
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(steps)])
    assert (abs(powers @ B).sum(axis=0)[:, 0] <= response.state_peaks(0, steps)).all()
    assert (abs(C @ powers).sum(axis=0)[0] <= response.output_reach(steps)).all()


@pytest.mark.parametrize(
    "designer", [dpc.two_stage, dpc.input_perturbation, dpc.output_perturbation]
)
def test_signals_in_very_different_units_have_the_same_error(designer, budget):
    def error(units):
        sys = ct.ss(
            0.9 * np.eye(2), np.eye(2, 4), np.diag(units), np.diag(units) @ np.eye(2, 4, 2), 1
        )
        query = dpc.StateQuery(sys, [[1, 1]], private=[0, 1], bound=1, count=20)
        (readings, truth), mechanism = dpc.simulate(query, 3000, rng=0), designer(query, budget)
        return np.std(mechanism.release(readings, rng=0).y - truth.y) / mechanism.rmse

    assert error([1e6, 1e-9]) == pytest.approx(1, abs=0.07)
