"""``femvisco compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco


def compare(
    case: Annotated[Path, Argument(metavar="CASE", help="A case with a microstructure and [resolved].")],
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder for the results.")],
    law: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A card or .pt law to compare; may be repeated.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a different case's results.")] = False,
    verify: Annotated[
        bool, Option("--verify", help="Replay some points through the microstructure, to measure the law's error.")
    ] = False,
) -> None:
    """Set the homogenized law and others against the resolved simulation.

    \b
    Example:
      femvisco compare demos/bar.toml -o out/bar --law materials/rnn-c.pt
    """
    femvisco.compare(case, output, laws=law or (), overwrite=overwrite, verify=verify)
