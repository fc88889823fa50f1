"""``train`` on a microstructure: makes a law larger until it passes a set of mechanical tests against the cell."""

import os
import shlex
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from femvisco import __version__
from femvisco.console import echo, quiet, warn
from femvisco.display import percent
from femvisco.errors import InputError, located
from femvisco.files.cards.families import family_archive
from femvisco.files.cards.reader import CardReader
from femvisco.files.cases.reader import Case, read_case
from femvisco.files.runs.identity import digest, identify, material_digest
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.files.training import checkpoint_of, open_checkpoint, write_checkpoint
from femvisco.laws import mandel
from femvisco.laws.families.family import Family, grid_of
from femvisco.laws.inertia import replace_inertia
from femvisco.laws.interface import Law, TrainingRange
from femvisco.laws.learned.torchscript import TorchScriptLaw
from femvisco.laws.nested import Nested
from femvisco.laws.point.paths import Trace
from femvisco.laws.reliability import mesh_error_of
from femvisco.laws.thermal.properties import Thermal, replace_thermal
from femvisco.learn.archive import as_law
from femvisco.learn.scales import REACH, Scales, softening_strain
from femvisco.learn.validation import Outcome, Validation, outcome_table, worst_of
from femvisco.micro.describe.density import with_node_densities
from femvisco.micro.describe.laminate import Graded, Laminate
from femvisco.micro.describe.parametric import Parametric, needs_of, require_complete, show_values
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.structures import (
    MESH_TOLERANCE,
    Material,
    UnitCell,
    laws_in,
    map_once,
    with_mesh_tolerance,
)
from femvisco.micro.reduce.grids import Values
from femvisco.micro.reduce.phases import FEW_LAYERS
from femvisco.micro.reduce.waves import inertia_of_cell
from femvisco.parallel import on_root
from femvisco.workflows.families import FAMILY_TOLERANCE, OF_MEMBERS, blended, family_scales, findings
from femvisco.workflows.simulation.materials import with_law
from femvisco.workflows.simulation.model import coarse_domain, coarse_model
from femvisco.workflows.simulation.stopwatch import Stopwatch
from femvisco.workflows.solves import (
    PathSolver,
    draw_tests,
    inherited_thermal,
    reference_law,
    scales_of,
    with_compiled_phases,
)
from femvisco.workflows.train.cell_trainers import CellTrainer, trainer_for
from femvisco.workflows.train.meshes import Meshes

TOLERANCE = 0.02
_CHECKPOINT_SECONDS = 5.0


def train_cell(
    source: Any,
    output: Path | None,
    tolerance: float | None,
    case: Case | PathLike | Mapping[str, Any] | None,
    seed: int,
    resume: bool,
    mesh_tolerance: float | None,
) -> TorchScriptLaw | Family:
    """Do the work of `femvisco.train` for a microstructure, a law or a card. All ranks call this together."""
    start, cards = time.perf_counter(), CardReader(Path())
    material = cards.open(dict(source) if isinstance(source, Mapping) else source)
    with located(source if isinstance(source, str | os.PathLike) else ""):
        if needs_of(material).orientation:
            raise InputError("the law of short fibres is linear and needs no training. Use femvisco homogenize.")
        if not isinstance(material, Parametric):
            material = with_mesh_tolerance(require_complete(material), mesh_tolerance)
    tolerance = tolerance or (FAMILY_TOLERANCE if isinstance(material, Parametric) else TOLERANCE)
    part = None if case is None else read_case(case)
    if part is not None:
        with_law(part, material)  # refuses a case that this material does not fit
    stages: dict[str, Any] = {}
    settings = {
        "data": digest([material_digest(material), part and identify(part, resolved=False)]),
        "options": f"--seed {seed}",
    }
    if output is not None:
        require_writable(output, inputs=list(cards.opened))
        stages = on_root(lambda: open_checkpoint(output, settings, resume))[0]

    checkpoint = _Checkpoint(output, settings, stages)
    law: TorchScriptLaw | Family
    try:
        if isinstance(material, Parametric):
            law, outcomes = _train_family(material, tolerance, part, seed, checkpoint, mesh_tolerance)
            law = with_node_densities(law, material)
        else:
            law, outcomes = _train(material, source, tolerance, part, seed, checkpoint, mesh_tolerance is not None)
            law = replace_inertia(law, inertia_of_cell(material))
    except KeyboardInterrupt:
        if output is not None:
            checkpoint.save()
            echo("Interrupted. To continue from here, repeat the command with --resume.")
        raise
    law.metadata["command"] = _command(source, output, tolerance, seed, part, mesh_tolerance)
    if output is not None:
        write_file(output, family_archive(law) if isinstance(law, Family) else law.to_bytes())
        if law.metadata["passed"]:
            on_root(lambda: checkpoint_of(output).unlink(missing_ok=True))
        else:
            checkpoint.save()
        picture = output.with_name(f"{output.stem}-tests.png")
        on_root(lambda: draw_tests(outcomes, picture))
        seconds = time.perf_counter() - start
        echo(f"Wrote {output} and {picture}. Internal variables: {law.state_size}. Training took {seconds:.0f} s.")
        _say_what_loading_needs(cast(TorchScriptLaw, law.members[0]) if isinstance(law, Family) else law)
    if not law.metadata["passed"]:
        warn(
            f"the best law that was found misses the tolerance. Its error is {100 * law.metadata['test_error']:.2g} % "
            f'in the test "{worst_of(outcomes).path.name}". Give --case to limit the strains and times to those of '
            "your part, or give a larger --tolerance."
        )
    return law


