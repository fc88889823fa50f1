"""The picture of a cell: flat in 2D, and in 3D a block from which most of the main phase is cut away."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from femvisco.arrays import Array
from femvisco.report.figures import literal

_PALETTE = "#D9E4EE", "#4F86B5", "#E6B85C", "#8FBC8F", "#B5739D", "#A0522D", "#777777", "#5FB3B3"
_COLOURS = to_rgba_array(_PALETTE)[:, :3]
_OUTLINES = {3: [0, 1, 2], 4: [0, 1, 2, 3], 6: [0, 3, 1, 4, 2, 5], 9: [0, 4, 1, 5, 2, 6, 3, 7]}  # by nodes
_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (3, 2, 6, 7), (0, 3, 7, 4), (1, 2, 6, 5)],
}
_MOST_PROFILES = 6
_KEPT = 0.3  # the share of the height up to which the main phase is shown
_MOST_VOXELS = {2: 300, 3: 128}  # along a side, by dimension; a larger image is subsampled
# The rows point to the right, upwards and to the viewer, who sees the faces x = 1, y = 0 and z = 1.
_VIEW = np.array([[0.866, 0.5, 0.0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
_LIGHT = np.array([0.2, -0.55, 0.81])


@dataclass(frozen=True)
class CellPicture:
    """The polygons of a cell's picture, in the order in which they are painted.

    Attributes:
        polygons: The corners in the plane of the picture, (count, corners, 2).
        phases: The phase of each polygon, as an index into `names`, the entries of the legend.
        brightness: The brightness of each polygon, from 0 to 1.
        arrows: For each axis that is to be marked, where its arrow starts and ends.
        frame: The edges of the box around a 3D cell, (edges, 2, 2).
    """

    title: str
    names: Sequence[str]
    polygons: Array
    phases: Array
    brightness: Array | float = 1.0
    arrows: Mapping[str, Array] | None = None
    frame: Array | None = None

    @classmethod
    def of_layers(cls, fractions: Array, normal: Array, labels: Sequence[str] = ()) -> Self:
        """A laminate. Layers with the same label have the same colour. Above eight labels, two colours alternate."""
        ends, labels = np.cumsum(fractions), labels or [f"layer {k + 1}" for k in range(len(fractions))]
        strips = np.array([[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in zip(ends - fractions, ends, strict=True)])
        along = "xyz"[normal.argmax()] if normal.max() == 1 else str(tuple(normal.round(2).tolist()))
        title, strips = f"The layers, stacked along {along}", strips if along == "x" else strips[..., ::-1]
        if len(kinds := list(dict.fromkeys(labels))) > len(_COLOURS):
            return cls(title, ["odd layers", "even layers"], strips, np.arange(len(strips)) % 2)
        return cls(title, kinds, strips, np.array([kinds.index(label) for label in labels]))

    @classmethod
    def of_mesh(cls, shape: str, points: Array, cells: Array, phases: Array, fractions: Mapping[str, float]) -> Self:
        """A mesh with the number of each cell's phase, and with the share of the volume that each phase has."""
        points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        if shape not in _FACES:
            return cls._flat(points[cells[:, _OUTLINES[cells.shape[1]]]], phases, fractions)
        heights = points[cells, 2] / points[:, 2].max()
        # Elements at the bottom always stay, since a coarse mesh may have no others.
        kept = (phases != _main_phase(fractions)) | (heights.mean(axis=1) < _KEPT) | (heights.min(axis=1) < 1e-9)
        faces = cells[kept][:, _FACES[shape]].reshape(-1, len(_FACES[shape][0]))
        _, first, count = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
        outer = first[count == 1]
        polygons: Array = points[faces[outer]]
        normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
        normals *= np.sign(normals @ _VIEW[2])[:, None]
        shown = phases[kept][outer // len(_FACES[shape])]
        return cls._projected(polygons, normals, shown, fractions, points.max(axis=0), cut=not kept.all())

    @classmethod
    def of_image(cls, numbers: Array, size: Array, fractions: Mapping[str, float]) -> Self:
        """An image of the phases' numbers, which are negative in pores."""
        counts = np.minimum(numbers.shape, _MOST_VOXELS[numbers.ndim])
        numbers = numbers[
            np.ix_(*((2 * np.arange(n) + 1) * m // (2 * n) for n, m in zip(counts, numbers.shape, strict=True)))
        ]
        sides, square = size / size.max() / counts, np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        if numbers.ndim == 2:
            return cls._flat((np.argwhere(numbers >= 0)[:, None] + square) * sides, numbers[numbers >= 0], fractions)
        kept = (numbers >= 0) & ((numbers != _main_phase(fractions)) | (np.arange(counts[2]) < _KEPT * counts[2]))
        padded = np.pad(kept, 1)
        smooth = scipy.ndimage.gaussian_filter(padded.astype(np.float32), 1.2)  # so that a sphere is shaded as one
        gradient, parts = np.stack(np.gradient(smooth, *sides), axis=-1)[1:-1, 1:-1, 1:-1], []
        for axis, step in enumerate(np.sign(_VIEW[2]).astype(int)):
            seen = kept & ~np.roll(padded, -step, axis)[1:-1, 1:-1, 1:-1]
            voxels, outward = np.argwhere(seen), step * np.eye(3)[axis]
            cut = voxels[:, axis] == (counts[axis] - 1 if step > 0 else 0)
            normals = np.where(cut[:, None], outward, 1e-3 * outward - gradient[seen])
            parts.append(
                ((voxels[:, None] + np.insert(square, axis, step > 0, axis=1)) * sides, normals, numbers[seen])
            )
        polygons, normals, phases = map(np.concatenate, zip(*parts, strict=True))
        return cls._projected(polygons, normals, phases, fractions, sides * counts, cut=(numbers[~kept] >= 0).any())

    @classmethod
    def _flat(cls, polygons: Array, phases: Array, fractions: Mapping[str, float]) -> Self:
        arrows = {axis: np.array([0 * step, 0.15 * step]) - 0.08 for axis, step in zip("xy", np.eye(2), strict=True)}
        title = "The cell, with white pores" if sum(fractions.values()) < 0.9999 else "The cell"
        return cls(title, _entries(fractions), polygons, phases, arrows=arrows)

    @classmethod
    def _projected(
        cls, polygons: Array, normals: Array, phases: Array, fractions: Mapping[str, float], size: Array, *, cut: bool
    ) -> Self:
        """Project and shade the faces of a 3D cell. `cut` says whether some of the main phase was removed."""
        seen = polygons @ _VIEW.T
        depth = seen[..., 2].mean(axis=1)
        lit = (normals @ _LIGHT / np.linalg.norm(normals, axis=1).clip(1e-300)).clip(0)
        brightness = (0.5 + 0.5 * lit) * (0.75 + 0.25 * (depth - depth.min()) / np.ptp(depth))
        order, start = np.argsort(depth), np.array([-0.3, -0.25, 0.0])
        arrows = {
            axis: np.array([start, start + 0.2 * step]) @ _VIEW[:2].T
            for axis, step in zip("xyz", np.eye(3), strict=True)
        }
        corners = np.array(list(itertools.product((0, 1), repeat=3)))
        edges = np.array([(a, b) for a, b in itertools.combinations(corners, 2) if np.abs(a - b).sum() == 1])
        title = "The cell"
        if cut:
            title += f', with the top of "{literal(list(fractions)[_main_phase(fractions)])}" cut away'
        frame = (edges * size) @ _VIEW[:2].T
        return cls(title, _entries(fractions), seen[order, :, :2], phases[order], brightness[order], arrows, frame)

    def draw(self, axes: Axes) -> None:
        colours = _COLOURS[self.phases % len(_COLOURS)] * np.reshape(self.brightness, (-1, 1))
        axes.add_collection(PolyCollection(self.polygons, facecolors=colours, edgecolors=colours, linewidths=0.3))  # type: ignore[arg-type]
        for edge in () if self.frame is None else self.frame:
            axes.plot(*edge.T, color="0.6", linewidth=0.7, zorder=0)
        for axis, ends in (self.arrows or {}).items():
            axes.plot(*ends.T, color="0.3", linewidth=1)
            x, y = 1.25 * ends[1] - 0.25 * ends[0]
            axes.text(x, y, axis, ha="center", va="center")
        axes.autoscale()
        axes.set(title=self.title, aspect="equal")
        keys = [
            Patch(color=tuple(_COLOURS[k % len(_COLOURS)]), label=literal(x)) for k, x in enumerate(self.names[:12])
        ]
        axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0.0), ncols=3)


def draw_cell(figure: Figure, picture: CellPicture) -> None:
    """A figure of the cell alone."""
    figure.set_size_inches(5.5, 5.5)
    axes = figure.subplots()
    axes.set_axis_off()
    picture.draw(axes)


def draw_profiles(figure: Figure, y: Array, profiles: Mapping[str, Array]) -> None:
    """A panel for each of the first few parameters of a graded cell."""
    names = list(profiles)[:_MOST_PROFILES]
    figure.set_size_inches(7, 0.8 + 1.7 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.plot(y, profiles[name])
        axes.set_title(literal(name))
    panels[-1].set_xlabel("y, the position in the period")


def _entries(fractions: Mapping[str, float]) -> list[str]:
    return [f'"{name}": {100 * share:.3g} %' for name, share in fractions.items()]


def _main_phase(fractions: Mapping[str, float]) -> int:
    """The number of the phase that fills about half of the cell or more, and so would hide the rest; −1 if none."""
    shares = np.array(list(fractions.values()))
    return int(shares.argmax()) if 0.45 < shares.max() < 1 - 1e-9 else -1
