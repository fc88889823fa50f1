"""Conversion of a user's material to the law that ``export`` writes."""

from dataclasses import replace

import numpy as np

from femvisco.display import percent
from femvisco.errors import InputError
from femvisco.files.export.entry import Entry
from femvisco.laws import mandel
from femvisco.laws.interface import Law, TrainingRange, steps_as
from femvisco.laws.linear.base import LinearLaw, PoleResidue
from femvisco.laws.reduced.step import ReducedLaw
from femvisco.laws.reliability import failure_of, mesh_error_of, warn_of_mesh_error
from femvisco.laws.rotated import rotate
from femvisco.laws.solids import as_solid
from femvisco.laws.thermal.properties import Thermal, relaxes, replace_thermal, thermal_of
from femvisco.micro.describe.structures import Material, laws_in
from femvisco.micro.describe.temperature import shared_shift
from femvisco.micro.describe.turning import Turned
from femvisco.micro.reduce.homogenization import DEFAULT_TOLERANCE, exact_law, has_exact_law
from femvisco.workflows.homogenize.isotropy import isotropic_part

_TRAIN = "Learn a law from it with femvisco train, and export that"
_FROM_DATA = "Or learn a law from its histories with femvisco dataset and femvisco train, and export that"


def entry_of(material: Material, name: str, poisson: float | None, temperature: float | None, isotropic: bool) -> Entry:
    """Convert a material to one law. `poisson` turns a bar into a solid, and `temperature` fixes the temperature."""
    axes = None
    if isinstance(material, Turned) and not has_exact_law(material):
        axes, material = material.axes, material.material
    law = material if isinstance(material, Law) else _homogenized(material, temperature)
    trained, step, failure, mesh_error = law.training_range, _exportable(law), failure_of(law), mesh_error_of([law])
    if not isinstance(material, Law):
        warn_of_mesh_error(mesh_error)
    if isotropic:
        if not steps_as(step, LinearLaw):
            raise InputError("--isotropic is for linear laws, and this law is not linear. Leave it out.")
        law = step = isotropic_part(step, DEFAULT_TOLERANCE)
    if poisson is not None and law.components == 1:
        law = step = as_solid(step if step.linear else law, poisson)
    thermal, turn, pace = thermal_of(law), None, 1.0
    if axes is not None:
        turn = mandel.rotation(axes)
        thermal = thermal.transformed(turn)
        step = rotate(step, axes) if isinstance(step, LinearLaw) else step
    thermal = thermal if relaxes(law) else replace(thermal, shift=None)
    notes = _range_notes(trained, is_linear=step.linear) if trained else []
    notes += [f"WARNING: this law {failure}."] if failure else []
    notes += [f"The mesh of its cell has an error of about {percent(mesh_error)}."] if mesh_error else []
    if temperature is not None:
        if thermal.no_shift:
            raise InputError(f"this law cannot be taken to another temperature. {thermal.no_shift}")
        if isinstance(step, LinearLaw):
            step = step.at_temperature(temperature)
        elif thermal.shift:
            thermal.shift.require_known(temperature, temperature)
            pace = float(thermal.shift.pace(temperature))
        thermal = Thermal()
        notes.append(f"This is the law at {temperature:g} degrees Celsius. It has no shift and no expansion.")
    return Entry(name, step, thermal, turn, pace, trained, tuple(notes))


def _homogenized(cell: Material, temperature: float | None) -> Law:
    if not has_exact_law(cell):
        raise InputError(f"this microstructure is not linear, so it has no law yet. {_TRAIN} with --to umat.")
    if not (reason := shared_shift(cell).no_shift) or any(thermal_of(law).no_shift for law in laws_in(cell)):
        return exact_law(cell).law
    if temperature is None:
        raise InputError(
            f"no single law describes this cell at all temperatures. {reason} Choose one with --temperature."
        )
    return exact_law(cell, temperature=temperature).law


def _exportable(law: Law) -> Law:
    """Return the law in a form that can be written: linear, as equations, or the compiled step of a learned law."""
    if steps_as(law, LinearLaw) or law.traced_equations:
        return law
    in_python = InputError(
        f"a {type(law).__name__} is Python code, which cannot be written as Fortran. Write its equations as a "
        f"SymbolicLaw. {_FROM_DATA}."
    )
    if not hasattr(law, "metadata"):
        raise in_python

    from femvisco.laws.learned.torchscript import TorchScriptLaw

    if not steps_as(law, TorchScriptLaw):
        raise in_python
    # The numbers are taken from the module and not from its metadata, because its weights may have been changed.
    if "pole_residue" in law.metadata and law.system:
        return replace_thermal(PoleResidue.from_state_space(law.system), thermal_of(law))
    if law.needs_torch or law.linear:
        raise InputError(
            "this TorchScript module was not made by femvisco train, or was changed since, so it cannot be written as "
            f"Fortran. {_TRAIN}, or run it in femvisco with femvisco run --law."
        )
    if isinstance(law.step, ReducedLaw) and (others := [x for x in law.step.cell.laws if not x.traced_equations]):
        raise InputError(
            f"a phase of this law is a {type(others[0]).__name__}, which cannot be written as Fortran. Write the "
            "equations of that phase as a SymbolicLaw, and train the law again."
        )
    return law.step


def _range_notes(trained: TrainingRange, *, is_linear: bool) -> list[str]:
    limits = [
        f"{words} of up to {np.abs(mandel.to_plain(getattr(trained, quantity))).max():.3g}"
        for quantity, words in (("strain", "strains"), ("strain_rate", "strain rates"))
        if quantity not in trained.sound_beyond
    ]
    watched = (
        "" if is_linear or not limits else " Where STATEV(8) is above 0, the strain or its rate has left that range."
    )
    if trained.times:
        limits.append(f"histories that last up to {trained.times[1]:.3g}")
    return [f"This law was learned from {' and '.join(limits)}.{watched}"] if limits else []
