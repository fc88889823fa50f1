"""The figures of a comparison."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femvisco.arrays import Array
from femvisco.report.figures import COLOURS, literal, time_scale
from femvisco.results import Comparison, Series, Snapshot

_DASHES = ["-", "-", (0, (5, 3)), (0, (1, 1.5)), (0, (6, 2, 1, 2))]


def errors(figure: Figure, comparison: Comparison) -> None:
    """The relative error of each law, and the paper's e(t)."""
    figure.set_size_inches(9, 3.8)
    left, right = figure.subplots(1, 2)
    _errors(left, comparison, comparison.relative, "relative error")
    _errors(right, comparison, comparison.series, "e(t)")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=6)


def snapshots(figure: Figure, comparison: Comparison) -> None:
    """The displacement along the structure at a few times."""
    figure.set_size_inches(9, 3.3)
    axis = _main_axis(comparison)
    panels = figure.subplots(1, len(comparison.snapshots), sharey=True, squeeze=False)[0]
    for panel, snapshot in zip(panels, comparison.snapshots, strict=True):
        for name in ("resolved", *comparison.series.names[1:]):
            if name != "corrected":
                panel.plot(snapshot.x, snapshot.displacements[name][:, axis], **line_style(comparison, name))
        panel.set(title=f"t = {snapshot.t:.4g}", xlabel="x")
    panels[0].set_ylabel(_displacement_label(comparison.snapshots[0], axis))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)


def fine_scale(figure: Figure, comparison: Comparison) -> None:
    """The displacement over a few periods, and its difference from the homogenized displacement."""
    figure.set_size_inches(9, 3.6)
    whole, rest = figure.subplots(1, 2)
    snapshot, near, axis = _close_up(comparison)
    for name in ("resolved", "homogenized", "corrected"):
        whole.plot(snapshot.x[near], snapshot.displacements[name][near, axis], **line_style(comparison, name))
    whole.set(title=f"Displacement at t = {snapshot.t:.4g}", xlabel="x", ylabel=_displacement_label(snapshot, axis))
    _fluctuation(rest, comparison)
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=3)


def cost(figure: Figure, comparison: Comparison) -> None:
    """Unknowns and seconds of each run."""
    _, rows = comparison.table()
    figure.set_size_inches(9, 0.9 + 0.33 * len(rows))
    names = ["resolved", *comparison.series.names[1:]]
    colours = [line_style(comparison, name)["color"] for name in names]
    for panel, title, column in zip(figure.subplots(1, 2, sharey=True), ("Unknowns", "Seconds"), (-2, -1), strict=True):
        values = np.array([row[column] for row in rows], float)
        bars = panel.barh([literal(name) for name in names], values, color=colours)
        panel.bar_label(bars, [f"{value:,.10g}" for value in values], padding=3)
        panel.set(title=title, xlim=(0, 1.15 * values.max() or 1), ylim=(len(rows) - 0.4, -0.6))
        panel.grid(axis="y", visible=False)


def overview(figure: Figure, comparison: Comparison) -> None:
    """The relative error beside the fluctuation inside the periods."""
    figure.set_size_inches(10, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    _errors(left, comparison, comparison.relative, "relative error")
    left.set_title("Error against the resolved run")
    _fluctuation(right, comparison)
    lines = {line.get_label(): line for line in (*right.lines, *left.lines)}
    figure.legend(list(lines.values()), list(map(str, lines)), loc="outside lower center", ncols=6)


def _errors(axes: Axes, comparison: Comparison, series: Series, label: str) -> None:
    columns = series.outline()
    t = columns.pop("t")
    for name, error in columns.items():
        axes.plot(t, error, **line_style(comparison, name))
    positive = np.concatenate([error[error > 0] for error in columns.values()])
    if len(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(np.quantile(positive, 0.01) / 2, 2 * positive.max())
    axes.set(xlabel="t", ylabel=label, xscale=time_scale(t))


def _fluctuation(axes: Axes, comparison: Comparison) -> None:
    snapshot, near, axis = _close_up(comparison)
    for name in ("resolved", "corrected"):
        rest = snapshot.displacements[name] - snapshot.displacements["homogenized"]
        axes.plot(snapshot.x[near], rest[near, axis], **line_style(comparison, name))
    axes.set(title=f"u − homogenized u, at t = {snapshot.t:.4g}", xlabel="x")
    axes.locator_params(axis="x", nbins=5)


def _close_up(comparison: Comparison) -> tuple[Snapshot, Array, int]:
    """Return the snapshot with the largest fluctuation near the middle, the points there, and the component to plot."""
    x, axis = comparison.snapshots[0].x, _main_axis(comparison)
    near = np.abs(x - (x[0] + x[-1]) / 2) <= comparison.summary["window"] / 2

    def size(snapshot: Snapshot) -> float:
        added = snapshot.displacements["corrected"] - snapshot.displacements["homogenized"]
        return float(np.nansum(np.abs(added[near, axis])))

    return max(comparison.snapshots, key=size), near, axis


def _main_axis(comparison: Comparison) -> int:
    motion = np.vstack([snapshot.displacements["resolved"] for snapshot in comparison.snapshots])
    return int(np.nansum(motion**2, axis=0).argmax())


def _displacement_label(snapshot: Snapshot, axis: int) -> str:
    return "u" if snapshot.displacements["resolved"].shape[1] == 1 else f"u{'xyz'[axis]}"


def line_style(comparison: Comparison, name: str) -> dict:
    """The label and style of a run's curve. Each has its own dashes, since curves often lie on top of each other."""
    if name == "resolved":
        return {"label": name, "color": "0.7", "linewidth": 3.5}
    number = comparison.series.names.index(name) - 1
    dashes = _DASHES[number if number < 2 else 2 + (number - 2) % 3]
    return {"label": literal(name), "color": COLOURS[number % len(COLOURS)], "linestyle": dashes}
