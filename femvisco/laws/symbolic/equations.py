"""The equations of a law as plain data, which a ``.pt`` file stores and from which all code is generated."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

from femvisco.arrays import Array
from femvisco.errors import InputError
from femvisco.laws import mandel
from femvisco.laws.symbolic.graph import OPERATIONS, Graph, Node, Value, arity, operands

type Layout = Mapping[str, str | int]
"""The names of some variables, each with its kind: ``"scalar"``, ``"tensor"``, or the length of a list."""

TINY = 1e-100
"""The norm of a zero tensor. So a tensor can always be divided by its norm, and the norm has a derivative."""

# These numbers stay in the generated code, since they come from the form of a law and not from its parameters.
_LITERALS = {0.0, 1.0, -1.0, 2.0, 0.5, 3.0, 1 / 3, 1.5, TINY, TINY**2}


def size_of(kind: str | int, components: int) -> int:
    """The number of entries of one variable."""
    return kind if isinstance(kind, int) else components if kind == "tensor" else 1


def slices_of(layout: Layout, components: int) -> dict[str, slice]:
    """The entries of each variable in the array that holds them all."""
    slices, start = {}, 0
    for name, kind in layout.items():
        slices[name] = slice(start, start := start + size_of(kind, components))
    return slices


def named(layout: Layout, components: int, state: Array) -> dict[str, Array]:
    """Split states, (..., size), into their scalars and tensors, as `Law.named_states` does."""
    parts = {name: state[..., place] for name, place in slices_of(layout, components).items()}
    return {
        name: mandel.to_plain(values) if values.shape[-1] == 6 else values[..., 0]
        for name, values in parts.items()
        if isinstance(layout[name], str)
    }


@dataclass(frozen=True, eq=False)
class Equations:
    """One backward Euler step of a law, as a small implicit system.

    The inputs are ``strain``, ``strain_rate``, the ``old`` state, ``dt``, the ``unknown`` and the ``constant``. The
    step finds the unknown at which the output ``residual`` is zero, from a ``guess``, and then gives the ``stress`` and
    the ``state``. Any ``energy`` is a function of ``strain`` and ``old``. For a law with the paper's F and G, the
    unknown is the new state, and the further output ``rate`` is G.

    Attributes:
        nodes: The nodes of the graph.
        constants: The values of the input ``constant``, which are the parameters of the law.
        outputs: The places of each output's entries.
        symmetric: Whether the tangent is symmetric and positive semidefinite.
        isochoric: Whether the law flows at constant volume.
    """

    components: int
    states: Layout
    unknowns: Layout
    nodes: tuple[Node, ...]
    constants: tuple[float, ...]
    outputs: Mapping[str, tuple[int, ...]]
    symmetric: bool = False
    isochoric: bool = False

    @classmethod
    def from_graph(cls, graph: Graph, outputs: Mapping[str, Sequence[Value]], **facts: Any) -> Self:
        """Keep the nodes that the outputs need, and move their numbers to the `constants`."""
        places = {name: list(map(graph.place, values)) for name, values in outputs.items()}
        kept = {old: new for new, old in enumerate(graph.needed(k for each in places.values() for k in each))}
        nodes, constants = list[Node](), list[float]()
        for node in (graph.nodes[place] for place in kept):
            if node[:2] == ("input", "constant") or (node[0] == "number" and node[1] not in _LITERALS):
                nodes.append(("input", "constant", len(constants)))
                constants.append(node[1] if node[0] == "number" else graph.constants[node[2]])
            else:
                nodes.append((node[0], *(kept[k] for k in node[1:])) if operands(node) else node)
        renumbered = {name: tuple(kept[k] for k in each) for name, each in places.items()}
        return cls(nodes=tuple(nodes), constants=tuple(constants), outputs=renumbered, **facts)

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of entries of each input."""
        size = self.components
        old, unknown = (sum(size_of(kind, size) for kind in x.values()) for x in (self.states, self.unknowns))
        return {
            "strain": size,
            "strain_rate": size,
            "old": old,
            "dt": 1,
            "unknown": unknown,
            "constant": len(self.constants),
        }

    @cached_property
    def reads_rate(self) -> bool:
        """Whether the step depends on the strain rate."""
        return any(node[:2] == ("input", "strain_rate") for node in self.nodes)

    @cached_property
    def form(self) -> str:
        """A hash of all but the constants. Laws of one form share their compiled step."""
        parts = self.sizes, list(self.unknowns.values()), self.nodes, self.outputs
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    def to_table(self) -> dict[str, Any]:
        """Convert the equations to data for JSON."""
        table = {field.name: getattr(self, field.name) for field in fields(self)}
        return table | {name: list(table[name].items()) for name in ("states", "unknowns")}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """Read what `to_table` gave. Everything is checked, because code is generated from it."""
        try:
            outputs = {name: tuple(places) for name, places in table["outputs"].items()}
            layouts = dict(table["states"]), dict(table["unknowns"])
            flags = table["symmetric"] is True, table["isochoric"] is True
            nodes, constants = tuple(map(tuple, table["nodes"])), tuple(map(float, table["constants"]))
            equations = cls(table["components"], *layouts, nodes, constants, outputs, *flags)
            if equations._is_sound():
                return equations
        except (LookupError, TypeError, ValueError, AttributeError):
            pass
        raise InputError("its equations cannot be read. Save the law again, or upgrade femvisco.")

    def _is_sound(self) -> bool:
        def is_index(value: object, count: int) -> bool:
            return type(value) is int and 0 <= value < count

        def is_node(place: int, node: Node) -> bool:
            if node[0] == "number":
                return len(node) == 2 and type(node[1]) is float and node[1] in _LITERALS
            if node[0] == "input":
                return len(node) == 3 and is_index(node[2], self.sizes[node[1]])
            return node[0] in OPERATIONS and [is_index(k, place) for k in node[1:]] == [True] * arity(node[0])

        variables = [*self.states.items(), *self.unknowns.items()]
        unknown, old = self.sizes["unknown"], self.sizes["old"]
        required = {"residual": unknown, "guess": unknown, "stress": self.components, "state": old}
        allowed = {**required, "energy": 1, **({"rate": old} if self.states == self.unknowns else {})}
        return (
            type(self.components) is int
            and self.components in (1, 6)
            and all(name.isidentifier() and (x in ("scalar", "tensor") or is_index(x, 10**5)) for name, x in variables)
            and all(map(math.isfinite, self.constants))
            and required.keys() <= self.outputs.keys()
            and all(len(places) == allowed[name] for name, places in self.outputs.items())
            and all(is_index(place, len(self.nodes)) for places in self.outputs.values() for place in places)
            and all(is_node(*entry) for entry in enumerate(self.nodes))
        )
