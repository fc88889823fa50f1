"""The seam of a cell: the part of its surface that touches its periodic copies."""

import itertools
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from femvisco.arrays import Array
from femvisco.micro.describe.outline.surface import Surface, components


class Seam:
    """The pairs of facets that lie on each other when the cell is repeated with `periods`.

    Attributes:
        periods: The periods, with a vector in each row.
        sides: For an outline with flat sides, whether each facet lies on one of them. Otherwise None.
        pairs: The two facets of each pair, (2, pairs).
        shifts: The lattice vector that moves the first facet of each pair onto the second.
        alike: Whether the two facets have the same nodes.
        areas: The area that the two facets have in common.
        cover: For each facet of the surface, the fraction of its area that touches a copy.
    """

    def __init__(self, surface: Surface, periods: Array, sides: Array | None = None) -> None:
        self.surface, self.periods, self.sides = surface, periods, sides
        self._nearby = _nearby_vectors(surface, periods)
        twins = [matching_facets(surface, shift) for shift in self._nearby]
        rest = np.setdiff1d(np.arange(len(surface.areas)) if sides is None else np.flatnonzero(sides), np.hstack(twins))
        found = [*twins, *(_facing_facets(surface, rest, shift) for shift in self._nearby)]
        shifts = np.repeat(np.tile(self._nearby, (2, 1)), [pairs.shape[1] for pairs in found], axis=0)
        pairs = np.hstack(found)
        alike = np.arange(len(shifts)) < np.hstack(twins).shape[1]
        areas = surface.areas[pairs[0]]
        areas[~alike] = common_simplices(surface, pairs[:, ~alike], shifts[~alike])[1].sum(axis=1)
        kept = areas > 1e-10 * surface.areas[pairs].min(axis=0)
        self.pairs, self.shifts, self.alike, self.areas = pairs[:, kept], shifts[kept], alike[kept], areas[kept]
        self.cover = np.bincount(self.pairs.ravel(), np.tile(self.areas, 2), len(surface.areas)) / surface.areas

    @property
    def volume(self) -> float:
        """The volume of one period."""
        return abs(float(np.linalg.det(self.periods)))

    @property
    def joined(self) -> Array:
        """Whether most of each facet touches a copy."""
        return self.cover > 0.5

    @property
    def share(self) -> float:
        """The fraction of the surface that touches a copy."""
        return float(np.average(self.cover, weights=self.surface.areas))

    @cached_property
    def contacts(self) -> Array:
        """The copies that the cell touches, in whole numbers of periods. Of two opposite copies, one is listed."""
        return np.unique(np.rint(self.shifts[self._wide] @ np.linalg.inv(self.periods)).astype(int), axis=0)

    @property
    def spans(self) -> bool:
        """Whether the cell touches copies in all directions."""
        return len(self.contacts) > 0 and np.linalg.matrix_rank(self.contacts) == self.surface.dimension

    @property
    def is_box(self) -> bool:
        """Whether one period is the bounding box."""
        return same_lattice(self.periods, np.diag(self.surface.extent))

    @property
    def overlaps(self) -> bool:
        """Whether the copies overlap each other."""
        return self.sides is None and self.surface.overlaps(self._nearby)

    @property
    def has_cracks(self) -> bool:
        """Whether a copy lies right outside a facet that is not joined to it."""
        surface = self.surface
        outside = surface.centres + 0.1 * surface.radii[:, None] * surface.normals
        return self.sides is None and surface.overlaps(self._nearby, outside[self.cover < 0.01])

    @cached_property
    def faces(self) -> tuple[Array, Array]:
        """The number of each facet's face, and whether the facet is on the side of that face that has more facets.

        A face consists of all facets with one normal, together with all facets that they touch in the copies.
        """
        normals, direction, count = self.surface.normals, self.surface.directions, len(self.cover)
        face = components(count, *direction[self.pairs])[direction]
        leader = np.zeros(count, int)
        leader[face] = np.arange(count)
        ahead = np.vecdot(normals, normals[leader[face]]) > 0
        majority = np.bincount(face, np.where(ahead, 1, -1) * self.joined) >= 0
        return face, ahead == majority[face]

    @property
    def unmatched(self) -> Array:
        """Whether each pair is on a face whose two sides are not meshed alike."""
        face = self.faces[0][self.pairs[0]]
        return np.isin(face, face[~self.alike & self._wide])

    @property
    def _wide(self) -> Array:
        """Whether the two facets of each pair have more than a sliver in common."""
        return self.areas > 1e-2 * self.surface.areas[self.pairs].min(axis=0)


def same_lattice(first: Array, second: Array, slack: float = 1e-4) -> bool:
    """Whether two sets of periods generate the same lattice."""
    numbers = first @ np.linalg.inv(second)
    return bool(np.abs(numbers - np.rint(numbers)).max() < slack and round(abs(np.linalg.det(numbers))) == 1)


def shortest_periods(periods: Array) -> Array:
    """A short basis of the same lattice, by Lagrange's reduction of each pair of vectors.

    The vectors are ordered and signed so that they point as nearly as possible along x, y and z.
    """
    periods, shorter = periods.copy(), True
    while shorter:
        shorter = False
        for i, j in itertools.permutations(range(len(periods)), 2):
            if abs(multiple := periods[i] @ periods[j] / (periods[j] @ periods[j])) > 0.5001:
                periods[i], shorter = periods[i] - np.rint(multiple) * periods[j], True
    orders = (periods[list(order)] for order in itertools.permutations(range(len(periods))))
    periods = max(orders, key=lambda rows: abs(np.prod(np.diag(rows))))
    return periods * np.where(np.diag(periods) < 0, -1, 1)[:, None]


