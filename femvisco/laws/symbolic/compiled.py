"""The compiled step of some `Equations`, called with arrays."""

import ctypes
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from femvisco import native
from femvisco.arrays import Array
from femvisco.errors import ConvergenceError, InputError
from femvisco.laws.interface import Update
from femvisco.laws.symbolic.equations import Equations


class CompiledStep:
    """The step of one law, or of several of one `Equations.form`. The points then take the laws in turn."""

    def __init__(self, laws: Sequence[Equations]) -> None:
        self._laws, self._sizes = laws, laws[0].sizes
        self._library = library_of(laws[0])
        self._room = ctypes.c_long.in_dll(self._library, "ROOM").value
        self._constants = np.array([equations.constants for equations in laws], float)
        self._is_in_rates, self._has_energy = ("rate" in laws[0].outputs), ("energy" in laws[0].outputs)

    def __reduce__(self) -> tuple[type, tuple[Sequence[Equations]]]:
        return type(self), (self._laws,)

    def update(
        self, guess: Array | None, strain: Array, strain_rate: Array, state: Array, dt: Array | float, tangent: bool
    ) -> Update:
        """Work like `Law.update`, perhaps from a `guess` of the new state. `dt` may have a value for each point."""
        count, size, states = len(strain), self._sizes["strain"], self._sizes["old"]
        lengths = _rows("dt", dt, (count,) if np.ndim(dt) else (1,))
        given = [_rows("strain", x, (count, size)) for x in (strain, strain_rate)]
        old = _rows("state", state, (count, states))
        start = None if guess is None or guess is state or not self._is_in_rates else _rows("guess", guess, old.shape)
        results = np.empty((count, size)), np.empty((count, states)), np.empty((count, size, size)) if tangent else None
        arrays = *given, old, start, *results, np.empty(self._room)
        addresses = [None if x is None else x.ctypes.data for x in arrays]
        failed = self._library.update(
            count, len(self._laws), self._constants.ctypes.data, lengths.ctypes.data, len(lengths) > 1, *addresses
        )
        if failed >= 0:
            reach = np.abs(given[0][failed]).max()
            raise ConvergenceError(f"the law's equations were not solved at a strain of {reach:.3g}")
        return Update(*results)

    def energy(self, strain: Array, state: Array) -> Array | None:
        """Work like `Law.stored_energy`, for the first law."""
        if not self._has_energy:
            return None
        count = len(strain)
        strain, state = (
            _rows("strain", strain, (count, self._sizes["strain"])),
            _rows("state", state, (count, self._sizes["old"])),
        )
        energy, room = np.empty(count), np.empty(self._room)
        self._library.energies(count, *(x.ctypes.data for x in (self._constants, strain, state, energy, room)))
        return energy


def library_of(equations: Equations) -> ctypes.CDLL:
    """Load the compiled step of equations, which serves all of the same `Equations.form`."""

    def source() -> str:
        from femvisco.laws.symbolic.c_code import c_source

        return c_source(equations)

    functions = {"update": "llppl" + 8 * "p", "update_blocks": "lpd" + 7 * "p", "energies": "l" + 5 * "p"}
    return native.library(f"{equations.form} {_generator()}", source, **functions)


@functools.cache
def _generator() -> str:
    """A hash of the files that generate the code."""
    folder = Path(__file__).parent
    texts = [path.read_bytes() for path in sorted([*folder.glob("*.py"), *folder.glob("templates/*.c.jinja")])]
    return hashlib.sha256(b"".join(texts)).hexdigest()


def _rows(name: str, values: Array | float, shape: tuple[int, ...]) -> Array:
    """Give an array the layout that the compiled code reads. It checks no bounds, so the shape must be exact."""
    rows = np.ascontiguousarray(values, float)
    if rows.shape == shape:
        return rows
    if rows.shape == (1, *shape[1:]):
        return np.repeat(rows, shape[0], axis=0)
    raise InputError(f"{name} has the shape {rows.shape}, but this law needs {shape}.")
