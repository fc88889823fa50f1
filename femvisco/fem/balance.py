"""The balance of momentum in one implicit step.

The unknown is the step's increment δ = dt·v over the blended history û, v̂:

    M (δ / dt − v̂) / dt + internal force(û + δ) = applied force.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.fem.boundary import Forces, Supports
from femvisco.fem.domain import Domain
from femvisco.fem.fused import create_points
from femvisco.fem.jit import compile_form
from femvisco.fem.points import LawPoints, Restriction
from femvisco.fem.problem import Problem
from femvisco.fem.quadrature import Operators, Quadrature
from femvisco.fem.solvers import (
    ConstrainedSystem,
    Options,
    attach_near_null_space,
    choose_options,
    create_solver,
    split_at_shared_nodes,
)
from femvisco.fem.timeline import Step
from femvisco.laws.interface import Law

_ITERATIONS = 25
_BACKTRACKS = 6
_TOLERANCE = 1e-10  # on the unbalanced force, relative to the forces that balance


@dataclass(frozen=True, eq=False)
class Region:
    """A law and a density on some of this rank's cells."""

    law: Law
    cells: Array
    density: float = 0.0


class Balance:
    """Solves steps: in one linear solve if all laws are linear, or else by Newton's method.

    Attributes:
        increment: δ of the last step, ghosts included.
        reactions: The forces on the prescribed unknowns after the last step.
        counts: How much work has been done, by name.
    """

    def __init__(self, domain: Domain, regions: Sequence[Region], problem: Problem) -> None:
        self.comm, self.regions, self._serial = domain.comm, regions, domain.comm.size == 1
        self.linear = all(region.law.linear for region in regions)
        self.inertial = any(region.density for region in regions)
        self.space = fem.functionspace(domain.mesh, ("Lagrange", problem.degree, (domain.dimension,)))
        self.unknowns = self.space.dofmap.index_map.size_global * domain.dimension
        self.supports = Supports(domain, self.space, problem.boundaries)
        self.forces = Forces(domain, self.space, problem)
        self.quadrature = Quadrature.for_strain(domain.mesh, problem.degree)
        restriction = Restriction.of(domain.dimension, problem.plane)
        self.operators = Operators(self.space, self.quadrature, restriction.driven, by_cell=self.linear)
        laws = [(region.law, self.quadrature.points_of(region.cells)) for region in regions]
        self.points = create_points(laws, restriction) if self.linear else LawPoints(laws, restriction)
        self.increment = self.operators.displacement.x.array
        self._increment = self.increment[: self.operators.owned]

        self.options, self.system = _linear_system(self.operators, self.supports, problem, [law for law, _ in laws])
        self._mass = self._assemble_mass(domain) if self.inertial else None
        self._acceleration, self._inertia, self._applied = np.zeros((3, self.operators.owned))
        self._inertia_vectors = [
            PETSc.Vec().createWithArray(values, comm=self.comm) for values in (self._acceleration, self._inertia)
        ]
        if not self.linear:  # about the area on which each point's stress acts
            self._areas = self.quadrature.volumes ** (1 - 1 / domain.dimension)
        self._assembled_dt = 0.0
        self.reactions = np.zeros(len(self.supports.dofs))
        self.counts = {"factorizations": 0, "newton_iterations": 0}

    def solve(self, step: Step, t: float, given: Array, base_velocity: Array, guess: Array | float) -> None:
        """Find `increment` and commit the points.

        Args:
            step: The step to take.
            t: The time of the applied forces.
            given: δ on the prescribed unknowns.
            base_velocity: v̂.
            guess: A velocity to start from.

        Raises:
            ConvergenceError: On all ranks, with nothing committed.
        """
        if self.linear:
            self._solve_linear(step, t, given, base_velocity, guess)
        else:
            self._solve_nonlinear(step, t, given, base_velocity, guess)

    def release(self) -> None:
        """Free the matrices. No step can be solved after this."""
        self.system.release()
        for part in (*self._inertia_vectors, *([] if self._mass is None else [self._mass])):
            part.destroy()

    def _solve_linear(self, step: Step, t: float, given: Array, base_velocity: Array, guess: Array | float) -> None:
        system, operators = self.system, self.operators
        if step.dt != self._assembled_dt:
            for region, tangent in zip(self.regions, self.points.tangents(step.dt), strict=True):
                operators.tangent[region.cells] = tangent
            self._assemble(step.dt)
        self.points.predict(step, operators.stress)
        np.negative(operators.compute_force(), out=system.load)
        self.forces.add_to(system.load, t)
        if self.inertial:
            np.multiply(base_velocity, 1 / step.dt, out=self._acceleration)
            system.load += self._inertial_force()
        held = system.load[system.fixed]
        if system.iterative:
            np.multiply(guess, step.dt, out=system.solution)
        self._increment[:] = system.solve(given)
        if not math.isfinite(self._sum(self._increment.dot(self._increment))):
            raise ConvergenceError("the displacement is not a finite number")
        np.subtract(system.fixed_forces(), held, out=self.reactions)
        self.points.finish(operators.compute_strain())

    def _solve_nonlinear(self, step: Step, t: float, given: Array, base_velocity: Array, guess: Array | float) -> None:
        assert isinstance(self.points, LawPoints)
        system, increment = self.system, self._increment
        self.points.begin(step)
        self._applied.fill(0.0)
        self.forces.add_to(self._applied, t)
        np.multiply(guess, step.dt, out=increment)
        misfit, allowed = self._residual(step.dt, base_velocity, rough=True)
        for iteration in range(_ITERATIONS):
            if iteration and misfit <= allowed:
                self.points.commit()
                return
            self.counts["newton_iterations"] += 1
            self._assemble(step.dt)
            system.solution.fill(0.0)
            # The first solve also carries the supports' motion inward, so no cell takes all of it.
            correction = system.solve(given - increment[system.fixed])
            increment += correction
            before = misfit if iteration else np.inf
            misfit, allowed = self._residual(step.dt, base_velocity)
            for _ in range(_BACKTRACKS):
                if misfit < before or misfit <= allowed:
                    break
                correction /= 2
                increment -= correction
                misfit, allowed = self._residual(step.dt, base_velocity)
            else:
                break
        raise ConvergenceError("Newton's method did not converge")

    def _residual(self, dt: float, base_velocity: Array, *, rough: bool = False) -> tuple[float, float]:
        """Put the unbalanced force into the system's load; return its norm and the norm that may remain."""
        assert isinstance(self.points, LawPoints)
        operators, load = self.operators, self.system.load
        failure, strain = "", operators.compute_strain()
        try:
            with np.errstate(all="ignore"):
                self.points.trial(strain, operators.stress, operators.tangent, rough=rough)
        except ComputationError as error:
            failure = str(error)
        np.subtract(self._applied, operators.compute_force(), out=load)
        if self.inertial:
            np.multiply(self._increment, 1 / dt, out=self._acceleration)
            self._acceleration -= base_velocity
            self._acceleration /= dt
            load -= self._inertial_force()
        self.reactions[:] = -load[self.system.fixed]
        load[self.system.fixed] = 0.0
        with np.errstate(all="ignore"):
            balanced = self._areas @ (self._areas * np.einsum("pi,pi->p", operators.stress, operators.stress))
            balanced += self._applied @ self._applied + self._inertia @ self._inertia
            rounding = np.sum((self._areas * self.points.noise) ** 2)
            rounding += np.sum((1e-15 * self.system.diagonal * self._increment) ** 2)
            squares = np.array([np.nan if failure else load @ load, balanced, rounding])
        misfit, balanced, rounding = np.sqrt(self._sum(squares))
        if not np.isfinite(misfit + balanced + rounding):
            reasons = filter(None, self.comm.allgather(failure))
            raise ConvergenceError(next(reasons, "a stress or a load is not a finite number"))
        return misfit, _TOLERANCE * balanced + rounding

    def _assemble(self, dt: float) -> None:
        matrix = self.operators.assemble_stiffness(self.system.matrix)
        if self._mass is not None:
            matrix.axpy(1 / dt**2, self._mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.system.constrain()
        self._assembled_dt = dt
        self.counts["factorizations"] += 1

    def _assemble_mass(self, domain: Domain) -> Any:
        density = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        for region in self.regions:
            density.x.array[density.function_space.dofmap.list[region.cells, 0]] = region.density
        kinetic = density * ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * ufl.dx
        mass = dolfinx.fem.petsc.assemble_matrix(compile_form(kinetic))
        mass.assemble()
        return mass

    def _inertial_force(self) -> Array:
        assert self._mass is not None
        self._mass.mult(*self._inertia_vectors)
        return self._inertia

    def _sum(self, values: Any) -> Any:
        return values if self._serial else self.comm.allreduce(values, MPI.SUM)


def _linear_system(
    operators: Operators, supports: Supports, problem: Problem, laws: Sequence[Law]
) -> tuple[Options, ConstrainedSystem]:
    """The solver's options, and a system whose matrix is still empty."""
    space, matrix = operators.space, dolfinx.fem.petsc.create_matrix(operators.stiffness_form)
    comm, dimension, nodes = space.mesh.comm, space.dofmap.bs, space.dofmap.index_map
    linear, symmetric = all(law.linear for law in laws), all(law.has_symmetric_tangent for law in laws)
    solves = problem.time.count if linear and problem.time.step else 1
    options = choose_options(dimension, nodes.size_global * dimension, comm.size, symmetric=symmetric, solves=solves)
    if problem.solver.get("ksp_type") == "preonly" and "pc_type" not in problem.solver:  # a direct solver, but which?
        options = (
            options if options["ksp_type"] == "preonly" else {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        )
    elif problem.solver.keys() & {"ksp_type", "pc_type"}:
        options = {"ksp_rtol": 1e-10}
    options = {**options, **problem.solver}
    solver = create_solver(comm, options, problem.solver)
    if "fieldsplit_shared_pc_type" in options:
        split_at_shared_nodes(solver, nodes)
    if dimension > 1 and options.get("pc_type") not in ("cholesky", "lu", "python"):
        attach_near_null_space(matrix, space.tabulate_dof_coordinates()[: nodes.size_local], dimension)
    if symmetric:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return options, ConstrainedSystem(matrix, supports.dofs, solver, checked=bool(problem.solver))
