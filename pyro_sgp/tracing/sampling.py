"""Samples any distribution under ``torch.vmap``, which many of torch's samplers cannot do."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..runtime.devices import device_of, map_tensors
from .reruns import Message


def sample_each(fn: Distribution) -> Tensor:
    """A draw, which differs between the members of a ``vmap`` with ``randomness="different"``."""
    tensors: list[Tensor] = []
    map_tensors(fn, lambda x: tensors.append(x) or x)  # type: ignore[func-returns-value]

    def draw(_: Tensor, *parameters: Tensor) -> Tensor:
        supply = iter(parameters)
        return map_tensors(fn, lambda _: next(supply)).sample()

    # The random number is batched even if no parameter is.
    return _OneAtATime.apply(draw, torch.rand((), device=device_of(*tensors)), *tensors)


class SampleEach(Messenger):
    """Uses :func:`sample_each` for every sample site that has no value yet."""

    def _pyro_sample(self, msg: Message) -> None:
        plain = isinstance(msg["fn"], Distribution) and not (msg["args"] or msg["kwargs"])
        if plain and msg["value"] is None and not site_is_subsample(msg):
            msg["value"] = sample_each(msg["fn"])


class _OneAtATime(torch.autograd.Function):
    """Under ``vmap``, calls a function on the plain tensors of each member in turn."""

    @staticmethod
    def forward(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(
        info: Any, dims: tuple, function: Callable[..., Tensor], *tensors: Tensor
    ) -> tuple[Tensor, int]:
        def each(*tensors: Tensor) -> Tensor:
            pairs = zip(tensors, dims[1:], strict=True)
            members = [[x] * info.batch_size if dim is None else x.unbind(dim) for x, dim in pairs]
            return torch.stack(list(map(function, *members)))

        return _OneAtATime.apply(each, *tensors), 0  # There may be a further vmap outside.
