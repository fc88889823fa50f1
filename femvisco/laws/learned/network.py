"""The compiled backward Euler step of a passive network. The law's equations are in `femvisco.learn.passive.modules`.

Let H be the inverse of the coupling matrix, and z the drive, which is a function of the strain. The force on the
internal variables is A = H⁻¹ (z − ξ), and ξ' = γ(|A|) A. So the step solves for A in

    H A + dt γ(|A|) A = z − ξ_old,    and then    ξ = z − H A.

The array `flow` has a row for each group of internal variables, (groups, 1 + 2 POWERS). A row holds ln α, then each ln
Y, and then each exponent.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.kernels import inlined, kernel
from femvisco.laws.interface import Guess, IteratingLaw, Update

POWERS = 3
"""The number of power laws in each flow rule."""
STEEPEST = 40.0
"""The highest exponent of a flow rule."""
FASTEST = math.log(1e3)
"""Above e^FASTEST times the typical training rate, a power law is continued along its tangent. This limits the
number of iterations of Newton's method, however large a step is."""
SMOOTHING = 1e-6
"""Added to a squared force, so that its norm has a derivative at rest."""

_ITERATIONS = 150  # halved steps count too


class NetworkLaw(IteratingLaw):
    """The law of a passive network, made from its architecture and its weights."""

    def __init__(self, architecture: Mapping[str, Any], weights: Mapping[str, Array]) -> None:
        self._units, self._shaped, self._weights = architecture["units"], architecture["shaped"], weights
        self._drive, self._ridges = weights["drive"], weights["ridge_weights"]
        factor = np.eye(self.state_size) if self._shaped else weights["coupling"]
        inverse = np.linalg.inv(factor)
        self._coupling, self._compliance = factor @ factor.T, inverse.T @ inverse
        self._spring, self._dashpot = (weights[name].T @ weights[name] for name in ("spring", "dashpot"))
        self._ridge_output = weights["ridge_gains"][:, None] ** 2 * self._ridges
        self._ridge_drive = self._drive * weights["shaping"] ** 2 * self._ridges.T if self._shaped else None
        exponents = 1 + (STEEPEST - 1) * expit(weights["steepness"])
        self._flow = np.column_stack([weights["log_rates"], weights["log_yields"], exponents])

    @property
    def components(self) -> int:
        return self._drive.shape[1]

    @property
    def state_size(self) -> int:
        return len(self._drive)

    @property
    def has_symmetric_tangent(self) -> bool:
        return True

    def arrays(self) -> dict[str, Array]:
        """Collect all the arrays that define the step, for export to another solver."""
        unshaped = np.zeros((self.state_size, len(self._ridges)))
        return {
            "units": np.array(self._units),
            "spring": self._spring,
            "dashpot": self._dashpot,
            "ridge": self._ridges,
            "bias": self._weights["ridge_biases"],
            "gain": self._weights["ridge_gains"] ** 2,
            "drive": self._drive,
            "shaping": unshaped if self._ridge_drive is None else self._ridge_drive,
            "coupling": self._coupling,
            "compliance": self._compliance,
            "rate": np.exp(self._flow[:, 0]),
            "log_yield": self._flow[:, 1 : 1 + POWERS].T,
            "power": self._flow[:, 1 + POWERS :].T,
        }

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        (strain_unit, stress_unit, time_unit), biases = self._units, self._weights["ridge_biases"]
        strain, dt = strain / strain_unit, dt / time_unit
        inputs = strain @ self._ridges.T + biases
        ridges, slopes = np.arcsinh(inputs) - np.arcsinh(biases), 1 / np.hypot(1, inputs)
        drive = strain @ self._drive.T + (0 if self._ridge_drive is None else ridges @ self._ridge_drive.T)
        force, stiffness = (
            (drive - guess.state) @ self._coupling,
            np.empty((len(strain), self.components, self.components)),
        )
        law = self._compliance, self._flow, self._drive
        if not _forces(dt, drive - state, *law, guess.tolerance**2 / 10, force, stiffness):
            raise ConvergenceError("the law's internal variables did not converge")
        stress = strain @ self._spring + strain_rate @ (time_unit / strain_unit * self._dashpot)
        stress += ridges @ self._ridge_output + force @ self._drive
        state = drive - force @ self._compliance
        if not tangent:
            return Update(stress_unit * stress, state)
        if self._shaped:  # a bar, whose branches are all driven by one function of the strain
            stiffness *= (1 + slopes @ (self._weights["shaping"] * self._ridges[:, 0]) ** 2)[:, None, None]
        stiffness += self._spring + self._dashpot / dt + (self._ridge_output.T * slopes[:, None]) @ self._ridges
        return Update(stress_unit * stress, state, stress_unit / strain_unit * stiffness)

    def stored_energy(self, strain: Array, state: Array) -> Array | None:
        if self._shaped:
            return None
        (strain_unit, stress_unit, _), biases = self._units, self._weights["ridge_biases"]
        strain = strain / strain_unit
        inputs, stretch = strain @ self._ridges.T + biases, strain @ self._drive.T - state
        ridges = inputs * (np.arcsinh(inputs) - np.arcsinh(biases)) - np.hypot(1, inputs) + np.hypot(1, biases)
        springs = np.sum(strain @ self._spring * strain, axis=1) + np.sum(stretch @ self._coupling * stretch, axis=1)
        return strain_unit * stress_unit * (springs / 2 + ridges @ self._weights["ridge_gains"] ** 2)


