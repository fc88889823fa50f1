"""``femvisco compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco
from femvisco.cli.options import FolderOption, OverwriteOption, VerifyOption


def compare(
    case: Annotated[Path, Argument(metavar="CASE", help="A case file with a microstructure and a [resolved] table.")],
    output: FolderOption,
    law: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Another card or .pt law to compare. May be repeated.")
    ] = None,
    overwrite: OverwriteOption = False,
    verify: VerifyOption = False,
) -> None:
    """Compare laws with the resolved simulation.

    The case is run with every period of the microstructure meshed, with the homogenized law, and with each --law.

    \b
    Example:
      femvisco compare demos/bar.toml -o out/bar --law materials/rnn-c.pt
    """
    femvisco.compare(case, output, laws=law or (), overwrite=overwrite, verify=verify)
