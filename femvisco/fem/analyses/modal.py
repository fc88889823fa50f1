"""Damped modes: the lowest roots s at which Z(s) û = 0 has a solution, with the moduli taken at each root.

The problem is projected on a subspace, where `femvisco.fem.vibration.roots` solves it. Each mode's residual force then
gives a correction, through the dynamic stiffness at a real s, and that joins the subspace. This is the nonlinear
Arnoldi method (Voss, BIT Numer. Math. 44 (2004) 387-401), in blocks and with a real basis.
"""

import functools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import ComputationError
from femvisco.fem.domain import Domain
from femvisco.fem.problem import Modes, Problem, Region
from femvisco.fem.rigid import loose_motions
from femvisco.fem.vibration.counting import missed_roots
from femvisco.fem.vibration.roots import Projected, Root
from femvisco.fem.vibration.structure import VibratingStructure
from femvisco.fem.vibration.subspace import Subspace
from femvisco.laws.heated import under
from femvisco.parallel import on_root

_ROUGH, _FINE = 3e-3, 1e-6  # the corrections at which a shape is done; a frequency errs by about their square
_ITERATIONS = 200
_DOUBTFUL = 1e-3  # the rounding error of a frequency that draws a warning


class DampedModes(VibratingStructure):
    """The lowest modes of a structure that oscillate. Rigid motions are not among them.

    Attributes:
        s: Their roots, by ascending frequency.
        rigid: The number of rigid motions that the supports allow.
        vectors: How many the last subspace had.
    """

    def __init__(self, domain: Domain, regions: Sequence[Region], problem: Problem) -> None:
        assert isinstance(problem.vibration, Modes)
        self.count = problem.vibration.count
        super().__init__(domain, regions, problem)
        self.s, self.rigid, self.vectors = np.zeros(0, complex), 0, 0
        self._shapes: list[Array] = []
        self._centre, self._lost = 0.0, 0

    @property
    def frequencies(self) -> Array:
        """√(Re λ) / 2π, with λ = −s²."""
        return np.sqrt((-(self.s**2)).real) / (2 * np.pi)

    @property
    def loss_factors(self) -> Array:
        """|Im λ| / Re λ."""
        return np.abs((self.s**2).imag / (self.s**2).real)

    @cached_property
    def angular_frequencies(self) -> tuple[float, float]:
        """From a slender beam of the softest material to a block of the stiffest."""
        size, density = np.ptp(self.domain.bounds(), axis=0).max(), max(region.density for region in self.regions)
        laws, omegas = [under(region.law, self.conditions) for region in self.regions], []
        for pick, factor in ((np.min, 1e-2), (np.max, 3.0 + self.count)):
            omega = 1.0
            for _ in range(12):
                modulus = pick([pick(np.abs(np.diag(law.tangent_at_rest(1 / omega)))) for law in laws])
                omega = factor * np.sqrt(modulus / density) / size or omega
            omegas.append(float(omega))
        return min(omegas), max(omegas)

    def solve(self, done: Callable[[int], None]) -> None:
        """`done` hears how many modes are."""
        if any(self.balance.total(int(np.any(load(0.0, x)))) for _, load, x, _ in self.loads):
            warn("[modes] takes the supports as fixed and ignores the loads. For the response to them, use [harmonic].")
        rigid = [
            np.pad(x, (0, self.stiffness.size - len(x)))
            for x in loose_motions(self.space, self.balance.kinematics, self.balance.dirichlet)
        ]
        self.rigid, self._subspace, self._loose = len(rigid), Subspace(self.stiffness), rigid
        self._subspace.extend(rigid)
        wanted = self.count + 2 + self.count // 4  # some more, since damping may change their order
        roots = self._converge(wanted, done)
        while len(roots) < self.count and wanted < 3 * self.count + 10:
            roots = self._converge(wanted := 2 * wanted, done)
        if not roots:
            raise ComputationError(
                f"none of the lowest {wanted} modes oscillates: the material is too viscous. Check its units and the "
                "density. [harmonic] gives the response all the same."
            )
        if self._lost:
            warn(f"{self._lost} heavily damped modes below the highest one were not found. [harmonic] includes them.")
        if len(roots) < self.count:
            warn(f"only {len(roots)} modes were found. The others are damped too heavily, or the mesh has no more.")
        roots = sorted(roots, key=lambda root: (-(root.s**2)).real)
        self.s, self.vectors = np.array([root.s for root in roots]), len(self._subspace)
        self._shapes = [self._normalized(self._subspace.expand(root.amplitudes)) for root in roots]
        self.warn_if_untrained(self.frequencies)
        if (rounding := self.rounding_error(self._shapes[0], self.s[0]) / 2) > _DOUBTFUL:
            warn(
                f"rounding may change the lowest frequency by {min(rounding, 1):.1%} or more, since the part is too "
                "slender for solid elements. Use fewer cells, or model a shorter or thicker part."
            )

    def solution(self, number: int) -> Array:
        """The vector of one mode. Its largest displacement is 1, and has the phase 0."""
        return self._shapes[number]

    def _converge(self, wanted: int, done: Callable[[int], None]) -> list[Root]:
        """The lowest roots among so many undamped modes. Those are made roughly right first."""
        stiffness, comm, omega = self.stiffness, self.domain.comm, self._centre or self.angular_frequencies[0]
        self._precondition(omega)
        noise = np.random.default_rng([wanted, comm.rank]).standard_normal((wanted, stiffness.size))
        self._subspace.extend(self._inverse(stiffness.products(x)[-1]) for x in noise)
        damped = False
        leads: list[complex] = []  # near the roots, once the undamped modes have failed to lead to them all
        for _ in range(_ITERATIONS):
            undamped, roots = on_root(functools.partial(self._solve_projected, wanted, omega, damped, leads))
            omega, leads = abs(undamped[0].s) if undamped else omega, [root.s for root in roots] if leads else []
            lowest = roots[: self.count]
            unsettled = self._correct(lowest if damped else undamped, [*lowest, *undamped], damped)
            done(len(lowest) - unsettled * damped)
            if not undamped:  # the mesh has only rigid motions
                return []
            if damped and not unsettled:
                high = 0.999 * abs((lowest if len(lowest) == self.count else undamped)[-1].s)
                known = [root.s for root in roots]
                missed, self._lost = on_root(functools.partial(missed_roots, self._subspace, known, omega / 20, high))
                if not missed:
                    return lowest
                leads = [*known, *missed]
            damped = damped or not unsettled
        raise ComputationError(
            "the modes do not converge. Check that no part of the mesh hangs on a single node or edge."
        )

    def _solve_projected(self, wanted: int, omega: float, damped: bool, leads: list[complex]) -> tuple[list[Root], ...]:
        """The undamped modes of the subspace, and if `damped` the roots."""
        projected = Projected(self._subspace, self.rigid)
        undamped, starts = projected.search(wanted, omega)
        return undamped, projected.refine([*starts, *map(projected.start_near, leads)]) if damped else []

    def _correct(self, roots: list[Root], kept: list[Root], damped: bool) -> int:
        """Add the corrections of those `roots` that are not done, and return their number.

        A subspace that has grown large is first cut back to the shapes that are `kept`.
        """
        stiffness, subspace, moved = self.stiffness, self._subspace, self.stiffness.parts[0]
        corrections, unsettled = [], []
        for root in roots:
            shape = subspace.expand(root.amplitudes)
            residual = stiffness.times(stiffness.factors(root.s), shape)
            correction = subspace.remainder(self._inverse(residual if damped else residual.real + residual.imag))
            if subspace.norm(correction[moved]) > (_FINE if damped else _ROUGH) * subspace.norm(shape[moved]):
                corrections.append(correction)
                unsettled.append(abs(root.s))
        if not unsettled:
            return 0
        if len(subspace) > len(stiffness.parts) * (5 * len(kept) + 40) + self.rigid:
            self._subspace = Subspace(stiffness)
            self._subspace.extend([*self._loose, *(subspace.expand(root.amplitudes) for root in kept)])
        self._subspace.extend(corrections)
        if not min(unsettled) / 10 < self._centre < 1.5 * min(unsettled):
            self._precondition(min(unsettled) / 2)
        return len(unsettled)

    def _precondition(self, omega: float) -> None:
        if omega != self._centre:
            self._centre, self._inverse = omega, self.stiffness.real_inverse(omega)

    def _normalized(self, vector: Array) -> Array:
        """Where several nodes move most, as in a symmetric part, the one with the lowest coordinates counts."""
        comm, nodal = self.domain.comm, vector[: self.balance.owned].reshape(-1, self.domain.dimension)
        sizes = np.linalg.norm(nodal, axis=1)
        largest = max(comm.allgather(sizes.max(initial=0.0)))
        tied, x = np.flatnonzero(sizes >= (1 - 1e-4) * largest), self.space.tabulate_dof_coordinates()
        first = [(x[node].tolist(), nodal[node].tolist()) for node in tied[np.lexsort(x[tied].T[::-1])[:1]]]
        motion = np.array(min((each for part in comm.allgather(first) for each in part), key=lambda each: each[0])[1])
        lead = motion[np.argmax(np.abs(motion) >= 0.99 * np.abs(motion).max())]
        return vector * (abs(lead) / lead / largest)
