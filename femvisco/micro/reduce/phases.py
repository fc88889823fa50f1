"""The phases of a cell as parts of a reduced cell: what is linear and is integrated exactly, and what needs points."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws import mandel
from femvisco.laws.blocks import may_read_rate
from femvisco.laws.inelastic.return_mapping import FlowingLaw
from femvisco.laws.interface import Law, steps_as
from femvisco.laws.linear.base import LinearLaw, PoleResidue
from femvisco.laws.linear.relaxation import Relaxation, relaxation_of
from femvisco.laws.reduced.cell import Part, ReducedCell, side_by_side
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.laws.rotated import Rotated
from femvisco.micro.solve.layered import LayeredLaw

FEW_LAYERS = 8
"""A laminate with at most this many different layers is not reduced, and needs no solves."""

MOST_NAMED = 16
"""In a cell with more phases, they have no results of their own."""

# Time constants, relative to the shortest step: of the Maxwell branch that replaces a dashpot, and `Part.lag`.
_DASHPOT, _LAG = 1e-6, 1e-10


class Phase(NamedTuple):
    """A law as two parts in parallel: a `linear` one without a dashpot, and any `rest`, which needs points."""

    linear: Relaxation
    rest: ReducedCell | None
    name: str = ""

    @property
    def point(self) -> Part | None:
        """The rest, if it is one point of a law. Otherwise it is a cell, which brings its own modes to each point."""
        is_plain = self.rest is not None and not self.rest.modes and self.rest.points == len(self.rest.parts) == 1
        return self.rest.parts[0] if self.rest and is_plain and not self.rest.parts[0].spring.any() else None


def split_phases(laws: Sequence[Law], names: Sequence[str], strain: float, steps: Sequence[float]) -> list[Phase]:
    """Split the laws of a cell's phases. Each is probed at about this `strain`, in `steps` of these lengths."""
    found: dict[int, Phase] = {}

    def split(law: Law) -> Phase:
        if isinstance(law, Rotated):
            own = split(law.law)
            return Phase(own.linear.transformed(law.turn), own.rest and own.rest.turned(law.turn))
        if id(law) not in found:
            found[id(law)] = _split(law, strain, steps)
        return found[id(law)]

    labels = [re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_") for name in names]
    labels = [name if name.isidentifier() else f"phase_{name}" for name in labels]
    if len(set(labels)) < len(labels):
        labels = [f"phase_{number}" for number in range(1, len(labels) + 1)]
    return [split(law)._replace(name=name * (len(laws) <= MOST_NAMED)) for law, name in zip(laws, labels, strict=True)]


def _split(law: Law, strain: float, steps: Sequence[float]) -> Phase:
    size, lag = law.components, _DASHPOT * min(steps)
    nothing = Relaxation.scalar(0.0).times(np.zeros((size, size)))
    if (linear := relaxation_of(law)) and (steps_as(law, LinearLaw) or _is_passive(linear)):
        return Phase(_without_dashpot(linear, lag), None)
    if isinstance(solver := law.mixed_solver, ReducedLaw):
        return Phase(nothing, solver.cell)
    if isinstance(law, LayeredLaw) and len(merged := law.merged().laws) <= FEW_LAYERS:
        names = [f"layer {number + 1}" for number in range(len(merged))]
        return Phase(nothing, whole_laminate(law.merged(), split_phases(merged, names, strain, steps)))
    if steps_as(law, FlowingLaw) and law.relaxation.viscosity.any():
        changes: Any = {"viscoelastic": PoleResidue.from_relaxation(_without_dashpot(law.relaxation, lag))}
        law = replace(law, **changes | {"poisson": None})

    # The largest linear part that can be split off is found by trying: all of the law, its pressure, or nothing.
    whole = Part.point(law, np.eye(size), _LAG * min(steps) * (may_read_rate(law) and _reads_rate(law, strain, steps)))
    spring = replace(nothing, long_term=whole.at_rest[0])
    series = law.relaxation if steps_as(law, FlowingLaw) else spring
    choices = [(spring, np.zeros((size, size)))] if not law.state_size and _is_passive(spring) else []
    choices += [(series.transformed(mandel.VOLUMETRIC), mandel.DEVIATORIC)] if size == 6 else []
    for linear, projection in choices:
        with suppress(ConvergenceError):
            if _adds_up(whole, linear, projection, strain, steps):
                rest = ReducedCell(size, [replace(whole, strains=projection[None])])
                return Phase(linear, rest if projection.any() else None)
    return Phase(nothing, ReducedCell(size, [whole]))


def _trial_strains(size: int, strain: float, count: int) -> Array:
    """Random strains of 60 points in `count` steps, from small ones to ten times `strain`."""
    return strain * np.geomspace(0.01, 10, 60)[:, None] * np.random.default_rng(0).uniform(-1, 1, (count, 60, size))


def _reads_rate(law: Law, strain: float, steps: Sequence[float]) -> bool:
    state = np.zeros((40, law.state_size))
    for strains, dt in zip(_trial_strains(law.components, strain, len(steps))[:, :40], steps, strict=True):
        still, moving = (law.update(strains, share * strains / dt, state, dt) for share in (0.0, 1.0))
        if not (np.array_equal(still.stress, moving.stress) and np.array_equal(still.state, moving.state)):
            return True
        state = still.state
    return False


def _adds_up(whole: Part, linear: Relaxation, projection: Array, strain: float, steps: Sequence[float]) -> bool:
    """Whether the stress of a point is that of a `linear` law, plus its own at the projected strain."""
    assert whole.law is not None
    system, allowed = linear.state_space(), max(1e-6, 1e3 * whole.law.precision)
    states, memory = np.zeros((2, 60, whole.point_size)), np.zeros((60, len(system.rates)))
    for strains, dt in zip(_trial_strains(len(projection), strain, len(steps)), steps, strict=True):
        true, states[0], _ = whole.step(strains, states[0], dt)
        rest, states[1], _ = whole.step(strains @ projection, states[1], dt)
        stress, memory, _ = system.update(strains, 0 * strains, memory, dt, tangent=False)
        if not (np.abs(stress + rest @ projection - true).max(axis=1) <= allowed * np.abs(true).max(axis=1)).all():
            return False
    return True


def _is_passive(law: Relaxation) -> bool:
    parts, size = np.concatenate([[law.long_term, law.viscosity], law.branches]), np.abs(law.instantaneous).max()
    is_symmetric = np.abs(parts - parts.swapaxes(1, 2)).max() <= 1e-6 * size
    return bool(is_symmetric and np.linalg.eigvalsh(parts).min() >= -1e-9 * size)


def _without_dashpot(law: Relaxation, lag: float) -> Relaxation:
    """The law with its dashpot replaced by a Maxwell branch with the relaxation time `lag`."""
    if not law.viscosity.any():
        return law
    branches = np.concatenate([law.branches, [law.viscosity / lag]])
    return Relaxation(law.long_term, 0 * law.viscosity, np.append(law.rates, 1 / lag), branches)


def whole_laminate(law: LayeredLaw, phases: Sequence[Phase]) -> ReducedCell:
    """The exact `ReducedCell` of a laminate, which keeps all its fluctuations and all its layers."""
    strains = law.zero_mean_strains()
    linear = [
        phase.linear.transformed(np.sqrt(share) * own.T)
        for phase, share, own in zip(phases, law.fractions, strains, strict=True)
    ]
    return assembled(phases, law.fractions, linear, list(strains[:, None]), list(law.fractions[:, None]))


def assembled(
    phases: Sequence[Phase], fractions: Array, linear: Sequence[Relaxation], strains: Sequence[Array],
    weights: Sequence[Array],
) -> ReducedCell:  # fmt: skip
    """Put a reduced cell together.

    Args:
        phases: The phases.
        fractions: Their shares of the volume.
        linear: The integral of each one's linear part, as a law on the coordinates.
        strains: The strain of each coordinate at each one's points, (points, components, coordinates).
        weights: The weights of those points.
    """
    size, count, cells = phases[0].linear.components, linear[0].components, []
    if not phases[0].name:  # then one linear part will do, in which branches of the same rate are merged
        nothing = Relaxation.scalar(0.0).times(np.zeros((count, count)))
        linear = [sum(linear, nothing), *[nothing] * (len(linear) - 1)]
    for phase, fraction, own, operators, shares in zip(phases, fractions, linear, strains, weights, strict=True):
        part = replace(Part.linear(size, own), name=phase.name, fraction=float(fraction))
        if (point := phase.point) and len(shares):
            part = replace(
                part, strains=point.strains @ operators, weights=shares, turn=point.turn, law=point.law, lag=point.lag
            )
        elif phase.rest and not point:
            for weight, operator in zip(shares, operators, strict=True):
                inner = phase.rest.placed(weight, scipy.linalg.block_diag(operator, np.eye(phase.rest.modes)))
                names = [
                    f"{phase.name}_{x.name}" if phase.name and x.name and len(shares) == 1 else "" for x in inner.parts
                ]
                cells.append(
                    replace(inner, parts=[replace(x, name=name) for x, name in zip(inner.parts, names, strict=True)])
                )
        if part.law or part.spring.any() or len(part.rates):
            cells.append(ReducedCell(size, [part]))
    return side_by_side(cells, count)
