"""The style of all figures, and the functions that save or show them."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from femvisco.arrays import Array

type Drawing = Callable[[Figure], None]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#999933", "#666666"]

_STYLE: Any = {
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


def png(draw: Drawing) -> bytes:
    """A drawing as a PNG file. It needs no screen."""
    with matplotlib.rc_context(_STYLE):
        figure, picture = Figure(), io.BytesIO()
        draw(figure)
        figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


class Plot(Figure):
    """A figure that a notebook shows once, although `present` both shows it and returns it.

    Attributes:
        shown_in: The number of the notebook's cell that has shown it, if any.
    """

    shown_in: int | None = None

    @property
    def _ipython_display_(self) -> Callable[[], None] | None:
        """IPython calls this, if it is a function, in place of showing the figure."""
        return (lambda: None) if self.shown_in is not None and self.shown_in == _notebook_cell() else None

    def _repr_png_(self) -> bytes:
        """For a notebook in which pyplot has not yet told IPython how to show figures."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def present(draw: Drawing, path: Path | None) -> Figure:
    """Save a drawing in `path`, or else show it in a window or a notebook, if there is one."""
    from matplotlib import pyplot

    # pyplot's first figure sets up the notebook. Leaving the style would undo that, so the figure is made before.
    figure = Plot(layout="constrained") if path else pyplot.figure(FigureClass=Plot, layout="constrained")
    with matplotlib.rc_context(_STYLE):
        draw(figure)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=130)
        elif matplotlib.get_backend().casefold() != "agg":
            pyplot.show()
            cast(Plot, figure).shown_in = _notebook_cell()
    return figure


def _notebook_cell() -> int | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell.execution_count if shell else None


def literal(text: str) -> str:
    """Escape a user's text for a label. matplotlib would typeset ``$`` as mathematics, and hide a leading ``_``."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def time_scale(t: Array) -> str:
    """The scale of a time axis: logarithmic if the steps grow over several decades, and otherwise linear."""
    late = t[len(t) // 2 :]
    return "log" if len(t) > 3 and t[len(t) // 3] < 0.03 * t[-1] and np.diff(late).max() > 30 * t[1] else "linear"
