"""Anisotropic phases, turned layers, and stacks of plies."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import femvisco as fv
from femvisco.fem.mesh.grids import Box
from femvisco.laws import mandel
from femvisco.micro.describe.geometry import cell_volumes
from femvisco.micro.describe.tiling import tile
from femvisco.micro.describe.turning import Turned, turned
from femvisco.micro.describe.voxels import voxel_cell
from femvisco.micro.reduce import homogenization, refinement, thinning
from femvisco.micro.reduce.truncation import relative_error

from models import pulled

S = 1j * np.logspace(-3, 3, 13)
AXES = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
RESIN, GLASS = fv.Prony(500.0, [2000.0, 800.0], [0.1, 30.0], 0.35), fv.Elastic(72e3, 0.22)
CARBON = fv.TransverselyIsotropic(230e3, 15e3, 24e3, 0.2, 0.07)
WOOD = {
    "model": "orthotropic",
    **{"modulus_x": 12e9, "modulus_y": 0.9e9, "modulus_z": 0.5e9},
    **{"shear_yz": 0.04e9, "shear_xz": 0.7e9, "shear_xy": 0.75e9},
    **{"poisson_yz": 0.45, "poisson_xz": 0.42, "poisson_xy": 0.37},
}
ANGLES, THICKNESSES = [0, 45, -45, 90, 30, 45], [1, 2, 2, 1, 0.5, 1]


def ply():
    """Thin sheets of resin and carbon along z, which give a viscoelastic orthotropic solid."""
    return fv.homogenize(fv.Laminate([(0.4, RESIN), (0.6, CARBON)]))


def test_cards_give_back_their_engineering_constants(tmp_path):
    fv.write_material(fv.read_material(WOOD), tmp_path / "wood.toml")
    found = fv.read_material(tmp_path / "wood.toml").engineering_constants(1.0)
    names = {key: key.replace("modulus", "E").replace("shear", "G") for key in WOOD if key != "model"}
    assert {key: found[name] for key, name in names.items()} == pytest.approx({key: WOOD[key] for key in names})
    pulled = fv.respond(CARBON, t=[0, 1], stress_zz=[0, 230.0])
    assert [pulled["strain_zz"][-1], pulled["strain_xx"][-1]] == pytest.approx([1e-3, -2e-4])
    pulled = fv.respond(CARBON, t=[0, 1], stress_xx=[0, 15.0], stress_xz=[0, 48.0])
    assert [pulled[f"strain_{x}"][-1] for x in ("xx", "yy", "xz")] == pytest.approx([1e-3, -7e-5, 1e-3])
    spun = turned(CARBON, Rotation.from_rotvec([0, 0, 0.6]).as_matrix())
    assert spun.modulus == pytest.approx(CARBON.complex_modulus(0.0), abs=1e-9)


@pytest.mark.parametrize(
    ("card", "message"),
    [
        (WOOD | {"modulus_x": 0.1e9}, r"poisson_yz|poisson_xy = 0.37.*not positive definite.*give 0.04111"),
        (WOOD | {"poisson_yz": 1.33}, "together make the stiffness not positive definite"),
        (WOOD | {"shear_xz": 0.0}, "shear_xz"),
        ({"model": "transversely-isotropic", **vars(CARBON), "transverse_poisson": 0.999}, r"below.*= 0\.9948"),
        ({"model": "layup", "ply": WOOD, "angles": []}, "one for each ply"),
        ({"model": "layup", "ply": WOOD, "angles": [0, 90], "thicknesses": [1]}, "2 entries and thicknesses has 1"),
        ({"model": "layup", "ply": 3.0, "angles": [0]}, "a bar's law"),
        ({"model": "laminate", "normal": "z", "layer": [{"fraction": 1.0, "material": 3.0}]}, "a bar's layers"),
        ({"model": "laminate", "normal": [0, 0, 0], "layer": [{"fraction": 1.0, "material": WOOD}]}, "not a direction"),
        (WOOD | {"rotation": "90*x"}, "cannot vary in space"),
    ],
)
def test_bad_cards_name_their_cause(card, message):
    with pytest.raises(fv.InputError, match=message):
        fv.read_material({key: value for key, value in card.items() if key != "relaxation"})


@pytest.mark.parametrize("constants", [(3e3, 1e7, 5e3, 2e4), (3e9, 1e22, 1e14, 1.0), (1.0, 1e-6, 1e-3, 1e6)])
def test_maxwell_and_burgers_have_their_elements_in_series(constants):
    keys = "maxwell_modulus", "maxwell_viscosity", "kelvin_modulus", "kelvin_viscosity"
    burgers = fv.read_material({"model": "burgers", **dict(zip(keys, constants, strict=True))})
    maxwell = fv.read_material({"model": "maxwell", "modulus": constants[0], "viscosity": constants[1]})
    s = 1j * np.logspace(-16, 16, 33)
    compliance = 1 / constants[0] + 1 / (constants[1] * s)
    assert maxwell.complex_modulus(s) * compliance == pytest.approx(1, rel=1e-12)
    assert burgers.complex_modulus(s) * (compliance + 1 / (constants[2] + constants[3] * s)) == pytest.approx(1, 1e-12)


def test_a_number_is_an_elastic_material():
    law = fv.read_material({"model": "isotropic", "bulk": 2e9, "shear": 1})
    assert law == fv.Isotropic(fv.Elastic(2e9), fv.Elastic(1.0))


def test_a_layup_follows_lamination_theory():
    """The matrix A of classical lamination theory, and its thermal forces, with complex constants."""
    own = fv.with_thermal(ply(), expansion=[3e-5, 5e-5, -1e-6])
    law = fv.homogenize({"model": "layup", "ply": own, "angles": ANGLES, "thicknesses": THICKNESSES})
    plain = np.diag([1, 1, np.sqrt(2)])  # from Mandel's shear to the engineering one
    for s in S:
        reduced = np.linalg.inv(plain @ np.linalg.inv(own.complex_modulus(s))[np.ix_([2, 0, 4], [2, 0, 4])] @ plain)
        total, forces = 0, 0
        for angle, thickness in zip(np.radians(ANGLES), THICKNESSES, strict=True):
            m, n = np.cos(angle), np.sin(angle)
            to_ply = np.array([[m * m, n * n, m * n], [n * n, m * m, -m * n], [-2 * m * n, 2 * m * n, m * m - n * n]])
            total += thickness / sum(THICKNESSES) * to_ply.T @ reduced @ to_ply
            forces += thickness / sum(THICKNESSES) * to_ply.T @ reduced @ [-1e-6, 3e-5, 0]
        compliance = plain @ np.linalg.inv(law.complex_modulus(s))[np.ix_([0, 1, 5], [0, 1, 5])] @ plain
        assert compliance @ total == pytest.approx(np.eye(3), abs=1e-9)
        assert law.thermal_expansion(s)[[0, 1, 5]] * [1, 1, 2] == pytest.approx(np.linalg.solve(total, forces), 1e-6)


def test_layers_along_any_axis_and_turned_phases_are_those_of_an_image():
    turn = {"axis": [1, 2, 3], "angle": 40}
    layers = [{"fraction": 0.25, "material": RESIN}, {"fraction": 0.75, "material": CARBON, "rotation": turn}]
    carbon = fv.read_material({"material": CARBON, "rotation": turn})
    fibres = Rotation.from_rotvec(np.radians(40) * np.array([1, 2, 3]) / 14**0.5).apply([0, 0, 1])
    along = mandel.from_plain(np.array([fibres[i] * fibres[j] for i, j in mandel.PAIRS]))
    assert along @ np.linalg.inv(carbon.modulus) @ along == pytest.approx(1 / 230e3)
    for axis, normal in enumerate("xyz"):
        labels = np.moveaxis(np.broadcast_to([0, 1, 1, 1], (2, 2, 4)), 2, axis)
        image = fv.homogenize(voxel_cell(labels, {"0": RESIN, "1": carbon}, None, 1), tolerance=1e-9, check=False)
        law = fv.homogenize({"model": "laminate", "normal": normal, "layer": layers})
        assert relative_error(law.complex_modulus(S), image.complex_modulus(S)).max() < 1e-9


def test_a_stack_solves_its_ply_once_and_stays_within_the_tolerance(monkeypatch):
    polymer = fv.Prony(30.0, np.full(12, 250.0), np.logspace(-8, 8, 12), 0.35)
    cell = voxel_cell(np.pad([[1, 1]], 1), {"0": polymer, "1": CARBON}, None, 1)
    exact = fv.homogenize(fv.layup(fv.homogenize(cell, tolerance=1e-9, check=False), ANGLES))
    solved, solve = [], refinement.SolvedCell
    monkeypatch.setattr(refinement, "SolvedCell", lambda *a, **k: solved.append(1) or solve(*a, **k))
    law, s = fv.homogenize(fv.layup(cell, ANGLES)), 1j * np.logspace(-11, 11, 67)
    assert len(solved) == 1 and relative_error(law.complex_modulus(s), exact.complex_modulus(s)).max() < 1e-6


def test_thinning_the_branches_keeps_the_law(monkeypatch):
    stack = fv.layup(ply(), np.arange(0, 180, 20))
    whole = fv.homogenize(stack)
    monkeypatch.setattr(thinning, "_FEW", 0)
    thinned = homogenization.exact_law(stack, check=True)
    assert thinned.error < 1e-10 and thinned.law.state_size < whole.state_size


def test_turned_nonlinear_materials_respond_as_in_their_own_axes():
    flowing = fv.Viscoplastic(viscoelastic=ply(), yield_stress=60.0, exponent=5.0, reference_rate=1e-3)
    layers = fv.Laminate([(0.5, fv.Viscoplastic(3e3, 40.0, 8.0, 1e-3, 0.38)), (0.5, flowing)])
    strain, turn = np.array([[0.02, -0.01, 0.0, 0.01, 0.03, -0.02]]), mandel.rotation(AXES)

    def stress(material, strain):
        law = homogenization.effective_law(material)
        return law.update(strain, strain / 10, np.zeros((1, law.state_size)), 10.0).stress

    for material in (turned(layers, AXES), Turned(layers, AXES)):
        assert stress(material, strain @ turn.T) == pytest.approx(stress(layers, strain) @ turn.T, abs=1e-7)


@pytest.mark.parametrize(
    ("size", "normal"), [([2.3, 1.1], [1, 2, 0]), ([1.2, 1.0, 0.7], [3, -2, 1]), ([1, 2.5], [0, -1, 0])]
)
def test_the_mesh_of_turned_layers_follows_their_interfaces_without_cracks(size, normal):
    laminate = fv.Laminate([(0.03, GLASS), (0.37, RESIN), (0.6, CARBON)], normal=normal)
    shape = "triangle" if len(size) == 2 else "tetrahedron"
    mesh = tile(laminate, Box(size, [1] * len(size), shape, [5.0] * len(size)), 0.8, 4, 1).share(0, 1)
    assert cell_volumes(mesh).sum() == pytest.approx(np.prod(size))
    depth = (mesh.points[mesh.cells] - 5) @ laminate.direction[: len(size)] / 0.8
    depth -= np.floor(depth.mean(axis=1, keepdims=True))
    for rows, low, high in zip(mesh.cell_groups.values(), [0, 0.03, 0.4], [0.03, 0.4, 1], strict=True):
        assert [depth[rows].min(), depth[rows].max()] == pytest.approx([low, high], abs=1e-9)
    facets = np.vstack([np.delete(np.sort(mesh.cells), k, axis=1) for k in range(len(size) + 1)])
    facets, uses = np.unique(facets, axis=0, return_counts=True)
    middles = mesh.points[facets[uses == 1]].mean(axis=1) - 5
    assert np.minimum(middles, size - middles).min(axis=1) == pytest.approx(0, abs=1e-12)


def test_a_resolved_sandwich_bends_as_beam_theory_says_and_its_homogenized_law_does_not():
    face, core = fv.Elastic(139e3, 0.0), fv.Elastic(7.6e3, 0.0)
    case = {
        "material": fv.Laminate([(0.25, face), (0.5, core), (0.25, face)]),
        "rotation": 90,
        "mesh": {"size": [100.0, 1.0], "cells": [20, 1], "degree": 2},
        "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "force": {"y": -0.01}}],
        "output": {"probes": {"tip": [100.0, 0.5]}},
        "resolved": {"period": 1.0, "cells_per_period": 2},
    }
    for resolved, modulus in ((True, (7 * 139e3 + 7.6e3) / 8), (False, (139e3 + 7.6e3) / 2)):
        assert fv.run(case, resolved=resolved).probes["tip.uy"][-1] == pytest.approx(-4e4 / modulus, rel=3e-3)
    with pytest.raises(fv.InputError, match="not in the plane of this 2D box"):
        fv.run(case | {"material": fv.layup(CARBON, [0, 90])}, resolved=True)


@pytest.mark.filterwarnings("ignore::femvisco.FemviscoWarning")
def test_oblique_layers_converge_to_their_homogenized_law_and_the_corrector_helps():
    errors = []
    for period in (0.4, 0.2):
        case = {
            "material": fv.Laminate([(0.5, RESIN), (0.5, fv.Elastic(9e3, 0.2))]),
            "rotation": 30,
            "mesh": {"size": [1.0, 1.0], "cells": [8, 8], "degree": 2},
            "time": {"end": 1.0, "step": 0.5},
            "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "displacement": {"x": 0.01}}],
            "resolved": {"period": period, "cells_per_period": 3, "error_floor": 1e-9},
        }
        found = fv.compare(case).errors
        errors.append([found["homogenized"][-1], found["corrected"][-1]])
    (coarse, _), (fine, corrected) = errors
    assert fine < 0.55 * coarse and corrected < 0.7 * fine


def test_the_displacement_inside_oblique_layers_has_their_strain():
    law = homogenization.cell_law(fv.Laminate([(0.3, RESIN), (0.7, CARBON)], normal=[3, -2, 1]))
    displacement, strain = law.shapes(np.array([[0.5, 0, 0], [0.6, 0, 0]]))
    gradient = np.einsum("ik,j->ijk", (displacement[1] - displacement[0]) / 0.1, law.normal)
    symmetric = np.array([(gradient[i, j] + gradient[j, i]) / 2 for i, j in mandel.PAIRS])
    assert pytest.approx(strain[0]) == mandel.from_plain(symmetric.T).T


@pytest.mark.parametrize("resolved", [True, False], ids=["resolved", "FE²"])
def test_a_restart_reads_the_laws_of_inner_cells(tmp_path, monkeypatch, resolved):
    inner = Turned(fv.Laminate([(0.4, RESIN), (0.6, CARBON)]), AXES)
    stack = fv.Laminate([(0.5, inner), (0.5, fv.Viscoplastic(3e3, 40.0, 3.0, 1e-3, 0.38))])

    def tip(end, *folder, **options):
        case = pulled(stack, [1.0, 1.0], [1, 1], end=end, traction=20.0)
        case["resolved"], case["output"]["checkpoint_every"] = {"period": 1.0, "cells_per_period": 2}, 9
        return fv.run(case, *folder, resolved=resolved, report=False, **options).probes["tip.ux"]

    unbroken = tip(0.5)
    tip(0.3, tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(homogenization, "layered_law")
        assert tip(0.4, tmp_path, resume=True) == pytest.approx(unbroken[:-1], rel=1e-9)
    (stored,) = (tmp_path / "laws").iterdir()
    stored.unlink()
    with pytest.warns(fv.FemviscoWarning, match="is missing, so that phase is homogenized again"):
        assert tip(0.5, tmp_path, resume=True) == pytest.approx(unbroken, rel=1e-9)
