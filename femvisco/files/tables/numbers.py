"""Reading numbers in the forms in which people and programs write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.files.schema import show

_SPACES = "\u00a0\u202f\u2009'’ "  # these may separate thousands
_PLAIN = str.maketrans("−–dD", "--ee", _SPACES + "%")


def _spelling(mark: str, thousands: str) -> re.Pattern[str]:
    """The pattern of a number that has this decimal `mark`, and perhaps this separator of `thousands`."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[-+−–]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[eEdD][-+−–]?\d+)?(?:\s?%)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_NO_VALUE = re.compile(r"[-–—]*|[-+]?(?:nan|inf|infinity|∞)|n[./]?a\.?|#[A-Z/0]+[!?]?", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def is_missing(cell: str) -> bool:
    """Whether the cell stands for a missing value: it is empty, or holds a dash, NaN, #DIV/0! or the like."""
    return bool(_NO_VALUE.fullmatch(cell))


def decimal_mark(
    columns: Sequence[Sequence[str]], lines: Iterable[int], separator: str, warn: Callable[[str], None]
) -> str:
    """Find the decimal mark of the cells in `columns`. A number such as 1,234 is refused if it remains ambiguous."""
    present = {mark for text in map("".join, columns) for mark in _SPELLINGS if mark in text}
    if "," not in present:
        return "."
    certain: dict[str, tuple[int, str]] = {}  # for each mark, a cell in which it can only be the decimal mark
    doubtful: dict[str, list[tuple[int, str]]] = {}  # the cells in which it could also separate thousands
    grouped = False  # whether a cell has both marks, as 1,234.5 does
    for line, cell in (pair for cells in columns for pair in zip(lines, cells, strict=True)):
        marks = [mark for mark in _SPELLINGS if mark in cell]
        valid = [mark for mark, spelling in _SPELLINGS.items() if marks and spelling.fullmatch(cell)]
        if len(valid) == 2:
            doubtful.setdefault(marks[0], []).append((line, cell))
        elif valid:
            if present == set(valid):  # no other cell can contradict it
                return valid[0]
            certain.setdefault(valid[0], (line, cell))
            grouped |= _OTHER[valid[0]] in cell
    if len(certain) == 2:
        (first_line, first), (line, cell) = sorted(certain.values())
        raise InputError(
            f"line {line}: {show(cell)} has a different decimal mark from {show(first)} on line {first_line}. "
            "Use the same decimal mark in all numbers."
        )
    mark = next(iter(certain), "," if separator == ";" and "." not in doubtful else ".")
    if _OTHER[mark] in doubtful and not grouped:
        (line, cell), *others = doubtful[_OTHER[mark]]
        # A program writes all numbers with the same decimal mark, so many such cells have thousands separators.
        # One or two such cells may have been typed by hand.
        if certain and separator and len(others) > 1:
            warn(f"line {line}: {show(cell)} is read as {re.sub('[.,]', '', cell)}. The same goes for similar cells.")
            return mark
        raise InputError(
            f"line {line}: {show(cell)} may be {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. "
            "Save the table with decimal points and without thousands separators."
        )
    return mark


def parse(cells: Sequence[str], mark: str) -> Array:
    """The values of the cells, with NaN for a cell that is not a number. A percent sign is ignored."""
    text = "".join(cells)
    if "_" not in text and _OTHER[mark] not in text:
        with suppress(ValueError):
            is_plain = mark == "." and all(cells)
            return np.fromiter(map(float, cells if is_plain else (x.replace(",", ".") or "nan" for x in cells)), float)
    spelling, plain = _SPELLINGS[mark], _PLAIN | str.maketrans(mark, ".", _OTHER[mark])
    return np.array([float(cell.translate(plain)) if spelling.fullmatch(cell) else np.nan for cell in cells])
