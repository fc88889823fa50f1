"""Trains networks of increasing size. Each one starts from a linear law or from the previous network.

The names of the stages are keys in checkpoints, so they must not change.
"""

import math
from collections.abc import Iterator, Sequence

from femvisco.learn.loop import Loop
from femvisco.learn.passive import initial
from femvisco.learn.passive.gauss_newton import rms_error, train_network
from femvisco.learn.passive.modules import NetworkModule, PoleModule
from femvisco.learn.passive.samples import Sample
from femvisco.learn.passive.steps import discretize, typical_units

# The keys are the numbers of components. A time step of a solid costs about thirty times as much as one of a bar.
_MOST_GROUPS = {1: 8, 6: 3}
_SEARCH_ROWS = {1: 12_000, 6: 6_000}
_FINAL_ROWS = {1: 100_000, 6: 25_000}
_ROUNDS = {1: 60, 6: 40}
_FINAL_ROUNDS = {1: 30, 6: 8}
_TRYOUT_ROUNDS = 12
# A solid whose error is within this factor of the goal is trained for longer, which costs less than six more states.
_NEARLY = 3.0
_SPRINGS_ABOVE = 1e-2  # a solid gets nonlinear springs only above this error, since they are costly
_SHIFT = 2.0  # the log of the rate of a new group divided by the rate of its parent


class Growth:
    """Trains networks on a subset of the rows, and measures their error on the held-out rows."""

    def __init__(
        self,
        fitted: Sequence[Sample],
        held: Sequence[Sample],
        loop: Loop,
        linear: Sequence[PoleModule],
        states: int | None,
    ) -> None:
        self.loop, self.linear, self.states = loop, linear, states
        self.components, self.units = linear[0].components, typical_units(fitted)
        self.fitted = discretize(fitted, self.units, _SEARCH_ROWS[self.components])
        self.held = discretize(held, self.units, _FINAL_ROWS[self.components])

    def networks(self, enough: float, margin: float) -> Iterator[tuple[NetworkModule, float]]:
        """Yield networks with their held-out errors: first with nonlinear flow, and then with nonlinear springs too.

        The search ends when the error is below `enough`, or when another group of states does not lower the error by
        the factor `margin`.
        """
        found = list(self._family(enough, margin, springs=False))
        yield from found
        module, least = found[-1] if self.states is not None else min(found, key=lambda pair: pair[1])
        if least < enough:
            return
        if self.components == 1:
            for rival, score in self._family(enough, margin, springs=True):
                yield rival, score
                if rival.state_size > module.state_size and score > least:
                    return
        elif least > _SPRINGS_ABOVE:
            # A solid is never shaped, so the springs can simply be added to its best network.
            yield self._trained([initial.with_springs(module)])

    def finish(self, module: NetworkModule, samples: Sequence[Sample]) -> None:
        """Train the chosen network further, on more rows."""
        histories = discretize(samples, self.units, _FINAL_ROWS[self.components])
        train_network(module, histories, self.loop, "final fit", _FINAL_ROUNDS[self.components])

    def _family(self, enough: float, margin: float, springs: bool) -> Iterator[tuple[NetworkModule, float]]:
        """Yield networks of one kind, each with one more group of states than the one before."""
        size = self.components
        most = size * _MOST_GROUPS[size] if self.states is None else self.states
        sizes = [*range(size, most, size), most]
        module, least = None, math.inf
        for states in sizes:
            starts = []
            if module is None or size == 1:
                linear = self.linear[min(states, len(self.linear) - 1) if size == 1 else -1]
                starts.append(initial.from_poles(linear, states, springs, self.units, self.fitted))
            if module is not None:
                shifts = (_SHIFT, -_SHIFT) if size == 1 else (_SHIFT,)
                starts += [initial.grown(module, states, shift) for shift in shifts]
            module, score = self._trained(starts)
            if size > 1 and self.states is None and enough <= score < _NEARLY * enough:
                module, score = self._trained([module], ", more rounds")
            yield module, score
            if self.states is None and (score < enough or not margin * score < least):
                return
            least = min(least, score)

    def _trained(self, starts: Sequence[NetworkModule], remark: str = "") -> tuple[NetworkModule, float]:
        """Train each initial network for a few rounds, and then train the best of them to the end."""
        module = starts[0]
        name = f"{'springs and flow' if module.ridges else 'flow'}, {module.state_size} states{remark}"
        if len(starts) > 1:
            errors = [
                train_network(start, self.fitted, self.loop, f"{name}, start {number}", _TRYOUT_ROUNDS)
                for number, start in enumerate(starts, 1)
            ]
            module = starts[errors.index(min(errors))]
        train_network(module, self.fitted, self.loop, name, _ROUNDS[self.components])
        score = rms_error(module, self.held)
        return module, score if math.isfinite(score) else 1e30
