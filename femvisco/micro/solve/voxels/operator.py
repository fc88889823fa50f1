"""The stiffness of an image with linear phases, and its preconditioner, as functions of whole vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.micro.solve.voxels import element
from femvisco.micro.solve.voxels.gauss import GaussPoints
from femvisco.micro.solve.voxels.green import Green, reference_moduli
from femvisco.micro.solve.voxels.grid import Grid
from femvisco.micro.solve.voxels.product import Modal, in_modes, multiply


class Stiffness(NamedTuple):
    """The stiffness of the phases, and a uniform stress in each, as `Elements.forces` needs them.

    Attributes:
        voxels: Both, for the whole voxels.
        tangents: For the pieces of cut voxels, the real part of the moduli and any imaginary part, as in gauss.c.
        stresses: The stresses for the pieces, if there are any.
    """

    voxels: Modal
    tangents: Array
    stresses: Array | None

    @property
    def dtype(self) -> np.dtype:
        """The precision."""
        return self.tangents.dtype


class Elements:
    """The elements of all voxels. Forces and energies are per unit volume of the cell.

    A mixed element (`femvisco.fem.mixed`) needs no further unknowns if the `pressure_coupling` of each phase is the
    same at all times. That is true for elastic phases and, in 3D, for isotropic ones. Otherwise, the nodal values of a
    vector are followed by seven values for each voxel. The pieces of cut voxels do without them.

    Attributes:
        size: The length of a vector.
        on_grid: How many of its entries come before the ghosts.
    """

    def __init__(self, grid: Grid, phases: Sequence[Relaxation], *, mixed: bool) -> None:
        self.grid, self.mixed, self._plain = grid, mixed, element.strain_operator(grid)
        couplings = [_couplings(phase, grid.swelling) for phase in phases]
        operators = [self._operator(coupling[0]) for coupling in couplings]
        if mixed and any(np.ptp(coupling, axis=0).max() > 1e-9 for coupling in couplings):
            operators = [element.with_swelling(operator, grid.swelling) for operator in operators]
        self._operators = np.array(operators)
        self._modal = in_modes(self._operators)
        self._mean = _without_rounding(self._modal[0].mean(axis=0), np.abs(self._modal[0]).max())
        self._width = self._modal.shape[-1] // 8
        self.on_grid = self._width * grid.count
        self.size = self.on_grid + 3 * len(grid.homes)
        self._pieces = GaussPoints(grid, [x[0] for x in couplings] if mixed else None, self._width)
        self._integrals = np.array([own.integrals(grid.count + len(grid.homes)) for own in grid.pieces]) / grid.count

    def matrices(self, moduli: Array) -> Array:
        """The stiffness of a voxel of each phase."""
        return element.stiffness(self._operators, moduli) / self.grid.count

    def stiffness(self, moduli: Array, dtype: type, stresses: Array | None = None) -> Stiffness:
        """The stiffness in the form that `forces` needs, with the load from uniform `stresses` in the phases."""
        matrices = element.stiffness(self._modal, moduli)
        roots = np.sqrt(np.abs(np.einsum("pii->pi", matrices)))
        matrices = _without_rounding(matrices, roots[:, :, None] * roots[:, None, :])
        loads = (np.zeros_like(moduli[:, 0]) if stresses is None else stresses) @ self._mean
        parts = np.array([moduli.real, moduli.imag] if np.iscomplexobj(moduli) else [moduli]) / (8 * self.grid.count)
        tangents: Array = np.repeat(parts[..., *np.tril_indices(6), None], 8, axis=-1).astype(dtype, order="C")
        return Stiffness(Modal.of(matrices / self.grid.count, loads / self.grid.count, dtype), tangents, stresses)

    def forces(self, stiffness: Stiffness, fluctuation: Array, strains: Array | None = None) -> Array:
        """The nodal forces of a fluctuation, in the precision of `stiffness`.

        A complex fluctuation may also be given as two rows, its real and imaginary parts. The forces are then two rows
        too. If `strains`, (phases, 6), is given, it is filled with the integral of the fluctuation's strain over each
        phase.
        """
        if np.iscomplexobj(fluctuation):
            real, imaginary = self.forces(stiffness, np.array([fluctuation.real, fluctuation.imag]), strains)
            return real + 1j * imaginary
        grid, rows = self.grid, fluctuation.reshape(-1, self.size)
        fields = np.ascontiguousarray(rows[:, : self.on_grid]).reshape(-1, *grid.phases.shape)
        forces = np.zeros(rows.shape, stiffness.dtype)
        on_grid = np.ascontiguousarray(forces[:, : self.on_grid])
        sums = np.zeros((len(grid.fractions), 0 if strains is None else 8 * len(fields)))
        multiply(stiffness.voxels, grid.phases, fields, self._width, on_grid.reshape(fields.shape), sums)
        if not np.may_share_memory(on_grid, forces):
            forces[:, : self.on_grid] = on_grid
        if strains is not None:
            parts = sums.reshape(len(sums), -1, 8 * self._width) @ self._mean.T / grid.count
            parts += np.array([[self._strain_in(own, row) for row in rows] for own in self._integrals] or 0.0)
            strains[:] = parts[:, 0] if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]
        if grid.pieces:
            self._add_pieces(stiffness, np.ascontiguousarray(rows, stiffness.dtype), forces)
        return forces.reshape(fluctuation.shape)

    def _add_pieces(self, stiffness: Stiffness, rows: Array, forces: Array) -> None:
        count, tangents = self.grid.count, stiffness.tangents
        terms = [(tangents[0], part, part) for part in range(len(rows))]
        terms += [(-tangents[1], 1, 0), (tangents[1], 0, 1)] if len(tangents) > 1 else []
        for phase, volumes in enumerate(self._pieces.volumes):
            for own, source, target in terms:
                if own[phase].any():
                    arrays = own[phase], None, rows[source], forces[target]
                    self._pieces.call("add_product", phase, slice(0, len(volumes)), own.dtype, 0, 0.0, *arrays)()
        if stiffness.stresses is not None:
            for row, stresses in zip(forces, (stiffness.stresses.real, stiffness.stresses.imag), strict=False):
                loads = np.einsum("pij,pjn->in", mandel.to_matrix(stresses), self._integrals)
                row[: 3 * count] += loads[:, :count].ravel()
                row[self.on_grid :] += loads[:, count:].T.ravel()

    def _strain_in(self, integrals: Array, row: Array) -> Array:
        """The integral of a fluctuation's strain over the pieces with these `integrals`."""
        count = self.grid.count
        gradient = integrals[:, :count] @ row[: 3 * count].reshape(3, -1).T
        gradient += integrals[:, count:] @ row[self.on_grid :].reshape(-1, 3)
        return mandel.from_matrix(gradient)

    def reference(self, moduli: Array) -> Array:
        """The stiffness of a voxel of the reference material, which is a mean of the phases."""
        between = reference_moduli(moduli, self.grid.fractions)
        operator = self._operator(element.pressure_coupling(between, self.grid.swelling))
        return element.stiffness(operator, between) / self.grid.count

    def _operator(self, coupling: Array) -> Array:
        return element.with_constant_pressure(self._plain, coupling, self.grid.swelling) if self.mixed else self._plain


