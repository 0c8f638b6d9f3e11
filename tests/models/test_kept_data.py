"""A variational model on a batch keeps its full data, and their blocks."""

import torch

import pyro_sgp as sgp
from pyro_sgp.models import blocking

from ..problems import close, objective, variational


def test_whole_blocks_stay_when_the_data_are_too_many_to_look_up(monkeypatch):
    monkeypatch.setattr(blocking, "_MAX_RECALLED_ROWS", 0)
    model = variational(sgp.BlockDiagonal(6), rows=120)
    X, y, full, each = model.X, model.y, objective(model), []
    generator = torch.Generator().manual_seed(0)
    for rows in sgp.BlockSampler.from_model(model, 30, generator=generator):
        model.set_data(X[rows], y[rows])
        each.append(objective(model))
    close(torch.stack(each).mean(), full)


def test_the_full_data_follow_a_change_of_dtype():
    model = variational(sgp.BlockDiagonal(6))
    X, y = model.X, model.y
    model.set_data(X[:8], y[:8])
    torch.testing.assert_close(model.float().full_data(), (X.float(), y.float()))
