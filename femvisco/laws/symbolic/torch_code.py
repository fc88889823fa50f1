"""The TorchScript module of a law's equations, for programs that have PyTorch but not femvisco."""

from collections.abc import Sequence
from typing import Any

import jinja2
import torch

from femvisco.laws.learned.archives import quiet_torchscript
from femvisco.laws.symbolic.equations import Equations, slices_of
from femvisco.laws.symbolic.graph import OPERATIONS, Graph, Printer, Value
from femvisco.laws.symbolic.newton import newton_outputs


class _Torch(Printer):
    formats = {  # noqa: RUF012
        **{name: f"torch.{name}({{0}})" for name in OPERATIONS},
        "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "fabs": "torch.abs({0})",
        "lt": "({0} < {1}).double()", "le": "({0} <= {1}).double()", "ne": "({0} != {1}).double()",
        "not": "({0} == 0).double()", "if_else_zero": "torch.where({0} != 0, {1}, zero)",
    }  # fmt: skip

    def __init__(self, graph: Graph, constants: Sequence[float]) -> None:
        super().__init__(graph)
        self._constants = constants

    def name(self, place: int) -> str:
        return f"v{place}"

    def body(self, values: Sequence[Value]) -> str:
        """The statements that return these values as the columns of a tensor."""
        outputs = list(map(self.graph.place, values))
        places, lines = self.graph.needed(outputs), ["zero = torch.zeros([strain.size(0)], dtype=torch.float64)"]
        for place in places:
            match self.graph.nodes[place]:
                case "number", value:
                    lines.append(f"v{place} = torch.full([], {value!r}, dtype=torch.float64)")
                case "input", "constant", index:
                    lines.append(f"v{place} = torch.full([], {self._constants[index]!r}, dtype=torch.float64)")
                case "input", array, index:
                    lines.append(
                        f"v{place} = {array}.double()" if array == "dt" else f"v{place} = {array}[:, {index}].double()"
                    )
        columns = ", ".join(["zero", *(f"zero + v{place}" for place in outputs)])
        return "\n    ".join([*lines, *self.statements(places), f"return torch.stack([{columns}], 1)[:, 1:]"])


def module_of(equations: Equations, *, as_step: bool = False) -> Any:
    """Make a module with ``stress`` and ``rate`` if the law has that form, or else or on request with ``step``."""
    graph, outputs = Graph(equations.nodes), dict[str, Sequence[Value]](equations.outputs)
    if as_step or "rate" not in outputs:
        outputs.pop("rate", None)
        outputs |= newton_outputs(graph, equations)
    printer, variables = _Torch(graph, equations.constants), slices_of(equations.unknowns, equations.components)
    templates = jinja2.Environment(loader=jinja2.PackageLoader(str(__package__)), undefined=jinja2.StrictUndefined)
    source = templates.get_template("module.py.jinja").render(
        bodies={name: printer.body(values) for name, values in outputs.items()},
        count=equations.sizes["unknown"],
        variables=[part for part in variables.values() if part.stop > part.start],
    )
    module: Any = type("Equations", (torch.nn.Module,), {"__module__": __name__})()  # modules of a class share methods
    module.components, module.state_size, module.discrete = equations.components, equations.sizes["old"], False
    with quiet_torchscript():
        scripted = torch.jit.script(module)
        scripted.define(source)
    return scripted
