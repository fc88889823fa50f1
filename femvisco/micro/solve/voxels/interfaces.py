"""The surfaces of particles on a grid that does not follow them, and the quadrature of the voxels that they cut.

Each particle has its own level set φ, so that close particles do not merge. It is the distance from the surface, in
voxels, and is negative inside. Within a voxel it is trilinear. A *cut* is one voxel that one particle cuts.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from femvisco.arrays import Array
from femvisco.micro.describe.packing.rods import Rods

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_LEAST = 0.01  # a node keeps this distance from a surface, which bounds the slopes of the shape functions
_MOST_SHIFT = 0.1  # of a surface, to reach the exact fraction
_REACH = math.sqrt(0.75) + _MOST_SHIFT  # from the centre of a voxel to a surface that may cut it


def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss's points and weights between 0 and 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Lines(NamedTuple):
    """Parallel lines through each cut voxel. Along them φ is linear, so it is known exactly where they meet a surface.

    They cross the voxel at its Gauss points (Saye, SIAM J. Sci. Comput. 37 (2015) A993-A1019).

    Attributes:
        axis: Their direction in each voxel, which is the one that is closest to the normal.
        matrix: Where the matrix begins and ends on each line, (2, voxels, lines).
        particle: The same for the particle of each cut, (2, cuts, lines).
    """

    axis: Array
    matrix: Array
    particle: Array


LINE_PLACES = np.array(list(itertools.product(gauss_rule(4)[0], repeat=2)))
LINE_WEIGHTS = np.outer(gauss_rule(4)[1], gauss_rule(4)[1]).ravel()
_AT_LINES = np.where(CORNERS[:4, None, 1:], LINE_PLACES, 1 - LINE_PLACES).prod(axis=2)
_ALONG = np.array([np.moveaxis(np.arange(8).reshape(2, 2, 2), axis, 0).ravel() for axis in range(3)])


@dataclass(frozen=True, eq=False)
class Cuts:
    """Some cuts, sorted by their voxels.

    Attributes:
        voxels: The place of each cut's voxel in the grid.
        levels: φ at its corners, (cuts, 8).
        copies: A number for each corner that is the same for one node and one periodic copy of a particle, (cuts, 8).
    """

    voxels: Array
    levels: Array
    copies: Array

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, voxels=self.voxels[rows], levels=self.levels[rows], copies=self.copies[rows])

    @cached_property
    def firsts(self) -> Array:
        """The first cut of each distinct voxel."""
        return np.flatnonzero(np.diff(self.voxels, prepend=-1))

    @cached_property
    def owners(self) -> Array:
        """For each cut, the number of its voxel among the distinct ones."""
        return np.cumsum(np.diff(self.voxels, prepend=-1) > 0) - 1

    @cached_property
    def lines(self) -> Lines:
        """Find where each line leaves the matrix and the particles."""
        axis = np.add.reduceat(np.abs(self.levels @ (2 * CORNERS - 1)), self.firsts).argmax(axis=1)
        ends = np.take_along_axis(self.levels, _ALONG[axis[self.owners]], axis=1).reshape(-1, 4) @ _AT_LINES
        first, last = ends[::2], ends[1::2]
        root = np.clip(first / np.where(first == last, 1e-300, first - last), 0, 1)
        # A particle covers one end of a line. If it covers all of the line or none, that is taken to be the first end.
        is_last = (last < 0) & (first >= 0)
        root = np.where((first < 0) == (last < 0), first < 0, root)
        low = np.maximum.reduceat(np.where(is_last, 0.0, root), self.firsts)
        high = np.maximum(np.minimum.reduceat(np.where(is_last, root, 1.0), self.firsts), low)
        # Where two particles overlap within the error of φ, only one of them counts.
        start = np.where(is_last, np.maximum(root, high[self.owners]), 0.0)
        return Lines(axis, np.array([low, high]), np.array([start, np.where(is_last, 1.0, root)]))

    @property
    def particle_volume(self) -> float:
        """The volume that the particles fill in these voxels."""
        return len(self.firsts) - float(np.sum(np.diff(self.lines.matrix, axis=0) @ LINE_WEIGHTS))


def cut_grid(rods: Rods, voxels: int, fraction: float) -> tuple[Array, Cuts]:
    """Lay the rods on a grid, so that they fill exactly `fraction`.

    Returns:
        Whether each voxel lies wholly in a particle, indexed [x, y, z]; and the cuts.
    """
    deep, near = _near_surfaces(rods, voxels)

    def shifted(shift: float) -> tuple[Array, Cuts]:
        levels = near.levels - shift
        levels = np.copysign(np.maximum(np.abs(levels), _LEAST), levels)
        inside = deep.copy()
        inside[near.voxels[levels.max(axis=1) < 0]] = True
        return inside, replace(near, levels=levels)[(levels.min(axis=1) < 0) & ~inside[near.voxels]]

    shift, area = 0.0, np.pi * (voxels / rods.side) ** 2 * np.sum(rods.diameters * (rods.diameters + rods.length))
    for _ in range(4):
        inside, cuts = shifted(shift)
        missing = fraction * voxels**3 - np.count_nonzero(inside) - cuts.particle_volume
        if abs(missing) < 2e-5 * fraction * voxels**3:
            break
        shift = float(np.clip(shift + missing / area, -_MOST_SHIFT, _MOST_SHIFT))
    return inside.reshape((voxels,) * 3), cuts


def _near_surfaces(rods: Rods, voxels: int) -> tuple[Array, Cuts]:
    """Whether each voxel lies deep in a particle, and all voxels that a surface may cut."""
    scale, (beads, piece) = voxels / rods.side, rods.beads()
    deep, found, half = np.zeros(voxels**3, bool), [], scale * rods.length / 2
    width = math.ceil(scale * (rods.length + rods.diameters.max())) + 8
    for number, (centre, direction) in enumerate(zip(scale * rods.centres, rods.directions, strict=True)):
        radius = scale * rods.diameters[number] / 2
        radius += 1 / (12 * radius) * (1 if half else 2)  # the mean error of interpolating the distance

        def level(x: Array, centre: Array = centre, direction: Array = direction, radius: float = radius) -> Array:
            offset = x - centre
            offset -= np.clip(offset @ direction, -half, half)[..., None] * direction
            return np.sqrt(np.einsum("...i,...i->...", offset, offset)) - radius

        extent, origin = radius + _REACH + scale * piece / 2 * np.abs(direction), np.floor(centre).astype(int)
        box = np.indices(np.ceil(2 * extent).astype(int) + 1).reshape(3, -1).T
        index = (np.floor(scale * beads[number] - extent).astype(int)[:, None] + box).reshape(-1, 3)
        index = index[level(index + 0.5) < _REACH]
        strides = width ** np.arange(3)
        index = index[np.unique((index - origin) @ strides, return_index=True)[1]]
        places, is_deep = np.ravel_multi_index(index.T, (voxels,) * 3, "wrap"), level(index + 0.5) < -_REACH
        deep[places[is_deep]] = True
        corners = index[~is_deep, None] + CORNERS
        found.append((places[~is_deep], level(corners), 2 * number * width**3 + (corners - origin) @ strides))
    cuts = Cuts(*map(np.concatenate, zip(*found, strict=True)))
    return deep, cuts[np.argsort(cuts.voxels, kind="stable")]
