"""Whole laws of voxel cells, against the one elastic tensor that muGrid finds. It needs `pip install mugrid`.

Every solve runs in a fresh process on one core, without the check, and is timed from the array of labels. muGrid has
the same elements and its reference-material preconditioner. It is timed at several settings, and the quickest one whose
tensor is within 1e-6 counts.
"""

import json
import subprocess
import sys
import time
from typing import Any

import numpy as np

import femvisco as fv
from femvisco.laws import mandel
from femvisco.micro.describe.voxels import voxel_cell
from femvisco.micro.reduce.homogenization import exact_law
from femvisco.micro.reduce.truncation import relative_error

from measure import peak_gigabytes, report

MODULI, POISSON = (1.0, 10.0), 0.3
KELVIN_VOIGT = (
    fv.Isotropic(fv.KelvinVoigt(2, 4), fv.KelvinVoigt(1, 2)),
    fv.Isotropic(fv.KelvinVoigt(20, 0.2), fv.KelvinVoigt(10, 0.1)),
)
# A xx,xx, A xx,yy and A xy,xy (Mandel) of 64³ voxels of these phases at s = 10i, from another code.
REFERENCE = np.array([21.52930 + 46.57002j, 11.32483 + 18.31255j, 14.20647 + 27.68098j])
# From 1,900 when glassy to 80 when rubbery.
POLYMER = fv.Prony(80.0, 150 * np.exp(-(((np.arange(30) - 15) / 7) ** 2)), np.logspace(-10, 19, 30), 0.35)
GLASS = fv.Elastic(72_000.0, 0.22)

# For each cell: the radius of its sphere, the phases outside and inside it, and the tolerance.
CELLS: dict[str, tuple[float, tuple[Any, Any], float]] = {
    "elastic": (0.25, tuple(fv.Elastic(modulus, POISSON) for modulus in MODULI), 1e-6),
    "kelvin-voigt": (0.4, KELVIN_VOIGT, 1e-6),
    "prony": (0.4, (POLYMER, GLASS), 1e-4),
    "foam": (0.6, (fv.Elastic(1.0, POISSON), None), 1e-6),  # the pores overlap, and leave struts of 20 % solid
}


def sphere(side: int, radius: float) -> np.ndarray:
    x, y, z = np.meshgrid(*[((np.arange(side) + 0.5) / side - 0.5) ** 2] * 3, sparse=True, indexing="ij")
    return np.array([plane + y[0] + z[0] < radius**2 for plane in x], np.uint8)


def ours(name: str, side: int, check: bool = False) -> dict[str, Any]:
    radius, phases, tolerance = CELLS[name]
    small, labels, phases = sphere(12, radius), sphere(side, radius), dict(zip("01", phases, strict=True))
    exact_law(voxel_cell(small, phases, None, 1), 1e-2)  # imports and compiling are not part of the time
    start = time.perf_counter()
    found = exact_law(voxel_cell(labels, phases, None, 1), tolerance, check=check)
    seconds, law = time.perf_counter() - start, found.law
    result = {"seconds": seconds, "tensor": law.modulus.tolist(), "states": law.state_size, "error": found.error}
    if (name, side) == ("kelvin-voigt", 64):
        entries = law.relaxation(np.array([10j]))[0][[0, 0, 5], [0, 1, 5]]
        result["reference"] = np.abs(entries / REFERENCE - 1).max()
    return result


def mugrid(side: int, precision: str, rtol: float) -> dict[str, Any]:
    return in_mugrid(sphere(side, CELLS["elastic"][0]), np.array(MODULI), np.full(2, POISSON), precision, rtol)


