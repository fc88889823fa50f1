"""A user material for Abaqus/Standard, which holds any linear law. The routine itself is in umat.f.jinja."""

import textwrap
from importlib.resources import files

import jinja2
import numpy as np

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.relaxation import Relaxation

# From Mandel stress to Abaqus's 11, 22, 33, 12, 13, 23. Its transpose takes engineering strain to Mandel.
_TO_ABAQUS = np.diag(1 / mandel.WEIGHTS)[[0, 1, 2, 5, 4, 3]]


def state_variables(law: Relaxation) -> int:
    """What ``*DEPVAR`` must be: the six strains, and one for each rank of each branch."""
    return 6 + len(_branches(law)[0])


def umat_source(law: Relaxation, name: str, comments: list[str], *, free_form: bool = False) -> str:
    """Fortran in fixed form, for lines of 72 or 132 columns, or else in free form. No continuation suits all three."""
    to_abaqus = _TO_ABAQUS[:, : law.components]
    rates, directions = _branches(law)
    converted = law.transformed(to_abaqus)
    data = [
        *_data("SPRING", converted.long_term),
        *_data("DASHPT", converted.viscosity),
        *_data("BRANCH", directions @ to_abaqus.T),
        *(f"DATA RATE({k}) /{_double(rate)}/" for k, rate in enumerate(rates, 1)),
    ]
    template = jinja2.Template(
        files(__package__).joinpath("umat.f.jinja").read_text("ascii"), trim_blocks=True, keep_trailing_newline=True
    )
    return template.render(
        comments=[line for comment in comments for line in textwrap.wrap(comment, 70)],
        name=name,
        more=" &" if free_form else "",
        is_bar=law.components == 1,
        branches=len(rates),
        state_variables=state_variables(law),
        data=data,
    )


def _branches(law: Relaxation) -> tuple[Array, Array]:
    """The rank-one branches, or an idle one, since compilers warn of empty arrays."""
    rates, directions = law.directions()
    return (rates, directions) if len(rates) else (np.ones(1), np.zeros((1, law.components)))


def _data(array: str, columns: Array) -> list[str]:
    return [f"DATA {array}({i + 1},{k + 1}) /{_double(value)}/" for (k, i), value in np.ndenumerate(columns)]


def _double(value: float) -> str:
    return f"{value:.16E}".replace("E", "D")
