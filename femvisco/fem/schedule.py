"""All the loads of a run, as the time stepping needs to know them."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.loads import AppliedLoad, Load
from femvisco.fem.outlines import BESIDE, distinct, outline_of
from femvisco.fem.timeline import Timeline

_PLACES = 128  # at which a load that varies in space is looked at
_MISSED = 0.1  # the share of its peak by which fixed steps may miss a load without a warning
_MANY_STOPS = 2000


class Jump(NamedTuple):
    """The time of a jump, and those at which the loads have their values from before and after it."""

    t: float
    before: float
    after: float


class LoadSchedule:
    """The outlines of all loads of a run, the same on all ranks.

    Attributes:
        jumps: Of any load, in order.
        corners: The times of the corners of any load, in order.
    """

    def __init__(self, loads: Sequence[AppliedLoad], end: float, tolerance: float, comm: MPI.Intracomm) -> None:
        self._tolerance = tolerance
        found = [(each, outline_of(each.load, end, tolerance, some_places(each.load, each.x, comm))) for each in loads]
        self._outlines = [(each.name, outline) for each, outline in found if outline]
        self._jump_times, corners = (
            distinct(np.concatenate([[], *(getattr(outline, kind) for _, outline in self._outlines)]))
            for kind in ("jumps", "corners")
        )
        self.jumps = [Jump(t, t * (1 - BESIDE), t * (1 + 1e-2 * BESIDE)) for t in self._jump_times.tolist()]
        self.corners = np.array([t for t in corners if t < end * (1 - 10 * BESIDE) and not self.jump_at(t, 0.0)])
        constant = any(
            drives and not load.varies and comm.allreduce(bool(np.any(load(0.0, x))) and x.size > 0)
            for _, load, x, drives in loads
        )
        self._reached = [
            (outline.times, np.maximum.accumulate(np.abs(outline.values).max(axis=1)))
            for each, outline in found
            if outline and each.drives and not constant
        ]

    @property
    def events(self) -> list[float]:
        """The times of all corners and jumps."""
        return [*self.corners, *self._jump_times]

    def jump_at(self, t: float, slack: float) -> Jump | None:
        """The jump that is at the time t, but for rounding and `slack`."""
        if not self.jumps:
            return None
        slack += 3 * BESIDE * t
        index = np.searchsorted(self._jump_times, t - slack)
        return self.jumps[index] if index < len(self.jumps) and self._jump_times[index] <= t + slack else None

    def has_corner(self, t: float) -> bool:
        index = np.searchsorted(self.corners, t)
        return bool(index < len(self.corners) and self.corners[index] == t)

    def is_straight(self, start: float, end: float) -> bool:
        """Whether all loads are within the tolerance of straight lines between these times."""
        start *= 1 + 2 * BESIDE
        for _, outline in self._outlines:
            inside = slice(*np.searchsorted(outline.times, (start, end)))
            if inside.stop > inside.start:
                first, last = outline.at(np.array([start, end]))
                line = first + np.outer((outline.times[inside] - start) / (end - start), last - first)
                allowed = self._tolerance / 2 + min(outline.roughness, self._tolerance)
                if np.abs(outline.values[inside] - line).max() > allowed:
                    return False
        return True

    def noise(self, times: Array, weights: Array) -> float:
        """How much of a weighted sum of the loads at these times may be a table's noise, as a share of its peak."""
        rough = (outline for _, outline in self._outlines if outline.roughness)
        shares = (min(2 * np.abs(weights @ outline.at(times)).max(), 1.5 * outline.roughness) for outline in rough)
        return min(self._tolerance, max(shares, default=0.0))

    def share(self, t: float) -> float:
        """The largest share of its peak that any load has reached by the time t."""
        return max(1e-9, max((np.interp(t, *reached) for reached in self._reached), default=1.0))

    def missed_by(self, timeline: Timeline) -> list[str]:
        """A warning for each load that does much between two fixed steps."""
        warnings, rows = {}, timeline.rows() if self._outlines else None
        for name, outline in self._outlines if rows is not None else ():
            assert rows is not None
            t = outline.times[outline.times < timeline.end]
            left = (np.searchsorted(rows, t, side="right") - 1).clip(0, len(rows) - 2)
            start, end = rows[left], rows[left + 1]
            slack = 1e-8 * (end - start) + 5 * BESIDE * end  # a jump at a row is not missed
            first, last = outline.at(start + slack), outline.at(end - slack)
            missed = np.abs(outline.values[: len(t)] - first - ((t - start) / (end - start))[:, None] * (last - first))
            missed = missed.max(axis=1) * ((t > start + slack) & (t < end - slack))
            if missed[worst := missed.argmax()] > _MISSED:
                warnings[name] = (
                    f"{name}: the step from t = {start[worst]:.6g} to {end[worst]:.6g} misses a change of "
                    f"{min(1.0, missed[worst]):.0%} of this load, at t = {t[worst]:.6g}. Give only end in [time], "
                    "so that the steps follow the load."
                )
        return list(warnings.values())

    def too_many_stops(self) -> str:
        """A warning, if adaptive steps have so many corners to land on that they may be noise."""
        if (count := len(self.events)) <= _MANY_STOPS:
            return ""
        return (
            f"the loads have {count:,} corners and jumps, and each takes several steps. If they are the noise of a "
            "measurement, smooth the table, or give a tolerance in [time] that is as large as the noise."
        )


def some_places(load: Load, x: Array, comm: MPI.Intracomm) -> Array:
    """Some of the points of all ranks, (3, places). They do not depend on how the mesh is shared."""
    if load.uniform or not load.varies:
        return np.zeros((3, 1))

    def chosen(points: Array) -> Array:
        points = np.unique(points, axis=0)
        return points[np.argsort(np.sin(1e3 * points @ [1.0, 0.754878, 0.569840] / scale), kind="stable")[:_PLACES]]

    scale = comm.allreduce(float(np.abs(x).max(initial=0.0)), MPI.MAX) or 1.0
    return chosen(np.vstack(comm.allgather(chosen(x.T)))).T
