"""A prior whose pieces each read only some entries of v, times sites, against dense algebra."""

from types import SimpleNamespace

import pytest
import torch

from pyro_sgp.numerics import row_sites
from pyro_sgp.numerics.row_sites import Conditioned, PriorBlocks, Sites

from ..problems import close

SIZE = 5
#: The rows of each piece's blocks, and the entries of v that it reads.
PIECES = [
    ([[4, 0], [7, 2]], [0, 1, 3]),
    ([[1, 8, 5]], [4, 3]),
    ([[6], [3]], None),
]
N = 9


def random_pieces(d):
    for rows, columns in PIECES:
        rows, columns = torch.tensor(rows), columns and torch.tensor(columns)
        count, size = len(rows), rows.size(1) * d
        a = torch.randn(count, size, SIZE if columns is None else len(columns))
        yield PriorBlocks(rows, a, torch.randn(count, size, size).tril(), columns)


def dense_covariance(pieces, projections, residuals, d):
    A, D = torch.zeros(N * d, SIZE), torch.zeros(N * d, N * d)
    for piece, a, residual in zip(pieces, projections, residuals, strict=True):
        at = (d * piece.rows[..., None] + torch.arange(d)).flatten(1)
        A[at[..., None], torch.arange(SIZE) if piece.columns is None else piece.columns] = a
        D[at[..., None], at[:, None]] = residual
    return A @ A.mT + D


@pytest.mark.parametrize("kept", [0, 10**6])
@pytest.mark.parametrize("d", [1, 2])
def test_pieces_that_read_some_columns_give_the_dense_posterior(d, kept, monkeypatch):
    monkeypatch.setattr(row_sites, "MAX_CACHED_ENTRIES", kept)
    pieces, mean, half = list(random_pieces(d)), torch.randn(N, d, 1), torch.randn(N, d, d)
    sites = Sites(half @ half.mT + 0.1 * torch.eye(d), torch.randn(N, d, 1))
    q = Conditioned(SimpleNamespace(mean=mean, size=SIZE, blocks=lambda: pieces), sites)

    projections = [x.a.clone().requires_grad_() for x in pieces]
    residuals = [(x.root @ x.root.mT).requires_grad_() for x in pieces]
    K, m = dense_covariance(pieces, projections, residuals, d), mean.flatten()
    precision, shift = torch.block_diag(*sites.precision), sites.shift.flatten()
    inflation, slope = torch.eye(N * d) + K @ precision, shift - precision @ m
    cov = torch.linalg.solve(inflation, K)
    log_normaliser = (m @ (shift + slope) + slope @ cov @ slope - inflation.logdet()) / 2

    close(q.log_normaliser, log_normaliser)
    close(q.loc.flatten(), m + cov @ slope)
    close(q.cov, cov.reshape(N, d, N, d).diagonal(0, 0, 2).movedim(-1, 0))
    close(q.times(mean).flatten(), cov @ m)
    for found, *leaves in zip(q.gradients(), projections, residuals, strict=True):
        expected = torch.autograd.grad(log_normaliser, leaves, retain_graph=True)
        close(found[0], expected[0])
        close(found[1], expected[1])
