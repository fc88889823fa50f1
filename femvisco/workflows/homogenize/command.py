"""``homogenize``: the exact law of a linear microstructure."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from femvisco.arrays import Array
from femvisco.console import echo, progress, warn
from femvisco.display import counted
from femvisco.errors import InputError, located
from femvisco.files.cards.reader import CardReader, write_material
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.files.tables.writing import write_table
from femvisco.laws import mandel
from femvisco.laws.families.family import Family
from femvisco.laws.inertia import replace_inertia
from femvisco.laws.linear.base import PoleResidue
from femvisco.laws.reliability import LARGE_MESH_ERROR
from femvisco.laws.thermal.properties import thermal_of
from femvisco.laws.thermal.shifts import require_temperature
from femvisco.micro.describe.laminate import Graded
from femvisco.micro.describe.parametric import gives_family, require_complete
from femvisco.micro.describe.short_fibres import ShortFibres
from femvisco.micro.describe.structures import Material, with_mesh_tolerance
from femvisco.micro.describe.temperature import shared_shift
from femvisco.micro.reduce.homogenization import (
    DEFAULT_TOLERANCE,
    Homogenized,
    exact_law,
    has_exact_law,
    require_tolerance,
)
from femvisco.micro.reduce.sweep import temperature_sweep
from femvisco.micro.reduce.waves import inertia_of_cell
from femvisco.parallel import collective, on_root
from femvisco.workflows.homogenize.isotropy import isotropic_part
from femvisco.workflows.homogenize.tables import description, mesh_error_text, scatter, tables, thermal_description

_MOST_SEEDS = 1000


@collective
def homogenize(
    micro: Material | PathLike,
    output: PathLike | None = None,
    *,
    tolerance: float | None = None,
    pieces: int | None = None,
    temperature: float | None = None,
    seeds: int = 1,
    check: bool = True,
    plot: bool = True,
    mesh_tolerance: float | None = None,
    isotropic: bool = False,
) -> PoleResidue | Family:
    """Compute the homogenized law of a microstructure whose phases are linear. The law never creates energy.

    The law carries the composite's thermal expansion, and the shift function if all phases that relax share one.

    Args:
        micro: A microstructure, or its card.
        output: The card to write, if any. Beside it go two CSV tables: the engineering constants against time, and
            the dynamic moduli with tan δ against frequency.
        tolerance: The relative error allowed in the complex modulus at any frequency. By default a
            laminate of laws keeps all its poles, and other cells get 1e-6. A family gets 0.001 for short fibres,
            0.008 with parameters, and 0.03 if its cells are random.
        pieces: Replace a graded cell by this many equal layers, as the paper does.
        temperature: Give the law at this temperature, in °C. That is needed if the phases' shifts differ.
        seeds: Take the mean of this many random cells, from the card's seed upwards, and print their scatter.
        check: Compare the law with direct solves of the cell, and warn if it misses the tolerance.
        plot: Draw the moduli and the cell in a PNG file beside `output`, and any response to temperature in another.
        mesh_tolerance: The relative error to which generated fibres and particles refine their mesh. By default 0.02.
        isotropic: Take the isotropic part of the law, which removes the sampling noise of random spheres.

    Returns:
        The homogenized law, with the mean ``density`` of the phases if each has one.
        For a 2D or 3D cell, its ``mesh_error`` is the estimated error from the mesh.
        A card with ``[parameters]``, or short fibres without an orientation, gives a `Family`.

    Example:
        >>> import femvisco as fv
        >>> cell = fv.Laminate([(0.5, fv.KelvinVoigt(1.0, 0.1)), (0.5, fv.KelvinVoigt(3.0, 0.2))])
        >>> law = fv.homogenize(cell)
        >>> print(f"modulus {law.modulus:.4f}, viscosity {law.viscosity:.4f}, one pole at {law.alpha[0]:.2f}")
        modulus 1.5556, viscosity 0.1333, one pole at 13.33
    """
    cards = CardReader(Path())
    material = cards.open(micro)
    card = None if output is None else Path(output)
    if card:
        require_writable(card, inputs=list(cards.opened))
        if card.suffix.casefold() in (".pt", ".png"):
            raise InputError(f"{card}: the law is written as a material card. Give a name that ends in .toml.")
    source, place = (Path(micro).name, micro) if isinstance(micro, str | Path) else ("a microstructure", "")
    if gives_family(material):
        from femvisco.micro.reduce.families import exact_family, warn_if_inaccurate
        from femvisco.workflows.homogenize.families import write_family

        with located(place):
            for name in (
                name for name, x in {"pieces": pieces, "seeds": seeds != 1, "isotropic": isotropic}.items() if x
            ):
                raise InputError(f"{name} is for one microstructure, and this card is a family. Leave it out.")
            _check_temperature(material, temperature)
            family = exact_family(
                material, tolerance, check=check, temperature=temperature, mesh_tolerance=mesh_tolerance
            )
        if card:
            write_family(family, card, source, plot=plot)
        warn_if_inaccurate(family, material, tolerance)
        return family
    with located(place):
        material = with_mesh_tolerance(require_complete(material), mesh_tolerance)
        if pieces is not None:
            if not isinstance(material, Graded):
                raise InputError("pieces is for graded cells, and this cell is not graded. Leave it out.")
            material = material.pieces(pieces)
        _check_temperature(material, temperature)
        solve = functools.partial(exact_law, check=check, temperature=temperature)
        result = solve(material, tolerance) if seeds == 1 else _mean_of_seeds(solve, material, tolerance, seeds)
    if result.law.mesh_error is not None and (card or result.law.mesh_error > LARGE_MESH_ERROR):
        echo(f"{mesh_error_text(material, result.law.mesh_error, result.cell)}\n")
    if isotropic:
        result = dataclasses.replace(result, law=isotropic_part(result.law, tolerance or DEFAULT_TOLERANCE))
    result = dataclasses.replace(result, law=replace_inertia(result.law, inertia_of_cell(material, temperature)))
    if card:
        law = result.law
        where = "" if law.mesh_error is None else " on the same mesh"
        against = (
            "the mean-field model" if isinstance(material, ShortFibres) and not result.cell else f"direct solves{where}"
        )
        reached = "" if result.error is None else f" Largest error against {against}: {result.error:.1e}."
        kind = "isotropic part of the " * isotropic
        write_material(law, card, comment=f"The {kind}homogenized law of {source}.{reached}")
        echo(description(law) + thermal_description(law))
        size = f"{counted(len(law.alpha), 'pole')}, {counted(law.state_size, 'internal variable')}"
        echo(f"\nWrote {card}: {size}.{reached}")
        for name, columns in tables(law).items():
            write_table(path := card.with_name(f"{card.stem}-{name}.csv"), columns)
            echo(f"Wrote {path}")
        if plot:
            sweep = temperature_sweep(material, result)
            if sweep and isotropic and law.components == 6:
                sweep = sweep[0], mandel.isotropic_part(sweep[1])
            on_root(lambda: _draw(result, material, sweep, card))
    return result.law


def _mean_of_seeds(
    solve: Callable[[Material, float], Homogenized], material: Material, tolerance: float | None, seeds: int
) -> Homogenized:
    """The mean law of several random cells. Half of the tolerance is for each cell, and half for the mean."""
    from femvisco.micro.reduce.ensemble import is_random, mean_law, reseeded

    if not (isinstance(seeds, int | np.integer) and 1 <= seeds <= _MOST_SEEDS):
        raise InputError(f"seeds = {seeds} is not allowed. Give how many cells to average, from 1 to {_MOST_SEEDS}.")
    if not is_random(material):
        raise InputError('seeds is for random cells: "particles", or "fibres" in random packing. Leave it out.')
    half = require_tolerance(DEFAULT_TOLERANCE if tolerance is None else tolerance) / 2
    found: list[Homogenized] = []
    with progress("Solving the cells", seeds) as update:
        for offset in range(seeds):
            cell = solve(reseeded(material, offset), half)
            found.append(dataclasses.replace(cell, cell=None) if found else cell)
            update(len(found))
    laws = [cell.law for cell in found]
    echo(f"{scatter(laws)}\n")
    law, error = on_root(lambda: mean_law(laws, half))
    checked = [cell.error for cell in found if cell.error is not None]
    return Homogenized(law, max(checked) + error if checked else None, found[0].cell)


def _check_temperature(material: Material, temperature: float | None) -> None:
    thermal = shared_shift(material)
    if temperature is not None:
        require_temperature("temperature", temperature)
        if not thermal:
            warn("the temperature has no effect, since no viscoelastic phase has a [shift]. Add one to its card.")
    elif thermal.no_shift and has_exact_law(material):
        raise InputError(
            f"this cell needs a different law at each temperature. {thermal.no_shift} Give --temperature, or give all "
            "viscoelastic phases the same [shift]."
        )


def _draw(result: Homogenized, material: Material, sweep: tuple[Array, Array] | None, card: Path) -> None:
    from femvisco.report.figures import png
    from femvisco.report.moduli import draw_law
    from femvisco.report.temperature import draw_temperature
    from femvisco.workflows.plots import picture_of

    picture = picture_of(material, result.cell)
    shift = thermal_of(result.law).shift
    temperature = shift.reference_temperature if shift else None
    drawings = {"moduli": lambda figure: draw_law(figure, result.law.relaxation, picture, temperature)}
    if sweep or ((expansion := thermal_of(result.law).expansion) and len(expansion.rates)):
        drawings["temperature"] = lambda figure: draw_temperature(figure, result.law, sweep)
    for name, drawing in drawings.items():
        write_file(path := card.with_name(f"{card.stem}-{name}.png"), png(drawing))
        echo(f"Wrote {path}")
