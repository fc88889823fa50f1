"""Random strain histories of two kinds: the paper's histories, and histories that span decades of time."""

from collections.abc import Iterable

import numpy as np
from scipy.interpolate import PchipInterpolator

from femvisco.arrays import Array

_PIECES = 10


def random_histories(
    t: Array, numbers: Iterable[int], *, components: int, rate: float, seed: int
) -> tuple[Array, Array]:
    """Return the strain and the strain rate of the paper's histories, each (histories, times, components).

    A history starts from rest at t = 0. Time is cut at random into ten pieces. In each piece, a component moves up or
    down by `rate` times the length of the piece, and a monotone cubic joins the knots. A history depends only on its
    number, the seed and the last time, so it is the same on any rank and for any time step.
    """
    curves = [
        [_random_walk(np.random.default_rng([seed, number, k]), t[-1], rate) for k in range(components)]
        for number in numbers
    ]
    strain, strain_rate = (np.array([[curve(t, order) for curve in row] for row in curves]) for order in (0, 1))
    return strain.swapaxes(1, 2), strain_rate.swapaxes(1, 2)


def _random_walk(random: np.random.Generator, end: float, rate: float) -> PchipInterpolator:
    knots = np.concatenate([[0.0], np.sort(random.uniform(0, end, _PIECES - 1)), [end]])
    moves = rate * np.diff(knots) * random.choice([-1.0, 1.0], _PIECES)
    return PchipInterpolator(knots, np.concatenate([[0.0], np.cumsum(moves)]))


def decade_times(step: float, end: float, per_decade: int) -> Array:
    """Return times from 0 to `end`, whose steps are about `step` at first and then grow geometrically."""
    growth = np.log(10) / per_decade
    count = max(2, round(np.log1p(np.expm1(growth) * end / step) / growth))
    return end * np.expm1(growth * np.arange(count + 1)) / np.expm1(growth * count)


def decade_histories(
    t: Array, numbers: Iterable[int], *, components: int, amplitude: float, seed: int
) -> tuple[Array, Array]:
    """Return the strain and the strain rate of histories that move and hold still at all time scales.

    The times `t` should grow geometrically from t[1]. The logarithm of time is cut at random into ten pieces. A history
    may rest during the first few pieces, so that some histories start slowly. It then moves to a new strain in about
    half of the pieces, and holds its strain in the others. Its largest strain is `amplitude`, except that every third
    history is smaller by a random factor of up to 30.
    """
    start = 5 * t[1]  # so that even the first piece has several rows
    log_time, strains, rates = np.log1p(t / start), [], []
    for number in numbers:
        random = np.random.default_rng([seed, number])
        knots = log_time[-1] * np.concatenate(
            [[0], (np.arange(1, _PIECES) + random.uniform(-0.3, 0.3, _PIECES - 1)) / _PIECES, [1]]
        )
        first = 1 + max(0, int(random.integers(-3, _PIECES - 2)))
        moves = np.where(
            np.arange(_PIECES + 1) > first, random.random(_PIECES + 1) < 0.5, np.arange(_PIECES + 1) == first
        )
        levels = np.vstack([np.zeros(components), random.uniform(-1, 1, (_PIECES, components))])[np.cumsum(moves)]
        size = amplitude * (30 ** -random.random() if number % 3 == 2 else 1.0)
        curve = PchipInterpolator(knots, size * levels / np.abs(levels).max())
        strains.append(curve(log_time))
        rates.append(curve(log_time, 1) / (t + start)[:, None])
    return np.array(strains), np.array(rates)
