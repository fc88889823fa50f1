"""Loose islands in a porous image: pieces of solid that are not connected to the rest, and so carry no load."""

import numpy as np
import scipy.ndimage

from femvisco.arrays import Array
from femvisco.console import echo, warn
from femvisco.errors import InputError, show_point
from femvisco.micro.describe.percolation import join_pieces

_WARNING_SHARE = 0.05  # a warning is given if more than this share of the solid is dropped
_MISMATCH = 0.9
_MIRROR = "If the image is a window of a scan, add mirror = true."


def without_islands(solid: Array, size: Array, *, drop: bool) -> Array:
    """The voxels of `solid` that carry load. Any other solid voxels raise an error, unless `drop` is true.

    Two voxels are connected if they share a whole face, also across opposite faces of the cell. A piece carries load if
    it is connected to a copy of itself in another cell.
    """
    if solid.all():
        return solid
    pieces, count = scipy.ndimage.label(solid)
    group, directions = _join_across_faces(pieces, count)
    endless, mismatched = directions.any(axis=1), _mismatched_axes(solid)
    if mismatched:
        warn(
            f"the pores on opposite faces differ along {', '.join(mismatched)}, so the solid is cut where the cell "
            f"repeats, and the law is too soft. {_MIRROR}"
        )
    if not endless.any():
        raise InputError(
            f"the solid is a loose island, which touches no copy of itself. Check which phase is void. {_MIRROR}"
        )
    if cut := np.flatnonzero(~directions.any(axis=0)).tolist():
        # A piece that reaches from face to face was surely meant to carry load.
        is_meant = any(np.intersect1d(pieces.take(0, axis), pieces.take(-1, axis)).any() for axis in cut)
        (warn if is_meant else echo)(
            f"The solid does not run through the cell along {', '.join('xyz'[axis] for axis in cut)}, so the law has "
            f"no stiffness there, and some of its Poisson's ratios are not defined. {_MIRROR * is_meant}".strip()
        )
    voxels = sum(np.bincount(group[plane].ravel(), minlength=count + 1) for plane in pieces)
    assert isinstance(voxels, np.ndarray)
    loose = np.flatnonzero((voxels > 0) & ~endless)[1:]  # the first is the pore space
    if not len(loose):
        return solid
    if not drop:
        smallest = loose[voxels[loose].argmin()]
        place = (np.add(np.unravel_index((pieces == smallest).argmax(), solid.shape), 0.5)) / solid.shape * size
        raise InputError(
            f"the cell is in {len(loose) + endless.sum()} pieces: the smallest loose island lies at "
            f"{show_point(place)}. Loose pieces carry no load: add drop_islands = true to treat them as pores."
        )
    share = voxels[loose].sum() / voxels[1:].sum()
    echo(
        f"Loose islands dropped: {len(loose):,}. They held {voxels[loose].sum():,} voxels, or {share:.2%} of the solid."
    )
    if share > _WARNING_SHARE:
        warn(
            f"{share:.0%} of the solid was in loose islands, which were dropped. Check the threshold between solid and "
            "void."
        )
    return endless[group][pieces]


def _mismatched_axes(solid: Array) -> list[str]:
    """The axes along which the two faces of the cell fit each other clearly worse than neighbouring slices do."""
    mismatched = []
    for name, slices in zip("xyz", (np.moveaxis(solid, axis, 0) for axis in range(solid.ndim)), strict=False):
        areas = np.array([np.count_nonzero(plane) for plane in slices])
        shared = np.array([np.count_nonzero(slices[k] & slices[k - 1]) for k in range(len(slices))])
        smaller = np.minimum(areas, np.roll(areas, 1))
        fits = np.divide(shared, smaller, out=np.ones(len(areas)), where=smaller > 0)
        if len(fits) > 1 and fits[0] < _MISMATCH * np.quantile(fits[1:], 0.05):
            mismatched.append(name)
    return mismatched


def _join_across_faces(pieces: Array, count: int) -> tuple[Array, Array]:
    """The result of `join_pieces` for the labelled pieces of an image."""
    faces = [np.stack([pieces.take(-1, axis), pieces.take(0, axis)], axis=-1) for axis in range(pieces.ndim)]
    pairs = [face[face.all(axis=-1)] for face in faces]
    steps = np.repeat(np.eye(pieces.ndim, dtype=int), list(map(len, pairs)), axis=0)
    return join_pieces(count + 1, np.concatenate(pairs), steps)
