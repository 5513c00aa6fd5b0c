"""A `SeriesQuery` as a mechanism: tables, streams, files, devices and what is learned."""

import warnings

import control as ct
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.signal

import dpcontrol as dpc

EXACT = dpc.Budget(1e6, 1e-5)
HOURS = pd.date_range("2025-03-29", periods=60, freq="h", tz="Europe/Zurich")
COLUMNS = {"id": "who", "time": "when", "value": "kwh", "timepts": HOURS}
PLACES = ["north", "south"]


def pings(rows=6000, seed=0):
    generator = np.random.default_rng(seed)
    return pd.DataFrame({
        "who": generator.integers(0, 40, rows),
        "when": HOURS[0] + pd.to_timedelta(generator.permutation(60 * 3600)[:rows], unit="s"),
        "kwh": generator.normal(1.5, 1, rows),
        "where": generator.choice(PLACES, rows),
    })  # fmt: skip


def hidden(statistic="sum", **options):
    return dpc.SeriesQuery("1h", clip=(0, 3), window=2, statistic=statistic, **options)


def daily(count=50, steps=240, seed=0):
    wave = 1.5 + np.sin(2 * np.pi * np.arange(steps) / 24)
    return wave + np.random.default_rng(seed).uniform(-0.5, 0.5, (count, steps))


@pytest.mark.parametrize("statistic", ["sum", "mean", "count"])
@pytest.mark.parametrize("groups", [None, PLACES])
@pytest.mark.parametrize(
    "form", [pd.DataFrame, pl.LazyFrame, lambda table: dd.from_pandas(table, 4)]
)
def test_pings_are_binned_as_pandas_would(statistic, groups, form):
    table = pings().sort_values("when").assign(kwh=lambda rows: rows["kwh"].clip(0, 3))
    step = (table["when"] - HOURS[0]) // pd.Timedelta("1h")
    each = table.groupby([step, "who"]).agg({"kwh": "mean", "where": "last"}).reset_index()
    where = each["where"] if groups else np.zeros(len(each))
    wanted = each["kwh"].groupby([where, each["when"]]).agg(statistic).unstack()

    mechanism = dpc.design(hidden(statistic, groups=groups), EXACT)
    released = mechanism.release(form(pings()), **COLUMNS, group=groups and "where", rng=0)
    np.testing.assert_allclose(released.y, wanted, atol=0.03)
    assert list(released.to_pandas()["time"]) == list(HOURS)


def test_with_hidden_presence_nothing_public_depends_on_the_data(budget):
    mechanism, table = dpc.design(hidden("mean", groups=PLACES), budget), pings()
    stray = pd.DataFrame({
        "who": [1, 2, 3, None, 5],
        "when": [HOURS[0] - pd.Timedelta("1s"), HOURS[-1] + pd.Timedelta("1h"), *HOURS[:3]],
        "kwh": [1, 1, np.nan, 1, 1],
        "where": ["north"] * 4 + ["east"],
    })  # fmt: skip
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", dpc.NotPrivateWarning)
        clean, dirty, empty = (
            mechanism.release(data, **COLUMNS, group="where", rng=0)
            for data in (table, pd.concat([table, stray]), table[:0])
        )
    assert clean.y.tolist() == dirty.y.tolist()
    assert empty.y.shape == clean.y.shape and np.isfinite(empty.y).all()
    with pytest.raises(ValueError, match="timepts"):
        mechanism.release(table, id="who", time="when", value="kwh", group="where")


@pytest.mark.parametrize("delta", [1e-5, 0])
@pytest.mark.parametrize(
    "options", [{"count": 50}, {"statistic": "mean"}, {"count": 50, "groups": PLACES}], ids=str
)
def test_a_saved_design_and_a_resumed_stream_give_the_release(options, delta, tmp_path):
    mechanism, readings = dpc.design(hidden(seasons=[24], **options), dpc.Budget(1, delta)), daily()
    group = PLACES * 25 if "groups" in options else None
    whole = mechanism.release(readings, group=group, rng=0)
    mechanism.save(tmp_path / "design.json")
    loaded, stream = dpc.load(tmp_path / "design.json"), mechanism.stream(rng=0)
    assert repr(loaded) == repr(mechanism)
    early = [stream.step(column, group=group) for column in readings.T[:70]]
    assert stream.std.tolist() == np.atleast_2d(whole.std)[:, 69].tolist()
    stream.checkpoint(tmp_path / "state.json")
    later = loaded.stream(resume=tmp_path / "state.json").step(readings[:, None, 70:], group=group)
    assert np.hstack([np.transpose(early), later]).tolist() == whole.y.tolist()


@pytest.mark.parametrize("options", [{}, {"trusted": False}, {"trusted": False, "servers": 2}])
@pytest.mark.parametrize("delta", [1e-5, 0])
def test_learning_beats_noise_alone_and_the_bands_are_true(options, delta):
    query, readings = hidden(count=50, seasons=["1D"]), daily(steps=2400)
    mechanism = dpc.design(
        query, dpc.Budget(4 if options == {"trusted": False} else 1, delta), **options
    )
    truth, released = readings.sum(axis=0), mechanism.release(readings[:, :-48], rng=0)
    errors = []
    for found, steps in [
        (released, np.s_[:-48]),
        (mechanism.smooth(released), np.s_[:-48]),
        (mechanism.forecast(released, 48), np.s_[-48:]),
    ]:
        errors.append(np.std(found.outputs - truth[steps]))
        assert np.mean(np.abs(found.outputs - truth[steps]) < 1.96 * found.std) > 0.9
    assert errors[1] < errors[0] < 0.5 * mechanism.rmse


