"""A record of the files that femvisco wrote, so that it never replaces one that a user wrote or edited.

The record lies in the user's cache, and holds a hash of each file's contents under a hash of its path. If it is lost,
the only harm is one more copy. The results of a run are listed in its own ``summary.json`` instead.
"""

import hashlib
import itertools
import os
from contextlib import suppress
from pathlib import Path

from femvisco.console import warn
from femvisco.places import cache_folder


def note_written(path: Path) -> None:
    """Record that femvisco wrote what `path` now holds."""
    with suppress(OSError):
        _entry(path).parent.mkdir(parents=True, exist_ok=True)
        _entry(path).write_text(_contents(path))


def keep_if_foreign(path: Path) -> None:
    """Move `path` aside, unless it is absent or holds what femvisco last wrote there."""
    with suppress(OSError):
        if not path.is_file() or _entry(path).read_text() == _contents(path):
            return
    set_aside(path)


def set_aside(path: Path) -> None:
    """Give a user's file a name that is free, and say so."""
    copy = free_name(path.parent, f"{path.name}.bak")
    path.rename(copy)
    warn(f"{path} was written or edited by someone else, so it is kept as {copy.name}.")


def free_name(folder: Path, name: str) -> Path:
    """`name` in `folder`, or else the first of name2, name3, … that nothing has."""
    names = itertools.chain([name], (f"{name}{number}" for number in itertools.count(2)))
    return next(folder / each for each in names if not os.path.lexists(folder / each))


def _entry(path: Path) -> Path:
    return cache_folder() / "written" / hashlib.sha256(os.fsencode(path.parent.resolve() / path.name)).hexdigest()[:32]


def _contents(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
