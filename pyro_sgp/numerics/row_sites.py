"""Conditions a Gaussian prior with independent blocks on one Gaussian site for each row.

A row has d latent values f, and its site is ``exp(νᵀf − ½ fᵀΛf)``. Within a block of rows the prior
is ``f = mean + a v + L ε``, where v is shared by all blocks and each block has an ε. Both are
standard normal. With ``H = L (I + LᵀΛL)^-ᵀᐟ²`` and ν taken about the mean::

    f | v ~ N(mean + H Hᵀν + e v, H Hᵀ)        e = a − H HᵀΛa

and the block adds ``aᵀΛe`` to the precision of v, and ``eᵀν`` to its shift. Λ is never inverted, so
it may be singular or negative, as long as the product is a distribution.

The blocks come in batches of equal size, so that memory does not grow with the number of rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..runtime.devices import noise_like
from ..runtime.notices import WarnOnce
from ..runtime.settings import sized_for
from .cholesky import try_cholesky, without_negative_part
from .linalg import (
    Whitener,
    add_diagonal,
    block_outer,
    block_product,
    diagonal,
    invert_tril,
    lower_product,
    mirror_lower_,
    solve_columns,
    solve_rows,
    tiles,
    tril_gram,
)

#: The most numbers that one pass over the blocks caches for the next, before ``sized_for``.
MAX_CACHED_ENTRIES = 2**23


class Sites(NamedTuple):
    """The natural parameters of sites, of shapes ``(..., N, d, d)`` and ``(..., N, d, 1)``.

    A model stores its sites :meth:`flat`, as two tensors of shape ``(..., N)``.
    """

    precision: Tensor  #: Λ
    shift: Tensor  #: ν

    def flat(self) -> "Sites":
        """For d = 1, the sites with shape ``(..., N)``."""
        return Sites(self.precision[..., 0, 0], self.shift[..., 0, 0])

    def as_matrices(self) -> "Sites":
        """The inverse of :meth:`flat`."""
        return Sites(self.precision[..., None, None], self.shift[..., None, None])

    def concave(self, loc: Tensor) -> "Sites":
        """Drop negative precisions, and keep the slope at ``loc``. The result suits any prior."""
        precision = self.precision.nan_to_num(0, 0, 0)
        if precision.size(-1) == 1:
            precision = precision.relu()
        else:
            precision = without_negative_part(precision, WarnOnce(silent=True))
        return Sites(precision, self.slope(loc) + block_product(precision, loc))

    def towards(self, other: "Sites", rate: Tensor | float) -> "Sites":
        """Take a share ``rate`` of the step to ``other``."""
        return Sites(self.precision.lerp(other.precision, rate), self.shift.lerp(other.shift, rate))

    def slope(self, f: Tensor) -> Tensor:
        """The gradient of each site's logarithm at ``f``, of shape ``(..., N, d, 1)``."""
        return self.shift - block_product(self.precision, f)

    def log_value(self, f: Tensor) -> Tensor:
        """The logarithm of each site at ``f``, shape ``(..., N)``."""
        return (f * (self.shift + self.slope(f))).sum((-2, -1)) / 2


class Marginals(NamedTuple):
    """The mean and covariance of each row under q, and the sites that gave them."""

    sites: Sites
    loc: Tensor  #: (..., N, d, 1)
    cov: Tensor  #: (..., N, d, d)


class PriorBlocks(NamedTuple):
    """A batch of B blocks of the prior, with b rows each."""

    rows: Tensor  #: (B, b); the number N marks padding
    a: Tensor  #: (..., B, b · d, m)
    root: Tensor  #: L, (..., B, b · d, r); lower triangular if it is square
    columns: Tensor | None = None  #: the m entries of v that ``a`` reads, if not all


class BlockPrior(Protocol):
    """A prior of the form in this module's docstring."""

    mean: Tensor  #: broadcasts to (..., N, d, 1)
    size: int  #: of v

    def blocks(self) -> Iterable[PriorBlocks]:
        """All the rows, in the same batches each time."""


