"""The global posterior, which predicts from q(u) alone."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Gaussian, Likelihood
from torch import Tensor, nn

from ..data.inputs import Data, as_tensor, check_finite, check_targets, check_variance
from ..data.scaling import EXACT_NOISE, Scaling
from ..data.tables import check_index
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian
from ..likelihoods.units import in_units
from ..numerics.linalg import add_diagonal, diagonal
from ..numerics.quadrature import average
from ..prior.conditional import PriorConditional
from ..prior.covariance import Covariance, covariance_of
from ..prior.mean import MeanFunction, prior_mean
from ..prior.smoothness import with_smooth_distances
from ..runtime.devices import check_move, has_values, precise
from ..runtime.settings import check_limit, chunk_rows
from ..runtime.snapshot import blank
from ..runtime.threads import HANDLERS
from .intervals import normal_interval, sampled_interval, tail_of
from .paths import Paths

Moments = tuple[Tensor, Tensor]


class Posterior(nn.Module):
    """A fitted GP at fixed parameters, from ``model.posterior()``::

        posterior = model.posterior()
        loc, var = posterior(Xnew)                   # of f, each of shape (..., n)
        loc, var = posterior(Xnew, noiseless=False)  # of y
        lower, upper = posterior.interval(Xnew)      # 95%, for y

    With ``q(u) = N(m, S)`` and ``A = k(x, Xu) Kuu⁻¹``, f(x) has mean ``mean(x) + A m`` and
    variance ``k(x, x) − A (Kuu − S) Aᵀ``.

    It holds no training data and no Pyro state, so threads can share it. A prediction costs O(M²)
    per point, and is twice differentiable in its inputs wherever the kernel is. Inputs and outputs
    are in the units of the training data.
    """

    Xu: Tensor  # (M, ...), in the kernel's units
    Luu: Tensor  # (M, M), the Cholesky factor of Kuu
    loc: Tensor  # (..., M), the mean of Luu⁻¹ u
    root: Tensor  # (..., M, M); root rootᵀ is the covariance of Luu⁻¹ u
    like: Tensor  # (0, ...), with the shape of an input row and the dtype of the results
    block_size: int = 1

    def __init__(
        self,
        *,
        kernel: Kernel,
        mean_function: MeanFunction | None,
        likelihood: Likelihood | None,
        scaling: Scaling,
        Xu: Tensor,
        Luu: Tensor,
        loc: Tensor,
        root: Tensor,
        like: Tensor,
        site_loc: Tensor | None = None,
        site_var: Tensor | None = None,
        inflation: Tensor | None = None,
        block_size: int = 1,
    ) -> None:
        super().__init__()
        if inflation is not None:
            self.use_blocks(inflation, block_size)
        self.kernel, self.mean_function, self.likelihood = kernel, mean_function, likelihood
        self.scaling = scaling
        for name, value in {"Xu": Xu, "Luu": Luu, "loc": loc, "root": root, "like": like}.items():
            self.register_buffer(name, value)
        if site_loc is not None and site_var is not None:
            self.use_sites(site_loc, site_var)

    def use_sites(self, loc: Tensor, var: Tensor) -> None:
        """Hold the Gaussian observations of f, less its prior mean, that stand in for the rows."""
        self._buffers.update(site_loc=loc, site_var=var)

    def use_blocks(self, inflation: Tensor, size: int) -> None:
        """Record that Power EP added ``inflation`` times these blocks of D to the noise."""
        self._buffers["inflation"], self.block_size = inflation, size

    @property
    def sites(self) -> tuple[Tensor, Tensor] | None:
        """What :meth:`use_sites` was given, each of shape ``(..., N)``."""
        held = self._buffers
        return (held["site_loc"], held["site_var"]) if "site_loc" in held else None  # type: ignore[return-value]

    @property
    def inducing_inputs(self) -> Tensor:
        """``Xu`` in the units of the data."""
        return self.scaling.restore_inputs(self.Xu)

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> Moments:
        """The mean and variance of f, or of y if not ``noiseless``.

        :param Xnew: Shape ``(n, ...)``.
        :param noise: The noise variance at ``Xnew``, if training had one per point.
        :returns: Shapes ``(..., n)`` and ``(..., n)``, or ``(..., n, n)`` with ``full_cov``.
        """
        X = self.read_inputs(Xnew)
        if noise is not None:
            check_index(Xnew=Xnew, noise=noise)
            _warn_if_unused(noiseless)
        if full_cov:
            check_limit(
                "max_full_cov", len(X), "A full covariance", "Use sample_paths or fewer points"
            )
        loc, var = self._joint(X) if full_cov else self.latent_marginals(X)
        if not noiseless:
            integrator = self.integrator(len(X), noise)
            if integrator.noise is not None:
                var = (
                    add_diagonal(var.contiguous(), integrator.noise)
                    if full_cov
                    else var + integrator.noise
                )
            elif full_cov:
                raise ValueError("full_cov with noiseless=False needs a Gaussian likelihood.")
            else:
                loc, var = _observed_moments(integrator, loc, var)
            loc, var = self.scaling.restore_loc(loc), self.scaling.restore_var(var, full_cov)
        else:
            loc, var = self.scaling.restore_f(loc), self.scaling.restore_f_var(var, full_cov)
        return loc.to(self.like.dtype), var.to(self.like.dtype)

    def predict(self, Xnew: Data) -> Any:
        """The mean of y, or for a classifier the most probable label. Shape ``(..., n)``.

        Labels come back as they were written: in a tensor, or in a NumPy array if they are text.
        """
        X = self.read_inputs(Xnew)
        if is_gaussian(self.likelihood) or self.likelihood is None:
            return self(X)[0]
        if self.is_classifier:
            return self.scaling.restore_labels(self.class_probs(X).argmax(-1))
        return self(X, noiseless=self.integrator(len(X), None).location_scale)[0]

    @property
    def is_classifier(self) -> bool:
        """Whether y is a class."""
        if is_gaussian(self.likelihood) or self.likelihood is None:
            return False
        return _is_classifier(self.integrator(1, None), precise(self.loc)[..., :1])

    def interval(
        self, Xnew: Data, level: float = 0.95, noiseless: bool = False, *, noise: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval for y, or for f if ``noiseless``.

        For y under a likelihood that is not Gaussian, the ends are quantiles of seeded draws.

        :param level: The probability that the interval holds.
        :param noise: The noise variance at ``Xnew``, if training had one per point.
        """
        check_index(Xnew=Xnew, noise=noise)
        tail, X = tail_of(level), self.read_inputs(Xnew)
        if noiseless or is_gaussian(self.likelihood):
            return normal_interval(*self(X, noiseless=noiseless, noise=noise), tail)
        return intervals_by_sampling([self], X, noise, tail)

    def score(self, loc: Tensor, var: Tensor, y: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
        """The mean, variance and log density of the targets ``y`` of some training ``rows``.

        :param loc: The standardised mean of f there, and ``var`` its variance.
        """
        if not is_gaussian(self.likelihood):
            integrator = self.integrator(len(rows), None)
            density = _log_predictive(integrator, loc, var, self.scaling.targets(y, loc.dtype))
            if integrator.vector and _is_classifier(integrator, loc):
                loc = integrator.class_probs(loc, var).mT
                var = loc * (1 - loc)
            else:
                loc, var = _observed_moments(integrator, loc, var)
            loc, var = self.scaling.restore_loc(loc), self.scaling.restore_var(var)
            density = density + self.scaling.log_jacobian()
            return tuple(x.to(self.like.dtype) for x in (loc, var, density))
        noise = torch.atleast_1d(precise(self.likelihood.variance))  # type: ignore[union-attr]
        var = var + (noise[..., rows] if noise.size(-1) > 1 else noise)
        loc, var = self.scaling.restore_loc(loc), self.scaling.restore_var(var)
        density = -((math.tau * var).log() + (y - loc).square() / var) / 2
        return tuple(x.to(self.like.dtype) for x in (loc, var, density))

    def log_predictive(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> Tensor:
        """``log p(ynew_n | data)`` for each point, shape ``(..., n)``."""
        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        X = self.read_inputs(Xnew)
        integrator = self.integrator(len(X), noise)
        outputs = self.loc.shape[: -2 if integrator.vector else -1]
        y = self.read_targets(ynew, len(X), outputs)
        integrator.check(self.scaling.classes(y, "ynew"), "ynew")
        y = self.scaling.targets(y, torch.float64)
        loc, var = (
            x.expand(*y.shape[: y.dim() - len(outputs) - 1], *x.shape)
            for x in self.latent_marginals(X)
        )
        density = _log_predictive(integrator, loc, var, y)
        return (density + self.scaling.log_jacobian()).to(self.like.dtype)

    def class_probs(self, Xnew: Data) -> Tensor:
        """The probability of each class, in sorted order. Shape ``(..., n, classes)``."""
        X = self.read_inputs(Xnew)
        integrator = self.integrator(len(X), None)
        loc, var = self.latent_marginals(X)
        if not _is_classifier(integrator, loc):
            kind = type(integrator.distribution(loc)).__name__
            raise ValueError(f"Expected a likelihood over classes, but y is {kind}.")
        pieces = zip(*(x.split(chunk_rows(512, X.device), -1) for x in (loc, var)), strict=True)
        return torch.cat([integrator.class_probs(*piece) for piece in pieces], -2).to(
            self.like.dtype
        )

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> Paths:
        """Draw whole functions, for stationary kernels and their sums and products.

        ``paths(Xnew)`` has shape ``(num_paths, ..., n)``, and is differentiable in ``Xnew``.

        :param num_features: Random Fourier features per path and per summand of the kernel.
        :param generator: A CPU generator; torch's global one by default.
        """
        return Paths(self, num_paths, num_features, generator)

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> "Posterior":
        """A new posterior that has also seen these rows, at the same parameters::

            posterior = posterior.update(Xnew, ynew)

        The likelihood must be Gaussian. A global posterior takes O(n M² + M³) time, however many
        rows it has seen. The result equals a posterior built from all the rows, except that under
        Power EP with blocks a global one puts the new rows in blocks of their own.

        :param noise: The noise variance of the new rows, if it is not that of the others.
        """
        from .update import updated

        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        return updated(self, Xnew, ynew, noise)

    def save(self, path: str | PathLike) -> None:
        """Write a file that :func:`load_posterior` opens without executing pickled code."""
        from .storage import save_posterior

        save_posterior(self, path)

    def constructor_arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this posterior, which is what a file stores."""
        parts = ("kernel", "mean_function", "likelihood", "scaling", "block_size")
        return {**{name: getattr(self, name) for name in parts}, **self._buffers}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        check_move(fn, self.Xu.device, "the posterior")
        return super()._apply(fn, recurse)

    def read_inputs(self, Xnew: Data) -> Tensor:
        """Check ``Xnew``, and return it as an ``(n, ...)`` tensor on the posterior's device."""
        X = self.scaling.read_inputs(Xnew, "Xnew", self.like.dtype).to(self.Xu.device)
        if X.dim() and {X.shape[1:], self.like.shape[1:]} == {(), (1,)}:
            X = X.reshape(-1, *self.like.shape[1:])  # One column, with or without its dimension.
        if X.dim() == 0 or X.shape[1:] != self.like.shape[1:]:
            wanted = ", ".join(["n", *map(str, self.like.shape[1:])])
            raise ValueError(
                f"Expected Xnew of shape ({wanted}), like the training inputs, but got "
                f"{tuple(X.shape)}."
            )
        check_finite(X, "Xnew")
        return X

    def read_targets(self, ynew: Data, rows: int, outputs: torch.Size) -> Tensor:
        """Check ``ynew``, and return it with shape ``(..., *outputs, rows)``."""
        y = self.scaling.read_targets(ynew, "ynew", single=not outputs).to(self.Xu.device)
        if y.shape != (*outputs, rows) or self.scaling.transposed is not None:
            y = self.scaling.arrange_targets(y, rows)
        if rows:
            check_targets(y, rows, "ynew")
        if outputs and y.shape[-len(outputs) - 1 : -1] != outputs:
            raise ValueError(
                f"Expected ynew of shape {(*outputs, rows)}, but got {tuple(y.shape)}."
            )
        return y

    def conditional(self, X: Tensor) -> PriorConditional:
        """p(f|u), with a kernel that has second derivatives if ``X`` needs a gradient."""
        if X.requires_grad:  # The fused kernels have first derivatives only.
            covariance = Covariance(with_smooth_distances(self.kernel))
        else:
            covariance = covariance_of(self.kernel, self.Xu)
        return PriorConditional(covariance, precise(self.Xu), precise(self.Luu))

    def standardise(self, X: Tensor) -> Tensor:
        """Inputs from :meth:`read_inputs`, in the units of the kernel."""
        return self.scaling.inputs(X, torch.float64)

    def add_mean(self, f: Tensor, X: Tensor) -> Tensor:
        """Add the standardised prior mean at ``X`` to values of shape ``(..., n)``."""
        mean = prior_mean(self.mean_function, X, self.scaling, self.like.dtype, self.loc.shape[:-1])
        return f if mean is None else f + mean

    def latent_marginals(self, X: Tensor) -> Moments:
        """The standardised mean and variance of f, computed a chunk of rows at a time."""
        conditional = self.conditional(X)
        width = max(self.root.numel() // len(self.Xu), len(self.Xu))
        loc = precise(self.loc).new_empty(*self.loc.shape[:-1], len(X))
        var = torch.empty_like(loc)
        step = chunk_rows(width, X.device)
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            x = self.standardise(X[rows])
            a = conditional.project(x)
            spread = (a @ precise(self.root)).square().sum(-1)
            loc[..., rows] = precise(self.loc) @ a.mT
            var[..., rows] = conditional.residual_variance(x, a) + spread
        return self.add_mean(loc, X), var

    def _joint(self, X: Tensor) -> Moments:
        """The standardised mean ``(..., n)`` and covariance ``(..., n, n)`` of f."""
        conditional, x = self.conditional(X), self.standardise(X)
        a = conditional.project(x)
        residual = conditional.residual(x, a)
        residual = add_diagonal(residual, (-diagonal(residual.detach())).clamp(min=0))
        spread = a @ precise(self.root)
        loc = self.add_mean(precise(self.loc) @ a.mT, X)
        return loc, (residual + spread @ spread.mT).expand(*loc.shape, len(X))

    def integrator(self, rows: int, noise: Data | None) -> Integrator:
        """The likelihood's integrator for ``rows`` new points, with ``noise`` if it is given."""
        if self.likelihood is None:
            raise ValueError(
                "A LatentGP does not know its likelihood. Pass one, as in "
                "latent.posterior(likelihood=...), or use pyro.infer.Predictive on your model."
            )
        integrator = in_units(integrator_of(self.likelihood), self.scaling.f_scale)
        own = integrator.noise
        if noise is not None:
            variance = precise(as_tensor(noise, "noise").to(self.Xu.device))
            if own is None or variance.shape[-1:] not in ((), (1,), (rows,)):
                raise ValueError(
                    f"`noise` is for a Gaussian likelihood, and holds one variance or {rows}; got "
                    f"shape {tuple(variance.shape)} and {type(self.likelihood).__name__}."
                )
            check_variance(variance)
            variance = variance / self.scaling.restore_var(variance.new_ones(()))
            return integrator_of(gaussian(variance.where(variance > 0, EXACT_NOISE)))
        if own is not None and own.dim() and own.size(-1) > 1:
            if has_values(own) and not (own == own[..., :1]).all():
                raise ValueError(
                    "The model has one noise variance per training point, so it does not know the "
                    "noise at new points. Pass noise=..., or predict with noiseless=True."
                )
            return integrator_of(gaussian(own[..., :1]))
        return integrator

    if TYPE_CHECKING:
        __call__: Callable[..., Moments]


@dataclass(frozen=True, eq=False)
class WithStoredValues:
    """A mean function whose ``pyro.param`` calls return fixed values, not the param store's."""

    function: MeanFunction
    values: dict[str, Tensor]

    def __call__(self, X: Tensor) -> Any:
        values = {name: value.to(X.device) for name, value in self.values.items()}
        with HANDLERS, poutine.substitute(data=values):
            return self.function(X)


def intervals_by_sampling(
    mixture: Sequence[Posterior], X: Tensor, noise: Data | None, tail: float
) -> tuple[Tensor, Tensor]:
    """The central interval for y under an equal mixture of posteriors that share their units."""
    first = mixture[0]
    parts = [(part.integrator(len(X), noise), *part.latent_marginals(X)) for part in mixture]
    ends = sampled_interval(first, parts, tail)
    lower, upper = (first.scaling.restore_loc(end).to(first.like.dtype) for end in ends)
    return lower, upper


def gaussian(variance: Tensor) -> Likelihood:
    """A Gaussian likelihood that uses ``variance`` itself, so that gradients reach it."""
    # Gaussian's constructor makes a parameter, and reading that would write to the param store.
    likelihood = blank(Gaussian)
    likelihood._buffers["variance"] = variance
    return likelihood


def _warn_if_unused(noiseless: bool) -> None:
    if noiseless:
        warnings.warn(
            "`noise` has no effect on a prediction of f. To predict y, pass noiseless=False.",
            stacklevel=3,
        )


def _log_predictive(integrator: Integrator, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
    step = loc.size(-1) if integrator.noise is not None else chunk_rows(512, loc.device)
    pieces = zip(*(x.split(max(step, 1), -1) for x in (loc, var, y)), strict=True)
    return torch.cat(
        [integrator.tilted(m, v, seen, 1.0, random=False) for m, v, seen in pieces], -1
    )


def _is_classifier(integrator: Integrator, f: Tensor) -> bool:
    kinds = torch.distributions.Bernoulli | torch.distributions.Categorical
    return isinstance(integrator.distribution(f), kinds)


def _observed_moments(integrator: Integrator, loc: Tensor, var: Tensor) -> Moments:
    """The mean and variance of y when ``f ~ N(loc, var)``, each of shape ``(..., n)``."""
    means, variances = [], []
    for piece in zip(*(x.split(chunk_rows(512, loc.device), -1) for x in (loc, var)), strict=True):
        weights, components = integrator.mixture(*piece)
        if isinstance(components, torch.distributions.Categorical):
            raise ValueError("Classes have no mean or variance. Use class_probs.")
        means.append(average(weights, components.mean))
        variances.append(
            average(weights, components.variance + (components.mean - means[-1]).square())
        )
    return torch.cat(means, -1), torch.cat(variances, -1)
