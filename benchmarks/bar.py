"""The resolved bar, against the paper's explicit scheme (h = 0.005, dt = 0.1 h²) as a compiled loop."""

import numba
import numpy as np

import femvisco as fv

from measure import ROOT, best_seconds, report

CELLS, STEP = 200, 0.1 * 0.005**2
PLACES, TIMES = [0.26, 0.5, 0.76], [0.25, 0.5, 1.0, 4.0]
EXACT = np.array(  # from transfer matrices in the Laplace domain
    [
        [0.00060535, 0.00794895, 0.04657100],
        [0.02221067, 0.05588183, 0.06841472],
        [-0.01941765, -0.05799779, -0.07179795],
        [0.00121455, -0.02953609, -0.05163526],
    ]
)


@numba.njit(fastmath=True)
def _march(modulus: np.ndarray, viscosity: np.ndarray, wanted: np.ndarray, probes: np.ndarray) -> np.ndarray:
    u, v, stress, found = (
        np.zeros(CELLS + 1),
        np.zeros(CELLS + 1),
        np.zeros(CELLS),
        np.zeros((len(wanted), len(probes))),
    )
    row = 0
    for step in range(1, wanted[-1] + 1):
        for i in range(CELLS):
            stress[i] = CELLS * (modulus[i] * (u[i + 1] - u[i]) + viscosity[i] * (v[i + 1] - v[i]))
        for i in range(CELLS - 1):
            v[i + 1] += STEP * CELLS * (stress[i + 1] - stress[i])
        v[CELLS] = (0.1 * np.sin(2 * np.pi * step * STEP) - u[CELLS]) / STEP
        for i in range(CELLS + 1):
            u[i] += STEP * v[i]
        if step == wanted[row]:
            found[row], row = u[probes], row + 1
    return found


def explicit() -> tuple[float, float]:
    """Run to t = 4 with a lumped mass. Returns the time, without compiling, and the error."""
    soft = (np.arange(CELLS) + 0.5) / CELLS % 0.04 < 0.02
    wanted, probes = (np.rint(x).astype(int) for x in (np.divide(TIMES, STEP), np.multiply(PLACES, CELLS)))
    arguments = np.where(soft, 1.0, 3.0), np.where(soft, 0.1, 0.2), wanted, probes
    error = np.abs(_march(*arguments) - EXACT).max()
    return best_seconds(lambda: _march(*arguments)), error


def implicit(step: float, scheme: str) -> tuple[float, float]:
    """Run to t = 4 with one quadratic element a layer. Returns the solve time and the error."""
    probes = {str(place): [place] for place in PLACES}
    changes = {
        "time": {"step": step, "scheme": scheme},
        "resolved": {"cells_per_period": 2},
        "output": {"probes": probes},
    }
    results = [fv.run(fv.read_case(ROOT / "demos" / "bar.toml", **changes), resolved=True) for _ in range(3)]
    found = np.column_stack([results[0].probes[f"{name}.u"] for name in probes])[[round(t / step) for t in TIMES]]
    return min(result.summary["seconds"]["solve"] for result in results), np.abs(found - EXACT).max()


def main() -> None:
    slow, allowed = explicit()
    for scheme in ("bdf2", "generalized-alpha"):
        for step in (0.005, 0.003125, 0.0025, 0.002, 0.00125, 0.001, 0.000625, 0.0005):
            fast, error = implicit(step, scheme)
            if error <= allowed:
                break
        detail = f"{slow:.2f} s at an error of {allowed:.1e}; {fast:.2f} s at {error:.1e} with a step of {step:g}"
        report(f"explicit scheme / resolved bar, {scheme}", slow / fast if error <= allowed else 0.0, detail=detail)


if __name__ == "__main__":
    main()
