"""Growing a reduced cell, and the solves that it rests on, until it passes the tests."""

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
from femvisco.learn.reduced.tuning import Teacher
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation, worst_of

ROUNDS = (20, 36, 60, 100)
"""The number of random paths that have been solved by the end of each round."""

# Shares of the tolerance. The tests are samples, so a law has to pass them with room to spare.
_AIM, _TEACHER_AIM = 0.85, 0.75
_MODES = (4, 8, 12, 16, 21, 27, 35, 45, 58, 75, 97, 126)
_MODES_PER_PATH = 2.0  # more than this are fitted to single snapshots
_TEACHER_POINTS, _MOST_POINTS = 6, 600  # for each mode, and in all
_STUDENT_POINTS = (0.7, 1.1, 1.8)  # for each mode
_TEACHER_PATHS = 126
_FIRST_TEACHER_PATH = 1000  # so that the teacher adds paths that the cell was not solved on


class Basis(Protocol):
    """The modes that some solves of the full cell have shown."""

    @property
    def size(self) -> int:
        """How many there are."""

    def importance(self, modes: int) -> Array:
        """How much the mean strain and each of the first modes matter, from 0 to 1."""

    def cell(self, modes: int, points: int) -> ReducedCell:
        """The cell on the first modes, with at most so many flow points."""


@dataclass
class Growth:
    """The search for a small cell that passes. The modes grow first, with plenty of points; then points are saved.

    Attributes:
        best: The cell to keep: the last one that met the aim, or else the one with the least error.
        history: The size and the worst error of each cell that was tried.
    """

    validation: Validation
    scales: Scales
    tolerance: float
    seed: int
    best: ReducedCell | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    _least: float = math.inf
    _fewest_modes: int = 0
    _idle_rounds: int = 0

    def advance(self, basis: Basis, paths: int) -> bool:
        """Try what `paths` solved paths allow. Returns whether the search is over."""
        before, tried, skip = self._least, [], False
        for modes in (sizes := self._sizes(basis, paths)):
            if skip and modes != sizes[-1]:
                skip = False
                continue
            points = min(_MOST_POINTS, round(_TEACHER_POINTS * modes * max(1.0, 0.02 / self.tolerance) ** 0.3))
            teacher = basis.cell(modes, points)
            tried.append(modes)
            error = self._error(teacher, paths)
            skip = error > 4 * self.tolerance  # the next size will not do either
            if error <= _TEACHER_AIM * self.tolerance:
                with suppress(ComputationError):  # the teacher itself has passed
                    self._shrink(teacher, basis, modes, paths)
                return True
        self._fewest_modes = tried[-2:][0]
        self._idle_rounds = self._idle_rounds + 1 if self._least > 0.9 * before else 0
        return self._idle_rounds == (1 if self._least <= _AIM * self.tolerance else 2)

    def _sizes(self, basis: Basis, paths: int) -> list[int]:
        most = min(basis.size, _MODES[-1] + 1, 6 + _MODES_PER_PATH * paths)
        fewest = max(self._fewest_modes, 12 if self.validation.paths[0].values.shape[1] == 6 else 0)
        sizes = [modes for modes in _MODES if fewest <= modes < most]
        return [*sizes, int(most)] if most == basis.size or not sizes else sizes

    def _shrink(self, cell: ReducedCell, basis: Basis, modes: int, paths: int) -> None:
        if cell.modes > modes:  # a phase is itself a reduced cell, whose modes come with its points
            return
        numbers = range(_FIRST_TEACHER_PATH, _FIRST_TEACHER_PATH + _TEACHER_PATHS)
        lessons = [random_path(number, cell.components, self.scales, self.seed) for number in numbers]
        teacher = Teacher(cell, lessons, basis.importance(modes) ** 0.25)
        for share in _STUDENT_POINTS:
            student = basis.cell(modes, math.ceil(share * modes))
            if 1.5 * student.points > cell.points or self._error(teacher.tune(student), paths) <= _AIM * self.tolerance:
                return

    def _error(self, cell: ReducedCell, paths: int) -> float:
        worst = worst_of(self.validation.judge(ReducedLaw(cell)))
        passed = worst.error <= _AIM * self.tolerance and self._least <= _TEACHER_AIM * self.tolerance
        if self.best is None or worst.error < self._least or passed:
            self.best, self._least = cell, worst.error
        self.history.append({"paths": paths, "modes": cell.modes, "points": cell.points, "error": worst.error})
        echo(
            f"{paths:4d} paths, {cell.modes:3d} modes, {cell.points:3d} points: {worst.error:6.2%} in {worst.path.name}"
        )
        return worst.error
