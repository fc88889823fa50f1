"""Random packings of discs or spheres."""

import functools
from dataclasses import replace

import numpy as np

from femvisco.micro.describe.packing.migration import migrate
from femvisco.micro.describe.packing.rods import Rods, cell_side, periodic_tree

type Sizes = tuple[tuple[float, int], ...]
"""Each diameter with its number of balls. The smallest diameter is 1."""

_STEPS = 600  # the balls count as jammed if they still overlap after this many steps of migration
_SWEEPS = 100  # enough Monte Carlo sweeps to loosen the contacts, but too few for crystals to grow
_CRYSTAL = 0.5  # discs are packed again above this hexagonal order; spheres crystallize too slowly to matter
_CLOSEST = {2: 0.9069, 3: 0.7405}  # the fractions of the closest packings


@functools.lru_cache(maxsize=256)
def pack_balls(dimension: int, sizes: Sizes, fraction: float, gap: float, seed: int) -> Rods | None:
    """Pack discs or spheres that fill `fraction` of their cell and are `gap` apart. Return None if they jam.

    All balls are placed at once and then pushed apart. That leaves many of them at exactly the smallest gap, so they
    are then moved at random.
    """
    diameters, is_mixed = np.concatenate([np.full(count, size) for size, count in sizes]), len(sizes) > 1
    count, generator = len(diameters), np.random.default_rng(seed)
    side = cell_side(np.sum(diameters**dimension).item(), fraction, 1, dimension)
    for _ in range(2 + 500 // (count + 10)):  # whether a few balls jam or crystallize is a matter of chance
        centres = side * generator.random((count, dimension))
        balls = Rods(centres, np.zeros_like(centres), 0.0, side, diameters if is_mixed else None)
        balls, overlaps = migrate(balls, gap, None, _STEPS * (3 if is_mixed else 1))
        if overlaps is None:
            balls = _equilibrated(balls, fraction, gap, generator)
            if dimension == 3 or count < 10 or _hexagonal_order(balls) < _CRYSTAL:
                return balls
    return None


def _equilibrated(balls: Rods, fraction: float, gap: float, generator: np.random.Generator) -> Rods:
    """Move the balls at random, and reject moves that make a gap too small: the Monte Carlo method for hard spheres.

    See Metropolis, Rosenbluth, Rosenbluth, Teller and Teller, J. Chem. Phys. 21 (1953) 1087-1092.
    """
    centres, (count, dimension) = balls.centres, balls.centres.shape
    room = (_CLOSEST[dimension] / fraction) ** (1 / dimension) - 1 - gap
    twice = replace(balls, directions=np.zeros((2 * count, dimension)), sizes=np.tile(balls.diameters, 2))
    for _ in range(_SWEEPS):
        moved = centres + room / dimension * generator.uniform(-1, 1, centres.shape)
        pairs = np.array(replace(twice, centres=np.vstack([moved, centres])).neighbours(1 + gap)[:2])
        blocked = np.isin(np.arange(count), pairs[:, (pairs[1] - pairs[0]) % count != 0])
        centres = np.where(blocked[:, None], centres, moved)
    return replace(balls, centres=centres)


def _hexagonal_order(discs: Rods) -> float:
    """|ψ₆|, the mean of exp(6iθ) over the directions θ to each disc's six nearest neighbours. A crystal has 1."""
    _, nearest = periodic_tree(discs.centres, discs.side).query(discs.centres, 7)
    bonds = (discs.centres[nearest[:, 1:]] - discs.centres[:, None] + discs.side / 2) % discs.side - discs.side / 2
    return abs(np.exp(6j * np.arctan2(bonds[..., 1], bonds[..., 0])).mean())
