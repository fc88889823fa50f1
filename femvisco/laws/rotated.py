"""A solid whose own axes are turned."""

from dataclasses import dataclass

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.interface import Guess, IteratingLaw, Law, Update
from femvisco.laws.linear import LinearLaw, PoleResidue


@dataclass(frozen=True, eq=False)
class Rotated(IteratingLaw):
    """`law`, seen from global axes; `turn` (6, 6) takes its Mandel components to global ones."""

    law: Law
    turn: Array

    @property
    def components(self) -> int:
        return self.law.components

    @property
    def has_symmetric_tangent(self) -> bool:
        return self.law.has_symmetric_tangent

    @property
    def flows_at_constant_volume(self) -> bool:
        return self.law.flows_at_constant_volume

    @property
    def state_size(self) -> int:
        return self.law.state_size

    @property
    def linear(self) -> bool:
        return self.law.linear

    @property
    def precision(self) -> float:
        return self.law.precision

    @property
    def resolution(self) -> float:
        return self.law.resolution

    @property
    def planar_variant(self) -> Law:
        tilted = np.abs(np.delete(self.turn[3:5], [3, 4], axis=1)).max() > 1e-14
        return self if tilted else Rotated(self.law.planar_variant, self.turn)

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        local = self.law.update_near(guess, strain @ self.turn, strain_rate @ self.turn, state, dt, tangent)
        turned = None if local.tangent is None else self.turn @ local.tangent @ self.turn.T
        return Update(local.stress @ self.turn.T, local.state, turned)


def rotate(law: Law, axes: Array) -> Law:
    """Turn a 6-component law so that its x, y and z lie along the columns of `axes`."""
    turn = mandel.rotation(axes)
    if isinstance(law, LinearLaw):
        return PoleResidue.from_relaxation(law.relaxation.transformed(turn))
    return Rotated(law, turn)