class Improper(ArithmeticError):
    """The sites are so negative that their product with the prior is no distribution."""

    def __init__(self) -> None:
        super().__init__("the sites give no proper distribution")


class _GivenV:
    """A batch of blocks times their sites, given v."""

    def __init__(self, blocks: PriorBlocks, sites: Sites) -> None:
        self.blocks, self.width = blocks, sites.shift.size(-2)
        self.precision = sites.precision[..., blocks.rows, :, :]
        self.shift = sites.shift[..., blocks.rows, :, :].flatten(-3, -2)
        tril, log_det = _factor(_inner(blocks.root, self.weighted(blocks.root)))
        self.half = solve_rows(tril, blocks.root)  #: H
        self.e = _less_product(blocks.a, self.half, self.weighted(self.half).mT)
        whitened = self.half.mT @ self.shift
        self.offset = block_product(self.half, whitened)  #: H Hᵀν
        self.square = whitened.square().sum((-3, -2, -1))  #: νᵀH Hᵀν
        self.log_det = log_det.sum(-1)  #: of I + LᵀΛL

    def message(self) -> tuple[Tensor, Tensor]:
        """What these blocks add to the precision and the shift of v."""
        e, weighted = self.e.flatten(-3, -2), self.weighted(self.blocks.a).flatten(-3, -2)
        if _is_one(e):
            gram = mirror_lower_(lower_product(weighted.flatten(0, -2), e.flatten(0, -2)))
        else:
            gram = weighted.mT @ e
        return gram, e.mT @ self.shift.flatten(-3, -2)

    def by_row(self, x: Tensor) -> Tensor:
        """``(..., B, b · d, k)`` as ``(..., B, b, d, k)``."""
        return x.unflatten(-2, (-1, self.width))

    def weighted(self, x: Tensor) -> Tensor:
        """``Λ x``, for x of shape ``(..., B, b · d, k)``."""
        return block_product(self.precision, self.by_row(x)).flatten(-3, -2)


