"""The bound and Power EP for any sum of terms, by dense algebra and a general optimiser."""

import numpy as np
import torch

NODES, WEIGHTS = (torch.tensor(x) for x in np.polynomial.hermite_e.hermegauss(40))
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def block_prior(kernel, X, Xu, labels, jitter=1e-6):
    K, cross = kernel(X), kernel(Xu, X)
    Q = cross.mT @ torch.linalg.solve(kernel(Xu) + jitter * torch.eye(len(Xu)), cross)
    return torch.where(labels[:, None] == labels, K, Q)


def expected(log_likelihood, loc, cov):
    """``Σ_n E log p``, for rows with d latent values: ``loc`` is (N, d), ``cov`` (N, d, d)."""
    d = loc.size(1)
    z = torch.cartesian_prod(*[NODES] * d).view(-1, d)
    weights = torch.cartesian_prod(*[WEIGHTS] * d).view(-1, d).prod(1)
    f = loc + torch.einsum("nij,kj->kni", torch.linalg.cholesky(cov), z)
    return (weights @ log_likelihood(*f.unbind(-1))).sum()


def best_gaussian(K, index, log_likelihood):
    """The best Gaussian q over all latent values, and its bound. Row n reads ``index[n]``."""
    size = len(K)
    L = torch.linalg.cholesky(K.detach() + 1e-10 * torch.eye(size))
    loc, root = torch.full((size,), 0.01).requires_grad_(), (0.5 * torch.eye(size)).requires_grad_()

    def moments():
        spread = L @ root.tril()
        return L @ loc, spread @ spread.mT

    def bound():
        mean, cov = moments()
        fit = expected(log_likelihood, mean[index], cov[index[:, :, None], index[:, None]])
        kl = (loc.square().sum() + root.tril().square().sum() - size) / 2
        return fit - kl + root.diagonal().abs().log().sum()

    optimiser = torch.optim.LBFGS(
        [loc, root], 1, 400, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )

    def closure():
        loss = -bound()
        loc.grad, root.grad = torch.autograd.grad(loss, [loc, root])
        return loss

    optimiser.step(closure)
    return bound().detach(), *(x.detach() for x in moments())
