"""``femvisco check``."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import femvisco


def check(
    law: Annotated[Path, Argument(metavar="LAW", help="A card, or a .pt law from femvisco or from elsewhere.")],
    against: Annotated[
        Path | None, Option(metavar="MICRO", help="A microstructure whose stress the law should reproduce.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            metavar="PLOT.png",
            help="The plot of the comparison with --against.",
            show_default="LAW-against.png",
        ),
    ] = None,
    tolerance: Annotated[float, Option(help="The largest relative error allowed in a test with --against.")] = 0.05,
    strain: Annotated[
        float | None, Option(help="The largest strain to test.", show_default="the training range, or 0.1")
    ] = None,
    rate: Annotated[
        float | None, Option(help="The highest strain rate to test.", show_default="the training range")
    ] = None,
) -> None:
    """Check that a law behaves like a real material.

    With --against, the law is also compared with a microstructure. The exit status is 1 if a check fails.

    \b
    Example:
      femvisco check law.pt --against materials/viscoplastic.toml
    """
    if against is not None and output is None and os.access(law.parent, os.W_OK):
        output = law.with_name(f"{law.stem}-against.png")
    if not femvisco.check(law, output, against=against, tolerance=tolerance, strain=strain, rate=rate):
        raise Exit(1)
