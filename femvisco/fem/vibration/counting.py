"""Counting the roots of a projected dynamic stiffness, and finding those that a search has missed.

Oscillating roots lie in the quarter of the plane about the positive imaginary axis, where the moduli have no poles. So
the number of turns that det Z makes about zero, along the edge of a ring sector, is the number of roots inside it. The
known roots are divided out first (Delves and Lyness, Math. Comp. 21 (1967) 543-560).
"""

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.fem.vibration.subspace import Subspace

_SMOOTH = 0.3  # by how much ln det may leave the course that its slopes show, between two points of the edge
_ATTEMPTS = 12


def missed_roots(subspace: Subspace, known: list[complex], low: float, high: float) -> tuple[list[complex], int]:
    """The further roots with |s| from `low` to `high`, and how many more there are that could not be found."""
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
    """The number of roots inside that are not `known`, and about their mean. In ln s, the sector is a rectangle."""
    corners = np.log([low, high, high, low, low]) + 0.25j * np.pi * np.array([1, 1, 3, 3, 1])
    places = np.append(np.linspace(corners[:-1], corners[1:], 6, endpoint=False).T, corners[0])
    samples = np.array([_log_determinant(subspace, known, s) for s in np.exp(places)])
    for _ in range(16):
        (values, slopes), middles = samples.T, (places[:-1] + places[1:]) / 2
        expected = np.diff(places) * (slopes[:-1] + slopes[1:]) / 2
        surprise = np.diff(values) - expected
        surprise = surprise.real + 1j * np.angle(np.exp(1j * surprise.imag))  # whole turns do not show in the values
        coarse = np.flatnonzero(np.abs(surprise) + 0.1 * np.abs(np.diff(slopes) * np.diff(places)) > _SMOOTH)
        if not len(coarse):
            break
        places = np.insert(places, coarse + 1, middles[coarse])
        samples = np.insert(
            samples, coarse + 1, [_log_determinant(subspace, known, s) for s in np.exp(middles[coarse])], 0
        )
    if (count := round((expected + surprise).sum().imag / (2 * np.pi))) <= 0:
        return 0, 0j
    moment = middles @ (expected + surprise) + np.diff(places) ** 2 @ np.diff(slopes) / 12
    mean = moment / (2j * np.pi * count)
    return count, np.exp(np.clip(mean.real, *corners[:2].real) + 1j * np.clip(mean.imag, *corners[1:3].imag))


def _deflated_newton(subspace: Subspace, known: Array, s: complex) -> complex | None:
    """Newton's method, which cannot return to a `known` root since those are divided out."""
    for _ in range(40):
        step = 1 / _log_determinant(subspace, known, s)[1]
        if not abs(step) > 1e-8:
            return complex(s)
        s *= 1 - step * min(1.0, 0.3 / abs(step))
    return None


def _log_determinant(subspace: Subspace, known: Array, s: complex) -> tuple[complex, complex]:
    """ln (det Z / Π (s − known)), and its derivative by ln s. The mirror images of the known roots go too."""
    stiffness, known = subspace.stiffness, np.append(known, known.conj())
    scale = subspace.scale(factors := stiffness.factors(s))
    lu, pivots = scipy.linalg.lu_factor(subspace.scaled(factors, scale))
    swaps = np.sum(pivots != np.arange(len(pivots)))
    value = np.log(np.diag(lu) / scale**2).sum() + 1j * np.pi * swaps - np.log(s - known).sum()
    slope = np.trace(scipy.linalg.lu_solve((lu, pivots), subspace.scaled(stiffness.slopes(s), scale)))
    return value, s * (slope - np.sum(1 / (s - known)))
