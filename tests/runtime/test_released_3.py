"""Designs and checkpoints of version 3, and journals of version 1, go on as they did."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released import BUDGET, EARLY, LATE
from released_3 import HOURS, JOURNALED, RUNS, night

import dpcontrol as dpc

FIXTURES = Path(__file__).parents[1] / "fixtures" / "parties_v3"
LATER = json.loads((FIXTURES / "later.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::dpcontrol.ModelWarning")


def design_of(name):
    """The saved design. One that holds code cannot be saved, and is made again."""
    path = FIXTURES / f"{name}_design.json"
    return dpc.load(path) if path.exists() else RUNS[name].design()


def assert_as_recorded(values, recorded):
    values = np.asarray(getattr(values, "values", values))
    if values.dtype == np.uint64:
        assert values.tolist() == recorded
    else:
        np.testing.assert_allclose(values, recorded, atol=1e-6)


@pytest.mark.parametrize("design_of", [design_of, lambda name: RUNS[name].design()])
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_goes_on(name, design_of, tmp_path):
    run, design = RUNS[name], design_of(name)
    stream = run.open(design, resume=shutil.copy(FIXTURES / f"{name}.json", tmp_path))
    assert stream.steps == LATE.start
    assert_as_recorded(stream.step(run.given(design, LATE)), LATER[name]["values"])


@pytest.mark.parametrize("name", JOURNALED)
def test_a_journal_keeps_its_values_and_goes_on(name, tmp_path):
    run, design = RUNS[name], design_of(name)
    stream = run.open(design, journal=shutil.copy(FIXTURES / f"{name}.db", tmp_path))
    assert stream.steps == LATE.start
    if name == "server":
        assert_as_recorded(stream.step(run.given(design, EARLY), step=0), LATER[name]["early"])
    elif name != "sharing_device":
        assert_as_recorded(stream.history().y, LATER[name]["early"])
    assert_as_recorded(stream.step(run.given(design, LATE)), LATER[name]["values"])


def test_a_nightly_journal_keeps_its_dates_its_outage_and_its_charges(tmp_path):
    path, recorded = shutil.copy(FIXTURES / "nightly.db", tmp_path), LATER["nightly"]
    accountant = dpc.Accountant(BUDGET, journal=path)
    stream = accountant.stream(design_of("nightly"), journal=path)
    assert [charge.what for charge in accountant.charges] == ["a survey", "the load"]
    assert accountant.spent == pytest.approx(recorded["spent"], rel=1e-9)
    history = stream.history()
    assert history.to_pandas()["time"].tolist() == HOURS[EARLY].tolist()
    assert_as_recorded(history.outputs, recorded["early"])
    assert_as_recorded(history.std, recorded["std"])
    assert_as_recorded(night(stream, slice(0, 8)).outputs, recorded["early"][:8])
    assert_as_recorded(night(stream, LATE).outputs, recorded["values"])
