"""Searches for a small reduced cell that passes some trials. They shape the law, so they do not tell its error."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from femvisco.arrays import Array
from femvisco.console import echo
from femvisco.errors import ComputationError
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.learn.reduced.paths import families
from femvisco.learn.reduced.tuning import CubatureFit
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation

ROUNDS = (24, 56, 96, 136)
"""The number of random paths from which the cells of each round are built. They are tried on those of the next."""

# Fractions of the tolerance. The trials are only samples, so a law has to pass them with a margin.
_AIM, _REFERENCE_AIM = 0.7, 0.6
_MODES = (4, 8, 12, 16, 21, 27, 35, 45, 58, 75, 97, 126, 164, 213)
_MODES_PER_PATH = 1.2  # any further modes would only fit single snapshots
_REFERENCE_POINTS, _MOST_POINTS = 6, 1200  # per mode, and in total
_FITTED_POINTS = (1.2, 2.0)  # per mode
_FIT_ITERATIONS, _FIT_PATHS = 200, 64
_FIRST_FIT_PATH = 3000  # so that the points are fitted on other paths than those of the full cell
_BATCH = 8


class Basis(Protocol):
    """The modes that were found in some solves of the full cell."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def importance(self, modes: int) -> Array:
        """Return a weight from 0 to 1 for each component of the mean strain, and for each of the first modes."""

    def cell(self, modes: int, points: int) -> ReducedCell:
        """Return the reduced cell with the first `modes` modes, and with at most `points` points."""

    def everywhere(self, modes: int) -> Sequence[Callable[[], tuple[int, Part]]]:
        """Return all points of the full cell, in the form that `CubatureFit` takes."""


@dataclass
class Growth:
    """The search for a small reduced cell that passes the trials.

    First, modes are added until a reference cell with many points passes. Then fewer points are fitted for those modes.

    Attributes:
        best: The cell to keep. It is the last cell that passed with a margin, or else the cell with the least error.
        history: The size and the error of each cell that was tried.
    """

    scales: Scales
    tolerance: float
    seed: int
    best: ReducedCell | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _least_error: float = math.inf
    _modes: int = 0
    _errors: dict[str, float] = field(default_factory=dict)

    def advance(self, basis: Basis, paths: int, trials: Validation, *, is_last: bool) -> bool:
        """Try the cells that can be built from `paths` solved paths. Return whether the search is over."""
        self._least_error, aim = math.inf, _REFERENCE_AIM * self.tolerance  # errors in other trials cannot be compared
        sizes = self._sizes(basis, paths, trials.paths[0].values.shape[1])
        while sizes:
            self._modes, *sizes = sizes
            share = _REFERENCE_POINTS * max(1.0, 0.02 / self.tolerance) ** 0.3
            reference = basis.cell(self._modes, min(_MOST_POINTS, round(share * max(self._modes, 4))))
            if (error := self._error(reference, paths, trials, math.inf if is_last else aim)) <= aim:
                break
            # The error falls at most as the square of the number of modes, so the sizes below that would fail too.
            sizes = [modes for modes in sizes[:-1] if modes**2 * aim >= self._modes**2 * error] + sizes[-1:]
        if is_over := is_last or error <= aim:
            with suppress(ComputationError):  # the reference cell remains
                self._fit_points(reference, basis, paths, trials)
        return is_over

    def _sizes(self, basis: Basis, paths: int, components: int) -> list[int]:
        """The numbers of modes to try in this round. More paths give better modes, so it starts below the last."""
        most = min(basis.size, _MODES[-1] + 1, 20 + _MODES_PER_PATH * paths)
        fewest = max(0.7 * self._modes, 16 if components == 6 else 0)
        sizes = [modes for modes in _MODES if fewest <= modes < most]
        return [*sizes, int(most)] if most == basis.size or not sizes else sizes

    def _fit_points(self, reference: ReducedCell, basis: Basis, paths: int, trials: Validation) -> None:
        """Fit cells with the modes of the `reference` and fewer points, until one of them passes."""
        if reference.modes > (modes := self._modes):  # a phase is itself a reduced cell, so each point brings modes
            return
        cubature = None
        for share in _FITTED_POINTS:
            smaller = basis.cell(modes, 8 * math.ceil(share * modes / 8))
            if 1.5 * smaller.points > reference.points:
                return
            if [x.law for x in smaller.parts] != [x.law for x in reference.parts]:  # a phase has lost its points
                continue
            own = families(_FIRST_FIT_PATH, _FIT_PATHS, reference.components, self.scales, self.seed)
            cubature = cubature or CubatureFit(reference, basis.everywhere(modes), own, basis.importance(modes) ** 0.25)
            if self._error(cubature.tune(smaller, _FIT_ITERATIONS), paths, trials) <= _AIM * self.tolerance:
                return

    def _error(self, cell: ReducedCell, paths: int, trials: Validation, enough: float = math.inf) -> float:
        """Try a cell, and record and print the result. The hardest trials come first, until the error is `enough`.

        One path can be so sensitive that no size helps, so the worst trial counts for only two thirds of its error.
        """
        law, found = ReducedLaw(cell), list[tuple[float, str]]()
        order = sorted(range(len(trials.paths)), key=lambda k: -self._errors.get(trials.paths[k].name, math.inf))
        for start in range(0, len(order), _BATCH):
            found += [(x.error, x.path.name) for x in trials.some(order[start : start + _BATCH]).evaluate(law)]
            (second, _), (worst, name) = sorted(found)[-2:]
            if (error := max(second, worst * 2 / 3)) > enough:
                break
        self._errors |= {name: own for own, name in found}
        is_smaller = error <= _AIM * self.tolerance and self._least_error <= _REFERENCE_AIM * self.tolerance
        if self.best is None or error < self._least_error or error <= enough < math.inf or is_smaller:
            self.best, self._least_error = cell, error
        size = {"paths": paths, "modes": cell.modes, "points": cell.points}
        self.history.append(size | {"error": float(np.nan_to_num(worst, posinf=1e30))})
        bound = "" if len(found) == len(order) else " or more"
        echo(f"{paths:4d} paths, {cell.modes:3d} modes, {cell.points:4d} points: {worst:6.2%}{bound}, in {name}")
        return error
