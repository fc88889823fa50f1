"""Base classes for laws that call other laws, such as a cell, or a law with rotated axes."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.interface import IteratingLaw, Law, PointValues, values_at


class Nested(Law):
    """A law that calls other laws, its parts. Its properties, such as linearity, follow from the parts."""

    @property
    @abstractmethod
    def parts(self) -> Sequence[Law]:
        """The laws that this law calls."""

    @abstractmethod
    def with_parts(self, parts: Sequence[Law]) -> Self:
        """Return a copy of this law that calls `parts` instead."""

    def with_changed_parts(self, parts: Sequence[Law]) -> Self:
        """Like `with_parts`, but return this law itself if no part has changed. Copying a cell is expensive."""
        return self if all(new is old for new, old in zip(parts, self.parts, strict=True)) else self.with_parts(parts)

    @property
    def repeats(self) -> Sequence[int]:
        """For each part, the number of consecutive points that it receives for one point of this law."""
        return [1] * len(self.parts)

    @property
    def components(self) -> int:
        return self.parts[0].components

    @property
    def linear(self) -> bool:
        return all(law.linear for law in self.parts)

    @property
    def uniform(self) -> bool:
        return all(law.uniform for law in self.parts)

    @property
    def has_symmetric_tangent(self) -> bool:
        return all(law.has_symmetric_tangent for law in self.parts)

    @property
    def flows_at_constant_volume(self) -> bool:
        return any(law.flows_at_constant_volume for law in self.parts)

    @property
    def thread_safe(self) -> bool:
        return all(law.thread_safe for law in self.parts)

    @property
    def precision(self) -> float:
        return max(law.precision for law in self.parts)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return any(law.discrete is True for law in self.parts)

    def with_point_values(self, values: PointValues) -> Self:
        pairs = zip(self.parts, self.repeats, strict=True)
        return self.with_changed_parts([law.with_point_values(values_at(values, repeats=n)) for law, n in pairs])

    def thermal_strain_in(self, state: Array) -> Array:
        return np.full((len(state), self.components), np.nan if self.expands else 0.0)

    @property
    def expands(self) -> bool:
        """Whether the law has a thermal strain, or a law within it has one."""
        return any(isinstance(law, Nested) and law.expands for law in self.parts)


@dataclass(frozen=True, eq=False, repr=False)
class Wrapper(Nested, IteratingLaw):
    """A law that calls one other `law`, and reads some `PointValues` for it, such as the axes or the temperature.

    The inner law therefore only receives the strain, the strain rate, the state and the length of the step.
    """

    law: Law

    @property
    def parts(self) -> Sequence[Law]:
        return [self.law]

    def with_parts(self, parts: Sequence[Law]) -> Self:
        return replace(self, law=parts[0])

    @property
    def state_size(self) -> int:
        return self.law.state_size

    @property
    def resolution(self) -> float:
        return self.law.resolution

    def named_states(self, state: Array) -> dict[str, Array]:
        return self.law.named_states(state[:, : self.law.state_size])

    def point_results(self, strain: Array, state: Array) -> dict[str, Array]:
        return self.law.point_results(strain, state[:, : self.law.state_size])

    def modulus_from(self, inner: Callable[[complex], Array], s: complex) -> Array:
        """Compute the complex modulus at s, from the function that gives that of a linear `law`."""
        return inner(s)

    def in_material_axes(self, tensors: Array) -> Array:
        return self.law.in_material_axes(tensors)


def unwrapped(law: Law) -> Law:
    """Return the law that is inside all wrappers."""
    return unwrapped(law.law) if isinstance(law, Wrapper) else law


def all_within(law: Law) -> list[Law]:
    """List the law and all the laws that it calls, at any depth."""
    return [law, *(inner for part in (law.parts if isinstance(law, Nested) else ()) for inner in all_within(part))]
