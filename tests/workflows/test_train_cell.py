"""Laws from the microstructure itself."""

import json
import warnings

import numpy as np
import pytest
import torch
from femvisco.laws.learned.reduced_step import ReducedLaw

import femvisco as fv
from femvisco.workflows import solves

from support import MATERIALS, ROOT, python

GLASS = {"model": "elastic", "modulus": 72000.0, "poisson": 0.22}
LAMINATE = f"""model = "laminate"
layer = [
  {{ fraction = 0.6, material = "{MATERIALS / "epoxy.toml"}" }},
  {{ fraction = 0.4, material = {{ model = "elastic", modulus = 72000.0, poisson = 0.22 }} }},
]
"""
SHEAR = 1 / (0.6 * 2.76 / 3000 + 0.4 * 2.44 / 72000)  # of that laminate, across its layers


def fibres(matrix, fibre):
    mesh = ROOT / "meshes" / "round-inclusion.msh"
    return fv.read_material({"model": "cell", "mesh": mesh, "phases": {"matrix": matrix, "fibre": fibre}})


def strip(material, motion="0.15*min(t/20, 1)", end=100.0):
    boundary = [{"where": "left", "displacement": 0.0}, {"where": "right", "displacement": {"y": motion}}]
    mesh = {"size": [3.0, 1.0], "cells": [2, 1], "degree": 2}
    return {"material": material, "mesh": mesh, "time": {"end": end, "step": end / 10}, "boundary": boundary}


def graded():
    return fv.Graded(lambda y: fv.Viscoplastic(2e5 * (1 + y), 200 + 100 * np.sin(6 * y), 3 + 4 * y, 1e-6))


@pytest.fixture(scope="module")
def trained():
    """In Pa and in milliseconds, which no default knows of."""
    cell = fibres(fv.Viscoplastic(3e9, 6e7, 8.0, 1e-6, poisson=0.38), fv.Elastic(72e9, 0.22))
    return cell, fv.train(cell)


@pytest.mark.slow
def test_a_fibre_cell_is_learned_and_runs_a_part(trained, tmp_path):
    cell, law = trained
    assert law.metadata["passed"] and max(law.metadata["tests"].values()) == law.metadata["test_error"] <= 0.02
    assert isinstance(law.step, ReducedLaw) and law.planar_variant.state_size < law.state_size < 300

    # A path that is neither a test nor trained on, by the adaptive driver and the cell's other solver.
    history = {"t": [0, 3e3, 4e5, 5e7], "strain_xx": [0, 0.012, 0.012, -0.01], "strain_yz": [0, 0.004, 0.015, 0.015]}
    own, true = (fv.respond(x, history, others="free", tolerance=2e-3) for x in (law, cell))
    for name in ("stress_xx", "stress_yz", "strain_yy"):
        assert own[name] == pytest.approx(true[name], abs=0.02 * np.abs(true[name]).max())

    case = strip(cell, "0.1*min(t/2e4, 1)", 1e5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fv.FemviscoWarning)
        learned = fv.run(case, tmp_path, law=law, verify=True, report=False)
    assert learned.probes["right.reaction_y"] == pytest.approx(fv.run(case).probes["right.reaction_y"], rel=0.02)
    assert 0 < json.loads((tmp_path / "summary.json").read_text())["law_error"] < 0.03


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_a_plane_run_on_half_of_the_cell_equals_one_on_the_whole(trained, plane):
    class Whole(fv.TorchScriptLaw):
        planar_variant = property(lambda self: self)

    case = fv.read_case(strip(trained[1], "0.1*t/1e5", 1e5), mesh={"plane": plane}, rotation=30.0)
    half, whole = (fv.run(case, law=x).probes for x in (trained[1], Whole(trained[1].module, trained[1].metadata)))
    assert half["right.reaction_y"] == pytest.approx(whole["right.reaction_y"], rel=1e-8)


def test_the_reduced_cell_passes_the_checks(trained):
    assert fv.check(trained[1]).failed == []


