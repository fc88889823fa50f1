import json
import re

import numpy as np
import pytest

import femvisco as fv
from femvisco.micro.describe.voxels import voxel_cell

from models import PAPER_LAW, bar, orders, pulled
from support import DEMOS, MATERIALS
from transfer import exact_error

SOFT, STIFF = fv.KelvinVoigt(1.0, 0.5, 0.3), fv.KelvinVoigt(10.0, 0.1, 0.2)


def largest(comparison, since=0.01):
    errors = comparison.errors
    return [errors[name][errors["t"] >= since].max() for name in ("homogenized", "corrected")]


def test_the_papers_bar_from_the_command_line(cli, tmp_path):
    fv.write_material(fv.PoleResidue(**PAPER_LAW), tmp_path / "<b>&$x.toml")
    status, out, _ = cli("compare", DEMOS / "bar.toml", "-o", tmp_path / "out", "--law", tmp_path / "<b>&$x.toml")
    assert status == 0 and re.search(r"homogenized .* 0\.0244\d .* 51 ", out)
    assert (tmp_path / "out/errors.csv").read_text().startswith("t,homogenized,corrected,<b>&$x\n")
    t, homogenized, corrected, given = np.loadtxt(tmp_path / "out/errors.csv", delimiter=",", skiprows=1).T
    assert len(t) == 4001 and given == pytest.approx(homogenized, abs=1e-10)
    assert homogenized.max() == pytest.approx(0.02443, rel=0.02) and corrected.max() <= 0.0015
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("data:image/png") == 4 and "http" not in re.sub(r"base64,[^\"]*", "", page)
    assert "&lt;b&gt;&amp;$x" in page and "<b>" not in page
    assert json.loads((tmp_path / "out/resolved/summary.json").read_text())["sizes"]["unknowns"] == 401


@pytest.mark.parametrize(
    ("layers", "expected"),
    [
        ([(1.0, 0.1), (3.0, 0.2)], [[0.02443, 0.00119], [0.01223, 0.00032]]),
        ([(1.0, 0.1), (3.0, 2.0)], [[0.04727, 0.00497], [0.02348, 0.00127]]),
        ([(1.0, 2.0), (10.0, 0.1)], [[0.07054, 0.00328], [0.03537, 0.00079]]),
    ],
    ids=["paper", "inertial", "strong memory"],
)
def test_the_error_falls_as_the_period_and_as_its_square_with_the_corrector(layers, expected):
    cell, peaks = fv.Laminate([(0.5, fv.KelvinVoigt(*layer)) for layer in layers]), []
    for period in (0.04, 0.02):  # all peaks come before t = 1
        errors = fv.compare(
            bar(material=cell, mesh={"cells": [130]}, time={"end": 1.0}, resolved={"period": period})
        ).errors
        t, homogenized, corrected = (column[10:] for column in errors.values())
        assert homogenized[::5] == pytest.approx(exact_error(layers, period, t[::5]), rel=0.01)
        # The reference peaks are of samples 0.01 apart, which miss the strong-memory spike at t = 0.525.
        peaks.append([homogenized[::10].max(), corrected[::10].max()])
    assert np.array(peaks)[:, 0] == pytest.approx(np.array(expected)[:, 0], rel=0.002)
    assert np.array(peaks)[:, 1] == pytest.approx(np.array(expected)[:, 1], rel=0.05)
    assert orders(peaks)[0] == pytest.approx([1, 2], abs=0.15)


def test_the_error_is_integrated_exactly_across_meshes_that_share_no_node():
    # Under a unit stress the layers make a sawtooth of height period / 8 about the straight line.
    cell = fv.Laminate([(0.5, fv.Elastic(1.0)), (0.5, fv.Elastic(2.0))])
    comparison = fv.compare(pulled(cell, [1.0], [7], step=1.0) | {"resolved": {"period": 0.2, "cells_per_period": 2}})
    x = (np.arange(200_000) + 0.5) / 200_000
    norm = np.sqrt(np.mean((0.75 * x + 0.025 * (1 - np.abs(2 * (x / 0.2 % 1) - 1))) ** 2))
    assert comparison.errors["homogenized"] == pytest.approx(0.025 / np.sqrt(3) / (norm + 0.01), rel=1e-8)
    assert comparison.errors["corrected"] == pytest.approx(0, abs=1e-12)


def test_a_nonlinear_laminate_is_solved_at_every_point():
    case = bar(
        material=MATERIALS / "viscoplastic.toml", density=0, time={"end": 0.4, "step": 0.02}, resolved={"period": 0.1}
    )
    comparison = fv.compare(case)
    reactions = [comparison.runs[name].probes["right.reaction"] for name in ("resolved", "homogenized")]
    assert reactions[1] == pytest.approx(reactions[0], abs=1e-8)
    assert largest(comparison)[0] > 0.01 and largest(comparison)[1] < 1e-7


def test_in_2d_the_error_falls_as_the_period_and_the_corrector_finds_the_peak_stress():
    def compared(period):
        case = pulled(MATERIALS / "inclusion.toml", [1.0, 0.5], [4, 2], degree=2, step=0.25, traction=0.0)
        case["boundary"][-1] = {"where": "right", "displacement": {"x": "t"}}
        case["boundary"].append({"where": "top", "displacement": {"y": 0}})
        return fv.compare(case | {"body_force": {"x": "t"}, "resolved": {"period": period}})

    comparisons = [compared(period) for period in (0.25, 0.125)]
    errors = np.array([largest(comparison) for comparison in comparisons])
    assert orders(errors)[0, 0] == pytest.approx(1, abs=0.1)
    assert (errors[:, 1] < errors[:, 0] / 8).all()
    for peak in comparisons[1].summary["peak_stress"].values():
        assert peak["corrected"] == pytest.approx(peak["resolved"], rel=0.03)


