"""The figures of harmonic and modal runs."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femvisco.arrays import Array
from femvisco.report.comparison import line_style
from femvisco.report.figures import literal
from femvisco.report.frames import at_largest_deflection, pieces
from femvisco.report.histories import column_groups
from femvisco.results import Comparison, Result

_MOST_LINES = 5


def amplitudes_and_phases(figure: Figure, result: Result) -> None:
    """Amplitude and phase of the largest displacements, stresses and reactions, with a row of panels for each."""
    frequency, columns = result.harmonic["frequency"], _complex(result)
    groups = column_groups(columns, _MOST_LINES)
    figure.set_size_inches(10, 0.6 + 2.4 * len(groups))
    panels = figure.subplots(len(groups), 2, sharex=True, squeeze=False, width_ratios=(3, 2))
    for (amplitude, phase), (title, names) in zip(panels, groups.items(), strict=True):
        for name in names:
            _bode(amplitude, phase, frequency, columns[name], label=literal(name))
        amplitude.set_ylabel(f"{title} amplitude")
        phase.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for axes in panels[-1]:
        axes.set_xlabel("frequency, Hz")


def losses(figure: Figure, result: Result) -> None:
    """The loss factor of each mode against its frequency."""
    number, frequency, loss = (result.modes[name] for name in ("mode", "frequency", "loss_factor"))
    loss = loss.round(12)  # an undamped mode would show its rounding
    figure.set_size_inches(7, 3.6)
    axes = figure.subplots()
    axes.stem(frequency, loss, basefmt=" ")
    for mode, x, y in zip(number, frequency, loss, strict=True):
        axes.annotate(f"{mode:.0f}", (x, y), (0, 6), textcoords="offset points", ha="center")
    axes.set(title="Modes", xlabel="frequency, Hz", ylabel="loss factor", ylim=(0, 1.15 * loss.max() or 0.01))
    axes.set_xlim(left=0)


def bar_shapes(figure: Figure, shapes: Mapping[str, Path]) -> None:
    """The displacement along a bar, when it is largest."""
    figure.set_size_inches(9, 3.4)
    axes = figure.subplots()
    for title, frame in shapes.items():
        parts = [meshio.read(piece) for piece in pieces(frame)]
        x = np.concatenate([part.points[:, 0] for part in parts])
        u = np.concatenate([p.point_data["displacement"] + 1j * p.point_data["displacement_imag"] for p in parts])
        deflection = at_largest_deflection(u)[np.argsort(x), 0]
        # The sign of a shape is arbitrary, so its first large value is drawn upwards.
        first = deflection[np.argmax(np.abs(deflection) >= np.abs(deflection).max() / 2)]
        axes.plot(np.sort(x), np.sign(first) * deflection / (np.abs(deflection).max() or 1.0), label=title)
    axes.set(xlabel="x", ylabel="u / largest u")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def responses(figure: Figure, comparison: Comparison) -> None:
    """The largest probe of each run, if there is one, and the error against frequency or mode."""
    columns, resolved = dict(comparison.errors), comparison.runs["resolved"]
    label = comparison.series.names[0]
    along, groups = columns.pop(label), column_groups(_complex(resolved), 1)
    figure.set_size_inches(10, 3.2 * (1 + bool(groups)))
    layout: list = [["amplitude", "phase"]] * bool(groups) + [["error", "error"]]
    panels = figure.subplot_mosaic(layout)
    for (name,) in list(groups.values())[:1]:
        for run, result in comparison.runs.items():
            _bode(panels["amplitude"], panels["phase"], along, _complex(result)[name], **line_style(comparison, run))
        panels["amplitude"].set(ylabel=f"amplitude of {literal(name)}", xlabel="frequency, Hz")
        panels["phase"].set_xlabel("frequency, Hz")
    for name, error in columns.items():
        panels["error"].plot(along, error, marker="o" if len(along) < 30 else "", **line_style(comparison, name))
    panels["error"].set_yscale("log", nonpositive="mask")
    if label == "mode":
        panels["error"].set(xlabel="mode", ylabel="relative error of the frequency")
        panels["error"].locator_params(axis="x", integer=True)
    else:
        panels["error"].set(xlabel="frequency, Hz", ylabel="relative error", xscale=_scale(along))
    lines = {line.get_label(): line for name in ("amplitude", "error") if name in panels for line in panels[name].lines}
    figure.legend(list(lines.values()), list(map(str, lines)), loc="outside lower center", ncols=6)


def _complex(result: Result) -> dict[str, Array]:
    columns = result.series.columns
    names = [name.removesuffix(".re") for name in columns if name.endswith(".re")]
    return {name: columns[f"{name}.re"] + 1j * columns[f"{name}.im"] for name in names}


def _bode(amplitude: Axes, phase: Axes, frequency: Array, values: Array, **style: object) -> None:
    """Plot amplitude and phase. The phase runs from −181° to 179°, so that rounding cannot flip it at ±180°."""
    shown: dict = {"marker": "o" if len(frequency) < 30 else "", "markersize": 4, **style}
    amplitude.plot(frequency, np.abs(values), **shown)
    amplitude.set_yscale("log", nonpositive="mask")
    phase.plot(frequency, (np.angle(values, deg=True) + 181) % 360 - 181, **shown)
    phase.set(ylabel="phase, degrees", ylim=(-195, 195), yticks=[-180, -90, 0, 90, 180])
    for axes in (amplitude, phase):
        axes.set_xscale(_scale(frequency))


def _scale(frequency: Array) -> str:
    return "log" if np.median(frequency) < 0.25 * frequency[-1] else "linear"
