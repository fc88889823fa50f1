"""Recognizing and converting the units in headers. Pint takes a second to load, so it is loaded only when needed."""

import functools
import math
import re
import unicodedata
from typing import Any

from femvisco.arrays import Array

# Each kind of quantity is represented by one of its units.
TIME, RATIO, RATE, STRESS, TEMPERATURE, ANY = "s", "1", "1/s", "MPa", "K", ""
FORCE, LENGTH, COMPLIANCE, ANGLE = "N", "mm", "1/MPa", "degree"

_NONE = ("", "-", "–", "—", "--", "1", "none", "unitless", "dimensionless", "strain")
_TEMPERATURES = re.compile(r"(?:°|º|deg\.?)?\s*(?:c|f|k|celsius|kelvin|fahrenheit)|℃", re.IGNORECASE)
_SHAPE = re.compile(r"(?:1|[^\W\d]+|%|‰)(?:\^?-?\d)?(?:[ */·](?:[^\W\d]+)(?:\^?-?\d)?){0,2}")
_NO_UNITS = ("byte", "bit", "pi", "number", "constant")  # Pint would read these as plain numbers
_COMMON = "s ms us min h Hz kHz rad rpm Pa kPa MPa GPa psi ksi N kN mm m percent"
_OTHER_USUAL = "second minute hour hr day days μs ns hertz mhz radian bar mbar cm μm um in inch ppm permille lbf"
_SPELLINGS = {word.casefold(): word for word in _COMMON.split()} | {
    "sec": "s", "secs": "s", "msec": "ms", "mins": "min", "hrs": "h", "pct": "percent", "seconds": "s",
    "microstrain": "ppm", "με": "ppm", "ue": "ppm", "strain": "count", "minutes": "min", "hours": "h",
    "deg": "degree", "sek": "s",
}  # fmt: skip


def is_plain(unit: str) -> bool:
    """Whether the text means "no unit", as a dash does."""
    return unit.casefold() in _NONE


def is_known(unit: str) -> bool:
    return bool(_readings(unit))


def is_usual(unit: str) -> bool:
    """Whether a unit is made of units that laboratories use. Only these are recognized without brackets."""
    words = re.findall(r"[^\W\d]+", unicodedata.normalize("NFKC", unit))
    return all(word.casefold() in _SPELLINGS or word.casefold() in _OTHER_USUAL.split() for word in words)


def is_unit(cell: str) -> bool:
    """Whether a cell holds a usual unit and nothing else."""
    unit = cell.strip("[]() ")
    return not is_plain(unit) and (is_temperature(unit) or (is_usual(unit) and is_known(unit)))


def is_temperature(unit: str) -> bool:
    return bool(_TEMPERATURES.fullmatch(unit))


def to_celsius[T: (float, Array)](values: T, unit: str) -> T:
    """Convert temperatures to °C. The `unit` must pass `is_temperature`."""
    scale = re.sub(r"°|º|deg\.?|\s", "", unit.casefold())[0]
    return values - 273.15 if scale == "k" else (values - 32) / 1.8 if scale == "f" else values


@functools.lru_cache(1024)
def factor(unit: str, target: str) -> float | None:
    """The factor from `unit` to `target`, or None if a unit is unknown or their kinds differ. Hz counts as 1/s."""
    if unit == target:
        return 1.0
    source, goal = _readings(unit), _readings(target)
    return next((float(a.to(b).magnitude) for a in source for b in goal if a.is_compatible_with(b)), None)


def radians_per_second(unit: str) -> float | None:
    """The factor from `unit` to rad/s. It is None if the unit, like 1/s, could mean either cycles or radians."""
    scale = factor(unit, RATE) if re.search("hz|hertz|rad|rpm", unit.casefold()) else None
    return scale and scale * (2 * math.pi if re.search("hz|hertz", unit.casefold()) else 1)


@functools.lru_cache(256)
def _readings(unit: str) -> list[Any]:
    """The Pint quantities that `unit` may mean: first as it is typed, then with the usual spelling and letter case."""
    text = unicodedata.normalize("NFKC", unit).replace("−", "-").replace("**", "^").rstrip(".")
    text = "degree" if unit in ("°", "º", "Grad") else text
    text = re.sub(r"\s*/\s*", "/", re.sub("^/", "1/", text))
    if len(text) > 30 or not _SHAPE.fullmatch(text):  # Pint would evaluate any arithmetic
        return []
    text = re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", text)
    usual = re.sub(r"[^\W\d]+", lambda word: _SPELLINGS.get(word[0].casefold(), word[0]), text)
    readings = []
    for spelling in (usual,) if text.isupper() else (text, usual):
        try:
            quantity = _registry().Quantity(1.0, spelling)
            if not any(name.endswith(_NO_UNITS) for name, _ in quantity.unit_items()):
                readings.append(1.0 * quantity)
        except Exception:  # Pint's parser raises many kinds of error
            continue
    return readings


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
