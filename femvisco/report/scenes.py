"""PyVista pictures of written fields. They are rendered in a child process, since VTK aborts where it cannot."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

_SECONDS = 600
_MOST_BYTES = 2**30  # of a frame; beyond it, one rank would have to hold too much of a large run


class NoPictureError(Exception):
    """Why there is no picture."""


def picture(frame: Path | None) -> bytes:
    """A PNG of the displacement and the von Mises stress in `frame`, on the deformed shape."""
    if frame is None:
        raise NoPictureError("no fields were written")
    if sum(piece.stat().st_size for piece in pieces(frame)) > _MOST_BYTES:
        raise NoPictureError("the fields are too large to draw here; open fields.pvd in ParaView")
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch) / "picture.png"
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI"))}
        try:
            done = subprocess.run(
                [sys.executable, "-m", __name__, frame, target], capture_output=True, timeout=_SECONDS, env=environment
            )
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


def _render(frame: Path, target: Path) -> None:
    import pyvista

    skins = [pyvista.read(piece).extract_surface(algorithm="dataset_surface") for piece in pieces(frame)]
    skin: Any = pyvista.merge(skins, merge_points=False)
    extent = np.ptp(skin.points, axis=0)
    skin["magnitude"] = np.linalg.norm(skin["displacement"], axis=1)
    factor = float(f"{max(1.0, 0.05 * extent.max() / (skin['magnitude'].max() or np.inf)):.1g}")
    deformed = skin.warp_by_vector("displacement", factor)
    flat, long = extent[2] == 0, extent[0] > 2.5 * extent[1:].max()
    layout = {"shape": (2, 1), "window_size": (1200, 800)} if long else {"shape": (1, 2), "window_size": (1200, 600)}
    plotter = pyvista.Plotter(off_screen=True, border=False, **layout)
    for number, (field, title) in enumerate((("magnitude", "displacement"), ("von_mises", "von Mises stress"))):
        plotter.subplot(*((number, 0) if long else (0, number)))
        bar = {
            "title": " " * (1 + number),
            "position_x": 0.15,
            "position_y": 0.03,
            "width": 0.7,
            "n_labels": 4,
            "fmt": "%.3g",
        }
        colours = "viridis" if number == 0 else "inferno"
        plotter.add_mesh(deformed.copy(), scalars=field, cmap=colours, lighting=not flat, scalar_bar_args=bar)
        plotter.enable_parallel_projection()
        plotter.view_xy() if flat else plotter.view_vector((0.5, 0.45, 1.0), viewup=(0, 1, 0))
        size = np.ptp(deformed.points, axis=0) if flat else extent + 0.5 * extent[2] + [0, 0.2 * extent[0], 0]
        plotter.camera.parallel_scale = 0.68 * max(size[1], size[0] / (3.6 if long else 1.2))
        plotter.camera.SetWindowCenter(0.0, -0.12)
        note = f" (drawn {factor:g} times its size)" if number == 0 and factor > 1 else ""
        plotter.add_text(title + note, position="upper_edge", font_size=9 if long else 12)
    plotter.screenshot(target)


if __name__ == "__main__":
    _render(Path(sys.argv[1]), Path(sys.argv[2]))
