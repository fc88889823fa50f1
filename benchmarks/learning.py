"""Laws from microstructures at default settings: their time, their worst test, and their error on random paths.

The tests decide when a law stops growing, so they may flatter it. The random paths decide nothing.
"""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from femvisco.micro.solve.loading import follow_cell

import femvisco as fv
from femvisco.console import format_table
from femvisco.laws import mandel
from femvisco.laws.point.paths import LoadPath, follow
from femvisco.learn.validation import path_error
from femvisco.workflows.solves import reference_law

from measure import ROOT

PATHS = 12


def cells(unit: float, scratch: Path) -> dict[str, Any]:
    """With stresses in MPa times `unit`."""
    flow = {"yield_stress": 60.0 * unit, "exponent": 8.0, "reference_rate": 1e-3}
    epoxy, glass = fv.Viscoplastic(3000.0 * unit, **flow, poisson=0.38), fv.Elastic(72000.0 * unit, 0.22)
    mesh = str(ROOT / "meshes" / "random-fibres.msh")
    found = {
        "laminate": fv.Laminate([(0.6, epoxy), (0.4, glass)]),
        "square fibres": fv.Fibres("square", 0.5, epoxy, glass),
        "six random fibres": {"model": "cell", "mesh": mesh, "phases": {"matrix": epoxy, "fibre": glass}},
    }
    if unit == 1:
        polymer = fv.Viscoplastic(viscoelastic=fv.read_material(ROOT / "materials" / "polymer.toml"), **flow)
        found["square fibres, five branches"] = fv.Fibres("square", 0.5, polymer, glass)
        np.save(scratch / "ball.npy", (np.linalg.norm((np.indices((8, 8, 8)) + 0.5) / 8 - 0.5, axis=0) < 0.35) * 1)
        found["a ball in 8³ voxels"] = {
            "model": "cell",
            "image": str(scratch / "ball.npy"),
            "phases": {"0": epoxy, "1": glass},
        }
    return found


def random_path(number: int, strain: float, shortest: float, longest: float) -> LoadPath:
    """Three legs of ten steps in one to four components. Each of the others is free or, less often, held."""
    random = np.random.default_rng([7, number])
    moved, corners = random.choice(6, random.integers(1, 5), replace=False), np.zeros((4, 6))
    corners[1:, moved] = strain * 10 ** random.uniform(-1, 0.2) * random.uniform(-1, 1, (3, len(moved)))
    values = np.column_stack([np.interp(np.arange(1, 31) / 10, range(4), column) for column in corners.T])
    legs = shortest * (longest / shortest) ** random.random() * 10 ** random.uniform(-1, 0, 3)
    free = tuple(k for k in range(6) if k not in moved and random.random() < 0.7)
    return LoadPath("random", np.repeat(legs, 10) / 10, mandel.from_plain(values), free)


def measure(cell: Any) -> list[object]:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        law = fv.train(cell)
    seconds, true, size = (
        time.perf_counter() - start,
        reference_law(fv.read_material(cell)),
        law.metadata["architecture"],
    )
    paths = [random_path(number, **law.metadata["scales"]) for number in range(PATHS)]
    errors = [path_error(path, follow(law, path), follow_cell(true, path)) for path in paths]
    percent = [float(f"{100 * x:.2g}") for x in (law.metadata["test_error"], np.median(errors), max(errors))]
    return [size["modes"], size["points"], law.state_size, *percent, round(seconds)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [name, unit, *measure(cell)]
            for unit in sys.argv[1:] or ("MPa", "Pa")
            for name, cell in cells({"MPa": 1.0, "Pa": 1e6}[unit], Path(folder)).items()
        ]
    header = ["cell", "unit", "modes", "points", "states", "worst test, %", "random: median", "worst", "seconds"]
    print(format_table(header, rows))
