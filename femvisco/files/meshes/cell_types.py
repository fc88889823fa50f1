"""The shapes of the cells in mesh files, with their nodes in VTK's order."""

from dataclasses import dataclass

from femvisco.arrays import Array

type _Corners = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Shape:
    """A reference cell.

    A cell of order 2 has its vertices and then a node on each edge. A complete one also has a node at each of the
    `centres`, which a serendipity cell lacks.

    Attributes:
        edges: The vertices of each edge.
        facets: The vertices of each facet, in the order of Abaqus's S1, S2, and so on. Their normals point inward.
        centres: The vertices around the centre of each four-sided face, and around that of a hexahedron.
    """

    name: str
    plural: str
    dimension: int
    vertices: int
    edges: _Corners = ()
    facets: _Corners = ()
    centres: _Corners = ()

    @property
    def node_counts(self) -> tuple[int, int, int]:
        """The numbers of nodes of the linear, the serendipity and the complete quadratic cell."""
        serendipity = self.vertices + len(self.edges)
        return self.vertices, serendipity, serendipity + len(self.centres)

    def edge_nodes(self, corners: tuple[int, ...]) -> list[int]:
        """List the mid-side nodes of the edges that join these vertices."""
        return [node for node, edge in enumerate(self.edges, self.vertices) if set(edge) <= set(corners)]


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape and order, with their nodes as (cells, nodes of a cell)."""

    shape: Shape
    nodes: Array

    @property
    def degree(self) -> int:
        return 1 if self.nodes.shape[1] == self.shape.vertices else 2

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : self.shape.vertices]


def _shape(name: str, plural: str, dimension: int, vertices: int, *lists: str) -> Shape:
    """Make a shape from texts for its edges, facets and centres. Each word is one of them, and each digit a vertex."""
    corners = (tuple(tuple(map(int, word)) for word in text.split()) for text in lists)
    return Shape(name, plural, dimension, vertices, *corners)


POINT = _shape("point", "points", 0, 1)
LINE = _shape("interval", "edges", 1, 2, "01", "0 1")
TRIANGLE = _shape("triangle", "triangles", 2, 3, "01 12 20", "01 12 20")
QUADRILATERAL = _shape("quadrilateral", "quadrilaterals", 2, 4, "01 12 23 30", "01 12 23 30", "0123")
TETRAHEDRON = _shape("tetrahedron", "tetrahedra", 3, 4, "01 12 20 03 13 23", "012 031 132 230")
PYRAMID = _shape("pyramid", "pyramids", 3, 5, "01 12 23 30 04 14 24 34", "0123 041 142 243 340", "0123")
PRISM = _shape("prism", "prisms", 3, 6, "01 12 20 34 45 53 03 14 25", "012 354 0341 1452 2530", "0143 1254 2035")
HEXAHEDRON = _shape(
    "hexahedron",
    "hexahedra",
    3,
    8,
    "01 12 23 30 45 56 67 74 04 15 26 37",
    "0123 4765 0451 1562 2673 3740",
    "0374 1265 0154 3267 0123 4567 01234567",
)

MESHIO_SHAPES = {
    "vertex": POINT,
    "line": LINE,
    "triangle": TRIANGLE,
    "quad": QUADRILATERAL,
    "tetra": TETRAHEDRON,
    "pyramid": PYRAMID,
    "wedge": PRISM,
    "hexahedron": HEXAHEDRON,
}
"""The shapes by meshio's names. For a higher order meshio appends the number of nodes, as in "tetra10"."""
