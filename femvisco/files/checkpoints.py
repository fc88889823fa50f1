"""Checkpoints that survive a kill at any moment, and that any number of ranks can read.

Each rank writes the rows of its cells to a file of its own, in a new folder. Only when all have
succeeded does the first rank replace ``checkpoint.json``, which names that folder, and drop the old one.
"""

import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from femvisco import limits
from femvisco.arrays import Array
from femvisco.errors import InputError, located
from femvisco.files.ledger import set_aside
from femvisco.files.schema import FORMAT, require_format
from femvisco.files.storage import read_bytes, write_file, writing
from femvisco.parallel import on_all, on_root, world

MANIFEST = "checkpoint.json"
_FOLDERS = ("checkpoint-a", "checkpoint-b")
_DAMAGED = "the checkpoint is damaged. Restore it from a copy, or run again without --resume."


def write_checkpoint(folder: Path, facts: dict[str, Any], cells: Array, arrays: dict[str, Array]) -> None:
    """Store plain `facts`, and arrays with a row for each of this rank's `cells`, by their original numbers."""
    comm, previous = world(), on_root(lambda: _own_manifest(folder).get("data"))
    data = folder / _FOLDERS[previous == _FOLDERS[0]]

    def make_room() -> None:
        _remove_shares(data)
        shares = (data / f"{rank}.npz" for rank in range(comm.size))
        for path in (data, *shares, *([] if previous else [folder / MANIFEST])):
            if path.is_file():
                set_aside(path)

    def write_share() -> None:
        with writing(data):
            data.mkdir(exist_ok=True)
            with (data / f"{comm.rank}.npz").open("wb") as file:
                np.savez(file, cells=cells, **arrays)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())

    on_root(make_room)
    try:
        on_all(write_share)
    except Exception:
        with suppress(OSError):  # leave room on a full disk
            (data / f"{comm.rank}.npz").unlink()
            data.rmdir()
        raise
    manifest = {"format": FORMAT, "data": data.name, "shares": comm.size, **facts}
    write_file(folder / MANIFEST, json.dumps(manifest, indent=1), result=True)
    if previous:
        on_root(lambda: _remove_shares(folder / previous))


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The facts of the checkpoint in `folder`, if there is one."""
    if not (folder / MANIFEST).exists():
        return None
    with located(folder / MANIFEST):
        try:
            manifest = dict(json.loads(read_bytes(folder / MANIFEST, limits.CARD_BYTES)))
        except (ValueError, TypeError):
            raise InputError(_DAMAGED) from None
        require_format(manifest.get("format"))
        if manifest.get("data") not in _FOLDERS:
            raise InputError(_DAMAGED)
    return manifest


def read_rows(folder: Path, manifest: dict[str, Any], cells: Array) -> dict[str, Array]:
    """The stored rows of `cells`. One stored share is in memory at a time."""
    arrays: dict[str, Array] = {}

    def read_shares() -> None:
        found = 0
        for share in range(manifest["shares"]):
            path = folder / manifest["data"] / f"{share}.npz"
            try:
                with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                    _, mine, theirs = np.intersect1d(cells, stored["cells"], assume_unique=True, return_indices=True)
                    for name in set(stored) - {"cells"} if len(mine) or not arrays else ():
                        rows = stored[name]
                        arrays.setdefault(name, np.zeros((len(cells), rows.shape[1])))[mine] = rows[theirs]
            except (OSError, zipfile.BadZipFile, ValueError, KeyError, EOFError):
                raise InputError(f"{path}: {_DAMAGED}") from None
            found += len(mine)
        if found != len(cells):
            raise InputError(f"{folder / MANIFEST}: {_DAMAGED}")

    on_all(read_shares)
    return arrays


def checkpoint_files(folder: Path) -> list[Path]:
    """The files in `folder` that are of a checkpoint. The manifest is first, so that it is the first to go."""
    manifest = [folder / MANIFEST] if _own_manifest(folder) else []
    return [*manifest, *(path for name in _FOLDERS for path in _shares(folder / name))]


def _own_manifest(folder: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_manifest(folder) or {}
    return {}


def _shares(data: Path) -> list[Path]:
    """A share opens with the array ``cells``, even if a kill cut it short."""

    def is_share(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(39)[30:] in (b"cells.npy", b"")

    return [path for path in data.glob("*.npz") if path.stem.isdigit() and is_share(path)]


def _remove_shares(data: Path) -> None:
    shares = _shares(data)
    for path in shares:
        path.unlink()
    if shares and not any(data.iterdir()):
        data.rmdir()
