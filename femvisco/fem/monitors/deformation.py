"""Checking whether the strains and the rotations stay small, as the theory assumes."""

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import numpy as np
import ufl
from dolfinx import fem

from femvisco.errors import show_point
from femvisco.fem.analyses.transient import Simulation

# The limit on a strain, and on a rotation in radians. At this limit, the terms that the theory neglects are a tenth of
# the terms that it keeps.
_SMALL = 0.2
# The limit may be exceeded in this fraction of the volume, so a singularity at a corner gives no warning.
_VOLUME_FRACTION = 0.01


class DeformationWatch:
    """Keeps the largest displacement field of this rank. A bar is not checked, since its strain may be nominal."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self._size, self._time = simulation, 0.0, 0.0
        self._largest = fem.Function(simulation.space) if simulation.domain.dimension > 1 else None

    def observe(self) -> None:
        """Keep the present displacement if it is clearly the largest so far."""
        if self._largest is not None:
            displacement = self.simulation.displacement.ravel()
            if (size := float(displacement @ displacement)) > 1.05 * self._size:
                self._largest.x.array[:], self._size, self._time = displacement, size, self.simulation.t

    def warning(self) -> str:
        """Return a warning if the strains or rotations of that field are too large. All ranks call this together."""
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
        if large <= _VOLUME_FRACTION * volume:
            return ""
        point, kind = np.unravel_index(sizes.argmax(), sizes.shape) if len(sizes) else (0, 0)
        x = quadrature.coordinates
        mine = (sizes[point, kind], kind, self._time, x[point].tolist()) if len(sizes) else (0.0, 0, 0.0, [])
        size, kind, time, where = max(comm.allgather(mine))
        return (
            f"the {('rotation, in radians,', 'strain')[kind]} reaches {size:.2g} at x = {show_point(where)}, "
            f"t = {time:.4g}. femvisco assumes small strains and rotations, so the result is not reliable. "
            "Check the loads and the units."
        )
