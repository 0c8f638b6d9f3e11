"""Describes a posterior by tensors and plain values, which is all that its file holds."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, fields
from hashlib import sha256
from typing import Any

import numpy as np
import pyro
from pyro import poutine
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.parameterized import Parameterized
from torch import Tensor, nn

from .. import likelihoods
from ..data.scaling import Scaling
from ..likelihoods.integrators import link_name
from ..prior.bym2 import BYM2
from ..prior.graph import Graph
from ..prior.independence import Groups, Independence
from ..prior.mean import MeanFunction
from ..prior.separable import AR1, Separable
from ..prior.series import LocalPeriodic, Series
from ..runtime.snapshot import direct_tensors
from ..runtime.threads import HANDLERS

POSTERIOR_VERSION = 5

# The only classes that a file can name. They are rebuilt from their attributes.
CLASSES: dict[str, type] = {
    **{
        f"kernel.{name}": cls
        for name, cls in vars(gp.kernels).items()
        if inspect.isclass(cls) and issubclass(cls, Kernel)
    },
    **{f"likelihood.{name}": getattr(likelihoods, name) for name in likelihoods.__all__},
    **{
        f"nn.{cls.__name__}": cls
        for cls in (nn.Sequential, nn.Linear, nn.Flatten, nn.Tanh, nn.ReLU)
    },
    "kernel.LocalPeriodic": LocalPeriodic,
    "kernel.Series": Series,
    **{f"kernel.{cls.__name__}": cls for cls in (AR1, BYM2, Separable)},
    "scaling": Scaling,
}
#: Those that are rebuilt by their constructors.
RECORDS: dict[str, type] = {"Graph": Graph, "Groups": Groups}
_NAMES = {cls: name for name, cls in CLASSES.items()}
_MODULE_INTERNALS = set(vars(Parameterized())) - {"training"}


@dataclass(frozen=True, eq=False)
class WithStoredValues:
    """A mean function whose ``pyro.param`` calls return fixed values, not the param store's."""

    function: MeanFunction
    values: dict[str, Tensor]

    def __call__(self, X: Tensor) -> object:
        values = {name: value.to(X.device) for name, value in self.values.items()}
        with HANDLERS, poutine.substitute(data=values), pyro.get_param_store().scope():
            return self.function(X)


def _is_plain(value: object) -> bool:
    if type(value) is list or type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def describe(value: object, name: str = "") -> object:
    """``value`` as nested dicts of tensors and plain values. Of code, only the name is kept."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, WithStoredValues):
        stored = {key: describe(x) for key, x in value.values.items()}
        return {"function": describe(value.function), "stored": stored}
    if name == "active_dims" and isinstance(value, Iterable):
        return [int(dim) for dim in value]
    if _is_plain(value) or name == "outlines":
        return value
    if name == "response_function" and callable(value) and (link := link_name(value)):
        return {"link": link}
    if isinstance(value, Independence):
        attributes = {x.name: describe(getattr(value, x.name)) for x in fields(value)}  # type: ignore[arg-type]
        return {"record": type(value).__name__, "fields": attributes}
    if not isinstance(value, nn.Module):
        return {"code": getattr(value, "__qualname__", type(value).__qualname__)}
    known = _NAMES.get(type(value))
    elsewhere = _MODULE_INTERNALS.union(value._buffers, value._modules)
    attributes = {key: x for key, x in vars(value).items() if key not in elsewhere}
    return {
        "class": known,
        "code": type(value).__qualname__,
        "attributes": {key: describe(x, key) for key, x in attributes.items()},
        "tensors": {key: describe(x) for key, x in direct_tensors(value).items()},
        "modules": {key: describe(x, key) for key, x in value._modules.items()},
    }


def without_repeats(content: Any, known: dict[object, Any] | None = None) -> Any:
    """Equal tensors in a description become one object, which a file then holds once."""
    known = {} if known is None else known
    if isinstance(content, Tensor):
        data = content.numpy().tobytes()
        return known.setdefault((content.shape, content.dtype, sha256(data).digest()), content)
    if isinstance(content, dict):
        return {key: without_repeats(x, known) for key, x in content.items()}
    return [without_repeats(x, known) for x in content] if isinstance(content, list) else content
