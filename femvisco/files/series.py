"""Rows that a run produces step by step, kept in a CSV file or, without a folder, in memory."""

from pathlib import Path

import numpy as np

from femvisco.arrays import Array
from femvisco.files.logs import Log
from femvisco.files.tables import header_line
from femvisco.parallel import is_root, on_root
from femvisco.results import Series

_MOST_BYTES = 2**27  # of a file whose rows a result holds in memory


class SeriesWriter:
    """All ranks call its methods with the same rows."""

    def __init__(self, names: list[str], path: Path | None) -> None:
        self._rows: list[Array] = []
        self.log = Log(path) if path else None
        self.series = Series(names, path or self._rows)

    def begin(self) -> None:
        """Start with the header alone."""
        if self.log:
            self.log.begin(header_line(self.series.names))

    def append(self, rows: Array, *, durably: bool = False) -> None:
        """Add rows whose first column is the time."""
        if self.log is None:
            self._rows.append(rows)
            return
        # Fifteen digits hide the rounding of k × step; seventeen lose nothing. Adding 0 turns -0 into 0.
        line = "%.15g" + ",%r" * (rows.shape[1] - 1) + "\n"
        self.log.append(
            "".join(line % tuple(row) for row in (rows + 0.0).tolist()) if is_root() else "", durably=durably
        )

    def finished(self) -> Series:
        """The rows so far, which a later run in the same folder cannot change."""
        if self.log is None or not self.log.length:
            return Series(self.series.names, list(self._rows))
        path = self.log.path
        if self.log.length > _MOST_BYTES:
            return Series(self.series.names, path, on_root(lambda: path.stat().st_mtime_ns))
        return Series(self.series.names, [on_root(lambda: np.column_stack(list(self.series.columns.values())))])
