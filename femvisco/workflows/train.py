"""``train``: a law learned from a microstructure, or from histories of strain and stress."""

import os
import shlex
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from femvisco import __version__
from femvisco.arrays import Array
from femvisco.console import echo, warn
from femvisco.errors import ComputationError, InputError, located
from femvisco.files.datasets import read_dataset
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.files.tables import read_tests
from femvisco.files.tables.selection import Selection
from femvisco.files.training import checkpoint_of, fingerprint, open_checkpoint, write_checkpoint
from femvisco.laws.torchscript import TorchScriptLaw
from femvisco.learn.archive import as_law, range_of
from femvisco.learn.data import Dataset
from femvisco.learn.loop import Loop
from femvisco.learn.scores import data_error, memoryless_predictions, paper_error, predictions, split, whitening
from femvisco.micro.describe.structures import Material
from femvisco.parallel import collective, on_root
from femvisco.workflows.trainers import Settings

if TYPE_CHECKING:
    from femvisco.files.cases import Case

TOLERANCE = 0.02

type Source = Dataset | PathLike


@collective
def train(
    data: Material | Mapping[str, Any] | Source | Sequence[Source],
    output: PathLike | None = None,
    *,
    tolerance: float | None = None,
    case: "Case | PathLike | Mapping[str, Any] | None" = None,
    model: str = "passive",
    states: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    resume: bool = False,
    recipe: str = "c",
    cell: Material | PathLike | None = None,
    strain_rate: bool = True,
    schedule: str = "fast",
    batches: int | None = None,
    columns: Mapping[str, str | int] | None = None,
    table: str | int | Sequence[str | int] | None = None,
    area: float | str | None = None,
    length: float | str | None = None,
) -> TorchScriptLaw:
    """Learn a law from a microstructure or from data, and print its error on histories that it was not built from.

    If the law misses the tolerance, or the loss diverges, there is a warning and the result is the best law found.

    Args:
        data: A microstructure or its card. Or a dataset, its ``.npz`` file, a table of one measured test, or a
            list of these.
        output: The ``.pt`` file to write, if any. A checkpoint lies beside it until training ends.
        tolerance: The largest relative error allowed in any test. By default 0.02 for a microstructure, and none
            for data.
        case: For a microstructure: a case whose strains and times the law should cover, in place of those that
            the phases suggest.
        model: ``"passive"``, which is stable for any weights, or the paper's ``"rnn"``.
        states: The number of internal variables. By default the passive model chooses it from the data,
            and the paper's has 3 for a bar and 12 for a solid.
        seed: Decides the held-out histories, the first weights and the batches.
        device: Where PyTorch trains, such as ``"cuda"``. The law always runs on the CPU.
        resume: Whether to go on from the checkpoint of an interrupted training.
        recipe: This and the next four arguments are for ``"rnn"`` only. ``"c"`` trains on the stress alone (the paper's
            accessible loss), ``"a"`` also on the true internal variables (its inaccessible loss), and ``"b"`` with
            one loss after the other.
        cell: The linear material behind the data, whose internal variables recipes a and b need.
        strain_rate: Whether the stress may depend on the strain rate.
        schedule: ``"fast"``; the same from random weights (``"cold"``) or with the paper's forward Euler
            (``"euler"``); or ``"paper"``, which takes hours.
        batches: The number of batches for each loss, in place of the schedule's.
        columns: For tables: which column holds what, by its name or number, as in ``{"strain": "Strain 2"}``.
        table: The sheets or steps to read, by their names or numbers, or ``"all"``.
        area: The specimens' cross-section, such as ``"20 mm^2"``, which turns a force into a stress.
        length: Their gauge length, such as ``"50 mm"``, which turns an extension into a strain.

    Returns:
        The law. Its ``metadata`` hold ``test_error``, and whether it ``passed`` the tolerance.

    Example:
        >>> import femvisco as fv
        >>> law = fv.train("materials/two-phase.toml")  # doctest: +ELLIPSIS
        The law is to hold for ...
        >>> law.state_size, law.metadata["passed"]
        (1, True)
    """
    sources = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    settings = Settings(model, states, seed, recipe, cell, strain_rate, schedule, batches)
    path = None if output is None else Path(output)
    if resume and path is None:
        raise InputError("resume needs the output of the interrupted training. Give the same output.")
    if tolerance is not None and not 1e-14 <= tolerance < 1:
        raise InputError(f"tolerance = {tolerance:g} is not allowed. Give a relative error from 1e-14 to below 1.")
    selection = Selection.of(columns, table, area, length)
    if selection.flags() and not any(map(_is_table, sources)):
        raise InputError(f"{selection.flags()[0]} goes with tables of measured tests, and none is given. Leave it out.")
    if materials := [source for source in sources if _is_material(source)]:
        if len(sources) > 1:
            raise InputError("train takes either one microstructure, or datasets and tables. Give the card alone.")
        if settings != Settings(seed=seed):
            raise InputError(
                "a law from a microstructure is passive, and finds its own size from --tolerance. To choose the "
                "model or the states, make data with femvisco dataset and train on those."
            )
        _device(device)
        from femvisco.workflows.train_cell import train_cell  # DOLFINx loads only for a cell

        return train_cell(materials[0], path, tolerance or TOLERANCE, case, int(seed), resume)
    if case is not None:
        raise InputError("case goes with a microstructure's card, since data have their own strains. Leave it out.")
    return on_root(lambda: _train(sources, selection, path, settings, device, resume, tolerance))


