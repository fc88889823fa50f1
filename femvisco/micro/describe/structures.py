"""Descriptions of periodic microstructures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from femvisco import limits
from femvisco.errors import InputError, located
from femvisco.fem.meshdata import MeshData, match_groups
from femvisco.laws.interface import Law, require_positive


class Microstructure(ABC):
    """A periodic arrangement of materials."""

    @property
    @abstractmethod
    def constituents(self) -> Mapping[str, "Material"]:
        """The materials in it, by name."""

    @property
    def components(self) -> int:
        """1 for a bar, 6 for a solid."""
        return next(iter(self.constituents.values())).components

    @property
    def linear(self) -> bool:
        """Whether all its materials are linear."""
        return all(material.linear for material in self.constituents.values())


type Material = Law | Microstructure
type Formulation = Literal["displacement", "mixed"] | None


def laws_in(material: Material) -> list[Law]:
    """The plain laws that a material is made of, however deep they lie. A graded cell gives a sample."""
    if isinstance(material, Law):
        return [material]
    parts = material.pieces(16).constituents if isinstance(material, Graded) else material.constituents
    return [law for part in parts.values() for law in laws_in(part)]


@dataclass(frozen=True, eq=False)
class Laminate(Microstructure):
    """Layers in series along x, each a pair of its fraction and its material; the first starts at 0."""

    layers: Sequence[tuple[float, Material]]

    def __post_init__(self) -> None:
        if not 0 < len(self.layers) <= limits.LAYERS:
            raise InputError(f"the laminate has {len(self.layers)} layers. Give 1 to {limits.LAYERS}.")
        for number, (fraction, material) in enumerate(self.layers, start=1):
            with located(f"layer {number}"):
                require_positive("fraction", fraction)
                if material.components != self.layers[0][1].components:
                    raise InputError("bar laws and solid laws do not mix. Give poisson in all layers or in none.")
        total = math.fsum(fraction for fraction, _ in self.layers)
        if abs(total - 1) > 1.000001e-6:
            raise InputError(f"fraction: the layers' fractions sum to {total:.10g}. Make them sum to 1.")
        object.__setattr__(self, "layers", tuple((share / total, material) for share, material in self.layers))

    @property
    def constituents(self) -> Mapping[str, Material]:
        return {f"layer {number}": material for number, (_, material) in enumerate(self.layers, start=1)}

    @property
    def fractions(self) -> np.ndarray:
        """The layers' shares of the period."""
        return np.array([fraction for fraction, _ in self.layers])


@dataclass(frozen=True, eq=False)
class Graded(Microstructure):
    """A cell that varies continuously along x: `material` gives the law at each y in [0, 1]."""

    material: Callable[[float], Law]

    def __post_init__(self) -> None:
        for y in (np.arange(64) + 0.5) / 64:
            self.at(y)

    @property
    def constituents(self) -> Mapping[str, Material]:
        return {"graded": self.at(0.5)}

    def at(self, y: float) -> Law:
        """The law at `y`."""
        with located(f"at y = {y:.4g}"):
            return self.material(float(y))

    def pieces(self, count: int) -> Laminate:
        """The paper's piecewise-constant approximation: equal layers, each with the law at its middle."""
        if not 0 < count <= limits.LAYERS:
            raise InputError(f"pieces = {count} is not allowed. Give 1 to {limits.LAYERS}.")
        return Laminate([(1 / count, self.at((i + 0.5) / count)) for i in range(count)])


@dataclass(frozen=True, eq=False)
class Fibres(Microstructure):
    """Round fibres along z on a square or hexagonal lattice. The cell meshes itself."""

    packing: Literal["square", "hexagonal"]
    fraction: float
    matrix: Material
    fibre: Material
    formulation: Formulation = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        touching = {"square": math.pi / 4, "hexagonal": math.pi / math.sqrt(12)}
        if self.packing not in touching:
            raise InputError(f'packing = "{self.packing}" is not known. Give "square" or "hexagonal".')
        densest = math.floor(1e4 * 0.9999 * touching[self.packing]) / 1e4
        if not 1e-4 <= self.fraction <= densest:
            raise InputError(
                f"fraction = {self.fraction:g} is not allowed: fibres in {self.packing} packing touch at "
                f"{touching[self.packing]:.5f}. Give 0.0001 to {densest:g}."
            )
        _require_solids(self.constituents)

    @property
    def constituents(self) -> Mapping[str, Material]:
        return {"matrix": self.matrix, "fibre": self.fibre}


