"""The voxel image of a packing. The particles keep their exact volume fraction, and no two of them touch."""

import itertools
import math

import numpy as np

from femvisco.arrays import Array
from femvisco.micro.describe.packing.rods import Rods

_MARGIN = 0.6  # a particle may grow by this many voxels, to make up for the voxels that it loses


def rasterize(rods: Rods, voxels: int, fraction: float) -> Array | None:
    """Whether each voxel is in a particle, indexed [x, y, z]. None means that the grid is too coarse.

    If voxels of two particles shared even a corner node, the particles would be joined. So of two such voxels, the one
    that is further from the axis of its particle becomes matrix. From the remaining voxels, the ones nearest to an axis
    are taken until they fill `fraction`.
    """
    distance, place, strides = _nearest_axes(rods, voxels)
    inner = (slice(1, -1),) * 3
    free = np.isfinite(distance)
    distance, place = np.pad(distance, 1, "wrap"), np.pad(place, 1, "wrap")
    for offset in itertools.product((-1, 0, 1), repeat=3):
        beside = tuple(slice(1 + step, 1 + step + voxels) for step in offset)
        free &= (place[beside] - place[inner] == strides @ offset) | (distance[beside] > distance[inner])
    candidates, wanted = np.flatnonzero(free), round(fraction * voxels**3)
    if len(candidates) < wanted:
        return None
    image = np.zeros(free.shape, bool)
    image.flat[candidates[np.argsort(distance[inner][free], kind="stable")[:wanted]]] = True
    return image


def _nearest_axes(rods: Rods, voxels: int) -> tuple[Array, Array, Array]:
    """For each voxel, find the nearest axis of a rod.

    Returns:
        The squared distance to that axis, as if all rods were as thick as the thickest, or infinity far from all rods;
        the place of each voxel; and three strides.

        A place is the number that the voxel would have, with these strides, if its rod were not wrapped
        into the cell. So two neighbouring voxels belong to the same copy of the same rod exactly if their places
        differ by the strides of the step between them.
    """
    scale = voxels / rods.side
    beads, piece = rods.beads()
    half, largest = scale * piece / 2, rods.diameters.max()
    width = math.ceil(scale * (rods.length + largest)) + 8
    strides = width ** np.arange(3)
    distance, place = np.full(voxels**3, np.inf), np.zeros(voxels**3, np.int64)
    for number, (middles, direction) in enumerate(zip(scale * beads - 0.5, rods.directions, strict=True)):
        origin = 2 * number * width**3 - np.rint(middles.mean(axis=0)).astype(int) @ strides
        radius = scale * rods.diameters[number] / 2 + _MARGIN
        extent = radius + half * np.abs(direction)
        for middle in middles:
            box = np.ix_(*map(np.arange, np.ceil(middle - extent).astype(int), np.ceil(middle + extent).astype(int)))
            offsets = [index - at for index, at in zip(box, middle, strict=True)]
            along = np.clip(sum(x * p for x, p in zip(offsets, direction, strict=True)), -half, half)
            squares = np.sum([(x - along * p) ** 2 for x, p in zip(offsets, direction, strict=True)], axis=0)
            near = squares < radius**2
            squares, wrapped = squares[near], np.ravel_multi_index(box, (voxels,) * 3, "wrap")[near]
            if smaller := scale * (largest - rods.diameters[number]) / 2:
                squares = (np.sqrt(squares) + smaller) ** 2
            np.minimum.at(distance, wrapped, squares)
            nearest = distance[wrapped] == squares
            places = origin + sum(index * stride for index, stride in zip(box, strides, strict=True))
            place[wrapped[nearest]] = places[near][nearest]
    return distance.reshape(voxels, voxels, voxels), place.reshape(voxels, voxels, voxels), strides
