"""Which pieces of a periodic solid continue without end, and so can carry load."""

import numpy as np

from femvisco.arrays import Array


def join_pieces(count: int, pairs: Array, steps: Array) -> tuple[Array, Array]:
    """Group `count` pieces of a cell that touch each other's copies.

    A depth-first search goes from piece to piece, and records which copy of the cell it is in. If it reaches the same
    piece in two different copies, the group continues without end (it percolates).

    Args:
        count: The number of pieces.
        pairs: The pieces that touch, (pairs, 2).
        steps: For each pair, the whole periods from the cell of its first piece to that of the second.

    Returns:
        The group of each piece, numbered by its first piece; and whether that group is endless along each period.
    """
    links: dict[int, list[tuple[int, Array]]] = {}
    for row in np.unique(np.hstack([pairs, steps]), axis=0):
        links.setdefault(int(row[0]), []).append((int(row[1]), row[2:]))
        links.setdefault(int(row[1]), []).append((int(row[0]), -row[2:]))
    group, endless = np.arange(count), np.zeros((count, steps.shape[1]), bool)
    cell_of: dict[int, Array] = {}
    for first in sorted(links):
        waiting = [] if first in cell_of else [(first, np.zeros(steps.shape[1], int))]
        while waiting:
            piece, cell = waiting.pop()
            if piece in cell_of:
                endless[first] |= cell != cell_of[piece]
            else:
                group[piece], cell_of[piece] = first, cell
                waiting += [(other, cell + step) for other, step in links[piece]]
    return group, endless
