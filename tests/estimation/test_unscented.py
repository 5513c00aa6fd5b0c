"""The sigma-point filter, against the Kalman filter, simulations and real counts."""

import warnings

import control as ct
import italy_epidemic
import numpy as np
import pytest
import scipy.integrate

import dpcontrol as dpc

BUDGET = dpc.Budget(1, 1e-5)
START = {"initial_state": [1, -1], "initial_covariance": [[2, 0.5], [0.5, 1]]}
# The first input is known, and the second noise both drives the state and shows in the output.
B, C = np.array([[0, 0.3, 0], [1, 0.5, 0.2]]), np.array([[1, 0], [0.5, 1]])
D = np.array([[0.1, 0.4, 0], [0, 0, 0]])

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")


def as_code(sys):
    A, B, C, D = ct.ssdata(sys)
    return ct.nlsys(
        lambda t, x, u, params: A @ x + B @ u,
        lambda t, x, u, params: C @ x + D @ u,
        states=len(A), inputs=sys.ninputs, outputs=sys.noutputs, dt=sys.dt,
    )  # fmt: skip


def twins(sys, dt=None, **options):
    """Mechanisms for one linear model, as matrices and as code."""
    options = {"bound": 0.2, "known_inputs": [0], **START, **options}
    sampled = sys if dt is None else dpc.discretize(sys, dt, known_inputs=[0])
    linear = dpc.StateQuery(sampled, np.eye(2), **options)
    code = dpc.NonlinearStateQuery(as_code(sys), dt=dt, **options)
    return linear, dpc.Mechanism(linear, BUDGET, np.eye(2), "kalman"), dpc.design(code, BUDGET)


def pendulum(continuous=False, **options):
    def swing(t, x, w, params):
        slope = np.array([x[1], -np.sin(x[0]) - 0.3 * x[1] + 0.4 * np.cos(0.7 * t) + 0.15 * w[0]])
        return slope if continuous else x + 0.2 * slope

    def sway(t, x, w, params):
        return x[0] + 0.2 * np.sin(x[0]) + 0.05 * (1 + x[0] ** 2) * w[1]

    sys = ct.nlsys(swing, sway, states=2, inputs=2, outputs=1, dt=0 if continuous else 0.2)
    options = {"bound": 0.04, "initial_state": [0.3, 0], "initial_covariance": 0.05, **options}
    return dpc.NonlinearStateQuery(sys, dt=0.2, **options)


def assert_alike(ours, kalman, tolerance):
    assert np.abs((ours.outputs - kalman.outputs) / kalman.std).max() < tolerance
    np.testing.assert_allclose(ours.std, kalman.std, rtol=tolerance)


@pytest.mark.parametrize(
    ("A", "dt", "tolerance"),
    [
        ([[1, 0.5], [0, 0.9]], None, 1e-6),
        ([[0, 1], [-1, -0.3]], 0.1, 1e-3),
        ([[-0.2, 1], [0, -25]], 1.0, 1e-2),  # Stiff, so noise that is held over a step is wrong.
    ],
)
def test_a_linear_model_gets_its_kalman_filter(A, dt, tolerance):
    query, kalman, ours = twins(ct.ss(A, B, C, D, dt=0 if dt else 1), dt)
    inputs = np.sin(np.arange(60) / 5)
    readings = dpc.simulate(query, 60, inputs=inputs, rng=0).readings
    first, second = (each.release(readings, inputs=inputs, rng=1) for each in (ours, kalman))
    assert_alike(first, second, tolerance)
    assert_alike(ours.smooth(first), kalman.smooth(second), tolerance)
    ahead = {"steps": 5, "inputs": np.ones(5)}
    assert_alike(ours.forecast(first, **ahead), kalman.forecast(second, **ahead), tolerance)
    np.testing.assert_allclose(first.innovations, second.innovations, atol=tolerance)
    np.testing.assert_allclose(first.covariance, second.covariance, atol=tolerance)
    assert ours.rmse == pytest.approx(kalman.rmse, rel=tolerance)


