"""What models tell our losses, through the ``infer`` dictionaries of their sample sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

#: On an observed site: a function from its value and α to its term, with u and f integrated out.
EXACT = "sgp_exact"
#: On a guide site: only exact terms depend on it, so our losses need not draw it.
UNDRAWN = "sgp_undrawn"
#: On the guide site of a ``LatentGP``'s f: its :class:`DrawUsage`.
USAGE = "sgp_usage"
#: On that site too, if our losses are to fit EP sites for its rows: its ``SitePlan``.
PLAN = "sgp_plan"
#: On the model site of a ``LatentGP``'s f: what ``noncentered`` needs to rewrite it.
LATENT = "sgp_latent"
#: On a site with one value for each data point in its last dimension, which ArviZ then names.
POINTS = "sgp_points"

_SHAPE_QUERIES = {"shape", "dtype", "device", "ndim", "requires_grad", "size", "dim", "__len__"}


@dataclass
class DrawUsage:
    """Whether the guide went on to use its draw of f. If it did, f cannot be integrated out."""

    gp: str
    site: str
    used: bool = False


class GuideDraw(Tensor):
    """The f that ``LatentGP.guide`` returns: a tensor that records whether the guide uses it.

    If it does, as in a deep GP, integrating f out would bias the loss. The tensor also reads as
    ``{site name: f}``, which ``AutoGuideList`` expects of each of its parts.
    """

    usage: DrawUsage

    @classmethod
    def of(cls, f: Tensor, usage: DrawUsage) -> "GuideDraw":
        draw: Any = f.view_as(f)
        draw.__class__, draw.usage = _recording(draw.__class__), usage
        return draw

    def keys(self) -> list[str]:
        return [self.usage.site]

    def __getitem__(self, index: Any) -> Tensor:
        return self if isinstance(index, str) else super().__getitem__(index)

    @classmethod
    def __torch_function__(
        cls, func: Any, types: object, args: Sequence = (), kwargs: dict | None = None
    ) -> object:
        name = getattr(func.__self__ if func.__name__ == "__get__" else func, "__name__", "")
        if name not in _SHAPE_QUERIES:
            _mark_used([args, list((kwargs or {}).values())])
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))


@cache
def _recording(kind: type) -> type:
    """A backend may have a class of tensor of its own, which a draw must keep."""
    return GuideDraw if kind is Tensor else type("GuideDraw", (GuideDraw, kind), {})


def _mark_used(value: object) -> None:
    if isinstance(value, GuideDraw):
        value.usage.used = True
    elif isinstance(value, list | tuple):
        for item in value:
            _mark_used(item)
