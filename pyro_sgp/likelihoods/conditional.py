"""Likelihoods that are defined by the distribution of y given f."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..data.inputs import as_float, check_counts, check_positive
from ..runtime.devices import choose_device


class ConditionalLikelihood(Likelihood):
    """The base class for a likelihood of your own. Define :meth:`distribution`.

    The other methods and attributes are optional. Parameters and priors are declared as on any
    ``PyroModule``::

        class Exponential(ConditionalLikelihood):
            log_concave = True

            def distribution(self, f):
                return dist.Exponential((-f).exp())
    """

    #: Whether ``log p(y|f)`` is concave in f, which makes the block objectives lower bounds.
    log_concave = False
    #: Whether each point has several latent values, which come in the last dimension of f.
    vector = False
    #: Whether y is f plus noise, so that ``from_data`` may standardise y.
    location_scale = False

    def distribution(self, f: Tensor) -> Distribution:
        """p(y|f), elementwise for f with any leading dimensions."""
        raise NotImplementedError

    def expected_log_prob(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor | None:
        """``E log p(y|f)`` for each point under ``f ~ N(loc, var)``; ``None`` for quadrature.

        The arguments have their points last, and broadcast with each other.
        """
        return None

    def check_targets(self, y: Tensor, name: str) -> None:
        """Raise a ``ValueError`` if the argument called ``name`` holds an impossible value."""

    def forward(self, f_loc: Tensor, f_var: Tensor, y: Tensor | None = None) -> Tensor:
        """Sample or observe y after one draw of f, as Pyro's own likelihoods do."""
        f = dist.Normal(f_loc, f_var.sqrt()).rsample()
        given = self.distribution(f.mT if self.vector else f)
        if y is not None:
            given = dist.Independent(given.expand(y.shape), y.dim())
        return pyro.sample(self._pyro_get_fullname("y"), given, obs=y)


def _learned(start: Tensor | float, name: str) -> PyroParam:
    """A positive parameter."""
    value = torch.as_tensor(start, device=choose_device(None, start))
    value = as_float(value, torch.get_default_dtype())
    check_positive(value, name)
    return PyroParam(value, constraints.positive)


class StudentT(ConditionalLikelihood):
    """Heavy-tailed noise, for regression with outliers. It is not log-concave.

    :param df: The start of the degrees of freedom, which are learned.
    :param scale: The start of the noise scale, which is learned.
    """

    location_scale = True

    def __init__(self, df: Tensor | float = 4.0, scale: Tensor | float = 1.0) -> None:
        super().__init__()
        self.df, self.scale = _learned(df, "df"), _learned(scale, "scale")

    def distribution(self, f: Tensor) -> Distribution:
        return dist.StudentT(self.df.to(f.dtype), f, self.scale.to(f.dtype), validate_args=False)


class NegativeBinomial(ConditionalLikelihood):
    """Counts that vary more than a Poisson's do: mean ``μ = exp f``, variance ``μ + μ² / r``.

    :param concentration: The start of r, which is learned. A large r gives the Poisson.
    """

    log_concave = True

    def __init__(self, concentration: Tensor | float = 5.0) -> None:
        super().__init__()
        self.concentration = _learned(concentration, "concentration")

    def distribution(self, f: Tensor) -> Distribution:
        r = self.concentration.to(f.dtype)
        return _NegativeBinomial(r, f - r.log())

    def check_targets(self, y: Tensor, name: str) -> None:
        check_counts(y, name)


class _NegativeBinomial(dist.NegativeBinomial):
    """Takes its log-gamma terms once for each count, and not again for each value of f."""

    def __init__(self, total_count: Tensor, logits: Tensor) -> None:
        super().__init__(total_count, logits=logits, validate_args=False)
        self._r = total_count

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "_NegativeBinomial":
        return _NegativeBinomial(self._r, self.logits.expand(batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        r, y = self._r, value.to(self.logits.dtype)
        ways = (r + y).lgamma() - r.lgamma() - (y + 1).lgamma()
        return ways + (r + y) * torch.nn.functional.logsigmoid(-self.logits) + y * self.logits


class Pointwise(ConditionalLikelihood):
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
