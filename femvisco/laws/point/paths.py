"""Load paths of a few backward Euler steps, for comparing a law with a cell that is expensive to solve.

The law and the cell take the same steps. So both have the same time-stepping error, which cancels in their difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.laws.interface import Guess, Law
from femvisco.laws.point.mixed_control import mixed_update

_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class LoadPath:
    """A history of one material point that starts from rest.

    Attributes:
        name: Such as ``"creep xy"``.
        steps: The length of each step, (rows,). With times instead, rounding would lose a short step after a long one.
        values: The strains at the end of each step, (rows, components). The components in `stressed` hold stresses.
        stressed: The components under stress control.
    """

    name: str
    steps: Array
    values: Array
    stressed: tuple[int, ...] = ()

    @property
    def t(self) -> Array:
        """The time at the end of each step."""
        return np.cumsum(self.steps)


class Trace(NamedTuple):
    """The response to a path at the end of each step, each array (rows, size). Only a cell has a fluctuation."""

    strain: Array
    stress: Array
    fluctuation: Array


def follow(
    law: Law, path: LoadPath, *, error: float = 1e-8, coordinates: int = 0, on_step: Callable[[], None] | None = None
) -> Trace:
    """Apply `path` to `law`. A step that fails is halved.

    Args:
        law: Any law, or a cell.
        path: The prescribed strains and stresses.
        error: The relative error that a law may leave in its iteration.
        coordinates: How many of the first internal variables to keep as the fluctuation.
        on_step: Called after each step of the path.
    """
    point, rows = _Point(law, list(path.stressed), math.sqrt(error)), []

    def cross(end: Array, dt: float, depth: int) -> None:
        try:
            with np.errstate(all="ignore"):
                point.step(end, dt)
        except ConvergenceError as failure:
            if depth == _HALVINGS:
                raise ComputationError(f'"{path.name}" failed: {failure}, even in very short steps.') from None
            for part in ((point.values + end) / 2, end):
                cross(part, dt / 2, depth + 1)

    for dt, end in zip(path.steps, path.values, strict=True):
        cross(end, float(dt), 0)
        rows.append((point.strain, point.stress, point.state[:coordinates].copy()))
        if on_step:
            on_step()
    return Trace(*map(np.array, zip(*rows, strict=True)))


class _Point:
    """One point of a law on its way along a path. While the path keeps its direction, the last step is the guess."""

    def __init__(self, law: Law, free: list[int], tolerance: float) -> None:
        self._law, self._free, self._tolerance = law, free, tolerance
        self.values, self.strain, self.stress, self._move = np.zeros((4, law.components))
        self.state, self._is_free = np.zeros(law.state_size), np.isin(np.arange(law.components), free)
        self._before = self.strain, self.state

    def step(self, values: Array, dt: float) -> None:
        free, move = self._free, values - self.values
        now, before = np.linalg.norm(move), np.linalg.norm(self._move)
        ratio = now / before if move @ self._move > 0.95 * now * before else 0.0
        strain, guess = (x + ratio * (x - y) for x, y in zip((self.strain, self.state), self._before, strict=True))
        strain = np.where(self._is_free, strain, values)[None]
        step = strain, (strain - self.strain) / dt, self.state[None], dt, free, values[free]
        strain, _, update = mixed_update(self._law, *step, Guess(guess[None], self._tolerance), tangent=False)
        if not np.isfinite(update.stress).all():
            raise ConvergenceError("the stress is not a finite number")
        self.values, self._move, self._before = values, move, (self.strain, self.state)
        self.strain, self.stress, self.state = strain[0], update.stress[0], update.state[0]
