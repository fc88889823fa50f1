"""What a solver must know of any law before it starts, read from the law's tangent at rest."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from femvisco.arrays import Array
from femvisco.errors import ConvergenceError
from femvisco.laws import mandel
from femvisco.laws.interface import Law
from femvisco.laws.linear import LinearLaw, PoleResidue
from femvisco.laws.relaxation import Relaxation

_LOCKING_RATIO = 20  # of bulk to shear modulus; a Poisson's ratio of 0.475
_STEPS = 10.0 ** np.arange(-15, 16)  # at which a law is sampled, in any unit of time
_LARGE_STRAIN = 0.1
_SUDDEN = 1e-6  # the share by which a law may relax within an instant


class Instant(NamedTuple):
    """A step so short that it stands for a sudden load, and whether any law has a dashpot."""

    length: float
    viscous: bool


def bulk_and_shear(stiffness: Array) -> tuple[float, float]:
    """The moduli of a (6, 6) stiffness under a given stress (Reuss's averages), which its soft directions decide."""
    values, vectors = np.linalg.eigh((stiffness + stiffness.T) / 2)
    compliance = (vectors / np.maximum(values, 1e-14 * values[-1] + 1e-300)) @ vectors.T
    return 1 / (3 * np.sum(compliance * mandel.VOLUMETRIC)), 2.5 / np.sum(compliance * mandel.DEVIATORIC)


def locks(law: Law | Relaxation, steps: Sequence[float] = (_STEPS[0], _STEPS[-1])) -> bool:
    """Whether displacement elements lock on a law: it flows, or is nearly incompressible in any of these `steps`."""
    if isinstance(law, LinearLaw):
        law = law.relaxation
    if isinstance(law, Law) and law.flows_at_constant_volume:
        return True
    if isinstance(law, Relaxation):
        tangents = list(law(1 / np.array(steps)))
    else:
        tangents = [tangent for _, tangent in _tangents(law, steps)]
        if not law.linear:  # a law that does not say whether it flows shows it when it is sheared far
            reach = np.abs(law.training_range.strain).max() if law.training_range else _LARGE_STRAIN
            tangents += [tangent for _, tangent in _tangents(law, steps, reach)]
    return any(bulk > _LOCKING_RATIO * shear for bulk, shear in map(bulk_and_shear, tangents))


def shear_law(law: Law) -> PoleResidue:
    """A scalar linear law with about the shear modulus that `law` has near rest, at all rates."""
    from scipy.optimize import nnls

    own = np.unique(law.system.rates) if law.system else np.zeros(0)
    few = 0 < len(own) <= len(_STEPS)  # then an isotropic law gets just its own shear response
    rates, steps = (own, np.union1d(_STEPS, np.outer([0.5, 2], 1 / own))) if few else (1 / _STEPS, _STEPS)
    sampled = [(1 / dt, bulk_and_shear(tangent)[1], np.abs(tangent).max()) for dt, tangent in _tangents(law, steps)]
    s, shear = np.array([(s, shear) for s, shear, largest in sampled if shear > 1e-12 * largest] or [sampled[0][:2]]).T
    terms = np.column_stack([np.ones(len(s)), s, s[:, None] / (s[:, None] + rates)]) / shear[:, None]
    peaks = terms.max(axis=0)
    shares = nnls(terms / peaks, np.ones(len(s)), maxiter=2000)[0]
    long_term, viscosity, *branches = np.where(shares > (1e-6 if few else 1e-2), shares, 0.0) / peaks
    kept = np.flatnonzero(branches)
    return PoleResidue.from_relaxation(Relaxation.scalar(long_term, viscosity, rates[kept], np.take(branches, kept)))


def largest_modulus(law: Law, dt: float) -> float:
    """In a first step of `dt`, or in a shorter one if the law asks for that; 0 if it takes none."""
    for step in dt / 10.0 ** np.arange(20):
        with suppress(ConvergenceError):
            return float(np.abs(law.tangent_at_rest(float(step))).max())
    return 0.0


def shortest_time(law: Law) -> float:
    """About the shortest time in which the law relaxes near rest; infinite if it does not."""
    return _instant(law)[0] / _SUDDEN


def instant_of(laws: Iterable[Law], duration: float = 1.0, pace: float = 1.0) -> Instant:
    """The instant for these laws, in a run of `duration` in which their reduced time passes at up to this `pace`.

    Beside a dashpot it is no shorter than it must be, since the dashpot's stiffness would drown the springs'.
    """
    lengths, dashpots = zip(*map(_instant, laws), strict=True)
    return Instant(min(min(lengths) / pace, duration * (_SUDDEN if any(dashpots) else 1e-10)), any(dashpots))


def _instant(law: Law) -> tuple[float, bool]:
    if (system := law.system) is not None:
        springs, dashpots = np.diag(system.modulus), np.diag(system.viscosity)
        viscous = dashpots > 1e-12 * dashpots.max()
        fastest = np.max([0.0, *np.abs(system.rates), *(springs[viscous] / dashpots[viscous])])
        return _SUDDEN / fastest if fastest else np.inf, bool(viscous.any())
    samples = _tangents(law)
    if len(opening := list(itertools.islice(samples, 2))) < 2:
        return np.inf, False  # the run itself will show what is wrong with this law
    (shortest, first), (longest, second) = opening
    viscous = bool(np.abs(first).max() > 2 * np.abs(second).max())
    allowed = 10 * max(_SUDDEN, law.precision) * np.abs(first).max()
    for dt, tangent in samples:
        if np.abs(tangent * (dt / shortest if viscous else 1) - first).max() > allowed:
            return longest, viscous
        longest = dt
    return np.inf, viscous


def _tangents(law: Law, steps: Iterable[float] = _STEPS, shear: float = 0.0) -> Iterator[tuple[float, Array]]:
    """The tangent of first steps, at rest or to a `shear` strain, as far as the law can take them."""
    strain, state = shear * np.eye(law.components)[-1:], np.zeros((1, law.state_size))
    for dt in steps:
        try:
            with np.errstate(all="ignore"):
                tangent = law.update(strain, strain / dt, state, dt, tangent=True).tangent
        except Exception:  # a user's law may refuse in any way what no run would ask of it
            continue
        if tangent is not None and np.isfinite(tangent).all():
            yield dt, tangent[0]
