"""Random intercepts: an independent Gaussian shift of f for each level of a column of ids."""

from typing import NamedTuple

import torch
from torch import Tensor

from .categories import CODES
from .encoding import UNSEEN_CODE_SCALE


class Intercepts(NamedTuple):
    """The posterior of K standardised intercepts in J columns. An unseen id has the prior."""

    columns: Tensor  #: (J, 2), where each column begins and ends among the encoded inputs
    prior: Tensor  #: (J,), the variance of its intercepts
    keys: Tensor  #: (K,), sorted; see :func:`keys_of`
    loc: Tensor  #: (..., K)
    var: Tensor  #: (..., K)

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances for encoded inputs, each of shape ``(..., J, n)``."""
        return self.of(keys_of(self.columns, X))

    def of(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances for keys of shape ``(J, n)``, each of shape ``(..., J, n)``."""
        spots = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        known = self.keys[spots] == keys
        var = self.var[..., spots].where(known, self.prior[keys // CODES])
        return self.loc[..., spots] * known, var

    def covariance(self, X: Tensor) -> Tensor:
        """The covariance of the rows' summed intercepts, shape ``(..., n, n)``."""
        keys = keys_of(self.columns, X)
        return (self.of(keys)[1][..., None] * (keys[..., None] == keys[:, None])).sum(-3)

    def given(self, X: Tensor, error: Tensor, noise: Tensor) -> "Intercepts":
        """The posterior after further rows, updated one column at a time.

        :param error: Their targets less the predicted means, shape ``(n,)``.
        :param noise: The variance of that error, apart from the intercepts.
        """
        seen = keys_of(self.columns, X)
        keys = torch.cat([self.keys, seen.flatten()]).unique()
        (loc, var), spots = self.of(keys), torch.searchsorted(keys, seen)
        for column in spots:
            weight = 1 / (noise + var[spots].sum(0) - var[column])
            var = 1 / (1 / var).index_add(0, column, weight)
            shift = var * torch.zeros_like(loc).index_add(0, column, weight * error)
            loc, error = loc + shift, error - shift[column]
        return self._replace(keys=keys, loc=loc, var=var)


def keys_of(columns: Tensor, X: Tensor) -> Tensor:
    """A unique integer for each row's id in each column, shape ``(J, n)``."""
    flat, keys = X.detach().reshape(len(X), X.shape[1:].numel()), []
    for index, (start, stop) in enumerate(columns.tolist()):
        code = flat[:, start]
        if stop - start > 1:
            top, level = flat[:, start:stop].max(1)
            code = level.to(code).where(top > 0.5, code / UNSEEN_CODE_SCALE)
        keys.append(code.round().long().clamp(0, CODES - 1) + index * CODES)
    return torch.stack(keys)
