"""From the standardised mean and variance of f to the moments, densities and intervals of y."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from statistics import NormalDist

import torch
from pyro.contrib.gp.likelihoods import Gaussian, Likelihood
from torch import Tensor

from ..data.inputs import Data, as_tensor, check_variance
from ..data.scaling import EXACT_NOISE
from ..likelihoods.integrators import Integrator, integrator_of
from ..numerics.linalg import add_diagonal
from ..numerics.quadrature import WORK, average, deviation, in_chunks
from ..runtime.devices import has_values, precise, seeded_rng
from ..runtime.settings import chunk_rows
from ..runtime.snapshot import blank
from ..runtime.threads import HANDLERS
from .latent import LatentPosterior, Moments


def integrator_for(gp: LatentPosterior, rows: int, noise: Data | None) -> Integrator:
    """The likelihood's integrator for ``rows`` new points, with ``noise`` if it is given."""
    if gp.likelihood is None:
        raise ValueError(
            "A LatentGP does not know its likelihood. For an interval of f itself, pass "
            "noiseless=True. For observations, run your model: by predict on the result of infer, "
            "or by pyro.infer.Predictive. After SVI, latent.posterior(likelihood=...) also serves."
        )
    integrator = integrator_of(gp.likelihood, gp.scaling.f_scale)
    trained = integrator.noise
    if noise is not None:
        variance = precise(as_tensor(noise, "noise").to(gp.Xu.device))
        if trained is None or variance.shape[-1:] not in ((), (1,), (rows,)):
            raise ValueError(
                f"`noise` is for a Gaussian likelihood, and holds one variance or {rows}; got "
                f"shape {tuple(variance.shape)} and {type(gp.likelihood).__name__}."
            )
        check_variance(variance)
        variance = variance / gp.scaling.restore_var(variance.new_ones(()))
        return integrator_of(gaussian(variance.where(variance > 0, EXACT_NOISE)))
    if trained is not None and trained.dim() and trained.size(-1) > 1:
        if has_values(trained) and not (trained == trained[..., :1]).all():
            raise ValueError(
                "The model has one noise variance per training point, so it does not know the "
                "noise at new points. Pass noise=..., or predict with noiseless=True."
            )
        return integrator_of(gaussian(trained[..., :1]))
    return integrator


def gaussian(variance: Tensor) -> Likelihood:
    """A Gaussian likelihood that uses ``variance`` itself, so that gradients reach it."""
    # Gaussian's constructor makes a parameter, and reading that would write to the param store.
    likelihood = blank(Gaussian)
    likelihood._buffers["variance"] = variance
    return likelihood


def has_classes(integrator: Integrator, f: Tensor) -> bool:
    """Whether y is a class label, going by its distribution at f."""
    kinds = torch.distributions.Bernoulli | torch.distributions.Categorical
    return isinstance(integrator.distribution(f), kinds)


def log_density(integrator: Integrator, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
    """``log ∫ p(y|f) N(f; loc, var) df``, shape ``(..., n)``."""
    density = partial(integrator.tilted, alpha=1.0, random=False)
    if integrator.noise is not None:
        return density(*torch.broadcast_tensors(loc, var, y))
    return in_chunks(lambda *chunk: [density(*chunk)], WORK, loc, var, y)[0]


def probabilities(integrator: Integrator, loc: Tensor, var: Tensor) -> Tensor:
    """The probability of each class, shape ``(..., n, classes)``."""
    if not has_classes(integrator, loc):
        kind = type(integrator.distribution(loc)).__name__
        raise ValueError(f"Expected a likelihood over classes, but y is {kind}.")
    return in_chunks(lambda *x: [integrator.class_probs(*x).mT], WORK, loc, var)[0].mT.contiguous()


def observed_moments(
    integrator: Integrator, loc: Tensor, var: Tensor, full_cov: bool = False
) -> Moments:
    """The mean and variance of y when ``f ~ N(loc, var)``, in the same shapes."""
    if (noise := integrator.noise) is not None:
        return loc, add_diagonal(var.contiguous(), noise) if full_cov else var + noise
    if full_cov:
        raise ValueError("full_cov with noiseless=False needs a Gaussian likelihood.")

    def moments(loc: Tensor, var: Tensor) -> Moments:
        weights, given = integrator.mixture(loc, var)
        if isinstance(given, torch.distributions.Categorical):
            raise ValueError("Classes have no mean or variance. Use class_probs.")
        mean = average(weights, given.mean)
        return mean, average(weights, given.variance + (given.mean - mean).square())

    mean, variance = in_chunks(moments, WORK, loc, var)
    return mean, variance


def tail_of(level: float) -> float:
    """The probability that an interval of this level leaves on each side."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"Expected level between 0 and 1, such as 0.95, but got {level!r}.")
    return (1 - float(level)) / 2


def normal_interval(locs: Tensor, variances: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """The central interval of an equal mixture of normals along the first dimension."""
    reach = -NormalDist().inv_cdf(tail) * variances.sqrt()
    ends, bounds = (locs - reach, locs + reach), []
    if len(locs) == 1:
        return ends[0][0], ends[1][0]
    for each, probability in zip(ends, (tail, 1 - tail), strict=True):
        low, high = each.amin(0), each.amax(0)
        for _ in range(50):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle - locs) / variances.sqrt()).mean(0) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        bounds.append(high)
    return bounds[0], bounds[1]


@torch.no_grad()
def sampled_interval(
    owner: LatentPosterior,
    parts: Sequence[tuple[Integrator, Tensor, Tensor]],
    tail: float,
    least_draws: int = 8192,
) -> tuple[Tensor, Tensor]:
    """The central interval under any likelihood, from seeded draws of y at quantiles of f.

    :param owner: Gives the units of the result.
    :param parts: The components of an equal mixture: a likelihood, and the mean and variance of f.
    """
    integrator, like, _ = parts[0]
    wanted = max(least_draws, int(50 / tail))  # At least 50 draws in each tail.
    count, ends = len(parts) * math.ceil(wanted / len(parts)), []
    step, rank = chunk_rows(count * like[..., :1].numel() // 4 + 1, like.device), int(tail * count)
    grid = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count
    with HANDLERS, seeded_rng(like.device, 0):
        z = torch.special.ndtri(grid).view(-1, *[1] * like.dim())
        z = like.new_empty(count, *like.shape[:-1], 1).normal_() if integrator.vector else z
        for start in range(0, max(like.size(-1), 1), step):
            rows, draws = slice(start, start + step), []
            for index, (integrator, loc, var) in enumerate(parts):
                f = loc[..., rows] + deviation(var[..., rows]) * z[index :: len(parts)]
                given = integrator.distribution(f)
                if isinstance(given, torch.distributions.Categorical):
                    raise ValueError(
                        "Classes have no interval. Use class_probs, or noiseless=True."
                    )
                draws.append(given.sample().movedim(0, -1))
            y = torch.cat(draws, -1).contiguous()
            ends.append(torch.stack([y.kthvalue(i).values for i in (rank + 1, count - rank)]))
    lower, upper = (owner.restore(end, noiseless=False) for end in torch.cat(ends, -1))
    return lower, upper
