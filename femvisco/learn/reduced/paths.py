"""The random load paths from which a reduced cell is built, and on which its size is chosen.

Checkpoints store the solution of each path under its name, so a path that is changed must get another name.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.point.paths import LoadPath
from femvisco.learn.scales import Scales
from femvisco.learn.validation import XX, XY, XZ, YY, YZ, ZZ, wandering_path

STEPS = 12  # about how many steps a path has

_RECOVERY = (0.6, -0.75, 0.86, -0.93, 0.97)  # closer near 1, where the curve of a cell is flat
_MAIN = (XY, XX, XZ, YY, YZ)
_AMPLITUDES = (1.0, 0.6, 0.3, 1.5, 0.1, 0.8, 0.5)  # seven, so that each is paired with all five main components
_RAMP = np.array([0.08, 0.23, 0.52, 1.0])
_TURN = np.array([0.12, 0.3, 0.6])
_SLOW = np.array([0.1, 0.8])


def building_path(number: int, components: int, scales: Scales, seed: int) -> LoadPath:
    """Return a path of either kind: two in three wander, and the third is a `random_path`."""
    if number % 3:
        return wandering_path("wandering", number, components, scales, seed)
    return random_path(number // 3, components, scales, seed)


def recovery_paths(tests: Sequence[LoadPath]) -> list[LoadPath]:
    """Return short copies of the creep tests among `tests`, at lower stresses of both signs.

    Only a few points yield in them, and the strain that remains after unloading depends on those alone. A little of
    the stress stays, or the error would be relative to a strain that may be nearly zero.
    """
    paths = []
    for test, share in itertools.product((x for x in tests if x.name.startswith("creep")), _RECOVERY):
        steps = np.array([test.steps[0], test.steps[1:-4].sum(), test.steps[0], test.steps[-2]])
        values = np.outer(share * np.array([1, 1, 0.06, 0.06]), test.values[0])
        paths.append(LoadPath(f"unloading,{test.name.partition(',')[2]} at {share}", steps, values, test.stressed))
    return paths


def families(first: int, count: int, components: int, scales: Scales, seed: int) -> list[list[LoadPath]]:
    """Return `count` further paths in lists, from the number `first` on. The paths in a list have the same steps."""
    paths = [building_path(first + number, components, scales, seed) for number in range(count)]
    kinds = [[path for path in paths if len(path.steps) == rows] for rows in sorted({len(x.steps) for x in paths})]
    ordered = (sorted(kind, key=lambda path: path.steps[0]) for kind in kinds)
    lists = [kind[start : start + 16] for kind in ordered for start in range(0, len(kind), 16)]
    return [[replace(path, steps=own[len(own) // 2].steps) for path in own] for own in lists]


def random_path(number: int, components: int, scales: Scales, seed: int) -> LoadPath:
    """Return a path with a ramp, a change of direction, a hold, and a slow ramp into fully developed flow.

    Successive numbers give paths that are spread evenly over amplitudes and rates. A real part is mostly loaded in a
    few components at a time, and a cell then forms other shear bands than under a strain in a general direction. So
    most directions have only one or two components, and the other components are mostly free of stress.
    """
    random = np.random.default_rng([seed, number])

    def direction(main: int) -> Array:
        vector = np.zeros(6)
        others = random.choice(6, random.choice([0, 1, 3], p=[0.3, 0.5, 0.2]), replace=False)
        vector[others] = random.uniform(-1, 1, len(others))
        vector[main if components == 6 else XX] = 1.0
        return vector[:components]

    first = direction(ZZ if number % 11 == 5 else _MAIN[number % len(_MAIN)])
    second = random.choice([-1, 1]) * direction(int(random.choice(_MAIN)))
    amplitude = _AMPLITUDES[number % len(_AMPLITUDES)] * random.uniform(0.8, 1.2)
    ramp = np.outer(amplitude * _RAMP, first)
    turn = ramp[-1] + np.outer(amplitude * np.append(_TURN, _TURN[-1]), second)
    values = np.vstack([ramp, turn, turn[-1] + np.outer(_SLOW, first)])
    duration = scales.shortest * (scales.longest / scales.shortest) ** ((0.3 + 0.618034 * number) % 1)
    loading = amplitude * duration * np.concatenate([np.diff(_RAMP, prepend=0), np.diff(_TURN, prepend=0), [30]])
    steps = np.append(loading, min(scales.longest, 1e4 * duration) * np.diff(_SLOW, prepend=0))
    free = [k for k in range(components) if not values[:, k].any() and (k != ZZ or random.random() < 0.6)]
    return LoadPath(f"random {number}", steps, mandel.from_plain(scales.strain * values), tuple(free))
