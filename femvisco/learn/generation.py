"""Makes training data by computing the stress of a law or a cell under random strain histories."""

from collections.abc import Callable

import numpy as np

from femvisco.arrays import Array
from femvisco.console import progress
from femvisco.laws.interface import Law
from femvisco.laws.point.driver import drive
from femvisco.learn.data import Dataset
from femvisco.learn.histories import decade_histories, decade_times, random_histories
from femvisco.parallel import shared_map

# Histories are integrated in batches that share their substeps. The batches do not depend on the number of ranks, so
# the data do not depend on it either.
_BATCH = 100
_MESHED_BATCH = 4
ROWS_PER_DECADE = 25


def solve_histories(
    law: Law,
    *,
    count: int,
    end: float,
    step: float,
    amplitude: float | None,
    decades: bool,
    seed: int,
    rate: float = 1.0,
    is_meshed: bool = False,
) -> Dataset:
    """Compute the stress of a law or a cell under random histories, which are divided among the ranks.

    `femvisco.dataset` explains the options. A 2D or 3D cell, which `is_meshed`, gets a wider tolerance.
    """
    t = (
        decade_times(step, end, ROWS_PER_DECADE)
        if decades
        else np.linspace(0, end, 1 + int(np.ceil(end / step - 1e-9)))
    )
    tolerance = 1e-7 if law.linear else 1e-3 if is_meshed else 1e-5
    batches = np.array_split(np.arange(count), np.ceil(count / (_MESHED_BATCH if is_meshed else _BATCH)))

    def solve(numbers: Array, advance: Callable[[float], None]) -> tuple[Array, Array, Array]:
        if decades and amplitude:
            strain, strain_rate = decade_histories(
                t, numbers, components=law.components, amplitude=amplitude, seed=seed
            )
        else:
            strain, strain_rate = random_histories(t, numbers, components=law.components, rate=rate, seed=seed)
            factor = amplitude / np.abs(strain).max(axis=(1, 2), keepdims=True) if amplitude else 1.0
            strain, strain_rate = factor * strain, factor * strain_rate
        response = drive(law, t, strain, strain_rate, tolerance=tolerance, on_row=lambda i: advance(i / len(t)))
        return strain, strain_rate, response.stress

    with progress("Solving the cell", 1.0) as update:
        strain, strain_rate, stress = map(np.concatenate, zip(*shared_map(solve, batches, update), strict=True))
    return Dataset(t, strain, strain_rate, stress, linear=law.linear)
