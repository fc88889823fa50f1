"""The product of an image's stiffness with a vector, in loops that use vector instructions.

The eight corner values of one component are first turned into eight modes: their sum, their differences along each
axis, and the differences of those differences (a Walsh-Hadamard transform). Modes of different order do no work on each
other, so the stiffness of an isotropic element has only 45 nonzero entries between modes, instead of 576. Each entry
then needs one loop over a line of voxels.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.kernels import inlined, kernel

_LINE = 256  # voxels at a time, so that all their modes stay in the processor's cache


class Modal(NamedTuple):
    """The voxel stiffness of all phases as a sparse matrix between modes. Field f has the modes 8f to 8f + 7.

    Attributes:
        starts: Where the entries of each phase begin.
        rows, columns, values: The entries. Column 0 is a translation, which has no stiffness, so it holds the load.
    """

    starts: Array
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrices: Array, loads: Array, dtype: type) -> Self:
        """Convert dense matrices, (phases, modes, modes), and loads, (phases, modes).

        If they are complex, the real and imaginary parts become separate fields.
        """
        if np.iscomplexobj(matrices):
            matrices = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
            loads = np.hstack([loads.real, loads.imag])
        matrices = matrices.copy()
        matrices[:, :, 0] = loads
        phases, rows, columns = np.nonzero(matrices)
        starts = np.searchsorted(phases, np.arange(len(matrices) + 1))
        return cls(starts, rows.copy(), columns.copy(), matrices[phases, rows, columns].astype(dtype))


def in_modes(operator: Array) -> Array:
    """Convert a strain operator on corners and n further unknowns, (..., 24 + n), to modes, (..., 8 (3 + n))."""
    modes = np.zeros((*operator.shape[:-1], operator.shape[-1] - 21, 8))
    modes[..., :3, :] = (
        operator[..., :24].reshape(*operator.shape[:-1], 8, 3).swapaxes(-1, -2) @ scipy.linalg.hadamard(8) / 8
    )
    modes[..., :3, 0] = 0.0
    modes[..., 3:, 0] = operator[..., 24:]
    return modes.reshape(*operator.shape[:-1], -1)


@kernel
def multiply(stiffness: Modal, phases: Array, fields: Array, width: int, forces: Array, sums: Array) -> None:
    """Add the product of `stiffness` and `fields` to `forces`.

    Args:
        stiffness: The stiffness of a voxel of each phase.
        phases: The phase of each voxel, or −1 for a pore; (nx, ny, nz).
        fields: The vector, (fields, nx, ny, nz). A voxel's lowest corner has the voxel's own index.
        width: The fields come in groups of this size. In each, the first three are nodal, and any others belong to the
            voxel.
        forces: The result, with the shape of `fields`.
        sums: The sum of each mode over each phase is added to this array, (phases, modes). It may have no columns.
    """
    count, nx, ny, nz = fields.shape
    # A line is a few rows along z. Each ends with a copy of its first node, so that neighbours lie at fixed offsets.
    stride, most = nz + 1, min(ny, max(1, _LINE // nz))
    modes = np.zeros((8 * count, most * stride), forces.dtype)
    results = np.zeros_like(modes)
    planes = np.zeros((2, (most + 1) * stride + 1), forces.dtype)
    corners = np.zeros((4, (most + 2) * stride + 2), forces.dtype)
    line, mask = np.full(most * stride, -1, np.int32), np.zeros(most * stride, forces.dtype)
    present = np.zeros(len(stiffness.starts), np.bool_)
    for i in range(nx):
        for j in range(0, ny, most):
            rows = min(most, ny - j)
            length = rows * stride
            present[:] = False
            for row in range(rows):
                for k in range(nz):
                    line[row * stride + k] = phases[i, j + row, k]
                    present[phases[i, j + row, k] + 1] = True
            if not present[1:].any():
                continue

            for f in range(count):
                nodal = f % width < 3
                for side in range(1 + nodal):
                    for row in range(rows + nodal):
                        _read_row(fields[f, (i + side) % nx, (j + row) % ny], planes[side, row * stride :])
                if nodal:
                    _to_modes(planes, stride, length, modes[8 * f : 8 * f + 8])
                else:
                    _read_row(planes[0, : length - 1], modes[8 * f])
            modes[0] = 1.0

            results[:] = 0.0
            for phase in range(len(present) - 1):
                if not present[phase + 1]:
                    continue
                for k in range(length):
                    mask[k] = line[k] == phase
                for entry in range(stiffness.starts[phase], stiffness.starts[phase + 1]):
                    value, source, target = stiffness.values[entry], stiffness.columns[entry], stiffness.rows[entry]
                    _add_product(value, mask, modes[source], results[target], length)
                for mode in range(sums.shape[1]):
                    sums[phase, mode] += _dot(mask, modes[mode], length)

            for f in range(count):
                if f % width < 3:
                    _to_nodes(results[8 * f : 8 * f + 8], stride, length, corners, planes)
                    for side in range(2):
                        for row in range(rows + 1):
                            _add_row(planes[side, row * stride :], forces[f, (i + side) % nx, (j + row) % ny])
                else:
                    for row in range(rows):
                        _add_row(results[8 * f, row * stride :], forces[f, i, j + row])


@inlined
def _read_row(row: Array, padded: Array) -> None:
    for k in range(len(row)):
        padded[k] = row[k]
    padded[len(row)] = row[0]


@inlined
def _add_row(padded: Array, row: Array) -> None:
    for k in range(len(row)):
        row[k] += padded[k]
    row[0] += padded[len(row)]


@inlined
def _add_product(value: float, mask: Array, source: Array, target: Array, length: int) -> None:
    for k in range(length):
        target[k] += value * mask[k] * source[k]


@inlined
def _dot(mask: Array, values: Array, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += mask[k] * values[k]
    return total


@inlined
def _hadamard(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel
def _to_modes(planes: Array, stride: int, length: int, modes: Array) -> None:
    for side in range(2):
        a, b, c, d = planes[side], planes[side, 1:], planes[side, stride:], planes[side, stride + 1 :]
        p, q, r, s = modes[4 * side], modes[4 * side + 1], modes[4 * side + 2], modes[4 * side + 3]
        for k in range(length):
            p[k], q[k], r[k], s[k] = _hadamard(a[k], b[k], c[k], d[k])
    _across(modes, length)


@kernel
def _to_nodes(modes: Array, stride: int, length: int, corners: Array, planes: Array) -> None:
    """The transpose of `_to_modes`. Each corner's forces are first put where its nodes are, and then added up."""
    _across(modes, length)
    for side in range(2):
        a, b, c, d = corners[0], corners[1, 1:], corners[2, stride:], corners[3, stride + 1 :]
        p, q, r, s = modes[4 * side], modes[4 * side + 1], modes[4 * side + 2], modes[4 * side + 3]
        for k in range(length):
            a[k], b[k], c[k], d[k] = _hadamard(p[k], q[k], r[k], s[k])
        for k in range(length, length + stride):
            a[k] = b[k] = 0.0
        a, b, c, d, plane = corners[0], corners[1], corners[2], corners[3], planes[side]
        for k in range(length + stride):
            plane[k] = (a[k] + b[k]) + (c[k] + d[k])


@inlined
def _across(modes: Array, length: int) -> None:
    for mode in range(4):
        near, far = modes[mode], modes[mode + 4]
        for k in range(length):
            near[k], far[k] = near[k] + far[k], near[k] - far[k]
