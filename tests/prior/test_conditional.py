"""The plain projection and residual, and the two fused forms of them."""

import pytest
import torch

import pyro_sgp as sgp
from pyro_sgp.models.inducing_guide import process_at

from .. import dense
from ..problems import KERNELS, close, regression, variational

pytestmark = pytest.mark.usefixtures("as_if_large")

every_kernel = pytest.mark.parametrize("kernel", ["rbf", "matern12", "white", "warped"])


def plain(model, rows, size):
    conditional, x = model.inducing_prior().conditional, model.X[rows]
    a = conditional.project(x)
    return a, conditional.residual_blocks(x, a, size)


@every_kernel
def test_the_plain_form_matches_dense(kernel):
    model = regression(kernel=KERNELS[kernel](), rows=24)
    _, A, D, _ = dense.prior(model)
    conditional, (a, blocks) = model.inducing_prior().conditional, plain(model, slice(None), 6)
    close(a, A.T)
    close(conditional.residual(model.X, a), D, atol=1e-7)
    close(conditional.residual_variance(model.X, a), D.diagonal(), atol=1e-5)
    close(torch.block_diag(*blocks), D * torch.block_diag(*torch.ones(4, 6, 6)), atol=1e-7)


@every_kernel
@torch.no_grad()
def test_the_streaming_pass_matches_the_plain_form(kernel):
    noise, sgp.settings.chunk_size = torch.linspace(0.1, 0.5, 23), 10
    model = regression(sgp.BlockDiagonal(5), KERNELS[kernel](), noise)
    problem = model.gaussian_regression(model.inducing_prior(), noise, model.approx, model.ranks)
    chunks = list(problem.pass_inputs().chunks())
    assert len(chunks) == 3
    for chunk in chunks:
        a, D = plain(model, chunk.span.rows, chunk.span.size)
        weight = noise[chunk.span.rows].rsqrt()[:, None]
        close(chunk.a, weight * a)
        close(chunk.H, chunk.stacked(weight) * D * chunk.stacked(weight).mT)


@every_kernel
@pytest.mark.parametrize("whiten", [False, True])
def test_the_mini_batch_step_matches_the_plain_form(kernel, whiten):
    model = variational(sgp.BlockDiagonal(5), kernel=KERNELS[kernel](), whiten=whiten)
    process = process_at(model, model.X, model.block_state.of(model.X), 23)
    process.u_scale_tril = model.u_scale_tril
    close(process.conditional_rows(), plain(model, slice(None), 1)[0])
    for span, D in zip(process.spans, process.residual, strict=True):
        close(D, plain(model, span.rows, span.size)[1])
