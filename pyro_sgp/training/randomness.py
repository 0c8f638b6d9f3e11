"""Torch's random state, on the CPU and on the devices that a model uses."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


def _devices(model: nn.Module) -> list[torch.device]:
    return list({parameter.device for parameter in model.parameters() if parameter.is_cuda})


def random_state(model: nn.Module) -> list[Tensor]:
    return [torch.get_rng_state(), *map(torch.cuda.get_rng_state, _devices(model))]


def set_random_state(model: nn.Module, state: list[Tensor]) -> None:
    torch.set_rng_state(state[0])
    for saved, device in zip(state[1:], _devices(model), strict=False):
        torch.cuda.set_rng_state(saved, device)


@contextmanager
def own_random_state(model: nn.Module, seed: int) -> Iterator[None]:
    before = random_state(model)
    generators = (torch.Generator(device) for device in (torch.device("cpu"), *_devices(model)))
    set_random_state(model, [x.manual_seed(int(seed)).get_state() for x in generators])
    try:
        yield
    finally:
        set_random_state(model, before)
