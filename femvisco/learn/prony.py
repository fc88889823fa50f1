"""Prony series fitted to master curves, by variable projection with non-negative moduli.

For given relaxation times the moduli solve a non-negative least-squares problem, so only the times are
iterated on. With times on a fine grid that problem is convex, and its solution tells how well any series
can fit. Merging its neighbouring terms gives shorter series a good start.
"""

import bisect
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from femvisco.arrays import Array
from femvisco.laws.linear import Prony

_FLOOR = 1e-9  # errors are relative to each value, or to this share of the largest if that is more
_EXACT = 1e-9  # a gain in relative error that is not worth a term
_GRID_PER_DECADE = 8
_NEAR_BEST = 1.05  # where the tolerance is out of reach, this multiple of the least possible error will do


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured master curve.

    Attributes:
        x: Ascending times, or angular frequencies in rad/s, (points,).
        values: The relaxation modulus, or the storage and perhaps the loss modulus, (1 or 2, points).
            NaN marks a value to leave out.
        is_dynamic: Whether `x` is a frequency.
        symbol: "E", "G", or "" if unknown.
        unit: That of the values, or "".
    """

    x: Array
    values: Array
    is_dynamic: bool
    symbol: str = ""
    unit: str = ""

    @property
    def parts(self) -> tuple[str, ...]:
        """What each row of `values` is."""
        return ("storage", "loss")[: len(self.values)] if self.is_dynamic else ("relaxation",)

    @property
    def scale(self) -> Array:
        """What the errors are relative to."""
        return np.maximum(self.values, _FLOOR * np.nanmax(self.values))

    @functools.cached_property
    def shares(self) -> Array:
        """The weight of each point, with a mean of 1. Each decade gets the same, however densely it was sampled."""
        decades = np.log10(np.maximum(self.x, self.x[self.x > 0][0]))
        low, high = (np.clip(decades + reach, decades[0], decades[-1]) for reach in (-0.5, 0.5))
        shares = (high - low + 1e-9) / (np.searchsorted(decades, high, "right") - np.searchsorted(decades, low))
        return shares / shares.mean()

    def predicted(self, law: Prony, x: Array) -> Array:
        """The law's counterpart of `values` at `x`."""
        if not self.is_dynamic:
            return law.relaxation_modulus(x)[None]
        modulus = law.complex_modulus(1j * x)
        return np.array([modulus.real, modulus.imag])[: len(self.values)]

    def residuals(self, law: Prony) -> Array:
        """The law's relative errors, shaped as `values`."""
        return (self.predicted(law, self.x) - self.values) / self.scale


class _Series(NamedTuple):
    error: float  # root mean square, by `Curve.shares`
    log_times: Array
    moduli: Array  # the long-term modulus comes first


def fit_prony(curve: Curve, terms: int | None, tolerance: float) -> tuple[Prony, float]:
    """The best series of at most `terms` terms, or else the shortest whose RMS error is within `tolerance`.

    Returns:
        The law, and the least error that a series of any length has.
    """
    has_sunk_to_zero = bool(np.isnan(curve.values[0, 0 if curve.is_dynamic else -1]))
    problem = _Problem(curve, is_fluid=has_sunk_to_zero)
    dense = problem.dense()
    best = functools.cache(lambda count: problem.settled(problem.best(dense, count)))
    if terms is None:
        goal = tolerance if dense.error <= tolerance else _NEAR_BEST * dense.error
        terms = bisect.bisect(range(len(dense.log_times)), False, key=lambda count: best(count).error <= goal)
    series = best(terms)
    order = np.argsort(series.log_times)
    long_term, *branches = (problem.size * series.moduli[np.r_[0, 1 + order]]).tolist()
    return Prony(long_term, branches, np.exp(series.log_times[order]).tolist()), min(dense.error, series.error)


