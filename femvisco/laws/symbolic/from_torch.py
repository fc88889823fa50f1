"""The equations of a user's PyTorch module, found by recording the operations that its F and G carry out.

Their compiled step is tens of times faster than automatic differentiation. Each number that depends on the inputs has a
symbol, at the same place in a shadow of its tensor's memory. So views and assignments to slices need no rules.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from femvisco import tensors
from femvisco.arrays import Array
from femvisco.laws.interface import Law
from femvisco.laws.symbolic.law import StoredLaw, SymbolicLaw
from femvisco.laws.symbolic.quantities import Quantity, current, quantity

_MOST_NODES = 3000  # a larger module, such as a network, is quicker in PyTorch
_ROWS = 2  # of the inputs. With one, a module might squeeze that axis away


def _clamp(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else tensors.maximum(x, low)
    return x if high is None else tensors.minimum(x, high)


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(tensors, name) for name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh")},
    **{name: getattr(operator, name) for name in ("mul", "neg", "abs", "pow", "lt", "le", "gt", "ge", "eq", "ne")},
    "add": lambda a, b, alpha=1: a + alpha * b, "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a, "div": operator.truediv, "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / tensors.sqrt(x), "expm1": lambda x: tensors.exp(x) - 1,
    "log1p": lambda x: tensors.log(1 + x),
    "sigmoid": lambda x: (1 + tensors.tanh(x / 2)) / 2, "sign": np.sign, "sgn": np.sign, "atan": np.arctan,
    "maximum": tensors.maximum, "minimum": tensors.minimum, "relu": lambda x: _clamp(x, 0.0), "clamp": _clamp,
    "clamp_min": _clamp, "clamp_max": lambda x, high: _clamp(x, None, high), "where": tensors.where,
    "bitwise_and": operator.and_, "bitwise_or": operator.or_, "bitwise_not": operator.invert,
    "copy": lambda old, new, *_: new, "fill": lambda old, new: new, "zero": lambda old: 0.0,
}  # fmt: skip
_MOVING = {"cat", "stack", "clone", "index", "index_select", "repeat", "flip", "roll", "diag_embed", "_unsafe_view"}
_PRODUCTS = {"mm", "bmm", "mv", "dot"}


def compiled_twin(law: Any) -> Law | None:
    """Make a generated law that equals an `AutogradLaw`. Returns None if its module cannot be recorded."""
    try:
        twin = StoredLaw(_Recorded(law.module, law.components, law.state_size, law.dtype).equations)
        if not all(law.agrees_with(twin, strain, 1.0) for strain in (1e-3, 1e-2)):
            return None
        return StoredLaw(replace(twin.equations, symmetric=_is_symmetric(twin)))
    except Exception:  # an operation without a rule, or a branch on a value
        return None


def _is_symmetric(law: Law) -> bool:
    """Whether the tangent is symmetric and positive semidefinite in some random steps."""
    strains = np.geomspace(1e-4, 0.1, 64)[:, None] * np.random.default_rng(0).uniform(-1, 1, (4, 64, law.components))
    state = np.zeros((64, law.state_size))
    for strain, dt in zip(strains, (1e-3, 1.0, 1e3, 1e6), strict=True):
        _, state, tangent = law.update(strain, strain / dt, state, dt, tangent=True)
        assert tangent is not None
        allowed = 1e-8 * np.abs(tangent).max()
        if np.abs(tangent - tangent.swapaxes(1, 2)).max() > allowed or np.linalg.eigvalsh(tangent).min() < -allowed:
            return False
    return True


class _Recorded(SymbolicLaw):
    def __init__(self, module: Any, components: int, states: int, dtype: torch.dtype) -> None:
        self._module, self._dtype, self.components, self.states = module, dtype, components, {"state": states}

    def stress(self, strain: Any, strain_rate: Any, state: Any) -> Any:
        return Quantity(self._record(self._module.stress, strain, strain_rate, state.state), "tensor")

    def rate(self, state: Any, strain: Any) -> dict[str, Any]:
        return {"state": Quantity(self._record(self._module.rate, state.state, strain), "list")}

    def _record(self, method: Callable[..., torch.Tensor], *inputs: Quantity) -> list[Any]:
        recorder, given = _Recorder(), [torch.zeros(_ROWS, len(x.entries), dtype=self._dtype) for x in inputs]
        for tensor, own in zip(given, inputs, strict=True):
            recorder.write(tensor, _objects([Quantity([entry], "scalar") for entry in own.entries]))
        with torch.no_grad(), torch.jit.optimized_execution(False), recorder:
            result = method(*given)
        return [quantity(symbol).entries[0] for symbol in recorder.read(result)[0]]


class _Recorder(TorchDispatchMode):
    """Carries out each operation of PyTorch, and repeats it on the symbols."""

    def __init__(self) -> None:
        super().__init__()
        self._shadows: dict[
            int, tuple[torch.Tensor, Array]
        ] = {}  # the tensor is kept, so that its address is not reused

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = function.overloadpacket.__name__, kwargs or {}
        given = [x for x in tree_leaves((args, options)) if isinstance(x, torch.Tensor)]
        is_constant = name.endswith("_like") or name.startswith("new_") or not any(map(self._varies, given))
        if is_constant or function.is_view:
            return function(*args, **options)
        symbols = self._symbols(name.removesuffix("_"), function, args, options)
        if len(current()[0].nodes) > _MOST_NODES:
            raise NotImplementedError("the module is too large")
        self.write(result := function(*args, **options), symbols)
        return result

    def _symbols(self, name: str, function: Any, args: Any, options: dict[str, Any]) -> Array:
        if name in _MOVING:
            return self._moved(function, args, options)
        values = [self.read(x) if isinstance(x, torch.Tensor) else x for x in args]
        if name in _ENTRYWISE:
            return _each(functools.partial(_ENTRYWISE[name], **options), *values)
        if name in _PRODUCTS or (name == "addmm" and not options):
            return values[-2] @ values[-1] + (values[0] if name == "addmm" else 0.0)
        if name == "_to_copy" and options.get("dtype", torch.float64).is_floating_point:
            return values[0]
        if name == "linalg_vector_norm" and values[1:2] in ([], [2]):
            return _each(tensors.sqrt, _summed(values[0] * values[0], *values[2:]))
        if name in ("sum", "mean"):
            total = _summed(*values)
            return total if name == "sum" else total / (values[0].size // np.size(total))
        raise NotImplementedError(name)

    def _moved(self, function: Any, args: Any, options: dict[str, Any]) -> Array:
        """Apply an operation that only rearranges entries to the numbers of their symbols."""
        symbols: list[Any] = [0.0]

        def numbered(tensor: torch.Tensor) -> torch.Tensor:
            if not tensor.is_floating_point():
                assert not self._varies(tensor)
                return tensor
            symbols.extend(self.read(tensor).ravel())
            return torch.arange(len(symbols) - tensor.numel(), len(symbols)).reshape(tensor.shape)

        places = function(*tree_map_only(torch.Tensor, numbered, args), **options)
        return _objects(symbols)[places.numpy()]

    def read(self, tensor: torch.Tensor) -> Array:
        """The symbol or the number of each entry."""
        if not self._varies(tensor):
            return np.array(tensor.detach().double().numpy(), object)
        return np.asarray(self._shadows[tensor.untyped_storage().data_ptr()][1][_places(tensor), ...], object)

    def write(self, tensor: torch.Tensor, symbols: Array) -> None:
        """Give the entries of a tensor their symbols. Any other entries in its memory keep what they have."""
        if not tensor.numel():
            return
        if not self._varies(tensor):
            whole = tensor.as_strided([tensor.untyped_storage().nbytes() // tensor.element_size()], [1], 0)
            self._shadows[tensor.untyped_storage().data_ptr()] = tensor, self.read(whole)
        self._shadows[tensor.untyped_storage().data_ptr()][1][_places(tensor)] = symbols

    def _varies(self, tensor: torch.Tensor) -> bool:
        return tensor.untyped_storage().data_ptr() in self._shadows


def _places(tensor: torch.Tensor) -> Array:
    """The place of each entry in the tensor's memory."""
    steps = (stride * index for stride, index in zip(tensor.stride(), np.indices(tensor.shape), strict=True))
    return np.asarray(sum(steps, tensor.storage_offset()))


def _objects(symbols: list[Any]) -> Array:
    return np.fromiter(symbols, object, len(symbols))


def _each(function: Callable[..., Any], *values: Any) -> Array:
    arrays = np.broadcast_arrays(*(x if isinstance(x, np.ndarray) else _objects([x])[0, ...] for x in values))
    entries = zip(*(array.ravel() for array in arrays), strict=True)
    return _objects([function(*(x if x is None else quantity(x) for x in own)) for own in entries]).reshape(
        arrays[0].shape
    )


def _summed(values: Array, axes: Any = None, keep: Any = False) -> Array:
    total = values.sum(axis=tuple(axes) if axes else None, keepdims=True)
    return total if keep else total.squeeze(tuple(axes) if axes else None)
