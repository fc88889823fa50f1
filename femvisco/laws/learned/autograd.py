"""Laws that call the methods of a PyTorch module, and differentiate them with PyTorch."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from femvisco.arrays import Array
from femvisco.errors import ComputationError, InputError
from femvisco.laws.interface import Law, Update
from femvisco.laws.learned.implicit import CHUNK, DifferentiableLaw, Evaluation
from femvisco.laws.linear.state_space import StateSpace

_CONTRACT = (
    "A law must have the integer attributes components (1 or 6) and state_size, and the exported methods "
    "stress(strain, strain_rate, state) and rate(state, strain), or in discrete time step(strain, state, dt)."
)
_TRACED = "If torch.jit.trace made it, that is the cause: tracing drops attributes. Use torch.jit.script. "


def law_of_module(module: Any) -> "AutogradLaw | StepLaw":
    """Make the law of a module that has the attributes and methods described in docs/how-to/plugin.md."""
    is_in_rates = (hasattr(module, "stress") and hasattr(module, "rate")) or not callable(getattr(module, "step", None))
    return AutogradLaw(module) if is_in_rates else StepLaw(module)


class _ModuleLaw(Law):
    """The sizes of a module, its floating-point type, and the calls of its `methods`."""

    methods: tuple[str, str] | tuple[str]

    def __init__(self, module: Any) -> None:
        self.module = module
        for name in ("components", "state_size", *self.methods):
            if not hasattr(self.module, name):
                traced = not hasattr(module, "components") and not hasattr(module, "state_size")
                raise InputError(f"the module has no {name}. {_TRACED * traced}{_CONTRACT}")
        self._components, self._state_size = self.module.components, self.module.state_size
        if not (type(self._components) is type(self._state_size) is int and self._components in (1, 6)) or (
            self._state_size < 0
        ):
            raise InputError(f"components = {self._components}, state_size = {self._state_size}. {_CONTRACT}")
        self.dtype = self._working_dtype()

    @property
    def components(self) -> int:
        return self._components

    @property
    def state_size(self) -> int:
        return self._state_size

    @property
    def precision(self) -> float:
        return torch.finfo(self.dtype).eps

    @abstractmethod
    def _at_rest(self, strain: torch.Tensor, state: torch.Tensor) -> dict[str, Any]:
        """Call the methods. Returns the stress and then the result for the state, each under its description."""

    def _call(self, method: Callable[..., torch.Tensor], inputs: tuple[Array, ...], outputs: int) -> Evaluation:
        """Evaluate a method, and the Jacobians (points, outputs, inputs) of its first `outputs` columns."""
        points = len(inputs[0])
        # A small batch is repeated once for each output, so that one backward pass gives all rows of the Jacobians.
        copies = outputs if 0 < outputs * points <= 4 * CHUNK else 1
        tensors = [torch.tensor(np.tile(x, (copies, 1)), dtype=self.dtype) for x in inputs]
        try:
            # The profiling executor would recompile for each new batch size, and gains nothing on a CPU.
            with torch.set_grad_enabled(outputs > 0), torch.jit.optimized_execution(False):
                result = method(*(tensor.requires_grad_(outputs > 0) for tensor in tensors))
            jacobians = [np.zeros((outputs, *x.shape)) for x in inputs]
            for first in range(0, outputs if result.requires_grad else 0, copies):
                rows = slice(first, first + copies)
                seed = torch.from_numpy(np.repeat(np.eye(outputs, result.shape[1])[rows], points, axis=0)).to(
                    result.dtype
                )
                gradients = torch.autograd.grad(result, tensors, seed, retain_graph=True, allow_unused=True)
                for slope, gradient in zip(jacobians, gradients, strict=True):
                    if gradient is not None:
                        slope[rows] = gradient.numpy().reshape(slope[rows].shape)
        except (RuntimeError, torch.jit.Error) as error:
            raise ComputationError(f"the TorchScript law failed: {_last_line(error)}") from None
        return result.detach().numpy()[:points].astype(float), [slope.swapaxes(0, 1) for slope in jacobians]

    def _working_dtype(self) -> torch.dtype:
        """Find a floating-point type in which the module runs, and check the shapes of its results for three points.

        The type of the module's own weights is tried first.
        """
        own = {tensor.dtype for tensor in self.module.state_dict().values()}
        order = [torch.float64, torch.float32]
        for dtype in order[::-1] if torch.float32 in own and torch.float64 not in own else order:
            strain, state = (torch.zeros(3, size, dtype=dtype) for size in (self.components, self.state_size))
            try:
                with torch.no_grad(), torch.jit.optimized_execution(False):
                    results = self._at_rest(strain, state)
            except (RuntimeError, AssertionError, torch.jit.Error) as error:
                reason = _last_line(error)
                continue
            for (name, result), like in zip(results.items(), (strain, state), strict=True):
                if getattr(result, "shape", None) != like.shape:
                    raise InputError(
                        f"for 3 points, {name} returns the shape {tuple(getattr(result, 'shape', ()))}. "
                        f"Make it return {tuple(like.shape)}."
                    )
            return torch.float32 if next(iter(results.values())).dtype == torch.float32 else dtype
        raise InputError(f"the module fails on three points at rest: {reason} {_CONTRACT}")


class AutogradLaw(_ModuleLaw, DifferentiableLaw):
    """The law of a module that has the paper's F and G."""

    methods = ("stress", "rate")

    def stress(self, strain: Array, strain_rate: Array, state: Array, *, jacobians: bool = True) -> Evaluation:
        return self._call(self.module.stress, (strain, strain_rate, state), self.components * jacobians)

    def rate(self, state: Array, strain: Array) -> Evaluation:
        return self._call(self.module.rate, (state, strain), self.state_size)

    def agrees_with(self, law: Law, strain: float, dt: float) -> bool:
        """Whether `law` satisfies the module's F and G, in random steps of about this `strain` and of length `dt`."""
        if (law.components, law.state_size) != (self.components, self.state_size):
            return False
        strains = strain * np.random.default_rng(0).uniform(-1, 1, (2, 8, self.components))
        old = law.update(strains[0], strains[0] / dt, np.zeros((8, self.state_size)), dt).state
        stress, state, _ = law.update(strains[1], strains[0] / dt, old, dt)
        own_stress = self._call(self.module.stress, (strains[1], strains[0] / dt, state), 0)[0]
        own_state = old + dt * self._call(self.module.rate, (state, strains[1]), 0)[0]
        pairs = (own_stress, stress), (own_state, state)
        return all(np.linalg.norm(own - other) <= 1e-6 * np.linalg.norm(own) for own, other in pairs)

    def matrices(self) -> StateSpace | None:
        """Extract the matrices of a module that has ``linear = True``.

        Returns None unless they fit a `StateSpace`: the tangent must be symmetric, and the internal variables must be
        uncoupled and must not grow by themselves.
        """
        sizes, random = (self.components, self.components, self.state_size), np.random.default_rng(0)
        strain, strain_rate, state = (np.logspace(-3, 3, 7)[:, None] * random.standard_normal((7, n)) for n in sizes)
        matrices = []
        for method, inputs in ((self.module.stress, (strain, strain_rate, state)), (self.module.rate, (state, strain))):
            values, jacobians = self._call(method, inputs, inputs[0].shape[1])
            terms = [x @ slope[0].T for x, slope in zip(inputs, jacobians, strict=True)]
            scale = sum(np.abs(x) @ np.abs(slope[0].T) for x, slope in zip(inputs, jacobians, strict=True))
            if not (np.abs(values - sum(terms)) <= 1000 * self.precision * scale).all():
                raise InputError("the module has linear = True, but is not linear. Remove that attribute.")
            matrices += [slope[0] for slope in jacobians]
        modulus, viscosity, output, decay, drive = matrices
        system = StateSpace(modulus, viscosity, -np.diag(decay), drive, -output)
        tangents = [system.tangent(dt) for dt in (1e-3, 1.0, 1e3)]
        symmetric = all(np.abs(t - t.T).max() <= 1e-10 * np.abs(t).max() for t in tangents)
        return system if symmetric and (decay == -np.diag(system.rates)).all() and (system.rates >= 0).all() else None

    def _at_rest(self, strain: torch.Tensor, state: torch.Tensor) -> dict[str, Any]:
        return {"stress": self.module.stress(strain, strain, state), "rate": self.module.rate(state, strain)}


