"""The rigid motions that a structure's supports leave free."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import dolfinx
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from femvisco.arrays import Array
from femvisco.errors import InputError, show_point
from femvisco.fem.dirichlet import DirichletConditions
from femvisco.fem.kinematics import Kinematics


class _Hold(NamedTuple):
    """How firmly the supports hold each connected piece of a mesh.

    Attributes:
        piece: Of each node.
        x: The nodes, moved and scaled so that the supports lie about the origin.
        stopped: For each piece, the Gram matrix of its rigid motions on the supports: (pieces, motions, motions).
        weak: For each piece, the eigenvalue of that matrix up to which a motion is free.
    """

    piece: Array
    x: Array
    stopped: Array
    weak: Array


def require_held(space: Any, kinematics: Kinematics, supports: DirichletConditions) -> None:
    """Refuse a structure without inertia of which any piece can move rigidly."""
    comm, dimension, x = space.mesh.comm, space.dofmap.bs, space.tabulate_dof_coordinates()
    piece, _, stopped, weak = _hold(space, kinematics, supports)
    pieces, values = len(stopped), np.linalg.eigvalsh(stopped)
    for loose in np.flatnonzero(values[:, 0] <= weak)[:1]:
        shifts = [
            name for shift in kinematics.rigid_motions(np.zeros((1, 3)))[:, 0] for name in np.array([*"xyz"])[shift > 0]
        ]
        sliding = [axis for axis, hold in zip(shifts, np.diag(stopped[loose]), strict=False) if hold <= weak[loose]]
        slides = np.linalg.eigvalsh(stopped[loose, : len(shifts), : len(shifts)])[0] <= weak[loose]
        motion = f"move along {' and '.join(sliding)}" if sliding else "slide" if slides else "rotate"
        what = "the bar" if dimension == 1 else "the structure"
        if pieces > 1:
            where = np.vstack(comm.allgather(x[piece == loose][:1]))[0, :dimension]
            what = f"the mesh has {pieces} separate pieces, and the loose island at {show_point(where)}"
        raise InputError(
            f"boundary: {what} is free to {motion}, since nothing holds it. "
            "Add a [[boundary]] with a displacement, or give a density above 0."
        )


def loose_motions(space: Any, kinematics: Kinematics, supports: DirichletConditions) -> Iterator[Array]:
    """Each rigid motion that is free, on this rank's own unknowns."""
    (piece, x, stopped, weak), owned = _hold(space, kinematics, supports), space.dofmap.index_map.size_local
    motions = kinematics.rigid_motions(x[:owned])[:, :, : space.dofmap.bs]
    for number, (values, mixes) in enumerate(zip(*space.mesh.comm.bcast(np.linalg.eigh(stopped)), strict=True)):
        for mix in mixes.T[values <= weak[number]]:
            motion = (np.tensordot(mix, motions, axes=1) * (piece[:owned, None] == number)).ravel()
            supports.add(motion, -supports.of(motion))
            yield motion


def _hold(space: Any, kinematics: Kinematics, supports: DirichletConditions) -> _Hold:
    comm, dimension = space.mesh.comm, space.dofmap.bs
    piece, pieces = _pieces(space)
    x = space.tabulate_dof_coordinates()
    nodes = supports.nodes
    held = np.vstack(
        comm.allgather(np.vstack([x[nodes].min(axis=0, initial=np.inf), x[nodes].max(axis=0, initial=-np.inf)]))
    )
    held = held[np.isfinite(held).all(axis=1)]
    centre, reach = (held.mean(axis=0), np.ptp(held, axis=0).max() or 1.0) if len(held) else (0.0, 1.0)
    motions = kinematics.rigid_motions((x[nodes] - centre) / reach)[:, :, :dimension]
    motions = np.einsum("mnd,nd->nm", motions, supports.directions)
    stopped = np.zeros((pieces, motions.shape[1], motions.shape[1]))
    np.add.at(stopped, piece[nodes], motions[:, :, None] * motions[:, None, :])
    stopped = comm.allreduce(stopped)
    # The facets of a round roller hinder a rotation a little, by the error of their normals.
    weak = (1e-5 if supports.curved else 1e-13) * np.linalg.eigvalsh(stopped)[:, -1]
    return _Hold(piece, (x - centre) / reach, stopped, weak)


def _pieces(space: Any) -> tuple[Array, int]:
    """The connected piece of each node, numbered over all ranks, and the number of pieces."""
    comm, cells, index_map = space.mesh.comm, space.dofmap.list, space.dofmap.index_map
    count, local = _components(index_map.size_local + index_map.num_ghosts, cells[:, :1], cells)
    counts = comm.allgather(count)
    local = local + sum(counts[: comm.rank])
    owners = dolfinx.la.vector(index_map)
    owners.array[:] = local
    owners.scatter_forward()
    ghosts = slice(index_map.size_local, None)
    links = np.vstack(comm.allgather(np.unique(np.column_stack([local[ghosts], owners.array[ghosts]]), axis=0)))
    count, merged = _components(sum(counts), *links.T.astype(int))
    return merged[local], count


def _components(size: int, first: Array, second: Array) -> tuple[int, Array]:
    first, second = (side.ravel() for side in np.broadcast_arrays(first, second))
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)
