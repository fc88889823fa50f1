"""Images, and the solver without a matrix."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import femvisco as fv
from femvisco import limits
from femvisco.micro.describe.cell import Cell
from femvisco.micro.describe.turning import turned
from femvisco.micro.describe.voxels import VOID, voxel_cell
from femvisco.micro.reduce.homogenization import exact_law
from femvisco.micro.reduce.meshed import SolvedCell
from femvisco.micro.reduce.truncation import relative_error
from femvisco.micro.solve import choice
from femvisco.micro.solve.assembled import AssembledCell
from femvisco.micro.solve.voxels import cg, linear
from femvisco.micro.solve.voxels.linear import VoxelCell

S = 1j * np.logspace(-3, 3, 13)
AXES = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
SOFT = fv.with_thermal(fv.KelvinVoigt(1.0, 0.5, 0.3), expansion=6e-5)
STIFF = fv.Prony(5.0, [10.0, 3.0], [0.1, 7.0], 0.2)
CARBON = turned(fv.with_thermal(fv.TransverselyIsotropic(23.0, 1.5, 1.5, 0.2, 0.1), expansion=[7e-6, 7e-6, 0]), AXES)
RUBBER = fv.Isotropic(fv.Elastic(100.0), fv.Prony(1.0, [3.0], [1.0]))


@pytest.fixture
def fourier(monkeypatch):
    """Also for images that are so small that they would be factorized."""
    monkeypatch.setattr(choice, "FEWEST_VOXELS", 0)
    monkeypatch.setattr(choice, "_FACTOR_PIXELS", 0)


def speckled(shape, phases):
    labels = (np.random.default_rng(0).random(shape) < 0.25).astype(int)
    size = [1e-6, 2e-6, 0.7e-6][: len(shape)]
    return voxel_cell(labels, dict(zip("01", phases, strict=True)), size, 1, drop_islands=True)


def radii(side):
    return np.linalg.norm((np.indices((side,) * 3) + 0.5) / side - 0.5, axis=0)


@pytest.mark.filterwarnings("error::femvisco.FemviscoWarning")
@pytest.mark.parametrize(
    ("shape", "phases", "tolerance"),
    [
        ((3, 4, 5), (SOFT, CARBON), 1e-9),
        ((5, 3, 2), (STIFF, None), 1e-6),
        ((2, 3, 4), (RUBBER, CARBON), 1e-6),
        ((2, 3, 2), (RUBBER, turned(fv.homogenize(fv.Laminate([(0.5, STIFF), (0.5, CARBON)])), AXES)), 1e-4),
        ((3, 131), (SOFT, CARBON), 1e-5),
        ((5, 4), (RUBBER, STIFF), 1e-6),
        ((4, 1, 3), (fv.Maxwell(2e9, 2e11, 0.4), fv.Elastic(7e10, 0.2)), 1e-4),
    ],
    ids=["anisotropic", "pores", "rubber", "rubber and a ply", "long rows", "rubber in 2D", "a fluid in pascals"],
)
def test_the_law_is_that_of_the_mesh(fourier, shape, phases, tolerance):
    image = speckled(shape, phases)
    found, meshed = exact_law(image, tolerance, check=True), exact_law(image.meshed(), tolerance / 10).law
    assert found.error <= tolerance
    assert relative_error(found.law.complex_modulus(S), meshed.complex_modulus(S)).max() <= tolerance
    assert found.law.thermal_expansion(S) == pytest.approx(meshed.thermal_expansion(S), abs=2e-4 * tolerance)


def test_convergence_to_hashins_coated_sphere():
    """The matrix has the bulk modulus of the coated sphere, which therefore does not disturb it."""
    lame = {"0": (3.63867684478, 1.0), "1": (2.0, 3.0), "2": (4.0, 5.0)}
    phases = {key: fv.Isotropic(fv.Elastic(a + 2 * mu / 3), fv.Elastic(mu)) for key, (a, mu) in lame.items()}
    errors = []
    for side in (12, 24, 48):
        cell = voxel_cell((radii(side) < 0.4).astype(int) + (radii(side) < 0.2), phases, None, 1)
        errors.append(abs(fv.homogenize(cell, check=False).modulus[:3, :3].mean() / 4.305344 - 1))
    assert errors[2] < min(errors[1] / 2, errors[0] / 4, 2e-4)


def test_threads_give_the_same_law(fourier, monkeypatch):
    image = speckled((3, 4, 5), (SOFT, STIFF))
    alone = exact_law(image, 1e-8).law
    monkeypatch.setattr(linear, "usable_threads", lambda: 4)
    assert relative_error(exact_law(image, 1e-8).law.complex_modulus(S), alone.complex_modulus(S)).max() < 1e-9


def test_single_precision_gives_way_where_it_cannot_meet_the_tolerance(fourier, monkeypatch):
    image = speckled((3, 4, 5), (SOFT, STIFF))
    monkeypatch.setattr(choice, "_ROUNDING", 0.0)
    assert exact_law(image, 1e-12, check=True).error < 1e-12


def test_struts_that_lie_apart_carry_their_share():
    labels = np.zeros((12, 12, 12), int)
    labels[:, 2:4, 2:4] = labels[7:10, :, 8] = 1
    law = fv.homogenize(voxel_cell(labels, {"0": None, "1": fv.Elastic(144.0, 0.3)}, None, 1))
    assert np.diag(law.modulus) == pytest.approx([4, 3, 0, 0, 0, 0], abs=1e-6)


def test_a_grid_beyond_the_memory_and_a_solve_that_stalls_are_refused(monkeypatch):
    cell = voxel_cell((radii(12) < 0.3).astype(int), {"0": SOFT, "1": STIFF}, None, 1)
    monkeypatch.setattr(cg, "MOST_ITERATIONS", 2)
    with pytest.raises(fv.ComputationError, match=r"did not converge.*void"):
        fv.homogenize(cell)
    monkeypatch.setattr(limits, "memory", lambda: 10**5)
    for degree, remedy in ((1, "Crop or coarsen"), (2, "degree = 1")):
        with pytest.raises(fv.InputError, match=f"1,728 voxels needs at least.*{remedy}"):
            fv.homogenize(dataclasses.replace(cell, degree=degree))


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        (np.uint8([3, 127, 128, 255]), ["0..127", "128..255"]),
        (np.uint16([3, 127, 128, 60000]), ["0-128", "128.."]),
        (np.float32([-0.5, 0.09, 0.1, 7.5]), ["..0.1", "0.1.."]),
        (np.int16([-900, -901, 5, 5]), ["-1000..-500", "5"]),
    ],
)
def test_ranges_of_grey_values_are_phases(tmp_path, values, keys):
    np.save(tmp_path / "scan.npy", np.column_stack([values, values]))
    card = {"model": "cell", "image": str(tmp_path / "scan.npy"), "phases": dict(zip(keys, (SOFT, STIFF), strict=True))}
    assert fv.read_material(card).numbers[:, 0].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["0", "255"], r'label 4 has no material.*give ranges of them as phases, such as "\.\.126" and "126\.\."'),
        (["0..130", "120..255"], "overlap"),
        (["0..100", "120..255"], "the label 104 has no material"),
        (["..300", "301.."], r'"301\.\." has a material but is not a label'),
        (["dark", "128.."], "nor a range"),
        (["127..0", "128.."], "lower end first"),
    ],
)
def test_bad_ranges_name_their_cause(keys, message):
    with pytest.raises(fv.InputError, match=message):
        voxel_cell(np.arange(0, 256, 4).reshape(8, 8), dict.fromkeys(keys, SOFT), None, 1)


def test_loose_specks_are_dropped_on_request_even_if_they_lie_across_a_face(capsys):
    labels = np.zeros((40, 8), int)
    labels[:, :3] = 1
    clean, phases = voxel_cell(labels, {"0": None, "1": SOFT}, None, 1), {"0": None, "1": SOFT}
    labels[[0, -1], 5] = labels[9, 4] = 1
    with pytest.raises(fv.InputError, match=r"in 3 pieces.*drop_islands = true"):
        voxel_cell(labels, phases, None, 1)
    assert np.array_equal(voxel_cell(labels, phases, None, 1, drop_islands=True).numbers, clean.numbers)
    assert "dropped: 2. They held 3 voxels" in capsys.readouterr().out
    labels[12:30, 5] = 1
    with pytest.warns(fv.FemviscoWarning, match="15% of the solid was in loose islands"):
        assert (voxel_cell(labels, phases, None, 1, drop_islands=True).numbers[:, 3:] == VOID).all()


@pytest.mark.parametrize("periods", [None, np.eye(3)])
def test_interwoven_networks_in_a_mesh_each_carry_their_load(periods):
    lattice, solid = (np.indices((5, 5, 5)) == 1).sum(axis=0) >= 2, fv.Elastic(1000.0, 0.3)
    one, both = (
        voxel_cell(x.astype(int), {"0": None, "1": solid}, None, 1)
        for x in (lattice, lattice | np.roll(lattice, 2, (0, 1, 2)))
    )
    law = fv.homogenize(Cell(both.meshed().mesh, {"1": solid}, periods=periods))
    assert law.modulus == pytest.approx(2 * fv.homogenize(one).modulus, abs=1e-4)


def test_slender_struts_are_factorized_and_stout_ones_are_not():
    solid = fv.Elastic(1.0, 0.3)
    x, y, z = np.indices((24, 24, 6))
    zigzag, block = (abs(y - abs(x - 12) - 4) < 2) & (z < 1), (y < 8) & (x > -1)
    block[3, 7, 2] = False
    for labels, kind in ((zigzag, AssembledCell), (block, VoxelCell)):
        cell = voxel_cell(labels.astype(int), {"0": None, "1": solid}, None, 1)
        assert isinstance(SolvedCell(cell, [solid.relaxation], 1e-4).problem, kind)
