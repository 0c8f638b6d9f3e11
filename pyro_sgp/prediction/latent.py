"""The posterior of f in one GP: q(u), a rule for the weights of a prediction, and the units.

Every way to predict is a rule that gives a test point its :class:`Weights` on u and on some
training rows. The moments, the joint covariance, function draws and leave-one-out all follow from
those.
"""

import warnings
from collections.abc import Callable, Iterator
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor, nn

from ..data.inputs import (
    Data,
    as_tensor,
    check_finite,
    check_noise_shape,
    check_targets,
    check_variance,
)
from ..data.scaling import Scaling
from ..numerics.linalg import add_diagonal, diagonal
from ..prior.conditional import PriorConditional, with_smooth_distances
from ..prior.covariance import Covariance, covariance_of
from ..prior.independence import independence_of
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction, prior_mean
from ..runtime.devices import check_move, has_values, precise
from ..runtime.settings import chunk_rows
from ..runtime.snapshot import cast
from .joint import from_neighbours
from .outlines import Outlines, changed_part, outlines_of


class Weights(NamedTuple):
    """How the predictions at n points depend on the data: ``mean = e μ + w y_J``.

    J holds each point's k neighbours among the training rows. In a global posterior k is 0.
    """

    near: Tensor  #: J, shape (n, k)
    w: Tensor  #: (..., n, k)
    e: Tensor  #: (..., n, M)
    unexplained: Tensor  #: the variance that is left given u and y_J, shape (..., n)

    def through_u(self, v: Tensor) -> Tensor:
        """``e`` times whitened values of u, which have shape ``(..., M)``."""
        return (v.contiguous()[..., None, :] @ self.e.mT)[..., 0, :]

    def through_rows(self, values: Tensor) -> Tensor:
        """``w`` times the neighbours' entries of ``values``, which has shape ``(..., N)``."""
        if self.near.stride(0) == 0:  # All points share their neighbours.
            return (values[..., None, self.near[0]].to(self.w) @ self.w.mT)[..., 0, :]
        return (self.w * values[..., self.near]).sum(-1)

    def compact(self) -> tuple[Tensor, "Weights"]:
        """The distinct neighbours, and these weights with ``near`` as positions among them."""
        if self.near.stride(0) == 0:
            return self.near[0], self
        rows, position = self.near.unique(return_inverse=True)
        return rows, self._replace(near=position)


class Rows(NamedTuple):
    """Gaussian observations of f at N rows, standardised."""

    x: Tensor  #: (N, ...)
    residual: Tensor  #: the targets less their prior mean, (..., N)
    noise: Tensor  #: Σ, their variances, (..., N)

    def followed_by(self, other: "Rows") -> "Rows":
        batch = torch.broadcast_shapes(self.noise.shape[:-1], other.noise.shape[:-1])
        return Rows(
            torch.cat([precise(self.x), other.x]),
            torch.cat([precise(self.residual), other.residual], -1),
            torch.cat([self.noise.expand(*batch, -1), other.noise.expand(*batch, -1)], -1),
        )


Moments = tuple[Tensor, Tensor]
_Self = TypeVar("_Self", bound="LatentPosterior")


