"""Passive laws: their errors on fresh histories, and their training time against that of the paper's RNN."""

import contextlib
import io
import time
from pathlib import Path
from typing import Any

import numpy as np

import femvisco as fv
from femvisco.console import format_table
from femvisco.learn.data import Dataset
from femvisco.learn.scores import data_error, predictions

MATERIALS = Path(__file__).parents[1] / "materials"


def timed_training(data: Dataset, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        law = fv.train(data, **options)
    return law, time.perf_counter() - start


def main() -> None:
    rows = []
    for name in ("two-phase", "three-layer", "sls", "strong-memory"):
        card = MATERIALS / f"{name}.toml"
        exact = fv.homogenize(card)
        data = fv.dataset(card)
        law, seconds = timed_training(data)
        alpha = np.abs(np.array(law.metadata["pole_residue"]["alpha"]) / exact.alpha - 1).max()
        fresh = [fv.dataset(exact, count=20, seed=1, **other) for other in ({"rate": 10.0}, {"step": 0.001})]
        further = (data_error([x], predictions(law, [x]), np.ones((1, 1))) for x in fresh)
        errors = law.metadata["test_error"], *further, alpha
        rows.append([name, law.state_size, *(float(f"{error:.2g}") for error in errors), round(seconds, 2)])
    header = ["laminate", "states", "test error", "amplitude × 5", "step / 4", "error of α", "seconds"]
    print(format_table(header, rows))
    _, slow = timed_training(data, model="rnn")
    print(f"--model rnn on the last: {slow:.1f} s, {slow / seconds:.0f} times as long (target: 20)")

    for name in ("viscoplastic", "inclusion"):
        law, seconds = timed_training(fv.dataset(MATERIALS / f"{name}.toml"))
        error, baseline = law.metadata["test_error"], law.metadata["memoryless_error"]
        print(f"{name}: {law.state_size} states, error {error:.4%}, memoryless {baseline:.1%}, {seconds:.0f} s")


if __name__ == "__main__":
    main()
