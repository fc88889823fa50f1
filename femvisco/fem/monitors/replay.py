"""The strain histories of a run's points, kept so that the most telling ones can be replayed through a cell."""

from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.analyses.transient import Simulation
from femvisco.laws import mandel
from femvisco.laws.heated import shift_in
from femvisco.laws.paths import LoadPath

_BYTES = 2**29  # on each rank
_CHOSEN = 8


class PointHistory(NamedTuple):
    """One point of a run.

    Attributes:
        region: The number of its region.
        x: Its place.
        strain: (rows, components).
        peaks: Its largest von Mises stress, its highest strain rate, and its largest strain in each component.
    """

    region: int
    x: Array
    strain: Array
    peaks: Array


class StrainLog:
    """The strain of all points of some regions. When memory runs short, the least telling row goes.

    Attributes:
        times: Of the rows.
    """

    def __init__(self, simulation: Simulation, regions: list[int]) -> None:
        self.simulation, members = simulation, [simulation.points.regions[region][1] for region in regions]
        self._points, self._regions = np.concatenate(members), np.repeat(regions, list(map(len, members)))
        size = simulation.points.kinematics.components
        self._most = max(16, _BYTES // (4 * size * max(simulation.domain.comm.allgather(len(self._points)))))
        self.times: list[float] = []
        self._rows: list[Array] = []
        self._bends: list[float] = []  # how far each row is from the line through its neighbours
        self._peaks = np.zeros((len(self._points), 2 + size))

    def observe(self) -> None:
        """Add the present state. All ranks call this together."""
        store, points = self.simulation.points, self._points
        strain = (store.strain() - store.thermal_strain())[points]
        rate = np.abs(store.strain_rate()[points]).max(axis=1)
        present = np.column_stack([mandel.equivalent_stress(store.stress[points]), rate, np.abs(strain)])
        np.maximum(self._peaks, present, out=self._peaks)
        self.times.append(self.simulation.t)
        self._rows.append(strain.astype(np.float32))
        self._bends.append(np.inf)
        self._measure(len(self._rows) - 2)
        if len(self._rows) > self._most:
            row = int(np.max(self.simulation.domain.comm.allgather(self._bends), axis=0).argmin())
            del self.times[row], self._rows[row], self._bends[row]
            self._measure(row - 1)
            self._measure(row)

    def telling(self) -> list[PointHistory]:
        """The most stressed and the most unusual points of all ranks, which call this together."""
        x = self.simulation.quadrature.coordinates[self._points]
        mine = [
            PointHistory(int(self._regions[k]), x[k], np.array([row[k] for row in self._rows], float), self._peaks[k])
            for k in _most_telling(self._peaks)
        ]
        offered = [history for part in self.simulation.domain.comm.allgather(mine) for history in part]
        return [offered[k] for k in _most_telling(np.array([history.peaks for history in offered]))]

    def path(self, history: PointHistory, axes: Array | None, most_rows: int) -> LoadPath:
        """A history in the material's own `axes`, and in few enough steps."""
        free, strain, t = list(self.simulation.points.kinematics.free), history.strain, self.times
        if axes is not None:
            turn = mandel.rotation(axes)
            strain, free = strain @ turn, free if np.allclose(np.delete(turn[free], free, axis=1), 0) else []
        strain[:, free] = 0.0
        rows = _outline(np.array(t), strain, most_rows)
        instant = 1e-6 * t[1] if len(t) > 1 else self.simulation.first_step  # applies what is there at t = 0
        steps, first = np.diff(np.take(t, rows), prepend=-instant), 0 if strain[0].any() else 1
        heating, shift = self.simulation.heating, shift_in(self.simulation.regions[history.region].law)
        if heating and shift:  # both laws are replayed at their reference temperature
            reduced = [heating.reduced_steps(shift, history.x, np.array(times)) for times in ([0, instant], t)]
            steps = np.add.reduceat(np.concatenate(reduced), np.append(0, rows[:-1] + 1))
        return LoadPath("the replay", steps[first:], strain[rows[first:]], tuple(free))

    def _measure(self, row: int) -> None:
        if 0 < row < len(self._rows) - 1:
            (start, time, end), (before, here, after) = self.times[row - 1 : row + 2], self._rows[row - 1 : row + 2]
            line = before + (time - start) / (end - start) * (after - before)
            self._bends[row] = float(np.abs(here - line).max(initial=0.0))


def _most_telling(peaks: Array) -> list[int]:
    """The points with the highest stress, rate and strain; then, in turn, the one least like those so far."""
    if not peaks.any():
        return []
    sizes = np.column_stack([peaks[:, :2], peaks[:, 2:].max(axis=1)])
    chosen = list(dict.fromkeys(sizes.argmax(axis=0).tolist()))
    strained = sizes[:, 2] >= 0.05 * sizes[:, 2].max()  # the others carry too little to matter
    features = peaks / (np.append(sizes.max(axis=0)[:2], np.full(peaks.shape[1] - 2, sizes[:, 2].max())) + 1e-300)
    while len(chosen) < _CHOSEN:
        distance = strained * np.min([np.linalg.norm(features - features[k], axis=1) for k in chosen], axis=0)
        if distance.max() < 0.02:
            break
        chosen.append(int(distance.argmax()))
    return chosen


def _outline(t: Array, values: Array, count: int) -> Array:
    """About `count` rows: half of them evenly spread, and the others where straight lines miss `values` most."""
    rows = np.unique(np.linspace(0, len(t) - 1, count // 2).round().astype(int))
    while len(rows) < min(count, len(t)):
        lines = np.column_stack([np.interp(t, t[rows], column[rows]) for column in values.T])
        missed = np.abs(lines - values).max(axis=1)
        if missed.max() <= 1e-4 * np.abs(values).max():
            break
        rows = np.union1d(rows, missed.argmax())
    return rows
