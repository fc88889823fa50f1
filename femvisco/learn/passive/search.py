"""Searches for the simplest passive law that predicts the held-out data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femvisco.arrays import Array
from femvisco.console import format_table, warn
from femvisco.errors import InputError
from femvisco.learn.archive import Learned
from femvisco.learn.data import Dataset
from femvisco.learn.loop import Loop
from femvisco.learn.passive.modules import NetworkModule, PoleModule
from femvisco.learn.passive.poles import Poles, growing_poles
from femvisco.learn.passive.responses import RateBand, Responses
from femvisco.learn.passive.samples import Sample, weighted_samples
from femvisco.learn.scores import whitening_matrix

_MOST_STATES = 60
_MOST_NETWORK_STATES = {1: 12, 6: 24}  # by components
_HISTORIES = 30  # from each dataset; this many are enough for choosing a linear law
_EXACT = {1: 1e-6, 6: 1e-4}  # the error at which a linear law needs no more states, by components
_GOOD_ENOUGH = 1e-3  # below this error, no network is trained and no network is made larger
_MARGIN = 1.1  # a larger law is chosen only if it lowers the error by this factor
_KINDS = ("linear", "flow", "springs and flow")
_ACTIVE = 0.05  # a history may give back this share of its work without a warning, since noise could explain it
_CHECK_SIGNS = "Check that tension is positive in both strain and stress, and that each test starts from rest."


@dataclass(frozen=True)
class _Candidate:
    module: PoleModule | NetworkModule
    error: float

    @property
    def kind(self) -> int:
        return 0 if isinstance(self.module, PoleModule) else 2 if self.module.ridges else 1

    @property
    def states(self) -> int:
        return self.module.state_size


def train_passive(
    training: Sequence[Dataset], validation: Sequence[Dataset], loop: Loop, *, states: int | None
) -> Learned:
    """Fit laws of increasing size, and return the simplest that is nearly as good as the best on held-out data.

    If `validation` is empty, segments of the training histories are held out. The chosen law is then fitted again to
    all the data.
    """
    if states is not None and states > _MOST_STATES:
        raise InputError(f"states = {states} is too many for a passive law. Give at most {_MOST_STATES}.")
    whitening = None if loop.paper_measure else whitening_matrix(training)
    fitted = weighted_samples(training, whitening, held_out=None if validation else False)
    held = weighted_samples(validation or training, whitening, held_out=None if validation else True)
    everything, band = weighted_samples([*training, *validation], whitening), RateBand.of([*training, *validation])
    components = training[0].components
    exact = _EXACT[components]

    poles, candidates = _linear_laws(fitted, held, band, states or 0, exact)
    if not poles[-1].amplitudes.any():
        raise InputError(f"the stress opposes the strain, which no stable material does. {_CHECK_SIGNS}")
    if active := sum(int((_net_work(data) < -_ACTIVE).sum()) for data in (*training, *validation)):
        warn(
            f"{active} of the histories give back more work than was put in, and a passive law cannot do that. "
            f"{_CHECK_SIGNS}"
        )
    unexplained = min(candidate.error for candidate in candidates) > _GOOD_ENOUGH
    if unexplained and (states or 0) > _MOST_NETWORK_STATES[components]:
        warn(
            f"only linear laws are fitted, because a network can have at most {_MOST_NETWORK_STATES[components]} "
            "states. To allow a network, give fewer --states or leave that option out."
        )
    elif unexplained:
        from femvisco.learn.passive.growth import Growth  # imported here, so that a linear fit compiles nothing

        growth = Growth(fitted, held, loop, [fit.module() for fit in poles], states)
        candidates += [_Candidate(*found) for found in growth.networks(_GOOD_ENOUGH, _MARGIN)]

    chosen = _simplest([c for c in candidates if states in (None, c.states)], exact)
    module = chosen.module
    if isinstance(module, NetworkModule):
        growth.finish(module, everything)
    elif chosen.error > exact:
        module = replace(poles[chosen.states], data=Responses.of(everything, band)).refined().module()
    selection = [{"kind": _KINDS[c.kind], "states": c.states, "error": c.error} for c in candidates]
    remarks = [_error_table(candidates, chosen, "histories" if validation else "segments of the histories")]
    details: dict[str, object] = {"selection": selection}
    if isinstance(module, PoleModule):
        details["pole_residue"] = module.pole_residue()
        if module.state_size:
            remarks.append(f"Relaxation rates alpha: {', '.join(f'{rate:.6g}' for rate in module.log_rates.exp())}.")
    return Learned(module, module.architecture(), details, remarks)


def _linear_laws(
    fitted: Sequence[Sample], held: Sequence[Sample], band: RateBand, fewest: int, exact: float
) -> tuple[list[Poles], list[_Candidate]]:
    """Fit linear laws with 0, 1, 2, … states, up to at least `fewest`, until more states no longer lower the error."""
    fitted, held = ([sample.subset(_HISTORIES) for sample in samples] for samples in (fitted, held))
    held_responses, patience = Responses.of(held, band), 1 + fitted[0].data.components
    poles, errors = [], []
    for fit in growing_poles(Responses.of(fitted, band), band):
        poles.append(fit)
        errors.append(fit.error(held_responses))
        stalled = len(errors) > patience and min(errors[:-patience]) < _MARGIN * min(errors)
        if len(poles) > fewest and (stalled or min(errors) < exact or len(poles) > _MOST_STATES):
            break
    return poles, [_Candidate(fit.module(), error) for fit, error in zip(poles, errors, strict=True)]


def _net_work(data: Dataset) -> Array:
    """The net work done on each history from rest, divided by the sum of the absolute work of its steps."""
    strain, stress = (np.pad(x, ((0, 0), (1, 0), (0, 0))) for x in (data.strain, data.stress))
    work = np.sum((stress[:, 1:] + stress[:, :-1]) * np.diff(strain, axis=1), axis=2)
    return work.sum(axis=1) / (np.abs(work).sum(axis=1) + np.finfo(float).tiny)


def _simplest(candidates: Sequence[_Candidate], exact: float) -> _Candidate:
    """Of the candidates that are nearly as good as the best, prefer a linear law, and then the fewest states."""
    enough = max(exact, _MARGIN * min(candidate.error for candidate in candidates))
    return min((c for c in candidates if c.error <= enough), key=lambda c: (c.kind > 0, c.states, c.kind))


def _error_table(candidates: Sequence[_Candidate], chosen: _Candidate, held: str) -> str:
    """A table of the error against the number of states, with a bar on a logarithmic scale."""
    errors = [max(candidate.error, 1e-12) for candidate in candidates]
    low, high = math.log(min(errors)), math.log(max(errors))

    def rows() -> Iterator[tuple[object, ...]]:
        for candidate, error in zip(candidates, errors, strict=True):
            bar = "#" * (1 + round(19 * (math.log(error) - low) / max(high - low, 1.0)))
            mark = " <- chosen" if candidate is chosen else ""
            yield _KINDS[candidate.kind], candidate.states, float(f"{100 * error:.3g}"), bar + mark

    return f"Error on held-out {held}:\n" + format_table(["law", "states", "error, %", "log scale"], rows())
