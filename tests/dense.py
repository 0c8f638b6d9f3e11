"""Every objective and predictor from N x N matrices. It shares no code with the package."""

import math

import numpy as np
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import pyro_sgp as sgp


def eye(matrix):
    return torch.eye(matrix.size(-1), dtype=matrix.dtype)


def log_normal(y, loc, cov):
    return MultivariateNormal(torch.zeros(len(cov)), (cov + cov.T) / 2).log_prob(y - loc).sum()


def blocks_of(labels):
    return [(labels == label).nonzero()[:, 0] for label in labels.unique()]


def prior(model, X=None):
    """Kuu, A = Luu⁻¹ Kuf, D and the prior mean."""
    X = model.X if X is None else X
    Kuu = model.kernel(model.Xu)
    Kuu = Kuu + model.jitter * eye(Kuu)
    A = torch.linalg.inv(torch.linalg.cholesky(Kuu)) @ model.kernel(model.Xu, X)
    mean = 0 if model.mean_function is None else model.mean_function(X)
    return Kuu, A, model.kernel(X) - A.T @ A, mean + torch.zeros(len(X))


def noise_of(model):
    noise = model.likelihood.variance if hasattr(model, "likelihood") else model.noise
    return noise.expand(len(model.X))


def noise_and_penalty(model):
    """V and the penalty of one output."""
    _, A, D, _ = prior(model)
    noise, N = noise_of(model), len(D)
    approx = {"VFE": sgp.Standard(), "FITC": sgp.PowerEP(1.0, learn_scale=False)}.get(
        model.approx, model.approx
    )
    blocks = blocks_of(model.block_labels)
    if len(blocks) == N:  # Pyro's diag=True differs from the matrix's diagonal for Exponential.
        D = (model.kernel(model.X, diag=True) - A.square().sum(0)).diag()
    H = D / (noise[:, None] * noise).sqrt()
    parts, V = [H[b][:, b] for b in blocks], noise.diag()
    m = getattr(model, "scale", torch.tensor(1.0))
    match approx:
        case "DTC":
            return V, 0
        case sgp.Standard():
            return V, H.trace() / 2
        case sgp.Spherical() if hasattr(model, "likelihood"):
            return V, m * H.trace() / 2 + N / 2 * (m - 1 - m.log())
        case sgp.Spherical():
            return V, N / 2 * (1 + H.trace() / N).log()
        case sgp.Diagonal() | sgp.BlockDiagonal():
            return V, sum((eye(h) + h).logdet() for h in parts) / 2
        case sgp.SharedBlock():
            groups = [torch.stack([h for h in parts if len(h) == n]) for n in set(map(len, parts))]
            return V, sum(len(g) / 2 * (eye(g) + g.mean(0)).logdet() for g in groups)
    penalty = -N / 2 * m.log()
    for b, h, alpha in zip(
        blocks, parts, np.broadcast_to(approx.alpha, len(blocks)).tolist(), strict=True
    ):
        inside = torch.zeros(N).index_fill(0, b, 1)
        V = V + alpha * m * D * inside * inside[:, None]
        if alpha == 0:
            penalty = penalty + m * h.trace() / 2 + len(b) / 2 * (m - 1)
        else:
            penalty = penalty + (1 - alpha) / (2 * alpha) * (eye(h) + alpha * m * h).logdet()
            penalty = penalty + len(b) / (2 * alpha) * (1 + alpha * (m - 1)).log()
    return V, penalty


def outputs(model):
    return model.y.shape[:-1].numel()


def collapsed(model):
    _, A, _, mean = prior(model)
    V, penalty = noise_and_penalty(model)
    return log_normal(model.y, mean, A.T @ A + V) - outputs(model) * penalty


def exact_evidence(model):
    return log_normal(model.y, prior(model)[3], model.kernel(model.X) + noise_of(model).diag())


def best_q(model):
    """The whitened mean and covariance of the best q(u)."""
    _, A, _, mean = prior(model)
    weighted = A @ torch.linalg.inv(noise_and_penalty(model)[0])
    S = torch.linalg.inv(eye(A.T) + weighted @ A.T)
    return (model.y - mean) @ weighted.T @ S, S


def q_of(model):
    """The whitened mean and covariance of a model's q(u)."""
    if not hasattr(model, "u_loc"):
        return best_q(model)
    loc, L = model.u_loc, model.u_scale_tril
    if not model.whiten:
        inverse = torch.linalg.inv(torch.linalg.cholesky(prior(model, model.Xu)[0]))
        loc, L = loc @ inverse.T, inverse @ L
    return loc, L @ L.mT


def predict(model, Xnew):
    loc, S = q_of(model)
    _, A, D, mean = prior(model, Xnew)
    return loc @ A + mean, D + A.T @ S @ A


def exact_predict(model, Xnew):
    cross = model.kernel(Xnew, model.X)
    gain = cross @ torch.linalg.inv(model.kernel(model.X) + noise_of(model).diag())
    return model.y @ gain.T, model.kernel(Xnew) - gain @ cross.T


def predict_locally(model, Xnew, k, lengthscale):
    loc, S = q_of(model)
    N = len(model.X)
    _, A, D, mean = prior(model, torch.cat([model.X, Xnew]))
    means, variances = [], []
    for i, x in enumerate(Xnew, N):
        J = ((model.X - x) / lengthscale).square().sum(-1).argsort()[:k]
        w = torch.linalg.solve(D[J][:, J] + noise_of(model)[J].diag(), D[J, i])
        e = A[:, i] - A[:, J] @ w
        means.append(loc @ e + (model.y - mean[..., :N])[..., J] @ w + mean[..., i])
        variances.append(D[i, i] - D[i, J] @ w + e @ S @ e)
    return torch.stack(means, -1), torch.stack(variances, -1)


