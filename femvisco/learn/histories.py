"""Random strain histories: the paper's, and some that span decades of time."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import PchipInterpolator

from femvisco.arrays import Array

_PIECES = 10


def random_histories(
    t: Array, numbers: Iterable[int], *, components: int, rate: float, seed: int
) -> tuple[Array, Array]:
    """Strain and strain rate, each (histories, times, components), from rest at t = 0.

    Time is cut at random into ten pieces. Over each, a component moves up or down by `rate` times the
    piece's length, and a monotone cubic joins the knots. A history depends on its number, the seed and
    the last time alone, so any rank makes the same one at any step.
    """
    curves = [
        [_walk(np.random.default_rng([seed, number, k]), t[-1], rate) for k in range(components)] for number in numbers
    ]
    strain, strain_rate = (np.array([[curve(t, order) for curve in row] for row in curves]) for order in (0, 1))
    return strain.swapaxes(1, 2), strain_rate.swapaxes(1, 2)


def _walk(random: np.random.Generator, end: float, rate: float) -> PchipInterpolator:
    knots = np.concatenate([[0.0], np.sort(random.uniform(0, end, _PIECES - 1)), [end]])
    moves = rate * np.diff(knots) * random.choice([-1.0, 1.0], _PIECES)
    return PchipInterpolator(knots, np.concatenate([[0.0], np.cumsum(moves)]))


def decade_times(step: float, end: float, per_decade: int) -> Array:
    """From 0 to `end`, in steps that are about `step` at first and then grow geometrically."""
    growth = np.log(10) / per_decade
    count = max(2, round(np.log1p(np.expm1(growth) * end / step) / growth))
    return end * np.expm1(growth * np.arange(count + 1)) / np.expm1(growth * count)


def decade_histories(
    t: Array, numbers: Iterable[int], *, components: int, amplitude: float, seed: int
) -> tuple[Array, Array]:
    """The same for times that grow geometrically from t[1]: histories that move at all time scales, and hold still.

    The logarithm of time is cut at random into ten pieces. A history rests for the first few, so that some start
    slowly. Then it moves to a new strain in about half of the pieces, and holds in the others. Every third history
    stays below `amplitude`, by up to a factor of 30.
    """
    start = 5 * t[1]  # so that even the first piece has several rows
    clock, strains, rates = np.log1p(t / start), [], []
    for number in numbers:
        random = np.random.default_rng([seed, number])
        knots = clock[-1] * np.concatenate(
            [[0], (np.arange(1, _PIECES) + random.uniform(-0.3, 0.3, _PIECES - 1)) / _PIECES, [1]]
        )
        first = 1 + max(0, int(random.integers(-3, _PIECES - 2)))
        moves = np.where(
            np.arange(_PIECES + 1) > first, random.random(_PIECES + 1) < 0.5, np.arange(_PIECES + 1) == first
        )
        levels = np.vstack([np.zeros(components), random.uniform(-1, 1, (_PIECES, components))])[np.cumsum(moves)]
        size = amplitude * (30 ** -random.random() if number % 3 == 2 else 1.0)
        curve = PchipInterpolator(knots, size * levels / np.abs(levels).max())
        strains.append(curve(clock))
        rates.append(curve(clock, 1) / (t + start)[:, None])
    return np.array(strains), np.array(rates)
