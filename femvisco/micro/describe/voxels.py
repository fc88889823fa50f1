"""A periodic cell from a label image, with an element for each pixel or voxel."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.fem.grids import grid
from femvisco.micro.describe.structures import Cell, Formulation, Material

_BYTES_PER_NODE = 8_000  # a lower bound: the stiffness matrix and its periodic copy


def voxel_cell(
    labels: Array,
    phases: Mapping[str, Material | None],
    size: Sequence[float] | None,
    degree: int,
    formulation: Formulation = None,
) -> Cell:
    """The cell of `labels`, indexed [x, y(, z)]. A phase of None is pore space; voxels are cubes without `size`."""
    nodes = labels.size * degree**labels.ndim / 3 ** (3 - labels.ndim)
    limits.require_memory(nodes * _BYTES_PER_NODE, f"a cell of {labels.size:,} voxels", "Crop or coarsen the image.")
    if size is not None and (len(size) != labels.ndim or min(size) <= 0):
        raise InputError(f"size = {list(size)} does not fit the image. Give {labels.ndim} positive lengths.")
    present = [str(label) for label in np.unique(labels)]
    listing = f"The image's labels: {', '.join(present[:20])}{', …' * (len(present) > 20)}."
    for label in [label for label in present if label not in phases][:1]:
        raise InputError(f'phases: the label {label} has no material. Give it one, or "void". {listing}')
    for name in [name for name in phases if name not in present][:1]:
        raise InputError(f'phases: "{name}" has a material but is not a label. Remove it. {listing}')
    solids = {name: material for name, material in phases.items() if material is not None}
    if not solids:
        raise InputError('phases: all of them are "void". Give a material to at least one.')

    extent = np.array(size or np.divide(labels.shape, labels.shape[0]), float)
    shape = "quadrilateral" if labels.ndim == 2 else "hexahedron"
    mesh, _ = grid(labels.shape, shape, lambda index: index / labels.shape * extent)
    solid = np.isin(labels.ravel(), [int(name) for name in solids])
    groups = {name: np.flatnonzero(labels.ravel()[solid] == int(name)) for name in solids}
    mesh = dataclasses.replace(mesh, cells=mesh.cells[solid], cell_groups=groups).without_unused_points()
    return Cell(mesh, solids, degree, np.array([0 * extent, extent]), formulation)
