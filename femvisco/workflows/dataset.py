"""``dataset``: the cell's stress under random strain histories."""

import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.console import progress, say, warn
from femvisco.errors import InputError
from femvisco.files.cards import read_material
from femvisco.files.datasets import write_dataset
from femvisco.files.storage import PathLike, require_writable
from femvisco.laws.driver import drive
from femvisco.laws.interface import Law, require_positive
from femvisco.laws.relaxation import Relaxation
from femvisco.learn.data import Dataset
from femvisco.learn.histories import decade_histories, decade_times, random_histories
from femvisco.learn.scales import REACH, Scales
from femvisco.micro.describe.structures import Cell, Fibres, Material, laws_in
from femvisco.micro.reduce.homogenization import cell_law, exact_law, has_exact_law
from femvisco.parallel import collective, shared_map

# Histories are integrated in batches that share their substeps. The batches do not depend on the number
# of ranks, so neither do the data.
_BATCH = 100
_MESHED_BATCH = 4
_ROWS_PER_DECADE = 25


@collective
def dataset(
    micro: Material | PathLike,
    output: PathLike | None = None,
    *,
    count: int = 200,
    end: float = 4.0,
    step: float = 0.004,
    rate: float = 2.0,
    seed: int = 0,
    amplitude: float | None = None,
    decades: bool = False,
) -> Dataset:
    """Solve the forced cell problem for random strain histories, by default the paper's.

    There is a warning if their strains or their times do not suit the material.

    Args:
        micro: A microstructure or a law, or its card.
        output: The ``.npz`` file to write, if any.
        count: The number of histories.
        end: Their duration.
        step: The time between rows; with `decades`, between the first two.
        rate: The mean strain rate between knots. The peak rate is about 1.5 times this.
        seed: Another seed gives other histories.
        amplitude: The largest strain of each history. It takes the place of `rate`.
        decades: Let the rows grow geometrically, and the histories move and hold still at all time scales from
            `step` to `end`. By default their amplitude is a few times the yield strain.
    """
    for name, value in (("count", count), ("end", end), ("step", step), ("rate", rate), ("amplitude", amplitude)):
        if value is not None:
            require_positive(name, value)
    require_positive("seed", seed, or_zero=True)
    if not 1 <= end / step <= (np.inf if decades else limits.STEPS):
        raise InputError(f"end / step = {end / step:g} steps. Choose them to give 1 to {limits.STEPS:,}.")
    material = read_material(micro)
    rows = _ROWS_PER_DECADE * np.log10(1 + end / step) if decades else end / step
    limits.require_memory(64 * count * rows * material.components, "this dataset", "Lower count or end.")
    if output is not None:
        require_writable(Path(output), inputs=[micro])

    if isinstance(material, Cell | Fibres) and has_exact_law(material):
        material = exact_law(material, 1e-8).law  # by the paper's lemma, the same stress at far less cost
    law, scales = cell_law(material), Scales.of(laws_in(material))
    if decades and amplitude is None:
        amplitude = float(f"{scales.strain:.2g}")
    card = Path(micro).name if isinstance(micro, str | os.PathLike) else "CELL.toml"
    if law.linear:
        _warn_of_times(exact_law(material).law.relaxation if has_exact_law(material) else None, end, step)
    else:
        _warn_of_scales(scales, amplitude or rate * end, end if decades else 0.0, card)

    options = {"count": count, "end": end, "step": step, "rate": rate, "seed": seed, "amplitude": amplitude}
    data = solve_histories(law, **options, decades=decades)  # type: ignore[arg-type]
    words = [word for name, value in options.items() if value is not None for word in (f"--{name}", str(value))]
    files = [card, "-o", "DATA.npz" if output is None else Path(output).name]
    data = replace(data, origin=shlex.join(["femvisco", "dataset", *files, *words, *["--decades"] * decades]))
    if output is not None:
        write_dataset(data, Path(output))
        say(
            f"Wrote {output}: {count} histories of {len(data.t)} rows, with strains to "
            f"{np.abs(data.strain).max():.3g} and rates to {np.abs(data.strain_rate).max():.3g}."
        )
    return data


def solve_histories(
    law: Law,
    *,
    count: int,
    end: float,
    step: float,
    amplitude: float | None,
    decades: bool,
    seed: int,
    rate: float = 1.0,
) -> Dataset:
    """The stress of a law or a cell under random histories, which the ranks share. `dataset` explains the options."""
    is_meshed = hasattr(law, "factorize")  # a `MeshedLaw`, whose import would load DOLFINx for every bar
    t = (
        decade_times(step, end, _ROWS_PER_DECADE)
        if decades
        else np.linspace(0, end, 1 + int(np.ceil(end / step - 1e-9)))
    )
    tolerance = 1e-7 if law.linear else None if is_meshed else 1e-5
    batches = np.array_split(np.arange(count), np.ceil(count / (_MESHED_BATCH if is_meshed else _BATCH)))

    def solve(numbers: Array, advance: Callable[[float], None]) -> tuple[Array, Array, Array]:
        if decades and amplitude:
            strain, strain_rate = decade_histories(
                t, numbers, components=law.components, amplitude=amplitude, seed=seed
            )
        else:
            strain, strain_rate = random_histories(t, numbers, components=law.components, rate=rate, seed=seed)
            factor = amplitude / np.abs(strain).max(axis=(1, 2), keepdims=True) if amplitude else 1.0
            strain, strain_rate = factor * strain, factor * strain_rate
        response = drive(law, t, strain, strain_rate, tolerance=tolerance, on_row=lambda i: advance(i / len(t)))
        return strain, strain_rate, response.stress

    with progress("Solving the cell", 1.0) as update:
        strain, strain_rate, stress = map(np.concatenate, zip(*shared_map(solve, batches, update), strict=True))
    return Dataset(t, strain, strain_rate, stress, linear=law.linear)


def _warn_of_times(law: Relaxation | None, end: float, step: float) -> None:
    """If a linear material relaxes by more than a hundredth outside the times of the histories."""
    if law is None or not len(law.rates):
        return
    # Each branch's share of the stiffness at its own rate, in the component where that is largest.
    shares = np.max(np.einsum("kii->ki", law.branches) / (np.einsum("kii->ki", law(law.rates)) + 1e-300), axis=1)
    times = 1 / law.rates
    if shares[times > end].sum() > 0.01 or shares[times < step].sum() > 0.01:
        shortest, longest = times[shares > 1e-3 * shares.max()].min(), times[shares > 1e-3 * shares.max()].max()
        warn(
            f"this material relaxes at times from {shortest:.3g} to {longest:.3g}, but the histories show only those "
            f"from {step:.3g} to {end:.3g}. A law learned from them is wrong at other times. To cover all, give "
            f"--decades --step {shortest / 5:.1g} --end {10 * longest:.1g}."
        )


def _warn_of_scales(scales: Scales, strain: float, covered: float, card: str) -> None:
    """If the histories reach `strain`, and hold still for up to `covered`."""
    faults = []
    if not scales.strain / 4 <= strain <= 2 * REACH * scales.strain:
        faults.append(f"their strains reach up to {strain:.3g}, where {scales.strain:.2g} is large for this material")
    if covered < scales.longest / 100:
        faults.append(f"they do not show its creep and relaxation, which go on to times of {scales.longest:.1g}")
    if faults:
        warn(
            f"the histories do not suit this nonlinear material: {', and '.join(faults)}. Give --decades --amplitude "
            f"{scales.strain:.2g} --step {scales.shortest / 30:.1g} --end {scales.longest:.1g}; or leave it all to "
            f"femvisco train {card} -o law.pt."
        )
