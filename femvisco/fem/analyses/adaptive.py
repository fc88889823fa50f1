"""Steps whose lengths follow from an estimate of their error.

The scheme's dt is only ever doubled or halved, and a step's length is chosen to give that dt. So one matrix serves
many steps. Only the steps that land on a given time have other lengths.
"""

import math
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError
from femvisco.fem.analyses.estimator import ErrorEstimator
from femvisco.fem.analyses.motion import Motion
from femvisco.fem.schedule import LoadSchedule
from femvisco.fem.schemes import Step
from femvisco.fem.timeline import Timeline
from femvisco.laws.moduli import Instant

_LARGEST_GROWTH = 2.3  # of a step over the one before; BDF2 is stable below 1 + √2
_FEWEST_STEPS = 20
_DOUBLING = 0.09  # the share of the allowed error below which a step of twice the length will pass too
_STEEPEST = 0.5  # change of ln a in a step, where a is a shift function
_MOST_FORCED = 300  # steps in a row that miss the tolerance, but cannot be shortened


class AdaptiveSteps:
    """Each step that passes is a row. Steps end on the loads' corners and jumps, and start anew from there."""

    def __init__(self, motion: Motion, timeline: Timeline, loads: LoadSchedule, instant: Instant) -> None:
        self._motion, self._timeline, self._scheme, self._loads = motion, timeline, timeline.stepping, loads
        self.instant, self.needs_rates = instant.length, instant.viscous  # a dashpot's stress jumps with the speed
        self._estimator = ErrorEstimator(motion, timeline, loads)
        self._longest = timeline.end / _FEWEST_STEPS
        # An instant is a millionth of the laws' shortest time, unless they have none that is short.
        self._dt = min(self._longest, 1e5 * self.instant if self.instant < 1e-10 * timeline.end else math.inf)
        self._forced = 0
        self._stops = np.unique([*(jump.before for jump in loads.jumps), *loads.corners, timeline.end])
        # A time that is one of those but for rounding must not get a step of its own.
        times = np.array(timeline.times, float)
        near = np.searchsorted(self._stops, np.outer([1 - 1e-11, 1 + 1e-11], times))
        self._stops = np.union1d(
            self._stops, times[(near[0] == near[1]) & (np.diff(times, prepend=0.0) > 1e-11 * times)]
        )

    def restart(self) -> None:
        """Go on from the start, a corner or a jump, where earlier steps say nothing of the next."""
        self._motion.last_length = None
        self._estimator.restart()

    def advance(self, target: float | None = None) -> None:
        """Take one step; or go to `target`, in one step if that is accurate enough."""
        if target is None:
            self._advance(math.inf)
            return
        self._dt = 2 * (target - self._motion.t)
        while self._motion.t < target:
            self._advance(target)

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        facts, arrays = self._estimator.save()
        return {"dt": self._dt, "estimator": facts}, arrays

    def restore(self, clock: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._dt = clock["dt"]
        self._estimator.restore(clock["estimator"], arrays)

    @property
    def _shortest(self) -> float:
        return max(self.instant, 1e-13 * self._motion.t)

    def _advance(self, target: float) -> None:
        motion = self._motion
        instant = max(self.instant, 1e-11 * motion.t * self.needs_rates, 1e-15 * motion.t)
        if (jump := self._loads.jump_at(motion.t, 0.0)) and motion.t == jump.before:
            motion.t = min(jump.t, self._timeline.end)
            motion.jump(jump.after, instant)
            self.restart()
            return
        if motion.last_length is not None and self._loads.has_corner(motion.t):
            if self.needs_rates:
                motion.jump(motion.t, instant)
            self.restart()
        stop = self._stops[np.searchsorted(self._stops, motion.t, side="right")]
        while True:
            step, length, t = self._plan(stop, target)
            try:
                error = self._attempt(step, length, t)
            except ConvergenceError as failure:
                if motion.balance.material.linear or length <= 2 * self._shortest:
                    raise motion.failure(failure, t, length) from None
                self._shorten(step, 4)
                continue
            # A run that follows another takes its steps if it can, so that their errors cancel.
            if error <= (1 if target == math.inf else 4) or length <= 2 * self._shortest:
                break
            # A first step that is far too long shows no more than an error of the size of the response.
            haste = 16 if step.restarts and error > 1e3 else 1
            self._shorten(step, 1.1 * haste * error ** (1 / self._estimator.order))
        self._forced = self._forced + 1 if error > 4 else 0
        if self._forced > _MOST_FORCED:
            raise ComputationError(
                f"the run failed at t = {t:.8g}: even steps of {length:.3g} miss the tolerance. Check that the "
                "loads are finite there, give a larger tolerance, or give a fixed step."
            )
        motion.commit(step, t, length)
        self._estimator.accept()
        if error < _DOUBLING and step.dt > 0.6 * self._dt:
            self._dt *= 2

    def _attempt(self, step: Step, length: float, t: float) -> float:
        """Solve a step, and return its error as a share of what is allowed."""
        if step.restarts:  # with no earlier steps to compare with, a step of twice the length serves
            self._motion.attempt(Step(2 * step.dt), t + length)
            self._estimator.look_ahead()
        self._motion.attempt(step, t)
        return self._estimator.error(t)

    def _shorten(self, step: Step, factor: float) -> None:
        self._motion.cuts += 1
        while self._dt > max(step.dt / factor, self._shortest):
            self._dt /= 2

    def _plan(self, stop: float, target: float) -> tuple[Step, float, float]:
        """The next step, its length, and the time at its end. No load may do inside it what its ends do not show."""
        t, last = self._motion.t, self._motion.last_length
        goal, dt = min(stop, target), self._dt
        while True:
            length = dt if last is None else self._scheme.length(dt, last)
            reach = min(length, goal - t)
            gradual = reach <= (_LARGEST_GROWTH * last if last else (stop - t) / 2)
            seen = t + reach * (1 if last else 2)
            smooth = gradual and self._loads.is_straight(t, seen) and self._motion.shift_change(seen) <= _STEEPEST
            if (smooth and reach <= self._longest * (1 + 1e-9)) or (length <= self._shortest and (last or gradual)):
                break
            dt /= 2
        self._dt = dt
        parts = math.ceil((goal - t) / length * (1 - 1e-9))
        if parts > 8 or (last is None and parts > 1):
            return self._scheme.step(length, last)._replace(dt=dt), length, t + length
        length = (goal - t) / parts
        if last and abs(length - last) < 1e-9 * last + 2e-15 * goal:
            length = last  # equal but for rounding, so the factor is kept
        return self._scheme.step(length, last), length, goal if parts == 1 else t + length
