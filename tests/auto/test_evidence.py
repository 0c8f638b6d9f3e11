"""The objective of ``autofit`` under EP, the blocks that it sums over, and its optimiser."""

import copy
from dataclasses import replace
from unittest.mock import Mock

import pytest
import torch
from pyro.contrib.gp import likelihoods

import pyro_sgp as sgp
from pyro_sgp.auto import search
from pyro_sgp.auto.candidate import Candidate
from pyro_sgp.auto.evidence import Estimate, Evidence
from pyro_sgp.data.scaling import Scaling
from pyro_sgp.training.minimise import assign, flatten, minimise

from ..problems import ard, close, data, variational
from .test_autofit import loss_and_gradient, rows_of


@pytest.mark.parametrize(
    "likelihood", [likelihoods.Binary, likelihoods.Poisson, sgp.likelihoods.NegativeBinomial]
)
def test_the_gradient_of_the_evidence_matches_finite_differences(likelihood):
    X, y, _ = data()
    y = (y > 0).double() if likelihood is likelihoods.Binary else y.exp().mul(2).round()
    rows, base = rows_of(X, y), Candidate(ard(), Scaling(), likelihood=likelihood())
    evidence = Evidence(rows, torch.arange(22).view(2, 11))
    start = Estimate(rows, base, None, {"level": torch.tensor([0.3])})

    def loss_after(step):
        kernel, likelihood, level = copy.deepcopy(
            (base.kernel, base.likelihood, start.logs["level"])
        )
        tensors = [level, *kernel.parameters(), *likelihood.parameters()]
        assign(tensors, flatten(tensors) + step)
        moved = replace(base, kernel=kernel, likelihood=likelihood)
        return evidence.ep_losses(replace(start.at(level=level), base=moved), 40)[0]

    _, gradient = loss_and_gradient(evidence, start)
    steps = 1e-4 * torch.eye(len(gradient))
    close(gradient, [(loss_after(x) - loss_after(-x)) / 2e-4 for x in steps], 1e-5, 1e-6)


def test_one_block_has_the_evidence_of_block_ep():
    model = variational(sgp.BlockDiagonal(100, "contiguous"), "logit")
    expected = sgp.run_power_ep(model, 1.0, tolerance=1e-9).log_evidence
    rows = rows_of(model.X, model.y)
    start = Estimate.first(
        Candidate(model.kernel, Scaling(), likelihood=model.likelihood), rows, None
    )
    assert -Evidence(rows, rows.whole()).ep_losses(start, 40)[0] == pytest.approx(expected, 1e-6)


def test_tiles_hold_nearly_every_row_once_and_keep_near_rows_together():
    X = torch.rand(1003, 2)
    tiles = rows_of(X, X[:, 0]).tiled(torch.tensor([1.0, 0.0]), 128)
    assert tiles.shape == (8, 125)
    assert len(tiles.unique()) == 1000
    assert X[tiles, 0].std(1).max() < 0.06 < X[tiles, 1].std(1).min()


def test_the_true_hessian_makes_the_first_step_exact():
    root, best = torch.randn(4, 4), torch.rand(4)
    hessian, x = root @ root.mT + torch.eye(4), torch.zeros(4, requires_grad=True)
    minimise(lambda: [(x - best) @ hessian @ (x - best) / 2], [x], hessian.inverse(), 1e-9, 1)
    close(x.detach(), best)


def test_the_optimiser_keeps_to_its_bounds_and_backs_off_from_nan():
    x, bounds = torch.zeros(2, requires_grad=True), (torch.full((2,), -0.5), torch.full((2,), 9.0))
    minimise(
        lambda: [x[0], -9 * x[1] - (1 - x[1]).log()], [x], torch.ones(2), 1e-12, 50, bounds=bounds
    )
    close(x.detach(), [-0.5, 8 / 9], 1e-4)


def test_the_held_out_scores_of_an_exact_regression_are_those_of_its_model(monkeypatch):
    monkeypatch.setattr(
        search, "with_honest_variances", spy := Mock(wraps=search.with_honest_variances)
    )
    X, y, _ = data(40)
    expected = sgp.autofit(X, y := 100 + 7 * y, transform=None).loo()
    held = spy.call_args.args[2]
    close(y - held.error, expected.loc)
    close(held.var, expected.var, 1e-5)
    close(held.log_predictive, expected.log_predictive, 1e-5)
