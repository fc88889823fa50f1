import numpy as np
import pytest
import tifffile
from PIL import Image

import femvisco as fv
from femvisco.files.images import read_scan
from femvisco.files.meshes import read_mesh
from femvisco.formulas import Formula

from models import box_mesh, gmsh_model, two_blocks, write_xdmf
from support import MATERIALS

S = 1j * np.logspace(-2, 2, 5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fv.Elastic(2, 0.3),
        lambda: fv.Prony(0.0, np.array([1.0, 2.0]), (0.1, 3.0)),
        lambda: fv.Isotropic(fv.KelvinVoigt(4.0, 1.0), fv.StandardLinearSolid(1.0, 2.0, 0.5)),
        lambda: fv.homogenize(MATERIALS / "three-layer.toml"),
        lambda: fv.homogenize(fv.Laminate([(0.5, fv.KelvinVoigt(1, 2, 0.3)), (0.5, fv.Elastic(5, 0.2))])),
    ],
)
def test_a_written_card_is_the_same_law(tmp_path, make):
    law = make()
    fv.write_material(law, tmp_path / "law.toml", comment='two\nmodel = "lines"')
    again = fv.read_material(tmp_path / "law.toml")
    assert "\nformat = 1\n" in (tmp_path / "law.toml").read_text()
    assert again.state_size == law.state_size and (again.complex_modulus(S) == law.complex_modulus(S)).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_cards_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "mes données").mkdir()
    (tmp_path / "mes données/époxy 1.toml").write_text('model = "Kelvin Voigt"\nmodulus = 2\nviscosity = 1\n')
    card = "model = 'LAMINATE'\r\n[[layer]]\r\nfraction = 1\r\nmaterial = 'mes données\\époxy 1.toml'\r\n"
    (tmp_path / "cell.toml").write_bytes(card.encode(encoding))
    assert fv.homogenize(tmp_path / "cell.toml").complex_modulus(1j) == pytest.approx(2 + 1j)


def test_nesting_has_a_limit(tmp_path):
    for level in range(40):
        (tmp_path / f"{level}.toml").write_text(
            f'model = "laminate"\n[[layer]]\nfraction = 1\nmaterial = "{level + 1}.toml"'
        )
    with pytest.raises(fv.InputError, match="nest more than 16"):
        fv.read_material(tmp_path / "0.toml")


def test_the_card_of_a_graded_material_has_its_own_folder_and_is_an_input(tmp_path):
    (tmp_path / "sub").mkdir()
    for name, modulus in (("bulk.toml", 1), ("sub/bulk.toml", 5)):
        (tmp_path / name).write_text(f'model = "elastic"\nmodulus = {modulus}')
    (tmp_path / "sub/law.toml").write_text(
        'model = "isotropic"\nbulk = "bulk.toml"\nshear = { model = "elastic", modulus = "1 + y" }'
    )
    (tmp_path / "cell.toml").write_text('model = "graded"\nmaterial = "sub/law.toml"')
    law = fv.read_material(tmp_path / "cell.toml").at(0.5)
    assert (law.bulk.modulus, law.shear.modulus) == (5, 1.5)
    with pytest.raises(fv.InputError, match="would be lost"):
        fv.homogenize(tmp_path / "cell.toml", tmp_path / "sub/law.toml")


def test_formulas_follow_arithmetic():
    assert Formula("-2^2 + max(t, 3)*step(t - 1) + 7 % 4 / 2", ["t"])(t=[0.0, 5.0]) == pytest.approx([-2.5, 2.5])


def test_pictures_are_read_as_they_look(tmp_path):
    looks = np.array([[7, 0, 0], [0, 0, 0]], np.uint8)  # the top left pixel differs
    by_x_and_y = [[0, 7], [0, 0], [0, 0]]
    Image.fromarray(looks).save(tmp_path / "grey.png")
    Image.fromarray(looks).convert("RGBA").save(tmp_path / "rgba.png")
    tifffile.imwrite(tmp_path / "one.tif", looks)
    np.save(tmp_path / "array.npy", np.array(by_x_and_y, float))
    for name in ("grey.png", "rgba.png", "one.tif", "array.npy"):
        assert read_scan(tmp_path / name).values.tolist() == by_x_and_y
    tifffile.imwrite(tmp_path / "stack.tiff", np.array([looks, 0 * looks]), photometric="minisblack")
    assert (
        read_scan(tmp_path / "stack.tiff").values.tolist() == np.stack([by_x_and_y, np.zeros((3, 2))], axis=2).tolist()
    )


def test_an_image_card_is_a_laminate_along_its_first_axis(tmp_path):
    np.save(tmp_path / "layers.npy", np.repeat([[1], [2], [2], [2]], 2, axis=1))
    soft, stiff = fv.KelvinVoigt(1.0, 0.5, 0.3), fv.Elastic(5.0, 0.2)
    card = {"model": "cell", "image": str(tmp_path / "layers.npy"), "phases": {"1": soft, "2": stiff}}
    exact = fv.homogenize(fv.Laminate([(0.25, soft), (0.75, stiff)]))
    assert fv.homogenize(card).complex_modulus(S) == pytest.approx(exact.complex_modulus(S), rel=1e-6, abs=1e-9)
    with pytest.raises(fv.InputError, match=r"label 2 has no material.*labels: 1, 2"):
        fv.read_material(card | {"phases": {"1": soft}})


