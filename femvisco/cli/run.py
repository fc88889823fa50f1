"""``femvisco run``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco


def run(
    case: Annotated[Path, Argument(metavar="CASE", help="The case file.")],
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder for the results.")],
    resolved: Annotated[bool, Option("--resolved", help="Mesh every period of the microstructure.")] = False,
    law: Annotated[Path | None, Option(metavar="FILE", help="A card or .pt law to replace the material.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a different case's results.")] = False,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    verify: Annotated[
        bool, Option("--verify", help="Replay some points through the microstructure, to measure the law's error.")
    ] = False,
) -> None:
    """Simulate a case: in time, over frequency, or for its modes.

    A microstructure is homogenized unless --resolved.

    \b
    Examples:
      femvisco run demos/bar.toml -o out/bar
      mpirun -n 4 femvisco run demos/bar.toml -o out/reference --resolved
    """
    femvisco.run(
        case, output, resolved=resolved, law=law, resume=resume, overwrite=overwrite, report=report, verify=verify
    )
