"""Laws that are PyTorch modules. Those that femvisco trains have compiled steps, which need only their plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from femvisco.arrays import Array
from femvisco.laws.interface import Law
from femvisco.laws.linear.state_space import StateSpace, SystemLaw


def holds_phases(metadata: Mapping[str, Any]) -> bool:
    """Whether these are the metadata of a reduced cell with its phases' own laws, whose code may be a user's."""
    return isinstance(architecture := metadata.get("architecture"), Mapping) and "parts" in architecture


def compiled_law(architecture: Mapping[str, Any], weights: Mapping[str, Array]) -> Law | None:
    """Make the law of a module from its `architecture` and ``state_dict``. Returns None if its kind is not known."""
    match architecture.get("kind", "rnn"):  # the paper's networks have no entry "kind"
        case "passive-linear":
            spring, dashpot, drive = (weights[name] for name in ("spring", "dashpot", "drive"))
            modulus, rates = spring.T @ spring + drive.T @ drive, np.exp(weights["log_rates"])
            return SystemLaw(StateSpace(modulus, dashpot.T @ dashpot, rates, rates[:, None] * drive, drive.T))
        case "reduced-cell" if "parts" in architecture:
            from femvisco.laws.reduced.step import ReducedLaw
            from femvisco.laws.reduced.stored import cell_from

            return ReducedLaw(cell_from(architecture, weights))
        case "reduced-cell":
            from femvisco.laws.reduced.released import ReleasedLaw

            return ReleasedLaw(architecture["components"], weights)
        case "passive-network":
            from femvisco.laws.learned.network import FASTEST, SMOOTHING, STEEPEST, NetworkLaw

            limits = {"steepest": STEEPEST, "fastest": FASTEST, "smoothing": SMOOTHING}
            if all(architecture.get(name, value) == value for name, value in limits.items()):
                return NetworkLaw(architecture, weights)
        case "rnn":
            from femvisco.laws.learned.perceptron import PerceptronLaw

            return PerceptronLaw(weights)
    return None
