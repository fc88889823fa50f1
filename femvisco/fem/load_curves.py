"""The curve of a load over time: its jumps, its corners, and a piecewise linear approximation between them."""

from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.loads import BrownianLoad, FormulaLoad, Load, ScaledLoad, TableLoad
from femvisco.formulas import Branch, Formula

TIME_EPSILON = 1e-12  # the relative distance from a time to "just before" and "just after" it
# The number of samples of a formula at first, and the most values over all its times and points.
_SAMPLES, _MOST_SAMPLES = 2048, 2**21


class LoadCurve(NamedTuple):
    """A piecewise linear approximation of one load.

    Attributes:
        times: The times of the samples, (samples,).
        values: The values as fractions of the load's peak, (samples, points).
        jumps: The times at which the load jumps.
        corners: The times at which its slope jumps.
        roughness: How far the load deviates from a smooth curve away from its corners, as a fraction of its peak.
    """

    times: Array
    values: Array
    jumps: Array
    corners: Array
    roughness: float = 0.0

    def at(self, t: Array) -> Array:
        """Interpolate the values at the times t, (times, points)."""
        left = (np.searchsorted(self.times, t, side="right") - 1).clip(0, len(self.times) - 2)
        share = (t - self.times[left]) / (self.times[left + 1] - self.times[left])
        return self.values[left] + share[:, None] * (self.values[left + 1] - self.values[left])


def load_curve(load: Load, end: float, tolerance: float, x: Array) -> LoadCurve | None:
    """Return the curve of a load up to `end`, at the points x. It is None if the load is zero or does not use t."""
    match load:
        case ScaledLoad():
            return load_curve(load.load, end, tolerance, x)
        case TableLoad():
            curve = _table_curve(load.times, load.values, end, tolerance)
        case FormulaLoad() if load.varies and x.size:
            curve = _formula_curve(load.formula, end, tolerance, x)
        case BrownianLoad():
            t = np.linspace(0, end, 2 * _SAMPLES)
            curve = LoadCurve(t, np.array([[load(time, x)] for time in t.tolist()]), np.zeros(0), np.zeros(0))
        case _:
            return None
    peak = np.abs(curve.values).max()
    return curve._replace(values=curve.values / peak, roughness=curve.roughness / peak) if peak else None


