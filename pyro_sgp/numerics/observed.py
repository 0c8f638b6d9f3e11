"""The density of blocks of jointly Gaussian observations, and leave-one-out within them."""

import torch
from torch import Tensor

from .linalg import diagonal


class Observed:
    """Values ``y``, shape ``(..., b, k)``, whose k columns are each drawn from ``N(0, C)``.

    :param tril: The lower Cholesky factor of C, shape ``(..., b, b)``.
    """

    def __init__(self, tril: Tensor, y: Tensor) -> None:
        self.inverse = torch.cholesky_inverse(tril.mT, upper=True).mT  #: C⁻¹
        self.alpha = self.inverse @ y  #: C⁻¹y
        #: Minus the log density of each block, without the terms in 2π.
        self.loss = y.size(-1) * diagonal(tril).log().sum(-1) + (self.alpha * y).sum((-2, -1)) / 2

    def held_out(self) -> tuple[Tensor, Tensor]:
        """The leave-one-out error of each value, ``(..., b, k)``, and its variance."""
        var = 1 / diagonal(self.inverse)[..., None]
        return self.alpha * var, var

    def held_out_density(self) -> Tensor:
        """The leave-one-out log density of each value, without the term in 2π."""
        error, var = self.held_out()
        return -(var.log() + error.square() / var) / 2
