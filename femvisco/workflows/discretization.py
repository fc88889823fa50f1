"""The change that a finer mesh makes to a cell with nonlinear phases."""

import numpy as np

from femvisco.laws import mandel
from femvisco.laws.point.paths import LoadPath
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Solver, path_error

_RAMP = np.array([0.02, 0.15, 0.45, 1.0])
_HOLD = np.array([1e-3, 0.1, 0.3, 0.6])
_HELD = 0.98  # of the last stress, which may be the limit load of a cell without a rate
_CREEPS = 1.2  # a cell creeps if its strain grows by this factor under a constant stress

STEPS = 6 * len(_RAMP) + len(_RAMP) + len(_HOLD)
"""How many steps `change_on_refinement` takes on each mesh."""


def change_on_refinement(coarse: Solver, fine: Solver, scales: Scales) -> float:
    """The largest relative difference between two meshes of one cell, in the measure of a learned law's tests.

    Each component is loaded at the slowest rate, where the phases differ most. A flow rule multiplies the error of a
    stress by its exponent, so the worst of those tests is repeated with its last stress held.
    """
    ramps, steps = [], scales.longest / 2 * np.diff(_RAMP, prepend=0)
    for k, name in enumerate(mandel.NAMES):
        strains = mandel.from_plain(np.outer(scales.strain * _RAMP, np.eye(6)[k]))
        ramps.append(LoadPath(f"mesh error, {name}", steps, strains, tuple(j for j in range(6) if j != k)))
    rough, references = coarse(ramps), fine(ramps)
    changes = list(map(path_error, ramps, rough, references))
    worst = int(np.argmax(changes))
    # The softer mesh gives the stress, since it may be unable to carry that of the other.
    stress = min((own[worst].stress[:, worst] for own in (rough, references)), key=lambda x: abs(x[-1]))
    values = np.outer(np.append(_RAMP, np.ones(len(_HOLD))) * _HELD * stress[-1], np.eye(6)[worst])
    creep = LoadPath("mesh error, creep", np.append(1e-3 * steps, 2 * scales.longest * _HOLD), values, tuple(range(6)))
    (rough_creep,), (reference,) = coarse([creep]), fine([creep])
    if reference.strain[-1, worst] > _CREEPS * reference.strain[len(_RAMP) - 1, worst]:
        changes.append(path_error(creep, rough_creep, reference))
    return max(changes)
