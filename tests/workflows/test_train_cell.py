"""Laws from the microstructure itself."""

import json
import subprocess
import warnings

import meshio
import numpy as np
import pytest
import torch

import femvisco as fv
from femvisco import limits
from femvisco.laws.mandel import to_plain
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.learn.scales import Scales
from femvisco.tensors import sinh
from femvisco.workflows import solves
from femvisco.workflows.train import cell_trainers

from support import MATERIALS, ROOT, command, python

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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("femvisco.learn.reduced.growth._SMALL_CELL", 0)
        return cell, fv.train(cell)


@pytest.mark.slow
def test_a_fibre_cell_is_learned_and_runs_a_part(trained, tmp_path):
    cell, law = trained
    assert law.metadata["passed"] and max(law.metadata["tests"].values()) == law.metadata["test_error"] <= 0.02
    assert isinstance(law.step, ReducedLaw) and law.planar_variant.cell.modes < law.step.cell.modes < 100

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


@pytest.mark.filterwarnings("ignore:a phase is written in Python")
def test_a_phase_written_in_python_stays_in_the_law():
    flow, spring = fv.Viscoplastic(2000.0, 40.0, 5.0, 1e-2), fv.Prony(100.0, [50.0], [30.0])

    class Hardening(fv.Law):
        components, state_size = 1, 1

        def update(self, strain, strain_rate, state, dt, *, tangent=False):
            stress, state, slope = flow.update(strain, strain_rate, state, dt, tangent=True)
            return fv.Update(stress + 300 * strain, state, slope + 300)

    law = fv.train(fv.Laminate([(0.5, Hardening()), (0.5, spring)]))
    assert law.metadata["architecture"]["kind"] == "reduced-cell" and law.metadata["test_error"] < 1e-6


def test_each_phase_has_its_mean_stress_and_plastic_strain(trained):
    cell, law = trained
    full, strain = solves.reference_law(cell), np.array([[0.0, 0.01, 0.0, 0.0, 0.02, 0.03]])
    true, own = (x.update(strain, strain / 1e4, np.zeros((1, x.state_size)), 1e4).state for x in (full, law))
    found, local = law.point_results(strain, own), full.local_strain(strain, true[:, : full.coordinates])[0]
    for number, (name, phase) in enumerate(cell.constituents.items()):
        points, states = full.points[number], full.states_of(number, true[0, full.coordinates :])
        shares = full.weights[points] / full.weights[points].sum()
        stress = to_plain(shares @ phase.update(local[points], 0 * local[points], states, 1e-30).stress)
        assert found[f"{name}_stress"][0] == pytest.approx(stress, abs=0.02 * np.abs(stress).max())
        for key, values in phase.named_states(states).items():
            assert found[f"{name}_{key}"][0] == pytest.approx(shares @ values, abs=0.03 * np.abs(shares @ values).max())
    assert sorted(found) == ["fibre_stress", "matrix_plastic_strain", "matrix_stress"]


def test_a_run_writes_the_stress_of_the_layers_in_the_axes_of_the_part(tmp_path):
    """Along its layers, a laminate without Poisson's effect has one strain, so each layer has its own law's stress."""
    matrix = fv.Plastic(3000.0, 30.0, 0.0, hardening_modulus=1000.0)
    law = fv.train(fv.Laminate([(0.7, matrix), (0.3, fv.Elastic(2e4, 0.0))]))
    assert law.metadata["test_error"] < 1e-5  # although some strains are only rounding after the recovery
    names = ["layer_1_stress", "layer_2_stress", "layer_1_equivalent_plastic_strain"]
    case = {
        "material": law, "rotation": 90.0, "mesh": {"size": [1.0, 1.0], "cells": [1, 1], "plane": "stress"},
        "time": {"end": 1.0, "step": 0.25}, "output": {"probes": {"mid": [0.5, 0.5]}, "states": names},
        "boundary": [{"where": "left", "displacement": {"x": 0.0}}, {"where": "bottom", "displacement": {"y": 0.0}},
                     {"where": "right", "displacement": {"x": "0.02*t"}}],
    }  # fmt: skip
    result = fv.run(case, tmp_path, report=False)
    soft, stiff = (result.probes[f"mid.layer_{k}_stress_xx"] for k in (1, 2))
    assert 0.7 * soft + 0.3 * stiff == pytest.approx(result.probes["mid.stress_xx"])
    assert soft[1] == pytest.approx(15.0) and stiff[-1] == pytest.approx(400.0, rel=0.01)
    assert result.probes[f"mid.{names[2]}"][-1] == pytest.approx(30 / 4000, rel=0.1)
    assert set(names) < set(meshio.read(result.stressed_frame).cell_data)


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_a_stack_of_learned_plies_steps_as_one_cell_and_as_its_layers_do(trained, plane, monkeypatch):
    layup = {"model": "layup", "angles": [45, -45, -45, 45], "ply": trained[1]}
    case = strip(layup, "0.1*t/1e5", 1e5) | {"mesh": {"size": [3.0, 1.0], "cells": [2, 1], "plane": plane}}
    case["time"]["step"] = 5e4
    with monkeypatch.context() as patch:
        patch.setattr("femvisco.micro.solve.layered.can_join", lambda laws: False)
        apart = fv.run(case).probes["right.reaction_y"]
    monkeypatch.setattr(fv.TorchScriptLaw, "update_near", None)  # no ply is stepped on its own
    assert fv.run(case).probes["right.reaction_y"] == pytest.approx(apart, rel=1e-6)


