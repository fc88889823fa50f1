"""The methods that make a passive law from a microstructure, and the choice among them."""

import dataclasses
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from femvisco import limits
from femvisco.laws.interface import Law, TrainingRange, steps_as
from femvisco.laws.linear.base import LinearLaw, PoleResidue
from femvisco.laws.nested import Nested, all_within
from femvisco.laws.point.paths import LoadPath, Trace
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.laws.reduced.stored import cell_table
from femvisco.learn.archive import Learned
from femvisco.learn.passive.modules import PoleModule
from femvisco.learn.reduced.growth import Growth, rounds
from femvisco.learn.reduced.module import reduced_module
from femvisco.learn.reduced.paths import STEPS, building_path, recovery_paths
from femvisco.learn.scales import Scales
from femvisco.learn.validation import Validation, worst_of
from femvisco.micro.describe.structures import Material, UnitCell, map_once
from femvisco.micro.reduce.homogenization import exact_law, has_exact_law
from femvisco.micro.reduce.hyperreduction import FullCell, Snapshots
from femvisco.micro.reduce.phases import FEW_LAYERS, Phase, split_phases, whole_laminate
from femvisco.micro.reduce.truncation import fewest_poles
from femvisco.micro.solve.equilibrium import CellLaw
from femvisco.micro.solve.layered import LayeredLaw
from femvisco.parallel import on_root
from femvisco.workflows.solves import PathSolver, with_compiled_phases

_REPLAYED = 18  # paths whose stresses choose the points
_LARGE_CELL = 20_000  # points, from which a cell is expected to need all rounds


@dataclasses.dataclass
class CellTrainer(ABC):
    """One method of making the law. All ranks call its methods together.

    Attributes:
        steps: About how many steps of the full cell it needs.
        seconds: About how long the rest of its work takes.
    """

    solves: PathSolver
    scales: Scales
    seed: int
    steps = 0
    seconds = 5.0

    @abstractmethod
    def train(self, tolerance: float) -> Learned:
        """Return a law that is expected to meet the tolerance, or else the best law that was found."""

    def rough_law(self) -> Law:
        """Return a law that is accurate enough to estimate the strains in a part."""
        return self.solves.law

    def training_range(self, tested: TrainingRange) -> TrainingRange | None:
        """Return the range in which the law is valid, given the range that the tests cover. None means no limit."""
        return tested


def trainer_for(material: Material, solves: PathSolver, scales: Scales, seed: int) -> CellTrainer:
    """Choose the best method for a material, whose `reference_law` is that of `solves`."""
    law = solves.law
    if steps_as(law, LinearLaw):
        return _LinearTrainer(solves, scales, seed, law)
    cell = law if isinstance(law, LayeredLaw | CellLaw) else LayeredLaw(np.ones(1), [law])
    names = [f"layer {number + 1}" for number in range(len(cell.laws))]
    names = list(material.constituents) if isinstance(material, UnitCell) else names
    is_whole = isinstance(cell, LayeredLaw) and len(first := np.unique(cell.kinds)) <= FEW_LAYERS
    if isinstance(cell, LayeredLaw) and is_whole:
        cell, names = cell.merged(), [names[k] for k in first]
    phases = split_phases(cell.laws, names, scales.strain, (scales.shortest, scales.middle, scales.longest))
    analytic = _is_analytic(law)
    if not any(phase.rest for phase in phases) and (linear := _linear_twin(material, scales)):
        return _LinearTrainer(solves, scales, seed, exact_law(linear, 1e-6).law, analytic)
    if isinstance(cell, LayeredLaw) and is_whole:
        return _LaminateTrainer(solves, scales, seed, whole_laminate(cell, phases), analytic)
    return _ReducedTrainer(solves, scales, seed, cell, phases, analytic)


def _is_analytic(law: Law) -> bool:
    """Whether a law or a cell contains no learned law with a limited training range."""
    return all(map(_is_analytic, law.parts)) if isinstance(law, Nested) else law.training_range is None


def _linear_twin(material: Material, scales: Scales) -> Material | None:
    """Replace the laws that are linear without being built in, so that the material can be homogenized."""

    def linear(part: Material) -> Law | None:
        if not isinstance(part, Law):
            return None
        (phase,) = split_phases([part], [""], scales.strain, (scales.shortest, scales.middle, scales.longest))
        return None if phase.rest else PoleResidue.from_relaxation(phase.linear)

    return twin if has_exact_law(twin := map_once(with_compiled_phases(material), linear)) else None


@dataclasses.dataclass
class _LinearTrainer(CellTrainer):
    """For a linear cell. The law is its pole-residue law, with as few poles as the standard tests allow."""

    law: LinearLaw
    exact: bool = True

    def __post_init__(self) -> None:
        self.steps = Validation.steps(self.law.components, self.scales)

    def train(self, tolerance: float) -> Learned:
        validation = Validation.standard(self.law.components, self.scales, self.solves)
        for share in (1e-2, 1e-4, 1e-6):
            law = fewest_poles(self.law.relaxation, share * tolerance)[0]
            if worst_of(validation.evaluate(PoleResidue.from_relaxation(law))).error <= tolerance / 10:
                break
        module = PoleModule.of(law)
        return Learned(module, module.architecture(), {"pole_residue": module.pole_residue()})

    def training_range(self, tested: TrainingRange) -> TrainingRange | None:
        return None if self.exact else replace(tested, sound_beyond=("strain_rate",))


