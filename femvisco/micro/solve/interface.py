"""The interface that linear homogenization needs from a cell, whether the cell is a mesh or an image.

Fluctuations and forces are the rows of arrays. Each MPI rank holds a part of every row.
"""

from abc import ABC, abstractmethod
from typing import Protocol

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError
from femvisco.micro.solve.vectors import add_to, inner, recombine

_MOST_FLUCTUATIONS = 900


class Solver(Protocol):
    """A solver for a cell's stiffness P, with real and positive definite moduli in all phases."""

    def corrections(self, residuals: Array, allowed: float) -> Array:
        """Return P⁻¹r for each combination r of the `residuals` whose energy rᵀP⁻¹r is above `allowed`.

        The result has no rows if all energies are below `allowed`. The residuals may be overwritten.
        """

    def release(self) -> None:
        """Free the memory now."""


class LinearCell(ABC):
    """The problem of a cell with linear phases. All ranks call its methods together.

    Attributes:
        contrast_limit: One `solver` should be reused until the contrast between the phases has changed by this factor.
        small: Whether a direct solve for all six strains is cheap.
    """

    comm: MPI.Intracomm
    contrast_limit: float
    small: bool

    @abstractmethod
    def subspace(self, terms: Array, patterns: Array) -> "Subspace":
        """Create a `Subspace` that has no fluctuations yet."""

    @abstractmethod
    def solver(self, moduli: Array) -> Solver:
        """Create a solver for the real `moduli`, (phases, 6, 6)."""

    @abstractmethod
    def direct_modulus(self, moduli: Array, strains: Array, tolerance: float) -> Array:
        """Compute strainsᵀ A strains, where A is the effective modulus, with an error well below `tolerance`.

        `moduli` are complex. The real `strains`, (6, n), must be scaled so that the result is about 1 or more.
        """

    @abstractmethod
    def missing_energy(self, moduli: Array, fluctuations: Array, strains: Array) -> Array:
        """The sum of `femvisco.micro.solve.hierarchical`, (n, n), for real `moduli`.

        The n `fluctuations` are the solutions for the mean `strains`, (6, n).
        """


class Subspace(ABC):
    """A small basis of fluctuations of a cell, and the cell's stiffness projected on that basis.

    The moduli of the cell are a linear combination of fixed terms, each (phases, 6, 6). The coordinates are the
    amplitudes of the loads, followed by the amplitudes of the fluctuations. The loads are the six unit strains,
    followed by any patterns. A pattern is a uniform strain in each phase, such as a thermal strain.

    Attributes:
        basis: The fluctuations, which are orthonormal; (fluctuations, unknowns).
        energies: The stiffness of each term, per unit volume; (terms, coordinates, coordinates).
    """

    def __init__(self, comm: MPI.Intracomm, energies: Array, size: int, dtype: type = float) -> None:
        self.comm, self.energies = comm, energies
        self.basis: Array = np.zeros((0, size), dtype)

    @abstractmethod
    def residuals(self, factors: Array, coordinates: Array) -> Array:
        """The residual forces for each column of `coordinates`, when the terms have these `factors`.

        Both arguments are complex. The real and the imaginary parts are separate rows of the result, in any order.
        """

    @abstractmethod
    def _couplings(self, count: int) -> Array:
        """The columns of `energies` for the last `count` fluctuations of the basis."""

    def _admissible(self, fluctuations: Array) -> Array:
        """Remove any part of the fluctuations that violates a constraint of the cell."""
        return fluctuations

    def extend(self, added: Array) -> bool:
        """Add the part of these fluctuations that the basis does not span yet, and return whether the basis has grown.

        `added` is overwritten.
        """
        rounding = np.finfo(self.basis.dtype).eps
        for _ in range(2):  # orthogonalize against the basis twice, since one pass leaves too much rounding
            if not len(added):
                return False
            added /= np.sqrt(self.comm.allreduce(np.array([[inner(row, row)] for row in added]))).astype(added.dtype)
            add_to(added, -self.comm.allreduce(inner(added, self.basis)), self.basis)
            added = self._admissible(added)
            sizes, combinations = eigh_of_sum(self.comm, inner(added, added))
            new = sizes > max(rounding**1.4, 50 * rounding * sizes[-1])
            added = recombine(combinations[new] / np.sqrt(sizes[new, None]), added)
        if not (count := len(added)):
            return False
        if len(self.basis) + count > _MOST_FLUCTUATIONS:
            raise ComputationError("the cell's law does not converge at this tolerance. Give a looser --tolerance.")
        self.basis.resize((len(self.basis) + count, self.basis.shape[1]), refcheck=False)  # without a second copy
        self.basis[-count:] = added
        columns = self._couplings(count)
        self.energies = np.pad(self.energies, ((0, 0), (0, count), (0, count)))
        self.energies[:, :, -count:], self.energies[:, -count:, :] = columns, columns.swapaxes(1, 2)
        return True


def eigh_of_sum(comm: MPI.Intracomm, share: Array) -> tuple[Array, Array]:
    """Sum a symmetric matrix over all ranks. Return its eigenvalues, ascending, and its eigenvectors as rows."""
    total = comm.allreduce(share)
    sizes, combinations = comm.bcast(np.linalg.eigh((total + total.T) / 2))
    return sizes, combinations.T


def load_strains(phases: int, patterns: Array) -> Array:
    """The strain that each load gives each phase, (loads, phases, 6)."""
    return np.concatenate([np.repeat(np.eye(6)[:, None], phases, axis=1), np.reshape(patterns, (-1, phases, 6))])