def _say_what_loading_needs(law: TorchScriptLaw) -> None:
    if not (classes := [own for own in law.metadata["architecture"].get("laws", ()) if "class" in own]):
        return
    names = " and ".join(dict.fromkeys(own["class"] for own in classes))
    if all("attributes" in own for own in classes):
        echo(f"A phase is written in Python. To read this law again, a program must first import or define {names}.")
    else:
        warn(
            f"a phase is written in Python, and the attributes of {names} cannot be stored. So only this program can "
            "read the law again. Keep only numbers, arrays and laws as attributes, or write the phase as a SymbolicLaw."
        )


def _train(
    material: Material,
    source: Any,
    tolerance: float,
    part: Case | Scales | None,
    seed: int,
    checkpoint: "_Checkpoint",
    refine: bool,
) -> tuple[TorchScriptLaw, list[Outcome]]:
    """Train the law of a cell or of an inner cell, and print its tests.

    `source` is None for an inner cell, and for a member of a family. `part` may decide the strains and times.
    """
    name = f"inner cell {material_digest(material)}" if source is None else ""
    share = 0.5 if _is_reduced(material) else 0.99  # of the tolerance, for the cells inside
    with located(source if isinstance(source, str | os.PathLike) else ""):
        material, inner_error = _with_inner_laws(material, share * tolerance, seed, checkpoint, refine)
        meshes = Meshes(material, tolerance, refine, lambda mesh: checkpoint.of(name + mesh))
        solves = meshes.solves
        thermal, scales = inherited_thermal(material, solves.law), scales_of(material, solves.law)
        if isinstance(part, Scales):
            scales = part
        elif part is not None:
            scales = _scales_in(part, _rough_law(trainer_for(material, solves, scales, seed), thermal), scales)
        trainer = trainer_for(material, solves, scales, seed)
        _refuse_softening(material, scales)
    echo(f"The law will be tested at {scales}.")
    while True:
        solves.planned = solves.steps + trainer.steps + Validation.steps(material.components, scales, unseen=True)
        solves.other_seconds = trainer.seconds
        if not meshes.refine(scales):
            break
        solves = meshes.solves
        trainer = trainer_for(material, solves, scales, seed)
    learned = trainer.train(tolerance - inner_error if inner_error < tolerance else tolerance)

    # The law is final before these paths are solved, so they have no influence on it.
    solves.other_seconds = 0.0
    validation = Validation.unseen(material.components, scales, solves, seed)
    law = as_law(learned, trainer.training_range(_range_of(scales, material.components)))
    law = replace_thermal(law, thermal)
    outcomes = on_root(lambda: validation.evaluate(law))
    error = worst_of(outcomes).error + inner_error
    law.metadata.update(
        model="passive",
        seed=seed,
        version=__version__,
        **scales.metadata(),
        tests={outcome.path.name: min(outcome.error, 1e30) for outcome in outcomes},
        test_error=min(error, 1e30),
        passed=error <= tolerance,
        diverged=False,
        cell_solves=solves.steps,
    )

    echo(f"\n{outcome_table(outcomes)}")
    if meshes.error is not None:
        law.metadata["mesh_error"] = meshes.error
        echo(f"{meshes} The errors of the tests are against the cell on that mesh, so they add to it.")
    inner = f", including {100 * inner_error:.2g} % from the inner cells" if inner_error else ""
    echo(
        f"The worst of {len(outcomes)} tests, which had no influence on the law, has an error of {100 * error:.2g} %"
        f"{inner}. Half of them are within {100 * np.median([x.error for x in outcomes]):.2g} %. "
        f"The tolerance is {100 * tolerance:g} %."
    )
    if reason := thermal.no_shift or thermal.no_expansion:
        limit = "in a run with a temperature" if thermal.no_shift else "away from the stress-free temperature"
        echo(f"The law cannot be used {limit}. {reason}")
    return law, outcomes


