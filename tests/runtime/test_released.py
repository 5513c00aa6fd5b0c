"""Every kind of checkpoint that release 2 could write goes on as it did there."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from released import LATE, RUNS

import dpcontrol as dpc

FIXTURES = Path(__file__).parents[1] / "fixtures" / "parties_v2"
LATER = json.loads((FIXTURES / "later.json").read_text())
SAVED = [name for name in RUNS if (FIXTURES / f"{name}_design.json").exists()]


def resumed(name, design, tmp_path):
    path = shutil.copy(FIXTURES / f"{name}.json", tmp_path)  # A server writes to its file.
    stream = RUNS[name].open(design, resume=path)
    assert stream.steps == LATE.start
    return stream


def go_on(name, design, stream):
    """The later values, and whether the check of the model warned of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dpc.ModelWarning)
        values = stream.step(RUNS[name].given(design, LATE))
    warned = any(each.category is dpc.ModelWarning for each in caught)
    return np.asarray(getattr(values, "values", values)), warned


def assert_as_recorded(name, values, warned):
    recorded = np.array(LATER[name]["values"], values.dtype)
    if values.dtype == np.uint64:  # Shares now end with the mark of their design.
        np.testing.assert_array_equal(values[..., : recorded.shape[-2], :], recorded)
    else:
        np.testing.assert_allclose(values, recorded, atol=1e-6)
    assert warned == LATER[name]["warns"]


@pytest.mark.parametrize("name", SAVED)
def test_with_the_saved_design(name, tmp_path):
    design = dpc.load(FIXTURES / f"{name}_design.json")
    assert_as_recorded(name, *go_on(name, design, resumed(name, design, tmp_path)))


@pytest.mark.parametrize("name", [name for name in RUNS if name.startswith("duration")])
def test_a_duration_now_takes_a_step_more_and_still_resumes(name, tmp_path):
    """The same draws of noise go on, at the size that three steps need in place of two."""
    old, new = dpc.load(FIXTURES / f"{name}_design.json"), RUNS[name].design()
    assert (old.queries[0].window, new.queries[0].window) == (2, 3)
    assert new.sigma / old.sigma == pytest.approx(1.5**0.5, rel=1e-3)
    stream = resumed(name, new, tmp_path)
    values, _ = go_on(name, new, stream)
    assert np.isfinite(values).all() and stream.steps == LATE.stop
    if name == "duration_device":
        readings = RUNS[name].given(new, LATE)
        noise = (LATER[name]["values"] - readings) * new.sigma / old.sigma
        np.testing.assert_allclose(values - readings, noise, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in RUNS if not name.startswith("duration")])
def test_with_the_design_made_again(name, tmp_path):
    design = RUNS[name].design()
    assert_as_recorded(name, *go_on(name, design, resumed(name, design, tmp_path)))


@pytest.mark.parametrize("name", RUNS)
def test_through_a_checkpoint_of_the_present_format(name, tmp_path):
    design = RUNS[name].design()
    resumed(name, design, tmp_path).checkpoint(tmp_path / "new.json")
    expected = go_on(name, design, resumed(name, design, tmp_path))
    found = go_on(name, design, RUNS[name].open(design, resume=tmp_path / "new.json"))
    np.testing.assert_array_equal(found[0], expected[0])
    assert found[1] == expected[1]
