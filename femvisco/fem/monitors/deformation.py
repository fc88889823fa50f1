"""Watching whether strains and rotations stay as small as the theory takes them to be."""

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import numpy as np
import ufl
from dolfinx import fem

from femvisco.errors import show_point
from femvisco.fem.analyses.transient import Simulation

_SMALL = 0.2  # in radians or as a strain; the terms that the theory leaves out are then a tenth of those it keeps
_SHARE = 0.01  # of the volume, so that the singular point of a corner does not count


class DeformationWatch:
    """Keeps this rank's largest displacement. A bar is not watched: its strain may be a nominal one."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self._size, self._time = simulation, 0.0, 0.0
        self._largest = fem.Function(simulation.space) if simulation.domain.dimension > 1 else None

    def observe(self) -> None:
        """Look at the present state."""
        if self._largest is not None:
            displacement = self.simulation.displacement.ravel()
            if (size := float(displacement @ displacement)) > 1.05 * self._size:
                self._largest.x.array[:], self._size, self._time = displacement, size, self.simulation.t

    def excess(self) -> str:
        """A message, if that displacement is too large. All ranks call this together."""
        if self._largest is None:
            return ""
        quadrature, comm = self.simulation.quadrature, self.simulation.domain.comm
        gradient = ufl.grad(self._largest)
        strain, rotation = ufl.sym(gradient), ufl.skew(gradient)
        sizes = np.sqrt(
            quadrature.evaluate(ufl.as_vector([ufl.inner(rotation, rotation) / 2, ufl.inner(strain, strain)]))
        )
        large, volume = comm.allreduce(
            np.array([(sizes > _SMALL).any(axis=1), np.ones(len(sizes))]) @ quadrature.volumes
        )
        if large <= _SHARE * volume:
            return ""
        point, kind = np.unravel_index(sizes.argmax(), sizes.shape) if len(sizes) else (0, 0)
        x = quadrature.coordinates
        mine = (sizes[point, kind], kind, self._time, x[point].tolist()) if len(sizes) else (0.0, 0, 0.0, [])
        size, kind, time, where = max(comm.allgather(mine))
        return (
            f"the {('rotation, in radians,', 'strain')[kind]} reaches {size:.2g} at x = {show_point(where)}, "
            f"t = {time:.4g}. femvisco takes strains and rotations to be small, so the result is not reliable. "
            "Check the loads and the units."
        )
