"""Rules of thumb for a cell of random particles: how many it gets, how fine its voxels are, and when fibres jam."""

import math

import numpy as np

from femvisco.micro.describe.packing.orientation import Tensor
from femvisco.micro.describe.packing.rods import rod_volume

USUAL_COUNT = 30
FEWEST_FIBRES = 12
_GRID = 81  # dilute cells get fewer particles, so that they need about this many voxels along a side
_WIDEST = 21  # in diameters; the default cell grows no further with the length of the fibres, unless they are aligned


def count_for_side(side: float, fraction: float, aspect_ratio: float) -> int:
    """The number of particles that makes the cell at least `side` diameters long."""
    return math.ceil(fraction * side**3 / rod_volume(aspect_ratio))


def default_count(fraction: float, aspect_ratio: float, orientation: Tensor, voxels_across: float) -> int:
    """The default number of particles. It is lower for a dilute cell, and higher if long fibres need a larger cell."""
    usual = min(USUAL_COUNT, count_for_side(_GRID / voxels_across, fraction, aspect_ratio))
    if aspect_ratio == 1:
        return usual
    aligned = np.diag(orientation).max() > 0.9  # in a short cell, such fibres hit their own periodic copies
    side = min(aspect_ratio + 1, math.inf if aligned else _WIDEST)
    return max(usual, FEWEST_FIBRES, count_for_side(side, fraction, aspect_ratio))


def default_voxels_across(fraction: float, aspect_ratio: float, *, pores: bool) -> float:
    """The default number of voxels across the diameter of a particle."""
    for_gaps = 0 if pores else 28 * fraction  # the stepped surface of voxels matters most in narrow gaps
    return max(5, (12 + for_gaps) / math.sqrt(aspect_ratio))


def excess_stiffness(fraction: float, aspect_ratio: float, voxels_across: float) -> float:
    """The relative error in stiffness that the voxels cause. It is a fit to finer grids, at a modulus ratio of 24."""
    return 3 * fraction / (1 - fraction) / voxels_across / aspect_ratio**0.25


def crowding(fraction: float, aspect_ratio: float, orientation: Tensor) -> float:
    """A measure of how close fibres are to jamming: the fraction times the aspect ratio, reduced for alignment.

    Random rods jam where this is about 5 (Philipse, Langmuir 12 (1996) 1127-1133). The factor for alignment is the
    root mean square of the sine of the angle between two fibres, divided by its value for isotropic fibres. The result
    is 0 for fibres that lie nearly in one plane or along one line, because they can order in layers or bundles.
    """
    values = np.linalg.eigvalsh(orientation)
    spread = math.sqrt(1.5 * (1 - values @ values)) if values[0] > 0.049 else 0.0
    return fraction * aspect_ratio * spread
