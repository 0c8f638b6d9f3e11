"""Draws of whole functions from a posterior.

:class:`Paths` draws from the prior by random Fourier features, and corrects each draw towards the
data. :class:`Spectrum` draws the frequencies of those features.
"""

import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor, nn

from ..data.inputs import Data, check_count
from ..data.intercepts import keys_of
from ..numerics.linalg import solve_rows
from ..prior.bym2 import BYM2
from ..prior.covariance import covariance_of
from ..prior.separable import Separable
from ..prior.series import TREND_LENGTH, LocalPeriodic, Series
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows, settings
from ..runtime.snapshot import snapshot
from .latent import LatentPosterior, Weights


class Paths(nn.Module):
    """Draws of f from a posterior, each of which can be evaluated anywhere, again and again.

    With the posterior's weights w and e, a path is ``g(x) + e(x)ᵀ update + w(x)ᵀ (y − g(X) − ε)``
    plus the prior mean. Here ``g(x) = Σ_i c_i cos(ω_iᵀ x + φ_i)`` is a draw from the prior,
    ``update`` moves g(Xu) to a draw from q(u), and ε is a draw of the training noise.

    Every path has its own frequencies, so that the mean and covariance over paths are the
    posterior's for any number of features. More features make each path more nearly Gaussian.
    """

    frequencies: Tensor  # ω, (num_paths, ..., features, columns)
    phases: Tensor  # φ, (num_paths, ..., features)
    weights: Tensor  # c, (num_paths, ..., features)
    update: Tensor  # Luu⁻¹ (u − g(Xu)), (num_paths, ..., M)
    keys: Tensor  # (num_paths, ..., 1); ε is a function of these and the row, and is not stored
    __call__: Callable[[Data], Tensor]

    @torch.no_grad()
    def __init__(
        self,
        posterior: LatentPosterior,
        num_paths: int,
        num_features: int,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__()
        check_count(num_paths, "num_paths")
        check_count(num_features, "num_features")
        self.posterior = snapshot(posterior)  # So that `to` leaves the user's posterior alone.
        Xu, Luu = precise(posterior.Xu), precise(posterior.Luu)
        loc, root = precise(posterior.loc), precise(posterior.root)
        shape = (num_paths, *loc.shape[:-1])
        check_path_memory(posterior, num_paths, num_features)
        self._draw_prior(shape, num_features, generator)

        # The jitter on Kuu is noise on u, which the prior draw at Xu must have too.
        covariance = covariance_of(posterior.kernel, Xu)
        jitter = Luu.square().sum(-1) - covariance.amplitude * covariance.matrix(Xu).diagonal()
        noise, z = Xu.cpu().new_empty(2, *shape, len(Xu)).normal_(generator=generator).to(Xu)
        prior = self._prior(Xu) + jitter.clamp(min=0).sqrt() * noise
        whitened = loc + torch.einsum("...ij,p...j->p...i", root, z[..., : root.size(-1)])
        update = whitened - solve_rows(Luu, prior.flatten(0, -2)).view_as(prior)
        self.register_buffer("update", update)
        if posterior.neighbors or posterior.scaling.intercepts is not None:
            keys = torch.randint(2**62, (*shape, 1), generator=generator, device="cpu")
            self.register_buffer("keys", keys.to(Xu.device))

    @staticmethod
    def numbers_per_path(kernel: Kernel, Xu: Tensor, num_features: int) -> int:
        """How many numbers one path of one latent process keeps."""
        spectrum = Spectrum((1,), kernel, Xu, torch.Generator())
        return len(spectrum.terms(kernel)) * num_features * (spectrum.width + 2)

    def _draw_prior(
        self, shape: tuple[int, ...], num_features: int, generator: torch.Generator | None
    ) -> None:
        """Draw g, and keep it in buffers for :meth:`_prior`."""
        kernel, Xu, chunks = _on_cpu(self.posterior.kernel), precise(self.posterior.Xu), []
        step = 4096  # Drawing the frequencies takes several times their memory.
        for start in range(0, shape[0], step):
            count = min(shape[0] - start, step)
            draw = Spectrum((count, *shape[1:], num_features), kernel, Xu, generator)
            terms = draw.terms(kernel)
            amplitudes = [math.sqrt(2 * variance / num_features) for variance, _ in terms]
            weights = torch.cat([size * draw.normal(draw.shape) for size in amplitudes], -1)
            chunks.append((weights, torch.cat([omega for _, omega in terms], -2)))
        weights, frequencies = (torch.cat(x).to(Xu) for x in zip(*chunks, strict=True))
        del chunks
        self.register_buffer("weights", weights)
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", draw.uniform(weights.shape).mul_(math.tau).to(Xu))

    def forward(self, Xnew: Data) -> Tensor:
        """The paths at ``Xnew``, shape ``(num_paths, ..., n)``."""
        posterior, update = self.posterior, precise(self.update)
        X, parts = posterior.read_inputs(Xnew), [update[..., :0]]
        for span, weights in posterior.weights(X):
            f = self._prior(posterior.standardise(X[span])) + weights.through_u(update)
            parts.append(f + self._through_rows(weights) if weights.near.numel() else f)
        f = posterior.add_mean(torch.cat(parts, -1), X)
        if (intercepts := posterior.scaling.intercepts) is not None:
            for keys in keys_of(intercepts.columns, X):
                f = f + intercepts.of(keys)[1].sqrt() * _normal_at(self.keys, -1 - keys)
        return posterior.restore(f, noiseless=True)

    def _through_rows(self, weights: Weights) -> Tensor:
        """``wᵀ (y − g(X) − ε)``, shape ``(num_paths, ..., n)``."""
        (rows, local), held = weights.compact(), self.posterior.rows
        noise = held.noise[..., rows].sqrt() * _normal_at(self.keys, rows)
        misfit = held.residual[..., rows] - self._prior(precise(held.x[rows])) - noise
        step = chunk_rows(misfit[0, ..., 0].numel() * local.near.numel() // 4 + 1, rows.device)
        return torch.cat([local.through_rows(part) for part in misfit.split(step)])

    def _prior(self, x: Tensor) -> Tensor:
        """The prior draws g at standardised inputs, shape ``(num_paths, ..., n)``, in chunks."""
        kernel, Xu = self.posterior.kernel, precise(self.posterior.Xu)
        x = _stationary_inputs(kernel, x) - _stationary_inputs(kernel, Xu).mean(0)
        features = self.weights.size(-1)
        phases, weights = self.phases.flatten(0, -2), self.weights.flatten(0, -2)
        per_path = self.frequencies.flatten(0, -3), phases, weights
        values = x.new_empty(len(weights), len(x))
        rows = max(min(chunk_rows(features, x.device), len(x)), 1)
        paths = chunk_rows(features * rows, x.device)
        for first in range(0, len(values), paths):
            omega, phase, weight = (precise(part[first : first + paths]) for part in per_path)
            for start in range(0, len(x), rows):
                waves = (omega @ x[start : start + rows].mT + phase[..., None]).cos()
                sums = weight[:, None] @ waves
                values[first : first + paths, start : start + rows] = sums[:, 0]
        return values.unflatten(0, self.weights.shape[:-1])


class AreaPaths(Paths):
    """On a graph, the prior's draws are exact, and are kept for every area."""

    table: Tensor  # (num_paths, ..., areas + variables)

    @staticmethod
    def numbers_per_path(kernel: Kernel, Xu: Tensor, num_features: int) -> int:
        return 2 * len(kernel.independence.nodes)

    def _draw_prior(
        self, shape: tuple[int, ...], num_features: int, generator: torch.Generator | None
    ) -> None:
        drawn = self.posterior.kernel.draw(shape, generator)
        self.register_buffer("table", drawn.to(self.posterior.Xu.device))

    def _prior(self, x: Tensor) -> Tensor:
        return precise(self.table[..., x.detach().flatten().long()])


def paths_class(posterior: LatentPosterior) -> type[Paths]:
    """The class that can draw from this posterior's prior."""
    return AreaPaths if isinstance(posterior.kernel, BYM2) else Paths


def check_path_memory(posterior: LatentPosterior, num_paths: int, num_features: int) -> None:
    """Refuse paths that would keep more than ``settings.max_path_bytes``."""
    kernel, Xu = _on_cpu(posterior.kernel), precise(posterior.Xu)
    numbers = paths_class(posterior).numbers_per_path(kernel, Xu, num_features)
    each = 8 * numbers * posterior.loc[..., 0].numel()
    if num_paths * each > settings.max_path_bytes:
        raise ValueError(
            f"{num_paths:,} paths need {num_paths * each / 2**30:.1f} GiB; the limit is "
            f"{settings.max_path_bytes // each:,} paths of {num_features:,} features. Draw them in "
            "batches, lower num_features, or raise pyro_sgp.settings.max_path_bytes."
        )


class Spectrum:
    """Draws frequencies from a kernel's spectral density, on the CPU in float64.

    :param shape: Of the draws: ``(num_paths, ..., features)``.
    :param x: Some of the kernel's inputs. Frequencies are for the columns that
        :func:`_stationary_inputs` makes of them.
    """

    def __init__(
        self, shape: tuple[int, ...], kernel: Kernel, x: Tensor, generator: torch.Generator | None
    ) -> None:
        total_width, x = _stationary_inputs(kernel, x[:1].cpu()).size(1), x[:1].cpu().reshape(1, -1)
        if isinstance(kernel, Separable):
            kernel, x = kernel.kern, kernel.inner(x)
        self.shape, self.width, self.generator = shape, x.size(1), generator
        self._further: dict[Kernel, slice] = {}
        for part, inputs in _further_inputs(kernel, x):
            self._further[part] = slice(self.width, self.width + len(inputs))
            self.width += len(inputs)
        self.width = total_width

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, device="cpu", generator=self.generator)

    def uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, device="cpu", generator=self.generator)

    def terms(self, kernel: Kernel) -> list[tuple[float, Tensor]]:
        """A variance and frequencies of shape ``(*shape, width)`` for each summand."""
        omega = torch.zeros(*self.shape, self.width, dtype=torch.float64, device="cpu")
        if isinstance(kernel, int | float):
            return [(float(kernel), omega)]
        if type(kernel) is Series:
            return self._series(kernel)
        if type(kernel) is Separable:
            return [(v, self._with_factors(kernel, inner)) for v, inner in self.terms(kernel.kern)]
        if type(kernel) is kernels.Sum:
            return self.terms(kernel.kern0) + self.terms(kernel.kern1)
        if type(kernel) is kernels.Product:
            left, right = self.terms(kernel.kern0), self.terms(kernel.kern1)
            return [(v * w, first + second) for v, first in left for w, second in right]
        if type(kernel) not in _FREQUENCIES or (
            type(kernel) is kernels.Cosine and kernel.input_dim > 1
        ):
            names = ", ".join(cls.__name__ for cls in _FREQUENCIES if cls is not LocalPeriodic)
            raise NotImplementedError(
                f"sample_paths needs the spectrum of a continuous stationary kernel ({names}, or "
                f"their sums and products), but got {type(kernel).__name__}. Draw at fixed inputs "
                "from posterior(Xnew, full_cov=True) instead."
            )
        active = [int(dim) for dim in kernel.active_dims]
        omega[..., active] = _FREQUENCIES[type(kernel)](self, kernel)
        if kernel in self._further:
            omega[..., self._further[kernel]] = omega[..., active]
        return [(float(kernel.variance), omega)]

    def _with_factors(self, kernel: Separable, omega: Tensor) -> Tensor:
        """Fill in the last frequencies, which are for time and for groups."""
        last = [self.student(kernel.time, 1)] if kernel.time else []
        last += [math.tau * self.uniform((*self.shape, 1))] if kernel.independence else []
        return torch.cat([omega[..., : -len(last)], *last], -1)

    def _series(self, kernel: Series) -> list[tuple[float, Tensor]]:
        """:meth:`terms` for a series: its trend, departures, cycles, random walk and shifts."""

        def part(lengthscale: Tensor | float, period: Tensor | None = None) -> SimpleNamespace:
            return SimpleNamespace(input_dim=1, lengthscale=lengthscale, period=period)

        axes = torch.eye(self.width, dtype=torch.float64, device="cpu")
        time, further = axes[kernel.column], axes[self._further[kernel]]
        trend, memory = self.gaussian(part(TREND_LENGTH)), self.student(part(kernel.memory), 1)
        in_time = [trend * time, memory * time]
        for c, cycle in enumerate(zip(kernel.shapes, kernel.periods, strict=True)):
            clock = (time + further[c]) * kernel.rates[c] if len(further) else time
            drift = self.student(part(kernel.drifts[c]), 1)
            in_time.append(self.harmonics(part(*cycle)) * clock + drift * time)
        if len(kernel.lasting):
            in_time.append(self.student(part(TREND_LENGTH), 1) * time)
        if len(kernel.lasting) > 1:  # Whole numbers are unrelated under uniform frequencies.
            in_time.append(math.tau * self.uniform((*self.shape, 1)) * further[-1])
        variances = kernel.variance * torch.cat([kernel.shares, kernel.lasting])
        slow = torch.as_tensor(_FREQUENCIES[kernel.family](self, kernel), device="cpu")
        slow = slow @ axes[: kernel.input_dim]
        return [(float(kernel.variance), slow), *zip(variances.tolist(), in_time, strict=True)]

    def gaussian(self, kernel: Kernel) -> Tensor:
        """Normal frequencies, for the RBF kernel."""
        return self.normal((*self.shape, kernel.input_dim)) / kernel.lengthscale

    def student(self, kernel: Kernel, df: int) -> Tensor:
        """Student-t frequencies, for the Matérn kernel of smoothness ``df / 2``."""
        return self.gaussian(kernel) / self.normal((*self.shape, df)).square().mean(-1, True).sqrt()

    def gamma_mixture(self, kernel: Kernel) -> Tensor:
        """For the rational quadratic kernel: RBFs whose ``1/ℓ²`` is Gamma distributed."""
        shape = kernel.scale_mixture.expand(*self.shape, 1)
        gamma = torch._standard_gamma(shape, self.generator)
        return self.gaussian(kernel) * (gamma / shape).sqrt()

    def harmonics(self, kernel: Kernel) -> Tensor:
        """For the periodic kernel: integer multiples of its base frequency."""
        # exp((cos θ − 1)/ℓ²) is the characteristic function of a difference of two Poissons.
        rate = (0.5 / kernel.lengthscale.square()).expand(2, *self.shape, kernel.input_dim)
        up, down = torch.poisson(rate, self.generator)
        return math.tau * (up - down) / kernel.period


