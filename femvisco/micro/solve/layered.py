"""The cell problem of a laminate as a law, for layers with any laws. The paper calls it the forced cell problem."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from femvisco.arrays import Array
from femvisco.laws import mandel
from femvisco.laws.inelastic.bars_in_series import BarsInSeries
from femvisco.laws.interface import Guess, Law, MixedLaw, Update
from femvisco.laws.linear.frequency import steady_state
from femvisco.laws.linear.state_space import StateSpace
from femvisco.laws.nested import unwrapped
from femvisco.laws.newton import Iterate, apply, invert, solve_points, stress_noise
from femvisco.laws.rotated import Rotated
from femvisco.laws.symbolic.compiled import CompiledStep
from femvisco.micro.solve.composite import CompositeLaw
from femvisco.micro.solve.stack import Stack, can_join, reduced_in

_ACROSS = [0, 4, 5]  # xx, xz and xy
_SMALL_STATE = 100  # up to this state size, the step of a linear cell is faster as one dense matrix


def across_layers(components: int, normal: Array | None = None) -> Array:
    """The strain components that can jump between layers, as orthonormal rows. The default normal is x.

    The corresponding stress components are the traction, which is continuous.
    """
    if components == 1 or normal is None:
        return np.eye(components)[[0] if components == 1 else _ACROSS]
    return mandel.rotation(mandel.axes_along(normal))[:, _ACROSS].T.round(15)


class LayeredLaw(CompositeLaw):
    """Layers in series along a `normal`, each with its own law and a uniform strain.

    The strain of a layer is the macroscopic strain plus a fluctuation in the components `across_layers`. The
    fluctuations have a mean of zero, and make the traction the same in all layers. The state holds the fluctuations,
    followed by the states of the layers.
    """

    def __init__(self, fractions: Array, laws: Sequence[Law], normal: Array | None = None) -> None:
        self.fractions, self.laws, self.normal = fractions, list(laws), np.eye(3)[0] if normal is None else normal
        self._across = across_layers(self.components, normal)
        self.coordinates = len(self.laws) * len(self._across)
        self.weights, self.points = fractions, list(np.arange(len(self.laws))[:, None])  # as in a meshed cell
        self._set_up_laws()

    def _set_up_laws(self) -> None:
        self._offsets = np.cumsum([0, *(law.state_size for law in self.laws)])
        self._linear = _LinearStack(self.laws) if all(law.system for law in self.laws) else None
        self._unit_responses = functools.lru_cache(maxsize=64)(self._solve_unit_inputs)
        self._bars = BarsInSeries(self.fractions, self.laws) if BarsInSeries.can_hold(self.laws) else None
        for name in ("_generated", "kinds", "_joined"):
            vars(self).pop(name, None)

    @functools.cached_property
    def _generated(self) -> "_GeneratedStack | None":
        equations = [own for law in self.laws if (own := law.traced_equations)]
        is_one_form = len(equations) == len(self.laws) and len({own.form for own in equations}) == 1
        return _GeneratedStack(CompiledStep(equations)) if is_one_form else None

    @functools.cached_property
    def _joined(self) -> Stack | None:
        return Stack(self, self._offsets) if can_join(self.laws) else None

    @property
    def mixed_solver(self) -> MixedLaw | None:
        return self._joined

    @property
    def state_size(self) -> int:
        return self.coordinates + int(self._offsets[-1])

    @property
    def linear(self) -> bool:
        return self._linear is not None or super().linear

    @property
    def precision(self) -> float:
        return super().precision if self._linear is None else float(np.finfo(float).eps)

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float, *, tangent: bool = False) -> Update:
        if self._joined:
            return self._joined.update(strain, strain_rate, state, dt, tangent=tangent)
        if self._linear is None or self.state_size > _SMALL_STATE:
            return self._solve(strain, strain_rate, state, dt, tangent)
        unit = self._unit_responses(dt)
        inputs, shape = np.hstack([strain, strain_rate, state]), (*strain.shape, self.components)
        modulus = np.broadcast_to(unit.tangent[0], shape) if tangent else None
        return Update(inputs @ unit.stress, inputs @ unit.state, modulus)

    def update_near(
        self, guess: Guess, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool
    ) -> Update:
        step = self._joined.update_near if self._joined else super().update_near
        return step(guess, strain, strain_rate, state, dt, tangent)

    def point_results(self, strain: Array, state: Array) -> dict[str, Array]:
        """The results of the layers that are reduced cells. Of layers of one kind, only the first is listed."""
        local, results = self.local_strain(strain, state[:, : self.coordinates]), dict[str, Array]()
        states = np.hsplit(state[:, self.coordinates :], self._offsets[1:-1])
        for k in np.unique(self.kinds):
            if reduced_in(unwrapped(self.laws[k])):
                own = self.laws[k].point_results(local[:, k], states[k])
                results |= {f"layer_{k + 1}_{name}": values for name, values in own.items()}
        return results

    def _solve_unit_inputs(self, dt: float) -> Any:
        """The step of a linear cell as a matrix. Each row is the response to a unit value of one input."""
        size = self.components
        strain, strain_rate, state = np.hsplit(np.eye(2 * size + self.state_size), [size, 2 * size])
        return self._solve(strain, strain_rate, state, dt, True)

    def _solve(self, strain: Array, strain_rate: Array, state: Array, dt: float, tangent: bool) -> Update:
        """Take one step, with Newton's method for the rates of the fluctuations."""
        if self._bars is not None:
            return self._bars.update(strain, strain_rate, state, dt, tangent=tangent)
        across, precision, resolution = self._across, self.precision, max(law.resolution for law in self.laws)
        old = state[:, : self.coordinates].reshape(len(state), len(self.laws), len(across))
        linear = self.linear
        # Rounding errors remain even when the strain returns to zero.
        reach = dt * np.abs(strain_rate)[:, None] + np.abs(old @ across)
        longest = np.abs(strain).max(axis=1) + reach.max(axis=(1, 2)) + 1e-300

        def evaluate(rate: Array) -> Iterate[tuple[Array, Update, Array, Array]]:
            fluctuation = old + dt * rate
            local = strain[:, None] + fluctuation @ across
            layers = self._layers(local, strain_rate[:, None] + rate @ across, state[:, self.coordinates :], dt)
            assert layers.tangent is not None
            # Let Sᵢ be the compliance of layer i across the layers, and tᵢ its traction. The correction Sᵢ (t − tᵢ)
            # gives all layers the common traction t. The corrections have a mean of zero if t = ⟨S⟩⁻¹ ⟨S t⟩, where ⟨ ⟩
            # is the mean over the layers.
            compliance = invert(across @ layers.tangent @ across.T + (0.0 if linear else self._least(layers.tangent)))
            stiffness = invert(self._mean(compliance))
            traction = layers.stress @ across.T
            common = apply(stiffness, self._mean(apply(compliance, traction)))
            misfit = np.linalg.norm(traction - common[:, None], axis=(1, 2)) / np.sqrt(len(self.laws))
            noise = stress_noise(precision, layers.stress, layers.tangent, local, longest[:, None]) + resolution
            correction = apply(compliance, common[:, None] - traction) / dt
            # Rounding must not let the mean fluctuation drift from zero. The softest layers take what is left.
            correction -= apply(compliance, apply(stiffness, self._mean(rate + correction))[:, None])
            if not linear:  # if several layers flow freely, the correction is far too long
                correction /= np.maximum(1.0, dt * np.abs(correction).max(axis=(1, 2)) / longest)[:, None, None]
            forces = self.fractions[:, None] * (common[:, None] - traction)
            return Iterate(misfit, noise, correction, (fluctuation, layers, compliance, stiffness), forces)

        fluctuation, layers, compliance, stiffness = solve_points(
            evaluate, np.zeros_like(old), linear=linear, what="the equilibrium of the layers"
        )
        stress = self._mean(layers.stress)
        state = np.hstack([fluctuation.reshape(len(state), self.coordinates), layers.state])
        if not tangent:
            return Update(stress, state)
        assert layers.tangent is not None
        # The same equations give `concentration`, the derivative of each fluctuation by the macroscopic strain.
        coupling = compliance @ across @ layers.tangent
        concentration = compliance @ (stiffness @ self._mean(coupling))[:, None] - coupling
        effective = self._mean(layers.tangent + layers.tangent @ across.T @ concentration)
        return Update(stress, state, np.broadcast_to(effective, (*stress.shape, self.components)))

    def stored_energy(self, strain: Array, state: Array) -> Array | None:
        local = self.local_strain(strain, state[:, : self.coordinates])
        states = np.hsplit(state[:, self.coordinates :], self._offsets[1:-1])
        energies = [law.stored_energy(local[:, i], states[i]) for i, law in enumerate(self.laws)]
        return None if any(energy is None for energy in energies) else self.fractions @ np.array(energies)

    def local_strain(self, strain: Array, fluctuation: Array) -> Array:
        """The strain of each layer, (cells, layers, components), for each row of mean strain and fluctuation."""
        return strain[:, None] + fluctuation.reshape(len(strain), len(self.laws), len(self._across)) @ self._across

    def strains_at(self, points: Array, fluctuations: Array) -> Array:
        """The strain of each row of `fluctuations` in the layers `points`, (rows, points, components)."""
        return self.local_strain(np.zeros((len(fluctuations), self.components)), fluctuations)[:, points]

    def nodal_forces(self, stress: Array) -> Array:
        """The force on each fluctuation, (cells, coordinates), of the layers' stresses, (cells, layers, components)."""
        return (self.fractions[:, None] * stress @ self._across.T).reshape(len(stress), self.coordinates)

    def zero_mean_strains(self) -> Array:
        """The layers' strains, (layers, components, unknowns), of the mean strains and independent fluctuations."""
        basis = np.kron(scipy.linalg.null_space(self.fractions[None]), np.eye(len(self._across))).T
        unit = np.eye(self.components + len(basis))
        return self.local_strain(unit[:, : self.components], unit[:, self.components :] @ basis).transpose(1, 2, 0)

    @functools.cached_property
    def kinds(self) -> Array:
        """For each layer, the first that has the same law in the same axes. The two have the same strain."""
        keys = [(id(x.law), (x.turn.round(12) + 0).tobytes()) if isinstance(x, Rotated) else id(x) for x in self.laws]
        return np.array([keys.index(key) for key in keys])

    def merged(self) -> "LayeredLaw":
        """The same laminate with one layer of each kind."""
        first = np.unique(self.kinds)
        return LayeredLaw(np.bincount(self.kinds, self.fractions)[first], [self.laws[k] for k in first], self.normal)

    def amplitudes(self, s: complex) -> Array:
        """The fluctuations of linear layers under each unit strain times exp(st), (coordinates, components)."""
        return steady_state(self, s)[1][: self.coordinates]

    def shapes(self, y: Array) -> tuple[Array, Array]:
        """The displacement and strain of each unit fluctuation at the points y, (n, dimension), for a period of 1.

        Only the first coordinate of y is used. It is the depth along the normal.

        Returns:
            Displacement (n, dimension, coordinates), and strain (n, components, coordinates).
        """
        starts = np.cumsum(self.fractions) - self.fractions
        depth = np.clip(y[:, :1] - starts, 0, self.fractions)
        # The displacement gets a mean of zero; for layers along x it starts at zero instead, as at the support of a
        # bar.
        if self.normal[0] < 1:
            depth -= self.fractions * (1 - starts - self.fractions / 2)
        inside = np.searchsorted(starts, y[:, 0], side="right")[:, None] - 1 == np.arange(len(starts))
        # In the layers' own axes, xx stretches along x; the Mandel shears xz and xy slide along z and y.
        slide = mandel.axes_along(self.normal)[:, [0, 2, 1]] * mandel.WEIGHTS[_ACROSS]
        displacement = np.einsum("nl,da->ndla", depth, slide[: y.shape[1], : len(self._across)])
        strain = np.einsum("nl,ac->ncla", inside, self._across)
        return displacement.reshape(len(y), y.shape[1], -1), strain.reshape(len(y), self.components, -1)

    def _least(self, tangents: Array) -> Array:
        """A stiffness just above rounding, which keeps the tangent of a perfectly plastic layer from being singular."""
        largest = np.einsum("plii->p", tangents)
        return (1e-13 * largest + 1e-100)[:, None, None, None] * np.eye(len(self._across))

    def _mean(self, values: Array) -> Array:
        return np.einsum("l,pl...->p...", self.fractions, values)

    def _layers(self, strain: Array, strain_rate: Array, state: Array, dt: float) -> Update:
        """Step all layers; strains, stresses and tangents have the layer as their second axis."""
        if (together := self._linear or self._generated) is not None:
            return together.update(strain, strain_rate, state, dt)
        updates = [
            law.update(strain[:, i], strain_rate[:, i], state[:, start:end], dt, tangent=True)
            for i, (law, start, end) in enumerate(zip(self.laws, self._offsets, self._offsets[1:], strict=False))
        ]
        stresses, states, tangents = zip(*updates, strict=True)
        return Update(np.stack(stresses, axis=1), np.hstack(states), np.stack(tangents, axis=1))


