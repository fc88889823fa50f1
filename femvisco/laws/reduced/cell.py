"""A reduced cell: a few modes of fluctuation, a linear part, and the laws of the phases at a few points.

Its coordinates x = [ε, q] are the mean strain and the amplitudes of the modes. Each of its parts adds two forces:

- a linear viscoelastic one, K x + Oᵀ(O x − ξ), with ξ' = α (O x − ξ);
- that of its points, Σ w Bᵀ σ, where σ is the stress of the part's law at the strain B x.

The forces on the modes are zero in equilibrium, and the forces on the mean strain are the stress. The work on the cell
is then the sum of the work on its springs and its points. So it is passive if the laws are, if K is positive
semidefinite, and if w and α are not negative.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws import mandel
from femvisco.laws.interface import Law, Update
from femvisco.laws.linear.relaxation import Relaxation

INSTANT = 1e-30
"""The length of a step in which no state changes with time."""

ARRAYS = ("spring", "drive", "rates", "strains", "weights", "turn")
"""The fields of a `Part` that are arrays."""

_ACROSS = [3, 4]  # yz and xz


@dataclass(frozen=True, eq=False)
class Part:
    """What one phase adds to a cell. Its state is ξ, followed by those of its points as (point_size, points).

    Attributes:
        spring: K, (coordinates, coordinates).
        drive: O, (linear states, coordinates).
        rates: α, (linear states,).
        strains: B, (points, components, coordinates).
        weights: w, (points,).
        turn: The matrix from the axes of the law to those of the cell, (components, components).
        law: The law at the points, if there are any.
        lag: τ, if the law reads the strain rate. The G of the paper has no such input. So each point then has a further
            state e, which follows its strain with e' = (B x − e) / τ, and that is the rate which the law gets. A step
            takes the limit τ → 0, which is the law itself, unless its own length is zero.
        name: The name of the phase. It is empty if the part has no results of its own.
        fraction: The share of the cell's volume that the phase fills.
    """

    spring: Array
    drive: Array
    rates: Array
    strains: Array
    weights: Array
    turn: Array
    law: Law | None = None
    lag: float = 0.0
    name: str = ""
    fraction: float = 1.0

    @classmethod
    def linear(cls, components: int, law: Relaxation) -> Self:
        """Make a part without points from a linear `law` on the coordinates. The law must have no dashpot."""
        rates, drive = law.directions()
        return cls(
            law.long_term, drive, rates, np.zeros((0, components, law.components)), np.zeros(0), np.eye(components)
        )

    @classmethod
    def point(cls, law: Law, strain: Array, lag: float = 0.0) -> Self:
        """Make a part of one point, whose `strain` is given as a matrix."""
        size, count = strain.shape
        linear = np.zeros((count, count)), np.zeros((0, count)), np.zeros(0)
        return cls(*linear, strain[None], np.ones(1), np.eye(size), law, lag)

    @property
    def point_size(self) -> int:
        """The number of states of one point."""
        return self.law.state_size + self.law.components * (self.lag > 0) if self.law else 0

    @property
    def state_size(self) -> int:
        return len(self.rates) + self.point_size * len(self.weights)

    def placed(self, weight: float, place: Array) -> Self:
        """Scale this part by `weight`, and change to new coordinates y, where x = `place` @ y."""
        return replace(
            self,
            spring=weight * place.T @ self.spring @ place,
            drive=math.sqrt(weight) * self.drive @ place,
            strains=self.strains @ place,
            weights=weight * self.weights,
            fraction=weight * self.fraction,
        )

    def step(self, strain: Array, state: Array, dt: float, *, tangent: bool = False) -> Update:
        """Work like `Law.update` for any number of points, each with `point_size` states."""
        assert self.law is not None
        if not self.lag:
            return self.law.update(strain, np.zeros_like(strain), state, dt, tangent=tangent)
        own, lagging = np.hsplit(state, [self.law.state_size])
        rate = (strain - lagging) / (dt or self.lag)
        update = self.law.update(strain, rate, own, dt or self.lag, tangent=tangent)
        return update._replace(state=np.hstack([update.state, lagging + dt * rate]))

    def at_points(self, x: Array, state: Array) -> tuple[Array, Array]:
        """The strains and the states of all points, as rows, from the coordinates and this part's states."""
        points, size, count = self.strains.shape
        states = state[:, len(self.rates) :].reshape(len(x), self.point_size, points).swapaxes(1, 2)
        strains = x @ self.strains.reshape(points * size, count).T
        return strains.reshape(-1, size), states.reshape(len(x) * points, self.point_size)

    def stiffness(self, tangent: Array) -> Array:
        """The stiffness of the points, if each has this `tangent`."""
        return np.tensordot(self.strains * self.weights[:, None, None], tangent @ self.strains, axes=([0, 1], [0, 1]))

    @cached_property
    def at_rest(self) -> tuple[Array, Array]:
        """The derivatives of a point's stress by its strain and by its state, in an instant near rest."""
        size, small = len(self.turn), 1e-10
        if self.law is None:
            return np.zeros((size, size)), np.zeros((size, 0))
        inputs = small * np.eye(1 + size + self.point_size)[:, 1:]
        stress = self.step(inputs[:, :size], inputs[:, size:], INSTANT).stress
        by_strain, by_state = np.hsplit(np.nan_to_num(stress[1:] - stress[0]).T / small, [size])
        return by_strain, by_state

    def mirrors(self) -> bool:
        """Whether the points have no stress yz or xz while they have no such strain."""
        if self.law is None:
            return True
        strain = np.geomspace(1e-4, 0.3, 8)[:, None] * np.random.default_rng(0).uniform(-1, 1, (3, 8, 6))
        strain[..., _ACROSS], state = 0.0, np.zeros((8, self.point_size))
        for row, dt in zip(strain, (1e-3, 1.0, 1e6), strict=True):
            try:
                stress, state, _ = self.step(row, state, dt)
            except ConvergenceError:
                return False
            if np.abs(stress[:, _ACROSS]).max() > 1e-10 * np.abs(stress).max():
                return False
        return True


