"""Finds the faces, edges and points that a set of nodes covers, so that the set can be used as a boundary."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femvisco.arrays import Array
from femvisco.files.meshes.cell_types import Block

_SHARP = np.cos(np.radians(45))


class _Entities:
    """The distinct facets or edges of a mesh whose nodes are all `wanted`.

    Attributes:
        nodes: A row for each entity, with its vertices and then any mid-side nodes. Short rows repeat a node.
        vertices: The columns of `nodes` that hold the vertices.
        outer: Whether each entity belongs to only one cell. Such a facet is on the surface of the mesh.
    """

    def __init__(self, blocks: Sequence[Block], dimension: int, wanted: Array) -> None:
        are_facets = dimension == blocks[0].shape.dimension - 1
        parts = [(block, x) for block in blocks for x in (block.shape.facets if are_facets else block.shape.edges)]
        width, tables = max(len(corners) for _, corners in parts), []
        for block, corners in parts:
            columns = [*corners, *corners[-1:] * (width - len(corners))]
            columns += block.shape.edge_nodes(corners) if block.degree == 2 else []
            table = block.nodes[:, columns + columns[-1:] * (width * block.degree - len(columns))]
            tables.append(table[wanted[table].all(axis=1)])
        nodes = np.vstack(tables)
        keys = np.sort(nodes[:, :width], axis=1)
        keys[:, 1:][np.diff(keys, axis=1) == 0] = -1  # padding, or a collapsed edge
        whole = (keys >= 0).sum(axis=1) > dimension
        _, first, uses = np.unique(np.sort(keys[whole], axis=1), axis=0, return_index=True, return_counts=True)
        self.nodes, self.outer = nodes[whole][first], uses == 1
        self.vertices = self.nodes[:, :width]
        owners = np.repeat(np.arange(len(first)), nodes.shape[1])
        self._at_node = sparse.csr_array(
            (np.ones(len(owners), np.int8), (self.nodes.ravel(), owners)), shape=(len(wanted), len(first))
        )

    def within(self, members: Array) -> Array:
        """Return the rows of the entities whose nodes are all among `members`."""
        near = np.unique(self._at_node[members].indices)
        return near[np.isin(self.nodes[near], members).all(axis=1)]


def spanned_entities(points: Array, blocks: Sequence[Block], sets: dict[str, Array]) -> dict[str, list[Array]]:
    """For each node set, return the vertices of the facets, edges and points that consist of exactly its nodes.

    A set covers a facet if it has all the nodes of that facet. If the covered facets on the surface use all nodes of
    the set, they are the result. Otherwise the covered inner facets are added, and then edges and points for any
    remaining nodes. A set is left out if it has a mid-side node without the ends of its edge.
    """
    is_vertex, is_on_edge, wanted = np.zeros((3, len(points)), bool)
    for block in blocks:
        is_vertex[block.vertices] = True
        is_on_edge[block.nodes[:, : block.shape.node_counts[1]]] = True
    for members in sets.values():
        wanted[members] = True
    levels = [_Entities(blocks, dimension, wanted) for dimension in range(blocks[0].shape.dimension - 1, 0, -1)]
    spanned = {}
    for name, members in sets.items():
        left, parts = members[is_on_edge[members]], []
        for entities in levels:
            rows = entities.within(members)
            if entities is not levels[0]:
                rows = rows[np.isin(entities.nodes[rows], left).any(axis=1)]
            elif np.isin(left, entities.nodes[rows[entities.outer[rows]]]).all():
                rows = rows[entities.outer[rows]]
                if (
                    points.shape[1] == 3 and blocks[0].degree == 1
                ):  # with mid-side nodes, no facet is covered by accident
                    rows = rows[~_is_covered_by_accident(points, entities.vertices[rows])]
            left = np.setdiff1d(left, entities.nodes[rows])
            parts.append(entities.vertices[rows])
        if is_vertex[left].all() and (parts := [part for part in (*parts, left[:, None]) if len(part)]):
            spanned[name] = parts
    return spanned


def _is_covered_by_accident(points: Array, faces: Array) -> Array:
    """Whether each face is a triangle that has only two neighbours among `faces`, and meets both at a sharp angle.

    A set with the nodes of two sides of a block also covers such a triangle in the corner of a third side, although the
    user did not mean it. A triangle is kept if it has a node that no other kept face has.
    """
    x = points[faces]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    # Sort the edges of all faces. Two equal edges in a row then give a pair of neighbours.
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=2)).reshape(-1, 2)
    order = np.lexsort(edges.T)
    order = order[edges[order, 0] != edges[order, 1]]
    shared = np.flatnonzero((edges[order[1:]] == edges[order[:-1]]).all(axis=1))
    pairs = np.array([order[shared], order[shared + 1]]) // faces.shape[1]
    lengths = np.linalg.norm(normals, axis=1)
    sharp = np.abs(normals[pairs].prod(axis=0).sum(axis=1)) < _SHARP * lengths[pairs].prod(axis=0)
    neighbours, folds = (np.bincount(x.ravel(), minlength=len(faces)) for x in (pairs, pairs[:, sharp]))
    suspect = (faces[:, 2] == faces[:, -1]) & (neighbours == 2) & (folds == 2)
    return suspect & np.isin(faces, faces[~suspect]).all(axis=1)
