"""The ways from a microstructure to a passive law, and the choice among them."""

import dataclasses
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from femvisco.console import echo
from femvisco.laws.interface import Law, TrainingRange
from femvisco.laws.learned.reduced import ReducedCell
from femvisco.laws.learned.reduced_step import ReducedLaw
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.laws.nested import Nested
from femvisco.laws.paths import follow
from femvisco.learn.archive import Learned, as_law, range_of
from femvisco.learn.data import Dataset
from femvisco.learn.generation import solve_histories
from femvisco.learn.loop import Loop
from femvisco.learn.overlay import overlay
from femvisco.learn.passive import train_passive
from femvisco.learn.passive.modules import PoleModule
from femvisco.learn.reduced.growth import ROUNDS, Growth
from femvisco.learn.reduced.module import ReducedModule
from femvisco.learn.reduced.paths import STEPS, linear_paths, random_path
from femvisco.learn.scales import REACH, Scales
from femvisco.learn.scores import split
from femvisco.learn.validation import Validation, worst_of
from femvisco.micro.describe.structures import Laminate, Material
from femvisco.micro.reduce.homogenization import exact_law
from femvisco.micro.reduce.hyperreduction import FEW_LAYERS, FullCell, Phase, Snapshots, split_phase, whole_laminate
from femvisco.micro.reduce.truncation import fewest_poles
from femvisco.micro.solve.layered import LayeredLaw
from femvisco.micro.solve.meshed import MeshedLaw
from femvisco.parallel import on_root
from femvisco.workflows.solves import Solves

_LOOSEST_OVERLAY = 0.1  # a network of a solid does no better
_DASHPOT_RATE = 1e6  # of the branch that stands for a dashpot, in units of the fastest loading


@dataclasses.dataclass
class CellTrainer(ABC):
    """One way. All ranks call its methods together.

    Attributes:
        steps: About how many steps of the cell it takes, besides those of the tests.
        seconds: About how long the rest takes.
    """

    solves: Solves
    scales: Scales
    seed: int
    steps = 0
    seconds = 5.0

    @abstractmethod
    def train(self, validation: Validation, tolerance: float) -> Learned:
        """A law that passes the tests, or else the best that was found."""

    def pilot(self) -> Law:
        """A law that is good enough to show which strains a part will see."""
        return self.solves.law

    def training_range(self, tested: TrainingRange) -> TrainingRange | None:
        """Where the law can be trusted, given what the tests cover."""
        return tested


def trainer_for(solves: Solves, scales: Scales, seed: int, tolerance: float) -> CellTrainer:
    """The best way for the laws of the phases."""
    law, fastest = solves.law, _DASHPOT_RATE / scales.shortest
    if isinstance(law, LinearLaw):
        return _Exact(solves, scales, seed, law)
    cell = law if isinstance(law, LayeredLaw | MeshedLaw) else LayeredLaw(np.ones(1), [law])
    known = [split_phase(part, fastest) for part in cell.laws]
    foreign = {id(part): part for part, phase in zip(cell.laws, known, strict=True) if phase is None}
    overlays = on_root(lambda: [_overlay_of(part, scales, tolerance) for part in foreign.values()])
    if None in overlays:
        return _Network(solves, scales, seed)
    fitted = {key: split_phase(ReducedLaw(x), fastest) for key, x in zip(foreign, overlays, strict=True) if x}
    phases = [phase for part, own in zip(cell.laws, known, strict=True) if (phase := own or fitted[id(part)])]
    if not any(phase.flowing for phase in phases):  # linear modules, which `homogenize` does not take as they are
        laws = [PoleResidue.from_relaxation(phase.linear) for phase in phases]
        return _Exact(solves, scales, seed, exact_law(_with_phases(cell, laws), 1e-6).law, _is_analytic(law))
    if isinstance(cell, LayeredLaw) and len(phases) <= FEW_LAYERS:
        return _Whole(solves, scales, seed, whole_laminate(cell, phases), exact=not foreign and _is_analytic(law))
    return _Reduced(solves, scales, seed, cell, phases, exact=not foreign and _is_analytic(law))


def _is_analytic(law: Law) -> bool:
    """Whether nothing in a law or a cell was learned, and so has a limited range."""
    return all(map(_is_analytic, law.parts)) if isinstance(law, Nested) else law.training_range is None


def _with_phases(cell: FullCell, laws: Sequence[Law]) -> Material:
    if isinstance(cell, LayeredLaw):
        return Laminate(list(zip(cell.fractions, laws, strict=True)), normal=cell.normal)
    meshed = cell.cell.cell
    return dataclasses.replace(meshed, phases=dict(zip(meshed.phases, laws, strict=True)))


def _overlay_of(law: Law, scales: Scales, tolerance: float) -> ReducedCell | None:
    """An overlay model of a phase, unless it fails the tests by far."""
    cell = overlay(law, scales, tolerance)
    tests = Validation(law.components, scales, lambda paths: [follow(law, path) for path in paths])
    error = worst_of(tests.judge(ReducedLaw(cell))).error
    echo(f"A phase is not one of the built-in laws. The nearest model of von Mises flow is {error:.2%} from it.")
    return cell if error <= max(_LOOSEST_OVERLAY, 2 * tolerance) else None


