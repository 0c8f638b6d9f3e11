"""Blocks of Gaussian observations, against torch's distributions and refits."""

import math

import torch
from torch.distributions import MultivariateNormal

from pyro_sgp.numerics.observed import Observed


def test_the_loss_and_the_held_out_densities_are_ratios_of_joint_densities():
    root, y = torch.randn(3, 6, 6), torch.randn(3, 6, 2)
    C = root @ root.mT + torch.eye(6)
    observed = Observed(torch.linalg.cholesky(C), y)

    def joint(rows):
        prior = MultivariateNormal(torch.zeros(len(rows)), C[:, None, rows][..., rows])
        return prior.log_prob(y[:, rows].mT) + len(rows) * math.log(math.tau) / 2

    every = list(range(6))
    torch.testing.assert_close(observed.loss, -joint(every).sum(-1))
    for row in every:
        given_the_rest = joint(every) - joint([x for x in every if x != row])
        torch.testing.assert_close(observed.held_out_density()[:, row], given_the_rest)
