"""The sums of the pass over the data by plain autograd, for problems that are tiny.

There the time goes into dispatching operations, of which the streaming pass has more.
"""

import torch
from torch import Tensor

from ..numerics.linalg import TINY, block_outer, solve_rows
from .chunks import PassInputs, checked_terms


def is_tiny(inputs: PassInputs) -> bool:
    width = max(len(inputs.Xu), inputs.partition.largest)
    small = len(inputs.X) * width <= TINY and len(inputs.X) <= inputs.rows_at_once
    return small and not inputs.approx.inflates and inputs.tril.dtype == torch.float64


def direct_sums(inputs: PassInputs) -> tuple[Tensor, ...]:
    """``aᵀa``, ``rᵀa``, ``rᵀr``, a log determinant of zero, and the approximation's summaries."""
    x = inputs.scaling.inputs(inputs.X, torch.float64)
    r = inputs.scaling.targets(inputs.y, torch.float64)
    a, weight = solve_rows(inputs.tril, inputs.covariance.matrix(x, inputs.Xu)), inputs.weight
    r = r if inputs.mean is None else r - inputs.mean
    if weight is not None:
        a, r = a * weight[:, None], r * weight
    r, approx = r.reshape(-1, len(x)), inputs.approx
    summaries: dict[int, Tensor] = {}
    for span in inputs.partition.spans():
        whole = isinstance(span.rows, slice) and span.rows == slice(0, len(x))
        rows, own = (x, a) if whole else (x[span.rows], a[span.rows])
        prior = inputs.covariance.blocks(rows, span.size) * inputs.gain
        if weight is not None:
            w = weight[span.rows].view(-1, span.size, 1)
            prior = prior * (w * w.mT)
        if approx.needs_blocks:
            stacked = own.unflatten(0, (-1, span.size))
            summary = checked_terms(prior - block_outer(stacked, stacked), inputs, span).summary
        else:
            summary = prior.sum()[None]
        known = summaries.get(len(summary))
        summaries[len(summary)] = summary if known is None else known + summary
    return a.mT @ a, r @ a, r.square().sum(-1), r.new_zeros(()), *summaries.values()
