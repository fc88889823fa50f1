"""A user's table as named columns of finite numbers in known units."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from femvisco.arrays import Array
from femvisco.console import say, warn
from femvisco.errors import InputError
from femvisco.files.schema import show
from femvisco.files.storage import PathLike
from femvisco.files.tables import numbers, units
from femvisco.files.tables.layout import Layout, find_layout
from femvisco.files.tables.names import Vocabulary, identify, identify_all
from femvisco.files.tables.rows import Row, read_rows
from femvisco.laws import mandel

type Source = PathLike | Mapping[str, ArrayLike]

_EXAMPLES = {units.TIME: "s or min", units.RATIO: "% or mm/mm", units.RATE: "1/s", units.STRESS: "MPa or psi"}
_UNIT_IN_PROSE = re.compile(r"(?:\bin |[\[(])(%|percent|ms|min|minutes|h|hours|[kMG]?Pa|[pk]si)(?!\w)")


@dataclass(frozen=True, eq=False)
class Column:
    """A column, whose faults matter only if it is used.

    Attributes:
        key: Its quantity in the vocabulary, or None.
        label: Its name as typed.
        unit: Its unit as typed, or "".
        values: NaN where a cell is no number.
        cells: What was typed, for messages.
    """

    key: str | None
    label: str
    unit: str
    values: Array
    cells: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file or a dictionary. The caller names the file in errors.

    Attributes:
        source: The file's name, for notes.
        columns: From left to right.
        lines: The line of the file that each row is on; none for a dictionary.
    """

    source: str
    columns: Sequence[Column]
    lines: Sequence[int] = ()

    def __contains__(self, key: str) -> bool:
        return any(column.key == key for column in self.columns)

    def __getitem__(self, key: str) -> Column:
        found = [column for column in self.columns if column.key == key]
        if not found:
            raise InputError(f"no column is named {key}. Rename or add one. Columns: {self.labels}.")
        if len(found) > 1:
            raise InputError(
                f"the columns {show(found[0].label)} and {show(found[1].label)} both mean {key}. Rename or remove one."
            )
        return found[0]

    @property
    def labels(self) -> str:
        return ", ".join(show(column.label) for column in self.columns[:30])

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row} (from 0)"

    def numbers(self, column: Column, unit: str = "") -> Array:
        """A column's values, converted if both it and the caller name a unit."""
        scale = self.scale(column, unit) if unit and column.unit else 1.0
        if abs(scale - 1) > 1e-12:
            target = "a plain ratio" if unit == units.RATIO else unit
            warn(f"{self.source}: {show(column.label)} is converted from {column.unit} to {target}.")
        with np.errstate(over="ignore"):
            values = column.values * scale
        for row in np.flatnonzero(~(np.abs(values) < 1e100))[:1]:
            cell = column.cells[row] if column.cells else str(values[row])
            fault = f"is {show(cell)}, not a usable number" if cell else "is empty"
            raise InputError(f"{self.place(row)}: {show(column.label)} {fault}. Mend or delete this row.")
        return values

    def celsius(self, column: Column) -> Array:
        """A column of temperatures in °C, which is what they are taken to be without a unit."""
        values = self.numbers(column)
        if column.unit and not units.is_temperature(column.unit):
            raise InputError(f"{show(column.label)} has the unit {show(column.unit)}. Write °C, K or °F, or none.")
        converted = units.to_celsius(values, column.unit or "C")
        if converted is not values:
            warn(f"{self.source}: {show(column.label)} is converted from {column.unit} to °C.")
        return converted

    def scale(self, column: Column, unit: str) -> float:
        """The factor from the column's unit to `unit`."""
        scale = units.factor(column.unit, unit)
        if scale is None:
            raise InputError(
                f"{show(column.label)} has the unit {show(column.unit)}, which is unknown or of the wrong "
                f"kind. Write one such as {_EXAMPLES.get(unit, unit)}, or none."
            )
        return scale

    def stress_unit(self, columns: Sequence[Column]) -> str:
        """The first unit that `columns` state. Stresses keep it, since cards have no units."""
        stated = [column for column in columns if column.unit]
        for column in stated:
            self.scale(column, units.STRESS)
        return stated[0].unit if stated else ""


