"""Enriched elements for the voxels that particles cut. The strain may jump at a surface, wherever that lies.

In a particle the displacement is trilinear. At the corners that lie outside it, it takes values of the particle's own,
which are further unknowns (*ghosts*). In the matrix, the displacement blends from those to the values of the nodes:

    u = Σⱼ Nⱼ (λ₀ uⱼ + Σₚ λₚ gⱼₚ),    λₚ = sₚ λ₀,    λ₀ = 1 / (1 + Σₚ sₚ),    sₚ = Σⱼ Nⱼ max(−φⱼₚ, 0) / φₚ.

So λₚ is 1 on the surface of particle p, and 0 on the faces that it does not cut. For one particle, this is the
enrichment of Moës, Cloirec, Cartraud and Remacle (Comput. Methods Appl. Mech. Engrg. 192 (2003) 3163-3177), divided by
Σⱼ Nⱼ max(φⱼ, 0). Theirs also strains the particle, and so it locks when that is nearly rigid. This one does not.

Each phase's part of a cut voxel, a *piece*, gets eight points of equal weight, as a whole voxel has. They are not
places. Their gradients have the mean of the piece, and vary as the projection of the true ones on trilinear functions.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.micro.solve.voxels.interfaces import CORNERS, LINE_PLACES, LINE_WEIGHTS, Cuts, gauss_rule
from femvisco.threads import in_threads, usable_threads

_CHUNK = 500  # voxels at a time
_LEAST_VOLUME = 1e-6
_AXES = np.array([[0, 1, 2], [1, 0, 2], [1, 2, 0]])  # puts a place along a line, and the two across it, in order
# The shape functions and their gradients in the monomials 1, z, y, yz, x, xz, xy, xyz, around the voxel's centre.
_SHAPES = np.where(CORNERS[:, None], 2 * CORNERS - 1, 0.5).prod(axis=2)
_SLOPES = np.array([(CORNERS[:, None] + step == CORNERS).all(axis=2) @ _SHAPES for step in np.eye(3)])
_SLOPES = _SLOPES.transpose(1, 2, 0).reshape(8, 24)


class Pieces(NamedTuple):
    """The pieces of one phase. Each has some entries: an unknown, with the gradient of its shape function.

    Attributes:
        volumes: The volume of each piece, in voxels.
        starts: Where the entries of each piece begin, and where the last ones end.
        nodes: The node of each entry. The numbers of the ghosts follow those of the grid's nodes.
        gradients: Its gradient at the eight points, (entries, 3, 8), in single precision.
    """

    volumes: Array
    starts: Array
    nodes: Array
    gradients: Array

    @property
    def weights(self) -> Array:
        """The volume of each entry's piece."""
        return np.repeat(self.volumes, np.diff(self.starts))

    def integrals(self, count: int) -> Array:
        """The integral of the gradient of each of `count` shape functions over all pieces, (3, count)."""
        means = self.gradients.mean(axis=2, dtype=float).T * self.weights
        return np.array([np.bincount(self.nodes, own, count) for own in means])


def enrich(cuts: Cuts, side: int, *, pores: bool) -> tuple[list[Pieces], Array]:
    """Return the pieces of the matrix and of the particles, and the node at which each ghost lies.

    Pores need no ghosts. Their cut voxels are integrated over the matrix alone, as in the finite cell method.
    """
    index = np.array(np.unravel_index(cuts.voxels, (side,) * 3))[:, :, None] + CORNERS.T[:, None]
    nodes, outside = np.ravel_multi_index(index, (side,) * 3, "wrap").astype(np.int32), cuts.levels > 0
    if pores:
        return [_trilinear(cuts.lines.axis, cuts.lines.matrix, nodes[cuts.firsts])], np.zeros(0, int)
    _, first, number = np.unique(cuts.copies[outside], return_index=True, return_inverse=True)
    order = np.argsort(first)  # the ghosts are numbered as the voxels are, so that neighbours share the cache
    own, homes = nodes.copy(), nodes[outside][first[order]]
    own[outside] = side**3 + np.argsort(order)[number]
    particles = _trilinear(cuts.lines.axis[cuts.owners], cuts.lines.particle, own)
    ends = [*cuts.firsts[::_CHUNK], len(nodes)]
    jobs = [functools.partial(_blended, cuts[rows], nodes[rows], own[rows]) for rows in map(slice, ends, ends[1:])]
    volumes, counts, *entries = map(np.concatenate, zip(*in_threads(jobs, usable_threads()), strict=True))
    matrix = Pieces(volumes, np.append(0, np.cumsum(counts)), *entries)
    _balance(matrix, particles, homes, side**3)
    return [matrix, particles], homes