@dataclasses.dataclass
class _Exact(CellTrainer):
    """A linear cell: its pole-residue law, with as few poles as the tests allow."""

    law: LinearLaw
    exact: bool = True

    def train(self, validation: Validation, tolerance: float) -> Learned:
        for share in (1e-2, 1e-4, 1e-6):
            law = fewest_poles(self.law.relaxation, share * tolerance)[0]
            if worst_of(validation.judge(PoleResidue.from_relaxation(law))).error <= tolerance / 10:
                break
        module = PoleModule.of(law)
        return Learned(module, module.architecture(), {"pole_residue": module.pole_residue()})

    def training_range(self, tested: TrainingRange) -> TrainingRange | None:
        return None if self.exact else dataclasses.replace(tested, sound_beyond=("strain_rate",))


@dataclasses.dataclass
class _Whole(CellTrainer):
    """A law or a laminate of a few layers, which is a reduced cell as it stands."""

    cell: ReducedCell
    exact: bool  # whether no phase is learned, or an overlay

    def train(self, validation: Validation, tolerance: float) -> Learned:
        return _learned(self.cell)

    def pilot(self) -> Law:
        return ReducedLaw(self.cell)

    def training_range(self, tested: TrainingRange) -> TrainingRange:
        return dataclasses.replace(tested, times=None, sound_beyond=("strain", "strain_rate")) if self.exact else tested


@dataclasses.dataclass
class _Reduced(CellTrainer):
    """Any other cell whose phases are linear, viscoplastic or close to an overlay model."""

    law: FullCell
    phases: Sequence[Phase]
    exact: bool
    steps = STEPS * ROUNDS[1]
    seconds = 45.0

    def train(self, validation: Validation, tolerance: float) -> Learned:
        growth = Growth(validation, self.scales, tolerance, self.seed)
        for before, paths in itertools.pairwise((0, *ROUNDS)):
            self.solves.planned = max(self.solves.planned, self.solves.steps + STEPS * (paths - before))
            snapshots = self._snapshots(paths)
            if on_root(lambda: growth.advance(snapshots(), paths)):  # noqa: B023  (called at once)
                break
        cell, history = on_root(lambda: (growth.best, growth.history))
        assert cell is not None
        return _learned(cell, selection=history)

    def pilot(self) -> Law:
        snapshots = self._snapshots(6)
        return ReducedLaw(on_root(lambda: snapshots().cell(min(16, snapshots().size), 48)))

    def training_range(self, tested: TrainingRange) -> TrainingRange:
        """Faster loading only brings the cell closer to its elastic response, whose modes are exact."""
        assert tested.times
        faster = dataclasses.replace(tested, times=(0.0, tested.times[1]), sound_beyond=("strain_rate",))
        return faster if self.exact else tested

    def _snapshots(self, count: int) -> Callable[[], Snapshots]:
        """Solve the first `count` paths on all ranks. The result makes their snapshots, on the rank that asks."""
        size = self.law.components
        memory = any(len(x.linear.rates) or (x.flowing and x.flowing.branch_rates.size) for x in self.phases)
        linear = self.solves(linear_paths(size, self.scales, memory=memory), fluctuations=True)
        paths = [random_path(number, size, self.scales, self.seed) for number in range(count)]
        solved = list(zip(paths, self.solves(paths, fluctuations=True), strict=True))
        return functools.cache(lambda: Snapshots(self.law, self.phases, linear, solved))


class _Network(CellTrainer):
    """Any other cell: a passive network, trained on the cell's stress under random histories."""

    seconds = 300.0

    def train(self, validation: Validation, tolerance: float) -> Learned:
        echo("So the law is a network that learns from the cell's stress, which is slower and less accurate.")
        found: list[tuple[float, Learned]] = []
        for count in (20, 40, 80):
            scales = self.scales
            times = {"step": scales.shortest / 30, "end": REACH * scales.longest}
            amplitude = REACH * scales.strain
            data = solve_histories(
                self.solves.law, count=count, amplitude=amplitude, decades=True, seed=self.seed, **times
            )
            found.append(on_root(functools.partial(self._fit, data, validation)))
            if found[-1][0] <= tolerance or (len(found) > 1 and found[-1][0] > 0.7 * found[-2][0]):
                break
        return min(found, key=lambda pair: pair[0])[1]

    def _fit(self, data: Dataset, validation: Validation) -> tuple[float, Learned]:
        parts = split([data], self.seed)
        learned = train_passive([*parts.training, *parts.test], parts.validation, Loop(self.seed), states=None)
        law = as_law(learned, range_of([data], linear=False))
        worst = worst_of(validation.judge(law))
        echo(f"{data.count:4d} histories, {law.state_size:2d} states: {worst.error:6.2%} in {worst.path.name}")
        return worst.error, learned


def _learned(cell: ReducedCell, **details: object) -> Learned:
    module = ReducedModule(cell)
    return Learned(module, module.architecture(), details)
