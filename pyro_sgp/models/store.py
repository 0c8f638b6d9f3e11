"""Keeps a model's parameters its own, whatever Pyro's global param store holds.

A ``PyroModule`` replaces its parameter by any stored one of the same name. That is how a loaded
store reaches a model, but it also makes a second model silently share the first one's values.
We take over loaded values, and displace those that belong to another model.
"""

import gc
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import pyro
import torch
from pyro.nn import PyroModule
from pyro.params.param_store import param_with_module_name, user_param_name
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ..numerics.snapshot import not_in_snapshots

# Tensors that some model of ours owns, or has already read or passed over.
_SPOKEN_FOR = WeakIdKeyDictionary()


class _Entry(NamedTuple):
    name: str
    value: Tensor
    constraint: constraints.Constraint


def claim(module: nn.Module) -> None:
    """Make the store's entries under this module's names be this module's parameters."""
    entries = list(_entries(module))
    for entry, held in _clashes(entries):
        _refuse_if_in_use(entry.name, held)
        _adopt(entry, held)
        _put(entry)
    for entry in entries:
        if not entry.value.requires_grad:
            _put(entry)  # Left to Pyro, storing a frozen parameter would thaw it.


def guard(module: nn.Module) -> None:
    """Extend :func:`claim` to direct calls of the module's parts, such as ``model.kernel(X)``."""
    for part in module.modules():
        if (
            part is not module
            and isinstance(part, PyroModule)
            and _claim_hook not in part._forward_pre_hooks.values()
        ):
            part.register_forward_pre_hook(_claim_hook)


@not_in_snapshots
def _claim_hook(module: nn.Module, args: tuple) -> None:
    claim(module)


@contextmanager
def borrowed(module: nn.Module, adopt: bool) -> Iterator[None]:
    """Use the module's names in the store for a while, then put back what was there.

    :param adopt: Whether to take over loaded values first, or to pass them over for good.
    """
    store = pyro.get_param_store()
    known, before = dict(store._constraints), dict(store._params)
    clashes = _clashes(_entries(module))
    for entry, held in clashes if adopt else ():
        _adopt(entry, held)
    for entry, held in clashes:
        _SPOKEN_FOR[held] = True
        _remove(entry.name)
    try:
        yield
    finally:
        for name, *_ in _entries(module):
            if name in before:
                _put(_Entry(name, before[name], known[name]))
            else:
                _remove(name)


def _entries(module: nn.Module) -> Iterator[_Entry]:
    for part in module.modules():
        if not isinstance(part, PyroModule):
            continue
        prefix = f"{part._pyro_name}." if part._pyro_name else ""
        for key, value in part._parameters.items():
            name = key.removesuffix("_unconstrained")
            constraint = (
                part._pyro_params[name][0] if name in part._pyro_params else constraints.real
            )
            if value is not None:
                yield _Entry(prefix + name, value, constraint)
        for key, child in part._modules.items():
            if child is not None and not isinstance(child, PyroModule) and key != "scaling":
                for name, value in child.named_parameters():
                    yield _Entry(
                        param_with_module_name(prefix + key, name), value, constraints.real
                    )


def _clashes(entries: Iterable[_Entry]) -> list[tuple[_Entry, Tensor]]:
    if pyro.settings.get("module_local_params"):
        return []
    held = pyro.get_param_store()._params
    clashes = []
    for entry in entries:
        if held.get(entry.name) is not entry.value:
            _SPOKEN_FOR[entry.value] = True
            if entry.name in held:
                clashes.append((entry, held[entry.name]))
    return clashes


def _refuse_if_in_use(name: str, held: Tensor) -> None:
    """SVI finds its parameters by name, so within one step it would lose the displaced one."""
    traces = (handler.trace for handler in _PYRO_STACK if isinstance(handler, TraceMessenger))
    if held in _SPOKEN_FOR and any(name in trace for trace in traces):
        raise ValueError(
            f"Two models in one run both have a parameter named {name!r}. Make them attributes of "
            "one PyroModule, which gives each its own prefix."
        )


def stored_values(function: Callable[[Tensor], object], probe: Tensor) -> dict[str, Tensor]:
    """Copies of the values that a function reads with ``pyro.param``."""
    sites = pyro.poutine.trace(function, param_only=True).get_trace(probe).nodes.values()
    values = {site["name"]: site["value"] for site in sites if site["type"] == "param"}
    # A network given to pyro.module reads its own tensors, whatever the store says.
    return {name: x.detach().clone() for name, x in values.items() if user_param_name(name) == name}


def _put(entry: _Entry) -> None:
    store = pyro.get_param_store()
    if store._params.get(entry.name) is entry.value:
        return
    _remove(entry.name)
    store.set_state(
        {"params": {entry.name: entry.value}, "constraints": {entry.name: entry.constraint}}
    )


def _remove(name: str) -> None:
    """The store's own ``del`` fails on a tensor that it holds under two names."""
    store = pyro.get_param_store()
    store._constraints.pop(name, None)
    value = store._params.pop(name, None)
    if value is not None and store._param_to_name.get(value) == name:
        del store._param_to_name[value]
        store._param_to_name.update({x: key for key, x in store._params.items() if x is value})


def _adopt(entry: _Entry, held: Tensor) -> None:
    if held in _SPOKEN_FOR or _belongs_to_a_module(entry.name, held):
        _SPOKEN_FOR[held] = True
        return
    if held.shape != entry.value.shape:
        raise ValueError(
            f"Pyro's param store holds {entry.name!r} with shape {tuple(held.shape)}, but this "
            f"model's has shape {tuple(entry.value.shape)}. Call pyro.clear_param_store()."
        )
    with torch.no_grad():
        entry.value.copy_(held)
    _SPOKEN_FOR[held] = True


def _belongs_to_a_module(name: str, held: Tensor) -> bool:
    """Whether a stock model put this tensor in the store, as opposed to a load or an assignment."""
    if not isinstance(held, nn.Parameter):
        return False
    if held._version > _writes_by_loading():  # An optimiser has stepped it.
        return True
    leaf = name.replace("$$$", ".").rpartition(".")[2]
    store = pyro.get_param_store()._params
    holders = (
        x for x in gc.get_referrers(held) if isinstance(x, dict) and x.keys() != store.keys()
    )
    return any(x.get(key) is held for x in holders for key in (leaf, f"{leaf}_unconstrained"))


@cache
def _writes_by_loading() -> int:
    file = io.BytesIO()
    torch.save(nn.Parameter(torch.zeros(1, device="cpu")), file)
    file.seek(0)
    return torch.load(file, weights_only=True)._version


def release(parameter: Tensor) -> None:
    """Drop our weak reference to a parameter; the next run of its model makes a new one."""
    if pyro.get_param_store().param_name(parameter) is None:
        _SPOKEN_FOR.pop(parameter, None)
