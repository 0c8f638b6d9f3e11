"""How much each of the user's columns moves a prediction."""

import torch
from torch import Tensor

from ..data.scaling import Scaling
from ..geometry.neighbors import metric_of
from ..geometry.partition import random_rows
from .latent import LatentPosterior


@torch.no_grad()
def column_influences(
    posterior: LatentPosterior, X: Tensor, num_rows: int = 96, max_columns: int = 40
) -> dict[int, float]:
    """Permutation importance: the spread of f when one column is shuffled, over its whole spread.

    :param X: The training inputs, encoded, of which ``num_rows`` are used.
    :param max_columns: Among more columns, only those with the shortest lengthscales are tried.
    :returns: By the number of the column, the largest first.
    """
    width, scaling = X[0].numel(), posterior.scaling
    spans, metric = scaling.spans(width), metric_of(posterior.kernel, Scaling(), width)
    weights = [
        2.0 if x in scaling.intercept_spans() else metric[slice(*x)].max().item() for x in spans
    ]
    columns = sorted(range(len(spans)), key=lambda i: -weights[i])[:max_columns]
    rows = random_rows(len(X), num_rows, torch.Generator().manual_seed(0)).to(X.device)
    sample = X.detach()[rows].reshape(len(rows), width)
    trials = sample.repeat(len(columns) + 1, 1, 1)
    for trial, column in zip(trials, columns, strict=False):
        trial[:, slice(*spans[column])] = sample.roll(1, 0)[:, slice(*spans[column])]
    f = posterior.latent_mean(trials.view(-1, *X.shape[1:])).view(-1, *trials.shape[:2])
    whole = 2 * f[:, -1].var(-1, correction=0).sum().clamp(min=1e-300)
    shares = ((f[:, :-1] - f[:, -1:]).square().mean(-1).sum(0) / whole).sqrt().tolist()
    return dict(sorted(zip(columns, shares, strict=True), key=lambda item: -item[1]))
