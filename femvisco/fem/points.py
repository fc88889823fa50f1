"""Strain, stress and state at quadrature points, for any laws. This is arrays alone, without DOLFINx."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.fem.kinematics import Kinematics
from femvisco.fem.schemes import History, Step
from femvisco.laws.heated import Conditions, thermal_strain, under
from femvisco.laws.interface import Guess, Law
from femvisco.laws.mixed import mixed_update
from femvisco.laws.newton import stress_noise
from femvisco.parallel import on_all

_HALVINGS = 10
_ROUGH, _FINE = 3e-3, 1e-6  # tolerances of `Guess`; the square of the second is a hundredth of the solver's

type Regions = Sequence[tuple[Law, Array]]
"""Each law, with the numbers of its points."""


class Points(ABC):
    """The committed states of all points, and a trial. A step that is not committed leaves no trace.

    Strains, stresses and tangents that are passed have the driven components only. A step is given by its change of
    strain from the base of the scheme, so that even the shortest step has an exact strain rate.

    Attributes:
        stress: The committed stress, (points, components).
        trial_stress: That of the last trial.
        noise: The rounding error of each point's stress in the last trial that gave a tangent.
    """

    history: History

    def __init__(self, regions: Regions, kinematics: Kinematics) -> None:
        self.regions, self.kinematics = regions, kinematics
        self.count = sum(len(points) for _, points in regions)
        self.stress, self.trial_stress = np.zeros((2, self.count, kinematics.components))
        self.noise = np.zeros(self.count)
        self._driven = np.array(kinematics.driven)
        self._spread = np.eye(kinematics.components)[self._driven]
        self._step = Step(1.0)

    @abstractmethod
    def heat(self, conditions: Conditions) -> None:
        """Take the temperature of the steps to come, for laws from `femvisco.laws.heated.heated`."""

    def thermal_strain(self) -> Array:
        """The part of `strain` that the laws do not feel; NaN in a cell whose phases expand."""
        return np.zeros_like(self.stress)

    def begin(self, step: Step) -> None:
        """Begin a step, or begin it again with another length."""
        self._step = step

    def commit(self) -> None:
        """Accept the last trial."""
        self.history.commit(self._step)
        self.stress, self.trial_stress = self.trial_stress, self.stress

    def take(self, step: Step, change: Array) -> None:
        """Begin a step, `impose` its change of strain, and commit it."""
        self.begin(step)
        self.impose(change)
        self.commit()

    @abstractmethod
    def predict(self, stress: Array, tangent: Array | None = None) -> None:
        """Write the stress that the step would end with at zero strain rate. All ranks call this together."""

    @abstractmethod
    def trial(self, change: Array, stress: Array, tangent: Array | None = None, *, rough: bool = False) -> None:
        """Try `change` of strain, and write the stress and the tangent.

        A `rough` trial only shows Newton's method its first direction, and must not be committed.
        """

    @abstractmethod
    def impose(self, change: Array) -> None:
        """Try a `change` that is known to be the right one. A law that fails on one rank then fails on all."""

    @abstractmethod
    def tangents(self, dt: float) -> list[Array]:
        """Each region's tangent at rest, (driven, driven)."""

    @abstractmethod
    def base_strain(self) -> Array:
        """The strain from which the changes of the present step count, (points, driven)."""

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
    def stored_energy(self, volumes: Array) -> float:
        """The free energy of all points; NaN if a law does not know its own."""

    @abstractmethod
    def save(self) -> dict[str, Array]:
        """All that a restart needs, as arrays with a row for each point."""

    @abstractmethod
    def restore(self, saved: dict[str, Array]) -> None:
        """Take up what `save` returned."""


