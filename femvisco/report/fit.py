"""The figure of a Prony fit: the measured sweeps, the shift factors, and the master curves above their residuals."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure

from femvisco.arrays import Array
from femvisco.report.figures import literal

_MARKERS: list[dict[str, Any]] = [{"marker": "o", "mew": 0}, {"marker": "^", "mfc": "none", "mew": 0.9}]
_TEMPERATURE_COLOURS = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0, 0.85, 256)))


class Points(NamedTuple):
    """One measured curve. `values` and the relative `errors` are (parts, points), and `reduced` is the shifted `x`."""

    name: str
    temperature: float | None
    x: Array
    reduced: Array
    values: Array
    errors: Array


@dataclass(frozen=True)
class Chart:
    """Curves that are drawn on the same axes.

    Attributes:
        parts: The name of each row of values, such as "storage modulus".
        labels: The labels of the horizontal and the vertical axis.
        measured: The measured curves.
        fitted: The lines of the law. Each has reduced times or frequencies, (points,), and values, (parts, points).
        is_test: Whether the curves are tests. Tests are not drawn shifted, and their values may be negative.
    """

    parts: Sequence[str]
    labels: tuple[str, str]
    measured: Sequence[Points]
    fitted: Sequence[tuple[Array, Array]]
    is_test: bool


class Shifts(NamedTuple):
    """The measured and fitted log₁₀ a, each as (temperatures, values), with the function's name and reference."""

    measured: tuple[Array, Array]
    fitted: tuple[Array, Array]
    name: str
    reference: float


def draw_fit(figure: Figure, charts: Sequence[Chart], shifts: Shifts | None, title: str) -> None:
    """Draw a fit. If the curves were shifted, the measured sweeps and the shift factors are drawn above it."""
    colours = ScalarMappable(Normalize(*shifts.measured[0][[0, -1]]), _TEMPERATURE_COLOURS) if shifts else None
    panels: list[Callable[[SubFigure], None]] = []
    if shifts:
        sweeps = [chart for chart in charts if not chart.is_test and len(chart.measured) > 1]
        panels += [functools.partial(_raw, chart=chart, colours=colours) for chart in sweeps]
        panels.append(functools.partial(_factors, shifts=shifts, colours=colours))
    columns = min(max(len(panels), len(charts)), 3)
    fits: list[Callable[[SubFigure], None]] = [
        functools.partial(_fitted, chart=chart, shifts=shifts, colours=colours) for chart in charts
    ]
    rows = [part[k : k + columns] for part in (panels, fits) for k in range(0, len(part), columns)]
    heights = [5.5 if row[0] in fits else 4.0 for row in rows]
    figure.set_size_inches(max(8.0, 5.5 * columns), sum(heights) + 0.4)
    figure.suptitle(literal(title), fontsize=11)
    for strip, row in zip(figure.subfigures(len(rows), height_ratios=heights, squeeze=False).flat, rows, strict=True):
        for place, draw in zip(strip.subfigures(1, len(row), squeeze=False).flat, row, strict=True):
            draw(place)


def _raw(place: SubFigure, chart: Chart, colours: ScalarMappable | None) -> None:
    axes = place.subplots()
    for number, curve in enumerate(chart.measured):
        for part, row in enumerate(curve.values):
            axes.loglog(curve.x, row, color=_colour(chart, number, part, colours), ms=4, lw=0.6, **_MARKERS[part])
    axes.set(title="As measured", xlabel=chart.labels[0], ylabel=literal(chart.labels[1]))


def _factors(place: SubFigure, shifts: Shifts, colours: ScalarMappable | None) -> None:
    assert colours
    axes = place.subplots()
    axes.plot(*shifts.fitted, color="0.15", label=shifts.name)
    axes.scatter(*shifts.measured, color=colours.to_rgba(shifts.measured[0]), zorder=3, label="from the curves")
    axes.set(title="Shift factors, in the colours of the curves", xlabel="temperature (°C)", ylabel="log₁₀ a")
    axes.legend()


def _fitted(place: SubFigure, chart: Chart, shifts: Shifts | None, colours: ScalarMappable | None) -> None:
    above, below = place.subplots(2, sharex=True, height_ratios=(5, 2))
    for number, curve in enumerate(chart.measured):
        for part, (row, errors) in enumerate(zip(curve.values, curve.errors, strict=True)):
            style = {"color": _colour(chart, number, part, colours), "linestyle": "", **_MARKERS[part]}
            label = literal(curve.name) if len(chart.measured) > 1 and not shifts and part == 0 else None
            above.plot(curve.reduced, row, **style, ms=5.5, alpha=0.7, label=label)
            below.plot(curve.reduced, 100 * errors, **style, ms=3.5)
    _choose_scales(above, chart)
    above.set_ylim(above.get_ylim())  # keep the limits of the data, since a fluid's series falls far below them
    for part, name in enumerate(chart.parts):
        shade = "0.4" if len(chart.measured) > 1 else _colour(chart, 0, part, colours)
        above.plot([], [], color=shade, linestyle="", label=f"{name}, measured", **_MARKERS[part])
        for number, (x, values) in enumerate(chart.fitted):
            label = None if number else f"{name}, fitted"
            above.plot(x, values[part], color="0.15", lw=1.1, linestyle=("-", "--")[part], label=label)
    below.axhline(0, color="0.3", lw=0.8)
    above.set(ylabel=literal(chart.labels[1]))
    below.set(xlabel=chart.labels[0], ylabel="fit − measured (%)")
    if shifts and not chart.is_test:
        above.set(title=f"Master curve at {shifts.reference:g} °C")
        below.set(xlabel=f"reduced {chart.labels[0]}")
    above.legend(fontsize=9)


def _choose_scales(axes: Axes, chart: Chart) -> None:
    """Use logarithmic axes. For tests, use them only if each is a hold that covers several decades."""
    holds = all(np.mean(curve.x < 0.03 * curve.x[-1]) > 0.15 for curve in chart.measured)
    values = np.concatenate([curve.values.ravel() for curve in chart.measured])
    if not chart.is_test or holds:
        axes.set_xscale("log")
    if not chart.is_test or (holds and values.max() > 30 * values.min() > 0):
        axes.set_yscale("log")


def _colour(chart: Chart, number: int, part: int, colours: ScalarMappable | None) -> Any:
    if colours:
        return colours.to_rgba(np.array([chart.measured[number].temperature]))[0]
    return f"C{number if len(chart.measured) > 1 else 2 * part}"
