"""The `LinearCell` of an image, solved without a matrix."""

import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.micro.solve.interface import LinearCell, Subspace, eigh_of_sum, load_strains
from femvisco.micro.solve.vectors import inner, recombine
from femvisco.micro.solve.voxels.bubbles import missing_energy
from femvisco.micro.solve.voxels.cg import MOST_ITERATIONS, Outcome, conjugate_gradients
from femvisco.micro.solve.voxels.grid import Grid
from femvisco.micro.solve.voxels.operator import Elements, Preconditioner, Stiffness
from femvisco.micro.solve.voxels.workers import Workers
from femvisco.threads import usable_threads

_SMALL = 32**3  # voxels
_TRIAL, _SLENDER = 30, 55.0  # with this flexibility after these iterations, a solve needs several hundred
_MOST_JOBS = 6  # the most jobs at a time, since there are six strains
_VECTORS_OF_A_JOB = 8
# Vectors change to double precision when the estimated rounding exceeds this share of the tolerance. At ten times this
# value, the search for fluctuations does not converge.
_NOISE = 5e-4


class VoxelCell(LinearCell):
    """An image with linear phases.

    Vectors are in single precision if its rounding is far below the tolerance. Energies are always in double precision.

    Attributes:
        work: The iterations of all its solves so far, each counted as the number of whole voxels that take as long.
    """

    contrast_limit = 1.0  # a new solver costs no more than a few iterations

    def __init__(
        self,
        grid: Grid,
        phases: Sequence[Relaxation],
        comm: MPI.Intracomm,
        dtype: type,
        tolerance: float,
        *,
        mixed: bool,
    ) -> None:
        self.comm, self.dtype, self.small = comm, dtype, grid.count <= _SMALL and not grid.pieces
        self.elements = Elements(grid, phases, mixed=mixed)
        self.tolerance = tolerance
        cores, room = usable_threads(), limits.memory() // (4 * comm.size * _VECTORS_OF_A_JOB * self.vector_bytes)
        jobs = comm.allreduce(max(1, min(cores, -(-_MOST_JOBS // comm.size), room)), MPI.MIN)
        self.workers = Workers(comm, self.elements.size, jobs, max(1, cores // jobs))
        self.work, self._voxels = 0.0, grid.count + sum(len(own.nodes) for own in grid.pieces) / 5
        self.flexibility_factor = 1.0  # how much pores have been observed to raise the preconditioner's flexibility

    @property
    def vector_bytes(self) -> int:
        return self.elements.size * np.dtype(self.dtype).itemsize

    def subspace(self, terms: Array, patterns: Array) -> Subspace:
        return _Subspace(self, terms, load_strains(terms.shape[1], patterns))

    def solver(self, moduli: Array) -> "_Solver":
        return _Solver(self, moduli)

    def direct_modulus(self, moduli: Array, strains: Array, tolerance: float) -> Array:
        moduli = moduli if moduli.imag.any() else moduli.real
        elements, solver = self.elements, _Solver(self, moduli)
        stresses = np.einsum("pij,jn->npi", moduli, strains)
        modulus = np.einsum("p,npi,im->nm", elements.grid.fractions, stresses, strains)

        def solve(load: int, _: Array) -> tuple[Array, Outcome]:
            rest = np.zeros(elements.size, np.result_type(self.dtype, 1j) if np.iscomplexobj(moduli) else self.dtype)
            forces = elements.forces(elements.stiffness(moduli, self.dtype, -stresses[load]), rest)
            return solver.solve(forces, 0.02 * tolerance)

        def respond(load: int, fluctuation: Array) -> tuple[Array, Array]:
            means = np.zeros_like(stresses[load])
            return elements.forces(elements.stiffness(moduli, float, stresses[load]), fluctuation, means), means

        nothing = np.zeros((len(stresses), 0, 0))
        fluctuations = np.array([solver.accepted(*result) for result in self.workers(solve, nothing)])
        # Adding the work of the residual makes the error of the energy quadratic in the error of the solution.
        for load, (residual, means) in enumerate(self.workers(respond, fluctuations)):
            residual_work = self.comm.allreduce(inner(fluctuations, residual))
            modulus[load] += np.einsum("npi,pi->n", stresses, means) + residual_work
        return modulus

    def is_slender(self, moduli: Array) -> bool:
        """Whether a few iterations show motions far softer than the preconditioner knows, as of thin struts."""
        elements, green = self.elements, Preconditioner(self.elements, moduli, self.dtype, usable_threads())
        stiffness, rest = elements.stiffness(moduli, self.dtype), np.zeros(elements.size, self.dtype)
        forces = elements.forces(elements.stiffness(moduli, self.dtype, moduli.sum(axis=2)), rest)
        outcome = conjugate_gradients(functools.partial(elements.forces, stiffness), green, forces, 1.0, most=_TRIAL)
        return bool(self.comm.bcast(outcome.flexibility > _SLENDER * green.flexibility))

    def missing_energy(self, moduli: Array, fluctuations: Array, strains: Array) -> Array:
        grid = self.elements.grid
        assert not grid.pieces, "the error of particles comes from a second grid"
        energy, shares = None, self.comm.gather(fluctuations) if self.comm.size > 1 else [fluctuations]
        if shares:
            whole = np.hstack(shares) if len(shares) > 1 else fluctuations
            nodal = whole[:, : 3 * grid.count].reshape(len(fluctuations), 3, *grid.phases.shape)
            energy = missing_energy(grid, moduli, nodal, strains, mixed=self.elements.mixed)
        return np.asarray(self.comm.bcast(energy))


class _Subspace(Subspace):
    """A subspace that stores only the fluctuations. Their forces need much more memory, and are fast to recompute."""

    def __init__(self, cell: VoxelCell, terms: Array, loads: Array) -> None:
        energies = np.einsum("p,api,tpij,bpj->tab", cell.elements.grid.fractions, loads, terms, loads, optimize=True)
        share = cell.workers.share
        super().__init__(cell.comm, energies, share.stop - share.start, cell.dtype)
        self._cell, self._terms, self._loads = cell, terms, loads

    def residuals(self, factors: Array, coordinates: Array) -> Array:
        cell, count = self._cell, coordinates.shape[1]
        moduli, loads = np.tensordot(factors, self._terms, axes=1), len(self._loads)
        stresses = np.einsum("pij,apj,an->npi", moduli, self._loads, coordinates[:loads], optimize=True)
        real = not (moduli.imag.any() or coordinates.imag.any())
        parts = np.stack([coordinates.real, coordinates.imag][: 1 if real else 2], axis=1)[loads:].T
        # Estimate the energy that rounding the displacements causes in the stiffest voxel. It is largest in cells with
        # slender struts, whose displacements are large.
        rounding = np.abs(cell.elements.matrices(moduli)).max() * np.sum(parts**2, axis=(1, 2)).max()
        if rounding * np.finfo(cell.dtype).eps ** 2 > _NOISE * cell.tolerance:
            cell.dtype = np.float64
        needed = len(self.basis) + 2 * parts.shape[1] * count + cell.comm.size * _VECTORS_OF_A_JOB
        limits.require_memory(needed * cell.vector_bytes, "the law of this image", "Give a looser --tolerance.")
        self.basis = self.basis.astype(cell.dtype, copy=False)
        rows: Array = np.concatenate(parts).astype(cell.dtype) @ self.basis
        fields = rows.reshape(*parts.shape[:2], -1)
        moduli, stresses = (moduli.real, stresses.real) if real else (moduli, stresses)

        def unbalanced(load: int, field: Array) -> tuple[Array, None]:
            return cell.elements.forces(cell.elements.stiffness(moduli, cell.dtype, stresses[load]), field), None

        for load, (forces, _) in enumerate(cell.workers(unbalanced, fields)):
            fields[load] = forces
        return rows

    def _couplings(self, count: int) -> Array:
        elements, loads = self._cell.elements, len(self._loads)
        columns = np.empty((len(self._terms), loads + len(self.basis), count))

        def respond(stiffness: Stiffness, _: int, fluctuation: Array) -> tuple[Array, Array]:
            means = np.zeros(self._loads.shape[1:])
            return elements.forces(stiffness, fluctuation, means), means

        for number, term in enumerate(self._terms):
            job = functools.partial(respond, elements.stiffness(term, float))
            for column, (forces, means) in enumerate(self._cell.workers(job, self.basis[-count:])):
                columns[number, :loads, column] = np.einsum("api,pij,pj->a", self._loads, term, means)
                columns[number, loads:, column] = self.comm.allreduce(inner(self.basis, forces))
                del forces
        return columns


class _Solver:
    """The `Solver` of an image, by preconditioned conjugate gradients."""

    def __init__(self, cell: VoxelCell, moduli: Array) -> None:
        self._cell, self._moduli = cell, moduli
        self._prepare()

    def _prepare(self) -> None:
        cell, moduli = self._cell, self._moduli
        self._stiffness = cell.elements.stiffness(moduli, cell.dtype)
        self._green = Preconditioner(cell.elements, moduli.real + moduli.imag, cell.dtype, cell.workers.spare)
        self._flexibility = self._green.flexibility * cell.flexibility_factor

    def corrections(self, residuals: Array, allowed: float) -> Array:
        if residuals.dtype != self._stiffness.dtype:  # single precision has proved too coarse
            self._prepare()
        # The preconditioner gives a cheap bound on the energies. Solve only where that bound is too large.
        workers = self._cell.workers
        bounds = [inner(residuals, x) for x, _ in workers(lambda _, r: (self._green(r), None), residuals)]
        sizes, combinations = eigh_of_sum(workers.comm, self._flexibility * np.array(bounds))
        wanted = (sizes > max(0.3 * allowed, 0.01 * sizes[-1])) & (sizes[-1] > allowed)
        rows, count = recombine(combinations[wanted], residuals), 0
        for solution, outcome in workers(lambda _, forces: self.solve(forces, 0.1 * allowed), rows):
            rows[count] = self.accepted(solution, outcome)
            count += outcome.energy > 0.3 * allowed
        return rows[:count]

    def solve(self, forces: Array, allowed: float) -> tuple[Array, Outcome]:
        """Solve until the energy of the error is below `allowed`. This is a job for the `Workers`."""
        stiffness = functools.partial(self._cell.elements.forces, self._stiffness)
        outcome = conjugate_gradients(stiffness, self._green, forces, self._flexibility, absolute=allowed)
        return outcome.solution, outcome._replace(solution=np.zeros(0))

    def accepted(self, solution: Array, outcome: Outcome) -> Array:
        """Return the solution if it has converged, and record the observed flexibility. All ranks call this."""
        if not outcome.converged:
            raise ConvergenceError(
                f"the image's cell problem did not converge in {MOST_ITERATIONS} iterations, since its phases differ "
                'too much in stiffness. Write "void" for a phase that stands for air, give a fluid a small long-term '
                "modulus, or give a looser --tolerance."
            )
        self._cell.work += outcome.iterations * self._cell._voxels
        self._flexibility = max(self._flexibility, outcome.flexibility)
        self._cell.flexibility_factor = self._flexibility / self._green.flexibility
        return solution

    def release(self) -> None:
        del self._green
