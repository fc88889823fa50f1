"""Stepping a model while keeping its probes, fields, checkpoints and summary."""

import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from femvisco.console import say, warn
from femvisco.errors import InputError
from femvisco.fem.deformation import DeformationWatch
from femvisco.fem.extrapolation import RangeWatch
from femvisco.files.cases import Case
from femvisco.files.checkpoints import read_rows, write_checkpoint
from femvisco.files.fields import FRAMES, INDEX, FieldWriter
from femvisco.files.folders import LAWS, PROBES, REPORT, SUMMARY, write_summary
from femvisco.files.identity import identify
from femvisco.files.series import SeriesWriter
from femvisco.results import UNMEASURED, Result, doubt_of_law
from femvisco.workflows.model import Model
from femvisco.workflows.verify import Verifier

_FRAMES = 20  # written when the case does not say how often


class Recording:
    """A model on its way through time. Without a folder, nothing is written.

    Attributes:
        step: The number of steps done.
        files: The names of what the run writes.
    """

    def __init__(
        self,
        model: Model,
        folder: Path | None,
        identity: dict[str, str],
        inputs: dict[str, Any],
        warnings: list[str],
        original: Case | None = None,
        *,
        report: bool = False,
    ) -> None:
        """`warnings` go into the summary. With the `original` case, the law that replaced its material is verified."""
        self.model, self.simulation, self.folder = model, model.simulation, folder
        self.step = 0
        self._identity, self._inputs, self._warnings = identity, inputs, warnings
        every = model.case.output.every
        self._every = max(1, model.case.problem.time.count // _FRAMES) if every is None else every
        self._probes = SeriesWriter(model.probes.columns, folder and folder / PROBES)
        self._fields = FieldWriter(folder, self.simulation) if folder and self._every else None
        laws = [f"{LAWS}/{name}" for name in model.homogenized]
        self.files = [SUMMARY, PROBES, *[INDEX] * bool(self._every), *[REPORT] * report, *laws]
        self._deformation = DeformationWatch(self.simulation)
        self._watch = RangeWatch(self.simulation)
        self._verifier = None if original is None else Verifier(original, model.case, self.simulation)
        self._largest: tuple[float, str] = (-1.0, "")  # the frame with the largest displacement
        self._earlier_seconds: dict[str, float] = {}
        model.seconds.update(solve=0.0, output=0.0)

    def start(self) -> None:
        """Begin at t = 0."""
        if self.folder:
            write_summary(self.folder, self.summary("running"))
            self.model.store_laws(self.folder / LAWS)
        self._probes.begin()
        if self._fields:
            self._fields.begin()
        with self.model.seconds("solve"):
            self.simulation.start()
        with self.model.seconds("output"):
            self._record()

    def resume(self, manifest: dict[str, Any]) -> None:
        """Go back to a checkpoint, dropping what was written after it."""
        assert self.folder and self._probes.log
        if not np.isclose(manifest.get("mesh_checksum", checksum := self._mesh_checksum()), checksum, rtol=1e-9):
            raise InputError(
                f"{self.folder}: the checkpoint's mesh is not the one made here, as when another Gmsh meshes the "
                "fibres. Resume with the versions in summary.json, or run again without --resume."
            )
        self.simulation.restore(manifest["clock"], read_rows(self.folder, manifest, self._cells()))
        self.step, self._largest = manifest["step"], tuple(manifest["largest_frame"])
        self._watch.records.update(manifest["extrapolation"])
        self._watch.peaks[:] = manifest.get("peaks", 0.0)
        self._earlier_seconds = manifest["seconds"]
        self._probes.log.resume(manifest["probes_bytes"])
        if manifest["fields_bytes"]:
            self._fields = self._fields or FieldWriter(self.folder, self.simulation)
            self._fields.resume(manifest["fields_bytes"], self.step)
        elif self._fields:
            self._fields.begin()
        write_summary(self.folder, self.summary("running"))

    def advance(self, t: float) -> None:
        """Take the step to `t`, and record it."""
        seconds, start = self.model.seconds, time.perf_counter()
        self.simulation.advance(t)
        solved = time.perf_counter()
        self.step += 1
        self._record()
        seconds["solve"] += solved - start
        seconds["output"] += time.perf_counter() - solved

    def checkpoint(self) -> None:
        """Store all that `resume` needs."""
        assert self.folder and self._probes.log
        with self.model.seconds("checkpoint"):
            self._probes.append(self.model.probes.collect(), durably=True)
            if self._fields:
                self._fields.index.append("", durably=True)
            clock, arrays = self.simulation.save()
            facts = {
                "identity": identify(self.model.case, resolved=self._inputs["resolved"], until=self.simulation.t)
                | {"parameters": self._identity["parameters"]},  # as they were, before a law could fill a cache
                "mesh_checksum": self._mesh_checksum(),
                "step": self.step,
                "clock": clock,
                "probes_bytes": self._probes.log.length,
                "fields_bytes": self._fields.index.length if self._fields else 0,
                "largest_frame": self._largest,
                "extrapolation": self._watch.collect(),
                "peaks": self._watch.peaks_of_all().tolist() or 0.0,
                "seconds": self._seconds(),
            }
            write_checkpoint(self.folder, facts, self._cells(), arrays)

    def finish(self, status: str, message: str = "", *, name: str = "") -> Result:
        """Write what is still pending, and the summary."""
        with self.model.seconds("output"):
            self._probes.append(self.model.probes.collect())
            if status == "complete" and self._every and self.step % self._every:
                self._write_frame()
        summary, prefix = self.summary(status), f"{name}: " if name else ""
        if self._verifier and status == "complete":
            if self.folder:  # the run is whole, whatever becomes of the replay
                write_summary(self.folder, summary)
            with self.model.seconds("verify"):
                summary |= self._verifier.replay()
            summary["seconds"], count = self._seconds(), len(summary["replayed_points"])
            if (error := summary["law_error"]) < UNMEASURED:
                say(f"{prefix}Error against the true material, at the worst of {count} points: {error:.2%}")
        if message:
            summary["message"] = message
        if doubt := doubt_of_law(summary):
            warn(prefix + doubt)
        if status == "complete" and (excess := self._deformation.excess()):
            warn(prefix + excess)
        if self.folder:
            write_summary(self.folder, summary)
        frame = self.folder / FRAMES / self._largest[1] if self.folder and self._largest[1] else None
        self.simulation.balance.release()
        return Result(summary, self._probes.finished(), frame)

    def summary(self, status: str) -> dict[str, Any]:
        """What was run, how large it is and how long it took."""
        simulation, balance, comm = self.simulation, self.simulation.balance, self.simulation.domain.comm
        states = sum(region.law.state_size * len(region.cells) for region in balance.regions)
        return {
            "command": "run",
            "status": status,
            "time_reached": simulation.t,
            "inputs": {"case": self.model.case.name, **self._inputs, "table": self.model.case.table},
            "identity": self._identity,
            "files": self.files,
            "sizes": {
                "dimension": simulation.domain.dimension,
                "cells": comm.allreduce(simulation.domain.cell_count),
                "unknowns": balance.unknowns,
                "quadrature_points": comm.allreduce(simulation.points.count),
                "internal_variables": comm.allreduce(states * simulation.quadrature.per_cell),
                "steps": self.step,
                "ranks": comm.size,
            },
            "solver": {
                "options": balance.options,
                **balance.counts,
                "krylov_iterations": balance.system.iterations,
                "cut_steps": simulation.cuts,
            },
            "seconds": self._seconds(),
            "warnings": self._warnings,
            "extrapolation": self._watch.collect(finished=status == "complete"),
        }

    def _seconds(self) -> dict[str, float]:
        """By phase on the slowest rank, with those before a restart."""
        ranks, earlier = (self.simulation.domain.comm.allgather(dict(self.model.seconds)), self._earlier_seconds)
        phases = {**ranks[0], **earlier}
        return {phase: earlier.get(phase, 0.0) + max(rank.get(phase, 0.0) for rank in ranks) for phase in phases}

    def _record(self) -> None:
        self._watch.observe()
        self._deformation.observe()
        if self._verifier:
            self._verifier.log.observe()
        if self.model.probes.record():
            self._probes.append(self.model.probes.collect())
        if self._every and self.step % self._every == 0:
            self._write_frame()

    def _write_frame(self) -> None:
        if self._fields:
            size = np.linalg.norm(self.simulation.displacement, axis=1).max(initial=0.0)
            size, frame = (self.simulation.domain.comm.allreduce(float(size), MPI.MAX), self._fields.write(self.step))
            self._largest = max(self._largest, (size, frame.name))

    def _mesh_checksum(self) -> float:
        """A number that changes with the cells' places or order, but not with their partition."""
        geometry = self.simulation.domain.mesh.geometry
        places = np.abs(geometry.x).sum(axis=1)[geometry.dofmaps[0][:, 0]]
        return self.simulation.domain.comm.allreduce(float(np.cos(self._cells()) ** 2 @ places))

    def _cells(self) -> np.ndarray:
        return self.simulation.domain.mesh.topology.original_cell_index