class LawPoints(Points):
    """Points that call their laws' `update`."""

    def __init__(self, regions: Regions, kinematics: Kinematics) -> None:
        super().__init__(regions, kinematics)
        size, planar = kinematics.components, kinematics.components == 6 and not {3, 4} & {*kinematics.driven}
        self._laws = [law.planar_variant if planar else law for law, _ in regions]
        self._driven_entries = (size * self._driven[:, None] + self._driven).ravel()
        # A row holds a point's strain, then its state.
        self.history = History(self.count, size + max(law.state_size for law in self._laws))
        self._base = np.zeros_like(self.history.now)
        self._rate, self._trial_rate = np.zeros((2, self.count, size))
        self._members = [slice(None) if len(points) == self.count else points for _, points in regions]
        self._occupied = self._with_points(self._laws)

    def heat(self, conditions: Conditions) -> None:
        pairs = zip(self._laws, self._members, strict=True)
        self._occupied = self._with_points([under(law, conditions.at(points)) for law, points in pairs])
        self._laws = [under(law, Conditions(0.0, conditions.paces)) if law.uniform else law for law in self._laws]

    def thermal_strain(self) -> Array:
        strain = np.empty_like(self.stress)
        for law, points in self._occupied:
            strain[points] = thermal_strain(law, self.state()[points])
        return strain

    def begin(self, step: Step) -> None:
        super().begin(step)
        self.history.base(step, out=self._base)
        self.history.extrapolate(step, out=self.history.trial)  # each trial starts its laws from the last

    def commit(self) -> None:
        super().commit()
        self._rate, self._trial_rate = self._trial_rate, self._rate

    def predict(self, stress: Array, tangent: Array | None = None) -> None:
        on_all(lambda: self.trial(np.broadcast_to(0.0, stress.shape), stress, tangent))

    def trial(self, change: Array, stress: Array, tangent: Array | None = None, *, rough: bool = False) -> None:
        self._try(change, self._step.dt, tangent, _ROUGH if rough else _FINE)
        self.trial_stress.take(self._driven, axis=1, out=stress, mode="clip")

    def impose(self, change: Array) -> None:
        on_all(lambda: self._reach(change, self._step.dt, _HALVINGS))

    def tangents(self, dt: float) -> list[Array]:
        rest, tangents = np.zeros((1, self.kinematics.components)), []
        for law in self._laws:
            state = np.zeros((1, law.state_size))
            tangent = self._update(law, Guess(state), rest, rest, state, dt, True)[2].tangent
            tangents.append(tangent[0][np.ix_(self._driven, self._driven)])
        return tangents

    def base_strain(self) -> Array:
        return self._base[:, self._driven]

    def strain(self) -> Array:
        return self.history.now[:, : self.kinematics.components]

    def strain_rate(self) -> Array:
        return self._rate

    def state(self) -> Array:
        return self.history.now[:, self.kinematics.components :]

    def stored_energy(self, volumes: Array) -> float:
        total = 0.0
        for law, points in self._occupied:
            density = law.stored_energy(self.strain()[points], self.state()[points, : law.state_size])
            total += np.nan if density is None else volumes[points] @ density
        return total

    def save(self) -> dict[str, Array]:
        return {**self.history.levels("points"), "stress": self.stress}

    def restore(self, saved: dict[str, Array]) -> None:
        self.history.restore("points", saved)
        self.stress[:] = saved["stress"]

    def _with_points(self, laws: Sequence[Law]) -> list[tuple[Law, Array | slice]]:
        """The laws of those regions that have points on this rank, each with its points."""
        triples = zip(laws, self._members, self.regions, strict=True)
        return [(law, members) for law, members, (_, points) in triples if len(points)]

    def _try(self, change: Array, dt: float, tangent: Array | None = None, tolerance: float = _FINE) -> None:
        size, trial = self.kinematics.components, self.history.trial
        for law, points in self._occupied:
            own, moved = slice(size, size + law.state_size), change[points] @ self._spread
            inputs = self._base[points, :size] + moved, moved / dt, self._base[points, own]
            strain, rate, update = self._update(
                law, Guess(trial[points, own], tolerance), *inputs, dt, tangent is not None
            )
            trial[points, :size], trial[points, own] = strain, update.state
            self.trial_stress[points], self._trial_rate[points] = update.stress, rate
            if tangent is not None:
                entries = update.tangent.reshape(len(strain), size * size).take(self._driven_entries, axis=1)
                tangent[points] = entries.reshape(len(strain), *tangent.shape[1:])
                self.noise[points] = stress_noise(law.precision, update.stress, update.tangent, strain) + law.resolution

    def _reach(self, change: Array, dt: float, halvings: int) -> None:
        """Try `change`, in shorter steps from the same start if a law asks for those."""
        try:
            self._try(change, dt)
        except ConvergenceError:
            if not halvings:
                raise
            self._reach(change / 2, dt / 2, halvings - 1)
            self._base[:] = self.history.trial
            self._reach(change / 2, dt / 2, halvings - 1)

    def _update(
        self, law: Law, guess: Guess, strain: Array, rate: Array, state: Array, dt: float, tangent: bool
    ) -> tuple[Array, Array, Any]:
        if free := self.kinematics.free:
            return mixed_update(law, strain, rate, state, dt, free, np.zeros(len(free)))
        return strain, rate, law.update_near(guess, strain, rate, state, dt, tangent)