class StepLaw(_ModuleLaw):
    """The law of a module that takes a whole step. It is in discrete time, unless it has ``discrete = False``."""

    methods = ("step",)

    def __init__(self, module: Any) -> None:
        super().__init__(module)
        self.discrete = getattr(module, "discrete", True) is not False
        arguments = getattr(getattr(module.step, "schema", None), "arguments", ())
        self._reads_rate = any(argument.name == "strain_rate" for argument in arguments)

    def update(self, strain: Array, strain_rate: Array, state: Array, dt: float, *, tangent: bool = False) -> Update:
        def step(strain: torch.Tensor, strain_rate: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
            rate = {"strain_rate": strain_rate} if self._reads_rate else {}
            return torch.cat(self.module.step(strain, state, torch.tensor(dt, dtype=self.dtype), **rate), dim=1)

        values, jacobians = self._call(step, (strain, strain_rate, state), self.components * tangent)
        stress, new = np.hsplit(values, [self.components])
        return Update(stress, new, jacobians[0] + jacobians[1] / dt if tangent else None)

    @cached_property
    def resolution(self) -> float:
        """A network adds terms that are much larger than its stress near rest, so that stress is noisy."""
        rest = np.zeros((64, self.components))
        strain = 10 * self.precision * np.random.default_rng(0).uniform(-1, 1, rest.shape)
        stress, _, tangent = self.update(strain, rest, np.zeros((64, self.state_size)), 1.0, tangent=True)
        assert tangent is not None
        return (
            4
            * float(np.nan_to_num(np.ptp(stress - np.einsum("pij,pj->pi", tangent, strain), axis=0).max()))
            * self.discrete
        )

    def _at_rest(self, strain: torch.Tensor, state: torch.Tensor) -> dict[str, Any]:
        results = self.module.step(strain, state, torch.ones((), dtype=strain.dtype))
        if not isinstance(results, tuple | list) or len(results) != 2:
            raise InputError(f"step must return the stress and the new state. {_CONTRACT}")
        return {"step, as its stress,": results[0], "step, as its state,": results[1]}


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1]
