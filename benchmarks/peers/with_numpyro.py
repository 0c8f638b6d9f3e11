"""The models of ``benchmarks.models`` in NumPyro, on dense GPs or on its Hilbert-space ones.

They have the priors of ``LatentGP.from_data``, and share no code with it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.contrib.hsgp.approximation import hsgp_matern, hsgp_squared_exponential
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_value

numpyro.enable_x64()
sample = numpyro.sample


def standardised(X: Any) -> np.ndarray:
    x = np.asarray(X, float).reshape(len(X), -1)
    return (x - x.mean(0)) / x.std(0)


def _hyperparameters(name: str, width: int, scale: float) -> tuple[Any, Any]:
    lengths = dist.LogNormal(np.log(0.5), 1.25).expand([width]).to_event(1)
    variance = sample(f"{name}.kernel.variance", dist.LogNormal(2 * np.log(scale), 1.75))
    return variance, sample(f"{name}.kernel.lengthscale", lengths)


def _covariance(inputs: dict, name: str, scale: float) -> tuple[Any, np.ndarray]:
    """At the distinct inputs; and which of those each row has."""
    x, rows = np.unique(standardised(inputs[name]), axis=0, return_inverse=True)
    variance, lengths = _hyperparameters(name, x.shape[1], scale)
    r = jnp.sqrt(3 * (np.square(x[:, None] - x) / lengths**2).sum(-1) + 1e-30)
    return variance * ((1 + r) * jnp.exp(-r) + 1e-8 * np.eye(len(x))), rows.ravel()


class DenseGPs:
    def __init__(self, inputs: dict) -> None:
        self.inputs = inputs

    def __call__(self, name: str, scale: float = 1.0, shape: tuple = ()) -> Any:
        K, rows = _covariance(self.inputs, name, scale)
        white = sample(f"{name}.white", dist.Normal().expand([*shape, len(K)]))
        return numpyro.deterministic(f"{name}.f", (white @ jnp.linalg.cholesky(K).T)[..., rows])

    def near(self, name: str, targets: Any, precisions: Any) -> Any:
        """The same GP, in coordinates that would be standard normal if it had seen these targets.

        Where the data pin f down, whitened values move with the kernel, and a chain sticks.
        """
        K, rows = _covariance(self.inputs, name, 1.0)
        root = jnp.linalg.cholesky(K)[rows]
        tril = jnp.linalg.cholesky(jnp.eye(len(K)) + root.T * precisions @ root)
        free = sample(f"{name}.free", dist.Normal().expand([len(K)]).mask(False))
        centre = solve_triangular(tril, root.T @ (precisions * targets), lower=True)
        white = solve_triangular(tril.T, centre + free)
        numpyro.factor(f"{name}.prior", -white @ white / 2 - jnp.log(jnp.diag(tril)).sum())
        return numpyro.deterministic(f"{name}.f", root @ white)

    def term(self, name: str, scale: float = 1.0) -> tuple[str, Any, np.ndarray]:
        return f"{name}.f", *_covariance(self.inputs, name, scale)


def _observe_sum(terms: list[tuple[str, Any, np.ndarray]], noise: Any, y: Any) -> None:
    """Normal terms under little noise would stall NUTS, so they are drawn given y in closed form.

    :param terms: Each has a name, a covariance, and the entry that each row reads.
    """
    total = sum(K[rows][:, rows] for _, K, rows in terms) + noise**2 * jnp.eye(len(y))
    sample("y", dist.MultivariateNormal(covariance_matrix=total, validate_args=False), obs=y)
    prior = [jnp.linalg.cholesky(K) @ _normal(f"{x}.white", len(K), 1.0) for x, K, _ in terms]
    drawn = sum(f[rows] for f, (*_, rows) in zip(prior, terms, strict=True))
    pull = jnp.linalg.solve(total, y - drawn - noise * _normal("y.white", len(y), 1.0))
    for f, (name, K, rows) in zip(prior, terms, strict=True):
        f = f + K[:, rows] @ pull
        numpyro.deterministic(name, f[rows] if name.endswith(".f") else f)


def _normal(name: str, size: int, scale: Any) -> Any:
    return sample(name, dist.Normal(0.0, scale).expand([size]))


def _effects(name: str, size: int, spread: Any) -> Any:
    return numpyro.deterministic(name, spread * _normal("z", size, 1.0))


def hurdle(gp: DenseGPs, depth: Any, catch: Any) -> None:
    b, shape, seen = _normal("b", 4, 5.0), sample("shape", dist.LogNormal()), catch > 0
    sample("any", dist.Bernoulli(logits=b[0] + b[1] * depth + gp("present")), obs=seen)
    line, logs = b[2] + b[3] * depth, np.log(np.where(seen, catch, 1.0))
    mean = jnp.exp(line + gp.near("size", logs - line, shape * seen))[seen]
    sample("catch", dist.Gamma(shape, shape / mean), obs=catch[seen])


def counts(gp: DenseGPs, Z: Any, group: Any, y: Any) -> None:
    level, beta = sample("level", dist.Normal(0.0, 5.0)), _normal("beta", 3, 2.0)
    effects = _effects("effects", 8, sample("spread", dist.HalfNormal(1.0)))
    sample("y", dist.Poisson(jnp.exp(level + gp("field") + Z @ beta + effects[group])), obs=y)


def motorcycle(gp: DenseGPs, y: Any) -> None:
    level = sample("level", dist.Normal(2.5, 2.0))
    _observe_sum([gp.term("mean", 50.0)], jnp.exp(level + gp("noise")), y)


def visits(gp: DenseGPs, index: Any, y: Any) -> None:
    level = sample("level", dist.Normal(0.0, 2.0))
    sample("y", dist.Bernoulli(logits=level + gp("field")[index]), obs=y)


def groups(gp: DenseGPs, group: Any, y: Any) -> None:
    level, spread = sample("level", dist.Normal(0.0, 2.0)), sample("spread", dist.HalfNormal(1.0))
    effects = _effects("a", int(group.max()) + 1, spread)
    sample("y", dist.Poisson(jnp.exp(level + gp("field") + effects[group])), obs=y)


centred_groups = groups


def _scale() -> Any:
    return sample("scale", dist.LogNormal(-1.0, 1.0))


def outliers(gp: DenseGPs, y: Any) -> None:
    level = sample("level", dist.Normal(0.0, 2.0))
    sample("y", dist.StudentT(3.0, level + gp("field"), _scale()), obs=y)


def varying(gp: DenseGPs, z: Any, y: Any) -> None:
    sample("y", dist.Normal(gp("slope") * z + gp("trend"), _scale()), obs=y)


def curves(gp: DenseGPs, y: Any) -> None:
    sample("y", dist.Normal(gp("population") + gp("each", 0.5, (5,)), _scale()), obs=y)


def births(gp: DenseGPs, weekday: Any, y: Any) -> None:
    _observe_sum([gp.term("trend"), gp.term("cycle"), ("day", np.eye(7), weekday)], _scale(), y)


def boston(gp: DenseGPs, river: Any, y: Any) -> None:
    design, rows = np.stack([1 + 0 * river, river], 1), np.arange(len(y))
    terms = [gp.term(name, 0.3) for name in gp.inputs]
    _observe_sum(
        [*terms, ("line", 25 * design @ design.T + 1e-8 * np.eye(len(y)), rows)], _scale(), y
    )


def _brms_hyperparameters(name: str) -> tuple[Any, Any]:
    length = sample(f"{name}.kernel.lengthscale", dist.InverseGamma(1.125, 0.0177))
    spread = sample(f"{name}.spread", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 36.0)))
    return numpyro.deterministic(f"{name}.kernel.variance", spread**2), length


def brms_motorcycle(gp: DenseGPs, times: Any, y: Any) -> None:
    x, rows = np.unique(times, return_inverse=True)

    def covariance(name: str) -> Any:
        variance, length = _brms_hyperparameters(name)
        return variance * (
            jnp.exp(-np.square(x[:, None] - x) / length**2 / 2) + 1e-8 * np.eye(len(x))
        )

    level = sample("level", dist.StudentT(3.0, -13.0, 36.0))
    g = (jnp.linalg.cholesky(covariance("noise")) @ _normal("noise.white", len(x), 1.0))[rows]
    log_noise = sample("log_noise", dist.StudentT(3.0, 0.0, 10.0)) + numpyro.deterministic(
        "noise.f", g
    )
    _observe_sum([("mean.f", covariance("mean"), rows)], jnp.exp(log_noise), y - level)


def regions(gp: DenseGPs, region: Any, y: Any) -> None:
    sample("y", dist.Poisson(jnp.full(36, 1e-6).at[region].add(jnp.exp(1 + gp("field")))), obs=y)


def running_sum(gp: DenseGPs, y: Any) -> None:
    level = sample("level", dist.Normal(0.0, 2.0))
    sample("y", dist.Normal(level + gp("rate").cumsum() / 10, _scale()), obs=y)


def empty_year(gp: DenseGPs, year: Any, y: Any) -> None:
    sample("y", dist.Bernoulli(logits=_normal("year", 6, 100.0)[year] + gp("field")), obs=y)


def product(gp: DenseGPs, y: Any) -> None:
    sample("y", dist.Normal(jnp.exp(gp("a")) * gp("b"), 0.1), obs=y)


def scaled_groups(gp: DenseGPs, y: Any) -> None:
    gains = 1 + _effects("gains", 5, sample("spread", dist.HalfNormal(0.5)))
    size = gains @ gains  # One weighted mean of the groups holds all that they say of the curve.
    pooled = gains @ y / size
    numpyro.factor(
        "rest",
        -jnp.square(y - gains[:, None] * pooled).sum() / 0.18 - len(pooled) * jnp.log(size) / 2,
    )
    _observe_sum([gp.term("curve")], 0.3 / size**0.5, pooled)


def no_noise(gp: DenseGPs, y: Any) -> None:
    level = sample("level", dist.Normal(-2.0, 1.0))
    _observe_sum([gp.term("mean")], jnp.exp(level + gp("noise")), y)


#: Under the priors of brms, a chain that starts at the medians never moves.
START = {"mean.spread": 40.0, "noise.spread": 1.0, "log_noise": 2.5}
START |= {"mean.kernel.lengthscale": 0.1, "noise.kernel.lengthscale": 0.2}


def nuts(
    model: Callable[[], None],
    warmup: int,
    draws: int,
    accept: float = 0.8,
    start: dict | None = None,
) -> dict:
    strategy = init_to_value(values=start) if start else init_to_median
    kernel = NUTS(model, target_accept_prob=accept, init_strategy=strategy)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    return {name: np.array(x) for name, x in mcmc.get_samples().items()}


def dense_draws(
    name: str, inputs: dict, data: tuple, draws: int, warmup: int = 600, accept: float = 0.95
) -> dict:
    model = partial(globals()[name], DenseGPs(inputs), *map(np.asarray, data))
    start = START | {"noise.white": np.zeros(len(np.unique(data[0])))} if "brms" in name else None
    return nuts(model, warmup, draws, accept, start)


def _hilbert(name: str, x: np.ndarray, size: int, scale: float = 1.0) -> Any:
    variance, lengths = _hyperparameters(name, x.shape[1], scale)
    with numpyro.handlers.scope(prefix=name):
        return hsgp_matern(x, 1.5, variance, lengths, 1.3 * float(np.abs(x).max()), size)


def hilbert_draws(name: str, inputs: dict, data: tuple, draws: int) -> dict:
    """Of the counts, the Boston model or the motorcycle, with few basis functions for speed."""
    data = tuple(map(np.asarray, data))

    def gp(name: str, scale: float = 1.0) -> Any:
        x = standardised(inputs[name])
        return _hilbert(name, x, 30 if x.shape[1] == 1 else 15, scale)

    def smooths(river: Any, y: Any) -> None:
        b = _normal("b", 2, 5.0)
        sample(
            "y", dist.Normal(b[0] + b[1] * river + sum(gp(x, 0.3) for x in inputs), _scale()), obs=y
        )

    def brms(times: Any, y: Any) -> None:
        def smooth(name: str, size: int) -> Any:
            variance, length = _brms_hyperparameters(name)
            with numpyro.handlers.scope(prefix=name):
                return hsgp_squared_exponential(times - 0.5, variance, length, 0.75, size)

        mean = sample("level", dist.StudentT(3.0, -13.0, 36.0)) + smooth("mean", 40)
        noise = sample("log_noise", dist.StudentT(3.0, 0.0, 10.0)) + smooth("noise", 20)
        sample("y", dist.Normal(mean, jnp.exp(noise)), obs=y)

    model = {"counts": partial(counts, gp), "boston": smooths, "brms_motorcycle": brms}[name]
    return nuts(partial(model, *data), draws // 2, draws, start=START if model is brms else None)


def hilbert_births(years: Any, weekday: Any, y: Any, draws: int) -> dict:
    """The rows beyond those of ``y`` are predicted."""
    years, weekday, y = map(np.asarray, (years, weekday, y))
    angles, circle = 2 * np.pi * np.outer(years, np.arange(1, 21)), np.arange(256) * np.pi / 128
    waves = np.hstack([np.cos(angles), np.sin(angles)])

    def model() -> None:
        variance, length = _hyperparameters("cycle", 1, 1.0)
        # NumPyro's own periodic basis needs TensorFlow Probability for these Fourier weights.
        shape = jnp.exp((np.cos(circle) - 1) / length[0] ** 2)
        weights = (2 * variance * jnp.fft.rfft(shape).real[1:21] / len(circle)).clip(1e-12) ** 0.5
        cycle = waves @ (jnp.tile(weights, 2) * _normal("cycle.beta", 40, 1.0))
        mean = _hilbert("trend", standardised(years), 40) + cycle + _normal("day", 7, 1.0)[weekday]
        numpyro.deterministic("mean", mean[len(y) :])
        sample("y", dist.Normal(mean[: len(y)], _scale()), obs=y)

    return nuts(model, draws // 2, draws)


def hilbert_cod(places: Any, depth: Any, y: Any, draws: int) -> dict:
    depth, y = np.asarray(depth), np.asarray(y)

    def model() -> None:
        b = _normal("b", 3, 10.0)
        logits = b[0] + b[1] * depth + b[2] * depth**2 + _hilbert("field", standardised(places), 25)
        numpyro.deterministic("logits", logits[len(y) :])
        sample("y", dist.Bernoulli(logits=logits[: len(y)]), obs=y)

    return nuts(model, draws // 2, draws)
