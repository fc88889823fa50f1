"""Users' modules, recorded as equations."""

import numpy as np
import pytest
import torch

import femvisco as fv


class Pressure(torch.nn.Module):
    """Flow whose strength depends on the pressure, written with slices, assignments, a mask and a linear layer."""

    def __init__(self):
        super().__init__()
        self.components, self.state_size = 6, 7
        self.layer = torch.nn.Linear(6, 6, bias=False).double()
        self.layer.weight.data = 2e3 * torch.eye(6).double() + 1e3 * torch.tensor([1.0, 1, 1, 0, 0, 0]).outer(
            torch.tensor([1.0, 1, 1, 0, 0, 0])
        )

    @torch.jit.export
    def stress(self, strain, strain_rate, state):
        return self.layer(strain - state[:, :6]) + 0.5 * strain_rate

    @torch.jit.export
    def rate(self, state, strain):
        stress, rates = self.layer(strain - state[..., :6]), torch.zeros_like(state)
        mean = stress[:, :3].mean(dim=1, keepdim=True)
        stress[:, :3] -= mean
        size = torch.linalg.norm(stress, dim=1).unsqueeze(1) + 1e-9
        strength = torch.clamp(20 - 10 * torch.exp(-state[:, 6:].abs() / 0.02) - 0.3 * mean, min=2.0)
        rates[:, 6:] = torch.where(size > strength, (size / strength - 1) ** 2, torch.zeros_like(size))
        return torch.cat([rates[:, 6:] * stress / size, rates[:, 6:]], 1)


class Branching(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.components, self.state_size = 1, 1

    @torch.jit.export
    def stress(self, strain, strain_rate, state):
        return 2 * strain if bool(strain.max() > 0.5) else strain - state

    @torch.jit.export
    def rate(self, state, strain):
        return strain - state


def test_the_recorded_law_takes_the_steps_of_the_module():
    law = fv.TorchScriptLaw(Pressure())
    twin, state = law.as_equations, np.zeros((20, 7))
    assert twin.traced_equations and not twin.has_symmetric_tangent
    for strain in 0.02 * np.random.default_rng(3).normal(size=(3, 20, 6)):
        own, true = (x.update(strain, strain, state, 0.1, tangent=True) for x in (twin, law))
        # The module's own tangent is that of the iterate before the last.
        for found, expected, error in zip(own, true, (1e-9, 1e-9, 1e-5), strict=True):
            assert found == pytest.approx(expected, abs=error * np.abs(expected).max())
        state = true.state


def test_a_module_that_branches_on_a_value_is_not_recorded():
    assert fv.TorchScriptLaw(Branching()).as_equations is None
