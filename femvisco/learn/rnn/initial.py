"""Builds the initial networks, from which training starts."""

import numpy as np
import torch
from torch import Tensor

from femvisco.arrays import Array
from femvisco.learn.rnn.grid import Histories
from femvisco.learn.rnn.network import Network
from femvisco.learn.rnn.schedules import Schedule

_SAMPLES = 8000
_VISCOUS = 10  # data count as viscous if a linear law has this many times the error without the strain rate
_NEARLY_LINEAR = 0.03  # data count as nearly linear if a linear law has a smaller relative error


def initial_networks(data: Histories, states: int, schedule: Schedule, *, reads_rate: bool) -> tuple[Network, Network]:
    """Return F and G, scaled to the data. A warm start fits them, point by point, to a guess of the states."""
    data = data.select(torch.randperm(data.history_count)[:200].numpy())
    times = len(data.strain)
    chosen = torch.randperm(times * data.history_count)[:_SAMPLES]
    without_rate = data._replace(strain_rate=torch.zeros_like(data.strain))
    linear_error, floor = _linear_error(data, chosen), 0.1
    if data.state.shape[2]:
        state, state_rate = data.state, data.state_rate
    else:
        each = -(-states // data.strain.shape[2])
        rates = np.geomspace(5, 40, each) if each > 1 else np.array([10.0])
        if not reads_rate and _linear_error(without_rate, chosen) > _VISCOUS * linear_error:
            # F does not get the strain rate. A state that relaxes within two steps replaces it, since that state lags
            # behind the strain in proportion to the strain rate.
            rates[-1], floor = times / 2, 1 / times
        state, state_rate = (x[..., :states] for x in _relaxing(data, rates))
    strain, strain_rate, stress, state, state_rate = (
        x.flatten(0, 1)[chosen]
        for x in (data.strain, (data if reads_rate else without_rate).strain_rate, data.stress, state, state_rate)
    )
    # If the kink of SELU lies within the range of the data, it causes small errors in a linear law. A nonlinear law
    # needs it there.
    offset = None if not schedule.warm else 2.5 if linear_error < _NEARLY_LINEAR else 1.0
    return (
        Network([strain, strain_rate, state], stress, schedule.width, offset, floor),
        Network([state, strain], state_rate, schedule.width, offset, floor),
    )


def _relaxing(data: Histories, rates: Array) -> tuple[Tensor, Tensor]:
    """ξ and ξ' = α (ε − ξ) for each component and each α. The `rates` are α times the longest duration."""
    strain = data.strain.repeat(1, 1, len(rates))
    duration = data.dt.max() * (len(strain) - 1)
    alpha = torch.from_numpy(rates).float().repeat_interleave(data.strain.shape[2]) / duration
    share = -torch.expm1(-alpha * data.dt[0])
    state = torch.zeros_like(strain)
    for n in range(1, len(strain)):
        state[n] = torch.lerp(state[n - 1], (strain[n - 1] + strain[n]) / 2, share)
    return state, alpha * (strain - state)


def _linear_error(data: Histories, chosen: Tensor) -> float:
    """The relative error of the best linear law with a spread of relaxation times."""
    state, _ = _relaxing(data, np.geomspace(0.5, 200, 8))
    inputs = torch.cat([data.strain, data.strain_rate, state], dim=2).flatten(0, 1)[chosen].double().numpy()
    inputs /= np.linalg.norm(inputs, axis=0) + np.finfo(float).tiny
    stress = data.stress.flatten(0, 1)[chosen].double().numpy()
    return float(np.linalg.norm(inputs @ np.linalg.lstsq(inputs, stress)[0] - stress) / np.linalg.norm(stress))
