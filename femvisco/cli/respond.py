"""``femvisco respond``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco
from femvisco.cli.options import AreaOption, ColumnOption, LengthOption, TableOption, parse_columns


def respond(
    material: Annotated[Path, Argument(metavar="MATERIAL", help="A card, or a .pt law.")],
    history: Annotated[
        Path,
        Argument(
            metavar="HISTORY.csv", help="A table with t and stress, or with t, strain and optionally strain_rate."
        ),
    ],
    output: Annotated[Path, Option("-o", "--output", metavar="OUT.csv", help="The table to write.")],
    others: Annotated[
        str | None,
        Option(
            metavar="fixed|free",
            help="Whether the components that the history does not name have zero strain (fixed) or stress (free).",
            show_default="fixed if it names only components of strain, else free",
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(help="The relative error allowed in each step between rows: 1e-6, or 1e-3 for a large nonlinear cell."),
    ] = None,
    scheme: Annotated[
        str,
        Option(metavar="sdirk|backward-euler", help="With backward-euler, each row is one plain step of the law."),
    ] = "sdirk",
    states: Annotated[
        bool, Option("--states", help="Add the states that the law names, such as plastic_strain.")
    ] = False,
    column: ColumnOption = None,
    table: TableOption = None,
    area: AreaOption = None,
    length: LengthOption = None,
) -> None:
    """Apply a strain or stress history to a material.

    For a solid, give either a strain or a stress for each component, in columns such as strain_xx and stress_yy. Shear
    strains are tensor components, which are half the engineering strains. A column named just strain or stress gives a
    tensile test along x. An optional column temperature is in °C, and its first value is the stress-free temperature.

    \b
    Examples:
      femvisco respond materials/sls.toml demos/tutorial/creep.csv -o creep-out.csv
      femvisco respond materials/sls.toml machine.csv --length "50 mm" -o out.csv
    """
    femvisco.respond(
        material,
        history,
        output,
        others=others,
        tolerance=tolerance,
        scheme=scheme,
        states=states,
        columns=parse_columns(column),
        table=table,
        area=area,
        length=length,
    )
