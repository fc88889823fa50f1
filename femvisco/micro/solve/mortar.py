"""Periodic constraints on any outline, also between faces whose nodes do not match.

Where two faces have the same mesh, their nodes are tied together. Elsewhere the jump of the fluctuation vanishes in the
mean, ∫ ψ (u − u_opposite) dA = 0, for a function ψ at each node of the finer face. This is the mortar method with dual
shape functions (Wohlmuth, SIAM J. Numer. Anal. 38 (2000) 989-1012): each equation gives one node in terms of a few
others.

A patch is the part of a face that belongs to one phase. The functions ψ add up to 1 on each patch. So a stress that is
uniform in each phase does no work on the jump, and the results for a homogeneous cell and for a laminate are exact. A
node on an edge or corner belongs to several patches. It has no equation of its own, and its ψ is shared among its
neighbours.
"""

from typing import Any

import basix
import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from femvisco.arrays import Array
from femvisco.micro.describe.outline.seam import Seam, common_simplices
from femvisco.micro.describe.outline.surface import Surface, components, labels, lagrange

_CHUNK = 4000  # the pairs of facets that are processed at a time, which limits the size of the work arrays
_ROUNDING = 1e-12  # smaller terms are dropped from an equation whose largest term is 1


def periodic_constraints(seam: Seam, phase: Array, degree: int) -> tuple[Array, Any]:
    """Find the nodes on the seam, and express each of them in terms of independent nodes.

    Args:
        seam: The facets where the cell touches its copies.
        phase: The phase of each element of the mesh.
        degree: The polynomial degree of the displacement.

    Returns:
        The positions of the nodes, (nodes, dimension), and a square sparse matrix with a row for each node. An
        independent node has a 1 on the diagonal. The columns of all other nodes are empty.
    """
    surface, unmatched = seam.surface, seam.unmatched
    width = lagrange(surface.shape, degree).dim
    facets = np.unique(seam.pairs)
    x = surface.nodes[facets, :width].reshape(-1, surface.dimension)
    same = components(len(x), *KDTree(x).query_pairs(surface.slack, output_type="ndarray").T)
    x, nodes = x[np.unique(same, return_index=True)[1]], np.zeros((len(surface.areas), width), int)
    nodes[facets] = same.reshape(-1, width)

    def coinciding(chosen: Array) -> Array:
        first, second = nodes[seam.pairs[:, chosen]]
        gaps = np.abs(x[first][:, :, None] + seam.shifts[chosen, None, None] - x[second][:, None]).max(axis=3)
        pair, i, j = np.nonzero(gaps <= surface.slack)
        return np.array([first[pair, i], second[pair, j]])

    # Tie the nodes of matching faces. On the other faces, tie only the nodes that coincide on the edges of patches.
    ties = coinciding(~unmatched)
    image = components(len(x), *ties)
    patch, facets = labels(*seam.faces, phase[surface.cells]), np.unique(seam.pairs[:, unmatched])
    memberships = np.unique(np.column_stack([image[nodes[facets]].ravel(), np.repeat(patch[facets], width)]), axis=0)
    on_edge = (np.bincount(memberships[:, 0], minlength=len(x)) > 1)[image]
    loose = coinciding(unmatched)
    image = components(len(x), *np.hstack([ties, loose[:, on_edge[loose].all(axis=0)]]))
    image = np.unique(image, return_index=True)[1][image]
    spread = _matrix(1.0, np.arange(len(x)), image, (len(x), len(x)))
    if not unmatched.any():
        return x, spread
    return x, spread @ _null_space(*_equations(seam, degree, image[nodes], patch, on_edge))


