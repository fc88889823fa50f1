"""Newton's method for a field: a structure, or a cell. `femvisco.laws.newton` has the one for batches of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError


class Residual(NamedTuple):
    """The forces that are out of balance at one iterate.

    Attributes:
        forces: Applied less internal, on each unknown.
        norm: Their size, if it tells how close the solution is.
        allowed: The norm at which the iterate is the solution.
    """

    forces: Array
    norm: float = np.inf
    allowed: float = 0.0


def solve_field(
    unknown: Array,
    residual: Callable[[Array], Residual],
    correction: Callable[[Residual], tuple[Array, float]],
    *,
    dot: Callable[[Array, Array], float] = np.dot,
    iterations: int = 25,
    searches: int = 8,
    whole_first_step: bool = False,
) -> Array:
    """Newton's method with a line search on the slope of the step's energy (Crisfield, volume 1, section 9.2).

    Args:
        unknown: The first guess.
        residual: Evaluates an iterate. Its last call is with the solution.
        correction: Solves with the Jacobian of the last iterate that was evaluated. It also returns the work of
            a correction so small that it may be the last one, or 0.
        dot: The scalar product over all ranks.
        iterations: The most corrections.
        searches: The most evaluations along one correction.
        whole_first_step: Whether the first correction brings in the prescribed values, so that it must not be cut.
    """
    current = residual(unknown)
    for iteration in range(iterations):
        change, negligible = correction(current)
        slope, length = dot(change, current.forces), 1.0
        if not np.isfinite(slope):
            break
        for _ in range(searches):
            trial = unknown + length * change
            reached = residual(trial)
            if reached.norm <= reached.allowed:
                return trial
            if reached.norm < current.norm or (whole_first_step and not iteration):
                break
            ahead = dot(change, reached.forces)
            if -ahead <= 0.5 * abs(slope) + 1e-12 * negligible:
                break
            length *= np.clip(np.nan_to_num(slope / (slope - ahead)), 0.2, 0.8)
        if negligible and abs(slope) <= negligible:
            return trial
        unknown, current = trial, reached
    raise ConvergenceError("Newton's method did not converge")