def test_a_laminate_relaxes_for_an_hour_as_the_closed_form_says(cli, tmp_path):
    (tmp_path / "cell.toml").write_text(LAMINATE)
    status, out, err = cli("train", tmp_path / "cell.toml", "-o", tmp_path / "law.pt")
    assert status == 0 and "Expect about" in out and "creep and recovery" in out and not err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cell.toml", "law-tests.png", "law.pt"]
    assert torch.jit.load(tmp_path / "law.pt").components == 6

    stress = fv.respond(tmp_path / "law.pt", t=[0, 3600], strain_xy=[0.01, 0.01])["stress_xy"]
    start, k = 0.02 * SHEAR, SHEAR * 0.6 * 3**0.5 * 1e-3 * (3**0.5 / 60) ** 8
    assert stress == pytest.approx([start, (start**-7 + 7 * k * 3600) ** (-1 / 7)], rel=1e-4)


@pytest.mark.parametrize(
    "cell",
    [
        fv.Laminate([(0.5, fv.Viscoplastic(3e3, 60.0, 8.0, 1e-3, 0.38)), (0.5, fv.KelvinVoigt(1e3, 1e5, 0.3))]),
        fv.Laminate([(0.5, fv.Prony(0.0, [1.0, 2.0], [1e-3, 1e4])), (0.5, fv.Elastic(5.0))]),
        fv.Viscoplastic(viscoelastic=fv.KelvinVoigt(1e9, 1e10), yield_stress=3e7, exponent=4.0, reference_rate=1e-2),
    ],
)
def test_other_materials_relax_as_they_should(cell):
    assert_relaxes_alike(fv.train(cell), cell)


def assert_relaxes_alike(law, cell):
    history = {"t": [0, 10, 20, 1e3, 1e5], "strain": [0, 0.01, 0.02, 0.02, 0.02]}
    own, true = (fv.respond(x, history, tolerance=1e-4) for x in (law, cell))
    name = "stress" if cell.components == 1 else "stress_xx"
    assert own[name][1:] == pytest.approx(true[name][1:], rel=0.01, abs=1e-3 * true[name].max())


def test_a_phase_written_in_python_is_learned_through_its_overlay():
    flow, spring = fv.Viscoplastic(2000.0, 40.0, 5.0, 1e-2), fv.Prony(100.0, [50.0], [30.0])

    class Hardening(fv.Law):
        components, state_size = 1, 1

        def update(self, strain, strain_rate, state, dt, *, tangent=False):
            stress, state, slope = flow.update(strain, strain_rate, state, dt, tangent=True)
            return fv.Update(stress + 300 * strain, state, slope + 300)

    law = fv.train(fv.Laminate([(0.5, Hardening()), (0.5, spring)]))
    assert law.metadata["architecture"]["kind"] == "reduced-cell" and law.metadata["test_error"] < 0.005


def test_learned_phases_are_taken_in_and_keep_their_limits(trained):
    linear = fv.train(fv.Prony(1.0, [2.0], [3.0], poisson=0.3))
    exact = fv.homogenize(fibres(fv.Prony(1.0, [2.0], [3.0], poisson=0.3), GLASS))
    card = fv.PoleResidue(**fv.train(fibres(linear, GLASS)).metadata["pole_residue"])
    assert card.complex_modulus(0.3j)[5, 5] == pytest.approx(exact.complex_modulus(0.3j)[5, 5], rel=1e-3)

    stack = fv.train(fv.Laminate([(0.5, trained[1]), (0.5, fv.Elastic(5e9, 0.3))]))
    assert stack.metadata["test_error"] < 1e-6 and "strain" not in stack.training_range.sound_beyond


def test_a_case_sets_the_strains_and_times(tmp_path):
    (tmp_path / "cell.toml").write_text(LAMINATE)
    case = strip(tmp_path / "cell.toml", "0.9*min(t/1e9, 1)", 1e10)
    scales = fv.train(tmp_path / "cell.toml", case=case).metadata["scales"]
    assert scales["longest"] == 3e10 and 1e8 < scales["shortest"] <= 1e9
    assert 0.15 < 3 * scales["strain"] < 1.0  # the mean shear strain is 0.15


