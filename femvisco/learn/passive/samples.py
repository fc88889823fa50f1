"""Weights for the rows of histories, chosen so that the weighted sum of squares is the mean squared relative error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.learn.data import Dataset
from femvisco.learn.scores import local_norms, norms, time_weights

_SEGMENTS = 40
_HELD_EVERY = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """Histories, together with the weights of their stress errors in the loss.

    Attributes:
        data: The histories.
        weights: The factor on the error of each row, (count, times).
        whitening: The symmetric matrix that multiplies the components of the error.
    """

    data: Dataset
    weights: Array
    whitening: Array

    def subset(self, count: int) -> "Sample":
        """Return at most `count` of the histories, weighted so that they count as much as all of them did."""
        chosen = np.unique(np.linspace(0, self.data.count - 1, count).round().astype(int))
        factor = np.sqrt(self.data.count / len(chosen))
        return Sample(self.data.select(chosen), factor * self.weights[chosen], self.whitening)


def weighted_samples(
    datasets: Sequence[Dataset], whitening: Array | None = None, *, held_out: bool | None = None
) -> list[Sample]:
    """Weight the rows so that all histories count equally in the loss.

    Half of a history's weight is divided among its rows by their duration. The other half is divided equally, so that
    the early decades of a relaxation test count too.

    Args:
        datasets: The histories.
        whitening: A `whitening_matrix`, which gives soft directions the same weight as stiff ones. If it is given, the
            parts of a history whose stress is far below its mean also get more weight. Without it, the error is in the
            paper's measure.
        held_out: True keeps only every fifth segment of rows, and False keeps only the other segments. The law is still
            integrated through all rows. This holds out data when there are too few tests to hold out a whole one.
    """
    total = sum(data.count for data in datasets)
    samples = []
    for number, data in enumerate(datasets):
        rows = len(data.t)
        shares = (time_weights(data.t) + 1 / rows) / 2
        if held_out is not None and rows >= _HELD_EVERY:
            segment = np.arange(rows) * min(rows, _SEGMENTS) // rows
            shares = shares * (((segment + 2 * number) % _HELD_EVERY == 2) == held_out)
        stress = data.stress if whitening is None else data.stress @ whitening
        sizes = norms(data.t, stress)[:, None]
        if whitening is not None:
            # The lower limit is needed because the noise is as large where the stress is small as elsewhere.
            sizes = np.clip(4 * local_norms(stress), sizes / 5, sizes)
        weights = np.sqrt(shares / shares.sum() / total) / sizes
        samples.append(Sample(data, weights, np.eye(data.components) if whitening is None else whitening))
    return samples
