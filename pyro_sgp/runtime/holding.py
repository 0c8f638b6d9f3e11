"""Deep copies of a user's code together with the data that it reads.

A posterior or a result of ``infer`` runs the user's functions again later, and must not change when
the user rebinds a global or edits an array. ``copy.deepcopy`` does not do that job: it shares
functions, and so their closures and globals, and it copies what must stay shared, such as Pyro's
state. Here a function gets its own closure and globals, and an object of a library is copied only
if it is data, a module, a distribution or a handler.

Methods still read their live globals, and classes and imported modules are not copied. So callers
also run the copy again, and check with :func:`agree` that it gives what it gave.
"""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial, update_wrapper
from pathlib import PurePath
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, TypeVar

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions import Distribution

T = TypeVar("T")
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pyro", "pyro_sgp", "torch"}
_COPIED_LIBRARY_TYPES = nn.Module, Distribution, Messenger, SimpleNamespace
_IMMUTABLE = str | bytes | int | float | type | ModuleType | None


def held(value: T) -> T:
    """A copy that shares no data with ``value``, and has no gradients."""
    return Holder()(value)


def agree(before: Tensor, now: Tensor) -> bool:
    """Whether code gives what it gave, up to the rounding of another device or order of sums."""
    if before.shape != now.shape or not before.numel():
        return before.shape == now.shape
    rounding = 1e-4 if torch.float32 in (before.dtype, now.dtype) else 1e-7
    before, now = (x.detach().cpu().double() for x in (before, now))
    size = before.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(before, now, 0, rounding * size, equal_nan=True)


class Holder:
    """Makes the copies of :func:`held`. What two values shared, their copies share.

    :param shares_parameters: Whether to leave trainable tensors as they are, and list them in
        ``parameters``. Pyro's param store knows them by their identity.
    """

    def __init__(self, shares_parameters: bool = False) -> None:
        self.shares_parameters = shares_parameters
        self.parameters: list[Tensor] = []
        self._copies: dict[int, tuple[Any, Any]] = {}  # With each original, to keep its id taken.

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _IMMUTABLE):
            return value
        if id(value) not in self._copies:
            self._note(value, self._copy(value))
        return self._copies[id(value)][1]

    @property
    def modules(self) -> dict[nn.Module, nn.Module]:
        """The copy of each module so far."""
        return dict(pair for pair in self._copies.values() if isinstance(pair[0], nn.Module))

    def _note(self, value: object, clone: T) -> T:
        """Note a copy before filling it, since it may refer to itself."""
        self._copies[id(value)] = value, clone
        return clone

    def _copy(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._tensor(value)
        if isinstance(value, tuple):
            items = [*map(self, value)]
            same = all(a is b for a, b in zip(items, value, strict=True))
            return value if same else getattr(value, "_make", tuple)(items)
        if isinstance(value, dict | list):
            clone = self._note(value, copy.copy(value))
            for key in list(value) if isinstance(value, dict) else range(len(value)):
                clone[key] = self(value[key])
            return clone
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if type(value).__call__ is partial.__call__:  # Pyro's subclass hides the true `func`.
            function = vars(partial)["func"].__get__(value)
            return partial(self(function), *self(value.args), **self(value.keywords))
        if isinstance(value, FunctionType):
            return self._function(value) if _is_the_users(value.__globals__) else value
        with suppress(TypeError, RuntimeError, copy.Error):  # An open file, say, has no copy.
            if isinstance(value, _COPIED_LIBRARY_TYPES) or is_user_object(value):
                return self._object(value)
            if isinstance(value, set) or hasattr(type(value), "shape"):
                return copy.deepcopy(value)
        return value

    def _tensor(self, value: Tensor) -> Tensor:
        parameter = isinstance(value, nn.Parameter)
        if self.shares_parameters and (parameter or (value.is_leaf and value.requires_grad)):
            self.parameters.append(value)
            return value
        return nn.Parameter(value.detach().clone(), False) if parameter else value.detach().clone()

    def _object(self, value: object) -> object:
        if (clone := self._note(value, copy.copy(value))) is not value:
            for name, x in attributes(value).items():
                if name in getattr(value, "__dict__", ()):
                    vars(clone)[name] = self(x)
                else:
                    object.__setattr__(clone, name, self(x))
        return clone

    def _function(self, function: FunctionType) -> "HeldFunction":
        live, cells = function.__closure__ or (), [CellType() for _ in function.__closure__ or ()]
        names = _Globals(function.__globals__)
        rebuilt = FunctionType(function.__code__, names, closure=tuple(cells))
        clone = self._note(function, HeldFunction(function, rebuilt))
        rebuilt.__defaults__, rebuilt.__kwdefaults__ = self(
            (function.__defaults__, function.__kwdefaults__)
        )
        for name in set(_names_in(function.__code__)) & function.__globals__.keys():
            names[name] = self(function.__globals__[name])
        for cell, original in zip(cells, live, strict=True):
            with suppress(ValueError):  # It has no value yet.
                cell.cell_contents = self(original.cell_contents)
        return clone


class HeldFunction:
    """A function with its own closure and globals. It is pickled as the one that it copies."""

    def __init__(self, original: Callable[..., Any], rebuilt: Callable[..., Any]) -> None:
        update_wrapper(self, original)
        self._original, self._rebuilt = original, rebuilt

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._rebuilt(*args, **kwargs)

    def __deepcopy__(self, memo: object) -> "HeldFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self._original,)


class _Globals(dict[str, Any]):
    """The globals of a copied function. A name that was not copied is read from the original's."""

    def __init__(self, live: dict[str, Any]) -> None:
        super().__init__({name: x for name, x in live.items() if name.startswith("__")})
        self.live = live

    def __missing__(self, name: str) -> Any:
        return self.live[name]


def attributes(value: object) -> dict[str, Any]:
    """The attributes of an instance, from its slots and its ``__dict__``."""
    members = (pair for base in type(value).__mro__ for pair in vars(base).items())
    slots = (
        name for name, x in members if isinstance(x, MemberDescriptorType) and name != "__dict__"
    )
    in_slots = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return in_slots | getattr(value, "__dict__", {})


def is_user_object(value: object) -> bool:
    """Whether its class is from the user's own code, and not from an installed package."""
    home = sys.modules.get(type(value).__module__)
    named = home is not None and (home.__name__ == "__main__" or hasattr(home, "__file__"))
    return named and _is_the_users(vars(home))


def _is_the_users(namespace: Mapping[str, Any]) -> bool:
    package = str(namespace.get("__name__")).partition(".")[0]
    folders = PurePath(namespace.get("__file__") or "").parts
    return package not in _LIBRARIES and not {"site-packages", "dist-packages"} & {*folders}


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
