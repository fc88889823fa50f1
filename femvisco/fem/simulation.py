"""The one solver: a structure of any laws, stepped through time by BDF2."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.fem.balance import Balance, Region
from femvisco.fem.checks import require_held, require_stiffness, warn_of_locking
from femvisco.fem.domain import Domain
from femvisco.fem.problem import Problem, Vector
from femvisco.fem.timeline import Step

_INSTANT = 1e-6  # the length of a sudden step, as a share of the first one
_LARGEST_GROWTH = 2.001  # of a step over the one before; BDF2 is stable below 1 + √2
_SHORTEST = 2.0**-16  # a step is not cut below this share of its length


class Simulation:
    """A structure, its state and its clock.

    Attributes:
        t: The time reached.
        followers: Called with each step that has been committed, cut and sudden steps included.
    """

    def __init__(self, domain: Domain, regions: Sequence[Region], problem: Problem) -> None:
        self.domain, self.problem = domain, problem
        self.balance = balance = Balance(domain, regions, problem)
        self.points, self.quadrature, self.space = balance.points, balance.quadrature, balance.space
        self._check_model()
        self.t, self.cuts = 0.0, 0
        self.followers: list[Callable[[Step], None]] = []
        self._last_length: float | None = None
        self._opening = 3 if problem.time.step and problem.time.count > 2 else 0  # opening steps to come
        # Displacement and velocity, ghosts included: now, one step ago, and the blend a step starts from.
        self._now, self._before, self._base = np.zeros((3, 2, len(balance.increment)))

    @property
    def displacement(self) -> Array:
        """At this rank's nodes and ghosts, (nodes, dimension); valid until the next step."""
        return self._now[0].reshape(-1, self.domain.dimension)

    def start(self) -> None:
        """Reach the state just after t = 0: the initial conditions, and the response to sudden loads."""
        problem, balance, supports = self.problem, self.balance, self.balance.supports
        instant = Step(0.0, _INSTANT * problem.time.first)
        self._now[:] = self._nodal(problem.initial_displacement), self._nodal(problem.initial_velocity)
        applied = np.zeros(balance.operators.owned)
        balance.forces.add_to(applied, 0.0)
        given, soon = supports.at(0.0).copy(), supports.at(instant.dt).copy()
        jump = given - self._now[0, supports.dofs]
        initial, force, mismatch, drift = map(self._largest, (self._now, applied, jump, soon - given))
        try:
            if not math.isfinite(initial + force + mismatch + drift):
                raise ConvergenceError("a load or an initial value is not a finite number")
            if initial:
                applied -= self._prestrain(instant)
            balance.reactions[:] = -applied[supports.dofs]
            if mismatch > 1e-12 * initial + 1e-6 * drift or (not balance.inertial and (force or initial)):
                # The first instant carries the dashpots' impulse, and the second finds the stress after it.
                self._take(instant, 0.0, 2 * given - soon)
                self._take(instant, 0.0, given)
        except ConvergenceError as error:
            message = f"the run failed at t = 0: {error}. Check the loads, or ramp them."
            raise ComputationError(message) from None

    def advance(self, target: float) -> None:
        """Step to `target`. A step that fails is halved and tried again."""
        whole, longest = target - self.t, math.inf
        while self.t < target:
            step, length, t = self._plan(target, longest)
            try:
                self._take(step, t, self.balance.supports.at(t))
            except ConvergenceError as error:
                if self.balance.linear or length < _SHORTEST * whole:
                    law = "" if self.balance.linear else ", and the law with femvisco check"
                    raise ComputationError(
                        f"the run failed at t = {t:.8g}, in a step of {length:.3g}: {error}. "
                        f"Check the loads and supports{law}."
                    ) from None
                longest, self._opening, self.cuts = 0.5001 * length, 0, self.cuts + 1
            else:
                self.t, self._last_length, longest = t, length, math.inf
                self._opening = max(0, self._opening - 1)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The clock, and arrays with a row for each cell, which any partition of the mesh can take up."""
        cells, per_cell = len(self.quadrature.cells), self.quadrature.per_cell
        arrays = {name: x.reshape(cells, per_cell * x.shape[1]) for name, x in self.points.save().items()}
        arrays |= {name: x[self.balance.operators.cell_dofs] for name, x in self._motion().items()}
        clock = {"t": self.t, "last_step": self._last_length, "opening": self._opening}
        return {**clock, "counts": {"cuts": self.cuts, **self.balance.counts}}, arrays

    def restore(self, clock: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Take up what `save` returned, with the rows in this rank's order of cells."""
        self.t, self._last_length, self._opening = clock["t"], clock["last_step"], clock["opening"]
        self.balance.counts.update(clock["counts"])
        self.cuts = self.balance.counts.pop("cuts")
        for name, values in self._motion().items():
            values[self.balance.operators.cell_dofs] = arrays.pop(name)
        count, per_cell = self.points.count, self.quadrature.per_cell
        self.points.restore({name: x.reshape(count, x.shape[1] // per_cell) for name, x in arrays.items()})

    def _check_model(self) -> None:
        balance, restriction, time = self.balance, self.points.restriction, self.problem.time
        laws = [region.law for region in balance.regions]
        if not balance.inertial:
            require_held(self.space, balance.supports.dofs)
            for law in laws if restriction.components == 6 and balance.linear else ():
                require_stiffness(law.tangent_at_rest(time.first), [*restriction.driven, *restriction.free])
        if self.problem.degree == 1 and restriction.components == 6 and not restriction.free:
            tangents = (law.tangent_at_rest(dt) for law in laws for dt in (time.first, time.end))
            warn_of_locking(tangents, flowing=any(law.flows_at_constant_volume for law in laws))

    def _plan(self, target: float, longest: float) -> tuple[Step, float, float]:
        """The next step towards `target`, its length, and the time at its end."""
        remaining, last, nominal = target - self.t, self._last_length, self.problem.time.first
        if self._opening:
            # BDF2 needs a history. Three first-order steps, to 2/3, 1 and 2 times the nominal step, make
            # one with the same matrix as all later steps, so that a linear run factorizes once.
            dt = Step.bdf2(nominal, nominal).dt
            if last is None:
                return Step(0.0, dt), dt, dt
            return Step((remaining - dt) / last, dt), remaining, target
        parts = max(1, math.ceil(remaining / min(longest, _LARGEST_GROWTH * (last or math.inf))))
        length = remaining / parts
        if abs(length - nominal) < 1e-9 * length + 2e-15 * target:
            length = nominal  # equal but for rounding, so the factor is kept
        previous = nominal if last and abs(last - nominal) < 1e-9 * nominal else last
        return Step.bdf2(length, previous), length, target if parts == 1 else self.t + length

    def _take(self, step: Step, t: float, given: Array) -> None:
        balance, owned = self.balance, self.balance.operators.owned
        base = step.blend(self._now, self._before, out=self._base)
        given = given - base[0][balance.supports.dofs]
        # The velocity of a sudden step is no guide to the next.
        balance.solve(step, t, given, base[1, :owned], self._now[1, :owned] if step.carry else 0.0)
        self._now, self._before = self._before, self._now
        np.add(base[0], balance.increment, out=self._now[0])
        np.multiply(balance.increment, 1 / step.dt, out=self._now[1])
        self._notify(step)

    def _notify(self, step: Step) -> None:
        try:
            for follower in self.followers:
                follower(step)
        except ConvergenceError as error:  # the step is committed, so it must not be tried again
            raise ComputationError(
                f"the corrector failed after t = {self.t:.8g}: {error}. Take shorter steps."
            ) from None

    def _prestrain(self, instant: Step) -> Array:
        """Give the laws the initial strain and then its rate, in two instants. Returns the internal force."""
        operators, (displacement, velocity) = self.balance.operators, self._now
        for increment in (displacement - instant.dt * velocity, instant.dt * velocity):
            self.balance.increment[:] = increment
            self.points.predict(instant, operators.stress)
            self.points.finish(operators.compute_strain())
            self._notify(instant)
        stress = self.points.stress(np.arange(self.points.count))
        operators.stress[:] = stress[:, self.points.restriction.driven]
        return operators.compute_force()

    def _motion(self) -> dict[str, Array]:
        names = "displacement", "velocity", "displacement_before", "velocity_before"
        return dict(zip(names, (*self._now, *self._before), strict=True))

    def _nodal(self, vector: Vector) -> Array:
        values = np.zeros_like(self.displacement)
        for axis, load in vector.items():
            values[:, axis] = load(0.0, self.space.tabulate_dof_coordinates().T)
        return values.ravel()

    def _largest(self, values: Array) -> float:
        largest = float(np.abs(values).max(initial=0.0))
        return self.domain.comm.allreduce(math.inf if math.isnan(largest) else largest, MPI.MAX)
