"""Saving and loading posteriors, in files that hold only tensors and plain values."""

import inspect
from os import PathLike
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.parameterized import Parameterized
from torch import Tensor, nn

from .. import likelihoods
from ..data.scaling import Scaling
from ..likelihoods.links import link_name, response_named
from ..prior.mean import MeanFunction
from ..runtime import files
from ..runtime.snapshot import as_parameter, attach, blank, own_tensors, snapshot
from ..runtime.threads import HANDLERS
from .by_block import BlockPosterior
from .local import LocalPosterior
from .mixture import MixturePosterior
from .outputs import OutputsPosterior
from .posterior import Posterior, WithStoredValues

POSTERIOR_VERSION = 3

# The only classes that a file can name. They are rebuilt from their attributes.
_CLASSES: dict[str, Any] = {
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
    "scaling": Scaling,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_MODULE_INTERNALS = set(vars(Parameterized())) - {"training"}


def save_posterior(posterior: Any, path: str | PathLike) -> None:
    """Write each component's constructor arguments to ``path``, atomically."""
    components = [
        {name: _serialise(value) for name, value in part.constructor_arguments().items()}
        for part in getattr(posterior, "components", [posterior])
    ]
    content = {"components": components, "mixture": isinstance(posterior, MixturePosterior)}
    if isinstance(posterior, OutputsPosterior):
        content["outputs"] = [posterior.names, posterior.by_row]
    files.write(path, "posterior", POSTERIOR_VERSION, content)


def load_posterior(
    path: str | PathLike,
    *,
    kernel: Kernel | None = None,
    mean_function: MeanFunction | None = None,
    likelihood: Likelihood | None = None,
) -> Any:
    """Open a file from :meth:`Posterior.save`, on the CPU::

        model.posterior().save("gp.pt")
        loc, var = sgp.load_posterior("gp.pt")(Xnew)

    With torch 2.10 or later this executes no code in the file. An older torch gives a warning,
    since a crafted file can get past its checks (CVE-2026-24747).

    Pyro's kernels and likelihoods, and ours, are restored whole. A file cannot hold code, so if
    the kernel, mean function or likelihood is your own, pass one that is built the same way. Its
    tensors come from the file.

    :returns: The kind of posterior that was saved.
    """
    content = files.read(path, "posterior", POSTERIOR_VERSION)
    given = {"kernel": kernel, "mean_function": mean_function, "likelihood": likelihood}
    components = []
    for saved in content["components"]:
        parts = {
            name: _rebuild(value, _template(given.get(name)), name) for name, value in saved.items()
        }
        local = BlockPosterior if "blocks" in parts else LocalPosterior
        components.append((local if "neighbors" in parts else Posterior)(**parts))
    if "outputs" in content:
        return OutputsPosterior(components, *content["outputs"])
    return MixturePosterior(components) if content["mixture"] else components[0]


def _template(part: Any) -> Any:
    """A snapshot of a module that the user passed, taken without touching the param store."""
    if not isinstance(part, nn.Module):
        return part
    with (
        HANDLERS,
        torch.random.fork_rng(devices=[]),  # Reading a template's priors draws from them.
        torch.no_grad(),
        pyro.get_param_store().scope(),
        poutine.block(),
    ):
        return snapshot(part)


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _serialise(value: Any, name: str = "") -> Any:
    """``value`` as nested dicts of tensors and plain values. Of code, only the name is kept."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, WithStoredValues):
        stored = {key: _serialise(x) for key, x in value.values.items()}
        return {"function": _serialise(value.function), "stored": stored}
    if name == "active_dims":
        return [int(dim) for dim in value]
    if _is_plain(value):
        return value
    if name == "response_function" and (link := link_name(value)):
        return {"link": link}
    if not isinstance(value, nn.Module):
        return {"code": getattr(value, "__qualname__", type(value).__qualname__)}
    known = _NAMES.get(type(value))
    elsewhere = _MODULE_INTERNALS.union(value._buffers, value._modules)
    own = {key: x for key, x in vars(value).items() if key not in elsewhere}
    return {
        "class": known,
        "code": type(value).__qualname__,
        "attributes": {key: _serialise(x, key) for key, x in own.items()},
        "tensors": {key: _serialise(x) for key, x in own_tensors(value).items()},
        "modules": {key: _serialise(x, key) for key, x in value._modules.items()},
    }


def _rebuild(saved: Any, template: Any, argument: str) -> Any:
    """Undo :func:`_serialise`, taking any code from the matching part of ``template``.

    :param argument: The keyword of ``load_posterior`` that an error should name.
    """
    if not isinstance(saved, dict):
        return saved
    if "link" in saved:
        return response_named(saved["link"])
    if "stored" in saved:
        return WithStoredValues(_rebuild(saved["function"], template, argument), saved["stored"])
    cls = _CLASSES.get(saved.get("class") or "")
    if cls is not None:
        module = blank(cls)
    elif template is None or ("tensors" in saved and type(template).__qualname__ != saved["code"]):
        raise ValueError(
            f"The saved {argument} uses {saved['code']}, which is code and so is not in the file. "
            f"Pass one that is built the same way: load_posterior(path, {argument}=...)."
        )
    elif "tensors" not in saved:
        return template
    else:
        module = template
    for key, value in saved["attributes"].items():
        vars(module)[key] = _rebuild(value, getattr(template, key, None), argument)
    for key, value in saved["tensors"].items():
        if key in getattr(template, "_parameters", ()):
            module._parameters[key] = as_parameter(value)
        else:
            module._buffers[key] = value
    vars(module).update({key: x for key, x in saved["tensors"].items() if key in vars(module)})
    for key, value in saved["modules"].items():
        attach(module, key, _rebuild(value, getattr(template, key, None), argument))
    return module
