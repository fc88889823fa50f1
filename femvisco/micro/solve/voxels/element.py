"""The trilinear element of a voxel. Its 24 unknowns are ordered by corner, and then by component."""

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.micro.solve.voxels.grid import Grid


def shape_values(grid: Grid, inside: Array) -> Array:
    """The shape function of each corner, (points, 8), at places `inside` a voxel whose sides are 1, (points, 3)."""
    return np.where(grid.corners, inside[:, None], 1 - inside[:, None]).prod(axis=2)


def gradients(grid: Grid) -> Array:
    """The gradients of the shape functions at the eight Gauss points, which are ordered as the corners: (8, 8, 3)."""
    signs = 2 * grid.corners - 1
    factors = (1 + signs[:, None] * signs / np.sqrt(3)) / 2  # the 1D shape functions: (points, corners, axes)
    return factors.prod(axis=2, keepdims=True) / factors * signs / grid.spacing


def strain_operator(grid: Grid) -> Array:
    """The strain of each unknown at the eight Gauss points: (8, 6, 24)."""
    return mandel.strains_of(gradients(grid)).reshape(8, 6, 24)


def pressure_coupling(moduli: Array, swelling: Array) -> Array:
    """The vector c = Cm / (m·Cm), (..., 6), that couples pressure and strain in `femvisco.fem.mixed.pressure`."""
    stress = moduli @ swelling
    return stress / (stress @ swelling)[..., None]


def with_constant_pressure(operator: Array, coupling: Array, swelling: Array) -> Array:
    """The strain operator of a mixed element. It changes the volume at each point so that all have the same pressure.

    For an isotropic material in 3D this is Hughes's B-bar operator (Int. J. Numer. Methods Eng. 15 (1980) 1413-1418).
    """
    return operator - swelling[:, None] * (coupling @ (operator - operator.mean(axis=0)))[:, None]


def with_swelling(operator: Array, swelling: Array) -> Array:
    """The operator with seven more unknowns. They change the volume at the points, but not the volume of the voxel."""
    return np.concatenate([operator, swelling[:, None] * scipy.linalg.hadamard(8)[:, None, 1:]], axis=2)


def stiffness(operator: Array, moduli: Array) -> Array:
    """The element stiffness per unit volume, for operators (..., 8, 6, unknowns) and moduli (..., 6, 6)."""
    return (operator.swapaxes(-1, -2) @ moduli[..., None, :, :] @ operator).mean(axis=-3)
