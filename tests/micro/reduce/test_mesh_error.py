"""The measured error of a cell's mesh, against the same cell on much finer meshes; and where that error goes."""

import warnings

import numpy as np
import pytest

import femvisco as fv
from femvisco.learn.scales import Scales
from femvisco.micro.describe.fibres import fibre_cell
from femvisco.micro.describe.geometry import cell_volumes
from femvisco.micro.describe.voxels import voxel_cell
from femvisco.micro.reduce.meshed import SolvedCell
from femvisco.micro.reduce.truncation import relative_error
from femvisco.micro.solve.voxels import bubbles
from femvisco.workflows.discretization import change_on_refinement
from femvisco.workflows.solves import PathSolver, reference_law

RESIN, GLASS = fv.Elastic(3000.0, 0.35), fv.Elastic(72000.0, 0.22)
POLYMER = fv.Prony(100.0, [2900.0], [1.0], 0.35)
BLOCK = {
    "mesh": {"size": [1.0, 1.0], "cells": [1, 1]},
    "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "traction": {"x": 1.0}}],
}


def ball(side, dimension, matrix, inside=GLASS, degree=1):
    labels = np.linalg.norm((np.indices((side,) * dimension) + 0.5) / side - 0.5, axis=0) < 0.37
    return voxel_cell(labels.astype(int), {"0": matrix, "1": inside}, None, degree)


def long_term(cell):
    phases = [x.relaxation.scalar(1.0).times(x.relaxation.long_term) for x in cell.constituents.values()]
    return SolvedCell(cell, phases, 1e-4).law.long_term


@pytest.mark.parametrize(
    "make",
    [
        lambda: ball(12, 2, POLYMER),
        lambda: ball(36, 2, RESIN),
        lambda: ball(12, 2, RESIN, degree=2),
        lambda: ball(12, 2, fv.Elastic(30.0, 0.499)),
        lambda: ball(11, 3, RESIN, None),
        lambda: ball(11, 3, fv.Elastic(3000.0, 0.499)),
        lambda: fibre_cell(fv.Fibres("square", 0.65, POLYMER, GLASS), 6, 1),
    ],
)
def test_the_estimate_is_close_to_the_change_on_refinement(make):
    cell = make()
    finer = cell.refined()[0]
    first, second, third = map(long_term, (cell, finer, finer.refined()[0]))
    rate = relative_error(second, third) / relative_error(first, second)
    true = relative_error(first, third + (third - second) * rate / (1 - rate))
    assert 0.5 < fv.homogenize(cell, tolerance=1e-4, check=False).mesh_error / true < 3


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("matrix", "allowed"), [(RESIN, 1e-5), (fv.Elastic(3000.0, 0.499), 0.01)])
def test_an_image_that_is_estimated_in_pieces_has_the_error_of_its_period(monkeypatch, dimension, matrix, allowed):
    period = ball({2: 34, 3: 11}[dimension], dimension, matrix)
    whole = SolvedCell(period, [matrix.relaxation, GLASS.relaxation], 1e-5).mesh_error()
    monkeypatch.setattr(bubbles, "_SLAB", 128)
    repeated = voxel_cell(np.tile(period.numbers, (3,) * dimension), period.constituents, None, 1)
    pieces = SolvedCell(repeated, [matrix.relaxation, GLASS.relaxation], 1e-5).mesh_error()
    assert pieces == pytest.approx(whole, rel=allowed)


def test_layers_that_the_elements_solve_exactly_have_no_error():
    for side in (4, 40):
        layers = np.repeat(np.arange(side)[:, None] < side / 4, side, axis=1).astype(int)
        assert fv.homogenize(voxel_cell(layers, {"0": RESIN, "1": GLASS}, None, 1)).mesh_error < 1e-5


@pytest.mark.parametrize("dimension", [2, 3])
def test_subdividing_a_mesh_of_voxels_is_refining_their_image(dimension):
    image = ball(4, dimension, RESIN)
    assert relative_error(long_term(image.meshed().refined()[0]), long_term(image.refined()[0].meshed())) < 1e-9


def test_subdividing_keeps_a_curved_outline():
    cell = fibre_cell(fv.Fibres("hexagonal", 0.5, RESIN, GLASS), 4)
    finer = cell.refined()[0]
    assert len(finer.mesh.cells) == 4 * len(cell.mesh.cells) and cell_volumes(finer.mesh).min() > 0
    assert finer.volume_fractions() == pytest.approx(cell.volume_fractions(), rel=1e-12)


