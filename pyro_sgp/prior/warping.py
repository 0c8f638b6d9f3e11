"""Runs the networks of a deep kernel once for all inputs, instead of once for each matrix.

That is faster. With dropout or batch normalisation it is also what makes Kuu, Kuf and Kff parts
of one covariance, and lets the network keep its running statistics.
"""

from collections.abc import Callable

import torch
from pyro.contrib.gp.kernels import Kernel, Product, Sum, Warping
from torch import Tensor, nn

from ..runtime.snapshot import attach, cast, snapshot


def has_warping(kernel: Kernel | float) -> bool:
    """Whether the kernel, or a term or factor of it, is ``kern(g(x), g(z))`` for some g."""
    if not isinstance(kernel, Kernel) or kernel._forward_hooks or kernel._forward_pre_hooks:
        return False
    if type(kernel) in (Sum, Product):
        return has_warping(kernel.kern0) or has_warping(kernel.kern1)
    return type(kernel) is Warping and kernel.iwarping_fn is not None and not kernel.owarping_coef


def apply_warpings(kernel: Kernel, X: Tensor) -> tuple[Kernel, Tensor]:
    """Run the kernel's warpings on ``X``. Returns the remaining kernel, and its input features.

    :param kernel: A snapshot for which :func:`has_warping` holds.
    :param X: Shape ``(n, ...)``, in the dtype in which the networks should run.
    """
    if type(kernel) is Warping:
        return kernel.kern, run_warping(kernel.iwarping_fn, X)
    joined = snapshot(kernel)
    parts: list[Tensor] = []
    for name in ("kern0", "kern1"):
        part = getattr(kernel, name)
        if isinstance(part, Kernel):
            part, features = apply_warpings(part, X) if has_warping(part) else (part, X)
            start = sum(x.size(1) for x in parts)
            attach(joined, name, _OnColumns(part, start, features.shape[1:]))
            parts.append(features.reshape(len(X), -1))
    return joined, torch.cat(parts, 1)


class _OnColumns(Kernel):
    """A kernel that reads one run of columns, as rows of the given shape."""

    def __init__(self, kern: nn.Module, start: int, shape: torch.Size) -> None:
        super().__init__(shape.numel())
        attach(self, "kern", kern)
        self.columns, self.shape = slice(start, start + shape.numel()), shape

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        x, z = (v if v is None else v[:, self.columns].reshape(-1, *self.shape) for v in (X, Z))
        return self.kern(x, z, diag=diag)


def run_warping(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """Call a warping on ``X``, with its weights cast to the same dtype."""
    return in_either_dtype(lambda dtype: cast(function, dtype)(X.to(dtype)), X.dtype)


def in_either_dtype(run: Callable[[torch.dtype], Tensor], dtype: torch.dtype) -> Tensor:
    """``run(dtype)``; or if that fails for mixing dtypes, the result in the other one, converted.

    A user's function may close over weights of another dtype, which no snapshot can cast.
    """
    try:
        return run(dtype)
    except RuntimeError as error:
        if "float" not in str(error).lower():
            raise
    return run(torch.float32 if dtype == torch.float64 else torch.float64).to(dtype)
