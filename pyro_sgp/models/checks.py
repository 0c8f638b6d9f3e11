"""Checks on what the models' constructors and ``set_data`` are given."""

from functools import reduce

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood, MultiClass
from torch import Tensor, nn

from ..data.inputs import as_float, check_count, check_rows, check_targets
from ..likelihoods.integrators import Integrator, integrator_of
from ..runtime.devices import check_device


def check_kernel(kernel: object) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected an instance of a Pyro GP kernel, but got {kernel!r}.")


def check_parts(kernel: Kernel, Xu: Tensor, jitter: float) -> None:
    """Raise an error unless the kernel, the inducing inputs and the jitter can be used together."""
    check_kernel(kernel)
    require_tensor(Xu, "Xu")
    check_rows(Xu, "Xu")
    if not 0 <= jitter < float("inf"):
        raise ValueError(f"Expected jitter >= 0, but got {jitter!r}.")
    warped = any(getattr(part, "iwarping_fn", None) is not None for part in kernel.modules())
    if not warped and Xu.dim() == 2 and max(kernel.active_dims) >= Xu.size(1):
        raise ValueError(
            f"The kernel reads column {max(kernel.active_dims)}, but the inputs have "
            f"{Xu.size(1)} columns. Check its input_dim and active_dims."
        )


def require_tensor(value: object, name: str, or_else: str = "") -> None:
    if not isinstance(value, Tensor):
        alternative = or_else and f", or {or_else}, which takes arrays and data frames"
        raise TypeError(
            f"Expected {name} to be a torch.Tensor, but got {type(value).__name__}. Use "
            f"torch.as_tensor{alternative}."
        )
    check_device(value.device, name)


def on_device(data: Tensor, name: str, device: torch.device) -> Tensor:
    """Move data to the model's device, unless they are a parameter."""
    if isinstance(data, nn.Parameter) and data.device != device:
        raise ValueError(
            f"Expected the parameter {name} on {device}, like the model, but it is on "
            f"{data.device}. A copy would not be trained, so create it on {device}."
        )
    return data.to(device)


def check_arguments(
    X: Tensor, y: Tensor | None, kernel: Kernel, Xu: Tensor, jitter: float, gaps: bool = False
) -> tuple[Tensor, Tensor]:
    """Check a constructor's arguments. Returns float ``X``, and a copy of ``Xu`` to train.

    :param gaps: Whether ``y`` may hold NaN.
    """
    require_tensor(X, "X", or_else="from_data")
    check_rows(X, "X")
    if y is not None:
        require_tensor(y, "y", or_else="from_data")
        check_targets(y, len(X), gaps=gaps)
    check_parts(kernel, Xu, jitter)
    if X[0].numel() != Xu[0].numel():
        raise ValueError(
            f"Expected Xu to have the columns of X, but their shapes are {tuple(Xu.shape)} and "
            f"{tuple(X.shape)}."
        )
    devices = {name: x.device for name, x in (("X", X), ("y", y), ("Xu", Xu)) if x is not None}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"Expected X, y and Xu on one device, but {places}. Move them with .to.")
    floats = [x.dtype for x in (X, Xu, y) if x is not None and x.is_floating_point()]
    dtype = reduce(torch.promote_types, floats or [torch.get_default_dtype()])
    return as_float(X, dtype), as_float(Xu, dtype).detach().clone()


def check_likelihood(likelihood: Likelihood | None, latent_shape: torch.Size, y: Tensor) -> None:
    """Raise an error unless ``y`` suits the likelihood and ``latent_shape``."""
    integrator = integrator_of(likelihood)
    implied = integrator.latent_shape(y)
    if isinstance(likelihood, MultiClass) and latent_shape[-1:] != implied[-1:]:
        raise ValueError(
            f"Expected latent_shape to end in num_classes = {implied[-1]}, but got "
            f"{tuple(latent_shape)}."
        )
    if integrator.vector and not latent_shape:
        raise ValueError("A likelihood with vector=True needs latent_shape=(values per point,).")
    processes, outputs = output_shape(latent_shape, integrator), y.shape[:-1]
    pairs = zip(processes[::-1], outputs[::-1], strict=False)
    if len(processes) > len(outputs) or any(size not in (1, output) for size, output in pairs):
        raise ValueError(
            f"Expected y of shape {(*processes, y.size(-1))} for latent_shape "
            f"{tuple(latent_shape)}, but got {tuple(y.shape)}."
        )
    integrator.check(y, "y")


def output_shape(latent_shape: torch.Size, integrator: Integrator) -> torch.Size:
    """The leading shape of a ``y`` that has separate latent values for each output."""
    return latent_shape[:-1] if integrator.vector else latent_shape


def read_num_data(num_data: float) -> int:
    """Check ``num_data``, accepting a whole float such as ``1e6``."""
    whole = int(num_data) if isinstance(num_data, float) and num_data.is_integer() else num_data
    check_count(whole, "num_data")
    return int(whole)
