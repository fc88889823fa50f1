"""Uniform refinement of a whole mesh, which keeps its curved outline and the pairing of its periodic faces."""

import itertools

import basix
import numpy as np

from femvisco.arrays import Array
from femvisco.fem.algebra.bindings import from_vtk_order
from femvisco.fem.mesh.meshdata import MeshData

# The children of a simplex. A number is a vertex, and two numbers are the middle between them.
_SIMPLICES = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, 01 02 03 13, 02 01 12 13, 02 03 13 23, "
    "12 02 13 23",
}


def subdivided(mesh: MeshData) -> MeshData:
    """Split each element into four in 2D, or into eight in 3D. Groups of facets are dropped."""
    kind = basix.CellType[mesh.shape]
    linear, own = (
        basix.create_element(basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced)
        for degree in (1, mesh.degree)
    )
    order, children = from_vtk_order(mesh.shape, own.dim), _children(mesh.shape, basix.geometry(kind))
    places = (linear.tabulate(0, own.points)[0, :, :, 0] @ children).reshape(-1, mesh.dimension)
    parents = mesh.cells[:, order]
    points = own.tabulate(0, places)[0, :, :, 0] @ mesh.points[parents]
    # A node is known by its weights of the vertices around it, since the two sides of a crack have the same places.
    weights = np.rint(64 * linear.tabulate(0, places)[0, :, :, 0]).astype(np.uint64)
    labels = np.random.default_rng(0).integers(2**64, size=len(mesh.points), dtype=np.uint64)
    _, first, nodes = np.unique(labels[parents[:, : linear.dim]] @ weights.T, return_index=True, return_inverse=True)
    count = len(children)
    groups = {name: (count * rows[:, None] + np.arange(count)).ravel() for name, rows in mesh.cell_groups.items()}
    cells = nodes.reshape(-1, own.dim)[:, np.argsort(order)]
    return MeshData(mesh.shape, points.reshape(-1, mesh.dimension)[first], cells, groups, degree=mesh.degree)


def _children(shape: str, vertices: Array) -> Array:
    """The vertices of each child in the reference element, (children, vertices, dimension)."""
    if shape not in _SIMPLICES:
        return np.array([(vertices + shift) / 2 for shift in itertools.product((0, 1), repeat=vertices.shape[1])])
    pairs = [[list(map(int, pair)) for pair in child.split()] for child in _SIMPLICES[shape].split(",")]
    return vertices[np.array(pairs)].mean(axis=2)
