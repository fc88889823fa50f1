"""The user's options for reading a table, for the cases in which the file alone is not enough."""

import itertools
import json
import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from femvisco.errors import InputError


@dataclass(frozen=True)
class Selection:
    """The options ``--column``, ``--table``, ``--area`` and ``--length``.

    Attributes:
        columns: Maps a role, such as "strain" or "strain [%]", to the name or the number of its column.
        tables: The names or numbers of the sheets or steps to read. If it is empty, the suitable one is read.
        area: The specimen's cross-section, which turns a force into a stress.
        length: The specimen's gauge length, which turns an extension into a strain.
        in_case: Whether the options are keys of a load in a case. Messages then show keys instead of flags.
        prefix: The prefix that limits an option to this file, such as "creep.csv:". It is "" if there is only one file.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
    tables: Sequence[str | int] = ()
    area: float | str | None = None
    length: float | str | None = None
    in_case: bool = False
    prefix: str = ""

    @classmethod
    def of(
        cls,
        columns: Mapping[str, str | int] | None = None,
        table: str | int | Sequence[str | int] | None = None,
        area: float | str | None = None,
        length: float | str | None = None,
    ) -> "Selection":
        """Make a selection from the keyword arguments that all public functions share."""
        if columns is not None and not (
            isinstance(columns, Mapping) and all(isinstance(name, str | int) for name in columns.values())
        ):
            raise InputError('columns must map roles to names or numbers of columns, as in {"strain": "Gauge"}.')
        is_list = isinstance(table, Iterable) and not isinstance(table, str)
        tables: Any = () if table is None else table if is_list else [table]
        return cls(dict(columns or {}), tuple(tables), area, length)

    def for_files(self, sources: Sequence[object]) -> list["Selection"]:
        """The selection for each source. A role or table with a prefix such as "a.csv:" applies only to that file."""
        paths = [Path(source) if isinstance(source, str | os.PathLike) else None for source in sources]
        prefixes = [(f"{path}:", f"{path.name}:") if path else () for path in paths]
        all_prefixes = tuple(itertools.chain(*prefixes))

        def kept(text: Any, own: tuple[str, ...]) -> Any:
            """The text without its prefix, or None if it is for another file."""
            if not str(text).startswith(all_prefixes):
                return text
            return next((text.removeprefix(prefix) for prefix in own if text.startswith(prefix)), None)

        return [
            replace(
                self,
                columns={role: name for text, name in self.columns.items() if (role := kept(text, own)) is not None},
                tables=[name for text in self.tables if (name := kept(text, own)) is not None],
                prefix=own[0] if own and len(sources) > 1 else "",
            )
            for own in prefixes
        ]

    def option(self, name: str, value: str | int) -> str:
        """The text of the option ``table``, ``area`` or ``length`` with this value, for a message."""
        if self.in_case:
            return f"{'sheet' if name == 'table' else name} = {json.dumps(value, ensure_ascii=False)}"
        return f"--{name} {_quoted(self.prefix * (name == 'table') + str(value))}"

    def column_option(self, role: str, column: str | int = "NAME") -> str:
        """The text of the option that gives a column its role, for a message."""
        return self.column_options({role: column})

    def column_options(self, columns: Mapping[str, str | int]) -> str:
        if self.in_case:
            pairs = (f'"{role}" = {json.dumps(name, ensure_ascii=False)}' for role, name in columns.items())
            return f"column = {{ {', '.join(pairs)} }}"
        return " ".join(f"--column {_quoted(f'{self.prefix}{role}={name}')}" for role, name in columns.items())

    def flags(self) -> list[str]:
        """The options as they are typed on the command line."""
        sizes = [(name, size) for name, size in (("area", self.area), ("length", self.length)) if size is not None]
        options = [self.option(name, str(value)) for name, value in [*(("table", x) for x in self.tables), *sizes]]
        return [self.column_option(role, name) for role, name in self.columns.items()] + options


def _quoted(text: str) -> str:
    """Quote a text for the shell if it needs that. Double quotes are preferred, since every shell accepts them."""
    quoted = shlex.quote(text)
    return quoted if quoted == text or set(text) & set('"$`\\!') else f'"{text}"'