def _is_material(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.casefold() in (".toml", ".pt")
    return not isinstance(source, Dataset)


def _is_table(source: Any) -> bool:
    return not _is_material(source) and not isinstance(source, Dataset) and Path(source).suffix.lower() != ".npz"


def _train(
    sources: list[Any],
    selection: Selection,
    output: Path | None,
    settings: Settings,
    device: str,
    resume: bool,
    tolerance: float | None,
) -> TorchScriptLaw:
    loop = Loop(settings.seed, _device(device))
    datasets = _read(sources, selection)
    trainer = settings.trainer(datasets[0].components)
    if output is not None:
        require_writable(output, inputs=sources)
        _attach_checkpoint(loop, output, {"data": fingerprint(datasets), "options": settings.flags()}, resume)

    parts = split(datasets, settings.seed)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            learned = trainer(parts.training, parts.validation, loop)
        law = as_law(learned, range_of(parts.training, linear="pole_residue" in learned.details))
        judged = parts.test or parts.training
        stresses = _predicted(law, judged), memoryless_predictions(parts.training, judged)
    except KeyboardInterrupt:
        if output is not None:
            loop.save(loop.stages)
            echo("Interrupted. Repeat the command with --resume to go on from here.")
        raise
    error, baseline = (data_error(judged, stress, whitening(parts.training)) for stress in stresses)
    in_paper = [paper_error(judged, stress) for stress in stresses]
    law.metadata.update(
        model=settings.model,
        seed=int(settings.seed),
        command=" ".join([_command(sources, output, settings), *selection.flags()]),
        dataset_commands=[data.origin for data in datasets if data.origin],
        version=__version__,
        test_error=error if parts.test else None,
        training_error=None if parts.test else error,
        memoryless_error=baseline,
        paper_errors={"law": in_paper[0], "memoryless": in_paper[1]},
        passed=error <= (tolerance or np.inf),
        diverged=loop.diverged,
        curves=loop.curves,
    )

    for line in learned.remarks:
        echo(line)
    count = sum(data.count for data in judged)
    histories = f"{count} {'held-out' if parts.test else 'training'} {'history' if count == 1 else 'histories'}"
    heading = "Test error" if parts.test else "Too few to hold any out. Error"
    echo(f"{heading} on {histories}, at its worst: {100 * error:.3g} %. Memoryless fit: {100 * baseline:.3g} %.")
    echo(f"In the paper's measure, a mean over all: {100 * in_paper[0]:.3g} % and {100 * in_paper[1]:.3g} %.")
    if loop.diverged:
        warn("the loss diverged, so training stopped early and kept its best state. Try another --seed.")
    if not law.metadata["passed"]:
        warn(f"the law misses the tolerance of {tolerance:g}. Give more data, or train on the microstructure's card.")
    if output is not None:
        write_file(output, law.to_bytes())
        checkpoint_of(output).unlink(missing_ok=True)
        echo(f"Wrote {output}: {settings.model} law, internal variables: {law.state_size}.")
    return law


def _predicted(law: TorchScriptLaw, datasets: Sequence[Dataset]) -> list[Array]:
    try:
        return predictions(law, datasets)
    except ComputationError:
        raise ComputationError(
            "the trained law cannot be integrated along its own test histories. "
            "Try another --seed, fewer --states or more data."
        ) from None


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f'device = "{name}" is not available to PyTorch here. Use "cpu".') from None
    return device


def _read(sources: Sequence[Source], selection: Selection) -> list[Dataset]:
    if not sources:
        raise InputError("there are no data. Give a dataset, or tables of measured tests.")
    tables: list[Any] = list(filter(_is_table, sources))
    tests = iter(read_tests(tables, selection))  # together, so that they come in one unit
    found: list[tuple[Source, Dataset]] = []
    for source in sources:
        if isinstance(source, Dataset):
            found.append((source, source))
        else:
            found += [(source, data) for data in (next(tests) if source in tables else [read_dataset(Path(source))])]
    datasets: list[Dataset] = []
    for source, data in found:
        with located(None if isinstance(source, Dataset) else source):
            if datasets and data.components != datasets[0].components:
                raise InputError(
                    f"it has {data.components} components and the first data have {datasets[0].components}. "
                    "Train on one kind."
                )
            for name in ("strain", "stress"):
                for trajectory in np.flatnonzero(~getattr(data, name).any(axis=(1, 2)))[:1]:
                    raise InputError(f"{name} is 0 in every row of trajectory {trajectory} (from 0). Remove it.")
        datasets.append(data)
    return datasets


def _attach_checkpoint(loop: Loop, output: Path, settings: dict[str, object], resume: bool) -> None:
    loop.stages, stored = open_checkpoint(output, settings, resume)
    measure = stored.get("measure", "paper") if stored else "worst"
    loop.paper_measure = measure == "paper"
    loop.save = partial(write_checkpoint, checkpoint_of(output), {**settings, "measure": measure})


def _command(sources: Sequence[Source], output: Path | None, settings: Settings) -> str:
    """The command that repeats the training. It names files without their folders, which are private."""
    names = ["DATA.npz" if isinstance(source, Dataset) else Path(source).name for source in sources]
    return f"femvisco train {shlex.join([*names, '-o', output.name if output else 'LAW.pt'])} {settings.flags()}"
