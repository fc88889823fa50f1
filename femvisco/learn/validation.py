"""Mechanical tests, in which a law is compared with the true material that it should replace.

The names of the tests are stored in the metadata of laws, and are part of the keys in a checkpoint.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from femvisco.arrays import Array
from femvisco.console import format_table
from femvisco.errors import ComputationError
from femvisco.laws import mandel
from femvisco.laws.interface import Law
from femvisco.laws.point.paths import LoadPath, Trace, follow
from femvisco.learn.scales import REACH, Scales
from femvisco.learn.scores import worst_error
from femvisco.threads import in_threads, usable_threads

type Solver = Callable[[Sequence[LoadPath]], list[Trace]]
"""A function that computes the response of the true material along load paths."""

XX, YY, ZZ, YZ, XZ, XY = range(6)

# The steps are finer at first, where the material yields.
_RAMP = np.array([0.04, 0.09, 0.16, 0.25, 0.37, 0.53, 0.74, 1.0])
_TINY = 1 / 400  # as a fraction of `Scales.knee`
_LEG = np.array([0.1, 0.28, 0.58, 1.0])
_UNSEEN_PATHS = 16


class Outcome(NamedTuple):
    """The result of one test. If the law failed to converge, `response` is None and the error is infinite."""

    path: LoadPath
    reference: Trace
    response: Trace | None
    error: float


@dataclass(frozen=True)
class Validation:
    """Some tests, together with the response of the true material to each of them."""

    paths: Sequence[LoadPath]
    references: Sequence[Trace]

    @classmethod
    def standard(cls, components: int, scales: Scales, solve: Solver) -> Self:
        """An engineer's tests, which cover all components and all of the `scales`."""
        return cls._of(_Tests(components, scales), [], solve)

    @classmethod
    def unseen(cls, components: int, scales: Scales, solve: Solver, seed: int) -> Self:
        """Random variants of some standard tests, and paths that wander. They judge a law, and must not shape it."""
        paths = [wandering_path("random path", k, components, scales, seed) for k in range(_UNSEEN_PATHS)]
        return cls._of(_Variants(components, scales, seed), paths, solve)

    @classmethod
    def _of(cls, tests: "_Tests", others: Sequence[LoadPath], solve: Solver) -> Self:
        paths = [*tests.strain_driven(), *others]
        references = solve([*paths, *tests.creep_ramps()])
        # The ramps only find the stresses for the creep tests, which then take their place.
        creep = [tests.creep(*pair) for pair in zip(tests.main, references[len(paths) :], strict=True)]
        return cls([*paths, *creep], [*references[: len(paths)], *solve(creep)])

    @staticmethod
    def steps(components: int, scales: Scales, *, unseen: bool = False) -> int:
        """Return about how many steps the true material has to take in the standard tests, or in the `unseen` ones."""
        tests = _Variants(components, scales, 0) if unseen else _Tests(components, scales)
        return sum(len(x.steps) for x in tests.strain_driven()) + 16 * len(tests.main) + unseen * 12 * _UNSEEN_PATHS

    def __add__(self, other: "Validation") -> "Validation":
        return Validation([*self.paths, *other.paths], [*self.references, *other.references])

    def evaluate(self, law: Law) -> list[Outcome]:
        """Run all tests on `law`, and return their outcomes."""

        def outcome(path: LoadPath, reference: Trace) -> Outcome:
            try:
                response = follow(law, path)
            except ComputationError:
                return Outcome(path, reference, None, math.inf)
            return Outcome(path, reference, response, path_error(path, response, reference))

        jobs = [functools.partial(outcome, *test) for test in zip(self.paths, self.references, strict=True)]
        # With a small law, threads would only wait for each other.
        return in_threads(jobs, usable_threads() if law.thread_safe and law.state_size > 500 else 1)


