"""A reduced cell as a TorchScript module, for programs that have PyTorch but not femvisco.

If all phases have the paper's form σ = F(ε, ε', ξ) and ξ' = G(ξ, ε), so has the cell. Otherwise it has a method
``step``. Users' ``.pt`` files store the names of the buffers and of the classes, so do not rename them.
"""

from typing import Any, Final, cast

import numpy as np
import torch
from torch import Tensor, nn

from femvisco.laws.interface import Law
from femvisco.laws.learned.torchscript import TorchScriptLaw
from femvisco.laws.reduced.cell import ARRAYS, Part, ReducedCell
from femvisco.laws.symbolic.torch_code import module_of


def reduced_module(cell: ReducedCell) -> nn.Module:
    """Make the module of a cell. If the code of a phase cannot be part of it, the module only holds the arrays."""
    for kind, in_rates in ((ReducedModuleInRates, True), (ReducedModuleInSteps, False)):
        modules = {id(law): _phase_module(law, in_rates) for law in cell.laws}
        if all(module is not None for module in modules.values()):
            return kind(cell, [_Part(part, modules.get(id(part.law)), in_rates) for part in cell.parts])
    return ReducedModuleOfArrays(cell, [_Part(part, None, False) for part in cell.parts])


def _phase_module(law: Law, in_rates: bool) -> Any:
    """The module of a phase with ``stress`` and ``rate``, or with ``step``. None if it has no such module."""
    if law.traced_equations:
        equations = law.rate_equations if in_rates else law.traced_equations
        return equations and module_of(equations, as_step=not in_rates)
    if type(law) is TorchScriptLaw and isinstance(law.module, torch.jit.ScriptModule):
        return law.module if hasattr(law.module, "rate" if in_rates else "step") else None
    return None


class _Part(nn.Module):
    """A `Part`. `dt` is the length of a step, and is not read by a law with F and G."""

    has_law: Final[bool]
    in_rates: Final[bool]
    reads_rate: Final[bool]
    single: Final[bool]
    spring: Tensor
    drive: Tensor
    rates: Tensor
    strains: Tensor
    weights: Tensor

    def __init__(self, part: Part, law: Any, in_rates: bool) -> None:
        super().__init__()
        self.law, self.has_law, self.in_rates, self.lag = law, law is not None, in_rates, float(part.lag)
        arguments = law.step.schema.arguments if self.has_law and not in_rates else ()
        self.reads_rate = any(argument.name == "strain_rate" for argument in arguments)
        self.single = part.law is not None and part.law.precision > 1e-10
        self.size, self.own_size, self.point_size = (
            part.state_size,
            part.law.state_size if part.law else 0,
            part.point_size,
        )
        for name in ARRAYS:
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(getattr(part, name)), dtype=torch.float64))

    def forward(self, x: Tensor, state: Tensor, dt: Tensor, with_rates: bool) -> tuple[Tensor, Tensor]:
        """The forces on the coordinates; and the rate of the state if it is asked for, or the state after the step."""
        linear, decay = state[:, : self.rates.numel()], 1 / (1 + dt * self.rates)
        stretch = decay * (x @ self.drive.T - linear)
        force, results = x @ self.spring + stretch @ self.drive, self.rates * stretch
        if not self.in_rates:
            results = linear + dt * results
        if self.has_law:
            stress, own = self.respond(self.local(x), self.states(state), dt, with_rates)
            force = force + stress.reshape(x.size(0), -1) @ (self.weights[:, None, None] * self.strains).flatten(0, 1)
            results = torch.cat(
                [results, own.reshape(x.size(0), self.weights.numel(), own.size(1)).transpose(1, 2).flatten(1)], 1
            )
        return force, results

    @torch.jit.export
    def stiffness(self, x: Tensor, state: Tensor, dt: Tensor) -> Tensor:
        """The derivative of the forces. The tangent of each point is found by central differences."""
        matrix = (self.spring + (self.drive.T / (1 + dt * self.rates)) @ self.drive).expand(x.size(0), -1, -1)
        if self.has_law:
            strain, states, size = self.local(x), self.states(state), self.strains.size(1)
            small = (1e-3 if self.single else 1e-6) * (strain.abs().amax(1, True) + 1e-6)
            moves = torch.cat([torch.eye(size), -torch.eye(size)]).to(x.dtype)[:, None] * small
            stress = self.respond((strain + moves).flatten(0, 1), states.repeat(2 * size, 1), dt, False)[0]
            pairs = stress.reshape(2, size, strain.size(0), size)
            tangent = ((pairs[0] - pairs[1]) / (2 * small)).permute(1, 2, 0).reshape(x.size(0), -1, size, size)
            weighted = (self.weights[:, None, None] * self.strains).flatten(0, 1)
            matrix = matrix + weighted.T @ (tangent @ self.strains).flatten(1, 2)
        return matrix

    def local(self, x: Tensor) -> Tensor:
        return (x @ self.strains.flatten(0, 1).T).reshape(-1, self.strains.size(1))

    def states(self, state: Tensor) -> Tensor:
        own = state[:, self.rates.numel() :].reshape(state.size(0), self.point_size, self.weights.numel())
        return own.transpose(1, 2).flatten(0, 1)

    def respond(self, strain: Tensor, state: Tensor, dt: Tensor, with_rates: bool) -> tuple[Tensor, Tensor]:
        """Call the law for rows of points."""
        own, lagging, stress, dtype = state[:, : self.own_size], state[:, self.own_size :], strain, strain.dtype
        length = dt + self.lag * (dt <= 0).to(dt.dtype)
        rate = (strain - lagging) / length if self.lag > 0 else torch.zeros_like(strain)
        if self.single:
            strain, rate, own, dt = strain.float(), rate.float(), own.float(), dt.float()
        if self.has_law:
            if self.in_rates:
                stress = self.law.stress(strain, rate, own)
                own = self.law.rate(own, strain) if with_rates else own
            elif self.reads_rate:
                stress, own = self.law.step(strain, own, length, rate)
            else:
                stress, own = self.law.step(strain, own, length)
        if self.lag > 0:
            own = torch.cat([own, rate if self.in_rates else lagging + dt * rate], 1)
        return stress.to(dtype), own.to(dtype)


