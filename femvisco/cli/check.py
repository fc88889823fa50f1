"""``femvisco check``."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import femvisco


def check(
    law: Annotated[Path, Argument(metavar="LAW", help="A .pt law, whoever made it, or a card.")],
    against: Annotated[
        Path | None, Option(metavar="MICRO", help="A microstructure whose stress the law should reproduce.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("-o", "--output", metavar="PLOT.png", help="The plot against it.", show_default="LAW-against.png"),
    ] = None,
    tolerance: Annotated[float, Option(help="The relative error allowed in any test against it.")] = 0.05,
    strain: Annotated[
        float | None, Option(help="The largest strain to try.", show_default="the training range, or 0.1")
    ] = None,
    rate: Annotated[
        float | None, Option(help="The highest strain rate to try.", show_default="the training range")
    ] = None,
) -> None:
    """Test whether a law can be trusted; exit with 1 if not.

    \b
    Example:
      femvisco check law.pt --against materials/viscoplastic.toml
    """
    if against is not None and output is None and os.access(law.parent, os.W_OK):
        output = law.with_name(f"{law.stem}-against.png")
    if not femvisco.check(law, output, against=against, tolerance=tolerance, strain=strain, rate=rate):
        raise Exit(1)
