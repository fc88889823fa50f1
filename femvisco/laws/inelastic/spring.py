"""A linear law in series with plastic flow, in the notation of `femvisco.tensors`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.laws.symbolic.quantities import Quantity, current, parameters
from femvisco.tensors import IDENTITY, deviator, dot, trace


def is_isotropic(law: Relaxation) -> bool:
    """Whether each spring and dashpot of a law is isotropic. A bar's law counts as isotropic."""
    parts = [law.long_term, law.viscosity, *law.branches]
    return law.components == 1 or all(mandel.is_isotropic(part, 1e-12) for part in parts)


class Stiffness:
    """A weighted sum of matrices in Mandel's form, whose weights may depend on the length of the step.

    Attributes:
        shear: The mean modulus of the deviators, which is 2G in an isotropic solid and E in a bar.
    """

    def __init__(self, matrices: Array, weights: Sequence[Any], isotropic: bool) -> None:
        def summed(values: Array) -> Any:
            return sum(parameters(x) * weight for x, weight in zip(values, weights, strict=True) if x)

        self._is_bar, self._entries = matrices.shape[-1] == 1, None
        self.shear = summed(matrices[:, 0, 0] if self._is_bar else np.tensordot(matrices, mandel.DEVIATORIC) / 5)
        if not isotropic:
            self._entries = {(i, j): summed(matrices[:, i, j]) for i in range(6) for j in range(i + 1)}
        elif not self._is_bar:
            self._bulk = summed(np.tensordot(matrices, mandel.VOLUMETRIC) / 3)

    def __call__(self, strain: Any) -> Any:
        """The stress of a strain."""
        if self._entries is None:
            return self.of_deviator(deviator(strain)) + (0 if self._is_bar else self._bulk * trace(strain) * IDENTITY)
        parts = Quantity(strain.entries, "list")
        rows: Any = (sum(self._entries[max(i, j), min(i, j)] * parts[j] for j in range(6)) for i in range(6))
        return Quantity([row.entries[0] for row in rows], "tensor")

    def of_deviator(self, strain: Any) -> Any:
        """The stress of a strain without a trace."""
        return self.shear * strain if self._entries is None else self(strain)

    def solve_deviators(self, diagonal: Any, factor: Any, load: Any) -> Any:
        """Find the deviator w with diagonal w + factor dev(C w) = load, by Gaussian elimination."""
        basis = [Quantity(row, "tensor") for row in mandel.DEVIATORS.tolist()]
        columns = [self(direction) for direction in basis]
        rows = [
            [*(factor * dot(a, column) + diagonal * (i == j) for j, column in enumerate(columns)), dot(a, load)]
            for i, a in enumerate(basis)
        ]
        for k in range(5):
            inverse = 1 / rows[k][k]
            pivot = [inverse * entry for entry in rows[k]]
            rows = [
                pivot if i == k else [x - row[k] * y for x, y in zip(row, pivot, strict=True)]
                for i, row in enumerate(rows)
            ]
        return sum(row[5] * direction for row, direction in zip(rows, basis, strict=True))


class Spring:
    """One backward Euler step of a linear law. Its `memory` is the state of `Relaxation.state_space`.

    Attributes:
        stiffness: The derivative of the stress by the strain, with that by its rate.
    """

    def __init__(self, law: Relaxation, memory: Any, dt: Any) -> None:
        self._system, self._memory, self._dt = law.state_space(), memory, dt
        rates = np.unique(law.rates)
        decays = [1 / (1 + dt * parameters(rate)) for rate in rates]
        self._decay = Quantity([decays[k].entries[0] for k in np.searchsorted(rates, self._system.rates)], "list")
        springs = np.array([law.long_term, *(law.branches[law.rates == rate].sum(axis=0) for rate in rates)])
        isotropic = is_isotropic(law)
        self._springs = self.stiffness = Stiffness(springs, [1.0, *decays], isotropic)
        self._dashpot = Stiffness(law.viscosity[None], [1.0], isotropic) if law.viscosity.any() else None
        if self._dashpot:
            self.stiffness = Stiffness(np.vstack([springs, law.viscosity[None]]), [1.0, *decays, 1 / dt], isotropic)

    def stress(self, strain: Any, strain_rate: Any) -> Any:
        """The stress at the end of the step."""
        stress = self._springs(strain) + (self._dashpot(strain_rate) if self._dashpot else 0)
        return stress - _times(self._system.output, self._decay * self._memory, "tensor")

    def memory_after(self, strain: Any) -> Any:
        """The state at the end of the step."""
        return self._decay * (self._memory + self._dt * _times(self._system.drive, strain, "list"))

    def memory_rate(self, strain: Any) -> Any:
        """The rate of the state at the start of the step."""
        return _times(self._system.drive, strain, "list") - parameters(self._system.rates) * self._memory


def spring_energy(law: Relaxation, strain: Any, memory: Any) -> Any:
    """The energy in the long-term spring and in the spring of each Maxwell branch."""
    directions = law.directions()[1]
    stretches = _times(directions, strain, "list") - memory * parameters(1 / np.linalg.norm(directions, axis=1))
    in_branches = sum(stretches[k] ** 2 for k in range(len(directions)))
    return (dot(strain, Stiffness(law.long_term[None], [1.0], is_isotropic(law))(strain)) + in_branches) / 2


def _times(matrix: Array, vector: Quantity, kind: str) -> Quantity:
    return Quantity([current()[0].dot(parameters(row).entries, vector.entries) for row in matrix], kind)
