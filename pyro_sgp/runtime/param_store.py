"""Stops models from sharing parameters by accident through Pyro's global param store.

A ``PyroModule`` replaces its parameter by any stored one of the same name. That is how a loaded
store reaches a model, but it also makes a second model silently share the first one's values. So
before a model runs, :func:`claim` looks at each stored value that *clashes* with a parameter. One
that the user loaded or assigned is copied into the model. One of another model is replaced.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import pyro
import torch
from pyro.nn import PyroModule
from pyro.params.param_store import param_with_module_name
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ..migrations import old_target_units
from .snapshot import not_in_snapshots

# Tensors never to copy values from: a model of ours owns them, or has already read or ignored them.
_SEEN = WeakIdKeyDictionary()


class _Entry(NamedTuple):
    name: str
    value: Tensor
    constraint: constraints.Constraint = constraints.real


def claim(module: nn.Module, parts: Iterable[nn.Module] | None = None) -> None:
    """Point the store's entries at this module's parameters, after copying in loaded values.

    :param parts: Its ``modules()``, if the caller has them.
    """
    entries = list(_entries(module, parts))
    clashes = _clashes(entries)
    for entry, stored in clashes:
        _refuse_if_in_use(entry.name, stored)
    _adopt(module, clashes)
    _share_units(module)
    for entry, _ in clashes:
        _put(entry)
    for entry in entries:
        if not entry.value.requires_grad:
            _put(entry)  # Left to Pyro, storing a frozen parameter would make it trainable.


def guard(module: nn.Module) -> None:
    """Extend :func:`claim` to direct calls of the module's parts, such as ``model.kernel(X)``."""
    for part in module.modules():
        guarded = part is module or _claim_hook in part._forward_pre_hooks.values()
        if isinstance(part, PyroModule) and not guarded:
            part.register_forward_pre_hook(_claim_hook)


@not_in_snapshots
def _claim_hook(module: nn.Module, args: tuple) -> None:
    claim(module)


@contextmanager
def borrowed(module: nn.Module, adopt: bool) -> Iterator[None]:
    """Run a block on a temporary copy of the param store, without other models' clashing entries.

    :param adopt: ``True`` for predicting: loaded values are taken over first, and nothing that is
        stored meanwhile stays. ``False`` for training: loaded values are ignored from now on,
        and what the user's own code stores with ``pyro.param`` stays.
    """
    store = pyro.get_param_store()
    clashes = _clashes(_entries(module))
    if adopt:
        _adopt(module, clashes)
    before = dict(vars(store))
    vars(store).update({name: dict(table) for name, table in before.items()})
    try:
        for entry, stored in clashes:
            _SEEN[stored] = True
            _remove(entry.name)
        yield
    finally:
        values, known = store._params, store._constraints
        vars(store).update(before)
        if not adopt:
            ours = {entry.name for entry in _entries(module)} | set(_unit_names(module).values())
            for name, value in values.items():
                if name not in ours:
                    _put(_Entry(name, value, known[name]))


def stored_values(function: Callable[[Tensor], object], probe: Tensor) -> dict[str, Tensor]:
    """Copies of the values that a function reads with ``pyro.param`` or ``pyro.module``."""
    sites = pyro.poutine.trace(function, param_only=True).get_trace(probe).nodes.values()
    values = {site["name"]: site["value"] for site in sites if site["type"] == "param"}
    return {name: x.detach().clone() for name, x in values.items()}


def release(parameter: Tensor) -> None:
    """Drop our weak reference to a parameter, which would stop ``Module.to`` from swapping it."""
    if pyro.get_param_store().param_name(parameter) is None:
        _SEEN.pop(parameter, None)


def _entries(module: nn.Module, parts: Iterable[nn.Module] | None = None) -> Iterator[_Entry]:
    """The module's parameters, under the names that Pyro stores them by."""
    for part in parts or module.modules():
        if not isinstance(part, PyroModule):
            continue
        prefix = f"{part._pyro_name}." if part._pyro_name else ""
        for key, value in part._parameters.items():
            name = key.removesuffix("_unconstrained")
            constraint = part._pyro_params.get(name, [constraints.real])[0]
            if value is not None:
                yield _Entry(prefix + name, value, constraint)
        for key, child in part._modules.items():
            if child is not None and not isinstance(child, PyroModule) and key != "scaling":
                for name, value in child.named_parameters():
                    yield _Entry(param_with_module_name(prefix + key, name), value)


def _clashes(entries: Iterable[_Entry]) -> list[tuple[_Entry, Tensor]]:
    """The entries whose name the store gives to another tensor, each with that tensor."""
    stored = pyro.get_param_store()._params
    absent = [entry for entry in entries if stored.get(entry.name) is not entry.value]
    if not absent or pyro.settings.get("module_local_params"):
        return []
    _SEEN.update({entry.value: True for entry in absent})
    return [(entry, stored[entry.name]) for entry in absent if entry.name in stored]


