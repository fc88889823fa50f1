"""The choice of the values of its parameters at which a family gets its members, and of those that check it."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from femvisco.laws.families.family import Ranges, grid_of

type Values = Mapping[str, float]
type Nodes = dict[str, list[float]]

_STEPS = (0.7548776662466927, 0.5698402909980532, 0.4301597090019468)  # of a sequence that fills a cube evenly


def choose_nodes(
    ranges: Ranges, error: Callable[[Values, Values, Values, float], float], tolerance: float, most: int
) -> Nodes:
    """Halve the worst interval of any parameter, until the errors of all parameters add up to at most `tolerance`.

    Each interval is tried in its middle, with the other parameters at all ends of their ranges.

    Args:
        ranges: The parameters.
        error: For three sets of values and a share w, the error of (1 − w) × the first + w × the last as the middle.
        tolerance: The error to aim for.
        most: The largest number of members.
    """

    def tried(name: str, low: float, high: float) -> tuple[float, float]:
        middle = math.sqrt(low * high) if high > 4 * low > 0 else (low + high) / 2
        others = {other: bounds for other, bounds in ranges.items() if other != name}
        corners = ({name: 0.0} | corner for corner in grid_of(others))
        triples = ([corner | {name: x} for x in (low, middle, high)] for corner in corners)
        return max(error(a, b, c, (middle - low) / (high - low)) for a, b, c in triples), middle

    intervals = {name: {bounds: tried(name, *bounds)} for name, bounds in ranges.items()}
    while intervals and sum(max(own.values())[0] for own in intervals.values()) > tolerance:
        counts = {name: len(own) + 1 for name, own in intervals.items()}
        name = max(intervals, key=lambda name: max(intervals[name].values())[0] * counts[name])
        if math.prod(counts.values()) // counts[name] * (counts[name] + 1) > most:
            break
        low, high = max(intervals[name], key=intervals[name].__getitem__)
        middle = intervals[name].pop((low, high))[1]
        intervals[name] |= {half: tried(name, *half) for half in ((low, middle), (middle, high))}
    return {name: sorted({x for bounds in own for x in bounds}) for name, own in intervals.items()}


def unseen_values(nodes: Nodes, count: int) -> list[dict[str, float]]:
    """Values that had no part in the choice of the nodes. Each lies well between them, where the error is largest."""
    rows = []
    for number in range(count):
        row = {}
        for axis, ((name, own), step) in enumerate(zip(nodes.items(), _STEPS, strict=False)):
            place = ((number + 0.5) / count + axis * number * step) % 1
            position = int(place * (len(own) - 1)) + 0.5 + (-1) ** number * (0.04 + 0.1 * (number * step % 1))
            row[name] = float(np.interp(position, np.arange(len(own)), own))
        rows.append(row)
    return rows
