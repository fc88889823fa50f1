"""Nonlinear cells: the solver for images against FANS, and their learned laws in parts against `plastic`.

    python benchmarks/nonlinear_cells.py [solver | coupon | block] [LAW.pt]

FANS is timed if it is on the path, and h5py is installed. A law from an earlier run saves its training.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import femvisco as fv
from femvisco.laws.point.paths import LoadPath, follow
from femvisco.micro.describe.voxels import voxel_cell
from femvisco.micro.reduce.homogenization import cell_law

from measure import best_seconds, peak_gigabytes, report

MATRIX, GLASS = fv.Plastic(3000.0, 60.0, 0.38, hardening_modulus=300.0), fv.Elastic(72000.0, 0.22)
SPHERES = {"model": "particles", "matrix": MATRIX, "particle": GLASS, "fraction": 0.25, "count": 8, "voxels": 32}
SHEAR = np.outer(0.006 * np.arange(1, 11), np.eye(6)[5])


def image(side: int) -> Any:
    return np.kron(fv.read_material(SPHERES).image().numbers, np.ones((side // 32,) * 3, int))


def ten_steps(side: int) -> dict[str, Any]:
    """The time includes setting up the cell, but not compiling."""
    labels, path = image(side), LoadPath("shear", np.ones(10), SHEAR)
    for own in (labels[:: side // 8, :: side // 8, :: side // 8], labels):
        start = time.perf_counter()
        stress = follow(cell_law(voxel_cell(own, {"0": MATRIX, "1": GLASS}, None, 1)), path, error=1e-3).stress
    return {"seconds": time.perf_counter() - start, "stress": stress[:, 5].tolist(), "memory": peak_gigabytes()}


def in_fans(folder: Path) -> tuple[float, Any]:
    """The time of FANS and its stresses, at the loosest power of ten of its tolerance that is accurate to 0.1 %."""
    np.save(folder / "image.npy", image(32).T.astype(np.uint16))
    script = "import h5py, numpy; h5py.File('image.h5', 'w')['ms'] = numpy.load('image.npy')"
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
    hardening = {"yield_stress": [60.0], "isotropic_hardening_parameter": [300.0], "kinematic_hardening_parameter": [0]}
    phases = [
        ("J2PlasticityNew_LinearIsotropicHardening", 3e3, 0.38, hardening),
        ("LinearElasticIsotropic", 72e3, 0.22, {}),
    ]
    materials = [
        {
            "phases": [number],
            "matmodel": model,
            "material_properties": {"bulk_modulus": [e / (3 - 6 * nu)], "shear_modulus": [e / (2 + 2 * nu)], **more},
        }
        for number, (model, e, nu, more) in enumerate(phases)
    ]
    settings = {
        "microstructure": {"filepath": "image.h5", "datasetname": "/ms", "L": [1.0] * 3},
        "problem_type": "mechanical", "strain_type": "small", "materials": materials, "FE_type": "BBAR", "method": "cg",
        "error_parameters": {"measure": "Linfinity", "type": "relative", "tolerance": 0.01}, "n_it": 1000,
        "macroscale_loading": [SHEAR[:, [0, 1, 2, 5, 4, 3]].tolist()], "results": ["stress_average"],
    }  # fmt: skip
    (folder / "input.json").write_text(json.dumps(settings))
    start = time.perf_counter()
    out = subprocess.run(
        ["FANS", "input.json", "out.h5"], cwd=folder, check=True, capture_output=True, text=True
    ).stdout
    rows = [line.split() for line in re.findall(r"Effective Stress.*?\((.*?)\)", out)]
    return time.perf_counter() - start, np.array(rows, float)[:, 3]


def solver() -> None:
    small, large = (
        json.loads(subprocess.check_output([sys.executable, __file__, "steps", side]).splitlines()[-1])
        for side in ("32", "64")
    )
    report("memory for ten steps of 32³ voxels, GB", small["memory"], at_most=0.5)
    detail = f"{large['seconds']:.1f} s and {small['seconds']:.1f} s; {large['memory']:.2f} GB"
    report("64³ voxels / 32³", large["seconds"] / small["seconds"], at_most=12, detail=detail)
    if shutil.which("FANS"):
        with tempfile.TemporaryDirectory() as folder:
            seconds, stress = in_fans(Path(folder))
        report("FANS / femvisco", seconds / small["seconds"], at_least=3, detail=f"FANS takes {seconds:.1f} s")
        report("their difference, %", 100 * np.abs(small["stress"] / stress - 1).max(), at_most=0.1)


def against_plastic(name: str, case: dict[str, Any], cell: Any, most: float, repeats: int) -> None:
    with threadpool_limits(os.cpu_count()):
        law = fv.read_material(sys.argv[2]) if len(sys.argv) > 2 else fv.train(cell)
        plain, learned = (best_seconds(lambda x=x: fv.run(case | {"material": x}), repeats) for x in (MATRIX, law))
    report(f"{name}, learned / plastic", learned / plain, at_most=most, detail=f"{learned:.1f} s and {plain:.1f} s")


def coupon() -> None:
    """A ±45° coupon is pulled to 4 %, and then back to where it has about no load."""
    matrix = fv.Plastic(3500.0, 50.0, 0.36, hardening_modulus=300.0, saturation_stress=80.0, saturation_rate=60.0)
    ply = fv.Fibres("square", 0.6, matrix, fv.TransverselyIsotropic(230e3, 15e3, 15e3, 0.2, 0.07))
    pull = {"x": "4*min(t, 2 - t)", "y": 0.0}
    case = {
        "mesh": {"size": [100.0, 25.0], "cells": [32, 8], "degree": 2, "plane": "stress"},
        "time": {"end": 1.3, "step": 0.05},
        "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "displacement": pull}],
    }
    against_plastic("a ±45° coupon", case, {"model": "layup", "angles": [45, -45, -45, 45], "ply": ply}, 5, 2)


def block() -> None:
    """A cantilever with over 20,000 points is bent until about half of it has yielded."""
    case = {
        "mesh": {"size": [3.0, 1.0, 1.0], "cells": [20, 7, 6], "degree": 2},
        "time": {"end": 1.0, "step": 0.25},
        "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "displacement": {"y": "0.4*t"}}],
    }
    against_plastic("a 3D cantilever", case, fv.read_material(SPHERES).image(), 10, 1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["steps"]:
        print(json.dumps(ten_steps(int(sys.argv[2]))))
    for work in (solver, coupon, block):
        if sys.argv[1:2] in ([], [work.__name__]):
            work()