def predict_locally_jointly(model, Xnew, k, lengthscale):
    """The mean and covariance of one output, from the n x N matrix of all weights."""
    loc, S = q_of(model)
    N, noise = len(model.X), noise_of(model)
    _, A, D, mean = prior(model, torch.cat([model.X, Xnew]))
    rows = []
    for i, x in enumerate(Xnew, N):
        J = ((model.X - x) / lengthscale).square().sum(-1).argsort()[:k]
        w = torch.linalg.solve(D[J][:, J] + noise[J].diag(), D[J, i])
        rows.append(torch.zeros(N).index_put((J,), w))
    W = torch.stack(rows)
    error = torch.cat([-W, torch.eye(len(W))], 1)
    E = error @ A.T
    covariance = error @ D @ error.T + (W * noise) @ W.T + E @ S @ E.T
    return loc @ E.T + (model.y - mean[:N]) @ W.T + mean[N:], covariance


def kl_u(loc, S):
    standard = MultivariateNormal(torch.zeros_like(loc), eye(S))
    return kl_divergence(MultivariateNormal(loc, (S + S.mT) / 2), standard).sum()


def uncollapsed(model):
    _, A, _, mean = prior(model)
    loc, S = q_of(model)
    V, penalty = noise_and_penalty(model)
    spread = (torch.linalg.inv(V) * (A.T @ S @ A)).sum() / 2
    data = log_normal(model.y, loc @ A + mean, V) - spread - outputs(model) * penalty
    return model.num_data / len(V) * data - kl_u(loc, S)


GRID = torch.linspace(-12, 12, 2401, dtype=torch.float64)[:, None]
LOG_WEIGHTS = (-GRID.square() / 2).log_softmax(0)


def integrate(log_likelihood, loc, var, alpha=0.0):
    """(1/α) log E p^α on a fine uniform grid."""
    values = log_likelihood(loc + var.sqrt() * GRID)
    if alpha == 0:
        return (LOG_WEIGHTS.exp() * values).sum(0)
    return (LOG_WEIGHTS + alpha * values).logsumexp(0) / alpha


def structured(model, log_likelihood, alpha=0.0):
    """The ELBO or the tied-site energy of one latent process. λ is differentiated by unrolling."""
    _, A, D, mean = prior(model)
    loc, S = q_of(model)
    N, labels = len(D), model.block_labels
    D = D * (labels[:, None] == labels)

    def marginals(loc, S, C):
        return loc @ A + mean, (A.T @ S @ A + C).diagonal()

    if isinstance(model.approx, sgp.Standard):
        C, rest = D, 0
    elif isinstance(model.approx, sgp.Spherical):
        m = model.scale
        C = m * D
        rest = N / 2 * (m.log() - ((1 + alpha * (m - 1)).log() / alpha if alpha else m - 1))
    else:
        precision = torch.zeros(N)
        for _ in range(40):
            C = torch.linalg.solve(eye(D) + D * precision, D)
            f_loc, f_var = marginals(loc, S, C)
            values = log_likelihood(f_loc + f_var.sqrt() * GRID)
            # Stein's identity gives the mean second derivative.
            curvature = (LOG_WEIGHTS.exp() * values * (GRID.square() - 1)).sum(0) / f_var
            precision = (-curvature).clamp(min=0)
        C = torch.linalg.solve(eye(D) + D * precision, D)
        full = (eye(D) + D * precision).logdet()
        if alpha:
            rest = ((1 - alpha) * full - (eye(D) + (1 - alpha) * D * precision).logdet()) / (
                2 * alpha
            )
        else:
            rest = -(full - precision @ C.diagonal()) / 2
    scale = model.num_data / N
    if alpha == 0:
        return scale * (integrate(log_likelihood, *marginals(loc, S, C)).sum() + rest) - kl_u(
            loc, S
        )

    def G(P, h):
        return (h @ torch.linalg.solve(P, h) - P.logdet()) / 2

    r, P = alpha / model.num_data, torch.linalg.inv(S)
    h = P @ loc
    P_cavity, h_cavity = (1 - r) * P + r * eye(P), (1 - r) * h
    S_cavity = torch.linalg.inv(P_cavity)
    data = integrate(log_likelihood, *marginals(S_cavity @ h_cavity, S_cavity, C), alpha).sum()
    return G(P, h) + (G(P_cavity, h_cavity) - G(P, h)) / r + scale * (data + rest)


def probit_ep(K, y, sweeps=30):
    """Sequential EP for a probit GP: the posterior mean and covariance, and the log evidence."""
    sign, tau, nu = 2 * y - 1, torch.zeros(len(y)), torch.zeros(len(y))

    def posterior():
        S = torch.linalg.solve(eye(K) + K * tau, K)
        return S @ nu, S

    def cavity():
        mu, S = posterior()
        v = 1 / (1 / S.diagonal() - tau)
        return v * (mu / S.diagonal() - nu), v

    for i in list(range(len(y))) * sweeps:
        m, v = (x[i] for x in cavity())
        z = sign[i] * m / (1 + v).sqrt()
        ratio = (-z * z / 2).exp() / math.sqrt(2 * math.pi) / torch.special.ndtr(z)
        mean = m + sign[i] * v * ratio / (1 + v).sqrt()
        var = v - v * v * ratio * (z + ratio) / (1 + v)
        tau[i], nu[i] = 1 / var - 1 / v, mean / var - m / v
    m, v = cavity()
    tilted = torch.special.log_ndtr(sign * m / (1 + v).sqrt())
    sites = torch.distributions.Normal(m, (v + 1 / tau).sqrt()).log_prob(nu / tau)
    return *posterior(), log_normal(nu / tau, 0, K + (1 / tau).diag()) + (tilted - sites).sum()
