"""Stepping a model while keeping its probes, fields, checkpoints and summary."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.console import echo, warn
from femvisco.errors import InputError
from femvisco.fem.analyses import energy
from femvisco.fem.monitors.deformation import DeformationWatch
from femvisco.fem.monitors.extrapolation import RangeWatch
from femvisco.fem.monitors.stresses import PeakStress
from femvisco.files.cases import Case
from femvisco.files.checkpoints import read_rows, write_checkpoint
from femvisco.files.fields import INDEX
from femvisco.files.folders import ENERGY, LAWS, PROBES, REPORT, SUMMARY, write_summary
from femvisco.files.identity import identify
from femvisco.files.series import SeriesWriter
from femvisco.results import UNMEASURED, Result, doubt_of_law
from femvisco.workflows.frames import Frames
from femvisco.workflows.model import Model
from femvisco.workflows.verify import Verifier

_ENERGY_ROWS = 64  # for each doubling of the number of steps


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
        self._peak, framed = PeakStress(self.simulation), model.case.output.every != 0
        self._probes = SeriesWriter(model.probes.columns, folder and folder / PROBES)
        self._energies = SeriesWriter(["t", *energy.COLUMNS], folder and folder / ENERGY)
        self._energy_rows: list[Array] = []
        self._frames = Frames(folder, self.simulation, self._peak, model.case.output.every)
        laws = [f"{LAWS}/{name}" for name in model.homogenized]
        self.files = [SUMMARY, PROBES, ENERGY, *[INDEX] * framed, *[REPORT] * report, *laws]
        self._deformation = DeformationWatch(self.simulation)
        self._watch = RangeWatch(self.simulation)
        self._verifier = None if original is None else Verifier(original, model.case, self.simulation)
        self._mixed_cells = True  # unless the run goes on from a checkpoint of the first release
        self._earlier_seconds: dict[str, float] = {}
        model.seconds.update(solve=0.0, output=0.0)

    def start(self) -> None:
        """Begin at t = 0."""
        if self.folder:
            write_summary(self.folder, self.summary("running"))
            self.model.store_laws(self.folder / LAWS)
        self._probes.begin()
        self._energies.begin()
        self._frames.begin()
        with self.model.seconds("solve"):
            self.simulation.start()
        with self.model.seconds("output"):
            self._record(0.0)

    def resume(self, manifest: dict[str, Any]) -> None:
        """Go back to a checkpoint, dropping what was written after it."""
        assert self.folder and self._probes.log and self._energies.log
        if not np.isclose(manifest.get("mesh_checksum", checksum := self._mesh_checksum()), checksum, rtol=1e-9):
            raise InputError(
                f"{self.folder}: the checkpoint's mesh is not the one made here, as when another Gmsh meshes the "
                "fibres. Resume with the versions in summary.json, or run again without --resume."
            )
        self.simulation.restore(manifest["clock"], read_rows(self.folder, manifest, self._cells()))
        self.step = manifest["step"]
        self._watch.records.update(manifest["extrapolation"])
        self._watch.peaks[:] = manifest.get("peaks", 0.0)
        self._earlier_seconds = manifest["seconds"]
        self._probes.log.resume(manifest["probes_bytes"])
        self._mixed_cells = manifest.get("mixed_cells", False)
        if "energy_bytes" in manifest:
            self._energies.log.resume(manifest["energy_bytes"])
            self._peak.restore(manifest["peak_stress"])
        else:
            echo(f"The checkpoint has no energies and no peak stress, so those count from t = {self.simulation.t:g}.")
            self._energies.begin()
            self._peak.observe()
        self._frames.resume(manifest)
        write_summary(self.folder, self.summary("running"))

    def advance(self, target: float | None = None) -> None:
        """Go to the next row, or to `target`, and record it."""
        seconds, start, previous = self.model.seconds, time.perf_counter(), self.simulation.t
        self.simulation.advance(target)
        solved = time.perf_counter()
        self.step += 1
        self._record(previous)
        seconds["solve"] += solved - start
        seconds["output"] += time.perf_counter() - solved

    def checkpoint(self) -> None:
        """Store all that `resume` needs."""
        assert self.folder and self._probes.log and self._energies.log
        with self.model.seconds("checkpoint"):
            self._flush(durably=True)
            clock, arrays = self.simulation.save()
            facts = {
                "identity": identify(self.model.case, resolved=self._inputs["resolved"], until=self.simulation.t)
                | {"parameters": self._identity["parameters"]},  # as they were, before a law could fill a cache
                "mesh_checksum": self._mesh_checksum(),
                "step": self.step,
                "clock": clock,
                "probes_bytes": self._probes.log.length,
                "energy_bytes": self._energies.log.length,
                **self._frames.save(),
                "mixed_cells": self._mixed_cells,
                "peak_stress": self._peak.save(),
                "extrapolation": self._watch.collect(),
                "peaks": self._watch.peaks_of_all().tolist() or 0.0,
                "seconds": self._seconds(),
            }
            write_checkpoint(self.folder, facts, self._cells(), arrays)

    def finish(self, status: str, message: str = "", *, name: str = "") -> Result:
        """Write what is still pending, and the summary."""
        with self.model.seconds("output"):
            if status == "complete" and not _has_energy_row(self.step):
                self._note_energy()
            self._flush()
            if status == "complete":
                self._frames.observe(self.step, self.simulation.t, last=True)
            energies = self._energies.finished()
        summary, prefix = self.summary(status), f"{name}: " if name else ""
        if self._verifier and status == "complete":
            if self.folder:  # the run is whole, whatever becomes of the replay
                write_summary(self.folder, summary)
            with self.model.seconds("verify"):
                summary |= self._verifier.replay()
            summary["seconds"], count = self._seconds(), len(summary["replayed_points"])
            if (error := summary["law_error"]) < UNMEASURED:
                echo(f"{prefix}Error against the true material, at the worst of {count} points: {error:.2%}")
        if message:
            summary["message"] = message
        if doubt := doubt_of_law(summary):
            warn(prefix + doubt)
        if status == "complete":
            damping = energy.doubt_of_scheme(summary["energy"], energies.columns, self.simulation.problem.time.scheme)
            for doubt in filter(None, (self._deformation.excess(), damping)):
                warn(prefix + doubt)
        if self.folder:
            write_summary(self.folder, summary)
        self.simulation.release()
        domain, peak = self.simulation.domain, summary["peak_stress"].get("von_mises", 0.0)
        noise = (1e-9 * peak + 1e-3 * self._peak.noise()) * np.ptp(domain.bounds(), axis=0).max() ** (
            domain.dimension - 1
        )
        shown = {"energy_series": energies, "reaction_noise": float(noise), **self._frames.shown()}
        return Result(summary, self._probes.finished(), **shown)

    def summary(self, status: str) -> dict[str, Any]:
        """What was run, how large it is and how long it took."""
        simulation, facts = self.simulation, self.model.facts(self._inputs)
        facts["sizes"]["steps"], facts["solver"]["cut_steps"] = self.step, simulation.motion.cuts
        return {
            "command": "run",
            "status": status,
            "time_reached": simulation.t,
            "identity": self._identity,
            "files": self.files,
            **facts,
            "peak_stress": self._peak.summary(),
            "energy": simulation.motion.energy.summary(),
            "seconds": self._seconds(),
            "warnings": self._warnings,
            "extrapolation": self._watch.collect(finished=status == "complete"),
        }

    def _seconds(self) -> dict[str, float]:
        """By phase on the slowest rank, with those before a restart."""
        own, earlier = self.model.seconds.of_slowest(), self._earlier_seconds
        return {phase: earlier.get(phase, 0.0) + own.get(phase, 0.0) for phase in {**own, **earlier}}

    def _record(self, previous: float) -> None:
        self._peak.observe()
        self._watch.observe()
        self._deformation.observe()
        if self._verifier:
            self._verifier.log.observe()
        if _has_energy_row(self.step):
            self._note_energy()
        if self.model.probes.record(self.simulation.t, self.simulation.displacement):
            self._flush()
        self._frames.observe(self.step, previous)

    def _note_energy(self) -> None:
        self._energy_rows.append(np.append(self.simulation.t, self.simulation.motion.energy.row()))

    def _flush(self, *, durably: bool = False) -> None:
        self._probes.append(self.model.probes.collect(), durably=durably)
        if self._energy_rows or durably:
            self._energies.append(np.reshape(self._energy_rows, (-1, 1 + len(energy.COLUMNS))), durably=durably)
            self._energy_rows.clear()

    def _mesh_checksum(self) -> float:
        """A number that changes with the cells' places or order, but not with their partition."""
        geometry = self.simulation.domain.mesh.geometry
        places = np.abs(geometry.x).sum(axis=1)[geometry.dofmaps[0][:, 0]]
        return self.simulation.domain.comm.allreduce(float(np.cos(self._cells()) ** 2 @ places))

    def _cells(self) -> np.ndarray:
        return self.simulation.domain.mesh.topology.original_cell_index


def _has_energy_row(step: int) -> bool:
    """Stored energy takes a pass over all points, so a long run gets it at ever fewer rows."""
    return step % (1 << max(0, (step // _ENERGY_ROWS).bit_length() - 1)) == 0
