"""Adds rows to a posterior with Gaussian noise, at fixed parameters.

Rows enter q(u) through ``y ~ N(a v, V)``, where v is whitened u, and V is the noise plus, for
Power EP, a multiple of the blocks of the residual covariance.
"""

import torch
from torch import Tensor

from ..data.scaling import Scaling
from ..geometry.metric import metric_of
from ..geometry.partition import Partition
from ..geometry.spatial import spatial_partition
from ..numerics.cholesky import UnitFactor, cholesky
from ..numerics.linalg import add_diagonal, block_product, solve_rows
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows
from ..runtime.snapshot import snapshot
from .latent import LatentPosterior
from .weights import Rows

#: An exact GP stays exact up to this many rows, and then gets blocks and neighbours of this size.
MOST_EXACT_ROWS, _LOCAL_ROWS = 6144, 128


def changes_from(posterior: LatentPosterior, new: Rows) -> dict[str, object]:
    """The constructor arguments that differ once the posterior has seen the ``new`` rows."""
    loc, root, size = precise(posterior.loc), precise(posterior.root), posterior.block_size
    changes: dict[str, object] = {}
    if neighbors := posterior.neighbors:
        old = posterior.rows
        whole = _append(old, new)
        if min(size, neighbors) >= len(old.x) and size > 1:
            size = neighbors = len(whole.x) if len(whole.x) <= MOST_EXACT_ROWS else _LOCAL_ROWS
        count = min(neighbors, len(whole.x))
        check_limit("max_block_size", count, "A neighbourhood", "Use fewer neighbors")
        changes = {**_holding(posterior, whole), "block_size": size, "neighbors": neighbors}
        if size > 1:  # New rows belong in the blocks of old ones, so start again from the prior.
            new, loc, root = whole, torch.zeros_like(loc), torch.eye(loc.size(-1)).to(loc)
    changes["loc"], changes["root"] = _condition(posterior, loc, root, size, new)
    return changes


def _append(old: Rows, new: Rows) -> Rows:
    batch = torch.broadcast_shapes(old.noise.shape[:-1], new.noise.shape[:-1])
    return Rows(
        torch.cat([precise(old.x), new.x]),
        torch.cat([precise(old.residual), new.residual], -1),
        torch.cat([old.noise.expand(*batch, -1), new.noise.expand(*batch, -1)], -1),
    )


def _holding(posterior: LatentPosterior, rows: Rows) -> dict[str, object]:
    """The arguments that hold these rows. Noise that differs between them is held as sites."""
    held: dict[str, object] = {"X": rows.x, "residual": rows.residual}
    if (rows.noise != rows.noise[..., :1]).any() or posterior.sites is not None:
        held |= {"site_loc": rows.residual, "site_var": rows.noise}
    elif posterior.noise.size(-1) > 1:
        held["likelihood"] = likelihood = snapshot(posterior.likelihood)
        assert likelihood is not None
        likelihood.variance = rows.noise[..., :1]
    return held


def _condition(
    posterior: LatentPosterior, loc: Tensor, root: Tensor, size: int, rows: Rows
) -> tuple[Tensor, Tensor]:
    """Condition ``N(loc, root rootᵀ)`` on standardised rows, in blocks of ``size``."""
    x, residual, noise = rows
    conditional, inflation = posterior.conditional(x), posterior._buffers.get("inflation")
    partition = Partition.contiguous(len(x), 1)
    if size > 1:
        partition = spatial_partition(x, size, metric_of(posterior.kernel, Scaling(), x[0].numel()))
    gram, pull = x.new_zeros(()), x.new_zeros(())
    for span in partition.spans(chunk_rows(max(loc.size(-1), partition.largest), x.device)):
        a, weight = conditional.project(x[span.rows]), noise[..., span.rows, None].rsqrt()
        scaled = [a * weight, (residual[..., span.rows] - loc @ a.mT)[..., None] * weight]
        if inflation is not None:
            w = weight.unflatten(-2, (-1, span.size))
            D = conditional.residual_blocks(x[span.rows], a, span.size)
            factor = UnitFactor(inflation * w * (D.relu() if span.size == 1 else D) * w.mT)
            blocks = (part.unflatten(-2, (-1, span.size)) for part in scaled)
            scaled = [block_product(factor.inverse_tril, part).flatten(-3, -2) for part in blocks]
        z = scaled[0] @ root
        gram, pull = gram + z.mT @ z, pull + z.mT @ scaled[1]
    tril = cholesky(add_diagonal(gram, 1.0), "the posterior precision of u")
    root = solve_rows(tril, root.expand_as(tril))
    return loc + (solve_rows(tril, pull.mT) @ root.mT)[..., 0, :], root
