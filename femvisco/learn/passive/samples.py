"""Histories with a weight for each row, so that one sum of squares is their mean squared relative error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.learn.data import Dataset
from femvisco.learn.scores import local_norms, norms, time_weights

_STRETCHES = 40
_HELD_EVERY = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """Histories, and how the error of their stress counts.

    Attributes:
        weights: The factor on each row, (count, times).
        mixing: The symmetric matrix on the components.
    """

    data: Dataset
    weights: Array
    mixing: Array

    def some(self, count: int) -> "Sample":
        """At most `count` of the histories, with the weight of all."""
        chosen = np.unique(np.linspace(0, self.data.count - 1, count).round().astype(int))
        factor = np.sqrt(self.data.count / len(chosen))
        return Sample(self.data.select(chosen), factor * self.weights[chosen], self.mixing)


def weigh(datasets: Sequence[Dataset], mixing: Array | None = None, *, held: bool | None = None) -> list[Sample]:
    """Give each history the same weight.

    Half of it is shared by duration, and half by row so that a relaxation test's early decades count.

    Args:
        datasets: The histories.
        mixing: A `whitening` matrix, which gives soft directions the weight of stiff ones. With it, stretches of a
            history whose stress is far below its mean count for more too. Without, the error is the paper's.
        held: True keeps every fifth stretch of rows and False keeps the others. The strain drives the law
            through all rows, so this holds data out where no whole test can be spared.
    """
    total = sum(data.count for data in datasets)
    samples = []
    for number, data in enumerate(datasets):
        rows = len(data.t)
        shares = (time_weights(data.t) + 1 / rows) / 2
        if held is not None and rows >= _HELD_EVERY:
            stretch = np.arange(rows) * min(rows, _STRETCHES) // rows
            shares = shares * (((stretch + 2 * number) % _HELD_EVERY == 2) == held)
        stress = data.stress if mixing is None else data.stress @ mixing
        sizes = norms(data.t, stress)[:, None]
        if mixing is not None:  # a floor, since noise is as large in a quiet stretch as anywhere
            sizes = np.clip(4 * local_norms(stress), sizes / 5, sizes)
        weights = np.sqrt(shares / shares.sum() / total) / sizes
        samples.append(Sample(data, weights, np.eye(data.components) if mixing is None else mixing))
    return samples
