"""Writing tables. They are in UTF-8, with commas, one header line, and numbers that are not rounded."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from femvisco.arrays import Array
from femvisco.files.storage import PathLike, replacing
from femvisco.parallel import on_root


def header_line(names: Iterable[str]) -> str:
    """The header of a CSV file, with its line end. Names are escaped, so none can add a column, a row or a formula."""
    plain = ("".join(c if c.isprintable() else " " for c in name) for name in names)
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(
        f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in plain
    )
    return line.getvalue()


def write_table(path: PathLike, columns: Mapping[str, Array]) -> None:
    """Write columns of equal length. All MPI ranks call this, and the first one writes the file atomically."""

    def write() -> None:
        with replacing(Path(path)) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            file.write(header_line(columns))
            for row in np.column_stack(list(columns.values())):
                file.write(",".join(map(repr, row.tolist())) + "\n")

    on_root(write)
