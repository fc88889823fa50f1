"""The error of a linear cell's mesh, and the refinement of a generated cell until that error is small."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.fft import next_fast_len, prev_fast_len

from femvisco import limits
from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.display import percent
from femvisco.laws.estimates import locks
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.micro.describe.cell import Cell
from femvisco.micro.describe.fibres import Fibres, fibre_cell
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.structures import UnitCell
from femvisco.micro.reduce.expansion import ThermalStrains
from femvisco.micro.reduce.meshed import SolvedCell
from femvisco.micro.reduce.projection import cell_frequencies, hardest_rates
from femvisco.micro.reduce.truncation import relative_error, whitening
from femvisco.micro.solve.choice import linear_cell
from femvisco.micro.solve.direct import static_modulus
from femvisco.micro.solve.periodic import PeriodicCell
from femvisco.micro.solve.voxels.linear import VoxelCell
from femvisco.parallel import world

ORDER = 1.5
"""The error is taken to fall with this power of the elements' size. Narrow gaps and corners keep it below 2."""

_CHANGE = 1.5e-3  # the change allowed between two meshes of fibres
_LEVELS = (10, 16, 26, 42, 68, 110)  # elements along a period
_RANDOM_CHANGE = 5e-3  # well below the scatter between seeds, which is 1 to 4 % with 30 fibres
_RANDOM_LEVELS = (3, 4, 6, 9, 14)  # elements along the mean spacing of the fibres

_MOST_WORK = 1e10  # voxels times iterations of a grid that is chosen unasked: about ten minutes of one core
_LAW_WORK = 8  # of a viscoelastic law, over that of the rough solves at its hardest rates
_LEAST_STEP = 1.2  # a grid that is not this much finer is not worth solving
_BYTES_PER_VOXEL = 2000


def extrapolated_error(change: float, ratio: float, *, of_coarser: bool = False) -> float:
    """Richardson's estimate of the error, from the `change` between two meshes whose elements differ by `ratio`."""
    return change / (ratio**ORDER - 1) + change * of_coarser


def solved_cell(
    cell: UnitCell, phases: Sequence[Relaxation], tolerance: float, strains: ThermalStrains | None
) -> tuple[SolvedCell, float]:
    """Solve a cell, on a mesh of our choice if it is generated. Also return the error of the mesh."""
    if not isinstance(cell, Fibres | Particles):
        solved = SolvedCell(cell, phases, tolerance, strains)
        return solved, solved.mesh_error()
    # The last grid of elastic particles has been solved during the refinement.
    solve = functools.lru_cache(maxsize=1)(lambda own: SolvedCell(own, phases, tolerance, strains))
    is_elastic = not any(len(phase.rates) or phase.viscosity.any() for phase in phases)
    cell, error = converged_cell(cell, phases, solve if is_elastic else None)
    return solve(cell), error


def converged_cell(
    cell: Fibres | Particles, phases: Sequence[Relaxation], solve: Callable[[UnitCell], SolvedCell] | None = None
) -> tuple[UnitCell, float]:
    """Refine a cell to its tolerance, and return it with its error. Elastic particles can `solve` for their law."""
    return _converged_fibres(cell, phases) if isinstance(cell, Fibres) else _converged_particles(cell, phases, solve)


