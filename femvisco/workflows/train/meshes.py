"""The mesh on which a cell is trained: the measurement of its error, and the refinement of a generated one."""

from collections.abc import Callable
from typing import cast

from femvisco.console import echo, warn
from femvisco.display import percent
from femvisco.errors import ComputationError, InputError
from femvisco.laws.point.paths import Trace
from femvisco.laws.reliability import mesh_error_of
from femvisco.learn.scales import Scales
from femvisco.micro.describe.fibres import Fibres
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.structures import MESH_TOLERANCE, Material, UnitCell, laws_in
from femvisco.micro.reduce.homogenization import has_exact_law
from femvisco.micro.reduce.refinement import ORDER, extrapolated_error
from femvisco.micro.solve.equilibrium import CellLaw
from femvisco.workflows.discretization import STEPS, change_on_refinement
from femvisco.workflows.homogenize.tables import mesh_error_text
from femvisco.workflows.solves import PathSolver, reference_law

_MOST_POINTS = {Fibres: 50_000, Particles: 1_500_000}  # a training of about an hour

type Store = Callable[[str], tuple[dict[str, Trace], Callable[[], None]]]


class Meshes:
    """A material on its present mesh.

    Args:
        material: Any material.
        tolerance: That of the training.
        may_refine: Whether the user has asked for a mesh tolerance. Each refinement takes about five times as long.
        stored: For the name of a mesh, its earlier solutions and the function that saves them.

    Attributes:
        solves: The solver of the present mesh.
        error: The error from that mesh and from those of its phases, or None if there is no mesh.
    """

    def __init__(self, material: Material, tolerance: float, may_refine: bool, stored: Store) -> None:
        self._material, self._tolerance, self._may_refine, self._stored = material, tolerance, may_refine, stored
        self._cell, self._level = material, 0
        self.solves = self._solver(material, 0)
        self.error = self._inherited = mesh_error_of([self.solves.law, *laws_in(material)])

    def __str__(self) -> str:
        assert self.error is not None
        return mesh_error_text(self._material, self.error, None if self._is_exact else cast(UnitCell, self._cell))

    @property
    def _is_exact(self) -> bool:
        return not isinstance(self._material, UnitCell) or has_exact_law(self._material)

    def refine(self, scales: Scales) -> bool:
        """Measure the error of the present mesh. Go to a finer one if that is needed and cheap, and say whether."""
        if not self._is_exact and self._measure(scales):
            return True
        if self.error is not None:
            echo(str(self))
        return False

    def _measure(self, scales: Scales) -> bool:
        assert isinstance(self._cell, UnitCell)
        try:
            finer, ratio = self._cell.refined()
            fine = self._solver(finer, self._level + 1)
            growth = _points(fine) / _points(self.solves)
            self.solves.planned += STEPS
            self.solves.later_steps = growth * STEPS
            change = change_on_refinement(self.solves, fine, scales)
        except (ComputationError, InputError) as failure:
            warn(f"the error of the cell's mesh is not known, since a finer mesh could not be solved: {failure}")
            return False
        finally:
            self.solves.later_steps = 0.0
        error, material = extrapolated_error(change, ratio, of_coarser=True), self._material
        self.error = error + (self._inherited or 0.0)
        if not isinstance(material, Fibres | Particles) or error <= material.mesh_tolerance:
            return False
        is_free = not getattr(material, "voxels", None) and _points(fine) <= _MOST_POINTS[type(material)]
        if is_free and (self._may_refine or material.mesh_tolerance != MESH_TOLERANCE):
            echo(f"The mesh has an error of about {percent(error)}, so it is refined.")
            self._cell, self.solves, self._level = finer, fine, self._level + 1
            return True
        factor = (error / material.mesh_tolerance) ** (1 / ORDER)
        if is_free:
            warn(
                f"the mesh error is about {percent(error)}. To refine the mesh, give --mesh-tolerance, such as 0.05 "
                f"or {MESH_TOLERANCE:g}. The next finer mesh takes about {1.2 * growth:.0f} times as long."
            )
            return False
        if isinstance(self._cell, Particles):
            remedy, cost = f"about voxels = {round(factor * self._cell.grid_voxels)}", factor**3
        else:
            remedy, cost = f"a mesh of your own, with elements {factor:.2g} times smaller", factor**2.5
        warn(
            f"the mesh error of about {percent(error)} misses the mesh tolerance of "
            f"{percent(material.mesh_tolerance)}. That needs {remedy}, which takes {cost:,.1f} times as long."
        )
        return False

    def _solver(self, cell: Material, level: int) -> PathSolver:
        solves = PathSolver(reference_law(cell), self._tolerance)
        solves.traces, solves.save = self._stored(f" mesh {level}" if level or isinstance(cell, Particles) else "")
        return solves


def _points(solves: PathSolver) -> int:
    return len(cast(CellLaw, solves.law).weights)
