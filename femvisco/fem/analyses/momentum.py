"""The balance of momentum in one implicit step.

The unknown is the increment δ = dt·v from the base û, v̂ of the scheme (`femvisco.fem.schemes`):

    M (δ / dt − v̂) / dt + internal force(û + δ) = applied force.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.fem.analyses.nonlinear import NonlinearStep
from femvisco.fem.analyses.reuse import FactorReuse
from femvisco.fem.assembly import Assembler, assemble_matrix
from femvisco.fem.dirichlet import DirichletConditions
from femvisco.fem.domain import Domain, bounds_of
from femvisco.fem.forces import ExternalForces
from femvisco.fem.forms import Forms
from femvisco.fem.jacobian import Jacobian
from femvisco.fem.jit import compile_form
from femvisco.fem.kinematics import Axisymmetric, kinematics_of
from femvisco.fem.material import QuadratureMaterial
from femvisco.fem.pressure import Pressure
from femvisco.fem.problem import Problem, Region
from femvisco.fem.quadrature import Quadrature, order_for_strain
from femvisco.fem.schemes import Step
from femvisco.fem.solvers import create_solver, rigid_body_modes, split_at_shared_nodes, structure_options
from femvisco.fem.stabilization import Stabilization
from femvisco.fem.systems import ConstrainedSystem
from femvisco.fem.temperature import Heating, Interval, ReducedTime
from femvisco.laws.heated import Conditions
from femvisco.laws.interface import Law
from femvisco.laws.moduli import largest_modulus
from femvisco.laws.rotated import is_tilted, rotate
from femvisco.parallel import on_all


class MomentumBalance:
    """Solves steps: in one linear solve if all laws are linear, or else by Newton's method.

    Attributes:
        increment: δ of the last step, ghosts included.
        applied: The applied forces of the last step, on this rank's unknowns.
        inertia: Its inertial forces.
        reactions: Its forces on the prescribed unknowns.
        interval: The times from and to which it went.
    """

    def __init__(
        self, domain: Domain, regions: Sequence[Region], problem: Problem, heating: Heating | None, *, mixed: bool
    ) -> None:
        mesh, self.comm, self.regions, self.heating = domain.mesh, domain.comm, regions, heating
        self.inertial = any(region.density for region in regions) and bool(problem.vibration or problem.time.end)
        self.kinematics = kinematics = kinematics_of(domain.dimension, problem.plane)
        self.space = space = fem.functionspace(mesh, ("Lagrange", problem.degree, (domain.dimension,)))
        self.unknowns = space.dofmap.index_map.size_global * domain.dimension
        self.region_of_cell = np.zeros(domain.cell_count, int)
        for number, region in enumerate(regions):
            self.region_of_cell[region.cells] = number

        self._increment = fem.Function(space)
        order = order_for_strain(mesh, problem.degree)
        self.material = material = QuadratureMaterial(
            [(_oriented(region, mesh, order), region.cells) for region in regions],
            mesh,
            kinematics.strain(self._increment),
            quadrature_degree=order,
            plane=problem.plane,
        )
        self.forms = forms = Forms(space, kinematics, material.dx)
        self.assembler = Assembler(space, forms, material.stress_field, material.tangent_field)
        self.dirichlet = DirichletConditions(
            domain, space, problem.boundaries, about_axis=isinstance(kinematics, Axisymmetric)
        )
        self.forces = ExternalForces(domain, space, forms, problem)
        self.pressure = Pressure(self.assembler, material.quadrature, self.region_of_cell) if mixed else None
        laws = [region.law for region in regions]
        self.stabilization = (
            Stabilization(self.pressure, forms, laws) if self.pressure and problem.degree == 1 else None
        )
        self.mass = self._assemble_mass(forms) if self.inertial else None

        self.owned, self.increment = self.assembler.owned, self._increment.x.array
        self.applied, self.inertia, self._velocity, self._momentum = np.zeros((4, self.owned))
        self._mass_vectors = [PETSc.Vec().createWithArray(x, comm=self.comm) for x in (self._velocity, self._momentum)]
        self.reactions = np.zeros(len(self.dirichlet.dofs))
        self.newton_iterations = 0
        self.options, self.jacobian = self._create_jacobian(problem, laws)
        self._assembled_dt, self._stale, self._equal_steps = 0.0, False, problem.time.step is not None
        self._stress_scales: dict[float, float] = {}
        self._reuse = FactorReuse(domain.dimension, self.unknowns, inertial=self.inertial)
        self._tangents: list[Array] = []  # of the regions, in the present matrix
        self.clock = heating and ReducedTime(heating, material.quadrature.coordinates, material.points.regions)
        self.interval: Interval | None = None
        self._conditions, self._shifted = Conditions(), False
        if self.clock:
            self._take(self.clock.at_rest())

    def heat(self, step: Step, interval: Interval) -> None:
        """Take the temperature of `step`, before it is solved."""
        self.interval = interval
        if self.clock:
            self._take(self.clock.begin(step, interval))

    def solve(self, step: Step, t: float, given: Array, base_velocity: Array, guess: Array | float) -> None:
        """Find `increment`, and leave the material at its trial. Nothing is committed.

        Args:
            step: The step to take.
            t: The time of the applied forces.
            given: δ on the prescribed unknowns.
            base_velocity: v̂.
            guess: A velocity to start from.

        Raises:
            ConvergenceError: On all ranks.
        """
        self.applied.fill(0.0)
        self.forces.add_to(self.applied, t)
        if self.stabilization:
            self.stabilization.begin(step)
        if self.material.linear:
            pressure = self._solve_linear(step, given, base_velocity, guess)
        else:
            self.material.points.begin(step)
            pressure = NonlinearStep(self, step.dt, given, base_velocity).solve(guess)
        if self.stabilization:
            self.stabilization.finish(pressure)

    def commit(self, step: Step) -> None:
        """Accept the step that was solved last."""
        if self.clock:
            self.clock.commit(step)
        self.material.points.commit()
        if self.stabilization:
            self.stabilization.points.commit()

    @property
    def counts(self) -> dict[str, int]:
        """How much work has been done, by name."""
        return {"factorizations": self.jacobian.system.factorizations, "newton_iterations": self.newton_iterations}

    def accelerate(self, increment: Array, base_velocity: Array, dt: float) -> None:
        """Find `inertia` for this `increment`."""
        np.divide(increment, dt, out=self.inertia)
        self.inertia -= base_velocity
        self.inertia[:] = self.mass_times(self.inertia, 1 / dt)

    def mass_times(self, velocity: Array, factor: float = 1.0) -> Array:
        """`factor` M v on this rank's unknowns; valid until the next call."""
        assert self.mass is not None
        np.multiply(velocity, factor, out=self._velocity)
        self.mass.mult(*self._mass_vectors)
        return self._momentum

    def stress_per_displacement(self, dt: float) -> float:
        """The largest modulus in a step of `dt` from rest, over the size of the mesh."""
        if dt not in self._stress_scales:
            modulus = max(largest_modulus(region.law, dt) for region in self.regions)
            self._stress_scales[dt] = modulus / np.ptp(bounds_of(self.space.mesh), axis=0).max()
        return self._stress_scales[dt]

    def with_ghosts(self, owned: Array) -> Array:
        """A new array for all of this rank's nodal values, from its own."""
        vector = fem.Function(self.space).x
        vector.array[: self.owned] = owned
        vector.scatter_forward()
        return vector.array.copy()

    def strain_of(self, increment: Array) -> Array:
        """Take this rank's own part of an `increment`, and give its strain at the points."""
        self.increment[: self.owned] = increment
        if self.comm.size > 1:
            self._increment.x.scatter_forward()
        return self.material.strain_at_points()

    @functools.cached_property
    def areas(self) -> Array:
        """About the area on which each point's stress acts."""
        quadrature, dimension = self.material.quadrature, self.space.dofmap.bs
        plain = (
            Quadrature(quadrature.mesh, quadrature.order) if isinstance(self.kinematics, Axisymmetric) else quadrature
        )
        return quadrature.volumes / plain.volumes ** (1 / dimension)

    def assemble(self, dt: float) -> None:
        """Give the Jacobian the material's present tangent."""
        self.jacobian.assemble(dt, self.stabilization.cell_compliances if self.stabilization else 0.0)

    def factorize(self, dt: float) -> None:
        """Give the Jacobian the matrix that linear laws have in a backward Euler step of `dt`."""
        if self.stabilization:
            self.stabilization.begin(Step(dt))
        self.material.predict(Step(dt), tangent=True)
        self.assemble(dt)

    def total(self, values: Any) -> Any:
        """The sum over all ranks."""
        return values if self.comm.size == 1 else self.comm.allreduce(values, MPI.SUM)

    def release(self) -> None:
        """Free the matrices. No step can be solved after this."""
        for part in (self.jacobian, self.dirichlet.basis):
            if part:
                part.release()
        for made in (*self._mass_vectors, *([] if self.mass is None else [self.mass])):
            made.destroy()

    def _take(self, conditions: Conditions) -> None:
        if conditions is self._conditions:
            return
        old, self._conditions = self._conditions.paces, conditions
        same = all(np.array_equal(pace, old.get(shift, np.nan)) for shift, pace in conditions.paces.items())
        self._shifted |= bool(self.total(int(not same)))
        self.material.points.heat(conditions)
        if self.stabilization:
            self.stabilization.heat(conditions)

    def _solve_linear(self, step: Step, given: Array, base_velocity: Array, guess: Array | float) -> Array:
        """One correction from δ = 0 is exact. Returns the pressure."""
        material, system, basis = self.material, self.jacobian.system, self.dirichlet.basis
        changed = step.dt != self._assembled_dt or self._shifted
        material.predict(step, tangent=changed)
        if changed:
            self._change_step(step.dt)
            self._shifted = False
        np.subtract(self.applied, self.assembler.internal_force(), out=system.forces)
        if self.inertial:
            system.forces += self.mass_times(base_velocity, 1 / step.dt)
        if basis:
            system.forces[:] = basis.restrict(system.forces)
        if system.iterative:
            np.multiply(guess, step.dt, out=self._velocity)
            system.solution[: self.owned] = basis.restrict(self._velocity) if basis else self._velocity
        if self.pressure:
            moved = self.stabilization.moved_volume(np.zeros(self.pressure.owned)) if self.stabilization else 0.0
            correction = self.jacobian.solve(given, -material.stress_field.values @ self.pressure.unit, moved)
        else:
            correction = self.jacobian.solve(given)
        if not math.isfinite(self.total(correction.displacement.dot(correction.displacement))):
            raise ConvergenceError("the displacement is not a finite number")
        self.reactions[:] = system.reactions
        if self.inertial:
            self.accelerate(self.increment[: self.owned], base_velocity, step.dt)
        material.points.impose(correction.strain)
        return correction.pressure

    def _change_step(self, dt: float) -> None:
        """Make the matrix of linear laws that of another `dt` or temperature, with the old factor if it can serve."""
        system = self.jacobian.system
        if self.material.tangent_field.by_cell and not system.iterative:
            if self._stale and not system.stale:  # the system has made a factor for the last step after all
                self._reuse.note(self._tangents, self._assembled_dt)
            tangents = self._tangents = self.material.points.tangents(dt)
            if not (self.pressure or system.stale) and (multiple := self._reuse.multiple(tangents)):
                system.multiple, self._assembled_dt, self._stale = multiple, dt, False
                return
            # Steps that are all alike are worth a factor of their own.
            system.stale = 0.0 if self._equal_steps and not self._shifted else self._reuse.near_multiple(tangents, dt)
            if not system.stale:
                self._reuse.note(tangents, dt)
        self._assembled_dt, self._stale = dt, system.stale > 0
        self.assemble(dt)

    def _assemble_mass(self, forms: Forms) -> Any:
        density = self.material.quadrature.field((), by_cell=True)
        density.values[:] = np.array([region.density for region in self.regions])[self.region_of_cell]
        return assemble_matrix(compile_form(forms.mass(density.function)))

    def _create_jacobian(self, problem: Problem, laws: Sequence[Law]) -> tuple[Any, Jacobian]:
        nodes, dimension, basis = self.space.dofmap.index_map, self.space.dofmap.bs, self.dirichlet.basis
        symmetric, time = all(law.has_symmetric_tangent for law in laws), problem.time
        solves = 1 if not self.material.linear or time.static else time.count if time.fixed else 200
        if problem.vibration:
            solves = 200
        elif self.heating and self.heating.varies and not self.material.tangent_field.by_cell:
            solves = 1  # each step has a matrix of its own
        options, typed = structure_options(
            problem.solver, dimension, self.unknowns, self.comm.size,
            symmetric=symmetric, solves=solves, mixed=self.pressure is not None,
        )  # fmt: skip
        solver, modes = create_solver(self.comm, options, typed), None
        if "fieldsplit_shared_pc_type" in options:
            split_at_shared_nodes(solver, nodes)
        if dimension > 1 and options.get("pc_type") not in ("cholesky", "lu", "python"):
            modes = rigid_body_modes(
                self.space.tabulate_dof_coordinates()[: nodes.size_local, :dimension], self.comm, basis and basis.matrix
            )
        sizes = self.owned, self.pressure.owned if self.pressure else 0
        system = ConstrainedSystem(
            solver, self.dirichlet.dofs, sizes, definite=symmetric, rigid_motions=modes, checked=bool(typed)
        )
        strain_of = (lambda unknowns: self.strain_of(basis.expand(unknowns))) if basis else self.strain_of
        return options, Jacobian(
            self.assembler, system, strain_of, basis=basis, mass=self.mass, pressure=self.pressure, symmetric=symmetric
        )


def _oriented(region: Region, mesh: Any, order: int) -> Law:
    """The region's law, turned at each of its points if its axes vary in space."""
    if region.orientation is None:
        return region.law
    quadrature = Quadrature(mesh, order)
    x = quadrature.coordinates[quadrature.points_of(region.cells)]
    axes = on_all(functools.partial(region.orientation.axes, x))
    return rotate(region.law, axes, tilted=mesh.comm.allreduce(is_tilted(axes), MPI.LOR))
