"""A box filled with copies of a microstructure. Each rank makes only its own share of the mesh."""

import dataclasses
import math
from abc import ABC, abstractmethod

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.grids import Box, grid, indices
from femvisco.fem.meshdata import MeshData
from femvisco.micro.describe.geometry import on_faces, periodic_images
from femvisco.micro.describe.structures import Cell, Fibres, Graded, Laminate, Microstructure

_STRETCH = 1e-3  # a cell may be stretched this much to fit, since √3 cannot be typed


class Tiling(ABC):
    """The resolved mesh of a box. Its cell groups are named as the constituents of `cell`.

    Attributes:
        cell: The microstructure exactly as it is meshed.
        cell_count: The number of cells in the whole mesh.
    """

    cell: Laminate | Cell
    cell_count: int
    box: Box

    @abstractmethod
    def share(self, rank: int, ranks: int) -> MeshData:
        """A rank's share of the mesh."""

    @abstractmethod
    def inside_cell(self, x: Array) -> Array:
        """Where the points x lie in their copy of the cell, when that has period 1 along x."""


def tile(micro: Microstructure, box: Box, period: float, cells_per_period: int, degree: int) -> Tiling:
    """Fill `box` with `micro`, scaled to have `period` along x."""
    if isinstance(micro, Graded):
        # Each element gets the homogenized law of its own slice, which a midpoint value only approximates.
        count, whole = cells_per_period, micro
        slices = [Graded(lambda y, i=i: whole.at((i + y) / count)) for i in range(count)]  # type: ignore[misc]
        micro = Laminate([(1 / count, part) for part in slices]) if micro.linear else micro.pieces(count)
    if isinstance(micro, Laminate):
        return _Layers(micro, box, period, cells_per_period)
    if isinstance(micro, Fibres):
        from femvisco.micro.describe.fibres import fibre_cell

        if cells_per_period > limits.FIBRE_CELLS:
            raise InputError(
                f"cells_per_period = {cells_per_period} is too many for fibres. Give {limits.FIBRE_CELLS} or fewer."
            )
        micro = fibre_cell(micro, cells_per_period, degree, curved=box.dimension == 2)
    assert isinstance(micro, Cell)
    if micro.mesh.dimension > box.dimension:
        raise InputError("a 3D cell cannot be tiled over a 2D box. Give the box three sizes.")
    if micro.mesh.degree > 1 and (degree == 1 or micro.mesh.dimension < box.dimension):
        raise InputError("a curved cell needs degree = 2 and a box of its own dimension. Use a straight-sided mesh.")
    return _Copies(dataclasses.replace(micro, degree=degree), box, period)


class _Layers(Tiling):
    """A grid with a node on every interface. The last period is cut where the box ends."""

    cell: Laminate

    def __init__(self, laminate: Laminate, box: Box, period: float, cells_per_period: int) -> None:
        self.cell, self.box, self.period = laminate, box, period
        fractions = laminate.fractions
        parts = np.maximum(1, np.rint(fractions * cells_per_period)).astype(int)
        widths = np.repeat(fractions / parts, parts)
        self._starts, self._layer = np.cumsum(widths) - widths, np.repeat(np.arange(len(parts)), parts)
        whole, rest = divmod(box.size[0] / period, 1.0)
        # An interface within rounding of the end would leave a sliver.
        along = int(whole) * len(widths) + int(np.sum(self._starts + 1e-6 * widths < rest))
        across = (math.ceil(size / period * cells_per_period - 1e-9) for size in box.size[1:])
        self._grid = Box(box.size, [max(1, along), *(max(1, count) for count in across)], box.shape)
        self.cell_count = self._grid.cell_count

    def share(self, rank: int, ranks: int) -> MeshData:
        def place(index: Array) -> Array:
            x = index / self._grid.cells * self.box.size
            periods, step = np.divmod(index[:, 0], len(self._starts))
            inner = index[:, 0] < self._grid.cells[0]
            x[inner, 0] = (self.period * (periods + self._starts[step]))[inner]
            return self.box.corner + x

        mesh, bricks = grid(self._grid.cells, self.box.shape, place, rank, ranks)
        return _with_phases(mesh, self._layer[bricks[:, 0] % len(self._layer)], self.cell)

    def inside_cell(self, x: Array) -> Array:
        y = np.zeros_like(x)
        y[:, 0] = (x[:, 0] - self.box.corner[0]) / self.period % 1
        return y


