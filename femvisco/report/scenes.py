"""PyVista pictures of written fields. They are rendered in a child process, since VTK aborts where it cannot."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from femvisco.arrays import Array

_SECONDS = 600
_MOST_BYTES = 2**30  # of a frame; beyond it, one rank would have to hold too much of a large run


class NoPictureError(Exception):
    """Why there is no picture."""


def picture(frame: Path | None, stressed: Path | None, noise: float) -> bytes:
    """A PNG of the displacement in `frame` and the von Mises stress in `stressed`, which is rounding up to `noise`."""
    if frame is None or stressed is None:
        raise NoPictureError("no fields were written")
    if sum(piece.stat().st_size for piece in pieces(frame)) > _MOST_BYTES:
        raise NoPictureError("the fields are too large to draw here; open fields.pvd in ParaView")
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch) / "picture.png"
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI"))}
        try:
            command = [sys.executable, "-m", __name__, *map(str, (frame, stressed, noise, target))]
            done = subprocess.run(command, capture_output=True, timeout=_SECONDS, env=environment)
        except subprocess.TimeoutExpired:
            raise NoPictureError("rendering took too long; open fields.pvd in ParaView") from None
        if done.returncode or not target.exists():
            raise NoPictureError(
                "PyVista cannot render on this machine. Install OSMesa or EGL (libosmesa6 on Debian), "
                "or open fields.pvd in ParaView"
            )
        return target.read_bytes()


def pieces(frame: Path) -> list[Path]:
    """The files of a frame: itself, or one for each rank."""
    if frame.suffix == ".vtu":
        return [frame]
    return [frame.parent / piece.get("Source", "") for piece in ElementTree.parse(frame).iter("Piece")]


def time_of(frame: Path) -> float:
    """The time of a frame, from the index beside its folder."""
    listed = ElementTree.parse(frame.parent.with_suffix(".pvd")).iter("DataSet")
    return next(float(entry.get("timestep", "")) for entry in listed if Path(entry.get("file", "")).name == frame.name)


def colour_range(von_mises: Array, stress: Array, noise: float) -> tuple[float, float]:
    """From zero, and wide enough that rounding shows as one colour: in a uniform, a hydrostatic or a zero stress."""
    return 0.0, max(float(von_mises.max()), 1e-4 * float(np.abs(stress).max()), 100 * noise) or 1.0


def _skin(frame: Path) -> Any:
    """The surface of a frame, with its nodal fields alone."""
    import pyvista

    skins = []
    for piece in pieces(frame):
        grid: Any = pyvista.read(piece)
        if "von_mises" not in grid.point_data:  # a frame of the first release
            grid = grid.cell_data_to_point_data()
        grid.cell_data.clear()
        skins.append(
            grid.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=2 if grid.n_cells < 5000 else 1)
        )
    return pyvista.merge(skins, merge_points=False)


def _render(frames: list[Path], noise: float, target: Path) -> None:
    import pyvista

    skins = {frame: _skin(frame) for frame in set(frames)}
    moved, stressed = (skins[frame] for frame in frames)
    extent = np.ptp(moved.points, axis=0)
    moved["magnitude"] = np.linalg.norm(moved["displacement"], axis=1)
    largest = moved["magnitude"].max()
    factor = float(f"{max(1.0, 0.05 * extent.max() / largest):.1g}") if largest > 1e-14 * extent.max() else 1.0
    flat, long = extent[2] == 0, extent[0] > 2.5 * extent[1:].max()
    layout = {"shape": (2, 1), "window_size": (1200, 800)} if long else {"shape": (1, 2), "window_size": (1200, 600)}
    plotter = pyvista.Plotter(off_screen=True, border=False, **layout)
    panels = (
        (moved, "magnitude", "displacement", "viridis", (0.0, max(largest, 1e-12 * extent.max()))),
        (
            stressed,
            "von_mises",
            "von Mises stress",
            "inferno",
            colour_range(stressed["von_mises"], stressed["stress"], noise),
        ),
    )
    size = np.ptp(moved.warp_by_vector("displacement", factor).points, axis=0)
    size = size if flat else extent + 0.5 * extent[2] + [0, 0.2 * extent[0], 0]
    for number, (skin, field, title, colours, limits) in enumerate(panels):
        plotter.subplot(*((number, 0) if long else (0, number)))
        place = {"position_x": 0.15, "position_y": 0.03, "width": 0.7}
        bar = {"title": " " * (1 + number), "n_labels": 4, "fmt": "%.3g", **place}
        deformed = skin.warp_by_vector("displacement", factor)
        plotter.add_mesh(deformed, scalars=field, cmap=colours, clim=limits, lighting=not flat, scalar_bar_args=bar)
        plotter.enable_parallel_projection()
        plotter.view_xy() if flat else plotter.view_vector((0.5, 0.45, 1.0), viewup=(0, 1, 0))
        plotter.camera.parallel_scale = 0.68 * max(size[1], size[0] / (3.6 if long else 1.2))
        plotter.camera.SetWindowCenter(0.0, -0.12)
        note = f", drawn {factor:g} times its size" if number == 0 and factor > 1 else ""
        label = f"{title} at t = {time_of(frames[number]):.4g}{note}"
        plotter.add_text(label, position="upper_edge", font_size=9 if long else 10)
    plotter.screenshot(target)


if __name__ == "__main__":
    _render([Path(name) for name in sys.argv[1:3]], float(sys.argv[3]), Path(sys.argv[4]))
