"""The base class of the laws that solve a cell problem at each point."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

from femvisco.laws.interface import Law
from femvisco.laws.nested import Nested


class CompositeLaw(Nested):
    """A cell problem as a law.

    Attributes:
        laws: The laws of its phases.
    """

    laws: list[Law]

    @property
    def parts(self) -> Sequence[Law]:
        return self.laws

    def with_parts(self, parts: Sequence[Law]) -> Self:
        cell = copy.copy(self)
        cell.laws = list(parts)
        cell._set_up_laws()
        return cell

    @abstractmethod
    def _set_up_laws(self) -> None:
        """Set up everything that depends on `laws`."""