@dataclass(frozen=True, eq=False)
class Cell(Microstructure):
    """A meshed periodic cell in 2D or 3D; one in 2D stands for its extrusion along z.

    Attributes:
        mesh: The whole mesh. Whatever it leaves empty in its box is pore space.
        phases: The material of each cell group.
        degree: Of the displacement.
        box: The lower and upper corner, (2, dimension); by default the mesh's bounding box.
        formulation: Whether the pressure is an unknown of its own; by default, if a phase needs that.
    """

    mesh: MeshData
    phases: Mapping[str, Material]
    degree: int = 1
    box: np.ndarray | None = None
    formulation: Formulation = None

    def __post_init__(self) -> None:
        from femvisco.micro.describe import geometry  # SciPy's spatial module is slow to load

        _require_solids(self.phases)
        if self.mesh.dimension == 1:
            raise InputError('a cell needs a 2D or 3D mesh. For layers use model = "laminate".')
        if self.degree < self.mesh.degree:
            raise InputError("degree = 1 cannot follow this mesh's curved cells. Give degree = 2.")
        self.phase_rows()
        if self.box is None:
            geometry.require_matching_faces(self.mesh.points, self.corners)
            geometry.require_box(self.mesh, self.corners)
        geometry.require_connected(self.mesh, self.corners)

    @property
    def constituents(self) -> Mapping[str, Material]:
        return self.phases

    @property
    def corners(self) -> np.ndarray:
        """The lower and upper corner of the period, (2, dimension)."""
        points = self.mesh.points
        return np.array([points.min(axis=0), points.max(axis=0)]) if self.box is None else self.box

    def phase_rows(self) -> list[np.ndarray]:
        """The rows of the mesh's cells in each phase."""
        with located("phases"):
            return match_groups(self.mesh.cell_groups, list(self.phases), len(self.mesh.cells))

    def phase_numbers(self) -> np.ndarray:
        """The number of the phase of each cell of the mesh."""
        numbers = np.empty(len(self.mesh.cells), int)
        for number, rows in enumerate(self.phase_rows()):
            numbers[rows] = number
        return numbers

    def volume_fractions(self) -> dict[str, float]:
        """The share of the box that each phase fills."""
        from femvisco.micro.describe.geometry import cell_volumes

        mesh = self.mesh
        if self.box is None:
            volumes = cell_volumes(mesh)
        else:  # equal voxels
            volumes = np.full(len(mesh.cells), np.prod(np.ptp(mesh.points[mesh.cells[0]], axis=0)))
        shares = np.bincount(self.phase_numbers(), volumes, len(self.phases)) / np.prod(np.ptp(self.corners, axis=0))
        return dict(zip(self.phases, shares.tolist(), strict=True))


def map_constituents(material: Material, change: Callable[[Material], Material]) -> Material:
    """The same microstructure, with `change` made to each material in it. Laws and graded cells stay as they are."""
    match material:
        case Laminate():
            return Laminate([(fraction, change(layer)) for fraction, layer in material.layers])
        case Fibres():
            return replace(material, matrix=change(material.matrix), fibre=change(material.fibre))
        case Cell():
            return replace(material, phases={name: change(phase) for name, phase in material.phases.items()})
    return material


def with_displacement_elements(material: Material) -> Material:
    """The material with no mixed formulation in any of its cells, however deep they lie."""
    material = map_constituents(material, with_displacement_elements)
    return replace(material, formulation="displacement") if isinstance(material, Cell | Fibres) else material


def _require_solids(phases: Mapping[str, Material]) -> None:
    for name, material in phases.items():
        if material.components != 6:
            raise InputError(f"{name}: a 2D or 3D cell needs a law for a solid. Add poisson to this material.")
