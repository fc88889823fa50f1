"""``femvisco dataset``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import femvisco


def dataset(
    micro: Annotated[Path, Argument(metavar="MICRO", help="The card of a microstructure or a law.")],
    output: Annotated[Path, Option("-o", "--output", metavar="DATA.npz", help="The dataset to write.")],
    count: Annotated[int, Option(help="The number of histories.")] = 200,
    end: Annotated[float, Option(help="The duration of each history.")] = 4.0,
    step: Annotated[float, Option(help="The time between rows; with --decades, between the first two.")] = 0.004,
    rate: Annotated[float, Option(help="The mean size of the strain rate. The peak is about 1.5 times this.")] = 2.0,
    seed: Annotated[int, Option(help="The random seed. Another seed gives other histories.")] = 0,
    amplitude: Annotated[float | None, Option(help="The largest strain of each history, instead of --rate.")] = None,
    decades: Annotated[
        bool, Option("--decades", help="Make ramps and holds at all time scales from --step to --end.")
    ] = False,
) -> None:
    """Make training data from random strain histories.

    \b
    Examples:
      femvisco dataset materials/strong-memory.toml -o data.npz --count 200
      femvisco dataset materials/polymer.toml -o data.npz --decades --step 0.2 --end 1e5
    """
    femvisco.dataset(
        micro, output, count=count, end=end, step=step, rate=rate, seed=seed, amplitude=amplitude, decades=decades
    )
