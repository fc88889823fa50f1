"""Watching whether the learned laws of a simulation stay within the range that they were trained on."""

import numpy as np

from femvisco.arrays import Array
from femvisco.fem.analyses.transient import Simulation
from femvisco.laws.interface import Law
from femvisco.laws.ranges import RangeRecorder, Records, merged
from femvisco.laws.rotated import Rotated


class RangeWatch:
    """Keeps the worst excursion of each kind on this rank.

    Attributes:
        records: The excursions.
        peaks: The largest strain and strain rate of each watched law, (laws, 2).
    """

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.records: Records = {}
        self._watched = []
        for law, points in simulation.points.regions:
            inner, turn = (law.law, law.to_local) if isinstance(law, Rotated) else (law, np.asarray)
            if inner.training_range is not None:
                x = simulation.quadrature.coordinates[points]
                own = slice(None) if len(points) == simulation.points.count else points
                self._watched.append((RangeRecorder(inner.training_range, self.records), turn, own, x))
        self.peaks = np.zeros((len(self._watched), 2))

    def observe(self) -> None:
        """Look at the present state."""
        if not self._watched:
            return
        t, fields = self.simulation.t, (self.simulation.points.strain(), self.simulation.points.strain_rate())
        for (recorder, turn, points, x), peaks in zip(self._watched, self.peaks, strict=True):
            strain, rate = (turn(field[points]) for field in fields)
            recorder.observe(t, strain, rate, x)
            largest = np.abs(strain).max(initial=0.0)
            # A strain that is there at t = 0 counts as applied within the first step.
            fastest = np.abs(rate).max(initial=0.0) if t else largest / self.simulation.first_step
            np.maximum(peaks, (largest, fastest), out=peaks)

    def peaks_of_all(self) -> Array:
        """`peaks` over all ranks, which call this together."""
        return np.max(self.simulation.domain.comm.allgather(self.peaks), axis=0)

    def collect(self, *, finished: bool = False) -> Records:
        """The records of all ranks, merged. All ranks call this together.

        The time scales are judged only once the run has `finished`, since every history starts with small strains.
        """
        if finished and self._watched and self.simulation.t:
            for (recorder, *_), (strain, rate) in zip(self._watched, self.peaks_of_all(), strict=True):
                recorder.observe_times(self.simulation.t, strain / rate if strain and rate else np.inf)
        return merged(self.simulation.domain.comm.allgather(self.records))


def strain_peaks(simulation: Simulation, law: Law) -> Array:
    """Run a simulation to its end, and give the largest strain and strain rate that `law` meets in it."""
    points = simulation.points
    own = np.concatenate([members for used, members in points.regions if getattr(used, "law", used) is law])
    simulation.start()
    peaks = np.abs(points.strain()[own]).max(initial=0.0) * np.array([1, 1 / simulation.first_step])
    while not simulation.finished:
        simulation.advance()
        peaks = np.maximum(
            peaks, [np.abs(field[own]).max(initial=0.0) for field in (points.strain(), points.strain_rate())]
        )
    simulation.balance.release()
    return np.max(simulation.domain.comm.allgather(peaks), axis=0)
