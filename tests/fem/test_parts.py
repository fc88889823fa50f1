"""Axisymmetry, rollers, total forces, turned axes, and stress at the nodes."""

import dataclasses

import meshio
import numpy as np
import pytest

import femvisco as fv
from femvisco.report.frames import time_of
from femvisco.report.rendering import colour_range

from models import box_mesh, lame, pulled, ring, two_blocks, write_gmsh22

pytestmark = pytest.mark.filterwarnings("error::femvisco.FemviscoWarning")

STEEL = fv.Elastic(2e5, 0.3)


def test_a_spinning_shaft():
    mesh = {"size": [2.0, 1.0], "cells": [12, 1], "degree": 2, "plane": "axisymmetric"}
    ends = [{"where": side, "displacement": {"y": 0}} for side in ("bottom", "top")]
    case = {"material": STEEL, "mesh": mesh, "boundary": ends, "body_force": {"x": "x"}}
    probes = fv.run(case | {"output": {"probes": {"axis": [0, 0.5], "rim": [2, 0.5]}}}).probes
    assert probes["axis.ux"] == pytest.approx([0], abs=1e-15)
    assert [probes["axis.stress_xx"], probes["axis.stress_zz"]] == pytest.approx([4 * 2.4 / 5.6] * 2, rel=0.005)
    assert probes["rim.stress_zz"] == pytest.approx([4 * 0.8 / 5.6], rel=0.01)
    assert probes["top.reaction_y"] == pytest.approx([0.3 * np.pi * 2**4 / 2], rel=1e-4)


def test_a_tube_takes_a_total_force_and_has_its_whole_mass():
    mesh = {"size": [1.0, 3.0], "origin": [1.0, -3.0], "cells": [2, 2], "degree": 2, "plane": "axisymmetric"}
    loads = [{"where": "bottom", "displacement": {"y": 0}}, {"where": "top", "force": {"y": 30 * np.pi}}]
    case = {"material": STEEL, "mesh": mesh, "boundary": loads, "output": {"probes": {"a": [2.0, 0.0]}}}
    probes = fv.run(case).probes
    assert [probes[name][0] for name in ("a.stress_yy", "a.ux", "bottom.reaction_y")] == pytest.approx(
        [10, -3e-5, -30 * np.pi]
    )
    flying = case | {
        "boundary": [],
        "density": 2.0,
        "initial": {"velocity": {"y": 1.0}},
        "time": {"end": 1.0, "step": 0.5},
    }
    assert fv.run(flying).summary["energy"]["kinetic"] == pytest.approx(9 * np.pi)
    with pytest.raises(fv.InputError, match="free to move along y"):
        fv.run(case | {"boundary": loads[1:]})
    with pytest.raises(fv.InputError, match="x is the radius"):
        fv.run(case | {"mesh": mesh | {"origin": [-0.5, -3.0]}})


@pytest.mark.parametrize(
    "law", [STEEL, fv.Viscoplastic(2e5, 1e9, 3.0, 1.0, 0.3)], ids=["linear", "newton and pressure"]
)
def test_a_turned_block_on_rollers_is_in_uniaxial_stress(tmp_path, law):
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    read = meshio.read(two_blocks(tmp_path / "block.msh"))
    read.points[:, :2] = read.points[:, :2] @ turn.T
    meshio.gmsh.write(tmp_path / "block.msh", read, "2.2")
    rollers = [{"where": "x0", "normal_displacement": 1e-4}, {"where": "y0", "normal_displacement": 0}]
    case = {"material": law, "mesh": {"file": str(tmp_path / "block.msh"), "degree": 2}}
    case |= {
        "boundary": [*rollers, {"where": "x2", "force": [8.0, 6.0]}],
        "output": {"probes": {"a": (turn @ [2, 1]).tolist()}},
    }
    probes = {name: values[0] for name, values in fv.run(case).probes.items()}
    assert [probes["a.ux"], probes["a.uy"]] == pytest.approx(turn @ [2 * 0.91 * 5e-5 - 1e-4, -0.39 * 5e-5])
    reactions = [probes[f"{side}.reaction_{axis}"] for side in ("x0", "y0") for axis in "xy"]
    assert reactions == pytest.approx([-8, -6, 0, 0], abs=1e-7)


