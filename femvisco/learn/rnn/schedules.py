"""The recipes, which say which losses are minimized, and the schedules, which say how."""

from dataclasses import dataclass
from typing import NamedTuple


class Stage(NamedTuple):
    """One loss, with the paper's number of epochs and batch size, and the peak learning rate of the fast schedule."""

    loss: str
    epochs: int
    batch_size: int
    learning_rate: float = 1e-2


# The paper's recipe D is recipe C applied to a graded cell.
RECIPES = {
    "a": (Stage("inaccessible", 1500, 50),),
    "b": (Stage("inaccessible", 1500, 40), Stage("accessible", 1000, 40, learning_rate=2e-3)),
    "c": (Stage("accessible", 3000, 50),),
}


@dataclass(frozen=True)
class Schedule:
    """How the networks are trained.

    Attributes:
        fast: True uses SOAP on small batches. False uses Adam with the paper's epochs and batches.
        euler: True uses forward Euler at the time step of the data. False uses a second-order scheme on a coarse grid.
        warm: True starts the networks as a linear law with memory. False starts them from random weights.
        batches: The number of batches in each stage, if it should differ from the default.
        width: The number of units in each of the three hidden layers.
    """

    fast: bool = True
    euler: bool = False
    warm: bool = True
    batches: int | None = None
    width: int = 100


SCHEDULES = {
    "fast": Schedule(),
    "cold": Schedule(warm=False),
    "euler": Schedule(euler=True),
    "paper": Schedule(fast=False, euler=True, warm=False),
}
