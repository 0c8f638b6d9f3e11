"""Torch's random state, on the CPU and on the device that a model uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor


def _backend(device: torch.device) -> ModuleType | None:
    """The device's module, such as ``torch.cuda``, if it has a random state of its own."""
    return None if device.type in ("cpu", "meta") else torch.get_device_module(device)


def random_state(device: torch.device) -> list[Tensor]:
    """The state of the CPU's generator, and then that of ``device`` if it is an accelerator."""
    backend = _backend(device)
    return [torch.get_rng_state(), *([backend.get_rng_state(device)] if backend else [])]


def set_random_state(device: torch.device, state: list[Tensor]) -> None:
    """Restore what :func:`random_state` returned, which may have been for the CPU alone."""
    torch.set_rng_state(state[0])
    if (backend := _backend(device)) and len(state) > 1:
        backend.set_rng_state(state[1], device)


@contextmanager
def own_random_state(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the CPU and ``device`` within a block, and restore their random states afterwards."""
    before = random_state(device)
    try:
        torch.default_generator.manual_seed(int(seed))
        if backend := _backend(device):
            _seed(backend, device, int(seed))
        yield
    finally:
        set_random_state(device, before)


def _seed(backend: ModuleType, device: torch.device, seed: int) -> None:
    """Seed this device alone, which need not be the backend's current one."""
    try:
        generator = torch.Generator(device)
    except RuntimeError:  # A backend need not offer generators.
        backend.manual_seed(seed)
    else:
        backend.set_rng_state(generator.manual_seed(seed).get_state(), device)


def noise_like(like: torch.Tensor) -> torch.Tensor:
    """Standard normal values. Torch draws float32 five times as fast, which has digits enough."""
    return torch.randn(like.shape, dtype=torch.float32, device=like.device).to(like)
