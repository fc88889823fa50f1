"""PyVista pictures of written fields. A child process renders them, since VTK aborts if it has no graphics."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femvisco.report.frames import pieces

_SECONDS = 600
_MOST_BYTES = 2**30  # a larger frame is not drawn, since one rank would have to load all of it


class NoPictureError(Exception):
    """A picture could not be made. The message gives the reason, in words that can follow "because"."""


def picture(frame: Path | None, stressed: Path | None, noise: float) -> bytes:
    """A PNG of the displacement in `frame` and the von Mises stress in `stressed`.

    A stress below `noise` is treated as rounding error.
    """
    if frame is None or stressed is None:
        raise NoPictureError("no fields were written")
    return _rendered([frame, stressed], noise=noise)


def picture_of_shapes(shapes: Mapping[str, Path]) -> bytes:
    """A PNG of the shapes of some vibrations, each with its title."""
    if not shapes:
        raise NoPictureError("no fields were written")
    return _rendered(list(shapes.values()), titles=list(shapes))


def _rendered(frames: list[Path], **options: Any) -> bytes:
    if sum(piece.stat().st_size for piece in pieces(frames[0])) > _MOST_BYTES:
        raise NoPictureError("the fields are too large to draw here; open fields.pvd in ParaView")
    with tempfile.TemporaryDirectory() as scratch:
        target = Path(scratch) / "picture.png"
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI"))}
        try:
            command = [
                sys.executable,
                "-m",
                "femvisco.report.rendering",
                json.dumps(options),
                *map(str, (target, *frames)),
            ]
            done = subprocess.run(command, capture_output=True, timeout=_SECONDS, env=environment)
        except subprocess.TimeoutExpired:
            raise NoPictureError("rendering took too long; open fields.pvd in ParaView") from None
        if done.returncode or not target.exists():
            raise NoPictureError(
                "PyVista cannot render on this machine. Install OSMesa or EGL (libosmesa6 on Debian), "
                "or open fields.pvd in ParaView"
            )
        return target.read_bytes()
