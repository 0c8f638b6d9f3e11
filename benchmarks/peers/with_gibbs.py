"""The model ``cod`` on a dense GP, by Gibbs sampling with Pólya-gamma variables.

Labels hardly bound the scale of the logits, so the variance of the field has a long tail that NUTS
seldom enters. This sampler has a move along that scale. It needs ``polyagamma``.
"""

from typing import Any

import numpy as np
from polyagamma import random_polyagamma
from scipy.linalg import cho_factor, cho_solve

#: The normal priors on the log variance and the log lengthscales; and that on the coefficients.
_CENTRES, _SPREADS, _B_SPREAD = np.log([1.0, 0.5, 0.5]), np.array([1.75, 1.25, 1.25]), 10.0
_WARMUP, _THINNING = 1000, 20


def cod_draws(places: Any, depth: Any, catch: Any, draws: int) -> dict:
    x, signs = np.asarray(places, float), np.sign(np.asarray(catch) - 1e-9)
    squares, count = np.square((x[:, None] - x) / x.std(0)), len(x)
    Z, random = np.asarray(depth)[:, None] ** np.arange(3), np.random.default_rng(0)

    def kernel(theta: np.ndarray) -> np.ndarray:
        r = np.sqrt(3 * squares @ np.exp(-2 * theta[1:]))
        return np.exp(theta[0]) * ((1 + r) * np.exp(-r) + 1e-8 * np.eye(count))

    def log_prior(theta: np.ndarray) -> float:
        return -np.square((theta - _CENTRES) / _SPREADS).sum() / 2

    def collapsed(theta: np.ndarray, seen: np.ndarray, noise: np.ndarray) -> tuple[float, tuple]:
        factor = cho_factor(kernel(theta) + _B_SPREAD**2 * Z @ Z.T + np.diag(noise))
        fit = np.log(factor[0].diagonal()).sum() + seen @ cho_solve(factor, seen) / 2
        return log_prior(theta) - fit, factor

    def along_scale(theta: np.ndarray, b: np.ndarray, f: np.ndarray) -> float:
        fit = np.logaddexp(0, -signs * (Z @ b + f)).sum() + b @ b / _B_SPREAD**2 / 2
        return log_prior(theta) - fit + len(b) * theta[0] / 2  # The last is the Jacobian in b.

    theta, b, f, kept = _CENTRES, np.zeros(3), np.zeros(count), []
    for _ in range(_WARMUP + draws * _THINNING):
        noise = 1 / random_polyagamma(1, Z @ b + f, random_state=random)
        seen, other = signs * noise / 2, theta + 0.6 * random.normal(size=3)
        (old, factor), (new, moved) = (collapsed(x, seen, noise) for x in (theta, other))
        if random.exponential() > old - new:
            theta, factor = other, moved
        K = kernel(theta)
        b, f = _B_SPREAD * random.normal(size=3), np.linalg.cholesky(K) @ random.normal(size=count)
        pull = cho_solve(factor, seen - Z @ b - f - noise**0.5 * random.normal(size=count))
        b, f = b + _B_SPREAD**2 * Z.T @ pull, f + K @ pull
        for step in 0.25 * random.normal(size=3):
            scaled = theta + np.array([2 * step, 0, 0]), b * np.exp(step), f * np.exp(step)
            if random.exponential() > along_scale(theta, b, f) - along_scale(*scaled):
                theta, b, f = scaled
        kept.append((np.exp(theta[0]), np.exp(theta[1:]), b, f))
    names = "field.kernel.variance", "field.kernel.lengthscale", "b", "field.f"
    columns = zip(*kept[_WARMUP::_THINNING], strict=True)
    return dict(zip(names, map(np.array, columns), strict=True))
