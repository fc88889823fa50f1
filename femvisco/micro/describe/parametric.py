"""Materials that still need values: a card with parameters, short fibres without an orientation, or a family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeGuard

from femvisco.errors import InputError, located
from femvisco.laws.families.family import ORIENTATION, Family, Ranges, missing_values, require_values
from femvisco.micro.describe.short_fibres import ShortFibres
from femvisco.micro.describe.structures import Material, Microstructure, one_line


@dataclass(frozen=True, eq=False, repr=False)
class Parametric(Microstructure):
    """A material whose numbers are formulas in parameters. `build` makes it for a value of each of the `ranges`."""

    ranges: Ranges
    build: Callable[[Mapping[str, float]], Material]

    def at(self, **values: Any) -> Material:
        """The material for these values. It still depends on any parameters that are left out."""
        require_values(self.ranges, values, orientation=ORIENTATION in values and self.has_fibres, whole=False)
        if left := {name: bounds for name, bounds in self.ranges.items() if name not in values}:
            return Parametric(left, lambda others: self.at(**others, **values))
        numbers = {name: float(values[name]) for name in self.ranges}
        with located(f"at {show_values(numbers)}"):
            material = self.build(numbers)
        return with_values(material, {name: x for name, x in values.items() if name not in numbers})

    @property
    def has_fibres(self) -> bool:
        """Whether the material takes an orientation tensor."""
        return takes_orientation(self.constituents["middle"])

    @cached_property
    def constituents(self) -> Mapping[str, Material]:
        """The material at three points of its range, which stand for all."""
        shares = {"lowest": 0.0, "middle": 0.5, "highest": 1.0}
        return {
            label: self.at(**{name: (1 - share) * low + share * high for name, (low, high) in self.ranges.items()})
            for label, share in shares.items()
        }

    def with_constituents(self, materials: Mapping[str, Material]) -> Self:
        return self

    def _heading(self) -> str:
        ranges = ", ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
        return f"A material with {ranges}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n  in the middle: {one_line(self.constituents['middle'])}"


class Needs(NamedTuple):
    """The parameters that have no value yet, and whether an orientation tensor is missing too."""

    ranges: Ranges
    orientation: bool

    def __bool__(self) -> bool:
        return bool(self.ranges or self.orientation)


def needs_of(material: Material) -> Needs:
    """Find what a material needs before it is one law."""
    match material:
        case Family():
            return Needs(material.ranges, material.needs_orientation)
        case Parametric():
            return Needs(material.ranges, needs_of(material.constituents["middle"]).orientation)
    return Needs({}, isinstance(material, ShortFibres) and material.orientation is None)


def gives_family(material: Material) -> TypeGuard[Parametric | ShortFibres]:
    """Whether a material is a microstructure that still needs values, so that its law is a `Family`."""
    return isinstance(material, Parametric | ShortFibres) and bool(needs_of(material))


def takes_orientation(material: Material) -> bool:
    """Whether a material needs an orientation tensor, or has one that another can replace."""
    if isinstance(material, Parametric):
        return material.has_fibres
    return isinstance(material, ShortFibres) or needs_of(material).orientation


def require_complete[M: Material](material: M) -> M:
    """Return a material, or refuse it if it still needs values."""
    if needs := needs_of(material):
        raise InputError(missing_values(needs.ranges, orientation=needs.orientation))
    return material


def with_values(material: Material, values: Mapping[str, Any]) -> Material:
    """Give constant values to a material. A `Family` needs all of its own, and the others may get only some."""
    if not values:
        return material
    if not isinstance(material, Parametric | Family):
        require_values({}, values, orientation=takes_orientation(material))
    return material.at(**values)  # type: ignore[union-attr]


def show_values(values: Mapping[str, Any]) -> str:
    """Write values for a message, as in ``f = 0.3``."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
