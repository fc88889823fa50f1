"""The dynamic stiffness projected on a few real vectors. A real basis keeps it symmetric and passive."""

from collections.abc import Iterable

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.vibration.stiffness import DynamicStiffness, apply_real

_NEGLIGIBLE = 1e-11  # a new direction is dropped as rounding if it is below this fraction of its vector


class Subspace:
    """An orthonormal basis. Each of its vectors holds either displacements or pressures.

    All ranks call its methods together, and get the same small arrays.

    Attributes:
        part: For each vector, 0 if it holds displacements and 1 if it holds pressures.
        terms: The projected terms of the dynamic stiffness, (terms, vectors, vectors).
    """

    def __init__(self, stiffness: DynamicStiffness) -> None:
        self.stiffness, self._total = stiffness, stiffness.balance.total
        self._store, self.part = np.empty((16, stiffness.size)), np.zeros(0, int)
        self.terms = np.zeros((stiffness.count, 0, 0))

    def __len__(self) -> int:
        return len(self.part)

    @property
    def vectors(self) -> Array:
        """This rank's entries of the basis vectors, (vectors, size)."""
        return self._store[: len(self)]

    def extend(self, vectors: Iterable[Array]) -> None:
        """Add the real and the imaginary part of each vector to the basis, by Gram-Schmidt orthogonalization."""
        for vector in vectors:
            for number, part in enumerate(self.stiffness.parts):
                own = np.zeros_like(vector)
                own[part] = vector[part]
                size = self.norm(own)
                for real in (own.real, own.imag) if np.iscomplexobj(own) else (own,):
                    new = self.remainder(self.remainder(real))  # twice, since once leaves too much rounding
                    if (length := self.norm(new)) > _NEGLIGIBLE * size:
                        self._append(new / length, number)

    def remainder(self, vector: Array) -> Array:
        """Return the part of a vector that is orthogonal to the basis."""
        return vector - self.expand(self.project(vector))

    def project(self, vector: Array) -> Array:
        """Return the scalar product of a vector with each basis vector."""
        return apply_real(lambda real: self._total(self.vectors @ real), vector)

    def expand(self, amplitudes: Array) -> Array:
        """Return the sum of the first basis vectors, each multiplied by its amplitude."""
        vectors = self.vectors[: len(amplitudes)]
        if np.iscomplexobj(amplitudes):
            real, imaginary = np.array([amplitudes.real, amplitudes.imag]) @ vectors
            return real + 1j * imaginary
        return amplitudes @ vectors

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self._total(np.vdot(vector, vector).real)))

    def solve(self, factors: Array, forces: Array, first: int = 0) -> Array:
        """Solve the projected problem for the amplitudes of the vectors from index `first` on, under `forces`."""
        scale = self.scale(factors)
        matrix, scale = self.scaled(factors, scale)[first:, first:], scale[first:]
        return scale * np.linalg.solve(matrix, scale * forces)

    def scale(self, factors: Array) -> Array:
        """Return the scale of each amplitude that gives the matrix with these `factors` a diagonal of about 1."""
        return (np.abs(factors) @ np.abs(np.einsum("tii->ti", self.terms)) + 1e-300) ** -0.5

    def scaled(self, factors: Array, scale: Array) -> Array:
        """Return the sum of the terms times their `factors`, with its rows and columns multiplied by `scale`."""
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