def test_a_linear_model_follows_a_surprise_in_full_and_warns():
    query, kalman, ours = twins(ct.ss([[1, 0.5], [0, 0.9]], B, C, D, dt=1))
    readings = dpc.simulate(query, 30, inputs=np.zeros(30), rng=0).readings + 500
    with pytest.warns(dpc.ModelWarning, match="from step 0 on"):
        first = ours.release(readings, inputs=np.zeros(30), rng=1)
    with pytest.warns(dpc.ModelWarning):
        assert_alike(first, kalman.release(readings, inputs=np.zeros(30), rng=1), 1e-6)


def test_a_start_that_is_known_exactly_and_a_state_without_noise():
    sys = ct.ss([[0.9, 1], [0, 1]], [[0, 1, 0], [0, 0, 0]], C, D, dt=1)
    query, kalman, ours = twins(sys, initial_covariance=0)
    readings = dpc.simulate(query, 20, inputs=np.ones(20), rng=0).readings
    first, second = (
        each.smooth(each.release(readings, inputs=np.ones(20), rng=1)) for each in (ours, kalman)
    )
    np.testing.assert_allclose(first.outputs, second.outputs, atol=1e-7)
    np.testing.assert_allclose(first.std, second.std, atol=1e-7)


def test_noise_whose_gain_changes_with_time_and_noise_that_bends():
    def update(t, x, w, params):
        return (1 + 2 * (t >= 3)) * w[0], w[1] ** 2

    sys = ct.nlsys(update, lambda t, x, w, params: 0, states=2, inputs=2, outputs=1, dt=True)
    query = dpc.NonlinearStateQuery(sys, bound=1, initial_state=0, initial_covariance=0, QN=[1, 4])
    released = dpc.design(query, BUDGET).release(np.zeros((1, 6)), rng=0)
    np.testing.assert_allclose(released.std[0], [0, 1, 1, 1, 3, 3], atol=1e-12)
    np.testing.assert_allclose(released.outputs[1, 1:], 4)  # Those of 4 chi-square(1).
    np.testing.assert_allclose(released.std[1, 1:], 32**0.5)


def test_continuous_time_follows_the_differential_equation():
    def slope(t, x, u=None, params=None):
        return [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0] + np.sin(9 * t)]

    sys = ct.nlsys(slope, lambda t, x, u, params: 0, states=2, inputs=0, outputs=1)
    query = dpc.NonlinearStateQuery(sys, bound=1, initial_state=[2, 0], initial_covariance=0, dt=1)
    released = dpc.design(query, BUDGET).release(np.zeros((1, 8)), rng=0)
    exact = scipy.integrate.solve_ivp(slope, (0, 7), [2, 0], t_eval=range(8), rtol=1e-10).y
    np.testing.assert_allclose(released.outputs, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("continuous", "budget", "steps"),
    [(False, BUDGET, 6000), (False, dpc.Budget(1, 0), 6000), (True, BUDGET, 3000)],
)
def test_bands_cover_a_mildly_nonlinear_model(continuous, budget, steps):
    query = pendulum(continuous, L=lambda x: [np.sin(x[0]), x[1]], norm=1)
    readings, truth = dpc.simulate(query, steps, rng=0)
    mechanism = dpc.design(query, budget)
    released = mechanism.release(readings, rng=1)
    smoothed = mechanism.smooth(released)
    for estimate in (released, smoothed):
        assert 0.93 < np.mean(np.abs(estimate.outputs - truth.outputs) < 1.96 * estimate.std) < 0.97
    assert smoothed.std.mean() < 0.9 * released.std.mean()


