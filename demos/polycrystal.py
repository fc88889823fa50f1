"""A polycrystal, from the slip in its grains

Question: How does a copper of eight grains harden in a cycle, if I know only the law of one crystal?

Answer: The class below is crystal plasticity: a cubic stiffness, and a power law on the twelve slip systems of a
face-centred cubic lattice, which harden together. Each grain of the image gets that law with its own rotation.
`train` turns the cell into one law, which holds the crystal's law at a few points. The cycle in the figure is not
among the paths that it was built from or tested on. The grey lines are the grains on their own.

The training takes several minutes. `VOXELS` is the number along an edge, 8 by default. `train` prints the error of that
grid, and a finer one takes longer.

Usage: python demos/polycrystal.py [FOLDER] [VOXELS]
"""

import itertools
import sys
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import femvisco as fv
from femvisco.tensors import IDENTITY, dot, exp, tensor, trace

PLANES = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 3**0.5
DIRECTIONS = np.array([[0, 1, 1], [0, 1, -1], [1, 0, 1], [1, 0, -1], [1, 1, 0], [1, -1, 0]]) / 2**0.5
SCHMID = [(np.outer(d, n) + np.outer(n, d)) / 2 for n in PLANES for d in DIRECTIONS if abs(d @ n) < 1e-9]


@dataclass(frozen=True)
class Crystal(fv.SymbolicLaw):
    c11: float = 168_400.0  # MPa
    c12: float = 121_400.0
    c44: float = 75_400.0
    first_strength: float = 60.0
    last_strength: float = 110.0

    states = {"plastic_strain": "tensor", "slip": "scalar"}

    def stress(self, strain, strain_rate, state):
        e = strain - state.plastic_strain
        cubic = (self.c11 - self.c12 - 2 * self.c44) * tensor(e.xx, e.yy, e.zz)
        return self.c12 * trace(e) * IDENTITY + 2 * self.c44 * e + cubic

    def rate(self, state, strain):
        stress = self.stress(strain, 0 * strain, state)
        strength = self.last_strength - (self.last_strength - self.first_strength) * exp(-5 * state.slip)
        systems = [tensor(*np.diag(m), m[1, 2], m[0, 2], m[0, 1]) for m in SCHMID]
        slips = [1e-3 * (dot(stress, system) / strength) ** 9 for system in systems]
        flow = sum((slip * system for slip, system in zip(slips, systems, strict=True)), 0 * strain)
        return {"plastic_strain": flow, "slip": sum(map(abs, slips))}


folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/polycrystal")
voxels, random = int(sys.argv[2]) if len(sys.argv) > 2 else 8, np.random.default_rng(0)
seeds = np.array(list(itertools.product([0.25, 0.75], repeat=3))) + random.uniform(-0.15, 0.15, (8, 3))
centres = (np.moveaxis(np.indices((voxels,) * 3), 0, -1) + 0.5) / voxels
folder.mkdir(parents=True, exist_ok=True)
np.save(folder / "grains.npy", KDTree(seeds, boxsize=1).query(centres)[1])

crystal, turns = Crystal(), Rotation.from_quat(random.normal(size=(8, 4))).as_rotvec(degrees=True)
grains = [{"material": crystal, "rotation": {"axis": x.tolist(), "angle": np.linalg.norm(x)}} for x in turns]
cell = {"model": "cell", "image": folder / "grains.npy", "phases": {str(k): grain for k, grain in enumerate(grains)}}
law = fv.train(cell, folder / "law.pt", tolerance=0.03)

cycle = {"t": [0, 10, 30, 50], "strain_xx": [0, 0.01, -0.01, 0.01]}
cycle = {name: np.interp(np.linspace(0, 50, 101), cycle["t"], values) for name, values in cycle.items()}
learned, true, *single = (fv.respond(x, cycle, others="free", tolerance=1e-3) for x in (law, cell, *grains))

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for number, grain in enumerate(single):
    label = "_" if number else "each grain alone"
    axes.plot(100 * grain["strain_xx"], grain["stress_xx"], color="0.8", linewidth=0.7, label=label)
axes.plot(100 * true["strain_xx"], true["stress_xx"], linewidth=4, alpha=0.4, label="full cell")
axes.plot(100 * learned["strain_xx"], learned["stress_xx"], color="black", linewidth=1, label="learned law")
axes.set(xlabel="strain, %", ylabel="stress, MPa", title="Tension and compression along x")
axes.legend(loc=(0.2, 0.22))
figure.savefig(folder / "polycrystal.png")

first, last = true["stress_xx"][[20, 100]]
difference = np.abs(learned["stress_xx"] - true["stress_xx"]).max() / last
answer = f"The peak rises from {first:.0f} to {last:.0f} MPa. The learned law is within {100 * difference:.2f} % of it."
print(answer)
