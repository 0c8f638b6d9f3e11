"""Chooses the device of a model, moves kernels and priors there, and seeds its generator."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import _InverseTransform

Device: TypeAlias = torch.device | str | int
CPU = torch.device("cpu")
_Module = TypeVar("_Module", bound=nn.Module)


def precise(x: Tensor) -> Tensor:
    """``x`` in float64."""
    return x if x.dtype is torch.float64 else x.double()


def has_values(x: Tensor) -> bool:
    """Whether ``x`` holds numbers. Meta and fake tensors have only a shape."""
    return not x.is_meta and type(x).__name__ != "FakeTensor"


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


def device_of(*things: object) -> torch.device:
    """The device of the first of these tensors and modules that is not on the CPU; or the CPU."""
    for thing in things:
        held = (*thing.parameters(), *thing.buffers()) if isinstance(thing, nn.Module) else [thing]
        for x in held:
            if isinstance(x, Tensor) and x.device != CPU:
                return x.device
    return CPU


def choose_device(asked: Device | None, X: object, *others: object) -> torch.device:
    """The device for a model of the inputs ``X``, given its other data and its modules.

    That is the one asked for; or the first accelerator that holds any of them; or, for a data frame
    or an array, torch's default device.
    """
    device = device_of(X, *others) if asked is None else torch.device(asked)
    if asked is None and device == CPU and not isinstance(X, Tensor):
        device = torch.get_default_device()
    check_device(device, "the model")
    return torch.empty(0, device=device).device  # With its index, so that it compares equal.


def as_default(device: torch.device) -> AbstractContextManager[object]:
    """A context in which new tensors are made on ``device``. It costs nothing if they would be."""
    return nullcontext() if device == torch.get_default_device() else device


def strays(module: nn.Module, device: torch.device) -> dict[str, torch.device]:
    """The parameters and buffers that are not on ``device``, and where they are."""
    return {
        f"{prefix}.{name}".removeprefix(".").removesuffix("_unconstrained"): value.device
        for prefix, part in module.named_modules()
        for group in (part._parameters, part._buffers)
        for name, value in group.items()
        if value is not None and value.device != device
    }


def check_together(module: nn.Module, device: torch.device, parts: Iterable[nn.Module]) -> None:
    """Raise if a tensor of ``module``, whose ``modules()`` are ``parts``, is not on ``device``."""
    held = (x for part in parts for x in (*part._parameters.values(), *part._buffers.values()))
    if any(x.device != device for x in held if x is not None):
        found = strays(module, device)
        places = ", ".join(f"{name} is on {place}" for name, place in found.items())
        raise ValueError(
            f"Expected the whole model on {device}, like Xu, but {places}. Call "
            f"model.to({str(device)!r})."
        )


def copy_to(module: _Module, device: torch.device) -> _Module:
    """A copy of a module, with its priors, on ``device``."""
    move_priors(moved := copy.deepcopy(module).to(device), device)
    return moved


def kernel_on(kernel: _Module, device: torch.device) -> _Module:
    """The user's kernel if it is on ``device``, and otherwise a copy there, with a warning."""
    move_priors(kernel, device_of(kernel))
    if not (found := strays(kernel, device)):
        return kernel
    warnings.warn(
        f"The kernel is on {next(iter(found.values()))}, but the model is on {device}. Your kernel "
        "stays as it is, and the model trains a copy, which is model.kernel. To train the kernel "
        f"itself, pass kernel.to({str(device)!r}).",
        stacklevel=3,
    )
    return copy_to(kernel, device)


def move_priors(module: nn.Module, device: torch.device) -> None:
    """Move the priors and the constraints of a Pyro module, which ``Module.to`` leaves behind.

    A prior that was written with Python numbers takes along the guide that Pyro made from it.
    """
    for part in module.modules():
        for name in ("_pyro_params", "_pyro_samples", "_priors"):
            table = vars(part).get(name, {})
            for key, old in table.items():
                table[key] = map_tensors(old, lambda x: x.to(device))
                if name == "_priors" and table[key] is not old:
                    part.to(device)


def map_tensors(held: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A tensor, distribution, transform or constraint with ``convert`` applied to its tensors.

    Lists and tuples are searched too. Whatever has no tensor that changes is returned as it is.
    """
    if isinstance(held, Tensor):
        return convert(held)
    if type(held) in (list, tuple):
        parts = [map_tensors(x, convert) for x in held]
        return held if all(a is b for a, b in zip(parts, held, strict=True)) else type(held)(parts)
    if not isinstance(held, Distribution | Transform | Constraint) or isinstance(held, nn.Module):
        return held
    if isinstance(held, _InverseTransform):
        return held if (moved := map_tensors(held.inv, convert)) is held.inv else moved.inv
    fields = {name: x for name, x in vars(held).items() if name != "_inv"}  # That is a cache.
    changed = {name: new for name, x in fields.items() if (new := map_tensors(x, convert)) is not x}
    if changed:
        vars(held := copy.copy(held)).update(changed)
    return held


def _has_generator(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta")


def random_state(device: torch.device) -> list[Tensor]:
    """The state of the CPU's generator, and then that of ``device`` if it is an accelerator."""
    if not _has_generator(device):
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def set_random_state(device: torch.device, state: list[Tensor]) -> None:
    """Restore what :func:`random_state` returned, which may have been for the CPU alone."""
    torch.set_rng_state(state[0])
    if _has_generator(device) and len(state) > 1:
        torch.get_device_module(device).set_rng_state(state[1], device)


@contextmanager
def seeded_rng(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the CPU and ``device`` within a block, and restore their random states afterwards."""
    devices = [device] if _has_generator(device) else []
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cpu"):
        torch.default_generator.manual_seed(int(seed))
        if devices:  # torch.manual_seed would also seed the other cards.
            with (backend := torch.get_device_module(device)).device(device):
                backend.manual_seed(int(seed))
        yield


def noise_like(like: Tensor) -> Tensor:
    """Standard normal values. Torch draws float32 five times as fast, which has digits enough."""
    return torch.randn(like.shape, dtype=torch.float32, device=like.device).to(like)
