"""Torch's random state, on the CPU and on the devices that a model uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor, nn


def _accelerators(model: nn.Module) -> dict[torch.device, ModuleType]:
    """The model's devices that have a random state, each with its module, such as torch.cuda."""
    return {
        device: torch.get_device_module(device)
        for device in dict.fromkeys(x.device for x in (*model.parameters(), *model.buffers()))
        if hasattr(getattr(torch, device.type, None), "get_rng_state")
    }


def random_state(model: nn.Module) -> list[Tensor]:
    """The state of the CPU's generator, then of each accelerator that the model uses."""
    others = (module.get_rng_state(device) for device, module in _accelerators(model).items())
    return [torch.get_rng_state(), *others]


def set_random_state(model: nn.Module, state: list[Tensor]) -> None:
    """Restore what :func:`random_state` returned."""
    torch.set_rng_state(state[0])
    for saved, (device, module) in zip(state[1:], _accelerators(model).items(), strict=False):
        module.set_rng_state(saved, device)


@contextmanager
def own_random_state(model: nn.Module, seed: int) -> Iterator[None]:
    """Seed torch within a block, and restore the caller's random state afterwards."""
    before = random_state(model)
    try:
        torch.default_generator.manual_seed(int(seed))
        for device, module in _accelerators(model).items():
            _seed(module, device, int(seed))
        yield
    finally:
        set_random_state(model, before)


def _seed(module: ModuleType, device: torch.device, seed: int) -> None:
    """Seed this device alone, which need not be the module's current one."""
    try:
        generator = torch.Generator(device)
    except RuntimeError:  # A backend need not offer generators.
        module.manual_seed(seed)
    else:
        module.set_rng_state(generator.manual_seed(seed).get_state(), device)