class Conditioned:
    """The distribution q that is proportional to the prior times the sites.

    :param power: The paper's Power EP gives the sites only this share of the residual covariance.
        The prior's L is for that share, and the variances and the normaliser are for the whole.
    :param strict: Whether to raise :class:`Improper`. Otherwise such a member of the batch gets a
        normaliser that is not finite.
    """

    def __init__(
        self, prior: BlockPrior, sites: Sites, power: float = 1.0, strict: bool = True
    ) -> None:
        self.prior, self.sites, self._power = prior, sites, power
        # Taken about the prior mean, and with a further row of zeros for the padding.
        self._centred = Sites(_padded(sites.precision), _padded(sites.slope(prior.mean)))
        self._cache: list[_GivenV] = []
        batch, size = sites.shift.shape[:-3], prior.size
        gram, shift = (sites.shift.new_zeros(*batch, size, width) for width in (size, 1))
        total, blocks_log_det = sites.log_value(prior.mean).sum(-1), gram.new_zeros(())
        self._room = sized_for(gram.device, MAX_CACHED_ENTRIES)
        for blocks in prior.blocks():
            given = _GivenV(blocks, self._centred)
            more_gram, more_shift = given.message()
            if (columns := blocks.columns) is None:
                gram += more_gram
                shift += more_shift
            else:
                entries = (size * columns[:, None] + columns).flatten()
                gram.flatten(-2).index_add_(-1, entries, more_gram.flatten(-2).expand(*batch, -1))
                shift[..., columns, :] += more_shift
            total, blocks_log_det = total + given.square / 2, blocks_log_det + given.log_det
            self._room -= given.half.numel() + given.e.numel()
            if self._room >= 0:
                self._cache.append(given)
        self.v_precision = add_diagonal(gram, 1.0)  #: (..., M, M)
        self._tril, v_log_det = _factor(gram)
        log_det = v_log_det + blocks_log_det / power
        if strict and not log_det.sum().isfinite():
            raise Improper
        self.v_loc = torch.cholesky_solve(shift, self._tril)  #: (..., M, 1)
        #: The logarithm of the integral of the prior times the sites, shape (...).
        self.log_normalisers = total + ((shift * self.v_loc).sum((-2, -1)) - log_det) / 2
        self.log_normaliser = self.log_normalisers.sum()

    @property
    def loc(self) -> Tensor:
        """The mean of each row, shape ``(..., N, d, 1)``."""
        return self._marginals[0]

    @property
    def cov(self) -> Tensor:
        """The covariance of each row, shape ``(..., N, d, d)``."""
        return self._marginals[1]

    @cached_property
    def v_cov(self) -> Tensor:
        """The covariance of v, shape ``(..., M, M)``."""
        return tril_gram(self._inverse).view_as(self._tril) if self.prior.size else self._tril

    @cached_property
    def _inverse(self) -> Tensor:
        return invert_tril(self._tril.flatten(0, -2) if _is_one(self._tril) else self._tril)

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of each row, from a second pass over the blocks."""
        loc, cov = (torch.empty_like(x) for x in self._centred[::-1])
        for given, v_loc, v_cov in self._batches_with_v():
            e, rows, half = given.e.flatten(-3, -2), given.blocks.rows, given.by_row(given.half)
            loc[..., rows, :, :] = given.by_row(given.offset + (e @ v_loc).view_as(given.offset))
            if given.blocks.columns is None and self.prior.size:
                if _is_one(e):  # Skipping the triangle halves the work.
                    whitened = Whitener(self._tril, self._inverse)(e.flatten(0, -2))
                else:
                    whitened = e @ self._inverse.mT
                left = right = given.by_row(whitened.view(given.e.shape))
            else:
                left, right = given.by_row((e @ v_cov).view_as(given.e)), given.by_row(given.e)
            cov[..., rows, :, :] = block_outer(half, half) / self._power + block_outer(left, right)
        return loc[..., :-1, :, :] + self.prior.mean, cov[..., :-1, :, :]

    def root(self) -> "Root":
        """q as a function of standard normal noise."""
        every = list(self._batches())
        parts = [(x.offset, x.e, x.half) for x in every]
        places = Places.of([x.blocks for x in every], self.sites.shift.size(-3))
        return Root(self.prior.mean, self.v_loc, self._tril, parts, places)

    def gradients(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each batch of blocks, the gradients of the log normaliser in a and in L Lᵀ.

        Its gradient in the mean is ``sites.slope(loc)``.
        """
        slopes = _padded(self.sites.slope(self.loc))
        for given, v_loc, v_cov in self._batches_with_v():
            slope = slopes[..., given.blocks.rows, :, :].flatten(-3, -2)
            Y, half = given.weighted(given.e), given.weighted(given.half)
            spread = (Y.flatten(-3, -2) @ v_cov).view_as(Y)
            outer = (spread @ Y.mT).add_(half @ half.mT).addcmul_(slope, slope.mT)
            by_rows = outer.unflatten(-1, (-1, given.width)).unflatten(-3, (-1, given.width))
            by_rows.diagonal(0, -4, -2).sub_(given.precision.movedim(-3, -1))
            square = *given.blocks.a.shape[:-1], outer.size(-1)
            by_a = spread.neg_().addcmul_(slope, v_loc.mT[..., None, :, :])
            yield by_a.sum_to_size(given.blocks.a.shape), outer.sum_to_size(square) / 2

    def times(self, x: Tensor) -> Tensor:
        """The covariance of all rows under q times ``x``, of shape ``(..., N, d, 1)``."""
        x, through_v = _padded(x), torch.zeros_like(self.v_loc)
        result = torch.empty_like(x)

        def read(given: _GivenV) -> tuple[Tensor, Tensor | slice]:
            columns, part = given.blocks.columns, x[..., given.blocks.rows, :, :]
            return part.flatten(-3, -2), slice(None) if columns is None else columns

        for given in self._batches():
            part, columns = read(given)
            through_v[..., columns, :] += (given.e.mT @ part).sum(-3)
        v = self.v_cov @ through_v
        for given in self._batches():
            part, columns = read(given)
            product = given.half @ (given.half.mT @ part) + given.e @ v[..., None, columns, :]
            result[..., given.blocks.rows, :, :] = given.by_row(product)
        return result[..., :-1, :, :]

    def _batches_with_v(self) -> Iterator[tuple[_GivenV, Tensor, Tensor]]:
        """Each batch, with the mean and covariance of the entries of v that it reads."""
        for given in self._batches():
            if (columns := given.blocks.columns) is None:
                yield given, self.v_loc, self.v_cov
            else:
                v_cov = self.v_cov.index_select(-2, columns).index_select(-1, columns)
                yield given, self.v_loc[..., columns, :], v_cov

    def _batches(self) -> Iterator[_GivenV]:
        """Each batch of blocks given v. Those that did not fit in the cache are computed again."""
        yield from self._cache
        if self._room < 0:
            for blocks in islice(self.prior.blocks(), len(self._cache), None):
                yield _GivenV(blocks, self._centred)


