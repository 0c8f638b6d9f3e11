"""autofit with several outputs, and with missing targets."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_sgp as sgp

from ..problems import close


@pytest.fixture(scope="module")
def fitted():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"x": random.uniform(0, 6, 200)})
    Y = pd.DataFrame({"fast": np.sin(5 * X.x), "slow": X.x}) + random.normal(
        0, [0.01, 0.5], (200, 2)
    )
    Y.loc[:19, "fast"], Y.loc[10:14, "slow"] = np.nan, np.nan
    with pytest.warns(UserWarning) as seen:
        model = sgp.autofit(X, Y)
    assert [str(x.message) for x in seen] == [
        "Left out 20 of 200 rows with a missing value in output 'fast'.",
        "Left out 5 of 200 rows with a missing value in output 'slow'.",
    ]
    return X, Y, model


def test_each_output_gets_the_model_that_it_would_alone(fitted):
    X, Y, model = fitted
    loc, var = model(X)
    for index, (name, deviation) in enumerate([("fast", 0.01), ("slow", 0.5)]):
        seen = Y[name].notna()
        alone = sgp.autofit(X[seen], Y[name][seen])
        close(torch.stack([loc[index], var[index]]), torch.stack(alone(X)))
        close(model[name].scaling.restore_var(model[name].noise).sqrt()[0], deviation, rtol=0.2)
        close(model.loo().loc[index, seen.to_numpy().copy()], alone.loo().loc)
        assert f"Output {name}: " + alone.summary() in model.summary()
    assert torch.equal(model.loo().loc.isnan(), torch.tensor(Y.isna().to_numpy().T))


def test_the_posterior_matches_targets_by_name_and_can_be_saved(fitted, tmp_path):
    X, Y, model = fitted
    model.posterior().save(tmp_path / "p.pt")
    posterior = sgp.load_posterior(tmp_path / "p.pt")
    close(posterior.predict(X), pickle.loads(pickle.dumps(model))(X)[0])
    loc, var = posterior(X, noiseless=False)
    y = torch.tensor(Y.to_numpy().T)
    expected = -((2 * torch.pi * var).log() + (y - loc).square() / var) / 2
    for targets in (Y[["slow", "fast"]], Y.to_numpy(), y):
        torch.testing.assert_close(posterior.log_predictive(X, targets), expected, equal_nan=True)
    close(posterior.interval(X)[1], loc + 1.959964 * var.sqrt(), atol=1e-6)
    assert posterior.sample_paths(3)(X[:4]).shape == (3, 2, 4)
    assert len(sgp.plot(posterior, X, Y, output=1).lines[0].get_ydata()) == 200
    new = pd.DataFrame({"x": [9.0]})
    later = posterior.update(new, pd.DataFrame({"slow": [None], "fast": [0.7]})).predict(new)
    close(later[:, 0], [0.7, posterior.predict(new)[1, 0]], atol=0.01)
    with pytest.raises(ValueError, match="2 outputs for 200 rows"):
        posterior.log_predictive(X, y[0])


def test_known_noise_loses_the_same_rows_as_its_output():
    X = torch.linspace(0, 6, 40)
    Y, noise = torch.stack([X.sin(), X.cos()], 1), 0.01 + 0.01 * torch.rand(40, 2)
    Y[3, 1] = noise[3, 1] = torch.nan
    with pytest.warns(UserWarning, match="Left out 1 of 40 rows with a missing value in output 1"):
        model = sgp.autofit(X, Y, noise=noise)
    for part, own in zip(model.models, noise.T, strict=True):
        close(part.scaling.restore_var(part.noise), own[~own.isnan()])
    with pytest.raises(ValueError, match="all 40 are missing"):
        sgp.autofit(X, X * torch.nan)
