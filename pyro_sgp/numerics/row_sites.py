"""A Gaussian prior times one Gaussian site on each row.

A row has d latent values f, and its site is ``exp(νᵀf − ½ fᵀΛf)``. Within a block of rows the prior
is ``f = mean + a v + L ε``, where v is shared by all blocks and ε is the block's own. Both are
standard normal. With ``H = L (I + LᵀΛL)^-ᵀᐟ²`` and ν taken about the mean::

    f | v ~ N(mean + H Hᵀν + e v, H Hᵀ)        e = a − H HᵀΛa

and the block adds ``aᵀΛe`` to the precision of v, and ``eᵀν`` to its shift. Λ is never inverted, so
it may be singular or negative, as long as the product is a distribution.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..runtime.settings import sized_for
from .cholesky import try_cholesky
from .linalg import (
    add_diagonal,
    block_outer,
    block_product,
    diagonal,
    invert_tril,
    lower_product,
    mirror_lower_,
    solve_rows,
    tiles,
    tril_gram,
)
from .whitener import Whitener

#: On a CPU, a pass keeps this many numbers of its blocks for the next, and computes the rest again.
KEPT = 2**23


class Sites(NamedTuple):
    """Natural parameters, of shapes ``(..., N, d, d)`` and ``(..., N, d, 1)``.

    A model stores its sites :meth:`flat`, as two tensors of shape ``(..., N)``.
    """

    precision: Tensor  #: Λ
    shift: Tensor  #: ν

    def flat(self) -> "Sites":
        return Sites(self.precision[..., 0, 0], self.shift[..., 0, 0])

    def as_matrices(self) -> "Sites":
        """The inverse of :meth:`flat`."""
        return Sites(self.precision[..., None, None], self.shift[..., None, None])

    def towards(self, other: "Sites", rate: float) -> "Sites":
        return Sites(self.precision.lerp(other.precision, rate), self.shift.lerp(other.shift, rate))

    def slope(self, f: Tensor) -> Tensor:
        """The gradient of each site's logarithm at ``f``, of shape ``(..., N, d, 1)``."""
        return self.shift - block_product(self.precision, f)

    def log_value(self, f: Tensor) -> Tensor:
        """The logarithm of each site at ``f``, shape ``(..., N)``."""
        return (f * (self.shift + self.slope(f))).sum((-2, -1)) / 2


class Marginals(NamedTuple):
    """Of each row under q, which is all that a rule needs to propose sites."""

    sites: Sites
    loc: Tensor  #: (..., N, d, 1)
    cov: Tensor  #: (..., N, d, d)


class PriorBlocks(NamedTuple):
    """B blocks of b rows each."""

    rows: Tensor  #: (B, b); the number N marks padding
    a: Tensor  #: (B, b · d, m)
    root: Tensor  #: L, (B, b · d, r); lower triangular if it is square
    columns: Tensor | None = None  #: the m entries of v that ``a`` reads, if not all


class BlockPrior(Protocol):
    mean: Tensor  #: broadcasts to (..., N, d, 1)
    size: int  #: of v

    def blocks(self) -> Iterable[PriorBlocks]:
        """All the rows, in the same pieces each time."""


class Improper(ArithmeticError):
    """The sites are so negative that their product with the prior is no distribution."""

    def __init__(self) -> None:
        super().__init__("the sites give no proper distribution")


class _GivenV:
    """Some blocks times their sites, given v."""

    def __init__(self, blocks: PriorBlocks, sites: Sites) -> None:
        self.blocks, self.width = blocks, sites.shift.size(-2)
        self.precision = sites.precision[..., blocks.rows, :, :]
        shift = sites.shift[..., blocks.rows, :, :].flatten(-3, -2)
        tril, self.log_det = _factor(_inner(blocks.root, self.weighted(blocks.root)))
        self.half = solve_rows(tril, blocks.root)  #: H
        self.e = _less_product(blocks.a, self.half, self.weighted(self.half).mT)
        own = self.half.mT @ shift
        self.offset = block_product(self.half, own)
        self._shift = shift
        self.square = own.square().sum()

    def message(self) -> tuple[Tensor, Tensor]:
        """What these blocks add to the precision and the shift of v."""
        e, weighted = self.e.flatten(-3, -2), self.weighted(self.blocks.a).flatten(-3, -2)
        gram = mirror_lower_(lower_product(weighted, e)) if e.dim() == 2 else weighted.mT @ e
        return gram, e.mT @ self._shift.flatten(-3, -2)

    def by_row(self, x: Tensor) -> Tensor:
        return x.unflatten(-2, (-1, self.width))

    def weighted(self, x: Tensor) -> Tensor:
        """``Λ x``, for x of shape ``(..., B, b · d, k)``."""
        return block_product(self.precision, self.by_row(x)).flatten(-3, -2)


