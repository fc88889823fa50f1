"""The load paths that a reduced cell is built from. None of them is a path of the tests."""

import math

import numpy as np

from femvisco.laws import mandel
from femvisco.laws.paths import LoadPath
from femvisco.learn.scales import Scales
from femvisco.learn.validation import XX, XY, XZ, YY, YZ, ZZ

STEPS = 10  # of a random path

_MAIN = (XY, XX, XZ, YY, YZ, ZZ)
_AMPLITUDES = (1.0, 2.0, 0.5, 1.0, 0.2, 2.5, 0.7)  # seven, so that each meets each main component in turn
_RAMP = np.array([0.05, 0.14, 0.3, 0.58, 1.0])
_TURN = np.array([0.12, 0.3, 0.6])


def linear_paths(components: int, scales: Scales, *, memory: bool) -> list[LoadPath]:
    """A minute strain in each component, which is held through all time scales if the phases have `memory`."""
    count = 1 + math.ceil(math.log10(scales.longest / scales.shortest) / 2) if memory else 1
    steps = np.geomspace(scales.shortest / 3, scales.longest / 3, count)
    units = 1e-4 * scales.strain * np.eye(components)
    return [LoadPath(f"linear {k}", steps, np.tile(unit, (count, 1))) for k, unit in enumerate(units)]


def random_path(number: int, components: int, scales: Scales, seed: int) -> LoadPath:
    """A ramp, a turn into another direction and a hold. Successive numbers spread evenly over sizes and rates.

    Parts mostly see a few components at a time, and a cell flows along other bands then than under a strain in a
    general direction. So most directions have one or two components, and the others carry no stress.
    """
    random = np.random.default_rng([seed, number])

    def direction(main: int) -> np.ndarray:
        vector = np.zeros(6)
        others = random.choice(6, random.choice([0, 1, 3], p=[0.3, 0.5, 0.2]), replace=False)
        vector[others] = random.uniform(-1, 1, len(others))
        vector[main if components == 6 else XX] = 1.0
        return vector[:components]

    first, second = direction(_MAIN[number % 6]), random.choice([-1, 1]) * direction(random.choice(_MAIN[:5]))
    amplitude = _AMPLITUDES[number % len(_AMPLITUDES)] * random.uniform(0.7, 1.1)
    turn = min(amplitude, 1.0) * _TURN
    ramp = np.outer(amplitude * _RAMP, first)
    values = np.vstack([ramp, ramp[-1] + np.outer([*turn, turn[-1], turn[-1]], second)])
    duration = scales.shortest * (scales.longest / scales.shortest) ** ((0.3 + 0.618034 * number) % 1)
    steps = duration * np.concatenate([amplitude * np.diff(_RAMP, prepend=0), np.diff(turn, prepend=0), [3, 300]])
    confined = [ZZ] if random.random() < 0.4 else []
    free = tuple(k for k in range(components) if not values[:, k].any() and k not in confined)
    return LoadPath(f"random {number}", steps, mandel.from_plain(scales.strain * values), free)
