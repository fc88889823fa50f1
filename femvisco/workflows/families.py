"""The family of a nonlinear material: the choice of its members, and its tests at values between them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from femvisco.console import echo, quiet, warn
from femvisco.display import counted, percent
from femvisco.errors import InputError
from femvisco.laws.families.family import Family, grid_of
from femvisco.laws.interface import Law
from femvisco.laws.nested import Nested, all_within
from femvisco.laws.thermal.properties import Thermal, replace_thermal, thermal_of
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Outcome, Validation, worst_of
from femvisco.micro.describe.density import with_node_densities
from femvisco.micro.describe.parametric import Parametric, show_values
from femvisco.micro.describe.structures import Material, has_cell
from femvisco.micro.reduce.grids import Values, choose_nodes, unseen_values
from femvisco.micro.reduce.homogenization import effective_law, has_exact_law
from femvisco.parallel import on_root
from femvisco.workflows.solves import PathSolver, inherited_thermal, reference_law, scales_of

FAMILY_TOLERANCE = 0.03
OF_MEMBERS = 2 / 3
"""The share of the tolerance for each member. Its errors and those of the blend seldom peak in the same test."""

_MOST_CELLS, _MOST_LAWS = (17, 25, 36), 150  # members. The first is for one, two and three parameters
_CHECKS = 3


def family_scales(material: Parametric) -> Scales:
    """Strains and times that cover both ends of the material's range."""
    own = [scales_of(x, reference_law(x) if has_exact_law(x) else None) for x in material.constituents.values()]
    strains, shortest, longest, yields = zip(*map(dataclasses.astuple, own), strict=True)
    return Scales(max(strains), min(shortest), max(longest), min(yields))


def blended(
    material: Parametric,
    member: Callable[[Values], Law],
    solver: Callable[[Material], PathSolver],
    scales: Scales,
    tolerance: float,
    seed: int,
) -> tuple[Family, list[Outcome]]:
    """Make the family, and test it at values and on paths that had no influence on it. All ranks call this together.

    Args:
        material: The true material.
        member: Makes the law for some values.
        solver: Makes the solver of the true material, once it has its values.
        scales: The strains and times of the tests.
        tolerance: The error to aim for.
        seed: Decides the final tests, which differ from those of the members.
    """
    law_of = functools.cache(lambda items: member(dict(items)))

    def law_at(values: Values) -> Law:
        return law_of(tuple((name, values[name]) for name in material.ranges))

    def error_between(low: Values, middle: Values, high: Values, share: float) -> float:
        pair = Family({"share": [0.0, 1.0]}, [law_at(low), law_at(high)])
        with quiet():
            tests = Validation.standard(material.components, scales, solver(material.at(**middle)))
        own = max(getattr(law, "metadata", {}).get("test_error", 0.0) for law in pair.members)
        error = on_root(lambda: worst_of(tests.evaluate(pair.at(share=share))).error)
        return max(0.0, error - max(own / 2, own - tolerance / 3))  # more members would not remove their own error

    most = _MOST_CELLS[len(material.ranges) - 1] if has_cell(material) else _MOST_LAWS
    nodes = choose_nodes(material.ranges, error_between, OF_MEMBERS * tolerance, most)
    family, outcomes = Family(nodes, list(map(law_at, grid_of(nodes)))), []
    for number, values in enumerate(unseen := unseen_values(nodes, _CHECKS + len(nodes) - 1)):
        with quiet():
            tests = Validation.unseen(material.components, scales, solver(material.at(**values)), seed + 2 + number)
        for outcome in on_root(functools.partial(tests.evaluate, family.at(**values))):
            name = f"{outcome.path.name}, at {show_values(values)}"
            outcomes.append(outcome._replace(path=dataclasses.replace(outcome.path, name=name)))
    error = min(worst_of(outcomes).error, 1e30)
    family.metadata.update(test_error=error, passed=error <= tolerance, checked_at=unseen)
    return family, outcomes


def findings(family: Family, outcomes: Sequence[Outcome], tolerance: float) -> str:
    """Say how large a family is, and how well it did in its tests."""
    return (
        f"The family has {counted(len(family.members), 'member')}. The worst of {len(outcomes)} tests, at "
        f"{len(family.metadata['checked_at'])} values that it was not built from, has an error of "
        f"{percent(family.metadata['test_error'])}. Half of them are within "
        f"{percent(float(np.median([x.error for x in outcomes])))}. The tolerance is {percent(tolerance)}."
    )


def family_of_laws(material: Parametric) -> Family:
    """The family of a law or of layers, whose members are the material itself. It needs no training."""
    if has_cell(material):
        raise InputError(
            f"material: {' and '.join(material.ranges)} varies in this part, and the cell is not linear. Learn its "
            "family first, with femvisco train CELL.toml -o law.pt, and give that law."
        )

    def member(values: Values) -> Law:
        law = effective_law(own := material.at(**values))
        if not (isinstance(law, Nested) and any(map(thermal_of, all_within(law)))):
            return law
        reason = "Within a family, a turned law cannot. Give its rotation in the case."
        return replace_thermal(law, Thermal(no_shift=reason) if law is own else inherited_thermal(own, law))

    def solver(own: Material) -> PathSolver:
        return PathSolver(reference_law(own), FAMILY_TOLERANCE)

    family, outcomes = blended(material, member, solver, family_scales(material), FAMILY_TOLERANCE, 0)
    (echo if family.metadata["passed"] else warn)(findings(family, outcomes, FAMILY_TOLERANCE))
    return with_node_densities(family, material)
