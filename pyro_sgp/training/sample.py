"""A random sample of the training rows, and whether a model explains it better than a constant."""

import math
from typing import NamedTuple

import torch
from pyro.contrib.gp.likelihoods import Binary, MultiClass
from torch import Tensor

from ..geometry.partition import random_rows
from ..likelihoods.integrators import integrator_of
from ..likelihoods.level import constant_log_density, log_density
from ..models.with_data import GPWithData
from ..runtime.devices import has_values, precise

#: Enough rows to choose a start on.
SAMPLED_ROWS = 8192


class RowSample(NamedTuple):
    """Up to about ``SAMPLED_ROWS`` training rows in random order, the same on every rank."""

    X: Tensor  #: (n, ...), in the user's units
    y: Tensor  #: (..., n), in the user's units
    noise: Tensor | None  #: (..., n), if each row has its own known noise variance
    total: int  #: the number of rows that were sampled from

    def first(self, count: int) -> "RowSample":
        noise = None if self.noise is None else self.noise[..., :count]
        return RowSample(self.X[:count], self.y[..., :count], noise, self.total)

    def standardised(self, gp: GPWithData) -> tuple[Tensor, Tensor]:
        """Inputs and targets in the units of the model's parameters."""
        dtype = torch.float64
        return gp.scaling.inputs(self.X, dtype), gp.scaling.targets(self.y, dtype)


def sample_of(gp: GPWithData) -> RowSample | None:
    """Sample a model's rows with a fixed seed; ``None`` if it has no fixed inputs or no targets."""
    X, ranks = gp.fixed_inputs(), gp.ranks
    if X is None or gp.y is None or not has_values(X):
        return None
    generator, total = torch.Generator().manual_seed(0), sum(ranks.gather(len(X)))
    wanted = -(-min(SAMPLED_ROWS, total) * len(X) // total)
    rows = random_rows(len(X), wanted, generator)
    rows, noise = rows.to(X.device), gp.per_point_noise()
    parts = [X[rows].movedim(0, -1), gp.y.detach()[..., rows]]
    parts += [] if noise is None else [noise.detach()[..., rows].exp()]
    if ranks.size > 1:
        shares = zip(*ranks.gather([x.cpu() for x in parts]), strict=True)
        parts = [torch.cat(share, -1) for share in shares]
        order = torch.randperm(parts[0].size(-1), generator=generator, device="cpu")
        parts = [x[..., order].to(X.device) for x in parts]
    return RowSample(parts[0].movedim(-1, 0), parts[1], None if noise is None else parts[2], total)


#: The rows on which predictions are checked.
_CHECKED_ROWS = 2048
#: The share of the targets' variance to explain; for other likelihoods, twice the nats per row.
_LEAST_EXPLAINED = 0.02
#: The nats by which the objective must beat that of a constant.
_LEAST_EVIDENCE = 2.0


def explains_nothing(gp: GPWithData, sample: RowSample, loss: float | None) -> bool:
    """Whether a fitted model is no better than a constant.

    :param loss: The loss at which a collapsed model converged, if it did. It exposes a kernel that
        reproduces each training target from that row alone, which is noise by another name.
    """
    if loss is not None and not gp.prior_sites() and _gains_nothing(gp, loss):
        return True
    # Power EP with blocks models fine detail within them, which global predictions do not show.
    local = gp.resolved_approx.inflates and gp.block_state.has_blocks
    return not local and predicts_nothing(gp, sample)


@torch.no_grad()
def predicts_nothing(gp: GPWithData, sample: RowSample) -> bool:
    """Whether, on its own training rows, the model is about as wrong as the best constant."""
    sample = sample.first(_CHECKED_ROWS)
    _, y = sample.standardised(gp)
    with gp.at_centre():
        posterior = gp.live_posterior()
        loc = precise(posterior.latent_marginals(sample.X)[0])
        integrator = integrator_of(posterior.likelihood, gp.scaling.f_scale)
        if integrator.location_scale:
            # Absolute errors too, since outliers may hold nearly all of the variance.
            errors, centred = y - loc, y - y.mean(-1, keepdim=True)
            spread = (y - y.median(-1, keepdim=True).values).abs()
            return not (
                errors.square().sum() < (1 - _LEAST_EXPLAINED) * centred.square().sum()
                or errors.abs().sum() < (1 - _LEAST_EXPLAINED) * spread.sum()
            )
        constant = constant_log_density(integrator, y, loc.shape[:-1])
        fitted = log_density(integrator, loc[None], y).mean().item()
        if isinstance(getattr(gp, "likelihood", None), Binary | MultiClass):
            # A large mean of f may be tempered by a large variance.
            fitted = max(fitted, posterior.log_predictive(sample.X, sample.y).mean().item())
    # With a rare class a constant already scores well, so ask for a smaller gain.
    at_stake = min(abs(constant), 1.0) if y.nan_to_num().frac().eq(0).all() else 1.0
    return not fitted - constant > _LEAST_EXPLAINED / 2 * at_stake


def _gains_nothing(gp: GPWithData, loss: float) -> bool:
    """Whether a collapsed model's objective is no better than that of noise about a constant."""
    y, rows = precise(gp.y.detach()), gp.y.size(-1)
    count, total = gp.ranks.sum([y.new_tensor(rows), y.sum(-1)])
    (squares,) = gp.ranks.sum([(y - (total / count)[..., None]).square().sum(-1)])
    if not squares.min() > 0:
        return not squares.max() > 0
    constant = -(count / 2 * ((math.tau * squares / count).log() + 1)).sum().item()
    return -loss - constant < _LEAST_EVIDENCE
