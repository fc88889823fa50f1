"""Converting the force and the extension of a testing machine to nominal stress and strain."""

import math
import re
from dataclasses import replace

import numpy as np

from femvisco.errors import InputError
from femvisco.files.schema import show
from femvisco.files.tables import units
from femvisco.files.tables.table import Column, Table, UnsuitableError

_SIZE = re.compile(r"\s*(\+?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d].*?)?\s*")
_EXAMPLES = {"area": "20 mm^2", "length": "50 mm"}
_MEASURED = {"strain": ("extension", "length"), "stress": ("force", "area")}


def with_specimen(table: Table) -> Table:
    """Divide the table's force by the area and its extension by the length, if the user gives these sizes."""
    for key, (measured, option) in _MEASURED.items():
        if getattr(table.selection, option) is None:
            continue
        size, unit = _size(table, option)
        if measured not in table and key in table:
            table.warn(f"the {option} is not used, since the table has a {key} and no {measured}.")
            continue
        column = table[measured]
        with np.errstate(over="ignore"):
            result = (_strain if key == "strain" else _stress)(table, column, size, unit)
        others = [replace(c, key=None) if c.key == key else c for c in table.columns if c is not column]
        table = replace(table, columns=[*others, replace(result, key=key)])
    return table


def missing_strain_or_stress(table: Table, keys: list[str], what: str) -> InputError:
    """The error for a table without strain or stress. It asks for the size if there is an extension or a force."""
    sources = [_MEASURED[key] for key in keys if key in _MEASURED and _MEASURED[key][0] in table]
    sources = [(key, option) for key, option in sources if "rad" not in table.all(key)[0].unit]  # not an angle
    if not sources:
        return table.missing_column(what, *keys[:2])
    steps = " and ".join(f"{show(table.all(key)[0].label)} by the specimen's {option}" for key, option in sources)
    options = " ".join(table.selection.option(option, _EXAMPLES[option]) for _, option in sources)
    return UnsuitableError(f"{what}. To divide {steps}, give the real size, as in {options}.")


def _size(table: Table, option: str) -> tuple[float, str]:
    """The area or the length that the user gives, and its unit.

    A size without a unit is in millimetres, or in inches if the table has inches or pounds.
    """
    given, power = getattr(table.selection, option), ("^2" if option == "area" else "")
    example = table.selection.option(option, _EXAMPLES[option])
    match = _SIZE.fullmatch(str(given))
    if not match or not 1e-30 < float(match[1]) < 1e30 or (match[2] and not units.factor(match[2], f"mm{power}")):
        raise InputError(f"the {option} {show(given)} is not allowed. Give a positive size, as in {example}.")
    stated = {column.unit.casefold() for key in ("force", "extension") for column in table.all(key)}
    if not match[2] and stated & {"m", "cm"}:
        raise InputError(f"the {option} {given} could be in mm or in the table's unit. Give its unit, as in {example}.")
    is_imperial = stated & {"in", "inch", "lbf", "kip"}
    if not match[2] and is_imperial and stated & {"mm", "n", "kn"}:
        raise InputError(f"the {option} {given} could be in mm or in inches. Give its unit, as in {example}.")
    return float(match[1]), match[2] or ("in" if is_imperial else "mm") + power


def _stress(table: Table, force: Column, area: float, unit: str) -> Column:
    if not force.unit:
        table.warn(f"{show(force.label)} has no unit, so it is simply divided by {area:g}. N and mm^2 give MPa.")
        return replace(force, values=force.values / area)
    result = "psi" if force.unit.casefold() in ("lbf", "kip") else "MPa"
    megapascals = table.scale(force, units.FORCE) / (area * (units.factor(unit, "mm^2") or math.nan))
    table.echo(f"the stress is {show(force.label)} in {force.unit} divided by {area:g} {unit}, and is in {result}.")
    return replace(force, values=force.values * megapascals * (units.factor("MPa", result) or math.nan), unit=result)


def _strain(table: Table, extension: Column, length: float, unit: str) -> Column:
    values = extension.values * (table.scale(extension, unit) if extension.unit else 1) / length
    given = f"{length:g} {unit}" if extension.unit else f"{length:g}, which must be in the same unit"
    stated = f" in {extension.unit}" if extension.unit else ""
    table.echo(f"the strain is {show(extension.label)}{stated} divided by {given}.")
    finite = values[np.isfinite(values)]
    if len(finite) and abs(finite[0]) > 0.05 * np.abs(finite).max():
        table.warn(f"the strain starts at {finite[0]:.3g}. Check that the extension is zero in the unloaded specimen.")
    return replace(extension, values=values, unit=units.RATIO)