def _train_family(
    material: Parametric,
    tolerance: float,
    part: Case | None,
    seed: int,
    checkpoint: "_Checkpoint",
    mesh_tolerance: float | None,
) -> tuple[Family, list[Outcome]]:
    """Train a law at each node of a grid of the parameters, and test their blend between the nodes.

    A member that misses its own tests gets a second seed. The tests of the family have no part in that choice.
    """
    scales = family_scales(material)

    def solver(own: Material) -> PathSolver:
        solves = PathSolver(reference_law(own), tolerance)
        solves.traces, solves.save = checkpoint.of(
            f"inner cell {material_digest(own)}{' mesh 0' * isinstance(own, Particles)}"
        )
        return solves

    def rough(own: Material) -> Law:
        solves = solver(own)
        return _rough_law(trainer_for(own, solves, scales, seed), inherited_thermal(own, solves.law))

    def member(values: Values) -> Law:
        start, own = time.perf_counter(), with_mesh_tolerance(material.at(**values), mesh_tolerance)
        laws: list[TorchScriptLaw] = []
        with quiet(), located(f"at {show_values(values)}"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the mesh error")  # it is given once, for the whole family
            while len(laws) < 2 and not any(law.metadata["passed"] for law in laws):
                options = scales, seed + len(laws), checkpoint, mesh_tolerance is not None
                laws.append(_train(own, None, OF_MEMBERS * tolerance, *options)[0])
        law = min(laws, key=lambda law: law.metadata["test_error"])
        seconds = time.perf_counter() - start
        error = percent(law.metadata["test_error"])
        echo(f"The member at {show_values(values)} has an error of {error}, and took {seconds:.0f} s.")
        return law

    if part is not None:
        corners = Family(material.ranges, [rough(material.at(**values)) for values in grid_of(material.ranges)])
        scales = _scales_in(part, corners, scales)
    echo(f"The law will be tested at {scales}. Members are added until their blend meets the tolerance.")
    family, outcomes = blended(material, member, solver, scales, tolerance, seed)
    family.metadata.update(model="passive", seed=seed, version=__version__, **scales.metadata(), diverged=False)
    echo(f"\n{outcome_table(outcomes)}\n{findings(family, outcomes, tolerance)}")
    if (error := mesh_error_of([family])) is not None:
        say = warn if error > (mesh_tolerance or MESH_TOLERANCE) else echo
        say(f"The worst member has a mesh error of about {percent(error)}, which adds to that. See --mesh-tolerance.")
    return family, outcomes


def _refuse_softening(material: Material, scales: Scales) -> None:
    laws = {id(law): law for law in laws_in(with_compiled_phases(material))}.values()
    found = (softening_strain(law, scales) for law in laws if not law.linear and not isinstance(material, Law))
    if (strain := min(filter(None, found), default=None)) is not None:
        raise InputError(
            f"a phase softens: its stress falls at a strain of about {strain:.2g}, and the law would be tested up to "
            f"{REACH * scales.strain:.2g}. The strain then gathers in the thinnest band that the cell has, so the "
            "stress depends on the mesh. Use a law whose stress does not fall, or give --case with a part whose "
            "strains stay below that."
        )


def _command(
    source: Any, output: Path | None, tolerance: float, seed: int, case: Case | None, mesh_tolerance: float | None
) -> str:
    """The command that repeats the training. It names files without their folders, which may be private."""
    name = Path(source).name if isinstance(source, str | os.PathLike) else "CELL.toml"
    options = ["--tolerance", str(tolerance), "--seed", str(seed)]
    options += ["--case", Path(case.name).name or "CASE.toml"] if case else []
    options += [] if mesh_tolerance is None else ["--mesh-tolerance", str(mesh_tolerance)]
    return shlex.join(["femvisco", "train", name, "-o", output.name if output else "LAW.pt", *options])


def _rough_law(trainer: CellTrainer, thermal: Thermal) -> Law:
    """The trainer's rough law, with the thermal properties of the final law. Those of a cell's phases are removed."""
    law = trainer.rough_law()
    if isinstance(law, Nested):
        law = law.with_parts([replace_thermal(part, Thermal()) for part in law.parts])
    return replace_thermal(law, thermal)


class _Checkpoint:
    """Saves the solutions of the cells, which take most of the time. Saving takes at most a twentieth of the time.

    Attributes:
        traces: For the name of each cell, its solutions by their keys. The outermost cell has the name "".
    """

    def __init__(self, output: Path | None, settings: Mapping[str, Any], stages: Mapping[str, Any]) -> None:
        self._output, self._settings = output, settings
        self.traces: dict[str, dict[str, Trace]] = {}
        for label, arrays in stages.items():
            key, _, name = label.partition("@")
            self.traces.setdefault(name, {})[key] = Trace(*(x.numpy() for x in arrays))
        self._due = time.monotonic() + _CHECKPOINT_SECONDS

    def of(self, name: str) -> tuple[dict[str, Trace], Callable[[], None]]:
        """The solutions of one cell, and the function to call when there are more."""
        return self.traces.setdefault(name, {}), self.save_if_due

    def save(self) -> None:
        on_root(self._write)

    def save_if_due(self) -> None:
        on_root(lambda: self._write() if time.monotonic() > self._due else None)

    def _write(self) -> None:
        if self._output is not None:
            start = time.monotonic()
            stages = {
                f"{key}@{name}" if name else key: [torch.from_numpy(x) for x in trace]
                for name, traces in self.traces.items()
                for key, trace in traces.items()
            }
            write_checkpoint(checkpoint_of(self._output), self._settings, stages)
            self._due = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - start))


