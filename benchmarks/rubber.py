"""A bonded 3D pad, four times as wide as it is thick, at Poisson's ratios of 0.4999 and 0.3.

A quarter of it is pressed in one solve. Times are those of the whole of `run`, each in a fresh process.
"""

from typing import Any

from measure import fresh_run, report

# Cells along the width and through the thickness, by degree, for about 60,000 and 600,000 unknowns.
MESHES = {1: [(32, 17), (73, 36)], 2: [(16, 8), (36, 18)]}


def pad(poisson: float, degree: int, width: int, thickness: int) -> dict[str, Any]:
    supports = {"left": {"x": 0}, "bottom": {"y": 0}, "back": 0, "front": [0, 0, -0.01]}
    return fresh_run(
        {
            "material": {"model": "elastic", "modulus": 3.0, "poisson": poisson},
            "mesh": {"size": [20.0, 20.0, 10.0], "cells": [width, width, thickness], "degree": degree},
            "boundary": [{"where": where, "displacement": value} for where, value in supports.items()],
        }
    )


def main() -> None:
    for degree, meshes in MESHES.items():
        for poisson in (0.3, 0.4999):
            pad(poisson, degree, 2, 2)  # compiles
        for cells in meshes:
            usual, rubber = pad(0.3, degree, *cells), pad(0.4999, degree, *cells)
            detail = "; ".join(
                f"{run['wall']:.1f} s, {run['memory']:.1f} GB, {run['solver']['krylov_iterations']} iterations"
                for run in (rubber, usual)
            )
            work = f"rubber / ν = 0.3, degree {degree}, {usual['sizes']['unknowns']:,} unknowns"
            report(work, rubber["wall"] / usual["wall"], at_most=4, detail=detail)


if __name__ == "__main__":
    main()