def wandering_path(kind: str, number: int, components: int, scales: Scales, seed: int) -> LoadPath:
    """Return a path of three straight legs, each with its own rate. Paths of another `kind` are independent of it.

    It moves one to four components, or all. Each of the others is free of stress or, less often, held. Successive
    numbers give paths that are spread evenly over amplitudes and rates.
    """
    stream = zlib.crc32(kind.encode())
    random = np.random.default_rng([seed, stream, number])
    size, pace = np.random.default_rng([seed, stream]).random(2)
    count = min(components, int(random.choice([1, 2, 3, 4, 6], p=[0.22, 0.28, 0.22, 0.18, 0.1])))
    moved, corners = random.choice(components, count, replace=False), np.zeros((4, components))
    corners[1:, moved] = random.uniform(-1, 1, (3, count))
    smallest, largest = 0.12 * scales.knee, 2 * scales.strain
    corners *= smallest * (largest / smallest) ** (((size + 0.754878 * number) % 1) ** 0.8) / np.abs(corners).max()
    values = np.vstack([start + np.outer(_LEG, end - start) for start, end in itertools.pairwise(corners)])
    duration = scales.shortest * (scales.longest / scales.shortest) ** ((pace + 0.569840 * number) % 1)
    steps = np.outer(duration * 10 ** random.uniform(-1, 0, 3), np.diff(_LEG, prepend=0)).ravel()
    free = tuple(k for k in range(components) if k not in moved and random.random() < 0.7)
    return LoadPath(f"{kind}, number {number + 1}", steps, mandel.from_plain(values), free)


def path_error(path: LoadPath, response: Trace, reference: Trace) -> float:
    """Return the error in what the path does not prescribe: the stress under strain control, and the other strains."""
    stressed = np.isin(np.arange(path.values.shape[1]), path.stressed)
    reached = np.maximum.accumulate(np.abs(path.values))
    loaded = reached > 0.1 * reached.max(axis=1, keepdims=True)
    stress = worst_error(response.stress[:, ~stressed], reference.stress[:, ~stressed], loaded[:, ~stressed])
    return max(stress, worst_error(response.strain, reference.strain, loaded & stressed))


