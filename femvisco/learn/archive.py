"""A trained module as a law whose file can outlive TorchScript."""

import base64
import io
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from femvisco.arrays import Array
from femvisco.laws.interface import TrainingRange
from femvisco.laws.torchscript import TorchScriptLaw
from femvisco.learn.data import Dataset


@dataclass(frozen=True)
class Learned:
    """What a trainer hands back.

    Attributes:
        module: Scriptable, with ``components``, ``state_size``, ``stress`` and ``rate``.
        architecture: Plain data that, with the module's ``state_dict``, are enough to rebuild it.
        details: More plain data for the archive.
        remarks: Lines for the user, printed before the errors.
    """

    module: torch.nn.Module
    architecture: Mapping[str, Any]
    details: Mapping[str, Any] = field(default_factory=dict)
    remarks: Sequence[str] = ()


def as_law(learned: Learned, trained: TrainingRange | None) -> TorchScriptLaw:
    """Script the module, and describe it in plain data."""
    module = learned.module.cpu().requires_grad_(False)
    metadata = {
        "architecture": dict(learned.architecture),
        "training_range": trained and {name: np.array(value).tolist() for name, value in vars(trained).items()},
        **learned.details,
        "weights": {name: _encode(tensor.numpy()) for name, tensor in module.state_dict().items()},
    }
    return TorchScriptLaw.from_bytes(_without_source_paths(TorchScriptLaw(module, metadata).to_bytes()))


def range_of(training: Sequence[Dataset], *, linear: bool) -> TrainingRange:
    """What a law saw in its data. A `linear` law of a material that is known to be linear holds at any amplitude."""
    times = min(float(np.quantile(np.diff(data.t), 0.01)) for data in training), max(np.ptp(x.t) for x in training)
    sound = ("strain", "strain_rate") if linear and all(data.linear for data in training) else ()
    return TrainingRange(_bounds(training, "strain"), _bounds(training, "strain_rate"), times, sound)


def weights(metadata: Mapping[str, Any]) -> dict[str, Array]:
    """The arrays of the module's ``state_dict``, from the plain data."""
    return {
        name: np.frombuffer(base64.b64decode(entry["base64"]), entry["dtype"]).reshape(entry["shape"]).copy()
        for name, entry in metadata["weights"].items()
    }


def _encode(values: Array) -> dict[str, Any]:
    return {
        "dtype": values.dtype.str,
        "shape": list(values.shape),
        "base64": base64.b64encode(values.tobytes()).decode(),
    }


def _bounds(datasets: Sequence[Dataset], name: str) -> Array:
    """The lowest and highest value of each component. Every history starts from rest, so 0 is inside."""
    values = [getattr(data, name) for data in datasets]
    lowest = np.min([x.min(axis=(0, 1), initial=0.0) for x in values], axis=0)
    return np.array([lowest, np.max([x.max(axis=(0, 1), initial=0.0) for x in values], axis=0)])


def _without_source_paths(archive: bytes) -> bytes:
    """Drop TorchScript's debugging records, which name folders of the machine that trained the law."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            if not name.endswith(".debug_pkl"):
                new.writestr(name, old.read(name))
    return result.getvalue()
