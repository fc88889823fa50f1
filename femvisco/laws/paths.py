"""Load paths in a few backward Euler steps, on which a law can be set beside a costly cell.

Both take the same steps, so the error of the time stepping is common to them and drops out of their difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.laws.interface import Law
from femvisco.laws.mixed import mixed_update

_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class LoadPath:
    """A history of one material point that starts from rest.

    Attributes:
        name: Such as ``"creep xy"``.
        steps: Their lengths, (rows,). Times would round away a short step that follows a long one.
        values: The strains at the end of each step, (rows, components); stresses in the components `stressed`.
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
    """What a path brings about at the end of each step, each (rows, size). A cell adds its fluctuation."""

    strain: Array
    stress: Array
    fluctuation: Array


type Stepper = Callable[[Array, tuple[int, ...], Array, Array, float], tuple[Array, Array, Array]]
"""Takes the values to reach, the stressed components, the old strain and state, and the step's length, all of one
point. Returns the new strain, stress and state."""


def follow(law: Law, path: LoadPath, *, stepper: Stepper | None = None, coordinates: int = 0) -> Trace:
    """Take `law` along `path`. A step that fails is halved.

    Args:
        law: Any law, or a cell.
        path: What to prescribe.
        stepper: A quicker way to step this law than through `Law.update`.
        coordinates: How many of the first internal variables to keep as the fluctuation.
    """
    step = stepper or _stepper_of(law)

    def cross(start: Array, end: Array, strain: Array, state: Array, dt: float, depth: int) -> tuple[Array, ...]:
        try:
            with np.errstate(all="ignore"):
                return step(end, path.stressed, strain, state, dt)
        except ConvergenceError as error:
            if depth == _HALVINGS:
                raise ComputationError(f'"{path.name}" failed: {error}, even in very short steps.') from None
        strain, _, state = cross(start, (start + end) / 2, strain, state, dt / 2, depth + 1)
        return cross((start + end) / 2, end, strain, state, dt / 2, depth + 1)

    start, strain, state, rows = np.zeros(law.components), np.zeros(law.components), np.zeros(law.state_size), []
    for dt, end in zip(path.steps, path.values, strict=True):
        strain, stress, state = cross(start, end, strain, state, float(dt), 0)
        rows.append((strain, stress, state[:coordinates].copy()))
        start = end
    return Trace(*map(np.array, zip(*rows, strict=True)))


def _stepper_of(law: Law) -> Stepper:
    def step(
        values: Array, stressed: tuple[int, ...], old: Array, state: Array, dt: float
    ) -> tuple[Array, Array, Array]:
        free, strain = list(stressed), values[None].copy()
        strain[0, free] = old[free]
        if free:
            strain, _, update = mixed_update(law, strain, (strain - old) / dt, state[None], dt, free, values[free])
        else:
            update = law.update(strain, (strain - old) / dt, state[None], dt)
        if not np.isfinite(update.stress).all():
            raise ConvergenceError("the stress is not a finite number")
        return strain[0], update.stress[0], update.state[0]

    return step