def test_one_roller_on_several_faces_holds_each_of_them(tmp_path):
    case = {"material": STEEL, "mesh": {"file": str(two_blocks(tmp_path / "block.msh", dimension=3))}}
    case |= {
        "boundary": [{"where": "skin", "normal_displacement": 1e-3}],
        "output": {"probes": {"a": [2, 1, 1], "b": [0.7, 0.2, 0]}},
    }
    probes = fv.run(case).probes
    assert [probes[f"{name}.u{axis}"][0] for name in "ab" for axis in "xyz"] == pytest.approx(
        1e-3 * np.array([1, 1, 1, -0.3, -0.6, -1])
    )


def test_a_ring_on_a_mandrel(tmp_path):
    radial, _, opening = lame(np.array([0.05, 0.07]), 100.0, 2e5, 0.3)
    sides = [{"where": "left", "displacement": {"x": 0}}, {"where": "bottom", "displacement": {"y": 0}}]
    case = {"material": STEEL, "mesh": {"file": ring(tmp_path / "ring.msh")}, "output": {"probes": {"a": [0.07, 0]}}}
    mandrel = {"where": "inner", "normal_displacement": -opening[0]}
    probes = fv.run(case | {"boundary": [mandrel, *sides]}).probes
    assert probes["a.stress_xx"] == pytest.approx([radial[1]], rel=0.005)
    assert probes["inner.reaction_x"] == pytest.approx([100 * 0.05], rel=1e-3)
    with pytest.raises(fv.InputError, match="free to rotate"):
        fv.run(case | {"boundary": [mandrel]})


@pytest.mark.parametrize(("dimension", "where"), [(2, "origin"), (3, "origin"), (3, "edge")])
def test_a_force_on_points_or_edges_is_a_total(tmp_path, dimension, where):
    case = {"material": STEEL, "mesh": {"file": str(two_blocks(tmp_path / "block.msh", dimension=dimension))}}
    probes = fv.run(
        case | {"boundary": [{"where": "right", "displacement": 0}, {"where": where, "force": {"y": 7}}]}
    ).probes
    assert probes["right.reaction_y"] == pytest.approx([-7])


def test_the_axes_of_a_wound_ring_follow_its_hoop(tmp_path):
    # With no Poisson effect, the radial displacement is A rᵏ + B r⁻ᵏ, where k² is hoop over radial stiffness.
    law, r = fv.PoleResidue(1e4 * np.diag([9.0, 1, 1, 1, 1, 1]), 0), np.array([0.05, 0.1])
    a, b = np.linalg.solve(3e4 * np.column_stack([r**2, -(r**-4)]), [-1.0, 0.0])
    sides = [{"where": "left", "displacement": {"x": 0}}, {"where": "bottom", "displacement": {"y": 0}}]
    case = {"material": law, "mesh": {"file": ring(tmp_path / "ring.msh")}, "output": {"probes": {"a": [0.03, 0.04]}}}
    case |= {"boundary": [{"where": "inner", "pressure": 1.0}, *sides]}
    for rotation in (
        "90 + atan2(y, x)*180/pi",
        [{"angle": 90}, {"axis": [0, 0, "1 + x"], "angle": "atan2(y, x)*180/pi"}],
    ):
        result = fv.run(case | {"rotation": rotation})
        assert result.probes["a.ux"] == pytest.approx([0.6 * (a * 0.05**3 + b / 0.05**3)], rel=1e-3)
        assert result.summary["energy"]["stored"] == pytest.approx(result.summary["energy"]["external_work"])


def test_turns_are_made_in_order_and_a_formula_equals_its_number():
    law = fv.PoleResidue(np.diag([1.0, 2, 10, 1, 1, 1]) * 1e3, 0)
    case = pulled(law, [1.0, 1.0], [2, 2], plane="stress") | {"time": None}
    for angle in (90, "90 + 0*x"):
        turns = [{"axis": [1, 0, 0], "angle": angle}, {"angle": 90}]
        assert fv.run(case | {"rotation": turns}).probes["tip.ux"] == pytest.approx([1e-4])


