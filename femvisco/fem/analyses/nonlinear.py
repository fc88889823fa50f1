"""A step of the momentum balance with nonlinear laws, as Newton's method needs it."""

from typing import TYPE_CHECKING

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.fem.newton import Residual, solve_field

if TYPE_CHECKING:
    from femvisco.fem.analyses.momentum import MomentumBalance

_TOLERANCE = 1e-10  # on the unbalanced force, relative to the forces that balance


class NonlinearStep:
    """The unknown is δ; with a pressure, it goes on with η at the points and then p (`femvisco.fem.pressure`)."""

    def __init__(self, balance: "MomentumBalance", dt: float, given: Array, base_velocity: Array) -> None:
        self._balance, self._dt, self._given, self._base_velocity = balance, dt, given, base_velocity
        self._pressure, self._material = balance.pressure, balance.material
        further = (self._material.points.count, self._pressure.owned) if self._pressure else (0, 0)
        self._ends = np.cumsum([balance.owned, *further])
        self._parts: list[Array] = []  # of the last iterate
        self._shortfall = np.zeros(0)

    def solve(self, velocity: Array | float) -> Array:
        """Start from a guess of the velocity, and return the pressure."""
        start, total = np.zeros(self._ends[2]), self._balance.total
        start[: self._ends[0]] = self._dt * velocity
        solve_field(start, self._residual, self._correction, dot=lambda a, b: total(a @ b), whole_first_step=True)
        return self._parts[2]

    def _residual(self, unknown: Array) -> Residual:
        balance, pressure, stress = self._balance, self._pressure, self._material.stress_field.values
        first, (u, p) = not self._parts, self._ends[:2]
        increment, dilatation, _ = self._parts = [unknown[:u], unknown[u:p], unknown[p:]]
        failure, strain = "", balance.strain_of(increment)
        with np.errstate(all="ignore"):
            try:
                self._material.try_change(
                    strain + np.outer(dilatation, pressure.unit) if pressure else strain, rough=first
                )
            except ComputationError as error:
                failure = str(error)
            forces = balance.applied - balance.assembler.internal_force()
            if balance.inertial:
                balance.accelerate(increment, self._base_velocity, self._dt)
                forces -= balance.inertia
            balance.reactions[:] = -balance.dirichlet.of(forces)
            balance.dirichlet.add(forces, balance.reactions)
            unbalanced = forces @ forces
            if pressure:
                self._shortfall = pressure.at_points(self._parts[2]) - stress @ pressure.unit
                unbalanced += np.sum((balance.areas * self._shortfall) ** 2)
                forces = np.concatenate(
                    [forces, pressure.quadrature.volumes * self._shortfall, np.zeros(pressure.owned)]
                )
            squares = np.array([np.nan if failure else unbalanced, *self._yardsticks(increment)])
        norm, balanced, rounding = np.sqrt(balance.total(squares))
        if not np.isfinite(norm + balanced + rounding):
            reasons = filter(None, balance.comm.allgather(failure))
            raise ConvergenceError(next(reasons, "a stress or a load is not a finite number"))
        if first and balance.stabilization:
            balance.stabilization.add_flow(self._material.tangent_field.values, self._dt)
        # The first iterate has neither the prescribed displacements nor an exact stress, so it cannot pass.
        return Residual(forces, norm, -1.0 if first else _TOLERANCE * balanced + rounding)

    def _yardsticks(self, increment: Array) -> tuple[float, float]:
        """The squares of the forces that balance, and of those that rounding may leave."""
        balance, areas, stress = self._balance, self._balance.areas, self._material.stress_field.values
        balanced = areas @ (areas * np.einsum("pi,pi->p", stress, stress))
        balanced += balance.applied @ balance.applied + balance.inertia @ balance.inertia
        rounding = np.sum((areas * self._material.points.noise) ** 2)
        return balanced, rounding + np.sum((1e-15 * balance.jacobian.system.diagonal * increment) ** 2)

    def _correction(self, current: Residual) -> tuple[Array, float]:
        balance, (increment, dilatation, p) = self._balance, self._parts
        system, basis, forces = balance.jacobian.system, balance.dirichlet.basis, current.forces[: balance.owned]
        balance.newton_iterations += 1
        balance.assemble(self._dt)
        system.solution.fill(0.0)
        system.forces[:] = basis.restrict(forces) if basis else forces
        violation = self._pressure.integrate(dilatation) if self._pressure else 0.0
        if balance.stabilization:
            violation += balance.stabilization.moved_volume(p)
        # The first solve also carries the supports' motion inward, so no cell takes all of it.
        change = balance.jacobian.solve(self._given - balance.dirichlet.of(increment), self._shortfall, violation)
        return np.concatenate([balance.increment[: balance.owned], change.dilatation, change.pressure]), 0.0
