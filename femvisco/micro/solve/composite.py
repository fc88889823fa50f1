"""What the law of any cell takes over from its phases."""

from femvisco.laws.interface import Law


class CompositeLaw(Law):
    """A cell problem as a law.

    Attributes:
        laws: Of its phases.
    """

    laws: list[Law]

    @property
    def components(self) -> int:
        return self.laws[0].components

    @property
    def linear(self) -> bool:
        return all(law.linear for law in self.laws)

    @property
    def has_symmetric_tangent(self) -> bool:
        return all(law.has_symmetric_tangent for law in self.laws)

    @property
    def flows_at_constant_volume(self) -> bool:
        return any(law.flows_at_constant_volume for law in self.laws)

    @property
    def precision(self) -> float:
        return max(law.precision for law in self.laws)
