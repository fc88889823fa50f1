"""Migration: rods are moved and rotated until none overlap and they have the required orientation tensor.

Gradient descent minimizes the energy of Schneider, Comput. Mech. 59 (2017) 247-263: the squares of the overlaps, plus
the squares of the errors in the orientation tensors. The descent uses momentum, which is reset whenever it points
uphill (O'Donoghue and Candès, Found. Comput. Math. 15 (2015) 715-732).
"""

import math
from dataclasses import replace

import numpy as np

from femvisco.arrays import Array
from femvisco.micro.describe.packing.orientation import AngularGaussian
from femvisco.micro.describe.packing.rods import Pairs, Rods, dot

_STEP = 0.12  # the step size, which is stable for the most contacts that a rod can have, each of stiffness 1
_MOMENTUM = 0.98
_SECOND_STIFFNESS = 4.0  # the weight of the error in the second-order tensor; the fourth-order weight starts at 1
_SECOND_ERROR = 1e-3  # the error allowed in any entry of the second-order tensor
_FOURTH_ERROR = 1e-3  # the first target for the error in the fourth-order tensor
# Rods repel each other this far beyond the gap, so that they reach the gap in a finite number of steps.
_OVERSHOOT = 0.02
_SKIN = 1.0  # the list of neighbours reaches this much further than a contact, in diameters


def migrate(rods: Rods, gap: float, distribution: AngularGaussian | None, steps: int) -> tuple[Rods, Array | None]:
    """Move the rods for at most `steps` steps.

    Returns:
        The moved rods; and the sum of squared overlaps of each rod, or None if the packing is complete.
    """
    overshoot = min(_OVERSHOOT, gap)
    contact, masses = 1 + gap + overshoot, rods.diameters[:, None] ** 2  # a large sphere has many contacts
    arm = math.sqrt((rods.length**2 + 1) / 12)  # the radius of gyration, which converts a rotation to a distance
    listed, pairs = rods, rods.neighbours(contact + _SKIN)
    velocity = np.zeros((2, *rods.centres.shape))  # of the centres, and of the directions times the arm
    # A small number of fibres cannot match every distribution, so the target for the fourth moments is gradually
    # relaxed.
    for softening in np.linspace(1, max(10, 500 / len(rods.centres)), steps):
        if _travel(listed, rods) > _SKIN / 2:
            listed, pairs = rods, rods.neighbours(contact + _SKIN)
        overlaps, forces = _repulsion(rods, pairs, contact)
        oriented = True
        if distribution:
            second, fourth, pull = _misorientation(rods.directions, distribution.fourth_moments, softening)
            oriented = bool(second <= _SECOND_ERROR and fourth <= softening * _FOURTH_ERROR)
            turn = np.einsum("ni,ij->nj", forces[1] / arm + arm * pull, distribution.span)
            forces[1] = turn - dot(turn, rods.directions)[:, None] * rods.directions
        if oriented and overlaps.max(initial=0) <= overshoot:
            return rods, None
        velocity = _STEP * forces / masses + (_MOMENTUM * velocity if (velocity * forces).sum() > 0 else 0)
        rods = replace(rods, centres=rods.centres + velocity[0])
        if distribution:
            turned = rods.directions + velocity[1] / arm
            rods = replace(rods, directions=turned / np.linalg.norm(turned, axis=1, keepdims=True))
    return rods, np.bincount(np.append(pairs.first, pairs.second), np.tile(overlaps**2, 2), len(rods.centres))


def _travel(before: Rods, after: Rods) -> float:
    """A bound on how far any point of an axis has moved."""
    moves, turns = after.centres - before.centres, after.directions - before.directions
    return (np.sqrt(dot(moves, moves)) + after.length / 2 * np.sqrt(dot(turns, turns))).max()


def _repulsion(rods: Rods, pairs: Pairs, contact: float) -> tuple[Array, Array]:
    """The overlap of each pair, and the resulting forces on the centres and the directions, (2, count, dimension)."""
    between, s, t = rods.closest(pairs)
    distances = np.sqrt(dot(between, between))
    overlaps = np.maximum(contact + rods.excess(pairs) - distances, 0)
    near = np.flatnonzero(overlaps)
    push = between[near] * (overlaps[near] / np.maximum(distances[near], 1e-12))[:, None]
    forces = np.zeros((2, *rods.centres.shape))
    for rod, along, force in ((pairs.first, s, push), (pairs.second, t, -push)):
        np.add.at(forces[0], rod[near], force)
        np.add.at(forces[1], rod[near], along[near, None] * force)
    return overlaps, forces


def _misorientation(directions: Array, target: Array, softening: float) -> tuple[float, float, Array]:
    """The largest errors in the second and the fourth moments, and the force on each direction that reduces them."""
    dyads = np.einsum("ni,nj->nij", directions, directions).reshape(-1, 9)
    fourth = np.einsum("na,nb->ab", dyads, dyads) / len(dyads) - target
    second = np.einsum("aii->a", fourth.reshape(9, 3, 3))
    gradients = 2 * _SECOND_STIFFNESS * second + 4 / softening * np.einsum("na,ab->nb", dyads, fourth)
    return np.abs(second).max(), np.abs(fourth).max(), -np.einsum("nij,nj->ni", gradients.reshape(-1, 3, 3), directions)