_FREQUENCIES: dict[type, Callable[[Spectrum, Kernel], Tensor | float]] = {
    kernels.RBF: Spectrum.gaussian,
    kernels.Exponential: lambda draw, kernel: draw.student(kernel, 1),
    kernels.Matern32: lambda draw, kernel: draw.student(kernel, 3),
    kernels.Matern52: lambda draw, kernel: draw.student(kernel, 5),
    kernels.RationalQuadratic: Spectrum.gamma_mixture,
    kernels.Periodic: Spectrum.harmonics,
    LocalPeriodic: Spectrum.harmonics,
    kernels.Cosine: lambda draw, kernel: 1 / kernel.lengthscale,
    kernels.Constant: lambda draw, kernel: 0.0,
}


def _stationary_inputs(kernel: Kernel, x: Tensor) -> Tensor:
    """The columns of x, followed by those that make each part of the kernel stationary."""
    if isinstance(kernel, Separable):
        x, time, groups = x.reshape(len(x), -1), kernel.time, kernel.independence
        factors = [x[:, time.active_dims]] if time else []
        factors += [_hashed(x[:, [groups.column]])] if groups else []
        return torch.cat([_stationary_inputs(kernel.kern, kernel.inner(x)), *factors], 1)
    further = (inputs.mT.to(x) for _, inputs in _further_inputs(kernel, x))
    return torch.cat([x.reshape(len(x), x.shape[1:].numel()), *further], 1)


def _hashed(codes: Tensor) -> Tensor:
    """A whole number for each group's code. Under uniform frequencies, those are independent."""
    bits = (codes.detach().double() + 0.0).view(torch.int64)
    return ((bits ^ (bits >> 32)) * (0x9E3779B97F4A7C15 - 2**64) >> 33).to(codes)


def _further_inputs(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """Each part of the kernel that reads a calendar, with the extra inputs that it derives."""
    for part in kernel.modules():
        if isinstance(part, Series | LocalPeriodic):
            yield part, part.further_inputs(x)


def _on_cpu(kernel: Kernel) -> Kernel:
    return snapshot(kernel, lambda x: x.cpu().double() if x.is_floating_point() else x.cpu())


def _normal_at(keys: Tensor, rows: Tensor) -> Tensor:
    """Standard normal values that depend on key and row alone, from the SplitMix64 generator."""
    bits = keys + rows * (0x9E3779B97F4A7C15 - 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)):
        bits = (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))) * factor
    return torch.special.ndtri((((bits >> 12) & (2**52 - 1)).double() + 0.5) / 2**52)
