"""Mini-batches and natural gradients in a hand-written loop."""

import pyro
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.utils.data import DataLoader, TensorDataset

import pyro_sgp as sgp
from pyro_sgp.training.batches import MixedBatches

from .. import dense
from ..problems import (
    LABELS,
    close,
    data,
    name,
    objective,
    regression,
    same_with_gradients,
    train,
    variational,
)


def epoch_mean(model, loss=None, **loading):
    X, y, total = model.X, model.y, 0
    for batch in DataLoader(TensorDataset(X, y), **loading):
        model.set_data(*batch)
        total = total + objective(model, loss) * len(batch[0]) / len(X)
    model.set_data(X, y)
    return total


@pytest.mark.parametrize(
    ("approx", "likelihood"),
    [
        (sgp.Spherical(0.7), "student"),
        (sgp.Diagonal(), "poisson"),
        (sgp.BlockDiagonal(6), "gaussian"),
        (sgp.BlockDiagonal(6), "logit"),
        (sgp.PowerEP(0.5, 6, scale=0.7), "gaussian"),
    ],
    ids=name,
)
def test_an_epoch_of_whole_blocks_averages_to_the_full_loss(approx, likelihood):
    model = variational(approx, likelihood, kernels.RBF(2), rows=59)
    sampler = sgp.BlockSampler(model.X, 18, 6)
    same_with_gradients(
        epoch_mean(model, batch_sampler=sampler), objective(model), model.parameters(), 1e-6, 1e-6
    )


def test_alpha_batches_are_unbiased_too():
    model, loss = variational(sgp.BlockDiagonal(6), "logit", rows=59), sgp.BlackBoxAlpha()
    sampler = sgp.BlockSampler.from_model(model, 20)
    close(epoch_mean(model, loss, batch_sampler=sampler), objective(model, loss))


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
@pytest.mark.parametrize("loss", [sgp.StructuredELBO(), sgp.BlackBoxAlpha()], ids=["elbo", "alpha"])
def test_the_mixed_batches_of_fit_are_unbiased(likelihood, loss):
    model = variational(sgp.BlockDiagonal(partition=LABELS), likelihood)
    batches, values = MixedBatches(model, 31, seed=0), []
    # Every row, with each pair of the five unequal blocks in turn.
    for pair in torch.combinations(torch.arange(5)):
        batches._shuffle = lambda count, stream, pair=pair: (
            pair if count == 5 else torch.arange(count)
        )
        with batches.at(0):
            values.append(objective(model, loss))
    assert torch.stack(values).std() > 0.1
    same_with_gradients(
        torch.stack(values).mean(), objective(model, loss), model.parameters(), 1e-6, 1e-6
    )


def test_contiguous_batches_with_a_short_last_one():
    model = variational(sgp.BlockDiagonal(5, "contiguous"))
    close(epoch_mean(model, batch_size=10), objective(model))


def test_labels_and_their_alphas_follow_the_rows():
    model = variational(sgp.PowerEP([0.0, 0.2, 1.0, 0.5, 0.9], partition=LABELS))
    batches = [(parity == LABELS % 2).nonzero()[:, 0].tolist() for parity in (0, 1)]
    close(epoch_mean(model, batch_sampler=batches), objective(model))


def test_a_shuffled_loader_gives_a_valid_bound():
    model = variational(sgp.BlockDiagonal(6), rows=59)
    sgp.NaturalGradient(model, 1.0).step()
    value = epoch_mean(model, batch_size=16, shuffle=True)
    assert objective(regression(sgp.Diagonal(), rows=59)) < value < dense.exact_evidence(model)


def test_the_sampler_covers_each_row_once_in_a_new_order():
    sampler = sgp.BlockSampler(data(103)[0].numpy(), 25, 10)
    first, second = list(sampler), list(sampler)
    assert len(first) == len(sampler) == 6
    assert max(map(len, first)) <= 25
    assert sorted(row for batch in first for row in batch) == list(range(103))
    assert first != second
    with pytest.raises(ValueError, match="at least one block"):
        sgp.BlockSampler(data(103)[0], 5, 10)


@pytest.mark.parametrize("scale", [1e-3, 1e-6, 1e-12])
def test_one_natural_step_from_a_tiny_covariance(scale):
    model = variational(whiten=False)
    model.u_scale_tril = scale * torch.eye(5)
    sgp.NaturalGradient(model, lr=1.0).step()
    close(objective(model), objective(regression()))


def test_a_partial_natural_step_mixes_natural_parameters():
    model = variational()
    (loc, S), (best_loc, best_S) = dense.q_of(model), dense.best_q(model)
    precision = 0.7 * S.inverse() + 0.3 * best_S.inverse()
    shift = 0.7 * S.inverse() @ loc + 0.3 * best_S.inverse() @ best_loc
    sgp.NaturalGradient(model, lr=0.3).step()
    torch.testing.assert_close(
        dense.q_of(model), (precision.inverse() @ shift, precision.inverse())
    )


def test_natural_gradient_as_the_optimiser_of_svi():
    runs = []
    for natural in (True, False):
        model, adam = variational(None, "poisson"), pyro.optim.Adam({"lr": 0.01})
        optim = sgp.NaturalGradient(model, 0.5, adam) if natural else adam
        runs.append(train(model.model, model.guide, steps=10, optim=optim))
        assert model.kernel.variance.item() != pytest.approx(1.3)
    assert runs[0][-1] < runs[1][-1] - 1


def test_a_sampler_from_a_model_on_a_batch_covers_the_full_data():
    model = variational(sgp.BlockDiagonal(5), rows=40)
    X, y = model.X, model.y
    model.set_data(X[:10], y[:10])
    batches = sgp.BlockSampler.from_model(model, 10)
    assert sorted(row for batch in batches for row in batch) == list(range(40))
    with pytest.raises(ValueError, match="needs all 40 training points"):
        sgp.BlockSampler.from_model(variational(sgp.BlockDiagonal(5), num_data=40), 10)
    model.set_data(X)
    assert len(sgp.BlockSampler.from_model(model, 10)) == 4
