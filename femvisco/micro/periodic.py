"""A meshed cell in DOLFINx: its periodic fluctuations, and their strain, force and stiffness."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.fem.checks import require_valid_cells, warn_of_cracks
from femvisco.fem.domain import create_domain
from femvisco.fem.quadrature import Operators, Quadrature
from femvisco.fem.solvers import attach_near_null_space
from femvisco.micro.geometry import on_faces, periodic_images, phase_cells, require_matching_faces
from femvisco.micro.structures import Cell


class PeriodicCell:
    """Fluctuations have three components, also on a 2D mesh, whose extrusion shears out of its plane.

    A prolongation matrix spreads the independent unknowns to all nodes: those that periodicity makes one,
    edges and corners included, share them, and one node is held still.

    Attributes:
        phase: The phase of each of this rank's cells.
        weights: The share of the cell's box that each quadrature point stands for.
        size: The number of independent unknowns on this rank.
    """

    def __init__(self, cell: Cell, comm: MPI.Intracomm) -> None:
        self.cell, self.comm = cell, comm
        bare = type(cell.mesh)(cell.mesh.shape, cell.mesh.points, cell.mesh.cells, degree=cell.mesh.degree)
        self.mesh = create_domain(comm, bare.share(comm.rank, comm.size)).mesh
        if cell.box is None:
            require_valid_cells(self.mesh)
            warn_of_cracks(self.mesh, "the cell's mesh")
        phase = np.empty(len(cell.mesh.cells), int)
        for number, rows in enumerate(phase_cells(cell)):
            phase[rows] = number
        self.phase = phase[self.mesh.topology.original_cell_index]
        self.space = fem.functionspace(self.mesh, ("Lagrange", cell.degree, (3,)))
        self.quadrature = Quadrature.for_strain(self.mesh, cell.degree)
        self.operators = Operators(self.space, self.quadrature, range(6), by_cell=True)
        self.volume = float(np.prod(np.ptp(cell.corners, axis=0)))
        self.weights = self.quadrature.volumes / self.volume
        self.points = [self.quadrature.points_of(np.flatnonzero(self.phase == n)) for n in range(len(cell.phases))]

        x = self.space.tabulate_dof_coordinates()[: self.space.dofmap.index_map.size_local]
        source, independent = self._independent_nodes(x[:, : cell.mesh.dimension])
        self._x, self.size = x[independent], 3 * int(independent.sum())
        moving = np.flatnonzero(source >= 0)
        shape = len(x), comm.allreduce(self.size) // 3
        nodal = scipy.sparse.csr_array((np.ones(len(moving)), (moving, source[moving])), shape=shape)
        self.spread = scipy.sparse.kron(nodal, scipy.sparse.eye_array(3), format="csr")
        self._prolongation = as_petsc(self.spread, self.size, comm)
        self._independent, self._nodal = self._prolongation.createVecs()

    def strain(self, fluctuation: Array) -> Array:
        """The strain of a fluctuation, (points, 6); valid until the next call."""
        self._independent.array[:] = fluctuation
        self._prolongation.mult(self._independent, self._nodal)
        self.operators.displacement.x.array[: self.operators.owned] = self._nodal.array_r
        return self.operators.compute_strain()

    def respond(self, moduli: Sequence[Array] | Array, strain: Array) -> tuple[Array, Array]:
        """The nodal force, and this rank's part of the mean stress, when the phases' `moduli` meet `strain`.

        Both are per unit volume of the cell.
        """
        stress = self.operators.stress
        largest = max(range(len(moduli)), key=lambda phase: len(self.points[phase]))
        np.matmul(strain, moduli[largest], out=stress)
        for phase, points in enumerate(self.points):
            if phase != largest:
                stress[points] = strain.take(points, axis=0) @ moduli[phase]
        self._nodal.array[:] = self.operators.compute_force()
        self._prolongation.multTranspose(self._nodal, self._independent)
        return self._independent.array_r / self.volume, self.weights @ stress

    def loads(self, moduli: Sequence[Array] | Array) -> tuple[Array, Array]:
        """`respond` to the six unit strains: forces (size, 6), and the mean modulus (6, 6) over all ranks."""
        shape = self.quadrature.count, 6
        forces, means = zip(*(self.respond(moduli, np.tile(unit, (shape[0], 1))) for unit in np.eye(6)), strict=True)
        return np.column_stack(forces), self.comm.allreduce(np.column_stack(means))

    def stiffness(self, moduli: Array, *, for_multigrid: bool) -> Any:
        """The PETSc matrix of the phases' `moduli`, (phases, 6, 6), per unit volume of the cell."""
        np.take(moduli / self.volume, self.phase, axis=0, out=self.operators.tangent)
        unconstrained = self.operators.assemble_stiffness()
        product = unconstrained.ptap(self._prolongation)
        matrix = product.copy()  # a product keeps its factors and work space alive, at several times its size
        product.destroy()
        unconstrained.destroy()
        if for_multigrid:
            matrix.setBlockSize(3)
            attach_near_null_space(matrix, self._x, 3)
            return matrix
        coupling = np.abs(moduli[:, 3:5][:, :, [0, 1, 2, 5]]).max(axis=(1, 2))
        if self.cell.mesh.dimension == 3 or (coupling > 1e-14 * np.abs(moduli).max(axis=(1, 2))).any():
            return matrix
        # Motion in the plane and across it do not couple, and a factor without those zeros is much smaller.
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(self.size), np.diff(starts))
        kept = (rows % 3 == 2) == (columns % 3 == 2)
        starts = np.append(0, np.cumsum(kept))[starts]
        shape = self.size, matrix.size[1]
        matrix.destroy()
        return as_petsc(scipy.sparse.csr_array((values[kept], columns[kept], starts), shape), self.size, self.comm)

    def tangent_stiffness(self, tangents: Array) -> Any:
        """The same for a tangent at each point, (points, 6, 6). Each call refills one matrix."""
        operators, unconstrained, matrix = self._pointwise
        np.divide(tangents, self.volume, out=operators.tangent)
        return operators.assemble_stiffness(unconstrained).ptap(self._prolongation, result=matrix)

    @cached_property
    def _pointwise(self) -> tuple[Operators, Any, Any]:
        operators = Operators(self.space, self.quadrature, range(6), by_cell=False)
        unconstrained = operators.assemble_stiffness()
        matrix = unconstrained.ptap(self._prolongation)
        matrix.setBlockSize(3)
        attach_near_null_space(matrix, self._x, 3)
        return operators, unconstrained, matrix

    def _independent_nodes(self, x: Array) -> tuple[Array, Array]:
        """The number of each node's independent node over all ranks, or −1; and which nodes those are."""
        comm, corners = self.comm, self.cell.corners
        outer = np.flatnonzero(np.logical_or(*on_faces(x, corners)).any(axis=1))
        shares = comm.allgather(x[outer])
        if self.cell.box is None:
            require_matching_faces(np.vstack(shares), corners)
        mine = sum(map(len, shares[: comm.rank])) + np.arange(len(outer))
        image = periodic_images(np.vstack(shares), corners)[mine]
        independent = np.ones(len(x), bool)
        independent[outer] = (image == mine) & (mine > 0)  # the first node on a face is the one held still
        source = np.where(independent, (comm.exscan(int(independent.sum())) or 0) + np.cumsum(independent) - 1, -1)
        source[outer] = np.concatenate(comm.allgather(source[outer]))[image]
        return source, independent


def as_petsc(rows: Any, columns: int, comm: MPI.Intracomm) -> Any:
    """A PETSc matrix from this rank's sparse `rows`, of whose columns it owns `columns`."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm)
