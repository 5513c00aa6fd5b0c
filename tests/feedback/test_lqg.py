import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import dpcontrol as dpc
from dpcontrol import private_lqg

KAPPA = dpc.Budget(np.log(3), 0.05, "kappa")


def users(pole=0.9, *, reach=1.0, bound=1, **options):
    sys = ct.ss(pole, [[0.2**0.5, 0, reach]], 1, [[0, 0.1, 0]], dt=1, inputs=["w", "v", "price"])
    return dpc.StateQuery(sys, 1, bound=bound, known_inputs=["price"], **options)


def rooms(**options):
    """Two states, two controls, and process noise that also disturbs the reading."""
    sys = ct.ss(
        [[0.8, 0.3], [0, 0.6]], [[1, 0, 0.2, 0], [0.3, 0.5, 0.1, 0.4]], [[1, 0]],
        [[0.8, 0.1, 0, 0]], dt=0.5,
    )  # fmt: skip
    return dpc.StateQuery(sys, [[1, 0]], bound=0.5, known_inputs=[2, 3], **options)


def textbook(queries, Q, R):
    """The LQR problem with every participant written out: gain, Riccati solution, noise."""
    plants = [query.participant for query in queries for _ in range(query.count)]
    A = scipy.linalg.block_diag(*(plant.model.A for plant in plants))
    B = scipy.linalg.block_diag(*(plant.model.B for plant in plants))
    K, P, _ = ct.dlqr(A, np.vstack([plant.Bu for plant in plants]), Q, R)
    return K, P, B @ B.T


def assert_simulation_agrees(lqg, steps):
    costs = lqg.simulate(steps + 100, rng=0).outputs["cost"][100:]
    batches = costs.reshape(20, -1).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(20)
    assert error < 0.03 * lqg.cost
    assert abs(batches.mean() - lqg.cost) < 3.5 * error


@pytest.mark.parametrize(
    "queries", [users(count=10), [users()] * 10, [users(count=3), users(count=7)]]
)
@pytest.mark.parametrize("Q", [1, [[1]], np.eye(10)], ids=["number", "one user", "all users"])
def test_the_published_cost(queries, Q):
    assert private_lqg(queries, KAPPA, Q, 0.5).cost == pytest.approx(9.811802, abs=1e-6)


def test_different_participants_agree_with_dlqr_and_the_separation_principle(budget):
    queries = [users(0.9, count=3), users(1.1, reach=0.5, bound=2), users(0.5, reach=-1, count=2)]
    lqg = private_lqg(queries, budget, [1, 2, [[3]]], 0.5)
    K, P, W = textbook(queries, np.diag([1, 1, 1, 2, 3, 3]), 0.5)
    np.testing.assert_allclose(np.repeat(lqg.gain, [3, 1, 2], axis=1), K, rtol=1e-8)
    assert lqg.cost == pytest.approx(np.trace(P @ W) + lqg.mechanism.mse, rel=1e-8)


def test_a_weight_may_couple_participants(budget):
    queries, Q = [users(count=3), users(0.5, count=2)], np.eye(5) + 2
    lqg = private_lqg(queries, budget, Q, 0.5)
    K, P, W = textbook(queries, Q, 0.5)
    np.testing.assert_allclose(np.repeat(lqg.gain, [3, 2], axis=1), K, rtol=1e-8)
    assert lqg.cost == pytest.approx(np.trace(P @ W) + lqg.mechanism.mse, rel=1e-8)


def test_several_controls_are_weighed_by_their_cost(budget):
    sys = ct.ss(
        [[1.1, 0.3], [0, 0.6]], [[1, 0, 0, 0.2, 0], [0, 1, 0, 0.1, 3]], [[1, 1]],
        [[0, 0, 0.5, 0, 0]], dt=1,
    )  # fmt: skip
    query = dpc.StateQuery(sys, [[1, 0]], bound=1, known_inputs=[3, 4])
    Q, R = np.array([[2, 1], [1, 1]]), np.array([[1, 0.5], [0.5, 4]])
    lqg, (K, P, W) = private_lqg(query, budget, Q, R), textbook([query], Q, R)
    np.testing.assert_allclose(lqg.gain, K, rtol=1e-8)
    assert lqg.cost == pytest.approx(np.trace(P @ W) + lqg.mechanism.mse, rel=1e-8)


def test_unstable_participants_can_be_steered_in_total(budget):
    lqg = private_lqg(users(1.0, count=4), budget, np.ones((4, 4)), 1)
    _, P, _ = ct.dlqr(1, 4, 1, 1)
    assert lqg.cost == pytest.approx(0.8 * P.item() + lqg.mechanism.mse, rel=1e-8)