class Preconditioner:
    """The Green's operator of the reference material, for phases with the real `moduli`.

    Attributes:
        flexibility: The largest factor by which any phase is softer than the reference material.
    """

    def __init__(self, elements: Elements, moduli: Array, dtype: type, threads: int) -> None:
        reference, matrices, grid = elements.reference(moduli), elements.matrices(moduli), elements.grid
        self._own = slice(3 * grid.count, elements.on_grid)
        values, vectors = np.linalg.eigh(reference)
        deformations = vectors[:, 6:] / np.sqrt(values[6:])  # without the rigid motions
        ratios = np.linalg.eigvalsh(deformations.T @ matrices[:, :24, :24] @ deformations)
        self._green, self._threads = Green(grid, reference, dtype).among(np.median(ratios, axis=1)), threads
        self.flexibility = 1 / max(ratios.min(), 1e-15 * ratios.max())
        self._compliance: Array | None = None  # for the voxels' own unknowns, which are only weakly coupled
        if elements.on_grid > 3 * grid.count:
            by_phase = np.append(np.median(ratios, axis=1) / matrices[:, -1, -1], 0.0)
            self._compliance = by_phase.astype(dtype)[grid.phases.ravel()]

    def __call__(self, forces: Array) -> Array:
        if self._compliance is None:
            return self._green(forces, self._threads)
        nodal, ghosts = np.split(self._green(np.delete(forces, self._own), self._threads), [self._own.start])
        return np.concatenate([nodal, (self._compliance * forces[self._own].reshape(7, -1)).ravel(), ghosts])


def _without_rounding(values: Array, scale: Array) -> Array:
    """Set values that are only rounding errors to exactly zero, so that the product skips them."""
    return np.where(np.abs(values) > 1e-15 * scale, values, 0.0)


def _couplings(phase: Relaxation, swelling: Array) -> Array:
    """The `pressure_coupling` of each spring and dashpot of a phase that resists a change of volume."""
    parts = np.concatenate([[phase.long_term, phase.viscosity], phase.branches])
    resisting = swelling @ parts @ swelling > 1e-12 * np.trace(parts, axis1=1, axis2=2)
    return element.pressure_coupling(parts[resisting] if resisting.any() else np.eye(6)[None], swelling)
