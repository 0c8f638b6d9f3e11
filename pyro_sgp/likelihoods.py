"""Likelihoods.

Pyro's ``Gaussian(variance)``, ``Binary()``, ``MultiClass(num_classes)`` and ``Poisson()`` work as
they are, and can be imported from here too.
"""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.likelihoods import Binary, Gaussian, Likelihood, MultiClass, Poisson
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import Distribution, constraints

from .numerics.inputs import as_float, check_positive

__all__ = ["Binary", "Gaussian", "MultiClass", "Pointwise", "Poisson", "StudentT"]


class _Conditional(Likelihood):
    """A likelihood that is defined by its distribution given f."""

    log_concave = False
    vector = False

    def distribution(self, f: Tensor) -> Distribution:
        raise NotImplementedError

    def forward(self, f_loc: Tensor, f_var: Tensor, y: Tensor | None = None) -> Tensor:
        """Sample or observe y after one draw of f, as Pyro's own likelihoods do."""
        f = dist.Normal(f_loc, f_var.sqrt()).rsample()
        given = self.distribution(f.mT if self.vector else f)
        if y is not None:
            given = dist.Independent(given.expand(y.shape), y.dim())
        return pyro.sample(self._pyro_get_fullname("y"), given, obs=y)


class StudentT(_Conditional):
    """Heavy-tailed noise, for regression with outliers. It is not log-concave.

    :param df: The start of the degrees of freedom, which are learned.
    :param scale: The start of the noise scale, which is learned.
    """

    def __init__(self, df: Tensor | float = 4.0, scale: Tensor | float = 1.0) -> None:
        super().__init__()
        for name, given in (("df", df), ("scale", scale)):
            value = as_float(torch.as_tensor(given), torch.get_default_dtype())
            check_positive(value, name)
            setattr(self, name, PyroParam(value, constraints.positive))

    def distribution(self, f: Tensor) -> Distribution:
        return dist.StudentT(self.df.to(f.dtype), f, self.scale.to(f.dtype), validate_args=False)


class Pointwise(_Conditional):
    """Any function from f to a distribution over y::

        Pointwise(lambda f: dist.Laplace(f, 0.3), log_concave=True)

    :param fn: Works elementwise, on f with any leading dimensions. To learn its parameters,
        pass an ``nn.Module``.
    :param log_concave: Whether ``log p(y|f)`` is concave in f. If so, the :class:`Diagonal` and
        :class:`BlockDiagonal` objectives are bounds, and the latter is the default.
    :param vector: Whether each point has several latent values. If so, ``fn`` gets them in the
        last dimension, and the model needs ``latent_shape=(count,)``.
    """

    def __init__(
        self, fn: Callable[[Tensor], Distribution], log_concave: bool = False, vector: bool = False
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Expected a function from f to a distribution, but got {fn!r}.")
        super().__init__()
        self.fn, self.log_concave, self.vector = fn, log_concave, vector

    def distribution(self, f: Tensor) -> Distribution:
        return self.fn(f)