def test_xdmf_serves_as_a_cell_and_as_a_structure(tmp_path):
    path, soft, stiff = write_xdmf(tmp_path / "mesh.xdmf"), fv.Elastic(1.0, 0.0), fv.Elastic(4.0, 0.0)
    law = fv.homogenize({"model": "cell", "mesh": str(path), "phases": {"1": soft, "2": stiff}})
    assert np.diag(law.modulus)[:2] == pytest.approx([1.6, 2.5])
    case = {
        "regions": {"1": soft, "2": stiff},
        "mesh": {"file": str(path)},
        "time": {"end": 1, "step": 1},
        "boundary": [{"where": 10, "displacement": 0}, {"where": "20", "displacement": {"x": 1}}],
    }
    assert fv.run(case).probes["20.reaction_x"] == pytest.approx(1.6)


def test_xdmf_in_one_grid_with_three_coordinates_as_meshio_writes_it(tmp_path):
    def item(kind, values):
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        return f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML" Precision="8">{text}</DataItem>'

    mesh = box_mesh("quadrilateral", [4, 2])
    tags = 1 + (mesh.points[mesh.cells, 0].mean(axis=1) > 0.25)
    (tmp_path / "mesh.xdmf").write_text(f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
        <Geometry GeometryType="XYZ">{item("Float", np.pad(mesh.points, ((0, 0), (0, 1))))}</Geometry>
        <Topology TopologyType="Quadrilateral" NumberOfElements="8" NodesPerElement="4">
        {item("Int", mesh.cells)}</Topology>
        <Attribute Name="phase" AttributeType="Scalar" Center="Cell">{item("Int", tags)}</Attribute>
        </Grid></Domain></Xdmf>""")
    phases = {"1": fv.Elastic(1.0, 0.0), "2": fv.Elastic(3.0, 0.0)}
    law = fv.homogenize({"model": "cell", "mesh": str(tmp_path / "mesh.xdmf"), "phases": phases})
    assert np.diag(law.modulus)[:2] == pytest.approx([2.0, 2.5])


@pytest.mark.parametrize(("version", "binary"), [(2.2, False), (2.2, True), (4.1, False), (4.1, True)])
def test_a_mesh_that_is_cut_short_is_refused(tmp_path, version, binary):
    whole = two_blocks(tmp_path / "whole.msh", version=version, binary=binary).read_bytes()
    for length in np.linspace(10, len(whole) - 15, 25, dtype=int):
        (tmp_path / "cut.msh").write_bytes(whole[:length])
        with pytest.raises(fv.InputError, match=r"cut\.msh"):
            read_mesh(tmp_path / "cut.msh")


def test_an_unsupported_cell_type_is_named(tmp_path):
    with gmsh_model(tmp_path / "cubic.msh") as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1])
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
    with pytest.raises(fv.InputError, match="triangle10, which is not supported"):
        read_mesh(tmp_path / "cubic.msh")


@pytest.mark.parametrize(("version", "binary"), [(2.2, False), (4.1, False), (4.1, True)])
def test_reversed_entities_and_overlapping_unnamed_groups_are_whole(tmp_path, version, binary):
    with gmsh_model(tmp_path / "square.msh", version, binary) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for dimension, entities, tag in ((2, [1], 1), (1, [3, 4], 2), (1, [2, 3], 3), (1, [1, -2], 4)):
            gmsh.model.addPhysicalGroup(dimension, entities, tag)
        gmsh.model.mesh.generate(2)
    mesh = read_mesh(tmp_path / "square.msh")
    edges = {name: np.diff(mesh.points[group], axis=1) for name, group in mesh.facet_groups.items()}
    assert {name: np.linalg.norm(x, axis=2).sum() for name, x in edges.items()} == pytest.approx(
        dict.fromkeys("234", 2)
    )


def test_xdmf_groups_that_share_a_number_need_their_grid(tmp_path):
    path = write_xdmf(tmp_path / "mesh.xdmf", corner=10)
    case = {"material": fv.Elastic(1.0, 0.0), "mesh": {"file": str(path)}, "time": {"end": 1, "step": 1}}
    pull = {"where": 20, "displacement": {"x": 1}}
    with pytest.raises(fv.InputError, match="facets:10"):
        fv.run(case | {"boundary": [{"where": 10, "displacement": 0}, pull]})
    probes = fv.run(case | {"boundary": [{"where": "facets:10", "displacement": 0}, pull]}).probes
    assert probes["20.reaction_x"] == pytest.approx(1.0)


def test_homogenize_does_not_overwrite_a_phase(tmp_path):
    (tmp_path / "phase.toml").write_text('model = "elastic"\nmodulus = 1')
    (tmp_path / "cell.toml").write_text('model = "laminate"\n[[layer]]\nfraction = 1\nmaterial = "phase.toml"')
    with pytest.raises(fv.InputError, match=r"phase\.toml"):
        fv.homogenize(tmp_path / "cell.toml", tmp_path / "phase.toml")
