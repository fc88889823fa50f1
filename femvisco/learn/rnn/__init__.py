"""The paper's recurrent neural network: two SELU networks, the paper's two losses, and a fast training schedule."""

from femvisco.learn.rnn.network import rebuild
from femvisco.learn.rnn.schedules import RECIPES, SCHEDULES, Schedule
from femvisco.learn.rnn.trainer import train_rnn

__all__ = ["RECIPES", "SCHEDULES", "Schedule", "rebuild", "train_rnn"]