class _Copies(Tiling):
    """Whole copies of a meshed cell. A 2D cell is extruded through a 3D box."""

    cell: Cell

    def __init__(self, cell: Cell, box: Box, period: float) -> None:
        self.cell, self.box, mesh, corners = cell, box, cell.mesh, cell.corners
        self._proportions = np.ptp(corners, axis=0) / np.ptp(corners[:, 0])
        periods = np.array(box.size[: mesh.dimension]) / (period * self._proportions)
        counts = np.maximum(1, np.rint(periods))
        if np.abs(periods / counts - 1).max() > _STRETCH:
            raise InputError(
                f"period = {period:g} fits {' × '.join(f'{n:.5g}' for n in periods)} cells in the box. Make them whole "
                f"numbers, as with size = [{', '.join(f'{x:.6g}' for x in counts * period * self._proportions)}]."
            )
        self._phase = cell.phase_numbers()
        self._counts = [int(count) for count in counts]
        if mesh.dimension < box.dimension:
            spacing = period * math.sqrt(
                self._proportions[1] * (2 if mesh.shape == "triangle" else 1) / len(mesh.cells)
            )
            self._counts.append(math.ceil(box.size[2] / spacing - 1e-9))
            mesh, corners = _extruded(mesh, corners)
            self._phase = np.repeat(self._phase, len(mesh.cells) // len(self._phase))
        self._mesh, self._tile = mesh, np.divide(box.size, self._counts)
        self.cell_count = math.prod(self._counts) * len(mesh.cells)

        # A node of the box is a tile and a class of the cell's nodes. Those on upper faces are the next tile's.
        lower, self._upper = on_faces(mesh.points, corners)
        first, self._class = np.unique(periodic_images(mesh.points, corners), return_inverse=True)
        self._places = np.where(lower | self._upper, 0.0, (mesh.points - corners[0]) / np.ptp(corners, axis=0))[first]

    def share(self, rank: int, ranks: int) -> MeshData:
        lattice = [*(count + 1 for count in self._counts), len(self._places)]
        nodes, cells = indices(lattice, rank, ranks), indices([*self._counts, len(self._phase)], rank, ranks)
        points = self.box.corner + (nodes[:, :-1] + self._places[nodes[:, -1]]) * self._tile
        strides = np.cumprod(lattice[:0:-1])[::-1]
        numbers = (cells[:, :-1] @ strides)[:, None] + (self._upper @ strides + self._class)[
            self._mesh.cells[cells[:, -1]]
        ]
        mesh = MeshData(self._mesh.shape, points, numbers, degree=self._mesh.degree)
        return _with_phases(mesh, self._phase[cells[:, -1]], self.cell)

    def inside_cell(self, x: Array) -> Array:
        y, plane = np.zeros_like(x), slice(len(self._proportions))
        y[:, plane] = (x - self.box.corner)[:, plane] / self._tile[plane] % 1 * self._proportions
        return y


def _with_phases(mesh: MeshData, phase: Array, cell: Microstructure) -> MeshData:
    order = np.argsort(phase, kind="stable")
    groups = np.split(order, np.searchsorted(phase[order], np.arange(1, len(cell.constituents))))
    return dataclasses.replace(mesh, cell_groups=dict(zip(cell.constituents, groups, strict=True)))


def _extruded(mesh: MeshData, corners: Array) -> tuple[MeshData, Array]:
    """One layer of unit height on a 2D mesh, and its corners."""
    count = len(mesh.points)
    points = np.column_stack([np.tile(mesh.points, (2, 1)), np.repeat([0.0, 1.0], count)])
    corners, flat = np.column_stack([corners, [0.0, 1.0]]), corners
    if mesh.shape == "quadrilateral":
        return MeshData("hexahedron", points, np.hstack([mesh.cells, mesh.cells + count])), corners
    # Cutting each prism in the order of its vertices' periodic images gives neighbours the same diagonals.
    order = np.argsort(periodic_images(mesh.points, flat)[mesh.cells], axis=1)
    bottom = np.take_along_axis(mesh.cells, order, axis=1)
    cells = np.hstack([bottom, bottom + count])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]]
    return MeshData("tetrahedron", points, cells.reshape(-1, 4)), corners