def test_particles_refine_themselves_or_say_what_that_costs():
    cell = fv.Particles(POLYMER, GLASS, 0.3, 1)
    true = long_term(cell.on_grid(36))
    for tolerance in (0.05, 0.007):
        law = fv.homogenize(cell, tolerance=1e-4, check=False, mesh_tolerance=tolerance)
        error = relative_error(law.relaxation.long_term, true)
        assert error / 2 < law.mesh_error < min(tolerance, 3 * error)
    with pytest.warns(fv.FemviscoWarning, match=r"on 8³ voxels .* needs about voxels = \d\d, which takes"):
        fv.homogenize(fv.Particles(POLYMER, GLASS, 0.3, 1, voxels=8), tolerance=1e-3, mesh_tolerance=0.005)
    with pytest.raises(fv.InputError, match="mesh_tolerance = 0 is not allowed"):
        fv.homogenize(cell, mesh_tolerance=0)


def test_the_error_is_printed_first_and_follows_the_law(tmp_path, capsys):
    law = fv.homogenize(ball(6, 2, POLYMER), tmp_path / "law.toml", plot=False)
    assert capsys.readouterr().out.startswith("Mesh error: about")
    turned = {"material": tmp_path / "law.toml", "rotation": {"axis": [0, 0, 1], "angle": 30}}
    assert fv.homogenize(fv.layup(fv.read_material(turned), [0, 90])).mesh_error == law.mesh_error > 0.05
    assert "mesh of its cell has an error" in fv.export(tmp_path / "law.toml", to="umat")
    for material in (turned, ball(6, 2, POLYMER)):
        with pytest.warns(fv.FemviscoWarning, match="whose mesh has an error of about"):
            fv.run(BLOCK | {"material": material})
    with warnings.catch_warnings():
        warnings.simplefilter("error", fv.FemviscoWarning)
        fv.run(BLOCK | {"material": fv.PoleResidue(1e3, 0.0, poisson=0.3, mesh_error=0.03)})


@pytest.mark.filterwarnings("ignore:on .* voxels the mesh error")
def test_the_isotropic_part_of_random_spheres_is_a_prony_card(capsys):
    matrix = fv.with_thermal(POLYMER, expansion=6e-5)
    cell = fv.Particles(matrix, GLASS, 0.2, 2, voxels=6)
    whole, part = (fv.homogenize(cell, tolerance=1e-5, isotropic=choice, check=False) for choice in (False, True))
    assert "differs from its isotropic part by up to" in capsys.readouterr().out
    for t in (0.1, 1.0, 100.0):
        own, mean = whole.relaxation_modulus(t), part.relaxation_modulus(t)
        assert [mean.trace(), mean[:3, :3].sum()] == pytest.approx([own.trace(), own[:3, :3].sum()], rel=1e-4)
        assert mean[0, 0] - mean[0, 1] == pytest.approx(mean[4, 4])
    assert part.mesh_error == whole.mesh_error
    with pytest.raises(fv.InputError, match="give --isotropic"):
        fv.export(whole, to="abaqus")
    assert "*VISCOELASTIC" in fv.export(
        fv.homogenize(fv.Particles(POLYMER, GLASS, 0.2, 2, voxels=6)), to="abaqus", isotropic=True
    )
    with pytest.raises(fv.InputError, match="for linear laws"):
        fv.export(fv.Plastic(1.0, 0.1, 0.3), to="umat", isotropic=True)


def test_creep_multiplies_the_error_of_a_mesh():
    def change(matrix):
        cell, scales = ball(6, 2, matrix), Scales.of([matrix])
        return change_on_refinement(*(PathSolver(reference_law(x), 0.02) for x in (cell, cell.refined()[0])), scales)

    hardening = change(fv.Plastic(3000.0, 60.0, 0.38, hardening_modulus=300.0))
    assert 0.02 < hardening < 0.5 * change(fv.Viscoplastic(3000.0, 60.0, 8.0, 1e-3, 0.38))


def test_a_learned_law_keeps_the_error_of_its_mesh(tmp_path, capsys):
    cell = ball(6, 2, POLYMER)
    fv.train(cell, tmp_path / "law.pt")
    assert "Mesh error: about" in capsys.readouterr().out
    stored = fv.read_material(tmp_path / "law.pt").metadata["mesh_error"]
    assert stored == pytest.approx(fv.homogenize(cell).mesh_error, rel=1e-3)
    with pytest.warns(fv.FemviscoWarning, match="whose mesh has an error of about"):
        fv.run(BLOCK | {"material": tmp_path / "law.pt"})
