"""From a text file or a workbook to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from femvisco import limits
from femvisco.errors import InputError
from femvisco.files.storage import decode, read_bytes
from femvisco.files.tables.numbers import is_number

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a tie goes to the first
_SAMPLE = 200  # lines from each end that choose the separator
# A spreadsheet's #N/A is no comment, nor is the % that opens a row of units.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%(?![,;\t|])|!|//|```)\s*")
_REMARK = re.compile(r"^(\s*[-+.\d][^#!]*?)\s[#!](?![A-Z/0]+[!?]|N/A).*")
_IN_QUOTES = r'(?:[^"\n]|"")*+'
_BREAKS = rf"(?:\n(?![-+\d.,eE ]{{0,30}}?\d[,;\t|] *[-+.]?\d){_IN_QUOTES})"
_BROKEN_CELL = rf'(?<![^\n,;\t|])"{_IN_QUOTES}{_BREAKS}{{1,20}}"(?![^\n,;\t|])'
_PLAIN_PART = rf'(?:[^"\n]|"{_IN_QUOTES}")*+'
_BROKEN_ROW = re.compile(rf"^(?:{_PLAIN_PART}{_BROKEN_CELL})+[^\n]*", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Row(NamedTuple):
    """A row that is not empty. `text` is the line as it was typed, without a comment sign."""

    line: int
    cells: list[str]
    text: str = ""
    commented: bool = False

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def width(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))

    @property
    def is_all_numbers(self) -> bool:
        return self.numbers == self.width >= 2


def read_rows(path: Path) -> tuple[list[Row], str]:
    """The rows of a file, and their separator: a space for any white space, and none in a workbook."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(data), ""
    limits.require_memory(16 * len(data), "reading this table", "Save fewer rows.")
    text = decode(data).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not text, or it is damaged. Save the table as .csv or .xlsx.")
    lines = [(number, line) for number, line in enumerate(_joined(text).split("\n"), 1) if line.strip()]
    sample = lines if len(lines) <= 2 * _SAMPLE else lines[:_SAMPLE] + lines[-_SAMPLE:]
    separator = max(_SEPARATORS, key=lambda candidate: _fitness(sample, candidate))
    rows = (_split(number, line, separator) for number, line in lines)
    return [row for row in rows if any(row.cells)], separator


def _joined(text: str) -> str:
    """`text` with each quoted cell on one line. The line breaks move behind its row, so later rows keep their numbers.

    A stray quote must not swallow the rows below it, so no line of such a cell may look like a row of numbers.
    """

    def join(row: re.Match[str]) -> str:
        return row[0].replace("\n", " ") + "\n" * row[0].count("\n")

    return _BROKEN_ROW.sub(join, text) if '"' in text else text


def _split(number: int, line: str, separator: str) -> Row:
    if comment := _COMMENT.match(line):
        line = line[comment.end() :]
    elif "#" in line or "!" in line:
        line = _REMARK.sub(r"\1", line)
    if separator == " ":
        cells = [quoted or bare for quoted, bare in _WORD.findall(line)]
    elif '"' not in line:
        cells = line.split(separator)
    else:  # line by line, so that a stray quote cannot swallow the rows below it
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            raise InputError(f"line {number} is too long for a row of a table. Check the file.") from None
    return Row(number, [cell.strip() for cell in cells], line, bool(comment))


def _fitness(sample: list[tuple[int, str]], separator: str) -> float:
    """How much of the sample `separator` turns into rows of numbers."""
    score = 0.0
    for number, line in sample:
        row = _split(number, line[:10_000], separator)
        # In "0,5 100,2" the space separates columns, not thousands.
        numbers = sum(is_number(cell) and not (separator == "," and " " in cell.rstrip(" %")) for cell in row.cells)
        if numbers >= 2 and not row.commented:
            score += numbers / row.width
    return score


def _workbook_rows(data: bytes) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > limits.TABLE_BYTES:
            raise InputError(
                f"this workbook unpacks to {size / 2**20:,.0f} MiB, over the limit of "
                f"{limits.TABLE_BYTES / 2**20:,.0f} MiB for a table. Save fewer rows."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever zipfile and its XML parser raise
        raise InputError("this is not a whole .xlsx workbook. Save it again, as .xlsx or .csv.") from None
    tables = [title for title, rows in sheets.items() if any(row.numbers >= 2 for row in rows)]
    if len(tables) > 1:
        raise InputError(f"the sheets {', '.join(tables)} all hold tables. Save the one to read as a file of its own.")
    return sheets[tables[0]] if tables else []


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size
    rows = []
    for number, cells in enumerate(sheet.iter_rows(), 1):
        texts = [_cell_text(cell) for cell in cells]
        if any(texts):
            comment = texts[0] != "%" and _COMMENT.match(texts[0])
            texts[0] = texts[0][comment.end() :] if comment else texts[0]
            rows.append(Row(number, texts, " ".join(texts), bool(comment)))
    return rows


def _cell_text(cell: Any) -> str:
    """The cell as Excel shows it, but with every digit."""
    if type(cell.value) in (int, float) and "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", cell.number_format):
        return f"{100 * cell.value!r}%"
    return "" if cell.value is None else str(cell.value).strip()
