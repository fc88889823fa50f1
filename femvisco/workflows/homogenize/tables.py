"""The tables in which ``homogenize`` describes a law, on the screen and in CSV files."""

from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.console import format_table
from femvisco.display import percent
from femvisco.laws import mandel
from femvisco.laws.linear import constants
from femvisco.laws.linear.base import PoleResidue
from femvisco.laws.thermal.properties import thermal_of
from femvisco.micro.describe.fibres import Fibres
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.structures import Material, UnitCell
from femvisco.micro.describe.voxels import Voxels

_LISTED_POLES = 12
_SHOWN = *constants.MODULI, *constants.POISSON_RATIOS
_LIMITS = "instantaneous", "long-term"


def tables(law: PoleResidue) -> dict[str, dict[str, Array]]:
    """Make the columns of each CSV file. The keys are the endings of the file names."""
    t = constants.sample_times(law.relaxation)
    frequency = 1 / t[::-1]
    dynamic = {"frequency": frequency}
    for name, modulus in law.dynamic_moduli(frequency).items():
        dynamic |= {f"{name}.storage": modulus.real, f"{name}.loss": modulus.imag}
        dynamic[f"{name}.tan_delta"] = constants.tan_delta(modulus)
    return {"constants": {"t": t, **law.engineering_constants(t)}, "damping": dynamic}


def scatter(laws: Sequence[PoleResidue]) -> str:
    """Describe how much the constants of random cells differ from seed to seed."""
    values = np.array([_limits(law) for law in laws])
    sizes = np.abs(values.mean(axis=0))
    shares = np.divide(values.std(axis=0, ddof=1), sizes, out=np.zeros_like(sizes), where=sizes > 0)
    rows = [(name, *(100 * row).round(2).tolist()) for name, row in zip(_SHOWN, shares, strict=True)]
    worst = shares[: len(constants.MODULI)].max()
    return (
        f"The scatter between {len(laws)} seeds, as a standard deviation in % of the mean:\n\n"
        f"{format_table(['constant', *_LIMITS], rows)}\n\n"
        f"The moduli of one cell scatter by up to {100 * worst:.2g} %, so their mean is accurate to about "
        f"{100 * worst / np.sqrt(len(laws)):.2g} %. A count four times as large halves the scatter."
    )


def thermal_description(law: PoleResidue) -> str:
    """Describe the expansion and the shift of a law. The text is empty if it has neither."""
    shift, expansion, text = thermal_of(law).shift, thermal_of(law).expansion, ""
    if expansion:
        first, last = (mandel.to_plain(x) for x in (expansion.instantaneous, expansion(0.0)))
        shown = np.flatnonzero(np.abs([first, last]).max(axis=0) > 1e-4 * np.abs([first, last]).max())
        names = mandel.column_names("expansion", law.components)
        text = "\n\n" + format_table(["", "instantaneous", "long-term"], [(names[k], first[k], last[k]) for k in shown])
    if shift:
        reach = "Its shift gives them at other temperatures" if np.ptp(shift.span) else "The law is valid only there"
        text += f"\nThe law's relaxation times are for the temperature {shift.reference_temperature:g} °C. {reach}."
    return text


def description(law: PoleResidue) -> str:
    """Make a table of the parameters of a bar's law, or of the engineering constants of a solid."""
    if law.components == 1:
        rows = [
            ("modulus (instantaneous)", law.modulus),
            ("long-term modulus", law.relaxation.long_term[0, 0]),
            ("viscosity", law.viscosity),
        ]
        if len(law.alpha) <= _LISTED_POLES:
            for k, (alpha, beta) in enumerate(zip(law.alpha, law.beta, strict=True), start=1):
                rows += [(f"alpha {k}", alpha), (f"beta {k}", beta)]
        return format_table(["constant", "value"], [(name, f"{value:.10g}") for name, value in rows])
    table = format_table(["constant", *_LIMITS], [(name, *x) for name, x in zip(_SHOWN, _limits(law), strict=True)])
    viscous = "\nThe law also has a viscosity: the instantaneous constants hold just after a sudden strain."
    return table + viscous * bool(law.viscosity.any())


def _limits(law: PoleResidue) -> Array:
    """Compute the constants that are shown, just after loading and in the long term: (constants, 2)."""
    found = law.engineering_constants([0.0, np.inf])
    return np.array([found[name] for name in _SHOWN])


def mesh_error_text(material: Material, error: float, solved: UnitCell | None = None) -> str:
    """Say how large the error is, and what it leaves out. `solved` is the material on its final mesh."""
    grid = f", on {solved.grid_voxels}³ voxels" if isinstance(solved, Particles) else ""
    if isinstance(material, Fibres | Particles):
        omitted = "the scatter between seeds" if material.random else "any difference from the real packing"
    elif isinstance(material, Voxels):
        omitted = "the difference between the stepped surfaces of the image and the real ones"
    else:
        omitted = "any difference between the cell's shape and the real one"
    return f"Mesh error: about {percent(error)} at the worst time{grid}. This estimate leaves out {omitted}."
