"""``train`` on a microstructure: a law that is grown until it passes the engineer's tests."""

import dataclasses
import os
import shlex
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from femvisco import __version__
from femvisco.console import echo, warn
from femvisco.errors import InputError, located
from femvisco.files.cards import CardReader
from femvisco.files.cases import Case, read_case
from femvisco.files.identity import digest, identify, material_digest
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.files.training import checkpoint_of, open_checkpoint, write_checkpoint
from femvisco.laws import mandel
from femvisco.laws.interface import Law, TrainingRange
from femvisco.laws.nested import Nested
from femvisco.laws.paths import Trace
from femvisco.laws.thermal import Thermal, carrying, thermal_of
from femvisco.laws.torchscript import TorchScriptLaw
from femvisco.learn.archive import as_law
from femvisco.learn.scales import REACH, Scales
from femvisco.learn.validation import Validation, outcome_table, worst_of
from femvisco.micro.describe.structures import Material, UnitCell, map_once
from femvisco.micro.describe.temperature import shared_shift, thermals_in
from femvisco.micro.reduce.expansion import alike
from femvisco.micro.reduce.homogenization import has_exact_law
from femvisco.parallel import on_root
from femvisco.workflows.cell_trainers import CellTrainer, trainer_for
from femvisco.workflows.materials import with_law
from femvisco.workflows.model import Stopwatch, coarse_domain, coarse_model
from femvisco.workflows.solves import Solves, draw_tests, reference_law, scales_of

_CHECKPOINT_SECONDS = 5.0


def train_cell(
    source: Any,
    output: Path | None,
    tolerance: float,
    case: Case | PathLike | Mapping[str, Any] | None,
    seed: int,
    resume: bool,
) -> TorchScriptLaw:
    """The work of `femvisco.train` for a microstructure, a law or a card. All ranks call this together."""
    start, cards = time.perf_counter(), CardReader(Path())
    material = cards.material(dict(source) if isinstance(source, Mapping) else source)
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

    with located(source if isinstance(source, str | os.PathLike) else ""):
        material, inner_error = _with_inner_laws(material, tolerance / 2, seed)
        solves = Solves(reference_law(material))
    thermal = _inherited(material, solves.law)
    solves.traces = {key: Trace(*(x.numpy() for x in arrays)) for key, arrays in stages.items()}
    checkpoint = _Checkpoint(output, settings, solves)
    solves.save = checkpoint.save_if_due
    try:
        scales = scales_of(material, solves.law)
        if part is not None:
            scales = _scales_in(part, _pilot(trainer_for(solves, scales, seed, tolerance), thermal))
        echo(f"The law is to hold for {scales}.")
        trainer = trainer_for(solves, scales, seed, tolerance)
        solves.planned = (
            solves.steps * (part is not None) + Validation.steps(material.components, scales) + trainer.steps
        )
        solves.other_seconds = trainer.seconds
        validation = Validation(material.components, scales, solves)
        learned = trainer.train(validation, tolerance - inner_error if inner_error < tolerance else tolerance)
    except KeyboardInterrupt:
        if output is not None:
            checkpoint.save()
            echo("Interrupted. Repeat the command with --resume to go on from here.")
        raise

    law = as_law(learned, trainer.training_range(_range_of(scales, material.components)))
    law = carrying(law, thermal)
    outcomes = on_root(lambda: validation.judge(law))
    worst = worst_of(outcomes)
    error = worst.error + inner_error
    name = Path(source).name if isinstance(source, str | os.PathLike) else "CELL.toml"
    options = ["--tolerance", str(tolerance), "--seed", str(seed)]
    options += ["--case", Path(part.name).name or "CASE.toml"] if part else []
    law.metadata.update(
        model="passive",
        seed=seed,
        command=shlex.join(["femvisco", "train", name, "-o", output.name if output else "LAW.pt", *options]),
        version=__version__,
        scales=dataclasses.asdict(scales),
        tests={outcome.path.name: min(outcome.error, 1e30) for outcome in outcomes},
        test_error=min(error, 1e30),
        passed=error <= tolerance,
        diverged=False,
        cell_solves=solves.steps,
    )

    echo(f"\n{outcome_table(outcomes)}")
    inner = f", with {100 * inner_error:.2g} % for the inner cells" if inner_error else ""
    echo(f"The worst of {len(outcomes)} tests: {100 * error:.2g} %{inner}. The tolerance is {100 * tolerance:g} %.")
    if reason := thermal.no_shift or thermal.no_expansion:
        limit = "be given a temperature" if thermal.no_shift else "leave the stress-free temperature"
        echo(f"The law cannot {limit}. {reason}")
    if output is not None:
        write_file(output, law.to_bytes())
        if law.metadata["passed"]:
            on_root(lambda: checkpoint_of(output).unlink(missing_ok=True))
        else:
            checkpoint.save()
        picture = output.with_name(f"{output.stem}-tests.png")
        on_root(lambda: draw_tests(outcomes, picture))
        seconds = time.perf_counter() - start
        echo(f"Wrote {output} and {picture}: {law.state_size} internal variables, in {seconds:.0f} s.")
    if not law.metadata["passed"]:
        warn(
            f'the best law that was found misses the tolerance, with {100 * error:.2g} % in "{worst.path.name}". '
            "Narrow what it has to cover with --case, or accept a larger --tolerance."
        )
    return law


