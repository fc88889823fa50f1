"""From the rows of tables to curves that each have one temperature."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femvisco.arrays import Array
from femvisco.console import echo, warn
from femvisco.errors import InputError, located
from femvisco.learn.fitting.curves import Curve, bin_means
from femvisco.learn.fitting.loadings import curve_of_test
from femvisco.learn.fitting.measurement import Measurement

STEADY = 2.0  # °C, by which the temperature may wander within one curve
_FEWEST_POINTS = 3
_MOST_ISOTHERMS = 30  # that a temperature ramp is cut into


def with_temperatures(measurements: Sequence[Measurement], given: Sequence[float]) -> list[Measurement]:
    """Share out the user's temperatures: to all tables, or to those that state none, or to the sweeps of those."""
    lacking = [m for m in measurements if m.temperatures is None]
    by_sweep = {m: np.zeros(len(m.x), int) if m.kind == "test" else _runs(m.x) for m in lacking}
    for labels in ({m: np.zeros(len(m.x), int) for m in tables} for tables in (measurements, lacking)):
        if len(labels) == len(given):
            break
    else:
        labels = by_sweep
    counts = [rows[-1] + 1 for rows in labels.values()]
    if sum(counts) != len(given):
        names = ", ".join(m.name for m in measurements)
        sweeps = f", or one for each of their {sum(counts)} sweeps" if sum(counts) > len(lacking) else ""
        raise InputError(f"--temperatures has {len(given)} values. Give one for each of these curves{sweeps}: {names}.")
    changed = {}
    for (m, rows), own in zip(labels.items(), np.split(np.array(given, float), np.cumsum(counts)), strict=False):
        if m.temperatures is not None and np.abs(m.temperatures - own[0]).max() > STEADY:
            stated = f"{m.temperatures.min():.4g}" + f" to {m.temperatures.max():.4g}" * _varies(m.temperatures)
            warn(f"{m.name} states {stated} °C and --temperatures says {own[0]:g} °C. The latter is taken.")
        changed[m] = replace(m, temperatures=own[rows])
    return [changed.get(m, m) for m in measurements]


def curves_of(measurement: Measurement, *, unshifted: bool = False) -> list[Curve]:
    """A curve for each temperature. With `unshifted`, sweeps are never taken for the pieces of a master curve."""
    m, temperatures = measurement, measurement.temperatures
    mean = None if temperatures is None else _mean(temperatures)
    with located(m.name):
        if m.kind == "test":
            if temperatures is not None and _varies(temperatures):
                warn(f"{m.name}: the temperature changes by {np.ptp(temperatures):.3g} °C. Its mean is taken.")
            return [_reported(curve_of_test(m.name, m.x, m.values[0], m.values[1], mean), len(m.x))]
        if temperatures is not None and np.ptp(temperatures) > 1.0:
            sweeps = _isotherms(m, temperatures)
            if len(sweeps) > 1 and (unshifted or not _are_shifted(m, sweeps)):
                means = [_mean(temperatures[rows]) for rows in sweeps]
                return [_curve(m, m.x[r], m.values[:, r], t, True) for r, t in zip(sweeps, means, strict=True)]
            if not sweeps and m.kind == "dynamic" and len(np.unique(m.x.astype(np.float32))) <= len(m.x) / 3:
                return _across_ramp(m, temperatures)
            if _varies(temperatures):
                if not (sweeps or _overlay(m)):
                    raise InputError(
                        "the temperature changes within the sweeps, so they cannot be shifted. Keep the rows that "
                        "were measured at steady temperatures."
                    )
                remedy = " If they are not shifted yet, give --shift." if len(sweeps) > 1 else ""
                echo(f"{m.name}: the rows have several temperatures, and are taken as one master curve.{remedy}")
                return [_curve(m, m.x, m.values, None)]
        if not _overlay(m):
            raise InputError(
                f"these are {_runs(m.x)[-1] + 1} sweeps that do not overlay, and so no master curve. If each has its "
                "own temperature, give them in order, as in --temperatures 20,40,60. Otherwise keep one sweep."
            )
        return [_curve(m, m.x, m.values, mean)]


def _mean(temperatures: Array) -> float:
    """To a tenth of a degree, if the readings scatter."""
    return round(float(np.mean(temperatures)), 1 if np.ptp(temperatures) > 0 else 6)


def _varies(temperatures: Array) -> bool:
    return bool(np.ptp(temperatures) > STEADY)


def _curve(m: Measurement, x: Array, values: Array, temperature: float | None, is_sweep: bool = False) -> Curve:
    assert m.kind != "test"
    where = f" at {temperature:.4g} °C" if is_sweep else ""
    if len(np.unique(x[(x > 0) & np.isfinite(values[0])])) < _FEWEST_POINTS:
        raise InputError(f"the curve{where} needs {_FEWEST_POINTS} or more points with positive values. Add some.")
    curve = Curve.of_function(m.name + where, m.kind, x, values, temperature)
    first, last = curve.values[0, np.isfinite(curve.values[0])][[0, -1]]
    if m.kind == "relaxation" and last > 1.5 * first:
        raise InputError(
            f"the modulus{where} grows with time, which no passive material's does. If the column is a creep "
            "compliance, say so with --column compliance=NAME."
        )
    if m.kind != "relaxation" and first > 1.5 * last:
        fault = "the compliance falls with time" if m.kind == "creep" else "the modulus falls with frequency"
        raise InputError(f"{fault}{where}, which no passive material's does. Check the names of the columns.")
    return _reported(curve, len(x))