def _table_curve(times: Array, values: Array, end: float, tolerance: float) -> LoadCurve:
    """Return the curve of a table.

    A row is a corner if it lies far from the line between its neighbours, or if it is an isolated kink in a dense
    table.
    """
    t = np.concatenate([[0.0], times[(times > 0) & (times < end)], [end]])
    values = np.interp(t, times, values)
    peak, rows = np.abs(values).max(), np.arange(1, len(t) - 1)

    def bend(reach: int) -> tuple[Array, Array]:
        """Return each row's absolute change of slope, and its offset from the line between the rows `reach` away."""
        before, after = np.maximum(rows - reach, 0), np.minimum(rows + reach, len(t) - 1)
        left, right = t[rows] - t[before], t[after] - t[rows]
        kink = (values[after] - values[rows]) / right - (values[rows] - values[before]) / left
        return np.abs(kink), kink * left * right / (left + right)

    (kink, offset), (wide_kink, wide_offset) = bend(1), bend(max(8, len(t) // 200))
    padded = np.pad(kink, 3)
    neighbours = np.max([padded[shift : shift + len(kink)] for shift in (0, 1, 5, 6)], axis=0)
    # Rounded digits also make isolated kinks, but those disappear when the slope is measured over many rows.
    near_kink = bend(8)[0]
    lasting = (np.minimum(near_kink, wide_kink) > kink / 2) & (near_kink < 3 * kink)
    lone = (kink > 5 * neighbours) & lasting & (np.abs(wide_offset) > tolerance * peak / 10)
    corner = lone | (np.abs(offset) > (4 * tolerance if len(t) > 30 else 1e-12) * peak)
    # Linear interpolation misses a smooth curve by a quarter of the offset. Noise shows as a change of the offset from
    # row to row.
    plain = offset[~corner]
    roughness = np.abs(plain).max(initial=0.0) / 4 + np.abs(np.diff(plain)).max(initial=0.0) / 3
    return LoadCurve(t, values[:, None], np.zeros(0), t[rows[corner]], roughness)


def _formula_curve(formula: Formula, end: float, tolerance: float, x: Array) -> LoadCurve:
    """Return the curve of a formula.

    A switch is a time at which a function such as `step` or `abs` changes its branch. The switches of the inner parts
    of the formula are found first. The times at which a part changes its sign are found too. They are not corners, but
    they put samples on a short pulse such as exp(−(t − 500)²).
    """

    def values_at(t: Array) -> Array:
        values = np.broadcast_to(formula(t=t[:, None], x=x[0], y=x[1], z=x[2]), (len(t), x.shape[1]))
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)  # the run reports a load that is not finite

    # 1. Find the switches. After each search, add samples just before and just after those that were found.
    # The first samples are unevenly spaced, so that a periodic load cannot look constant.
    uneven = (np.arange(_SAMPLES) + np.arange(_SAMPLES) * 0.618034 % 1 / 2) / _SAMPLES
    t = np.unique(end * np.concatenate([uneven, np.logspace(-16, 0, 130), [1 + 2 * TIME_EPSILON]]))
    switches, most = np.zeros(0), _MOST_SAMPLES // x.shape[1]
    for branch, switching in formula.branches:
        while len(t) < most:
            labels = np.broadcast_to(branch(t=t[:, None], x=x[0], y=x[1], z=x[2]), (len(t), x.shape[1]))
            differs = (labels[1:] != labels[:-1]) & np.isfinite(labels[1:] + labels[:-1]) & (t[:-1] > 0)[:, None]
            row, place = np.nonzero(differs)
            changes = _bisected(branch, t[row], t[row + 1], labels[row, place], x[:, place])
            if not (new := changes[t[row + 1] - t[row] > 3 * TIME_EPSILON * changes]).size:
                switches = np.append(switches, changes[: None if switching else 0])
                break
            t = np.unique(np.concatenate([t, new * (1 - TIME_EPSILON), new * (1 + TIME_EPSILON)]))

    # 2. Halve each interval until a straight line is accurate enough in it.
    values = values_at(t)
    to_check = np.flatnonzero(np.diff(t) > 3 * TIME_EPSILON * t[1:])
    while len(to_check) and len(t) < most:
        middle = (t[to_check] + t[to_check + 1]) / 2
        found = values_at(middle)
        offset = np.abs(found - (values[to_check] + values[to_check + 1]) / 2).max(axis=1)
        bent = offset > tolerance / 10 * max(np.abs(values).max(), np.abs(found).max())
        bent &= middle - t[to_check] > 3 * TIME_EPSILON * middle + 1e-20 * end
        rows = to_check[bent]
        t, values = np.insert(t, rows + 1, middle[bent]), np.insert(values, rows + 1, found[bent], axis=0)
        to_check = np.sort(np.concatenate([rows + np.arange(len(rows)), rows + np.arange(len(rows)) + 1]))

    # 3. Sort the switches into jumps and corners.
    switches = distinct(switches[switches <= end * (1 + TIME_EPSILON)])
    # A steep ramp changes ten times as much over ten times the span, and a jump does not.
    narrow, wider = (
        np.abs(values_at(switches * (1 + span)) - values_at(switches * (1 - span))).max(axis=1, initial=0.0)
        for span in (TIME_EPSILON, 10 * TIME_EPSILON)
    )
    jumping = (narrow > 1e-9 * np.abs(values).max()) & (narrow > wider / 2)
    return LoadCurve(t, values, switches[jumping], switches[~jumping])


def _bisected(branch: Branch, low: Array, high: Array, label: Array, x: Array) -> Array:
    """Find by bisection the time between each `low` and `high` at which `branch` stops being equal to `label`."""
    for _ in range(54 * bool(len(low))):  # down to neighbouring floating-point numbers
        middle = (low + high) / 2
        same = branch(t=middle, x=x[0], y=x[1], z=x[2]) == label
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high


def distinct(times: Array) -> Array:
    """Sort the times, and keep only one of any that are equal up to rounding."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 10 * TIME_EPSILON * times]
