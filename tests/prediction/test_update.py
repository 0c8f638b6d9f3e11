"""New rows without a refit."""

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_sgp as sgp
from pyro_sgp.geometry.neighbors import metric_of
from pyro_sgp.geometry.partition import spatial_partition
from pyro_sgp.prediction import posterior as update

from .. import dense
from ..problems import Trend, ard, close, data, name, variational

XNEW = data(5, seed=3)[0].double()
POINTWISE = [sgp.Standard(), sgp.BlockDiagonal(5), sgp.PowerEP(0.5, scale=0.7), "FITC"]


def on_rows(count, approx, outputs=(), noise=0.2):
    X, y, Xu = data(30, outputs)
    noise = noise[:count] if isinstance(noise, torch.Tensor) else noise
    return sgp.SparseGPRegression(X[:count], y[..., :count], ard(), Xu, noise, Trend(), approx)


def same(posterior, expected):
    for ours, theirs in zip(posterior(XNEW, True), expected, strict=True):
        close(ours, theirs.expand_as(ours), atol=1e-8)


@given(
    st.integers(1, 29), st.integers(0, 29), st.sampled_from(POINTWISE), st.sampled_from([(), (2,)])
)
def test_any_sequence_of_updates_equals_the_dense_posterior_of_all_rows(
    first, more, approx, outputs
):
    pyro.clear_param_store()
    whole, cut = on_rows(30, approx, outputs), first + more
    posterior = on_rows(first, approx, outputs).posterior()
    for rows in (slice(first, cut), slice(cut, None)):
        posterior = posterior.update(whole.X[rows], whole.y[..., rows])
    same(posterior, dense.predict(whole, XNEW))


@pytest.mark.parametrize("approx", [*POINTWISE, sgp.PowerEP(0.5, 8, scale=0.7)], ids=name)
@pytest.mark.parametrize("noise", [0.2, torch.linspace(0.1, 0.4, 30).double()], ids=["one", "each"])
def test_a_local_posterior_equals_one_built_from_all_rows(approx, noise, tmp_path):
    whole, old = on_rows(30, approx, (2,), noise), on_rows(5, approx, (2,), noise).posterior(4)
    old(XNEW)
    old.save(tmp_path / "p.pt")
    own = noise[5:] if isinstance(noise, torch.Tensor) else None
    for start in (old, sgp.load_posterior(tmp_path / "p.pt", mean_function=Trend())):
        start.update(whole.X[5:], whole.y[:, 5:], noise=own).save(tmp_path / "q.pt")
        new = sgp.load_posterior(tmp_path / "q.pt", mean_function=Trend())
        same(new, whole.posterior(4)(XNEW, True))
    assert len(old.X) == 5


def test_each_output_may_bring_its_own_noise():
    X, y, Xu = data(30, (2,))
    noise = torch.stack([torch.linspace(0.1, 0.4, 10), torch.linspace(0.9, 0.5, 10)])
    old = on_rows(20, "FITC", (2,)).posterior()
    loc, cov = old.update(X[20:], y[:, 20:], noise=noise)(XNEW, True)
    for output in range(2):
        pyro.clear_param_store()
        each = torch.cat([torch.full((20,), 0.2), noise[output]])
        alone = sgp.SparseGPRegression(X, y[output], ard(), Xu, each, Trend(), "FITC")
        for ours, theirs in zip((loc, cov), dense.predict(alone, XNEW), strict=True):
            close(ours[output], theirs, atol=1e-8)


def test_an_exact_gp_stays_exact():
    posterior = on_rows(12, sgp.PowerEP(1.0, 12, learn_scale=False)).posterior(12)
    whole = on_rows(30, sgp.Standard(), noise=torch.tensor([0.2] * 20 + [0.05] * 10))
    posterior = posterior.update(whole.X[12:20], whole.y[12:20])
    X, kernel, mean = whole.X, whole.kernel, whole.mean_function
    gain = kernel(XNEW, X) @ (kernel(X) + whole.noise.diag()).inverse()
    expected = mean(XNEW) + gain @ (whole.y - mean(X)), kernel(XNEW) - gain @ kernel(X, XNEW)
    same(posterior.update(X[20:], whole.y[20:], noise=0.05), expected)


@torch.no_grad()
def test_an_exact_gp_that_grows_too_large_gets_blocks_and_neighbours(monkeypatch):
    monkeypatch.setattr(update, "MOST_EXACT_ROWS", 20)
    monkeypatch.setattr(update, "_LOCAL_ROWS", 8)
    posterior = on_rows(12, sgp.PowerEP(1.0, 12, learn_scale=False)).posterior(12)
    whole = on_rows(30, sgp.Standard())
    posterior = posterior.update(whole.X[12:20], whole.y[12:20])
    assert posterior.neighbors == posterior.block_size == 20
    posterior = posterior.update(whole.X[20:], whole.y[20:])
    assert posterior.neighbors == posterior.block_size == 8

    X, kernel, mean = whole.X, whole.kernel, whole.mean_function
    labels = spatial_partition(X, 8, metric_of(kernel, whole.scaling, X.size(1))).labels()
    both, y = torch.cat([X, XNEW]), whole.y - mean(X)
    A = kernel(both, whole.Xu) @ posterior.Luu.inverse().T
    D = kernel(both) - A @ A.T
    noisy = D[:30, :30] + whole.noise * torch.eye(30).double()
    precision = (noisy * (labels[:, None] == labels)).inverse()
    S = (torch.eye(A.size(1)) + A[:30].T @ precision @ A[:30]).inverse()
    nearest = torch.cdist(XNEW / kernel.lengthscale, X / kernel.lengthscale).argsort()[:, :8]
    for i, (near, loc, var) in enumerate(zip(nearest, *posterior(XNEW), strict=True), 30):
        w = noisy[near][:, near].inverse() @ D[near, i]
        e = A[i] - w @ A[near]
        close(loc, mean(both)[i] + e @ S @ A[:30].T @ precision @ y + w @ y[near], atol=1e-8)
        close(var, D[i, i] - w @ D[near, i] + e @ S @ e, atol=1e-8)


@pytest.mark.filterwarnings("ignore::pyro_sgp.BlockPredictionWarning")
def test_under_power_ep_a_global_posterior_gives_new_rows_their_own_block():
    whole = on_rows(30, sgp.PowerEP(0.5, 10, "contiguous"))
    posterior = on_rows(20, whole.approx).posterior()
    new = posterior.update(whole.X[20:], whole.y[20:])
    same(new, dense.predict(whole, XNEW))
    assert sorted(x.shape for x in new.buffers()) == sorted(x.shape for x in posterior.buffers())


def test_raw_units_and_an_explicit_q():
    X, y, _ = data(30)
    X, y = 1e6 + 50 * X, 300 * y - 7e3
    model = sgp.VariationalSparseGP.from_data(X[:20], y[:20], sgp.likelihoods.Gaussian(), 5)
    model.collapse_guide()
    posterior = model.posterior().update(X[20:].numpy(), y[20:].tolist())
    model.set_data(X, y)
    model.collapse_guide()
    close(torch.stack(posterior(X)), torch.stack(model(X)))


def test_refusals():
    X, y, _ = data()
    with pytest.raises(ValueError, match="Gaussian noise, but it is for Binary"):
        variational(likelihood="logit").posterior().update(X, y > 0)
    with pytest.raises(ValueError, match="Pass noise="):
        on_rows(9, "VFE", noise=torch.linspace(0.1, 0.4, 30)).posterior().update(X, y)
    with pytest.raises(ValueError, match="ynew of shape"):
        on_rows(9, "VFE").posterior().update(X, y[:3])
