"""How well a law predicts histories that it was not trained on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from femvisco.arrays import Array
from femvisco.laws.driver import drive
from femvisco.laws.interface import Law
from femvisco.learn.data import Dataset

_FEWEST_TO_SPLIT = 5
_HELD_OUT = 0.1
_FINE_ROWS = 500  # with this many rows, one second-order step a row is far below any law's error


@dataclass(frozen=True)
class Split:
    """Whole trajectories, in three parts. The last two are empty if there are too few to spare any.

    Attributes:
        training: What the weights are fitted to.
        validation: What chooses among states and models.
        test: What the reported error is measured on. No trainer sees it.
    """

    training: list[Dataset]
    validation: list[Dataset]
    test: list[Dataset]


def split(datasets: Sequence[Dataset], seed: int) -> Split:
    """Hold out a random tenth of the trajectories for validation, and another for the test."""
    counts = [data.count for data in datasets]
    total = sum(counts)
    held = max(1, round(_HELD_OUT * total)) if total >= _FEWEST_TO_SPLIT else 0
    parts = np.random.default_rng(seed).permutation(np.repeat([0, 1, 2], [total - 2 * held, held, held]))
    pairs = list(zip(datasets, np.split(parts, np.cumsum(counts)[:-1]), strict=True))
    return Split(*([data.select(own == part) for data, own in pairs if part in own] for part in range(3)))


def time_weights(t: Array) -> Array:
    """The trapezoidal rule's weights, scaled to sum to 1."""
    steps = np.diff(t, prepend=t[0], append=t[-1])
    return (steps[:-1] + steps[1:]) / (2 * (t[-1] - t[0]))


def norms(t: Array, values: Array) -> Array:
    """The root mean square in time of each trajectory of `values`, (count, times, components)."""
    return np.sqrt((values**2).sum(axis=2) @ time_weights(t))


def relative_errors(data: Dataset, stress: Array) -> Array:
    """The relative L2 error of each trajectory. Their mean is the paper's accessible loss."""
    return norms(data.t, stress - data.stress) / norms(data.t, data.stress)


def worst_error(values: Array, reference: Array, loaded: Array | None = None) -> float:
    """The relative L2 error in the worst component, over the worst quarter of the rows; all are (rows, components).

    So a stiff component cannot hide a soft one, nor a large value a small one at another time. Values near zero are
    judged against a floor: a tenth of the component's own peak, and half of the largest component at that time.
    Where a component is `loaded`, and no mere side effect, the second floor is at most half of its own peak.
    """
    if not reference.size:
        return 0.0
    size = _in_windows(reference)
    peak, largest = size.max(axis=0), size.max(axis=1, keepdims=True)
    beside = np.where(loaded is not None and _in_windows(loaded) > 0, np.minimum(largest, peak), largest) / 2
    scale = np.maximum(np.maximum(size, beside), peak / 10) + np.finfo(float).tiny
    return float(np.nan_to_num(_in_windows(values - reference) / scale, nan=np.inf, posinf=np.inf).max())


def local_norms(values: Array) -> Array:
    """The root mean square of (count, rows, components) over the quarter of the rows around each: (count, rows)."""
    squares = uniform_filter1d(np.sum(values**2, axis=2), max(2, values.shape[1] // 4), axis=1)
    return np.sqrt(np.maximum(squares, 0.0))


def whitening(datasets: Sequence[Dataset]) -> Array:
    """The symmetric matrix that makes the data's stress equally large in all directions, (components, components).

    Nothing says along which axes a material is soft, so these directions take the place of components. One in which
    the data have no stress, or only noise, is not magnified.
    """
    scaled = [data.stress / norms(data.t, data.stress)[:, None, None] for data in datasets]
    rows = np.vstack([x.reshape(-1, x.shape[2]) / np.sqrt(x.shape[1]) for x in scaled])
    sizes, axes = np.linalg.svd(np.pad(rows, ((0, 6), (0, 0))), full_matrices=False)[1:]
    rough = [np.median(np.abs(np.diff(x @ axes.T, 4, axis=1)), axis=1) for x in scaled if x.shape[1] > 20]
    noise = np.sqrt(np.sum(np.vstack(rough) ** 2, axis=0)) / 5.6 if rough else 0.0  # 5.6 for white noise of size 1
    moved = (sizes > 1e-6 * sizes[0]) & (sizes > 3 * noise)
    return (axes.T * np.where(moved, sizes[0] / np.maximum(sizes, 1e-300), 1.0)) @ axes


def predictions(law: Law, datasets: Sequence[Dataset]) -> list[Array]:
    """The stress of a law along the histories, integrated implicitly as a simulation would."""
    return [
        drive(law, data.t, data.strain, data.strain_rate, tolerance=None if len(data.t) >= _FINE_ROWS else 1e-4).stress
        for data in datasets
    ]


def memoryless_predictions(training: Sequence[Dataset], test: Sequence[Dataset]) -> list[Array]:
    """The same for the least-squares line σ = Eε + νε', which a law with memory has to beat."""

    def inputs(data: Dataset) -> Array:
        return np.concatenate([data.strain, data.strain_rate], axis=2)

    def weighted(data: Dataset) -> Array:
        weights = np.sqrt(time_weights(data.t)) / norms(data.t, data.stress)[:, None]
        rows = np.concatenate([inputs(data), data.stress], axis=2) * weights[..., None]
        return np.linalg.qr(rows.reshape(-1, rows.shape[2]), mode="r")

    left, right = np.split(np.vstack([weighted(data) for data in training]), [-training[0].components], axis=1)
    scale = np.linalg.norm(left, axis=0) + np.finfo(float).tiny  # strain and rate differ in their units
    line = np.linalg.lstsq(left / scale, right)[0] / scale[:, None]
    return [inputs(data) @ line for data in test]


def data_error(datasets: Sequence[Dataset], stresses: Sequence[Array], mixing: Array) -> float:
    """`worst_error` in the worst history, along the directions of the `whitening` matrix `mixing`."""
    magnified, axes = np.linalg.eigh(mixing)
    channels = axes * magnified
    return max(
        worst_error(own @ channels, true @ channels)
        for data, stress in zip(datasets, stresses, strict=True)
        for own, true in zip(stress, data.stress, strict=True)
    )


def paper_error(datasets: Sequence[Dataset], stresses: Sequence[Array]) -> float:
    """The paper's measure: the mean over the histories of the relative L2 error of the whole stress."""
    return float(np.concatenate(list(map(relative_errors, datasets, stresses))).mean())


def law_error(law: Law, datasets: Sequence[Dataset]) -> float:
    """The error of a law in the paper's measure."""
    return paper_error(datasets, predictions(law, datasets))


def memoryless_error(training: Sequence[Dataset], test: Sequence[Dataset]) -> float:
    """The error of the fit without memory in the paper's measure."""
    return paper_error(test, memoryless_predictions(training, test))


def _in_windows(values: Array) -> Array:
    """The root mean square of each column over each stretch of a quarter of the rows."""
    width = min(len(values), max(2, len(values) // 4))
    starts = np.unique(np.linspace(0, len(values) - width, 40).round().astype(int))
    return np.sqrt([np.mean(values[start : start + width] ** 2, axis=0) for start in starts])
