import json

import control as ct
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import dpcontrol as dpc


def precise_peak(sys):
    """The gain in 60 digits at the best frequency that a dense search finds: a lower bound."""
    A, B, C, D = sys.A, sys.B, sys.C, sys.D

    def rough(angles):
        points = np.exp(1j * np.atleast_1d(angles))[:, None, None]
        return np.linalg.norm(C @ np.linalg.solve(points * np.eye(len(A)) - A, B) + D, 2, (1, 2))

    def precise(angle):
        with mp.workdps(60):
            a, b, c, d = (mp.matrix(matrix.tolist()) for matrix in (A, B, C, D))
            response = c * mp.inverse(mp.expj(angle) * mp.eye(len(A)) - a) * b + d
            return max(mp.svd_c(response, compute_uv=False))

    angles = np.unique(
        [*np.linspace(0, np.pi, 1500), *np.logspace(-7, 0, 300), *abs(np.angle(sys.poles()))]
    )
    gains = rough(angles)
    padded = np.r_[0, gains, 0]
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    found = []
    for at in peaks[np.argsort(gains[peaks])[-4:]]:
        ends = angles[max(at - 1, 0)], angles[min(at + 1, len(angles) - 1)]
        best = scipy.optimize.minimize_scalar(
            lambda x: -rough(x)[0], bounds=ends, options={"xatol": 1e-13}
        )
        found.append(max((-best.fun, best.x), (gains[at], angles[at])))
    return precise(max(found)[1])


def precise_impulse(sys, steps=600):
    with mp.workdps(40):
        A, state, C = (mp.matrix(matrix.tolist()) for matrix in (sys.A, sys.B, sys.C))
        energies = [mp.fsum(mp.mpf(x) ** 2 for x in column) for column in sys.D.T]
        for _ in range(steps):
            output, state = C * state, A * state
            energies = [e + mp.norm(output[:, j]) ** 2 for j, e in enumerate(energies)]
        return mp.sqrt(max(energies))


def assert_tight(bound, truth, tolerance=1e-6):
    assert truth <= bound <= truth * (1 + tolerance)


def random_system(seed, radius):
    generator = np.random.default_rng(seed)
    states, inputs, outputs = generator.integers(1, [6, 4, 4])
    A = generator.normal(size=(states, states))
    A *= radius / abs(np.linalg.eigvals(A)).max()
    shapes = (states, inputs), (outputs, states), (outputs, inputs)
    B, C, D = (generator.normal(size=shape) for shape in shapes)
    return ct.ss(A, B, C, D * (seed % 2), True)


def fir(taps):
    return ct.tf(taps, np.eye(1, len(taps))[0], True)


@pytest.mark.parametrize("seed", range(24))
def test_peak_of_random_systems_in_any_units(seed):
    sys = random_system(seed, [0.5, 0.95, 0.999][seed % 3])
    units = 2.0 ** np.random.default_rng(seed).integers(-30, 30, (sys.nstates + 1, 1))
    states, size = units[:-1], units[-1, 0]
    scaled = ct.ss(
        sys.A * states / states.T, sys.B * states, sys.C / states.T * size, sys.D * size, 1
    )
    assert_tight(dpc.incremental_gain(scaled), precise_peak(sys) * size)


@pytest.mark.parametrize("seed", range(8))
def test_impulse_gain_of_random_systems(seed):
    sys = random_system(seed, 0.9)
    assert_tight(dpc.incremental_gain(sys, 1), precise_impulse(sys), 1e-12)


@pytest.mark.parametrize("norm", [1.1, 1.5, 1.9])
def test_between_the_norms_no_input_exceeds_the_bound(norm):
    b, a = [1, 0.5], [1, -0.8]
    bound = dpc.incremental_gain(ct.tf(b, a, True), norm)
    assert dpc.incremental_gain(ct.tf(b, a, True), 1) < bound < 7.5
    for width in (1, 3, 10, 30, 100):
        pulse = np.r_[np.hanning(width + 2), np.zeros(200)]
        assert np.linalg.norm(scipy.signal.lfilter(b, a, pulse)) <= bound * np.linalg.norm(
            pulse, norm
        )


@pytest.mark.parametrize("spacing", [1, 2, 3, 4, 8, 20])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_combs_whose_zeros_sit_on_the_usual_probes(spacing, power):
    taps = np.polynomial.polynomial.polypow(np.r_[1, np.zeros(spacing - 1), -1], power)
    realised = ct.ss(*scipy.signal.tf2ss(taps, np.eye(1, len(taps))[0]), True)
    for sys in (fir(taps), realised):
        assert_tight(dpc.incremental_gain(sys), 2**power)


@pytest.mark.parametrize(
    "coefficients",
    [
        scipy.signal.cheby1(8, 1, 0.05),
        scipy.signal.butter(8, 0.05),
        scipy.signal.ellip(6, 1, 60, 0.1),
    ],
)
def test_ill_conditioned_companion_forms(coefficients):
    sys = ct.ss(*scipy.signal.tf2ss(*coefficients), True)
    assert_tight(dpc.incremental_gain(sys), precise_peak(sys), 1e-4)


