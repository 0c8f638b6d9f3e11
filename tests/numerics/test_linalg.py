"""Triangular solves."""

import pytest
import torch

from pyro_sgp.numerics import linalg
from pyro_sgp.numerics.cholesky import try_cholesky
from pyro_sgp.numerics.linalg import Whitener


@pytest.mark.parametrize("transpose", [False, True])
def test_many_right_hand_sides_are_solved_in_parts(monkeypatch, transpose):
    monkeypatch.setattr(linalg, "_MAX_RIGHT_HAND_SIDES", 4)
    tril, rows = torch.rand(3, 3).tril() + torch.eye(3), torch.randn(11, 3)
    expected = rows @ torch.linalg.inv(tril if transpose else tril.mT)
    torch.testing.assert_close(linalg.solve_rows(tril, rows, transpose), expected)
    whiten = Whitener(tril)
    torch.testing.assert_close((whiten.back if transpose else whiten)(rows.clone()), expected)


@pytest.mark.parametrize("size", [1, 20, 300])
def test_a_cholesky_factor_and_its_gradient(size):
    root, bar = torch.randn(2, size, size)
    matrix = (root @ root.mT + torch.eye(size)).requires_grad_()
    tril = torch.linalg.cholesky(matrix)
    (expected,) = torch.autograd.grad(tril, matrix, bar.tril())
    ours, status = try_cholesky(matrix)
    assert status == 0
    torch.testing.assert_close(ours, tril)
    torch.testing.assert_close(torch.autograd.grad(ours, matrix, bar)[0], expected)
    torch.testing.assert_close(linalg.over_tril(bar, tril.detach()), bar @ tril.inverse())
    torch.testing.assert_close(linalg.cholesky_adjoint(tril.detach(), bar), expected)


@pytest.mark.parametrize("row", [0, 100, 299])
@pytest.mark.parametrize("pivot", [-1.0, float("nan")])
def test_a_failure_in_any_tile_is_reported(row, pivot):
    matrix = torch.eye(300)
    matrix[row, row] = pivot
    assert try_cholesky(matrix)[1] != 0
