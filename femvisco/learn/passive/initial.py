"""Initial weights for the networks. Each starts close to a law that already fits, to avoid poor local minima."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.special
import torch
from numpy.typing import ArrayLike

from femvisco.arrays import Array
from femvisco.laws.learned.network import STEEPEST
from femvisco.learn.passive.modules import NetworkModule, PoleModule
from femvisco.learn.passive.steps import Steps
from femvisco.learn.passive.unrolled import Matrices, Unrolled

_EXPONENTS = np.array([2.0, 4.0, 8.0])
# The weight and the bias of each ridge: two that soften, one that stiffens in tension and one that stiffens in
# compression.
_RIDGES = ((6.0, 0.0), (2.0, 0.0), (-2.0, 4.0), (2.0, 4.0))
# The initial size of a part that the earlier law does not have. At exactly zero, its gradient would be zero too.
_SMALL_SHARE = 0.02


def from_poles(
    linear: PoleModule, states: int, springs: bool, units: tuple[float, float, float], histories: Sequence[Steps]
) -> NetworkModule:
    """Return a network that is close to a linear law. Branches with similar rates are merged into one group."""
    components, (strain_unit, stress_unit, time_unit) = linear.components, units
    scale = math.sqrt(strain_unit / stress_unit)
    spring, drive = scale * linear.spring.numpy(), scale * linear.drive.numpy()
    dashpot = scale / math.sqrt(time_unit) * linear.dashpot.numpy()
    log_rates = linear.log_rates.numpy() + math.log(time_unit)
    floor = _SMALL_SHARE * min(1.0, np.linalg.norm(drive) ** 2 + _SMALL_SHARE) / components * np.eye(components)
    groups = math.ceil(states / components)
    drives, rates = [np.zeros((0, components))], []
    for part in np.array_split(np.arange(len(drive)), groups) if groups else []:
        values, vectors = np.linalg.eigh(drive[part].T @ drive[part] + floor)
        drives.append((vectors * np.sqrt(values)).T[::-1])
        rates.append(np.average([*log_rates[part], 0.0], weights=[*np.sum(drive[part] ** 2, axis=1), 1e-6]))
    weights = {
        "spring": _factor(spring.T @ spring + floor),
        "dashpot": _factor(dashpot.T @ dashpot + _SMALL_SHARE * floor),
        "drive": np.vstack(drives)[:states],
        "coupling": np.eye(states),
        "log_rates": np.array(rates),
        "log_yields": np.full((groups, len(_EXPONENTS)), 1e3),
    }
    module = _with_power_laws(_network(components, states, 0, units, weights), histories)
    return with_springs(module) if springs else module


def with_springs(module: NetworkModule) -> NetworkModule:
    """Return the same network with nonlinear springs added, which have little effect at first."""
    axes = np.eye(module.components)
    ridges = _RIDGES if module.components == 1 else _RIDGES[1:2]
    ridge_weights = np.vstack([weight * axes for weight, _ in ridges])
    gains = np.sqrt(5 * _SMALL_SHARE) / np.linalg.norm(ridge_weights, axis=1)
    weights = _weights_of(module) | {
        "ridge_weights": ridge_weights,
        "ridge_biases": np.repeat([bias for _, bias in ridges], len(axes)),
        "ridge_gains": gains,
        "shaping": gains,
    }
    return _network(module.components, module.state_size, len(ridge_weights), module.units, weights)


def grown(module: NetworkModule, states: int, shift: float) -> NetworkModule:
    """Return the network with one more group, which is split off from its strongest and is e^shift times as fast."""
    weights, components = _weights_of(module), module.components
    drive = weights["drive"].reshape(-1, components, components)
    parent = int(np.argmax(np.linalg.norm(drive, axis=(1, 2))))
    own = slice(parent * components, (parent + 1) * components)
    weights["drive"] = np.vstack([weights["drive"], 0.4 * drive[parent]])[:states]
    weights["drive"][own] *= math.sqrt(1 - 0.4**2)
    coupling = weights["coupling"]
    inner = np.linalg.cholesky((coupling @ coupling.T)[own, own])
    weights["coupling"] = scipy.linalg.block_diag(coupling, inner)[:states, :states]
    changes = {"log_rates": shift, "log_yields": math.log(0.4) - shift / 2, "steepness": 0.0}
    for name, change in changes.items():
        weights[name] = np.concatenate([weights[name], [weights[name][parent] + change]])
    weights["log_yields"][parent] += math.log(1 - 0.4**2) / 2
    return _network(components, states, module.ridges, module.units, weights)


def _with_power_laws(module: NetworkModule, histories: Sequence[Steps]) -> NetworkModule:
    """Move half of the linear flow to the power laws. The total flow at the typical force does not change."""
    matrices = Matrices.of(module)
    squares = np.mean([np.mean(Unrolled(matrices, steps).force ** 2, axis=(0, 1)) for steps in histories], 0)
    log_force = 0.5 * np.log(squares @ module.members.numpy() + 1e-12)[:, None]
    log_rates = module.log_rates.numpy() - math.log(2)
    log_share = log_rates[:, None] + log_force - math.log(len(_EXPONENTS))
    steepness = scipy.special.logit((_EXPONENTS - 1) / (STEEPEST - 1))
    weights = _weights_of(module) | {
        "log_rates": log_rates,
        "log_yields": log_force - log_share / _EXPONENTS,
        "steepness": np.tile(steepness, (len(log_rates), 1)),
    }
    return _network(module.components, module.state_size, 0, module.units, weights)


def _factor(matrix: Array) -> Array:
    """The lower triangular S with SᵀS = `matrix`."""
    return np.linalg.cholesky(matrix[::-1, ::-1]).T[::-1, ::-1]


def _weights_of(module: NetworkModule) -> dict[str, Array]:
    return {name: tensor.numpy().copy() for name, tensor in module.state_dict().items()}


def _network(
    components: int, states: int, ridges: int, units: tuple[float, float, float], weights: Mapping[str, ArrayLike]
) -> NetworkModule:
    module = NetworkModule(components, states, ridges, components == 1 and ridges > 0, units)
    module.load_state_dict({name: torch.tensor(np.array(w)) for name, w in weights.items()}, strict=False)
    return module
