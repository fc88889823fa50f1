"""A reduced cell as a TorchScript module, in the paper's form σ = F(ε, ε', ξ) and ξ' = G(ξ, ε)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from femvisco.laws.learned.reduced import ReducedCell


class ReducedModule(nn.Module):
    """The law that `femvisco.laws.learned.reduced` describes, with a buffer for each of its arrays.

    For a given strain and state, the forces on the modes are linear in the modes, so F and G are explicit. Users'
    ``.pt`` files store the names of the buffers, so do not rename them.
    """

    spring: Tensor
    drive: Tensor
    rates: Tensor
    strains: Tensor
    weights: Tensor
    long_term: Tensor
    branch_moduli: Tensor
    branch_rates: Tensor
    log_fluidity: Tensor
    exponents: Tensor
    mode_compliance: Tensor

    def __init__(self, cell: ReducedCell) -> None:
        super().__init__()
        self.components, self.state_size = cell.components, cell.state_size
        modes = cell.stiffness(0.0)[cell.components :, cell.components :]
        arrays = cell.arrays() | {"mode_compliance": np.linalg.pinv(modes, rcond=1e-14, hermitian=True)}
        for name, values in arrays.items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(values), dtype=torch.float64))

    @torch.jit.export
    def stress(self, strain: Tensor, strain_rate: Tensor, state: Tensor) -> Tensor:
        return self._force(self.coordinates(strain, state), state)[:, : self.components]

    @torch.jit.export
    def rate(self, state: Tensor, strain: Tensor) -> Tensor:
        linear, branches, stress = self._stretches(self.coordinates(strain, state), state)
        log_square = torch.log((stress * stress).sum(dim=1, keepdim=True) + 1e-300)
        flow = torch.exp(self.log_fluidity + (self.exponents - 1) / 2 * log_square) * stress
        relaxing = self.branch_rates.T[:, None] * branches
        return torch.cat([self.rates * linear, flow.flatten(1), relaxing.flatten(1)], dim=1)

    def coordinates(self, strain: Tensor, state: Tensor) -> Tensor:
        """Return the strain, followed by the amplitudes of the modes at which the cell is in equilibrium."""
        x = nn.functional.pad(strain, [0, len(self.mode_compliance)])
        for _ in range(2):  # the second pass corrects the rounding errors of the first
            change = self._force(x, state)[:, self.components :] @ self.mode_compliance
            x = x - nn.functional.pad(change, [self.components, 0])
        return x

    def architecture(self) -> dict[str, Any]:
        sizes = {"modes": len(self.mode_compliance), "points": len(self.weights)}
        return {"kind": "reduced-cell", "components": self.components, "state_size": self.state_size, **sizes}

    def _stretches(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The elastic strains of the two kinds of Maxwell branch, and the stress of the flow points.

        The first is O x − ξ of the linear part. The second is e − h, as (batch, branches, deviators, flow points).
        """
        first, (points, deviators, _) = len(self.rates), self.strains.shape
        own = state[:, first:].reshape(len(x), 1 + self.branch_rates.shape[1], deviators, points)
        elastic = torch.einsum("pdi,ni->ndp", self.strains, x) - own[:, 0]
        branches = elastic[:, None] - own[:, 1:]
        stress = self.long_term * elastic + (self.branch_moduli.T[:, None] * branches).sum(dim=1)
        return x @ self.drive.T - state[:, :first], branches, stress

    def _force(self, x: Tensor, state: Tensor) -> Tensor:
        linear, _, stress = self._stretches(x, state)
        return x @ self.spring + linear @ self.drive + torch.einsum("ndp,pdi->ni", self.weights * stress, self.strains)
