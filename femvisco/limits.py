"""The largest inputs that are accepted. All are far above practical sizes. docs/reference/limits.md lists them."""

import os
from contextlib import suppress
from pathlib import Path

from femvisco.errors import InputError

CARD_BYTES = 64 * 2**20
TABLE_BYTES = 512 * 2**20
MESH_BYTES = 8 * 2**30
DATASET_BYTES = 16 * 2**30
CARD_NESTING = 16
FORMULA_CHARACTERS = 2000
FORMULA_NESTING = 100
STEPS = 100_000_000
LAYERS = 100_000
FIBRE_CELLS = 300
LEARNED_STATES = 1000


def memory() -> int:
    """The memory of this machine, in bytes."""
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):  # a container may be allowed less than its host has
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `what` needs `size` bytes, and this machine has less memory."""
    if size > (available := memory()):
        raise InputError(
            f"{what} needs at least {size / 2**30:,.1f} GiB, and this machine has {available / 2**30:,.1f}. {remedy}"
        )
