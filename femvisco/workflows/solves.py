"""Solves the true material along load paths, to train a law or to test one."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from femvisco.console import echo, progress
from femvisco.files.storage import write_file
from femvisco.laws.interface import Law
from femvisco.laws.point.paths import LoadPath, Trace, follow
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Outcome, by_kind
from femvisco.micro.describe.structures import Material, laws_in
from femvisco.micro.reduce.homogenization import effective_law, has_exact_law
from femvisco.parallel import rank_count, shared_map

_ERROR = 3e-4  # what the iteration of a cell may leave
_REPORT_SECONDS = 30.0  # the shortest time between two progress messages


def reference_law(material: Material) -> Law:
    """The law that a learned law is compared with: the exact law of a linear material, or else the full cell."""
    return effective_law(material, 1e-8 if has_exact_law(material) else None)


def follow_cell(law: Law, path: LoadPath) -> Trace:
    """Run `follow` as accurately as a test needs. For a cell, the result includes the fluctuation."""
    return follow(law, path, error=_ERROR, coordinates=getattr(law, "coordinates", 0))


def scales_of(material: Material, reference: Law) -> Scales:
    """The typical strain and times of a material. `reference` is its `reference_law`."""
    return Scales.of([reference] if has_exact_law(material) else laws_in(material))


class PathSolver:
    """Solves load paths with a law, and remembers the results, so that no path is solved twice.

    The paths are divided among the ranks. All ranks call it together, and each gets all results.

    Attributes:
        traces: The result of each path, by its key. A checkpoint stores them.
        planned: The number of steps that the caller expects in total. It is used to estimate the remaining time.
        other_seconds: The time that the caller expects to spend on other work.
        save: Called whenever traces have been added.
    """

    def __init__(self, law: Law) -> None:
        self.law, self.planned, self.other_seconds = law, 0, 0.0
        self.traces: dict[str, Trace] = {}
        self.save: Callable[[], None] = lambda: None
        self._steps, self._seconds, self._reported = 0, 0.0, -math.inf

    @property
    def steps(self) -> int:
        """How many steps of the true material have been solved."""
        return sum(len(trace.strain) for trace in self.traces.values())

    def __call__(self, paths: Sequence[LoadPath], *, fluctuations: bool = False) -> list[Trace]:
        def solve(path: LoadPath, advance: Callable[[float], None]) -> Trace:
            trace = follow_cell(self.law, path)
            return trace if fluctuations else trace._replace(fluctuation=trace.fluctuation[:, :0].copy())

        missing, ranks = [path for path in paths if _key(path) not in self.traces], rank_count()
        with progress("Solving the cell", len(missing)) as update:
            for first in range(0, len(missing), ranks):
                batch, start = missing[first : first + ranks], time.perf_counter()
                self.traces.update(zip(map(_key, batch), shared_map(solve, batch, lambda share: None), strict=True))
                self._report(sum(len(path.steps) for path in batch), time.perf_counter() - start)
                self.save()
                update(first + len(batch))
        return [self.traces[_key(path)] for path in paths]

    def _report(self, steps: int, seconds: float) -> None:
        if not self._steps:  # the time of the first path includes compilation, so it is not counted
            self._steps = -1
            return
        self._steps, self._seconds = max(self._steps, 0) + steps, self._seconds + seconds
        if self.planned > self.steps and time.monotonic() > self._reported + _REPORT_SECONDS:
            left = (self.planned - self.steps) * self._seconds / self._steps + self.other_seconds
            echo(f"Solved {self.steps} of about {self.planned} steps of the cell. Expect about {_duration(left)} more.")
            self._reported = time.monotonic()


def draw_tests(outcomes: list[Outcome], path: Path) -> None:
    """Plot the law against the true material, in the worst test of each kind."""
    from femvisco.report.figures import png
    from femvisco.report.validation import law_against_cell

    write_file(path, png(lambda figure: law_against_cell(figure, list(by_kind(outcomes).values()))))


def _key(path: LoadPath) -> str:
    return f"{path.name} to {path.t[-1]:.6e} and {abs(path.values).max():.6e}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{5 * math.ceil(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
