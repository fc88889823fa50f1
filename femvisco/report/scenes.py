"""PyVista pictures of written fields. They are rendered in a child process, since VTK aborts where it cannot."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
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
    return _rendered([frame, stressed], noise=noise)


def picture_of_shapes(shapes: Mapping[str, Path]) -> bytes:
    """A PNG of some vibrations, each under its title."""
    if not shapes:
        raise NoPictureError("no fields were written")
    return _rendered(list(shapes.values()), titles=list(shapes))


def at_largest_swing(amplitudes: Array) -> Array:
    """A complex displacement, (nodes, 3), at the moment of the cycle at which it is largest."""
    return (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real


def _rendered(frames: list[Path], **options: Any) -> bytes:
    if sum(piece.stat().st_size for piece in pieces(frames[0])) > _MOST_BYTES:
        raise NoPictureError("the fields are too large to draw here; open fields.pvd in ParaView")
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch) / "picture.png"
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI"))}
        try:
            command = [sys.executable, "-m", __name__, json.dumps(options), *map(str, (target, *frames))]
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


def _render_state(target: Path, frames: list[Path], noise: float) -> None:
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


def _render_shapes(target: Path, frames: list[Path], titles: list[str]) -> None:
    import pyvista

    skins = [_skin(frame) for frame in frames]
    extent = np.ptp(skins[0].points, axis=0)
    flat, long = extent[2] == 0, extent[0] > 2.5 * extent[1:].max()
    columns = 2 if long or len(frames) in (1, 2, 4) else 3
    rows, width = -(-len(frames) // columns), 1200 // columns
    height = int(width * (0.36 if long and flat else 0.55 if long else 0.95))
    plotter = pyvista.Plotter(
        off_screen=True, border=False, shape=(rows, columns), window_size=(columns * width, rows * height)
    )
    for number, (skin, title) in enumerate(zip(skins, titles, strict=True)):
        motion = skin["displacement"] + 1j * skin["displacement_imag"]
        skin["swing"], skin["amplitude"] = at_largest_swing(motion), np.linalg.norm(motion, axis=1)
        largest = skin["amplitude"].max() or 1.0
        plotter.subplot(*divmod(number, columns))
        plotter.add_mesh(skin.outline(), color="gray", opacity=0.5)
        deformed = skin.warp_by_vector("swing", 0.07 * extent.max() / largest)
        plotter.add_mesh(deformed, scalars="amplitude", clim=(0, largest), lighting=not flat, show_scalar_bar=False)
        plotter.enable_parallel_projection()
        plotter.view_xy() if flat else plotter.view_vector((0.5, 0.45, 1.0), viewup=(0, 1, 0))
        size = extent + 0.2 * extent.max() + (0 if flat else 0.45 * extent[2] + np.array([0, 0.2 * extent[0], 0]))
        plotter.camera.focal_point, plotter.camera.parallel_scale = (
            skin.center,
            0.56 * max(size[1], size[0] * height / width),
        )
        plotter.camera.SetWindowCenter(0.0, 0.08)
        plotter.add_text(title, position=(0.03, 1 - 30 / height), viewport=True, font_size=8)
    plotter.screenshot(target)


if __name__ == "__main__":
    _options, _target, *_frames = sys.argv[1:]
    _render = _render_shapes if "titles" in (_given := json.loads(_options)) else _render_state
    _render(Path(_target), list(map(Path, _frames)), **_given)
