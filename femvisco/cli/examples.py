"""``femvisco examples``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import femvisco


def examples(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to copy them to. Existing files are kept.")],
) -> None:
    """Copy the example cards, meshes and cases.

    \b
    Example:
      femvisco examples my-work
    """
    femvisco.examples(folder)
