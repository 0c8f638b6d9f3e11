"""The joint posterior mean of the random intercepts and the GP, at learned variances.

With Z the rows' ids, Λ the intercepts' prior precision and C the covariance of the targets under
the GP, the intercepts solve ``(ZᵀC⁻¹Z + Λ) a = ZᵀC⁻¹y``. Conjugate gradients need only products
with C⁻¹, so the cost is linear in rows and in ids. The GP is then fitted to ``y − Z a``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.categories import CODES
from ..data.intercepts import Intercepts
from ..numerics.row_sites import Conditioned, Sites
from ..runtime.threads import scipy_on_one_thread
from .blocks import TrainingRows
from .candidate import Candidate
from .trial import problem_of


def with_intercepts(candidate: Candidate, data: TrainingRows) -> Candidate:
    """With the intercepts that suit the Gaussian noise, or the sites as they stand."""
    prior, sites = candidate.id_variances, candidate.sites
    assert prior is not None
    if sites is None:
        assert candidate.noise is not None
        precision = (1 / candidate.noise).expand(len(data))
        sites = Sites(precision, precision * data.targets(slice(None)))
    shape, precision = sites.shift.shape[:-1], sites.precision
    q = Conditioned(problem_of(candidate, data).block_prior(shape), sites.as_matrices())
    keys, spots = data.ids.unique(return_inverse=True)
    shrinkage = 1 / prior[keys // CODES]

    def by_id(x: Tensor) -> Tensor:
        """Sum values of shape ``(..., J or 1, N)``."""
        x = x.expand(*shape, *spots.shape).flatten(-2)
        return x.new_zeros(*shape, len(keys)).index_add_(-1, spots.flatten(), x)

    def times_precision(a: Tensor) -> Tensor:
        weighted = precision * a[..., spots].sum(-2)
        left = weighted - precision * q.times(weighted[..., None, None])[..., 0, 0]
        return by_id(left[..., None, :]) + shrinkage * a

    noise = 1 / (precision - precision.square() * q.cov[..., 0, 0]).clamp(min=1e-12)[..., None, :]
    var = 1 / (by_id(1 / noise) + shrinkage)
    old = candidate.scaling.intercepts
    loc = torch.zeros_like(var) if old is None else old.loc
    slope = by_id(q.sites.slope(q.loc)[..., None, :, 0, 0]) - shrinkage * loc
    loc = loc + _conjugate_gradients(times_precision, slope, var)
    others = var[..., spots].sum(-2, keepdim=True) - var[..., spots]
    var = 1 / (by_id(1 / (noise + others)) + shrinkage)
    data.progress.step()
    found = Intercepts(data.id_columns, prior, keys, loc, var)
    return replace(candidate, scaling=candidate.scaling.with_intercepts(found))


@scipy_on_one_thread()
def _conjugate_gradients(times: Callable[[Tensor], Tensor], right: Tensor, var: Tensor) -> Tensor:
    """Solve ``A x = right`` to a thousandth of a standard deviation; ``var`` is near 1 / diag A."""
    from scipy.sparse.linalg import LinearOperator, cg

    spread, size = var.sqrt(), right.numel()

    def whitened(z: np.ndarray) -> np.ndarray:
        return (spread * times(spread * right.new_tensor(z).view_as(right))).cpu().numpy().ravel()

    A = LinearOperator((size, size), whitened, dtype=float)
    z, _ = cg(A, (spread * right).cpu().numpy().ravel(), atol=1e-3 * size**0.5, maxiter=200)
    return spread * right.new_tensor(z).view_as(right)
