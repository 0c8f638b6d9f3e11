"""Conditioning on many sets of rows at once, against dense algebra."""

import pytest
import torch
from pyro.contrib.gp.kernels import Matern32

import pyro_sgp as sgp
from pyro_sgp.prediction.neighbourhoods import LabelGroups, Neighbourhoods, batches_of_like_size
from pyro_sgp.prior.inducing import InducingPrior
from pyro_sgp.runtime.notices import WarnOnce
from pyro_sgp.runtime.snapshot import snapshot

from ..problems import close


@pytest.mark.parametrize("size", [1, 4])
def test_padding_explains_nothing_and_each_output_has_its_noise(size):
    prior = InducingPrior(snapshot(Matern32(2)), torch.rand(3, 2), 1e-6, WarnOnce()).conditional
    rows, points, noise = torch.rand(3, size, 2), torch.rand(3, 5, 2), 0.1 + torch.rand(2, 3, size)
    present = torch.arange(size) < torch.tensor([[4], [2], [0]])
    a = prior.project(points.flatten(0, 1)).view(3, 5, -1)
    half = Neighbourhoods(prior, rows, noise, present).whitened_cross(points, a)
    for block, kept in enumerate(present):
        both = torch.cat([points[block], rows[block, kept]])
        D = prior.residual(both, prior.project(both))
        solved = torch.linalg.inv(D[5:, 5:] + noise[:, block, kept].diag_embed()) @ D[5:, :5]
        close(half[:, block] @ half[:, block].mT, D[:5, 5:] @ solved)


def test_the_positions_of_each_label():
    groups = LabelGroups(torch.tensor([2, 0, 2, 2, 0]))
    assert groups.table(torch.arange(3)).tolist() == [[1, 4, -1], [-1, -1, -1], [0, 2, 3]]
    assert groups.ranks().tolist() == [0, 0, 1, 2, 1]


def test_batches_hold_groups_of_like_size_that_fit_in_a_chunk():
    sgp.settings.chunk_size = 20
    batches = batches_of_like_size(torch.tensor([2, 10, 30, 9, 10, 2]), width=1)
    assert [batch.tolist() for batch in batches] == [[2], [1, 4], [3], [0, 5]]
