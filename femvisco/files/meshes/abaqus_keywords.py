"""The syntax of Abaqus input files: keywords, their parameters and their data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from femvisco import limits
from femvisco.errors import InputError, located
from femvisco.files.schema import relative_path
from femvisco.files.storage import decode, read_bytes

_MORE_PARAMETERS = re.compile(r"[a-z ]+=|(generate|internal|unsorted)\s*(,|$)", re.I)


@dataclass(frozen=True, eq=False)
class Keyword:
    """A keyword line with the data lines below it.

    Attributes:
        name: The keyword in lower case and without spaces. The keys of `parameters` have the same form.
        place: The line and the keyword as it was typed, for messages.
    """

    name: str
    parameters: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)

    def required(self, parameter: str) -> str:
        """Return the value of a required parameter."""
        if not self.parameters.get(parameter):
            raise InputError(f"the parameter {parameter}= is missing. Add it.")
        return self.parameters[parameter]


def fields(line: str) -> list[str]:
    """Split a line at the commas that are outside quotes. Remove the quotes, and any empty entries at the end."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [entry.strip() for entry in line.split(",")]
    return [entry.replace('"', "").strip() for entry in re.split(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)', line)]


def read_keywords(path: Path) -> tuple[list[Keyword], list[Path]]:
    """Read the keywords of a file and of the files that it includes. Return them, and the included files."""
    keywords: list[Keyword] = []
    included: list[Path] = []

    def read(file: Path, depth: int) -> None:
        for number, line in _lines(file):
            if not line.startswith("*"):
                if keywords:
                    keywords[-1].lines.append(line)
                continue
            typed, *given = fields(line)
            parameters = {_plain(key): value.strip() for key, _, value in (entry.partition("=") for entry in given)}
            place = f"line {number}: {typed[:40]}"
            keyword = Keyword(_plain(typed[1:]), parameters, f"{file.name}: {place}" if depth else place)
            if keyword.name != "include":
                keywords.append(keyword)
            if keyword.name == "include" or (keyword.name in ("node", "element") and "input" in parameters):
                with located(place):
                    if depth >= limits.CARD_NESTING:
                        raise InputError("a file seems to include itself. Remove this line.")
                    # Abaqus looks in the folder of the job, and other programs beside the including file.
                    options = [relative_path(keyword.required("input"), x.parent) for x in (path, file)]
                    included.append(next(filter(Path.is_file, options), options[0]))
                    with located(included[-1].name):
                        read(included[-1], depth + 1)

    read(path, 0)
    return keywords, included


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, without comments. A keyword line that ends in a comma may continue in the next."""
    start, held = 0, ""
    for number, line in enumerate(map(str.strip, decode(read_bytes(path, limits.MESH_BYTES)).split("\n")), start=1):
        if not line or line.startswith("**"):
            continue
        if held.startswith("*") and held.endswith(",") and _MORE_PARAMETERS.match(line):
            held += line
            continue
        if held:
            yield start, held
        start, held = number, line
    if held:
        yield start, held


def _plain(word: str) -> str:
    return "".join(word.split()).casefold()
