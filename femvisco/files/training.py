"""Checkpoints of a training."""

import hashlib
import io
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from femvisco import __version__, limits
from femvisco.console import echo, warn
from femvisco.errors import InputError, located
from femvisco.files.ledger import free_name
from femvisco.files.schema import FORMAT, require_format
from femvisco.files.storage import read_bytes, write_file
from femvisco.learn.data import Dataset

_AFRESH = "Leave out --resume to start afresh."


def checkpoint_of(output: Path) -> Path:
    """Where the training of a law keeps its checkpoint."""
    return output.with_name(f"{output.name}.checkpoint")


def fingerprint(datasets: Sequence[Dataset]) -> str:
    """A digest by which a checkpoint knows its data again."""
    digest = hashlib.sha256()
    for data in datasets:
        for values in (data.t, data.strain, data.strain_rate, data.stress):
            digest.update(values.tobytes())
    return digest.hexdigest()[:16]


def write_checkpoint(path: Path, settings: Mapping[str, Any], stages: Mapping[str, Any]) -> None:
    """Write atomically what a `Loop` has done, and with which settings."""
    content = io.BytesIO()
    torch.save({"format": FORMAT, "version": __version__, "settings": settings, "stages": stages}, content)
    write_file(path, content.getvalue(), result=True)


def read_checkpoint(path: Path, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The stages in a checkpoint and all its settings, if those include `settings`. No code in it is run."""
    with located(path):
        content = read_bytes(path, limits.DATASET_BYTES)
        try:
            saved = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
            require_format(saved["format"])
            before, stages = dict(saved["settings"]), dict(saved["stages"])
        except InputError:
            raise
        except (RuntimeError, pickle.UnpicklingError, EOFError, OSError, LookupError, TypeError, ValueError):
            raise InputError(f"this is not a whole checkpoint of a training. {_AFRESH}") from None
        for key, value in settings.items():
            if before.get(key) != value:
                cause = "other data or another material" if key == "data" else f"the {key} {before.get(key)}"
                raise InputError(f"that training had {cause}. Repeat its command to resume it. {_AFRESH}")
        return stages, before


def open_checkpoint(output: Path, settings: Mapping[str, Any], resume: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """What `read_checkpoint` gives for the training of `output`, or nothing if that starts afresh."""
    if output.suffix != ".pt":
        raise InputError(f"{output}: a learned law is a .pt file. Give a name such as {output.stem}.pt.")
    checkpoint = checkpoint_of(output)
    if resume and checkpoint.exists():
        found = read_checkpoint(checkpoint, settings)
        echo(f"Resuming from {checkpoint}.")
        return found
    if resume:  # so that a queued job can carry the flag from its first start
        echo(f"There is no checkpoint {checkpoint}, so training starts afresh.")
    elif checkpoint.exists():  # a forgotten flag must not cost hours of work
        kept = free_name(checkpoint.parent, f"{checkpoint.name}.old")
        checkpoint.rename(kept)
        warn(
            f"starting afresh. To go on with the interrupted training, stop this one, rename "
            f"{kept} to {checkpoint.name} and add --resume."
        )
    return {}, {}