class Eyring(fv.SymbolicLaw):
    components, states = 1, {"flow": "scalar"}

    def stress(self, strain, strain_rate, state):
        return 3e9 * (strain - state.flow)

    def rate(self, state, strain):
        return {"flow": 1e-8 * sinh(3e9 * (strain - state.flow) / 5e6)}


@pytest.mark.parametrize(
    ("law", "yield_strain", "rate"),
    [
        (fv.Plastic(2e11, 2e8, 0.3), 1e-3, None),
        (fv.Plastic(3.0, 0.06, 0.38, drag_stress=0.02, exponent=1.0, reference_rate=1e4), 0.02, 1e4),
        (fv.Plastic(3e3, 1e-3, 0.38, drag_stress=60.0, exponent=10.0, reference_rate=1e-3), 0.02, 1e-3),
        (Eyring(), 5e6 * np.arcsinh(1e-3 / 1e-8) / 3e9, 1e-3),
    ],
)
def test_probing_finds_where_and_how_fast_a_phase_yields(law, yield_strain, rate):
    scales = Scales.of([law])
    assert 0.6 < scales.yield_strain / yield_strain < 1.5
    assert rate is None or scales.shortest < yield_strain / rate * 10 < 100 * scales.longest


def test_a_phase_that_softens_and_a_cell_beyond_the_memory_are_refused_before_any_solve(monkeypatch):
    monkeypatch.setattr(solves, "follow_cell", None)
    softening = fv.Plastic(3000.0, 60.0, 0.38, saturation_stress=40.0, saturation_rate=30.0)
    with pytest.raises(fv.InputError, match=r"a phase softens: its stress falls at a strain of about 0\.0[2-4]"):
        fv.train(fibres(softening, GLASS))
    monkeypatch.setattr(limits, "memory", lambda: 2**22)
    with pytest.raises(fv.InputError, match=r"the training of this cell needs at least.*coarsen"):
        fv.train(fibres(fv.Plastic(3000.0, 60.0, 0.38), GLASS))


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
    monkeypatch.setattr("femvisco.learn.reduced.growth._ROUNDS", (2,))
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
    assert not metadata["passed"] and metadata["test_error"] == max(metadata["tests"].values()) > 1e-6


def test_the_paths_that_judge_a_law_are_solved_when_it_is_final_and_are_new(monkeypatch):
    sound, built, events = solves.follow_cell, cell_trainers._learned, []

    def solve(law, path, *arguments, **options):
        events.append((path.name, path.values.tobytes() + path.steps.tobytes()))
        return sound(law, path, *arguments, **options)

    monkeypatch.setattr(solves, "follow_cell", solve)
    monkeypatch.setattr(cell_trainers, "_learned", lambda *args, **more: events.append(None) or built(*args, **more))
    monkeypatch.setattr("femvisco.learn.reduced.growth._ROUNDS", (4, 8))
    tests = fv.train(graded(), tolerance=0.1).metadata["tests"]
    before, after = events[: events.index(None)], events[events.index(None) + 1 :]
    assert set(tests) <= {name for name, _ in after} and not {x for _, x in before} & {x for _, x in after}


