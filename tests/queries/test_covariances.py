"""Models given as `control.dlqe` and `control.lqe` take them."""

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

A, C = np.array([[0.9, 0.1], [0, 0.98]]), np.array([[1.0, 0], [0.3, 2]])
G, QN = np.array([[1, 0.5], [0, 1]]), np.array([[0.04, 0.01], [0.01, 0.02]])
RN = np.array([[0.25, -0.1], [-0.1, 9]])
BUDGET = dpc.Budget(1, 1e-5)


def test_the_predictor_is_that_of_dlqe():
    gain, covariance, _ = ct.dlqe(A, G, C, QN, RN)
    B = np.column_stack([G[:, 0], [3, 4], G[:, 1]])
    sys = ct.ss(A, B, C, 0, 60, inputs=["w1", "heat", "w2"])
    query = dpc.StateQuery(sys, np.eye(2), bound=1, known_inputs="heat", QN=QN, RN=RN)
    kept = dpc.output_perturbation(query, BUDGET, predictor=True)
    assert pytest.approx(gain) == kept.prefilters[0].B
    assert kept.mse == pytest.approx(np.trace(covariance) + 2 * kept.sigma**2)
    assert np.array_equal(query.B, B)


def test_fast_sampling_tends_to_the_filter_of_lqe():
    sys, dt = ct.ss(A - np.eye(2), G, C, 0), 1e-3
    gain = ct.lqe(sys, QN, RN)[0]
    query = dpc.StateQuery(dpc.discretize(sys, dt, QN=QN, RN=RN), np.eye(2), bound=1)
    kept = dpc.output_perturbation(query, BUDGET, predictor=True)
    assert kept.prefilters[0].B / dt == pytest.approx(gain, rel=2e-3, abs=1e-5)


def test_a_shared_input_keeps_its_own_variance_and_shares_what_is_correlated_with_it():
    sys = ct.ss(0.95, [[1, 1]], 1, 0, 1, inputs=["weather", "own"])
    given = dpc.StateQuery(
        sys, 1, bound=9, count=20, shared_inputs="weather", QN=[[4, 1], [1, 1.25]], RN=0.01
    )
    # The own input is a quarter of the weather, plus unit noise.
    by_hand = ct.ss(0.95, [[2.5, 1, 0]], 1, [[0, 0, 0.1]], 1)
    same = dpc.StateQuery(by_hand, 1, bound=9, count=20, shared_inputs=0)
    assert dpc.design(given, BUDGET).mse == pytest.approx(dpc.design(same, BUDGET).mse)


def test_states_are_published_by_name():
    sys = ct.ss(A, G, C, 0, 1, states=["air", "walls"])
    query = dpc.StateQuery(sys, ["walls", "air"], bound=1, RN=1)
    assert (query.L.tolist(), query.labels) == ([[0, 1], [1, 0]], ("walls", "air"))
    assert dpc.StateQuery(sys, "air", bound=1, RN=1, labels="mean").labels == ("mean",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"QN": np.eye(3)}, "QN has shape .* 2 inputs that are not known"),
        ({"QN": np.eye(2), "known_inputs": 0}, "1 inputs that are not known"),
        ({"RN": [[1, 2], [2, 1]]}, "RN must be symmetric and positive"),
        ({"RN": np.nan}, "RN"),
        ({"known_inputs": [0, 1], "QN": 1}, "add a column to B"),
    ],
)
def test_bad_covariances_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dpc.StateQuery(ct.ss(A, G, C, 0, 1), [[1, 0]], bound=1, **options)
    with pytest.raises(ValueError, match=message):
        dpc.discretize(ct.ss(A, G, C, 0), 1, **options)


def test_an_unknown_state_name_lists_the_choices():
    with pytest.raises(ValueError, match=r"L names 'roof'.*'air', 'walls'"):
        dpc.StateQuery(ct.ss(A, G, C, 0, 1, states=["air", "walls"]), ["roof"], bound=1)
