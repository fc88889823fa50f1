"""Searches for a small reduced cell that passes the tests of `femvisco.learn.validation`."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from femvisco.arrays import Array
from femvisco.console import echo
from femvisco.errors import ComputationError
from femvisco.laws.learned.reduced import ReducedCell
from femvisco.laws.learned.reduced_step import ReducedLaw
from femvisco.learn.reduced.paths import random_path
from femvisco.learn.reduced.tuning import CubatureFit
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation, worst_of

ROUNDS = (20, 36, 60, 100)
"""The number of random paths that have been solved by the end of each round."""

# Fractions of the tolerance. The tests are only samples, so a law has to pass them with a margin.
_AIM, _REFERENCE_AIM = 0.85, 0.75
_MODES = (4, 8, 12, 16, 21, 27, 35, 45, 58, 75, 97, 126)
_MODES_PER_PATH = 2.0  # any further modes would only fit single snapshots
_REFERENCE_POINTS, _MOST_POINTS = 6, 600  # per mode, and in total
_FITTED_POINTS = (0.7, 1.1, 1.8)  # per mode
_FIT_PATHS = 126
_FIRST_FIT_PATH = 1000  # so that the points are fitted on other paths than those of the full cell


class Basis(Protocol):
    """The modes that were found in some solves of the full cell."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def importance(self, modes: int) -> Array:
        """Return a weight from 0 to 1 for each component of the mean strain, and for each of the first modes."""

    def cell(self, modes: int, points: int) -> ReducedCell:
        """Return the reduced cell with the first `modes` modes, and with at most `points` flow points."""


@dataclass
class Growth:
    """The search for a small reduced cell that passes the tests.

    First, modes are added until a reference cell with many flow points passes. Then cells with the same modes and fewer
    points are fitted to that reference.

    Attributes:
        best: The cell to keep. It is the last cell that passed with a margin, or else the cell with the least error.
        history: The size and the worst error of each cell that was tried.
    """

    validation: Validation
    scales: Scales
    tolerance: float
    seed: int
    best: ReducedCell | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _least_error: float = math.inf
    _fewest_modes: int = 0
    _idle_rounds: int = 0

    def advance(self, basis: Basis, paths: int) -> bool:
        """Try the cells that can be built from `paths` solved paths. Return whether the search is over."""
        before, tried, skip = self._least_error, [], False
        for modes in (sizes := self._sizes(basis, paths)):
            if skip and modes != sizes[-1]:
                skip = False
                continue
            points = min(_MOST_POINTS, round(_REFERENCE_POINTS * modes * max(1.0, 0.02 / self.tolerance) ** 0.3))
            reference = basis.cell(modes, points)
            tried.append(modes)
            error = self._error(reference, paths)
            skip = error > 4 * self.tolerance  # the next size would fail too
            if error <= _REFERENCE_AIM * self.tolerance:
                with suppress(ComputationError):  # the reference cell has passed already
                    self._reduce_points(reference, basis, modes, paths)
                return True
        self._fewest_modes = tried[-2:][0]
        self._idle_rounds = self._idle_rounds + 1 if self._least_error > 0.9 * before else 0
        return self._idle_rounds == (1 if self._least_error <= _AIM * self.tolerance else 2)

    def _sizes(self, basis: Basis, paths: int) -> list[int]:
        """The numbers of modes to try in this round."""
        most = min(basis.size, _MODES[-1] + 1, 6 + _MODES_PER_PATH * paths)
        fewest = max(self._fewest_modes, 12 if self.validation.paths[0].values.shape[1] == 6 else 0)
        sizes = [modes for modes in _MODES if fewest <= modes < most]
        return [*sizes, int(most)] if most == basis.size or not sizes else sizes

    def _reduce_points(self, cell: ReducedCell, basis: Basis, modes: int, paths: int) -> None:
        """Fit cells with fewer flow points to the reference `cell`, until one of them passes."""
        if cell.modes > modes:  # a phase is itself a reduced cell, so each point brings further modes
            return
        numbers = range(_FIRST_FIT_PATH, _FIRST_FIT_PATH + _FIT_PATHS)
        fit_paths = [random_path(number, cell.components, self.scales, self.seed) for number in numbers]
        cubature = CubatureFit(cell, fit_paths, basis.importance(modes) ** 0.25)
        for share in _FITTED_POINTS:
            smaller = basis.cell(modes, math.ceil(share * modes))
            if (
                1.5 * smaller.points > cell.points
                or self._error(cubature.tune(smaller), paths) <= _AIM * self.tolerance
            ):
                return

    def _error(self, cell: ReducedCell, paths: int) -> float:
        """Test a cell, record and print the result, and return its worst error."""
        worst = worst_of(self.validation.evaluate(ReducedLaw(cell)))
        passed = worst.error <= _AIM * self.tolerance and self._least_error <= _REFERENCE_AIM * self.tolerance
        if self.best is None or worst.error < self._least_error or passed:
            self.best, self._least_error = cell, worst.error
        self.history.append({"paths": paths, "modes": cell.modes, "points": cell.points, "error": worst.error})
        echo(
            f"{paths:4d} paths, {cell.modes:3d} modes, {cell.points:3d} points: {worst.error:6.2%} in {worst.path.name}"
        )
        return worst.error
