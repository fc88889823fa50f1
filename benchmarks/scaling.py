"""More ranks, more steps and more unknowns. Each run is a process of its own, with one thread a rank."""

import sys
import tempfile
from typing import Any

from measure import ROOT, fresh_run, report

PRONY = {"model": "prony", "long_term_modulus": 1.0, "poisson": 0.3}
PRONY |= {"branch_moduli": [2.0, 1.5, 1.0, 0.5, 0.3], "relaxation_times": [0.01, 0.1, 1.0, 10.0, 100.0]}
STIFF = {"model": "elastic", "modulus": 20.0, "poisson": 0.2}
LAYERS = {"model": "laminate", "layer": [{"fraction": 0.5, "material": phase} for phase in (PRONY, STIFF)]}


def block(cells: list[int], steps: int, degree: int = 1, material: Any = PRONY) -> dict[str, Any]:
    """A clamped unit box that is sheared at its free end; resolved, it has four cells a period."""
    return {
        "material": material,
        "mesh": {"size": [1.0] * len(cells), "cells": cells, "degree": degree},
        "time": {"end": 0.01 * steps, "step": 0.01},
        "boundary": [
            {"where": "left", "displacement": 0},
            {"where": "right", "traction": {"xy"[len(cells) > 1]: "1e-3*sin(t)"}},
        ],
        "resolved": {"period": 4 / cells[0], "cells_per_period": 4},
        "output": {"every": 0, "probes": {"tip": [1.0] * len(cells)}},
    }


def two_ranks(work: str, case: dict[str, Any], target: float | None) -> None:
    fresh_run(case | {"time": {"end": 0.01, "step": 0.01}, "resolved": {"period": 0.5}}, resolved=True)  # compiles
    one, two = (fresh_run(case, ranks=ranks, resolved=True) for ranks in (1, 2))
    detail = (
        f"{one['sizes']['unknowns']:,} unknowns, {one['sizes']['steps']} steps: "
        f"{one['wall']:.1f} s and {two['wall']:.1f} s in all, of which solving takes "
        f"{one['seconds']['solve']:.1f} s and {two['seconds']['solve']:.1f} s"
    )
    report(f"one rank / two ranks, {work}", one["wall"] / two["wall"], at_least=target, detail=detail)


def ranks() -> None:
    two_ranks("resolved 3D", block([56] * 3, 6, material=LAYERS), 1.6)
    two_ranks("resolved 2D", block([252] * 2, 120, 2, LAYERS), None)
    bar = block([100_000], 200, 2, str(ROOT / "materials" / "two-phase.toml"))
    two_ranks("resolved bar", bar | {"density": 1.0, "resolved": {"period": 4e-5}}, 1)


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases = [block([16, 16], steps, 2) for steps in (3, 5_000, 50_000)]
        cases = [case | {"output": case["output"] | {"every": 500, "checkpoint_every": 1000}} for case in cases]
        _, short, long = (fresh_run(case, output=folder, overwrite=True, report=False) for case in cases)
    detail = f"{short['memory']:.3f} GB for 5,000 steps and {long['memory']:.3f} GB for 50,000, with files written"
    report("memory, ten times the steps", long["memory"] / short["memory"], at_most=1.05, detail=detail)

    def step_time(cells: int) -> tuple[float, int]:
        from femvisco import run

        few, many = (run(block([cells] * 2, steps, 2)).summary for steps in (100, 400))
        return (many["seconds"]["solve"] - few["seconds"]["solve"]) / 300, many["sizes"]["unknowns"]

    step_time(4)
    (small, few), (large, many) = step_time(40), step_time(128)
    detail = f"{1e3 * small:.1f} ms at {few:,} unknowns and {1e3 * large:.1f} ms at {many:,}"
    report("time a step, ten times the unknowns", large / small, at_most=15, detail=detail)


def million() -> None:
    run = fresh_run(block([69] * 3, 3))
    detail = f"{run['sizes']['unknowns']:,} unknowns, five branches, 3 steps in {run['wall']:.0f} s on one rank"
    report("GB for a million unknowns in 3D", run["memory"], at_most=12, detail=detail)


if __name__ == "__main__":
    for part in (ranks, growth, million):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
