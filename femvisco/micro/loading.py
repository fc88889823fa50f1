"""A meshed cell along a load path: one Newton iteration for its fluctuation and its free strains together."""

from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws.interface import Law, Update
from femvisco.laws.newton import invert
from femvisco.laws.paths import LoadPath, Trace, follow
from femvisco.micro.layered import LayeredLaw
from femvisco.micro.meshed import MeshedLaw

_TOLERANCE = 1e-4  # on the last correction in the energy norm; the error that it leaves is about its square
_ITERATIONS = 60
_SEARCHES = 12


def follow_cell(law: Law, path: LoadPath) -> Trace:
    """`follow`, in the quickest way that the law allows, and with the fluctuation of a cell."""
    if isinstance(law, MeshedLaw):
        return follow(law, path, stepper=_CellStepper(law), coordinates=law.coordinates)
    return follow(law, path, coordinates=law.coordinates if isinstance(law, LayeredLaw) else 0)


class _Trial(NamedTuple):
    """The phases at an increment [mean strain, fluctuation], and the forces that are out of balance there."""

    increment: Array
    phases: Update
    residual: Array


class _CellStepper:
    """Newton's method with a line search on the slope of the step's energy (Crisfield, volume 1, section 9.2)."""

    def __init__(self, law: MeshedLaw) -> None:
        self.law = law
        self._values, self._move = np.zeros((2, 6))  # what the last step prescribed, and by how much that changed
        self._increment = np.zeros(6 + law.coordinates)

    def __call__(
        self, values: Array, stressed: tuple[int, ...], old: Array, state: Array, dt: float
    ) -> tuple[Array, Array, Array]:
        law, free, fluctuation = self.law, list(stressed), state[: self.law.coordinates]
        driven = np.setdiff1d(np.arange(6), free)
        before = law.local_strain(old[None], fluctuation[None])

        def evaluate(increment: Array) -> _Trial:
            change = law.local_strain(increment[None, :6], increment[None, 6:])
            phases = law.step_phases(before + change, change / dt, state[None], dt, True)
            unbalanced = law.weights @ phases.stress[0] - values
            unbalanced[driven] = 0.0
            return _Trial(increment, phases, np.append(unbalanced, law.nodal_forces(phases.stress)[0]))

        guess = self._predictor(values - self._values)
        guess[driven] = (values - old)[driven]
        trial = evaluate(guess)
        for _ in range(_ITERATIONS):
            correction, energy = self._correction(trial, free)
            slope, length = correction @ trial.residual, 1.0
            if not np.isfinite(slope):
                break
            for _ in range(_SEARCHES):
                candidate = evaluate(trial.increment + length * correction)
                ahead = correction @ candidate.residual
                if ahead <= 0.5 * abs(slope) + 1e-20 * energy:
                    break
                length *= np.clip(np.nan_to_num(slope / (slope - ahead)), 0.2, 0.8)
            trial = candidate
            if abs(slope) <= max(_TOLERANCE, 100 * law.precision) ** 2 * energy:
                self._values, self._move, self._increment = values, values - self._values, trial.increment
                state = np.append(fluctuation + trial.increment[6:], trial.phases.state)
                return old + trial.increment[:6], law.weights @ trial.phases.stress[0], state
        raise ConvergenceError("the cell's equilibrium did not converge")

    def _predictor(self, move: Array) -> Array:
        """The last increment, scaled, if the path goes on in its direction."""
        lengths = np.linalg.norm(move), np.linalg.norm(self._move)
        if move @ self._move > 0.95 * lengths[0] * lengths[1]:
            return lengths[0] / lengths[1] * self._increment
        return np.zeros_like(self._increment)

    def _correction(self, trial: _Trial, free: list[int]) -> tuple[Array, float]:
        """Newton's step, with the free strains found from their Schur complement; and the energy to measure it by."""
        law, tangents = self.law, trial.phases.tangent
        assert tangents is not None
        tangents, weights, stress = tangents[0], law.weights, trial.phases.stress[0]
        loads = np.vstack([trial.residual[6:], law.nodal_forces(tangents[:, :, free].transpose(2, 0, 1))])
        solved = law.factorize(tangents)(loads.T).T
        coupling = law.nodal_forces(tangents[:, free].swapaxes(0, 1))
        mean = np.tensordot(weights, tangents, axes=1)
        strain = np.zeros(6)
        strain[free] = invert(mean[np.ix_(free, free)] - coupling @ solved[1:].T) @ (
            coupling @ solved[0] - trial.residual[free]
        )
        # No point is stiffer than its trace, so this is a lower bound on the energy of the stress.
        energy = weights @ (np.sum(stress**2, axis=1) / np.einsum("pii->p", tangents))
        moved = weights @ np.einsum("pii->p", tangents) * np.sum(trial.increment[:6] ** 2)
        return np.append(strain, -solved[0] - strain[free] @ solved[1:]), float(energy + 1e-12 * moved)