@pytest.mark.parametrize("distance", [1e-3, 5e-6, 1e-9])
def test_slow_poles(distance):
    pole = 1 - distance
    sys = ct.ss(pole, 1, 1, 0, True)
    assert_tight(dpc.incremental_gain(sys), 1 / (1 - mp.mpf(pole)))
    with mp.workdps(40):
        assert_tight(dpc.incremental_gain(sys, 1), 1 / mp.sqrt(1 - mp.mpf(pole) ** 2))


@pytest.mark.parametrize("size", [1e-150, 1e-5, 1e5, 1e150])
def test_extreme_sizes(size):
    assert_tight(dpc.incremental_gain(ct.ss(0.5, 1, size, 0, True)), 2 * size)


@pytest.mark.parametrize("length", [24, 96, 1000])
def test_long_moving_averages(length):
    assert_tight(dpc.incremental_gain(fir(np.ones(length))), length)
    assert_tight(dpc.incremental_gain(fir(np.ones(length)), 1), mp.sqrt(length))


def test_non_square_and_static_systems():
    assert_tight(dpc.incremental_gain(ct.ss(0.5, [[1, 2]], 1, 0, True)), mp.sqrt(20))
    gain = ct.ss([], [], [], [[3, 0], [4, 5]], True)
    assert_tight(dpc.incremental_gain(gain), mp.sqrt(45))
    assert_tight(dpc.incremental_gain(gain, 1), 5)
    assert dpc.incremental_gain(ct.ss(0.5, 1, 0, 0, True)) == 0


def test_transfer_matrix():
    sys = ct.tf([[[1], [2]]], [[[1, -0.5], [1, -0.75]]], True)
    assert_tight(dpc.incremental_gain(sys), mp.sqrt(68))


@pytest.mark.parametrize("norm", [1, 1.5, 2])
@pytest.mark.parametrize(
    "sys",
    [
        ct.ss(2, 1, 1, 0, True),
        ct.ss(1, 1, 1, 0, True),
        ct.ss(-1, 1, 1e-200, 0, True),
        ct.ss(1 + 2e-16, 1, 1, 0, True),
        ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0, True),
        ct.tf([1, -1.01], [1, -1.01 - 1e-12], True),
    ],
)
def test_unstable_systems_have_no_finite_gain(sys, norm):
    assert dpc.incremental_gain(sys, norm) == np.inf


def test_norms_above_two_are_unbounded():
    assert dpc.incremental_gain(ct.tf(1, 1, True), np.inf) == np.inf


@pytest.mark.parametrize("horizon", [1, 2, 7, 8, 9, 300])
@pytest.mark.parametrize("pole", [0.5, 1, 1.02])
def test_finite_horizons(horizon, pole):
    sys, taps = ct.tf([1, 0], [1, -pole], True), pole ** np.arange(horizon)
    assert dpc.incremental_gain(sys, 1, horizon=horizon) == pytest.approx(np.linalg.norm(taps))
    toeplitz = scipy.linalg.toeplitz(taps, np.zeros(horizon))
    assert np.linalg.norm(toeplitz, 2) <= dpc.incremental_gain(sys, horizon=horizon) < np.inf


def test_stable_benchmark_plants(data_dir):
    checked = 0
    for name, plant in json.loads((data_dir / "plants.json").read_text()).items():
        sys = ct.ss(plant["A"], plant["B"], plant["C"], 0, plant["dt"] or 0)
        if not sys.dt:
            sys = sys.sample(1 / max(abs(sys.poles()).max(), 1e-3))
        if plant["stability"] == "stable" and abs(sys.poles()).max() < 1 - 1e-7:
            truth = precise_peak(sys)
            assert truth <= dpc.incremental_gain(sys) <= truth * (1 + 1e-6), name
            checked += 1
    assert checked >= 20


def test_refusals_name_the_way_out():
    with pytest.raises(ValueError, match=r"continuous-time.*dpc\.discretize"):
        dpc.incremental_gain(ct.ss(-1, 1, 1, 0))
    with pytest.raises(ValueError, match=r"dt=None.*dt=True"):
        dpc.incremental_gain(ct.ss(0.9, 1, 1, 0, None))
    with pytest.raises(ValueError, match="finite"):
        dpc.incremental_gain(ct.ss(np.nan, 1, 1, 0, True))
    with pytest.raises(ValueError, match="improper"):
        dpc.incremental_gain(ct.tf([1, 0], [1], True))
    with pytest.raises(TypeError, match="StateSpace or TransferFunction"):
        dpc.incremental_gain(np.eye(2))
    for norm in (0.5, np.nan):
        with pytest.raises(ValueError, match="norm"):
            dpc.incremental_gain(ct.tf(1, 1, True), norm)


def test_a_wrong_proposal_is_not_believed(monkeypatch):
    monkeypatch.setattr("dpcontrol.core.gains.peak.estimate_peak", lambda system: (0.3, 1.0))
    assert 10 <= dpc.incremental_gain(ct.ss(0.9, 1, 1, 0, True)) < np.inf
