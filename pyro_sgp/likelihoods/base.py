"""Integrals of any likelihood over Gaussian marginals of f, by quadrature."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent

from ..numerics import quadrature
from ..runtime.devices import has_values
from ..runtime.snapshot import cast
from ..runtime.threads import HANDLERS


class Integrator:
    """Computes expectations of a likelihood under ``f ~ N(loc, var)``, point by point.

    ``loc`` and ``var`` have shape ``latent_shape + (N,)``. Results have one entry per point and
    per independent latent process. Outputs that share their latent values are summed, with
    ``weight``, inside the integral.

    This base class finds p(y|f) by calling the likelihood with no variance.
    A subclass gives its closed forms in :meth:`_expected` and :meth:`_log_predictive`.
    """

    log_concave = False
    #: Whether the last latent dimension belongs to one observation, as the classes of a softmax do.
    vector = False
    #: Whether y is f plus noise, so that ``from_data`` may standardise it.
    location_scale = False
    #: The name of the response function, if it is a known one.
    link: str | None = None
    #: Whether ``log E p(y|f)`` has a closed form.
    has_predictive = False

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    @property
    def noise(self) -> Tensor | None:
        """The noise variance of a Gaussian likelihood, and ``None`` for any other."""
        return None

    def latent_shape(self, y: Tensor | None) -> torch.Size:
        """The latent shape that y implies."""
        return torch.Size() if y is None else y.shape[:-1]

    def check(self, y: Tensor, name: str) -> None:
        """Refuse values that y cannot take."""

    def site(self, f: Tensor, *y: Tensor) -> Any:
        """The likelihood's sample site at exactly these values of f."""
        with HANDLERS, poutine.block(hide_types=["sample"]), poutine.trace() as tracer:
            cast(self.likelihood, f.dtype)(f, torch.full_like(f, torch.finfo(f.dtype).tiny), *y)
        return [site for site in tracer.trace.nodes.values() if site["type"] == "sample"][-1]

    def distribution(self, f: Tensor) -> Distribution:
        """p(y|f), with one batch entry per observation."""
        given = self.site(f)["fn"]
        while isinstance(given, Independent):
            given = given.base_dist
        assert isinstance(given, Distribution)
        return given

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        """``log p(y|f)`` for each observation."""
        return self.distribution(f).log_prob(y)

    def expected(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None = None, random: bool = True
    ) -> Tensor:
        """``E log p(y|f)``. With ``random=False``, even sampled nodes are the same at each call."""
        if (values := self._expected(loc, var, y.to(loc.dtype))) is not None:
            return weighted(values, weight).sum_to_size(self._point_shape(loc))
        return quadrature.expected(*self._integrand(loc, var, y, weight), random)

    def _expected(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor | None:
        """``E log p(y|f)`` for each observation, if it has a closed form."""
        return None

    def curvature(self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """``−2 ∂E/∂var``, which is minus the mean second derivative even if there is a kink.

        It is differentiable if ``var`` requires a gradient.
        """
        attached = var.requires_grad
        with torch.enable_grad():
            var = var if attached else var.clone().requires_grad_()
            expected = self.expected(loc, var, y, weight, random=False).sum()
            (slope,) = torch.autograd.grad(expected, var, create_graph=attached, retain_graph=True)
        return -2 * slope

    def tilted(
        self,
        loc: Tensor,
        var: Tensor,
        y: Tensor,
        alpha: float,
        weight: Tensor | None = None,
        random: bool = True,
    ) -> Tensor:
        """``(1/α) log E p(y|f)^α``: :meth:`expected` at α = 0, the log predictive at α = 1."""
        if alpha < quadrature.NEGLIGIBLE_ALPHA:
            return self.expected(loc, var, y, weight, random)
        plain = alpha == 1 and weight is None and y.shape == self._point_shape(loc)
        # With several latent values, a few random nodes cost less than a closed form.
        if plain and self.has_predictive and not (self.vector and (random or not has_values(loc))):
            return self._log_predictive(loc, var, y.to(loc.dtype))
        return quadrature.tilted(*self._integrand(loc, var, y, weight), alpha, random)

    def _log_predictive(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
        """``log E p(y|f)`` for one observation per point, if :attr:`has_predictive`."""
        raise NotImplementedError

    def tilted_slopes(
        self, loc: Tensor, var: Tensor, y: Tensor, alpha: float, weight: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """T of :meth:`tilted`, and T' and −T'' in each entry of ``loc``, without gradients."""
        with torch.inference_mode(False), torch.enable_grad():
            loc, var = (x.detach().clone().requires_grad_() for x in (loc, var))
            value = self.tilted(loc, var, y.clone(), alpha, weight, random=False)
            slope, widening = torch.autograd.grad(value.sum(), (loc, var))
        # A Gaussian integral obeys the heat equation: ∂T/∂var = (T'' + α T'²) / 2.
        return value.detach(), slope, alpha * slope.square() - 2 * widening

    def tilted_moments(self, loc: Tensor, var: Tensor, y: Tensor, alpha: float) -> Sequence[Tensor]:
        """:meth:`tilted`, and each latent value's mean and variance under ``N(f) p(y|f)^α``."""
        moments = partial(self._tilted_moments, alpha=alpha)
        return quadrature.in_chunks(moments, quadrature.WORK * loc[..., :1].numel(), loc, var, y)

    def _tilted_moments(
        self, loc: Tensor, var: Tensor, y: Tensor, alpha: float
    ) -> Sequence[Tensor]:
        if not self.vector and not (alpha == 1 and self.has_predictive):
            return quadrature.tilted_moments(*self._integrand(loc, var, y, None), alpha)
        value, slope, curvature = self.tilted_slopes(loc, var, y, alpha)
        return value, loc + alpha * var * slope, var - alpha * var.square() * curvature

    def class_probs(self, loc: Tensor, var: Tensor) -> Tensor:
        """For a likelihood over classes, their probabilities, shape ``(..., N, classes)``."""
        if self.vector:
            weights, components = self.mixture(loc, var)
            probs = quadrature.average(weights, components.probs)  # type: ignore[attr-defined]
            binary = isinstance(components, Bernoulli)
            return torch.stack([1 - probs, probs], -1) if binary else probs
        each = [self.tilted(loc, var, torch.full_like(loc, label), 1.0) for label in (0, 1)]
        return torch.stack(each, -1).exp()

    def mixture(self, loc: Tensor, var: Tensor) -> tuple[Tensor, Distribution]:
        """The predictive distribution of y, as weights and as components along a new first axis."""
        nodes, weights = quadrature.standard_nodes(self.by_point(loc), False, fine=True)
        nodes = nodes if self.vector else nodes[..., 0, :]
        return weights, self.distribution(loc + quadrature.deviation(var) * nodes)

    def by_point(self, x: Tensor) -> Tensor:
        """``x`` with shape ``(..., d, N)``, where each point has d latent values."""
        return x if self.vector else x[..., None, :]

    def log_likelihood(
        self, loc: Tensor, y: Tensor, weight: Tensor | None
    ) -> quadrature.LogLikelihood:
        """A function from K values of f, ``(K, ..., d, N)``, to ``log p(y|f)``, ``(K, ..., N)``."""
        shape = self._point_shape(loc)

        def evaluate(f: Tensor) -> Tensor:
            f = f if self.vector else f[..., 0, :]
            extra = max(y.dim() - len(shape), 0)
            f = f.reshape(len(f), *[1] * extra, *f.shape[1:])
            values = weighted(self.log_prob(f, y.to(f.dtype)), weight)
            return values.sum_to_size(len(f), *[1] * extra, *shape).reshape(len(f), *shape)

        return evaluate

    def _integrand(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None
    ) -> tuple[quadrature.LogLikelihood, Tensor, Tensor]:
        return self.log_likelihood(loc, y, weight), self.by_point(loc), self.by_point(var)

    def _point_shape(self, loc: Tensor) -> torch.Size:
        return loc[..., 0, :].shape if self.vector else loc.shape


def weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    """``values`` times ``weight``, if there is one."""
    return values if weight is None else values * weight
