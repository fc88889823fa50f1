"""The segmentation of an image: which phase each of its values belongs to."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import InputError

_NUMBER = r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})?\s*\.\.\s*({_NUMBER})?\s*|\s*({_NUMBER})\s*[-–]\s*({_NUMBER})\s*")
_LISTED = 20


def segment(values: Array, keys: Sequence[str]) -> Array:
    """For each value, the index of the key that it matches.

    A key is a whole number, or a range such as "0..127", "0-127" or "128..", with both ends included. Where one range
    ends at the value at which the next starts, that value belongs to the upper one.
    """
    present = np.unique(np.concatenate([np.unique(plane) for plane in values]))
    shown = ", ".join(f"{value:.12g}" for value in present[:_LISTED].tolist())
    listing = f"The image's labels: {shown}."
    if len(present) > _LISTED or (present != np.round(present)).any():
        low, high = float(present[0]), float(present[-1])
        middle = float(f"{(low + high) / 2:.3g}")
        listing = (
            f"The image has {len(present):,} values from {low:.12g} to {high:.12g}. If they are grey values, give "
            f'ranges of them as phases, such as "..{middle:g}" and "{middle:g}..".'
        )
    bounds = np.array([_bounds(key, listing) for key in keys]).reshape(-1, 2)
    if values.dtype.kind == "f":  # round the bounds as the image's values are rounded, so that 0.1 matches 0.1
        bounds = bounds.astype(values.dtype)
    order = np.lexsort((bounds[:, 1], bounds[:, 0]))
    for lower, upper in itertools.pairwise(order):
        if bounds[upper, 0] < bounds[lower, 1] or bounds[upper, 0] == bounds[lower, 0]:
            raise InputError(f'phases: "{keys[lower]}" and "{keys[upper]}" overlap. Give each value one material.')
    owner = np.full(len(present), -1, np.min_scalar_type(-len(keys) - 1))
    for number in order:
        first, end = np.searchsorted(present, bounds[number, 0]), np.searchsorted(present, bounds[number, 1], "right")
        owner[first:end] = number
    if (owner < 0).any():
        value = present[owner < 0][0].item()
        raise InputError(f'phases: the label {value:.12g} has no material. Give it one, or "void". {listing}')
    if len(unused := np.setdiff1d(np.arange(len(keys)), owner)):
        raise InputError(f'phases: "{keys[unused[0]]}" has a material but is not a label. Remove it. {listing}')
    return np.array([owner[np.searchsorted(present, plane)] for plane in values])


def _bounds(key: str, listing: str) -> tuple[float, float]:
    """The lowest and the highest value of a key. `listing` describes the image's values for an error message."""
    if re.fullmatch(_NUMBER, key):
        return float(key), float(key)
    if not (match := _RANGE.fullmatch(key)):
        raise InputError(f'phases: "{key}" has a material but is not a label, nor a range such as "0..127". {listing}')
    low, high = float(match[1] or match[3] or "-inf"), float(match[2] or match[4] or "inf")
    if low > high:
        raise InputError(f'phases: the range "{key}" is empty. Write its lower end first.')
    return low, high
