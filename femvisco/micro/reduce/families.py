"""One linear law for all values of a material's parameters, and for all orientations of its fibres."""

import dataclasses
from typing import Any, cast

import numpy as np

from femvisco.console import progress, warn
from femvisco.display import percent
from femvisco.errors import located
from femvisco.laws.families.family import grid_of
from femvisco.laws.families.linear import LinearFamily
from femvisco.laws.linear.base import LinearLaw
from femvisco.micro.describe.density import with_node_densities
from femvisco.micro.describe.parametric import Parametric, show_values
from femvisco.micro.describe.short_fibres import ShortFibres
from femvisco.micro.describe.structures import Material, has_cell, with_mesh_tolerance
from femvisco.micro.describe.temperature import at_fixed_temperature, shared_shift
from femvisco.micro.reduce.ensemble import is_random
from femvisco.micro.reduce.grids import Nodes, Values, choose_nodes, unseen_values
from femvisco.micro.reduce.homogenization import exact_law, linear_phases, require_exact, require_tolerance
from femvisco.micro.reduce.responses import (
    Responses,
    linear_family,
    response_error,
    response_of,
    tested_frequencies,
)
from femvisco.micro.reduce.short_fibres import from_cells, mean_field
from femvisco.parallel import on_root

FIT_TOLERANCE = 1e-3
"""The default error of the shared rates. For short fibres without parameters it is the whole tolerance."""
_TOLERANCE, _RANDOM_TOLERANCE = 8e-3, 0.03  # the defaults with parameters. Random cells scatter from value to value
_OF_FIT = 0.2  # the share of the tolerance that the shared rates may use
_LEAST_FIT = 1e-5
_MOST_MEMBERS, _MOST_CELLS, _MOST_RANDOM = 2000, 130, 3  # the last is for each parameter, plus two
_CHECKS = 4  # for each parameter


def family_tolerance(material: Material, given: float | None) -> float:
    """The tolerance of the family of a material."""
    if given is not None:
        return require_tolerance(given)
    if is_random(material):
        return _RANDOM_TOLERANCE
    return _TOLERANCE if isinstance(material, Parametric) else FIT_TOLERANCE


def warn_if_inaccurate(family: LinearFamily, material: Material, given: float | None) -> None:
    """Warn if the checks of a family missed its tolerance by more than a fit may."""
    error, tolerance = family.metadata.get("test_error", 0.0), family_tolerance(material, given)
    if error > 1.25 * tolerance:
        remedy = "Give the cells a larger count." if is_random(material) else "Give narrower ranges."
        warn(
            f"the family has an error of {percent(error)}, which misses the tolerance of {percent(tolerance)}. {remedy}"
        )


def exact_family(
    material: Parametric | ShortFibres,
    tolerance: float | None = None,
    *,
    check: bool = False,
    temperature: float | None = None,
    mesh_tolerance: float | None = None,
) -> LinearFamily:
    """Make the family of a linear material. With `check`, its ``test_error`` is measured. All ranks call this together.

    That error is the largest of the complex modulus in any direction of strain, and of the expansion.
    """
    tolerance, ranges = family_tolerance(material, tolerance), getattr(material, "ranges", {})
    require_exact(material)
    of_fit = _OF_FIT * tolerance if ranges or is_random(material) else tolerance
    of_fit, solved = float(np.clip(of_fit, _LEAST_FIT, 2 * FIT_TOLERANCE if ranges else 1)), dict[Any, Responses]()

    with progress("Solving the members", None) as update:

        def at(values: Values) -> Responses:
            if (key := tuple(sorted(values.items()))) not in solved:
                update(len(solved), show_values(values))
                own = material.at(**values) if isinstance(material, Parametric) else material
                if temperature is not None and shared_shift(material).no_shift:
                    own = at_fixed_temperature(own, temperature)
                with located(f"at {show_values(values)}" if values else ""):
                    solved[key] = _responses(with_mesh_tolerance(own, mesh_tolerance), of_fit, check and not solved)
            return solved[key]

        def interpolation_error(low: Values, middle: Values, high: Values, share: float) -> float:
            three = [at(values) for values in (low, middle, high)]
            s = tested_frequencies(three)
            first, true, last = (own.at(s) for own in three)
            return response_error((1 - share) * first + share * last, true)

        most = (_MOST_RANDOM + 2) ** len(ranges) if is_random(material) else _MOST_CELLS if has_cell(material) else None
        nodes = choose_nodes(ranges, interpolation_error, tolerance - of_fit, most or _MOST_MEMBERS)
        members = [at(values) for values in grid_of(nodes)]
        family, error = on_root(lambda: linear_family(nodes, members, of_fit))
        unseen = unseen_values(nodes, _CHECKS * len(nodes)) if check else []
        errors = [_error_at(family, nodes, values, at(values)) for values in unseen]

    if temperature is not None and not shared_shift(material).no_shift:
        family = dataclasses.replace(family, members=[law.at_temperature(temperature) for law in family.members])
    error = max([error, *errors]) + max(own.error for own in solved.values())
    return dataclasses.replace(
        with_node_densities(family, material), metadata={"test_error": error, "checked_at": unseen} if check else {}
    )


def _responses(material: Material, tolerance: float, check: bool) -> Responses:
    def solve(cell: Material) -> LinearLaw:
        return exact_law(cell, 0.1 * tolerance if has_cell(cell) else None).law

    if not isinstance(material, ShortFibres) or material.orientation is not None:
        return Responses.of(
            exact_law(material, tolerance).law if isinstance(material, ShortFibres) else solve(material)
        )
    phases, thermal = linear_phases(material, 0.01 * tolerance), shared_shift(material)
    if material.method == "mean-field":
        return mean_field(material, phases, thermal)
    return from_cells(
        material.with_constituents(dict(zip(material.constituents, phases, strict=True))), phases, thermal, solve, check
    )


def _error_at(family: LinearFamily, nodes: Nodes, values: Values, true: Responses) -> float:
    """Compare a family with the `true` responses at some values, for each orientation that has a member."""
    s = tested_frequencies([true])
    exact = true.at(s)
    laws = (LinearFamily(nodes, family.members[first :: len(exact)]).at(**values) for first in range(len(exact)))
    return response_error(np.array([response_of(cast(LinearLaw, law), s) for law in laws]), exact)
