"""One plant with many owners, at run time: tables, dropouts, devices and public outputs."""

import control as ct
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

pytestmark = pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")
NAMES = ["hall", "attic", "outside", "cellar"]
A = 0.9 * np.eye(4) + 0.04 * (np.eye(4, k=1) + np.eye(4, k=-1))
PLANT = ct.ss(A, 0.3 * np.eye(4, 8), np.eye(4), 0.5 * np.eye(4, 8, 4), dt=1, outputs=NAMES)
OWNERS = {"owners": [["hall", "cellar"], ["attic"]], "bound": [1, 2]}
QUERY = dpc.StateQuery(PLANT, np.ones((1, 4)), **OWNERS)
KALMAN = [dpc.two_stage, dpc.input_perturbation]


def with_dropouts(readings, generator):
    return np.where(
        generator.random((4, readings.shape[1] // 20)).repeat(20, 1) < 0.3, np.nan, readings
    )


@pytest.mark.parametrize("designer", [*KALMAN, dpc.output_perturbation])
def test_the_error_is_as_predicted_from_arrays_tables_and_files(designer, budget, tmp_path):
    (readings, truth), mechanism = dpc.simulate(QUERY, 20_000, rng=0), designer(QUERY, budget)
    released = mechanism.release(readings, rng=0)
    assert np.std(released.y - truth.y) == pytest.approx(mechanism.rmse, rel=0.04)
    mechanism.save(tmp_path / "design.json")
    table = pd.DataFrame(readings.T, columns=NAMES)[NAMES[::-1]]
    loaded = dpc.load(tmp_path / "design.json")
    np.testing.assert_allclose(loaded.release(table, rng=0).y, released.y)
    assert "public: outside" in repr(loaded) and "through the plant" in repr(loaded)


@pytest.mark.parametrize("designer", KALMAN)
def test_a_dropout_widens_the_band_and_is_no_zero(designer, budget):
    query = dpc.StateQuery(PLANT, np.ones((1, 4)), **OWNERS)
    (readings, truth), mechanism = dpc.simulate(query, 20_000, rng=0), designer(query, budget)
    readings = with_dropouts(readings, np.random.default_rng(0))
    released = mechanism.release(readings, missing=0, rng=0)
    assert released.std.min() > 0.999 * mechanism.rmse and released.std.max() > 1.2 * mechanism.rmse
    assert np.std((released.y - truth.y) / released.std) == pytest.approx(1, abs=0.04)
    stream = mechanism.stream(missing=7, rng=0)
    stepped = [stream.step(column)[0] for column in readings.T[:200]]
    np.testing.assert_allclose(stepped, released.outputs[:200], atol=1e-7)


def test_a_fixed_filter_refuses_gaps(budget):
    with pytest.raises(ValueError, match="measured zeros"):
        dpc.output_perturbation(QUERY, budget).release(np.full((4, 3), np.nan), missing=0)


def test_each_owner_has_a_device(budget):
    mechanism = dpc.design(QUERY, budget, trusted=False)
    (readings, truth), generator = dpc.simulate(QUERY, 20_000, rng=0), np.random.default_rng(0)
    readings = with_dropouts(readings, generator)
    sent = [
        mechanism.device(owner, missing=0, rng=generator).step(readings[list(outputs)])
        for owner, outputs in enumerate(QUERY.owners)
    ]
    aggregator = mechanism.aggregator(missing=0)
    released = aggregator.step(sent, public=readings[2:3])
    assert np.std((released - truth.y) / aggregator.std) == pytest.approx(1, abs=0.04)
    one = [mechanism.device(0).step([1.0, 2.0]), mechanism.device(1).step(1.0)]
    assert mechanism.aggregator().step(one, public=[3.0]).shape == (1,)
    with pytest.raises(ValueError, match="public="):
        mechanism.aggregator().step(one)
