"""Finds the few columns that matter among many, before any kernel has been fitted.

A wiggly function of four inputs out of thirty looks like noise to a kernel that weighs all thirty
alike, so its gradient points nowhere. Cutting a column, or a pair or triple of columns, into cells
and comparing the cells' mean targets needs no kernel, and costs one pass per candidate.
"""

import math
from itertools import combinations, islice

import torch
from torch import Tensor

from ..runtime.settings import chunk_rows

_MIN_ROWS_PER_CELL = 10
#: The most bins that each column is cut into, by the number of columns that are tested together.
_MAX_BINS = {1: 24, 2: 8, 3: 4}
#: For each size of group, the number of groups that are tested times the number of rows.
_MAX_WORK = 4 * 10**7


@torch.no_grad()
def relevant_columns(X: Tensor, y: Tensor) -> Tensor:
    """Find the columns that clearly affect the targets, alone or in pairs or triples.

    :param X: Shape ``(n, D)``.
    :param y: Shape ``(outputs, n)``.
    :returns: A mask of shape ``(D,)``, on the CPU.
    """
    X, y = X.cpu(), y.cpu()
    rows, width = X.shape
    columns = X.mT.contiguous()
    quantile = torch.searchsorted(columns.sort().values, columns) / rows
    residual = y - y.mean(-1, keepdim=True)
    found = torch.zeros(width, dtype=torch.bool, device="cpu")
    for size, most in _MAX_BINS.items():
        cuts = min(int((rows / _MIN_ROWS_PER_CELL) ** (1 / size)), most)
        if cuts < 2 or size > width or (size == 3 and found.any()):
            break
        bins = (quantile * cuts).long()
        every = islice(combinations(range(width), size), max(_MAX_WORK // rows, 1))
        groups = torch.tensor(list(every), device="cpu")
        scores = _z_scores(bins, cuts, groups, residual)
        # The largest of this many standard normal scores stays below the threshold.
        threshold = math.sqrt(2 * math.log(100 * len(groups))) + 0.5
        # Take groups strongest first, each time removing what they explain, so that an idle
        # column gains nothing from sharing a group with one that matters.
        for index in scores.argsort(descending=True)[: 4 * width].tolist():
            if scores[index] < threshold:
                break
            group = groups[index : index + 1]
            if _z_scores(bins, cuts, group, residual)[0] > threshold:
                found[group[0]] = True
                cell = _cells(bins, cuts, group)
                residual = residual - _cell_means(cell, cuts**size, residual)[0][:, cell[0]]
    return found


def _cells(bins: Tensor, cuts: int, groups: Tensor) -> Tensor:
    """Each row's cell for each group, numbered across groups. Shape ``(groups, n)``."""
    cell = torch.arange(len(groups), device="cpu")[:, None]
    for column in groups.unbind(1):
        cell = cell * cuts + bins[column]
    return cell


def _cell_means(cell: Tensor, count: int, y: Tensor) -> tuple[Tensor, Tensor]:
    """The mean target in each cell, shape ``(outputs, cells)``, and each cell's row count."""
    total, flat = len(cell) * count, cell.flatten()
    sizes = flat.bincount(minlength=total)
    sums = [flat.bincount(row.repeat(len(cell)), minlength=total) for row in y]
    return torch.stack(sums) / sizes.clamp(min=1), sizes


def _z_scores(bins: Tensor, cuts: int, groups: Tensor, y: Tensor) -> Tensor:
    """For each group, the χ² test that its cells' means differ, as a standard normal score."""
    count, scores = cuts ** groups.size(1), []
    variance = y.square().mean(-1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    for part in groups.split(chunk_rows(y.size(-1), y.device)):
        means, sizes = _cell_means(_cells(bins, cuts, part), count, y)
        chi_square = (means.square() * sizes / variance).sum(0).view(-1, count).sum(1)
        freedom = len(y) * ((sizes.view(-1, count) > 0).sum(1) - 1).clamp(min=1)
        # The cube root of a chi-square variable is nearly normal (Wilson and Hilferty, 1931).
        spread = 2 / (9 * freedom)
        scores.append(((chi_square / freedom).pow(1 / 3) - 1 + spread) / spread.sqrt())
    return torch.cat(scores)