def test_steps_blocks_and_checkpoints_give_the_release(tmp_path):
    mechanism = dpc.design(pendulum(), BUDGET)
    readings = dpc.simulate(pendulum(), 30, rng=0).readings
    whole = mechanism.release(readings, rng=1)
    stream = mechanism.stream(rng=1)
    early = [stream.step(column) for column in readings.T[:10]]
    stream.checkpoint(tmp_path / "state.json")
    resumed = dpc.design(pendulum(), BUDGET).stream(resume=tmp_path / "state.json")
    later = resumed.release(readings[:, 10:])
    assert (np.column_stack([*early, later.outputs]) == whole.outputs).all()
    np.testing.assert_allclose(mechanism.smooth(later).outputs, mechanism.smooth(whole).y[:, 10:])
    assert (resumed.forecast(4).outputs == mechanism.forecast(whole, 4).outputs).all()


def test_correct_and_predict_are_a_step():
    query, _, mechanism = twins(ct.ss([[1, 0.5], [0, 0.9]], B, C, D * [0, 1, 1], dt=1))
    inputs = np.cos(np.arange(8))
    readings = dpc.simulate(query, 8, inputs=inputs, rng=0).readings
    stream, whole = mechanism.stream(rng=1), mechanism.release(readings, inputs=inputs, rng=1)
    for step, applied in enumerate(inputs):
        np.testing.assert_allclose(stream.correct(readings[..., step]), whole.outputs[:, step])
        stream.predict(inputs=[applied])


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: np.nan, lambda: None])
@pytest.mark.parametrize("where", ["update", "output"])
def test_a_failure_names_its_step_which_is_never_drawn_again(fault, where):
    def function(name):
        return lambda t, x, w, params: fault() if (name, t) == (where, 1.5) else 0.9 * x + w

    sys = ct.nlsys(function("update"), function("output"), states=1, inputs=1, outputs=1, dt=0.5)
    query = dpc.NonlinearStateQuery(sys, bound=1, initial_state=0, initial_covariance=1)
    stream = dpc.design(query, BUDGET).stream(rng=0)
    stream.step(np.zeros((1, 3)))
    with pytest.raises(ValueError, match=rf"step 3 \(t = 1.5\), the {where} function of sys"):
        stream.step([0])
    assert stream.steps == 4
    assert np.isfinite(stream.step([0])).all()


def test_the_model_sees_nothing_but_the_noisy_channel():
    calls = []

    def update(t, x, w, params):
        calls.append([t, *x, *w])
        return np.sin(x) + w

    sys = ct.nlsys(update, states=1, inputs=1, outputs=1, dt=True)
    query = dpc.NonlinearStateQuery(sys, bound=1, count=2, initial_state=0, initial_covariance=1)
    mechanism, seen = dpc.design(query, BUDGET), []
    for readings in ([[5, 6, 7], [-5, -6, -7]], np.zeros((2, 3))):  # Only the sums are alike.
        calls.clear()
        mechanism.release(np.array(readings), rng=0)
        seen.append(list(calls))
    assert seen[0] == seen[1] != []


def test_the_epidemic_diverges_in_no_province(data_dir):
    _, cases = italy_epidemic.provincial_cases(data_dir / "italy_covid_provinces.csv")
    mechanism = dpc.design(italy_epidemic.epidemic_query(), BUDGET)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dpc.ModelWarning)  # Backlogs come as one day's cases.
        releases = [mechanism.release(own[None], rng=at) for at, own in enumerate(cases.values())]
    reproduction = np.array([released.outputs[1] for released in releases])
    assert reproduction.shape == (107, 302)
    assert 0.2 < reproduction.min() < reproduction.max() < 4
    np.testing.assert_allclose(np.median(reproduction, axis=0)[[50, 233]], [1.71, 0.87], rtol=0.03)


def test_the_example(data_dir, tmp_path):
    path, image = data_dir / "italy_covid_provinces.csv", tmp_path / "plot.png"
    assert italy_epidemic.main(path, "Bergamo", image, rng=0).outputs.shape == (2, 302)
    assert image.read_bytes().startswith(b"\x89PNG")
