"""A series whose groups have a public, fixed membership."""

import math

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

USUAL, PURE, SHARP = dpc.Budget(1, 1e-5), dpc.Budget(1, 0), dpc.Budget(1e6, 0)
GROUPS, MEMBERS = ["a", "b", "c"], {"p": "b", "q": "a", "r": "b", "s": "c"}
READINGS = np.random.default_rng(0).uniform(1, 3, (4, 6))
SUMS = np.array([READINGS[1], READINGS[0] + READINGS[2], READINGS[3]])
FIXED, HIDDEN = {"clip": (1, 3), "window": 4, "count": 4}, {"clip": (1, 3), "window": 4}
BOUNDED = {"bound": 2, "norm": 1, "count": 4}
KINDS = pytest.mark.parametrize("kind", [FIXED, HIDDEN, BOUNDED], ids=["fixed", "hidden", "bound"])
COLUMNS = {"id": "id", "time": "t", "value": "v", "timepts": np.arange(6)}


def query(**options):
    return dpc.SeriesQuery(1, **{"groups": GROUPS, "public_groups": True, **options})


def long(readings=READINGS):
    wide = pd.DataFrame(readings.T, columns=list(MEMBERS)).rename_axis("t").reset_index()
    rows = wide.melt("t", var_name="id", value_name="v").dropna()
    return rows.assign(g=rows["id"].map(MEMBERS))


@pytest.mark.parametrize(
    ("options", "l2", "l1"),
    [
        (FIXED, 2 * 2, 2 * 4),
        (HIDDEN, 3 * 2, 3 * 4),
        ({**FIXED, "statistic": "mean"}, 2 * 2, 2 * 4),
        ({**HIDDEN, "statistic": "mean"}, 2 * 2, 2 * 4),
        ({**HIDDEN, "statistic": "count"}, 2, 4),
        (BOUNDED, 2, 2),
    ],
)
def test_no_move_is_paid_for_and_the_audit_agrees(options, l2, l1):
    assert query(**options).sensitivity() == pytest.approx(l2)
    for budget, wanted in (USUAL, l2), (PURE, l1):
        mechanism = dpc.design(query(**options), budget)
        assert wanted <= mechanism.sensitivity < 1.002 * wanted
        assert dpc.audit(mechanism, trials=100, steps=5, rng=0).passed


@KINDS
def test_every_form_of_data_gives_the_groups_sums(kind):
    mechanism, names = dpc.design(query(**kind), SHARP), list(MEMBERS.values())
    wide = pd.DataFrame(READINGS.T, columns=list(MEMBERS))
    numbered = long().assign(id=np.repeat([7, 5, 3, 1], 6))
    for data, options in [
        (READINGS, {"group": names}),
        (READINGS, {"group": np.tile(np.array(names)[:, None], 6)}),
        (da.from_array(READINGS, chunks=(1, 4)), {"group": names}),
        (wide, {"group": pd.Series(MEMBERS), "timepts": np.arange(6)}),
        (long(), {"group": MEMBERS, **COLUMNS}),
        (numbered, {"group": pd.Series(names, index=[7, 5, 3, 1]), **COLUMNS}),
        *[(long(), {"group": "g", **COLUMNS})] * ("count" in kind),
    ]:
        np.testing.assert_allclose(mechanism.release(data, **options).outputs, SUMS, atol=1e-3)


def test_a_mean_is_over_its_own_group():
    mechanism = dpc.design(query(**{**FIXED, "count": 400}, statistic="mean"), SHARP)
    released = mechanism.release(np.tile(READINGS, (100, 1)), group=100 * list(MEMBERS.values()))
    np.testing.assert_allclose(released.outputs, SUMS / [[1], [2], [1]], atol=0.01)


def test_with_a_bound_there_is_one_series_for_each_group_by_default():
    mechanism = dpc.design(query(bound=1, norm=1, clip=(0, None)), SHARP)
    released = mechanism.release([[1e3], [-5], [7]], group=GROUPS)
    np.testing.assert_allclose(released.outputs, [[1e3], [0], [7]], atol=1e-3)
    with pytest.raises(ValueError, match="is beyond"):
        mechanism.release([[1e30], [0], [0]], group=GROUPS)