class _Problem:
    """The weighted least-squares problem of a curve, in the logarithms of the relaxation times."""

    def __init__(self, curve: Curve, *, is_fluid: bool = False, reach: float = 10) -> None:
        self.curve, self.is_fluid = curve, is_fluid
        self.size = float(np.nanmax(curve.values))
        part, point = np.nonzero(np.isfinite(curve.values))
        self.x, self.is_loss = curve.x[point, None], part[:, None] == 1
        scale = curve.scale[part, point] * np.sqrt(curve.shares[point].sum() / curve.shares[point])
        self.target, self.weights = curve.values[part, point] / scale, self.size / scale[:, None]
        # Far outside the measured window the data cannot tell a branch's modulus from its time.
        seen = np.log(self.x[self.x > 0]) * (-1 if curve.is_dynamic else 1)
        self.bounds = seen.min() - np.log(10 if curve.is_dynamic else 3), seen.max() + np.log(reach)
        decades = (self.bounds[1] - self.bounds[0]) / np.log(10)
        self.grid = np.linspace(*self.bounds, 2 + int(_GRID_PER_DECADE * decades))

    def kernels(self, log_times: Array) -> tuple[Array, Array]:
        """Each unit branch's weighted values, and their derivatives by its log time, each (rows, terms)."""
        if not self.curve.is_dynamic:
            ratio = self.x * np.exp(-log_times)
            values = np.exp(-ratio) * self.weights
            return values, ratio * values
        product = np.clip(self.x * np.exp(log_times), 1e-100, 1e100)  # ωτ
        loss = product / (1 + product**2)
        storage = product * loss
        values = np.where(self.is_loss, loss, storage)
        slopes = np.where(self.is_loss, loss * (1 - 2 * storage), 2 * loss**2)
        return values * self.weights, slopes * self.weights

    def matrix(self, log_times: Array) -> Array:
        spring = self.weights * ~self.is_loss * (not self.is_fluid)
        return np.hstack([spring, self.kernels(log_times)[0]])

    def solve(self, log_times: Array) -> _Series:
        """The best moduli for these times."""
        matrix = self.matrix(log_times)
        norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-30)
        # The triangle of a QR factorization poses the same problem in far fewer rows.
        triangle = np.linalg.qr(np.column_stack([matrix / norms, self.target]), mode="r")
        moduli, error = nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(norms))
        return _Series(error, log_times, moduli / norms)

    def refined(self, log_times: Array) -> _Series:
        """The nearest optimum of the times, without the terms that vanish there."""

        @functools.lru_cache(1)
        def at(key: bytes) -> _Series:
            return self.solve(np.frombuffer(key))

        def residual(log_times: Array) -> Array:
            return self.matrix(log_times) @ at(log_times.tobytes()).moduli - self.target

        def jacobian(log_times: Array) -> Array:  # Kaufman's: the moves that the moduli cannot make up for
            moduli = at(log_times.tobytes()).moduli
            basis = np.linalg.qr(self.matrix(log_times)[:, moduli > 0])[0]
            moves = self.kernels(log_times)[1] * moduli[1:]
            return moves - basis @ (basis.T @ moves)

        if len(log_times):
            start = np.clip(log_times, self.bounds[0] + 1e-6, self.bounds[1] - 1e-6)
            options = {"ftol": 1e-5, "xtol": 1e-12, "gtol": 1e-15, "max_nfev": 100}
            log_times = least_squares(residual, start, jacobian, self.bounds, **options).x
        error, _, moduli = self.solve(log_times)
        return _Series(error, log_times[moduli[1:] > 0], moduli[np.r_[True, moduli[1:] > 0]])

    def merged(self, series: _Series, *, count: int | None = None, within: float = 0.0) -> Array:
        """The log times, with neighbours merged until `count` are left or none lie `within` decades."""
        order = [i for i in np.argsort(series.log_times) if series.moduli[1 + i] > 0]
        times, moduli = series.log_times[order], series.moduli[1:][order]
        while len(times) > max(count or 1, 1):
            gaps = np.diff(times)
            effect = moduli * np.linalg.norm(self.kernels(times)[1], axis=0)
            i = np.argmin(gaps if count is None else gaps**2 / (1 / effect[1:] + 1 / effect[:-1]))
            if count is None and gaps[i] > within * np.log(10):
                break
            pair = slice(i, i + 2)
            times[i], moduli[i] = np.average(times[pair], weights=moduli[pair]), moduli[pair].sum()
            times, moduli = np.delete(times, i + 1), np.delete(moduli, i + 1)
        return times

    def dense(self) -> _Series:
        """The best series of any length."""
        series = self.refined(self.merged(self.solve(self.grid), within=1.5 / _GRID_PER_DECADE))
        for _ in self.grid:  # beside a strong branch, the grid's error can hide a weak one
            longer = self.refined(self.grown(series))
            if longer.error > 0.9 * series.error - _EXACT:
                break
            series = longer
        return series

    def best(self, dense: _Series, count: int) -> _Series:
        """The best of a few starts: `dense` merged down to `count` terms, and evenly spread times."""
        if count >= len(dense.log_times):
            return dense
        if count == 0:
            return self.solve(np.empty(0))
        even = np.linspace(dense.log_times.min(), dense.log_times.max(), 2 * count + 1)[1::2]
        found = [self.refined(start) for start in (self.merged(dense, count=count), even)]
        series = min(found, key=lambda series: series.error)
        for _ in range(count):  # move a term to where it is missed most, for as long as that helps
            other = self.refined(self.merged(self.refined(self.grown(series)), count=count))
            if other.error > 0.995 * series.error:
                break
            series = other
        return series

    def grown(self, series: _Series) -> Array:
        """The series' log times, and the one that would lower the error most if all the others stayed."""
        matrix, candidates = self.matrix(series.log_times), self.kernels(self.grid)[0]
        basis = np.linalg.qr(matrix[:, series.moduli > 0])[0]
        new = np.linalg.norm(candidates - basis @ (basis.T @ candidates), axis=0)
        gain = (self.target - matrix @ series.moduli) @ candidates / (new + 1e-8 * np.linalg.norm(candidates, axis=0))
        return np.append(series.log_times, self.grid[np.argmax(gain)])

    def settled(self, series: _Series) -> _Series:
        """Make the long-term modulus zero where the data call for it, and only there."""
        lowest = np.nanmin(self.curve.scale[0]) / self.size
        if series.moduli[0] == 0 and not self.is_fluid:  # a branch slower than the data may be standing in for it
            other = _Problem(self.curve, reach=1)
        elif len(series.log_times) and 0 < series.moduli[0] < max(3 * series.error, 1e-6) * lowest:
            other = _Problem(self.curve, is_fluid=True)  # it is lost in the error even where the curve is lowest
        else:
            return series
        rival = other.refined(series.log_times)
        is_clear = other.is_fluid or rival.moduli[0] > 3 * rival.error * lowest > 0
        return rival if is_clear and rival.error <= 1.02 * series.error + _EXACT else series
