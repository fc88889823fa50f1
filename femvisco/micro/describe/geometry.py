"""Which nodes of a periodic cell are the same node, and whether a mesh can be such a cell."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from femvisco.arrays import Array
from femvisco.errors import InputError, show_point
from femvisco.fem.meshdata import SHAPES, MeshData

_SLACK = 1e-6  # nodes this close, relative to the cell's size, coincide


def on_faces(x: Array, corners: Array) -> tuple[Array, Array]:
    """Whether each coordinate of the points x is on the cell's lower face, and on its upper face."""
    slack = _SLACK * np.ptp(corners, axis=0)
    return x <= corners[0] + slack, x >= corners[1] - slack


def periodic_images(x: Array, corners: Array) -> Array:
    """For each point, the first of the points that periodicity makes one with it."""
    lower, upper = on_faces(x, corners)
    outer, first = np.flatnonzero((lower | upper).any(axis=1)), np.arange(len(x))
    if len(outer):
        wrapped = np.where(lower | upper, 0.0, (x - corners[0]) / np.ptp(corners, axis=0))[outer]
        _, near = KDTree(wrapped).query(wrapped, 2 ** x.shape[1], distance_upper_bound=2 * _SLACK)
        first[outer] = outer[near.min(axis=1)]
    return first


def require_matching_faces(x: Array, corners: Array) -> None:
    """Refuse nodes on a face that have no partner on the opposite one."""
    lower, upper = on_faces(x, corners)
    for axis, name in enumerate("xyz"[: x.shape[1]]):
        faces = [x[face[:, axis]] for face in (lower, upper)]
        flat = [np.delete(face, axis, axis=1) for face in faces]
        gaps = np.concatenate([KDTree(flat[1 - side]).query(flat[side])[0] for side in (0, 1)])
        if gaps.max() > _SLACK * np.delete(np.ptp(corners, axis=0), axis).min():
            worst = show_point(np.vstack(faces)[gaps.argmax()])
            raise InputError(
                f"the faces {name} = {corners[0, axis]:g} and {name} = {corners[1, axis]:g} do not match: they have "
                f"{len(faces[0])} and {len(faces[1])} nodes, and the one at {worst} "
                f"is {gaps.max():.3g} from any opposite it. Mesh them alike, as with Gmsh's setPeriodic."
            )


def cell_volumes(mesh: MeshData) -> Array:
    """The volume of each cell of a whole mesh."""
    import basix

    from femvisco.fem.bindings import from_vtk_order

    kind = basix.CellType[mesh.shape]
    points, weights = basix.make_quadrature(kind, 2 * mesh.degree + 2)
    element = basix.create_element(basix.ElementFamily.P, kind, mesh.degree, basix.LagrangeVariant.equispaced)
    nodes = mesh.points[mesh.cells[:, from_vtk_order(mesh.shape, element.dim)]]
    gradients = element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    return weights @ np.array([np.abs(np.linalg.det(gradient @ nodes)) for gradient in gradients])


def require_box(mesh: MeshData, corners: Array) -> None:
    """Refuse an outline that meets a side of its bounding box only in a corner, as a hexagon does."""
    _, vertices, facet_vertices = SHAPES[mesh.shape]
    on_side = on_faces(mesh.points, corners)[0][mesh.cells[:, :vertices]].sum(axis=1).max(axis=0)
    for axis in np.flatnonzero(on_side < facet_vertices)[:1]:
        raise InputError(
            f"the mesh meets the sides of its bounding box across {'xyz'[axis]} only in corners or edges, so its "
            "outline is not a box. The rest of the box would be taken for pores. Mesh a rectangular period: for a "
            'hexagonal array that is 1 by √3, or use model = "fibres".'
        )


def require_connected(mesh: MeshData, corners: Array) -> None:
    """Refuse a cell that falls apart. Elements hold together where they share a whole facet, also across the faces."""
    _, vertices, facet_vertices = SHAPES[mesh.shape]
    images = periodic_images(mesh.points, corners)
    if (images == np.arange(len(images))).all():
        raise InputError("the solid is a loose island, which touches no copy of itself. Check which phase is void.")
    nodes = images[mesh.cells[:, :vertices]]
    rows = np.repeat(np.arange(len(nodes)), vertices)
    touches = scipy.sparse.csr_array((np.ones(nodes.size, np.int8), (rows, nodes.ravel())))
    pieces, piece = connected_components(touches @ touches.T >= facet_vertices, directed=False)
    if pieces > 1:
        island = np.flatnonzero(piece == np.bincount(piece).argmin())
        raise InputError(
            f"the cell is in {pieces} pieces: a loose island of {len(island)} cells lies at "
            f"{show_point(mesh.points[mesh.cells[island[0]]].mean(axis=0))}. Remove it, join it to its neighbours "
            "through shared nodes, or fill the pores with a soft material."
        )