@dataclasses.dataclass
class _LaminateTrainer(CellTrainer):
    """For a single law or a laminate of a few layers, which can be written as a reduced cell without any reduction."""

    cell: ReducedCell
    exact: bool  # whether no phase is a learned law

    def train(self, tolerance: float) -> Learned:
        return _learned(self.cell)

    def rough_law(self) -> Law:
        return ReducedLaw(self.cell)

    def training_range(self, tested: TrainingRange) -> TrainingRange:
        if self.exact:
            return replace(tested, times=None, sound_beyond=("strain", "strain_rate"))
        ranges = filter(None, (law.training_range for law in all_within(self.solves.law)))
        return _open_to_fast_loading(tested) if all("strain_rate" in x.sound_beyond for x in ranges) else tested


@dataclasses.dataclass
class _ReducedTrainer(CellTrainer):
    """For any other cell."""

    law: FullCell
    phases: Sequence[Phase]
    exact: bool

    def __post_init__(self) -> None:
        self._rounds = rounds(len(self.law.weights))
        self._expected = self._rounds[: 2 if len(self.law.weights) < _LARGE_CELL else None][-1]
        self.steps = Validation.steps(self.law.components, self.scales) + STEPS * self._expected
        self.seconds = 25.0 + 1e-3 * len(self.law.weights)
        needed = 4 * self.law.coordinates * (3 * self.steps + 1000) + getattr(self.law, "step_bytes", 0)
        limits.require_memory(needed, "the training of this cell", "Crop or coarsen the cell.")

    def train(self, tolerance: float) -> Learned:
        growth, solve = Growth(self.scales, tolerance, self.seed), self._solve
        self._random(self._rounds[0])  # these come first, since they give the best estimate of the time
        standard = Validation.standard(self.law.components, self.scales, solve)
        standard += Validation(recovery := recovery_paths(standard.paths), solve(recovery))
        snapshots, taken = self._snapshots(standard), 0
        for paths, more in itertools.pairwise([*self._rounds, 0]):
            self.solves.planned += STEPS * (more - paths) * (more > self._expected)
            # The last round has no further paths, so it is tried on its own.
            built, trials = self._random(paths), self._random(more, paths) if more else self._random(paths, taken)
            new = [*([] if taken else standard.references), *built.references[taken:]]
            if on_root(functools.partial(self._advance, growth, snapshots, new, paths, standard + trials)):
                break
            taken = paths
        return _learned(self._shared(lambda: growth.best), selection=on_root(lambda: growth.history))

    def rough_law(self) -> Law:
        standard = Validation.standard(self.law.components, self.scales, self._solve)
        snapshots = self._snapshots(standard, replayed=6)

        def rough() -> ReducedCell:
            snapshots().add(standard.references)
            return snapshots().cell(min(16, snapshots().size), 64)

        return ReducedLaw(self._shared(rough))

    def training_range(self, tested: TrainingRange) -> TrainingRange:
        return _open_to_fast_loading(tested) if self.exact else tested

    def _solve(self, paths: Sequence[LoadPath]) -> list[Trace]:
        return self.solves(paths, fluctuations=True)

    def _random(self, end: int, start: int = 0) -> Validation:
        paths = [building_path(number, self.law.components, self.scales, self.seed) for number in range(start, end)]
        return Validation(paths, self._solve(paths))

    def _snapshots(self, standard: Validation, replayed: int = _REPLAYED) -> Callable[[], Snapshots]:
        """Solve the first paths on all ranks. Return a function that makes their snapshots on one rank."""
        tests, random = list(zip(standard.paths, standard.references, strict=True)), self._random(replayed)
        elastic = [trace for path, trace in tests if path.name.startswith("tiny strain")]
        solved = [test for test in tests if test[0].name.startswith("slow loading")]
        solved += zip(random.paths, random.references, strict=True)
        return functools.cache(lambda: Snapshots(self.law, self.phases, elastic, solved))

    def _advance(
        self, growth: Growth, snapshots: Callable[[], Snapshots], new: Sequence[Trace], paths: int, trials: Validation
    ) -> bool:
        snapshots().add(new)
        return growth.advance(snapshots(), paths, trials, is_last=paths == self._rounds[-1])

    def _shared(self, work: Callable[[], ReducedCell | None]) -> ReducedCell:
        """Make a cell on the first rank, and give it to all. They have its laws, which may be impossible to send."""
        laws = [None, *(law for phase in self.phases if phase.rest for law in phase.rest.laws)]

        def arrays() -> list[tuple[Part, int]]:
            cell = work()
            assert cell is not None
            return [(replace(x, law=None), [id(law) for law in laws].index(id(x.law))) for x in cell.parts]

        return ReducedCell(self.law.components, [replace(part, law=laws[number]) for part, number in on_root(arrays)])


def _open_to_fast_loading(tested: TrainingRange) -> TrainingRange:
    """Faster loading brings a reduced cell closer to its elastic response, which is exact."""
    assert tested.times
    return replace(tested, times=(0.0, tested.times[1]), sound_beyond=("strain_rate",))


def _learned(cell: ReducedCell, **details: object) -> Learned:
    return Learned(reduced_module(cell), cell_table(cell), details)
