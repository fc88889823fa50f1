"""What the labels in a header mean."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from femvisco.files.tables import units

_BRACKETS = re.compile(r"\s*[\[({]([^\[\](){}]*)[\])}]\s*")
_ARGUMENT = re.compile(r"\((?:t|f|w|ω|omega)\)", re.IGNORECASE)  # as in E(t)
_BEFORE_UNIT = re.compile(r"\s+in\s+|\s*[/,]\s*|[\s_]+|(?=[%‰])", re.IGNORECASE)
_PRIMES = str.maketrans({"′": "'", "’": "'", "`": "'", '"': "''", "”": "''"})


@dataclass(frozen=True)
class Quantity:
    """What a column may hold.

    Attributes:
        kind: One of the kinds in `units`.
        names: Its labels, separated by spaces, as `simplified` leaves them.
    """

    kind: str
    names: str


type Vocabulary = Mapping[str, Quantity]

TIME = Quantity(
    units.TIME, "t time times steptime totaltime testtime elapsedtime reducedtime tred zeit temps tiempo tempo"
)

TEMPERATURE = Quantity(units.TEMPERATURE, "temp temperature temperatur")


def simplified(name: str) -> str:
    """A name without letter case, spaces and punctuation, but with its primes and percent signs."""
    return re.sub(r"[^\w'*%‰]|_", "", unicodedata.normalize("NFKC", name).translate(_PRIMES).casefold())


def identify_all(labels: Sequence[str], vocabulary: Vocabulary) -> list[tuple[str | None, str]]:
    """`identify` for a whole header, in which a T may be the temperature."""
    found = [identify(label, vocabulary) for label in labels]
    keys = [key for key, _ in found]
    has_other_axis = keys.count("t") > 1 or "frequency" in keys
    for i, (key, unit) in enumerate(found):
        if key == "t" and (units.is_temperature(unit) or (labels[i] == "T" and has_other_axis)):
            found[i] = "temperature", unit
        elif unit and units.is_plain(unit):  # a dash says that a strain is a ratio, and nothing of a stress
            found[i] = key, units.RATIO if key and vocabulary[key].kind == units.RATIO else ""
    return found


def identify(label: str, vocabulary: Vocabulary) -> tuple[str | None, str]:
    """The key of the quantity that `label` names, if any, and the unit in the label."""
    label = _ARGUMENT.sub("", label[:200]).strip()
    inside = _BRACKETS.findall(label)
    unit = inside[-1].strip() if inside else ""
    if key := _key(_BRACKETS.sub(" ", label), vocabulary):
        return key, unit
    label = _BRACKETS.sub(" ", label).strip()
    for cut in _BEFORE_UNIT.finditer(label):  # time_ms, t / s, strain in %
        key, suffix = _key(label[: cut.start()], vocabulary), label[cut.end() :]
        if key and not suffix.isdigit() and _suits(suffix, vocabulary[key].kind):
            agrees = units.is_plain(unit) or units.factor(suffix, unit) == 1
            return key, suffix if agrees else f"{suffix} and {unit}"
    return None, unit


def _key(name: str, vocabulary: Vocabulary) -> str | None:
    name = simplified(name)
    return next((key for key, quantity in vocabulary.items() if name in quantity.names.split()), None)


def _suits(unit: str, kind: str) -> bool:
    if kind == units.TEMPERATURE:
        return units.is_temperature(unit)
    if not units.is_usual(unit) or (kind == units.RATIO and "rad" in unit.casefold()):
        return False  # the B of "Strain B" is no byte, nor the a of "Time a" a year
    return units.factor(unit, kind) is not None if kind else units.is_known(unit)