def test_one_cell_through_a_beam_shows_its_bending_stress(tmp_path, capsys):
    mesh = {"size": [100.0, 2.0], "cells": [25, 1], "degree": 2, "shape": "quadrilateral", "plane": "stress"}
    loads = [{"where": "left", "displacement": 0}, {"where": "right", "force": {"y": "-0.1*min(t, 4 - t)/2"}}]
    result = fv.run({"material": STEEL, "mesh": mesh, "boundary": loads, "time": {"end": 4.0, "step": 1.0}}, tmp_path)
    frame = meshio.read(result.stressed_frame)
    x, y = frame.points[:, :2].T
    assert frame.point_data["stress"][x > 7, 0] == pytest.approx((0.15 * (100 - x) * (y - 1))[x > 7], abs=0.15)
    peak = result.summary["peak_stress"]
    assert peak["von_mises"] == pytest.approx(14.7, rel=0.01) == frame.point_data["von_mises"].max()
    assert peak["where"][0] <= 2 and peak["time"] == 2 == time_of(result.stressed_frame)
    assert (
        "Peak von Mises stress: 14.69" in capsys.readouterr().out
        and "Peak stress" in (tmp_path / "report.html").read_text()
    )


def test_stress_is_not_averaged_across_regions(tmp_path):
    ends = [{"where": "y0", "displacement": {"y": 0}}, {"where": "top", "displacement": {"y": 1e-3}}]
    case = {
        "regions": {"A": fv.Elastic(1e3, 0.0), "B": fv.Elastic(4e3, 0.0)},
        "boundary": [*ends, {"where": "x0", "displacement": {"x": 0}}],
    }
    result = fv.run(case | {"mesh": {"file": str(two_blocks(tmp_path / "blocks.msh"))}}, tmp_path / "out", report=False)
    frame = meshio.read(result.frame)
    at_joint = np.sort(frame.point_data["stress"][np.isclose(frame.points[:, 0], 1), 1])
    assert at_joint == pytest.approx(np.repeat([1, 4], len(at_joint) // 2))
    peak = result.summary["peak_stress"]
    assert peak["region"] == "B" and peak["regions"]["A"]["von_mises"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["uniform", "hydrostatic", "rigid"])
def test_rounding_fills_no_colour_scale(tmp_path, kind):
    case = pulled(STEEL, [1.0] * 3, [2] * 3) | {"time": None, "output": {}}
    case["boundary"][3:] = {
        "uniform": case["boundary"][3:],
        "hydrostatic": [{"where": side, "pressure": 1.0} for side in ("right", "top", "front")],
        "rigid": [],
    }[kind]
    case["boundary"][0]["displacement"] = {"x": 0.01}
    result = fv.run(case, tmp_path, report=False)
    fields = meshio.read(result.stressed_frame).point_data
    low, high = colour_range(fields["von_mises"], fields["stress"], result.stress_noise)
    assert np.ptp(fields["von_mises"]) < (high - low) / 256


def test_bad_supports_name_their_cause(tmp_path):
    mesh = box_mesh("triangle", [2, 2])
    diamond = dataclasses.replace(mesh, points=mesh.points @ [[1, 1], [-1, 1]])
    path = write_gmsh22(tmp_path / "diamond.msh", diamond, {"all": np.ones(8, int)})
    faults = {
        "no flat face at x = -1": {"mesh": {"file": str(path)}, "output": {}},
        "force is a total": {"boundary": [{"where": "left", "force": {"x": "y"}}]},
        "a pressure along its normal": {"boundary": [{"where": "left", "normal_displacement": 0, "pressure": 1}]},
        "free to move along y": {"boundary": [{"where": "left", "normal_displacement": 0}]},
        "origin = .* does not fit": {"mesh": {"size": [1.0, 1.0], "cells": [1, 1], "origin": [1.0]}},
        "rotation: it is not a finite number at": {"rotation": "sqrt(x - 0.5)"},
        'unknown name "t"': {"rotation": "10*t"},
    }
    for message, change in faults.items():
        with pytest.raises(fv.InputError, match=message):
            fv.run(pulled(STEEL, [1.0, 1.0], [2, 2]) | change)
