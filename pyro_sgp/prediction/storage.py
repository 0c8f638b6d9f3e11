"""Rebuilds a posterior from the description in its file."""

from functools import lru_cache
from os import PathLike
from types import SimpleNamespace
from typing import Any

from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor

from ..likelihoods.integrators import response_named
from ..prior.mean import MeanFunction
from ..prior.separable import Separable
from ..runtime import files
from ..runtime.holding import held
from ..runtime.snapshot import as_parameter, attach, blank, frozen_outside_run
from .by_block import BlockPosterior
from .by_leaf import LeafPosterior
from .description import CLASSES, POSTERIOR_VERSION, RECORDS, WithStoredValues
from .interface import Predictor
from .local import LocalPosterior
from .mixture import MixturePosterior
from .outlines import changed_part
from .outputs import OutputsPosterior
from .posterior import Posterior

#: Each way to predict, by an argument that only it and those before it have.
_KINDS = {"blocks": BlockPosterior, "centres": LeafPosterior, "neighbors": LocalPosterior}


def load_posterior(
    path: str | PathLike,
    *,
    kernel: Kernel | None = None,
    mean_function: MeanFunction | None = None,
    likelihood: Likelihood | None = None,
) -> Predictor:
    """Open a file from :meth:`Predictor.save`, on the CPU::

        model.posterior().save("gp.pt")
        loc, var = sgp.load_posterior("gp.pt")(Xnew)

    With torch 2.10 or later this executes no code in the file. An older torch gives a warning,
    since a crafted file can get past its checks (CVE-2026-24747).

    Pyro's kernels and likelihoods, and ours, are restored whole. A file cannot hold code, so if
    the kernel, mean function or likelihood is your own, pass one that is built the same way. Its
    tensors come from the file, and it is refused if it gives other values than the saved one did.

    :returns: The kind of posterior that was saved.
    """
    content = files.read(path, "posterior", POSTERIOR_VERSION)
    given = {"kernel": kernel, "mean_function": mean_function, "likelihood": likelihood}
    components = []
    for saved in content["components"]:
        parts = {
            name: _rebuild(value, held(frozen_outside_run(given.get(name))), name)
            for name, value in saved.items()
            if name != "outlines"
        }
        kind = next((x for key, x in _KINDS.items() if key in parts), Posterior)
        components.append(gp := kind(**parts, outlines=saved.get("outlines")))
        if name := changed_part(gp, given):
            raise ValueError(
                f"This {name} gives other values than the one that was saved. Pass the same code, "
                "with the same values in whatever it reads from outside itself."
            )
    if "outputs" in content:
        return OutputsPosterior(components, *content["outputs"])
    return MixturePosterior(components) if content["mixture"] else components[0]


@lru_cache(maxsize=1)  # A mixture's components have the very same tensors, and so share a graph.
def _record(name: str, **fields: object) -> object:
    return RECORDS[name](**fields)


def _rebuild(saved: object, template: object, argument: str) -> Any:
    """Undo :func:`describe`, taking any code from the matching part of ``template``.

    :param argument: The keyword of ``load_posterior`` that an error should name.
    """
    if isinstance(saved, Tensor):  # The file holds equal tensors once.
        return saved.clone()
    if not isinstance(saved, dict):
        return saved
    if "link" in saved:
        return response_named(saved["link"])
    if "record" in saved:
        return _record(saved["record"], **saved["fields"])
    if "stored" in saved:
        return WithStoredValues(_rebuild(saved["function"], template, argument), saved["stored"])
    cls = CLASSES.get(saved.get("class") or "")
    if cls is Separable and not isinstance(template, Separable):  # The user has given only a part.
        template = SimpleNamespace(kern=template)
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
    tensors = {key: _rebuild(x, None, argument) for key, x in saved["tensors"].items()}
    for key, value in tensors.items():
        if key in getattr(template, "_parameters", ()):
            module._parameters[key] = as_parameter(value)
        else:
            module._buffers[key] = value
    vars(module).update({key: x for key, x in tensors.items() if key in vars(module)})
    for key, value in saved["modules"].items():
        attach(module, key, _rebuild(value, getattr(template, key, None), argument))
    return module
