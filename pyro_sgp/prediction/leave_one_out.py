"""Predicts each training row from all the others, at fixed parameters and without refitting.

Leaving row n out changes q(u) = N(μ, S) by a term of rank one. With the row's :class:`Influence`,
and any weights e on whitened u::

    eᵀμ₋ₙ = eᵀμ − (eᵀSz) (s − zᵀμ) / (c − zᵀSz)        eᵀS₋ₙe = eᵀSe + (eᵀSz)² / (c − zᵀSz)

A local posterior also leaves the row out of its neighbours. Under EP, y and V come from the sites.

A learned q(u) may fall short of the best one. Its predictions then get only a share of the two
corrections above: the share of the best mean that its mean has reached.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..collapsed.influence import Influence
from ..runtime.devices import precise
from .posterior import Moments, Posterior

#: Like :meth:`Posterior.score`: from f's moments, the targets and their n rows to ``(..., n)``.
Score = Callable[[Posterior, Tensor, Tensor, Tensor, Tensor], Sequence[Tensor]]


class LeaveOneOut(NamedTuple):
    """What ``model.loo()`` returns. Each field has the shape of ``y``, and is in its units."""

    loc: Tensor  #: the mean of each target, given all other rows
    var: Tensor  #: its variance, noise included
    log_predictive: Tensor  #: the log density of the target


def leave_one_out(
    posterior: Posterior,
    X: Tensor,
    y: Tensor,
    parts: Iterator[Influence],
    predict: Callable[[Posterior, Tensor, Influence], Moments],
    score: Score,
) -> tuple[Tensor, list[Tensor]]:
    """The rows of ``parts`` in increasing order, and what ``score`` makes of their predictions."""
    rows, results = [], []
    for influence in parts:
        moments = predict(posterior, X, influence)
        rows.append(influence.rows)
        results.append(score(posterior, *moments, y[..., influence.rows], influence.rows))
    ordered, order = torch.cat(rows).sort()
    return ordered, [torch.cat(x, -1)[..., order] for x in zip(*results, strict=True)]


def held_out_moments(
    posterior: Posterior, X: Tensor, influence: Influence, actual: Posterior | None = None
) -> Moments:
    """The standardised mean and variance of f at each row, had the posterior not seen that row.

    :param X: All training inputs, in the user's units.
    :param actual: The model's learned q(u), if that is not the best one, which ``posterior`` holds.
    """
    X, loc, root = X[influence.rows], precise(posterior.loc), precise(posterior.root)
    precision, surprise = influence.left_out(posterior.loc, posterior.root)
    parts = [part for _, part in posterior.weights(X, influence.rows)]
    e = torch.cat([part.e for part in parts], -2)
    mean = torch.cat([part.through_rows(posterior.rows.residual) for part in parts], -1)
    var = torch.cat([part.unexplained for part in parts], -1)
    spread = e @ root
    overlap = (spread * (influence.z @ root)).sum(-1)  # eᵀSz
    gain = overlap / precision
    if actual is not None:
        best, loc = (torch.linalg.solve(root, x[..., None]) for x in (loc, precise(actual.loc)))
        share = (best * loc).sum(-2) / best.square().sum(-2)
        gain = gain * share.nan_to_num(1.0).clamp(0, 1)
        loc, spread = precise(actual.loc), e @ precise(actual.root)
    mean = mean + (e * loc[..., None, :]).sum(-1) - gain * surprise
    var = var + spread.square().sum(-1) + gain * overlap
    return _with_mean(posterior, X, mean, var.expand_as(mean), precision, surprise)


def cavities(posterior: Posterior, X: Tensor, influence: Influence) -> Moments:
    """The same under block EP, where they are the moments of the row's cavity."""
    assert posterior.sites is not None
    precision, surprise = influence.left_out(posterior.loc, posterior.root)
    site_loc, site_var = (part[..., influence.rows] for part in posterior.sites)
    loc, var = site_loc - surprise / precision, (1 / precision - site_var).clamp(min=0)
    return _with_mean(posterior, X[influence.rows], loc, var, precision, surprise)


def _with_mean(
    posterior: Posterior, X: Tensor, loc: Tensor, var: Tensor, precision: Tensor, surprise: Tensor
) -> Moments:
    """Add the prior mean, and leave each row out of its random intercepts too."""
    if (intercepts := posterior.scaling.intercepts) is not None:
        each = intercepts.at(X)[1]  # The variance of each of the row's intercepts.
        # An intercept saw the row through the noise and through the other intercepts.
        gained = 1 / (1 / precision[..., None, :] + each.sum(-2, keepdim=True) - each)
        without = (1 / (1 / each - gained).maximum(1 / intercepts.prior[:, None])).sum(-2)
        loc, var = loc - without * surprise, var + without
    return posterior.add_mean(loc, X), var
