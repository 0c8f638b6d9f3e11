"""Function draws: random Fourier features for the prior, and a pathwise update through u."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from pyro.contrib.gp import kernels
from torch import Tensor, nn

from ..data.inputs import Data, check_count
from ..numerics.linalg import solve_rows
from ..prior.covariance import covariance_of
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows, settings
from ..runtime.snapshot import snapshot

if TYPE_CHECKING:
    from .local import LocalPosterior
    from .posterior import Posterior

_PATHS_AT_ONCE = 4096


class Paths(nn.Module):
    """Draws of f from a posterior, each of which can be evaluated anywhere, again and again.

    A path is ``f(x) = g(x) + k(x, Xu) Kuu⁻¹ (u − g(Xu))`` plus the prior mean, where u is drawn
    from q(u), and ``g(x) = Σ_i w_i cos(ω_iᵀ x + φ_i)`` is a draw from the prior.

    Every path has its own frequencies, so that the mean and covariance over paths are the
    posterior's for any number of features. More features make each path more nearly Gaussian.
    """

    frequencies: Tensor  # ω, (num_paths, ..., features, columns)
    phases: Tensor  # φ, (num_paths, ..., features)
    weights: Tensor  # w, (num_paths, ..., features)
    update: Tensor  # Luu⁻¹ (u − g(Xu)), (num_paths, ..., M)

    @torch.no_grad()
    def __init__(
        self,
        posterior: "Posterior",
        num_paths: int,
        num_features: int,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__()
        check_count(num_paths, "num_paths")
        check_count(num_features, "num_features")
        self.posterior = snapshot(posterior)  # So that `to` leaves the user's posterior alone.
        Xu, Luu, loc, root = (
            precise(x) for x in (posterior.Xu, posterior.Luu, posterior.loc, posterior.root)
        )
        shape = (num_paths, *loc.shape[:-1])
        check_path_memory(posterior, num_paths, num_features)
        kernel, pieces = snapshot(posterior.kernel, lambda x: x.cpu().double()), []
        for start in range(0, num_paths, _PATHS_AT_ONCE):
            count = min(num_paths - start, _PATHS_AT_ONCE)
            draw = _Spectrum((count, *shape[1:], num_features), Xu[0].numel(), generator)
            terms = draw.terms(kernel)
            amplitudes = [math.sqrt(2 * variance / num_features) for variance, _ in terms]
            weights = torch.cat([size * draw.normal(draw.shape) for size in amplitudes], -1)
            pieces.append((weights, torch.cat([omega for _, omega in terms], -2)))
        weights, frequencies = (torch.cat(x).to(Xu) for x in zip(*pieces, strict=True))
        del pieces
        self.register_buffer("weights", weights)
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", draw.uniform(weights.shape).mul_(math.tau).to(Xu))

        # The jitter on Kuu is noise on u, which the prior draw at Xu must have too.
        covariance = covariance_of(posterior.kernel, Xu)
        jitter = Luu.square().sum(-1) - covariance.amplitude * covariance.matrix(Xu).diagonal()
        noise, z = draw.normal((2, *shape, len(Xu))).to(Xu)
        prior = self._prior(Xu) + jitter.clamp(min=0).sqrt() * noise
        whitened = loc + torch.einsum("...ij,p...j->p...i", root, z[..., : root.size(-1)])
        self.register_buffer(
            "update", whitened - solve_rows(Luu, prior.flatten(0, -2)).view_as(prior)
        )

    def forward(self, Xnew: Data) -> Tensor:
        """The paths at ``Xnew``, shape ``(num_paths, ..., n)``."""
        posterior = self.posterior
        X = posterior.read_inputs(Xnew)
        conditional, parts = posterior.conditional(X), []
        for rows in X.split(chunk_rows(len(posterior.Xu), X.device)):
            x = posterior.standardise(rows)
            parts.append(self._prior(x) + precise(self.update) @ conditional.project(x).mT)
        f = posterior.add_mean(torch.cat(parts, -1), X)
        return posterior.scaling.restore_f(f).to(posterior.like.dtype)

    def _prior(self, x: Tensor) -> Tensor:
        """The prior draws g at standardised inputs, shape ``(num_paths, ..., n)``, in chunks."""
        x = (x[:, None] if x.dim() == 1 else x) - precise(self.posterior.Xu).mean(0)
        features = self.weights.size(-1)
        per_path = (
            self.frequencies.flatten(0, -3),
            self.phases.flatten(0, -2),
            self.weights.flatten(0, -2),
        )
        values = x.new_empty(len(per_path[0]), len(x))
        rows = max(min(chunk_rows(features, x.device), len(x)), 1)
        paths = chunk_rows(features * rows, x.device)
        for first in range(0, len(values), paths):
            omega, phase, weight = (precise(part[first : first + paths]) for part in per_path)
            for start in range(0, len(x), rows):
                waves = (omega @ x[start : start + rows].mT + phase[..., None]).cos()
                sums = weight[:, None] @ waves
                values[first : first + paths, start : start + rows] = sums[:, 0]
        return values.unflatten(0, self.weights.shape[:-1])


class LocalPaths(Paths):
    """Draws of f from a local posterior.

    With that posterior's weights w and e, a path is ``g(x) + e(x)ᵀ update + w(x)ᵀ (y − g(X) − ε)``
    plus the prior mean. Here g is a draw from the prior, and ε a draw of the training noise.
    """

    posterior: "LocalPosterior"
    keys: Tensor  # (num_paths, ..., 1); ε is a function of these and the row, and is not stored

    def __init__(
        self,
        posterior: "LocalPosterior",
        num_paths: int,
        num_features: int,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(posterior, num_paths, num_features, generator)
        keys = torch.randint(2**62, (*self.update.shape[:-1], 1), generator=generator, device="cpu")
        self.register_buffer("keys", keys.to(self.update.device))

    def forward(self, Xnew: Data) -> Tensor:
        """The paths at ``Xnew``, shape ``(num_paths, ..., n)``."""
        posterior = self.posterior
        X = posterior.read_inputs(Xnew)
        x = posterior.standardise(X)
        f = self._prior(x)
        parts = [f[..., :0]]
        for _, weights in posterior.weights(x):
            rows, local = weights.compact()
            noise = posterior.training_noise[..., rows].sqrt() * _normal_at(self.keys, rows)
            misfit = posterior.residual[..., rows] - self._prior(precise(posterior.X[rows])) - noise
            step = chunk_rows(misfit[0, ..., 0].numel() * local.near.numel() // 4 + 1, x.device)
            through_rows = torch.cat([local.apply(part) for part in misfit.split(step)])
            through_u = (precise(self.update)[..., None, :] @ weights.e.mT)[..., 0, :]
            parts.append(through_u + through_rows)
        f = posterior.add_mean(f + torch.cat(parts, -1), X)
        return posterior.scaling.restore_f(f).to(posterior.like.dtype)


def check_path_memory(posterior: "Posterior", num_paths: int, num_features: int) -> None:
    """Refuse paths that would keep more than ``settings.max_path_bytes``."""
    width, kernel = posterior.Xu[0].numel(), snapshot(posterior.kernel, lambda x: x.cpu().double())
    terms = len(_Spectrum((1,), width, torch.Generator()).terms(kernel))
    each = 8 * posterior.loc[..., 0].numel() * terms * num_features * (width + 2)
    if num_paths * each > settings.max_path_bytes:
        raise ValueError(
            f"{num_paths:,} paths need {num_paths * each / 2**30:.1f} GiB; the limit is "
            f"{settings.max_path_bytes // each:,} paths of {num_features:,} features. Draw them in "
            "batches, lower num_features, or raise pyro_sgp.settings.max_path_bytes."
        )


def _normal_at(keys: Tensor, rows: Tensor) -> Tensor:
    """Standard normal values that depend on key and row alone, from the SplitMix64 generator."""
    bits = keys + rows * (0x9E3779B97F4A7C15 - 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)):
        bits = (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))) * factor
    return torch.special.ndtri((((bits >> 12) & (2**52 - 1)).double() + 0.5) / 2**52)


_Terms = list[tuple[float, Tensor]]


class _Spectrum:
    """Draws frequencies from kernels' spectral densities, on the CPU in float64."""

    def __init__(
        self, shape: tuple[int, ...], width: int, generator: torch.Generator | None
    ) -> None:
        self.shape, self.width = shape, width
        self.options: dict[str, Any] = {
            "dtype": torch.float64,
            "device": "cpu",
            "generator": generator,
        }

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(shape, **self.options)

    def uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, **self.options)

    def terms(self, kernel: Any) -> _Terms:
        """A variance and frequencies of shape ``(*shape, width)`` for each summand."""
        omega = torch.zeros(*self.shape, self.width, dtype=torch.float64, device="cpu")
        if isinstance(kernel, int | float):
            return [(float(kernel), omega)]
        if type(kernel) is kernels.Sum:
            return self.terms(kernel.kern0) + self.terms(kernel.kern1)
        if type(kernel) is kernels.Product:
            left, right = self.terms(kernel.kern0), self.terms(kernel.kern1)
            return [(v * w, first + second) for v, first in left for w, second in right]
        if type(kernel) not in _FREQUENCIES or (
            type(kernel) is kernels.Cosine and kernel.input_dim > 1
        ):
            names = ", ".join(cls.__name__ for cls in _FREQUENCIES)
            raise NotImplementedError(
                f"sample_paths needs the spectrum of a continuous stationary kernel ({names}, or "
                f"their sums and products), but got {type(kernel).__name__}. Draw at fixed inputs "
                "from posterior(Xnew, full_cov=True) instead."
            )
        active = [int(dim) for dim in kernel.active_dims]
        omega[..., active] = _FREQUENCIES[type(kernel)](self, kernel)
        return [(float(kernel.variance), omega)]

    def gaussian(self, kernel: Any) -> Tensor:
        return self.normal((*self.shape, kernel.input_dim)) / kernel.lengthscale

    def student(self, kernel: Any, df: int) -> Tensor:
        """Student-t frequencies, for the Matérn kernel of smoothness ``df / 2``."""
        return self.gaussian(kernel) / self.normal((*self.shape, df)).square().mean(-1, True).sqrt()

    def gamma_mixture(self, kernel: Any) -> Tensor:
        """For the rational quadratic kernel: RBFs whose ``1/ℓ²`` is Gamma distributed."""
        shape = kernel.scale_mixture.expand(*self.shape, 1)
        gamma = torch._standard_gamma(shape, self.options["generator"])
        return self.gaussian(kernel) * (gamma / shape).sqrt()

    def harmonics(self, kernel: Any) -> Tensor:
        """For the periodic kernel: integer multiples of its base frequency."""
        # exp((cos θ − 1)/ℓ²) is the characteristic function of a difference of two Poissons.
        rate = (0.5 / kernel.lengthscale.square()).expand(2, *self.shape, kernel.input_dim)
        up, down = torch.poisson(rate, self.options["generator"])
        return math.tau * (up - down) / kernel.period


_FREQUENCIES: dict[type, Callable[[_Spectrum, Any], Any]] = {
    kernels.RBF: _Spectrum.gaussian,
    kernels.Exponential: lambda draw, kernel: draw.student(kernel, 1),
    kernels.Matern32: lambda draw, kernel: draw.student(kernel, 3),
    kernels.Matern52: lambda draw, kernel: draw.student(kernel, 5),
    kernels.RationalQuadratic: _Spectrum.gamma_mixture,
    kernels.Periodic: _Spectrum.harmonics,
    kernels.Cosine: lambda draw, kernel: 1 / kernel.lengthscale,
    kernels.Constant: lambda draw, kernel: 0.0,
}
