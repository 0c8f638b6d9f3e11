"""The constraint on q(u)'s factor, which saved param stores and pickles name."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import LowerCholeskyTransform, constraints, transform_to

from .linalg import diagonal


class LowerCholesky(constraints._LowerCholesky):
    """Lower triangular matrices with a positive diagonal, parameterised as torch's are."""


class _Transform(LowerCholeskyTransform):
    """Torch's transform, with one pass over the matrix in each direction where it takes four."""

    def _call(self, x: Tensor) -> Tensor:
        return _PositiveDiagonal.apply(x)


class _PositiveDiagonal(torch.autograd.Function):
    """The lower triangle, with the exponential of the diagonal."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        tril = x.tril()
        diagonal(tril).exp_()
        ctx.save_for_backward(tril)
        return tril

    @staticmethod
    def backward(ctx: Any, tril_bar: Tensor) -> Tensor:
        x_bar = tril_bar.tril()
        diagonal(x_bar).mul_(diagonal(*ctx.saved_tensors))
        return x_bar


lower_cholesky = LowerCholesky()
transform_to.register(LowerCholesky, lambda _: _Transform())
