"""Passive laws, which are stable for any weights. Linear laws are fitted first, and then networks if needed."""

from femvisco.learn.passive.search import train_passive

__all__ = ["train_passive"]
