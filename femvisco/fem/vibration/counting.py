"""Counting the roots of a projected dynamic stiffness, and finding the ones that a search has missed.

An oscillating root lies within 45° of the positive imaginary axis, where the moduli have no poles. So the argument
principle applies: when s goes once around a sector of a ring in that region, det Z winds around zero once for each root
inside. The known roots are divided out of det Z first (Delves and Lyness, Math. Comp. 21 (1967) 543-560).
"""

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.fem.vibration.subspace import Subspace

# A piece of the contour is halved if the change of ln det Z along it differs by more than this from the change that the
# derivatives at its ends predict.
_LARGEST_DEVIATION = 0.3
_ATTEMPTS = 12


def missed_roots(subspace: Subspace, known: list[complex], low: float, high: float) -> tuple[list[complex], int]:
    """Return the roots with |s| from `low` to `high` that are not `known`, and how many more could not be found."""
    others: list[complex] = []
    for attempt in range(_ATTEMPTS):
        count, middle = _count(subspace, np.array([*known, *others]), low, high)
        if not count:
            break
        start = middle * np.exp(0.1 * attempt * np.exp(2j * attempt))
        if (root := _deflated_newton(subspace, np.array([*known, *others]), start)) is not None:
            others.append(root)
    return [s for s in others if s.imag > abs(s.real) and low < abs(s) < high], count


def _count(subspace: Subspace, known: Array, low: float, high: float) -> tuple[int, complex]:
    """Return the number of roots in the sector that are not `known`, and an estimate of their mean.

    The contour is followed in ln s, where the sector is a rectangle. The total change of ln det Z along it is 2πi times
    the number of roots. The integral of ln s · d(ln det Z) is 2πi times the sum of their logarithms.
    """
    corners = np.log([low, high, high, low, low]) + 0.25j * np.pi * np.array([1, 1, 3, 3, 1])
    contour = np.append(np.linspace(corners[:-1], corners[1:], 6, endpoint=False).T, corners[0])
    samples = np.array([_log_determinant(subspace, known, s) for s in np.exp(contour)])
    for _ in range(16):
        (values, derivatives), middles = samples.T, (contour[:-1] + contour[1:]) / 2
        expected = np.diff(contour) * (derivatives[:-1] + derivatives[1:]) / 2
        deviation = np.diff(values) - expected
        # The logarithm is known only up to multiples of 2πi, so take the value that is nearest to the prediction.
        deviation = deviation.real + 1j * np.angle(np.exp(1j * deviation.imag))
        curvature = np.abs(np.diff(derivatives) * np.diff(contour))
        coarse = np.flatnonzero(np.abs(deviation) + 0.1 * curvature > _LARGEST_DEVIATION)
        if not len(coarse):
            break
        contour = np.insert(contour, coarse + 1, middles[coarse])
        samples = np.insert(
            samples, coarse + 1, [_log_determinant(subspace, known, s) for s in np.exp(middles[coarse])], 0
        )
    if (count := round((expected + deviation).sum().imag / (2 * np.pi))) <= 0:
        return 0, 0j
    moment = middles @ (expected + deviation) + np.diff(contour) ** 2 @ np.diff(derivatives) / 12
    mean = moment / (2j * np.pi * count)
    return count, np.exp(np.clip(mean.real, *corners[:2].real) + 1j * np.clip(mean.imag, *corners[1:3].imag))


def _deflated_newton(subspace: Subspace, known: Array, s: complex) -> complex | None:
    """Find a root by Newton's method, starting from s. The `known` roots are divided out, so it finds a new one."""
    for _ in range(40):
        step = 1 / _log_determinant(subspace, known, s)[1]
        if not abs(step) > 1e-8:
            return complex(s)
        s *= 1 - step * min(1.0, 0.3 / abs(step))
    return None


def _log_determinant(subspace: Subspace, known: Array, s: complex) -> tuple[complex, complex]:
    """Return ln(det Z / Π (s − root)) and its derivative with respect to ln s.

    The product is over the `known` roots and their complex conjugates. The derivative of ln det Z with respect to s is
    the trace of Z⁻¹Z′.
    """
    stiffness, known = subspace.stiffness, np.append(known, known.conj())
    scale = subspace.scale(factors := stiffness.factors(s))
    lu, pivots = scipy.linalg.lu_factor(subspace.scaled(factors, scale))
    swaps = np.sum(pivots != np.arange(len(pivots)))
    value = np.log(np.diag(lu) / scale**2).sum() + 1j * np.pi * swaps - np.log(s - known).sum()
    derivative = np.trace(scipy.linalg.lu_solve((lu, pivots), subspace.scaled(stiffness.factor_derivatives(s), scale)))
    return value, s * (derivative - np.sum(1 / (s - known)))
