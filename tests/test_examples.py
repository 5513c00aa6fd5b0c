from pathlib import Path

import building
import convergence
import demand_response
import ngsim_speed
import numpy as np
import pytest
import swiss_meters
import traffic


def test_traffic(tmp_path, capsys):
    traffic.main(tmp_path / "plot.png")
    assert "predicted RMSE 0.4934" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_building(tmp_path, capsys):
    building.main(tmp_path / "plot.png")
    assert "any one of 12 owners" in capsys.readouterr().out
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_demand_response(tmp_path):
    assert demand_response.main(tmp_path / "plot.png") < 5
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_convergence():
    settling = {name: found.settling_time for name, found in convergence.mechanisms().items()}
    assert settling["input perturbation (paper)"] > 60
    assert settling["two-stage, time-varying"] <= settling["output perturbation (paper)"]


def test_swiss_meters(data_dir, tmp_path):
    path = data_dir / "swiss_households_w44.csv"
    plain, released, smoothed = swiss_meters.main(path, tmp_path / "plot.png", rng=0)
    assert plain == pytest.approx(36.92 * (97 / 96) ** 0.5, rel=1e-3)  # A day touches 97 steps.
    assert smoothed < released <= 25


def test_ngsim_speed(data_dir, tmp_path):
    assert ngsim_speed.main(data_dir / "ngsim_us101_1hz.csv", tmp_path / "plot.png", rng=0) <= 1.15


@pytest.mark.filterwarnings("error::dpcontrol.ModelWarning")
def test_readme(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    first, second, third = (block.split("```")[0] for block in readme.split("```python\n")[1:])
    names = {}
    exec(first, names)
    assert "two-stage" in capsys.readouterr().out
    # Real cars start anywhere and at speed, and enter and leave.
    far = names["positions"] + 2000 + 30 * np.arange(names["positions"].shape[1])
    released = names["mechanism"].release(far, rng=0)
    errors = (released.outputs - names["truth"].outputs - 30) / released.std
    assert np.sqrt(np.mean(errors**2)) < 2
    exec(second, names)
    assert np.median(names["released"].std) < names["mechanism"].rmse / 2
    exec(third, names)
    assert names["power"].sum() == pytest.approx(-200, abs=15)
    assert len(third.splitlines()) <= 10
