"""Converts cells that the solver does not support into cells that it supports.

Serendipity cells get their missing nodes. Other cells are split into simplices by the rule of Dompierre, Labbé,
Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into tetrahedra" (1999): the vertices are ranked,
each four-sided face is cut through its lowest vertex, and each cell's lowest vertex is joined to the facets that do
not contain it. Neighbours then cut the face between them in the same way.

Checkpoints store their data by cell, so the order of the resulting cells must not change.
"""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError, show_point
from femvisco.files.meshes.cell_types import TETRAHEDRON, TRIANGLE, Block, Shape

_SLOPE = np.array([1.0, 0.7548776662466927, 0.5698402909980532])  # irrational, so no two nodes of a grid are level


def add_centre_nodes(points: Array, blocks: Sequence[Block]) -> tuple[Array, list[Block]]:
    """Add the missing centre nodes to cells of order 2, at the positions that the serendipity shape functions give.

    At the centre of a face, each of the 4 mid-side nodes has the weight 1/2. At the centre of a hexahedron, each of the
    12 has the weight 1/4. In both cases each vertex has the weight -1/4. Neighbours share the node of a common face.
    """
    tables = [
        np.pad(block.nodes, ((0, 0), (0, block.shape.node_counts[2] - block.nodes.shape[1])), constant_values=-1)
        for block in blocks
    ]
    for size, edge_weight in ((4, 1 / 2), (8, 1 / 4)):
        columns, keys, places = [], [], []
        for block, table in zip(blocks, tables, strict=True):
            for column, corners in enumerate(block.shape.centres, block.shape.node_counts[1]):
                if len(corners) == size:
                    on_edges = points[table[:, block.shape.edge_nodes(corners)]].sum(axis=1)
                    places.append(edge_weight * on_edges - points[table[:, corners]].sum(axis=1) / 4)
                    keys.append(np.sort(table[:, corners], axis=1))
                    columns.append(table[:, column])
        if not any((column < 0).any() for column in columns):
            continue
        _, first, same = np.unique(np.vstack(keys), axis=0, return_index=True, return_inverse=True)
        node = np.full(len(first), -1)
        np.maximum.at(node, same, np.concatenate(columns))  # a complete neighbour may have the node already
        new = np.flatnonzero(node < 0)
        node[new] = len(points) + np.arange(len(new))
        points = np.vstack([points, np.vstack(places)[first[new]]])
        for entries, found in zip(columns, np.split(node[same], np.cumsum(list(map(len, columns)))), strict=False):
            entries[:] = found
    return points, [Block(block.shape, table) for block, table in zip(blocks, tables, strict=True)]


def rank_nodes(points: Array) -> Array:
    """Rank the nodes by their position along an oblique direction.

    A translation does not change this order, so opposite faces of a periodic cell are cut in the same way.
    """
    return np.argsort(np.argsort((points - points.min(axis=0)) @ _SLOPE[: points.shape[1]], kind="stable"))


def split_cells(points: Array, block: Block, ranks: Array) -> tuple[Array, Array]:
    """Split linear or complete quadratic cells. Return the nodes of the simplices, and the cell of each simplex."""
    shape, vertices = block.shape, block.vertices
    simplex = TRIANGLE if shape.dimension == 2 else TETRAHEDRON
    if shape is simplex:
        return block.nodes, np.arange(len(vertices))
    apex = _flattest_corner(points[vertices]) if shape.dimension == 2 else ranks[vertices].argmin(axis=1)
    # Join the apex to each facet that does not contain it. `pieces` holds local numbers of vertices.
    pieces, owners = [], []
    for facet in map(np.array, shape.facets):
        rows = np.flatnonzero((vertices[:, facet] != np.take_along_axis(vertices, apex[:, None], 1)).all(axis=1))
        bases = np.tile(facet, (len(rows), 1))
        for base in _halves(bases, ranks[vertices[rows][:, facet]]) if len(facet) == 4 else [bases]:
            pieces.append(np.column_stack([base, apex[rows]]))
            owners.append(rows)
    order = np.argsort(np.concatenate(owners), kind="stable")
    local, parents = np.vstack(pieces)[order], np.concatenate(owners)[order]
    whole = ~is_collapsed(vertices[parents[:, None], local])
    local, parents = local[whole], parents[whole]
    if block.degree == 1:
        _require_unfolded(points[vertices[parents[:, None], local]], parents)
    else:
        start, end = np.transpose(simplex.edges)
        local = np.hstack([local, _nodes_between(shape)[local[:, start], local[:, end]]])
    return block.nodes[parents[:, None], local], parents


def split_faces(faces: Array, ranks: Array) -> Array:
    """Cut four-sided faces into triangles, in the same way as `split_cells`."""
    triangles = np.vstack(_halves(faces, ranks[faces]))
    return triangles[~is_collapsed(triangles)]


def is_collapsed(vertices: Array) -> Array:
    """Whether each row repeats a vertex, like a hexahedron that is collapsed to a prism."""
    return (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)


def _halves(faces: Array, ranks: Array) -> list[Array]:
    """Cut each face into two triangles, along the diagonal through its lowest vertex."""
    turned = np.take_along_axis(faces, (ranks.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def _flattest_corner(x: Array) -> Array:
    """Find the corner of each quadrilateral, (cells, 4, 2), that spans the smallest triangle with its neighbours.

    In 2D the diagonal is not shared with another cell. It can start at this corner, which avoids a thin triangle.
    """
    areas = np.linalg.det(np.stack([np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x], axis=2))
    total = areas.sum(axis=1, keepdims=True)
    return np.round(areas / np.where(total, total, 1), 6).argmin(axis=1)


def _nodes_between(shape: Shape) -> Array:
    """Tabulate the node halfway between each pair of vertices of a complete quadratic cell."""
    table = np.zeros((shape.vertices, shape.vertices), int)
    for node, corners in reversed(list(enumerate(shape.edges + shape.centres, shape.vertices))):
        table[np.ix_(corners, corners)] = node  # an edge overwrites a face, and a face overwrites the cell
    return table


def _require_unfolded(x: Array, parents: Array) -> None:
    """Refuse a cell whose simplices, (simplices, vertices, dimension), do not all have the same orientation."""
    volumes = np.linalg.det(x[:, 1:] - x[:, :1])
    total = np.bincount(parents, volumes)[parents]
    for folded in x[volumes * np.sign(total) <= 1e-9 * np.abs(total)][:1]:
        raise InputError(
            f"the cell near {show_point(folded.mean(axis=0))} is too distorted to be split into simplices. Mesh that "
            "part more finely, or mesh the whole with one kind of cell."
        )