def test_a_million_participants_cost_what_their_spread_does(budget):
    lqg = private_lqg(users(count=10**6), budget, 1, 0.5)
    assert lqg.cost == pytest.approx(10**6 * 0.2 / (1 - 0.81), rel=1e-5)


def test_the_closed_loop_simulation_agrees_on_the_published_case():
    assert_simulation_agrees(private_lqg(users(count=10), KAPPA, 1, 0.5), 10_000)


def test_the_closed_loop_simulation_agrees_where_privacy_dominates_the_cost(budget):
    bystander = dpc.StateQuery(ct.ss(0.5, [[0.3, 0]], 1, [[0, 1]], dt=1), 1, bound=1)
    lqg = private_lqg([users(1.2, bound=2), bystander], budget, np.ones((2, 2)), 0.5)
    assert lqg.mechanism.mse > lqg.cost / 2
    assert_simulation_agrees(lqg, 30_000)


def test_the_closed_loop_simulation_agrees_with_correlated_noise(budget):
    lqg = private_lqg(rooms(count=2, initial_covariance=4), budget, np.eye(2), 0.1)
    assert_simulation_agrees(lqg, 10_000)


def heated_rooms():
    """Three rooms in a row. Inputs: their draughts and sensor noises, the weather, the heating."""
    A = [[0.7, 0.2, 0], [0.2, 0.55, 0.2], [0, 0.2, 0.75]]
    B = np.column_stack([0.3 * np.eye(3, 6), [0.6, 0.2, 0.5], [1, 0.5, 0.8]])
    return ct.ss(A, B, np.eye(3), 0.4 * np.eye(3, 8, 3), dt=1)


def test_owners_and_shared_weather_cost_what_a_plain_loop_does(budget):
    plant, homes = heated_rooms(), ct.ss(0.8, [[0.2, 0, 0.4, 0.5]], 1, [[0, 0.1, 0, 0]], dt=1)
    queries = [
        dpc.StateQuery(
            plant, np.eye(3)[:1], owners=[[0], [2]], bound=[1, 2], shared_inputs=[6],
            known_inputs=[7],
        ),
        dpc.StateQuery(homes, 1, bound=3, count=4, shared_inputs=[2], known_inputs=[3]),
    ]  # fmt: skip
    lqg, rng = private_lqg(queries, budget, 1, 0.5), np.random.default_rng(0)
    stream, x, others, costs = lqg.stream(rng=1), np.zeros(3), np.zeros(4), []
    for _ in range(6000):
        w, (own, sensor) = rng.normal(size=7), rng.normal(size=(2, 4))
        (u,) = stream.step([x + 0.4 * w[3:6], others + 0.1 * sensor])
        costs.append(x @ x + others @ others + 0.5 * u**2)
        x = plant.A @ x + plant.B @ [*w, u]
        others = 0.8 * others + 0.2 * own + 0.4 * w[6] + 0.5 * u
    assert np.mean(costs) == pytest.approx(lqg.cost, rel=0.04)
    assert lqg.simulate(4000, rng=0).outputs["cost"].mean() == pytest.approx(lqg.cost, rel=0.05)


def test_the_cost_with_owners_separates_into_control_and_estimation(budget):
    plant = heated_rooms()
    query = dpc.StateQuery(plant, [[1, 0, 0]], owners=[[0], [2]], bound=2, known_inputs=[7])
    lqg, (K, P, W) = private_lqg(query, budget, 1, 0.5), textbook([query], np.eye(3), 0.5)
    np.testing.assert_allclose(lqg.gain, K, rtol=1e-8)
    assert lqg.cost == pytest.approx(np.trace(P @ W) + lqg.mechanism.mse, rel=1e-8)
    assert lqg.controller.input_labels[-1] == "y[1]"
    assert np.isfinite(lqg.stream(missing=0).step([np.nan, 1, 2])).all()


def test_neither_the_form_of_the_model_nor_what_it_publishes_matters():
    sys = scipy.signal.dlti(0.9, [[0.2**0.5, 0, 1]], 1, [[0, 0.1, 0]], dt=1)
    query = dpc.StateQuery(sys, 7, bound=1, count=10, known_inputs=[2], statistic="mean")
    lqg = private_lqg(query, KAPPA, 1, 0.5)
    assert lqg.cost == pytest.approx(9.811802, abs=1e-6)


def test_the_controller_closes_the_loop_in_python_control():
    lqg = private_lqg(users(count=10), KAPPA, 1, 0.5)
    mixing, sigma = lqg.mechanism.prefilters[0].D.item(), lqg.mechanism.sigma
    total = ct.ss(
        0.9, [[2**0.5, 0, 0, 10]], [[0.1**0.5], [0], [mixing]],
        [[0, 0, 0, 0], [0, 0, 0, 0.5**0.5], [0, mixing * 0.1**0.5, sigma, 0]], dt=1,
    )  # fmt: skip
    assert lqg.controller.output_labels == ["price"]
    loop = total.lft(lqg.controller, 1, 1)
    assert ct.norm(loop, 2) ** 2 + 9 * 0.2 / (1 - 0.81) == pytest.approx(9.811802, abs=1e-6)


