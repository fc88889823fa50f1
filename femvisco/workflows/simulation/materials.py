"""Replacing the materials of a case, and finding the law of each material."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from femvisco.console import warn
from femvisco.errors import InputError, located
from femvisco.fem.loading.loads import Load
from femvisco.files.cards.reader import CardReader, read_material
from femvisco.files.cases.reader import Case
from femvisco.files.cases.regions import Part, require_components
from femvisco.files.fields.sources import Formulas
from femvisco.files.fields.values import with_constants
from femvisco.files.runs.identity import digest
from femvisco.files.storage import PathLike
from femvisco.laws.families.family import ORIENTATION
from femvisco.laws.interface import Blended, Law
from femvisco.laws.linear.base import PoleResidue
from femvisco.laws.nested import all_within
from femvisco.laws.orientation import orientation_tensor
from femvisco.laws.thermal.properties import thermal_of
from femvisco.micro.describe.laminate import Graded, Laminate
from femvisco.micro.describe.parametric import Parametric, gives_family, needs_of, takes_orientation
from femvisco.micro.describe.particles import Particles
from femvisco.micro.describe.short_fibres import ShortFibres
from femvisco.micro.describe.structures import (
    Material,
    Microstructure,
    UnitCell,
    has_cell,
    laws_in,
    map_once,
    with_displacement_elements,
)
from femvisco.micro.describe.temperature import responds_to_temperature, shared_shift
from femvisco.micro.describe.turning import Turned
from femvisco.micro.reduce.homogenization import cell_law, effective_law, exact_law, has_exact_law, phase_law
from femvisco.parallel import on_root


def with_law(case: Case, law: Material | PathLike) -> Case:
    """Return the case with `law` instead of its only microstructure, or instead of its only material if it has none."""
    cards = CardReader(Path())
    material = cards.open(dict(law) if isinstance(law, Mapping) else law)
    with located("" if material is law else law):
        require_components(material, case.dimension)
    composites = [name for name, part in case.parts.items() if isinstance(part.material, Microstructure)]
    replaced = composites or list(case.parts)
    if len({id(case.parts[name].card) for name in replaced}) > 1:
        raise InputError(
            f"{case.name}: regions: {', '.join(replaced)} have different materials, so it is unclear which the law "
            "replaces. Name the law in [regions] instead."
        )
    responds = case.problem.temperature and responds_to_temperature(case.parts[replaced[0]].material)
    if responds and not responds_to_temperature(material):
        raise InputError(
            f"{case.name}: the case has a temperature and its material responds to it, but the law that replaces it "
            "does not. Make the law from the material's card with femvisco homogenize or train, or give it an "
            "expansion and a [shift] in a card."
        )
    with located(case.name):
        parts = {name: _with_material(case.parts[name], material) for name in replaced}
    return dataclasses.replace(case, parts={**case.parts, **parts}, cards=(*case.cards, *cards.opened))


def _with_material(part: Part, material: Material) -> Part:
    """Give a part another material, which gets the values of its fields."""
    needs, given = needs_of(material), part.fields
    taken = {*needs.ranges, *[ORIENTATION] * takes_orientation(material), "direction", "axes"}
    for name in (name for name, source in given.items() if name not in taken and source.constant is None):
        raise InputError(
            f"fields: {name} varies in this part, but the law that replaces its material does not depend on it. Make "
            "the law from the card that has this parameter."
        )
    if needs.orientation and ORIENTATION not in given and isinstance(part.material, ShortFibres):
        given = {**given, ORIENTATION: Formulas(np.ravel(orientation_tensor(part.material.orientation)).tolist())}
    return dataclasses.replace(part, material=with_constants(material, given), fields=given, card=material)


def with_elements(case: Case, manifest: Mapping[str, Any], *, resolved: bool) -> Case:
    """Return the case with the elements that a checkpoint was written with."""
    changed = {id(part.material): part.material for part in case.parts.values()}
    if not (manifest["voxel_cells"] or resolved):
        changed = {key: map_once(material, _on_its_mesh) for key, material in changed.items()}
    if not (manifest["enriched_cells"] or resolved):
        changed = {key: map_once(material, _as_image) for key, material in changed.items()}
    if not manifest["mixed_cells"]:
        changed = {key: with_displacement_elements(material) for key, material in changed.items()}
    parts = {name: dataclasses.replace(part, material=changed[id(part.material)]) for name, part in case.parts.items()}
    is_mixed = manifest["clock"]["formulation"] == "mixed"
    problem = dataclasses.replace(case.problem, formulation="mixed" if is_mixed else "displacement")
    return dataclasses.replace(case, parts=parts, problem=problem)


def _on_its_mesh(part: Material) -> Material | None:
    """Give an image that is solved at each point a mesh, whose numbering its state then has."""
    if has_exact_law(part):
        return part
    return map_once(part.meshed(), _on_its_mesh) if isinstance(part, UnitCell) and part.image() else None


def _as_image(part: Material) -> Material | None:
    """Give particles that are solved at each point plain voxels."""
    if has_exact_law(part):
        return part
    return map_once(part.image(), _as_image) if isinstance(part, Particles) else None


def laws_of(case: Case, stored: Path | None) -> tuple[dict[int, Law], dict[str, Law]]:
    """Find the law of each distinct material. A restart reads the homogenized laws from the folder `stored`.

    Returns:
        The laws by the `id` of their material, and the homogenized laws by the name of their file.
    """
    materials = [case.parts[name].material for name in sorted(case.parts, key=str.casefold)]
    laws: dict[int, Law] = {}
    homogenized: dict[str, Law] = {}
    for number, (key, material) in enumerate({id(material): material for material in materials}.items(), start=1):
        name, temperature = f"homogenized-{number}.toml", case.problem.temperature
        if gives_family(material):
            if not has_exact_law(material):
                from femvisco.workflows.families import family_of_laws

                laws[key] = family_of_laws(cast(Parametric, material))
            else:
                laws[key] = homogenized[name] = (
                    effective_law(read_material(stored / name)) if stored else _family(material, temperature)
                )
        elif not (isinstance(material, Microstructure) and has_exact_law(material)):
            laws[key] = effective_law(with_phase_laws(material, homogenized, stored))
        elif not (temperature and (reason := shared_shift(material).no_shift)):
            laws[key] = homogenized[name] = effective_law(read_material(stored / name) if stored else material)
        elif temperature.uniform and not temperature.varies:
            only = float(temperature(0.0, np.zeros(3)))
            law = effective_law(read_material(stored / name)) if stored else exact_law(material, temperature=only).law
            laws[key] = homogenized[name] = law
        elif isinstance(material, Laminate | Graded):  # layers are cheap enough to be solved at each point
            laws[key] = cell_law(with_phase_laws(material, homogenized, stored))
        else:
            raise InputError(
                f"material: no single law describes it at all temperatures of this case. {reason} Give a constant "
                "temperature or the same shift for all phases, or run with --resolved."
            )
    return laws, homogenized


def _family(material: Parametric | ShortFibres, temperature: Load | None) -> Law:
    """The family of a linear material. If its phases have different shifts, it holds at one temperature only."""
    from femvisco.micro.reduce.families import exact_family, warn_if_inaccurate

    only = None
    if temperature and shared_shift(material).no_shift and temperature.uniform and not temperature.varies:
        only = float(temperature(0.0, np.zeros(3)))
    family = exact_family(material, check=not has_cell(material), temperature=only)
    warn_if_inaccurate(family, material, None)
    return family


def with_phase_laws[M: Material](material: M, homogenized: dict[str, Law], stored: Path | None) -> M:
    """Replace each linear microstructure inside a material by its exact law.

    These laws are added to `homogenized` by file name. A restart reads them from `stored`, since another solve may
    order their internal variables differently.
    """

    def law_of(part: Material) -> Law | None:
        if part is material or isinstance(part, Law | Turned) or not has_exact_law(part):
            return None
        if (name := f"phase-{digest(part)}.toml") not in homogenized:
            kept = stored is not None and on_root((stored / name).exists)
            if stored and not kept:
                warn(
                    f"{stored / name} is missing, so that phase is homogenized again. The run continues correctly only "
                    "with the same femvisco, machine and number of ranks as before. Otherwise start it from t = 0."
                )
            homogenized[name] = phase_law(read_material(stored / name) if stored and kept else part)
        return homogenized[name]

    return cast(M, map_once(material, law_of))


def stands_for_a_cell(material: Material) -> bool:
    """Whether a material is a microstructure, or a law that shows that it was made from one."""
    return not isinstance(material, Law) or any(
        isinstance(law, Blended) or law.training_range or (isinstance(law, PoleResidue) and np.ndim(law.modulus))
        for law in all_within(material)
    )


def warn_of_references(case: Case) -> None:
    """Warn if a case without a temperature has materials with different reference temperatures."""
    shifts = (thermal_of(law).shift for part in case.parts.values() for law in laws_in(part.material))
    if len(references := sorted({shift.reference_temperature for shift in shifts if shift})) > 1:
        warn(
            f"the case has no temperature, so each material is at its own reference temperature, from "
            f"{references[0]:g} to {references[-1]:g} °C. Give a temperature."
        )
