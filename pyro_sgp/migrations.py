"""Opens what earlier releases stored.

Every other layer may call on this module, so it imports none of them. A field that an old file
merely lacks needs no code here: its class gives it a default.
"""

import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any

from torch import Tensor, nn

#: A pickle names each class by its module. These modules have moved since one was written.
_MOVED_MODULES = {
    "losses.elbo": "svi.elbo",
    "marginal.wrapper": "inference.marginal.wrapper",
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
    "prediction.paths.LocalPaths": "prediction.paths.Paths",
}
#: Modules of release 0.3 whose objects a pickled ``marginalized`` model holds only as caches.
_CACHE_MODULES = "dependence fields integral joint_prior layout projection runs sums sweeps terms"
#: The attributes of pickled models that have a new name.
_RENAMED_ATTRIBUTES = {
    "_blocking": "block_state",
    "_draw_log": "draw_log",
    "_full": "kept_data",
    "_guide_sees_data": "guide_sees_data",
    "_notices": "notices",
    "_total_rows": "total_rows",
    "_world": "ranks",
}


class Discarded:
    """Stands for a pickled object whose class is gone. It keeps that object's attributes."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls)


class _DiscardedModule(ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return Discarded


def register_pickled_names() -> None:
    """Let ``pickle`` find today's classes under the names that earlier releases gave them."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{__package__}.{old}"] = _module(new)
    for name in (f"{__package__}.marginal.{old}" for old in _CACHE_MODULES.split()):
        sys.modules[name] = _DiscardedModule(name)
    for old, new in _RENAMED.items():
        (old_module, _, old_name), (module, _, name) = old.rpartition("."), new.rpartition(".")
        setattr(_module(old_module), old_name, getattr(_module(module), name))


def _module(path: str) -> ModuleType:
    return import_module(f"{__package__}.{path}")


def renamed_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled model, under today's names."""
    return {_RENAMED_ATTRIBUTES.get(name, name): value for name, value in attributes.items()}


def thaw_inducing_inputs(checkpoint: dict[str, Any], model: nn.Module) -> None:
    """Let frozen inducing inputs be trained, if the optimiser in an old checkpoint holds them.

    Before format 5, no model began with frozen ones.
    """
    Xu, run = model._parameters.get("Xu"), checkpoint["state"]
    if checkpoint["version"] >= 5 or Xu is None or Xu.requires_grad:
        return
    if "flat" in run:
        trained = [x for x in model.parameters() if x.requires_grad]
        trained += checkpoint.get("outside", {}).values()
        Xu.requires_grad_(len(run["flat"]) > sum(x.numel() for x in trained))
    else:  # Adam's slow group holds them, and perhaps the two parameters of q(u).
        Xu.requires_grad_(len(run["adam"]["param_groups"][1]["params"]) % 2 == 1)


def old_column_types(
    table: Any, input_dim: int | None, learn_types: Callable[[Any], list]
) -> list[dict[str, Any]] | None:
    """The fields of each ``ColumnType`` as release 0.2 chose them, if a kernel calls for those.

    That release made a category of every spelling in a column of text. A param store does not
    record the encoding, so the only sign of it is a kernel whose ``input_dim`` fits that encoding
    and not the one from ``learn_types``. Otherwise the result is ``None``.
    """
    if input_dim is None or input_dim <= len(table.columns):
        return None
    types = [_old_column_type(column) for column in table.columns]
    if sum(len(fields.get("levels", [None])) for fields in types) != input_dim:
        return None
    with warnings.catch_warnings(), suppress(ValueError):
        warnings.simplefilter("ignore")
        if sum(column_type.width for column_type in learn_types(table)) == input_dim:
            return None
    warnings.warn(
        f"The kernel has {input_dim} inputs, one for each spelling in X's columns of text, so "
        "each spelling is a category, as in release 0.2. To read the text for what it means, "
        f"give the kernel {len(table.columns)} inputs, and fit again.",
        stacklevel=2,
    )
    return types


def _old_column_type(column: Any) -> dict[str, Any]:
    if column.kind not in ("category", "text"):
        return {"kind": column.kind, "zone": column.zone}
    levels = sorted(set(map(_old_spelling, column.distinct())))
    with suppress(ValueError):
        numbers = all(math.isfinite(float(level)) for level in levels)
        if column.kind == "text" and numbers and not all(map(str.isdigit, levels)):
            return {"kind": "number"}
    return {"kind": "category", "levels": levels}


def _old_spelling(value: Any) -> str:
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value) if whole else value)


def old_target_units(y_plain: Tensor | None) -> dict[str, Tensor]:
    """The fields of a ``Scaling`` that a param store of release 0.2 assumes, and does not hold.

    That release standardised y by the mean and deviation of all rows, outliers included.
    """
    return {} if y_plain is None else {"y_loc": y_plain[0], "y_scale": y_plain[1]}
