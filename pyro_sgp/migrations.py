"""Opens what earlier releases stored."""

import sys
from importlib import import_module
from types import ModuleType

#: A pickle names each class by its module. These modules have moved since one was written.
_MOVED_MODULES = {
    "losses.elbo": "svi.elbo",
    "models.batched": "models.blocking",
    "models.minibatch": "models.blocking",
    "models.store": "runtime.param_store",
    "numerics.collective": "runtime.ranks",
    "numerics.neighbors": "geometry.neighbors",
    "numerics.partition": "geometry.partition",
    "numerics.scaling": "data.scaling",
    "numerics.settings": "runtime.settings",
    "training.natural": "svi.natural",
    "training.sampler": "svi.sampler",
}
#: The classes and functions in pickles that have a new name, or have left their module.
_RENAMED = {
    "models.base._after_load": "models.base.after_load",
    "models.batched._Full": "models.blocking.FullData",
    "models.blocking.Blocking": "models.blocking.BlockState",
    "models.blocking.Whole": "models.blocking.FullInputs",
    "numerics.collective.World": "runtime.ranks.Ranks",
    "numerics.linalg.Notices": "runtime.notices.WarnOnce",
}


def register_pickled_names() -> None:
    """Let ``pickle`` find today's classes under the names that earlier releases gave them."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{__package__}.{old}"] = _module(new)
    for old, new in _RENAMED.items():
        (old_module, _, old_name), (module, _, name) = old.rpartition("."), new.rpartition(".")
        setattr(_module(old_module), old_name, getattr(_module(module), name))


def _module(path: str) -> ModuleType:
    return import_module(f"{__package__}.{path}")
