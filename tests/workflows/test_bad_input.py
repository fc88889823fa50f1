import json
import shutil

import numpy as np
import pytest

from support import DEMOS, MATERIALS, python

BAR, CARD = "demos/bar.toml", "materials/two-phase.toml"
LEFT_AND_RIGHT = (DEMOS / "bar.toml").read_text().partition("[[boundary]]")[2].partition("[resolved]")[0]


@pytest.fixture
def edited(tmp_path):
    """Copy the paper's bar with some text replaced; returns the case."""

    def edit(*changes):
        for name, source in ((BAR, DEMOS / "bar.toml"), (CARD, MATERIALS / "two-phase.toml")):
            (tmp_path / name).parent.mkdir(exist_ok=True)
            shutil.copy(source, tmp_path / name)
        for name, old, new in changes:
            text = (tmp_path / name).read_text()
            assert old in text
            (tmp_path / name).write_text(text.replace(old, new, 1))
        return tmp_path / BAR

    return edit


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        (CARD, "viscosity = 0.1", "viscocity = 0.1", ["layer 1", '"viscocity"', 'Did you mean "viscosity"']),
        (CARD, "viscosity = 0.1", "nu = 0.1", ['"nu"', "viscosity", "poisson"]),
        (CARD, "modulus = 3.0", "modulus = -3.0", ["layer 2", "modulus = -3", "positive"]),
        (CARD, "modulus = 3.0", 'modulus = "3"', ["modulus", "without quotes"]),
        (CARD, "modulus = 3.0", "modulus = nan", ["modulus", "finite"]),
        (CARD, "modulus = 3.0, ", "", ["modulus is missing"]),
        (CARD, "fraction = 0.5", "fraction = 0.4", ["fraction", "0.9", "sum to 1"]),
        (CARD, '"laminate"', '"laminat"', ['Did you mean "laminate"']),
        (CARD, "0.2 }\n", "0.", ["not valid TOML", "cut short"]),
        (CARD, "model =", "format = 2\nmodel =", ["format = 2", "upgrade"]),
        (CARD, '{ model = "kelvin-voigt", modulus = 1.0, viscosity = 0.1 }', '"two-phase.toml"', ["includes itself"]),
        (CARD, "0.1 }", "0.1, poisson = 0.3 }", ["layer 2", "poisson in all layers"]),
        (BAR, "two-phase.toml", "two-phases.toml", ["material", "no such file", 'Did you mean "two-phase.toml"']),
        (BAR, 'where = "right"', 'where = "rigth"', ["boundary 2", 'Did you mean "right"? Sides: left, right.']),
        (BAR, "mid = [0.5]", "mid = [1.5]", ["probes: mid", "outside the mesh"]),
        (BAR, "mid = [0.5]", "mid = [0.5, 0.5]", ["probes: mid", "1 coordinates"]),
        (BAR, "sin(2*pi*t)", "__import__('os')", ["displacement", "unknown function"]),
        (BAR, "sin(2*pi*t)", "sin(y)", ['unknown name "y"']),
        (BAR, "displacement = 0.0", "displacement = 0.0\ntraction = 1.0", ["boundary 1", "Keep one"]),
        (BAR, "step = 0.001", "step = 1e-12", ["time: step", "limit"]),
        (BAR, "step = 0.001", "first_step = 0.1\nsteps = 100", ["time", "cannot end at 4"]),
        (BAR, "cells = [25]", "cells = [25000000000]", ["mesh", "GiB"]),
        (BAR, "degree = 2", "degree = 3", ["mesh: degree = 3", "1 or 2"]),
        (BAR, "density = 1.0", "density = -1.0", ["density = -1"]),
    ],
)
def test_one_message_names_the_file_the_key_and_the_remedy(cli, edited, tmp_path, name, old, new, words):
    status, _, message = cli("run", edited((name, old, new)), "-o", tmp_path / "out")
    assert status == 2 and message.count("\n") == 1
    assert [word for word in (name.split("/")[1], *words) if word not in message] == []
    assert not (tmp_path / "out").exists()


def test_a_bar_that_nothing_holds(cli, edited, tmp_path):
    case = edited((BAR, "density = 1.0", "density = 0"), (BAR, LEFT_AND_RIGHT, '\nwhere = "right"\ntraction = 1.0\n'))
    status, _, message = cli("run", case, "-o", tmp_path / "out")
    assert status == 2 and "bar.toml: boundary: the bar is free to move along x" in message


def test_a_nonlinear_cell_points_to_learning(cli, tmp_path):
    status, _, message = cli("homogenize", MATERIALS / "viscoplastic.toml", "-o", tmp_path / "law.toml")
    assert status == 2 and "femvisco train" in message


def test_a_load_that_turns_nan_says_when_and_keeps_the_rows(cli, edited, tmp_path):
    status, _, message = cli("run", edited((BAR, "sin(2*pi*t)", "t*sqrt(0.3005 - t)")), "-o", tmp_path / "out")
    assert status == 1 and "t = 0.301" in message
    rows = np.loadtxt(tmp_path / "out/probes.csv", delimiter=",", skiprows=1)
    assert len(rows) == 301 and np.isfinite(rows).all()
    assert (tmp_path / "out/fields.pvd").read_text().count("<DataSet") == 4
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "failed"


def test_results_of_a_different_case_are_not_overwritten(cli, edited, tmp_path):
    short, run = (BAR, "end = 4.0", "end = 0.01"), ("-o", tmp_path / "out", "--no-report")
    assert cli("run", edited(short), *run)[0] == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    before = (tmp_path / "out/probes.csv").read_bytes()
    assert cli("run", edited(short, (CARD, "# The", "# A new comment. The")), *run)[0] == 0
    for arguments, aspect in (
        ([edited(short), "--resolved"], "resolved"),
        ([edited(short), "--law", MATERIALS / "sls.toml"], "material"),
    ):
        status, _, message = cli("run", *arguments, *run)
        assert status == 2 and f"changed: {aspect}" in message and "--overwrite" in message
    changed = edited(short, (CARD, "modulus = 3.0", "modulus = 3.1"))
    assert cli("run", changed, *run)[0] == cli("compare", changed, *run[:2])[0] == 2
    assert (tmp_path / "out/probes.csv").read_bytes() == before
    assert cli("run", changed, *run, "--overwrite")[0] == 0
    assert (tmp_path / "out/probes.csv").read_bytes() != before and (tmp_path / "out/notes.txt").exists()


def test_help_and_laminates_load_neither_torch_nor_dolfinx(tmp_path):
    for arguments in (["--help"], ["homogenize", MATERIALS / "three-layer.toml", "-o", tmp_path / "law.toml"]):
        loaded = python("-X", "importtime", "-m", "femvisco", *arguments).stderr
        assert "typer" in loaded and "torch" not in loaded and "dolfinx" not in loaded
    assert (tmp_path / "law-moduli.png").read_bytes().startswith(b"\x89PNG")
