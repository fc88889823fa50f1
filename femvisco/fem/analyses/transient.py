"""The transient analysis: a structure of any laws, stepped through time."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the MPI library that DOLFINx and PETSc link to)

import numpy as np
from dolfinx import fem

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import InputError
from femvisco.fem.analyses.adaptive import AdaptiveSteps
from femvisco.fem.analyses.fixed import FixedSteps
from femvisco.fem.analyses.momentum import MomentumBalance
from femvisco.fem.analyses.motion import Motion
from femvisco.fem.checks import require_held, require_stiffness
from femvisco.fem.domain import Domain
from femvisco.fem.kinematics import kinematics_of
from femvisco.fem.problem import Problem, Region
from femvisco.fem.quadrature import unrolled
from femvisco.fem.schedule import LoadSchedule
from femvisco.laws.moduli import instant_of, locks

_STATIC_DURATION = 1e-2  # stands in for the length of a run without time, when an instant is chosen


class Simulation:
    """A structure, its state and its clock. All ranks call its methods together.

    Attributes:
        mixed: Whether the pressure is an unknown of its own.
        first_step: The time within which a load that is there at t = 0 counts as applied.
    """

    def __init__(self, domain: Domain, regions: Sequence[Region], problem: Problem) -> None:
        self.domain, self.problem, self.regions, time = domain, problem, regions, problem.time
        if problem.plane == "axisymmetric" and (radii := domain.bounds()[:, 0])[0] < -1e-9 * np.ptp(radii):
            raise InputError(f"mesh: x is the radius, and reaches {radii[0]:g}. Mesh only the half with x ≥ 0.")
        self._instant = None if time.fixed else instant_of((r.law for r in regions), time.end or _STATIC_DURATION)
        self.first_step = time.first or 1e-6 * time.end or (self._instant.length if self._instant else 0.0)
        self.mixed = self._choose_formulation()
        self.balance = balance = MomentumBalance(domain, regions, problem, mixed=self.mixed)
        self.points, self.quadrature, self.space = balance.material.points, balance.material.quadrature, balance.space
        self.motion = Motion(balance)
        self._check_model()

    @property
    def t(self) -> float:
        """The time reached."""
        return self.motion.t

    @property
    def finished(self) -> bool:
        return self.motion.t >= self.problem.time.end * (1 - 1e-12 * self.problem.time.fixed)

    @property
    def displacement(self) -> Array:
        """At this rank's nodes and ghosts, (nodes, dimension); valid until the next step."""
        return self.motion.history.now[0].reshape(-1, self.domain.dimension)

    def start(self) -> None:
        """Reach the state just after t = 0: the initial conditions, and the response to sudden loads."""
        if not self.problem.time.static:
            self.motion.start(self.problem, self._steps.instant, with_rates=self._steps.needs_rates)
            self._steps.restart()
            return
        assert self._instant
        self.motion.start(self.problem, self._instant.length, with_rates=False)
        if self._instant.viscous:
            warn(
                "a case without [time] gives the response just after loading, when no dashpot has moved yet. "
                "To see the material creep, add [time] with an end."
            )
        for name in dict.fromkeys(name for name, load, _ in self._loads if load.varies):
            warn(f"{name}: a case without [time] takes this load at t = 0 only. To follow it, add [time] with an end.")

    def advance(self, target: float | None = None) -> None:
        """Go to the next row, or to the time of another simulation's."""
        self._steps.advance(target)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The clock, and arrays with a row for each cell, which any partition of the mesh can take up."""
        motion, balance, (clock, further) = self.motion, self.balance, self._steps.save()
        arrays = self.points.save() | further
        for suffix, level in motion.history.levels("").items():
            arrays |= {f"displacement{suffix}": level[0], f"velocity{suffix}": level[1]}
        arrays |= dict(
            zip(("nodal_external", "nodal_inertial"), map(self._with_ghosts, motion.energy.forces), strict=True)
        )
        if balance.stabilization:
            arrays |= {f"pressure_{name}": x for name, x in balance.stabilization.points.save().items()}
        clock |= {
            "t": motion.t,
            "last_step": motion.last_length,
            "last_instant": motion.last_instant,
            "formulation": "mixed" if self.mixed else "displacement",
            "counts": {"cuts": motion.cuts, **balance.counts},
            "energy": {"work": balance.comm.allreduce(motion.energy.work).tolist(), "initial": motion.energy.initial},
        }
        rows = {name: x[self._rows_of(name)] for name, x in arrays.items()}
        return clock, {name: x.reshape(len(x), math.prod(x.shape[1:])) for name, x in rows.items()}

    def restore(self, clock: dict[str, Any], rows: dict[str, Array]) -> None:
        """Take up what `save` returned, with the rows in this rank's order of cells."""
        motion, balance, arrays = self.motion, self.balance, {}
        for name, x in rows.items():
            places = self._rows_of(name)
            values = np.zeros((places.max(initial=-1) + 1, x.shape[1] // places.shape[1]))
            values[places] = x.reshape(*places.shape, values.shape[1])
            arrays[name] = values[:, 0] if places is self._cell_dofs else values
        motion.t, motion.last_length, motion.last_instant = clock["t"], clock["last_step"], clock.get("last_instant")
        counts = clock["counts"]
        motion.cuts, balance.newton_iterations = counts["cuts"], counts["newton_iterations"]
        balance.jacobian.system.factorizations = counts["factorizations"]
        suffixes = [name.removeprefix("velocity") for name in arrays if name.startswith("velocity")]
        motion.history.restore(
            "", {x: np.array([arrays[f"displacement{x}"], arrays[f"velocity{x}"]]) for x in suffixes}
        )
        self.points.restore(arrays)
        if balance.stabilization:
            own = {name.removeprefix("pressure_"): x for name, x in arrays.items() if name.startswith("pressure_")}
            balance.stabilization.points.restore(own)
        if "energy" in clock:
            forces = np.array([arrays["nodal_external"], arrays["nodal_inertial"]])[:, : balance.owned]
            motion.energy.resume(forces, **clock["energy"])
        self._steps.restore(clock, arrays)

    @cached_property
    def schedule(self) -> LoadSchedule:
        return LoadSchedule(self._loads, self.problem.time.end, self.problem.time.error, self.domain.comm)

    @cached_property
    def _steps(self) -> FixedSteps | AdaptiveSteps:
        time, schedule = self.problem.time, self.schedule
        if self._instant:
            if doubt := schedule.too_many_stops():
                warn(doubt)
            return AdaptiveSteps(self.motion, time, schedule, self._instant)
        for doubt in schedule.missed_by(time):
            warn(doubt)
        return FixedSteps(self.motion, time, schedule)

    @property
    def _loads(self) -> list[Any]:
        return [*self.balance.dirichlet.loads, *self.balance.forces.loads]

    @cached_property
    def _cell_dofs(self) -> Array:
        return unrolled(self.space.dofmap.list, self.space.dofmap.bs)

    def _rows_of(self, name: str) -> Array:
        """The rows of a stored array that each cell holds: of unknowns, of the pressure's nodes, or of points."""
        if name.startswith(("displacement", "velocity", "nodal_")):
            return self._cell_dofs
        if name.startswith("pressure_") and self.balance.pressure:
            return self.balance.pressure.nodes.cells
        return np.arange(self.points.count).reshape(-1, self.quadrature.per_cell)

    def _with_ghosts(self, owned: Array) -> Array:
        vector = fem.Function(self.space).x
        vector.array[: len(owned)] = owned
        vector.scatter_forward()
        return vector.array.copy()

    def _choose_formulation(self) -> bool:
        problem = self.problem
        if not kinematics_of(self.domain.dimension, problem.plane).constrains_volume:
            return False
        if problem.formulation == "mixed":
            return True
        steps = self.first_step, problem.time.end or self.first_step
        needed = any(locks(region.law, steps) for region in self.regions)
        if needed and problem.formulation == "displacement":
            warn(
                "a material is nearly incompressible or flows plastically, and this run has displacement elements. "
                "They come out too stiff, and their pressure oscillates. Leave out formulation in [mesh], or if this "
                "run is resumed, start it anew."
            )
        return needed and problem.formulation is None

    def _check_model(self) -> None:
        balance, kinematics = self.balance, self.balance.kinematics
        if not balance.inertial:
            require_held(self.space, kinematics, balance.dirichlet)
            for region in self.regions if kinematics.components == 6 and balance.material.linear else ():
                if region.orientation is None:
                    require_stiffness(
                        region.law.tangent_at_rest(self.first_step), [*kinematics.driven, *kinematics.free]
                    )
