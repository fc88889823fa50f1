"""Reads the fields that a run has written. A frame is the file of one time step, frequency or mode."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from femvisco.arrays import Array


def pieces(frame: Path) -> list[Path]:
    """The VTU files of a frame. A serial run writes one, and a parallel run writes one for each rank."""
    if frame.suffix == ".vtu":
        return [frame]
    return [frame.parent / piece.get("Source", "") for piece in ElementTree.parse(frame).iter("Piece")]


def time_of(frame: Path) -> float:
    """The time of a frame, which is listed in ``fields.pvd``."""
    listed = ElementTree.parse(frame.parent.with_suffix(".pvd")).iter("DataSet")
    return next(float(entry.get("timestep", "")) for entry in listed if Path(entry.get("file", "")).name == frame.name)


def at_largest_deflection(amplitudes: Array) -> Array:
    """The real displacement, (nodes, 3), at the instant when a vibration of these complex amplitudes is largest."""
    return (amplitudes * np.exp(-0.5j * np.angle(np.sum(amplitudes**2)))).real