def _converged_fibres(fibres: Fibres, phases: Sequence[Relaxation]) -> tuple[Cell, float]:
    """Meshes of fibres are cheap, so they are refined to at least 0.15 %, or to 0.5 % if the fibres are random."""
    levels, allowed = (_RANDOM_LEVELS, _RANDOM_CHANGE) if fibres.random else (_LEVELS, _CHANGE)
    # The states of stored runs are those of the mesh that these rates lead to, so `hardest_rates` cannot replace them.
    moduli = np.stack([phase(cell_frequencies(phases).imag) for phase in phases], axis=1)
    shear, normal = moduli[:, :, 5, 5], moduli[:, :, 0, 0]
    ratios = [shear[:, 1] / shear[:, 0], shear[:, 0] / shear[:, 1], *(normal / shear).T]
    hardest = moduli[sorted({int(ratio.argmax()) for ratio in ratios if np.ptp(ratio) > 1e-6 * ratio.max()} or {0})]
    previous, error = None, math.inf
    for level in levels:
        cell = fibre_cell(fibres, round(level / fibres.spacing))
        periodic = PeriodicCell(cell, world(), locking=any(map(locks, phases)))
        present = np.array([static_modulus(periodic, phase_moduli) for phase_moduli in hardest])
        if previous is not None:
            change = float(relative_error(previous[1], present).max())
            error = extrapolated_error(change, level / previous[0])
            if change < allowed and error <= fibres.mesh_tolerance:
                return cell, error
        previous = level, present
    if error > fibres.mesh_tolerance:
        warn(
            f"the finest mesh that femvisco makes of these fibres has an error of about {percent(error)}, which misses "
            f"the mesh tolerance of {percent(fibres.mesh_tolerance)}. For more accuracy, mesh the cell yourself."
        )
    return cell, error


class _Level(NamedTuple):
    """Particles on one grid: their `moduli` at the hardest rates, and the `work` that their law takes."""

    cell: Particles
    moduli: Array
    work: float


def _converged_particles(
    particles: Particles, phases: Sequence[Relaxation], solve: Callable[[UnitCell], SolvedCell] | None
) -> tuple[Particles, float]:
    rates, allowed = hardest_rates(phases), particles.mesh_tolerance
    moduli = np.stack([phase(rates) for phase in phases], axis=1)

    def rough(voxels: int, guesses: Array) -> _Level:
        cell, tolerance, found = particles.on_grid(voxels), min(allowed, 0.02), []
        problem = cast(VoxelCell, linear_cell(cell, phases, moduli, tolerance / 100, world()))
        for own, weights in zip(moduli, whitening(guesses), strict=True):
            inverse = np.linalg.inv(weights)
            found.append(inverse @ problem.direct_modulus(own, weights.T, tolerance) @ inverse.T)
        return _Level(cell, np.array(found), _LAW_WORK * problem.work)

    def level(voxels: int, guesses: Array) -> _Level:
        if solve is None:
            return rough(voxels, guesses)
        solved = solve(cell := particles.on_grid(voxels))
        return _Level(cell, solved.law(rates), cast(VoxelCell, solved.problem).work)

    voxels, softest = particles.grid_voxels, np.einsum("spii->sp", moduli @ np.diag([0, 0, 0, 1, 1, 1])).argmin(axis=1)
    coarse = rough(prev_fast_len(round(voxels / 1.45)), moduli[np.arange(len(rates)), softest])
    while True:
        fine, ratio = level(voxels, coarse.moduli), voxels / coarse.cell.grid_voxels
        if (error := extrapolated_error(float(relative_error(coarse.moduli, fine.moduli).max()), ratio)) <= allowed:
            return fine.cell, error
        needed = next_fast_len(math.ceil(voxels * min(max((1.1 * error / allowed) ** (1 / ORDER), _LEAST_STEP), 1e4)))
        room = world().allreduce(limits.memory(), min) / _BYTES_PER_VOXEL
        most = prev_fast_len(max(1, int(min(voxels * (_MOST_WORK / max(fine.work, 1)) ** (1 / 3), room ** (1 / 3)))))
        if particles.voxels or most < _LEAST_STEP * voxels:
            warn(
                f"on {voxels}³ voxels the mesh error is about {percent(error)}, which misses the mesh tolerance of "
                f"{percent(allowed)}. That needs about voxels = {needed}, which takes {(needed / voxels) ** 3:,.0f} "
                f"times as long and up to {_BYTES_PER_VOXEL * needed**3 / 1e9:,.1f} GB. Give that, or a smaller count."
            )
            return fine.cell, error
        coarse, voxels = fine, min(needed, most)
