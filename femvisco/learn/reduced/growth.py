"""Searches for a small reduced cell that passes some trials. They shape the law, so they do not tell its error."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from femvisco.arrays import Array
from femvisco.console import echo
from femvisco.errors import ComputationError
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.learn.reduced.paths import families, recovery_paths
from femvisco.learn.reduced.tuning import CubatureFit
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation

_ROUNDS, _SMALL_CELL = (24, 64, 104, 136), 1000
# Fractions of the tolerance. The trials are only samples, so a law has to pass them with a margin.
_AIM, _REFERENCE_AIM = 0.7, 0.65
_MODES = (4, 8, 12, 16, 21, 27, 35, 45, 58, 75, 97, 126, 164, 213)
_MODES_PER_PATH = 1.2  # any further modes would only fit single snapshots
_COSTLY_MODES, _GAIN = 75, 0.85  # from that size on, a cell must have this share of the last one's typical error
_REFERENCE_POINTS, _MOST_POINTS = 6, 1200  # per mode, and in total
_FITTED_POINTS = (1.2, 2.2)  # per mode
_FIT_ITERATIONS = 150
_FIRST_FIT_PATH = 3000  # so that the points are fitted on other paths than those of the full cell


def rounds(points: int) -> list[int]:
    """The number of random paths from which each round builds its cells. They are tried on those of the next round.

    A cell with few `points` is quickly solved, so it gets more paths. A rare kind of path is then less easily missed.
    """
    return [paths * (2 if points <= _SMALL_CELL else 1) for paths in _ROUNDS]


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


class _Tried(NamedTuple):
    """A cell with `modes` modes of the basis, and its errors in some trials.

    Attributes:
        error: The worst error. One path can be so sensitive that no size helps, so one trial counts for two thirds.
        typical: The mean error of the worse half.
    """

    cell: ReducedCell
    modes: int
    error: float
    typical: float


@dataclass
class Growth:
    """The search for a small reduced cell that passes the trials.

    First, modes are added until a reference cell with many points passes. Then fewer points are fitted for those modes.

    Attributes:
        best: The cell to keep.
        history: The size and the worst error of each cell that was tried.
    """

    scales: Scales
    tolerance: float
    seed: int
    best: ReducedCell | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _modes: int = 0

    def advance(self, basis: Basis, paths: int, trials: Validation, *, is_last: bool) -> bool:
        """Try the cells that can be built from `paths` solved paths. Return whether the search is over.

        In the last round, the trials are among those paths. They then flatter a large cell, so it grows only once.
        """
        aim, sizes = _REFERENCE_AIM * self.tolerance, self._sizes(basis, paths, trials.paths[0].values.shape[1])
        if is_last:
            sizes = [modes for modes in sizes if modes > self._modes][:1] or sizes[-1:]
        kept, share = None, _REFERENCE_POINTS * max(1.0, 0.02 / self.tolerance) ** 0.3
        while sizes and not (kept and kept.error <= aim):
            modes, *sizes = sizes
            new = self._try(basis.cell(modes, min(_MOST_POINTS, round(share * max(modes, 4)))), modes, paths, trials)
            if kept and modes >= _COSTLY_MODES and new.error > aim and new.typical > _GAIN * kept.typical:
                break
            # The error falls at most as the square of the number of modes, so the sizes below that would fail too.
            kept, sizes = new, [x for x in sizes[:-1] if x**2 * aim >= modes**2 * new.error] + sizes[-1:]
        assert kept is not None
        self.best, self._modes = kept.cell, kept.modes
        if is_over := is_last or kept.error <= aim:
            with suppress(ComputationError):  # the reference cell remains
                self.best = self._with_fewer_points(kept, basis, paths, trials)
        return is_over

    def _sizes(self, basis: Basis, paths: int, components: int) -> list[int]:
        """The numbers of modes to try in this round. More paths give better modes, so it starts below the last."""
        most = min(basis.size, _MODES[-1] + 1, 20 + _MODES_PER_PATH * paths)
        fewest = max(0.7 * self._modes, 16 if components == 6 else 0)
        sizes = [modes for modes in _MODES if fewest <= modes < most]
        return [*sizes, int(most)] if most == basis.size or not sizes else sizes

    def _with_fewer_points(self, reference: _Tried, basis: Basis, paths: int, trials: Validation) -> ReducedCell:
        """Fit cells with fewer points until one passes, or is about as good as a `reference` that does not pass."""
        cell, modes, aim, cubature = reference.cell, reference.modes, _AIM * self.tolerance, None
        if cell.modes > modes:  # a phase is itself a reduced cell, so each point brings further modes
            return cell
        for share in _FITTED_POINTS if reference.error <= aim else _FITTED_POINTS[-1:]:
            smaller = basis.cell(modes, 8 * math.ceil(share * modes / 8))
            if 1.5 * smaller.points > cell.points:
                break
            if [x.law for x in smaller.parts] != [x.law for x in cell.parts]:  # a phase has lost its points
                continue
            if cubature is None:
                own = families(_FIRST_FIT_PATH, 16 + modes, cell.components, self.scales, self.seed)
                own += filter(None, [recovery_paths(trials.paths)])
                cubature = CubatureFit(cell, basis.everywhere(modes), own, basis.importance(modes) ** 0.5)
            fitted = self._try(cubature.tune(smaller, _FIT_ITERATIONS), modes, paths, trials)
            if fitted.error <= aim or (reference.error > aim and fitted.typical <= 1.1 * reference.typical):
                return fitted.cell
        return cell

    def _try(self, cell: ReducedCell, modes: int, paths: int, trials: Validation) -> _Tried:
        """Try a cell, and record and print the result."""
        outcomes = sorted(trials.evaluate(ReducedLaw(cell)), key=lambda outcome: -outcome.error)
        errors, name = np.minimum([outcome.error for outcome in outcomes], 1e30), outcomes[0].path.name
        self.history.append({"paths": paths, "modes": cell.modes, "points": cell.points, "error": float(errors[0])})
        echo(f"{paths:4d} paths, {cell.modes:3d} modes, {cell.points:4d} points: {outcomes[0].error:6.2%} in {name}")
        return _Tried(cell, modes, max(errors[1], errors[0] * 2 / 3), np.minimum(errors[: len(errors) // 2], 1).mean())