@kernel
def _forces(
    dt: float, gap: Array, compliance: Array, flow: Array, drive: Array, settled: float, force: Array, stiffness: Array
) -> bool:
    """Solve for `force` in place, and write Oᵀ (dA/dz) O into `stiffness`. Returns False if any point fails."""
    size, group = drive.shape
    vectors, matrix, by_flow = np.empty((3, size)), np.empty((size, size)), np.empty(flow.shape)
    for point in range(len(gap)):
        if not find_force(force[point], gap[point], dt, compliance, flow, group, settled, vectors, matrix, by_flow):
            return False
        for j in range(group):
            column = vectors[0]
            column[:] = drive[:, j]
            _substitute(matrix, column)
            for i in range(group):
                stiffness[point, i, j] = 0.0
                for k in range(size):
                    stiffness[point, i, j] += drive[k, i] * column[k]
    return True


@inlined
def find_force(
    force: Array, gap: Array, dt: float, compliance: Array, flow: Array, group: int, settled: float,
    vectors: Array, matrix: Array, by_flow: Array,
) -> bool:  # fmt: skip
    """Solve for A at one point by Newton's method, starting from `force`. Returns whether it converged.

    `gap` is z − ξ_old. The iteration stops when the squared correction is at most `settled` times |A|². The remaining
    relative error is then about `settled`. The last three arguments are work space. On return, `matrix` holds the
    factors of the Jacobian.
    """
    size, last = len(force), np.inf
    rate, residual, change = vectors[0], vectors[1], vectors[2]
    for _ in range(_ITERATIONS):
        linearize(force, dt, compliance, flow, group, rate, matrix, by_flow)
        misfit = 0.0
        for i in range(size):
            residual[i] = dt * rate[i] - gap[i]
            for j in range(size):
                residual[i] += compliance[i, j] * force[j]
            misfit += residual[i] ** 2
        if not misfit < last:  # the residual has grown, so the last step is halved
            for i in range(size):
                change[i] /= 2
                force[i] += change[i]
            continue
        last, moved, length = misfit, 0.0, SMOOTHING
        _factorize(matrix)
        _substitute(matrix, residual)
        for i in range(size):
            change[i] = residual[i]
            force[i] -= change[i]
            moved, length = moved + change[i] ** 2, length + force[i] ** 2
        if moved <= settled * length:
            return True
    return False


@inlined
def linearize(
    force: Array, dt: float, compliance: Array, flow: Array, group: int, rate: Array, matrix: Array, by_flow: Array
) -> None:
    """Write γA into `rate`, H + dt ∂(γA)/∂A into `matrix`, and dt ∂γ/∂flow into `by_flow`."""
    size = len(force)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = compliance[i, j]
    for number in range(len(flow)):
        first, last = number * group, min(size, (number + 1) * group)
        square = SMOOTHING
        for i in range(first, last):
            square += force[i] ** 2
        log_size = 0.5 * math.log(square)
        fluidity, growth = math.exp(flow[number, 0]), 0.0  # γ, and its derivative by ln |A|
        by_flow[number, 0] = dt * fluidity
        for k in range(1, 1 + POWERS):
            overstress, exponent = log_size - flow[number, k], flow[number, POWERS + k]
            capped = min(overstress, FASTEST / exponent)
            power = math.exp(exponent * capped - log_size)
            beyond = math.exp(overstress - capped) if overstress > capped else 1.0
            term, slope = power * (1 + exponent * (beyond - 1)), power * exponent * beyond
            fluidity, growth = fluidity + term, growth + slope - term
            by_flow[number, k] = -dt * slope
            by_flow[number, POWERS + k] = dt * power * (beyond - 1 + beyond * capped)
        for i in range(first, last):
            rate[i] = fluidity * force[i]
            matrix[i, i] += dt * fluidity
            for j in range(first, last):
                matrix[i, j] += dt * growth / square * force[i] * force[j]


@inlined
def _factorize(matrix: Array) -> None:
    """Factorize a positive definite matrix in place by Gaussian elimination. It is too small to gain from LAPACK."""
    for k in range(len(matrix)):
        for i in range(k + 1, len(matrix)):
            factor = matrix[k, i] / matrix[k, k]
            for j in range(i, len(matrix)):
                matrix[i, j] -= factor * matrix[k, j]


@inlined
def _substitute(factors: Array, vector: Array) -> None:
    """Solve in place by forward and back substitution, with the factors from `_factorize`."""
    size = len(vector)
    for k in range(size):
        pivoted = vector[k] / factors[k, k]
        for i in range(k + 1, size):
            vector[i] -= factors[k, i] * pivoted
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= factors[i, j] * vector[j]
        vector[i] /= factors[i, i]
