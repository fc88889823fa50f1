"""The search for the simplest passive law that predicts held-out data."""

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
from femvisco.learn.passive.responses import Band, Responses
from femvisco.learn.passive.samples import Sample, weigh
from femvisco.learn.scores import whitening

_MOST_STATES = 60
_MOST_NETWORK_STATES = {1: 12, 6: 24}  # by components
_HISTORIES = 30  # of each dataset, which are plenty for choosing a linear law
_EXACT = {1: 1e-6, 6: 1e-4}  # the error at which a linear law needs no more states, by components
_EXPLAINED = 1e-3  # the error that leaves a network nothing to learn
_MARGIN = 1.1  # a richer law has to lower the error by this factor
_KINDS = ("linear", "flow", "springs and flow")
_ACTIVE = 0.05  # the share of the work that noise might explain
_SIGNS = "Check that tension is positive in both strain and stress, and that each test starts from rest."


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
    """Fit laws of growing size, and keep the simplest that is about as good as the best on held-out data.

    Without `validation`, stretches of the training histories are held out. The law that is chosen is fitted
    again to everything.
    """
    if states is not None and states > _MOST_STATES:
        raise InputError(f"states = {states} is more than a passive law takes. Give {_MOST_STATES} at most.")
    mixing = None if loop.paper_measure else whitening(training)
    fitted = weigh(training, mixing, held=None if validation else False)
    held = weigh(validation or training, mixing, held=None if validation else True)
    everything, band = weigh([*training, *validation], mixing), Band.of([*training, *validation])
    components = training[0].components
    exact = _EXACT[components]

    poles, candidates = _linear_laws(fitted, held, band, states or 0, exact)
    if not poles[-1].amplitudes.any():
        raise InputError(f"the stress opposes the strain, which no stable material does. {_SIGNS}")
    if active := sum(int((_net_work(data) < -_ACTIVE).sum()) for data in (*training, *validation)):
        warn(f"{active} of the histories give back more work than they take, which this law cannot. {_SIGNS}")
    unexplained = min(candidate.error for candidate in candidates) > _EXPLAINED
    if unexplained and (states or 0) > _MOST_NETWORK_STATES[components]:
        warn(f"the law is linear, since a network takes at most {_MOST_NETWORK_STATES[components]} states.")
    elif unexplained:
        from femvisco.learn.passive.growth import Growth  # compiling is left until it is needed

        growth = Growth(fitted, held, loop, [fit.module() for fit in poles], states)
        candidates += [_Candidate(*found) for found in growth.networks(_EXPLAINED, _MARGIN)]

    chosen = _simplest([c for c in candidates if states in (None, c.states)], exact)
    module = chosen.module
    if isinstance(module, NetworkModule):
        growth.finish(module, everything)
    elif chosen.error > exact:
        module = replace(poles[chosen.states], data=Responses.of(everything, band)).refined().module()
    curve = [{"kind": _KINDS[c.kind], "states": c.states, "error": c.error} for c in candidates]
    remarks = [_curve(candidates, chosen, "histories" if validation else "stretches of the histories")]
    details: dict[str, object] = {"selection": curve}
    if isinstance(module, PoleModule):
        details["pole_residue"] = module.pole_residue()
        if module.state_size:
            remarks.append(f"Rates alpha: {', '.join(f'{rate:.6g}' for rate in module.log_rates.exp())}.")
    return Learned(module, module.architecture(), details, remarks)


def _linear_laws(
    fitted: Sequence[Sample], held: Sequence[Sample], band: Band, fewest: int, exact: float
) -> tuple[list[Poles], list[_Candidate]]:
    """Linear laws with 0, 1, 2, … states, until more no longer help."""
    fitted, held = ([sample.some(_HISTORIES) for sample in samples] for samples in (fitted, held))
    judge, patience = Responses.of(held, band), 1 + fitted[0].data.components
    poles, errors = [], []
    for fit in growing_poles(Responses.of(fitted, band), band):
        poles.append(fit)
        errors.append(fit.error(judge))
        stalled = len(errors) > patience and min(errors[:-patience]) < _MARGIN * min(errors)
        if len(poles) > fewest and (stalled or min(errors) < exact or len(poles) > _MOST_STATES):
            break
    return poles, [_Candidate(fit.module(), error) for fit, error in zip(poles, errors, strict=True)]


def _net_work(data: Dataset) -> Array:
    """The work done on each history since rest, as a share of all the work that it exchanged."""
    strain, stress = (np.pad(x, ((0, 0), (1, 0), (0, 0))) for x in (data.strain, data.stress))
    work = np.sum((stress[:, 1:] + stress[:, :-1]) * np.diff(strain, axis=1), axis=2)
    return work.sum(axis=1) / (np.abs(work).sum(axis=1) + np.finfo(float).tiny)


def _simplest(candidates: Sequence[_Candidate], exact: float) -> _Candidate:
    enough = max(exact, _MARGIN * min(candidate.error for candidate in candidates))
    return min((c for c in candidates if c.error <= enough), key=lambda c: (c.kind > 0, c.states, c.kind))


def _curve(candidates: Sequence[_Candidate], chosen: _Candidate, held: str) -> str:
    """A table of the error against the number of states, with a bar on a logarithmic scale."""
    errors = [max(candidate.error, 1e-12) for candidate in candidates]
    low, high = math.log(min(errors)), math.log(max(errors))

    def rows() -> Iterator[tuple[object, ...]]:
        for candidate, error in zip(candidates, errors, strict=True):
            bar = "#" * (1 + round(19 * (math.log(error) - low) / max(high - low, 1.0)))
            mark = " <- chosen" if candidate is chosen else ""
            yield _KINDS[candidate.kind], candidate.states, float(f"{100 * error:.3g}"), bar + mark

    return f"Error on held-out {held}:\n" + format_table(["law", "states", "error, %", "log scale"], rows())
