"""Triangular solves."""

import pytest
import torch

from pyro_sgp.numerics import linalg
from pyro_sgp.numerics.linalg import Whitener


@pytest.mark.parametrize("transpose", [False, True])
def test_many_right_hand_sides_are_solved_in_parts(monkeypatch, transpose):
    monkeypatch.setattr(linalg, "_MAX_RIGHT_HAND_SIDES", 4)
    tril, rows = torch.rand(3, 3).tril() + torch.eye(3), torch.randn(11, 3)
    expected = rows @ torch.linalg.inv(tril if transpose else tril.mT)
    torch.testing.assert_close(linalg.solve_rows(tril, rows, transpose), expected)
    whiten = Whitener(tril)
    torch.testing.assert_close((whiten.back if transpose else whiten)(rows.clone()), expected)


@pytest.mark.parametrize("size", [1, 20, 150])
def test_the_gradient_through_a_cholesky_factor(size):
    root, bar = torch.randn(2, size, size)
    matrix = (root @ root.mT + torch.eye(size)).requires_grad_()
    tril = torch.linalg.cholesky(matrix)
    (expected,) = torch.autograd.grad(tril, matrix, bar.tril())
    torch.testing.assert_close(linalg.cholesky_adjoint(tril.detach(), bar), expected)