def _points(axis: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """The monomials, (pieces, 8, points), and the weights of `count` Gauss points between the `ends` of each line."""
    places, weights = gauss_rule(count)
    lengths = (ends[1] - ends[0])[:, :, None]
    coordinates = np.empty((len(axis), 3, len(LINE_WEIGHTS), count))
    coordinates[:, 0], coordinates[:, 1:] = ends[0][:, :, None] + lengths * places, LINE_PLACES.T[:, :, None]
    x, y, z = coordinates[np.arange(len(axis)), _AXES[axis].T].reshape(3, len(axis), -1) - 0.5
    monomials = np.stack([np.ones_like(x), z, y, y * z, x, x * z, x * y, x * y * z], axis=1)
    return monomials, (lengths * np.outer(LINE_WEIGHTS, weights)).reshape(len(axis), -1)


def _trilinear(axis: Array, ends: Array, nodes: Array) -> Pieces:
    """Pieces with the plain shape functions. Their gradients vary as in a whole voxel, which stiffens slivers."""
    integrals = np.empty((len(axis), 8))
    for rows in (slice(start, start + 8 * _CHUNK) for start in range(0, len(axis), 8 * _CHUNK)):
        integrals[rows] = np.einsum("nmq,nq->nm", *_points(axis[rows], ends[:, rows], 1))
    kept = integrals[:, 0] > _LEAST_VOLUME
    volumes, means = integrals[kept, 0], integrals[kept] / integrals[kept, :1] @ _SLOPES
    at_gauss_points = np.where(CORNERS[:, None], (CORNERS - 0.5) / np.sqrt(3), 1.0).prod(axis=2)
    variation = _SLOPES[1:].T @ at_gauss_points[1:]
    gradients = (means.astype(np.float32)[:, :, None] + variation.astype(np.float32)).reshape(-1, 3, 8)
    return Pieces(volumes, 8 * np.arange(len(volumes) + 1), nodes[kept].ravel(), gradients)


def _blended(cuts: Cuts, nodes: Array, own: Array) -> tuple[Array, Array, Array, Array]:
    """The pieces of matrix in some voxels: their volumes, their numbers of entries, and the entries."""
    firsts, owners = cuts.firsts, cuts.owners
    monomials, weights = _points(cuts.lines.axis, cuts.lines.matrix, 3)
    volumes = weights.sum(axis=1)
    # `projector` takes values at the quadrature points to values at the eight points of the piece.
    weighted = monomials * (weights / np.maximum(volumes, 1e-300)[:, None])[:, None]
    root = np.linalg.cholesky(weighted @ monomials.swapaxes(1, 2) + 1e-11 * np.eye(8))
    projector = scipy.linalg.hadamard(8) @ np.linalg.inv(root) @ weighted

    # Each function of the place is stored with its gradient: (cuts, 4, points).
    with_slopes = np.dstack([_SHAPES, _SLOPES.reshape(8, 8, 3)]).transpose(1, 2, 0).reshape(8, 32)
    at_cuts = monomials[owners]
    level, depth = ((x @ with_slopes).reshape(-1, 4, 8) @ at_cuts for x in (cuts.levels, (-cuts.levels).clip(0)))
    level[:, 0] = level[:, 0].clip(1e-9)  # only points without weight lie in a particle
    ratio = depth / level[:, :1]
    ratio[:, 1:] -= ratio[:, :1] * level[:, 1:] / level[:, :1]
    total = np.add.reduceat(ratio, firsts)[owners]
    blend = ratio / (1 + total[:, :1])
    blend[:, 1:] -= blend[:, :1] * total[:, 1:] / (1 + total[:, :1])

    # ∇(λ N) = λ ∇N + N ∇λ, as (cuts, corners, axes, points). A node's function is N minus those of its ghosts.
    moments = (blend[:, :, None] * projector[owners, None]).reshape(len(owners), 32, -1) @ at_cuts.swapaxes(1, 2)
    moments = moments.reshape(-1, 4, 8, 8)
    ghosts = _gradients(moments[:, 0]) + (moments[:, 1:].reshape(-1, 8) @ _SHAPES).reshape(-1, 3, 8, 8).transpose(
        0, 3, 1, 2
    )
    ghosts *= (outside := own != nodes)[:, :, None, None]
    plain = _gradients(projector @ monomials.swapaxes(1, 2)) - np.add.reduceat(ghosts, firsts)

    piece = np.append(np.repeat(np.arange(len(firsts)), 8), owners[np.nonzero(outside)[0]])
    order = np.argsort(piece, kind="stable")
    order = order[(kept := volumes > _LEAST_VOLUME)[piece[order]]]
    gradients = np.concatenate([plain.reshape(-1, 3, 8), ghosts[outside]], dtype=np.float32)
    return volumes[kept], np.bincount(piece)[kept], np.append(nodes[firsts], own[outside])[order], gradients[order]


def _gradients(moments: Array) -> Array:
    """Turn the monomials at eight points, (pieces, points, 8), into ∇N there, (pieces, corners, axes, points)."""
    return (moments.reshape(-1, 8) @ _SLOPES).reshape(-1, 8, 8, 3).transpose(0, 2, 3, 1)


def _balance(matrix: Pieces, particles: Pieces, homes: Array, count: int) -> None:
    """Correct the gradients of the ghosts in the matrix, so that a uniform stress exerts no force on any of them.

    The quadrature of λ is not exact. Without this, a nearly incompressible matrix would lose volume.
    """
    size = count + len(homes)
    left = (matrix.integrals(size) + particles.integrals(size))[:, count:]
    entries = np.flatnonzero(matrix.nodes >= count)
    ghosts = matrix.nodes[entries] - count
    change = (left / np.bincount(ghosts, matrix.weights[entries], len(homes)).clip(_LEAST_VOLUME)).T[ghosts]
    starts = matrix.starts[np.searchsorted(matrix.starts, entries, "right") - 1]
    partners = starts + (matrix.nodes[starts[:, None] + np.arange(8)] == homes[ghosts, None]).argmax(axis=1)
    shifts = np.column_stack([np.bincount(partners, own, len(matrix.nodes)) for own in change.T])
    shifts[entries] -= change
    np.add(matrix.gradients, shifts[:, :, None], out=matrix.gradients, casting="same_kind")
