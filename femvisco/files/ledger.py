"""A record of the files that femvisco wrote, so that it never replaces one that a user wrote or edited.

The record is in the user's cache folder. For each file it has a hash of the contents, named after a hash of the path.
If the record is lost, femvisco only keeps one backup too many. The results of a run are not in the record, since the
``summary.json`` of the run lists them.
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
        _entry(path).write_text(_content_hash(path))


def keep_if_foreign(path: Path) -> None:
    """Rename the file at `path` as a backup, unless it holds what femvisco last wrote there."""
    with suppress(OSError):
        if not path.is_file() or _entry(path).read_text() == _content_hash(path):
            return
    set_aside(path)


def set_aside(path: Path) -> None:
    """Rename a user's file as a backup, with a name that is not in use, and warn the user."""
    copy = free_name(path.parent, f"{path.name}.bak")
    path.rename(copy)
    warn(f"{path} was edited or was not written by femvisco, so it is kept as {copy.name}.")


def free_name(folder: Path, name: str) -> Path:
    """Return the first of `name`, name2, name3, … that does not exist in `folder`."""
    names = itertools.chain([name], (f"{name}{number}" for number in itertools.count(2)))
    return next(folder / each for each in names if not os.path.lexists(folder / each))


def _entry(path: Path) -> Path:
    return cache_folder() / "written" / hashlib.sha256(os.fsencode(path.parent.resolve() / path.name)).hexdigest()[:32]


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
