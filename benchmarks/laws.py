"""One step of laws that are generated from equations, against a step written by hand and against MFront.

MFront is timed if the variable MFRONT_PREFIX names a conda environment with mfront, mgis and numpy.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import femvisco as fv
from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.point.driver import drive

from measure import ROOT, best_seconds, report
from radial_return import radial_return

POINTS = 20_000
HARDENING = {"saturation_stress": 40.0, "saturation_rate": 50.0, "kinematic_moduli": [1e3], "kinematic_rates": [80.0]}
POWER_LAW = fv.Viscoplastic(3000.0, 30.0, 8.0, 1e-3, 0.35)
STRAINS = np.cumsum(np.random.default_rng(0).normal(size=(2, POINTS, 6)) * [[[0.01]], [[0.002]]], axis=0)

# The quickest that MFront offers for each law: its scalar return mapping, and its brick with exact Jacobians.
BEHAVIOURS = {
    "Voce": """
@DSL IsotropicPlasticMisesFlow; @Behaviour Voce; @ModellingHypothesis Tridimensional; @Epsilon 1e-14;
@ElasticMaterialProperties{3000, 0.35};
@FlowRule{ const auto e = exp(-50 * p); f = seq - 40 + 20 * e; df_dseq = 1; df_dp = -1000 * e; }
""",
    "Chaboche": """
@DSL Implicit; @Behaviour Chaboche; @ModellingHypothesis Tridimensional; @Epsilon 1e-14; @Theta 1;
@Brick StandardElastoViscoPlasticity{
  stress_potential : Hooke {young_modulus : 3000, poisson_ratio : 0.35},
  inelastic_flow : "Plastic" {
    criterion : "Mises", isotropic_hardening : "Voce" {R0 : 20, Rinf : 40, b : 50},
    kinematic_hardening : "Armstrong-Frederick" {C : 1000, D : 80}}};
""",
}
IN_MFRONT = """
import json, sys, time, numpy as np, mgis.behaviour as mb
strains, order = np.load("strains.npy"), [0, 1, 2, 5, 4, 3]
behaviour = mb.load("src/libBehaviour.so", sys.argv[1], mb.Hypothesis.Tridimensional)
data, times = mb.MaterialDataManager(behaviour, strains.shape[1]), []
for state in (data.s0, data.s1):
    mb.setExternalStateVariable(state, "Temperature", 293.15)
for number, strain in enumerate([strains[0], *[strains[1]] * 9]):
    data.s1.gradients[:] = strain[:, order]
    start = time.perf_counter()
    assert mb.integrate(data, mb.IntegrationType.IntegrationWithConsistentTangentOperator, 1.0, 0, data.n) == 1
    times.append(time.perf_counter() - start)
    if not number:
        mb.update(data)
