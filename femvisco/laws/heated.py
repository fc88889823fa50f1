"""A law at a temperature. It acts on the strain less the thermal strain, and in the reduced time ∫ dt / a(T).

That is a thermorheologically simple material (Morland and Lee, Trans. Soc. Rheol. 4 (1960) 233-263). A step of
length dt becomes a step of length dt / a of the plain law, so any law will do.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.laws.interface import Guess, Law, Update
from femvisco.laws.moduli import shortest_time
from femvisco.laws.nested import Nested, Wrapper, all_within
from femvisco.laws.rotated import Rotated
from femvisco.laws.shifts import Shift, require_temperature
from femvisco.laws.thermal import Expansion, relaxes, thermal_of

_SPACING = 0.125  # in ln dt, of the steps between which a law is interpolated; its error is then about 1e-5
_FROZEN = 1e-8  # no law relaxes less in a whole history, or a dashpot's stress would be all rounding
_SLUGGISH = 1e-3  # a law that relaxes less than this in a whole history does not limit the steps


@dataclass(frozen=True, eq=False)
class Conditions:
    """The temperature of a step. Each value is one number, or an array with one for each point.

    Attributes:
        warming: The temperature at the end of the step, less the stress-free one.
        paces: For each shift, the step's reduced length over its true length.
    """

    warming: Array | float = 0.0
    paces: Mapping[Shift, Array | float] = field(default_factory=dict)

    def at(self, points: Array | slice, repeats: int = 1) -> "Conditions":
        """Those of some of the points, each so many times."""

        def chosen(values: Array | float) -> Array | float:
            return np.repeat(values[points], repeats) if isinstance(values, np.ndarray) and values.ndim else values

        return Conditions(chosen(self.warming), {shift: chosen(pace) for shift, pace in self.paces.items()})


@dataclass(frozen=True, eq=False)
class Heated(Wrapper):
    """`law` under the `conditions` of one step. Its state goes on with that of the `expansion`.

    Attributes:
        by_point: Whether the temperature varies in space.
    """

    shift: Shift | None
    expansion: Expansion | None
    by_point: bool = False
    conditions: Conditions = field(default_factory=Conditions)

    @property
    def state_size(self) -> int:
        return self.law.state_size + (len(self.expansion.matrix) if self.expansion else 0)

    @property
    def uniform(self) -> bool:
        return self.law.uniform and not (self.by_point and self.shift)

    @property
    def planar_variant(self) -> Law:
        shears = self.expansion is not None and self.expansion.matrix[:, 3:5].any()
        return self if shears else replace(self, law=self.law.planar_variant)

    def pace(self, conditions: Conditions) -> Array | float:
        return conditions.paces.get(self.shift, 1.0) if self.shift else 1.0

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        own, (inner, thermal) = self.law.state_size, np.hsplit(state, [self.law.state_size])
        steps, change = dt * self.pace(self.conditions), dt * strain_rate
        if self.expansion:
            old, thermal = thermal, self.expansion.advance(thermal, self.conditions.warming, steps)
            strain, change = strain - thermal @ self.expansion.matrix, change - (thermal - old) @ self.expansion.matrix
        update = _step(self.law, guess._replace(state=guess.state[:, :own]), strain, change, inner, steps, tangent)
        return update._replace(state=np.hstack([update.state, thermal]))

    def stored_energy(self, strain: Array, state: Array) -> Array | None:
        return self.law.stored_energy(strain - thermal_strain(self, state), state[:, : self.law.state_size])

    def tangent_at_rest(self, dt: float) -> Array:
        """Where the temperature varies, this is at the reference temperature."""
        return self.law.tangent_at_rest(dt * float(self.pace(self.conditions)) if self.uniform else dt)


def heated(law: Law, *, expands: bool = True, by_point: bool = False) -> Law:
    """The law with `Heated` around each part that carries thermal properties. Those that have none stay as they are.

    Args:
        law: Any law, or a cell.
        expands: Whether the temperature ever differs from the stress-free one.
        by_point: Whether it varies in space.
    """
    thermal = thermal_of(law)
    if reason := thermal.no_shift or (thermal.no_expansion if expands else ""):
        raise InputError(f"this law cannot follow the temperature. {reason}")
    if isinstance(law, Nested):
        parts = [heated(part, expands=expands, by_point=by_point) for part in law.parts]
        law = law.with_parts(parts) if any(new is not old for new, old in zip(parts, law.parts, strict=True)) else law
    shift, expansion = thermal.shift if relaxes(law) else None, thermal.expansion if expands else None
    return Heated(law, shift, expansion, by_point) if shift or expansion else law


def under(law: Law, conditions: Conditions) -> Law:
    """A law from `heated`, for a step under these `conditions`."""
    if isinstance(law, Nested):
        parts = [under(part, conditions.at(slice(None), n)) for part, n in zip(law.parts, law.repeats, strict=True)]
        law = law.with_parts(parts) if any(new is not old for new, old in zip(parts, law.parts, strict=True)) else law
    return replace(law, conditions=conditions) if isinstance(law, Heated) else law


def without_heat(law: Law) -> Law:
    """The law that a `Heated` one steps. Any other is returned as it is."""
    return law.law if isinstance(law, Heated) else law


def heated_within(laws: Iterable[Law]) -> list[Heated]:
    """All the parts of these laws that follow the temperature."""
    return [part for law in laws for part in all_within(law) if isinstance(part, Heated)]


def shift_in(law: Law) -> Shift | None:
    """The shift of a law from `heated`; of a cell, that of its first phase that has one."""
    return next((part.shift for part in heated_within([law]) if part.shift), None)


def thermal_strain(law: Law, state: Array) -> Array:
    """The thermal strain in a state of `law`, (points, components); NaN for a cell, whose phases have their own."""
    if isinstance(law, Rotated):
        return law.to_global(thermal_strain(law.law, state))
    if isinstance(law, Heated) and law.expansion:
        return state[:, law.law.state_size : law.state_size] @ law.expansion.matrix
    return np.full((len(state), law.components), np.nan if any(x.expansion for x in heated_within([law])) else 0.0)


def require_temperatures(laws: Iterable[Law], low: float, high: float) -> None:
    """Refuse temperatures from `low` to `high` that are impossible, or outside the shift of any of these laws."""
    require_temperature("temperature", low)
    require_temperature("temperature", high)
    for shift in {part.shift for part in heated_within(laws) if part.shift}:
        shift.require_known(low, high)


class Paces:
    """How fast the reduced times of some laws from `heated` pass, in a history of a given `duration`.

    Attributes:
        shifts: The distinct ones.
    """

    def __init__(self, laws: Iterable[Law], duration: float) -> None:
        self._unit: dict[Shift, float] = {}  # the pace at which the fastest process just gets done in the history
        for part in heated_within(laws):
            if part.shift:
                time = shortest_time(part.law)
                # The times of a nonlinear law do not all show at rest.
                time = min(time, 1e9 * duration) if part.law.linear else 1e-9 * min(time, duration)
                self._unit[part.shift] = min(self._unit.get(part.shift, np.inf), time / duration)
        self.shifts = list(self._unit)

    def at(self, temperature: Array | float) -> dict[Shift, Array]:
        return {x: np.hypot(x.pace(temperature), _FROZEN * min(unit, 1.0)) for x, unit in self._unit.items()}

    def change(self, temperatures: Array) -> float:
        """The largest change of ln a that matters, as any point goes through these `temperatures`."""
        logs = (np.log(shift.pace(temperatures) + _SLUGGISH * unit) for shift, unit in self._unit.items())
        return max((float(np.ptp(values, axis=0).max()) for values in logs), default=0.0)


def _step(
    law: Law, guess: Guess, strain: Array, change: Array, state: Array, dt: Array | float, tangent: bool
) -> Update:
    """`law.update_near` with the `change` of strain in place of its rate, and perhaps a `dt` for each point."""
    if not np.ndim(dt):
        return law.update_near(guess, strain, change / dt, state, float(dt), tangent)
    dt = np.asarray(dt)
    if law.system:
        return law.system.update(strain, change / dt[:, None], state, dt[:, None], tangent=tangent)
    total = [np.zeros_like(strain), np.zeros_like(state), *[np.zeros((*strain.shape, strain.shape[1]))] * tangent]
    for step, rows, weights in _calls(dt):
        near = guess._replace(state=guess.state[rows])
        update = law.update_near(near, strain[rows], change[rows] / step, state[rows], step, tangent)
        for sums, values in zip(total, update, strict=False):
            sums[rows] += (weights * np.asarray(values).T).T
    return Update(*total)


def _calls(dt: Array) -> Iterator[tuple[float, Array, Array]]:
    """How a law that takes one dt can serve points that each have their own: a dt, its points, and their weights.

    There is a call for each distinct dt. If those are many, the calls are at fixed values of ln dt, and each point gets
    Lagrange's cubic through the four nearest.
    """
    (steps, calls), weights = np.unique(dt, return_inverse=True), np.ones((len(dt), 1))
    below, x = np.divmod(np.log(dt)[:, None] / _SPACING, 1.0)
    if len(steps) > len(nodes := np.unique(nearest := below + np.arange(-1, 3))):
        steps, calls = np.exp(_SPACING * nodes), np.searchsorted(nodes, nearest).ravel()
        cubics = [x * (x - 1) * (2 - x), 3 * (x * x - 1) * (x - 2), 3 * x * (x + 1) * (2 - x), x * (x * x - 1)]
        weights = np.hstack(cubics) / 6
    groups = np.split(np.argsort(calls, kind="stable"), np.cumsum(np.bincount(calls))[:-1])
    for step, entries in zip(steps.tolist(), groups, strict=False):
        yield step, entries // weights.shape[1], weights.ravel()[entries]
