"""A periodic cell that is given by an image, with an element for each pixel or voxel."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.mesh.grids import grid
from femvisco.micro.describe.cell import Cell
from femvisco.micro.describe.structures import Formulation, Material, UnitCell, named_with_fractions

VOID = -1
_BYTES_PER_ELEMENT = 200  # the memory for a mesh that is held as plain arrays


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Voxels(UnitCell):
    """An image of phases.

    Attributes:
        numbers: The number of each voxel's phase, or `VOID`; indexed [x, y] or [x, y, z].
        phases: The materials, in the order of their numbers.
        size: The length of the cell along each axis.
        degree: The polynomial degree of the displacement.
    """

    numbers: Array
    phases: Mapping[str, Material]
    size: Array
    degree: int = 1
    formulation: Formulation = None

    def __post_init__(self) -> None:
        self._require_solids()

    @property
    def constituents(self) -> Mapping[str, Material]:
        return self.phases

    def with_constituents(self, materials: Mapping[str, Material]) -> Self:
        return dataclasses.replace(self, phases=materials)

    def image(self) -> Self:
        return self

    def meshed(self) -> Cell:
        counts = self.numbers.shape
        limits.require_memory(
            self.numbers.size * _BYTES_PER_ELEMENT,
            f"a mesh of {self.numbers.size:,} voxels",
            "Crop or coarsen the image.",
        )
        mesh, _ = grid(counts, "quadrilateral" if len(counts) == 2 else "hexahedron", lambda i: i / counts * self.size)
        solid = self.numbers.ravel() != VOID
        numbers = self.numbers.ravel()[solid]
        groups = {name: np.flatnonzero(numbers == number) for number, name in enumerate(self.phases)}
        mesh = dataclasses.replace(mesh, cells=mesh.cells[solid], cell_groups=groups).without_unused_points()
        return Cell(mesh, self.phases, self.degree, np.array([0 * self.size, self.size]), self.formulation)

    def refined(self) -> tuple[Self, float]:
        return dataclasses.replace(self, numbers=np.kron(self.numbers, np.ones((2,) * self.numbers.ndim, np.int8))), 2.0

    def volume_fractions(self) -> dict[str, float]:
        """The fraction of the cell that each phase fills."""
        counts = sum(np.bincount(plane[plane != VOID], minlength=len(self.phases)) for plane in self.numbers)
        return dict(zip(self.phases, np.divide(counts, self.numbers.size).tolist(), strict=True))

    def _heading(self) -> str:
        counts = " × ".join(map(str, self.numbers.shape))
        return f"Voxels: an image of {counts} {'pixels' if self.numbers.ndim == 2 else 'voxels'}"

    def _labelled(self) -> Mapping[str, Material]:
        return named_with_fractions(self.phases, self.volume_fractions())


def voxel_cell(
    labels: Array,
    phases: Mapping[str, Material | None],
    size: Sequence[float] | None,
    degree: int,
    formulation: Formulation = None,
    *,
    drop_islands: bool = False,
    mirror: bool = False,
) -> Voxels:
    """Make a cell from the image `labels`, indexed [x, y] or [x, y, z]. Without a `size`, the voxels are cubes.

    The keys of `phases` are labels, such as "3", or ranges of grey values with both ends included, such as "0..127". A
    phase of None is pore space. With `drop_islands`, loose pieces of solid become pore space too. With `mirror`,
    the cell is the image with its reflections along all axes, which is periodic whatever the image is.
    """
    from femvisco.micro.describe.islands import without_islands  # SciPy's image module is slow to load
    from femvisco.micro.describe.segmentation import segment

    if size is not None and (len(size) != labels.ndim or min(size) <= 0):
        raise InputError(f"size = {list(size)} does not fit the image. Give {labels.ndim} positive lengths.")
    solids = {name: material for name, material in phases.items() if material is not None}
    entry = segment(labels, list(phases))
    if not solids:
        raise InputError('phases: all of them are "void". Give a material to at least one.')
    places = {name: number for number, name in enumerate(solids)}
    numbers = np.array([places.get(name, VOID) for name in phases], np.min_scalar_type(-len(phases) - 1))[entry]
    extent = np.array(size or np.divide(labels.shape, labels.shape[0]), float)
    if mirror:
        limits.require_memory(8 * 2**labels.ndim * labels.size, "the mirrored image", "Crop or coarsen it.")
        numbers, extent = np.pad(numbers, [(0, count) for count in labels.shape], "symmetric"), 2 * extent
    numbers[~without_islands(numbers != VOID, extent, drop=drop_islands)] = VOID
    return Voxels(numbers, solids, extent, degree, formulation)
