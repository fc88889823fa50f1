"""Stress and tangent of a foreign TorchScript law on 100,000 points, against one forward pass of its F and G."""

import numpy as np
import torch

import femvisco as fv

from measure import ROOT, best_seconds, report

POINTS, STEP = 100_000, 0.001


def ratio(name: str) -> None:
    law, random = fv.TorchScriptLaw(fv.read_material(ROOT / "materials" / name).module), np.random.default_rng(0)
    strain, rate = random.uniform(-0.5, 0.5, (2, POINTS, 1))
    state = law.update(strain - STEP * rate, rate, np.zeros((POINTS, law.state_size)), 0.1).state
    inputs = [torch.tensor(x) for x in (strain, rate, state)]

    @torch.no_grad()
    def forward() -> None:
        law.module.stress(*inputs)
        law.module.rate(inputs[2], inputs[0])

    bare = best_seconds(forward)
    whole = best_seconds(lambda: law.update(strain, rate, state, STEP, tangent=True))
    detail = f"{whole:.2f} s and {bare:.2f} s; internal variables: {law.state_size}"
    report(f"stress and tangent / forward pass, {name}", whole / bare, at_most=4, detail=detail)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for shipped in ("rnn-c.pt", "rnn-d.pt"):
        ratio(shipped)
