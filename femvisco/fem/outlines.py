"""What the loads do between the steps: where they jump, where they have corners, and where they are straight."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.loads import AppliedLoad, BrownianLoad, FormulaLoad, Load, ScaledLoad, TableLoad
from femvisco.fem.timeline import Timeline
from femvisco.formulas import Branch, Formula

_BESIDE = 1e-12  # the share of a time by which "just before" and "just after" differ from it
_SAMPLES, _MOST_SAMPLES = 2048, 2**21  # of a formula; the second over all its places
_PLACES = 128  # at which a load that varies in space is looked at
_MISSED = 0.1  # the share of its peak by which fixed steps may miss a load without a warning
_MANY_STOPS = 2000


class Jump(NamedTuple):
    """The time of a jump, and those at which the loads have their values from before and after it."""

    t: float
    before: float
    after: float


class Outline(NamedTuple):
    """One load as straight lines.

    Attributes:
        times: (samples,).
        values: As shares of its peak, (samples, places).
        jumps: Their times.
        corners: Their times.
        roughness: By how much it wavers about a smooth curve, away from its corners.
    """

    times: Array
    values: Array
    jumps: Array
    corners: Array
    roughness: float = 0.0

    def at(self, t: Array) -> Array:
        """The values at the times t, (times, places)."""
        left = (np.searchsorted(self.times, t, side="right") - 1).clip(0, len(self.times) - 2)
        share = (t - self.times[left]) / (self.times[left + 1] - self.times[left])
        return self.values[left] + share[:, None] * (self.values[left + 1] - self.values[left])


class LoadSchedule:
    """The outlines of all loads of a run, the same on all ranks.

    Attributes:
        jumps: Of any load, in order.
        corners: The times of the corners of any load, in order.
        roughness: The largest of any load.
    """

    def __init__(self, loads: Sequence[AppliedLoad], end: float, tolerance: float, comm: MPI.Intracomm) -> None:
        self._tolerance = tolerance
        found = [(name, outline_of(load, end, tolerance, _places(load, x, comm))) for name, load, x in loads]
        self._outlines = [(name, outline) for name, outline in found if outline]
        self.roughness = max((outline.roughness for _, outline in self._outlines), default=0.0)
        self._jump_times, corners = (
            _distinct(np.concatenate([[], *(getattr(outline, kind) for _, outline in self._outlines)]))
            for kind in ("jumps", "corners")
        )
        self.jumps = [Jump(t, t * (1 - _BESIDE), t * (1 + 1e-2 * _BESIDE)) for t in self._jump_times.tolist()]
        self.corners = np.array([t for t in corners if t < end * (1 - 10 * _BESIDE) and not self.jump_at(t, 0.0)])
        constant = any(
            not load.varies and comm.allreduce(bool(np.any(load(0.0, x))) and x.size > 0) for _, load, x in loads
        )
        self._reached = (
            [] if constant else [np.maximum.accumulate(np.abs(o.values).max(axis=1)) for _, o in self._outlines]
        )

    def jump_at(self, t: float, slack: float) -> Jump | None:
        """The jump that is at the time t, but for rounding and `slack`."""
        if not self.jumps:
            return None
        slack += 3 * _BESIDE * t
        index = np.searchsorted(self._jump_times, t - slack)
        return self.jumps[index] if index < len(self.jumps) and self._jump_times[index] <= t + slack else None

    def has_corner(self, t: float) -> bool:
        index = np.searchsorted(self.corners, t)
        return bool(index < len(self.corners) and self.corners[index] == t)

    def is_straight(self, start: float, end: float) -> bool:
        """Whether all loads are within the tolerance of straight lines between these times."""
        start *= 1 + 2 * _BESIDE
        for _, outline in self._outlines:
            inside = slice(*np.searchsorted(outline.times, (start, end)))
            if inside.stop > inside.start:
                first, last = outline.at(np.array([start, end]))
                line = first + np.outer((outline.times[inside] - start) / (end - start), last - first)
                if np.abs(outline.values[inside] - line).max() > self._tolerance / 2 + outline.roughness:
                    return False
        return True

    def share(self, t: float) -> float:
        """The largest share of its peak that any load has reached by the time t."""
        shares = (
            np.interp(t, o.times, reached) for (_, o), reached in zip(self._outlines, self._reached, strict=False)
        )
        return max(1e-9, max(shares, default=1.0))

    def missed_by(self, timeline: Timeline) -> list[str]:
        """A warning for each load that does much between two fixed steps."""
        warnings, rows = {}, timeline.rows() if self._outlines else None
        for name, outline in self._outlines if rows is not None else ():
            assert rows is not None
            t = outline.times[outline.times < timeline.end]
            left = (np.searchsorted(rows, t, side="right") - 1).clip(0, len(rows) - 2)
            start, end = rows[left], rows[left + 1]
            slack = 1e-8 * (end - start) + 5 * _BESIDE * end  # a jump at a row is not missed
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
        if (count := len(self.corners) + len(self.jumps)) <= _MANY_STOPS:
            return ""
        return (
            f"the loads have {count:,} corners and jumps, and each takes several steps. If they are the noise of a "
            "measurement, smooth the table, or give a tolerance in [time] that is as large as the noise."
        )


def outline_of(load: Load, end: float, tolerance: float, x: Array) -> Outline | None:
    """The outline of a load up to `end`, at the places x; None if the load has nothing to outline."""
    match load:
        case ScaledLoad():
            return outline_of(load.load, end, tolerance, x)
        case TableLoad():
            outline = _table_outline(load.times, load.values, end, tolerance)
        case FormulaLoad() if load.varies and x.size:
            outline = _formula_outline(load.formula, end, tolerance, x)
        case BrownianLoad():
            t = np.linspace(0, end, 2 * _SAMPLES)
            outline = Outline(t, np.array([[load(time, x)] for time in t.tolist()]), np.zeros(0), np.zeros(0))
        case _:
            return None
    peak = np.abs(outline.values).max()
    return outline._replace(values=outline.values / peak, roughness=outline.roughness / peak) if peak else None


def _table_outline(times: Array, values: Array, end: float, tolerance: float) -> Outline:
    """A row is a corner if it lies far off the line between its neighbours, or is a lone kink in a dense table."""
    t = np.concatenate([[0.0], times[(times > 0) & (times < end)], [end]])
    values = np.interp(t, times, values)
    peak, rows = np.abs(values).max(), np.arange(1, len(t) - 1)

    def bend(reach: int) -> tuple[Array, Array]:
        """The size of each row's change of slope, between the rows `reach` before and after; and its offset."""
        before, after = np.maximum(rows - reach, 0), np.minimum(rows + reach, len(t) - 1)
        left, right = t[rows] - t[before], t[after] - t[rows]
        kink = (values[after] - values[rows]) / right - (values[rows] - values[before]) / left
        return np.abs(kink), kink * left * right / (left + right)

    (kink, offset), (wide_kink, wide_offset) = bend(1), bend(max(8, len(t) // 200))
    padded = np.pad(kink, 3)
    neighbours = np.max([padded[shift : shift + len(kink)] for shift in (0, 1, 5, 6)], axis=0)
    # Rounded digits make lone kinks too, but those do not show over many rows.
    near_kink = bend(8)[0]
    lasting = (np.minimum(near_kink, wide_kink) > kink / 2) & (near_kink < 3 * kink)
    lone = (kink > 5 * neighbours) & lasting & (np.abs(wide_offset) > tolerance * peak / 10)
    corner = lone | (np.abs(offset) > (4 * tolerance if len(t) > 30 else 1e-12) * peak)
    # Straight lines leave a smooth curve by a quarter of the offset. Noise makes the offset differ from row to row.
    plain = offset[~corner]
    roughness = np.abs(plain).max(initial=0.0) / 4 + np.abs(np.diff(plain)).max(initial=0.0) / 3
    return Outline(t, values[:, None], np.zeros(0), t[rows[corner]], roughness)


def _formula_outline(formula: Formula, end: float, tolerance: float, x: Array) -> Outline:
    """Find where each part of the formula changes its branch or its sign, inner parts first. Then sample between.

    A change of sign is no corner, but it leads the samples to a short pulse such as exp(−(t − 500)²).
    """

    def values_at(t: Array) -> Array:
        values = np.broadcast_to(formula(t=t[:, None], x=x[0], y=x[1], z=x[2]), (len(t), x.shape[1]))
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)  # the run reports a load that is not finite

    uneven = (np.arange(_SAMPLES) + np.arange(_SAMPLES) * 0.618034 % 1 / 2) / _SAMPLES  # so that no period hides
    t = np.unique(end * np.concatenate([uneven, np.logspace(-16, 0, 130), [1 + 2 * _BESIDE]]))
    switches, most = np.zeros(0), _MOST_SAMPLES // x.shape[1]
    for branch, switching in formula.branches:
        while len(t) < most:
            labels = np.broadcast_to(branch(t=t[:, None], x=x[0], y=x[1], z=x[2]), (len(t), x.shape[1]))
            differs = (labels[1:] != labels[:-1]) & np.isfinite(labels[1:] + labels[:-1]) & (t[:-1] > 0)[:, None]
            row, place = np.nonzero(differs)
            changes = _bisected(branch, t[row], t[row + 1], labels[row, place], x[:, place])
            if not (new := changes[t[row + 1] - t[row] > 3 * _BESIDE * changes]).size:
                switches = np.append(switches, changes[: None if switching else 0])
                break
            t = np.unique(np.concatenate([t, new * (1 - _BESIDE), new * (1 + _BESIDE)]))

    values = values_at(t)
    unsettled = np.flatnonzero(np.diff(t) > 3 * _BESIDE * t[1:])
    while len(unsettled) and len(t) < most:
        middle = (t[unsettled] + t[unsettled + 1]) / 2
        found = values_at(middle)
        bent = np.abs(found - (values[unsettled] + values[unsettled + 1]) / 2).max(axis=1)
        bent = (bent > tolerance / 10 * max(np.abs(values).max(), np.abs(found).max())) & (
            middle - t[unsettled] > 3 * _BESIDE * middle + 1e-20 * end
        )
        rows = unsettled[bent]
        t, values = np.insert(t, rows + 1, middle[bent]), np.insert(values, rows + 1, found[bent], axis=0)
        unsettled = np.sort(np.concatenate([rows + np.arange(len(rows)), rows + np.arange(len(rows)) + 1]))

    switches = _distinct(switches[switches <= end * (1 + _BESIDE)])
    leaps = np.abs(values_at(switches * (1 + _BESIDE)) - values_at(switches * (1 - _BESIDE))).max(axis=1, initial=0.0)
    # A steep ramp changes ten times as much over ten times the span, and a jump does not.
    wider = np.abs(values_at(switches * (1 + 10 * _BESIDE)) - values_at(switches * (1 - 10 * _BESIDE))).max(
        axis=1, initial=0.0
    )
    jumping = (leaps > 1e-9 * np.abs(values).max()) & (leaps > wider / 2)
    return Outline(t, values, switches[jumping], switches[~jumping])


def _bisected(branch: Branch, low: Array, high: Array, label: Array, x: Array) -> Array:
    """The first time after each `low`, and up to `high`, at which `branch` is no longer `label`."""
    for _ in range(54 * bool(len(low))):  # down to neighbouring numbers
        middle = (low + high) / 2
        same = branch(t=middle, x=x[0], y=x[1], z=x[2]) == label
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def _distinct(times: Array) -> Array:
    """Sorted, and without those that are one time but for rounding."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 10 * _BESIDE * times]


def _places(load: Load, x: Array, comm: MPI.Intracomm) -> Array:
    """Some of the points of all ranks, (3, places). They do not depend on how the mesh is shared."""
    if load.uniform or not load.varies:
        return np.zeros((3, 1))

    def chosen(points: Array) -> Array:
        points = np.unique(points, axis=0)
        return points[np.argsort(np.sin(1e3 * points @ [1.0, 0.754878, 0.569840] / scale), kind="stable")[:_PLACES]]

    scale = comm.allreduce(float(np.abs(x).max(initial=0.0)), MPI.MAX) or 1.0
    return chosen(np.vstack(comm.allgather(chosen(x.T)))).T
