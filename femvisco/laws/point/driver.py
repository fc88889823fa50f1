"""Integration of a law at one material point, for many histories of strain or stress at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError, ConvergenceError, InputError
from femvisco.laws.estimates import Instant, instant_of, largest_modulus, shortened_for_flow
from femvisco.laws.interface import Guess, Law
from femvisco.laws.nested import all_within
from femvisco.laws.point.interpolation import through_rows
from femvisco.laws.point.mixed_control import mixed_update
from femvisco.laws.thermal.heated import Conditions, Paces, heated_within, without_heat

# Two L-stable, stiffly accurate SDIRK methods. Each stage is one backward Euler step of the law.
SDIRK_DIAGONAL = 1 - 0.5**0.5
_SECOND_ORDER = np.array([[SDIRK_DIAGONAL, 0], [1 - SDIRK_DIAGONAL, SDIRK_DIAGONAL]])
_FOURTH_ORDER = np.array(  # Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_ERROR_WEIGHTS = _FOURTH_ORDER[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
# The weights that extrapolate the stages to the start of the step, to second order in their errors too.
_NODES = _FOURTH_ORDER.sum(axis=1)
_TO_START = np.linalg.pinv(np.array([_NODES**0, _NODES, _NODES**2, _FOURTH_ORDER @ _NODES]))[:, 0]
# A sudden load is applied in steps of this fraction of the laws' instant, or of the next interval if that is shorter.
_SUDDEN = 1e-5
_SOON = 1e-6  # the longest step that finds the rates just after it, as a fraction of the next interval
_SHORTEST = 2.0**-36  # the shortest substep, as a fraction of the interval between two rows
# The largest change of ln a in a substep, where a is a shift factor. The error estimate controls the accuracy, but with
# a larger change the stages may miss much of the reduced time.
_LARGEST_SHIFT_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Response:
    """Histories of one material point, in Mandel components.

    Attributes:
        t: (times,).
        strain: (..., times, components).
        strain_rate: (..., times, components).
        stress: (..., times, components).
        state: (..., times, state_size), if it was kept.
    """

    t: Array
    strain: Array
    strain_rate: Array
    stress: Array
    state: Array | None = None


class _Point(NamedTuple):
    strain: Array
    strain_rate: Array
    stress: Array
    state: Array


def drive(
    law: Law,
    t: Array,
    values: Array,
    rates: Array | None = None,
    *,
    stressed: Sequence[int] = (),
    temperature: Array | None = None,
    tolerance: float | None = 1e-6,
    plain: bool = False,
    keep_state: bool = False,
    on_row: Callable[[int], None] | None = None,
) -> Response:
    """Integrate `law` from rest. Values that are not zero in the first row are applied suddenly.

    Args:
        law: Any law, or a cell.
        t: The times, (times,). They increase, except that two equal times are a jump.
        values: The strains, (count, times, components). The components in `stressed` hold stresses instead.
        rates: Their time derivatives, if known.
        stressed: The components under stress control.
        temperature: The temperatures, (times,), for a law that `femvisco.laws.thermal.heated.heated` returned. The
            first one is the stress-free temperature.
        tolerance: The relative error allowed in a substep. With None, each row takes one second-order step.
        plain: Whether each row is one backward Euler step instead. A law in discrete time always takes such steps.
        keep_state: Whether to return the internal variables.
        on_row: Called with the index of each finished row.
    """
    if len(t) < 2 or not ((np.diff(t) >= 0).all() and t[-1] > t[0]):
        raise InputError("a history needs two or more rows, with times that increase.")
    if values.shape[1:] != (len(t), law.components):
        raise InputError(
            f"the law has {law.components} components and the history has the shape {values.shape[1:]}. "
            f"Give {len(t)} rows of {law.components}."
        )
    curve = through_rows(t, values.swapaxes(0, 1), None if rates is None else rates.swapaxes(0, 1))
    heating = None if temperature is None else _Heating(law, t, temperature)
    plain = plain or law.discrete is True
    stepper = (_PlainStepper if plain else _Stepper)(law, list(stressed), tolerance, heating)
    lengths = np.diff(t)
    rest = np.zeros_like(values[:, 0])
    point = _Point(rest, rest, rest, np.zeros((len(values), law.state_size)))
    kept: list[list[Array]] = [[] for _ in range(4 if keep_state else 3)]
    for row in range(len(t)):
        is_sudden = row == 0 or lengths[row - 1] == 0
        if heating:
            heating.row = row if is_sudden else row - 1
        try:
            if not is_sudden:
                point = stepper.cross(point, curve.c[:, row - 1], lengths[row - 1])
            elif row < len(lengths):
                point = stepper.jump(point, values[:, row], curve.c[-2, row], lengths[row] or lengths.max())
            else:
                point = stepper.jump(point, values[:, row], rest if rates is None else rates[:, row], lengths.max())
        except ConvergenceError as error:
            raise ComputationError(
                f"the response failed on the way to t = {t[row]:g}: {error}"
                + (". Give more rows." if plain else ", even in very short steps.")
                + " Check that the material can bear this history."
            ) from None
        for column, value in zip(kept, point, strict=False):
            column.append(value)
        if on_row:
            on_row(row)
    return Response(t, *(np.stack(column, axis=1) for column in kept))


class _Heating:
    """The temperature of a history. Its methods take times that are measured from the start of the current `row`."""

    def __init__(self, law: Law, t: Array, temperature: Array) -> None:
        self.row, self._first, self._paces = 0, temperature[0], Paces([law], t[-1] - t[0])
        # The last temperature is held, for a jump in the last row.
        self._warming = np.column_stack(
            [through_rows(t, temperature - self._first).c, [0.0, 0.0, temperature[-1] - self._first]]
        )
        self.expands = any(part.expansion for part in heated_within([law]))

    def at(self, time: float) -> Conditions:
        warming = float(np.polyval(self._warming[:, self.row], time))
        return Conditions(warming, self._paces.at(self._first + warming))

    def shift_change(self, start: float, length: float) -> float:
        times = start + length * np.linspace(0, 1, 3)
        return self._paces.change(self._first + np.polyval(self._warming[:, self.row], times))


class _Stepper:
    """Advances from one row to the next, in substeps that are halved or doubled to meet the tolerance."""

    share_of_error = 0.02  # how much of the tolerance an iteration may leave, without disturbing the estimate

    def __init__(self, law: Law, stressed: list[int], tolerance: float | None, heating: _Heating | None) -> None:
        self.law, self.heating = law, heating
        self.stressed = stressed
        self.tolerance = None if tolerance is None else max(tolerance, 100 * law.precision)
        self.tableau = _SECOND_ORDER if tolerance is None else _FOURTH_ORDER
        self.longest = np.inf
        self.peaks: Array | float = 0.0  # the largest strain and stress so far, (2, count)
        # A cell iterates only as far as the tolerance needs, and starts from the last rate of its strain and state.
        self.guesses = any(part.mixed_solver for part in all_within(law))
        self.rough, self.trend = (self.share_of_error * (tolerance or 1e-6)) ** 0.5, np.zeros(())
        self.rate = np.zeros(())  # that of the prescribed values, to which the trend belongs

    def jump(self, old: _Point, value: Array, rate: Array, interval: float) -> _Point:
        """Jump to `value`, and then find the stress and the rates just after the jump.

        The first sudden step takes the impulse of the dashpots. `interval` is the time to the next row.
        """
        pace = max([1.0, *map(float, self.heating.at(0.0).paces.values())]) if self.heating else 1.0
        soon = min(_SOON * interval, self._instant.length) / pace
        instant = _SUDDEN * soon

        def sudden(dt: float) -> _Point:
            return self._stage(self._law_at(0.0), value, (value - old.strain) / dt, old.strain, old.state, dt)

        if self.law.discrete is True:
            return sudden(instant)._replace(strain_rate=rate * ~np.isin(np.arange(self.law.components), self.stressed))
        if not (self.law.linear or self._instant.viscous) and (value.any() or old.strain.any()):
            instant = shortened_for_flow(instant, lambda dt: sudden(dt)[::2], lambda x: np.abs(x).max())
            soon = instant / _SUDDEN
        first = sudden(instant)
        point = self._stage(self._law_at(instant), value, rate, first.strain, first.state, instant)
        if self.stressed:  # the rates of the free strains are lost in rounding, or appear only as the load grows
            later = self._stage(self._law_at(soon), value + soon * rate, rate, first.strain, first.state, soon)
            point = point._replace(strain_rate=later.strain_rate)
        self.peaks = np.maximum(self.peaks, _sizes(point.strain, point.stress))
        return point

    @cached_property
    def _instant(self) -> Instant:
        return instant_of([without_heat(self.law)], np.inf)

    def cross(self, point: _Point, polynomial: Array, length: float) -> _Point:
        """Advance by `length`. The prescribed values are a `polynomial` in the time since `point`."""
        self._keep_trend_for(polynomial[-2])
        done, share = 0.0, 1.0  # powers of two, so that their sums are exact and step sizes recur
        while share * length > 1.5 * self.longest and share > _SHORTEST:
            share /= 2
        while done < 1:
            if (
                self.heating
                and share > _SHORTEST
                and self.heating.shift_change(done * length, share * length) > _LARGEST_SHIFT_CHANGE
            ):
                share /= 2
                continue
            try:
                candidate, error = self._step(point, polynomial, done * length, share * length)
            except ConvergenceError:
                if share <= _SHORTEST:
                    raise
                error, self.trend = np.inf, np.zeros(())
            if error > 1 and share > _SHORTEST:
                share /= 2
                continue
            point, done = candidate, done + share
            self.peaks = np.maximum(self.peaks, _sizes(point.strain, point.stress))
            self.longest = share * length * (2 if error < 0.05 else 1)
            if error < 0.05 and done % (2 * share) == 0:
                share *= 2
        return point

    def _keep_trend_for(self, rate: Array) -> None:
        """Scale the trend to a new `rate` of the prescribed values, or forget it where that has another direction."""
        if self.guesses and self.trend.ndim:
            along, before, now = (np.sum(a * b, axis=1) for a, b in ((rate, self.rate), (self.rate,) * 2, (rate,) * 2))
            ratio = np.where(along > 0.9 * np.sqrt(before * now), along / (before + 1e-300), 0.0)
            self.trend = self.trend * ratio[:, None]
        self.rate = rate

    def _step(self, old: _Point, polynomial: Array, start: float, dt: float) -> tuple[_Point, float]:
        """Take one SDIRK step. Returns the new point, and its error as a multiple of the tolerance."""
        diagonal = self.tableau[0, 0]
        size = self.law.components
        origin = np.concatenate([old.strain, old.state], axis=1)
        slopes, stages = np.empty((len(self.tableau), *origin.shape)), []
        for stage, weights in enumerate(self.tableau):
            time = start + weights.sum() * dt
            law, (value, rate) = self._law_at(time), _horner(polynomial, time)
            base = origin + np.tensordot(weights[:stage], slopes[:stage], axes=1)
            new = self._stage(law, value, rate, base[:, :size], base[:, size:], diagonal * dt, self.trend)
            slopes[stage] = (np.concatenate([new.strain, new.state], axis=1) - base) / diagonal
            self.trend = slopes[stage] / dt
            stages.append((new.strain, new.stress))
        if self.tolerance is None:
            return new, 0.0
        # The last stage is repeated with the error estimate of the embedded method added to its start. The difference
        # between the two results is the error in strain and stress.
        base = base + np.tensordot(_ERROR_WEIGHTS, slopes, axes=1)
        other = self._stage(law, value, rate, base[:, :size], base[:, size:], diagonal * dt, self.trend)
        scale = np.maximum(self.peaks, _sizes(new.strain, new.stress))
        scale = np.maximum(scale, 1e-3 * scale.max(axis=1, keepdims=True)) + np.finfo(float).tiny
        if self.heating and self.heating.expands:  # in a free expansion, the stress is only rounding error
            scale[1] += 1e-13 / self.tolerance * largest_modulus(law, dt) * scale[0]
        error = _sizes(other.strain - new.strain, other.stress - new.stress) / scale
        if not (self.law.linear or self._instant.viscous):
            # That estimate is blind to a yield point before the first stage. The stages then do not lead back to the
            # old point, and the error is of the order of the square of the gap.
            gap = _sizes(*(np.tensordot(_TO_START, stages, axes=1) - (old.strain, old.stress))) / scale
            error = np.maximum(error, 10 * gap**2)
        return new, float(error.max()) / self.tolerance

    def _law_at(self, time: float) -> Law:
        return self.law.with_point_values(self.heating.at(time).values) if self.heating else self.law

    def _stage(
        self, law: Law, value: Array, rate: Array, before: Array, state: Array, dt: float, trend: Array | None = None
    ) -> _Point:
        """Take a backward Euler step from the strain `before`. `trend` is a guess of the rates of strain and state."""
        free, strain, rate, guess = self.stressed, value.copy(), rate.copy(), Guess(state)
        rate[:, free] = 0.0
        if self.guesses and trend is not None and trend.ndim:
            rate[:, free], guess = trend[:, free], Guess(state + dt * trend[:, law.components :], self.rough)
        elif self.guesses and trend is not None:
            guess = Guess(state, self.rough)
        strain[:, free] = before[:, free] + dt * rate[:, free]
        strain, rate, update = mixed_update(law, strain, rate, state, dt, free, value[:, free], guess, tangent=False)
        if not np.isfinite(update.stress).all():
            raise ConvergenceError("the stress is not a finite number")
        return _Point(strain, rate, update.stress, update.state)


class _PlainStepper(_Stepper):
    """Advances from one row to the next in one backward Euler step, as a law in discrete time needs."""

    share_of_error = 1.0

    def jump(self, old: _Point, value: Array, rate: Array, interval: float) -> _Point:
        """Work like the parent's method, but take no step if the history starts at rest."""
        if value.any() or old.strain.any() or (self.heating and self.heating.at(0.0).warming):
            return super().jump(old, value, rate, interval)
        return old

    def cross(self, point: _Point, polynomial: Array, length: float) -> _Point:
        value, law = _horner(polynomial, length)[0], self._law_at(length)
        self._keep_trend_for((value - polynomial[-1]) / length)
        new = self._stage(law, value, (value - point.strain) / length, point.strain, point.state, length, self.trend)
        if self.guesses:
            self.trend = np.hstack([new.strain - point.strain, new.state - point.state]) / length
        return new


def _sizes(strain: Array, stress: Array) -> Array:
    return np.array([np.abs(strain).max(axis=1), np.abs(stress).max(axis=1)])


def _horner(polynomial: Array, x: float) -> tuple[Array, Array]:
    """Evaluate a polynomial and its derivative. The coefficient of the highest power comes first."""
    value, slope = polynomial[0], np.zeros_like(polynomial[0])
    for coefficient in polynomial[1:]:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope
