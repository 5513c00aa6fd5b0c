from pathlib import Path

import building
import convergence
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


def test_convergence():
    settling = {name: found.settling_time for name, found in convergence.mechanisms().items()}
    assert settling["input perturbation (paper)"] > 60
    assert settling["two-stage, time-varying"] <= settling["output perturbation (paper)"]


def test_swiss_meters(data_dir, tmp_path):
    path, generator = data_dir / "swiss_households_w44.csv", np.random.default_rng(0)
    plain, modelled = swiss_meters.main(path, tmp_path / "plot.png", runs=100, rng=generator)
    assert plain == pytest.approx(36.9, rel=0.02)
    assert modelled <= 25


def test_ngsim_speed(data_dir, tmp_path):
    path = data_dir / "ngsim_us101_1hz.csv"
    spread = ngsim_speed.read_speeds(path).groupby("time")["v_Vel(m)"].mean().std()
    assert ngsim_speed.main(path, tmp_path / "plot.png", rng=0) < spread


def test_readme(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    names = {}
    exec(readme.split("```python\n")[1].split("```")[0], names)
    assert "two-stage" in capsys.readouterr().out
    assert f"| {3.6 * names['mechanism'].rmse:.2f} |" in readme
