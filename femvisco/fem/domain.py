"""A distributed DOLFINx mesh with its named groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from femvisco.arrays import Array
from femvisco.errors import InputError, suggest
from femvisco.fem.meshdata import SHAPES, MeshData, match_groups

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh without ghost cells.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_groups: For each name, this rank's cells.
        boundaries: For each name, each dimension in it, highest first, and this rank's faces, edges or points.
        is_box: Whether the boundaries are the sides of a box.
    """

    mesh: Any
    cell_groups: Mapping[str, Array]
    boundaries: Mapping[str, list[tuple[int, Array]]]
    is_box: bool = False

    @property
    def comm(self) -> MPI.Intracomm:
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim

    @property
    def cell_count(self) -> int:
        """The number of cells on this rank."""
        return self.mesh.topology.index_map(self.dimension).size_local

    def bounds(self) -> Array:
        """The lower and upper corner of the whole mesh, (2, 3)."""
        x = self.mesh.geometry.x
        corners = np.array(self.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))
        return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])

    def boundary(self, where: str) -> list[tuple[int, Array]]:
        """The boundary of that name, in any letter case."""
        for name in sorted(self.boundaries, key=lambda name: name != where):
            if name.casefold() == where.casefold():
                return self.boundaries[name]
        kind, label = ("side", "Sides") if self.is_box else ("boundary group", "Boundary groups")
        raise InputError(f'where = "{where}" is not a {kind} of this mesh. {suggest(where, self.boundaries, label)}')

    def regions(self, names: Iterable[str]) -> list[Array]:
        """The cells of the named groups, which must cover the mesh once."""
        return match_groups(self.cell_groups, list(names), self.cell_count, self.comm.allreduce)


def create_domain(comm: MPI.Intracomm, share: MeshData, *, is_box: bool = False) -> Domain:
    """Distribute the ranks' shares of a mesh."""
    dimension, vertices, _ = SHAPES[share.shape]
    element = basix.ufl.element("Lagrange", share.shape, share.degree, shape=(dimension,))
    cells = share.cells[:, dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(share.shape), share.cells.shape[1])]
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), share.points)

    nodes = comm.allreduce(len(share.points))

    # Disjoint groups travel together, as tags; a cell in several groups takes a round for each.
    names = list(share.cell_groups)
    cell_groups: dict[str, Array] = {}
    repeats = np.bincount(np.concatenate([np.zeros(0, int), *share.cell_groups.values()]), minlength=1)
    overlapping = comm.allreduce(int(repeats.max()), MPI.MAX) > 1
    for batch in [[name] for name in names] if overlapping else [names] * bool(names):
        members = [cells[share.cell_groups[name], :vertices] for name in batch]
        cell_groups.update(zip(batch, _find(mesh, nodes, dimension, members), strict=True))

    boundaries = {}
    for name, entities in share.facet_groups.items():
        widths = 1 + np.count_nonzero(np.diff(entities, axis=1), axis=1)
        present = sorted(set().union(*comm.allgather(set(widths.tolist()))) or {entities.shape[1]}, reverse=True)
        parts = [(min(width - 1, 2), entities[widths == width, :width]) for width in present]
        boundaries[name] = [(of, _find(mesh, nodes, of, [members])[0]) for of, members in parts]
    domain = Domain(mesh, cell_groups, boundaries)
    return Domain(mesh, cell_groups, _sides(domain), is_box=True) if is_box else domain


def _find(mesh: Any, nodes: int, dimension: int, groups: Sequence[Array]) -> list[Array]:
    """This rank's numbers of entities that any rank names by their vertices, numbered below `nodes`."""
    tags = np.repeat(np.arange(len(groups), dtype=np.int32), [len(group) for group in groups])
    mesh.topology.create_entities(dimension)
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    entities = np.ascontiguousarray(np.concatenate(groups), dtype=np.int64)
    # The Python wrapper of this function aborts on a numbering that has nodes which no cell uses.
    geometry = mesh.geometry
    layout = geometry.cmaps[0].create_dof_layout(), geometry.dofmaps[0]
    entities, tags = dolfinx.cpp.io.distribute_entity_data(
        mesh.topology._cpp_object, geometry.input_global_indices, nodes, *layout, dimension, entities, tags
    )
    listed = dolfinx.graph.adjacencylist(entities.astype(np.int32))
    found = dolfinx.mesh.meshtags_from_entities(mesh, dimension, listed, tags)
    order = np.argsort(found.values, kind="stable")
    return np.split(found.indices[order], np.searchsorted(found.values[order], np.arange(1, len(groups))))


def _sides(domain: Domain) -> dict[str, list[tuple[int, Array]]]:
    facet, corners = domain.dimension - 1, domain.bounds()
    sides = {}
    for axis, names in enumerate(SIDES[: domain.dimension]):
        slack = 1e-12 * (corners[1, axis] - corners[0, axis])
        for name, level in zip(names, corners[:, axis], strict=True):

            def on_side(x: Array, axis: int = axis, level: float = level, slack: float = slack) -> Array:
                return np.abs(x[axis] - level) <= slack

            sides[name] = [(facet, dolfinx.mesh.locate_entities_boundary(domain.mesh, facet, on_side))]
    return sides
