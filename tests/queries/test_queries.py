import copy
import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
from populations import correlated, filters, total

import dpcontrol as dpc


def test_queries_are_ordinary_systems(traffic, car):
    assert isinstance(traffic, ct.StateSpace)
    assert traffic.state_labels == ["position", "velocity"]
    np.testing.assert_array_equal(ct.step_response(traffic, 5).y, ct.step_response(car, 5).y)
    query = dpc.FilterQuery(ct.tf(1, [1, -0.5], 1), bound=1)
    assert ct.bode_plot(query).axes.shape == (2, 1)
    for combined in (query * query, query + 1, -query, ct.feedback(query), ct.append(query, query)):
        assert type(combined) is ct.StateSpace
    assert "Protects the state position" in str(traffic)


def test_queries_are_immutable_and_detached(car):
    source = ct.ss(0.5, 1, 1, 0, True)
    query = dpc.FilterQuery(source, bound=1)
    source.A[0, 0] = 0.99
    assert query.sensitivity() == pytest.approx(2)
    with pytest.raises(ValueError, match="read-only"):
        query.A[0, 0] = 0
    for name in ("bound", "A", "dt"):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(query, name, 0)


@pytest.mark.parametrize("query", [correlated(private=[1], clip=(-1, [2, np.inf])), *filters(1)])
def test_queries_can_be_copied(query):
    for twin in (copy.copy(query), copy.deepcopy(query), pickle.loads(pickle.dumps(query))):
        assert type(twin) is type(query)
        assert (twin.sensitivity(), twin.count, twin.clip) == (
            query.sensitivity(),
            query.count,
            query.clip,
        )


def test_privatize_is_design(traffic, budget):
    assert traffic.privatize(budget).mse == dpc.design(traffic, budget).mse


def test_window_bound():
    assert dpc.window_bound(0, 3, 96) == pytest.approx(3 * 96**0.5, rel=1e-15)
    assert dpc.window_bound(-1, 1, 5, signals=2, norm=1) == pytest.approx(20, rel=1e-15)
    with pytest.raises(ValueError, match="low < high"):
        dpc.window_bound(3, 0, 96)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bound": 0}, "bound"),
        ({"bound": np.nan}, "bound"),
        ({"count": 0}, "count"),
        ({"count": 2.5}, "count"),
        ({"clip": (1, 0)}, "clip"),
        ({"clip": (0, np.nan)}, "clip"),
        ({"private": ["speed"]}, "choices are"),
        ({"private": [2]}, "index 2"),
        ({"private": ["velocity"]}, "no noise at all"),
        ({"private": []}, "no noise at all"),
        ({"L": [[1, 2, 3]]}, "one column for each"),
        ({"initial_state": [1, 2, 3]}, "initial_state"),
        ({"initial_covariance": [[1, 2], [2, 1]]}, "semidefinite"),
    ],
)
def test_bad_arguments(car, options, message):
    with pytest.raises(ValueError, match=message):
        dpc.StateQuery(car, **{"L": [[0, 1]], "bound": 1, **options})


def test_bad_combinations(car, traffic, budget):
    blind = dpc.StateQuery(ct.ss(car.A, car.B, [[0, 1]], car.D, 1), [[1, 0]], bound=1)
    for queries, error, message in [
        (blind, dpc.DesignError, "not detectable"),
        ([total(dt=1), total(dt=2)], ValueError, "sampling times differ"),
        ([total(), filters()[0]], ValueError, "outputs must match"),
        ([traffic, total()], TypeError, "one kind"),
        (car, TypeError, "wrap the system"),
        ([], ValueError, "empty"),
    ]:
        with pytest.raises(error, match=message):
            dpc.design(queries, budget)
    with pytest.raises(TypeError, match="Budget"):
        dpc.design(traffic, (1, 0.01))
    with pytest.raises(ValueError, match="norm"):
        total(norm=3)


def test_discretize_gives_the_textbook_noise_of_a_double_integrator():
    sys = ct.ss(
        [[0, 1], [0, 0]], [[0, 0, 0], [1, 2, 0]], [[1, 0]], [[0, 0, 3]], inputs=["u", "a", "b"]
    )
    dt = 0.1
    sampled = dpc.discretize(sys, dt, known_inputs=["u"])
    B, D = sampled.B[:, 1:], sampled.D[:, 1:]
    np.testing.assert_allclose(B @ B.T, 4 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))
    np.testing.assert_allclose(D @ D.T, 9 / dt)
    np.testing.assert_allclose(sampled.B[:, 0], sys.sample(dt).B[:, 0])


@pytest.mark.parametrize("dt", [1e-3, 1, 1e3])
def test_discretize_keeps_the_stationary_covariance_of_a_stiff_model(dt):
    A, B = np.array([[-1e4, 1], [0, -0.1]]), np.array([[1, 0], [1, 2]])
    sampled = dpc.discretize(ct.ss(A, B, [[1, 1]], 0), dt)
    np.testing.assert_allclose(
        scipy.linalg.solve_discrete_lyapunov(sampled.A, sampled.B @ sampled.B.T),
        scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T),
        rtol=1e-7,
    )
