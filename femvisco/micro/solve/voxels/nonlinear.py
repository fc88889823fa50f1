"""The cell problem of an image whose phases have any laws, solved without a mesh or a sparse matrix.

Each Newton step is solved roughly by conjugate gradients (an inexact Newton method; Dembo, Eisenstat and Steihaug, SIAM
J. Numer. Anal. 19 (1982) 400-408). They work in single precision, which halves the memory that each iteration reads.
The forces are computed in double precision, so that does not limit the accuracy.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws import mandel
from femvisco.laws.blocks import BlockStep, to_blocks, to_rows
from femvisco.laws.estimates import instant_of
from femvisco.laws.interface import Law
from femvisco.micro.solve.equilibrium import CellLaw, StepEquations
from femvisco.micro.solve.voxels import element
from femvisco.micro.solve.voxels.cg import conjugate_gradients
from femvisco.micro.solve.voxels.gauss import GaussPoints
from femvisco.micro.solve.voxels.green import Green
from femvisco.micro.solve.voxels.grid import Grid
from femvisco.native import address
from femvisco.threads import in_threads, usable_threads

_BATCH, _PYTHON_BATCH = 256, 2048  # elements at a time: so that their tangents stay in the cache, or to make few calls
_FORCING = 0.1  # the share of a Newton step's energy that may be left as its error
_MOST_CONTRAST = 3e3  # for single precision
_STATE_COPIES = 4  # the old state, a guess, the iterate and the result


class VoxelLaw(CellLaw):
    """A `Grid` with a trilinear element in each voxel. The unknowns are its displacements, in its unit.

    In a mixed cell, the strain is that of `element.with_constant_pressure` for each phase at rest. The states of a
    phase are stored as blocks (`femvisco.laws.blocks`), with one block for each element.
    """

    def __init__(self, grid: Grid, laws: Sequence[Law], *, mixed: bool) -> None:
        self.grid, self.laws, self.mixed = grid, list(laws), mixed
        limits.require_memory(self.step_bytes, f"a step of {self.grid.count:,} voxels", "Crop or coarsen the image.")
        at_rest = [_instantaneous(law) for law in laws]
        self.modulus = max(np.abs(moduli).max() for moduli in at_rest)
        self._couplings = [element.pressure_coupling(moduli, self.grid.swelling) for moduli in at_rest]
        self.gauss = GaussPoints(self.grid, self._couplings if self.mixed else None)
        self.coordinates, self.weight = 3 * (grid.count + len(grid.homes)), 1 / (8 * grid.count)
        self.weights = np.repeat(self.weight * np.concatenate(self.gauss.volumes), 8)
        ends = np.cumsum([0, *map(len, self.gauss.volumes)]).tolist()
        self._ranges = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.points = [np.arange(8 * own.start, 8 * own.stop, dtype=np.int32) for own in self._ranges]
        self.green = functools.lru_cache(maxsize=6)(self._green)
        self._set_up_laws()

    def _set_up_laws(self) -> None:
        super()._set_up_laws()
        self.steps = [BlockStep(law) for law in self.laws]

    @property
    def step_bytes(self) -> float:
        """About how much memory one step needs."""
        per_point = [_STATE_COPIES * 8 * law.state_size + (0 if law.linear else 4 * 21) for law in self.laws]
        pieces = sum(
            own.gradients.nbytes + 8 * len(own.volumes) * x for own, x in zip(self.grid.pieces, per_point, strict=False)
        )
        return float(self.grid.count * (8 * self.grid.fractions @ per_point + 400) + pieces)

    def equations(self, old: Array, start: Array, dt: float) -> StepEquations:
        return _VoxelEquations(self, old, start, dt)

    def blocks_of(self, phase: int, states: Array) -> Array:
        """The states of one phase as blocks. The result is a view of the states of all phases."""
        own = states[self.offsets[phase] : self.offsets[phase + 1]]
        return own.reshape(len(self.points[phase]) // 8, self.laws[phase].state_size, 8)

    def states_of(self, phase: int, states: Array) -> Array:
        return to_rows(self.blocks_of(phase, states))

    def local_strain(self, strain: Array, fluctuation: Array) -> Array:
        return self._strains(np.arange(len(self.weights) // 8), strain, fluctuation)

    def strains_at(self, points: Array, fluctuations: Array) -> Array:
        elements, place = np.unique(points // 8, return_inverse=True)
        strains, rows = self._strains(elements, np.zeros((len(fluctuations), 6)), fluctuations), 8 * place + points % 8
        return strains if np.array_equal(rows, np.arange(strains.shape[1])) else strains[:, rows]

    def _strains(self, elements: Array, means: Array, fluctuations: Array) -> Array:
        """The strains at the points of some `elements`, which must be sorted."""
        blocks, field = np.empty((len(means), len(elements), 6, 8)), np.empty(self.coordinates + 6)
        members = [slice(*np.searchsorted(elements, (own.start, own.stop))) for own in self._ranges]
        for mean, fluctuation, out in zip(means, fluctuations, blocks, strict=True):
            field[:-6], field[-6:] = fluctuation, mean
            for phase, (own, rows) in enumerate(zip(self._ranges, members, strict=True)):
                self.gauss.strains(phase, elements[rows].astype(np.int64) - own.start, field, out[rows])
        return blocks.swapaxes(2, 3).reshape(len(means), -1, 6)

    def nodal_forces(self, stress: Array) -> Array:
        forces = np.zeros((len(stress), self.coordinates + 6))
        for rows, own in zip(stress, forces, strict=True):
            blocks = np.ascontiguousarray(to_blocks(rows), float)
            for phase, elements in enumerate(self._ranges):
                self.gauss.add_forces(phase, slice(0, elements.stop - elements.start), blocks[elements], own)
        return self.weight * forces[:, :-6]

    def shapes(self, y: Array) -> tuple[Any, Any]:
        grid, dimension, counts = self.grid, y.shape[1], np.array(self.grid.shape)
        assert not grid.pieces, "a resolved run has the image of its particles"
        lengths = grid.size / grid.size[0]
        inside = np.zeros((len(y), 3))
        index, inside[:, :dimension] = np.divmod(np.clip(y / lengths, 0, 1 - 1e-12) * counts, 1.0)
        nodes = np.ravel_multi_index((index.astype(int)[:, None] + grid.corners[:, :dimension]).T, counts, "wrap").T
        columns = (nodes[:, :, None] + grid.count * np.arange(3)).reshape(len(y), 1, 24)

        def operator(values: Array) -> Any:
            rows = np.arange(values.size) // 24
            entries = values.ravel(), (rows, np.broadcast_to(columns, values.shape).ravel())
            return aslinearoperator(scipy.sparse.csr_array(entries, shape=(values.size // 24, self.coordinates)))

        unit = np.eye(dimension, 3) * lengths[0] / counts[0] / grid.spacing[0]
        nodal = np.einsum("na,di->ndai", element.shape_values(grid, inside), unit).reshape(len(y), dimension, 24)
        corners = grid.corners_of(np.flatnonzero(grid.phases >= 0))
        solid = np.bincount(corners.ravel(), minlength=grid.count) / corners.size
        mean = aslinearoperator(np.tile(unit, (len(y), 1))) @ aslinearoperator(np.kron(np.eye(3), solid[None]))
        # The strain is extended from the Gauss points by the element's own shape functions.
        at_points = element.shape_values(grid, 0.5 + math.sqrt(3) * (inside - 0.5))
        operators = np.array([self.strain_operator(coupling) for coupling in self._couplings])
        strain, phases = np.zeros((len(y), 6, 24)), grid.phases.ravel()[nodes[:, 0]]
        for phase, own in enumerate(operators):
            strain[phases == phase] = np.tensordot(at_points[phases == phase], own, axes=1)
        return operator(nodal) - mean, operator(strain)

    def strain_operator(self, coupling: Array) -> Array:
        """The `element.strain_operator` of a voxel whose phase has this `element.pressure_coupling`."""
        plain = element.strain_operator(self.grid)
        return element.with_constant_pressure(plain, coupling, self.grid.swelling) if self.mixed else plain

    def _green(self, ratio: float, dtype: type) -> Green:
        """The Green's operator of an isotropic material with 2G = 1 and 3K = `ratio`."""
        moduli = mandel.DEVIATORIC + ratio * mandel.VOLUMETRIC
        operator = self.strain_operator(element.pressure_coupling(moduli, self.grid.swelling))
        return Green(self.grid, element.stiffness(operator, moduli), dtype)


