"""Meshes and images in VTK's XML and legacy formats, through VTK's own readers."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

from femvisco import limits
from femvisco.arrays import Array
from femvisco.console import echo, warn
from femvisco.errors import InputError
from femvisco.files.images.scans import Scan, choose_dataset
from femvisco.files.meshes.blocks import BlockMesh, Group, listed, meshio_block, numbered_groups, unsupported
from femvisco.files.meshes.cell_types import Block
from femvisco.files.storage import read_bytes

# For meshio's name of each shape, VTK's numbers of its types with their numbers of nodes. From 68 on they are the
# Lagrange cells, whose nodes are in the same order at these sizes. 7 is the polygon.
_TYPES = {
    "vertex": [(1, 1)],
    "line": [(3, 2), (4, 2), (21, 3), (68, 2), (68, 3)],
    "triangle": [(5, 3), (7, 3), (22, 6), (69, 3), (69, 6)],
    "quad": [(7, 4), (8, 4), (9, 4), (23, 8), (28, 9), (70, 4), (70, 9)],
    "tetra": [(10, 4), (24, 10), (71, 4), (71, 10)],
    "pyramid": [(14, 5), (27, 13)],
    "wedge": [(13, 6), (26, 15), (32, 18), (73, 6)],
    "hexahedron": [(11, 8), (12, 8), (25, 20), (29, 27), (72, 8)],
}
_KINDS = {key: kind for kind, keys in _TYPES.items() for key in keys}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of the pixel and the voxel
_VERSION = vtkCommonCore.vtkVersion.GetVTKMajorVersion(), vtkCommonCore.vtkVersion.GetVTKMinorVersion()
_BOOKKEEPING = re.compile(r"vtk[A-Z].*|gmsh:geometrical")
_MATERIAL = re.compile(r"(phase|material|mat|region|subdomain|gmsh:physical|medit:ref)s?[ _]?(ids?)?", re.I)
# meshio's legacy files have these names of types, which VTK does not know.
_SIZED_INTEGER = re.compile(rb" vtktype(u?int(?:8|16|32))(?=\s)")
_C_INTEGERS = {
    **{b"int8": b" signed_char", b"int16": b" short", b"int32": b" int"},
    **{b"uint8": b" unsigned_char", b"uint16": b" unsigned_short", b"uint32": b" unsigned_int"},
}
_REMEDY = "Copy it again if it was cut short, or save it again."
_MOST_VALUES = 256  # that an array beside others may have; one with more numbers cells or grains


def read_vtk_mesh(path: Path) -> BlockMesh:
    """A mesh whose groups are the values of its integer cell arrays."""
    grid = _read(path, vtkIOXML.vtkXMLUnstructuredGridReader)
    if not grid.IsA("vtkUnstructuredGrid"):
        converter = vtkFiltersCore.vtkAppendFilter()
        converter.AddInputData(grid)
        converter.Update()
        grid = converter.GetOutput()
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        raise InputError("it has no cells. Mesh it, and save it again with its elements.")
    offsets, nodes = map(vtk_to_numpy, (grid.GetCells().GetOffsetsArray(), grid.GetCells().GetConnectivityArray()))
    types = vtk_to_numpy(grid.GetCellTypes() if _VERSION >= (9, 6) else grid.GetCellTypesArray())
    sizes = np.diff(offsets)
    if len(types) != len(sizes) or offsets[0] or offsets[-1] != len(nodes):
        raise InputError("its lists of cells do not agree. Save it again.")
    blocks, rows = [], []
    for number in np.unique(types).tolist():
        for size in np.unique(sizes[types == number]).tolist():
            if (number, size) not in _KINDS:
                raise unsupported(f"{number} in VTK's numbering, with {size} nodes")
            rows.append(np.flatnonzero((types == number) & (sizes == size)))
            columns = np.array(_ORDERS.get(number, range(size)))
            blocks.append(meshio_block(_KINDS[number, size], nodes[offsets[rows[-1], None] + columns]))
    groups, notes = _groups(blocks, rows, _scalars(grid.GetCellData(), len(types)))
    return BlockMesh(vtk_to_numpy(grid.GetPoints().GetData()), blocks, groups, notes=notes)


def read_vtk_image(path: Path, dataset: str | None) -> Scan:
    """An image with a voxel for each cell, or for each point if the array is point data."""
    image = _read(path, vtkIOXML.vtkXMLImageDataReader)
    if not image.IsA("vtkImageData"):
        raise InputError("it holds a mesh and not an image. Give it as mesh.")
    points = np.array(image.GetDimensions())
    arrays = {}
    for kind, data, shape in (("point", image.GetPointData(), points), ("cell", image.GetCellData(), points - 1)):
        shape = np.maximum(shape, 1)
        for name, values in _scalars(data, shape.prod()).items():
            arrays[f"{kind}/{name}"] = values.reshape(shape[::-1]).T
    kind, _, name = (chosen := choose_dataset(list(arrays), dataset)).partition("/")
    dimension, spacing = 3 if points[2] > 1 else 2, np.array(image.GetSpacing())
    if not image.GetDirectionMatrix().IsIdentity() or (spacing < 0).any():
        warn(f"{path.name}: the image is turned or mirrored in space. x, y and z are taken along its grid's indices.")
    echo(f'{path.name}: the array "{name}" was taken, with a voxel for each {kind}.')
    return Scan(arrays[chosen] if dimension == 3 else arrays[chosen][:, :, 0], np.abs(spacing[:dimension]))


def _read(path: Path, xml_reader: type) -> Any:
    """The dataset in a file. VTK tells of faults only in its log, and goes on with what it has."""
    if path.suffix.casefold() == ".vtk":
        content = read_bytes(path, limits.MESH_BYTES)
        _require_cell_counts(content)
        content, renamed = _SIZED_INTEGER.subn(lambda name: _C_INTEGERS[name[1]], content)
        if renamed:
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, path.name)).write_bytes(content)
                return _read(copy, xml_reader)
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = xml_reader()
    reader.SetFileName(str(path))
    window, logger, log = vtkCommonCore.vtkOutputWindow, vtkCommonCore.vtkLogger, vtkCommonCore.vtkStringOutputWindow()
    usual, shown = window.GetInstance(), reader.GetGlobalWarningDisplay()
    verbosity = logger.GetCurrentVerbosityCutoff()
    window.SetInstance(log)
    reader.SetGlobalWarningDisplay(1)
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        window.SetInstance(usual)
        reader.SetGlobalWarningDisplay(shown)
        logger.SetStderrVerbosity(verbosity)
    if log.GetOutput() or reader.GetOutput() is None:
        complaint = log.GetOutput()
        lines = (complaint.decode(errors="replace") if isinstance(complaint, bytes) else complaint).splitlines()
        reason = re.sub(r"^vtk\w+ \(\w+\): ", "", lines[1] if lines[1:] else "it holds no dataset")
        raise InputError(f"VTK cannot read it ({reason[:120].strip()}). {_REMEDY}")
    return reader.GetOutput()


def _require_cell_counts(content: bytes) -> None:
    """Refuse a legacy file whose cells are not as many as it states. VTK trusts the counts, and would crash."""
    if not re.search(rb"DATASET\s+UNSTRUCTURED_GRID", content[:1000], re.I):
        return
    cells = re.search(rb"\sCELLS +(\d{1,18}) +(\d{1,18})[ \r]*\n(\s*OFFSETS)?", content, re.I)
    types = re.search(rb"\sCELL_TYPES +(\d{1,18})\s", content, re.I)
    with suppress(ValueError, IndexError):
        if cells and types and int(cells[1]) == int(types[1]) + bool(cells[3]):
            if cells[3]:  # format 5, which VTK checks
                return
            body, size, at = content[cells.end() : types.start()], int(cells[2]), 0
            binary = re.search(rb"\sBINARY\s+DATASET", content[:1000], re.I)
            numbers = np.frombuffer(body, ">i4", size).tolist() if binary else body.split()
            for _ in range(int(cells[1])):  # each cell is its number of nodes, and the nodes
                at += 1 + int(numbers[at]) if int(numbers[at]) > 0 else len(numbers) + 1
            if at == size == len(numbers):
                return
    raise InputError(f"its CELLS and CELL_TYPES are not as many as it states. {_REMEDY}")


def _scalars(data: Any, count: int) -> dict[str, Array]:
    """The arrays with one number for each of `count` cells or points."""
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    named = {str(x.GetName()): x for x in arrays if x.GetNumberOfComponents() == 1 and not x.IsA("vtkBitArray")}
    if any(array.GetNumberOfTuples() != count for array in named.values()):
        raise InputError("its arrays do not have one value for each cell or point. Save it again.")
    return {name: vtk_to_numpy(array) for name, array in named.items() if not _BOOKKEEPING.fullmatch(name)}


def _groups(blocks: list[Block], rows: list[Array], arrays: dict[str, Array]) -> tuple[list[Group], list[str]]:
    """The groups, and a note on how they are named. `rows` has the place of each block's cells in the arrays."""
    whole = {name: x for name, x in arrays.items() if np.isfinite(x).all() and (x == np.round(x)).all()}
    tags = {name: x for name, x in whole.items() if x.dtype.kind in "iu" or _MATERIAL.fullmatch(name)} or whole
    likely = list(tags) if len(tags) == 1 else list(filter(_MATERIAL.fullmatch, tags))
    main = likely[0] if len(likely) == 1 else None
    others = [name for name in tags if name != main and len(np.unique(tags[name])) <= _MOST_VALUES]
    prefixes = ({} if main is None else {main: ""}) | {name: f"{name}:" for name in others}
    groups = [x for name in prefixes for x in numbered_groups(blocks, [tags[name][at] for at in rows], prefixes[name])]
    notes = [] if main is None else [f'its groups are the values of the cell array "{main}".']
    if others:
        example = f"{others[0]}:{int(tags[others[0]].min())}"
        notes.append(f'groups from the cell arrays {listed(others)} go by array and value, as in "{example}".')
    return groups, notes