def test_a_tolerance_out_of_reach_ends_with_status_1_and_the_best_law(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("femvisco.learn.reduced.growth._MODES", (2,))
    monkeypatch.setattr("femvisco.learn.reduced.growth._MODES_PER_PATH", -0.1)
    monkeypatch.setattr("femvisco.workflows.train.cell_trainers.ROUNDS", (4,))
    card = """model = "graded"
[material]
model = "viscoplastic"
modulus = 1.0
yield_stress = "0.1 + 0.05*y"
exponent = "2 + 6*y"
reference_rate = 1.0
"""
    (tmp_path / "cell.toml").write_text(card)
    status, _, err = cli("train", tmp_path / "cell.toml", "-o", tmp_path / "law.pt", "--tolerance", 1e-6)
    metadata = fv.read_material(tmp_path / "law.pt").metadata
    assert status == 1 and "misses the tolerance" in err
    assert not metadata["passed"] and metadata["test_error"] == min(row["error"] for row in metadata["selection"])


@pytest.mark.slow
def test_an_interrupted_training_resumes_without_solving_again(tmp_path, monkeypatch):
    sound, solved = solves.follow_cell, []

    def counted(law, path):
        if len(solved) == 12 and not (tmp_path / "law.pt.checkpoint").exists():
            raise KeyboardInterrupt
        solved.append(path.name)
        return sound(law, path)

    monkeypatch.setattr(solves, "follow_cell", counted)
    with pytest.raises(KeyboardInterrupt):
        fv.train(graded(), tmp_path / "law.pt")
    with pytest.raises(fv.InputError, match="another material"):
        fv.train(fv.Viscoplastic(1.0, 1.0, 2.0, 1.0), tmp_path / "law.pt", resume=True)
    resumed = fv.train(graded(), tmp_path / "law.pt", resume=True)
    assert len(solved) == len(set(solved)) > 12
    assert resumed.metadata["weights"] == fv.train(graded()).metadata["weights"]
    assert_relaxes_alike(resumed, graded())


def test_the_solves_of_an_inner_cell_are_in_the_checkpoint(tmp_path, monkeypatch):
    sound, begun = solves.follow_cell, []

    def interrupted(law, path):
        begun.append(path.name)
        if len(begun) > 1:
            raise KeyboardInterrupt
        return sound(law, path)

    ply = fibres(fv.Viscoplastic(3000.0, 60.0, 8.0, 1e-3, poisson=0.38), GLASS)
    monkeypatch.setattr(solves, "follow_cell", interrupted)
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            fv.train(fv.Laminate([(0.5, ply), (0.5, fv.read_material(GLASS))]), tmp_path / "law.pt", resume=resume)
    assert begun[0] != begun[1] == begun[2]


@pytest.mark.slow
def test_two_ranks_share_the_solves_and_verify_a_run(tmp_path):
    (tmp_path / "cell.toml").write_text(LAMINATE)
    (tmp_path / "case.toml").write_text("""material = "cell.toml"
mesh = { size = [3.0, 1.0], cells = [3, 2], degree = 2 }
time = { end = 100.0, step = 20.0 }
boundary = [{ where = "left", displacement = 0.0 }, { where = "right", displacement = { y = "t/1000" } }]
""")
    script = """import femvisco as fv
law = fv.train("cell.toml", "law.pt", case="case.toml")
assert fv.run("case.toml", law=law, verify=True).summary["law_error"] < 1e-6
"""
    done = python("-c", script, ranks=2, cwd=tmp_path)
    assert done.stdout.count("The worst of 31 tests") == done.stdout.count("Error against the true material") == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--tolerance", 2], "tolerance = 2"),
        (["--states", 6], "femvisco dataset"),
        (["--model", "rnn"], "femvisco dataset"),
        ([MATERIALS / "sls.toml"], "Give the card alone"),
        (["--case", ROOT / "demos" / "bar.toml"], "a bar needs a law with 1 component"),
        (["-o", "law.toml"], "a .pt file"),
    ],
)
def test_bad_settings_are_refused(options, words, tmp_path, cli):
    status, _, message = cli("train", MATERIALS / "glass-epoxy.toml", "-o", tmp_path / "law.pt", *options)
    assert status == 2 and words in message and not list(tmp_path.iterdir())
