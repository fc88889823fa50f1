"""A family of laws, whose stress is a weighted mean of the stresses of its members."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from femvisco.arrays import Array
from femvisco.display import counted, outline, percent
from femvisco.errors import InputError, suggest
from femvisco.laws.families import blending
from femvisco.laws.families.blending import Blend
from femvisco.laws.inertia import Inertia, inertia_of, replace_inertia
from femvisco.laws.interface import Blended, Guess, Law, PointValues, TrainingRange, Update
from femvisco.laws.linear.frequency import complex_modulus
from femvisco.laws.orientation import first_fault, orientation_tensor, principal
from femvisco.laws.reliability import mesh_error_of
from femvisco.laws.rotated import AXES, rotate
from femvisco.laws.thermal.heated import step_by_point
from femvisco.laws.thermal.properties import Expansion, Thermal, shifts_of, thermal_of

ORIENTATION = "orientation"
PARAMETER = "parameter"
"""A family reads the point values (PARAMETER, name). That of `ORIENTATION` holds descending principal values."""

type Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Family(Blended):
    r"""One law for a whole range of parameters. `homogenize` and `train` make it from a card with ``[parameters]``.

    .. math:: \sigma = \sum_m w_m \sigma_m

    Each member is the law at a node of a grid of the parameters, and has its own internal variables. The weights
    interpolate linearly between the nodes and are not negative, so the family is passive wherever its members are.
    A case gives the values in ``[fields]``, and `at` gives the law at one set of values.

    Source: Köbler, Schneider, Ospald, Andrä and Müller, Comput. Mech. 61 (2018) 729-750.

    Args:
        nodes: For each parameter, its values at the nodes, in ascending order.
        members: The law at each node of the grid. The last parameter changes fastest.
        orientation: For short fibres, how the members cover the orientation tensors: "average" or "triangle".
        metadata: Plain data, such as the ``test_error`` at values that the family was not built from.
        values: The values that the parameters have been given.

    Example:
        >>> import femvisco as fv
        >>> family = fv.Family({"f": [0.0, 1.0]}, [fv.Elastic(1000.0), fv.Elastic(3000.0)])
        >>> fv.respond(family.at(f=0.25), t=[0.0, 1.0], strain=[0.0, 0.01])["stress"].round(6).tolist()
        [0.0, 15.0]
    """

    nodes: Mapping[str, Sequence[float]]
    members: Sequence[Law]
    orientation: str = ""
    metadata: dict[str, Any] = field(default_factory=dict, compare=False)
    values: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, nodes in self.nodes.items():
            if len(nodes) < 2 or not (np.diff(nodes) > 0).all():
                raise InputError(f"{name} needs two or more values that increase. Give the value at each node.")
        each = len(self.members) / math.prod(map(len, self.nodes.values()))
        order = blending.triangle_order(int(each))
        if not (each == 1 if self.orientation != "triangle" else each % 1 == order % 1 == 0 < order):
            raise InputError(f"{counted(len(self.members), 'member')} do not fill the grid. Give one for each node.")
        if self.orientation not in self._orientation_kinds:
            raise InputError(f'orientation = "{self.orientation}" is not allowed for these members. Make them again.')
        if {law.components for law in self.members} not in ([{6}] if self.orientation else [{1}, {6}]):
            raise InputError("the members must all be solids, or all be bars. Give each of them poisson, or none.")
        if len(shifts_of(self.members)) > 1:
            raise InputError("the members have different shifts. Give them all the same, or none.")

    _orientation_kinds: ClassVar[Sequence[str]] = ("", "triangle")

    @property
    def ranges(self) -> Ranges:
        """The lowest and the highest value of each parameter that still needs a value."""
        return {} if self.values else {name: (nodes[0], nodes[-1]) for name, nodes in self.nodes.items()}

    @property
    def needs_orientation(self) -> bool:
        """Whether the law still needs an orientation tensor."""
        return bool(self.orientation and not self.values)

    def at(self, **values: Any) -> Law:
        """Give the law at one value of each parameter.

        Args:
            **values: A number for each parameter. For short fibres also `orientation`: the tensor, or its diagonal.

        Returns:
            A law that can be used like any other. It is a `PoleResidue` if the family came from `homogenize`.

        Example:
            >>> import femvisco as fv
            >>> fv.Family({"f": [0.0, 1.0]}, [fv.Elastic(1000.0), fv.Elastic(3000.0)]).at(f=1.0)
            Elastic(modulus=3000.0)
        """
        require_values(self.ranges, values, orientation=self.needs_orientation)
        own = {name: float(values[name]) for name in self.ranges}
        if not self.needs_orientation:
            return dataclasses.replace(self, values=own or self.values).single()
        sizes, axes = principal(np.array([orientation_tensor(values[ORIENTATION])]))
        single = dataclasses.replace(self, values={**own, ORIENTATION: tuple(sizes[0])})
        return replace_inertia(rotate(single.single(), axes[0]), Inertia(single.density))

    def single(self) -> Law:
        """The simplest law that is equal to this one, whose values are the same at all points."""
        (members,), (weights,) = self.blend
        return self.members[members[weights.argmax()]] if weights.max() == 1 else self

    @cached_property
    def typical(self) -> Self:
        """The family in the middle of its range, for estimates and for the names of its results."""
        values: dict[str, Any] = {name: (nodes[0] + nodes[-1]) / 2 for name, nodes in self.nodes.items()}
        return dataclasses.replace(self, values=values | ({ORIENTATION: (0.7, 0.2, 0.1)} if self.orientation else {}))

    def with_point_values(self, values: PointValues) -> Self:
        names = [*self.nodes, *[ORIENTATION] * bool(self.orientation)]
        own = {name: values[PARAMETER, name] for name in names if (PARAMETER, name) in values}
        return dataclasses.replace(self, values={**self.values, **own}) if own else self

    @cached_property
    def uniform(self) -> bool:
        return not any(np.ndim(x) > (name == ORIENTATION) for name, x in self.values.items())

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The distinct rows of values, and for each point the number of its row."""
        if not self.values:
            raise InputError(missing_values(self.ranges, orientation=self.needs_orientation))
        columns = [np.reshape(self.values[name], -1) for name in self.nodes]
        columns += list(np.reshape(self.values[ORIENTATION], (-1, 3)).T) if self.orientation else []
        first, row = blending.runs_of(table := np.column_stack(np.broadcast_arrays(*columns)))
        return table[first], row

    @cached_property
    def blend(self) -> Blend:
        """The members and weights of each distinct row of values."""
        table = self._rows[0]
        blend = Blend(np.zeros((len(table), 1), int), np.ones((len(table), 1)))
        for nodes, column in zip(self.nodes.values(), table.T, strict=False):
            blend = blending.along_axis(nodes, column).within(blend, len(nodes))
        if self.orientation == "average":
            return blending.as_average(table[:, -3:]).within(blend, 6)
        if self.orientation:
            count = len(self.members) // math.prod(map(len, self.nodes.values()))
            return blending.in_triangle(round(blending.triangle_order(count)), table[:, -3:]).within(blend, count)
        return blend

    def rows_of(self, count: int) -> Array:
        """The row of `blend` for each of `count` points."""
        return np.zeros(count, int) if self.uniform and len(self._rows[1]) else self._rows[1]

    def mean_of(self, tables: Array, *, by_row: bool = False) -> Array:
        """Blend an array that has an entry for each member: for each point, or `by_row`, or once if `uniform`."""
        total = sum(
            weights.reshape(-1, *[1] * (tables.ndim - 1)) * tables[members]
            for members, weights in zip(self.blend.members.T, self.blend.weights.T, strict=True)
        )
        return np.asarray(total) if by_row else self._at_points(np.asarray(total))

    def _at_points(self, rows: Array) -> Array:
        return rows[0] if self.uniform else rows[self._rows[1]]

    @property
    def density(self) -> Any:
        """The blend of the members' densities, if each has one. If the values vary, each point may have its own."""
        if None in (own := [inertia_of(member).density for member in self.members]):
            return None
        if len(set(own)) == 1:
            return own[0]
        blended = (self if self.values else self.typical).mean_of(np.array(own))
        return blended if blended.ndim else float(blended)

    def blended_modulus(self, s: complex) -> Array:
        return self.mean_of(np.array([complex_modulus(law, s) for law in self.members]))

    @cached_property
    def _femvisco_thermal(self) -> Thermal:
        """What `thermal_of` returns. If the values vary, each point has its own expansion."""
        own = [thermal_of(law) for law in self.members]
        reasons = (max(x.no_shift for x in own), max(x.no_expansion for x in own))
        expansion = None
        if any(x.expansion for x in own):
            rates = np.unique(np.concatenate([x.expansion.rates for x in own if x.expansion]))
            terms = np.array([Expansion.terms_on(x.expansion, rates, self.components) for x in own])
            expansion = Expansion.of_terms(rates, (self if self.values else self.typical)._expansion(rates, terms))
        return Thermal(next(iter(shifts_of(self.members)), None), expansion, *reasons)

    def _expansion(self, rates: Array, terms: Array) -> Array:
        """Blend the `Expansion.matrix` of each member, which all have these `rates`."""
        return terms[0] if (terms == terms[0]).all() else self.mean_of(terms)

    @property
    def components(self) -> int:
        return self.members[0].components

    @cached_property
    def _width(self) -> int:
        return max(law.state_size for law in self.members)

    @property
    def state_size(self) -> int:
        return 2 ** len(self.nodes) * (3 if self.orientation else 1) * self._width

    @cached_property
    def linear(self) -> bool:
        return all(law.linear for law in self.members)

    @cached_property
    def has_symmetric_tangent(self) -> bool:
        return all(law.has_symmetric_tangent for law in self.members)

    @property
    def flows_at_constant_volume(self) -> bool:
        return any(law.flows_at_constant_volume for law in self.members)

    @cached_property
    def precision(self) -> float:
        return max(law.precision for law in self.members)

    @cached_property
    def resolution(self) -> float:
        return max(law.resolution for law in self.members)

    @property
    def thread_safe(self) -> bool:
        return all(law.thread_safe for law in self.members)

    @cached_property
    def discrete(self) -> bool:  # type: ignore[override]
        return any(law.discrete is True for law in self.members)

    @property
    def takes_dt_by_point(self) -> bool:
        return True

    @property
    def planar_variant(self) -> Law:
        members = [law.planar_variant for law in self.members]
        if all(new is old for new, old in zip(members, self.members, strict=True)):
            return self
        variant = dataclasses.replace(self, members=members)
        vars(variant)["_femvisco_thermal"] = thermal_of(self)  # the variants of the members have none
        return variant

    @cached_property
    def training_range(self) -> TrainingRange | None:
        """The range that all members were trained on."""
        if not (ranges := [law.training_range for law in self.members if law.training_range]):
            return None

        def common(bounds: Any) -> Array:
            return np.array([np.max(bounds, axis=0)[0], np.min(bounds, axis=0)[1]])

        times = [x.times for x in ranges if x.times]
        sound = tuple(name for name in ranges[0].sound_beyond if all(name in x.sound_beyond for x in ranges))
        strain, rate = common([x.strain for x in ranges]), common([x.strain_rate for x in ranges])
        return TrainingRange(strain, rate, tuple(common(times).tolist()) if times else None, sound)

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        old, near, steps = self._slots(state), self._slots(guess.state), np.asarray(dt)
        stress, new, change = np.zeros_like(strain), np.zeros_like(old), strain_rate * steps[..., None]
        slopes = np.zeros((*strain.shape, self.components)) if tangent else None
        for law, points, own, weights in self._shares(len(strain)):
            start, lengths = guess._replace(state=near[own]), steps[points] if steps.ndim else dt
            update = step_by_point(law, start, strain[points], change[points], old[own], lengths, tangent)
            stress[points] += weights[:, None] * update.stress
            new[own] = update.state
            if slopes is not None:
                slopes[points] += weights[:, None, None] * update.tangent
        return Update(stress, new.reshape(len(strain), self.state_size), slopes)

    def stored_energy(self, strain: Array, state: Array) -> Array | None:
        total, states = np.zeros(len(strain)), self._slots(state)
        for law, points, own, weights in self._shares(len(strain)):
            if (density := law.stored_energy(strain[points], states[own])) is None:
                return None
            total[points] += weights * density
        return total

    def point_results(self, strain: Array, state: Array) -> dict[str, Array]:
        means: dict[str, Array] = {}
        for law, points, own, weights in self._shares(len(strain)):
            for name, x in law.point_results(strain[points], self._slots(state)[own]).items():
                means.setdefault(name, np.zeros((len(strain), *x.shape[1:])))[points] += (weights * x.T).T
        return means

    def _slots(self, state: Array) -> Array:
        """View the state as (points, slots, states). Each member that a point blends has a slot."""
        return state.reshape(len(state), self.blend.members.shape[1], self._width)

    def _shares(self, count: int) -> Iterator[tuple[Law, Array, tuple[Any, ...], Array]]:
        """Yield each member in use, with its points, the index of its states in the `_slots`, and its weights."""
        rows = self.rows_of(count)
        members, weights = self.blend.members[rows], self.blend.weights[rows]
        points, slots = np.nonzero(weights)
        order = np.argsort(numbers := members[points, slots], kind="stable")
        for start, end in itertools.pairwise(np.searchsorted(numbers[order], np.arange(len(self.members) + 1))):
            if end > start:
                law, at = self.members[numbers[order[start]]], (points[order[start:end]], slots[order[start:end]])
                yield law, at[0], (*at, slice(law.state_size)), weights[at]

    def __repr__(self) -> str:
        kind, body = "linear" if self.linear else "nonlinear", "bar" if self.components == 1 else "solid"
        lines = [f"{name}: {len(x)} nodes from {x[0]:g} to {x[-1]:g}" for name, x in self.nodes.items()]
        lines += ["orientation: any tensor"] * bool(self.orientation)
        lines += [f"given {name} = {x:g}" for name, x in self.values.items() if not np.ndim(x)]
        if isinstance(error := self.metadata.get("test_error"), float):
            lines.append(f"error at values that it was not built from: {percent(error)}")
        if (error := mesh_error_of([self])) is not None:
            lines.append(f"error of its cells' meshes: {percent(error)}")
        size = counted(self.state_size, "internal variable")
        return outline(f"Family: a {kind} law for a {body}, with {size}", lines)


