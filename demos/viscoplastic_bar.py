"""A laminate of viscoplastic layers has no pole-residue law. Learn one, check it, and run a bar with it.

python demos/viscoplastic_bar.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import femvisco as fv

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/viscoplastic-bar")
case = Path(__file__).with_name("viscoplastic-bar.toml")
cell = Path(__file__).parents[1] / "materials" / "viscoplastic.toml"

# Training finds the strains and times that matter from the layers, and tests the law at them.
law = fv.train(cell, folder / "learned.pt")
fv.check(law, against=cell)

# Three runs: every layer meshed, the cell solved at every quadrature point (FE²), and the learned law.
comparison = fv.compare(fv.read_case(case), folder / "comparison", laws={"learned": law}, overwrite=True)

figure, axes = plt.subplots(layout="constrained")
resolved = comparison.runs["resolved"].probes["right.reaction"]
styles = {"resolved": {"color": "0.8", "linewidth": 6}, "homogenized": {}, "learned": {"linestyle": "--"}}
for name, style in styles.items():
    probes = comparison.runs[name].probes
    axes.plot(probes["end.u"], probes["right.reaction"], label=name, **style)
    if name != "resolved":
        error = np.linalg.norm(probes["right.reaction"] - resolved) / np.linalg.norm(resolved)
        print(f"Reaction of the {name} bar: {error:.3%} from the resolved bar's.")
axes.set(xlabel="displacement of the driven end", ylabel="reaction")
axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.1))
figure.savefig(folder / "reaction.png", dpi=130)
print(f"Wrote {folder / 'reaction.png'}")
