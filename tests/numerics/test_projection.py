"""The cavity of q(u), against its plain formulas."""

import pytest
import torch

from pyro_sgp.numerics.projection import tied_cavity


def plain_cavity(loc, L, B, r):
    eye = torch.eye(len(L))
    T = eye + r * (L.mT @ L - eye)
    inverse = T.inverse()
    return loc - r * L @ inverse @ L.mT @ loc, (B @ inverse * B).sum(-1), T.logdet() / r


@pytest.mark.parametrize("scale", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("fraction", [1e-5, 9e-5, 9e-4, 1e-2])
def test_the_series_and_the_factorisation_are_accurate(scale, fraction):
    L = scale * (torch.randn(140, 140).tril(-1) / 140 + torch.eye(140) / 2)
    inputs = [x.requires_grad_() for x in (torch.randn(140), L, torch.randn(9, 140))]
    bars = torch.randn(140), torch.randn(9), torch.tensor(0.5)
    results = []
    for cavity in (tied_cavity, plain_cavity):
        outputs = cavity(*inputs, fraction)
        loc_bar, L_bar, B_bar = torch.autograd.grad(outputs, inputs, bars)
        results.append([*outputs, loc_bar, L_bar.tril(), B_bar])
    for found, expected in zip(*results, strict=True):
        assert (found - expected).norm() <= 1e-8 * expected.norm()