class Conditioned:
    """The distribution q that is proportional to the prior times the sites.

    :param power: The paper's Power EP gives the sites only this share of the residual covariance.
        The prior's L is for that share, and the variances and the normaliser are for the whole.
    """

    def __init__(self, prior: BlockPrior, sites: Sites, power: float = 1.0) -> None:
        self.prior, self.sites = prior, sites
        self._centred = _centred(sites, prior.mean)
        batch, size = sites.shift.shape[:-3], prior.size
        gram, shift = (sites.shift.new_zeros(*batch, size, width) for width in (size, 1))
        total, of_blocks, kept = sites.log_value(prior.mean).sum(), gram.new_zeros(()), 0
        self._kept: list[_GivenV] = []
        self._complete = True
        for blocks in prior.blocks():
            given = _GivenV(blocks, self._centred)
            more, pull = given.message()
            if (columns := blocks.columns) is None:
                gram += more
                shift += pull
            else:
                places = (size * columns[:, None] + columns).flatten()
                gram.flatten(-2).index_add_(-1, places, more.flatten(-2))
                shift[..., columns, :] += pull
            total, of_blocks = total + given.square / 2, of_blocks + given.log_det
            kept += given.half.numel() + given.e.numel()
            self._complete = kept <= sized_for(gram.device, KEPT)
            self._kept += [given] * self._complete
        self.v_precision = add_diagonal(gram, 1.0)  #: (..., M, M)
        self._tril, of_v = _factor(gram)
        _check_proper(log_det := of_v + of_blocks / power)
        inverse = invert_tril(self._tril) if size else gram
        self.v_cov = tril_gram(inverse) if size else gram
        whiten = Whitener(self._tril, inverse if size and not batch else None)
        self.v_loc = torch.cholesky_solve(shift, self._tril)  #: (..., M, 1)
        #: The logarithm of the integral of the prior times the sites.
        self.log_normaliser = total + ((shift * self.v_loc).sum() - log_det) / 2

        loc, cov = (torch.empty_like(x) for x in self._centred[::-1])
        for given, v_loc, v_cov in self._pieces():
            e, rows, half = given.e.flatten(-3, -2), given.blocks.rows, given.by_row(given.half)
            loc[..., rows, :, :] = given.by_row(given.offset + (e @ v_loc).view_as(given.offset))
            if given.blocks.columns is None:  # A triangle takes half the work.
                left = right = given.by_row(whiten(e).reshape(given.e.shape))
            else:
                left, right = given.by_row((e @ v_cov).view_as(given.e)), given.by_row(given.e)
            cov[..., rows, :, :] = block_outer(half, half) / power + block_outer(left, right)
        self.loc = loc[..., :-1, :, :] + prior.mean  #: of each row, (..., N, d, 1)
        self.cov = cov[..., :-1, :, :]  #: (..., N, d, d)

    def gradients(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each piece of the prior, the gradients of the log normaliser in a and in L Lᵀ.

        Its gradient in the mean is ``sites.slope(loc)``.
        """
        slopes = _padded(self.sites.slope(self.loc))
        for given, v_loc, v_cov in self._pieces():
            slope = slopes[..., given.blocks.rows, :, :].flatten(-3, -2)
            Y, half = given.weighted(given.e), given.weighted(given.half)
            spread = (Y.flatten(-3, -2) @ v_cov).view_as(Y)
            outer = (spread @ Y.mT).add_(half @ half.mT).addcmul_(slope, slope.mT)
            own = outer.unflatten(-1, (-1, given.width)).unflatten(-3, (-1, given.width))
            own.diagonal(0, -4, -2).sub_(given.precision.movedim(-3, -1))
            by_a = spread.neg_().addcmul_(slope, v_loc.mT[..., None, :, :])
            yield by_a.sum_to_size(given.blocks.a.shape), outer.sum_to_size(outer.shape[-3:]) / 2

    def times(self, x: Tensor) -> Tensor:
        """The covariance of all rows under q times ``x``, of shape ``(..., N, d, 1)``."""
        x, pull = _padded(x), torch.zeros_like(self.v_loc)
        result = torch.empty_like(x)

        def of(given: _GivenV) -> tuple[Tensor, Tensor | slice]:
            columns = given.blocks.columns
            own = x[..., given.blocks.rows, :, :].flatten(-3, -2)
            return own, slice(None) if columns is None else columns

        for given, _, _ in self._pieces():
            own, columns = of(given)
            pull[..., columns, :] += (given.e.mT @ own).sum(-3)
        v = self.v_cov @ pull
        for given, _, _ in self._pieces():
            own, columns = of(given)
            product = given.half @ (given.half.mT @ own) + given.e @ v[..., None, columns, :]
            result[..., given.blocks.rows, :, :] = given.by_row(product)
        return result[..., :-1, :, :]

    def draw_v(self, count: int) -> Tensor:
        """Shape ``(M, count)``."""
        noise = self.v_loc.new_empty(count, self.prior.size).normal_()
        return self.v_loc + solve_rows(self._tril, noise, transpose=True).mT

    def _pieces(self) -> Iterator[tuple[_GivenV, Tensor, Tensor]]:
        """Each piece, with the mean and covariance of the entries of v that it reads."""
        for given in self._kept if self._complete else self._again():
            if (columns := given.blocks.columns) is None:
                yield given, self.v_loc, self.v_cov
            else:
                v_cov = self.v_cov.index_select(-2, columns).index_select(-1, columns)
                yield given, self.v_loc[..., columns, :], v_cov

    def _again(self) -> Iterator[_GivenV]:
        for index, blocks in enumerate(self.prior.blocks()):
            yield self._kept[index] if index < len(self._kept) else _GivenV(blocks, self._centred)


def draw_rows(
    blocks: PriorBlocks, sites: Sites, mean: Tensor, noise: Callable[[Tensor], Tensor]
) -> Tensor:
    """Draws of ``f − mean`` under q, shape ``(B, b, d, K)``, given K draws of v.

    :param blocks: With ``a v`` in place of a.
    :param noise: Gives standard normal values in the shape of its argument.
    """
    _check_proper((given := _GivenV(blocks, _centred(sites, mean))).log_det)
    own = noise(given.half.new_empty(len(given.half), given.half.size(-1), given.e.size(-1)))
    return given.by_row(given.offset + given.e + given.half @ own)


def _centred(sites: Sites, mean: Tensor) -> Sites:
    return Sites(_padded(sites.precision), _padded(sites.slope(mean)))


def _padded(x: Tensor) -> Tensor:
    """With a further row of zeros, which is the site of the padding."""
    return torch.nn.functional.pad(x, (0, 0, 0, 0, 0, 1))


def _inner(root: Tensor, weighted: Tensor) -> Tensor:
    """The lower triangle of ``LᵀΛL``. Skipping the zeros of a large L saves most of the work."""
    if root.size(-1) != root.size(-2) or len(spans := tiles(root)) == 1:
        return root.mT @ weighted
    total = torch.zeros_like(weighted)
    for start, stop in spans:
        part = root[..., start:, start:stop].mT @ weighted[..., start:, :stop]
        total[..., start:stop, :stop] = part
    return total


def _less_product(a: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``a − left right a``, in the order that takes less work."""
    (size, rank), width = left.shape[-2:], a.size(-1)
    if size * (rank + width) < 2 * rank * width:
        return block_product(add_diagonal(-block_product(right.mT, left.mT), 1.0).mT, a)
    return a - block_product(left, right @ a)


def _factor(excess: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors of ``I + excess``, and their log determinant: NaN if any has failed."""
    shifted = add_diagonal(excess, 1.0)
    tril, failed = (shifted.sqrt(), shifted <= 0) if excess.size(-1) == 1 else try_cholesky(shifted)
    return tril, 2 * diagonal(tril).log().sum().masked_fill(failed.any(), torch.nan)


def _check_proper(log_det: Tensor) -> None:
    if not log_det.isfinite():
        raise Improper
