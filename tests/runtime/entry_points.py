"""Small programs that between them use every public name, on the device that they are given.

Each yields its results. Those in ``EXACT`` must equal the CPU's. Those in ``SEEDED`` draw on the
device from a seed of their own, and those in ``RANDOM`` from the user's random state.
"""

import copy
import io
import os
import tempfile
from datetime import timedelta
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.sklearn import GPClassifier, GPRegressor

STEPS = np.arange(24.0)
PLACES = np.column_stack([(STEPS * 0.618034) % 1, (STEPS * 0.754878) % 1])
WAVE = np.sin(4 * PLACES[:, 0]) + PLACES[:, 1] + 0.1 * np.cos(11 * STEPS)
COUNTS = np.exp(1 + WAVE).round()
FRAME = pd.DataFrame(PLACES, columns=["east", "north"])
TABLE = FRAME.assign(
    shop=np.array(["a", "b", "c"])[STEPS.astype(int) % 3],
    angle=STEPS * 40 % 360,
    price=np.where(STEPS == 3, np.nan, np.cos(STEPS)),
    hours=1 + STEPS % 4,
)
DAYS = pd.Series(pd.date_range("2025-01-01", periods=24))

EXACT, SEEDED, RANDOM = [], [], []


def among(group):
    def add(program):
        group.append(program)
        return program

    return add


def tensors(device, *arrays):
    return [torch.tensor(x, device=device) for x in arrays]


def kernel_at(device, family=gp.kernels.RBF):
    return family(2, lengthscale=torch.ones(2)).to(device)


def scattered(rows):
    steps = np.arange(rows)
    X = np.column_stack([(steps * 0.618034) % 1, (steps * 0.754878) % 1])
    return X, np.sin(25 * X[:, 0]) * np.cos(20 * X[:, 1]) + 0.05 * np.cos(11.0 * steps)


def predictions(posterior, X, y):
    yield from posterior(X)
    yield from posterior(X[:5], full_cov=True, noiseless=False)
    yield from posterior.interval(X)
    yield posterior.predict(X)
    yield posterior.log_predictive(X, y)
    yield posterior.sample_paths(2, num_features=4, generator=torch.Generator().manual_seed(0))(X)


def through_a_file(posterior, device):
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := Path(folder) / "posterior")
        return sgp.load_posterior(path).to(device)


class OneScale(sgp.Approximation):
    inflates, block_size, partition = True, 4, "spatial"

    def block_terms(self, H, scale, ids):
        factor = sgp.UnitFactor(H / 2)
        return sgp.BlockTerms(factor.log_det().sum()[None] / 2, factor)


class Waiting(sgp.likelihoods.ConditionalLikelihood):
    log_concave, vector, location_scale = True, False, False

    def distribution(self, f):
        return dist.Exponential((-f).exp())

    def expected_log_prob(self, loc, var, y):
        return -loc - y * (var / 2 - loc).exp()

    def check_targets(self, y, name):
        assert (y >= 0).all()


@among(EXACT)
def bounds_and_gradients(device):
    X, y = tensors(device, PLACES, WAVE)
    sgp.settings.chunk_size = 8
    labels = torch.arange(24, device=device) % 5
    for approx in (
        sgp.Standard(),
        sgp.Spherical(),
        sgp.Diagonal(),
        sgp.BlockDiagonal(5),
        sgp.SharedBlock(4, "random"),
        sgp.PowerEP([0.0, 0.2, 1.0, 0.5, 0.9], partition=labels),
        OneScale(),
    ):
        Xu, noise = sgp.select_inducing(X, 4), sgp.likelihoods.Gaussian()
        for model in (
            sgp.SparseGPRegression(X, y, kernel_at(device), Xu, approx=approx),
            sgp.VariationalSparseGP(X, y, kernel_at(device), Xu, noise, approx=approx),
        ):
            pyro.clear_param_store()
            yield (loss := sgp.StructuredELBO().differentiable_loss(model.model, model.guide))
            yield from torch.autograd.grad(loss, list(model.parameters()))
            yield model.block_labels
    yield sgp.select_inducing(X, 3, "greedy", kernel=kernel_at("cpu"))