@pytest.mark.parametrize("start", [{}, {"initial_state": [3, -1], "initial_covariance": 50}])
def test_the_live_control_is_the_release_of_the_same_step(budget, start):
    lqg = private_lqg(rooms(count=3, **start), budget, np.eye(2), 0.1)
    (A, B, C, D, _), Bu, *_ = lqg.mechanism.queries[0].participant
    stream, states = lqg.stream(rng=1), np.zeros((2, 3))
    readings, controls = np.zeros((3, 60)), np.zeros((2, 60))
    for step, w in enumerate(np.random.default_rng(0).normal(size=(60, 2, 3))):
        readings[:, step] = C @ states + D @ w
        controls[:, step] = stream.step(readings[:, step])
        states = A @ states + B @ w + Bu @ controls[:, [step]]
    released = lqg.mechanism.release(readings, inputs=controls, rng=1).outputs
    scale = lqg.mechanism.queries[0].L @ np.linalg.inv(lqg.gain)
    np.testing.assert_allclose(-scale @ controls, released, atol=1e-8)


def test_the_stream_runs_the_controller(budget):
    lqg = private_lqg(users(count=3, initial_state=0), budget, 1, 0.5)
    readings = np.random.default_rng(0).normal(size=(3, 40))
    effect = lqg.stream(rng=1).step(readings) - lqg.stream(rng=1).step(0 * readings)
    system = lqg.controller * lqg.mechanism.prefilters[0]
    expected = ct.forced_response(system, U=readings.sum(axis=0)).outputs
    np.testing.assert_allclose(effect[0], expected, atol=1e-6)


def test_a_stream_resumes_while_its_filter_still_varies(budget, tmp_path):
    lqg = private_lqg(users(count=3, initial_covariance=50), budget, 1, 0.5)
    readings = np.random.default_rng(0).normal(size=(3, 20))
    stream = lqg.stream(rng=1)
    stream.step(readings[:, :2])
    stream.checkpoint(tmp_path / "state")
    resumed = pickle.loads(pickle.dumps(lqg)).stream(resume=tmp_path / "state")
    np.testing.assert_array_equal(resumed.step(readings[:, 2:]), stream.step(readings[:, 2:]))
    with pytest.raises(ValueError, match="another mechanism"):
        lqg.mechanism.stream(resume=tmp_path / "state")


def test_the_protection_is_kept(budget):
    query = rooms(count=3, private=[0], clip=(-5, 5))
    lqg = private_lqg(query, budget, 1, 1)
    assert query._describe() in repr(lqg)
    with pytest.warns(dpc.NotPrivateWarning):
        lqg.stream(rng=0)
    assert (lqg.stream().step(np.zeros(3)) != lqg.stream().step(np.zeros(3))).all()


def model(D, **options):
    return dpc.StateQuery(ct.ss(0.9, [[1, 1]], 1, D, dt=1), 1, bound=1, **options)


@pytest.mark.parametrize(
    ("queries", "Q", "R", "error", "message"),
    [
        (dpc.FilterQuery(ct.tf(1, 1, dt=1), bound=1), 1, 1, TypeError, "StateQuery"),
        (model([[1, 0]]), 1, 1, ValueError, "known_inputs"),
        (model([[1, 1]], known_inputs=[1]), 1, 1, dpc.DesignError, "directly"),
        (users(presence="varying"), 1, 1, ValueError, "presence='fixed'"),
        (users(1.1, count=2), 1, 1, dpc.DesignError, "drift apart"),
        ([users(1.1)] * 2, 1, 1, dpc.DesignError, "not stabilisable"),
        (users(1.1, reach=0), 1, 1, dpc.DesignError, "not stabilisable"),
        (users(), 0, 1, dpc.DesignError, "control is zero"),
        (users(count=2), np.diag([1, 2]), 1, ValueError, "differently"),
        (users(count=2), np.eye(3), 1, ValueError, "Q has shape"),
        (users(), [1, 2], 1, ValueError, "2 weights"),
        (users(), -1, 1, ValueError, "Q must be symmetric and positive"),
        (rooms(), [[1, 1], [0, 1]], 1, ValueError, "Q must be symmetric"),
        (users(), np.nan, 1, ValueError, "Q must be finite"),
        (users(), 1, 0, ValueError, "R must be positive definite"),
        (users(), 1, np.eye(2), ValueError, "R has shape"),
    ],
)
def test_what_cannot_be_controlled_is_explained(budget, queries, Q, R, error, message):
    with pytest.raises(error, match=message):
        private_lqg(queries, budget, Q, R)
