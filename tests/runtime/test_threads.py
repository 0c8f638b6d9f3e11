"""Frozen posteriors can be shared between threads, and threads can save to one path."""

import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.gp import kernels
from pyro.contrib.gp.likelihoods import Likelihood
from threadpoolctl import threadpool_info, threadpool_limits

import pyro_sgp as sgp
from pyro_sgp.runtime.threads import scipy_on_one_thread, sharing_cores

from ..problems import KERNELS, Trend, ard, close, data, regression, train, variational, with_prior


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


class Laplace(Likelihood):
    def forward(self, f_loc, f_var, y=None):
        return pyro.sample("y", dist.Laplace(f_loc, 0.5), obs=y)


def predictions(folder):
    """Calls that cover every kind of posterior and of request."""
    X, y, _ = data(7, seed=1)
    frame = X.numpy().copy()
    frame.flags.writeable = False
    model = regression(kernel=kernels.Sum(ard(), KERNELS["periodic"]()), mean_function=Trend())
    posterior, local = model.posterior(), model.posterior(5)
    uneven = regression(noise=torch.full((23,), 0.2)).posterior()
    paths = posterior.sample_paths(2, num_features=8)
    mixture = with_prior(regression()).posterior(
        samples={"kernel.lengthscale": torch.rand(2, 2) + 0.5}
    )
    classes, heavy = (variational(likelihood=key).posterior() for key in ("softmax", "student"))
    regression(kernel=KERNELS["linear"]()).posterior().save(folder / "saved")
    return [
        lambda: posterior(frame, noiseless=False, noise=np.full(7, 0.3))[1],
        lambda: uneven.log_predictive(X, y),
        lambda: local(X)[1],
        lambda: paths(X),
        lambda: mixture(X, full_cov=True)[1],
        lambda: classes.class_probs(X),
        lambda: heavy.log_predictive(X, y),
        lambda: sgp.load_posterior(folder / "saved")(X)[0],
    ]


def alongside(work, calls):
    """The result of ``work``, while two threads check that ``calls`` keep their values."""
    expected, done = [call() for call in calls], threading.Event()

    def predict():
        while True:
            for call, value in zip(calls, expected, strict=True):
                close(call(), value)
            if done.is_set():
                return

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(predict) for _ in range(2)]
        try:
            result = work()
        finally:
            done.set()
        for future in futures:
            future.result()
    return result


def with_fit():
    return sgp.fit(variational(sgp.Standard()), max_steps=8).losses


def with_svi():
    pyro.clear_param_store()
    model = regression()
    return train(model.model, model.guide, steps=8), sorted(pyro.get_param_store().keys())


@pytest.mark.parametrize("work", [with_fit, with_svi])
def test_posteriors_predict_while_another_thread_trains(work, tmp_path):
    assert alongside(work, predictions(tmp_path)) == work()


def test_posteriors_with_pyro_statements_take_turns_with_fit():
    X, y, Xu = data()
    custom = sgp.VariationalSparseGP(X, y, ard(), Xu, Laplace()).posterior()
    stored = regression(mean_function=lambda x: pyro.param("a", torch.tensor(2.0)) * x[:, 0])
    stored = stored.posterior()
    calls = [lambda: custom.log_predictive(X, y), lambda: stored(X)[0]]
    assert alongside(with_fit, calls) == with_fit()


@pytest.mark.parametrize("local_params", [False, True])
def test_predicting_touches_no_global_state(local_params, tmp_path, monkeypatch):
    calls = predictions(tmp_path)
    for call in calls:
        call()  # Lazy imports are not ours to judge.

    def refuse(*args, **kwargs):
        raise AssertionError("This state belongs to all threads.")

    pyro.clear_param_store()
    state = torch.get_rng_state()
    with (
        pyro.settings.context(module_local_params=local_params),
        poutine.trace() as tracer,
        monkeypatch.context() as patch,
    ):
        patch.setattr(warnings, "catch_warnings", refuse)
        patch.setattr(poutine.messenger.Messenger, "__enter__", refuse)
        patch.setattr(type(pyro.get_param_store()), "scope", refuse)
        for call in calls:
            call()
    assert not tracer.trace.nodes
    assert not pyro.get_param_store().keys()
    assert torch.equal(state, torch.get_rng_state())


def test_two_threads_save_to_one_path(tmp_path, monkeypatch):
    posteriors, X = [regression(seed=seed).posterior() for seed in range(2)], data()[0]
    both_written = threading.Barrier(2, timeout=20)
    monkeypatch.setattr(os, "fsync", lambda _: both_written.wait())
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda posterior: posterior.save(tmp_path / "shared"), posteriors))
    assert [path.name for path in tmp_path.iterdir()] == ["shared"]
    loc = sgp.load_posterior(tmp_path / "shared")(X)[0]
    assert any(torch.allclose(loc, posterior(X)[0]) for posterior in posteriors)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="needs thread clocks")
def test_a_second_team_is_held_while_the_work_is_kept_waiting_and_leaves_nothing(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    before = threading.active_count()
    with pytest.raises(KeyError), sharing_cores():
        for _ in range(500):
            time.sleep(0.01)
            if threading.active_count() == before + 2:
                raise KeyError
    assert threading.active_count() == before


def test_scipys_blas_gets_its_threads_back():
    def counts():
        return [x["num_threads"] for x in threadpool_info() if "scipy" in x["filepath"]]

    with threadpool_limits(2, "blas"):
        before = counts()
        with scipy_on_one_thread():
            assert set(counts()) <= {1}
        assert counts() == before