@dataclass(frozen=True)
class Places:
    """Which entries of v, and which rows, belong to a prior's batches of blocks."""

    columns: list[Tensor | None]  #: the entries of v that each reads
    order: Tensor  #: the position of each row, among the rows of all batches end to end

    @classmethod
    def of(cls, batches: list[PriorBlocks], count: int) -> "Places":
        rows = torch.cat([x.rows.flatten() for x in batches])
        return cls([x.columns for x in batches], rows.argsort()[:count])


class Root(NamedTuple):
    """A Gaussian over the rows and v, as an affine function of standard normal noise."""

    mean: Tensor  #: the prior's
    v_loc: Tensor
    tril: Tensor | None  #: of the precision of v, unless that is I
    batches: list[tuple[Tensor, Tensor, Tensor]]  #: H Hᵀν, e and H for each batch of blocks
    places: Places

    @classmethod
    def of(cls, prior: BlockPrior) -> "Root":
        """The prior itself."""
        every, mean = list(prior.blocks()), prior.mean
        batches = [(x.a.new_zeros(*x.a.shape[:-1], 1), x.a, x.root) for x in every]
        v_loc = mean.new_zeros(*mean.shape[:-3], prior.size, 1)
        return cls(mean, v_loc, None, batches, Places.of(every, mean.size(-3)))

    @property
    def sizes(self) -> list[int]:
        """The number of noise values for v, and for each batch of blocks."""
        return [self.v_loc.size(-2), *(x.size(-3) * x.size(-1) for *_, x in self.batches)]

    def __call__(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """From noise ``(..., D, K)`` to draws of f, ``(..., N, d, K)``, and v, ``(..., M, K)``."""
        (v, *noises), parts = noise.split(self.sizes, -2), []
        v = self.v_loc + (v if self.tril is None else solve_columns(self.tril, v, transpose=True))
        each = zip(self.batches, noises, self.places.columns, strict=True)
        for (offset, e, half), z, columns in each:
            residual = half @ z.unflatten(-2, (half.size(-3), half.size(-1))) + offset
            through_v = e.flatten(-3, -2) @ (v if columns is None else v[..., columns, :])
            parts.append(residual.flatten(-3, -2) + through_v)
        f = torch.cat(parts, -2).unflatten(-2, (-1, self.mean.size(-2)))
        return f.index_select(-3, self.places.order) + self.mean, v

    def draw(self, count: int = 1) -> tuple[Tensor, Tensor]:
        """``count`` draws of f and of v, along the last dimension."""
        shape = *self.v_loc.shape[:-2], sum(self.sizes), count
        return self(noise_like(self.v_loc.new_empty(()).expand(shape)))


def _is_one(matrix: Tensor) -> bool:
    """Whether it is one matrix with no gradient, so that a product can skip a triangle in place."""
    return matrix.shape[:-2].numel() == 1 and not matrix.requires_grad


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
    """The Cholesky factors of ``I + excess``, and their log determinants: NaN where they fail."""
    shifted = add_diagonal(excess, 1.0)
    if excess.size(-1) == 1:
        return shifted.sqrt(), shifted[..., 0, 0].log()
    tril, failed = try_cholesky(shifted)
    return tril, 2 * diagonal(tril).log().sum(-1).masked_fill(failed != 0, torch.nan)