def in_mugrid(labels: Any, moduli: Any, poisson: Any, precision: str, rtol: float) -> dict[str, Any]:
    import muGrid
    from muGrid.Preconditioners import make_reference_stiffness_preconditioner
    from muGrid.Solvers import conjugate_gradients

    side, dtype, start = len(labels), np.dtype(precision).type, time.perf_counter()
    spacing, shear = [1 / side] * 3, (moduli / (2 + 2 * poisson))[labels]
    lame = shear * (2 * poisson / (1 - 2 * poisson))[labels]
    operator, comm = muGrid.IsotropicStiffnessOperator(3, spacing), muGrid.Communicator()
    engine = muGrid.FFTEngine([side] * 3, comm, ghosts=1)
    u, load = (engine.real_space_field(name, components=(3,), dtype=dtype) for name in ("u", "load"))
    moduli = [engine.real_space_field(name, dtype=dtype) for name in ("lame", "shear")]
    for field, values in zip(moduli, (lame, shear), strict=True):
        field.p[...] = values
        engine.communicate_ghosts(field)
    reference = {"lambda_ref": lame.mean(), "mu_ref": shear.mean()}
    green = make_reference_stiffness_preconditioner(
        engine, dtype=dtype, element=muGrid.FEMElement.q1, grid_spacing=spacing, **reference
    )

    def push(displacement: Any, force: Any) -> None:
        engine.communicate_ghosts(displacement)
        operator.apply(displacement, *moduli, force)

    columns, fields = [], [muGrid.Wrappers._unwrap(field) for field in (load, u, *moduli)]
    for (i, j), weight in zip(mandel.PAIRS, mandel.WEIGHTS, strict=True):
        strain = np.zeros((3, 3))
        strain[i, j] = strain[j, i] = 1 / weight
        operator.apply_macro_rhs(*fields[2:], (-strain).ravel().tolist(), fields[0])
        u.p[...] = 0.0
        conjugate_gradients(comm, engine.real_space_collection, load, u, push, green, rtol=rtol)
        engine.communicate_ghosts(u)
        stress = np.reshape(operator.average_stress(*fields[1:], strain.ravel().tolist()), (3, 3))
        columns.append(mandel.from_plain(stress[tuple(np.transpose(mandel.PAIRS))]).tolist())
    return {"seconds": time.perf_counter() - start, "tensor": columns}


def fresh(*arguments: Any, repeats: int = 1) -> dict[str, Any]:
    """The quickest result of a function of this file, each time in a new process."""
    command = [sys.executable, __file__, json.dumps(arguments)]
    lines = (
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1] for _ in range(repeats)
    )
    return min(map(json.loads, lines), key=lambda result: result["seconds"])


def shown(result: dict[str, Any]) -> str:
    states = f", {result['states']} internal variables" if result.get("states") else ""
    return f"{result['seconds']:.3g} s, {result['memory']:.2g} GB{states}"


def main() -> None:
    small = {name: fresh("ours", name, 64, repeats=3) for name in CELLS}
    exact, peers = np.array(fresh("mugrid", 64, "float64", 1e-10)["tensor"]), []
    for setting in (("float64", 1e-6), ("float64", 1e-5), ("float32", 1e-5), ("float64", 1e-4), ("float32", 1e-4)):
        peer = fresh("mugrid", 64, *setting, repeats=3)
        error = relative_error(np.array(peer["tensor"]), exact)
        print(f"muGrid in {setting[0]} to a residual of {setting[1]:g}: {shown(peer)}, error {error:.1e}")
        peers += [peer] * bool(error <= 1e-6)
    unit = min(peer["seconds"] for peer in peers)
    print(f"femvisco's elastic tensor is {relative_error(np.array(small['elastic']['tensor']), exact):.1e} from it")
    print(f"the Kelvin-Voigt law is {small['kelvin-voigt']['reference']:.1e} from its reference values")
    for (name, result), target in zip(small.items(), (1, 2, 10, 5), strict=True):
        checked = fresh("ours", name, 64, True)
        detail = f"{shown(result)}; with its check {checked['seconds']:.3g} s, error {checked['error']:.1e}"
        report(f"64³, {name} / muGrid", result["seconds"] / unit, at_most=target, detail=detail)
    for name in ("elastic", "kelvin-voigt", "prony"):
        large = fresh("ours", name, 128)
        report(f"128³ / 64³, {name}", large["seconds"] / small[name]["seconds"], at_most=12, detail=shown(large))
        report(f"GB for 128³, {name}", large["memory"], at_most=6)
    largest = fresh("ours", "elastic", 256)
    report("GB for 256³, elastic", largest["memory"], at_most=8, detail=shown(largest))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        function, *arguments = json.loads(sys.argv[1])
        print(json.dumps({"ours": ours, "mugrid": mugrid}[function](*arguments) | {"memory": peak_gigabytes()}))
