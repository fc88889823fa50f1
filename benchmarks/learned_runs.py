"""What a learned law costs in a run: against an analytic law, the resolved run, and automatic differentiation."""

import contextlib
import io
import time
import warnings
from typing import Any

import numpy as np

import femvisco as fv

from measure import ROOT, best_seconds, report

STRIP = {
    "material": ROOT / "materials" / "viscoplastic-inclusion.toml",
    "mesh": {"size": [2.0, 0.8], "cells": [20, 8], "degree": 2},
    "time": {"end": 1.0, "step": 0.025},
    "boundary": [{"where": "left", "displacement": 0.0}, {"where": "right", "displacement": {"y": "0.4*sin(pi*t)"}}],
    "resolved": {"period": 0.04},  # 1,000 cells
}


def in_turn(case: Any, *laws: Any) -> list[float]:
    """The best time of each law. They take turns, since the machine's speed drifts."""
    return np.min([[best_seconds(lambda law=law: fv.run(case, law=law), 1) for law in laws] for _ in range(4)], axis=0)


def strip() -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        law = fv.train(STRIP["material"])
    learned, analytic = in_turn(STRIP, law, fv.Viscoplastic(1.5, 0.1, 5.0, 1.0, 0.3))
    detail = f"{learned:.2f} s and {analytic:.2f} s; {law.metadata['architecture']}"
    report("learned run / analytic run", learned / analytic, at_most=5, detail=detail)

    fv.run(fv.read_case(STRIP, resolved={"period": 0.4}), resolved=True)  # compiles its forms
    start = time.perf_counter()
    true = fv.run(STRIP, resolved=True).probes["right.reaction_y"]
    resolved = time.perf_counter() - start
    report("resolved run of 1,000 cells / learned run", resolved / learned, at_least=50, detail=f"{resolved:.0f} s")
    error = np.abs(fv.run(STRIP, law=law).probes["right.reaction_y"] - true).max() / np.abs(true).max()
    report("largest error of the reaction, % of its peak", 100 * error, at_most=3)


def bar() -> None:
    law = fv.read_material(ROOT / "materials" / "rnn-c.pt")
    compiled, autograd = in_turn(ROOT / "demos" / "bar.toml", law, fv.TorchScriptLaw(law.module))
    detail = f"{autograd:.1f} s and {compiled:.1f} s"
    report("the bar with rnn-c.pt, automatic differentiation / compiled", autograd / compiled, detail=detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fv.FemviscoWarning)
    strip()
    bar()
