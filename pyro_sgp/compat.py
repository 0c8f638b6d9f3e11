"""Keeps the import paths of release 0.1 working, for programs and for pickled files."""

import sys
from importlib import import_module
from types import ModuleType

#: For each folder, the modules that have moved into it under their old names.
_MOVED = {
    "runtime": "numerics.files numerics.settings numerics.snapshot training.randomness",
    "data": "numerics.fingerprints numerics.inputs numerics.scaling",
    "geometry": "numerics.metric numerics.neighbors numerics.partition numerics.spatial",
    "prior": "numerics.covariance numerics.inducing numerics.mean numerics.selection "
    "numerics.whitening",
    "collapsed": "numerics.adjoint numerics.chunks numerics.statistics",
    "likelihoods": "guide.integrators guide.links",
    "models": "training.distributed",
    "interop": "prediction.plotting",
}
_RENAMED_MODULES = {
    "losses.sites": "losses.traces",
    "models.batched": "models.minibatch",
    "models.convert": "interop.stock",
    "models.explicit": "models.inducing_guide",
    "models.store": "runtime.param_store",
    "models.supervised": "models.with_data",
    "numerics.collective": "runtime.ranks",
    "numerics.profiles": "prior.fused",
    "numerics.sites": "guide.power_ep",
    "training.export": "interop.arviz",
}
#: Classes and functions that pickles or the docs name, and that have a new name or home.
_RENAMED = {
    "guide.process.Process": "guide.process.GPAtInputs",
    "models.base._after_load": "models.base.after_load",
    "models.batched._Full": "models.minibatch.FullData",
    "models.blocking.Blocking": "models.blocking.BlockState",
    "models.blocking.Whole": "models.blocking.FullInputs",
    "numerics.collective.World": "runtime.ranks.Ranks",
    "numerics.linalg.Notices": "runtime.notices.WarnOnce",
    "numerics.linalg.NumericalWarning": "runtime.notices.NumericalWarning",
    "numerics.linalg.UnitFactor": "numerics.cholesky.UnitFactor",
}


def register_old_paths() -> None:
    """Make each old path another name for the module, class or function that has replaced it."""
    moved = {
        old: f"{folder}.{old.partition('.')[2]}"
        for folder, modules in _MOVED.items()
        for old in modules.split()
    }
    for old, new in {**moved, **_RENAMED_MODULES}.items():
        sys.modules[f"{__package__}.{old}"] = _module(new)
        _bind(old, _module(new))
    for old, new in _RENAMED.items():
        module, _, name = new.rpartition(".")
        _bind(old, getattr(_module(module), name))


def _module(path: str) -> ModuleType:
    return import_module(f"{__package__}.{path}")


def _bind(path: str, value: object) -> None:
    module, _, name = path.rpartition(".")
    setattr(_module(module), name, value)