def name_of(source: Source) -> str:
    """How messages refer to a table."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the table"


def read_table(source: Source, vocabulary: Vocabulary, plain: Sequence[Sequence[str]]) -> Table:
    """Read the columns of a table.

    Args:
        source: A text file or a workbook; or a dictionary of columns, such as a data frame.
        vocabulary: The quantities that the caller knows.
        plain: The keys of the columns in a file without a header, for each number of columns allowed.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_arrays(source, vocabulary)
    path = Path(source)
    rows, separator = read_rows(path)
    layout = find_layout(rows, separator, vocabulary)
    lines = [row.line for row in layout.data]
    width = len((layout.header or layout.data[0]).cells)
    cells = {i: [row.cells[i] if i < len(row.cells) else "" for row in layout.data] for i in range(width)}
    cells = {i: texts for i, texts in cells.items() if any(texts) or (layout.header and layout.header.cells[i])}
    if layout.header:
        labels = [layout.header.cells[i] for i in cells]
    else:
        labels = _plain_keys(len(cells), plain)
        say(f"{path}: the columns have no names, so they are taken as {', '.join(labels)}.")
    stated = [_with_unit(label, layout.units, i) for i, label in zip(cells, labels, strict=True)]
    columns = [
        Column(key, label, unit, np.empty(0), texts)
        for label, (key, unit), texts in zip(labels, identify_all(stated, vocabulary), cells.values(), strict=True)
    ]

    known = [column for column in columns if column.key]
    deciding = known if len(known) > 1 else columns
    mark = "."
    if any("," in "".join(column.cells) for column in deciding):
        pairs = (pair for column in deciding for pair in zip(lines, column.cells, strict=True))
        mark = numbers.decimal_mark(pairs, comma_is_likely=separator == ";")
    skipped = [row.line for row in layout.above if not row.commented and row.is_all_numbers]
    if len(skipped) > 2:
        warn(f"{path}: the numbers on lines {skipped[0]} to {skipped[-1]} are above the header, and not read.")
    if not any(column.unit for column in known):
        _report_units_in_prose(path, layout)
    return Table(str(path), [_parsed(column, mark) for column in columns], lines)


def _from_arrays(arrays: Mapping[str, ArrayLike], vocabulary: Vocabulary) -> Table:
    if not hasattr(arrays, "keys"):
        raise InputError(f"a {type(arrays).__name__} names no columns. Give a path or a dictionary.")
    columns = []
    for label, (key, unit) in zip(arrays, identify_all(list(map(str, arrays)), vocabulary), strict=True):
        try:
            values = np.asarray(arrays[label]).astype(float, casting="same_kind") if key else np.empty(0)
        except (ValueError, TypeError):
            raise InputError(f"{show(label)} is not an array of real numbers. Give one.") from None
        column = Column(key, str(label), unit, values)
        names = [f"{key}_{axes}" for axes in mandel.NAMES]
        if values.ndim == 2 and values.shape[1] == 6 and names[0] in vocabulary:
            columns += [replace(column, key=n, label=n, values=values[:, i]) for i, n in enumerate(names)]
        else:
            columns.append(replace(column, values=values[:, 0]) if values.shape[1:] == (1,) else column)
    shapes = {column.label: column.values.shape for column in columns if column.key}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"the columns have the shapes {shapes}. Give flat arrays of one length.")
    return Table(name_of(arrays), columns)


def _with_unit(label: str, row: Row | None, index: int) -> str:
    """The label, with the unit that the row of units has for it."""
    unit = "".join(row.cells[index : index + 1]).strip("[]() ") if row else ""
    own = identify(label, {})[1]
    if not row or not unit or (units.is_plain(unit) and (own or label == "T")):
        return label
    if not units.is_plain(own) and units.is_known(own) and units.factor(own, unit) != 1:
        raise InputError(f"line {row.line}: {show(label)} has a second unit, {show(unit)}. Keep one.")
    return f"{label} [{unit}]"


def _parsed(column: Column, mark: str) -> Column:
    values, unit = numbers.parse(column.cells, mark), column.unit
    if "%" in "".join(column.cells):  # as a spreadsheet shows percentages
        bare = np.array([not cell.endswith("%") for cell in column.cells])
        values, unit = np.where(bare & (values != 0) & (unit != "%"), np.nan, values), "%"
    return replace(column, values=values, unit=unit)


def _plain_keys(count: int, plain: Sequence[Sequence[str]]) -> list[str]:
    for keys in plain:
        if len(keys) == count:
            return list(keys)
    raise InputError(f"it has {count} columns and no header. Add a first line such as {', '.join(plain[0])}.")


def _report_units_in_prose(path: Path, layout: Layout) -> None:
    for row in layout.above:
        if mention := _UNIT_IN_PROSE.search(row.text):
            warn(
                f"{path}: line {row.line} mentions the unit {mention[1]}, but the columns state none, so "
                f"their numbers are taken as they are. Write [{mention[1]}] after a name to convert."
            )
            return
