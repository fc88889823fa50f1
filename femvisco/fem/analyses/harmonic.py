"""The steady response to loads that vary as cos ωt, at many frequencies: Z(iω) û = f, with u = Re(û exp(iωt)).

The problem is projected on a subspace that grows while the frequencies are taken in ascending order.

1. At each frequency, the projected problem is solved. In the full structure, that leaves a residual force r.
2. Let P be the dynamic stiffness at a real, positive s, which is as cheap to factorize as that of a time step. The size
   of the correction P⁻¹r estimates the error. It is found from a few random sums of its entries, which cost nothing
   more at each frequency (Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41 (2019) A900-A926).
3. If the estimate is too large, the correction joins the subspace. For an elastic body, that builds a Krylov space.

A real P brings in the modes from the lowest up. If those are too many, the subspace is begun anew with a complex P
near the frequency. At the end, the result is checked against a direct solve.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import ComputationError, InputError
from femvisco.fem.domain import Domain
from femvisco.fem.monitors.probes import Probes
from femvisco.fem.problem import Harmonic, Problem, Region
from femvisco.fem.vibration.stiffness import Inverse
from femvisco.fem.vibration.structure import VibratingStructure
from femvisco.fem.vibration.subspace import Subspace

_MARGIN = 0.03  # of the estimate against the tolerance, since a resonance magnifies the error
_REACH, _CONTRAST = 100.0, 10.0  # how far frequency and the ratios of the moduli may move from those of a real P
_LARGE, _LARGEST = 150, 800  # vectors in each part of a subspace: with a direct solver at hand, and without
_DOUBTFUL = 1e-4  # the rounding error that draws a warning
_SUMS = 6  # random ones, for each part of a vector


class HarmonicResponse(VibratingStructure):
    """A structure's response at the frequencies of its problem.

    Attributes:
        frequencies: In ascending order.
        sizes: The norm of the nodal displacements at each.
        error: The relative error against a direct solve, or else an estimate of it.
        checked: Whether the structure is small enough for that solve.
    """

    def __init__(self, domain: Domain, regions: Sequence[Region], problem: Problem) -> None:
        assert isinstance(problem.vibration, Harmonic)
        self.frequencies, self._tolerance = np.array(problem.vibration.frequencies), problem.vibration.tolerance
        super().__init__(domain, regions, problem)
        self.s, self.count, self.error = 2j * np.pi * self.frequencies, len(self.frequencies), np.nan
        self.checked = not self.balance.jacobian.system.iterative
        self.sizes, self._estimates = np.zeros((2, len(self.s)))
        self._solutions: list[tuple[Subspace, Array]] = []

    @property
    def angular_frequencies(self) -> tuple[float, float]:
        return 2 * np.pi * self.frequencies[0], 2 * np.pi * self.frequencies[-1]

    @property
    def vectors(self) -> int:
        """How many the subspaces have."""
        return sum(map(len, {id(subspace): subspace for subspace, _ in self._solutions}.values()))

    def solve(self, done: Callable[[int], None]) -> None:
        """`done` hears how many frequencies are."""
        self.warn_if_untrained(self.frequencies)
        stiffness, direct = self.stiffness, self.checked
        largest = len(stiffness.parts) * (_LARGE if direct else _LARGEST)
        projected, centre, restarted = _Projected(self), 0.0, False
        for number, s in enumerate(self.s):
            if not restarted and not self._serves(centre, s):
                projected.precondition(stiffness.real_inverse(centre := abs(s)))
            factors, fresh = stiffness.factors(s), False
            while True:
                amplitudes, self.sizes[number], self._estimates[number] = projected.solve(factors)
                if self._estimates[number] <= _MARGIN * self._tolerance or not projected.correct(factors, amplitudes):
                    break
                if len(projected.subspace) > largest:
                    if fresh or not direct:
                        raise self._failure(number)
                    projected, restarted, fresh = _Projected(self), True, True
                    projected.precondition(stiffness.complex_inverse(s + 1e-3 * abs(s)))
            self._solutions.append((projected.subspace, amplitudes))
            done(number + 1)
        self.error = self._checked_error() if direct else float(self._estimates.max() / _MARGIN)
        if (rounding := self.rounding_error(self.solution(0), self.s[0])) > max(self._tolerance, _DOUBTFUL):
            warn(
                f"rounding may change the response at the frequency {self.frequencies[0]:g} by {min(rounding, 1):.2%} "
                "or more. The part is very slender, or it is free and moves rigidly there. Use fewer cells, or start "
                "at a higher frequency."
            )
        elif not self.error <= self._tolerance:
            warn(
                f"the response is {self.error:.2g} from a direct solve, which misses the tolerance of "
                f"{self._tolerance:g}. In a very slender part, or at an undamped resonance, rounding sets this limit."
            )

    def solution(self, number: int) -> Array:
        """The vector of one frequency."""
        subspace, amplitudes = self._solutions[number]
        return subspace.expand(amplitudes)

    def peaks(self) -> list[int]:
        """The numbers of the frequencies at which the motion has a peak, the most prominent first."""
        found, properties = find_peaks(np.log(self.sizes + 1e-300), prominence=1e-3)
        return found[np.argsort(-properties["prominences"])].tolist()

    def probe(self, probes: Probes) -> Array:
        """The complex value of each of the probes' columns, (frequencies, columns)."""
        dirichlet, rows = self.balance.dirichlet, []
        applied, sampled = dirichlet.totals(dirichlet.of(self.amplitudes[0])), {}
        for s, (subspace, amplitudes) in zip(self.s, self._solutions, strict=True):
            if id(subspace) not in sampled:
                sampled = {
                    id(subspace): [
                        np.array(x) for x in zip(*(self._sample(v, probes) for v in subspace.vectors), strict=True)
                    ]
                }
            displacement, strain, pressure, forces = (
                np.tensordot(amplitudes, x[: len(amplitudes)], axes=1) for x in sampled[id(subspace)]
            )
            stress = self.stiffness.moduli.strain_and_stress(s, probes.points, strain, pressure)[1]
            rows.append((displacement, stress, self.stiffness.factors(s) @ forces - applied))
        return probes.values(*map(np.array, zip(*rows, strict=True)))

    @cached_property
    def amplitudes(self) -> tuple[Array, Array]:
        """Vectors of the applied forces, and of the prescribed displacements."""
        balance, (forces, given) = self.balance, np.zeros((2, self.stiffness.size))
        balance.forces.add_to(forces[: balance.owned], 0.0)
        balance.dirichlet.add(given[: balance.owned], balance.dirichlet.at(0.0))
        if not 0 < balance.total(np.abs(forces).sum() + np.abs(given).sum()) < np.inf:
            raise InputError("harmonic: the loads are all zero, or one is not finite. Give a load its amplitude.")
        return forces, given

    def _sample(self, vector: Array, probes: Probes) -> tuple[Array, ...]:
        """What the probes need of one vector of a basis."""
        (displacement, strain, pressure), dirichlet = self.sample(vector), self.balance.dirichlet
        forces = np.array([dirichlet.totals(dirichlet.of(product)) for product in self.stiffness.products(vector)])
        return displacement[probes.nodes], strain[probes.points], pressure[probes.points], forces

    def _serves(self, centre: float, s: complex) -> bool:
        """Whether the real P of the angular frequency `centre` is good enough at s."""
        if abs(s) > _REACH * centre:
            return False
        if abs(s) < 1.5 * centre:
            return True
        moduli = self.stiffness.moduli
        ratios = moduli.sizes(moduli.rows(s))[:, 0] / moduli.sizes(moduli.rows(centre))[:, 0]
        return bool(ratios.max() <= _CONTRAST * ratios.min())

    def _checked_error(self) -> float:
        """At the highest resonance, where a poor subspace shows first."""
        number, (forces, given), stiffness = max(self.peaks(), default=self.count - 1), self.amplitudes, self.stiffness
        subspace, s, moved = self._solutions[number][0], self.s[number], stiffness.parts[0]
        direct = given + stiffness.complex_inverse(s)(forces - stiffness.times(stiffness.factors(s), given))
        return subspace.norm((self.solution(number) - direct)[moved]) / (subspace.norm(direct[moved]) or 1.0)

    def _failure(self, number: int) -> ComputationError:
        return ComputationError(
            f"the response at the frequency {self.frequencies[number]:g} does not converge: the part has hundreds of "
            'modes up to there. Give lower frequencies, a larger tolerance, or ksp_type = "preonly" in [solver].'
        )


