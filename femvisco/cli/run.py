"""``femvisco run``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco
from femvisco.cli.options import FolderOption, OverwriteOption, VerifyOption


def run(
    case: Annotated[Path, Argument(metavar="CASE", help="The case file.")],
    output: FolderOption,
    resolved: Annotated[
        bool, Option("--resolved", help="Mesh every period of the microstructure, and do not homogenize it.")
    ] = False,
    law: Annotated[
        Path | None, Option(metavar="FILE", help="A card or .pt law to use instead of the case's material.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the checkpoint in DIR.")] = False,
    overwrite: OverwriteOption = False,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    verify: VerifyOption = False,
) -> None:
    """Run a transient, harmonic or modal analysis.

    The case file chooses the analysis. A microstructure is homogenized first, unless you give --resolved.

    \b
    Examples:
      femvisco run demos/bar.toml -o out/bar
      mpirun -n 4 femvisco run demos/bar.toml -o out/reference --resolved
    """
    femvisco.run(
        case, output, resolved=resolved, law=law, resume=resume, overwrite=overwrite, report=report, verify=verify
    )
