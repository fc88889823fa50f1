"""The periodic grid of an image, or of random particles."""

from typing import Self

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.voxels import VOID
from femvisco.micro.solve.voxels.enrichment import Pieces, enrich
from femvisco.micro.solve.voxels.interfaces import CORNERS, cut_grid


class Grid:
    """The nodes and voxels of an image.

    There is a node at the lowest corner of each voxel. A nodal vector has all x components, then all y, then all z.
    The three components of each ghost (`femvisco.micro.solve.voxels.enrichment`) come after them, side by side.

    A 2D image is one layer of voxels. Periodicity makes its top and bottom nodes the same, as in an extrusion. Its
    arrays are indexed [z, x, y], since loops are fast only along a long last axis.

    Attributes:
        phases: The phase of each voxel, or −1 for a pore or a cut voxel. The array always has three dimensions.
        shape, size: The number of voxels, and the length of the cell, along each of its two or three axes.
        count: The number of voxels, which is also the number of nodes.
        axes: The direction (0 for x, 1 for y, 2 for z) of each index of the arrays.
        spacing: A voxel's sides along x, y and z, in a unit that makes its volume 1.
        corners: The steps along x, y and z from a voxel's own node to each of its corners, (8, 3).
        swelling: m, the strain of a unit change of volume in a mixed element (`femvisco.fem.mixed.pressure`).
        pieces: For each phase, its parts of the cut voxels. The list is empty for an image.
        homes: The node at which each ghost lies.
        fractions: The volume fraction of each phase.
    """

    def __init__(self, numbers: Array, size: Array, phases: int) -> None:
        """The arguments are as in `Voxels`, except that `phases` is their number."""
        self.shape, self.size, flat = numbers.shape, size, numbers.ndim == 2
        self.phases = np.ascontiguousarray(numbers[None] if flat else numbers)
        self.count, self.axes = numbers.size, [2, 0, 1] if flat else [0, 1, 2]
        sides = size / self.shape
        self.spacing = np.append(sides / np.exp(np.log(sides).mean()), 1.0)[:3]
        self.corners = CORNERS[:, np.argsort(self.axes)]
        self.swelling = np.array([0.5, 0.5, 0.0, 0.0, 0.0, 0.0]) if flat else mandel.IDENTITY / 3
        self.pieces, self.homes = list[Pieces](), np.zeros(0, int)
        counts = [np.bincount(plane[plane != VOID], minlength=phases) for plane in numbers]
        self.fractions: Array = np.sum(counts, axis=0) / self.count

    @classmethod
    def around(cls, particles: Particles) -> Self:
        """The grid of random particles, with enriched elements where they cut it."""
        side, pores = particles.grid_voxels, particles.particle is None
        inside, cuts = cut_grid(particles.packing()[0], side, particles.fraction)
        numbers = inside * np.int8(VOID if pores else 1)
        numbers.flat[cuts.voxels] = VOID
        grid = cls(numbers, np.ones(3), len(particles.constituents))
        grid.pieces, grid.homes = enrich(cuts, side, pores=pores)
        grid.fractions += np.array([own.volumes.sum() for own in grid.pieces]) / grid.count
        return grid

    def corners_of(self, voxels: Array) -> Array:
        """The eight nodes of the voxels at some places in the grid, (voxels, 8)."""
        index, shape = np.array(np.unravel_index(voxels, self.phases.shape)), self.phases.shape
        nodes = (np.ravel_multi_index(tuple(index + corner[:, None]), shape, "wrap") for corner in CORNERS)
        return np.column_stack([own.astype(np.int32) for own in nodes])
