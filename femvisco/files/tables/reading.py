"""From a file or a dictionary to its tables."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from femvisco.errors import InputError
from femvisco.files.schema import show
from femvisco.files.tables import details, numbers, roles, units
from femvisco.files.tables.layout import Layout, find_layouts
from femvisco.files.tables.names import Vocabulary, bare, identify, identify_all, simplified
from femvisco.files.tables.rows import Row, Sheet, read_sheets
from femvisco.files.tables.selection import Selection
from femvisco.files.tables.table import Column, Source, Table, name_of
from femvisco.laws import mandel

_UNIT_IN_PROSE = re.compile(r"(?:\bin |[\[(])(%|percent|ms|min|minutes|h|hours|[kMG]?Pa|[pk]si)(?!\w)")


def read_tables(source: Source, vocabulary: Vocabulary, orders: roles.Orders, selection: Selection) -> list[Table]:
    """Read every table of a source.

    Args:
        source: A text file or a workbook; or a dictionary of columns, such as a data frame.
        vocabulary: The quantities that the caller knows.
        orders: The keys of the columns in a file without a header, for each number of columns allowed.
        selection: What the user has said about the columns.
    """
    if not isinstance(source, str | os.PathLike):
        return [_from_arrays(source, vocabulary, selection)]
    named = {simplified(str(name)) for name in selection.columns.values() if not str(name).isdigit()} - {""}

    @cache
    def is_known(label: str) -> bool:
        return identify(label, vocabulary).key is not None or bool({simplified(label), bare(label)} & named)

    tables: list[Table] = []
    for sheet in read_sheets(Path(source)):
        layouts, title = find_layouts(sheet, is_known), ""
        labels = [layout.header.cells if layout.header else [] for layout in layouts]
        for i, layout in enumerate(layouts):
            title = details.title_of(layout, sheet) or title * (labels[i] == labels[i - 1])  # intervals share one
            name = f"{sheet.name}: {title}" if sheet.name and title and len(layouts) > 1 else sheet.name or title
            table = Table(name_of(source), [], selection, np.array(layout.data) + 1, name)
            tables += details.completed(_filled(table, sheet, layout, vocabulary, orders), layout, title)
    if not tables:
        raise InputError("it has no rows of numbers. Give two or more columns, with a row for each point.")
    return tables


def _filled(table: Table, sheet: Sheet, layout: Layout, vocabulary: Vocabulary, orders: roles.Orders) -> Table:
    """The table with its columns."""
    rows, fault = _even_rows(table, sheet, layout)
    labels = dict(enumerate(layout.header.cells)) if layout.header else {}
    for i in range(len(labels) or rows[0].count("\t") + 1):
        if not labels.get(i):
            labels[i] = f"column {i + 1}" if any(_cells(rows, i)) else ""
    labels = {i: label for i, label in labels.items() if label}
    stated = list(labels.values())
    try:
        for row in layout.units:
            stated = [_with_unit(label, row, i) for i, label in zip(labels, stated, strict=True)]
    except InputError as error:
        fault = fault or str(error)
    meanings = identify_all(stated, vocabulary)
    columns = [Column(key, labels[i], unit, i + 1, rank) for i, (key, unit, rank) in zip(labels, meanings, strict=True)]
    columns, absent = roles.assigned(columns, vocabulary, table.selection)
    if not layout.header and not absent:
        columns, assumed = roles.by_place(columns, orders)
        if assumed and not all(column.role for column in columns if column.key):
            (table.warn if "others" in assumed else table.echo)(f"the columns have no names, so {assumed}.")
        elif not any(column.key for column in columns):
            example = table.selection.namings({key: i for i, key in enumerate(orders[0], 1) if key != "..."})
            absent = f"it has {len(columns)} columns and no header. Say which hold what, as in {example}."

    known = [column for column in columns if column.key]
    wanted = known if len(known) > 1 and "value" not in vocabulary else columns  # a load may have any name
    cells = {column.number: list(_cells(rows, column.number - 1)) for column in wanted}
    try:
        deciding = [cells[column.number] for column in (known if len(known) > 1 else columns)]
        mark = numbers.decimal_mark(deciding, np.array(layout.data) + 1, sheet.separator, table.warn)
    except InputError as error:
        mark, fault = ".", fault or str(error)
    if left_out := [row.line for row in layout.left_out]:
        listed = ", ".join(map(str, left_out[:5])) + ", ..." * (len(left_out) > 5)
        report = table.warn if any(re.search(r"\d", row.text) for row in layout.left_out) else table.echo
        report(f"these lines stand above or below the data, and are not read: {listed}.")
    if not any(column.unit for column in known):
        _report_lack_of_units(table, layout)
    columns = [_parsed(c, cells.pop(c.number), mark) if c.number in cells else c for c in columns]
    return replace(table, columns=columns, fault=fault, unsuitable=absent)


def _cells(rows: list[str], index: int) -> Iterator[str]:
    return (row.split("\t", index + 1)[index] for row in rows)


def _even_rows(table: Table, sheet: Sheet, layout: Layout) -> tuple[list[str], str]:
    """The rows, with the short ones filled up, and what is wrong if cells may have slipped into other columns."""
    rows = [sheet.packed[i] for i in layout.data]
    header = layout.header or sheet.row(layout.data[0])
    counts = np.array([row.count("\t") + 1 for row in rows])
    width = len(header.cells) if layout.header or sheet.separator else int(counts.max())
    if (counts == width).all():
        return rows, ""
    if sheet.separator == "\t" and all(header.cells):  # tabs typed to line columns up
        packed = [re.sub("\t+", "\t", row).strip("\t") for row in rows]
        if all(row.count("\t") + 1 == width for row in packed):
            return packed, ""
    faulty = np.array([row.rstrip("\t").count("\t") >= width for row in rows])
    if header.cells[0].endswith(":"):  # a caption, below which an empty cell may have been trimmed
        faulty |= (counts < width) & np.array([not row.startswith("\t") for row in rows])
    if sheet.separator == " ":  # here nothing marks an empty cell, or the end of a name
        are_names_sure = any(len(row.text.split()) == width for row in layout.units) and not np.ptp(counts)
        faulty |= (counts != width) & (not are_names_sure)
    fault = ""
    for i in np.flatnonzero(faulty)[:1]:
        remedy = "Give every row one cell for each column."
        if sheet.separator == "," and counts[i] > width:
            remedy += " With decimal commas, separate the columns by semicolons."
        elif faulty.all() and not np.ptp(counts):
            remedy = f"Give line {header.line} one name for each of the {counts[i]} columns, such as x if it is unused."
            remedy += " A name must have no spaces." * (sheet.separator == " ")
        elif sheet.separator == " ":
            remedy += " If a cell is empty, separate the columns with commas."
        row = sheet.row(layout.data[i])
        fault = f"line {row.line} has {counts[i]} cells and line {header.line} has {width}: {show(row.text)}. {remedy}"
    # Remarks at the end of a row may well be missing, and so may a value that is not defined at the start.
    ends = (i for row in rows[:2] for i, cell in enumerate(row.split("\t"), 1) if numbers.is_number(cell))
    for i in np.flatnonzero(counts[1:] < max(ends, default=0))[:1] + 1:
        table.warn(f"line {layout.data[i] + 1} has fewer cells than others. Its last cells are taken to be empty.")
    return [row + "\t" * (width - count) for row, count in zip(rows, counts.tolist(), strict=True)], fault


def _with_unit(label: str, row: Row, index: int) -> str:
    """The label, with the unit that a row of units has for it."""
    unit, own = "".join(row.cells[index : index + 1]).strip("[]() "), identify(label, {}).unit
    if not unit or (units.is_plain(unit) and (units.is_known(own) or label == "T")):
        return label
    if not units.is_plain(own) and units.is_unit(own) and units.factor(own, unit) != 1:
        raise InputError(f"line {row.line}: {show(label)} has a second unit, {show(unit)}. Keep one.")
    return f"{label} [{unit}]"


def _parsed(column: Column, cells: list[str], mark: str) -> Column:
    values, unit = numbers.parse(cells, mark), column.unit
    if "%" in "".join(cells):  # as a spreadsheet shows percentages
        is_bare = np.array([not cell.endswith("%") for cell in cells])
        values, unit = np.where(is_bare & (values != 0) & (unit != "%"), np.nan, values), "%"
    return replace(
        column, values=values, unit=unit, cells=None if np.isfinite(values).all() else np.array(cells, object)
    )


def _report_lack_of_units(table: Table, layout: Layout) -> None:
    for row in layout.units[:1]:
        if not any(units.is_plain(cell.strip("[]()")) or units.is_unit(cell) for cell in row.cells if cell):
            table.warn(f"line {row.line} holds no units, so times are taken to be in s and strains to be plain ratios.")
    for row in layout.above:
        if mention := _UNIT_IN_PROSE.search(row.text):
            table.warn(
                f"line {row.line} mentions the unit {mention[1]}, but the columns state none, so their numbers are "
                f"taken as they are. To convert one, give {table.selection.naming(f'ROLE [{mention[1]}]')}."
            )
            return


def _from_arrays(arrays: Mapping[str, ArrayLike], vocabulary: Vocabulary, selection: Selection) -> Table:
    if not hasattr(arrays, "keys"):
        raise InputError(f"a {type(arrays).__name__} names no columns. Give a path or a dictionary.")
    labels = list(arrays)
    meanings = enumerate(identify_all(list(map(str, labels)), vocabulary))
    found = [Column(key, str(labels[i]), unit, i + 1, rank) for i, (key, unit, rank) in meanings]
    found, absent = roles.assigned(found, vocabulary, selection)
    columns = []
    for label, column in zip(labels, found, strict=True):
        try:
            values = np.asarray(arrays[label]).astype(float, casting="same_kind") if column.key else np.empty(0)
        except (ValueError, TypeError):
            if column.key == "temperature":  # it may not be needed, and is refused where it is
                columns.append(replace(column, values=np.full(np.shape(arrays[label]), np.nan)))
                continue
            raise InputError(f"{show(label)} is not an array of real numbers. Give one.") from None
        names = [f"{column.key}_{axes}" for axes in mandel.NAMES]
        if values.ndim == 2 and values.shape[1] == 6 and names[0] in vocabulary:
            columns += [replace(column, key=n, label=n, values=values[:, i]) for i, n in enumerate(names)]
        else:
            columns.append(replace(column, values=values[:, 0] if values.shape[1:] == (1,) else values))
    shapes = {column.label: column.values.shape for column in columns if column.key}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"the columns have the shapes {shapes}. Give flat arrays of one length.")
    return Table(name_of(arrays), columns, selection, unsuitable=absent)
