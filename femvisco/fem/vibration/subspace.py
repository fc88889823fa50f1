"""The dynamic stiffness on a few real vectors. Projection on those keeps it symmetric and passive."""

from collections.abc import Iterable

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.vibration.stiffness import DynamicStiffness

_NEW = 1e-11  # the share of a vector below which what it adds is rounding


class Subspace:
    """An orthonormal basis, whose vectors each hold either displacements or pressures.

    All ranks call its methods together, and get the same small arrays.

    Attributes:
        part: Of each vector, 0 for displacements and 1 for pressures.
        terms: Those of the dynamic stiffness, projected: (terms, vectors, vectors).
    """

    def __init__(self, stiffness: DynamicStiffness) -> None:
        self.stiffness, self._total = stiffness, stiffness.balance.total
        self._store, self.part = np.empty((16, stiffness.size)), np.zeros(0, int)
        self.terms = np.zeros((stiffness.count, 0, 0))

    def __len__(self) -> int:
        return len(self.part)

    @property
    def vectors(self) -> Array:
        """This rank's entries, (vectors, size)."""
        return self._store[: len(self)]

    def extend(self, vectors: Iterable[Array]) -> None:
        """Add what is new in the real and the imaginary part of each vector."""
        for vector in vectors:
            for number, part in enumerate(self.stiffness.parts):
                own = np.zeros_like(vector)
                own[part] = vector[part]
                size = self.norm(own)
                for real in (own.real, own.imag) if np.iscomplexobj(own) else (own,):
                    new = self.remainder(self.remainder(real))  # twice, since once leaves too much rounding
                    if (length := self.norm(new)) > _NEW * size:
                        self._append(new / length, number)

    def remainder(self, vector: Array) -> Array:
        """The part of a vector that is orthogonal to the basis."""
        return vector - self.expand(self.project(vector))

    def project(self, vector: Array) -> Array:
        if np.iscomplexobj(vector):
            return self.project(vector.real.copy()) + 1j * self.project(vector.imag.copy())
        return self._total(self.vectors @ vector)

    def expand(self, amplitudes: Array) -> Array:
        """The vector that has these amplitudes of the first few of the basis."""
        vectors = self.vectors[: len(amplitudes)]
        if np.iscomplexobj(amplitudes):
            real, imaginary = np.array([amplitudes.real, amplitudes.imag]) @ vectors
            return real + 1j * imaginary
        return amplitudes @ vectors

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self._total(np.vdot(vector, vector).real)))

    def solve(self, factors: Array, forces: Array, first: int = 0) -> Array:
        """The amplitudes of the vectors from the `first` on, under projected `forces`."""
        scale = self.scale(factors)
        matrix, scale = self.scaled(factors, scale)[first:, first:], scale[first:]
        return scale * np.linalg.solve(matrix, scale * forces)

    def scale(self, factors: Array) -> Array:
        """Units for the amplitudes in which the matrix of these `factors` has a diagonal of about 1."""
        return (np.abs(factors) @ np.abs(np.einsum("tii->ti", self.terms)) + 1e-300) ** -0.5

    def scaled(self, factors: Array, scale: Array) -> Array:
        """The sum of the terms with these `factors`, in those units."""
        real, imaginary = np.tensordot([factors.real, factors.imag], self.terms, axes=1)
        return scale[:, None] * (real + 1j * imaginary) * scale

    def _append(self, vector: Array, part: int) -> None:
        if len(self) == len(self._store):
            self._store = np.vstack([self._store, np.empty_like(self._store[: len(self) // 2])])
        self._store[len(self)], self.part = vector, np.append(self.part, part)
        self.terms = np.pad(self.terms, ((0, 0), (0, 1), (0, 1)))
        self.terms[:, :, -1] = self.terms[:, -1] = self._total(self.stiffness.products(vector) @ self.vectors.T)
        if not self.stiffness.symmetric:
            self.terms[:, -1] = self._total(self.stiffness.products(vector, transposed=True) @ self.vectors.T)
