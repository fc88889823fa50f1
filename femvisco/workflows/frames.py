"""Which rows of a run get their fields written, and which of those a report shows."""

import bisect
import math
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femvisco.fem.analyses.transient import Simulation
from femvisco.fem.monitors.stresses import PeakStress
from femvisco.files.fields import FRAMES, FieldWriter

_FRAMES = 20  # written when the case does not say how often


class Frames:
    """Without a folder, or with `every` = 0, nothing is written. All ranks call its methods together."""

    def __init__(self, folder: Path | None, simulation: Simulation, peak: PeakStress, every: int | None) -> None:
        self._folder, self._simulation, self._peak, self._every = folder, simulation, peak, every
        self._writer = FieldWriter(folder, simulation, peak.nodal) if folder and every != 0 else None
        self._largest: tuple[float, str] = (-1.0, "")  # the largest displacement, and its frame
        self._most_stressed: tuple[float, str, float] = (-1.0, "", 0.0)  # the same for stress, and its rounding error
        self._last_step = -1

    def begin(self) -> None:
        if self._writer:
            self._writer.begin()

    def observe(self, step: int, previous: float, *, last: bool = False) -> None:
        """Write the present row if it is due, or is the `last` one. It has followed that of the time `previous`."""
        if not self._writer or self._every == 0 or step == self._last_step or not (last or self._due(step, previous)):
            return
        size = np.linalg.norm(self._simulation.displacement, axis=1).max(initial=0.0)
        size, frame = (
            self._simulation.domain.comm.allreduce(float(size), MPI.MAX),
            self._writer.write(step, self._simulation),
        )
        self._largest, self._last_step = max(self._largest, (size, frame.name)), step
        if self._peak.present() > (1 + 1e-6) * self._most_stressed[0]:
            self._most_stressed = self._peak.present(), frame.name, self._peak.noise()

    def shown(self) -> dict[str, Any]:
        """The attributes of a `Result` that name the frames to be drawn."""
        if not (self._folder and self._largest[1]):
            return {}
        largest, stressed = (
            self._folder / FRAMES / x for x in (self._largest[1], self._most_stressed[1] or self._largest[1])
        )
        return {"frame": largest, "stressed_frame": stressed, "stress_noise": self._most_stressed[2]}

    def save(self) -> dict[str, Any]:
        """The entries of a checkpoint."""
        if self._writer:
            self._writer.index.append("", durably=True)
        return {
            "fields_bytes": self._writer.index.length if self._writer else 0,
            "largest_frame": self._largest,
            "most_stressed_frame": self._most_stressed,
            "frame_step": self._last_step,
        }

    def resume(self, manifest: dict[str, Any]) -> None:
        """Drop the frames from after a checkpoint."""
        assert self._folder
        self._largest = tuple(manifest["largest_frame"])
        self._most_stressed = tuple(manifest.get("most_stressed_frame", self._most_stressed))
        if not manifest["fields_bytes"]:
            self.begin()
            return
        self._writer = self._writer or FieldWriter(self._folder, self._simulation, self._peak.nodal)
        self._writer.resume(manifest["fields_bytes"], step := manifest["step"])
        self._last_step = manifest.get("frame_step", step if self._due(step, self._simulation.t) else -1)

    def _due(self, step: int, previous: float) -> bool:
        """Adaptive steps get a frame in each twentieth of the run, and in each decade."""
        if self._every is not None:
            return self._every > 0 and step % self._every == 0
        timeline, t = self._simulation.problem.time, self._simulation.t
        if step == 0 or bisect.bisect_left(self._marks, t * (1 - 1e-10)) < bisect.bisect(self._marks, t * (1 + 1e-10)):
            return True
        if timeline.fixed:
            return step % max(1, timeline.count // _FRAMES) == 0
        parts = [math.floor(_FRAMES * time / timeline.end + 1e-9) for time in (previous, t)]
        return parts[0] != parts[1] or (previous > 0 and math.floor(math.log10(previous)) != math.floor(math.log10(t)))

    @cached_property
    def _marks(self) -> list[float]:
        """The times that the case names, and the loads' corners and jumps if they are few: peaks are often there."""
        timeline = self._simulation.problem.time
        events = [] if timeline.fixed else self._simulation.schedule.events
        return sorted([*timeline.times, *(events if len(events) <= _FRAMES else [])])