def test_a_gap_is_filled_in_the_participants_own_group():
    gappy = READINGS.copy()
    gappy[0, 2] = gappy[3] = math.nan
    wanted, mechanism = SUMS.copy(), dpc.design(query(**FIXED), SHARP)
    wanted[1, 2], wanted[2] = READINGS[2, 2] + 2, 2
    released = mechanism.release(long(gappy), group=MEMBERS, missing=2, **COLUMNS)
    np.testing.assert_allclose(released.outputs, wanted, atol=1e-3)
    with pytest.raises(ValueError, match="group is not known"):
        mechanism.release(long(gappy), group="g", missing=2, **COLUMNS)


@KINDS
def test_no_one_moves_within_a_release(kind):
    mechanism, names = dpc.design(query(**kind), USUAL), np.full((4, 6), "a")
    names[2, 4:] = "b"
    with pytest.raises(ValueError, match="change group"):
        mechanism.release(READINGS, group=names)
    rows = long().assign(g=names.ravel())
    with pytest.raises(ValueError, match="change group" if "count" in kind else "from a column"):
        mechanism.release(rows, group="g", **COLUMNS)
    with pytest.raises(ValueError, match="change group"):
        mechanism.release(rows, group=rows.set_index("id")["g"], **COLUMNS)


@KINDS
@pytest.mark.parametrize("named", [False, True])
def test_no_one_moves_within_a_stream_or_across_a_checkpoint(kind, named, tmp_path):
    def step(stream, members):
        if named:
            return stream.step(READINGS[:, 0], ids=list(MEMBERS), group=members)
        return stream.step(READINGS[:, 0], group=list(members.values()))

    dpc.design(query(**kind), SHARP).save(tmp_path / "design.json")
    mechanism = dpc.load(tmp_path / "design.json")
    assert "who is in which group is public" in str(mechanism)
    step(first := mechanism.stream(), MEMBERS)
    first.checkpoint(tmp_path / "state.json")
    for stream in first, mechanism.stream(resume=tmp_path / "state.json"):
        with pytest.raises(ValueError, match="another group than before"):
            step(stream, MEMBERS | {"r": "c"})
        assert stream.steps == 1
        np.testing.assert_allclose(step(stream, MEMBERS), SUMS[:, 0], atol=1e-3)


def test_a_fixed_count_cannot_be_renamed_into_other_groups():
    stream = dpc.design(query(**FIXED), USUAL).stream()
    stream.step(READINGS[:, 0], group=list(MEMBERS.values()))
    with pytest.raises(ValueError, match="other participants than before"):
        stream.step(READINGS[:, 1], ids=list(MEMBERS), group=["a"] * 4)


@pytest.mark.parametrize("present", [["p"], ["p", "r"], ["p", "stranger"]])
def test_with_hidden_presence_no_refusal_shows_who_is_there(present):
    stream, ones = dpc.design(query(**HIDDEN), SHARP).stream(), np.ones(len(present))
    wanted = [0, 1 + ("r" in present), 0]
    np.testing.assert_allclose(stream.step(ones, ids=present, group=MEMBERS), wanted, atol=1e-3)
    with pytest.raises(ValueError, match="participant 'r' in another group"):
        stream.step(ones, ids=present, group=MEMBERS | {"r": "a"})
    stream.step(ones, ids=present, group=MEMBERS | {"newcomer": "a"})


@pytest.mark.parametrize("kind", [FIXED, {**HIDDEN, "max_count": 4}, {**BOUNDED, "clip": (1, 3)}])
@pytest.mark.parametrize("servers", [None, 2])
def test_devices_keep_to_their_group(kind, servers, tmp_path):
    mechanism = dpc.design(query(**kind), SHARP, trusted=False, servers=servers)
    devices = [mechanism.device() for _ in MEMBERS]
    pairs = zip(devices, READINGS, MEMBERS.values(), strict=True)
    sent = np.array([device.step(own[None], group=name) for device, own, name in pairs])
    if servers:
        sent = [mechanism.server(k).step(sent[:, k], ids=range(4)) for k in range(servers)]
    np.testing.assert_allclose(mechanism.aggregator().step(sent), SUMS, atol=1e-3)
    devices[0].checkpoint(tmp_path / "device.json")
    with pytest.raises(ValueError, match="another group than before"):
        mechanism.device(resume=tmp_path / "device.json").step([2.0], group="a")
    assert dpc.audit(mechanism, trials=20, steps=5, rng=0).passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({**FIXED, "groups": None}, "goes with groups="),
        ({**FIXED, "statistic": "count"}, "nothing to count"),
        ({**BOUNDED, "public_groups": False}, "public_groups=True"),
        ({**BOUNDED, "statistic": "mean"}, "only for a sum"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        query(**options)
