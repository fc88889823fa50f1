"""The times at which a run reports, and the BDF2 steps that reach them."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.laws.interface import require_positive


class Step(NamedTuple):
    """An implicit step y = (1 + carry) yₙ − carry yₙ₋₁ + dt y'; backward Euler has no carry."""

    carry: float
    dt: float

    @classmethod
    def bdf2(cls, length: float, previous: float | None) -> "Step":
        """The second-order step of `length`; backward Euler if there was no `previous` one."""
        if previous is None:
            return cls(0.0, length)
        ratio = length / previous
        return cls(ratio**2 / (1 + 2 * ratio), length * (1 + ratio) / (1 + 2 * ratio))

    def blend(self, now: Array, before: Array, out: Array | None = None) -> Array:
        """The value that the step starts from."""
        base = np.subtract(now, before, out=out)
        base *= self.carry
        base += now
        return base

    def extrapolate(self, now: Array, before: Array, out: Array | None = None) -> Array:
        """The value at the end of the step, if it went on at the rate of the last one."""
        ratio = self.carry + math.sqrt(max(0.0, self.carry * (1 + self.carry)))  # of the two steps' lengths
        return Step(ratio, self.dt).blend(now, before, out)


@dataclass(frozen=True)
class Timeline:
    """From 0 to `end`: in equal steps, the last cut to fit, or in `steps` that grow from `first_step`."""

    end: float
    step: float | None = None
    first_step: float | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("step", "first_step", "steps") if getattr(self, name) is not None]
        if given not in (["step"], ["first_step", "steps"]):
            raise InputError("give either step, or both first_step and steps.")
        for name in ("end", *given):
            require_positive(name, getattr(self, name))
        if (self.steps or self.end / self.first) > limits.STEPS:
            raise InputError(
                f"{given[-1]}: {self.steps or self.end / self.first:.3g} steps are over the limit of "
                f"{limits.STEPS:,}. For creep over many decades, give first_step and a few hundred steps."
            )
        if self.first > self.end * (1 + 1e-9):
            raise InputError(f"{given[0]} = {self.first:g} is longer than end = {self.end:g}. Shorten it.")
        if self.steps and (self.first * self.steps > self.end * (1 + 1e-9) or self.steps == 1):
            raise InputError(
                f"{self.steps} steps that grow from first_step = {self.first:g} cannot end at {self.end:g}. "
                "Give two or more steps, with first_step × steps at most end."
            )

    @property
    def first(self) -> float:
        """The length of the first step."""
        return self.step or self.first_step or 0.0

    @cached_property
    def count(self) -> int:
        """The number of steps."""
        return self.steps or math.ceil(self.end / self.first * (1 - 1e-12) - 1e-9)

    @cached_property
    def _growth(self) -> float:
        """The logarithm of the ratio of successive steps."""
        if self.steps is None or self.first * self.steps >= self.end * (1 - 1e-9):
            return 0.0
        span = math.log(self.end) - math.log(self.first)

        def excess(growth: float) -> float:
            tail = math.expm1(-growth * self.count) / math.expm1(-growth)
            return growth * (self.count - 1) + math.log(tail) - span

        return brentq(excess, 1e-30, 1.001 * span / (self.count - 1), xtol=1e-300)

    def time(self, index: int) -> float:
        """The time after `index` steps."""
        if index >= self.count:
            return self.end
        if not self._growth:
            return index * self.first
        return self.first * math.expm1(self._growth * index) / math.expm1(self._growth)

    def after(self, t: float) -> Iterator[float]:
        """The times still to come at `t`."""
        following = bisect.bisect_right(range(self.count + 1), t * (1 + 1e-12), key=self.time)
        return map(self.time, range(following, self.count + 1))
