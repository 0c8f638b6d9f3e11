"""Checks that a model is on one device, and that the device has float64."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.distributions import Distribution


def check_device(device: torch.device, name: str) -> None:
    """Raise if ``device``, where ``name`` lies, has no float64."""
    if device.type == "mps":
        raise ValueError(
            f"Expected {name} on a device that has float64, but got {device}. pyro_sgp factorises "
            "Kuu and sums over the data in float64, even for a float32 model. Use the CPU."
        )


def check_move(move: Callable[[Tensor], Tensor], device: torch.device, name: str) -> None:
    """Raise if ``Module.to`` would move a model from ``device`` to one without float64."""
    check_device(move(torch.empty(0, dtype=torch.float32, device=device)).device, name)


def strays(module: nn.Module, device: torch.device) -> dict[str, torch.device]:
    """The parameters and buffers that are not on ``device``, and where they are."""
    return {
        f"{prefix}.{name}".removeprefix(".").removesuffix("_unconstrained"): value.device
        for prefix, part in module.named_modules()
        for group in (part._parameters, part._buffers)
        for name, value in group.items()
        if value is not None and value.device != device
    }


def check_together(module: nn.Module, device: torch.device) -> None:
    """Raise if a parameter, buffer or prior of ``module`` is not on ``device``."""
    if found := strays(module, device):
        places = ", ".join(f"{name} is on {place}" for name, place in found.items())
        raise ValueError(
            f"Expected the whole model on {device}, like Xu, but {places}. Call "
            f"model.to({str(device)!r})."
        )
    for prefix, part in module.named_modules():
        priors = {**vars(part).get("_pyro_samples", {}), **vars(part).get("_priors", {})}
        for name, prior in priors.items():
            for value in _tensors_of(prior):
                if value.dim() and value.device != device:  # Torch lets scalars cross.
                    raise ValueError(
                        f"Expected the prior of {f'{prefix}.{name}'.removeprefix('.')} on "
                        f"{device}, like Xu, but it is on {value.device}. Module.to does not move "
                        f"priors: build it from tensors on {device}."
                    )


def _tensors_of(prior: object) -> Iterator[Tensor]:
    if isinstance(prior, Tensor):
        yield prior
    elif isinstance(prior, Distribution):
        for value in vars(prior).values():
            yield from _tensors_of(value)


def precise(x: Tensor) -> Tensor:
    """``x`` in float64."""
    return x if x.dtype is torch.float64 else x.double()


def has_values(x: Tensor) -> bool:
    """Whether ``x`` holds numbers. Meta and fake tensors have only a shape."""
    return not x.is_meta and type(x).__name__ != "FakeTensor"
