"""Finding the rows of a batch among all rows."""

import torch

from pyro_sgp.models.rows import RowIndex

X = torch.tensor([[1.0, 2.0], [3.0, 4.0], [1.0, 2.0], [5.0, 6.0]], dtype=torch.float64)


def test_rows_are_found_by_their_values_and_their_targets():
    index, y = RowIndex(X), torch.arange(4.0)
    assert index.find(X[[3, 2]].float()).tolist() == [3, 0]
    assert index.find(X[[3, 0]], last=True).tolist() == [3, 2]
    assert RowIndex(X, y).find(X[2:], y[2:]).tolist() == [2, 3]
    for shift in range(10, 30):
        assert index.find(X + shift) is index.find(X[:1] + shift, last=True) is None


def test_equal_rows_take_turns():
    index = RowIndex(X)
    assert [index.in_turn(X[:2]).tolist() for _ in range(3)] == [[0, 1], [2, 1], [0, 1]]
    assert index.in_turn(X + 1) is None
