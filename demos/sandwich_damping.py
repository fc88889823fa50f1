"""At which temperature does a sandwich beam damp best?

python demos/sandwich_damping.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femvisco as fv

out = Path(sys.argv[1] if len(sys.argv) > 1 else "out/sandwich-damping")
case, temperatures = fv.read_case(Path(__file__).with_name("sandwich.toml")), np.arange(-20.0, 81.0, 5.0)

fv.run(case, out / "modes", overwrite=True)  # at 20 °C, with a report and the shapes
modes = [fv.run(fv.read_case(case, temperature=temperature)).modes for temperature in temperatures]
frequency, loss = (np.array([each[column] for each in modes]) for column in ("frequency", "loss_factor"))

figure = Figure(figsize=(10, 3.6), layout="constrained")
damping, stiffness = figure.subplots(1, 2)
damping.plot(temperatures, loss, label=[f"mode {number}" for number in range(1, 5)])
damping.set(xlabel="temperature, °C", ylabel="loss factor")
damping.legend()
stiffness.semilogy(temperatures, frequency)
stiffness.set(xlabel="temperature, °C", ylabel="frequency, Hz")
figure.savefig(out / "damping.png", dpi=130)
for number, best in enumerate(loss.argmax(axis=0)):
    print(f"Mode {number + 1} damps best at {temperatures[best]:g} °C, with a loss factor of {loss[best, number]:.2f}.")
