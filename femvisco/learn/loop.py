"""The loop that every trainer runs: seeded, resumable, and never losing its best state."""

import copy
import math
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch

from femvisco.console import progress

_CHECKPOINT_SECONDS = 5.0
_BLOW_UP = 1e3  # a loss this many times its first value has diverged


class Stateful(Protocol):
    """An optimizer, or anything else whose state is tensors and plain data."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Any, /) -> Any: ...


@dataclass
class Loop:
    """Runs the stages of a training.

    A resumed trainer simply starts again. Finished stages then hand back their best state at once, and the
    interrupted one goes on from its last round, to the same result as a run that was never stopped.

    Attributes:
        seed: Decides all that is random.
        device: Where the trainer should put its tensors.
        stages: The record of each stage so far, which is what a checkpoint holds.
        save: Writes the records; called every few seconds and on Ctrl-C.
        paper_measure: Whether the stages are from the first release, whose passive training used the paper's error.
    """

    seed: int = 0
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    save: Callable[[Mapping[str, Any]], None] = lambda stages: None
    paper_measure: bool = False
    _saved_at: float = field(default_factory=time.monotonic, init=False)

    @property
    def diverged(self) -> bool:
        """Whether a stage diverged. Later stages then do no rounds."""
        return any(record["diverged"] for record in self.stages.values())

    @property
    def curves(self) -> dict[str, list[list[float]]]:
        """For each stage, the training loss and the validation score of each round."""
        return {name: record["curve"] for name, record in self.stages.items()}

    def random(self, name: str, number: int = 0) -> np.random.Generator:
        """A generator that depends on the seed and its arguments alone."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), number])

    def minimize(
        self,
        name: str,
        module: torch.nn.Module,
        *,
        rounds: int,
        step: Callable[[int, np.random.Generator], float | None],
        score: Callable[[], float],
        optimizers: Sequence[Stateful] = (),
    ) -> float:
        """Run a stage, leave `module` in the state with the lowest score, and return that score.

        Args:
            name: Unique within the training; it labels the progress bar.
            module: What is trained.
            rounds: The most calls of `step`. A round should take from a tenth of a second to a few seconds.
            step: Gets the round's number and its generator, improves the module and returns the training
                loss; or None if the stage has converged. It keeps its state in `module` and `optimizers`.
            score: The module's error on the validation data.
            optimizers: Saved and restored with the module.
        """
        parts: list[Stateful] = [module, *optimizers]
        if name not in self.stages:
            states = _snapshot(parts)
            self.stages[name] = {
                "curve": [], "score": _finite(score()), "best": states[0], "last": states, "diverged": False,
            }  # fmt: skip
        if self.stages[name]["last"] is not None:
            for part, state in zip(parts, copy.deepcopy(self.stages[name]["last"]), strict=True):
                part.load_state_dict(state)
            try:
                self._run(name, parts, rounds, step, score)
            except KeyboardInterrupt:
                self.save(self.stages)
                raise
            self.stages[name]["last"] = None
        module.load_state_dict(self.stages[name]["best"])
        return float(self.stages[name]["score"])

    def _run(
        self,
        name: str,
        parts: Sequence[Stateful],
        rounds: int,
        step: Callable[[int, np.random.Generator], float | None],
        score: Callable[[], float],
    ) -> None:
        with progress(name, rounds) as update:
            for number in range(len(self.stages[name]["curve"]), rounds):
                record = self.stages[name]
                if self.diverged or (loss := step(number, self.random(name, number))) is None:
                    return
                if not math.isfinite(loss) or (number and loss > _BLOW_UP * abs(record["curve"][0][0])):
                    record["diverged"] = True
                    return
                error, states = _finite(score()), _snapshot(parts)
                better = {"score": error, "best": states[0]} if error < record["score"] else {}
                # One assignment, so that Ctrl-C finds either this round's record or the last one's.
                curve = [*record["curve"], [float(loss), error]]
                self.stages[name] = {**record, **better, "curve": curve, "last": states}
                update(number + 1, f"error {self.stages[name]['score']:.3%}")
                if time.monotonic() > self._saved_at + _CHECKPOINT_SECONDS:
                    self.save(self.stages)
                    self._saved_at = time.monotonic()


def _snapshot(parts: Sequence[Stateful]) -> list[dict[str, Any]]:
    return copy.deepcopy([part.state_dict() for part in parts])


def _finite(score: float) -> float:
    """The score, or the largest number if it has none: JSON and comparisons cannot take NaN."""
    return float(score) if math.isfinite(score) else float(np.finfo(np.float32).max)
