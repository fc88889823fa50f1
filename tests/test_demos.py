import runpy
import sys

import numpy as np
import pytest

import femvisco as fv
from femvisco.files.folders import read_summary

from support import DEMOS

pytestmark = pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")


def mean_errors(folder):
    return {name: error["mean"] for name, error in read_summary(folder)["errors"].items()}


@pytest.mark.filterwarnings("always::femvisco.FemviscoWarning")
def test_the_main_demo(cli, tmp_path):
    status, out, err = cli("demo", "-o", tmp_path)
    errors = mean_errors(tmp_path)
    assert status == 0 and "Memoryless fit" in out and (tmp_path / "report.html").exists()
    assert list(errors) == ["homogenized", "corrected", "learned", "rnn-c"]
    assert errors["learned"] == pytest.approx(errors["homogenized"], rel=1e-3)
    assert errors["rnn-c"] < 1.25 * errors["homogenized"]
    assert "warning" not in err

    exact, *others = (
        np.genfromtxt(tmp_path / run / "probes.csv", delimiter=",", names=True)["midstress"]
        for run in ("homogenized", "learned", "rnn-c")
    )
    memoryless = fv.run(DEMOS / "bar.toml", law=fv.KelvinVoigt(1.5, 0.1375)).probes["mid.stress"]
    assert max(np.linalg.norm(stress - exact) for stress in others) < np.linalg.norm(memoryless - exact) / 2

    def force(run):
        return np.genfromtxt(tmp_path / f"beam-{run}" / "probes.csv", delimiter=",", names=True)["rightreaction_y"]

    assert force("light-homogenized") == pytest.approx(force("light-resolved"), rel=0.05)
    assert force("light-learned") == pytest.approx(force("light-homogenized"), rel=0.005)
    assert force("heavy-learned") == pytest.approx(force("heavy-resolved"), rel=0.03)
    assert force("heavy-homogenized")[-1] / force("heavy-resolved")[-1] > 3  # flow is what the learned law adds


@pytest.mark.parametrize("script", ["fem_versus_rnn.py", "composite_2d.py"])
def test_a_learned_law_matches_the_exact_one_against_the_resolved_run(tmp_path, monkeypatch, script):
    monkeypatch.setattr(sys, "argv", [script, str(tmp_path)])
    runpy.run_path(str(DEMOS / script))
    errors = mean_errors(tmp_path)
    assert errors["learned"] == pytest.approx(errors["homogenized"], rel=0.01)
    assert errors["corrected"] < errors["homogenized"] / 2


def test_the_glass_fibre_plate_creeps_to_its_elastic_long_term_shape(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["glass_fibre.py", str(tmp_path)])
    runpy.run_path(str(DEMOS / "glass_fibre.py"))
    law = fv.read_material(tmp_path / "law.toml")
    creep = fv.run(DEMOS / "plate.toml", law=law).probes["end.ux"]
    once = fv.read_case(DEMOS / "plate.toml", time={"step": 1e5, "first_step": None, "steps": None})
    limits = [
        fv.run(once, law=fv.PoleResidue(x, 0)).probes["end.ux"][-1] for x in (law.modulus, law.complex_modulus(0.0))
    ]
    assert creep[[0, -1]] == pytest.approx(limits, rel=0.01)


def test_the_beam_rings_down_to_its_static_deflection():
    case = fv.read_case(DEMOS / "beam.toml")
    tip, static = (fv.run(fv.read_case(case, density=density)).probes["tip.uy"] for density in (1.0, 0.0))
    assert np.abs(tip).max() > 1.3 * abs(static[-1]) and tip[-1] == pytest.approx(static[-1], rel=0.01)


def test_a_cross_ply_curls_as_a_bimetal_once_it_is_glassy(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["curling_strip.py", str(tmp_path)])
    found = runpy.run_path(str(DEMOS / "curling_strip.py"))
    lift, elastic = (np.interp([-80, -20], -found["temperature"], found[name]) for name in ("lift", "elastic"))
    assert np.diff(lift) == pytest.approx(np.diff(elastic), rel=0.01) and lift[1] < 0.85 * elastic[1]
    assert (tmp_path / "curl.png").exists()


def test_a_sandwich_beam_goes_from_one_thick_beam_to_two_thin_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["sandwich_damping.py", str(tmp_path)])
    found = runpy.run_path(str(DEMOS / "sandwich_damping.py"))
    bonded = (
        1.875104**2
        / (2 * np.pi * 177.8**2)
        * np.sqrt(69000 * (3.175**3 - 0.127**3) / 12 / (3.048 * 2.766e-9 + 0.127 * 0.968e-9))
    )
    frequency, loss = found["frequency"][:, 0], found["loss"][:, 0]
    assert frequency[0] == pytest.approx(bonded, rel=0.005) and 0.48 < frequency[-1] / bonded < 0.6
    assert loss.max() > 20 * loss[[0, -1]].max() and (tmp_path / "damping.png").exists()