def _equations(seam: Seam, degree: int, nodes: Array, patch: Array, on_edge: Array) -> tuple[Any, Array]:
    """The equations ∫ ψ (u − u_opposite) dA = 0 as sparse rows, and the node that each belongs to.

    `nodes` has the nodes of each facet, and `on_edge` says whether each node belongs to several patches.
    """
    surface, width = seam.surface, nodes.shape[1]
    pairs, shifts = seam.pairs[:, seam.unmatched], seam.shifts[seam.unmatched]
    finer = seam.faces[1][pairs[0]]
    pairs, shifts = np.where(finer, pairs, pairs[::-1]), np.where(finer[:, None], shifts, -shifts)
    kept = seam.cover[pairs[0]] > 0.3  # a small contact beside a pore must not constrain a whole facet
    pairs, shifts = pairs[:, kept], shifts[kept]
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(shifts), _CHUNK))
    own, opposite = np.concatenate([_products(surface, degree, pairs[:, i], shifts[i]) for i in chunks], axis=1)
    facets, facet = np.unique(pairs[0], return_inverse=True)
    mass = np.zeros((len(facets), width, width))
    np.add.at(mass, facet, own)

    # ψ = weights mass⁻¹ φ, where the weight of a node is its area ∫ φ dA. That is zero at the vertices of a quadratic
    # triangle. Their functions get an arbitrary weight, and are not among the functions that add up to 1.
    areas = mass.sum(axis=2)
    weights, has_area = areas[:, :, None] * np.eye(width), np.ones(width, bool)
    if surface.shape == "triangle" and degree == 2:
        has_area[:3], weights[:, 3:, :3] = False, areas[:, None, :3] / 3
        weights[:, :3, :3] = areas.mean(axis=1)[:, None, None] * np.eye(3)
    row = labels(np.repeat(patch[facets], width), nodes[facets].ravel()).reshape(-1, width)
    shape = row.max() + 1, len(on_edge)
    equations = _matrix(weights, row[:, :, None], nodes[facets, None], shape) - _matrix(
        (weights @ np.linalg.inv(mass))[facet] @ opposite, row[facet, :, None], nodes[pairs[1], None], shape
    )
    if surface.dimension == 3 and degree == 2:
        covered = np.array([own.sum(axis=1), opposite.sum(axis=1)])
        equations += _slivers(seam, pairs, covered, nodes, row[facet, -1], shape)
    node, summed = np.zeros(shape[0], int), np.zeros(shape[0], bool)
    node[row], summed[row] = nodes[facets], has_area

    # The equation of a node on an edge is shared among the nearest inner nodes of its patch. If the patch is too narrow
    # to have inner nodes, the node keeps its equation.
    neighbours = _matrix(1.0, row[:, :, None], row[:, None], (shape[0], shape[0]))
    inner, waiting = ~on_edge[node], on_edge[node] & summed
    sharing, reach = _diagonal(inner), _diagonal(inner & summed)
    for _ in range(2):
        reach = reach @ neighbours
        total = reach.sum(axis=0)
        sharing += reach @ _diagonal(waiting / np.where(total > 0, total, np.inf))
        waiting &= total == 0
    return ((sharing + _diagonal(waiting)) @ equations)[inner | waiting], node[inner | waiting]


def _slivers(seam: Seam, pairs: Array, covered: Array, nodes: Array, row: Array, shape: tuple[int, int]) -> Any:
    """A correction to the equations for curved edges, since the facets were intersected as if all edges were straight.

    At a curved edge, one facet gains a sliver that its neighbour loses. Their errors in ∫ φ dA are added to the `row`
    of one pair at that edge, which makes the sum of the equations of a face exact. `covered` has the integrals without
    this correction, (2, pairs, nodes of a facet).
    """
    surface, element = seam.surface, lagrange(seam.surface.shape, 2)
    facets, first, facet = np.unique(pairs.ravel(), return_index=True, return_inverse=True)
    points, weights = basix.make_quadrature(element.cell_type, 6)
    shapes, x = element.tabulate(1, points)[..., 0], surface.nodes[facets] - surface.centres[facets, None]
    errors = (weights * np.linalg.norm(np.cross(shapes[1] @ x, shapes[2] @ x), axis=2)) @ shapes[0]
    np.subtract.at(errors, facet, covered.reshape(len(facet), -1))

    corners = lagrange(surface.shape, 1).tabulate(0, element.points)[0, :, :, 0]
    bent, place = np.nonzero(np.linalg.norm(x - corners @ x[:, : corners.shape[1]], axis=2) > surface.slack)
    edge = len(facets) + labels(seam.faces[0][facets[bent]], nodes[facets[bent], place])
    group = components(len(facets) + len(bent), bent, edge)[: len(facets)]
    traded = np.abs(np.bincount(group, errors.sum(axis=1)))[group] < 1e-8 * surface.areas[facets]  # false beside a pore
    kept = np.intersect1d(bent, np.flatnonzero(traded))
    side, pair = np.divmod(first, pairs.shape[1])
    target = row[pair[np.unique(group, return_index=True)[1]]][group]
    return _matrix(((1 - 2 * side)[:, None] * errors)[kept], target[kept, None], nodes[facets[kept]], shape)


