"""Writing numbers and arrays as Fortran 90, in lines of at most 72 columns."""

from collections.abc import Iterator

import numpy as np

from femvisco.arrays import Array

type Constants = dict[str, int | float | Array]

_CONTINUATION = "     &"
_PER_STATEMENT = 38  # two values per line, in the 19 continuation lines that every compiler allows


def declarations(constants: Constants) -> str:
    """Write a ``PARAMETER`` for each number, and a declaration for each array."""
    lines = []
    for name, value in constants.items():
        if isinstance(value, np.ndarray):
            lines.append(f"DOUBLE PRECISION {name}({','.join(map(str, value.shape))})")
        elif isinstance(value, int):
            lines.append(f"INTEGER, PARAMETER :: {name} = {value}")
        else:
            lines.append(f"DOUBLE PRECISION, PARAMETER :: {name} =\n{_CONTINUATION}  {_double(value)}")
    return "\n".join(f"      {line}" for line in lines)


def data_statements(constants: Constants) -> str:
    """Write the ``DATA`` statements of the arrays. The arrays never change, so threads can share them."""
    arrays = ((name, value) for name, value in constants.items() if isinstance(value, np.ndarray))
    return "\n".join(statement for name, value in arrays for statement in _statements(name, value))


def in_free_form(fixed: str) -> str:
    """Convert fixed form to free form, in which a continued line must also end with an ampersand."""
    return fixed.replace(f"\n{_CONTINUATION}", f" &\n{_CONTINUATION}")


def _statements(name: str, array: Array) -> Iterator[str]:
    for column in np.ndindex(array.shape[1:]):
        others = "".join(f",{index + 1}" for index in column)
        for first in range(0, len(array), _PER_STATEMENT):
            values = [_double(value) for value in array[first : first + _PER_STATEMENT, *column].tolist()]
            if len(values) == 1:
                yield f"      DATA {name}({first + 1}{others}) /{values[0]}/"
                continue
            lines = (f"{_CONTINUATION}  {', '.join(values[i : i + 2])}" for i in range(0, len(values), 2))
            yield f"      DATA {name}({first + 1}:{first + len(values)}{others}) /\n" + ",\n".join(lines) + "/"


def _double(value: float) -> str:
    """Write a number with 17 digits. It is clipped, because compilers refuse a literal that underflows or overflows."""
    return "0D0" if abs(value) < 1e-300 else f"{min(max(value, -1e300), 1e300):.16E}".replace("E", "D")