@among(EXACT)
def regression(device):
    options = {"noise": 0.01 + STEPS / 100, "mean_function": lambda X: X[:, 0], "device": device}
    yield sgp.SparseGPRegression.from_data(FRAME, WAVE, 4, **options)(FRAME)[0]
    model = sgp.SparseGPRegression.from_data(TABLE, WAVE, 4, device=device)
    result = sgp.fit(model, max_steps=2)
    assert isinstance(result, sgp.FitResult)
    yield result.losses
    model.repartition()
    for model.neighbors in (0, 5, 24):
        posterior = model.posterior()
        assert isinstance(posterior, sgp.Posterior)
        yield from predictions(posterior, TABLE, WAVE)
        yield from posterior.update(TABLE[:3], WAVE[:3])(TABLE)
        yield from through_a_file(posterior, device)(TABLE)
        yield from model.loo()
    yield from (posterior.inducing_inputs, posterior.read_inputs(TABLE), model.summary())
    model.set_data(TABLE[:9], WAVE[:9], partition=STEPS[:9].astype(int) % 2)
    yield from model.forward(TABLE)


@among(EXACT)
def saving_and_moving(device):
    def build(device):
        return sgp.SparseGPRegression.from_data(FRAME, WAVE, 4, period={"east": 0.3}, device=device)

    with tempfile.TemporaryDirectory() as folder:
        sgp.fit(build("cpu"), max_steps=1, checkpoint=(path := Path(folder) / "run"))
        yield sgp.fit(model := build(device), max_steps=2, checkpoint=path, resume=True).losses
    torch.save(model.state_dict(), file := io.BytesIO())
    file.seek(0)
    (other := build(device)).load_state_dict(torch.load(file, map_location="cpu"))
    yield from other(FRAME)
    yield from copy.deepcopy(model).to("cpu").to(device)(FRAME)
    X, y = tensors(device, PLACES, WAVE)
    with torch.device(device):
        stock = gp.models.SparseGPRegression(X, y, kernel_at(device), X[:4].clone())
    yield from sgp.from_pyro(stock)(X)


@among(EXACT)
def likelihoods(device):
    kinds = sgp.likelihoods
    for likelihood, y in (
        (kinds.Binary(), WAVE > 1),
        (kinds.Poisson(), COUNTS),
        (kinds.NegativeBinomial(), COUNTS),
        (kinds.StudentT(), WAVE),
        (kinds.Pointwise(lambda f: dist.Laplace(f, 0.5)), WAVE),
        (Waiting(), COUNTS),
    ):
        model = sgp.VariationalSparseGP.from_data(FRAME, y, likelihood, 4, device=device)
        yield sgp.is_log_concave(model.likelihood)
        yield sgp.fit(model, max_steps=2, batch_size=12).losses
        yield sgp.BlackBoxAlpha(0.5).loss(model.model, model.guide)
        yield from sgp.StructuredELBO().terms(model.model, model.guide).values()
        yield model.posterior().log_predictive(FRAME, y)
        if sgp.is_log_concave(model.likelihood):
            yield from model.posterior(5)(FRAME, noiseless=False)
            yield model.loo().log_predictive


@among(EXACT)
def tweedie_density(device):
    mean, y = tensors(device, np.exp(WAVE), COUNTS - COUNTS.min())
    amounts = sgp.Tweedie(mean.requires_grad_(), 2.0, 1.4).expand([2, 24])
    yield from (density := amounts.log_prob(y), amounts.cdf(y), amounts.variance)
    yield from torch.autograd.grad(density.sum(), mean)
    yield amounts.sample() >= 0


@among(EXACT)
def own_loops(device):
    X, y = tensors(device, PLACES, WAVE)
    noise, blocks = sgp.likelihoods.Gaussian().to(device), sgp.BlockDiagonal(6)
    model = sgp.VariationalSparseGP.from_data(X, y, noise, 4, approx=blocks)
    natural, loss = sgp.NaturalGradient(model, 0.5), sgp.StructuredELBO()
    yield natural.step()
    yield loss.loss_and_grads(model.model, model.guide)
    natural.update()
    yield from natural.parameters()
    result = sgp.run_power_ep(model)
    assert isinstance(result, sgp.PowerEPResult)
    yield from model(X)
    svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.01}), loss)
    for rows in sgp.BlockSampler.from_model(model, 12, generator=torch.Generator().manual_seed(0)):
        model.set_data(X[rows], y[rows])
        yield svi.step()


@among(EXACT)
def distributed(device):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        model = sgp.distribute(sgp.SparseGPRegression.from_data(PLACES, WAVE, 4, device=device))
        yield from model(PLACES)
    finally:
        torch.distributed.destroy_process_group()


