"""Tables in time: loads, histories to drive a material through, and measured tests."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from femvisco.arrays import Array
from femvisco.console import say, warn
from femvisco.errors import InputError, located
from femvisco.files.storage import PathLike
from femvisco.files.tables import units
from femvisco.files.tables.names import TEMPERATURE, TIME, Quantity, identify
from femvisco.files.tables.table import Source, Table, name_of, read_table
from femvisco.laws import mandel
from femvisco.laws.interpolation import through_rows
from femvisco.learn.data import Dataset

_STRAIN = "strain eps epsilon ε dehnung"
_STRESS = "stress sig sigma σ spannung"
_ADJECTIVES = ("", "axial", "tensile", "engineering", "eng", "nominal", "true")


def _vocabulary() -> dict[str, Quantity]:
    rate = " ".join(f"{name}rate {name}dot" for name in _STRAIN.split())
    known = {"t": TIME}
    for key, kind, names in (
        ("strain", units.RATIO, _STRAIN),
        ("strain_rate", units.RATE, rate),
        ("stress", units.STRESS, _STRESS),
    ):
        known[key] = Quantity(kind, " ".join(word + name for word in _ADJECTIVES for name in names.split()))
        for axes, (i, j) in zip(mandel.NAMES, mandel.PAIRS, strict=True):
            labels = (name + ending for name in names.split() for ending in _endings(i, j))
            known[f"{key}_{axes}"] = Quantity(kind, " ".join(labels))
    for axes, (i, j) in zip(mandel.NAMES[3:], mandel.PAIRS[3:], strict=True):
        names = " ".join(name + ending for name in ("gamma", "γ") for ending in _endings(i, j))
        known[f"gamma_{axes}"] = Quantity(units.RATIO, names)
    return known


def _endings(i: int, j: int) -> list[str]:
    """xy, yx, 12 and 21."""
    return [signs[a] + signs[b] for signs in ("xyz", "123") for a, b in ((i, j), (j, i))]


_HISTORY = _vocabulary()
_THERMAL = {"temperature": TEMPERATURE}
_LOAD = {
    "t": TIME,
    "value": Quantity(
        units.ANY, "value load amplitude displacement u ux uy uz traction pressure p force bodyforce stress"
    ),
}


@dataclass(frozen=True, eq=False)
class History:
    """The columns of a table of strain and stress, in plain tensor components.

    Attributes:
        source: The file's name, for messages.
        t: (times,).
        columns: From names such as ``strain`` or ``stress_xy`` to (times,).
        stress_unit: The unit of the stresses, or "".
        ignored: The labels of the columns that were not read.
        temperature: In °C, (times,), if it was asked for and is there.
    """

    source: str
    t: Array
    columns: dict[str, Array]
    stress_unit: str
    ignored: list[str]
    temperature: Array | None = None


def read_load(path: PathLike, *, celsius: bool = False) -> tuple[Array, Array]:
    """The increasing times and the values of a load. With `celsius` it is a temperature, and is given in °C."""
    with located(path):
        table = read_table(path, _LOAD | _THERMAL if celsius else _LOAD, [("t", "value")])
        t = _times(table)
        if celsius and "temperature" in table:
            return t, table.celsius(table["temperature"])
        if "value" in table:
            column = table["value"]
        else:
            others = [c for c in table.columns if c.key is None and c.label and np.isfinite(c.values).any()]
            if len(others) != 1:
                raise InputError(f"which column is the load? Name it value. Columns: {table.labels}.")
            column = others[0]
        if celsius:
            return t, table.celsius(column)
        if column.unit and column.unit != "%":
            say(f"{path}: the load is in {column.unit} and stays so. The case must use the same unit.")
        return t, table.numbers(column, units.RATIO if column.unit == "%" else "")


def read_history(source: Source, *, thermal: bool = False) -> History:
    """What a table prescribes. A stress beside its strain is not read, nor a temperature unless `thermal`."""
    with located(name_of(source)):
        table = read_table(source, _HISTORY | _THERMAL if thermal else _HISTORY, [("t", "strain")])
        history = _history(table, prescribed=True)
        named = "temperature" in table or any(identify(label, _THERMAL)[0] for label in history.ignored)
        if named and not thermal:
            warn(f"{table.source}: the temperature is not used, since the material has no expansion and no [shift].")
        if not (thermal and "temperature" in table):
            return history
        column = table["temperature"]
        ignored = [label for label in history.ignored if label != column.label]
        return replace(history, temperature=table.celsius(column), ignored=ignored)


def read_test(path: PathLike) -> Dataset:
    """One measured test, as a dataset of one trajectory."""
    return read_tests([path])[0]


def read_tests(paths: Iterable[PathLike]) -> list[Dataset]:
    """Measured tests, one a file. Their stresses are all put in the first unit that a file states."""
    tests, unit = [], ""
    for path in paths:
        with located(path):
            table = read_table(path, _HISTORY, [("t", "strain", "stress")])
            history = _history(table, stress_unit=unit)
            tests.append(_dataset(table, history))
        if history.stress_unit and not unit:
            unit = history.stress_unit
            say(f"{path}: stress is in {unit}, and so will that of a law learned from it be.")
    return tests


def _history(table: Table, *, prescribed: bool = False, stress_unit: str = "") -> History:
    t, table = _times(table), _with_tensor_shear(table)
    keys = [key for key in _HISTORY if key != "t" and key in table]
    keys = [key for key in keys if "rate" not in key or key.replace("_rate", "") in keys]
    if prescribed:
        keys = [key for key in keys if "stress" not in key or key.replace("stress", "strain") not in keys]
    if not keys:
        raise InputError(f"no column is named strain or stress. Rename or add one. Columns: {table.labels}.")
    stated = table.stress_unit([table[key] for key in keys if "stress" in key])
    stress_unit = stress_unit or stated
    columns = {key: table.numbers(table[key], stress_unit if "stress" in key else _HISTORY[key].kind) for key in keys}
    for key, values in columns.items():
        if "rate" in key:
            _check_rate(table, key, t, columns)
        elif "strain" in key and not table[key].unit and (peak := np.abs(values).max()) > 1:
            warn(f'{table.source}: {key} reaches {peak:.3g}. If that is in percent, name it "{key} [%]".')
    ignored = [column.label for column in table.columns if column.label and column.key not in ("t", *keys)]
    return History(table.source, t, columns, stress_unit, ignored)


def _with_tensor_shear(table: Table) -> Table:
    columns = [
        replace(c, key=c.key.replace("gamma", "strain"), values=c.values / 2) if c.key and "gamma" in c.key else c
        for c in table.columns
    ]
    return replace(table, columns=columns)


def _check_rate(table: Table, key: str, t: Array, columns: dict[str, Array]) -> None:
    strain = key.replace("_rate", "")
    beside = ((table["t"], units.TIME), (table[strain], units.RATIO))
    if not table[key].unit and any(column.unit and table.scale(column, unit) != 1 for column, unit in beside):
        raise InputError(f'{key} has no unit, unlike time or strain. Give it one, as in "{key} [%/min]".')
    steps, implied = np.diff(columns[strain]), np.diff(t) * (columns[key][1:] + columns[key][:-1]) / 2
    if np.abs(np.cumsum(steps - implied)).max() > 0.25 * np.ptp(columns[strain]):
        warn(f"{table.source}: {key} is not the rate of {strain}. Check its unit, or remove the column.")


def _times(table: Table) -> Array:
    t = table.numbers(table["t"], units.TIME)
    if len(t) < 2:
        raise InputError("a history needs two or more rows. Add the end of the test.")
    for row in np.flatnonzero(np.diff(t) <= 0)[:1] + 1:
        remedy = "For a jump, give two times close together." if t[row] == t[row - 1] else "Keep one test, in order."
        raise InputError(
            f"{table.place(row)}: t goes from {t[row - 1]:g} to {t[row]:g}, and it must increase. {remedy}"
        )
    return t


def _dataset(table: Table, history: History) -> Dataset:
    t, columns = history.t, history.columns
    components = 1 if "strain" in columns or "stress" in columns else 6
    strains, rates, stresses = (mandel.column_names(name, components) for name in ("strain", "strain_rate", "stress"))
    if components == 6 and not any(
        f"{name}_{axes}" in columns for name in ("strain", "stress") for axes in mandel.NAMES[1:]
    ):
        strains, rates, stresses = strains[:1], rates[:1], stresses[:1]  # a tensile test along x
    if missing := [name for name in strains + stresses if name not in columns]:
        raise InputError(f"a test needs the columns {', '.join(missing)} too. Add them. Columns: {table.labels}.")
    strain_rate = [
        columns[rate] if rate in columns else _rates_at_rows(t, columns[strain])
        for strain, rate in zip(strains, rates, strict=True)
    ]
    parts = ([columns[name] for name in strains], strain_rate, [columns[name] for name in stresses])
    return Dataset(t, *(mandel.from_plain(np.column_stack(part))[None] for part in parts))


def _rates_at_rows(t: Array, values: Array) -> Array:
    """The rate with which the point driver reaches each row, and leaves the first."""
    bend, slope, _ = through_rows(t, values).c
    return np.concatenate([slope[:1], slope + 2 * bend * np.diff(t)])
