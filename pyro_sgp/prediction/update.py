"""Adds rows to a posterior with Gaussian noise, at fixed parameters.

Rows enter q(u) through ``y ~ N(a v, V)``, where v is whitened u, and V is the noise plus, for
Power EP, a multiple of the blocks of the residual covariance.
"""

import torch
from torch import Tensor

from ..data.inputs import Data
from ..data.scaling import Scaling
from ..geometry.metric import metric_of
from ..geometry.partition import Partition
from ..geometry.spatial import spatial_partition
from ..likelihoods.integrators import is_gaussian
from ..numerics.cholesky import UnitFactor, cholesky
from ..numerics.linalg import add_diagonal, block_product, solve_rows
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows
from ..runtime.snapshot import snapshot
from .by_block import BlockPosterior
from .local import LocalPosterior, centred_targets
from .posterior import Posterior

#: An exact GP stays exact up to this many rows, and then gets blocks and neighbours of this size.
MOST_EXACT_ROWS, _LOCAL_ROWS = 6144, 128


@torch.no_grad()
def updated(posterior: Posterior, Xnew: Data, ynew: Data, noise: Data | None) -> Posterior:
    """See :meth:`Posterior.update`."""
    if not is_gaussian(posterior.likelihood) or isinstance(posterior, BlockPosterior):
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is for "
            f"{type(posterior.likelihood).__name__} or from draws of f. Fit again to all rows."
        )
    X, outputs = posterior.read_inputs(Xnew), posterior.loc.shape[:-1]
    y = posterior.read_targets(ynew, len(X), outputs)
    parts = snapshot(posterior).constructor_arguments()
    if not len(X):
        return type(posterior)(**parts)
    variance = posterior.integrator(len(X), noise).noise
    assert variance is not None
    variance = torch.atleast_1d(precise(variance))
    rows = [
        posterior.standardise(X),
        centred_targets(posterior, X, y),
        variance.expand(*variance.shape[:-1], len(X)),
    ]
    loc, root, size = precise(posterior.loc), precise(posterior.root), posterior.block_size
    if isinstance(posterior, LocalPosterior):
        whole = _append(posterior, *rows)
        parts |= {"X": whole[0], "residual": whole[1]}
        if (whole[2] != posterior.training_noise[..., :1]).any() or posterior.sites is not None:
            parts |= {"site_loc": whole[1], "site_var": whole[2]}
        elif posterior.likelihood.variance.shape[-1:] not in ((), (1,)):  # type: ignore[union-attr]
            parts["likelihood"].variance = whole[2][..., :1]
        if min(size, posterior.neighbors) >= len(posterior.X) and size > 1:
            size = len(whole[0]) if len(whole[0]) <= MOST_EXACT_ROWS else _LOCAL_ROWS
            parts |= {"block_size": size, "neighbors": size}
        count = min(parts["neighbors"], len(whole[0]))
        check_limit("max_block_size", count, "A neighbourhood", "Use fewer neighbors")
        if size > 1:  # New rows belong in the blocks of old ones, so start again from the prior.
            rows, loc, root = whole, torch.zeros_like(loc), torch.eye(loc.size(-1)).to(loc)
    parts["loc"], parts["root"] = _condition(posterior, loc, root, size, *rows)
    return type(posterior)(**parts)


def _append(posterior: LocalPosterior, x: Tensor, residual: Tensor, noise: Tensor) -> list[Tensor]:
    old = posterior.training_noise
    batch = torch.broadcast_shapes(old.shape[:-1], noise.shape[:-1])
    return [
        torch.cat([precise(posterior.X), x]),
        torch.cat([precise(posterior.residual), residual], -1),
        torch.cat([old.expand(*batch, -1), noise.expand(*batch, -1)], -1),
    ]


def _condition(
    posterior: Posterior,
    loc: Tensor,
    root: Tensor,
    size: int,
    x: Tensor,
    residual: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """Condition ``N(loc, root rootᵀ)`` on standardised rows, in blocks of ``size``."""
    conditional, inflation = posterior.conditional(x), posterior._buffers.get("inflation")
    partition = Partition.contiguous(len(x), 1)
    if size > 1:
        partition = spatial_partition(x, size, metric_of(posterior.kernel, Scaling(), x[0].numel()))
    gram, pull = x.new_zeros(()), x.new_zeros(())
    for span in partition.spans(chunk_rows(max(loc.size(-1), partition.largest), x.device)):
        a, weight = conditional.project(x[span.rows]), noise[..., span.rows, None].rsqrt()
        scaled = [a * weight, (residual[..., span.rows] - loc @ a.mT)[..., None] * weight]
        if inflation is not None:
            w, D = (
                weight.unflatten(-2, (-1, span.size)),
                conditional.residual_blocks(x[span.rows], a, span.size),
            )
            inverse = UnitFactor(
                inflation * w * (D.relu() if span.size == 1 else D) * w.mT
            ).inverse_tril
            blocks = (part.unflatten(-2, (-1, span.size)) for part in scaled)
            scaled = [block_product(inverse, part).flatten(-3, -2) for part in blocks]
        z = scaled[0] @ root
        gram, pull = gram + z.mT @ z, pull + z.mT @ scaled[1]
    tril = cholesky(add_diagonal(gram, 1.0), "the posterior precision of u")
    root = solve_rows(tril, root.expand_as(tril))
    return loc + (solve_rows(tril, pull.mT) @ root.mT)[..., 0, :], root
