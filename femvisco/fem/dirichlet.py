"""Prescribed displacements, along the axes or along the normal of a face."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import numpy as np
import scipy.sparse
from dolfinx import fem

from femvisco.arrays import Array
from femvisco.errors import located
from femvisco.fem.assembly import Basis, assemble_matrix
from femvisco.fem.domain import Domain
from femvisco.fem.forms import surface_moments
from femvisco.fem.jit import compile_form
from femvisco.fem.loads import AppliedLoad, ConstantLoad, Load
from femvisco.fem.problem import Boundary

_CREASE = 0.1  # tan² of half the angle, 35°, from which two facets of a roller are two faces
_PARALLEL = 0.25  # the sine of the angle below which two conditions on a node are one


class _Condition(NamedTuple):
    """u·direction = factor × load at some of this rank's nodes. `slot` is the boundary that gets the reaction."""

    name: str
    load: Load
    slot: int
    nodes: Array
    directions: Array
    factors: Array


class DirichletConditions:
    """The supports. Where two prescribe one direction of a node, the later holds.

    The unknowns of a node on a roller are along turned axes, the first of which are the prescribed ones.

    Attributes:
        dofs: The prescribed unknowns that this rank owns, ascending.
        basis: From the unknowns to the displacements along x, y and z; None without rollers.
        nodes: The node of each condition that holds.
        directions: The direction of each, (conditions, dimension).
        names: The boundaries that prescribe any.
        curved: Whether any roller is not flat.
    """

    def __init__(self, domain: Domain, space: Any, boundaries: Sequence[Boundary], *, about_axis: bool = False) -> None:
        """`about_axis` holds the nodes at x = 0 on that line."""
        dimension, index_map, x = domain.dimension, space.dofmap.index_map, space.tabulate_dof_coordinates()
        held = [boundary.where for boundary in boundaries if boundary.displacement or boundary.normal_displacement]
        slots = list(dict.fromkeys(where.casefold() for where in held))
        self.names = [next(where for where in held if where.casefold() == slot) for slot in slots]
        conditions, rolling, self.curved = [], np.zeros(index_map.size_local, bool), False

        def along(axis: int, name: str, load: Load, slot: int, nodes: Array) -> _Condition:
            return _Condition(
                name, load, slot, nodes, np.tile(np.eye(dimension)[axis], (len(nodes), 1)), np.ones(len(nodes))
            )

        if about_axis:
            on_axis = np.flatnonzero(x[: len(rolling), 0] <= 1e-9 * domain.bounds()[1, 0])
            conditions.append(along(0, "the axis", ConstantLoad(0.0), len(slots), on_axis))
        for number, boundary in enumerate(boundaries, start=1):
            with located(name := f"boundary {number}"):
                found = [fem.locate_dofs_topological(space, *part) for part in domain.boundary(boundary.where)]
                nodes = np.unique(np.concatenate(found))
                nodes = nodes[nodes < len(rolling)]
                if (load := boundary.normal_displacement) is not None:
                    normals = _normals(space, domain.surface(boundary.where, "a normal_displacement"))
                    conditions.append(_Condition(name, load, slots.index(boundary.where.casefold()), *normals))
                    rolling[normals[0]] = True
                    distinct = np.vstack(domain.comm.allgather(np.unique(np.abs(normals[1]).round(3), axis=0)))
                    self.curved |= len(np.unique(distinct, axis=0)) > 2 * dimension
            for axis, load in boundary.displacement.items():
                conditions.append(along(axis, name, load, slots.index(boundary.where.casefold()), nodes))

        # One row for each condition at each node.
        conditions.append(along(0, "", ConstantLoad(0.0), 0, np.zeros(0, int)))  # so that the list is never empty
        source = np.repeat(np.arange(len(conditions)), [len(c.nodes) for c in conditions])
        nodes, directions, factors = (np.concatenate(column) for column in list(zip(*conditions, strict=True))[3:])
        rows, frames, self._weights, self.dofs = _independent(nodes, directions, rolling)
        self.nodes, self.directions, self._factors = nodes[rows], directions[rows], factors[rows]
        self.basis = None
        if any(boundary.normal_displacement for boundary in boundaries):
            self.basis = Basis(
                _blocks(frames, index_map.local_range[0], index_map.size_global), dimension * len(rolling), domain.comm
            )
            self._fixed_axes = _blocks(frames).tocsc()[:, self.dofs]
        else:
            self._weights = None

        slot = np.array([c.slot for c in conditions])[source[rows]]
        entries = (
            self.directions.ravel(),
            ((dimension * slot[:, None] + np.arange(dimension)).ravel(), np.repeat(np.arange(len(rows)), dimension)),
        )
        self._totals = scipy.sparse.csr_array(entries, shape=(dimension * (len(slots) + 1), len(rows)))[:-dimension]
        self._totals = self._totals.toarray() if len(rows) < 1000 else self._totals  # quicker, where that matters
        self._values = np.zeros(len(rows))
        members = [np.flatnonzero(source[rows] == number) for number in range(len(conditions))]
        self.loads = [
            AppliedLoad(c.name, c.load, x[self.nodes[mine]].T) for c, mine in zip(conditions, members, strict=True)
        ]
        self._parts = [
            (applied.load, mine, applied.x) for applied, mine in zip(self.loads, members, strict=True) if len(mine)
        ]

    def at(self, t: float) -> Array:
        """The values of `dofs`; valid until the next call."""
        for load, rows, x in self._parts:
            self._values[rows] = load(t, x)
        return self._values if self._weights is None else self._weights @ (self._factors * self._values)

    def of(self, nodal: Array) -> Array:
        """The components of nodal vectors along `dofs`."""
        return nodal[self.dofs] if self.basis is None else nodal[: self._fixed_axes.shape[0]] @ self._fixed_axes

    def add(self, nodal: Array, values: Array) -> None:
        """Add to this rank's own nodal vectors what has these `values` along `dofs`."""
        if self.basis is None:
            nodal[self.dofs] += values
        else:
            nodal += self._fixed_axes @ values

    def totals(self, reactions: Array) -> Array:
        """This rank's part of the force on each boundary and axis, from the forces on `dofs`."""
        return self._totals @ (reactions if self._weights is None else reactions @ self._weights)


