"""What makes two runs the same run, as plain data that stored results and checkpoints carry."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from femvisco.fem.loads import TableLoad
from femvisco.fem.problem import Boundary, Problem
from femvisco.files.cases import Case
from femvisco.formulas import Formula
from femvisco.micro.structures import Graded


def identify(case: Case, *, resolved: bool, until: float | None = None) -> dict[str, str]:
    """A hash for each aspect of a case. Comments and file names do not count, nor load tables after `until`."""
    problem, time = case.problem if until is None else _cut(case.problem, until), case.problem.time
    aspects = {
        "mesh": [case.mesh, problem.degree, problem.plane],
        "material": case.parts,
        "boundary": problem.boundaries,
        "body_force": problem.body_force,
        "initial": [problem.initial_displacement, problem.initial_velocity],
        "step": [time.step, time.first_step],
        "resolved": [case.resolved.period, case.resolved.cells_per_period] if resolved and case.resolved else None,
        "probes": list(case.output.probes.items()),
        "end": [time.end, time.steps],
    }
    return {name: digest(value) for name, value in aspects.items()}


def digest(value: Any) -> str:
    """A hash of a material, or of any other part of a case."""
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:16]


def differences(stored: Mapping[str, Any], present: Mapping[str, Any], *, resuming: bool) -> list[str]:
    """The aspects in which a stored run differs."""
    return [name for name in present if stored.get(name) != present[name] and not (resuming and name == "end")]


def _cut(value: Any, until: float) -> Any:
    """A problem, or any part of it, with its load tables ending at `until`."""
    match value:
        case TableLoad(times=times, values=values):
            kept = np.append(times[times < until * (1 - 1e-12)], until)
            return TableLoad(kept, np.interp(kept, times, values))
        case Problem() | Boundary():
            return dataclasses.replace(value, **{name: _cut(entry, until) for name, entry in vars(value).items()})
        case Mapping():
            return {key: _cut(entry, until) for key, entry in value.items()}
        case list():
            return [_cut(entry, until) for entry in value]
    return value


def _plain(value: Any) -> Any:
    """Stored hashes depend on this. Fields at their defaults are left out, so that fields can be added."""
    match value:
        case None | bool() | str():
            return value
        case int() | float() | np.number():
            return f"{value:.12g}"
        case np.ndarray():
            return [value.shape, hashlib.sha256(np.ascontiguousarray(value, float)).hexdigest()]
        case Mapping():
            return {str(key).casefold(): _plain(entry) for key, entry in value.items()}
        case list() | tuple():
            return [_plain(entry) for entry in value]
        case Formula():
            return "".join(value.text.split())
        case Graded():
            return [_plain(value.at(y)) for y in (np.arange(32) + 0.5) / 32]
    if isinstance(getattr(value, "digest", None), str):
        return value.digest
    if dataclasses.is_dataclass(value):
        fields = [(field, getattr(value, field.name)) for field in dataclasses.fields(value) if field.compare]
        given = {field.name: entry for field, entry in fields if not _is_default(field, entry)}
        return [type(value).__name__, _plain(given)]
    simple = (int, float, str, np.ndarray, np.number, list, tuple)
    own = {name: entry for name, entry in getattr(value, "__dict__", {}).items() if isinstance(entry, simple)}
    return [type(value).__name__, _plain(own)]


def _is_default(field: dataclasses.Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    return not isinstance(value, np.ndarray) and bool(value == default)
