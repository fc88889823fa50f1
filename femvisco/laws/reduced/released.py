"""The reduced cells that earlier releases stored. They had one flow rule, and run as cells of `Viscoplastic` points.

Such a point has the deviatoric strain B x and the plastic strain p. With e = B x − p, its stress is s = μ e + Σ μⱼ (e −
hⱼ), where hⱼ' = αⱼ (e − hⱼ) and p' = c |s|ⁿ⁻¹ s. The state is ξ, then p as (deviators, points), and then h as
(branches, deviators, points). Checkpoints and the stored module have that state, so it is converted in every step.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.inelastic.viscoplastic import Viscoplastic
from femvisco.laws.interface import Law
from femvisco.laws.linear.base import PoleResidue
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw

_OF_POINTS = ("long_term", "log_fluidity", "exponents", "branch_moduli", "branch_rates")


class ReleasedLaw(ReducedLaw):
    """The law of the arrays in such a file. With `planar`, it is the `planar_variant`, which has three deviators."""

    def __init__(self, components: int, arrays: Mapping[str, Array], *, planar: bool = False) -> None:
        self._arrays, self._planar = arrays, planar
        deviators = mandel.DEVIATORS if components == 6 else np.ones((1, 1))
        strains, branches = deviators.T @ arrays["strains"], arrays["branch_rates"].shape[1]
        parts = [Part(arrays["spring"], arrays["drive"], arrays["rates"], strains[:0], np.zeros(0), np.eye(components))]
        kinds, kind = np.unique(np.column_stack([arrays[name] for name in _OF_POINTS]), axis=0, return_inverse=True)
        members = [np.flatnonzero(kind == number) for number in range(len(kinds))]
        laws = [_flowing(deviators, *row[:3], *np.split(row[3:], 2)) for row in kinds]
        for law, own in zip(laws, members, strict=True):
            parts.append(replace(Part.point(law, strains[0]), strains=strains[own], weights=arrays["weights"][own]))
        cell = ReducedCell(components, parts)
        super().__init__(cell.in_plane() or cell if planar else cell)

        deviators, first, points = deviators[: 3 if planar else 5], len(self.cell.parts[0].rates), len(strains)
        self._size = first + points * len(deviators) * (1 + branches)
        inward, outward = ([scipy.sparse.eye_array(first, self._size)] for _ in range(2))
        for law, row, own in zip(laws, kinds, members, strict=True):
            chosen = scipy.sparse.eye_array(points, format="csr")[own]
            for maps, matrix in zip((inward, outward), _conversions(law, deviators, row[3 + branches :]), strict=True):
                maps.append(
                    scipy.sparse.hstack(
                        [
                            scipy.sparse.csr_array((len(matrix) * len(own), first)),
                            scipy.sparse.kron(scipy.sparse.csr_array(matrix), chosen),
                        ]
                    )
                )
        self._inward, self._outward = scipy.sparse.vstack(inward, "csr"), scipy.sparse.vstack(outward, "csr").T

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self.components, self._arrays, self._planar)

    @property
    def state_size(self) -> int:
        return self._size

    @cached_property
    def planar_variant(self) -> Law:
        is_smaller = not self._planar and self.cell.in_plane() is not None
        return _rebuilt(self.components, self._arrays, True) if is_smaller else self

    def own_state(self, state: Array) -> Array:
        return (self._inward @ state.T).T

    def outer_state(self, state: Array) -> Array:
        return (self._outward @ state.T).T


def _rebuilt(components: int, arrays: Mapping[str, Array], planar: bool) -> ReleasedLaw:
    return ReleasedLaw(components, arrays, planar=planar)


def _flowing(
    deviators: Array, spring: float, log_fluidity: float, n: float, moduli: Array, rates: Array
) -> Viscoplastic:
    """The law of a point. It never gets a change of volume, so any bulk modulus will do."""
    shape, gauge = deviators.T @ deviators, 1.5 if len(deviators) > 1 else 1.0
    shear = Relaxation.scalar(spring, 0.0, rates[moduli > 0], moduli[moduli > 0]).times(shape)
    series = replace(shear, long_term=shear.long_term + (spring + moduli.sum()) * (np.eye(len(shape)) - shape))
    strength = math.exp(((n + 1) / 2 * math.log(gauge) - log_fluidity) / n)
    return Viscoplastic(None, strength, float(n), 1.0, viscoelastic=PoleResidue.from_relaxation(series))


def _conversions(law: Viscoplastic, deviators: Array, rates: Sequence[float]) -> tuple[Array, Array]:
    """The matrix from p and h of a point to the state of its law, and the transpose of the matrix back."""
    own_rates, directions = law.relaxation.directions()
    memory = np.linalg.norm(directions, axis=1, keepdims=True) * directions @ deviators.T
    branch = np.abs(np.log(own_rates[:, None] / (np.asarray(rates) + 1e-300))) < 1e-9  # (memory, branches)
    size, count = deviators.shape[1], len(deviators)
    inward, outward = np.zeros((2, law.state_size, 1 + len(rates), count))
    inward[:size, 0] = outward[:size, 0] = deviators.T
    for number, own in enumerate(branch.T):  # branches of one rate have the same h
        inward[size:, 1 + number] = memory * (own / branch.sum(axis=1))[:, None]
        outward[size:, 1 + number] = np.linalg.pinv(memory * own[:, None]).T
    return inward.reshape(len(inward), -1), outward.reshape(len(outward), -1)
