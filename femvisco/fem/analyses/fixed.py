"""Steps of the lengths that a case gives."""

import math
from collections.abc import Iterator
from typing import Any

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.fem.analyses.motion import Motion
from femvisco.fem.schedule import LoadSchedule
from femvisco.fem.schemes import Bdf2, Step
from femvisco.fem.timeline import Timeline

_INSTANT = 1e-6  # the length of a sudden step, as a share of the first one
_LARGEST_GROWTH = 2.001  # of a step over the one before; BDF2 is stable below 1 + √2
_SHORTEST = 2.0**-16  # a step is not cut below this share of its length
_STEEPEST = 0.1  # change of ln a in a step, where a is a shift function


class FixedSteps:
    """Goes from row to row. A load that jumps at a row is applied suddenly.

    A step is halved if it fails, or if the temperature shifts the laws' times by much within it.
    """

    def __init__(self, motion: Motion, timeline: Timeline, loads: LoadSchedule) -> None:
        self._motion, self._timeline, self._scheme, self._loads = motion, timeline, timeline.stepping, loads
        self.instant = _INSTANT * timeline.first
        self.needs_rates = not isinstance(self._scheme, Bdf2)  # generalized-α starts from those of the last instant
        self._opening = 0  # opening steps to come
        self._rows: Iterator[float] | None = None

    def restart(self) -> None:
        """Go on from the start, or from a jump."""
        motion, nominal = self._motion, self._timeline.step
        rows = self._timeline.after(motion.t)
        even = (
            nominal
            and not self.needs_rates
            and all(math.isclose(next(rows, 0.0), motion.t + k * nominal, rel_tol=1e-12) for k in (1, 2))
        )
        self._opening = 3 if even and next(rows, 0.0) else 0

    def advance(self, target: float | None = None) -> None:
        """Step to the next row, or to `target`."""
        motion = self._motion
        if target is None:
            self._rows = self._rows or self._timeline.after(motion.t)
            target = next(self._rows)
        whole, longest = target - motion.t, math.inf
        jump = self._loads.jump_at(target, 1e-9 * whole)
        while motion.t < target:
            step, length, t = self._plan(target, longest)
            if length > _SHORTEST * whole and motion.shift_change(t) > _STEEPEST:
                longest, self._opening = 0.5001 * length, 0
                continue
            try:
                motion.attempt(step, jump.before if jump and t == target else t)
            except ConvergenceError as error:
                if motion.balance.material.linear or length < _SHORTEST * whole:
                    raise motion.failure(error, t, length) from None
                longest, self._opening = 0.5001 * length, 0
                motion.cuts += 1
            else:
                motion.commit(step, t, length)
                longest, self._opening = math.inf, max(0, self._opening - 1)
        if jump:
            motion.jump(jump.after, max(self.instant, 1e-11 * target))
            self.restart()

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {"opening": self._opening}, {}

    def restore(self, clock: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._opening = clock["opening"]

    def _plan(self, target: float, longest: float) -> tuple[Step, float, float]:
        """The next step towards `target`, its length, and the time at its end."""
        t, last, nominal = self._motion.t, self._motion.last_length, self._timeline.first
        remaining = target - t
        if self._opening:
            # BDF2 needs a history. Three first-order steps, to 2/3, 1 and 2 times the nominal step, make
            # one with the same matrix as all later steps, so that a linear run factorizes once.
            dt = self._scheme.step(nominal, nominal).dt
            if last is None:
                return Step(dt), dt, t + dt
            return Step(dt, (remaining - dt) / last), remaining, target
        parts = max(1, math.ceil(remaining / min(longest, _LARGEST_GROWTH * (last or math.inf))))
        length = remaining / parts
        if abs(length - nominal) < 1e-9 * length + 2e-15 * target:
            length = nominal  # equal but for rounding, so the factor is kept
        previous = nominal if last and abs(last - nominal) < 1e-9 * nominal else last
        if previous is None and self.needs_rates:
            previous = self._motion.last_instant
        return self._scheme.step(length, previous), length, target if parts == 1 else t + length