class _GeneratedStack:
    """Layers whose laws differ only in their parameters, stepped in one call."""

    def __init__(self, step: CompiledStep) -> None:
        self._step = step

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float) -> Update:
        count, layers, size = strain.shape
        rows = count * layers
        old = state.reshape(rows, state.shape[1] // layers)
        stress, new, tangent = self._step.update(
            None, strain.reshape(rows, size), strain_rate.reshape(rows, size), old, dt, True
        )
        assert tangent is not None
        return Update(
            stress.reshape(strain.shape), new.reshape(state.shape), tangent.reshape(count, layers, size, size)
        )


class _LinearStack:
    """All linear layers as one law with sparse matrices, so that a step needs no Python loop over the layers."""

    def __init__(self, laws: Sequence[Law]) -> None:
        systems = [law.system for law in laws if law.system]
        modulus, viscosity, drive, output = (
            scipy.sparse.block_diag([scipy.sparse.coo_array(getattr(system, name)) for system in systems], format="csr")
            for name in ("modulus", "viscosity", "drive", "output")
        )
        rates = np.concatenate([system.rates for system in systems])
        self._whole = StateSpace(modulus, viscosity, rates, drive, output)
        # The layers do not couple, so a unit strain in all of them at once shows a column of each tangent.
        self._units = np.tile(np.eye(laws[0].components), len(laws))

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float) -> Update:
        units, (count, layers, size) = self._units, strain.shape
        strain, strain_rate = (values.reshape(count, layers * size) for values in (strain, strain_rate))
        state = np.vstack([state, np.zeros((size, state.shape[1]))])
        both = np.vstack([strain, units]), np.vstack([strain_rate, units / dt])
        stress, state, _ = self._whole.update(*both, state, dt, tangent=False)
        stress = stress.reshape(count + size, layers, size)
        return Update(stress[:count], state[:count], stress[count:].transpose(1, 2, 0)[None])
