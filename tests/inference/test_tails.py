"""With a handful of events, against weighted draws from the dense prior."""

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from .test_infer import assert_moments


def test_rare_events_give_no_absurd_rates():
    X, y = torch.linspace(0, 5, 30), torch.zeros(30)
    y[[5, 7]] = 1
    kernel = kernels.RBF(1, torch.tensor(16.0), torch.tensor(0.8)).requires_grad_(False)
    gp = sgp.LatentGP.from_data("field", X, kernel)

    def model():
        f = gp.model(X) - 4
        pyro.deterministic("total", f.exp().sum())
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=y)

    K = kernel((X - X.mean()) / X.std(correction=0)) + 1e-8 * torch.eye(30)
    f = MultivariateNormal(0 * X, K).sample([200_000])
    weights = dist.Poisson((f - 4).exp()).log_prob(y).sum(1).softmax(0)
    result = sgp.infer(model)
    assert_moments(result.samples["total"], weights, (f - 4).exp().sum(1))
    assert_moments(result.predict()["field.f"], weights, f)
