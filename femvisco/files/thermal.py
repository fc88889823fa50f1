"""The keys that give any law's card a response to temperature."""

from typing import Any

from pydantic import Field

from femvisco.errors import InputError, located, suggest
from femvisco.files.schema import Table, lower, show
from femvisco.laws.interface import Law
from femvisco.laws.shifts import Shift
from femvisco.laws.thermal import Thermal, carrying, thermal_of
from femvisco.micro.describe.structures import Material


class _Thermal(Table):
    expansion: float | list[float] | None = Field(None, description="a number, or a list of three or six")
    expansion_memory: Any = None
    shift: Any = None
    no_shift: str = ""
    no_expansion: str = ""


class _Memory(Table):
    times: list[float] = Field(description="a list of finite numbers")
    strains: list[float] | list[list[float]] = Field(description="a list with an expansion for each time")


class _Shift(Table):
    model: str
    reference_temperature: float


class _Wlf(_Shift):
    c1: float
    c2: float


class _Arrhenius(_Shift):
    activation_energy: float


class _ShiftTable(_Shift):
    temperatures: list[float] = Field(description="a list of finite numbers")
    log_factors: list[float] = Field(description="a list of finite numbers")


THERMAL_KEYS = tuple(_Thermal.model_fields)
_SHIFTS: dict[str, type[_Shift]] = {"wlf": _Wlf, "arrhenius": _Arrhenius, "table": _ShiftTable}


def read_thermal(material: Material, table: dict[str, Any]) -> Law:
    """A copy of a law with the thermal properties in `table`, which has none but the `THERMAL_KEYS`."""
    if not isinstance(material, Law):
        raise InputError(f"{next(iter(table))} belongs to a law. In a microstructure, give it to each phase.")
    values = dict(_Thermal.check(table))
    if values["expansion_memory"] is not None:
        with located("expansion_memory"):
            values["expansion_memory"] = dict(_Memory.check(values["expansion_memory"]))
    if not isinstance(values["shift"], Shift | None):
        with located("shift"):
            values["shift"] = _shift(values["shift"])
    return carrying(material, thermal_of(material).updated(Thermal.from_table(values, material.components)))


def _shift(entry: object) -> dict[str, Any]:
    if not isinstance(entry, dict) or "model" not in entry:
        raise InputError(f"it must be a table with the key model, which is one of: {', '.join(_SHIFTS)}.")
    table = lower(entry, "model")
    if (model := str(table["model"])) not in _SHIFTS:
        raise InputError(f"model = {show(entry['model'])} is not known. {suggest(model, _SHIFTS, 'Models')}")
    return dict(_SHIFTS[model].check(table))
