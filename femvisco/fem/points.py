"""Strain, stress and state at quadrature points, for any laws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.fem.timeline import Step
from femvisco.laws import mandel
from femvisco.laws.interface import Guess, Law
from femvisco.laws.mixed import mixed_update
from femvisco.laws.newton import stress_noise
from femvisco.parallel import on_all

_HALVINGS = 10
_ROUGH, _FINE = 3e-3, 1e-6  # tolerances of `Guess`; the square of the second is a hundredth of the solver's

type Regions = Sequence[tuple[Law, Array]]
"""Each law, with the numbers of its points."""


@dataclass(frozen=True)
class Restriction:
    """How a structure's strain sits in its laws' components.

    Attributes:
        components: Of the laws, 1 or 6.
        driven: The components that the displacement sets.
        free: The components that carry no stress. All others have no strain.
    """

    components: int
    driven: tuple[int, ...]
    free: tuple[int, ...] = ()

    @classmethod
    def of(cls, dimension: int, plane: str = "strain") -> "Restriction":
        """A bar, plane strain, plane stress or a solid."""
        if dimension == 2:
            return cls(6, mandel.IN_PLANE, mandel.OUT_OF_PLANE if plane == "stress" else ())
        return cls(1, (0,)) if dimension == 1 else cls(6, tuple(range(6)))


class Points(ABC):
    """The last two committed states of all points.

    Strains and stresses passed are the driven components. A step is given by its change of strain from
    the blend that it starts with, so that even the shortest has an exact strain rate. All ranks call `predict` and
    `finish` together, and a law that fails on one of them then fails on all.
    """

    def __init__(self, regions: Regions, restriction: Restriction) -> None:
        self.regions, self.restriction = regions, restriction
        self.count = sum(len(points) for _, points in regions)

    @abstractmethod
    def predict(self, step: Step, stress: Array) -> None:
        """Begin a step, and write the stress that it would end with at zero strain rate."""

    @abstractmethod
    def finish(self, change: Array) -> None:
        """End the step with `change` of strain, and commit it."""

    @abstractmethod
    def tangents(self, dt: float) -> list[Array]:
        """Each region's tangent at rest, (driven, driven)."""

    @abstractmethod
    def stress(self, points: Array) -> Array:
        """The stress at `points`, in all components."""

    @abstractmethod
    def strain(self) -> Array:
        """The strain at all points, in all components."""

    @abstractmethod
    def strain_rate(self) -> Array:
        """The strain rate at all points, in all components."""

    @abstractmethod
    def state(self) -> Array:
        """The internal variables of all points, padded with zeros to the longest."""

    @abstractmethod
    def save(self) -> dict[str, Array]:
        """All that a restart needs, as arrays with a row for each point."""

    @abstractmethod
    def restore(self, saved: dict[str, Array]) -> None:
        """Take up what `save` returned."""


class LawPoints(Points):
    """Points that call their laws' `update`. A trial changes nothing until `commit`."""

    def __init__(self, regions: Regions, restriction: Restriction) -> None:
        super().__init__(regions, restriction)
        size, driven = restriction.components, np.array(restriction.driven)
        self._laws = [law.planar_variant if restriction.driven == mandel.IN_PLANE else law for law, _ in regions]
        self._spread = np.eye(size)[driven]
        self._driven, self._driven_entries = driven, (size * driven[:, None] + driven).ravel()
        # A row holds a point's strain, then its state.
        width = size + max(law.state_size for law in self._laws)
        self._now, self._before, self._base, self._trial = np.zeros((4, self.count, width))
        self._stress, self._trial_stress, self._rate = np.zeros((3, self.count, size))
        self.noise = np.zeros(self.count)
        self._dt = 1.0
        self._occupied = [
            (law, slice(None) if len(points) == self.count else points)
            for law, (_, points) in zip(self._laws, regions, strict=True)
            if len(points)
        ]

    def begin(self, step: Step) -> None:
        """Begin a step, or begin it again with another length."""
        self._dt = step.dt
        step.blend(self._now, self._before, out=self._base)
        step.extrapolate(self._now, self._before, out=self._trial)  # each trial starts its laws from the last

    def trial(
        self, change: Array, stress: Array | None = None, tangent: Array | None = None, *, rough: bool = False
    ) -> None:
        """Try `change` of strain; write the stress and the tangent if given places for them.

        A `rough` trial only shows Newton's method its first direction, and must not be committed.
        """
        size, dt = self.restriction.components, self._dt
        for law, points in self._occupied:
            own, moved = slice(size, size + law.state_size), change[points] @ self._spread
            guess = Guess(self._trial[points, own], _ROUGH if rough else _FINE)
            inputs = guess, self._base[points, :size] + moved, moved / dt, self._base[points, own]
            strain, rate, update = self._update(law, *inputs, dt, tangent is not None)
            self._trial[points, :size], self._trial[points, own] = strain, update.state
            self._trial_stress[points], self._rate[points] = update.stress, rate
            if stress is not None:
                stress[points] = update.stress.take(self._driven, axis=1)
            if tangent is not None:
                entries = update.tangent.reshape(len(strain), size * size).take(self._driven_entries, axis=1)
                tangent[points] = entries.reshape(len(strain), *tangent.shape[1:])
                self.noise[points] = stress_noise(law.precision, update.stress, update.tangent, strain) + law.resolution

    def commit(self) -> None:
        """Accept the last trial."""
        self._before, self._now, self._trial = self._now, self._trial, self._before
        self._stress, self._trial_stress = self._trial_stress, self._stress

    def predict(self, step: Step, stress: Array) -> None:
        self.begin(step)
        on_all(lambda: self.trial(np.broadcast_to(0.0, stress.shape), stress))

    def finish(self, change: Array) -> None:
        on_all(lambda: self._reach(change, _HALVINGS))
        self.commit()

    def _reach(self, change: Array, halvings: int) -> None:
        """Try a `change` that is given, in shorter steps from the same start if a law asks for those."""
        try:
            self.trial(change)
        except ConvergenceError:
            if not halvings:
                raise
            self._dt /= 2
            self._reach(change / 2, halvings - 1)
            self._base[:] = self._trial
            self._reach(change / 2, halvings - 1)
            self._dt *= 2

    def tangents(self, dt: float) -> list[Array]:
        rest = np.zeros((1, self.restriction.components))
        states = [np.zeros((1, law.state_size)) for law in self._laws]
        updates = [
            self._update(law, Guess(x), rest, rest, x, dt, True) for law, x in zip(self._laws, states, strict=True)
        ]
        return [update.tangent[0][np.ix_(self._driven, self._driven)] for _, _, update in updates]

    def stress(self, points: Array) -> Array:
        return self._stress[points]

    def strain(self) -> Array:
        return self._now[:, : self.restriction.components]

    def strain_rate(self) -> Array:
        return self._rate

    def state(self) -> Array:
        return self._now[:, self.restriction.components :]

    def save(self) -> dict[str, Array]:
        return {"points": self._now, "points_before": self._before, "stress": self._stress}

    def restore(self, saved: dict[str, Array]) -> None:
        for name, values in self.save().items():
            values[:] = saved[name]

    def _update(
        self, law: Law, guess: Guess, strain: Array, rate: Array, state: Array, dt: float, tangent: bool
    ) -> tuple[Array, Array, Any]:
        if free := self.restriction.free:
            return mixed_update(law, strain, rate, state, dt, free, np.zeros(len(free)))
        return strain, rate, law.update_near(guess, strain, rate, state, dt, tangent)
