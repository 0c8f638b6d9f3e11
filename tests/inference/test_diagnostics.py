"""What ``infer`` and its export report is what was measured."""

import math
import re
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp

from .waves import NOISE, fixed_gp, wave


def with_noise(gp, size=1.0):
    def model(X, y, seen=True):
        noise, f = pyro.sample("noise", dist.HalfNormal(size)), gp.model(X)
        with pyro.plate("data", len(X)), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(f, noise), obs=y)

    return model


def test_arviz_and_the_summary_agree_on_the_effective_size():
    az, (X, y) = pytest.importorskip("arviz"), wave(40)
    result = sgp.infer(with_noise(sgp.LatentGP.from_data("f", X)), X, y)
    stated = int(re.search(r"(\d+) effective", result.summary())[1])
    measured = az.ess(sgp.to_arviz(result)).to_array().values
    assert (stated / 1.7 < measured).all() and (measured < 1.7 * stated).all()


def test_the_limit_on_pareto_k_follows_the_number_of_weights():
    def summary(fn):
        return sgp.infer(lambda: pyro.sample("x", fn), num_samples=50, method="laplace").summary()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sgp.InferenceWarning)
        text = summary(dist.Cauchy(torch.zeros(4), 1.0))
    count, limit = re.search(r"limit for (\d+) weights is ([\d.]+)\)", text).groups()
    assert float(limit) == pytest.approx(min(1 - 1 / math.log10(int(count)), 0.7), abs=0.005)
    even = summary(dist.Normal(0.0, 1.0))
    assert "no tail to fit" in even and "Pareto k" not in even


@pytest.mark.parametrize("size", [1e-4, 300.0])
def test_targets_far_from_the_scale_get_a_warning_that_names_it(size):
    X, y = wave(60)
    y = size * (y - 2)
    with pytest.warns(sgp.InferenceWarning, match="scale="):
        sgp.infer(with_noise(sgp.LatentGP.from_data("f", X), size), X, y, num_samples=50)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sgp.InferenceWarning)
        sgp.infer(
            with_noise(sgp.LatentGP.from_data("f", X, scale=size), size), X, y, num_samples=50
        )


@pytest.mark.parametrize(
    ("family", "rate"), [(kernels.RBF, 3), (kernels.RBF, 5), (kernels.Matern52, 4)]
)
def test_a_kernel_that_starts_too_smooth_finds_the_signal(family, rate):
    X = torch.linspace(0, 10, 80)
    y = (rate * X).sin() + 0.1 * torch.randn(80)
    result = sgp.infer(with_noise(sgp.LatentGP.from_data("f", X, family(1))), X, y, num_samples=50)
    assert result.samples["noise"].mean().item() == pytest.approx(0.1, abs=0.035)


@pytest.mark.parametrize(
    ("layout", "package"), [("inferencedata", "arviz"), ("datatree", "arviz_stats")]
)
def test_masked_rows_are_left_out_of_the_export(layout, package):
    az, (X, y), seen = pytest.importorskip(package), wave(), torch.arange(30) % 4 > 0
    model = with_noise(fixed_gp(X))
    data = sgp.to_arviz(sgp.infer(model, X, y, seen, num_samples=200), layout=layout)
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        own = data[group]["y"]
        assert own[own.dims[-1]].values.tolist() == np.flatnonzero(seen).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert az.loo(data).n_data_points == 22


def test_the_export_counts_the_observations_of_an_event_and_of_a_broadcast():
    (X, y), seen = wave(), torch.arange(30) < 24
    gp = fixed_gp(X)

    def model():
        noise, f = pyro.sample("noise", dist.HalfNormal(1.0)), gp.model(X)
        pyro.sample("masked", dist.Normal(f, noise).mask(seen).to_event(1), obs=y)
        with pyro.plate("twice", 2, dim=-2), pyro.plate("data", 30, dim=-1):
            pyro.sample("repeated", dist.Normal(f, noise), obs=y)

    terms = sgp.to_arviz(sgp.infer(model, num_samples=10)).log_likelihood
    assert (terms["masked"].shape, terms["repeated"].shape) == ((1, 10, 24), (1, 10, 2, 30))


def test_the_bar_appears_and_moves_during_one_long_step(capsys):
    (X, y), waits = wave(), [3.0]
    gp = fixed_gp(X)

    def model():
        if waits:
            time.sleep(waits.pop())
            shown = re.findall(
                r"infer: .*?(\d\d:\d\d) so far.*?setting up", capsys.readouterr().err
            )
            assert len(set(shown)) > 1
        pyro.sample("y", dist.Normal(gp.model(X), NOISE).to_event(1), obs=y)

    sgp.infer(model, num_samples=2)