def _reported(curve: Curve, rows: int) -> Curve:
    if len(curve.x) < 0.9 * rows and rows > 100:
        echo(f"{curve.name}: its {rows:,} rows are averaged to {len(curve.x):,} points, and the errors are of those.")
    return curve


def _runs(x: Array) -> Array:
    """The number of each row's sweep. Within a sweep, x only rises or only falls."""
    signs, starts = np.sign(np.diff(x)), [0]
    moves = np.flatnonzero(signs)
    for turn in moves[1:][np.diff(signs[moves]) != 0]:
        if turn > starts[-1]:  # a sweep that goes back the same way begins with the repeated end of the last one
            starts.append(turn if signs[turn - 1] == 0 else turn + 1)
    return np.searchsorted(starts, np.arange(len(x)), "right") - 1


def _isotherms(m: Measurement, temperatures: Array) -> list[Array]:
    """The rows of each sweep, if all have a steady temperature. They lie together, or can be sorted by temperature."""
    order = np.argsort(temperatures, kind="stable")
    in_turn = np.split(np.arange(len(m.x)), 1 + np.flatnonzero(np.diff(_runs(m.x))))
    by_temperature = np.split(order, 1 + np.flatnonzero(np.diff(temperatures[order]) > 0.5))
    for sweeps in (in_turn, by_temperature)[len(in_turn) > 2 * _MOST_ISOTHERMS :]:  # so many are repeats, or a ramp
        whole = [rows for rows in sweeps if len(rows) >= _FEWEST_POINTS]
        dropped = len(m.x) - sum(map(len, whole))
        if dropped < 0.1 * len(m.x) and not any(_varies(temperatures[rows]) or _drifts(m, rows) for rows in whole):
            if dropped and not _overlay(m):
                warn(f"{m.name}: {dropped} rows are left out, since a sweep needs {_FEWEST_POINTS} or more.")
            return whole
    return []


def _drifts(m: Measurement, rows: Array) -> bool:
    """Whether a sweep was taken during a ramp: its temperature moves by a good part of the way to the next one."""
    assert m.temperatures is not None
    own, after = m.temperatures[rows], m.temperatures[rows[-1] + 1 : rows[-1] + 1 + len(rows)]
    return len(after) > 0 and abs(own[-1] - own[0]) > max(0.5, 0.5 * abs(after.mean() - own.mean()))


def _overlay(m: Measurement) -> bool:
    """Along one curve the logarithm goes up or down once. Between unshifted sweeps it goes to and fro."""
    given = np.isfinite(m.values[0])
    rise = np.diff(np.log(m.values[0, given][np.argsort(m.x[given], kind="stable")]))
    return _runs(m.x)[-1] == 0 or min(rise[rise > 0].sum(), -rise[rise < 0].sum()) <= 0.05 * len(rise)


def _are_shifted(m: Measurement, sweeps: Sequence[Array]) -> bool:
    """An instrument measures in the same window at each temperature. Shifting moves both its ends, step by step."""
    assert m.temperatures is not None
    order = np.argsort([m.temperatures[rows].mean() for rows in sweeps])
    ends = np.log10([(x[x > 0].min(initial=np.inf), x.max()) for x in (m.x[sweeps[k]] for k in order)])
    moves = np.diff(ends, axis=0) * (-1 if m.kind == "dynamic" else 1)
    return bool((moves.sum(axis=0) > 0.1).all() and (_overlay(m) or (len(moves) > 1 and (moves > 0.01).all())))


def _across_ramp(m: Measurement, temperatures: Array) -> list[Curve]:
    """Sweeps at steady temperatures, interpolated in the logarithm between the rows of each frequency."""
    frequencies, number = np.unique(m.x.astype(np.float32), return_inverse=True)
    rows = [np.flatnonzero(number == k) for k in range(len(frequencies))]
    rows = [own[np.argsort(temperatures[own])] for own in rows]
    low, high = max(temperatures[own[0]] for own in rows), min(temperatures[own[-1]] for own in rows)
    count = min(_MOST_ISOTHERMS, min(map(len, rows)) - 1, int(high - low))
    if count < 2:
        raise InputError("the frequencies were not measured over a common range of temperatures. Remove the others.")
    levels = np.linspace(low, high, count).round(1)
    values = np.empty((len(m.values), len(rows), count))
    for k, own in enumerate(rows):
        bins = np.floor(temperatures[own] * 4 * count / (high - low))
        for part, logs in enumerate(bin_means(bins, np.log(m.values[:, own]))):
            values[part, k] = np.exp(np.interp(levels, bin_means(bins, temperatures[own]), logs))
    echo(
        f"{m.name}: this is a temperature ramp. It is interpolated to {count} sweeps, from {low:.1f} to {high:.1f} °C."
    )
    x = np.array([m.x[own[0]] for own in rows])
    return [_curve(m, x, values[..., k], float(level), True) for k, level in enumerate(levels)]