@among(EXACT)
def autofit_of_tables(device):
    model = sgp.autofit(TABLE, WAVE, circular={"angle": 360}, device=device)
    yield from predictions(model.posterior(), TABLE, WAVE)
    yield model.summary()
    sgp.plot_effects(model)
    sgp.plot_check(model)
    both = pd.DataFrame({"a": np.exp(3 * WAVE), "b": np.where(STEPS == 5, np.nan, WAVE)})
    outputs = sgp.autofit(FRAME, both, transform="auto", device=device)
    assert isinstance(outputs, sgp.IndependentGPs)
    yield from predictions(outputs.posterior(), FRAME, both.fillna(1.0))
    yield from (outputs.loo().loc.nan_to_num(), outputs.summary(), outputs.neighbors)
    plt.close("all")


@among(EXACT)
def autofit_of_a_series(device):
    sales = STEPS / 9 + np.sin(STEPS * 2 * np.pi / 7) + 0.1 * np.cos(11 * STEPS)
    for period in (None, timedelta(weeks=1)):
        posterior = sgp.autofit(DAYS, sales, period=period, device=device).posterior()
        yield from predictions(posterior, DAYS + timedelta(days=3), sales)
    sgp.plot(posterior, DAYS, sales)
    plt.close("all")


@among(EXACT)
def autofit_with_a_kernel_and_priors(device):
    kernel = gp.kernels.Sum(kernel_at(device), gp.kernels.Linear(2).to(device))
    kernel.kern0.lengthscale = PyroSample(dist.LogNormal(0.0, 1e-9).expand([2]).to_event())
    noise = sgp.likelihoods.Gaussian()
    noise.variance = PyroSample(dist.LogNormal(-3.0, 1.0))
    yield sgp.autofit(FRAME, WAVE, noise, kernel=kernel, device=device).posterior().predict(FRAME)


@among(EXACT)
def autofit_of_labels_and_counts(device):
    names = np.array(["low", "mid", "top"])[np.digitize(WAVE, [0.5, 1.2])]
    model = sgp.autofit(FRAME, names, sgp.likelihoods.MultiClass(3), device=device)
    yield from (model.posterior().class_probs(FRAME), model.summary())
    yield model.posterior().predict(FRAME).tolist() == names.tolist()
    X = TABLE[["east", "hours"]]
    model = sgp.autofit(X, COUNTS, sgp.likelihoods.Poisson(), exposure="hours", device=device)
    yield model.posterior().predict(X)


@among(EXACT)
def autofit_of_a_map(device):
    X, y = scattered(2100)
    model = sgp.autofit(X, y, device=device)
    assert model.by_leaf
    yield from predictions(model.posterior(), 1.2 * X[:9], y[:9])


@among(EXACT)
def autofit_with_ids(device):
    X, y = scattered(120)
    table = pd.DataFrame({"x": X[:, 0], "shop": [f"shop {i % 20}" for i in range(120)]})
    posterior = sgp.autofit(table, y + np.sin(np.arange(120) % 20), device=device).posterior()
    yield from predictions(posterior, table[:9], y[:9])
    yield from posterior.update(table[:3], y[:3])(table[:9])


@among(EXACT)
def many_columns(device):
    X = np.random.default_rng(0).normal(size=(60, 12))
    model = sgp.SparseGPRegression.from_data(X, X[:, 0], 4, device=device)
    yield from model.posterior(5)(X + 0.1)


@among(EXACT)
def estimators(device):
    regressor = GPRegressor(device=device).fit(FRAME, WAVE)
    yield from (x.tolist() for x in regressor.predict(FRAME, return_std=True))
    yield regressor.sample_y(FRAME[:1]).tolist()
    yield from regressor.posterior_(FRAME)
    yield GPClassifier(device=device).fit(PLACES, WAVE > 1).predict_proba(PLACES).tolist()


@among(EXACT)
def botorch(device):
    as_botorch = pytest.importorskip("pyro_sgp.botorch").as_botorch
    X, y = tensors(device, PLACES, WAVE)
    model = as_botorch(sgp.SparseGPRegression.from_data(X, y, 4).posterior(5))
    posterior = model.posterior(candidates := X.view(4, 6, 2).requires_grad_())
    yield from (posterior.mean, posterior.variance)
    yield from torch.autograd.grad(posterior.mean.sum(), candidates)


def counts_around(field):
    def model(X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 2.0))
        rate = (level + field.model(X)).exp()
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Poisson(rate), obs=y)

    return model


