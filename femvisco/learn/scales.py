"""The strains and times at which a material yields, creeps or relaxes, found by probing the laws of its phases."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ComputationError
from femvisco.laws import mandel
from femvisco.laws.inelastic.viscoplastic import Viscoplastic
from femvisco.laws.interface import Law, steps_as
from femvisco.laws.linear.base import LinearLaw
from femvisco.laws.linear.relaxation import Relaxation

REACH = 3.0
"""The largest strain of the tests, in units of `Scales.strain`."""

_LEAST_STRAIN = 0.02  # the lower limit of `Scales.strain`, since such strains are common in parts
_RATES = (10.0, 1e-6)  # the fastest and the slowest strain rate, as multiples of a flow rule's reference rate
_USUAL_STEP = 20.0  # the time in which a test at a rate of 10⁻³ reaches such a strain
_STRAINS, _STEPS = np.geomspace(1e-6, 0.5, 58), np.logspace(-15, 15, 61)
_BEND = 0.2  # the change of the secant modulus at which a law counts as nonlinear


@dataclass(frozen=True)
class Scales:
    """The strains and times for which a law has to be accurate.

    Attributes:
        strain: A large strain. It is twice the yield strain, and at least 0.02.
        shortest: The time in which the fastest loading reaches that strain.
        longest: The time in which the slowest loading reaches it. This is also the length of a long hold.
        yield_strain: The least strain at which a phase yields.
    """

    strain: float
    shortest: float
    longest: float
    yield_strain: float = math.inf

    @classmethod
    def of(cls, laws: Iterable[Law]) -> Self:
        """Return scales that cover all these phases."""
        laws = list({id(law): law for law in laws}.values())
        found = [_probed(law) for law in laws]
        yields = [own for own, _ in found if own]
        strain = max([_LEAST_STRAIN, *(2 * own for own in yields)])
        times = [time for _, own in found for time in own(strain)] or [1.0]
        numbers = strain, min(times), max(*times, 100 * min(times)), min(yields, default=math.inf)
        return cls(*(float(f"{x:.6g}") for x in numbers))

    @classmethod
    def stored_in(cls, law: Law) -> Self | None:
        """Return the scales that a learned law has stored, if it has any."""
        metadata = getattr(law, "metadata", None)
        if not (isinstance(metadata, dict) and "scales" in metadata):
            return None
        return cls(**metadata["scales"], yield_strain=metadata.get("yield_strain", math.inf))

    @classmethod
    def of_law(cls, law: Law) -> Self:
        """Return the scales that a learned law has stored. For any other law, estimate them as `of` does."""
        return cls.stored_in(law) or cls.of([law])

    def metadata(self) -> dict[str, Any]:
        """The entries that `stored_in` reads."""
        scales = {"strain": self.strain, "shortest": self.shortest, "longest": self.longest}
        return {"scales": scales, "yield_strain": self.knee / 2}

    @property
    def knee(self) -> float:
        """A strain at which the first phase has clearly yielded. For a metal it is far below `strain`."""
        return min(self.strain, 2 * self.yield_strain)

    @property
    def middle(self) -> float:
        """The geometric mean of the two times."""
        return math.sqrt(self.shortest * self.longest)

    def __str__(self) -> str:
        times = f"{self.shortest:.3g} to {self.longest:.3g}"
        return f"strains up to {REACH * self.strain:.3g}, and loading times from {times}"


def _relaxation_times(law: Relaxation) -> list[float]:
    """The times a decade before and after the relaxation of a linear law. An elastic law has none."""
    if not len(law.rates) and not (law.viscosity.any() and law.long_term.any()):
        return []
    slowest, fastest = law.rate_range()
    return [0.1 / fastest, 10 / slowest]


def _probed(law: Law) -> tuple[float, Callable[[float], list[float]]]:
    """Find the yield strain of a law, or 0 if it has none.

    Also returns a function of a large strain. It gives times that span the range in which the rate of loading matters.
    """
    if steps_as(law, LinearLaw):
        return 0.0, lambda strain: _relaxation_times(law.relaxation)
    if steps_as(law, Viscoplastic):  # it is alike at all rates, so only its reference rate tells which are meant
        compliance = np.linalg.pinv(law.relaxation(_instantaneous_rate(law.relaxation)))[0, 0]
        return law.yield_stress * compliance, lambda strain: [
            *(strain / (share * law.reference_rate) for share in _RATES),
            *_relaxation_times(law.relaxation),
        ]
    if stored := Scales.stored_in(law):
        return 0.0 if law.linear else stored.strain / 2, lambda strain: [stored.shortest, stored.longest]
    if (trained := law.training_range) is not None and (times := trained.times):
        reach = 0.0 if law.linear else float(np.abs(mandel.to_plain(trained.strain)).max()) / REACH / 2
        return reach, lambda strain: [strain / np.abs(trained.strain_rate).max(), times[1]]
    moduli, bends = np.array([_response(law, dt) for dt in _STEPS]).T
    bend, flowing = _flow_range(bends)
    return 0.7 * bend, lambda strain: [*flowing, *_relaxing_range(moduli)]


def _response(law: Law, dt: float) -> tuple[float, float]:
    """The modulus at rest in one step, and the least strain at which the secant modulus has changed by `_BEND`.

    A solid is sheared, and stretched and compressed at constant volume and with fixed sides. The modulus is NaN if the
    step fails, and the strain is infinite if there is none.
    """
    shear, stretch = np.eye(law.components)[-1], np.eye(law.components)[0]
    lateral = [mandel.DEVIATORIC[0] * 1.5**0.5, -stretch, stretch] if law.components == 6 else [-stretch]
    directions = np.array([shear, *lateral])
    for count in (len(_STRAINS), 50, 42, 34):  # a step that fails is repeated without the largest strains
        strains = (directions[:, None] * np.append(1e-3 * _STRAINS[0], _STRAINS[:count])[:, None]).reshape(
            -1, len(shear)
        )
        with suppress(Exception), np.errstate(all="ignore"):  # a user's law may raise any error for an extreme step
            stress = law.update(strains, strains / dt, np.zeros((len(strains), law.state_size)), dt).stress
            secants = (np.sum(stress * strains, axis=1) / np.sum(strains**2, axis=1)).reshape(len(directions), -1)
            change = np.nan_to_num(np.abs(secants[:, 1:] / secants[:, :1] - 1)).max(axis=0)
            if not (beyond := np.flatnonzero(change > _BEND)).size:
                return secants[0, 0], math.inf
            pair = slice(max(beyond[0] - 1, 0), beyond[0] + 1)
            return secants[0, 0], math.exp(np.interp(_BEND, change[pair], np.log(_STRAINS[pair])))
    return math.nan, math.inf


def _flow_range(bends: Array) -> tuple[float, list[float]]:
    """Choose a typical strain among the `bends` in steps of all lengths, and times over which that strain changes.

    A law with a threshold has one strain in all long steps, and the times are those in which it rises above that. Any
    other law flows at some rate under every stress. Of the steps in which it yields at 0.1 to 3 %, the one that is
    closest to a usual test is then taken as typical. The times cover seven decades from a tenth of that.
    """
    known = np.isfinite(bends)
    if not known.any():
        return 0.0, []
    steps, bends = _STEPS[known], bends[known]
    least = bends.min()
    lasting = np.flatnonzero(bends < 1.02 * least)
    if len(lasting) >= 6 and least > 10 * _STRAINS[0]:
        settled, rising = steps[lasting[0]], steps[bends < 2.5 * least][0]
        if settled == _STEPS[0]:
            return least, []
        fastest = max(rising, min(_USUAL_STEP / 10, 1e-4 * settled))
        return least, [fastest, min(10 * settled, 1e7 * fastest)]
    off = np.abs(np.log(bends / np.clip(bends, 1e-3, 3e-2)))
    typical = np.argmin(1e3 * off + np.abs(np.log(steps / _USUAL_STEP)))
    return bends[typical], [steps[typical] / 10, steps[typical] * 1e6]


def _relaxing_range(moduli: Array) -> list[float]:
    """The step lengths over which the `moduli` at rest fall, for at most ten decades.

    Locally, a modulus is proportional to the step length to the power of minus some exponent. At 1, it is a viscosity.
    """
    with np.errstate(all="ignore"):
        exponents = -np.diff(np.log(np.abs(moduli))) / np.diff(np.log(_STEPS))
    changing = _STEPS[1:][(exponents > 0.01) & (exponents < 0.97)]
    return [changing[0], min(10 * changing[-1], 1e10 * changing[0])] if len(changing) else []


def softening_strain(law: Law, scales: Scales) -> float | None:
    """Find the least strain within the `scales` at which the stress falls while a strain grows at a constant rate."""
    size, strains = law.components, np.geomspace(scales.knee / 20, REACH * scales.strain, 30)
    directions = np.vstack([np.eye(size), -np.eye(size)[:3], mandel.DEVIATORIC[:3] if size == 6 else np.zeros((0, 1))])
    found = []
    for duration in (scales.shortest, scales.middle):
        state, peak = np.zeros((len(directions), law.state_size)), np.zeros(len(directions))
        rate = directions * scales.strain / duration
        with suppress(ComputationError):  # the solves of the cell will tell what is wrong
            for strain, change in zip(strains, np.diff(strains, prepend=0.0), strict=True):
                stress, state, _ = law.update(strain * directions, rate, state, change * duration / scales.strain)
                load = np.sum(stress * directions, axis=1)
                if (load < 0.99 * (peak := np.maximum(peak, load))).any():
                    found.append(strain)
                    break
    return min(found, default=None)


def _instantaneous_rate(law: Relaxation) -> float:
    """A Laplace variable at which the law has its instantaneous stiffness, or at which its dashpot starts to act."""
    return law.rate_range()[1] * (1.0 if law.viscosity.any() else 1e6)
