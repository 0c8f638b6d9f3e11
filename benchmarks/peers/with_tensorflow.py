"""GPflow, as a TensorFlow graph; the variant "XLA" compiles it too."""

import gpflow as g
import numpy as np
import tensorflow as tf

from .work import LENGTHSCALE, NOISE, VARIANCE, Objective, Work


def gpflow(work: Work) -> Objective:
    data = tf.constant(work.X), tf.constant(work.y[:, None])
    kernel = getattr(g.kernels, work.kernel)(VARIANCE, np.full(work.X.shape[1], LENGTHSCALE))
    if work.num_data is None:
        model = g.models.SGPR(data, kernel, work.Xu, noise_variance=NOISE)
    else:
        model = g.models.SVGP(
            kernel, g.likelihoods.Gaussian(NOISE), work.Xu, num_data=work.num_data
        )
    variables = model.trainable_variables

    @tf.function(jit_compile=work.variant == "XLA")
    def graph() -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            loss = model.training_loss() if work.num_data is None else model.training_loss(data)
        return loss, tape.gradient(loss, variables)

    def loss_and_grad(vector: np.ndarray) -> tuple[float, np.ndarray]:
        g.optimizers.Scipy.assign_tensors(
            variables, g.optimizers.Scipy.unpack_tensors(variables, vector)
        )
        loss, grads = graph()
        return float(loss), g.optimizers.Scipy.pack_tensors(grads).numpy()

    fitted = (
        kernel.variance,
        kernel.lengthscales,
        model.likelihood.variance,
        model.inducing_variable.Z,
    )
    start = g.optimizers.Scipy.pack_tensors(variables).numpy()
    return Objective(
        start, loss_and_grad, lambda: float(graph()[0]), lambda: [x.numpy() for x in fitted]
    )