def _normals(space: Any, surface: Any) -> tuple[Array, Array, Array]:
    """The conditions of a roller: nodes, directions and factors. A node on a crease gets one for each face.

    A node's normal is the mean over its facets, weighted by area, so that a uniform pressure does not make it slide
    (Engelman, Sani and Gresho, Int. J. Numer. Methods Fluids 2 (1982) 225-238).
    """
    mesh, d, owned = space.mesh, space.dofmap.bs, space.dofmap.index_map.size_local
    # Quadratic shape functions change sign, so weigh by their squares: that is the diagonal of a surface mass matrix.
    scalars = fem.functionspace(mesh, ("Lagrange", space.ufl_element().degree))
    weight = fem.Function(fem.functionspace(mesh, ("DG", 0, (d + d * d,))))
    form = compile_form(surface_moments(weight, scalars, surface))
    sizes = mesh.h(d, np.arange(len(scalars.dofmap.list), dtype=np.int32)) ** (d - 1)

    def integral(moment: int, weights: Array | float) -> Array:
        table = weight.x.array.reshape(-1, d + d * d)
        table[:], table[:, moment] = 0.0, weights
        matrix = assemble_matrix(form)
        diagonal = matrix.getDiagonal()
        values = diagonal.array_r.copy()
        for made in (matrix, diagonal):
            made.destroy()
        return values

    mean = np.column_stack([integral(k, 1.0) for k in range(d)])
    alike = np.column_stack([integral(k, 1 / sizes) for k in range(d + d * d)])  # here each facet counts the same
    nodes = np.flatnonzero(alike[:owned].any(axis=1))
    spread, axes = np.linalg.eigh(alike[nodes, d:].reshape(-1, d, d))
    faces = spread > _CREASE * spread[:, -1:]
    factors = np.einsum("ni,nik->nk", alike[nodes, :d], axes) / np.where(faces, spread, 1.0)
    smooth = (faces.sum(axis=1) == 1) & (np.abs(factors[:, -1]) > 0.5)
    axes[smooth, :, -1] = mean[nodes[smooth]] / np.linalg.norm(mean[nodes[smooth]], axis=1, keepdims=True)
    factors[smooth, -1] = 1.0
    row, column = np.nonzero(faces)
    return nodes[row], axes[row, :, column], factors[row, column]


def _independent(nodes: Array, directions: Array, rolling: Array) -> tuple[Array, Array, Any, Array]:
    """Choose the conditions that hold, and turn the axes of the `rolling` nodes.

    Returns:
        The rows of those conditions; each node's axes as columns, (nodes, dimension, dimension); the sparse matrix
        from the conditions' values to those of the prescribed unknowns; and those unknowns.
    """
    dimension = directions.shape[1]
    holder = np.full((len(rolling), dimension), -1)
    plain = np.flatnonzero(~rolling[nodes])
    holder[nodes[plain], directions[plain].argmax(axis=1)] = plain
    frames, inverses = np.tile(np.eye(dimension), (2, len(rolling) * bool(rolling.any()), 1, 1))
    latest_first = defaultdict(list)
    for row in np.flatnonzero(rolling[nodes])[::-1]:
        latest_first[nodes[row]].append(row)
    for node, candidates in latest_first.items():
        kept: list[int] = []
        for row in candidates:
            if len(kept) < dimension and abs(np.linalg.qr(directions[[*kept, row]].T, "r")[-1, -1]) > _PARALLEL:
                kept.append(row)
        frames[node], triangle = np.linalg.qr(directions[kept].T, "complete")
        inverses[node, : len(kept), : len(kept)] = np.linalg.inv(triangle[: len(kept)].T)
        holder[node, : len(kept)] = kept
    dofs = np.flatnonzero(holder >= 0)
    if not rolling.any():
        return (
            holder.ravel()[dofs],
            np.broadcast_to(np.eye(dimension), (*holder.shape, dimension)),
            scipy.sparse.eye_array(len(dofs)),
            dofs,
        )
    return holder.ravel()[dofs], frames, _blocks(inverses)[dofs][:, dofs], dofs


def _blocks(blocks: Array, first: int = 0, columns: int | None = None) -> Any:
    """The sparse matrix with `blocks` on its diagonal, from the `first` block column on, of so many in all."""
    count, size = blocks.shape[:2]
    layout = np.ascontiguousarray(blocks), first + np.arange(count), np.arange(count + 1)
    return scipy.sparse.bsr_array(layout, shape=(count * size, (count if columns is None else columns) * size)).tocsr()
