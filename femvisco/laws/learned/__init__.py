"""Compiled steps for the modules that femvisco trains. They use only a module's plain data, and need no torch."""

from collections.abc import Mapping
from typing import Any

from femvisco.arrays import Array
from femvisco.laws.interface import Law


def compiled_law(architecture: Mapping[str, Any], weights: Mapping[str, Array]) -> Law | None:
    """Make the law of a module from its `architecture` and ``state_dict``. Returns None if its kind is not known."""
    match architecture.get("kind", "rnn"):  # the paper's networks have no entry "kind"
        case "reduced-cell":
            from femvisco.laws.learned.reduced import ReducedCell
            from femvisco.laws.learned.reduced_step import ReducedLaw

            return ReducedLaw(ReducedCell.from_arrays(architecture["components"], weights))
        case "passive-network":
            from femvisco.laws.learned.network import NetworkLaw

            return NetworkLaw(architecture, weights)
        case "rnn":
            from femvisco.laws.learned.perceptron import PerceptronLaw

            return PerceptronLaw(weights)
    return None