SQUARE = np.pad([[1]], 1)
CELLS = {
    "layers in 2D": (lambda: fv.Laminate([(0.3, SOFT), (0.7, STIFF)]), 2),
    "layers in 3D": (lambda: fv.Laminate([(0.3, SOFT), (0.7, STIFF)]), 3),
    "voxels": (lambda: voxel_cell(np.pad([[[1]]], 1), {"0": SOFT, "1": STIFF}, None, 1), 3),
    "extruded pores": (lambda: voxel_cell(SQUARE, {"0": SOFT, "1": None}, None, 1), 3),
    "viscoplastic": (
        lambda: voxel_cell(SQUARE, {"0": fv.Viscoplastic(1.0, 0.1, 3.0, 1.0, 0.3), "1": STIFF}, None, 1),
        2,
    ),
}


@pytest.mark.parametrize("name", CELLS)
def test_the_corrector_is_exact_for_a_symmetric_cell_between_rollers(name):
    make, dimension = CELLS[name]
    case = pulled(
        make(), [1.0, 0.5, 0.5][:dimension], [1] * dimension, step=0.5, end=1.0, degree=1 + (name == "viscoplastic")
    )
    far = zip(("right", "top", "front"), "xyz"[:dimension], ("0.2*t", "0.03*t", "-0.02*t"), strict=False)
    case["boundary"][-1:] = [{"where": side, "displacement": {axis: motion}} for side, axis, motion in far]
    comparison = fv.compare(case | {"resolved": {"period": 0.5, "cells_per_period": 3}})
    homogenized, corrected = largest(comparison)
    assert homogenized > 0.01 and corrected < 1e-4
    for peak in comparison.summary["peak_stress"].values():
        assert peak["corrected"] == pytest.approx(peak["resolved"], rel=1e-3)


def test_fibres_are_extruded_through_a_3d_box():
    fibres = fv.Fibres("hexagonal", 0.4, fv.Elastic(1.0, 0.3), fv.Elastic(10.0, 0.3))
    case = pulled(fibres, [1.0, 0.866, 0.3], [1, 1, 1], step=1.0) | {"resolved": {"period": 0.5, "cells_per_period": 4}}
    case["boundary"][-1] = {"where": "front", "displacement": {"z": 0.003}}
    assert fv.run(case, resolved=True).probes["front.reaction_z"] == pytest.approx(0.866 * 0.01 * 4.6, rel=1e-6)


def test_a_law_that_fails_does_not_take_the_others_with_it(tmp_path):
    class Brittle(fv.Law):
        components, state_size = 1, 0

        def update(self, strain, strain_rate, state, dt, *, tangent=False):
            return fv.Update(np.where(strain > 0.05, np.nan, strain), state, np.ones((len(strain), 1, 1)))

    with pytest.raises(fv.ComputationError, match=r"brittle: the run failed at t = 0\.083"):
        fv.compare(bar(density=0, time={"end": 0.2, "step": 0.01}), tmp_path, laws={"brittle": Brittle()})
    errors = np.genfromtxt(tmp_path / "errors.csv", delimiter=",", names=True)
    assert np.isfinite(errors["homogenized"]).sum() == 21 and np.isfinite(errors["brittle"]).sum() == 9
    assert "brittle (failed)" in (tmp_path / "report.html").read_text()


def test_small_displacements_warn_that_the_floor_hides_the_error():
    case = pulled(fv.Laminate([(0.5, fv.Elastic(1e6)), (0.5, fv.Elastic(2e6))]), [1.0], [2], step=1.0)
    with pytest.warns(fv.FemviscoWarning, match="error_floor"):
        fv.compare(case | {"resolved": {"period": 0.2}})


def test_the_report_of_a_solid_has_pictures_or_says_why_not(tmp_path, monkeypatch):
    case = pulled(SOFT, [2.0, 1.0], [2, 2]) | {"output": {"every": 5}}
    fv.run(case, tmp_path / "here")
    page = (tmp_path / "here/report.html").read_text()
    assert page.count("data:image/png") == (2 if "cannot render" in page else 3)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (tmp_path / "pyvista.py").write_text("import os; os._exit(134)")  # as VTK does without a graphics library
    fv.run(case, tmp_path / "headless")
    assert "PyVista cannot render" in (tmp_path / "headless/report.html").read_text()


def test_a_porous_cell_carries_the_same_loads_and_mass_resolved_and_homogenized():
    cell = voxel_cell(np.roll(np.pad(np.ones((2, 2), int), 1), 2, axis=0), {"0": SOFT, "1": None}, None, 1)
    case = pulled(cell, [1.0, 1.0], [8, 8], traction="t", step=0.25) | {"body_force": {"x": "t"}}
    for run in fv.compare(case | {"resolved": {"period": 0.25}}).runs.values():
        assert run.probes["left.reaction_x"][-1] == pytest.approx(-2.0)
    errors = [largest(fv.compare(case | {"density": 1.0, "resolved": {"period": p}}))[0] for p in (0.125, 0.0625)]
    assert orders(errors) == pytest.approx(1, abs=0.2)


def test_the_error_does_not_depend_on_the_unit_of_length():
    def error(unit):
        case = pulled(fv.Laminate([(0.5, SOFT), (0.5, STIFF)]), [unit, unit], [3, 3], step=0.5)
        return fv.compare(case | {"resolved": {"period": unit / 4, "error_floor": 0.01 * unit**2}}).errors["corrected"]

    assert error(1e-7) == pytest.approx(error(1.0), rel=1e-6, abs=1e-9)