np.save("stress.npy", data.s1.thermodynamic_forces[:, order])
print(json.dumps(min(times[1:])))
"""


def second_step(law: fv.Law) -> tuple[float, Array]:
    """The time and the stress of a step with its tangent, from a state in which nearly all points have yielded."""
    state = law.update(STRAINS[0], STRAINS[0], np.zeros((POINTS, law.state_size)), 1.0).state
    arguments = STRAINS[1], STRAINS[1] - STRAINS[0], state, 1.0
    return best_seconds(lambda: law.update(*arguments, tangent=True), 9), law.update(*arguments).stress


class ByHand(fv.Law):
    """`POWER_LAW` with its radial return compiled by numba, and its tangent in NumPy."""

    components, state_size = 6, 6

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float, *, tangent: bool = False) -> fv.Update:
        stiffness, n, work = POWER_LAW.stiffness, POWER_LAW.exponent, np.empty((4, len(strain)))
        elastic, shear = (strain - state) @ mandel.DEVIATORIC, stiffness[5, 5]
        square = np.einsum("pi,pi->p", elastic, elastic)
        work[0], work[1] = np.log(dt) + POWER_LAW.log_fluidity + n * np.log(shear), n
        radial_return(square, *work)
        (kept, flowed), slope = work[2:], None
        if tangent:
            along = shear * (n - 1) * kept * flowed / ((kept + n * flowed) * (square + 1e-300))
            slope = np.einsum("pi,pj->pij", along[:, None] * elastic, elastic)
            slope += (shear * flowed)[:, None, None] * mandel.DEVIATORIC
            np.subtract(stiffness, slope, out=slope)
        state = state + flowed[:, None] * elastic
        return fv.Update((strain - state) @ stiffness, state, slope)


def steps() -> None:
    sys.path.append(str(ROOT / "tests"))
    rate = {"drag_stress": 10.0, "exponent": 5.0, "reference_rate": 1e-3}
    laws = {
        "viscoplastic": (POWER_LAW, 1),
        "plastic, with saturating and kinematic hardening": (fv.Plastic(3000.0, 20.0, 0.35, **HARDENING), 1.5),
        "the same with a rate": (fv.Plastic(3000.0, 20.0, 0.35, **HARDENING, **rate), 1.5),
        "that law as F and G": (importlib.import_module("models").Chaboche(), 15),
    }
    baseline, _ = second_step(ByHand())
    for name, (law, limit) in laws.items():
        seconds, _ = second_step(law)
        detail = f"{1e6 * seconds / POINTS:.2f} and {1e6 * baseline / POINTS:.2f} µs a point"
        report(f"a step of {name} / the power law by hand", seconds / baseline, at_most=limit, detail=detail)


def compiling() -> None:
    script = "import time, models; law = models.Chaboche(); t = time.perf_counter(); law.tangent_at_rest(1.0); "
    with tempfile.TemporaryDirectory() as cache:
        for name, limit in (("compile F and G with 13 states", 3), ("load it in the next process", 0.1)):
            command = [sys.executable, "-c", script + "print(time.perf_counter() - t)"]
            done = subprocess.check_output(command, cwd=ROOT / "tests", env=os.environ | {"XDG_CACHE_HOME": cache})
            report(f"seconds to {name}", float(done), at_most=limit)


def against_mfront(prefix: Path) -> None:
    voce = {name: HARDENING[name] for name in ("saturation_stress", "saturation_rate")}
    flags = {"CXX": "g++", "CXXFLAGS": "-O3 -march=native -DNDEBUG -std=c++20", "LDFLAGS": f"-Wl,-rpath,{prefix}/lib"}
    environment = os.environ | flags | {"PATH": f"{prefix}/bin:{os.environ['PATH']}", "TFELHOME": str(prefix)}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in BEHAVIOURS.items():
            Path(folder, f"{name}.mfront").write_text(text)
        np.save(Path(folder, "strains.npy"), STRAINS)
        build = ["mfront", "--obuild=level2", "--interface=generic", *(f"{name}.mfront" for name in BEHAVIOURS)]
        subprocess.run(build, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
        for name, keys in zip(BEHAVIOURS, (voce, HARDENING), strict=True):
            theirs = json.loads(subprocess.check_output(["python", "-c", IN_MFRONT, name], cwd=folder, env=environment))
            seconds, stress = second_step(fv.Plastic(3000.0, 20.0, 0.35, **keys))
            error = np.abs(stress - np.load(Path(folder, "stress.npy"))).max() / np.abs(stress).max()
            detail = (
                f"{1e6 * seconds / POINTS:.2f} and {1e6 * theirs / POINTS:.2f} µs a point; they differ by {error:.0e}"
            )
            report(f"a step of plastic / MFront, {name}", seconds / theirs, at_most=1, detail=detail)


def responding() -> None:
    law, t = fv.Prony(100.0, [300.0] * 10, np.logspace(-2, 4, 10), 0.35), np.linspace(0, 1000, 2000)
    stress, start = 10 * np.sin(t / 50), time.perf_counter()
    stepped = drive(law, t, np.outer(stress, np.eye(6)[0])[None], stressed=range(6)).strain[0, :, 0]
    baseline, history = (
        time.perf_counter() - start,
        {"t": t, **{f"stress_{x}": stress * (x == "xx") for x in mandel.NAMES}},
    )
    seconds, exact = best_seconds(lambda: fv.respond(law, history)), fv.respond(law, history)["strain_xx"]
    detail = f"{baseline:.2f} s and {seconds:.3f} s; they differ by {np.abs(exact - stepped).max() / exact.max():.0e}"
    report("2,000 rows of a Prony law under stress: steps / respond", baseline / seconds, at_least=20, detail=detail)


if __name__ == "__main__":
    steps()
    compiling()
    responding()
    if prefix := os.environ.get("MFRONT_PREFIX"):
        against_mfront(Path(prefix))
