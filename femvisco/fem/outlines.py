"""What a load does in time: where it jumps, where it has corners, and its course between those."""

from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.loads import BrownianLoad, FormulaLoad, Load, ScaledLoad, TableLoad
from femvisco.formulas import Branch, Formula

BESIDE = 1e-12  # the share of a time by which "just before" and "just after" differ from it
_SAMPLES, _MOST_SAMPLES = 2048, 2**21  # of a formula; the second over all its places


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
    t = np.unique(end * np.concatenate([uneven, np.logspace(-16, 0, 130), [1 + 2 * BESIDE]]))
    switches, most = np.zeros(0), _MOST_SAMPLES // x.shape[1]
    for branch, switching in formula.branches:
        while len(t) < most:
            labels = np.broadcast_to(branch(t=t[:, None], x=x[0], y=x[1], z=x[2]), (len(t), x.shape[1]))
            differs = (labels[1:] != labels[:-1]) & np.isfinite(labels[1:] + labels[:-1]) & (t[:-1] > 0)[:, None]
            row, place = np.nonzero(differs)
            changes = _bisected(branch, t[row], t[row + 1], labels[row, place], x[:, place])
            if not (new := changes[t[row + 1] - t[row] > 3 * BESIDE * changes]).size:
                switches = np.append(switches, changes[: None if switching else 0])
                break
            t = np.unique(np.concatenate([t, new * (1 - BESIDE), new * (1 + BESIDE)]))

    values = values_at(t)
    unsettled = np.flatnonzero(np.diff(t) > 3 * BESIDE * t[1:])
    while len(unsettled) and len(t) < most:
        middle = (t[unsettled] + t[unsettled + 1]) / 2
        found = values_at(middle)
        offset = np.abs(found - (values[unsettled] + values[unsettled + 1]) / 2).max(axis=1)
        bent = offset > tolerance / 10 * max(np.abs(values).max(), np.abs(found).max())
        bent &= middle - t[unsettled] > 3 * BESIDE * middle + 1e-20 * end
        rows = unsettled[bent]
        t, values = np.insert(t, rows + 1, middle[bent]), np.insert(values, rows + 1, found[bent], axis=0)
        unsettled = np.sort(np.concatenate([rows + np.arange(len(rows)), rows + np.arange(len(rows)) + 1]))

    switches = distinct(switches[switches <= end * (1 + BESIDE)])
    # A steep ramp changes ten times as much over ten times the span, and a jump does not.
    leaps, wider = (
        np.abs(values_at(switches * (1 + span)) - values_at(switches * (1 - span))).max(axis=1, initial=0.0)
        for span in (BESIDE, 10 * BESIDE)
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


def distinct(times: Array) -> Array:
    """Sorted, and without those that are one time but for rounding."""
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 10 * BESIDE * times]
