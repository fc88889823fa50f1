"""Trains the paper's networks with its accessible loss, its inaccessible loss, or both in turn."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from femvisco.arrays import Array
from femvisco.laws.interface import Law
from femvisco.learn.archive import Learned
from femvisco.learn.data import Dataset
from femvisco.learn.loop import Loop
from femvisco.learn.rnn.grid import Histories, fewest_steps, on_grid
from femvisco.learn.rnn.initial import initial_networks
from femvisco.learn.rnn.network import DEPTH, Network, RecurrentLaw
from femvisco.learn.rnn.recurrence import ADAMS_BASHFORTH, EULER, integrate
from femvisco.learn.rnn.schedules import RECIPES, SCHEDULES, Schedule, Stage
from femvisco.learn.rnn.soap import Soap

_STATES = {1: 3, 6: 12}  # by default, for a bar and for a solid
_BATCHES = {1: 800, 6: 2400}
_BATCH_SIZE = 8
_ROUND = 20  # batches between two validations
_WARM_UP = 30  # the number of batches over which the learning rate rises
_VALIDATED = 100  # the most histories that a validation uses


class _Model(nn.Module):
    """F and G, together with the scheme that integrates them during training."""

    def __init__(self, f: Network, g: Network, lead: float) -> None:
        super().__init__()
        self.f, self.g, self.lead = f, g, lead

    def forward(self, data: Histories, loss: str, rows: slice = slice(None)) -> Tensor:
        """Return the paper's loss. The error of the stress is measured only on `rows`.

        F is not part of the recurrence, so it is evaluated for all these rows in one call.
        """
        state, state_rate = integrate(self.g.layers(), data.strain, data.dt[0], self.lead)
        stress = self.f(torch.cat([data.strain[rows], data.strain_rate[rows], state[rows]], dim=2))
        error = _relative_error(stress, data.stress, rows)
        if loss == "inaccessible":
            return error + _relative_error(state_rate, data.state_rate, slice(None))
        return error


def train_rnn(
    training: Sequence[Dataset],
    validation: Sequence[Dataset],
    loop: Loop,
    *,
    states: int | None = None,
    recipe: str = "c",
    exact: Law | None = None,
    strain_rate: bool = True,
    schedule: Schedule = SCHEDULES["fast"],
) -> Learned:
    """Train F and G.

    Args:
        training: The histories to fit.
        validation: The histories with which the best weights are chosen. If it is empty, `training` is used.
        loop: The loop that runs the stages.
        states: The number of internal variables.
        recipe: A key of `RECIPES`.
        exact: The linear law from which the data were made. The inaccessible loss needs its internal variables.
        strain_rate: Whether F may depend on the strain rate.
        schedule: How the networks are trained.
    """
    components = training[0].components
    states = exact.state_size if exact else int(states or _STATES[components])
    steps = max(len(data.t) for data in training) - 1 if schedule.euler else fewest_steps(training, exact)
    # The matrix products of the fast schedule are too small to gain from threads, and one thread makes the result
    # repeatable bit for bit.
    with _one_thread() if schedule.fast else nullcontext():
        fitted = on_grid(training, steps, exact)
        held = on_grid(validation, steps, exact) if validation else fitted
        held = held.select(np.arange(min(held.history_count, _VALIDATED))).to(loop.device)
        networks = initial_networks(fitted, states, schedule, reads_rate=strain_rate)
        model = _Model(*networks, EULER if schedule.euler else ADAMS_BASHFORTH)
        for stage in RECIPES[recipe]:
            _run(stage, schedule, model.to(loop.device), fitted.to(loop.device), held, loop)

    law = RecurrentLaw(components, states, schedule.width)
    model.f.copy_to(law.f)
    model.g.copy_to(law.g)
    architecture = {
        "model": "rnn",
        "components": components,
        "state_size": states,
        "width": schedule.width,
        "depth": DEPTH,
        "activation": "selu",
        "reads_strain_rate": strain_rate,
    }
    return Learned(law, architecture)


def _run(stage: Stage, schedule: Schedule, model: _Model, fitted: Histories, held: Histories, loop: Loop) -> None:
    count = fitted.history_count
    optimizer: torch.optim.Optimizer
    if schedule.fast:
        size, per_round, peak = _BATCH_SIZE, _ROUND, stage.learning_rate
        batches = schedule.batches or _BATCHES[fitted.strain.shape[2]]
        optimizer = Soap(model.parameters(), peak)
    else:  # a round is an epoch
        size, per_round, peak = stage.batch_size, math.ceil(count / stage.batch_size), 1e-3
        batches = schedule.batches or stage.epochs * per_round
        optimizer = torch.optim.Adam(model.parameters(), peak)

    def step(number: int, random: np.random.Generator) -> float:
        losses = []
        numbers = range(number * per_round, min((number + 1) * per_round, batches))
        for n, chosen in zip(numbers, _shuffled(count, size, random), strict=False):
            optimizer.param_groups[0]["lr"] = peak * min((n + 1) / _WARM_UP, 1) * (1 - n / batches)
            rows = slice(n % 2, None, 2) if schedule.fast else slice(None)  # neighbouring rows are nearly equal
            loss = model(fitted.select(chosen), stage.loss, rows)
            optimizer.zero_grad()
            loss.backward()
            is_finite = nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite()
            if is_finite:
                optimizer.step()
            losses.append(loss.item() if is_finite else math.inf)
        return float(np.median(losses))  # one unstable history should not count as divergence

    @torch.no_grad()
    def score() -> float:
        return float(model(held, stage.loss))

    rounds = math.ceil(batches / per_round)
    loop.minimize(f"{stage.loss} loss", model, rounds=rounds, step=step, score=score, optimizers=[optimizer])


def _shuffled(count: int, size: int, random: np.random.Generator) -> Iterator[Array]:
    """Yield batches of the numbers of histories, epoch after epoch."""
    while True:
        yield from np.array_split(random.permutation(count), math.ceil(count / size))


def _relative_error(values: Tensor, truth: Tensor, rows: slice) -> Tensor:
    """The mean relative L2 error of `values`, which are predictions for the given `rows` of `truth`."""
    size = truth.square().mean(dim=0).sum(dim=1, keepdim=True).sqrt()
    return torch.linalg.vector_norm((values - truth[rows]) / size, dim=(0, 2)).mean() / len(values) ** 0.5


@contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