def matching_facets(surface: Surface, shift: Array) -> Array:
    """The pairs of facets, (2, pairs), for which `shift` moves the nodes of the first onto the nodes of the second."""
    first = np.flatnonzero(surface.within_box(surface.centres + shift, surface.slack))
    gaps, second = surface.tree.query(surface.centres[first] + shift, distance_upper_bound=surface.slack)
    first, second = pairs = np.array([first, second])[:, np.isfinite(gaps)]
    gaps = np.abs(surface.nodes[first, :, None] + shift - surface.nodes[second, None]).max(axis=3).min(axis=2)
    opposite = np.vecdot(surface.normals[first], surface.normals[second]) < 0
    return pairs[:, opposite & (gaps.max(axis=1) <= surface.slack)]


def common_simplices(surface: Surface, pairs: Array, shifts: Array) -> tuple[Array, Array]:
    """The intersection of the two facets of each pair, divided into segments or triangles.

    Polygons are clipped by the method of Sutherland and Hodgman, Commun. ACM 17 (1974) 32-42.

    Returns:
        The vertices, on the first facet, (pairs, simplices, dimension, dimension); and the sizes, (pairs, simplices).
    """
    around = [0, 1, 3, 2] if surface.shape == "quadrilateral" else slice(None)
    window, polygon = surface.vertices[pairs[0]][:, around], surface.vertices[pairs[1]][:, around] - shifts[:, None]
    if surface.dimension == 2:
        start, along = window[:, :1], window[:, 1:] - window[:, :1]
        ends = start + (np.vecdot(polygon - start, along) / np.vecdot(along, along)).clip(0, 1)[..., None] * along
        return ends[:, None], np.linalg.norm(np.diff(ends, axis=1), axis=2)
    normals = np.cross(window[:, 1] - window[:, 0], window[:, 2] - window[:, 0])
    for start, end in zip(window.swapaxes(0, 1), np.roll(window, -1, axis=1).swapaxes(0, 1), strict=True):
        polygon = _clipped(polygon, np.vecdot(polygon - start[:, None], np.cross(normals, end - start)[:, None]))
    fan = np.stack(np.broadcast_arrays(polygon[:, :1], polygon[:, 1:-1], polygon[:, 2:]), axis=2)
    return fan, np.linalg.norm(np.cross(fan[:, :, 1] - fan[:, :, 0], fan[:, :, 2] - fan[:, :, 0]), axis=2) / 2


def _clipped(polygons: Array, heights: Array) -> Array:
    """The part of each polygon where the height is positive. Short polygons are padded with their last vertex."""
    following, next_heights = np.roll(polygons, -1, axis=1), np.roll(heights, -1, axis=1)
    crosses = np.sign(heights) * np.sign(next_heights) < 0
    along = heights / np.where(crosses, heights - next_heights, np.inf)  # where each edge crosses, from 0 to 1
    crossings = polygons + along[..., None] * (following - polygons)
    width = 2 * polygons.shape[1]
    points = np.stack([polygons, crossings], axis=2).reshape(-1, width, 3)
    kept = np.stack([heights >= 0, crosses], axis=2).reshape(-1, width)
    counts = kept.sum(axis=1, keepdims=True)
    slots = np.minimum(np.arange(counts.max(initial=3)), counts - 1)
    chosen = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), slots, axis=1)
    return np.take_along_axis(points, chosen[..., None], axis=1)


def _nearby_vectors(surface: Surface, periods: Array) -> Array:
    """The lattice vectors to all copies that could touch the cell. Of two opposite vectors, one is listed."""
    periods = shortest_periods(periods)
    reach = np.ptp(surface.vertices.reshape(-1, surface.dimension) @ np.linalg.inv(periods), axis=0)
    numbers = np.array(list(itertools.product(*(range(-n, n + 1) for n in np.maximum(1, reach + 1e-3).astype(int)))))
    return numbers[len(numbers) // 2 + 1 :] @ periods


def _facing_facets(surface: Surface, facets: Array, shift: Array) -> Array:
    """The pairs of `facets` that `shift` brings face to face in one plane, and near enough to overlap."""
    centres, radii = surface.centres, surface.radii
    here, there = (facets[surface.within_box(centres[facets] + way, radii[facets])] for way in (shift, -shift))

    def near(these: Array, those: Array, way: Array) -> Array:
        found = KDTree(centres[those]).query_ball_point(centres[these] + way, 2 * radii[these])
        return np.array([np.repeat(these, list(map(len, found))), those[list(itertools.chain(*found))]])

    forward, back = near(here, there, shift), near(there, here, -shift)[::-1]  # the larger facet finds the smaller
    pairs = np.hstack([forward[:, np.greater_equal(*radii[forward])], back[:, np.less(*radii[back])]])
    first, second = pairs = pairs[:, np.vecdot(*surface.normals[pairs]) < -0.9999]
    apart, larger = centres[second] - centres[first] - shift, np.where(radii[first] > radii[second], first, second)
    level = np.abs(np.vecdot(apart, surface.normals[larger])) <= 3 * surface.slack
    return pairs[:, level & (np.linalg.norm(apart, axis=1) < radii[first] + radii[second])]
