"""Cases: TOML files that describe a structure, its loads and what to write."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from femvisco.arrays import Array
from femvisco.console import collected_warnings
from femvisco.errors import InputError, located
from femvisco.fem.grids import Box
from femvisco.fem.meshdata import SHAPES
from femvisco.fem.problem import Boundary, Problem
from femvisco.fem.timeline import Timeline
from femvisco.files.cards import CardReader
from femvisco.files.loads import LoadReader
from femvisco.files.meshes import MeshFile, open_mesh
from femvisco.files.schema import Table, lower, read_toml, relative_path, show
from femvisco.files.storage import PathLike
from femvisco.micro.structures import Material
from femvisco.parallel import collective

WHOLE = ""  # the name of the region of a case with one material

_DEFAULT_SHAPES = {1: "interval", 2: "triangle", 3: "hexahedron"}


class _Case(Table):
    material: Any = None
    regions: dict[str, Any] | None = None
    density: float = Field(0.0, ge=0)
    rotation: Any = None
    body_force: Any = None
    initial: Any = Field(default_factory=dict)
    mesh: Any
    time: Any
    boundary: list[Any] = Field(default_factory=list, description="one [[boundary]] table for each boundary")
    resolved: Any = None
    output: Any = Field(default_factory=dict)
    solver: dict[str, str | bool | int | float] = Field(default_factory=dict, description="a table of PETSc options")


class _Region(Table):
    material: Any
    density: float | None = Field(None, ge=0)
    rotation: Any = None


class _Rotation(Table):
    axis: list[float] = Field([0.0, 0.0, 1.0], min_length=3, max_length=3, description="three numbers")
    angle: float


class _Mesh(Table):
    size: list[Annotated[float, Field(gt=0)]] | None = Field(
        None, min_length=1, max_length=3, description="a list of 1 to 3 positive numbers"
    )
    cells: list[Annotated[int, Field(gt=0)]] | None = Field(None, description="a list of positive whole numbers")
    shape: Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = None
    file: str | None = None
    degree: Literal[1, 2] | None = None
    plane: Literal["strain", "stress"] | None = None


class _Time(Table):
    end: float
    step: float | None = None
    first_step: float | None = None
    steps: int | None = None


class _Initial(Table):
    displacement: Any = None
    velocity: Any = None


class _Boundary(Table):
    where: str | int = Field(description="the name of a side or a group")
    displacement: Any = None
    traction: Any = None
    pressure: Any = None


class Resolution(Table):
    """How the microstructure is meshed for a resolved run, and the constant under the paper's e(t)."""

    period: float = Field(gt=0)
    cells_per_period: int = Field(8, gt=0, le=10**6)
    error_floor: float = Field(0.01, gt=0)


class Output(Table):
    """What a run writes, and how often."""

    every: int | None = Field(None, ge=0)
    probes: dict[str, list[float]] = Field(default_factory=dict, description="points by name, as { mid = [0.5] }")
    checkpoint_every: int = Field(0, ge=0)