@pytest.mark.slow
def test_an_interrupted_training_resumes_without_solving_again(tmp_path, monkeypatch):
    sound, solved = solves.follow_cell, []

    def counted(law, path, *arguments, **options):
        if len(solved) == 12 and not (tmp_path / "law.pt.checkpoint").exists():
            raise KeyboardInterrupt
        solved.append((path.name, path.t[-1], path.values.sum()))
        return sound(law, path, *arguments, **options)

    monkeypatch.setattr(solves, "follow_cell", counted)
    with pytest.raises(KeyboardInterrupt):
        fv.train(graded(), tmp_path / "law.pt")
    with pytest.raises(fv.InputError, match="another material"):
        fv.train(fv.Viscoplastic(1.0, 1.0, 2.0, 1.0), tmp_path / "law.pt", resume=True)
    resumed = fv.train(graded(), tmp_path / "law.pt", resume=True)
    assert len(solved) > 12 and not [x for x in solved if solved.count(x) > 1]
    assert resumed.metadata["weights"] == fv.train(graded()).metadata["weights"]
    assert_relaxes_alike(resumed, graded())


def test_the_solves_of_an_inner_cell_are_in_the_checkpoint(tmp_path, monkeypatch):
    sound, begun = solves.follow_cell, []

    def interrupted(law, path, *arguments, **options):
        begun.append(path.name)
        if len(begun) > 1:
            raise KeyboardInterrupt
        return sound(law, path, *arguments, **options)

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
    assert done.stdout.count("The worst of 32 tests") == done.stdout.count("Error against the true material") == 1


@pytest.mark.slow
def test_a_training_on_two_ranks_is_killed_and_resumed_to_the_law_of_one_rank(tmp_path):
    np.save(tmp_path / "image.npy", np.pad(np.ones((3, 2), int), ((1, 1), (1, 2))))
    (tmp_path / "cell.toml").write_text("""model = "cell"
image = "image.npy"
phases.0 = { model = "plastic", modulus = 3000.0, poisson = 0.38, yield_stress = 60.0, hardening_modulus = 600.0 }
phases.1 = { model = "elastic", modulus = 72000.0, poisson = 0.22 }
""")
    script = """import os, signal, sys
import femvisco as fv
from femvisco.learn.reduced import growth
from femvisco.workflows import solves
from femvisco.workflows.train import from_cell
growth._SMALL_CELL, from_cell._CHECKPOINT_SECONDS, sound, solved = 0, 0.0, solves.follow_cell, []
def counted(*arguments, **options):
    solved.append(1)
    if sys.argv[2] == "kill" and len(solved) > 10 and os.path.exists("two.pt.checkpoint"):
        os.kill(os.getpid(), signal.SIGKILL)
    return sound(*arguments, **options)
solves.follow_cell = counted
fv.train("cell.toml", sys.argv[1], tolerance=0.05, resume=True)
with open(f"{sys.argv[1]}.{os.getpid()}.count", "w") as file:
    file.write(str(len(solved)))
"""
    python("-c", script, "one.pt", "whole", cwd=tmp_path)
    assert subprocess.run(command("-c", script, "two.pt", "kill", ranks=2), cwd=tmp_path, check=False).returncode
    python("-c", script, "two.pt", "whole", ranks=2, cwd=tmp_path)
    (alone,), shared = ([int(x.read_text()) for x in tmp_path.glob(f"{name}.*.count")] for name in ("one", "two"))
    assert alone / 4 < min(shared) and len(shared) == 2 and sum(shared) < alone

    one, two = (fv.read_material(tmp_path / name) for name in ("one.pt", "two.pt"))
    size = two.metadata["architecture"]
    assert two.metadata["passed"] and size["modes"] < 3 * 24 and size["points"] < 4 * 19  # those of the full cell
    history = {"t": [0, 1, 2], "strain_xy": [0, 0.03, 0.0], "strain_xx": [0, 0.01, 0.02]}
    found = [fv.respond(x, history, tolerance=1e-3)["stress_xy"] for x in (one, two, tmp_path / "cell.toml")]
    assert found[1] == pytest.approx(found[0], rel=0.01) and found[1] == pytest.approx(found[2], rel=0.05)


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