def grid_of(nodes: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    """The values at all nodes, in the order of a family's members."""
    return [dict(zip(nodes, values, strict=True)) for values in itertools.product(*nodes.values())]


def typical(law: Law) -> Law:
    """The law itself, or a family in the middle of its range. It can be called with any number of points."""
    return law.typical if isinstance(law, Family) and not (law.values and law.uniform) else law


def point_values_of(family: Family, name: str, rows: Array, place: Callable[[int], str]) -> dict[Any, Array]:
    """Check a parameter or the orientation tensor at some points, and convert it. `place` names a point."""
    if name != ORIENTATION:
        values, bounds = rows.reshape(-1), (family.nodes[name][0], family.nodes[name][-1])
        for point in np.flatnonzero(is_outside(bounds, values))[:1]:
            raise InputError(f"in {place(point)}, {name} = {values[point]:.7g} {outside_text(bounds)}")
        return {(PARAMETER, name): values.clip(*bounds)}
    first, run = blending.runs_of(rows)
    if fault := first_fault(tensors := rows[first].reshape(-1, 3, 3)):
        raise InputError(
            f"the tensor of {place(first[fault[0]])}, {fault[1]}. Correct it, and check the order of its components."
        )
    sizes, axes = principal(tensors)
    return {(PARAMETER, ORIENTATION): sizes[run], AXES: axes[run]}


def missing_values(ranges: Ranges, *, orientation: bool) -> str:
    """Tell the user how to give values to a material that has none."""
    names = [*ranges, *[ORIENTATION] * orientation]
    example = next((f"{name} = {sum(x) / 2:.4g}" for name, x in ranges.items()), "orientation = [0.7, 0.2, 0.1]")
    return (
        f"this material depends on {' and '.join(names)}, and has no value for {'them' if names[1:] else 'it'}. Give "
        f"a table [fields] with {example}, in the case or in a card that names this material. In Python, call its "
        "method at."
    )


def require_values(ranges: Ranges, values: Mapping[str, Any], *, orientation: bool, whole: bool = True) -> None:
    """Refuse constant `values` that are unknown or out of range, or if they must be `whole`, that leave one out."""
    names = [*ranges, *[ORIENTATION] * orientation]
    for name in (name for name in values if name not in names):
        raise InputError(f'"{name}" is not a parameter of this material. {suggest(name, names, "Parameters")}')
    if whole and set(names) - values.keys():
        left = {name: x for name, x in ranges.items() if name not in values}
        raise InputError(missing_values(left, orientation=orientation and ORIENTATION not in values))
    for name in (name for name in ranges if name in values):
        if not isinstance(value := values[name], int | float | np.number) or isinstance(value, bool):
            raise InputError(f"{name} must be one number here. A value that varies belongs in the [fields] of a case.")
        if is_outside(ranges[name], np.array(value, float)):
            raise InputError(f"{name} = {value:g} {outside_text(ranges[name])}")


def is_outside(bounds: tuple[float, float], values: Array) -> Array:
    """Whether `values` lie outside a range, by more than the rounding of single precision."""
    return ~((values >= bounds[0] - 1e-6 * abs(bounds[0])) & (values <= bounds[1] + 1e-6 * abs(bounds[1])))


def outside_text(bounds: tuple[float, float]) -> str:
    """The end of the message for a value outside a range."""
    return f"is outside the family's range, {bounds[0]:g} to {bounds[1]:g}. Make the family for a wider range."
