"""``femvisco homogenize``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco
from femvisco.cli.options import IsotropicOption, MeshToleranceOption


def homogenize(
    micro: Annotated[Path, Argument(metavar="MICRO", help="The card of a linear microstructure.")],
    output: Annotated[Path, Option("-o", "--output", metavar="LAW.toml", help="The card to write.")],
    tolerance: Annotated[
        float | None,
        Option(help="The relative error allowed in the complex modulus.", show_default="1e-6; exact for a laminate"),
    ] = None,
    pieces: Annotated[int | None, Option(help="Replace a graded cell by this many layers of equal thickness.")] = None,
    temperature: Annotated[
        float | None,
        Option(help="Give the law at this temperature, in °C.", show_default="the phases' reference temperature"),
    ] = None,
    seeds: Annotated[int, Option(help="Average this many random cells, and print their scatter.")] = 1,
    check: Annotated[bool, Option(help="Compare the law with direct solutions of the cell problem.")] = True,
    plot: Annotated[bool, Option(help="Draw the engineering constants and the cell in LAW-moduli.png.")] = True,
    mesh_tolerance: MeshToleranceOption = None,
    isotropic: IsotropicOption = False,
) -> None:
    """Compute the law of a linear microstructure.

    The result is a pole-residue law, which is written as a card.

    \b
    Example:
      femvisco homogenize materials/two-phase.toml -o law.toml
    """
    femvisco.homogenize(
        micro, output, tolerance=tolerance, pieces=pieces, temperature=temperature, seeds=seeds, check=check, plot=plot,
        mesh_tolerance=mesh_tolerance, isotropic=isotropic,
    )  # fmt: skip
