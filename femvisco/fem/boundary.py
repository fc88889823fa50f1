"""Prescribed displacements and applied forces, on this rank's unknowns."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from femvisco.arrays import Array
from femvisco.errors import InputError, located
from femvisco.fem.domain import Domain
from femvisco.fem.jit import compile_form
from femvisco.fem.loads import Load
from femvisco.fem.problem import Boundary, Problem


class Supports:
    """The prescribed displacements.

    Attributes:
        dofs: The prescribed unknowns that this rank owns, ascending.
        names: The boundaries that prescribe any.
    """

    def __init__(self, domain: Domain, space: Any, boundaries: Sequence[Boundary]) -> None:
        dimension, owned = domain.dimension, space.dofmap.index_map.size_local
        x = space.tabulate_dof_coordinates()
        holder = np.full((owned, dimension), -1, np.int32)
        loads: list[tuple[Load, int]] = []  # each with its place among the reactions
        spellings: dict[str, str] = {}
        for number, boundary in enumerate(boundaries, start=1):
            with located(f"boundary {number}"):
                nodes = np.concatenate(
                    [fem.locate_dofs_topological(space, *part) for part in domain.boundary(boundary.where)]
                )
            for axis, load in boundary.displacement.items():
                spellings.setdefault(boundary.where.casefold(), boundary.where)
                holder[nodes[nodes < owned], axis] = len(loads)
                loads.append((load, list(spellings).index(boundary.where.casefold()) * dimension + axis))
        self.names = list(spellings.values())
        self.dofs = np.flatnonzero(holder >= 0)
        holder = holder.ravel()[self.dofs]
        self._reaction_places = np.array([place for _, place in loads], np.intp)[holder]
        self._reaction_count = len(self.names) * dimension
        self._values = np.zeros(len(self.dofs))
        rows = [np.flatnonzero(holder == number) for number in range(len(loads))]
        self._parts = [
            (load, mine, x[self.dofs[mine] // dimension].T)
            for (load, _), mine in zip(loads, rows, strict=True)
            if len(mine)
        ]

    def at(self, t: float) -> Array:
        """The values of `dofs`; valid until the next call."""
        for load, rows, x in self._parts:
            self._values[rows] = load(t, x)
        return self._values

    def totals(self, reactions: Array) -> Array:
        """This rank's part of the force on each boundary and axis, from the forces on `dofs`."""
        return np.bincount(self._reaction_places, reactions, self._reaction_count)


class Forces:
    """Body forces, tractions and pressures."""

    def __init__(self, domain: Domain, space: Any, problem: Problem) -> None:
        mesh, test = domain.mesh, ufl.TestFunction(space)
        everywhere = domain.dimension, np.arange(domain.cell_count, dtype=np.int32)
        terms = [(load, test[axis], ufl.dx, everywhere) for axis, load in problem.body_force.items()]
        for number, boundary in enumerate(problem.boundaries, start=1):
            works = [(load, test[axis]) for axis, load in boundary.traction.items()]
            if boundary.pressure is not None:
                works.append((boundary.pressure, -ufl.dot(ufl.FacetNormal(mesh), test)))
            if works:
                with located(f"boundary {number}"):
                    surface = _outer_surface(domain, boundary.where)
                tags = dolfinx.mesh.meshtags(mesh, *surface, 1)
                measure = ufl.Measure("ds", mesh, subdomain_id=1, subdomain_data=tags)
                terms += [(load, work, measure, surface) for load, work in works]
        scalars = fem.functionspace(mesh, ("Lagrange", problem.degree)) if terms else None
        self._terms = [_Force(space, scalars, *term) for term in terms]

    def add_to(self, forces: Array, t: float) -> None:
        """Add the nodal forces at time t."""
        for term in self._terms:
            term.add_to(forces, t)


class _Force:
    """One load times the virtual work of a unit load. A uniform one is assembled once."""

    def __init__(self, space: Any, scalars: Any, load: Load, work: Any, measure: Any, part: tuple[int, Array]) -> None:
        self.load, self.owned = load, space.dofmap.index_map.size_local * space.dofmap.bs
        self.intensity, self.vector = fem.Function(scalars), fem.Function(space).x
        self.form = compile_form(self.intensity * work * measure)
        space.mesh.topology.create_connectivity(part[0], space.mesh.topology.dim)
        self.nodes = fem.locate_dofs_topological(scalars, *part)
        self.x = scalars.tabulate_dof_coordinates()[self.nodes].T
        unit = self._assemble(1.0)
        loaded = np.flatnonzero(unit)
        self.loaded = loaded if len(loaded) < self.owned / 8 else slice(None)
        self.unit = unit[self.loaded].copy()
        self.scaled = np.empty_like(self.unit)

    def add_to(self, forces: Array, t: float) -> None:
        if self.load.uniform:
            forces[self.loaded] += np.multiply(self.unit, self.load(t, self.x), out=self.scaled)
        else:
            forces += self._assemble(self.load(t, self.x))

    def _assemble(self, values: Array | float) -> Array:
        self.intensity.x.array[self.nodes] = values
        self.vector.array[:] = 0.0
        fem.assemble_vector(self.vector.array, self.form)
        self.vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self.vector.array[: self.owned]


def _outer_surface(domain: Domain, where: str) -> tuple[int, Array]:
    dimension, facets = domain.boundary(where)[0]  # edges and points have no area to load
    topology = domain.mesh.topology
    topology.create_connectivity(domain.dimension - 1, domain.dimension)
    inner = np.setdiff1d(facets, dolfinx.mesh.exterior_facet_indices(topology))
    if dimension != domain.dimension - 1 or domain.comm.allreduce(len(inner)):
        raise InputError(f'"{where}" is not a part of the outer surface. Put a traction or pressure on one that is.')
    return dimension, np.sort(facets)
