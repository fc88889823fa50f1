"""Gmsh meshes of format 2.2 and 4.1, through meshio."""

import contextlib
import dataclasses
import io
import itertools
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.meshdata import SHAPES, MeshData, planar

type _Entities = dict[tuple[int, int], set[int]]
"""The physical groups of each entity, by its dimension and tag."""

_REWRITE = """import sys, gmsh
assert open(sys.argv[1], "rb").read(11) == b"$MeshFormat", "it does not open as a mesh does"
gmsh.initialize(readConfigFiles=False)
gmsh.open(sys.argv[1])
gmsh.model.mesh.unpartition()
gmsh.option.setNumber("Mesh.Binary", 1)
gmsh.write(sys.argv[1])
"""
_SHAPES = {
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}


def read_gmsh(path: Path) -> MeshData:
    """The whole mesh and its physical groups. The caller names the file in errors."""
    mesh, entities = _parse(path)
    dimension = max((block.dim for block in mesh.cells), default=0)
    kinds = sorted({block.type for block in mesh.cells if block.dim == dimension})
    if len(kinds) != 1 or kinds[0] not in _SHAPES:
        raise InputError(
            f"its cells are of the type {' and '.join(kinds) or 'none'}, which is not supported. Mesh it with only "
            "one of triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or complete order 2."
        )
    shape, degree = _SHAPES[kinds[0]]
    blocks = [number for number, block in enumerate(mesh.cells) if block.dim == dimension]
    starts = dict(zip(blocks, np.cumsum([0, *(len(mesh.cells[number]) for number in blocks)]), strict=False))
    cells = np.vstack([mesh.cells[number].data for number in blocks]).astype(np.int64)
    if not len(cells) or cells.min() < 0 or cells.max() >= len(mesh.points):
        raise InputError("its cells name nodes that it does not have. Save the mesh again.")
    # Format 2.2 repeats a cell for each group that it is in.
    _, first, same = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
    row = np.argsort(np.argsort(first))[same.ravel()]

    cell_groups: dict[str, Array] = {}
    facet_groups: dict[str, Array] = {}
    for name, members in _groups(mesh, entities, _read_names(path)):
        if members.keys() <= starts.keys():
            found = row[np.concatenate([starts[n] + rows for n, rows in members.items()])]
            cell_groups[name] = np.union1d(cell_groups.get(name, found), found)
            continue
        if name in facet_groups and name.isdigit():
            raise InputError(f'two boundary groups are both called "{name}". Give them different names.')
        kind = mesh.cells[next(iter(members))].type
        vertices = SHAPES[_SHAPES[kind][0]][1] if kind in _SHAPES else 1
        parts = [mesh.cells[n].data[rows, :vertices] for n, rows in members.items()]
        parts += [facet_groups[name]] if name in facet_groups else []
        width = max(part.shape[1] for part in parts)
        facet_groups[name] = np.vstack([np.pad(x, ((0, 0), (0, width - x.shape[1])), "edge") for x in parts])
    whole = MeshData(shape, mesh.points, cells[np.sort(first)], cell_groups, facet_groups, degree)
    whole = whole.without_unused_points()
    return dataclasses.replace(whole, points=planar(whole.points, dimension))


def _parse(path: Path, *, convert: bool = True) -> tuple[Any, _Entities | None]:
    import meshio

    if convert and _is_partitioned(path):
        return _rewritten(path)
    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints), contextlib.redirect_stdout(complaints):
            mesh, entities = meshio.gmsh.read(path), _read_entities(path)
    except Exception as error:  # meshio lets through whatever a damaged file provokes
        if convert and "parametric" in str(error):
            return _rewritten(path)
        if "cell data" in str(error).casefold():
            raise InputError("only some of its elements are in groups. Save it without Mesh.SaveAll.") from None
        mesh = None
    if mesh is None or "not closed" in complaints.getvalue():
        raise InputError(
            "this is not a whole Gmsh mesh of format 2.2 or 4.1. Copy it again if it was cut short, or save it in "
            "one of those formats."
        )
    return mesh, entities