def _inherited(material: Material, reference: Law) -> Thermal:
    """The thermal properties that a law learned at the reference temperature can take over from its cell."""
    if has_exact_law(material):
        return thermal_of(reference)
    thermal, own = shared_shift(material), thermals_in(material)
    if alike(own) and not any(part.no_expansion for part in own):
        return dataclasses.replace(thermal, expansion=own[0].expansion)
    reason = (
        "The phases of its cell expand differently, and it has not learned the stress that this leaves in them. "
        "Run the cell itself, or resolved."
    )
    return dataclasses.replace(thermal, no_expansion=reason)


def _pilot(trainer: CellTrainer, thermal: Thermal) -> Law:
    """The trainer's first law, with the thermal properties of the final one. A cell's phases lose their own."""
    law = trainer.pilot()
    if isinstance(law, Nested):
        law = law.with_parts([carrying(part, Thermal()) for part in law.parts])
    return carrying(law, thermal)


class _Checkpoint:
    """Keeps the solves, which are all that is costly. It spends at most a twentieth of the time on that."""

    def __init__(self, output: Path | None, settings: Mapping[str, Any], solves: Solves) -> None:
        self._output, self._settings, self._solves = output, settings, solves
        self._due = time.monotonic() + _CHECKPOINT_SECONDS

    def save(self) -> None:
        on_root(self._write)

    def save_if_due(self) -> None:
        on_root(lambda: self._write() if time.monotonic() > self._due else None)

    def _write(self) -> None:
        if self._output is not None:
            start, traces = time.monotonic(), self._solves.traces
            stages = {key: [torch.from_numpy(x) for x in trace] for key, trace in traces.items()}
            write_checkpoint(checkpoint_of(self._output), self._settings, stages)
            self._due = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - start))


def _with_inner_laws(material: Material, tolerance: float, seed: int) -> tuple[Material, float]:
    """The material with a learned law for each nonlinear meshed cell inside it, and the largest error of those."""
    errors = [0.0]

    def learned(part: Material) -> Material | None:
        if part.linear:
            return part
        if part is material or not isinstance(part, UnitCell):
            return None
        echo("Training the law of a cell that lies inside this microstructure.")
        law = train_cell(part, None, tolerance, None, seed, False)
        errors.append(law.metadata["test_error"])
        return law

    return map_once(material, learned), max(errors)


def _scales_in(case: Case, pilot: Law) -> Scales:
    """The strains and times that a run of `case` with a first, rough law brings about."""
    echo(f"Running {case.name or 'the case'} with a first law, to see its strains.")
    from femvisco.fem.monitors.extrapolation import strain_peaks

    if case.problem.time.static:
        raise InputError(f"{case.name}: a case without [time] shows no time scales. Add [time], or leave out --case.")
    case = with_law(case, pilot)
    strain, rate, duration = strain_peaks(coarse_model(case, coarse_domain(case), Stopwatch()).simulation, pilot)
    if not strain:
        raise InputError(f"{case.name}: nothing is strained in this case. Give it a load, or leave out --case.")
    large = float(1.5 * strain / REACH)  # with room for what the first law got wrong
    return Scales(large, float(min(large / rate, duration / 10)), 3 * duration)


def _range_of(scales: Scales, components: int) -> TrainingRange:
    """What the tests cover."""
    strain = mandel.from_plain(scales.strain * np.outer([-1, 1], np.ones(components)))
    return TrainingRange(REACH * strain, strain / scales.shortest, (scales.shortest / 30, REACH * scales.longest))
