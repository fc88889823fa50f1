"""Draws the stress of several 2D runs side by side, on their deformed shapes."""

from collections.abc import Mapping
from pathlib import Path

import meshio
import numpy as np
from matplotlib.figure import Figure

from femvisco.report.figures import literal
from femvisco.report.frames import pieces, time_of


def side_by_side(figure: Figure, frames: Mapping[str, Mapping[str, Path]]) -> None:
    """Draw a row for each entry of `frames`, with a panel for each of its frames. The elements must be triangles."""
    figure.set_size_inches(11, 2.1 * len(frames))
    for row, (heading, titled) in zip(figure.subfigures(len(frames), squeeze=False)[:, 0], frames.items(), strict=True):
        row.suptitle(literal(heading), fontweight="bold", fontsize=11)
        meshes = {title: [meshio.read(piece) for piece in pieces(frame)] for title, frame in titled.items()}
        first = np.concatenate([mesh.point_data["stress"][:, 0] for mesh in next(iter(meshes.values()))])
        limit = np.quantile(np.abs(first), 0.99)
        panels = row.subplots(1, len(meshes), sharex=True, sharey=True)
        for axes, (title, parts) in zip(panels, meshes.items(), strict=True):
            for mesh in parts:
                x, y = (mesh.points + mesh.point_data["displacement"]).T[:2]
                stress, corners = mesh.point_data["stress"][:, 0], mesh.cells[0].data[:, :3]
                colours = axes.tripcolor(
                    x, y, corners, stress, shading="gouraud", cmap="RdBu_r", vmin=-limit, vmax=limit
                )
            axes.set_title(f"{literal(title)}; t = {time_of(titled[title]):.3g}", fontsize=10)
            axes.set_aspect("equal")
            axes.set_axis_off()
        row.colorbar(colours, ax=panels, label="stress xx", shrink=0.9, extend="both", pad=0.02)