@dataclass(frozen=True, eq=False)
class ReducedCell:
    """Some parts that act on the same coordinates. The state is those of the parts, one after another.

    Attributes:
        components: The number of components of ε, 1 or 6.
    """

    components: int
    parts: Sequence[Part]

    @property
    def coordinates(self) -> int:
        return len(self.parts[0].spring)

    @property
    def modes(self) -> int:
        return self.coordinates - self.components

    @property
    def points(self) -> int:
        return sum(len(part.weights) for part in self.parts)

    @property
    def laws(self) -> list[Law]:
        """The distinct laws at the points."""
        return list({id(part.law): part.law for part in self.parts if part.law}.values())

    @cached_property
    def offsets(self) -> list[int]:
        """Where the state of each part begins, and then the size of the whole state."""
        return np.cumsum([0, *(part.state_size for part in self.parts)]).tolist()

    @property
    def state_size(self) -> int:
        return self.offsets[-1]

    def split(self, state: Array) -> list[Array]:
        """Divide rows of states among the parts."""
        return np.hsplit(state, self.offsets[1:-1])

    @cached_property
    def stiffness(self) -> Array:
        """The stiffness of all coordinates in an instant near rest."""
        return np.sum([x.spring + x.drive.T @ x.drive + x.stiffness(x.at_rest[0]) for x in self.parts], axis=0)

    @cached_property
    def mode_compliance(self) -> Array:
        """The inverse of the `stiffness` of the modes."""
        return np.linalg.pinv(self.stiffness[self.components :, self.components :], rcond=1e-14)

    @cached_property
    def predictor(self) -> Array:
        """The matrix that gives the modes from the strain and the state, (modes, components + state_size).

        It is exact if the stress of each law is linear in its strain and its state, as with a plastic strain.
        """
        size, forces = self.components, [self.stiffness[:, : self.components]]
        for part in self.parts:
            by_state = np.einsum("p,pci,cs->isp", part.weights, part.strains, part.at_rest[1])
            forces += [-part.drive.T, by_state.reshape(self.coordinates, -1)]
        return -self.mode_compliance @ np.hstack(forces)[size:]

    def placed(self, weight: float, place: Array) -> Self:
        """Apply `Part.placed` to all parts."""
        return replace(self, parts=[part.placed(weight, place) for part in self.parts])

    def turned(self, turn: Array) -> Self:
        """Rotate the cell. `turn` is the matrix from its present axes to the new ones."""
        place = np.eye(self.coordinates)
        place[: self.components, : self.components] = turn.T
        return replace(self, parts=[replace(part.placed(1.0, place), turn=turn @ part.turn) for part in self.parts])

    def in_plane(self) -> Self | None:
        """Make a smaller cell that is valid while the strains yz and xz are zero.

        Returns None for a bar, or if these two strains are coupled to the other components.
        """
        if self.components != 6:
            return None
        strains, drive = (np.concatenate([getattr(x, name) for x in self.parts]) for name in ("strains", "drive"))
        spring, across = np.any([x.spring for x in self.parts], axis=0), strains[:, _ACROSS].any(axis=(0, 1))
        across[_ACROSS] = True
        while not np.array_equal(across, wider := across | spring[across].any(axis=0)):
            across = wider
        in_plane = np.delete(strains, _ACROSS, axis=1)
        if (
            across[[0, 1, 2, 5]].any()
            or in_plane[:, :, across].any()
            or drive[drive[:, ~across].any(axis=1)][:, across].any()
        ):
            return None
        if not all(part.mirrors() for part in self.parts):
            return None
        kept, parts = np.eye(self.coordinates)[:, ~across | (np.arange(self.coordinates) < 6)], []
        kept[_ACROSS] = 0.0
        for part in self.parts:
            moved = part.drive[:, ~across].any(axis=1)
            parts.append(replace(part, drive=part.drive[moved], rates=part.rates[moved]).placed(1.0, kept))
        parts[0].spring[3:5, 3:5] = self.stiffness[3:5, 3:5]  # unused, but plane stress inverts it
        return replace(self, parts=parts)