class ReducedModuleOfArrays(nn.Module):
    """The parts of a cell, and its equilibrium."""

    mode_compliance: Tensor

    def __init__(self, cell: ReducedCell, parts: list[_Part]) -> None:
        super().__init__()
        self.components, self.state_size = cell.components, cell.state_size
        self.parts = cast("list[_Part]", nn.ModuleList(parts))
        self.discrete = any(law.discrete is True for law in cell.laws)
        self.tolerance = max([1e-11, *(100 * law.precision for law in cell.laws)])
        self.register_buffer("mode_compliance", torch.tensor(cell.mode_compliance))

    def forces(self, x: Tensor, state: Tensor, dt: Tensor, with_rates: bool = False) -> tuple[Tensor, Tensor]:
        total, results, start = torch.zeros_like(x), [], 0
        for part in self.parts:
            force, own = part(x, state[:, start : start + part.size], dt, with_rates)
            total, start = total + force, start + part.size
            results.append(own)
        return total, torch.cat(results, 1)

    def coordinates(self, strain: Tensor, state: Tensor, dt: Tensor) -> Tensor:
        """Return the strain, followed by the amplitudes of the modes at which the cell is in equilibrium."""
        size, x = self.components, nn.functional.pad(strain, [0, self.mode_compliance.size(0)])
        change = x[:, size:]
        for _ in range(3):  # if the stress is linear in the strain, the later passes correct only the rounding
            change = self.forces(x, state, dt)[0][:, size:] @ self.mode_compliance.T
            x = x - nn.functional.pad(change, [size, 0])
        # With a dashpot the compliance is far too small for a step, and so are all changes.
        allowed = torch.minimum(self.tolerance * x.norm(2, 1), 1e-3 * x[:, size:].norm(2, 1))
        if bool((change.norm(2, 1) <= allowed).all()):
            return x
        x, matrix = self.newton(x.detach(), state.detach(), dt.detach())
        # This last correction gives the modes their derivatives by the inputs.
        x = torch.cat([strain, x[:, size:]], 1)
        return x - nn.functional.pad(
            torch.linalg.solve(matrix, self.forces(x, state, dt)[0][:, size:, None])[:, :, 0], [size, 0]
        )

    def newton(self, x: Tensor, state: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Find the equilibrium, with a line search. Also returns the last stiffness of the modes."""
        size = self.components
        for _ in range(100):
            whole, start = torch.zeros(1, dtype=x.dtype), 0
            for part in self.parts:
                whole, start = whole + part.stiffness(x, state[:, start : start + part.size], dt), start + part.size
            matrix, force = whole[:, size:, size:], self.forces(x, state, dt)[0]
            matrix = matrix + 1e-12 * torch.diag_embed(matrix.diagonal(0, 1, 2))
            change = nn.functional.pad(torch.linalg.solve(matrix, force[:, size:, None])[:, :, 0], [size, 0])
            settled = change.norm(2, 1, True) <= self.tolerance**0.7 * (x.norm(2, 1, True) + 1e-9)
            if bool(settled.all()):
                return x, matrix
            slope = (force * change).sum(1, True).abs()
            for _ in range(40):
                good = settled | ((self.forces(x - change, state, dt)[0] * change).sum(1, True) >= -0.5 * slope)
                if bool(good.all()):
                    break
                change, slope = torch.where(good, change, change / 2), torch.where(good, slope, slope / 2)
            x = x - change
        raise RuntimeError("the reduced cell found no equilibrium. Take a shorter step.")


class ReducedModuleInRates(ReducedModuleOfArrays):
    """A cell with F and G."""

    @torch.jit.export
    def stress(self, strain: Tensor, strain_rate: Tensor, state: Tensor) -> Tensor:
        instant = torch.zeros([], dtype=strain.dtype)
        return self.forces(self.coordinates(strain, state, instant), state, instant)[0][:, : self.components]

    @torch.jit.export
    def rate(self, state: Tensor, strain: Tensor) -> Tensor:
        instant = torch.zeros([], dtype=strain.dtype)
        return self.forces(self.coordinates(strain, state, instant), state, instant, True)[1]


class ReducedModuleInSteps(ReducedModuleOfArrays):
    """A cell that takes a whole backward Euler step."""

    @torch.jit.export
    def step(self, strain: Tensor, state: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        force, new = self.forces(self.coordinates(strain, state, dt), state, dt)
        return force[:, : self.components], new
