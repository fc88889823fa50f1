"""Particles on a grid with enriched elements, against exact and published values."""

import numpy as np
import pytest

import femvisco as fv
from femvisco.laws.thermal.properties import thermal_of
from femvisco.micro.describe.particles import Particles
from femvisco.micro.reduce.meshed import SolvedCell
from femvisco.micro.reduce.truncation import relative_error
from femvisco.micro.solve.voxels.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore:on .* voxels the mesh error")

RESIN, GLASS = fv.Elastic(3000.0, 0.35), fv.Elastic(72000.0, 0.22)


def stiffness(cell, tolerance=1e-4):
    return SolvedCell(cell, [x.relaxation for x in cell.constituents.values()], tolerance).law.long_term


def solid(bulk, shear, **thermal):
    return fv.read_material({"model": "isotropic", "bulk": bulk, "shear": shear, **thermal})


def test_eight_spheres_converge_at_second_order_to_the_value_of_a_fitted_mesh():
    errors = [stiffness(Particles(RESIN, GLASS, 0.45, 8, voxels=n))[5, 5] / 3000 / 1.948 - 1 for n in (12, 24)]
    assert 0 < errors[1] < 0.015 and errors[0] > 3 * errors[1]


@pytest.mark.parametrize(("fraction", "stretch", "shear"), [(0.2, 2.0666, 1.49665), (0.28, 3.1459, 1.74379)])
def test_rigid_spheres_in_an_incompressible_matrix_have_the_moduli_of_nunan_and_keller(fraction, stretch, shear):
    c = fv.homogenize(Particles(solid(1e3, 1.0), solid(1e4, 1e4), fraction, 1), tolerance=1e-3, check=False).modulus
    assert [(c[0, 0] - c[0, 1]) / 2, c[5, 5] / 2] == pytest.approx([stretch, shear], rel=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        {"count": 3, "voxels": 9},
        {"count": 12, "aspect_ratio": 4, "voxels": 16},
        {"count": 20, "diameters": [2, 1], "shares": [0.5, 0.5], "voxels": 16},
    ],
)
def test_phases_with_one_shear_modulus_have_hills_exact_bulk_modulus_and_levins_expansion(keys):
    cell = Particles(solid(1.0, 1.0, expansion=5e-5), solid(4.0, 1.0, expansion=1e-5), 0.3, **keys)
    assert Grid.around(cell).fractions == pytest.approx([0.7, 0.3], abs=1e-4)
    law, bulk = fv.homogenize(cell), 1 / (0.7 / (1 + 4 / 3) + 0.3 / (4 + 4 / 3)) - 4 / 3
    assert law.modulus[:3, :3].sum() / 9 == pytest.approx(bulk, rel=0.01)
    compliance = np.linalg.inv(law.modulus)[:3, :3].sum()
    expansion = 5e-5 + (1e-5 - 5e-5) * (compliance - 1) / (1 / 4 - 1)
    assert thermal_of(law).expansion(0.0)[:3].mean() == pytest.approx(expansion, rel=1e-4)


@pytest.mark.parametrize("poisson", [0.3, 0.4999])
def test_equal_phases_strain_uniformly(poisson):
    phase = fv.Elastic(1.0, poisson)
    assert relative_error(stiffness(Particles(phase, phase, 0.4, 4, voxels=10)), phase.relaxation.long_term) < 1e-4


def test_few_pores_have_the_bulk_modulus_of_a_hollow_sphere():
    c = stiffness(Particles(solid(2.0, 1.0), None, 0.1, 1, voxels=20))
    assert c[:3, :3].sum() / 9 == pytest.approx(4 * 2 * 0.9 / (4 + 3 * 2 * 0.1), rel=5e-3)


def test_a_viscoelastic_law_is_exact_in_time(capsys, tmp_path):
    """A matrix and particles with one relaxation function give the elastic cell times that function."""
    phases = (fv.Prony(0.1 * x.modulus, [0.9 * x.modulus], [2.0], x.poisson) for x in (RESIN, GLASS))
    law = fv.homogenize(Particles(*phases, 0.3, 2, voxels=10))
    elastic = stiffness(Particles(RESIN, GLASS, 0.3, 2, voxels=10), 1e-7)
    assert relative_error(law.relaxation_modulus(3.0), elastic * (0.1 + 0.9 * np.exp(-1.5))) < 1e-5


def test_the_nonlinear_solver_has_the_same_elements():
    matrix = fv.Plastic(3000.0, 60.0, 0.35, hardening_modulus=300.0)
    cell = Particles(matrix, GLASS, 0.3, 2, voxels=10, formulation="mixed")
    stress = fv.respond(cell, t=[0, 1], strain_xy=[0, 1e-4], others="fixed")["stress_xy"][-1]
    elastic = stiffness(Particles(RESIN, GLASS, 0.3, 2, voxels=10, formulation="mixed"), 1e-6)
    assert stress == pytest.approx(1e-4 * elastic[5, 5], rel=1e-4)


def test_spheres_of_two_sizes_fill_seven_tenths_without_touching():
    rods, gap = Particles(RESIN, GLASS, 0.7, 115, diameters=[20, 5], shares=[0.7, 0.3]).packing()
    offsets = (rods.centres[:, None] - rods.centres + rods.side / 2) % rods.side - rods.side / 2
    gaps = np.linalg.norm(offsets, axis=2) - (rods.diameters[:, None] + rods.diameters) / 2
    assert gaps[np.triu_indices(len(gaps), 1)].min() > 0.99 * gap > 0
    volumes = np.pi / 6 * rods.diameters**3 / rods.side**3
    assert [volumes.sum(), volumes[rods.diameters > 2].sum()] == pytest.approx([0.7, 0.49], rel=2e-3)
