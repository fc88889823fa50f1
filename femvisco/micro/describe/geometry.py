"""Checks on the mesh of a periodic cell, and the search for nodes that are periodic copies of each other."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.mesh.meshdata import SHAPES, MeshData

_SLACK = 1e-6  # nodes coincide if they are this close, relative to the size of the cell


def on_faces(x: Array, corners: Array) -> tuple[Array, Array]:
    """Whether each coordinate of the points x is on the cell's lower face, and on its upper face."""
    slack = _SLACK * np.ptp(corners, axis=0)
    return x <= corners[0] + slack, x >= corners[1] - slack


def periodic_images(x: Array, corners: Array) -> Array:
    """For each point, the lowest index among that point and its periodic copies."""
    lower, upper = on_faces(x, corners)
    outer, first = np.flatnonzero((lower | upper).any(axis=1)), np.arange(len(x))
    if len(outer):
        wrapped = np.where(lower | upper, 0.0, (x - corners[0]) / np.ptp(corners, axis=0))[outer]
        _, near = KDTree(wrapped).query(wrapped, 2 ** x.shape[1], distance_upper_bound=2 * _SLACK)
        first[outer] = outer[near.min(axis=1)]
    return first


def faces_match(x: Array, corners: Array) -> bool:
    """Whether each node on a face of the box has a partner on the opposite one."""
    lower, upper = on_faces(x, corners)
    for axis in range(x.shape[1]):
        flat = [np.delete(x[face[:, axis]], axis, axis=1) for face in (lower, upper)]
        gaps = np.concatenate([KDTree(flat[1 - side]).query(flat[side])[0] for side in (0, 1)])
        if gaps.max() > _SLACK * np.delete(np.ptp(corners, axis=0), axis).min():
            return False
    return True


def cell_volumes(mesh: MeshData) -> Array:
    """The volume of each element of a whole mesh."""
    import basix

    from femvisco.fem.algebra.bindings import from_vtk_order

    kind = basix.CellType[mesh.shape]
    points, weights = basix.make_quadrature(kind, 2 * mesh.degree + 2)
    element = basix.create_element(basix.ElementFamily.P, kind, mesh.degree, basix.LagrangeVariant.equispaced)
    nodes = mesh.points[mesh.cells[:, from_vtk_order(mesh.shape, element.dim)]]
    gradients = element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    return weights @ np.array([np.abs(np.linalg.det(gradient @ nodes)) for gradient in gradients])


def is_periodic_box(mesh: MeshData, corners: Array) -> bool:
    """Whether the mesh has facets on all sides of the box (unlike a hexagon), and the nodes on opposite sides match."""
    _, vertices, facet_vertices = SHAPES[mesh.shape]
    on_side = on_faces(mesh.points, corners)[0][mesh.cells[:, :vertices]].sum(axis=1).max(axis=0)
    return bool(on_side.min() >= facet_vertices) and faces_match(mesh.points, corners)


def has_solid_corner(mesh: MeshData, corners: Array) -> bool:
    """Whether a node lies on the lower corner of the box."""
    return bool(on_faces(mesh.points, corners)[0].all(axis=1).any())


def diagonals_match(mesh: MeshData, corners: Array) -> bool:
    """Whether opposite faces are divided into the same triangles. Their nodes must already match."""
    if mesh.shape != "tetrahedron":
        return True
    images, cells = periodic_images(mesh.points, corners), mesh.cells[:, :4]

    def triangles(on_face: Array) -> set[tuple[int, ...]]:
        touching = cells[on_face[cells].sum(axis=1) == 3]
        return set(map(tuple, np.sort(images[touching[on_face[touching]]].reshape(-1, 3)).tolist()))

    lower, upper = on_faces(mesh.points, corners)
    return all(triangles(lower[:, axis]) == triangles(upper[:, axis]) for axis in range(3))


def is_one_piece(mesh: MeshData, corners: Array) -> bool:
    """Whether all elements of a box are connected.

    Two elements are connected if they share a whole facet, also across opposite faces of the cell.
    """
    _, vertices, facet_vertices = SHAPES[mesh.shape]
    images = periodic_images(mesh.points, corners)
    if (images == np.arange(len(images))).all():
        raise InputError("the solid is a loose island, which touches no copy of itself. Check which phase is void.")
    nodes = images[mesh.cells[:, :vertices]]
    rows = np.repeat(np.arange(len(nodes)), vertices)
    touches = scipy.sparse.csr_array((np.ones(nodes.size, np.int8), (rows, nodes.ravel())))
    return bool(connected_components(touches @ touches.T >= facet_vertices, directed=False)[0] == 1)