@among(EXACT)
def marginal_density(device):
    field = sgp.LatentGP.from_data("field", FRAME, device=device)
    (y,) = tensors(device, COUNTS)
    level, variance, *lengths = tensors(device, 1.0, 0.5, [0.7, 0.9])
    given = {"level": level, "field.kernel.variance": variance}
    given["field.kernel.lengthscale"] = lengths[0].requires_grad_()
    for alpha in (0.0, 1.0):
        wrapped = pyro.condition(sgp.marginalized(counts_around(field), alpha), given)
        yield (density := pyro.poutine.trace(wrapped).get_trace(FRAME, y).log_prob_sum())
        yield from torch.autograd.grad(density, lengths)
    X, _ = scattered(320)
    yield from sgp.LatentGP.from_data("large", X, device="cpu").to(device).posterior()(X[:3])


def fields(device):
    rows = FRAME.assign(year=STEPS % 3, who=STEPS % 4)
    yield sgp.LatentGP.from_data("f", rows, by="who", time="year", device=device), rows
    yield sgp.LatentGP.from_data("f", rows, num_inducing=2, by="who", device=device), rows
    edges = np.column_stack([np.arange(39), np.arange(1, 40)])
    yield sgp.LatentGP.from_graph("f", edges, device=device), STEPS


@among(EXACT)
def fields_with_their_own_blocks(device):
    (y,) = tensors(device, COUNTS)
    for field, X in fields(device):
        pyro.clear_param_store()
        model = pyro.condition(counts_around(field), {"level": y[0].log()})
        with field.at_centre():
            given = {name: getattr(*place) for name, place in field.prior_sites().items()}
        wrapped = pyro.condition(sgp.marginalized(model), given)
        yield pyro.poutine.trace(wrapped).get_trace(X, y).log_prob_sum()
        guide = lambda X, y, field=field: field.guide(X)  # noqa: E731
        yield SVI(model, guide, pyro.optim.SGD({"lr": 1e-3}), sgp.StructuredELBO()).step(X, y)
        posterior = through_a_file(field.posterior(), device)
        yield from posterior(X[:5], full_cov=True)
        yield posterior.sample_paths(2, num_features=4, generator=torch.Generator().manual_seed(0))(
            X
        )


@among(SEEDED)
def infer_on_areas(device):
    *_, (field, X) = fields(device)
    y, one = tensors(device, COUNTS[:8], 1.0)
    given = {"level": one, "f.kernel.variance": one, "f.kernel.mixing": one / 2}
    result = sgp.infer(pyro.condition(counts_around(field), given), X[:8], y, num_samples=4)
    yield from (*result.predict(X[6:]).values(), result.summary(), *result.posterior()(X))


@among(SEEDED)
def infer_counts(device):
    field = sgp.LatentGP.from_data("field", STEPS[:12], device=device)
    result = sgp.infer(
        counts_around(field), STEPS[:12], *tensors(device, COUNTS[:12]), num_samples=4
    )
    assert isinstance(result, sgp.Inference)
    yield from (*result.samples.values(), result.log_evidence, result.method, result.summary())
    yield from result.predict(STEPS[10:15]).values()
    yield from through_a_file(result.posterior("field"), device).interval(STEPS, noiseless=True)
    yield sgp.to_arviz(result).posterior_predictive["y"].values.tolist()
    yield from (result.loo().pit, *result.posterior(centered=True)(STEPS[:2]))
    for figure in (sgp.plot_effects(result), sgp.plot_check(result)):
        plt.close(figure)
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "result")
        arguments = counts_around(field), STEPS[:12], *tensors(device, COUNTS[:12])
        yield from sgp.load_inference(path, *arguments).samples.values()


@among(SEEDED)
def infer_coupled_rows_exactly(device):
    field = sgp.LatentGP.from_data("field", STEPS[:6], device=device)
    (y,) = tensors(device, WAVE[:6])

    def model():
        mean = pyro.sample("level", dist.Normal(0.0, 2.0)) + field.model(STEPS[:6]).cumsum(0)
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    result = sgp.infer(model, num_samples=8, method="mcmc")
    yield from (*result.samples.values(), result.r_hat, result.effective_size, result.num_chains)
    assert all(isinstance(message, str) for message in result.warnings)
    yield from (result.log_evidence, *result.posterior()(STEPS[:2]))


@among(SEEDED)
def infer_with_priors_of_all_kinds(device):
    kernel = gp.kernels.RBF(1).to(device).requires_grad_(False)
    field = sgp.LatentGP.from_data("field", FRAME[["east"]], kernel, device=device)
    z, y, group = tensors(device, PLACES, WAVE, STEPS.astype(int) % 3)
    outside = dist.Normal(0.0, 1.0).expand([2]).to_event()

    def model():
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        with pyro.plate("groups", 3):
            effects = pyro.sample("effects", dist.Normal(0.0, 0.3))
        mean = level + z @ pyro.sample("slopes", outside) + effects[group]
        noise = pyro.param("noise", torch.tensor(0.3), dist.constraints.positive)
        with pyro.plate("data", 24):
            pyro.sample("y", dist.Normal(mean + field.model(FRAME[["east"]]), noise), obs=y)

    result = sgp.infer(model, num_samples=4)
    yield from (*result.samples.values(), *result.params.values())