def worst_of(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the test with the largest error."""
    return max(outcomes, key=lambda outcome: outcome.error)


def by_kind(outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
    """Return the worst test of each kind, such as ``"creep and recovery"``."""
    kinds: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        kinds.setdefault(outcome.path.name.partition(",")[0], []).append(outcome)
    return {kind: worst_of(members) for kind, members in kinds.items()}


def outcome_table(outcomes: Sequence[Outcome]) -> str:
    """Format a table of the largest error in each kind of test."""
    rows: list[Any] = [
        (kind, worst.path.name.partition(", ")[2], float(f"{100 * worst.error:.2g}"))
        for kind, worst in by_kind(outcomes).items()
    ]
    return format_table(["test", "worst case", "error, %"], rows)


class _Tests:
    """The load paths of the tests. In each path, the components whose strain is not prescribed are free of stress."""

    def __init__(self, components: int, scales: Scales) -> None:
        self.components, self.scales = components, scales
        self.main = [XX, XY, XZ] if components == 6 else [XX]

    def strain_driven(self) -> Iterator[LoadPath]:
        """Yield all tests except the creep tests."""
        large, fast, middle, slow = self.scales.strain, self.scales.shortest, self.scales.middle, self.scales.longest
        far = REACH * np.geomspace(0.012, 1, 10)
        for k in range(self.components):
            yield self._path("fast loading", fast * np.diff(_RAMP, prepend=0), {k: large * _RAMP})
            yield self._path("slow loading", slow * np.diff(far, prepend=0), {k: large * far})
            steps = np.append(fast, _geometric_steps(fast, slow, per_decade=0.7))
            yield self._path("tiny strain", steps, {k: np.full(len(steps), _TINY * self.scales.knee)})
        for k in self.main:
            steps = np.append(np.full(3, fast / 6), _geometric_steps(fast / 2, slow, per_decade=1.3))
            yield self._path("relaxation", steps, {k: large / 2 * np.minimum(np.arange(1, len(steps) + 1) / 3, 1)})
        for k in self.main[:2]:
            wave = np.interp(np.arange(1, 21), [0, 4, 12, 20], [0, 1, -1, 1])
            yield self._path("cycle", np.full(20, middle / 8), {k: large / 2 * wave})
        if self.components == 1:
            return
        rows = np.arange(1, 13)
        first, second = large / 2 * np.minimum(rows / 4, 1), large / 2 * np.maximum(rows - 4, 0) / 8
        for one, other in ((XX, XY), (XZ, YY)):
            yield self._path("turning path", np.full(12, middle / 8), {one: first, other: second})
        oblique = {XX: first - second, YY: 0.3 * second, YZ: 0.5 * first, XZ: -0.6 * second, XY: 0.4 * first + second}
        yield self._path("turning path", np.full(12, slow / 80), oblique, "oblique")
        steps, held = middle * np.diff(_RAMP, prepend=0), dict.fromkeys(range(6), 0 * _RAMP)
        yield self._path("confined", steps, {XX: large * _RAMP, ZZ: 0 * _RAMP}, "plane strain")
        yield self._path("confined", steps, held | {XX: large * _RAMP}, "all sides")

    def creep_ramps(self) -> list[LoadPath]:
        """Short strain ramps. At the final stress of each, the material creeps by about its elastic strain."""
        strains = self.scales.knee / 4 * np.array([1, 2, 3]) / 3
        return [self._path("pilot", np.full(3, self.scales.middle / 12), {k: strains}) for k in self.main]

    def creep(self, component: int, ramp: Trace) -> LoadPath:
        """A test that holds the final stress of `ramp` for as long as the ramp took, and then removes it."""
        steps = self.scales.middle * np.concatenate([[1e-3], np.diff(_RAMP, prepend=0) / 4, [1e-3, 0.1, 1, 10]])
        values = np.zeros((len(steps), self.components))
        values[: 1 + len(_RAMP), component] = ramp.stress[-1, component]
        return LoadPath(self._name("creep and recovery", [component]), steps, values, tuple(range(self.components)))

    def _path(self, kind: str, steps: Array, strains: dict[int, Array], variant: str = "") -> LoadPath:
        values = np.zeros((len(steps), self.components))
        values[:, list(strains)] = np.transpose(list(strains.values()))
        name = f"{kind}, {variant}" if variant else self._name(kind, list(strains))
        free = tuple(k for k in range(self.components) if k not in strains)
        return LoadPath(name, steps, mandel.from_plain(values), free)

    def _name(self, kind: str, components: list[int]) -> str:
        return kind if self.components == 1 else f"{kind}, {' then '.join(mandel.NAMES[k] for k in components)}"


class _Variants(_Tests):
    """Half of the tests, each with another amplitude and duration, with a random sign, and with x and y exchanged."""

    def __init__(self, components: int, scales: Scales, seed: int) -> None:
        super().__init__(components, scales)
        self._random = np.random.default_rng([seed, 1, 2])
        self._order = [YY, XX, ZZ, XZ, YZ, XY] if components == 6 else [XX]
        self.main = self.main[:2]

    def strain_driven(self) -> Iterator[LoadPath]:
        kinds: dict[str, list[LoadPath]] = {}
        for path in super().strain_driven():
            kinds.setdefault(path.name.partition(",")[0], []).append(path)
        for paths in kinds.values():
            yield from (paths[k] for k in sorted(self._random.permutation(len(paths))[:2]))

    def creep(self, component: int, ramp: Trace) -> LoadPath:
        return super().creep(self._order[component], ramp)

    def _path(self, kind: str, steps: Array, strains: dict[int, Array], variant: str = "") -> LoadPath:
        factor = self._random.choice([-1, 1]) * self._random.uniform(0.6, 0.95)
        path = super()._path(kind, steps, {self._order[k]: factor * x for k, x in strains.items()}, variant)
        return replace(
            path, steps=steps * self._random.uniform(*((1.2, 3.0) if kind == "fast loading" else (0.4, 0.9)))
        )


def _geometric_steps(start: float, end: float, per_decade: float) -> Array:
    """Step lengths that grow geometrically, from the time `start` to the time `end`."""
    return np.diff(np.geomspace(start, end, 1 + max(4, round(per_decade * math.log10(end / start)))))
