"""A linear cell on a few fluctuations, as a law that keeps their amplitudes for the corrector."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.interface import Law, Update
from femvisco.laws.linear import LinearLaw
from femvisco.laws.mixed import mixed_update
from femvisco.laws.relaxation import Relaxation
from femvisco.micro.describe.structures import Cell
from femvisco.micro.reduce.projection import Projection, periodic_cell
from femvisco.micro.solve.meshed import shape_operators, strain_matrix


@dataclass(frozen=True, eq=False)
class _Projected(LinearLaw):
    """A projected cell, whose "strain" also holds the amplitudes of its fluctuations."""

    law: Relaxation

    def _relaxation(self) -> Relaxation:
        return self.law


class ProjectedLaw(Law):
    """A linear cell on a few fluctuations. The state holds their amplitudes, then the branches' variables."""

    def __init__(self, cell: Cell, phases: Sequence[Relaxation], tolerance: float) -> None:
        self._projection = Projection(periodic_cell(cell, phases, MPI.COMM_SELF), phases, tolerance)
        self._inner = _Projected(self._projection.relaxation())
        self.coordinates = self._inner.components - 6

    @property
    def components(self) -> int:
        return 6

    @property
    def state_size(self) -> int:
        return self.coordinates + self._inner.state_size

    @property
    def linear(self) -> bool:
        return True

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float, *, tangent: bool = False) -> Update:
        amplitudes, inner = np.hsplit(state, [self.coordinates])
        moved, _, update = mixed_update(
            self._inner,
            np.hstack([strain, amplitudes]),
            np.hstack([strain_rate, np.zeros_like(amplitudes)]),
            inner,
            dt,
            range(6, self._inner.components),
            np.zeros(self.coordinates),
        )
        assert update.tangent is not None
        return Update(update.stress[:, :6], np.hstack([moved[:, 6:], update.state]), update.tangent[:, :6, :6])

    def shapes(self, y: Array) -> tuple[Array, Array]:
        """What each fluctuation adds at the points y of a cell with period 1 along x, as `LayeredLaw.shapes`."""
        cell = self._projection.cell
        basis = self._projection.basis
        maps = shape_operators(cell, strain_matrix(cell), y)
        displacement, strain = ((x @ basis).reshape(len(y), x.shape[0] // len(y), basis.shape[1]) for x in maps)
        return displacement, strain
