"""Short fibres in a moulded part

Question: How much stiffness do short glass fibres add along the flow of a moulding, and across it?

The polymer has 10 % glass by volume. The fibres are 8 diameters long, and most of them point along the flow, x.
femvisco places them at random in a periodic cube of voxels. A CT scan, given as an image, is solved in the same way.

Answer: The fibres help mainly along the flow, and their help grows as the polymer relaxes. This cell is small, so
that it runs in seconds. For a design, raise `count`, and give `seeds=5` to see the scatter between cells.

Usage: python demos/short_fibres.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femvisco as fv

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out/short-fibres")

polymer = fv.Prony(1500.0, [500.0, 500.0, 500.0], [10.0, 300.0, 1e4], poisson=0.38)  # MPa and seconds
glass = fv.Elastic(72000.0, poisson=0.22)
cell = fv.Particles(polymer, glass, fraction=0.1, aspect_ratio=8, orientation=[0.8, 0.15, 0.05], count=24)
law = fv.homogenize(cell, tolerance=1e-3, check=False)

t = np.logspace(-1, 6, 71)
composite, plain = law.engineering_constants(t), polymer.engineering_constants(t)["E_x"]

figure = Figure(figsize=(10, 3.6), layout="constrained")
view, moduli = figure.subplots(1, 2, width_ratios=(2, 3))
is_glass = cell.image().numbers == 1
depth = np.where(is_glass.any(axis=2), is_glass.argmax(axis=2), np.nan)
view.imshow(depth.T, origin="lower", cmap="Blues_r", vmax=1.3 * len(depth))
view.set(title="The cell along z; near fibres are dark", xlabel="x, the flow", ylabel="y", xticks=[], yticks=[])
moduli.semilogx(t, composite["E_x"], label="along the flow")
moduli.semilogx(t, composite["E_y"], label="across the flow")
moduli.semilogx(t, plain, "--", color="0.4", label="polymer alone")
moduli.set(xlabel="time, s", ylabel="relaxation modulus, MPa", ylim=(0, None))
moduli.legend()
out.mkdir(parents=True, exist_ok=True)
figure.savefig(out / "moduli.png", dpi=130)

along, across = composite["E_x"] / plain, composite["E_y"] / plain
answer = (
    f"Along the flow, the fibres multiply the modulus by {along[0]:.2f} at first, and by {along[-1]:.2f} in the end.\n"
    f"Across the flow, these factors are {across[0]:.2f} and {across[-1]:.2f}. "
    f"The error of the mesh is about {100 * law.mesh_error:.1f} %."
)
print(answer)
