"""The export of a case: a user material for each region, with the values that its fields give each element."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.console import warn
from femvisco.errors import InputError, located
from femvisco.fem.material.orientation import Orientation
from femvisco.fem.mesh.grids import Box
from femvisco.fem.mesh.meshdata import MeshData, match_groups
from femvisco.files.cases.reader import Case
from femvisco.files.cases.regions import WHOLE, Part, require_components
from femvisco.files.export import deck
from femvisco.files.export.elements import element_states
from femvisco.files.export.entry import Entry
from femvisco.files.export.umat import material_lines
from femvisco.files.fields.sources import Places
from femvisco.files.fields.values import has_directions, point_values
from femvisco.laws.families.linear import LinearFamily
from femvisco.laws.interface import Law, steps_as
from femvisco.laws.linear.base import LinearLaw
from femvisco.laws.rotated import AXES
from femvisco.laws.thermal.properties import Thermal, thermal_of
from femvisco.micro.describe.geometry import cell_volumes
from femvisco.micro.describe.parametric import gives_family, needs_of
from femvisco.micro.describe.turning import turned
from femvisco.micro.reduce.homogenization import has_exact_law
from femvisco.parallel import alone, on_root
from femvisco.workflows.export.laws import entry_of
from femvisco.workflows.simulation.materials import laws_of

_NOT_LINEAR = (
    "its values vary from element to element, and only a linear law can be exported so. Give it a region for each "
    "value or direction."
)


class Section(NamedTuple):
    """A region: its material, its cells, and the first state variables of each element if they differ."""

    entry: Entry
    density: float
    cells: Array
    labels: Sequence[str] = ()
    states: Array | None = None


class ExportedPart:
    """The regions of a case, with a name from `names` for each. All ranks make it together."""

    def __init__(self, case: Case, names: Sequence[str], temperature: float | None) -> None:
        self._case, self._temperature = case, temperature
        self._mesh, self._numbers, self._instance = on_root(self._read_mesh)
        with located("regions"):
            count = len(self._mesh.cells)
            groups = (
                [np.arange(count)]
                if WHOLE in case.parts
                else match_groups(self._mesh.cell_groups, list(case.parts), count)
            )
        self.sections = []
        for (key, part), name, cells in zip(case.parts.items(), names, groups, strict=True):
            with located("material" if key == WHOLE else f"regions.{key}"):
                require_components(part.material, case.dimension)
                self.sections.append(self._section(part, name, np.asarray(cells)))

    @property
    def has_own_deck(self) -> bool:
        """Whether the mesh is an Abaqus file, whose numbers the data then have."""
        return not isinstance(self._case.mesh, Box) and self._case.mesh.path.suffix.casefold() == ".inp"

    def lines(self, depvars: Sequence[int], node_sets: Mapping[str, str], *, kelvin: bool) -> Iterator[str]:
        """Write the input file. `node_sets` has the name in Abaqus of each of the `boundaries`."""
        if not self.has_own_deck:
            element_sets = {x.entry.name: x.cells for x in self.sections}
            sets = {name: np.unique(self.boundaries[key]) for key, name in node_sets.items()}
            yield from deck.mesh_lines(self._mesh, self._case.problem.plane, element_sets, sets)
            yield from (f"*SOLID SECTION, ELSET={name}, MATERIAL={name}" for name in element_sets)
        for section, depvar in zip(self.sections, depvars, strict=True):
            yield from material_lines(section.entry, depvar, kelvin=kelvin)
            yield from ["*DENSITY", repr(section.density)] * bool(section.density)
        for section in self.sections:
            if section.states is not None:
                yield "*INITIAL CONDITIONS, TYPE=SOLUTION"
                yield from deck.initial_states(section.labels, section.states, max(depvars))

    @property
    def boundaries(self) -> Mapping[str, Array]:
        """The nodes of each named boundary."""
        if not isinstance(self._case.mesh, Box):
            return self._mesh.facet_groups
        x, sides = self._mesh.points, (("left", "right"), ("bottom", "top"), ("back", "front"))
        return {
            name: np.flatnonzero(np.abs(own - end) < 1e-9 * np.ptp(own))
            for own, names in zip(x.T, sides, strict=False)
            for name, end in zip(names, (own.min(), own.max()), strict=True)
        }

    def _read_mesh(self) -> tuple[MeshData, Array | None, str]:
        from femvisco.files.meshes.xdmf import read_whole

        if isinstance(file := self._case.mesh, Box):
            return file.share(0, 1), None, ""
        mesh, elements = file.share, file.elements()
        if mesh is None:
            mesh = read_whole(file.path)
            assert mesh.elements
            order = np.argsort(mesh.elements.numbers)
            groups = {name: mesh.elements.numbers[rows] - 1 for name, rows in mesh.cell_groups.items()}
            mesh = dataclasses.replace(mesh, cells=mesh.cells[order], cell_groups=groups)
        if elements.fault and self.has_own_deck:
            raise InputError(f"mesh: {elements.fault} Write the model without parts and assemblies.")
        return mesh, elements.numbers, elements.instance

    def _section(self, part: Part, name: str, cells: Array) -> Section:
        is_turning = isinstance(part.axes, Orientation) or any(x.constant is None for x in part.fields.values())
        if not (needs_of(part.material) or (is_turning and has_directions(part.material))):
            material = turned(part.material, part.axes) if isinstance(part.axes, np.ndarray) else part.material
            return Section(entry_of(material, name, None, self._temperature, False), part.density, cells)
        law, x, own = self._linear_law(part), self._mesh.centres()[cells], cells
        if self.has_own_deck and self._numbers is not None:  # cells that were split from one element get its middle
            _, first, element = np.unique(self._numbers[cells], return_index=True, return_inverse=True)
            x, own = np.column_stack([np.bincount(element, y) / np.bincount(element) for y in x.T]), cells[first]
        with alone():
            values = dict(point_values(law, part.fields, Places(x, own, self._numbers, cell_volumes(self._mesh)[own])))
        axes = part.axes.axes(x) if isinstance(part.axes, Orientation) else values.pop(AXES, part.axes)
        family = law if isinstance(law, LinearFamily) else LinearFamily({"none": [0.0, 1.0]}, [law, law]).typical  # type: ignore[list-item]
        if self._temperature is not None:
            if reason := thermal_of(family).no_shift:
                raise InputError(f"this law cannot be taken to another temperature. {reason}")
            family = dataclasses.replace(family, members=[x.at_temperature(self._temperature) for x in family.members])
        at_elements = family.with_point_values(values)
        if part.density and np.ndim(at_elements.density):
            warn(f"{name}: its density varies, but a material of Abaqus has one. The file has {part.density:.4g}.")
        thermal, own_thermal = (
            thermal_of(x) if self._temperature is None else Thermal() for x in (family, at_elements)
        )
        states = element_states(
            at_elements, np.broadcast_to(np.eye(3) if axes is None else axes, (len(own), 3, 3)), own_thermal
        )
        numbers = self._numbers[own] if self.has_own_deck and self._numbers is not None else own + 1
        labels = [f"{self._instance}.{number}".lstrip(".") for number in numbers.tolist()]
        note = "It needs the data of the elements, from the input file that was written with this one."
        return Section(Entry(name, family, thermal, notes=(note,)), part.density, cells, labels, states)

    def _linear_law(self, part: Part) -> Law:
        law = part.material
        if gives_family(law) and has_exact_law(law):
            law = laws_of(dataclasses.replace(self._case, parts={WHOLE: part}), None)[0][id(law)]
        elif not isinstance(law, Law) or not needs_of(law):
            if not law.linear:
                raise InputError(_NOT_LINEAR)
            law = entry_of(law, "", None, None, False).law
        if not (isinstance(law, LinearFamily) or steps_as(law, LinearLaw)):
            raise InputError(
                _NOT_LINEAR if not law.linear else "this family is not from femvisco homogenize. Export that one."
            )
        return law
