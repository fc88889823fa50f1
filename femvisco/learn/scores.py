"""Measures of the error of a law's stress. docs/method/learning.md describes them."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from femvisco.arrays import Array
from femvisco.laws.interface import Law
from femvisco.laws.point.driver import drive
from femvisco.learn.data import Dataset

_FINE_ROWS = 500  # with this many rows, one second-order step per row is much more accurate than any learned law


def time_weights(t: Array) -> Array:
    """Return the weights of the trapezoidal rule, scaled so that their sum is 1."""
    steps = np.diff(t, prepend=t[0], append=t[-1])
    return (steps[:-1] + steps[1:]) / (2 * (t[-1] - t[0]))


def norms(t: Array, values: Array) -> Array:
    """Return the root mean square in time of each history in `values`, which is (count, times, components)."""
    return np.sqrt((values**2).sum(axis=2) @ time_weights(t))


def relative_errors(data: Dataset, stress: Array) -> Array:
    """Return the relative L2 error of each history. The mean of these errors is the paper's accessible loss."""
    return norms(data.t, stress - data.stress) / norms(data.t, data.stress)


def worst_error(values: Array, reference: Array, loaded: Array | None = None) -> float:
    """Return the relative L2 error of the worst component, over the worst quarter of the rows.

    In this measure, a stiff component cannot hide the error of a soft one, and a peak cannot hide the error of a small
    value at another time. Values near zero would give huge relative errors, so the divisor has two lower limits. One is
    a tenth of the component's own peak. The other is half of the largest component at that time.

    Args:
        values: The values to measure, (rows, components).
        reference: The true values, with the same shape.
        loaded: A mask with the same shape. It is true where a component is loaded directly, and does not only respond
            to the others. There, the second limit is at most half of the component's own peak.
    """
    if not reference.size:
        return 0.0
    size = _in_windows(reference)
    peak = size.max(axis=0)
    largest = size.max(axis=1, keepdims=True).clip(1e-4 * peak.max())  # after an elastic unloading, all is rounding
    floor = np.where(loaded is not None and _in_windows(loaded) > 0, np.minimum(largest, peak), largest) / 2
    scale = np.maximum(np.maximum(size, floor), peak / 10) + np.finfo(float).tiny
    return float(np.nan_to_num(_in_windows(values - reference) / scale, nan=np.inf, posinf=np.inf).max())


def local_norms(values: Array) -> Array:
    """The root mean square of `values` over the quarter of the rows around each row, as (count, rows)."""
    squares = uniform_filter1d(np.sum(values**2, axis=2), max(2, values.shape[1] // 4), axis=1)
    return np.sqrt(np.maximum(squares, 0.0))


def whitening_matrix(datasets: Sequence[Dataset]) -> Array:
    """Return the symmetric matrix that makes the stress of the data equally large in all directions.

    The axes along which a material is soft are not known in advance. So the principal directions of the stress take the
    place of its components when an error is measured. A direction in which the data have no stress, or only noise, is
    not magnified.
    """
    scaled = [data.stress / norms(data.t, data.stress)[:, None, None] for data in datasets]
    rows = np.vstack([x.reshape(-1, x.shape[2]) / np.sqrt(x.shape[1]) for x in scaled])
    sizes, axes = np.linalg.svd(np.pad(rows, ((0, 6), (0, 0))), full_matrices=False)[1:]
    # Fourth differences remove a smooth signal and leave the noise. For white noise with a standard deviation of 1,
    # their median size is 5.6.
    roughness = [np.median(np.abs(np.diff(x @ axes.T, 4, axis=1)), axis=1) for x in scaled if x.shape[1] > 20]
    noise = np.sqrt(np.sum(np.vstack(roughness) ** 2, axis=0)) / 5.6 if roughness else 0.0
    significant = (sizes > 1e-6 * sizes[0]) & (sizes > 3 * noise)
    return (axes.T * np.where(significant, sizes[0] / np.maximum(sizes, 1e-300), 1.0)) @ axes


def predictions(law: Law, datasets: Sequence[Dataset]) -> list[Array]:
    """Return the stress of a law along the histories. It is integrated implicitly, as in a simulation."""
    return [
        drive(law, data.t, data.strain, data.strain_rate, tolerance=None if len(data.t) >= _FINE_ROWS else 1e-4).stress
        for data in datasets
    ]


def memoryless_predictions(training: Sequence[Dataset], test: Sequence[Dataset]) -> list[Array]:
    """Fit σ = Eε + νε' to `training` by least squares, and return its stress along the `test` histories.

    A law has learned the material's memory only if it is more accurate than this fit.
    """

    def inputs(data: Dataset) -> Array:
        return np.concatenate([data.strain, data.strain_rate], axis=2)

    def weighted(data: Dataset) -> Array:
        weights = np.sqrt(time_weights(data.t)) / norms(data.t, data.stress)[:, None]
        rows = np.concatenate([inputs(data), data.stress], axis=2) * weights[..., None]
        return np.linalg.qr(rows.reshape(-1, rows.shape[2]), mode="r")

    left, right = np.split(np.vstack([weighted(data) for data in training]), [-training[0].components], axis=1)
    scale = np.linalg.norm(left, axis=0) + np.finfo(float).tiny  # strain and strain rate have different units
    coefficients = np.linalg.lstsq(left / scale, right)[0] / scale[:, None]
    return [inputs(data) @ coefficients for data in test]


def data_error(datasets: Sequence[Dataset], stresses: Sequence[Array], whitening: Array) -> float:
    """Return the `worst_error` of the worst history, along the principal directions of a `whitening_matrix`."""
    factors, axes = np.linalg.eigh(whitening)
    directions = axes * factors
    return max(
        worst_error(own @ directions, true @ directions)
        for data, stress in zip(datasets, stresses, strict=True)
        for own, true in zip(stress, data.stress, strict=True)
    )


def paper_error(datasets: Sequence[Dataset], stresses: Sequence[Array]) -> float:
    """Return the paper's measure, which is the relative L2 error of the whole stress, averaged over the histories."""
    return float(np.concatenate(list(map(relative_errors, datasets, stresses))).mean())


def law_error(law: Law, datasets: Sequence[Dataset]) -> float:
    """Return the error of a law in the paper's measure."""
    return paper_error(datasets, predictions(law, datasets))


def memoryless_error(training: Sequence[Dataset], test: Sequence[Dataset]) -> float:
    """Return the error of the memoryless fit in the paper's measure."""
    return paper_error(test, memoryless_predictions(training, test))


def _in_windows(values: Array) -> Array:
    """The root mean square of each column in up to 40 overlapping windows, each of a quarter of the rows."""
    width = min(len(values), max(2, len(values) // 4))
    starts = np.unique(np.linspace(0, len(values) - width, 40).round().astype(int))
    return np.sqrt([np.mean(values[start : start + width] ** 2, axis=0) for start in starts])
