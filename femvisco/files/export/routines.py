"""For each kind of law, the template of its Fortran routine and the constants that the template uses."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from femvisco.arrays import Array
from femvisco.files.export.entry import Entry
from femvisco.files.export.fortran import Constants
from femvisco.laws import mandel
from femvisco.laws.interface import Law, TrainingRange
from femvisco.laws.linear.relaxation import Relaxation
from femvisco.laws.reduced.cell import Part, ReducedCell
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.laws.symbolic.equations import Equations, slices_of

TO_ABAQUS = np.diag(1 / mandel.WEIGHTS)[[0, 1, 2, 5, 4, 3]]
"""Converts Mandel stress to Abaqus's 11, 22, 33, 12, 13, 23. Its transpose converts engineering strain to Mandel."""


@dataclass(frozen=True, eq=False)
class Routine:
    """The data for one Fortran routine.

    Attributes:
        template: The name of the file in templates/, without its suffixes.
        constants: The numbers and arrays that the routine declares.
        states: The number of state variables, not counting the thermal ones.
        switches: Further variables that only this template uses.
    """

    template: str
    constants: Constants
    states: int
    switches: Mapping[str, object] = field(default_factory=dict)


def linear_routine(law: Relaxation) -> Routine:
    """Prepare a linear law. Its state is the six strains, and one number for each rank-one term of its branches."""
    to_abaqus = TO_ABAQUS[:, : law.components]
    converted, (rates, directions) = law.transformed(to_abaqus), _branches(law)
    arrays = {"SPRING": converted.long_term, "DASHPOT": converted.viscosity, "BRANCH": to_abaqus @ directions.T}
    return Routine("linear", {"NB": len(rates), **arrays, "RATE": rates}, 6 + len(rates))


def nonlinear_routine(entry: Entry, tolerance: float) -> Routine:
    """Prepare a nonlinear law. Its state is the six strains, two numbers of the integrator, and the law's own state."""
    law = entry.law
    step, size = _step(law), law.components
    if step.template == "perceptron":  # the kinks of SELU make the true error larger than its estimate
        tolerance = max(tolerance / 30, 1e-9)
    turn = (TO_ABAQUS if entry.turn is None else TO_ABAQUS @ entry.turn)[:, :size].T
    common = {"NC": size, "NS": step.states, "TOLERANCE": tolerance, "PACE": entry.pace, "NOISE": law.resolution}
    attempts = max(3000, round(3 / tolerance ** (1 / 3)))  # a law without a rate converges only at second order
    constants = {**common, "NATTEMPTS": attempts, "TURN": turn, **_range(entry.trained, size), **step.constants}
    return Routine(step.template, constants, 8 + step.states, step.switches)


def _step(law: Law) -> Routine:
    if equations := law.traced_equations:
        return _generated(equations)
    if isinstance(law, ReducedLaw):
        return _reduced(law.cell)
    # These modules load numba, so they are imported only for a learned law, which has loaded it already.
    from femvisco.laws.learned import network, perceptron

    if isinstance(law, network.NetworkLaw):
        return _network(law.arrays(), {"FASTEST": network.FASTEST, "SMOOTHING": network.SMOOTHING})
    assert isinstance(law, perceptron.PerceptronLaw)
    return _perceptron(law.layers(), law.state_noise if law.state_size else 0.0)


def _generated(equations: Equations) -> Routine:
    law, constants = _equations(equations, "")
    named = slices_of(equations.states, equations.components).items()
    states = [(ascii(name)[1:-1], 9 + part.start, 8 + part.stop) for name, part in named if part.stop > part.start]
    switches = {"law": law, "knows_energy": law["knows_energy"], "states": states}
    return Routine(
        "generated", {**constants, "P": np.array(equations.constants or [0.0])}, equations.sizes["old"], switches
    )


def _equations(equations: Equations, suffix: str) -> tuple[dict[str, object], Constants]:
    """The argument of templates/equations.f.jinja, and the constants that all laws of this form have."""
    from femvisco.files.export.generated import statements_of

    blocks, entries = statements_of(equations)
    ends = sorted({part.stop for part in slices_of(equations.unknowns, equations.components).values()} - {0}) or [1]
    law = {
        "blocks": blocks,
        "knows_energy": "energy" in equations.outputs,
        "has_unknowns": equations.sizes["unknown"] > 0,
        "starts_from_state": "rate" in equations.outputs,
    }
    constants: Constants = {"NU": equations.sizes["unknown"], "NW": entries, "ENDS": np.array(ends, float)}
    return law, {f"{name}{suffix}": value for name, value in constants.items()}