class _Projected:
    """The problem on a subspace. The prescribed displacements, if there are any, are the first of its vectors."""

    def __init__(self, response: HarmonicResponse) -> None:
        self._stiffness, (self._forces, given) = response.stiffness, response.amplitudes
        self.subspace, self._total = Subspace(response.stiffness), response.balance.total
        self.subspace.extend([given])
        self._given, self._load = self.subspace.project(given), np.zeros(0)

    def precondition(self, inverse: Inverse) -> None:
        """Take P⁻¹. Since it is symmetric, a random sum w·P⁻¹r is (P⁻¹w)·r."""
        stiffness, random = self._stiffness, np.random.default_rng(self._stiffness.comm.rank)
        weights = np.zeros((len(stiffness.parts), _SUMS, stiffness.size))
        for own, part in zip(weights, stiffness.parts, strict=True):
            own[:, part] = random.standard_normal(own[:, part].shape)
        self._inverse, tests = inverse, np.array([inverse(weight) for weight in weights.reshape(-1, stiffness.size)])
        self._tested_forces = self._total(tests @ self._forces)
        self._tests = np.array([stiffness.products(x.real, transposed=True) for x in tests])
        if np.iscomplexobj(tests):
            self._tests = self._tests + 1j * np.array([stiffness.products(x.imag, transposed=True) for x in tests])
        self._tested = np.zeros((len(tests), stiffness.count, 0))
        # The rounding error of each term's share in a sum, for a displacement of norm 1.
        squares = np.abs(tests[:, stiffness.parts[0]]) ** 2 @ stiffness.diagonals().T ** 2
        self._rounding = 10 * np.finfo(float).eps * np.sqrt(self._total(squares) / stiffness.balance.unknowns)

    def solve(self, factors: Array) -> tuple[Array, float, float]:
        """The amplitudes of all vectors, the norm of the displacement, and an estimate of the relative error."""
        subspace, first = self.subspace, len(self._given)
        self._load = np.append(self._load, self._total(subspace.vectors[len(self._load) :] @ self._forces))
        self._tested = np.dstack([self._tested, self._total(self._tests @ subspace.vectors[self._tested.shape[2] :].T)])
        forces = self._load[first:] - factors @ (subspace.terms[:, first:, :first] @ self._given)
        amplitudes = np.append(self._given, subspace.solve(factors, forces, first))
        sizes = np.sqrt(np.bincount(subspace.part, np.abs(amplitudes) ** 2, len(self._stiffness.parts)))
        sums = np.abs(self._tested_forces - self._tested @ amplitudes @ factors)
        sums = (sums - sizes[0] * self._rounding @ np.abs(factors)).clip(0).reshape(len(sizes), _SUMS)
        estimate = float(np.max(np.sqrt(np.mean(sums**2, axis=1)) / (sizes + 1e-100)))
        size, estimate = self._stiffness.comm.bcast((sizes[0], estimate))
        return amplitudes, size, estimate

    def correct(self, factors: Array, amplitudes: Array) -> bool:
        """Add the correction of a solution. Returns whether there was anything new in it."""
        count, motion = len(self.subspace), self.subspace.expand(amplitudes)
        self.subspace.extend([self._inverse(self._forces - self._stiffness.times(factors, motion))])
        return len(self.subspace) > count