def _refuse_if_in_use(name: str, stored: Tensor) -> None:
    """Raise if another model has used ``name`` in this trace: SVI would not train both."""
    traces = (handler.trace for handler in _PYRO_STACK if isinstance(handler, TraceMessenger))
    if stored in _SEEN and any(name in trace for trace in traces):
        raise ValueError(
            f"Two models in one run both have a parameter named {name!r}. Make them attributes of "
            "one PyroModule, which gives each its own prefix."
        )


def _adopt(module: nn.Module, clashes: list[tuple[_Entry, Tensor]]) -> None:
    """Copy into the model those stored values that were loaded or assigned."""
    copied = any(_has_copied_constraint(entry.name) for entry, _ in clashes)
    for entry, stored in clashes:
        if stored not in _SEEN and _was_handed_in(stored, copied):
            if stored.shape != entry.value.shape:
                raise ValueError(
                    f"Pyro's param store holds {entry.name!r} with shape {tuple(stored.shape)}, "
                    f"but this model's has shape {tuple(entry.value.shape)}. Call "
                    "pyro.clear_param_store()."
                )
            with torch.no_grad():
                entry.value.copy_(stored)
            if entry.value is module._parameters.get("u_loc"):
                _adopt_units(module)
        _SEEN[stored] = True


def _unit_names(module: PyroModule) -> dict[str, str]:
    """The store's names for the mean and scale of f, without which a saved q(u) is ambiguous."""
    if "u_loc" not in module._parameters:
        return {}
    prefix = f"{module._pyro_name}." if module._pyro_name else ""
    robust = module._modules["scaling"].y_plain is not None
    fields = ("f_loc", "f_scale", *("y_loc", "y_scale") * robust)
    return {field: f"{prefix}scaling.{field}" for field in fields}


def _share_units(module: PyroModule) -> None:
    """Put the mean and scale of f in the store, so that they are saved with q(u)."""
    for field, name in _unit_names(module).items():
        if (value := module._modules["scaling"]._buffers.get(field)) is None:
            _remove(name)
        else:
            _put(_Entry(name, value))


def _adopt_units(module: PyroModule) -> None:
    """Read the mean and scale of f from the store, along with a loaded q(u)."""
    stored, device = pyro.get_param_store()._params, module._parameters["u_loc"].device
    scaling = module._modules["scaling"]
    absent = old_target_units(scaling.y_plain)
    for field, name in _unit_names(module).items():
        value = stored[name].detach().to(device, copy=True) if name in stored else absent.get(field)
        scaling._buffers[field] = value


def _was_handed_in(stored: Tensor, copied: bool) -> bool:
    """Whether the user put this tensor in the store, as opposed to a stock model that ran.

    The store does not record that, but the tensor shows it. An assigned value is a plain tensor.
    Unpickling gives a parameter an empty table of hooks, where a new one has none. And every step
    of an optimiser raises its version.

    :param copied: Whether the store holds a deep copy of an earlier state.
    """
    if not isinstance(stored, nn.Parameter):
        return True
    if stored._backward_hooks is not None:
        return stored._version <= _writes_by_loading()
    return copied and stored._version == 0


def _has_copied_constraint(name: str) -> bool:
    """Whether the entry's constraint is a copy of torch's, as in a deep copy of the store."""
    stored = pyro.get_param_store()._constraints[name]
    return any(
        isinstance(stored, type(original)) and stored is not original
        for original in (constraints.positive, constraints.lower_cholesky)
    )


# Cached: the trial takes 0.5 ms, and its answer depends only on the version of torch.
@cache
def _writes_by_loading() -> int:
    """The version counter of a parameter that ``torch.load`` has just returned."""
    file = io.BytesIO()
    torch.save(nn.Parameter(torch.zeros(1, device="cpu")), file)
    file.seek(0)
    return torch.load(file, weights_only=True, mmap=False)._version


def _put(entry: _Entry) -> None:
    store, (name, value, constraint) = pyro.get_param_store(), entry
    if store._params.get(name) is not value:
        _remove(name)
        store.set_state({"params": {name: value}, "constraints": {name: constraint}})


def _remove(name: str) -> None:
    """Delete an entry. The store's own ``del`` fails on a tensor held under two names."""
    store = pyro.get_param_store()
    store._constraints.pop(name, None)
    value = store._params.pop(name, None)
    if value is not None and store._param_to_name.get(value) == name:
        del store._param_to_name[value]
        store._param_to_name.update({x: key for key, x in store._params.items() if x is value})
