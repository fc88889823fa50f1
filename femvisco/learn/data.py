"""Datasets of strain and stress histories, and their division into training, validation and test data."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from femvisco.arrays import Array
from femvisco.display import outline
from femvisco.errors import InputError
from femvisco.laws import mandel

_FEWEST_TO_SPLIT = 5  # histories
_HELD_OUT = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Histories of strain and stress at common times. All start from rest, and are in Mandel components.

    Attributes:
        t: The times, with the shape (times,).
        strain: The strains, with the shape (count, times, components).
        strain_rate: The strain rates, with the same shape.
        stress: The stresses, with the same shape.
        origin: The command that made the dataset, if there is one.
        linear: Whether the histories are known to come from a linear material.
    """

    t: Array
    strain: Array
    strain_rate: Array
    stress: Array
    origin: str = field(default="", kw_only=True)
    linear: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.t.ndim != 1 or len(self.t) < 2:
            raise InputError(f"t has the shape {self.t.shape}. Give a list of two or more times.")
        for row in np.flatnonzero(~np.isfinite(self.t))[:1]:
            raise InputError(f"t is {self.t[row]} in row {row} (counted from 0). Give a finite number.")
        for row in np.flatnonzero(np.diff(self.t) <= 0)[:1] + 1:
            raise InputError(
                f"t goes from {self.t[row - 1]:g} to {self.t[row]:g} in row {row} (counted from 0). "
                "Times must increase."
            )
        shape = self.strain.shape
        if len(shape) != 3 or not shape[0] or shape[1] != len(self.t) or shape[2] not in (1, 6):
            fault = _mismatch(shape, (*shape[:1], len(self.t), *shape[2:]))
            raise InputError(
                f"strain has the shape {shape}{fault}. Give it the shape (count, {len(self.t)}, 1) for a bar, "
                f"or (count, {len(self.t)}, 6) for a solid."
            )
        for name in ("strain", "strain_rate", "stress"):
            values = getattr(self, name)
            if values.shape != shape:
                fault = _mismatch(values.shape, shape)
                raise InputError(f"{name} has the shape {values.shape}{fault}. Give it the shape of strain, {shape}.")
            for history, row, component in np.argwhere(~np.isfinite(values))[:1]:
                raise InputError(
                    f"{name} is {values[history, row, component]} in history {history}, row {row} "
                    "(both counted from 0). Correct or remove that history."
                )

    def __repr__(self) -> str:
        histories = f"{self.count:,} {'history' if self.count == 1 else 'histories'}"
        times = f"{len(self.t):,} times from {self.t[0]:g} to {self.t[-1]:g}"
        return outline(
            f"Dataset: {histories} of a {'bar' if self.components == 1 else 'solid'}, at {times}",
            (
                f"{name}: up to {np.abs(mandel.to_plain(getattr(self, name))).max():.3g}"
                for name in ("strain", "strain_rate", "stress")
            ),
        )

    @property
    def count(self) -> int:
        return self.strain.shape[0]

    @property
    def components(self) -> int:
        return self.strain.shape[2]

    def select(self, trajectories: slice | Array) -> "Dataset":
        """Return a dataset with only some of the histories, chosen by a slice, an array of indices or a mask."""
        parts = (values[trajectories] for values in (self.strain, self.strain_rate, self.stress))
        return Dataset(self.t, *parts, linear=self.linear)


@dataclass(frozen=True)
class Split:
    """Whole histories, divided into three parts. The last two are empty if there are too few histories.

    Attributes:
        training: The data to which the weights are fitted.
        validation: The data with which the best weights and the best size of law are chosen.
        test: The data on which the reported error is measured. No trainer uses them.
    """

    training: list[Dataset]
    validation: list[Dataset]
    test: list[Dataset]


def split(datasets: Sequence[Dataset], seed: int) -> Split:
    """Hold out a random tenth of the histories for validation, and another tenth for the test."""
    counts = [data.count for data in datasets]
    total = sum(counts)
    held = max(1, round(_HELD_OUT * total)) if total >= _FEWEST_TO_SPLIT else 0
    parts = np.random.default_rng(seed).permutation(np.repeat([0, 1, 2], [total - 2 * held, held, held]))
    pairs = list(zip(datasets, np.split(parts, np.cumsum(counts)[:-1]), strict=True))
    return Split(*([data.select(own == part) for data, own in pairs if part in own] for part in range(3)))


def _mismatch(shape: tuple[int, ...], expected: tuple[int, ...]) -> str:
    """The part of a message that names the first missing or extra history or row."""
    for place, size, due in zip(("it has {} history", "history 0 has {} row"), shape, expected, strict=False):
        if len(shape) == 3 and size != due:
            return f", so {place.format('no' if size < due else 'an extra')} {min(size, due)} (counted from 0)"
    return ""
