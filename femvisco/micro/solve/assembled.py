"""A linear cell on a mesh, whose stiffness is assembled and solved by PETSc."""

import numpy as np

from femvisco.arrays import Array
from femvisco.micro.solve.direct import cell_solver, direct_modulus, is_small
from femvisco.micro.solve.higher_degree import missing_energy
from femvisco.micro.solve.interface import LinearCell, Subspace, eigh_of_sum
from femvisco.micro.solve.periodic import PeriodicCell


class AssembledCell(LinearCell):
    """The `LinearCell` of a mesh. Setting up a solver is expensive, so each one serves a wide range of contrasts."""

    contrast_limit = 500.0

    def __init__(self, periodic: PeriodicCell) -> None:
        self.periodic, self.comm, self.small = periodic, periodic.comm, is_small(periodic)

    def subspace(self, terms: Array, patterns: Array) -> Subspace:
        return _Subspace(self.periodic, terms, patterns)

    def solver(self, moduli: Array) -> "_Solver":
        return _Solver(self.periodic, moduli)

    def direct_modulus(self, moduli: Array, strains: Array, tolerance: float) -> Array:
        return direct_modulus(self.periodic, moduli, strains, tolerance)

    def missing_energy(self, moduli: Array, fluctuations: Array, strains: Array) -> Array:
        return missing_energy(self.periodic, moduli, fluctuations, strains)


class _Subspace(Subspace):
    """A subspace that stores the force of each coordinate under each term, since that is faster than assembling it."""

    def __init__(self, cell: PeriodicCell, terms: Array, patterns: Array) -> None:
        loads = [cell.loads(term, patterns) for term in terms]
        super().__init__(cell.comm, np.array([mean for _, mean in loads]), cell.size)
        self._cell, self._terms, self._loads = cell, terms, 6 + len(patterns)
        self._forces = [forces.T for forces, _ in loads]

    def residuals(self, factors: Array, coordinates: Array) -> Array:
        total = np.zeros((2 * coordinates.shape[1], self._cell.size))
        for factor, forces in zip(factors, self._forces, strict=True):
            total += np.hstack([(factor * coordinates).real, (factor * coordinates).imag]).T @ forces
        return total

    def _admissible(self, fluctuations: Array) -> Array:
        return self._cell.admissible(fluctuations.T).T

    def _couplings(self, count: int) -> Array:
        added = self.basis[-count:]
        forces = np.empty((len(self._terms), count, self._cell.size))
        means = np.empty((len(self._terms), self._loads, count))
        means[:, 6:] = [own[6 : self._loads] @ added.T for own in self._forces]
        for row, fluctuation in enumerate(added):
            strain = self._cell.strain(fluctuation)
            for number, term in enumerate(self._terms):
                forces[number, row], means[number, :6, row] = self._cell.respond(term, strain)
        for number, new in enumerate(forces):
            self._forces[number] = np.vstack([self._forces[number], new])
        return self.comm.allreduce(np.concatenate([means, self.basis @ forces.swapaxes(1, 2)], axis=1))


class _Solver:
    """The `Solver` of an assembled cell."""

    def __init__(self, cell: PeriodicCell, moduli: Array) -> None:
        self._comm, self._inverse = cell.comm, cell_solver(cell, moduli)

    def corrections(self, residuals: Array, allowed: float) -> Array:
        inverse = self._inverse
        # Remove linearly dependent residuals, and then estimate the energies of the others.
        sizes, combinations = eigh_of_sum(self._comm, residuals @ residuals.T)
        residuals = combinations[sizes > (1e-13 if inverse.exact else 1e-6) * sizes[-1]] @ residuals
        if not len(residuals):
            return residuals
        fluctuations = inverse.estimate(residuals.T).T
        sizes, combinations = eigh_of_sum(self._comm, residuals @ fluctuations.T)
        if sizes[-1] <= allowed:
            return residuals[:0]
        if inverse.exact:
            return combinations[sizes > max(0.1 * allowed, 1e-12 * sizes[-1])] @ fluctuations
        # Iterative solves are expensive. Solve only for the main directions, and only as accurately as needed.
        wanted = combinations[sizes > max(0.3 * allowed, 1e-3 * sizes[-1])] @ residuals
        return inverse(wanted.T, min(0.05, 0.5 * (allowed / sizes[-1]) ** 0.5)).T

    def release(self) -> None:
        self._inverse.release()
