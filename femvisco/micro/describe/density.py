"""The densities of the phases of a microstructure, and their mean."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np

from femvisco.console import warn
from femvisco.errors import InputError
from femvisco.laws.families.family import Family, grid_of
from femvisco.laws.inertia import Inertia, inertia_of, replace_inertia
from femvisco.laws.interface import Law, require_positive
from femvisco.micro.describe.laminate import Graded
from femvisco.micro.describe.parametric import Parametric
from femvisco.micro.describe.structures import Material, Microstructure, map_once

_MIDDLES = (np.arange(256) + 0.5) / 256  # of the equal layers that stand for a graded cell in a mean


def with_density[M: Material](material: M, density: float) -> M:
    """Give a material its density, as the key ``density`` of a card does.

    A case then needs no density of its own. `homogenize` and `train` pass the mean of the phases on to their law.
    ``dataclasses.replace`` does not keep the density, so give it last.

    Args:
        material: A law, whose density is replaced; or a microstructure. There, the phases that have no density get
            this one. If none has one, it is the mean, pores included.
        density: The mass per unit of volume.

    Returns:
        A copy of the material.

    Example:
        >>> import femvisco as fv
        >>> soft, stiff = fv.with_density(fv.Elastic(1.0), 1.0), fv.with_density(fv.Elastic(10.0), 3.0)
        >>> fv.homogenize(fv.Laminate([(0.5, soft), (0.5, stiff)])).density
        2.0
    """
    require_positive("density", density, or_zero=True)
    if isinstance(material, Family):
        return cast(M, dataclasses.replace(material, members=[with_density(x, density) for x in material.members]))
    if isinstance(material, Law):
        return cast(M, replace_inertia(material, dataclasses.replace(inertia_of(material), density=float(density))))
    if isinstance(material, Parametric):
        return cast(M, Parametric(material.ranges, lambda values: with_density(material.build(values), density)))
    if not has_density(material):
        return cast(M, _filled(material, density / math.fsum(share for _, share, _ in phases_of(material))))
    if (mean := density_of(material)) is not None and abs(mean - density) > 0.01 * mean:
        warn(f"density = {density:g} is not used, since each phase has its own. Their mean is {mean:.4g}. Remove it.")
    return cast(M, _filled(material, density))


def _filled(material: Material, density: float) -> Material:
    def fill(part: Material) -> Material | None:
        if isinstance(part, Graded):
            return Graded(lambda y: cast(Law, _filled(part.at(y), density)))
        if isinstance(part, Law):
            return with_density(part, density) if density_of(part) is None else part
        return None

    return map_once(material, fill)


def parts_of(cell: Microstructure) -> Mapping[str, tuple[float, Material]]:
    """The volume fraction and the material of each constituent. A card with parameters stands for its middle."""
    if isinstance(cell, Parametric):
        return {"": (1.0, cell.constituents["middle"])}
    if isinstance(cell, Graded):
        return {f"at y = {y:.4g}": (1 / len(_MIDDLES), cell.at(y)) for y in _MIDDLES}
    shares = cell.volume_fractions()
    return {name: (shares[name], part) for name, part in cell.constituents.items()}


def phases_of(material: Material, name: str = "", share: float = 1.0) -> Iterator[tuple[str, float, Law]]:
    """Yield the name, the volume fraction and the law of each phase, at any depth of nesting."""
    if isinstance(material, Law):
        yield name, share, material
    else:
        for own, (fraction, part) in parts_of(material).items():
            yield from phases_of(part, ": ".join(filter(None, [name, own])), share * fraction)


def has_density(material: Material) -> bool:
    """Whether any phase has a density."""
    if isinstance(material, Law):
        return density_of(material) is not None
    return any(map(has_density, material.constituents.values()))


def density_of(material: Material) -> Any:
    """The mean density, or None unless each phase has one. A family whose values vary has one for each point."""
    if isinstance(material, Family):
        return material.density
    if isinstance(material, Law):
        return inertia_of(material).density
    if not has_density(material):
        return None
    found = [(share, density_of(law)) for _, share, law in phases_of(material)]
    return None if any(x is None for _, x in found) else math.fsum(share * x for share, x in found)


def require_all_densities(material: Material) -> None:
    """Refuse a microstructure in which only some phases have a density."""
    for name in (name for name, _, law in phases_of(material) if density_of(law) is None):
        raise InputError(
            f"{name}: it has no density, though another phase has one. Give it one, or give the case a density for "
            "such phases. For a run without inertia, give the case density = 0."
        )


def with_node_densities[F: Family](family: F, material: Material) -> F:
    """Give each member of a family the density of the `material` at its node."""
    if not has_density(material):
        return family
    nodes = grid_of(family.nodes)
    densities = [density_of(material.at(**x) if isinstance(material, Parametric) else material) for x in nodes]
    each = len(family.members) // len(nodes)
    members = [replace_inertia(law, Inertia(densities[n // each])) for n, law in enumerate(family.members)]
    return dataclasses.replace(family, members=members)
