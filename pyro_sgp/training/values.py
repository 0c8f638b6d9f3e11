"""Reads and sets the values of a list of parameters."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..runtime.devices import precise


def copies(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [x.detach().clone() for x in tensors]


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([precise(x.detach()).flatten() for x in tensors])


@torch.no_grad()
def assign(tensors: list[Tensor], values: list[Tensor] | Tensor) -> None:
    """Set them in place, from their :func:`copies` or from the vector of :func:`flatten`."""
    if isinstance(values, Tensor):
        values = list(values.split([x.numel() for x in tensors]))
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value.view_as(tensor))