@among(SEEDED)
def draws_for_intervals_and_export(device):
    model = sgp.VariationalSparseGP.from_data(
        FRAME, COUNTS, gp.likelihoods.Poisson(), 4, device=device
    )
    yield from model.posterior().interval(FRAME[:2])
    yield sgp.to_arviz(model, num_samples=2).posterior_predictive["likelihood.y"].values.tolist()


@among(RANDOM)
def a_guide_in_a_larger_model(device):
    X, y = tensors(device, PLACES, COUNTS)
    field = sgp.LatentGP("field", kernel_at(device), X[:4], approx=sgp.BlockDiagonal(5))
    field.kernel.variance = PyroSample(dist.LogNormal(0.0, 1.0))
    model = counts_around(field)
    guide = pyro.infer.autoguide.AutoGuideList(model)
    guide.append(AutoNormal(pyro.poutine.block(model, hide_fn=field.owns)))
    guide.append(lambda X, y=None: field.guide(X))
    for loss in (sgp.StructuredELBO(), sgp.BlackBoxAlpha(0.5), Trace_ELBO()):
        yield (svi := SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), loss)).step(X, y)
    field.repartition()
    yield from (*field(X), *field.posterior()(X))
    yield Predictive(model, guide=guide, num_samples=2)(X)["y"]
    yield sgp.to_arviz(svi, X, y, num_samples=2).posterior_predictive["y"].values.tolist()


@among(RANDOM)
def batches_of_blocks(device):
    X, y = tensors(device, PLACES, COUNTS)
    field = sgp.LatentGP.from_data("field", X, num_inducing=3, approx=sgp.PowerEP(1.0, 6))

    def model():
        with field.plate("data", 12) as rows:
            pyro.sample("y", dist.Poisson(field.model(X[rows]).exp()), obs=y[rows])

    def guide():
        with field.plate("data", 12) as rows:
            field.guide(X[rows])

    for loss in (sgp.StructuredELBO(), sgp.BlackBoxAlpha(0.5)):
        yield SVI(model, guide, sgp.NaturalGradient(field), loss).step()
    assert field.row_sites.reference.steps == 2
    field.load_state_dict(field.state_dict())
    yield from (*field(X), *through_a_file(field.posterior(), device)(X))
    yield Predictive(field.model, guide=field.guide, num_samples=2)(X)["field.f"]
    labelled = sgp.VariationalSparseGP.from_data(
        X, y, gp.likelihoods.Poisson(), 3, approx=sgp.PowerEP(1.0, 6)
    )
    yield sgp.fit(labelled, max_steps=2, batch_size=12).losses


@among(RANDOM)
def samplers(device):
    X, y = tensors(device, PLACES[:8], COUNTS[:8])
    field = sgp.LatentGP.from_data("field", X, num_inducing=3)
    for wrap in (sgp.marginalized, sgp.noncentered):
        wrapped = wrap(counts_around(field))
        mcmc = MCMC(
            NUTS(wrapped, max_tree_depth=1, adapt_step_size=False), 2, 0, disable_progbar=True
        )
        mcmc.run(X, y)
        yield from Predictive(wrapped, mcmc.get_samples())(X + 0.1).values()
    yield from field.posterior(samples=mcmc.get_samples())(X)
    yield sgp.to_arviz(mcmc).posterior_predictive["y"].values.tolist()


@among(RANDOM)
def priors_and_latent_inputs(device):
    X, y = tensors(device, PLACES, WAVE)
    kernel = kernel_at("cpu")
    kernel.lengthscale = PyroSample(dist.Uniform(0.2, 3.0).expand([2]).to_event())
    model = sgp.SparseGPRegression(X.cpu(), y.cpu(), kernel, X[:4].cpu()).to(device)
    yield sgp.fit(model, max_steps=2).losses
    draws = {"kernel.lengthscale": np.array([[1.0, 0.5], [2.0, 0.8]])}
    yield from predictions(model.posterior(samples=draws), X, y)
    pyro.clear_param_store()
    base = sgp.SparseGPRegression(X.cpu(), y.cpu(), kernel_at("cpu"), X[:4].cpu())
    yield sgp.fit(gp.models.GPLVM(base).to(device), max_steps=2).losses