def side_by_side(cells: Sequence[ReducedCell], shared: int) -> ReducedCell:
    """Put cells in parallel. They have their first `shared` coordinates in common, and each keeps its other modes."""
    own = [cell.coordinates - shared for cell in cells]
    private = np.split(np.eye(shared + sum(own))[shared:], np.cumsum(own)[:-1])
    common = np.eye(shared, shared + sum(own))
    placed = (cell.placed(1.0, np.vstack([common, rows])) for cell, rows in zip(cells, private, strict=True))
    return ReducedCell(cells[0].components, [part for cell in placed for part in cell.parts])


def phase_results(part: Part, x: Array, state: Array) -> dict[str, Array]:
    """The means over a phase of its stress and of its `Law.named_states`, in the axes of the cell.

    Args:
        part: The part of the phase.
        x: The coordinates of some cells, which are in equilibrium.
        state: The part's states in these cells.
    """
    size, means = len(part.turn), {}
    force = x @ part.spring[:, :size] + (x @ part.drive.T - state[:, : len(part.rates)]) @ part.drive[:, :size]
    if part.law is not None:
        strains, states = part.at_points(x, state)
        weighted = (part.strains[:, :, :size] * part.weights[:, None, None]).reshape(-1, size)
        force += part.step(strains, states, INSTANT).stress.reshape(len(x), len(weighted)) @ weighted
        for name, values in part.law.named_states(states[:, : part.law.state_size]).items():
            mean = np.tensordot(part.weights, values.reshape(len(x), len(part.weights), *values.shape[1:]), (0, 1))
            mean /= part.weights.sum()
            means[name] = mandel.to_plain(mandel.from_plain(mean) @ part.turn.T) if mean.ndim == 2 else mean
    stress = mandel.to_plain(force / part.fraction)
    return {**means, "stress": stress if size > 1 else stress[:, 0]}
