"""Reading VTK's XML and legacy files with VTK's own readers, for both meshes and images."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkIOLegacy
from vtkmodules.util.numpy_support import vtk_to_numpy

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.files.storage import COPY_AGAIN, read_bytes

_BOOKKEEPING = re.compile(r"vtk[A-Z].*|gmsh:geometrical")  # arrays that programs add for their own use
# meshio writes these names of integer types in legacy files. VTK does not know them, so they are replaced.
_SIZED_INTEGER = re.compile(rb" vtktype(u?int(?:8|16|32))(?=\s)")
_C_INTEGERS = {
    **{b"int8": b" signed_char", b"int16": b" short", b"int32": b" int"},
    **{b"uint8": b" unsigned_char", b"uint16": b" unsigned_short", b"uint32": b" unsigned_int"},
}


def read_vtk_dataset(path: Path, xml_reader: type) -> Any:
    """Read the dataset in a file, with the class `xml_reader` unless it is a legacy ``.vtk`` file.

    VTK raises no errors. It only logs them and returns what it could read, so its log is captured and checked.
    """
    if path.suffix.casefold() == ".vtk":
        content = read_bytes(path, limits.MESH_BYTES)
        _require_cell_counts(content)
        content, renamed = _SIZED_INTEGER.subn(lambda name: _C_INTEGERS[name[1]], content)
        if renamed:
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, path.name)).write_bytes(content)
                return read_vtk_dataset(copy, xml_reader)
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
        text = log.GetOutput()
        lines = (text.decode(errors="replace") if isinstance(text, bytes) else text).splitlines()
        reason = re.sub(r"^vtk\w+ \(\w+\): ", "", lines[1] if lines[1:] else "it holds no dataset")
        raise InputError(f"VTK cannot read it ({reason[:120].strip()}). {COPY_AGAIN}")
    return reader.GetOutput()


def _require_cell_counts(content: bytes) -> None:
    """Refuse a legacy file that states a wrong number of cells. VTK trusts the counts, and would crash."""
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
            for _ in range(int(cells[1])):  # each cell has its number of nodes, followed by the nodes
                at += 1 + int(numbers[at]) if int(numbers[at]) > 0 else len(numbers) + 1
            if at == size == len(numbers):
                return
    raise InputError(f"the counts in its CELLS and CELL_TYPES do not match their data. {COPY_AGAIN}")


def scalar_arrays(data: Any, count: int) -> dict[str, Array]:
    """Return the arrays of `data` that have one number for each of its `count` cells or points, by name."""
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    named = {str(x.GetName()): x for x in arrays if x.GetNumberOfComponents() == 1 and not x.IsA("vtkBitArray")}
    if any(array.GetNumberOfTuples() != count for array in named.values()):
        raise InputError("its arrays do not have one value for each cell or point. Save it again.")
    return {name: vtk_to_numpy(array) for name, array in named.items() if not _BOOKKEEPING.fullmatch(name)}
