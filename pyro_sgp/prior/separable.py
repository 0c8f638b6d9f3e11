"""A kernel on some columns, times an AR(1) correlation in time, within groups."""

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

from ..geometry.neighbors import central_value, inverse_lengthscales
from ..runtime.snapshot import attach, blank
from .independence import Groups

#: In distances, the column of groups outweighs all others by this factor.
_GROUP_WEIGHT = 1e3


class AR1(Kernel):
    """The correlation ``exp(−|t − t'| / lengthscale)``: an AR(1) process at any spacing.

    :param step: The typical distance between consecutive times, in the units of the lengthscale.
    """

    def __init__(self, column: int, lengthscale: Tensor, step: float) -> None:
        super().__init__(1, [column])
        self.lengthscale, self.step = PyroParam(lengthscale, constraints.positive), step

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        """Unlike Pyro's kernels it takes stacks of inputs, and of lengthscales."""
        if diag:
            return X.new_ones(len(X))
        (column,), length = self.active_dims, self.lengthscale
        gaps = (X[..., None, column] - (X if Z is None else Z)[..., None, :, column]).abs()
        return (gaps / -length.view(*length.shape, *[1] * gaps.dim())).exp()


class Separable(Kernel):
    """``kern`` on the columns ``active_dims``, times ``time``, and zero between groups."""

    kern: Kernel
    time: AR1 | None
    independence: Groups | None

    @classmethod
    def of(cls, kern: Kernel, time: AR1 | None, groups: Groups | None, width: int) -> "Separable":
        """It refers to the parts and owns none, so their parameters keep their names.

        :param width: The number of all columns.
        """
        taken = [*(time.active_dims if time else ()), *([groups.column] if groups else ())]
        columns, kernel = [i for i in range(width) if i not in taken], blank(cls)
        vars(kernel).update(input_dim=len(columns), active_dims=columns, independence=groups)
        attach(kernel, "kern", kern)
        attach(kernel, "time", time)
        return kernel

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        X, Z = X.reshape(len(X), -1), Z if Z is None else Z.reshape(len(Z), -1)
        value = self.kern(self.inner(X), Z if Z is None else self.inner(Z), diag=diag)
        return value if diag else self.times_factors(value, X, X if Z is None else Z)

    def inner(self, X: Tensor) -> Tensor:
        """The columns that ``kern`` reads."""
        return X[..., self.active_dims]

    def times_factors(self, value: Tensor, X: Tensor, Z: Tensor) -> Tensor:
        """From ``kern`` to the whole, at inputs of shapes ``(..., n, D)`` and ``(..., m, D)``."""
        if self.time is not None:
            value = value * self.time.forward(X, Z).to(value.dtype)
        if self.independence is None:
            return value
        x, z = X[..., None, self.independence.column], Z[..., None, :, self.independence.column]
        one_group = (x == z[..., :1]).all() and (z == z[..., :1]).all()
        return value if one_group else value * (x == z)

    def inverse_lengthscales(self, width: int) -> Tensor:
        """The weight of each column in distances, shape ``(width,)``."""
        weights = torch.ones(width, dtype=torch.float64, device="cpu")
        if (inner := inverse_lengthscales(self.kern, self.input_dim)) is not None:
            weights[self.active_dims] = inner
        if self.time is not None:
            weights[self.time.active_dims] = 1 / central_value(self.time, "lengthscale").item()
        if self.independence is not None:
            weights[self.independence.column] = _GROUP_WEIGHT * weights.max()
        return weights