def _with_inner_laws(
    material: Material, tolerance: float, seed: int, checkpoint: _Checkpoint, refine: bool
) -> tuple[Material, float]:
    """Replace each nonlinear cell inside the material, unless it has few layers, by a learned law.

    Also return their largest error.
    """
    errors = [0.0]

    def learned(part: Material) -> Material | None:
        if part.linear:
            return part
        if part is material or not _is_reduced(part):
            return None
        echo("This microstructure contains another cell, whose law is trained first.")
        law = _train(part, None, tolerance, None, seed, checkpoint, refine)[0]
        errors.append(law.metadata["test_error"])
        return law

    return map_once(material, learned), max(errors)


def _is_reduced(material: Material) -> bool:
    """Whether its own arrangement has to be reduced. A few layers are kept as they are."""
    is_many = isinstance(material, Laminate) and len(material.layers) > FEW_LAYERS
    return is_many or isinstance(material, UnitCell | Graded)


def _scales_in(case: Case, rough_law: Law, default: Scales) -> Scales:
    """Run `case` with a rough law, and return the strains and times that occur in it."""
    echo(f"Running {case.name or 'the case'} with a rough law, to find its strains and times.")
    from femvisco.fem.monitors.training_range import strain_peaks

    if case.problem.time.static:
        raise InputError(f"{case.name}: a case without [time] has no time scales. Add [time], or leave out --case.")
    case = with_law(case, rough_law)
    strain, rate, duration = strain_peaks(coarse_model(case, coarse_domain(case), Stopwatch()).simulation, rough_law)
    if not strain:
        raise InputError(f"{case.name}: nothing is strained in this case. Give it a load, or leave out --case.")
    large = float(1.5 * strain / REACH)  # with a margin for the error of the rough law
    return Scales(large, float(min(large / rate, duration / 10)), 3 * duration, default.yield_strain)


def _range_of(scales: Scales, components: int) -> TrainingRange:
    """The range of strains, strain rates and times that the tests cover."""
    strain = mandel.from_plain(scales.strain * np.outer([-1, 1], np.ones(components)))
    return TrainingRange(REACH * strain, strain / scales.shortest, (scales.shortest / 30, REACH * scales.longest))
