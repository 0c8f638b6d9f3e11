"""Copies of a module that hold its current tensors instead of Pyro parameters and priors.

A ``PyroModule`` attribute means something only while its model runs: read later, a prior is
drawn again. Our backward pass, lazy distributions and posteriors all evaluate the kernel later,
so they work on a snapshot. Its tensors keep their autograd history.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import cache
from types import MethodType
from typing import Any, TypeVar

import pyro
import torch
from pyro.contrib.gp.parameterized import Parameterized
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import Tensor, nn

from .devices import device_of, seeded_rng
from .threads import HANDLERS

T = TypeVar("T")


class _Idle:
    """A snapshot's Pyro context. It is never active, so a call touches no global state."""

    active = 0
    used = False

    def __init__(self) -> None:
        self.param_state: dict[str, dict] = {"params": {}, "constraints": {}}

    def __enter__(self) -> None:
        self.used = True

    def __exit__(self, *exception: object) -> None:
        pass


def snapshot(module: T, convert: Callable[[Tensor], Tensor] = lambda x: x) -> T:
    """Copy ``module``, with ``convert`` applied to each tensor. A plain function is kept."""
    if not isinstance(module, nn.Module):
        return module
    if torch.compiler.is_compiling():  # Dynamo loses writes to an object's __dict__.
        return torch.compiler.disable(snapshot)(module, convert)
    clones: dict[int, Any] = {}
    _copy(module, convert, clones)
    for clone in clones.values():
        for name, value in vars(clone).items():
            if type(value) is MethodType and id(value.__self__) in clones:
                vars(clone)[name] = MethodType(value.__func__, clones[id(value.__self__)])
    return clones[id(module)]


def rebound(module: T, tensors: Iterable[Tensor]) -> T:
    """A copy of a snapshot with these in place of :func:`tensors_of`."""
    supply = iter(tensors)
    return snapshot(module, lambda _: next(supply))


def blank(cls: Any) -> Any:
    """An empty snapshot of class ``cls``, made without its constructor, for a loader to fill."""
    module = object.__new__(cls)
    if issubclass(cls, Parameterized):
        Parameterized.__init__(module)
        vars(module)["_pyro_context"] = _Idle()
    else:
        nn.Module.__init__(module)
    return module


def not_in_snapshots(hook: T) -> T:
    """Mark a forward pre-hook that snapshots must leave out, because it uses Pyro's state."""
    vars(hook)["not_in_snapshots"] = True
    return hook


def frozen(module: T) -> T:
    """A snapshot with detached copies of the tensors, which later training cannot change."""
    return snapshot(module, lambda x: x.detach().clone())


def frozen_outside_run(module: T) -> T:
    """:func:`frozen` outside a run: Pyro's handlers, its store and the random state see nothing."""
    if not isinstance(module, nn.Module):
        return module
    store, seeded = pyro.get_param_store(), seeded_rng(device_of(module), 0)
    with HANDLERS, seeded, torch.no_grad(), store.scope(), pyro.poutine.block():
        return frozen(module)


def cast(module: T, dtype: torch.dtype) -> T:
    """A snapshot whose floats have ``dtype``; ``module`` itself if they already do."""
    if all(x.dtype == dtype for x in tensors_of(module) if x.is_floating_point()):
        return module
    return snapshot(module, lambda x: x.to(dtype) if x.is_floating_point() else x)


def tensors_of(module: object) -> list[Tensor]:
    """The tensors of a snapshot, in the order in which :func:`snapshot` converts them."""
    if not isinstance(module, nn.Module):
        return []
    return [x for part in module.modules() for x in direct_tensors(part).values() if x is not None]


def direct_tensors(module: nn.Module) -> dict[str, Tensor | None]:
    """The tensors of a snapshot, without those of its children."""
    return {**module._buffers, **module._parameters}


def _copy(module: Any, convert: Callable[[Tensor], Tensor], clones: dict[int, Any]) -> nn.Module:
    """Snapshot one module and its children. ``clones`` keeps shared modules shared."""
    if id(module) in clones:
        return clones[id(module)]
    if isinstance(module, torch.jit.ScriptModule):
        raise TypeError(
            "Expected an ordinary nn.Module, but got one from torch.jit, which cannot be copied "
            "with its gradients. Pass the module that it was made from."
        )
    # Compiled code would go on reading the original's tensors.
    if "_orig_mod" in module._modules:
        clones[id(module)] = _copy(module._orig_mod, convert, clones)
        return clones[id(module)]
    clone = clones[id(module)] = object.__new__(type(module))
    state = vars(clone)
    state.update(vars(module), _parameters={}, _buffers={}, _modules={})
    state.pop("_compiled_call_impl", None)
    context = nullcontext()
    if isinstance(module, PyroModule):
        context = module._pyro_context
        state.update(_pyro_context=_Idle(), _pyro_params={}, _pyro_samples={})
        state.update(_priors={}, _guides={})
        hooks = module._forward_pre_hooks.items()
        state["_forward_pre_hooks"] = OrderedDict(
            x for x in hooks if not hasattr(x[1], "not_in_snapshots")
        )
    if "active_dims" in state:
        state["active_dims"] = copy.copy(state["active_dims"])
    with context:
        for name in dict.fromkeys(_tensor_names(module)):
            value = getattr(module, name)
            if isinstance(value, int | float):  # Pyro lets a number replace a prior.
                value = torch.tensor(float(value), device=device_of(module))
            value = value if value is None else convert(value)
            state.pop(name, None)
            if name in module._parameters and not isinstance(module, PyroModule):
                # A user's network may look at its own parameters(), if only for their device.
                state["_parameters"][name] = as_parameter(value)
            else:
                state["_buffers"][name] = value
            if name in _declared(module.__class__):
                state[name] = value
        for name in module._modules:
            child = getattr(module, name)
            attach(clone, name, child if child is None else _copy(child, convert, clones))
    return clone


def attach(clone: nn.Module, name: str, child: nn.Module | None) -> None:
    """Set a child module of a snapshot, bypassing ``PyroModule``'s use of the param store."""
    clone._modules[name] = child
    if isinstance(clone, PyroModule):
        vars(clone)[name] = child


def as_parameter(value: Tensor | None) -> Tensor | None:
    """Wrap a tensor as a frozen ``nn.Parameter``, unless it carries gradients."""
    return value if value is None or value.requires_grad else nn.Parameter(value, False)


def _tensor_names(module: Any) -> Iterator[str]:
    """The module's tensor attributes, without the raw tensors behind constraints and guides."""
    state = vars(module)
    constrained = state.get("_pyro_params", {})
    guides = state.get("_guides", {})
    skipped = {f"{name}_{argument}" for name, guide in guides.items() for argument in guide[1]}
    skipped.update(f"{name}_unconstrained" for name in constrained)
    for group in (module._buffers, constrained, state.get("_pyro_samples", {}), module._parameters):
        yield from (name for name in list(group) if name not in skipped)
    yield from [name for name, value in state.items() if isinstance(value, Tensor)]
    yield from _declared(module.__class__)


# Cached: the search takes 30 µs for each part of a kernel, in every snapshot.
@cache
def _declared(cls: type) -> tuple[str, ...]:
    """Attributes declared with the ``@PyroParam`` and ``@PyroSample`` decorators."""
    members = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
    return tuple(name for name, x in members.items() if isinstance(x, PyroParam | PyroSample))
