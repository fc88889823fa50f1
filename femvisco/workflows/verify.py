"""``--verify``: the error of a law at the strain histories that a run really gave it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.console import progress
from femvisco.errors import ComputationError
from femvisco.fem.replay import PointHistory, StrainLog
from femvisco.fem.simulation import Simulation
from femvisco.files.cases import Case
from femvisco.laws import mandel
from femvisco.laws.interface import Law
from femvisco.laws.paths import LoadPath, follow
from femvisco.learn.scores import worst_error
from femvisco.micro.homogenization import effective_law
from femvisco.micro.loading import follow_cell
from femvisco.micro.meshed import MeshedLaw
from femvisco.parallel import shared_map
from femvisco.results import UNMEASURED
from femvisco.workflows.solves import reference_law

_ROWS, _MESHED_ROWS = 400, 40


class Verifier:
    """Watches a run of `case`, whose law has replaced a material of the `original` case."""

    def __init__(self, original: Case, case: Case, simulation: Simulation) -> None:
        self._parts = list(zip(original.parts.values(), case.parts.values(), strict=True))
        replaced = [number for number, (old, new) in enumerate(self._parts) if new is not old]
        self._materials = [part.material for part in self._parts[replaced[0]]]
        self._free = simulation.points.restriction.free
        self.log = StrainLog(simulation, replaced)

    def replay(self) -> dict[str, Any]:
        """The entries of ``summary.json``: the largest error, and that of each point. All ranks call this together."""
        cell, law = reference_law(self._materials[0]), effective_law(self._materials[1])
        histories = self.log.telling()

        def error(history: PointHistory, advance: Callable[[float], None]) -> float:
            path = self._path(history, cell)
            try:
                own, true = follow(law, path), follow_cell(cell, path)
            except ComputationError:  # the run is whole all the same, and other ranks wait for this one
                return math.inf
            # A component counts as loaded by its share of the work: a lateral strain may be large and carry nothing.
            work = np.abs(true.stress * true.strain).max(axis=0)
            return worst_error(own.stress, true.stress, np.broadcast_to(work > 0.2 * work.max(), true.stress.shape))

        with progress("Replaying through the cell", 1.0) as update:
            errors = shared_map(error, histories, update)
        points = [
            {"where": history.x.tolist(), "peak_stress": history.peaks[0], "error": min(found, UNMEASURED)}
            for history, found in zip(histories, errors, strict=True)
        ]
        return {"law_error": max((point["error"] for point in points), default=0.0), "replayed_points": points}

    def _path(self, history: PointHistory, cell: Law) -> LoadPath:
        """The history in the material's own axes, and in few enough steps."""
        axes, free, strain, t = self._parts[history.region][1].axes, list(self._free), history.strain, self.log.times
        if axes is not None:
            turn = mandel.rotation(axes)
            strain, free = strain @ turn, free if np.allclose(np.delete(turn[free], free, axis=1), 0) else []
        strain[:, free] = 0.0
        rows = _outline(np.array(t), strain, _MESHED_ROWS if isinstance(cell, MeshedLaw) else _ROWS)
        steps = np.diff(np.take(t, rows), prepend=-1e-6 * t[1])  # a first instant applies what is there at t = 0
        first = 0 if strain[0].any() else 1
        return LoadPath("the replay", steps[first:], strain[rows[first:]], tuple(free))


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
