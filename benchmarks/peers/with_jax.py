"""GPJax, compiled."""

import equinox as eqx
import gpjax as g
import jax
import numpy as np
import paramax
from jax import numpy as jnp
from jax.flatten_util import ravel_pytree

from .work import LENGTHSCALE, NOISE, VARIANCE, Objective, Work

jax.config.update("jax_enable_x64", True)


def gpjax(work: Work) -> Objective:
    kernel = getattr(g.kernels, work.kernel)(
        lengthscale=jnp.full(work.X.shape[1], LENGTHSCALE), variance=VARIANCE
    )
    joint = g.gps.Prior(kernel, g.mean_functions.Zero()) * g.likelihoods.Gaussian(NOISE**0.5)
    families, collapsed = g.variational_families, work.num_data is None
    family = (
        families.CollapsedVariationalGaussian if collapsed else families.WhitenedVariationalGaussian
    )
    parameters, static = eqx.partition(family(joint, jnp.array(work.Xu)), eqx.is_array)
    start, unravel = ravel_pytree(parameters)
    X, y, current = jnp.array(work.X), jnp.array(work.y[:, None]), [parameters]

    @jax.jit
    @jax.value_and_grad
    def graph(parameters: eqx.Module, X: jax.Array, y: jax.Array) -> jax.Array:
        q, data = eqx.combine(parameters, static), g.Dataset(X, y)
        if collapsed:
            return -g.objectives.collapsed_elbo(q, data)
        return q.prior_kl() - work.num_data * g.objectives.variational_expectation(q, data).mean()

    def loss_and_grad(vector: np.ndarray) -> tuple[float, np.ndarray]:
        current[0] = unravel(vector)
        loss, grads = graph(current[0], X, y)
        return float(loss), np.asarray(ravel_pytree(grads)[0])

    def fitted() -> list[np.ndarray]:
        q = paramax.unwrap(eqx.combine(current[0], static))
        kernel, noise = q.model.prior.kernel, q.model.likelihood.obs_stddev**2
        return [
            np.asarray(x) for x in (kernel.variance, kernel.lengthscale, noise, q.inducing_inputs)
        ]

    return Objective(
        np.asarray(start),
        loss_and_grad,
        lambda: float(jax.block_until_ready(graph(current[0], X, y))[0]),
        fitted,
    )
