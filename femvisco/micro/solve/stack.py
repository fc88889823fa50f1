"""Layers that are reduced cells, such as learned plies, stepped together as one reduced cell."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.laws.blocks import may_read_rate
from femvisco.laws.interface import Guess, Law, MixedLaw, Update
from femvisco.laws.reduced.cell import Part, ReducedCell, side_by_side
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.laws.rotated import Rotated

if TYPE_CHECKING:
    from femvisco.micro.solve.layered import LayeredLaw


def reduced_in(law: Law) -> ReducedLaw | None:
    """The reduced cell that a layer is, in any axes."""
    solver = (law.law if isinstance(law, Rotated) else law).mixed_solver
    return solver if isinstance(solver, ReducedLaw) else None


def can_join(laws: Sequence[Law]) -> bool:
    """Whether these layers can make a `Stack`, and gain from it."""
    return any(map(reduced_in, laws)) and all(
        law.uniform and (reduced_in(law) or not may_read_rate(law)) for law in laws
    )


class Stack(MixedLaw):
    """The step of a `LayeredLaw`, with its state. Layers of the same kind are computed once."""

    def __init__(self, layered: "LayeredLaw", offsets: Array) -> None:
        self._layered, merged = layered, layered.merged()
        self._first, self._kinds = np.unique(layered.kinds, return_inverse=True)
        self._slices = [slice(*(layered.coordinates + offsets[k : k + 2])) for k in self._first]
        self._inner, strains = [reduced_in(law) for law in merged.laws], merged.zero_mean_strains()
        cells = [
            cell.placed(share, scipy.linalg.block_diag(strain, np.eye(cell.modes)))
            for cell, share, strain in zip(map(_cell_of, merged.laws), merged.fractions, strains, strict=True)
        ]
        self._ends, self._shared = np.cumsum([cell.state_size for cell in cells])[:-1], strains.shape[2]
        self._law = ReducedLaw(side_by_side(cells, self._shared))
        local = (strains - np.eye(self.components, self._shared))[self._kinds].transpose(2, 0, 1)
        self._to_fluctuations = layered.nodal_forces(local / layered.fractions[:, None])

    @property
    def components(self) -> int:
        return self._layered.components

    @property
    def state_size(self) -> int:
        return self._layered.state_size

    def update_mixed(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, free: Sequence[int],
        stress: Array, tangent: bool,
    ) -> tuple[Array, Update]:  # fmt: skip
        near = guess._replace(state=self._own_state(guess.state))
        x, update = self._law.solve(near, strain, self._own_state(state), dt, free, stress)
        pairs = zip(self._inner, np.hsplit(update.state, self._ends), strict=True)
        states = [law.outer_state(own) if law else own for law, own in pairs]
        new = np.hstack([x[:, : self._shared] @ self._to_fluctuations, *(states[kind] for kind in self._kinds)])
        return x[:, : self.components], Update(update.stress, new, update.tangent if tangent else None)

    def _own_state(self, state: Array) -> Array:
        pairs = zip(self._inner, self._slices, strict=True)
        return np.hstack([law.own_state(state[:, own]) if law else state[:, own] for law, own in pairs])


def _cell_of(law: Law) -> ReducedCell:
    if isinstance(law, Rotated):
        return _cell_of(law.law).turned(law.turn)
    reduced = reduced_in(law)
    return reduced.cell if reduced else ReducedCell(law.components, [Part.point(law, np.eye(law.components))])