class LatentPosterior(nn.Module):
    """A GP at fixed parameters, which predicts f and converts from and to the user's units.

    With q(u) = N(μ, S) in whitened coordinates, and the :class:`Weights` at a point::

        mean = eᵀμ + wᵀ y_J            variance = unexplained + eᵀ S e

    The rule here is the global one, which has no neighbours. Another way to predict overrides
    :meth:`weigh`, :meth:`points_at_once` and :attr:`rows`.

    :param held: Further tensors to keep: those of :attr:`sites` and :meth:`use_blocks`, and
        whatever a subclass declares.
    """

    Xu: Tensor  # (M, ...), in the kernel's units
    Luu: Tensor  # (M, M), the Cholesky factor of Kuu
    loc: Tensor  # (..., M), the mean of Luu⁻¹ u
    root: Tensor  # (..., M, M); root rootᵀ is the covariance of Luu⁻¹ u
    like: Tensor  # (0, ...), with the shape of an input row and the dtype of the results
    block_size: int = 1
    neighbors: int = 0
    blends = False  #: whether its variances are averages, and so above those of its errors
    outlines: Outlines = MappingProxyType({})  #: values by which a change in user code shows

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
        block_size: int = 1,
        neighbors: int = 0,
        outlines: Outlines | None = None,
        **held: Tensor,
    ) -> None:
        super().__init__()
        self.kernel, self.mean_function, self.likelihood = kernel, mean_function, likelihood
        self.scaling, self.block_size, self.neighbors = scaling, block_size, neighbors
        self.outlines = outlines or {}
        self._buffers.update(Xu=Xu, Luu=Luu, loc=loc, root=root, like=like, **held)

    @classmethod
    def under(cls: type[_Self], inducing: InducingPrior, **parts: Any) -> _Self:
        """With the kernel and the inducing points of this prior."""
        return cls(kernel=inducing.covariance.kernel, Xu=inducing.Xu, Luu=inducing.Luu, **parts)

    def constructor_arguments(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this posterior, which is what a file stores."""
        names = ["kernel", "mean_function", "likelihood", "scaling", "block_size"]
        names += [name for name in ("neighbors", "outlines") if getattr(self, name)]
        return {**{name: getattr(self, name) for name in names}, **self._buffers}

    def use_blocks(self, inflation: Tensor, size: int) -> None:
        """Record that Power EP added ``inflation`` times these blocks of D to the noise."""
        self._buffers["inflation"], self.block_size = inflation, size

    def subtract(self, level: Tensor) -> None:
        """From now on predict f less this constant, of shape ``(..., 1)``."""
        self._buffers["level"] = level

    @property
    def sites(self) -> tuple[Tensor, Tensor] | None:
        """Observations of f less its prior mean that stand in for the rows, and their variances."""
        loc, var = self._buffers.get("site_loc"), self._buffers.get("site_var")
        return None if loc is None or var is None else (loc, var)

    @property
    def inducing_inputs(self) -> Tensor:
        """``Xu`` in the units of the data."""
        return self.scaling.restore_inputs(self.Xu)

    def mean_probe(self) -> Tensor:
        """The inducing inputs, as the mean function would receive them."""
        X = self.Xu if self.scaling.raw_mean is None else self.inducing_inputs
        X = X.reshape(-1, *self.like.shape[1:])
        function: Any = self.mean_function
        try:
            cast(function, self.like.dtype)(X[:2].to(self.like.dtype))
        except RuntimeError:  # Raw inputs may be finer than the results, and it may insist on that.
            return X
        return X.to(self.like.dtype)

    @property
    def noise(self) -> Tensor:
        """A Gaussian likelihood's standardised variance, shape ``(..., 1)`` or ``(..., N)``."""
        assert self.likelihood is not None
        return torch.atleast_1d(precise(self.likelihood.variance))

    @property
    def rows(self) -> Rows:
        """The training rows that may be neighbours."""
        nothing = self.loc[..., :0]
        return Rows(self.Xu[:0], nothing, nothing)

    def weigh(self, conditional: PriorConditional, x: Tensor, left_out: Tensor | None) -> Weights:
        """The weights at a chunk of standardised inputs; see :meth:`weights`."""
        a = conditional.project(x)
        w = a.new_empty(len(x), 0)
        return Weights(w.long(), w, a, conditional.residual_variance(x, a))

    def points_at_once(self, leave_out: bool) -> int:
        """The number of points in such a chunk."""
        return chunk_rows(max(self.root.numel() // len(self.Xu), len(self.Xu)), self.Xu.device)

    def weights(self, X: Tensor, left_out: Tensor | None = None) -> Iterator[tuple[slice, Weights]]:
        """The weights at inputs from :meth:`read_inputs`, a chunk at a time.

        :param left_out: For leave-one-out, the training row that each point may not use.
        """
        conditional, step = self.conditional(X), self.points_at_once(left_out is not None)
        for start in range(0, len(X), step):
            span = slice(start, start + step)
            skipped = None if left_out is None else left_out[span]
            yield span, self.weigh(conditional, self.standardise(X[span]), skipped)

    def latent_marginals(self, X: Tensor) -> Moments:
        """The standardised mean and variance of f, each of shape ``(..., n)``."""
        unknown = self._missing_input_variance(X)  # First, since it waits for the device.
        loc, var = self._in_chunks(X, variance=True)
        if (intercepts := self.scaling.intercepts) is not None:
            var = var + intercepts.at(X)[1].sum(-2)
        return self.add_mean(loc, X), var + unknown

    def latent_mean(self, X: Tensor) -> Tensor:
        """The standardised mean of f alone, which saves a product with q(u)'s covariance."""
        return self.add_mean(self._in_chunks(X, variance=False)[0], X)

    def moments_at(self, conditional: PriorConditional, x: Tensor, variance: bool) -> Moments:
        """The mean and variance of f less its prior mean, at a chunk of standardised inputs.

        :param variance: Whether the variance is wanted. If not, the second result means nothing.
        """
        weights = self.weigh(conditional, x, None)
        through_u = (weights.e @ precise(self.root)).square().sum(-1) if variance else 0
        return self._mean(weights), weights.unexplained + through_u

    def _in_chunks(self, X: Tensor, variance: bool) -> Moments:
        conditional, step = self.conditional(X), self.points_at_once(False)
        loc = precise(self.root).new_empty(*self.loc.shape[:-1], len(X))
        var = torch.empty_like(loc)
        for span in (slice(start, start + step) for start in range(0, len(X), step)):
            x = self.standardise(X[span])
            loc[..., span], var[..., span] = self.moments_at(conditional, x, variance)
        return loc, var

    def latent_joint(self, X: Tensor) -> Moments:
        """The standardised mean ``(..., n)`` and covariance ``(..., n, n)`` of f.

        That is the covariance of the errors ``f_i − w_iᵀ y_J``, given u, plus ``e_iᵀ S e_j``.
        """
        if not len(X):
            loc, var = self.latent_marginals(X)
            return loc, var.diag_embed()
        parts = [part for _, part in self.weights(X)]
        near, w, e = (torch.cat([part[i] for part in parts], -2) for i in range(3))
        weights = Weights(near, w, e, torch.cat([part.unexplained for part in parts], -1))
        conditional, x = self.conditional(X), self.standardise(X)
        errors = conditional.residual(x, e)
        if near.numel():
            errors = errors + self._from_neighbours(conditional.covariance, x, weights)
        # Rounding, or a blend of neighbourhoods, can leave the diagonal below the stated variance.
        stated = weights.unexplained if self.blends else 0
        errors = add_diagonal(errors, (stated - diagonal(errors)).detach().clamp(min=0))
        if (intercepts := self.scaling.intercepts) is not None:
            errors = errors + intercepts.covariance(X)
        spread = e @ precise(self.root)
        loc = self.add_mean(torch.cat([self._mean(part) for part in parts], -1), X)
        if isinstance(unknown := self._missing_input_variance(X), Tensor):
            errors = errors + unknown.diag_embed()
        return loc, (errors + spread @ spread.mT).expand(*loc.shape, len(X))

    def _from_neighbours(self, covariance: Covariance, x: Tensor, weights: Weights) -> Tensor:
        """What the neighbours add to the covariance of the errors, shape ``(..., n, n)``."""
        rows, local = weights.compact()
        inputs, noise = precise(self.rows.x[rows]), self.rows.noise[..., rows]
        return from_neighbours(covariance, x, inputs, noise, local.near, local.w)

    def _missing_input_variance(self, X: Tensor) -> Tensor | float:
        """The variance that missing inputs add, in columns that had none in training.

        It is the mean squared change of the prediction as such an input moves by ±1 standard
        deviation from the mean of its column.
        """
        loc, scale = self.scaling.x_loc, self.scaling.x_scale
        if loc is None or scale is None or not has_values(X) or not X.isnan().any():
            return 0.0
        flat = X.detach().reshape(len(X), -1)
        rows, columns = flat.isnan().nonzero().unbind(1)
        filled = flat.where(~flat.isnan(), loc.view(-1))[rows]
        step = nn.functional.one_hot(columns, flat.size(1)) * scale.view(-1)[columns, None]
        tried = torch.cat([filled, filled - step, filled + step]).view(-1, *X.shape[1:])
        middle, *ends = self.latent_mean(tried).chunk(3, -1)
        change = ((ends[0] - middle).square() + (ends[1] - middle).square()) / 2
        return change.new_zeros(*change.shape[:-1], len(X)).index_add(-1, rows, change)

    def _mean(self, weights: Weights) -> Tensor:
        mean = weights.through_u(precise(self.loc))
        return mean + weights.through_rows(self.rows.residual) if weights.near.numel() else mean

    def conditional(self, X: Tensor) -> PriorConditional:
        """p(f|u), with a kernel that has second derivatives if ``X`` needs a gradient."""
        if X.requires_grad:  # The fused kernels have first derivatives only.
            covariance = Covariance(with_smooth_distances(self.kernel))
        else:
            covariance = covariance_of(self.kernel, self.Xu)
        Luu = None if covariance.is_white(self.Xu) else precise(self.Luu)
        return PriorConditional(covariance, precise(self.Xu), Luu)

    def standardise(self, X: Tensor) -> Tensor:
        """Inputs from :meth:`read_inputs`, in the units of the kernel."""
        x = self.scaling.inputs(X, torch.float64)
        return x.masked_fill(x.isnan(), 0.0) if self._allows_missing else x

    @property
    def _allows_missing(self) -> bool:
        plain = self.mean_function is None and independence_of(self.kernel) is None
        return self.scaling.x_loc is not None and plain

    def add_mean(self, f: Tensor, X: Tensor) -> Tensor:
        """Add the standardised prior mean at ``X`` to values of shape ``(..., n)``."""
        mean = prior_mean(self.mean_function, X, self.scaling, self.like.dtype, self.loc.shape[:-1])
        f = f if (level := self._buffers.get("level")) is None else f - level
        return f if mean is None else f + mean

    def centred_targets(self, X: Tensor, y: Tensor) -> Tensor:
        """The standardised targets less their prior mean."""
        if y.shape[:-1] != self.loc.shape[:-1]:
            raise ValueError(
                f"Local prediction needs one latent process per output, but latent_shape is "
                f"{tuple(self.loc.shape[:-1])} and y has shape {tuple(y.shape)}."
            )
        y = self.scaling.targets(y, torch.float64)
        return y - self.add_mean(y.new_zeros(()), X)

    def read_inputs(self, Xnew: Data) -> Tensor:
        """Check ``Xnew``, and return it as an ``(n, ...)`` tensor on the posterior's device."""
        if self.outlines and (name := changed_part(self, ("mean_function", "kernel"))):
            raise ValueError(
                f"The {name} no longer gives what it did when this posterior was made. It reads "
                "something that has changed since, such as an attribute of a class or a global in "
                "a method. Restore that, or call model.posterior() again."
            )
        X = self.scaling.read_inputs(Xnew, "Xnew", self.like.dtype, self._allows_missing)
        X = X.to(self.Xu.device)
        if X.dim() and {X.shape[1:], self.like.shape[1:]} == {(), (1,)}:
            X = X.reshape(-1, *self.like.shape[1:])  # One column, with or without its dimension.
        if X.dim() == 0 or X.shape[1:] != self.like.shape[1:]:
            wanted = ", ".join(["n", *map(str, self.like.shape[1:])])
            raise ValueError(
                f"Expected Xnew of shape ({wanted}), like the training inputs, but got "
                f"{tuple(X.shape)}."
            )
        if (independence := independence_of(self.kernel)) is not None:
            independence.check(X)
        if not has_values(X) or X.isfinite().all():
            return X
        missing = X.isnan()
        check_finite(X.masked_fill(missing, 0.0) if self._allows_missing else X, "Xnew")
        column = int(missing.reshape(len(X), -1).any(0).byte().argmax())
        warnings.warn(
            f"Xnew has gaps in {self.scaling.input_names()[column]!r}, which had none in training. "
            "They take the column's mean, and the predictions there are less certain.",
            stacklevel=1,
        )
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

    def restore(self, values: Tensor, noiseless: bool) -> Tensor:
        """Standardised values of f, or of y if not ``noiseless``, in the user's units.

        If y is on a log scale, f stands for the mean of y that it gives.
        """
        return self._restore(values, noiseless).to(self.like.dtype)

    def _restore(self, values: Tensor, noiseless: bool, logs: bool = False) -> Tensor:
        scaling = self.scaling
        values = (scaling.restore_f if noiseless else scaling.restore_loc)(values)
        if scaling.y_floor is None:
            return values
        values = values + noiseless * scaling.restore_var(self.noise[..., :1]) / 2
        return values if logs else values.exp()

    def restore_moments(
        self, loc: Tensor, var: Tensor, noiseless: bool, full_cov: bool = False, logs: bool = False
    ) -> Moments:
        """A standardised mean and variance in the user's units.

        :param logs: Whether a y on a log scale keeps that scale.
        """
        restore = self.scaling.restore_f_var if noiseless else self.scaling.restore_var
        loc, var = self._restore(loc, noiseless, logs), restore(var, full_cov)
        if self.scaling.y_floor is not None and not logs:  # Those of a log-normal distribution.
            loc = loc * ((diagonal(var) if full_cov else var) / 2).exp()
            var = var.expm1() * (loc[..., None] * loc[..., None, :] if full_cov else loc.square())
        return loc.to(self.like.dtype), var.to(self.like.dtype)

    def restore_density(self, log_density: Tensor, y: Tensor) -> Tensor:
        """The log density of the standardised targets as that of ``y``, in the user's units."""
        return (log_density + self.scaling.log_jacobian(y)).to(self.like.dtype)

    def read_noise(self, noise: Data | None, X: Tensor) -> Tensor | None:
        """Read a noise variance at ``X``. For y on a log scale, convert it to that scale."""
        variance = None if noise is None else as_tensor(noise, "noise")
        if variance is None or self.scaling.y_floor is None:
            return variance
        check_variance(variance)
        check_noise_shape(variance, len(X))
        mean = self._restore(self.latent_mean(X), noiseless=True)
        return (variance.to(mean) / mean.square()).log1p()

    def keep_mean(self, loc: Tensor, noise: Tensor | None) -> Tensor:
        """On a log scale, shift f so that the mean of y does not change with this noise."""
        if noise is None or self.scaling.y_floor is None or self.scaling.y_scale is None:
            return loc
        excess = self.scaling.restore_var(self.noise[..., :1]) - noise
        return loc + excess / 2 / self.scaling.y_scale

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> nn.Module:
        check_move(fn, self.Xu.device, "the posterior")
        super()._apply(fn, recurse)
        self._renew_outlines()
        return self

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        result = super().load_state_dict(*args, **kwargs)
        self._renew_outlines()
        return result

    def _renew_outlines(self) -> None:
        self.outlines = outlines_of(self) if self.outlines else {}
