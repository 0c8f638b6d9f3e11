"""Finds the parameters of Pyro's kernels that ``fit`` treats specially.

All are returned as their unconstrained tensors, which hold logarithms.
"""

from collections.abc import Iterator

from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import constraints

from .series import LocalPeriodic, Series


def log_parameter(module: nn.Module, name: str) -> Tensor | None:
    """The logarithm of a positive parameter; ``None`` if it is frozen, missing or has a prior."""
    constraint = vars(module).get("_pyro_params", {}).get(name, (None,))[0]
    if not isinstance(constraint, type(constraints.positive)) or constraint.lower_bound != 0:
        return None
    raw = getattr(module, f"{name}_unconstrained")
    return raw if raw.requires_grad else None


def amplitudes(kernel: Kernel | float) -> list[Tensor]:
    """The log variances that scale the whole kernel when shifted together. May be empty."""
    if not isinstance(kernel, Kernel):
        return []
    if type(kernel) is kernels.Sum:
        left, right = amplitudes(kernel.kern0), amplitudes(kernel.kern1)
        return list(dict.fromkeys(left + right)) if left and right else []
    if type(kernel) is kernels.Product:
        return amplitudes(kernel.kern0) or amplitudes(kernel.kern1)
    if type(kernel) in (kernels.VerticalScaling, kernels.Warping):
        return [] if getattr(kernel, "owarping_coef", None) else amplitudes(kernel.kern)
    variance = log_parameter(kernel, "variance")
    known = type(kernel) in (*vars(kernels).values(), LocalPeriodic, Series)
    return [variance] if variance is not None and known else []


def parts_on_inputs(kernel: Kernel | float) -> Iterator[Kernel]:
    """The innermost kernels that read the inputs themselves, and not a warping of them."""
    if isinstance(kernel, kernels.Combination):
        yield from parts_on_inputs(kernel.kern0)
        yield from parts_on_inputs(kernel.kern1)
    elif isinstance(kernel, kernels.Transforming):
        if getattr(kernel, "iwarping_fn", None) is None:
            yield from parts_on_inputs(kernel.kern)
    elif isinstance(kernel, Kernel):
        yield kernel


def lengthscales(kernel: Kernel) -> Iterator[tuple[Kernel, Tensor]]:
    """Each part whose correlation decays with distance, and its log lengthscale."""
    for part in parts_on_inputs(kernel):
        decays = isinstance(part, kernels.Isotropy) and not isinstance(part, kernels.Cosine)
        if decays and (raw := log_parameter(part, "lengthscale")) is not None:
            yield part, raw


def periods(kernel: Kernel) -> Iterator[tuple[Kernel, Tensor]]:
    """Each part that repeats, and the logarithm of the parameter that sets its period."""
    for part in parts_on_inputs(kernel):
        name = "lengthscale" if isinstance(part, kernels.Cosine) else "period"
        if (raw := log_parameter(part, name)) is not None:
            yield part, raw