def _is_partitioned(path: Path) -> bool:
    with path.open("rb") as file:
        marks = (line.strip() for line in file if line.strip() in (b"$PartitionedEntities", b"$Nodes"))
        return next(marks, b"") == b"$PartitionedEntities"


def _read_names(path: Path) -> dict[tuple[int, int], str]:
    """The groups' names by tag and dimension. meshio keeps only one of the groups that share a name."""
    with path.open("rb") as file:
        before = list(itertools.takewhile(lambda line: line.strip() not in (b"$Nodes", b"$Entities"), file))
    lines = re.findall(
        r'^\s*(\d)\s+(\d+)\s+(?:"(.*)"|([^\s"]+))\s*$',
        b"".join(before).partition(b"$PhysicalNames")[2].decode(errors="replace"),
        re.M,
    )
    return {(int(tag), int(dimension)): quoted or bare for dimension, tag, quoted, bare in lines}


def _rewritten(path: Path) -> tuple[Any, _Entities | None]:
    """A partitioned or parametric mesh, which meshio cannot read, after Gmsh has saved it plainly.

    Gmsh aborts on some faults and runs any ``.opt`` file beside a mesh, so it gets a child process and a copy.
    """
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copyfile(path, copy := Path(scratch) / "mesh.msh")
        done = subprocess.run([sys.executable, "-c", _REWRITE, copy], capture_output=True, text=True, check=False)
        if done.returncode:
            reason = (done.stderr.strip().splitlines() or ["it stopped"])[-1]
            raise InputError(
                f"this mesh is partitioned or parametric, and Gmsh cannot convert it: {reason}. Save it plainly."
            )
        return _parse(copy, convert=False)


def _read_entities(path: Path) -> _Entities | None:
    """From format 4.1, of which meshio keeps only each entity's first group. Format 2 tags the elements."""
    with path.open("rb") as file:
        lines = iter(file.readline, b"")
        next(line for line in lines if line.strip() == b"$MeshFormat")
        version, binary, word = next(lines).split()
        if version.startswith(b"2"):
            return None
        if version != b"4.1":
            raise ValueError(version)
        if next(line for line in lines if line.strip() in (b"$Entities", b"$Nodes")).strip() == b"$Nodes":
            return {}

        def take(kind: str, count: int) -> list[Any]:
            return np.fromfile(file, kind, count, sep="" if binary == b"1" else " ").tolist()

        size, entities = f"u{int(word)}", {}
        for dimension, count in enumerate(take(size, 4)):
            for _ in range(count):
                (tag,) = take("i4", 1)
                take("f8", 6 if dimension else 3)
                entities[dimension, tag] = set(map(abs, take("i4", *take(size, 1))))  # the sign is an orientation
                if dimension:
                    take("i4", *take(size, 1))
    return entities


def _groups(
    mesh: Any, entities: _Entities | None, names: dict[tuple[int, int], str]
) -> list[tuple[str, dict[int, Array]]]:
    """For each physical group, its rows in each block of elements. A group without a name goes by its number."""
    found: dict[tuple[int, int], dict[int, Array]] = {}
    for number, tags in enumerate(mesh.cell_data.get("gmsh:physical" if entities is None else "gmsh:geometrical", [])):
        dimension = mesh.cells[number].dim
        for tag in np.unique(tags).tolist():
            for group in {abs(tag)} - {0} if entities is None else entities.get((dimension, tag), ()):
                members = found.setdefault((group, dimension), {})
                members[number] = np.append(members.get(number, np.zeros(0, int)), np.flatnonzero(tags == tag))
    groups = [(names.get(key, str(key[0])), members) for key, members in sorted(found.items())]
    # Groups that share a name can still be told apart by their numbers.
    taken, shared = [name for name, _ in groups], Counter(names.values())
    numbered = {str(key[0]): found[key] for key in found if shared[names.get(key, "")] > 1}
    return groups + [(number, members) for number, members in numbered.items() if number not in taken]
