"""The error of a cell's mesh: enriched spheres against plain voxels in muGrid, and `mesh_error` against the truth.

python benchmarks/interfaces.py [spheres | linear | nonlinear]
"""

import itertools
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import femvisco as fv
from femvisco.console import format_table
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.learn.scales import Scales
from femvisco.micro.describe.fibres import fibre_cell
from femvisco.micro.describe.voxels import voxel_cell
from femvisco.micro.reduce.meshed import SolvedCell
from femvisco.micro.reduce.refinement import extrapolated_error, solved_cell
from femvisco.micro.reduce.truncation import relative_error
from femvisco.workflows.discretization import change_on_refinement
from femvisco.workflows.solves import PathSolver, reference_law

from measure import ROOT, report
from voxels import in_mugrid

GLASS, GLASSY, RELAXED = fv.Elastic(72000.0, 0.22), fv.Elastic(3000.0, 0.35), fv.Elastic(100.0, 0.35)
RUBBER, POLYMER = fv.Elastic(30.0, 0.498), fv.Prony(100.0, [1000.0, 1900.0], [1.0, 100.0], 0.35)
CONVERGED = 1.948, 2.17  # xy,xy of eight spheres over the modulus of the glassy and of the relaxed matrix


def timed(work: Any, *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def long_term(cell: Any, tolerance: float = 1e-4) -> Any:
    springs = [Relaxation.scalar(1.0).times(x.relaxation.long_term) for x in cell.constituents.values()]
    return SolvedCell(cell, springs, tolerance).law.long_term


def spheres() -> None:
    """Both codes solve all six strains, to an error well below that of their grid."""
    long_term(fv.Particles(GLASSY, GLASS, 0.2, 2, voxels=12))
    for matrix, converged in zip((GLASSY, RELAXED), CONVERGED, strict=True):
        cell, rows, curves = fv.Particles(matrix, GLASS, 0.45, 8), [], ([], [])
        for voxels in (16, 24, 36, 54, 81, 128):
            labels = replace(cell, voxels=voxels).image().numbers
            peer = in_mugrid(labels, np.array([matrix.modulus, 72e3]), np.array([0.35, 0.22]), "float32", 3e-3)
            ours = timed(long_term, cell.on_grid(voxels), 2e-3) if voxels < 60 else (np.full((6, 6), np.nan), np.nan)
            for curve, (tensor, seconds) in zip(curves, (ours, (peer["tensor"], peer["seconds"])), strict=True):
                curve.append((100 * (tensor[5][5] / matrix.modulus / converged - 1), seconds))
            rows.append([voxels, *curves[0][-1], *curves[1][-1]])
        print(format_table(["voxels", "enriched, %", "seconds", "muGrid, %", "seconds"], rows))
        ours, peer = np.log(curves[0][:4]), np.log(curves[1][-3:])
        # muGrid is extrapolated along its last three grids.
        times = np.exp([np.interp(0, *ours[::-1].T), np.polyval(np.polyfit(*peer.T, 1), 0)])
        report("time to 1 %, muGrid / femvisco", times[1] / times[0], at_least=10, detail=f"{times.round(1)} s")


def blobs(side: int, dimension: int, matrix: Any, inside: Any = GLASS, width: float = 2.5) -> Any:
    field = gaussian_filter(np.random.default_rng(7).normal(size=(side,) * dimension), width, mode="wrap")
    return voxel_cell(
        (field > np.quantile(field, 0.78)).astype(int), {"0": matrix, "1": inside}, None, 1, drop_islands=True
    )


def linear_cells() -> Iterator[tuple[str, Any]]:
    yield "2D scan of 30², contrast 3", blobs(30, 2, fv.Elastic(24e3, 0.3))
    yield "2D scan of 30², glass in a polymer", blobs(30, 2, POLYMER)
    yield "2D scan of 120², the same", blobs(120, 2, POLYMER, width=10)
    yield "2D scan of 60², glass in rubber", blobs(60, 2, RUBBER, width=5)
    yield "3D scan of 24³, glassy", blobs(24, 3, GLASSY)
    yield "3D scan of 24³, pores", blobs(24, 3, GLASSY, None)
    yield "3D scan of 16³, glass in rubber", blobs(16, 3, RUBBER)
    yield "linear triangles, hexagonal fibres", fibre_cell(fv.Fibres("hexagonal", 0.75, POLYMER, GLASS), 6, 1)
    ply = {
        "model": "cell",
        "mesh": ROOT / "meshes" / "random-fibres.msh",
        "phases": {"matrix": POLYMER, "fibre": GLASS},
    }
    yield "a mesh of random fibres", fv.read_material(ply)
    yield "5 spheres at 0.4 on 12³, in a polymer", fv.Particles(POLYMER, GLASS, 0.4, 5, seed=2, voxels=12)
    yield "the same on 27³", fv.Particles(POLYMER, GLASS, 0.4, 5, seed=2, voxels=27)
    yield "3 spheres at 0.3 on 15³, in rubber", fv.Particles(RUBBER, GLASS, 0.3, 3, seed=2, voxels=15)
    yield "12 short fibres on 24³, relaxed", fv.Particles(RELAXED, GLASS, 0.15, 12, 2, 24, 6)


def linear() -> None:
    """The truth is extrapolated from two finer meshes, at the rate that the three show."""
    rows = []
    for name, cell in linear_cells():
        phases = [x.relaxation for x in cell.constituents.values()]
        SolvedCell(cell, phases, 1e-2)
        (_, estimate), whole = timed(solved_cell, cell, phases, 1e-6, None)
        alone, finer = timed(SolvedCell, cell, phases, 1e-6)[1], cell.refined()[0]
        first, second, third = map(long_term, (cell, finer, finer.refined()[0]))
        rate = min(relative_error(second, third) / relative_error(first, second), 0.7)
        true = float(relative_error(first, third + (third - second) * rate / (1 - rate)))
        rows.append([name, 100 * true, 100 * estimate, estimate / true, alone, whole / alone])
    print(format_table(["cell", "true error, %", "mesh_error, %", "ratio", "seconds", "with it, times"], rows))


def nonlinear() -> None:
    creeping, hardening = (
        fv.Viscoplastic(3000.0, 60.0, 8.0, 1e-3, 0.38),
        fv.Plastic(3e3, 60.0, 0.38, hardening_modulus=300.0),
    )
    rows = []
    for name, cell in {
        "2D scan of 12², creeping": blobs(12, 2, creeping, width=2),
        "2D scan of 24², hardening": blobs(24, 2, hardening),
        "square fibres, creeping": fv.Fibres("square", 0.5, creeping, GLASS),
        "2 spheres on 10³, hardening": fv.Particles(hardening, GLASS, 0.25, 2, voxels=10),
    }.items():
        (finer, ratio), scales = cell.refined(), Scales.of(list(cell.constituents.values()))
        solvers = [PathSolver(reference_law(own), 0.02) for own in (cell, finer, finer.refined()[0])]
        first, whole, second = (change_on_refinement(*pair, scales) for pair in itertools.combinations(solvers, 2))
        rate = min(second / first, 0.7)
        true, estimate = whole + second * rate / (1 - rate), extrapolated_error(first, ratio, of_coarser=True)
        rows.append([name, 100 * true, 100 * estimate, estimate / true])
    print(format_table(["cell", "true error, %", "mesh_error, %", "ratio"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fv.FemviscoWarning)
    for work in (spheres, linear, nonlinear):
        if sys.argv[1:] in ([], [work.__name__]):
            work()
