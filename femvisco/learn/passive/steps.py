"""Histories cut into the steps by which training integrates a network.

The rows of a test do not suit a time integration: there may be a million of them, or ten over five decades. So:

1. A smooth curve is laid through the rows of strain.
2. Rows are skipped while the strain moves little. Each row that is kept takes over the weight of those after it.
3. Steps are added between rows where the strain moves much. After a sudden strain they start short, and double.
4. Each step gets the two stages of Alexander's L-stable SDIRK method (SIAM J. Numer. Anal. 14 (1977) 1006-1021).
   Both are backward Euler steps of the same length, to the strain of the curve at their ends.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.driver import SDIRK_DIAGONAL
from femvisco.laws.interpolation import through_rows
from femvisco.learn.passive.samples import Sample

_FEWEST_STEPS = 200  # in a history
_LARGEST_MOVE = 0.02  # of the strain in a step, as a share of its peak
_MOST_MOVES = 30_000  # in a history, where noise on a million rows would ask for as many steps
_FEWEST_HISTORIES = 24
_AFTER_JUMP = 2.0**-20  # the first step after a sudden strain, as a share of the first row's


@dataclass(frozen=True, eq=False)
class Steps:
    """One history in scaled units. Its first step has no length, and applies the first strain.

    Attributes:
        dt: The length of each step's two backward Euler stages, (steps,).
        strain: At the end of each stage, (steps, 2, components).
        strain_rate: At the end of each step, (steps, components).
        stress: The same.
        weights: Of the stress error, (steps,); zero between the rows of the data.
        mixing: The matrix on the components of that error.
    """

    dt: Array
    strain: Array
    strain_rate: Array
    stress: Array
    weights: Array
    mixing: Array


def typical_units(samples: Sequence[Sample]) -> tuple[float, float, float]:
    """A typical strain, stress and time."""
    strain, rate, stress = (
        math.sqrt(np.mean([np.mean(getattr(sample.data, name) ** 2) for sample in samples]))
        for name in ("strain", "strain_rate", "stress")
    )
    longest = max(float(np.ptp(sample.data.t)) for sample in samples)
    return strain, stress, strain / max(rate, strain / longest)


def cut(samples: Sequence[Sample], units: tuple[float, float, float], budget: int) -> list[Steps]:
    """About `budget` rows of the samples. Histories are left out first, and then rows."""
    histories = [(sample, index) for sample in samples for index in range(sample.data.count)]
    rows = np.mean([len(sample.data.t) for sample, _ in histories])
    count = min(len(histories), max(_FEWEST_HISTORIES, int(budget / rows)))
    chosen = [histories[k] for k in np.linspace(0, len(histories) - 1, count).round().astype(int)]
    stride = max(1, round(count * rows / budget))
    return [_steps(sample, index, units, stride, len(histories) / count) for sample, index in chosen]


def _steps(sample: Sample, index: int, units: tuple[float, float, float], stride: int, weight: float) -> Steps:
    """One history, of whose rows about every `stride`th is kept. It stands for `weight` histories."""
    data, (strain_unit, stress_unit, time_unit) = sample.data, units
    t, strain = (data.t - data.t[0]) / time_unit, data.strain[index] / strain_unit
    curve = through_rows(t, strain, data.strain_rate[index] * time_unit / strain_unit)
    # How many steps the change of strain in each row asks for.
    moves = np.abs(np.diff(strain, axis=0)).max(axis=1) / (_LARGEST_MOVE * np.abs(strain).max())
    moves /= max(1.0, moves.sum() / _MOST_MOVES)
    # Rows are skipped only while the strain moves little, which spares the short ramp before a long hold.
    progress = np.cumsum(np.maximum(moves, 1 / min(stride, math.ceil(len(t) / _FEWEST_STEPS))))
    rows = np.unique([0, *np.flatnonzero(np.diff(np.floor(progress + 1e-9), prepend=0)) + 1, len(t) - 1])
    # The steps between the rows that are kept, and the place of each of those rows among them.
    pieces = np.ceil(np.maximum(np.add.reduceat(moves, rows[:-1]) / 2, _FEWEST_STEPS / len(t))).astype(int)
    times = np.array(list(_times(t[rows], pieces, sudden=bool(strain[0].any()))))
    at, dt = np.searchsorted(times, t[rows]), np.diff(times, prepend=0.0)
    stress, weights = np.zeros((len(times), data.components)), np.zeros(len(times))
    stress[at] = data.stress[index, rows] / stress_unit
    weights[at] = stress_unit * np.sqrt(weight * np.add.reduceat(sample.weights[index] ** 2, rows))
    weights[at] *= sample.weights[index, rows] > 0
    stages = np.stack([times - (1 - SDIRK_DIAGONAL) * dt, times], axis=1)
    return Steps(SDIRK_DIAGONAL * dt, curve(stages), curve(times, 1), stress, weights, sample.mixing)


def _times(rows: Array, pieces: Array, *, sudden: bool) -> Iterator[float]:
    """The rows' times and more between them. Steps grow gradually, since stress relaxes fast at first."""
    step = (rows[1] - rows[0]) * (_AFTER_JUMP if sudden else 1.0)
    yield rows[0]
    for start, end, count in zip(rows, rows[1:], pieces, strict=False):
        longest, time = (end - start) / count, start
        while end - time > 1.5 * (step := min(2 * step, longest)) and time + step > time:
            time += step
            yield time
        yield end
