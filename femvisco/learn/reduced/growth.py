"""Searches for a small reduced cell that passes some tests of `femvisco.learn.validation`."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from femvisco.arrays import Array
from femvisco.console import echo
from femvisco.errors import ComputationError
from femvisco.laws.reduced.cell import ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.learn.reduced.paths import families
from femvisco.learn.reduced.tuning import CubatureFit
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation, worst_of

ROUNDS = (24, 48, 72, 108)
"""The number of random paths from which the cells of each round are built."""

TRIALS = 24
"""The number of further paths on which they are tried. The next round is built from these too."""

# Fractions of the tolerance. The trials are only samples, so a law has to pass them with a margin.
_AIM, _REFERENCE_AIM = 0.75, 0.65
_MODES = (4, 8, 12, 16, 21, 27, 35, 45, 58, 75, 97, 126, 164, 213)
_MODES_PER_PATH = 2.5  # any further modes would only fit single snapshots
_REFERENCE_POINTS, _MOST_POINTS = 6, 1200  # per mode, and in total
_FITTED_POINTS = (1.0, 1.8)  # per mode
_FIT_ITERATIONS = 250
_FIRST_FIT_PATH = 3000  # so that the points are fitted on other paths than those of the full cell


class Basis(Protocol):
    """The modes that were found in some solves of the full cell."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def importance(self, modes: int) -> Array:
        """Return a weight from 0 to 1 for each component of the mean strain, and for each of the first modes."""

    def cell(self, modes: int, points: int) -> ReducedCell:
        """Return the reduced cell with the first `modes` modes, and with at most `points` points."""


@dataclass
class Growth:
    """The search for a small reduced cell that passes the trials.

    First, modes are added until a reference cell with many points passes. Then cells with the same modes and fewer
    points are fitted to that reference.

    Attributes:
        best: The cell to keep. It is the last cell that passed with a margin, or else the cell with the least error.
        history: The size and the worst error of each cell that was tried.
    """

    scales: Scales
    tolerance: float
    seed: int
    best: ReducedCell | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _least_error: float = math.inf
    _fewest_modes: int = 0
    _idle_rounds: int = 0

    def advance(self, basis: Basis, paths: int, trials: Validation) -> bool:
        """Try the cells that can be built from `paths` solved paths. Return whether the search is over."""
        before, tried, skip = self._least_error, [], False
        self._least_error = math.inf  # the errors in other trials cannot be compared with these
        for modes in (sizes := self._sizes(basis, paths, trials.paths[0].values.shape[1])):
            if skip and modes != sizes[-1]:
                skip = False
                continue
            points = min(
                _MOST_POINTS, round(_REFERENCE_POINTS * max(modes, 4) * max(1.0, 0.02 / self.tolerance) ** 0.3)
            )
            tried.append(modes)
            reference = basis.cell(modes, points)
            error = self._error(reference, paths, trials)
            skip = error > 2 * self.tolerance  # the next size would fail too
            if error <= _REFERENCE_AIM * self.tolerance:
                with suppress(ComputationError):  # the reference cell has passed already
                    self._reduce_points(reference, basis, modes, paths, trials)
                return True
        self._fewest_modes = tried[-2:][0]
        self._idle_rounds = self._idle_rounds + 1 if self._least_error > 0.9 * before else 0
        return self._idle_rounds == (1 if self._least_error <= _AIM * self.tolerance else 2)

    def _sizes(self, basis: Basis, paths: int, components: int) -> list[int]:
        """The numbers of modes to try in this round."""
        most = min(basis.size, _MODES[-1] + 1, 20 + _MODES_PER_PATH * paths)
        fewest = max(self._fewest_modes, 16 if components == 6 else 0)
        sizes = [modes for modes in _MODES if fewest <= modes < most]
        return [*sizes, int(most)] if most == basis.size or not sizes else sizes

    def _reduce_points(self, cell: ReducedCell, basis: Basis, modes: int, paths: int, trials: Validation) -> None:
        """Fit cells with fewer points to the reference `cell`, until one of them passes."""
        if cell.modes > modes:  # a phase is itself a reduced cell, so each point brings further modes
            return
        cubature = None
        for share in _FITTED_POINTS:
            smaller = basis.cell(modes, 8 * math.ceil(share * modes / 8))
            if 1.5 * smaller.points > cell.points:
                return
            if [part.law for part in smaller.parts] != [part.law for part in cell.parts]:  # a phase has lost its points
                continue
            own = families(_FIRST_FIT_PATH, cell.components, self.scales, self.seed)
            cubature = cubature or CubatureFit(cell, own, basis.importance(modes) ** 0.25)
            if self._error(cubature.tune(smaller, _FIT_ITERATIONS), paths, trials) <= _AIM * self.tolerance:
                return

    def _error(self, cell: ReducedCell, paths: int, trials: Validation) -> float:
        """Try a cell, record and print the result, and return its worst error."""
        worst = worst_of(trials.evaluate(ReducedLaw(cell)))
        passed = worst.error <= _AIM * self.tolerance and self._least_error <= _REFERENCE_AIM * self.tolerance
        if self.best is None or worst.error < self._least_error or passed:
            self.best, self._least_error = cell, worst.error
        self.history.append(
            {"paths": paths, "modes": cell.modes, "points": cell.points, "error": min(worst.error, 1e30)}
        )
        echo(
            f"{paths:4d} paths, {cell.modes:3d} modes, {cell.points:4d} points: {worst.error:6.2%} in {worst.path.name}"
        )
        return worst.error
