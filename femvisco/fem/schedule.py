"""What the time stepping needs to know about all loads of a run: their jumps, their corners and their curves."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.load_curves import TIME_EPSILON, distinct, load_curve
from femvisco.fem.loads import AppliedLoad, Load
from femvisco.fem.timeline import Timeline

_PLACES = 128  # the number of points at which a load that varies in space is sampled
_MISSED = 0.1  # fixed steps may miss this fraction of a load's peak without a warning
_MANY_STOPS = 2000  # more corners and jumps than this give a warning


class Jump(NamedTuple):
    """The time of a jump, and two times very close to it at which the loads have their values before and after it."""

    t: float
    before: float
    after: float


class LoadSchedule:
    """The curves of all loads of a run. It is the same on all ranks.

    Attributes:
        jumps: The jumps of all loads, in order of time.
        corners: The times at which the slope of any load jumps, in ascending order.
    """

    def __init__(self, loads: Sequence[AppliedLoad], end: float, tolerance: float, comm: MPI.Intracomm) -> None:
        self._tolerance = tolerance
        found = [
            (each, load_curve(each.load, end, tolerance, sample_points(each.load, each.x, comm))) for each in loads
        ]
        self._curves = [(each.name, curve) for each, curve in found if curve]
        self._jump_times, corners = (
            distinct(np.concatenate([[], *(getattr(curve, kind) for _, curve in self._curves)]))
            for kind in ("jumps", "corners")
        )
        self.jumps = [Jump(t, t * (1 - TIME_EPSILON), t * (1 + 1e-2 * TIME_EPSILON)) for t in self._jump_times.tolist()]
        self.corners = np.array([t for t in corners if t < end * (1 - 10 * TIME_EPSILON) and not self.jump_at(t, 0.0)])
        constant = any(
            drives and not load.varies and comm.allreduce(bool(np.any(load(0.0, x))) and x.size > 0)
            for _, load, x, drives in loads
        )
        # The running maximum of each load. A constant load is at its peak from the start, and then none are needed.
        self._reached = [
            (curve.times, np.maximum.accumulate(np.abs(curve.values).max(axis=1)))
            for each, curve in found
            if curve and each.drives and not constant
        ]

    @property
    def events(self) -> list[float]:
        """The times of all corners and jumps."""
        return [*self.corners, *self._jump_times]

    def jump_at(self, t: float, slack: float) -> Jump | None:
        """Return the jump at time t, if there is one. Its time may differ from t by `slack` and by rounding."""
        if not self.jumps:
            return None
        slack += 3 * TIME_EPSILON * t
        index = np.searchsorted(self._jump_times, t - slack)
        return self.jumps[index] if index < len(self.jumps) and self._jump_times[index] <= t + slack else None

    def has_corner(self, t: float) -> bool:
        index = np.searchsorted(self.corners, t)
        return bool(index < len(self.corners) and self.corners[index] == t)

    def is_straight(self, start: float, end: float) -> bool:
        """Return whether all loads are straight lines between these times, to within the tolerance."""
        start *= 1 + 2 * TIME_EPSILON
        for _, curve in self._curves:
            inside = slice(*np.searchsorted(curve.times, (start, end)))
            if inside.stop > inside.start:
                first, last = curve.at(np.array([start, end]))
                line = first + np.outer((curve.times[inside] - start) / (end - start), last - first)
                allowed = self._tolerance / 2 + min(curve.roughness, self._tolerance)
                if np.abs(curve.values[inside] - line).max() > allowed:
                    return False
        return True

    def noise(self, times: Array, weights: Array) -> float:
        """Return how much noise tables may add to a weighted sum of the loads at `times`, relative to their peak."""
        rough = (curve for _, curve in self._curves if curve.roughness)
        shares = (min(2 * np.abs(weights @ curve.at(times)).max(), 1.5 * curve.roughness) for curve in rough)
        return min(self._tolerance, max(shares, default=0.0))

    def peak_fraction(self, t: float) -> float:
        """Return the largest fraction of its own peak that any load has reached up to time t."""
        return max(1e-9, max((np.interp(t, *reached) for reached in self._reached), default=1.0))

    def missed_load_warnings(self, timeline: Timeline) -> list[str]:
        """Return a warning for each load that is far from a straight line within a fixed step."""
        if not self._curves or (rows := timeline.rows()) is None:
            return []
        warnings = {}
        for name, curve in self._curves:
            t = curve.times[curve.times < timeline.end]
            left = (np.searchsorted(rows, t, side="right") - 1).clip(0, len(rows) - 2)
            start, end = rows[left], rows[left + 1]
            slack = 1e-8 * (end - start) + 5 * TIME_EPSILON * end  # a jump at a row is not missed
            first, last = curve.at(start + slack), curve.at(end - slack)
            missed = np.abs(curve.values[: len(t)] - first - ((t - start) / (end - start))[:, None] * (last - first))
            missed = missed.max(axis=1) * ((t > start + slack) & (t < end - slack))
            if missed[worst := missed.argmax()] > _MISSED:
                warnings[name] = (
                    f"{name}: the step from t = {start[worst]:.6g} to {end[worst]:.6g} misses a change of "
                    f"{min(1.0, missed[worst]):.0%} of this load, at t = {t[worst]:.6g}. Give only end in [time], "
                    "so that the steps follow the load."
                )
        return list(warnings.values())

    def many_events_warning(self) -> str:
        """Return a warning if the loads have so many corners that these may be noise, and an empty string otherwise."""
        if (count := len(self.events)) <= _MANY_STOPS:
            return ""
        return (
            f"the loads have {count:,} corners and jumps, and each takes several steps. If they are the noise of a "
            "measurement, smooth the table, or give a tolerance in [time] that is as large as the noise."
        )


def sample_points(load: Load, x: Array, comm: MPI.Intracomm) -> Array:
    """Return a sample of the points x of all ranks, (3, points), which does not depend on the partition of the mesh.

    For a load that is uniform or constant, the origin is the only point.
    """
    if load.uniform or not load.varies:
        return np.zeros((3, 1))

    def chosen(points: Array) -> Array:
        # Sorting by this function of the coordinates gives a pseudo-random order that is the same on all ranks.
        points = np.unique(points, axis=0)
        return points[np.argsort(np.sin(1e3 * points @ [1.0, 0.754878, 0.569840] / scale), kind="stable")[:_PLACES]]

    scale = comm.allreduce(float(np.abs(x).max(initial=0.0)), MPI.MAX) or 1.0
    return chosen(np.vstack(comm.allgather(chosen(x.T)))).T
