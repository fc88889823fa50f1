"""Candidates for the lattice of a cell, found from its flat sides or from facets that are copies of each other."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection, KDTree

from femvisco.arrays import Array
from femvisco.micro.describe.outline.seam import matching_facets, same_lattice, shortest_periods
from femvisco.micro.describe.outline.surface import Surface, labels, sample

_MOST_SIDES = 7  # pairs of sides; a convex solid that fills space by translations has no more
_ROUNDS = 10  # the rounds of the search for shifts
_TRIED, _KEPT = 16, 4  # how many shifts one round tries, and how many it keeps
_MOST_LATTICES = 12


def flat_outlines(surface: Surface) -> Iterator[tuple[Array, Array]]:
    """Find the convex outlines that fill space by translations and have facets of the mesh on all their sides.

    The outlines with the most sides come first. Such an outline is symmetric about its centre, and each side is
    symmetric about its own centre (Minkowski's theorem on parallelohedra). The shift to a neighbour is therefore twice
    the vector to the centre of a side.

    Yields:
        The periods, and whether each facet lies on a side.
    """
    slabs, dimension, size = _slabs(surface), surface.dimension, surface.extent.max()
    for count in range(len(slabs), dimension - 1, -1):
        for chosen in itertools.combinations(slabs, count):
            normals, levels, facets = map(np.array, zip(*chosen, strict=True))
            centre, _, rank, _ = np.linalg.lstsq(normals, levels.mean(axis=1), rcond=1e-3)
            if rank < dimension or np.abs(normals @ centre - levels.mean(axis=1)).max() > surface.slack:
                continue
            half = np.ptp(levels, axis=1) / (2 * size)
            planes = np.column_stack([np.vstack([normals, -normals]), -np.tile(half, 2)])
            corners = HalfspaceIntersection(planes, np.zeros(dimension)).intersections
            sides = [corners[on_side] for on_side in (corners @ normals.T > half - 1e-4).T]
            shifts = np.array([side.min(axis=0) + side.max(axis=0) for side in sides])
            volume = ConvexHull(corners).volume
            for periods in map(np.array, itertools.combinations(shifts, dimension)):
                if abs(abs(np.linalg.det(periods)) / volume - 1) < 1e-4 and _on_lattice(shifts, periods).all():
                    yield shortest_periods(size * periods), facets.any(axis=0)
                    break


def matching_shifts(surface: Surface) -> tuple[Array, Array]:
    """Find shifts that move many facets onto matching facets, without making the solid overlap its copy.

    Each pair of facets with the same shape and opposite normals votes for the shift between them. After each round, the
    facets that the best shift joins are removed from the vote, so that small faces are found too.

    Returns:
        The shifts, and the area that each one joins.
    """
    spokes = surface.vertices - surface.centres[:, None]
    shapes, normals = np.hstack([spokes.min(axis=1), spokes.max(axis=1)]), surface.radii[:, None] * surface.normals
    left, shifts, areas = np.arange(len(shapes)), np.zeros((0, surface.dimension)), []
    for _ in range(_ROUNDS):
        voters = sample(left, np.clip(1_000_000 // len(left), 100, 300))
        tree = KDTree(np.hstack([shapes, -normals])[left])
        found = tree.query_ball_point(np.hstack([shapes, normals])[voters], 3 * surface.slack)
        first, second = np.repeat(voters, list(map(len, found))), left[list(itertools.chain(*found))]
        votes = surface.centres[second] - surface.centres[first]
        votes *= np.sign(votes @ [1.0, np.e, np.pi**2][: surface.dimension])[:, None]
        bins = labels(np.floor(votes / (20 * surface.slack) + 0.37))
        ranking = np.argsort(-np.bincount(bins, surface.areas[first]), kind="stable")[:_TRIED]
        tried = (votes[bins == number].mean(axis=0) for number in ranking)
        kept = list(itertools.islice((shift for shift in tried if not surface.overlaps(shift[None])), _KEPT))
        joined = [matching_facets(surface, shift) for shift in kept]
        for shift, pairs in zip(kept, joined, strict=True):
            if pairs.size and not (np.abs(shifts - shift).max(axis=1) < surface.slack).any():
                shifts = np.vstack([shifts, np.subtract(*surface.centres[pairs[::-1]]).mean(axis=0)])
                areas.append(surface.areas[pairs[0]].sum())
        winner = max(joined, key=lambda pairs: surface.areas[np.intersect1d(pairs, left)].sum(), default=None)
        left = np.setdiff1d(left, first[np.isin(bins, ranking)] if winner is None else winner)
        if not (len(left) and len(votes)):
            break
    return shifts, np.array(areas)


def matching_lattices(surface: Surface, least_volume: float) -> list[Array]:
    """The lattices that the `matching_shifts` generate, sorted by the area that they join, largest first."""
    shifts, areas = matching_shifts(surface)
    if len(shifts) < surface.dimension:
        return []
    bases = shifts[list(itertools.combinations(range(len(shifts)), surface.dimension))]
    bases = bases[np.abs(np.linalg.det(bases)) > (1 - 1e-4) * least_volume]
    lattices: list[Array] = []
    for periods in bases[np.argsort(-(_on_lattice(shifts, bases) @ areas), kind="stable")]:
        if not any(same_lattice(periods, other) for other in lattices):
            lattices.append(shortest_periods(periods))
        if len(lattices) == _MOST_LATTICES:
            break
    return lattices


def fitted(periods: Array, shifts: Array, slack: float) -> Array:
    """Adjust the `periods` as little as possible, so that their lattice contains the `shifts` within `slack` of it."""
    shifts = shifts[_on_lattice(shifts, periods, slack)]
    numbers = np.rint(shifts @ np.linalg.inv(periods))
    return periods + np.linalg.pinv(numbers) @ (shifts - numbers @ periods)


def _on_lattice(shifts: Array, periods: Array, slack: float = 1e-4) -> Array:
    """Whether each shift is a combination of whole numbers of the periods."""
    numbers = shifts @ np.linalg.inv(periods)
    return np.abs(numbers - np.rint(numbers)).max(axis=-1) < slack


def _slabs(surface: Surface) -> list[tuple[Array, Array, Array]]:
    """Find pairs of parallel planes that enclose the solid, and that both have facets on them.

    Returns:
        For each pair: the normal, the heights of the two planes along it, and whether each facet lies on one of them.
    """
    vertices = surface.vertices - surface.centres[0]
    direction = surface.directions
    slabs, taken = [], np.zeros(len(direction), bool)
    for number in np.argsort(-np.bincount(direction, surface.areas), kind="stable")[:60]:
        members = np.flatnonzero(direction == number)
        normal = surface.normals[members[(surface.centres[members] @ surface.normals[members[0]]).argmax()]]
        cosines = surface.normals @ normal
        normal = (surface.areas * cosines * (np.abs(cosines) > 1 - 1e-6)) @ surface.normals  # a mean, against rounding
        normal /= np.linalg.norm(normal)
        heights = vertices @ normal
        sides = [(np.abs(heights - level) <= 2 * surface.slack).all(axis=1) for level in (heights.min(), heights.max())]
        if all(side.any() for side in sides) and not taken[facets := sides[0] | sides[1]].any():
            slabs.append((normal, np.array([heights[side].mean() for side in sides]), facets))
            taken |= facets
    return slabs[:_MOST_SIDES]
