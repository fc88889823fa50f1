"""The Fortran statements of a law's equations. templates/equations.f.jinja has Newton's method around them."""

from collections.abc import Sequence

from femvisco.laws.symbolic.derivatives import directional
from femvisco.laws.symbolic.equations import Equations
from femvisco.laws.symbolic.graph import OPERATIONS, Graph, Printer, Value, operands
from femvisco.laws.symbolic.newton import newton_outputs

# The arrays of the template. The inputs that begin with "change" are those of the linearized step.
_ARRAYS = {
    "strain": "STRAIN", "strain_rate": "SPEED", "old": "FROM", "dt": "LAPSE", "unknown": "Z", "constant": "P",
    "change of strain": "DSTRAIN", "change of strain_rate": "DSPEED", "change of old": "DFROM",
    "change of unknown": "DZ",
}  # fmt: skip


class _Fortran(Printer):
    """Every node is an entry of the array W, which keeps its value from one routine to the next."""

    formats = {  # noqa: RUF012
        **{name: f"{name.upper()}({{0}})" for name in OPERATIONS},
        "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}",
        "fabs": "ABS({0})",
        "sign": "MERGE(SIGN(1D0, {0}), 0D0, ABS({0}) .GT. 0)", "not": "MERGE(0D0, 1D0, ABS({0}) .GT. 0)",
        "lt": "MERGE(1D0, 0D0, {0} .LT. {1})", "le": "MERGE(1D0, 0D0, {0} .LE. {1})",
        "ne": "MERGE(0D0, 1D0, ABS({0} - {1}) .LE. 0)", "if_else_zero": "MERGE({1}, 0D0, ABS({0}) .GT. 0)",
    }  # fmt: skip

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.entries: dict[int, int] = {}

    def name(self, place: int) -> str:
        return f"W({self.entries.setdefault(place, len(self.entries) + 1)})"

    def block(self, places: Sequence[int], outputs: dict[str, list[int]]) -> str:
        """Compute some nodes, and then write the arrays `outputs`."""
        leaves = [(place, self.graph.nodes[place]) for place in places if not operands(self.graph.nodes[place])]
        lines = [f"{self.name(place)} = {_leaf(*node)}" for place, node in leaves]
        lines += self.statements(places)
        lines += [
            f"{array}({k}) = {self.name(x)}" for array, values in outputs.items() for k, x in enumerate(values, 1)
        ]
        return "\n".join(f"      {line}" for line in lines)


def statements_of(equations: Equations) -> tuple[dict[str, str], int]:
    """Print each block of the template. Also returns the length of W."""
    graph, out, sizes = Graph(equations.nodes), equations.outputs, equations.sizes
    printer, known = _Fortran(graph), set[int]()

    def changes(*names: str) -> dict[int, Value]:
        pairs = (zip(graph.inputs(x, sizes[x]), graph.inputs(f"change of {x}", sizes[x]), strict=True) for x in names)
        return {place: change for each in pairs for place, change in each}

    def block(also: Sequence[int] = (), lasting: bool = True, **arrays: Sequence[Value]) -> str:
        """Print the code of some arrays. Later blocks use its nodes if it is `lasting`."""
        outputs = {name: list(map(graph.place, values)) for name, values in arrays.items()}
        places = graph.needed([*also, *(place for each in outputs.values() for place in each)], known)
        known.update(places if lasting else ())
        return printer.block(places, outputs)

    newton, count, size = newton_outputs(graph, equations), sizes["unknown"], equations.components
    (residual,) = directional(graph, out["residual"], [changes("strain", "strain_rate", "old")])
    (results,) = directional(
        graph, [*out["stress"], *out["state"]], [changes("strain", "strain_rate", "old", "unknown")]
    )
    by_columns = [entry for column in range(count) for entry in newton["jacobian"][column::count]]
    # What the linearized step needs of the solution is computed along with that solution.
    iterated, varied = (
        graph.depending_on(["unknown"]),
        graph.depending_on([x for x in _ARRAYS if x.startswith("change")]),
    )
    linearized = [place for place in graph.needed(map(graph.place, [*residual, *results])) if place not in varied]
    in_loop = graph.needed(map(graph.place, [*out["residual"], *by_columns, *newton["scale"]]))
    blocks = {
        "energy": block(lasting=False, DENSITY=out["energy"]) if "energy" in out else "",
        "start": block([place for place in in_loop if place not in iterated], GUESS=out["guess"]),
        "residual": block(R=out["residual"]),
        "jacobian": block(JACOBIAN=by_columns, REACH=newton["scale"]),
        "finish": block(linearized, SIGMA=out["stress"], X=out["state"]),
        "varied_residual": block(DZ=residual),
        "varied_results": block(DSIGMA=results[:size], DX=results[size:]),
    }
    return blocks, len(printer.entries)


def _leaf(kind: str, *details: object) -> str:
    if kind == "number":
        return f"{details[0]:.16E}".replace("E", "D")
    return f"{_ARRAYS[str(details[0])]}({int(str(details[1])) + 1})"
