"""The backward Euler step of any law that can evaluate F and G with their Jacobians."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws.interface import Guess, IteratingLaw, Update
from femvisco.laws.newton import apply, invert

CHUNK = 1024  # points at a time, so that hidden layers stay in the cache

_ITERATIONS = 150  # halved steps count too

type Evaluation = tuple[Array, list[Array]]
"""A function's values, (points, outputs), and its Jacobian by each argument, (points, outputs, size)."""


class DifferentiableLaw(IteratingLaw):
    """Newton's method solves ξ = ξ_old + dt G(ξ, ε). The tangent is

    F_ε + F_ε' / dt + F_ξ (I − dt G_ξ)⁻¹ dt G_ε.
    """

    @abstractmethod
    def stress(self, strain: Array, strain_rate: Array, state: Array, *, slopes: bool = True) -> Evaluation:
        """F. Without `slopes`, the Jacobians may be left out."""

    @abstractmethod
    def rate(self, state: Array, strain: Array) -> Evaluation:
        """G."""

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        stress, new = np.empty(strain.shape), np.array(guess.state)
        stiffness = np.empty((*strain.shape, self.components)) if tangent else None
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(strain), CHUNK):
                part = slice(start, start + CHUNK)
                sensitivity = self._evolve(new[part], strain[part], state[part], dt, guess.tolerance)
                stress[part], slopes = self.stress(strain[part], strain_rate[part], new[part], slopes=tangent)
                if stiffness is not None:
                    stiffness[part] = slopes[0] + slopes[1] / dt + slopes[2] @ sensitivity
        return Update(stress, new, stiffness)

    def _evolve(self, state: Array, strain: Array, old: Array, dt: float, tolerance: float) -> Array:
        """Make `state` the new state, and return its derivative by the strain, (points, state_size, components)."""
        sensitivity = np.zeros((*old.shape, self.components))
        if not self.state_size:
            return sensitivity
        tolerance = max(tolerance, 100 * self.precision)
        identity, active = np.eye(self.state_size), np.arange(len(old))
        here, step, misfit = state, np.zeros_like(old), np.inf
        for iteration in range(_ITERATIONS):
            rate, (by_state, by_strain) = self.rate(here, strain)
            residual = here - old - dt * rate
            inverse = invert(identity - dt * by_state)
            correction, slope = -apply(inverse, residual), dt * inverse @ by_strain
            change = np.abs(correction)
            scale = np.abs(here) + np.abs(apply(slope, strain)) + change
            # Past the first iterate, a residual at the rounding level of G also ends the search.
            settled = change.max(axis=1) <= np.maximum(tolerance * scale.max(axis=1), self._state_noise * dt)
            if settled.all():
                state[active], sensitivity[active] = here + correction, slope
                return sensitivity
            size = np.einsum("pi,pi->p", residual, residual)
            overshot = ~(settled | (size < misfit))
            if overshot.any():
                if not iteration:
                    raise ConvergenceError("the law's rate is not a finite number")
                correction[overshot], size = -step[overshot] / 2, np.where(overshot, misfit, size)
            here, step, misfit = here + correction, np.where(overshot[:, None], -correction, correction), size
            if 2 * settled.sum() > len(settled):  # the few that are left go on alone
                state[active], sensitivity[active] = here, slope
                active, here, strain, old, step, misfit = (
                    x[~settled] for x in (active, here, strain, old, step, misfit)
                )
        raise ConvergenceError("the law's internal variables did not converge")

    @cached_property
    def resolution(self) -> float:
        return self._noise(self.stress, self.components, self.components, self.state_size)

    @cached_property
    def _state_noise(self) -> float:
        return self._noise(self.rate, self.state_size, self.components)

    def _noise(self, function: Callable[..., Evaluation], *sizes: int) -> float:
        """The rounding error near rest, where a network sums terms much larger than its output."""
        random = np.random.default_rng(0)
        inputs = tuple(10 * self.precision * random.uniform(-1, 1, (64, size)) for size in sizes)
        values, slopes = function(*inputs)
        rounding = values - sum(map(apply, slopes, inputs))
        return 4 * float(np.nan_to_num(np.ptp(rounding, axis=0).max()))