@dataclass(frozen=True, eq=False)
class Part:
    """What a region is made of. The columns of `axes`, if given, are the material's x, y and z."""

    material: Material
    density: float = 0.0
    axes: Array | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """A checked case. To vary one, pass the changed keys to `read_case`.

    Attributes:
        name: The file's path, for messages.
        table: The keys as they were typed.
        cards: The files that its materials were read from.
        warnings: Those of its reading, which a report repeats.
    """

    name: str
    mesh: Box | MeshFile
    parts: Mapping[str, Part]
    problem: Problem
    resolved: Resolution | None
    output: Output
    table: Mapping[str, Any] = field(repr=False)
    cards: tuple[Path, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = field(default=(), repr=False)

    @property
    def dimension(self) -> int:
        return self.mesh.dimension


@collective
def read_case(source: PathLike | Mapping[str, Any] | Case, **changes: Any) -> Case:
    """Read and check a case file, or a dictionary of the same keys.

    Keyword arguments replace top-level keys, and update the tables: ``time={"end": 1.0}`` keeps the step.
    A key set to None is removed. A material may be given as a law or a microstructure.
    """
    if isinstance(source, Case) and not changes:
        return source
    name = source.name if isinstance(source, Case) else "" if isinstance(source, Mapping) else str(source)
    with located(name), collected_warnings() as heard:
        table = source.table if isinstance(source, Case) else source if isinstance(source, Mapping) else None
        table = dict(read_toml(Path(name)) if table is None else table)
        for key, value in changes.items():
            merges = key != "material" and isinstance(value, dict) and isinstance(table.get(key), dict)
            table[key] = _without_none(table[key] | value) if merges else value
        case = _build(name, _without_none(table))
    return replace(case, warnings=tuple(heard))


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _build(name: str, table: dict[str, Any]) -> Case:
    folder, typed = Path(name).parent, _Case.check(table)
    with located("time"):
        time = Timeline(**dict(_Time.check(typed.time)))
    with located("mesh"):
        layout = _Mesh.check(lower(typed.mesh, "shape", "plane") if isinstance(typed.mesh, dict) else typed.mesh)
        mesh = _mesh(layout, folder)
    cards = CardReader(folder)
    parts = _parts(typed, cards, mesh)
    loads = LoadReader(folder, mesh.dimension, time.end)
    with located("initial"):
        initial = _Initial.check(typed.initial)
        displacement, velocity = (loads.vector(entry, key) for key, entry in initial)
        if initial.velocity and not any(part.density for part in parts.values()):
            raise InputError("velocity has no effect without inertia. Remove it, or give a density above 0.")
    problem = Problem(
        time,
        _boundaries(typed.boundary, loads),
        loads.vector(typed.body_force, "body_force"),
        displacement,
        velocity,
        layout.degree or (mesh.degree if isinstance(mesh, MeshFile) else 1),
        layout.plane or "strain",
        {key.lstrip("-"): value for key, value in typed.solver.items()},
    )
    with located("resolved"):
        resolved = None if typed.resolved is None else Resolution.check(typed.resolved)
    with located("output"):
        output = Output.check(typed.output)
        for probe, x in output.probes.items():
            if len(x) != mesh.dimension:
                raise InputError(
                    f"probes: {probe} = {show(x)} does not fit the mesh. Give {mesh.dimension} coordinates."
                )
    return Case(name, mesh, parts, problem, resolved, output, table, tuple(cards.opened))


def _mesh(layout: _Mesh, folder: Path) -> Box | MeshFile:
    mesh: Box | MeshFile
    if layout.file is not None and not (layout.size or layout.cells or layout.shape):
        mesh = open_mesh(relative_path(layout.file, folder))
        if (layout.degree or 2) < mesh.degree:
            raise InputError("degree = 1 cannot follow this file's curved cells. Give degree = 2.")
    elif layout.file is None and layout.size and layout.cells and len(layout.size) == len(layout.cells):
        mesh = Box(layout.size, layout.cells, layout.shape or _DEFAULT_SHAPES[len(layout.size)])
        if SHAPES[mesh.shape][0] != mesh.dimension:
            fitting = " or ".join(shape for shape, (dimension, *_) in SHAPES.items() if dimension == mesh.dimension)
            raise InputError(f'shape = "{mesh.shape}" does not fill a {mesh.dimension}D box. Give {fitting}.')
    else:
        raise InputError("give either file alone, or size and cells with the same number of entries.")
    if layout.plane and mesh.dimension != 2:
        raise InputError(f"plane is for 2D meshes, and this one is {mesh.dimension}D. Remove it.")
    return mesh


def _parts(typed: _Case, cards: CardReader, mesh: Box | MeshFile) -> dict[str, Part]:
    if (typed.material is None) == (not typed.regions):
        raise InputError("give either material, or a table [regions] with a material for each group of the mesh.")
    if typed.regions and isinstance(mesh, Box):
        raise InputError("regions: a box has no groups. Give one material, or a mesh file.")
    parts = {}
    for name, entry in (typed.regions or {WHOLE: typed.material}).items():
        with located(f"regions.{name}" if typed.regions else ""):
            detailed = typed.regions and isinstance(entry, dict) and "model" not in entry and "material" in entry
            region = _Region.check(entry if detailed else {"material": entry})
            material = cards.material(region.material, "material" if detailed or not typed.regions else "")
            rotation = typed.rotation if region.rotation is None else region.rotation
            with located("rotation"):
                axes = None if rotation is None else _axes(rotation, mesh.dimension)
            parts[name] = Part(material, typed.density if region.density is None else region.density, axes)
    return parts


def require_components(material: Material, dimension: int) -> None:
    """Refuse a bar's law in a solid, and a solid's in a bar."""
    if dimension == 1 and material.components != 1:
        raise InputError("a bar needs a law with 1 component, and this has 6. Remove poisson, or mesh a solid.")
    if dimension > 1 and material.components != 6:
        raise InputError(f"a {dimension}D structure needs a law with 6 components, and this has 1. Add poisson.")


def _axes(entry: object, dimension: int) -> Array:
    from scipy.spatial.transform import Rotation

    turn = _Rotation.check(entry if isinstance(entry, dict) else {"angle": entry})
    if dimension == 1:
        raise InputError("a bar has no axes to turn. Remove it.")
    if not any(turn.axis):
        raise InputError("axis has no length. Give a direction, such as [0, 0, 1].")
    axis = np.array(turn.axis) / np.abs(turn.axis).max()
    return Rotation.from_rotvec(turn.angle % 360 * axis / np.linalg.norm(axis), degrees=True).as_matrix()


def _boundaries(entries: Sequence[Any], loads: LoadReader) -> list[Boundary]:
    boundaries = []
    taken: dict[tuple[str, int], tuple[int, str]] = {}
    for number, entry in enumerate(entries, start=1):
        with located(f"boundary {number}"):
            typed = _Boundary.check(entry)
            boundary = Boundary(
                str(typed.where).strip(),
                loads.vector(typed.displacement, "displacement"),
                loads.vector(typed.traction, "traction"),
                None if typed.pressure is None else loads.scalar(typed.pressure, "pressure"),
            )
            if not (boundary.displacement or boundary.traction or boundary.pressure):
                raise InputError("it applies nothing. Give a displacement, a traction or a pressure.")
            pushed = [("pressure", 0)] if boundary.pressure and loads.dimension == 1 else []
            moved = [("displacement", axis) for axis in boundary.displacement]
            for kind, axis in (*moved, *(("traction", axis) for axis in boundary.traction), *pushed):
                other, other_kind = taken.get((boundary.where.casefold(), axis), (0, ""))
                if other and "displacement" in (kind, other_kind):
                    raise InputError(
                        f'"{boundary.where}" gets a {kind} along {"xyz"[axis]}, and a {other_kind} there from '
                        f"boundary {other}. Keep one of them."
                    )
                taken[boundary.where.casefold(), axis] = number, kind
        boundaries.append(boundary)
    return boundaries
