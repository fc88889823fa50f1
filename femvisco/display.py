"""How laws, cells and results show themselves: as short text, and as a figure."""

import dataclasses
import os
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable:
    """Gives a class the method `plot`. `femvisco.workflows.plots` chooses the drawing for each kind of object."""

    __slots__ = ()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw this law, cell or result.

        Args:
            path: The file to write, such as ``law.png``, ``law.svg`` or ``law.pdf``. Without it, the figure is shown
                in the notebook or in a window, if there is one.

        Returns:
            The matplotlib figure.

        Example:
            >>> import femvisco as fv
            >>> figure = fv.read_material("materials/two-phase.toml").plot("layers.png")
            >>> figure.axes[0].get_title()
            'The layers, stacked along x'
        """
        # This is the only import that points up the layers. The contracts in pyproject.toml name it.
        from femvisco.workflows.plots import plot

        return plot(self, path)


def constructor(instance: Any, last: Collection[str] = ()) -> str:
    """The call that makes a dataclass, without the arguments that are None. Those in `last` come last."""
    names = sorted((field.name for field in dataclasses.fields(instance) if field.repr), key=last.__contains__)
    values = {name: getattr(instance, name) for name in names}
    plain = {
        name: np.asarray(x).tolist() if isinstance(x, np.ndarray | np.generic | list) else x
        for name, x in values.items()
    }
    return f"{type(instance).__name__}({', '.join(f'{name}={x!r}' for name, x in plain.items() if x is not None)})"


def outline(heading: str, lines: Iterable[str]) -> str:
    """A heading, and under it the lines that are not empty."""
    return "\n  ".join([heading, *filter(None, lines)])


def shortened(items: Iterable[str], most: int = 8) -> list[str]:
    """The first few items, and then the number of the others."""
    items = list(items)
    if len(items) <= most:
        return items
    return [*items[: most - 1], f"and {len(items) - most + 1:,} more"]


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as ``1 pole`` or ``1,200 steps``."""
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def percent(share: float) -> str:
    """Write a share as a percentage with two significant digits."""
    return f"{float(f'{100 * share:.2g}'):g} %"
