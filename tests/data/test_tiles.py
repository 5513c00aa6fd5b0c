"""All of a participant's readings reach the gate in one tile, whatever form the data had."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dpcontrol.core.blocks import Fault, participant_key
from dpcontrol.data.arrays import Schema
from dpcontrol.data.blocks import TILE_READINGS
from dpcontrol.data.pooled import reduce_readings
from dpcontrol.data.reader import Reader

ANY = Schema("data", None, ("y",))
GROUPED = ANY._replace(groups=("north", "south"))
HIDDEN = GROUPED._replace(hidden=True)
COLUMNS = {"id": "id", "time": "t", "value": "y"}
LIBRARIES = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "pyarrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dask": lambda table: dd.from_pandas(table, npartitions=3),
}
each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
pytestmark = pytest.mark.filterwarnings("ignore:.*(is text|holds numbers):UserWarning")


class Tiles:
    def start(self):
        return []

    def add(self, total, tile):
        assert tile.values.dtype == float and tile.values.flags.c_contiguous
        total.append(tile)

    def merge(self, part, total):
        total += part


def tiles(data, schema, dt=1.0, **options):
    return Reader([schema], False, dt).release(data, **options).blocks[0].reduce(Tiles())


def readings(found):
    """{(id, step): reading}, or (reading, group) where there are groups."""
    keys = [participant_key(id) for tile in found for id in tile.ids]
    assert len(set(keys)) == len(keys)
    return {
        (participant_key(tile.ids[row]), tile.first + step): (
            tile.values[row, 0, step]
            if tile.groups is None
            else (tile.values[row, 0, step], tile.groups[row, step])
        )
        for tile in found
        for row, step in np.argwhere(np.isfinite(tile.values[:, 0])).tolist()
        if tile.groups is None or tile.groups[row, step] >= 0
    }


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "t", "y", "g"])


def test_keys_agree_between_libraries():
    assert set(map(participant_key, [7, np.int64(7), 7.0, np.float32(7), "7"])) == {"7"}
    assert participant_key(2**53 + 1) != participant_key(float(2**53))
    day = pd.Timestamp("2025-01-02")
    assert len(set(map(participant_key, [day, day.to_pydatetime(), day.to_datetime64()]))) == 1


def test_tiles_of_an_array_are_views():
    data = np.random.default_rng(0).normal(size=(300, 1000))
    found = tiles(data, ANY)
    assert len(found) > 1 and all(np.shares_memory(tile.values, data) for tile in found)
    assert [id for tile in found for id in tile.ids] == list(range(300))
    np.testing.assert_array_equal(np.vstack([tile.values[:, 0] for tile in found]), data)


def test_a_dask_array_gives_whole_participants():
    data = np.arange(35.0).reshape(5, 7)
    group = ["north", "south", "north", "south", "south"]
    lazy = tiles(da.from_array(data, chunks=(2, 3)), GROUPED, group=group)
    assert readings(lazy) == readings(tiles(data, GROUPED, group=group))
    assert readings(lazy)["3", 2] == (23, 1)


def test_short_stays_never_become_one_array():
    who = np.repeat(np.arange(20_000), 3)
    rows = pd.DataFrame({"id": who, "t": 5 * who + np.arange(len(who)) % 3, "y": 1.0 * who})
    rows.loc[len(rows)] = [7, 90_000, 7]
    found = tiles(rows.sample(frac=1, random_state=0), ANY, **COLUMNS)
    assert max(tile.values.size for tile in found) <= TILE_READINGS
    assert sum(tile.values.size for tile in found) < 40 * len(rows)
    assert readings(found) == {(str(int(id)), int(t)): y for id, t, y in rows.to_numpy()}


def test_a_reducers_fault_names_the_participant_and_the_time():
    class Refusing(Tiles):
        def add(self, total, tile):
            found = np.argwhere(tile.values == 5)
            return Fault("is five", *found[0]) if len(found) else None

    rows = table(("a", 0, 1, ""), ("a", 1, 1, ""), ("b", 200_000, 1, ""), ("b", 200_001, 5, ""))
    block = Reader([ANY], False, 1.0).release(rows, **COLUMNS).blocks[0]
    with pytest.raises(ValueError, match="participant 'b' at time 200001 is five"):
        block.accepted(block.reduce(Refusing()), 0)


def test_a_step_has_any_number_of_named_rows():
    reader = Reader([GROUPED], False, 1.0)
    call = reader.step([1.0, 2.0], ids=["b", 7], group=["south", "north"])
    found = readings(call.blocks[0].reduce(Tiles()))
    assert call.single and found == {("b", 0): (1, 1), ("7", 0): (2, 0)}
    empty = reader.step([], ids=[], group=[])
    assert empty.steps == 1 and empty.blocks[0].reduce(Tiles()) == []
    for ids, group, message in (
        ([7, 7.0], ["north"] * 2, "duplicate"),
        ([7], ["north"] * 2, "one id for each row"),
        ([7, None], ["north"] * 2, "None or NaN"),
        ([7, 8], ["north", "east"], "participant 8.*none of the query's groups"),
        ([7, 8], None, "pass group="),
    ):
        with pytest.raises(ValueError, match=message):
            reader.step([1.0, 2.0], ids=ids, group=group)


def test_each_listed_query_has_its_own_ids():
    reader = Reader([ANY, ANY._replace(signals=("x", "v"))], True, 1.0)
    call = reader.step([[1.0], np.ones((2, 2))], ids=[["a"], ["a", "b"]])
    assert [block.whole().ids for block in call.blocks] == [["a"], ["a", "b"]]


@each_library
def test_rows_are_averaged_and_the_last_one_gives_the_group(convert):
    rows = table(
        ("a", 10.0, 1.0, "south"),
        ("a", 14.9, 2.0, "north"),
        ("a", 12.0, 6.0, "south"),
        ("a", 15.0, 7.0, "north"),
        ("b", 19.9, 4.0, "south"),
        ("b", 19.9, 2.0, "north"),
        ("b", 20.0, 9.0, "north"),
        ("b", 9.9, 9.0, "north"),
    )
    for given in (rows, rows[::-1]):
        found = tiles(convert(given), GROUPED, 5.0, **COLUMNS, timepts=[10, 15], group="g")
        assert readings(found) == {("a", 0): (3, 0), ("a", 1): (7, 0), ("b", 1): (3, 1)}


def test_a_rounded_time_stays_in_its_step():
    for dtype in (float, np.float32):
        rows = pd.DataFrame({"id": 1, "t": (np.arange(50) / 10).astype(dtype), "y": np.arange(50)})
        found = tiles(rows, ANY, 0.1, **COLUMNS, timepts=0.1 * np.arange(50))
        assert readings(found) == {("1", step): step for step in range(50)}


@each_library
def test_hidden_presence_drops_what_is_unusable_in_silence(convert):
    start = pd.Timestamp("2025-03-03", tz="Europe/Rome")
    minute, timepts = pd.Timedelta("1min"), pd.date_range(start, periods=2, freq="h")
    rows = table(
        ("a", start, 1.0, "south"),
        ("a", start + minute, np.nan, "north"),
        ("a", start + 2 * minute, np.inf, "north"),
        ("a", start + 3 * minute, 5.0, "east"),
        ("a", start + 4 * minute, 5.0, None),
        ("a", start - minute, 5.0, "north"),
        ("a", start + 120 * minute, 5.0, "north"),
        ("a", pd.NaT, 5.0, "north"),
        (None, start, 5.0, "north"),
        ("b", start + 60 * minute, 2.0**899, "north"),
        ("b", start + 61 * minute, 2.0**899, "north"),
    )
    with np.errstate(all="ignore"):
        given, empty = convert(rows), convert(rows[:0])
    options = COLUMNS | {"timepts": timepts, "group": "g"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = readings(tiles(given, HIDDEN, 3600.0, **options))
        assert readings(tiles(empty, HIDDEN, 3600.0, **options)) == {}
    assert found == {("a", 0): (1, 1), ("b", 1): (2.0**899, 0)}
    with pytest.raises(ValueError, match="pass timepts="):
        tiles(given, HIDDEN, 3600.0, **COLUMNS, group="g")


@pytest.mark.parametrize(
    "stray",
    [
        ("x", "2025-03-03T00:30+05:00", "n/a", "north"),
        ("x", "9999-12-31T23:59:59.123456789", 1, "north"),
        ("x", "0001-01-01T00:00+14:00", 10**400, "north"),
        (["x"], 5, [1], ["north"]),
        (1.5, "now", 1j, 3),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_a_stray_row_changes_nothing_for_the_others(stray, zone):
    rows = [(1, "2025-03-03 00:10", 2, "north"), (2, "2025-03-03T01:00:00", "3.5", "south")]
    options = COLUMNS | {"timepts": pd.date_range("2025-03-03", periods=2, freq="h", tz=zone)}
    given = pd.DataFrame(
        np.array([stray, *rows], dtype=object), columns=table().columns, dtype=object
    )
    found = readings(tiles(given, HIDDEN, 3600.0, **options, group="g"))
    assert found == {("1", 0): (2, 0), ("2", 1): (3.5, 1)}


def test_empty_tables_of_no_type_are_released():
    options = COLUMNS | {"timepts": pd.date_range("2025", periods=2, freq="h"), "group": "g"}
    blank = {name: [] for name in table().columns}
    for empty in (table(), pd.DataFrame(blank), pl.DataFrame(blank), pa.table(blank)):
        assert tiles(empty, HIDDEN, 3600.0, **options) == []


def test_an_unlisted_group_is_an_error_unless_presence_is_hidden():
    rows = table(("a", 0, 1.0, "north"), ("b", 0, 1.0, "east"))
    with pytest.raises(ValueError, match=r"participant 'b' at time 0 is in none of"):
        tiles(rows, GROUPED, **COLUMNS, group="g")
    found = tiles([[1, np.inf], [2, 3]], HIDDEN, group=[["north"] * 2, ["east", "south"]])
    assert readings(found) == {("0", 0): (1, 0), ("1", 1): (3, 1)}


def test_groups_follow_the_columns_and_rows_of_a_wide_table():
    wide = pd.DataFrame({"b": [1.0, 2], "a": [3.0, 4]}, index=[1.0, 0.0])
    expected = {("b", 1): (1, 0), ("b", 0): (2, 0), ("a", 1): (3, 1), ("a", 0): (4, 1)}
    by_id = {"a": "south", "b": "north"}
    for group in (["north", "south"], by_id, pd.Series(by_id)):
        assert readings(tiles(wide, GROUPED, group=group)) == expected
        assert readings(tiles(wide, HIDDEN, group=group, timepts=[0, 1])) == expected
    moving = tiles(wide, GROUPED, group=[["south", "north"], ["south", "south"]])
    assert readings(moving) == expected | {("b", 1): (1, 1)}


def test_a_count_needs_no_values():
    rows = table(("a", 0.1, 5, ""), ("a", 0.2, 5, ""), ("a", 0.3, 5, ""), ("b", 1, 5, ""))
    found = tiles(rows, ANY._replace(valueless=True), id="id", time="t", timepts=[0, 1])
    assert readings(found) == {("a", 0): 1, ("b", 1): 1}


def pooled(data, **columns):
    found = reduce_readings(data, Tiles(), **columns)
    tracks = [track[np.isfinite(track)] for tile in found for track in tile.values]
    return sorted(sorted(track.tolist()) for track in tracks if len(track))


@each_library
def test_all_readings_of_a_participant_come_together(convert):
    rows = pd.DataFrame({"id": [1, 2, 1, None, 2, 1], "y": [1, 2, 3, 4, np.nan, 1]})
    assert pooled(convert(rows), id="id", value="y") == [[1, 1, 3], [2]]
    assert pooled(convert(rows[:0]), id="id", value="y") == []
    wide = pd.DataFrame({"a": [1, 1, 3], "b": [2, np.nan, np.nan]})
    assert pooled(convert(wide)) == [[1, 1, 3], [2]]


def test_readings_of_arrays_are_pooled_by_row():
    array = np.array([[1, 1, 3], [2, np.inf, np.nan]])
    for data in (array, da.from_array(array, 1), array[:, None], [[1, 1, 3], [2], []]):
        assert pooled(data) == [[1, 1, 3], [2]]
    assert pooled(np.empty((0, 3))) == pooled([]) == []
