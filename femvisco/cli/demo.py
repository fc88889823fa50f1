"""``femvisco demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

import femvisco


def demo(
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder for the results.")] = Path(
        "femvisco-demo"
    ),
) -> None:
    """Homogenize, learn, run and report on the paper's bar and a fibre beam, in about two minutes.

    \b
    Example:
      femvisco demo -o first-look
    """
    femvisco.demo(output)
