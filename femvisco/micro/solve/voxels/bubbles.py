"""The `femvisco.micro.solve.hierarchical` estimate for an image. Each edge of a voxel gets a quadratic bubble."""

import functools
import itertools
from collections.abc import Container, Mapping

import numpy as np
from scipy.ndimage import convolve1d

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.micro.solve.hierarchical import FACTORS, compressible, released
from femvisco.micro.solve.voxels import element
from femvisco.micro.solve.voxels.grid import Grid
from femvisco.micro.solve.voxels.interfaces import CORNERS
from femvisco.threads import in_threads, usable_threads

_SLAB, _MOST = 2**12, 2**19  # voxels at a time; and the most in all, beyond which evenly spaced slabs are a sample


def missing_energy(grid: Grid, moduli: Array, fluctuations: Array, strains: Array, *, mixed: bool) -> Array:
    """The energy that the bubbles release, for the `fluctuations`, (loads, 3, *voxels), under the mean `strains`."""
    plain, flat = element.strain_operator(grid), len(grid.shape) == 2
    edges, bubbles = _bubbles(grid, flat)
    couplings = element.pressure_coupling(moduli, grid.swelling) * mixed
    operators = np.array([element.with_constant_pressure(plain, own, grid.swelling) for own in couplings])
    # For each phase: the forces of the 24 displacements and of each load, and then the stiffness of each bubble.
    operators = np.concatenate([operators, np.broadcast_to(strains, (*operators.shape[:2], *strains.shape))], axis=3)
    forces = np.einsum("qsei,pst,pqtu->peiu", bubbles, moduli, operators, optimize=True) / 8
    blocks = np.einsum("qsei,pst,qtej->peij", bubbles, compressible(moduli), bubbles, optimize=True) / 8
    scale, count = np.abs(blocks).max(), strains.shape[1]
    tables = np.concatenate([forces, blocks], axis=3).reshape(len(moduli), 3 * len(edges), -1) / scale
    pressures = np.einsum("ps,psu->pu", moduli @ mandel.IDENTITY, operators.mean(axis=1)) / (3 * scale)
    of_pressure = np.einsum("qsei,s->ei", bubbles, mandel.IDENTITY).reshape(-1, 1, 1) / 8

    def in_piece(cuts: Mapping[int, Array]) -> Array:
        """The energy of the edges in these planes of some axes. They also need the voxels of the plane before."""
        phases, nodes = grid.phases, fluctuations
        for axis, planes in cuts.items():
            phases = np.take(phases, np.arange(planes[0] - 1, planes[-1] + 1), axis, mode="wrap")
            nodes = np.take(nodes, np.arange(planes[0] - 1, planes[-1] + 2), 2 + axis, mode="wrap")
        but_last = [slice(-1 if axis in cuts else None) for axis in range(3)]
        but_first = [slice(int(axis in cuts), None) for axis in range(3)]
        corners = np.array([np.roll(nodes, -corner, (2, 3, 4))[..., *but_last] for corner in CORNERS])
        corners = corners.swapaxes(1, 2).reshape(24, count, -1)
        found = np.zeros((3 * len(edges), count + 3, phases.size), corners.dtype)
        for phase in np.unique(phases[phases >= 0]):
            members, table = np.flatnonzero(phases == phase), tables[phase].astype(corners.dtype)
            own, moved = np.repeat(table[:, 24:, None], len(members), axis=2), corners.take(members, axis=2)
            own[:, :count] += np.tensordot(table[:, :24], moved, axes=1)
            if mixed:
                pressure = np.tensordot(pressures[phase, :24], moved, axes=1) + pressures[phase, 24:, None]
                own[:, :count] += of_pressure * (_smoothed(pressure, phases == phase, cuts) - pressure)
            found[:, :, members] = own
        found, total = found.reshape(len(edges), 3, count + 3, *phases.shape), np.zeros((count, count))
        for _, group in itertools.groupby(zip(edges, found, strict=True), lambda pair: pair[0][0]):
            summed = sum(np.roll(own, corner, (2, 3, 4))[..., *but_first] for (_, corner), own in group)
            rows = np.moveaxis(np.reshape(summed, (3, count + 3, -1)), 2, 0).astype(float)
            total += released(rows[:, :, :count], rows[:, :, count:])
        return total

    length = grid.phases.shape[flat]
    slabs = np.array_split(np.arange(length), max(1, min(length // 6, grid.count // _SLAB)))
    slabs = slabs[:: max(1, min(grid.count // _MOST, len(slabs) // 8))]
    pieces, width = [{int(flat): planes} for planes in slabs], grid.phases.shape[flat + 1]
    # A slab of wide planes is cut across too, since each of its voxels needs 5 kB.
    if (parts := min(width // 16, len(slabs[0]) * grid.count // (length * _SLAB))) > 1:
        pieces = [slab | {flat + 1: rows} for slab in pieces for rows in np.array_split(np.arange(width), parts)]
    total = sum(in_threads([functools.partial(in_piece, cuts) for cuts in pieces], usable_threads()))
    return FACTORS["box"] * scale * np.asarray(total) * length / sum(map(len, slabs)) / grid.count


def _smoothed(values: Array, members: Array, cut_axes: Container[int]) -> Array:
    """Average rows of values at the `members` of a piece over the neighbours among them."""
    fields = np.zeros((len(values) + 1, *members.shape))
    fields[:-1, members], fields[-1] = values, members
    for axis in range(3):
        fields = convolve1d(fields, [1, 2, 1], axis + 1, mode="constant" if axis in cut_axes else "wrap")
    return fields[:-1, members] / fields[-1, members]


def _bubbles(grid: Grid, flat: bool) -> tuple[list[tuple[int, Array]], Array]:
    """The edges of a voxel, each as an axis of the arrays and its first corner; and the strains of their bubbles.

    The strains are at the Gauss points, (8, 6, edges, 3).
    """
    edges = [(axis, number) for axis in range(flat, 3) for number in np.flatnonzero(CORNERS[:, axis] == 0)]
    places, shapes = 0.5 + (grid.corners - 0.5) / np.sqrt(3), element.gradients(grid)
    values, slopes = element.shape_values(grid, places), np.empty((8, len(edges), 3))
    for edge, (axis, corner) in enumerate(edges):
        along, x = grid.axes[axis], places[:, grid.axes[axis], None]
        slopes[:, edge] = 4 * x * shapes[:, corner]  # the bubble is 4 x N
        slopes[:, edge, along] += 4 * values[:, corner] / grid.spacing[along]
    return [(axis, CORNERS[number]) for axis, number in edges], mandel.strains_of(slopes)
