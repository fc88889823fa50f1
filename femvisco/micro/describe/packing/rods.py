"""Rods with round ends in a periodic cube, and the distances between them."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from femvisco.arrays import Array


class Pairs(NamedTuple):
    """Pairs of rods, by their numbers. `shifts`, (pairs, dimension), move the second rod to its copy near the first."""

    first: Array
    second: Array
    shifts: Array


@dataclass(frozen=True, eq=False)
class Rods:
    """Spherocylinders of diameter 1: all points within 1/2 of a line segment, the axis.

    With a length of 0 they are spheres or discs, and only these may have several sizes.

    Attributes:
        centres: The centres, (count, dimension). They may lie outside the cell.
        directions: Unit vectors along the axes, (count, dimension).
        length: The length of an axis, which is the aspect ratio minus 1.
        side: The side length of the periodic cell.
        sizes: The diameter of each, if they differ. The smallest is 1.
    """

    centres: Array
    directions: Array
    length: float
    side: float
    sizes: Array | None = None

    @property
    def diameters(self) -> Array:
        """The diameter of each rod."""
        return np.ones(len(self.centres)) if self.sizes is None else self.sizes

    def excess(self, pairs: Pairs) -> Array | float:
        """By how much the distance at which the rods of each pair touch exceeds 1."""
        return 0.0 if self.sizes is None else (self.sizes[pairs.first] + self.sizes[pairs.second]) / 2 - 1

    def beads(self, spacing: float = 2.0) -> tuple[Array, float]:
        """Divide each axis into equal pieces, no longer than `spacing`.

        Returns:
            The midpoints of the pieces (the beads), (count, pieces, dimension); and the length of a piece.
        """
        pieces = max(1, math.ceil(self.length / spacing))
        along = ((np.arange(pieces) + 0.5) / pieces - 0.5) * self.length
        return self.centres[:, None] + along[:, None] * self.directions[:, None], self.length / pieces

    def neighbours(self, reach: float) -> Pairs:
        """All pairs whose axes come within `reach` plus their `excess`.

        A rod may pair with several copies of another, or of itself.
        """
        beads, piece = self.beads()
        _, pieces, dimension = beads.shape
        excess, beads = np.repeat(self.diameters - 1, pieces), beads.reshape(-1, dimension)
        radius = reach + piece + excess.max()

        # The beads inside the cell, and their copies in a margin around it; `cells` says how far each was moved.
        bead, cells = np.arange(len(beads)), -np.floor(beads / self.side).astype(int)
        inside, layers = beads + cells * self.side, math.ceil(radius / self.side)
        home = cells
        for axis, step in enumerate(np.eye(dimension, dtype=int)):
            bead = np.tile(bead, 2 * layers + 1)
            cells = np.concatenate([cells + layer * step for layer in range(-layers, layers + 1)])
            near = np.abs(beads[bead, axis] + (cells[:, axis] - 0.5) * self.side) < self.side / 2 + radius
            bead, cells = bead[near], cells[near]
        copies, parts = beads[bead] + cells * self.side, []
        for one, other in itertools.product(np.unique(excess), repeat=2):
            own, others = np.flatnonzero(excess == one), np.flatnonzero(excess[bead] == other)
            within = reach + piece + (one + other) / 2
            part = KDTree(inside[own]).sparse_distance_matrix(KDTree(copies[others]), within, output_type="ndarray")
            part["i"], part["j"] = own[part["i"]], others[part["j"]]
            parts.append(part)
        found = np.concatenate(parts)
        found = found[found["i"] // pieces <= bead[found["j"]] // pieces]

        rows = np.vstack([found["i"] // pieces, bead[found["j"]] // pieces, (cells[found["j"]] - home[found["i"]]).T])
        lowest = rows.min(axis=1, keepdims=True)
        _, distinct = np.unique(np.ravel_multi_index(rows - lowest, np.ptp(rows, axis=1) + 1), return_index=True)
        first, second, *shift = rows[:, distinct]
        pairs = Pairs(first, second, np.transpose(shift) * self.side)
        kept = np.linalg.norm(self.closest(pairs)[0], axis=1) < reach + self.excess(pairs)
        kept &= (first != second) | pairs.shifts.any(axis=1)
        return Pairs(*(column[kept] for column in pairs))

    def closest(self, pairs: Pairs) -> tuple[Array, Array, Array]:
        """The shortest vector from the second axis of each pair to the first, and how far along each axis it ends.

        See Ericson, Real-Time Collision Detection (2005), section 5.1.9.
        """
        between = self.centres[pairs.first] - self.centres[pairs.second] - pairs.shifts
        if not self.length:
            return between, np.zeros(len(between)), np.zeros(len(between))
        p, q, half = self.directions[pairs.first], self.directions[pairs.second], self.length / 2
        cosine, on_p, on_q = dot(p, q), dot(p, between), dot(q, between)
        s = np.clip((cosine * on_q - on_p) / np.maximum(1 - cosine**2, 1e-12), -half, half)
        t = np.clip(on_q + cosine * s, -half, half)
        s = np.clip(cosine * t - on_p, -half, half)
        return between + s[:, None] * p - t[:, None] * q, s, t


def dot(a: Array, b: Array) -> Array:
    """The scalar products of the rows of two arrays."""
    return np.einsum("ni,ni->n", a, b)


def rod_volume(aspect_ratio: float, dimension: int = 3) -> float:
    """The volume of a rod of diameter 1, or the area of a disc."""
    return math.pi / 4 * (aspect_ratio - 1 / 3 if dimension == 3 else 1)


def cell_side(count: float, fraction: float, aspect_ratio: float, dimension: int) -> float:
    """The side length, in diameters, of the cell in which `count` rods fill `fraction`."""
    return round((count * rod_volume(aspect_ratio, dimension) / fraction) ** (1 / dimension), 10)


def periodic_tree(points: Array, side: float) -> KDTree:
    """A search tree that measures distances to the nearest periodic copy of each point."""
    return KDTree(points % side % side, boxsize=side)  # the first remainder can round up to the side
