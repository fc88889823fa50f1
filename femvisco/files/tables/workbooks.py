"""Reading the cells of .xlsx, .xls and .ods workbooks, as a spreadsheet shows them but without rounding.

A cell that shows 1.25% holds 0.0125. Below a name such as "Strain [%]" it would be misread by a factor of 100, so each
reader here also reads the formats of the cells.
"""

import io
import re
import warnings
import zipfile
from xml.etree import ElementTree

from femvisco import limits
from femvisco.errors import InputError

type Sheets = dict[str, list[list[str]]]

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TABLE, _OFFICE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office"))
_ROWS, _COLUMNS = 2**20, 2**14  # the most that a sheet can have


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def read_workbook(data: bytes) -> Sheets:
    """Read the rows of each sheet. Empty rows at the top are kept, so that the rows keep their numbers."""
    try:
        if data.startswith(_OLE):
            return _xls(data)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > limits.TABLE_BYTES:
                raise InputError(
                    f"this workbook unpacks to {size / 2**20:,.0f} MiB, over the limit of "
                    f"{limits.TABLE_BYTES / 2**20:,.0f} MiB for a table. Save fewer rows."
                )
            return _ods(archive) if "content.xml" in archive.namelist() else _xlsx(data)
    except InputError:
        raise
    except Exception:  # the libraries raise many kinds of error for a damaged file
        raise InputError("this is not a complete .xlsx, .xls or .ods workbook. Save it as .xlsx or .csv.") from None


def _shown(value: object, number_format: str) -> str:
    """The text of a cell. A number that is formatted as a percentage is multiplied by 100, and gets its sign."""
    if (
        isinstance(value, int | float)
        and "%" in number_format
        and "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format)
    ):
        return f"{100 * value!r}%"
    return "" if value is None else str(value).removesuffix(".0" if isinstance(value, float) else "")


def _xlsx(data: bytes) -> Sheets:
    import openpyxl

    sheets = {}
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
            sheets[sheet.title] = [[_shown(c.value, c.number_format or "") for c in row] for row in sheet.iter_rows()]
    return sheets


def _xls(data: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    styles = {i: book.format_map[x.format_key].format_str or "" for i, x in enumerate(book.xf_list)}

    def text(cell: xlrd.sheet.Cell) -> str:
        if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_DATE, xlrd.XL_CELL_BOOLEAN):  # all are stored as numbers
            return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else repr(cell)
        return _shown(cell.value, styles.get(cell.xf_index, ""))

    return {sheet.name: [list(map(text, row)) for row in sheet.get_rows()] for sheet in book.sheets()}


def _ods(archive: zipfile.ZipFile) -> Sheets:
    """Read an .ods file (OpenDocument 1.3, part 3, section 9.1). Repeated rows and cells are stored with a count."""
    sheets: Sheets = {}
    rows: list[list[str]] = []
    size = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            cells: list[str] = []
            for cell in element:
                count = min(int(cell.get(f"{_TABLE}number-columns-repeated", 1)), _COLUMNS - len(cells))
                cells += [_ods_text(cell)] * count
            while cells and not cells[-1]:
                cells.pop()
            count = min(int(element.get(f"{_TABLE}number-rows-repeated", 1)), _ROWS - len(rows))
            size += count * len("\t".join(cells))
            if size > limits.TABLE_BYTES:
                raise InputError("with its repeated cells, this workbook is over the size limit. Save fewer rows.")
            rows += [cells] * count
            element.clear()
        elif element.tag == f"{_TABLE}table":
            while rows and not rows[-1]:
                rows.pop()
            sheets[element.get(f"{_TABLE}name", "")], rows = rows, []
    return sheets


def _ods_text(cell: ElementTree.Element) -> str:
    kind = cell.get(f"{_OFFICE}value-type")
    text = " ".join("".join(part.itertext()) for part in cell if part.tag.endswith("}p"))
    if kind in ("float", "percentage") and not re.match(r"#[A-Z]|Err:", text):
        return _shown(float(cell.attrib[f"{_OFFICE}value"]), "%" if kind == "percentage" else "")
    return text
