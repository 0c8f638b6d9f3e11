"""Blocks of jointly Gaussian observations: their density, and each one given the others."""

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
        """Each value less its mean given the other rows of its block; and its variance then."""
        var = 1 / diagonal(self.inverse)[..., None]
        return self.alpha * var, var

    def held_out_density(self) -> Tensor:
        """The log density of each value given those rows, without the term in 2π."""
        error, var = self.held_out()
        return -(var.log() + error.square() / var) / 2
