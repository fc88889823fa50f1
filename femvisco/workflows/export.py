"""``export``: a linear law for Abaqus or ANSYS."""

import os
import re
import unicodedata
from pathlib import Path

from femvisco import __version__
from femvisco.console import say, warn
from femvisco.errors import InputError, located, suggest
from femvisco.files.cards import read_material
from femvisco.files.decks.prony import abaqus_deck, ansys_deck
from femvisco.files.decks.umat import state_variables, umat_source
from femvisco.files.storage import PathLike, require_writable, write_file
from femvisco.laws import mandel
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.laws.relaxation import Relaxation
from femvisco.micro.describe.structures import Material
from femvisco.micro.describe.temperature import responds_to_temperature
from femvisco.micro.reduce.homogenization import exact_law, has_exact_law
from femvisco.parallel import collective

_FORMATS = ("abaqus", "ansys", "umat")


@collective
def export(
    law: Material | PathLike,
    output: PathLike | None = None,
    *,
    to: str,
    poisson: float | None = None,
    name: str | None = None,
    number: int = 1,
) -> str:
    """Write a linear law for another solver, and return the text.

    Args:
        law: A linear law, or a linear microstructure, which is homogenized first; or its card.
        output: The file to write, if any.
        to: "abaqus" or "ansys" for their Prony cards, which hold isotropic laws, or "umat" for a Fortran
            user material, which holds any.
        poisson: A constant Poisson's ratio, which turns the law of a bar into an isotropic solid.
        name: The material's name in Abaqus. By default it is made from that of the card.
        number: The material's number in ANSYS.
    """
    form = to.strip().casefold()
    if form not in _FORMATS:
        raise InputError(f'--to "{to}" is not known. {suggest(form, _FORMATS, "Formats")}')
    if not isinstance(number, int) or number < 1:
        raise InputError(f"number = {number} is not allowed. Give a whole number from 1.")
    if name is not None and name.upper() != _identifier(name):
        raise InputError(
            f"name = {name!r} is not allowed in a deck. Give one such as {_identifier(name)}: a letter, then "
            "up to 49 letters, digits, - and _."
        )
    if output is not None:
        require_writable(Path(output), inputs=[law])
    source = Path(law) if isinstance(law, str | os.PathLike) else None
    material = read_material(law)
    if responds_to_temperature(material):
        warn("the shift and the expansion are not exported. The law is written at its reference temperature.")
    name = _identifier(name or (source.stem if source else ""))
    origin = f" from {_plain_text(source.name)}" if source else ""
    comments = [f"Written by femvisco {__version__}{origin}.", "Units are those of the law. It has no density."]

    with located(source):
        relaxation = _relaxation(material, poisson)
        if form == "ansys":
            text = ansys_deck(relaxation, number, comments)
        elif form == "abaqus":
            text = abaqus_deck(relaxation, name, comments)
        else:
            free_form = Path(output or "").suffix.casefold() in (".f90", ".f95", ".f03", ".f08")
            text = umat_source(relaxation, name, comments, free_form=free_form)
    if output is not None:
        write_file(Path(output), text)
        use = {
            "abaqus": f"the material {name}, for *INCLUDE",
            "ansys": f"the material {number}, for /INPUT in /PREP7",
            "umat": f"a UMAT{' for trusses' * (relaxation.components == 1)} that needs "
            f"*DEPVAR {state_variables(relaxation)}",
        }
        say(f"Wrote {output}: {use[form]}.")
    return text


def _relaxation(material: Material, poisson: float | None) -> Relaxation:
    if learned := getattr(material, "metadata", {}).get("pole_residue"):  # training found a linear law
        material = PoleResidue(**learned)
    if not has_exact_law(material):
        raise InputError(
            "this is not a linear law, and the formats hold only those. Run it in femvisco (femvisco run "
            "--law), or export a linear law from femvisco fit or femvisco homogenize."
        )
    if poisson is not None and material.components == 6:
        raise InputError("this law is a solid already. Leave out --poisson.")
    relaxation = (material if isinstance(material, LinearLaw) else exact_law(material).law).relaxation
    return relaxation if poisson is None else relaxation.times(mandel.unit_stiffness(poisson))


def _plain_text(text: str) -> str:
    """ASCII that stays within a comment: no line end, no $ that joins ANSYS commands, no & or backslash."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9 ._-]", "_", letters)[:50]


def _identifier(text: str) -> str:
    name = re.sub(r"[ .]", "_", _plain_text(text)).upper()
    return (name if name[:1].isalpha() else f"LAW{name}")[:50]
