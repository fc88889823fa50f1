"""The error of a step, from how far displacement and stress leave the polynomial through the steps before.

This is Milne's device (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, III.7). The errors of
single steps add up for as long as the structure remembers them, so each gets only a share of the tolerance:

- In creep and relaxation, that is for about the time in which the response changes, or 1 / √tolerance steps.
- Cooling freezes them in, so they get less where the temperature shifts the laws' times.
- A vibration may remember for the whole run, so a step's share is that of its length.
"""

import math
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.analyses.motion import Motion
from femvisco.fem.schedule import LoadSchedule
from femvisco.fem.timeline import Timeline

_FADING = 0.95  # errors are relative to the recent response, which is forgotten at this rate a step,
_LEAST = 0.01  # but to no less than this share of its peak
_MOST_STEPS = 3000  # over which a vibration's error is shared out
_NOISE = 1e-6  # stress below this share of stiffness × displacement / size is rounding, and the other way round


class ErrorEstimator:
    """Keeps the last three steps. Displacement is measured by its largest value, and stress by its root mean square."""

    def __init__(self, motion: Motion, timeline: Timeline, loads: LoadSchedule) -> None:
        self._motion, self._timeline, self._loads = motion, timeline, loads
        balance, quadrature = motion.balance, motion.balance.material.quadrature
        self._comm, self._points = balance.comm, balance.material.points
        # Rings of four rows: three steps, and the trial.
        self._displacements = np.zeros((4, len(balance.increment)))
        self._stresses = np.zeros((4, self._points.stress.size))
        self._rows: list[int] = []  # of the steps, oldest first
        self._times: list[float] = []
        self._recent, self._peak, self._sizes = np.zeros((3, 2))
        self._shares = quadrature.volumes / self._comm.allreduce(quadrature.volumes.sum())
        self._conversion = balance.stress_per_displacement(timeline.end) ** np.array([-1.0, 1.0])
        laws = [region.law for region in balance.regions]
        heating = balance.heating
        self._share = 0.3 if heating and heating.varies and heating.fastest > 3 * heating.slowest else 2.0
        self._viscosity = balance.stress_per_displacement(short := 1e-30 * timeline.end) * short if heating else 0.0
        self._rounding = 100 * max(1e-11, *(law.precision for law in laws))

    @property
    def order(self) -> int:
        """The power of the step's length with which the present estimate grows."""
        return max(2, len(self._rows))

    def restart(self) -> None:
        """Forget all but the present state."""
        self._rows, self._times = [0], [self._motion.t]
        self._displacements[0], self._stresses[0] = self._motion.history.now[0], self._points.stress.ravel()
        self._sizes = self._norms(np.eye(4)[:1])[0]
        self._remember()

    def look_ahead(self) -> None:
        """Take the last attempt as a first step of twice the length of the one to come."""
        self._store(2)

    def error(self, t: float) -> float:
        """The error of the last attempt, which ends at t, as a share of what is allowed."""
        row, weights, tolerance = self._free_row, np.zeros((2, 4)), self._timeline.error
        self._store(row)
        times, length = np.array([*self._times, t]), t - self._times[-1]
        if len(times) == 2:
            weights[0, [0, row, 2]] = 0.5, -1.0, 0.5
        else:
            gaps = times[:, None] - times + np.eye(len(times))
            scale = length**2 * (3 * self._timeline.stepping.error_constant * (t - times[-3]) if len(times) == 4 else 1)
            weights[0, [*self._rows, row]] = scale / gaps.prod(axis=1)  # a divided difference
        weights[1, row] = 1.0
        errors, self._sizes = self._norms(weights)
        self._t = t

        peak = np.maximum(self._peak, self._sizes)
        expected = peak / self._loads.share(t)  # once the loads have reached their own peaks
        scale = np.maximum(np.maximum(self._recent, self._sizes), _LEAST * expected)
        scale = np.maximum(scale, _NOISE * peak[::-1] * self._conversion)
        shares = np.full(2, self._share * math.sqrt(tolerance))
        if self._motion.balance.inertial:
            shares[0] = min(shares[0], max(length / self._timeline.end / 2, 1 / _MOST_STEPS))
            scale[0] = max(scale[0], peak[0])
        allowed = np.maximum(tolerance * shares, self._rounding) * scale
        if (clock := self._motion.balance.clock) and clock.conditions.paces:
            # A cold dashpot magnifies the rounding of the strain rate less the thermal one. That of the temperature
            # itself grows as the step shrinks.
            pace = min(np.min(pace, initial=np.inf) for pace in clock.conditions.paces.values())
            speed = np.abs(self._motion.history.trial[1]).max(initial=0.0) + 0.03 * self._sizes[0] / length
            allowed[1] += 1e-13 * self._viscosity * max(self._comm.allgather(speed / pace))
        # The steps are not to chase the rounded digits of a table.
        noise = self._loads.noise(times, weights[0, [*self._rows, row]]) if len(times) > 2 else 0.0
        return float(np.max((errors - noise * expected).clip(0) / (allowed + 1e-300)))

    def accept(self) -> None:
        """Add the last attempt to the steps."""
        self._rows, self._times = [*self._rows, self._free_row][-3:], [*self._times, self._t][-3:]
        self._remember()

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Plain facts, and arrays: by unknown for those whose names start with ``nodal``, or else by point."""
        arrays = {f"nodal_step_{k}": self._displacements[row] for k, row in enumerate(self._rows)}
        arrays |= {
            f"stress_step_{k}": self._stresses[row].reshape(self._points.stress.shape)
            for k, row in enumerate(self._rows)
        }
        return {"times": self._times, "recent": self._recent.tolist(), "peak": self._peak.tolist()}, arrays

    def restore(self, facts: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._times, self._recent[:], self._peak[:] = facts["times"], facts["recent"], facts["peak"]
        self._rows = list(range(len(self._times)))
        for row in self._rows:
            self._displacements[row], self._stresses[row] = (
                arrays[f"nodal_step_{row}"],
                arrays[f"stress_step_{row}"].ravel(),
            )

    @property
    def _free_row(self) -> int:
        return min({0, 1, 2, 3} - {*self._rows})

    def _store(self, row: int) -> None:
        self._displacements[row], self._stresses[row] = (
            self._motion.history.trial[0],
            self._points.trial_stress.ravel(),
        )

    def _remember(self) -> None:
        self._recent, self._peak = np.maximum(_FADING * self._recent, self._sizes), np.maximum(self._peak, self._sizes)

    def _norms(self, weights: Array) -> Array:
        """The size of displacement and of stress for each of some sums of the rows: (sums, 2)."""
        largest = np.abs(weights @ self._displacements).max(axis=1, initial=0.0)
        stress = (weights @ self._stresses).reshape(len(weights), *self._points.stress.shape)
        squares = np.einsum("kpi,kpi->kp", stress, stress) @ self._shares
        if self._comm.size > 1:
            parts = np.array(self._comm.allgather([largest, squares]))
            largest, squares = parts[:, 0].max(axis=0), parts[:, 1].sum(axis=0)
        return np.column_stack([largest, np.sqrt(squares)])