def _products(surface: Surface, degree: int, pairs: Array, shifts: Array) -> Array:
    """The integrals ∫ φᵢ φⱼ dA over the intersection of each pair of facets, (2, pairs, nodes, nodes).

    φᵢ belongs to the first facet. φⱼ belongs to the first facet at index 0, and to the second facet at index 1.
    """
    simplex = basix.CellType.interval if surface.dimension == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(simplex, 2 * degree + 4 * (surface.shape == "quadrilateral"))
    corners, sizes = common_simplices(surface, pairs, shifts)
    pair, piece = np.nonzero(sizes)
    x = np.column_stack([1 - points.sum(axis=1), points]) @ corners[pair, piece]
    own = _shapes(surface, degree, pairs[0, pair], x)
    opposite = _shapes(surface, degree, pairs[1, pair], x + shifts[pair, None])
    weighted = (own * np.outer(sizes[pair, piece], weights / weights.sum())[..., None]).mT
    products = np.zeros((len(shifts), 2, own.shape[2], own.shape[2]))
    np.add.at(products, pair, np.stack([weighted @ own, weighted @ opposite], axis=1))
    return products.swapaxes(0, 1)


def _shapes(surface: Surface, degree: int, facets: Array, x: Array) -> Array:
    """The shape functions of each facet at its points x, (facets, points, nodes).

    The reference coordinates of the points are found by the Gauss-Newton method.
    """
    geometry, axes = lagrange(surface.shape, 2), surface.dimension - 1
    nodes, x = (points - surface.centres[facets, None] for points in (surface.nodes[facets], x))
    reference = np.tile(geometry.points.mean(axis=0), (*x.shape[:2], 1))
    for _ in range(10):
        mapped = geometry.tabulate(1, reference.reshape(-1, axes)).reshape(1 + axes, *x.shape[:2], -1) @ nodes
        tangents = np.moveaxis(mapped[1:], 0, 2)
        step = np.linalg.solve(tangents @ tangents.mT, tangents @ (x - mapped[0])[..., None])[..., 0]
        reference = (reference + step).clip(-0.5, 1.5)
        if np.abs(step).max() < 1e-10:
            break
    return lagrange(surface.shape, degree).tabulate(0, reference.reshape(-1, axes)).reshape(*x.shape[:2], -1)


def _null_space(equations: Any, node: Array) -> Any:
    """The matrix that gives all nodes in terms of the nodes that the equations leave free, by Gaussian elimination.

    Each equation is solved for its own `node`, unless another node has a much larger coefficient. Each round eliminates
    a set of equations in which none contains the unknown of another. The first round eliminates nearly all of them.
    """
    count = equations.shape[1]
    spread, random = _diagonal(np.ones(count)), np.random.default_rng(0)
    largest = abs(equations).max(axis=1).toarray()
    equations = _diagonal(1 / np.maximum(largest, 1e-3 * np.median(largest) + np.finfo(float).tiny)) @ equations
    while True:
        equations.data[np.abs(equations.data) < _ROUNDING] = 0.0
        equations.eliminate_zeros()
        needed = abs(equations).max(axis=1).toarray() > 1e-7  # the other equations are redundant
        if not needed.any():
            return spread
        equations, node = equations[needed], node[needed]
        rows, sizes = np.arange(len(node)), abs(equations)
        unknown = np.where(sizes[rows, node] > 0.1 * sizes.max(axis=1).toarray(), node, sizes.argmax(axis=1))
        first, second = equations[:, unknown].nonzero()
        turn, chosen = random.permutation(len(rows)), np.ones(len(rows), bool)
        chosen[np.where(turn[first] > turn[second], first, second)[first != second]] = False
        solved = _matrix(1 / equations[rows, unknown][chosen], unknown[chosen], rows[chosen], (count, len(rows)))
        step = (_diagonal(np.ones(count)) - solved @ equations) @ _diagonal(~np.isin(np.arange(count), unknown[chosen]))
        spread = spread @ step
        if chosen.all():
            return spread
        equations, node = equations[~chosen] @ step, node[~chosen]


def _matrix(values: Array | float, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    entries, i, j = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return scipy.sparse.csr_array((entries, (i, j)), shape=shape)


def _diagonal(values: Array) -> Any:
    return scipy.sparse.diags_array(values.astype(float), format="csr")
