"""The inverse stiffness of a grid that is filled with one reference material: its discrete Green's operator."""

import copy
import itertools
from typing import Self

import numpy as np
import scipy.fft

from femvisco.arrays import Array
from femvisco.kernels import kernel
from femvisco.laws import mandel
from femvisco.micro.solve.voxels.grid import Grid

# The waves move a stiff phase further than its own stiffness would. If its ghosts do so too, half the iterations do.
_CONTRAST_POWER = 0.72


class Green:
    """The discrete Green's operator, applied in Fourier space.

    Every node has the same neighbours, so the stiffness is a 3×3 matrix for each wave vector. That matrix is real,
    since the element has a centre of symmetry.

    A ghost moves with its node. In addition, it and the node each move by their own force over their own stiffness.
    That is an additive Schwarz method, whose convergence does not depend on the size of the grid either.
    """

    def __init__(self, grid: Grid, element: Array, dtype: type) -> None:
        """`element` is the (24, 24) stiffness of a voxel of the reference material."""
        self._shape = grid.phases.shape
        stencil, blocks = np.zeros((3, 3, 3, 3, 3)), element.reshape(8, 3, 8, 3)
        for a, b in itertools.product(range(8), repeat=2):
            stencil[tuple((grid.corners[b] - grid.corners[a])[grid.axes] + 1)] += blocks[a, :, b]
        frequencies = [*map(np.fft.fftfreq, self._shape[:-1]), np.fft.rfftfreq(self._shape[-1])]
        x, y, z = (np.exp(2j * np.pi * np.outer(f, (-1, 0, 1))) for f in frequencies)
        rows, columns = np.transpose(mandel.PAIRS)
        planes = np.einsum("jb,kc,abce->aejk", y, z, stencil[..., rows, columns], optimize=True).reshape(3, 6, -1)
        inverse = np.empty((6, len(x), planes.shape[2]), dtype)
        for i, wave in enumerate(x):
            with np.errstate(all="ignore"):  # the first wave vector is a translation, which is set to zero below
                inverse[:, i] = _inverted(np.tensordot(wave, planes, axes=1).real)
        inverse[:, 0, 0] = 0.0
        self._inverse = inverse.reshape(6, -1)
        self._homes, self._nodes, self._slopes = grid.homes, np.unique(grid.homes), _squared_slopes(grid)
        # A nearly incompressible material has motions that only its shear modulus resists.
        self._shear = np.median(np.linalg.eigvalsh(element)[6:])
        self._compliances: Array = np.zeros(0, dtype)

    def among(self, stiffnesses: Array) -> Self:
        """The operator for phases that are `stiffnesses` times as stiff as the reference. Only ghosts need to know."""
        green = copy.copy(self)
        if len(self._homes):
            softest = stiffnesses.min()
            diagonal = self._shear * softest * ((stiffnesses / softest) ** _CONTRAST_POWER @ self._slopes + 1e-9)
            diagonal[: len(self._nodes)] *= 2
            green._compliances = (1 / diagonal).astype(self._inverse.dtype)
        return green

    def __call__(self, forces: Array, threads: int = 1) -> Array:
        """The displacements under nodal `forces`, with a mean of zero."""
        if np.iscomplexobj(forces):
            return self(forces.real, threads) + 1j * self(forces.imag, threads)
        if not len(self._homes):
            return self._on_grid(forces, threads)
        size = len(forces) - 3 * len(self._homes)
        nodal, ghosts = forces[:size].reshape(3, -1), forces[size:].reshape(-1, 3)
        moved = self._on_grid(_gathered(nodal, ghosts, self._homes), threads).reshape(3, -1)
        return _with_own_motions(moved, nodal, ghosts, self._homes, self._nodes, self._compliances)

    def _on_grid(self, forces: Array, threads: int) -> Array:
        axes = (2, 3) if self._shape[0] == 1 else (1, 2, 3)
        waves = scipy.fft.rfftn(forces.reshape(3, *self._shape), axes=axes, workers=threads)
        _multiply(self._inverse, waves.reshape(3, -1))
        waves = scipy.fft.ifftn(waves, axes=axes[:-1], overwrite_x=True, workers=threads)  # irfftn would copy them
        return scipy.fft.irfft(waves, self._shape[-1], workers=threads).ravel()


def _squared_slopes(grid: Grid) -> Array:
    """The integral of |∇N|² over each phase, for each node that has a ghost and then for each ghost."""
    rows, wanted = [], np.append(np.unique(grid.homes), grid.count + np.arange(len(grid.homes)))
    for phase, pieces in enumerate(grid.pieces if len(grid.homes) else ()):
        whole = (grid.phases == phase).astype(np.int8)
        for axis in range(3):
            whole += np.roll(whole, 1, axis)
        squares = np.einsum("aip,aip->a", pieces.gradients, pieces.gradients) / 8
        total = np.bincount(pieces.nodes, squares * pieces.weights, grid.count + len(grid.homes))
        total[: grid.count] += whole.ravel() / 3
        rows.append(total[wanted])
    return np.array(rows)


@kernel
def _gathered(nodal: Array, ghosts: Array, homes: Array) -> Array:
    total = nodal.copy()
    for ghost, home in enumerate(homes):
        for i in range(3):
            total[i, home] += ghosts[ghost, i]
    return total


@kernel
def _with_own_motions(moved: Array, nodal: Array, ghosts: Array, homes: Array, nodes: Array, own: Array) -> Array:
    field = np.empty(moved.size + ghosts.size, moved.dtype)
    for i in range(3):
        start = i * moved.shape[1]
        for node in range(moved.shape[1]):
            field[start + node] = moved[i, node]
        for number, node in enumerate(nodes):
            field[start + node] += own[number] * nodal[i, node]
        for ghost, home in enumerate(homes):
            field[moved.size + 3 * ghost + i] = moved[i, home] + own[len(nodes) + ghost] * ghosts[ghost, i]
    return field


def reference_moduli(moduli: Array, weights: Array) -> Array:
    """The weighted geometric mean of the `moduli`, (n, 6, 6), computed from the logarithms of the matrices.

    This is the reference material. Its overall stiffness does not affect conjugate gradients. Only its anisotropy and
    its ratio of bulk to shear modulus matter.
    """
    values, vectors = np.linalg.eigh(moduli)
    logarithms = (vectors * np.log(np.maximum(values, 1e-13 * values[:, -1:]))[:, None]) @ vectors.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(np.average(logarithms, axis=0, weights=weights))
    return (vectors * np.exp(values)) @ vectors.T


def _inverted(entries: Array) -> Array:
    """Invert symmetric 3×3 matrices. The rows of `entries` and of the result are xx, yy, zz, yz, xz and xy."""
    scale = entries[:3].sum(axis=0)
    xx, yy, zz, yz, xz, xy = entries / scale
    cofactors = np.array(
        [yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2, xy * xz - xx * yz, xy * yz - yy * xz, xz * yz - zz * xy]
    )
    return cofactors / (scale * (xx * cofactors[0] + xy * cofactors[5] + xz * cofactors[4]))


@kernel
def _multiply(entries: Array, waves: Array) -> None:
    for k in range(waves.shape[1]):
        x, y, z = waves[0, k], waves[1, k], waves[2, k]
        waves[0, k] = entries[0, k] * x + entries[5, k] * y + entries[4, k] * z
        waves[1, k] = entries[5, k] * x + entries[1, k] * y + entries[3, k] * z
        waves[2, k] = entries[4, k] * x + entries[3, k] * y + entries[2, k] * z
