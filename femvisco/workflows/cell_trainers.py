"""The three ways from a microstructure to a passive law, and the choice among them."""

import dataclasses
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from femvisco.console import say
from femvisco.laws.interface import Law, TrainingRange
from femvisco.laws.learned.reduced import ReducedCell
from femvisco.laws.learned.reduced_step import ReducedLaw
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.learn.archive import Learned, as_law, range_of
from femvisco.learn.loop import Loop
from femvisco.learn.passive import train_passive
from femvisco.learn.passive.modules import PoleModule
from femvisco.learn.reduced.growth import ROUNDS, Growth
from femvisco.learn.reduced.module import ReducedModule
from femvisco.learn.reduced.paths import STEPS, linear_paths, random_path
from femvisco.learn.scales import REACH, Scales
from femvisco.learn.scores import split
from femvisco.learn.validation import Validation, worst_of
from femvisco.micro.hyperreduction import FullCell, Phase, Snapshots, split_phase, whole_laminate
from femvisco.micro.layered import LayeredLaw
from femvisco.micro.meshed import MeshedLaw
from femvisco.micro.reduction import fewest_poles
from femvisco.micro.structures import Material
from femvisco.parallel import on_root
from femvisco.workflows.dataset import solve_histories
from femvisco.workflows.solves import Solves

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


def trainer_for(material: Material, solves: Solves, scales: Scales, seed: int) -> CellTrainer:
    """The best way for the laws of the phases."""
    law, fastest = solves.law, _DASHPOT_RATE / scales.shortest
    if isinstance(law, LinearLaw):
        return _Exact(solves, scales, seed)
    if (whole := split_phase(law, fastest)) is not None:
        cell = whole_laminate(LayeredLaw(np.ones(1), [law]), [whole])
        return _Whole(solves, scales, seed, cell)
    if isinstance(law, LayeredLaw | MeshedLaw):
        phases = [phase for part in law.laws if (phase := split_phase(part, fastest))]
        if len(phases) == len(law.laws) and any(phase.flowing for phase in phases):
            return _Reduced(solves, scales, seed, law, phases)
    return _Network(solves, scales, seed, material)


class _Exact(CellTrainer):
    """A linear cell: its pole-residue law, with as few poles as the tests allow."""

    def train(self, validation: Validation, tolerance: float) -> Learned:
        assert isinstance(self.solves.law, LinearLaw)
        for share in (1e-2, 1e-4, 1e-6):
            law = fewest_poles(self.solves.law.relaxation, share * tolerance)[0]
            if worst_of(validation.judge(PoleResidue.from_relaxation(law))).error <= tolerance / 10:
                break
        module = PoleModule.of(law)
        return Learned(module, module.architecture(), {"pole_residue": module.pole_residue()})

    def training_range(self, tested: TrainingRange) -> None:
        return None


@dataclasses.dataclass
class _Whole(CellTrainer):
    """A law or a laminate of a few layers, which is a reduced cell as it stands."""

    cell: ReducedCell

    def train(self, validation: Validation, tolerance: float) -> Learned:
        return _learned(self.cell)

    def pilot(self) -> Law:
        return ReducedLaw(self.cell)

    def training_range(self, tested: TrainingRange) -> TrainingRange:
        return dataclasses.replace(tested, times=None, sound_beyond=("strain", "strain_rate"))


@dataclasses.dataclass
class _Reduced(CellTrainer):
    """Any other cell whose phases are linear or viscoplastic."""

    law: FullCell
    phases: Sequence[Phase]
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
        return dataclasses.replace(tested, times=(0.0, tested.times[1]), sound_beyond=("strain_rate",))

    def _snapshots(self, count: int) -> Callable[[], Snapshots]:
        """Solve the first `count` paths on all ranks. The result makes their snapshots, on the rank that asks."""
        size = self.law.components
        memory = any(len(x.linear.rates) or (x.flowing and x.flowing.branch_rates.size) for x in self.phases)
        linear = self.solves(linear_paths(size, self.scales, memory=memory), fluctuations=True)
        paths = [random_path(number, size, self.scales, self.seed) for number in range(count)]
        solved = list(zip(paths, self.solves(paths, fluctuations=True), strict=True))
        return functools.cache(lambda: Snapshots(self.law, self.phases, linear, solved))


@dataclasses.dataclass
class _Network(CellTrainer):
    """A cell with a phase of another kind: a passive network, trained on the cell's stress under random histories."""

    material: Material
    seconds = 120.0

    def train(self, validation: Validation, tolerance: float) -> Learned:
        say("A phase is neither linear nor isotropic and viscoplastic, so the law is a network that learns from data.")
        found: list[tuple[float, Learned]] = []
        for count in (20, 40, 80):
            data = solve_histories(
                self.solves.law,
                count=count,
                end=REACH * self.scales.longest,
                step=self.scales.shortest / 30,
                amplitude=REACH * self.scales.strain,
                decades=True,
                seed=self.seed,
            )
            parts = split([data], self.seed)
            learned = on_root(
                lambda: train_passive([*parts.training, *parts.test], parts.validation, Loop(self.seed), states=None)
            )
            worst = worst_of(validation.judge(as_law(learned, range_of([data], linear=False))))
            say(
                f"{count:4d} histories, {learned.module.state_size} internal variables: {worst.error:.2%} in {worst.path.name}"
            )
            found.append((worst.error, learned))
            if worst.error <= tolerance or (len(found) > 1 and worst.error > 0.7 * found[-2][0]):
                break
        return min(found, key=lambda pair: pair[0])[1]


def _learned(cell: ReducedCell, **details: object) -> Learned:
    module = ReducedModule(cell)
    return Learned(module, module.architecture(), details)
