"""``femvisco train``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import femvisco
from femvisco.cli.options import AreaOption, ColumnOption, LengthOption, MeshToleranceOption, TableOption, parse_columns


def train(
    data: Annotated[
        list[Path],
        Argument(
            metavar="CELL|DATA...", help="The card of a microstructure, or .npz datasets, or tables of measured tests."
        ),
    ],
    output: Annotated[Path, Option("-o", "--output", metavar="LAW.pt", help="The law to write.")],
    tolerance: Annotated[
        float | None, Option(help="The largest relative error allowed in any test.", show_default="0.02 for a cell")
    ] = None,
    case: Annotated[
        Path | None,
        Option("--case", metavar="CASE", help="For a cell: train on the range of strains and times of this case."),
    ] = None,
    model: Annotated[
        str,
        Option(metavar="passive|rnn", help="The passive model is stable for any weights. rnn is the paper's network."),
    ] = "passive",
    states: Annotated[
        int | None, Option(help="The number of internal variables. By default the passive model chooses it.")
    ] = None,
    seed: Annotated[int, Option(help="The random seed for the test histories, initial weights and batches.")] = 0,
    device: Annotated[str, Option(help="The PyTorch device to train on, such as cuda.")] = "cpu",
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted training.")] = False,
    recipe: Annotated[
        str,
        Option(
            metavar="a|b|c",
            help="For rnn: train on the stress alone (c), also on the true internal variables (a), or with one loss "
            "after the other (b).",
        ),
    ] = "c",
    cell: Annotated[
        Path | None, Option(metavar="MICRO", help="For rnn: the card that the data came from. Recipes a and b need it.")
    ] = None,
    strain_rate: Annotated[bool, Option(help="For rnn: whether the stress may depend on the strain rate.")] = True,
    schedule: Annotated[
        str,
        Option(
            metavar="fast|cold|euler|paper",
            help="For rnn: the training schedule. cold is fast from random weights, euler is fast with forward Euler "
            "steps, and paper takes hours.",
        ),
    ] = "fast",
    batches: Annotated[
        int | None, Option(help="For rnn: the number of batches for each loss, instead of the schedule's.")
    ] = None,
    column: ColumnOption = None,
    table: TableOption = None,
    area: AreaOption = None,
    length: LengthOption = None,
    mesh_tolerance: MeshToleranceOption = None,
) -> None:
    """Learn a law from a microstructure or from data.

    The data are histories of strain and stress. The exit status is 1 if the law misses the tolerance or the training
    diverges.

    \b
    Examples:
      femvisco train materials/glass-epoxy.toml -o law.pt
      femvisco train data.npz -o law.pt
      femvisco train slow.csv fast.csv -o law.pt --states 3
      femvisco train data.npz -o rnn.pt --model rnn
    """
    law = femvisco.train(
        data,
        output,
        tolerance=tolerance,
        case=case,
        model=model,
        states=states,
        seed=seed,
        device=device,
        resume=resume,
        recipe=recipe,
        cell=cell,
        strain_rate=strain_rate,
        schedule=schedule,
        batches=batches,
        columns=parse_columns(column),
        table=table,
        area=area,
        length=length,
        mesh_tolerance=mesh_tolerance,
    )
    if law.metadata["diverged"] or not law.metadata["passed"]:
        raise Exit(1)