def _instantaneous(law: Law) -> Array:
    """The tangent at rest in a very short step. For a law that has none, an isotropic one."""
    with suppress(ConvergenceError):
        if (moduli := law.tangent_at_rest(instant_of([law]).length))[:3, :3].sum() > 0:
            return moduli
    return np.eye(6)


class _VoxelEquations(StepEquations):
    """The tangents are stored in units of the law's `modulus`. A linear phase has one for all its voxels."""

    def __init__(self, law: VoxelLaw, old: Array, start: Array, dt: float) -> None:
        self._law, self._old, self.state, self._dt = law, np.ascontiguousarray(old), np.array(start), dt
        self._threads = law.gauss.threads(usable_threads())
        self._uniform = {
            phase: np.repeat(own.tangent_at_rest(dt)[:, :, None], 8, axis=2)
            for phase, own in enumerate(law.laws)
            if own.linear
        }
        self._flexibility, self._scale = 1.0, 1 / law.modulus
        self._allocate(np.float32)

    def _allocate(self, dtype: type) -> None:
        self._dtype, self._tangents = dtype, list[tuple[Array, Array | None]]()
        for phase, (own, points) in enumerate(zip(self._law.laws, self._law.points, strict=True)):
            count = 1 if phase in self._uniform else len(points) // 8
            skew: Array | None = None if own.has_symmetric_tangent else np.empty((count, 15, 8), dtype)
            self._tangents.append((np.empty((count, 21, 8), dtype), skew))

    def evaluate(self, field: Array, rate: Array | None) -> Array:
        law, threads = self._law, self._threads if self._law.thread_safe else 1
        jobs = [functools.partial(self._evaluate, thread, threads, field, rate) for thread in range(threads)]
        forces, sums = (sum(parts[1:], parts[0]) for parts in zip(*in_threads(jobs, threads), strict=True))
        self.energy, self.stiffness = law.weight * sums[:, :2].sum(axis=0)
        counts = np.array([8 * volumes.sum() for volumes in law.gauss.volumes])
        trace, bulk, twist = (sums[counts > 0, 1:] / counts[counts > 0, None]).T * self._scale
        self._shears = np.zeros(len(counts))
        self._shears[counts > 0] = shear = np.maximum((trace - bulk / 3) / 5, 1e-14 * np.abs(trace).max() + 1e-300)
        bulk = np.maximum(bulk / 3, 1e-3 * shear)
        self._skew = math.sqrt(np.max(twist / self._scale / shear**2))
        # The reference material is as soft as the softest phase. Only its ratio of bulk to shear matters.
        ratio = np.average(np.log2(bulk / shear), weights=counts[counts > 0])
        self._shear, self._ratio = shear.min(), 2.0 ** np.round(ratio) if np.isfinite(ratio) else 1.0
        fits = max(bulk.max(), shear.max()) < _MOST_CONTRAST * shear.min() and 1e-10 < shear.min() < 1e10
        if self._dtype is np.float32 and np.isfinite(ratio) and not fits:
            self._allocate(np.float64)
            return self.evaluate(field, rate)
        return law.weight * forces

    def _evaluate(self, thread: int, threads: int, field: Array, rate: Array | None) -> tuple[Array, Array]:
        """The forces of one thread's voxels, and the sums of ``store`` over each phase."""
        law, gauss = self._law, self._law.gauss
        longest = min(len(law.weights) // 8, _BATCH if law.thread_safe else _PYTHON_BATCH)
        forces, sums = np.zeros(len(field)), np.zeros((len(law.laws), 4))
        vectors, matrices = np.empty((3, longest, 6, 8)), np.empty((longest, 36, 8))
        for phase, own in gauss.batches(thread, threads, longest):
            count, is_uniform = own.stop - own.start, phase in self._uniform
            strain, stress = gauss.strains(phase, own, field, vectors[0, :count]), vectors[1, :count]
            speed = None if rate is None else gauss.strains(phase, own, rate, vectors[2, :count])
            old, new = law.blocks_of(phase, self._old)[own], law.blocks_of(phase, self.state)[own]
            law.steps[phase](self._dt, strain, speed, old, new, stress, new, None if is_uniform else matrices[:count])
            gauss.add_forces(phase, own, stress, forces)
            stored = (x if x is None or is_uniform else x[own] for x in self._tangents[phase])
            arrays = stress, self._uniform.get(phase, matrices), *stored, sums[phase]
            gauss.call("store", phase, own, self._dtype, not is_uniform, self._scale, *arrays)()
        return forces, sums

    def correction(self, unbalanced: Array, free: list[int], negligible: float, damping: float) -> Array:
        return self._solve(unbalanced, free, negligible / 4, _FORCING, damping)

    def work_of(self, unbalanced: Array, free: list[int]) -> float:
        if not (size := np.abs(unbalanced).max()):
            return 0.0
        forces = (unbalanced / size).astype(self._dtype)
        return self._flexibility * float(forces @ self._preconditioner(free)(forces)) * size**2 * self._scale

    def effective_tangent(self, error: float) -> Array:
        product, columns = self._product(list(range(6)), 0.0, True), []
        for component in range(6):
            field: Array = np.zeros(self._law.coordinates + 6, self._dtype)
            field[component - 6] = 1.0
            for _ in range(3):  # a single solve would keep the rounding of the large forces in the stiff phases
                forces = -product(field).astype(float) / self._scale
                stiffness, forces[-6:] = abs(forces[component - 6]), 0.0
                field += self._solve(forces, [], error**2 * stiffness, 1e-8, 0.0)
            columns.append(product(field)[-6:].astype(float) / self._scale)
        return np.column_stack(columns)

    def _solve(self, forces: Array, free: list[int], absolute: float, relative: float, damping: float) -> Array:
        """Solve until the energy of the error is below `absolute`, or below `relative` times that of the solution."""
        if not (size := np.abs(forces).max()):
            return np.zeros_like(forces)
        loads, unit = (forces / size).astype(self._dtype), size * self._scale
        # A skew part that is smaller than the error of the solve can be left out.
        has_skew = self._skew**2 > relative / 10
        product, green = self._product(free, damping, has_skew), self._preconditioner(free)
        if has_skew:
            matrix = LinearOperator((len(loads),) * 2, lambda field: green(product(field)), dtype=self._dtype)
            change = gmres(matrix, green(loads), rtol=max(relative**0.5 / 10, 1e-4), restart=40, maxiter=20)[0]
            self._flexibility = max(1.0, 3 * abs(float(change @ loads) / float(loads @ green(loads))))
            return unit * change.astype(float)
        outcome = conjugate_gradients(product, green, loads, 1.0, absolute=absolute / (size * unit), relative=relative)
        if not outcome.converged:
            raise ConvergenceError("conjugate gradients did not converge for the cell's fluctuation")
        self._flexibility = outcome.flexibility
        return unit * outcome.solution.astype(float)

    def _product(self, free: list[int], damping: float, with_skew: bool) -> Callable[[Array], Array]:
        """The stiffness, as a function from a field to its forces."""
        law, fixed, calls = self._law, np.setdiff1d(np.arange(6), free) - 6, list[list[Any]]()
        for thread in range(self._threads):
            calls.append([])
            for phase, own in law.gauss.batches(thread, self._threads, len(law.weights)):
                stride, parts = phase not in self._uniform, self._tangents[phase][: 1 + with_skew]
                mine = [x[own] if stride and x is not None else x for x in (*parts, None)[:2]]
                calls[-1].append(
                    law.gauss.call("add_product", phase, own, self._dtype, stride, damping * self._shears[phase], *mine)
                )

        def share(own: Sequence[Any], field: Array) -> Array:
            forces = np.zeros_like(field)
            for call in own:
                call(address(field), address(forces))
            return forces

        def product(field: Array) -> Array:
            forces, *others = in_threads([functools.partial(share, own, field) for own in calls], self._threads)
            for other in others:
                forces += other
            forces[fixed] = 0.0
            forces *= law.weight
            return forces

        return product

    def _preconditioner(self, free: list[int]) -> Callable[[Array], Array]:
        """The inverse stiffness of the reference material."""
        green = self._law.green(self._ratio, self._dtype).among(self._shears / self._shear)
        compliance = np.zeros((6, 6))
        moduli = mandel.DEVIATORIC + self._ratio * mandel.VOLUMETRIC
        compliance[np.ix_(free, free)] = np.linalg.inv(moduli[np.ix_(free, free)]) / self._shear
        factor = float(self._law.grid.count / self._shear)

        def inverse(forces: Array) -> Array:
            field = np.empty_like(forces)
            np.multiply(green(forces[:-6], self._threads), factor, out=field[:-6])
            field[-6:] = compliance @ forces[-6:]
            return field

        return inverse