def test_the_identified_model_has_the_spectrum_of_the_series():
    noise = np.random.default_rng(0).normal(size=8000)
    series = scipy.signal.lfilter([5], [1, -0.8], noise)
    mechanism = dpc.design(dpc.SeriesQuery(0.5, bound=1), dpc.Budget(1, 1e-5))
    model = mechanism.identify(mechanism.release(series[None], rng=0))
    assert isinstance(model, ct.StateSpace) and model.dt == 0.5
    points = np.exp(1j * np.array([0.05, 0.3, 1, 2]))
    found = np.linalg.norm(model(points, squeeze=False)[0], axis=0)
    np.testing.assert_allclose(found, np.abs(5 / (1 - 0.8 / points)), rtol=0.2)
    with pytest.raises(ValueError, match="bare array"):
        mechanism.identify(series)


@pytest.mark.parametrize(
    "options", [{"count": 6}, {"max_count": 6, "statistic": "mean"}, {"count": 6, "groups": PLACES}]
)
def test_devices_and_aggregator(options):
    mechanism, readings = dpc.design(hidden(**options), EXACT, trusted=False), daily(6, 30)
    if "count" not in options:
        readings[0, 10:] = np.nan
    groups = PLACES * 3 if "groups" in options else [None] * 6
    devices, aggregator = [mechanism.device() for _ in readings], mechanism.aggregator()
    released = [
        aggregator.step([
            device.step(reading, group=group and [group])
            for device, reading, group in zip(devices, column, groups, strict=True)
        ])
        for column in readings.T
    ]  # fmt: skip
    wanted = mechanism.release(readings, group=groups[0] and groups).y
    np.testing.assert_allclose(np.transpose(released), wanted, atol=0.15)


def test_devices_need_a_roster_if_presence_is_hidden(budget):
    with pytest.raises(dpc.DesignError, match="max_count"):
        dpc.design(hidden(), budget, trusted=False)


def test_the_figures_of_the_meters(budget):
    query = dpc.SeriesQuery(900, clip=(0, 3), window=96, count=537, seasons=[96])
    for options, rmse in [
        ({}, 36.9),
        ({"trusted": False}, 855),
        ({"trusted": False, "servers": 2}, 52.2),
    ]:
        assert dpc.design(query, budget, **options).rmse == pytest.approx(rmse, rel=1e-3)
        assert dpc.compare(query, budget, **options).best.rmse == pytest.approx(rmse, rel=1e-3)
    with pytest.warns(UserWarning, match="noise alone"):
        epsilon = dpc.smallest_epsilon(query, 36.917, delta=0.05)
    assert epsilon == pytest.approx(np.log(3), rel=1e-3)


def test_compare_shows_laplace_noise_but_the_best_is_gaussian():
    budget = dpc.Budget(1, 1e-5)
    for query in (
        dpc.SeriesQuery(1, bound=1, norm=1),
        dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, norm=1),
    ):
        table = dpc.compare(query, budget)
        assert "Laplace" in table[1].name and table[1].rmse ** 2 == pytest.approx(2, rel=1e-4)
        assert table.best.mse == dpc.design(query, budget).mse == pytest.approx(13.918, rel=1e-4)


def test_a_mapping_is_not_dropped_as_one_unusable_reading(budget):
    with pytest.raises(TypeError, match="ids="):
        dpc.design(hidden(), budget).stream().step({"a": 1.0})


def test_quiet_hours_may_differ_from_busy_ones():
    present = np.tile([0] * 6 + [50] + [300] * 15 + [50, 0], 14)
    speed, quiet = np.where(present == 300, 10.0, 17.0), present == 50
    readings = np.where(np.arange(300)[:, None] < present, speed, np.nan)
    query = dpc.SeriesQuery("1h", clip=(0, 25), window=2, statistic="mean", seasons=["1D"])
    mechanism = dpc.design(query, dpc.Budget(1, 1e-5))
    releases = [mechanism.release(readings, rng=seed) for seed in range(10)]
    errors, std = np.array([(each.outputs - speed, each.std) for each in releases]).swapaxes(0, 1)
    assert np.sqrt(np.mean(errors[:, quiet] ** 2)) < 1.15 * mechanism.rmse / 50
    assert np.mean(np.abs(errors[:, quiet]) < 1.96 * std[:, quiet]) > 0.88


def test_the_forecast_of_a_steady_series_stays_sure():
    mechanism = dpc.design(dpc.SeriesQuery(1, bound=1, seasons=[96]), dpc.Budget(1, 1e-5))
    ahead = mechanism.forecast(mechanism.release(np.full(2000, 50.0), rng=0), 96)
    assert ahead.std.max() < mechanism.rmse / 2
    assert (np.abs(ahead.outputs - 50) < 1.96 * ahead.std).all()


@pytest.mark.parametrize("delta", [1e-5, 0])
def test_a_clip_that_was_chosen_for_equal_readings_can_be_designed_for(delta):
    budget = dpc.Budget(1, delta)
    for seed in range(5):
        clip = dpc.choose_clip(np.full((2000, 5), 7.0), budget, within=(0, 100), rng=seed)
        mechanism = dpc.design(dpc.SeriesQuery(1, clip=clip, window=1, count=2000), budget)
        assert mechanism.release(np.full((2000, 5), 7.0)).outputs == pytest.approx(14000, rel=0.01)