def _network(own: dict[str, Array], limits: Constants) -> Routine:
    units = dict(zip(("E_UNIT", "S_UNIT", "T_UNIT"), map(float, own.pop("units")), strict=True))
    arrays = {name.upper(): value for name, value in own.items()}
    for name, value in arrays.items():  # a network without ridges or internal variables gets a dummy one
        fill = 0.0 if name in ("RIDGE", "BIAS", "GAIN", "DRIVE", "SHAPING") else 1.0
        arrays[name] = value if value.size else np.full(np.maximum(value.shape, 1), fill)
    sizes = {"NR": len(arrays["BIAS"]), "NG": len(arrays["RATE"]), "NP": len(arrays["POWER"])}
    switches = {"knows_energy": not arrays["SHAPING"].any()}
    return Routine("network", {**sizes, **units, **limits, **arrays}, len(arrays["DRIVE"]), switches)


def _perceptron(layers: dict[str, tuple[Array, ...]], noise: float) -> Routine:
    arrays: dict[str, Array] = {}
    for network, (first, inner, last, biases, offset) in layers.items():
        parts = {"FIRST": first, "INNER": np.moveaxis(inner, 0, 2), "LAST": last, "BIAS": biases.T, "OFFSET": offset}
        arrays |= {f"{network.upper()}_{name}": value for name, value in parts.items()}
    if not len(arrays["G_OFFSET"]):  # a law without internal variables gets a dummy one
        arrays["F_FIRST"] = np.pad(arrays["F_FIRST"], ((0, 0), (0, 1)))
        arrays["G_FIRST"] = np.pad(arrays["G_FIRST"], ((0, 0), (1, 0)))
        arrays |= {name: _or_dummy(arrays[name]) for name in ("G_LAST", "G_OFFSET")}
    width, depth = arrays["F_BIAS"].shape
    return Routine("perceptron", {"NW": width, "NH": depth, "G_NOISE": noise, **arrays}, len(arrays["G_OFFSET"]))


def _reduced(cell: ReducedCell) -> Routine:
    """Prepare a cell whose laws are all generated. The points of laws of one form make a group."""
    if not cell.modes:  # it gets a dummy one
        cell = cell.placed(1.0, np.eye(cell.coordinates, cell.coordinates + 1))
    drive, rates = (_or_dummy(np.concatenate([getattr(x, name) for x in cell.parts])) for name in ("drive", "rates"))
    spring = np.sum([part.spring for part in cell.parts], axis=0)
    constants: Constants = {"NQ": cell.modes, "NL": len(drive), "SPRING": spring, "DRIVE": drive.T, "RATE": rates}
    members: dict[tuple[str, float], list[tuple[Part, Equations]]] = {}
    for part in cell.parts:
        if part.law and (equations := part.law.traced_equations):
            members.setdefault((equations.form, part.lag), []).append((part, equations))
    groups, states = [], cell.modes + len(drive)
    for number, own in enumerate(members.values(), 1):
        (first, equations), counts = own[0], [len(part.weights) for part, _ in own]
        law, sizes = _equations(equations, str(number))
        named: Constants = {
            "NP": sum(counts),
            "NS": equations.sizes["old"],
            "LAG": float(first.lag),
            "B": np.concatenate([part.strains for part, _ in own]).T,
            "WEIGHT": np.concatenate([part.weights for part, _ in own]),
            "P": np.array([form.constants or [0.0] for _, form in own]).T,
            "PHASE": np.repeat(np.arange(1.0, len(own) + 1), counts),
        }
        constants.update(sizes)
        constants.update({f"{name}{number}": value for name, value in named.items()})
        groups.append({"number": number, "law": law, "start": states, "size": first.point_size, "lags": first.lag > 0})
        states += first.point_size * sum(counts)
    knows_energy = all("energy" in own[0][1].outputs for own in members.values())
    return Routine("reduced", constants, states, {"knows_energy": knows_energy, "groups": groups})


def _range(trained: TrainingRange | None, components: int) -> Constants:
    """Make the bounds of the strain and its rate, (components, 2), with the widths that `RangeRecorder` uses."""
    low, high, width = np.full((components, 2), -np.inf), np.full((components, 2), np.inf), np.ones((components, 2))
    for column, quantity in enumerate(("strain", "strain_rate")):
        if trained and quantity not in trained.sound_beyond:
            low[:, column], high[:, column] = getattr(trained, quantity)
            widths = high[:, column] - low[:, column]
            width[:, column] = np.where(widths > 0, widths, widths.max() or 1.0)
    return {"LOW": low, "HIGH": high, "WIDTH": width}


def _branches(law: Relaxation) -> tuple[Array, Array]:
    """Find the rates and directions of the rank-one branches. A law without branches gets a dummy one."""
    rates, directions = law.directions()
    return rates if len(rates) else np.ones(1), _or_dummy(directions)


def _or_dummy(rows: Array) -> Array:
    """Return the rows, or one row of zeros if there are none, because compilers warn about empty arrays."""
    return rows if len(rows) else np.zeros((1, *rows.shape[1:]))
