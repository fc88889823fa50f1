"""Datasets as ``.npz`` files."""

from pathlib import Path

import numpy as np

from femvisco import limits
from femvisco.errors import InputError, located
from femvisco.file_format import FORMAT, require_format
from femvisco.files.storage import replacing, require_file
from femvisco.learn.data import Dataset
from femvisco.parallel import on_root

_ARRAYS = ("t", "strain", "strain_rate", "stress")


def read_dataset(path: Path) -> Dataset:
    """Read and check the arrays ``t``, ``strain``, ``strain_rate`` and ``stress``."""
    with located(path):
        require_file(path, limits.DATASET_BYTES)
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                if "format" in archive:
                    require_format(archive["format"].tolist())
                arrays = {name: archive[name] for name in _ARRAYS if name in archive}
                origin = str(archive["origin"]) if "origin" in archive else ""
                linear = "linear" in archive and archive["linear"].tolist() is True
        except InputError:
            raise
        except Exception:  # for a damaged file, zipfile and its decoders raise many kinds of errors
            raise InputError("this is not a complete .npz archive of numbers. Make or copy it again.") from None
        for name in _ARRAYS:
            if name not in arrays or arrays[name].dtype.kind not in "fiu":
                raise InputError(f"it has no array of real numbers named {name}. Give {', '.join(_ARRAYS)}.")
        return Dataset(*(arrays[name].astype(float) for name in _ARRAYS), origin=origin, linear=linear)


def write_dataset(data: Dataset, path: Path) -> None:
    """Write a dataset atomically, from the first rank."""

    def write() -> None:
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, format=FORMAT, **{name: getattr(data, name) for name in ("origin", "linear", *_ARRAYS)})

    on_root(write)
