"""``autofit`` with gaps, ids, skewed targets and angles, against dense algebra and the truth."""

import pickle
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import LogNormal

import pyro_sgp as sgp
from pyro_sgp.auto import search
from pyro_sgp.auto.approximation import choose_family, settled
from pyro_sgp.auto.trial import Trial

from ..problems import close


def restored(model, X, y, tmp_path):
    """The posterior after each way of saving."""
    inputs = model.kernel.input_dim
    kernel = type(model.kernel)(inputs, lengthscale=torch.ones(inputs))
    other = sgp.SparseGPRegression.from_data(
        X, y, len(model.Xu), kernel=kernel, approx=model.approx
    )
    other.load_state_dict(model.state_dict())
    model.posterior().save(tmp_path / "p.pt")
    pickled = pickle.loads(pickle.dumps(model))
    return other.posterior(), sgp.load_posterior(tmp_path / "p.pt"), pickled.posterior()


def assert_restored(model, X, y, Xnew, tmp_path):
    for posterior in restored(model, X, y, tmp_path):
        close(torch.stack(posterior(Xnew)), torch.stack(model.posterior()(Xnew)), 1e-7)


def grouped(groups, each, seed=0):
    random = np.random.default_rng(seed)
    ids, t = np.arange(groups * each) % groups, random.uniform(0, 6, groups * each)
    f = np.sin(t) + random.normal(size=groups)[ids]
    X = pd.DataFrame({"t": t, "who": [f"p{i}" for i in ids]})
    return X, f + 0.3 * random.normal(size=len(f)), torch.tensor(f)


def dense_covariance(model, X, ids):
    scaling, kernel = model.scaling, model.posterior().kernel
    same = sum(v * (x[:, None] == x) for v, x in zip(scaling.intercepts.prior, ids, strict=True))
    return kernel(scaling.inputs(X, torch.float64)) + same + model.noise * torch.eye(len(X))


@pytest.mark.parametrize("groups", [20, 90])  # With indicators, and as codes.
def test_crossed_intercepts_have_the_dense_joint_mean_and_held_out_errors(groups):
    X, y, _ = grouped(groups, 180 // groups)
    X, y = X[:170].copy(), y[:170]
    X["where"] = [f"s{i}" for i in np.random.default_rng(1).integers(17, size=len(X))]
    y = y + np.sin(X["where"].str[1:].astype(int).to_numpy())
    model = sgp.autofit(X, y)
    assert model.scaling.types()[1].kind == ("id" if groups > 20 else "category")
    ids = [torch.tensor(pd.factorize(X[name])[0]) for name in ("who", "where")]
    z, unit = model.scaling.targets(torch.tensor(y), torch.float64), model.scaling.y_scale
    precision = dense_covariance(model, model.X, ids).detach().inverse()
    fitted = z - model.noise.detach() * precision @ z
    close(model.posterior()(X)[0], model.scaling.restore_loc(fitted), 0, 5e-3)
    held, error = model.loo(), unit * precision @ z / precision.diagonal()
    assert (torch.tensor(y) - held.loc - error).std() < 0.2 * error.std()
    assert abs((held.var * precision.diagonal() / unit**2).log().mean()) < 0.2


@pytest.mark.parametrize(("groups", "each", "exact"), [(30, 12, 2048), (300, 3, 300)])
def test_ids_are_shrunk_widened_when_new_updated_and_saved(
    groups, each, exact, monkeypatch, tmp_path
):
    monkeypatch.setattr("pyro_sgp.auto.search.EXACT_ROWS", exact)
    X, y, f = grouped(groups, each)
    model = sgp.autofit(X, y)
    posterior, summary = model.posterior(), model.summary()
    assert (posterior(X)[0] - f).std() < 1.25 * 0.3 / each**0.5
    assert "Intercepts by who" in summary and "Advice" not in summary
    assert_restored(model, X, y, X[:5], tmp_path)

    new = pd.DataFrame({"t": [1.0, 1.0, 1.0, 1.0], "who": ["p0", "new", "new", "other"]})
    with pytest.warns(UserWarning, match="did not") if groups == 30 else np.errstate():
        mean, cov = posterior(new, full_cov=True)
        paths = posterior.sample_paths(2000, num_features=64)(new)
        after = posterior.update(new[1:3], np.sin(1) + np.array([2.0, 2.0]))(new)
    assert abs(mean[1] - np.sin(1)) < 0.5 and 0.5 < cov[1, 1] < 1.6 and cov[0, 0] < 0.06
    close(cov[1, 2], cov[1, 1])
    assert cov[1, 3] < 0.3 * cov[1, 1]
    close(paths.mT.cov(), cov, 0, 0.15)
    gain = cov[1, 1] / (cov[1, 1] + model.noise.detach() * model.scaling.y_scale[0] ** 2 / 2)
    close(after[0][1], mean[1] + gain * (np.sin(1) + 2 - mean[1]), 0, 0.05)
    assert after[1][1] < 0.08 and abs(after[0][3] - mean[3]) < 0.3


def test_a_family_competes_with_intercepts_of_its_own(monkeypatch):
    monkeypatch.setattr(search, "calibrate", spy := Mock(wraps=search.calibrate))
    monkeypatch.setattr(search, "EXACT_ROWS", 100)
    sgp.autofit(*grouped(90, 2)[:2])
    good, trial = spy.call_args.args
    poor = settled(replace(good, id_variances=good.id_variances / 100), trial.data)
    rival = replace(good, scaling=trial.data.scaling)
    best = choose_family(Trial(poor, trial.data, trial.rows), [rival]).candidate
    close(best.id_variances, good.id_variances)
    close(best.scaling.intercepts.loc, good.scaling.intercepts.loc, 0, 0.01)


def test_labels_get_intercepts_too():
    X, _, f = grouped(25, 12)
    y = torch.bernoulli((2 * f).sigmoid())
    model = sgp.autofit(X, y, sgp.likelihoods.Binary())
    assert (model.posterior().class_probs(X)[:, 1] - (2 * f).sigmoid()).abs().mean() < 0.11


def test_a_model_that_cannot_use_ids_says_so():
    X, y, _ = grouped(300, 2)
    with pytest.warns(UserWarning, match=r"\['who'\] have too many values"):
        sgp.fit(sgp.SparseGPRegression.from_data(X, y, 4), max_steps=1)


def test_gaps_carry_information_and_new_ones_widen_the_interval(tmp_path):
    random = np.random.default_rng(0)
    a, b, hidden = *random.normal(size=(2, 200)), random.uniform(size=200) < 0.2
    X = pd.DataFrame(
        {"a": np.where(hidden, np.nan, a), "b": b, "c": random.choice(["u", "v", None], 200)}
    )
    X["day"] = pd.Series(pd.date_range("2020-01-01", periods=200)).where(b < 1.5)
    y = np.where(hidden, 3.0, a) + b - 2 * X["c"].isna().to_numpy() + 0.1 * random.normal(size=200)
    model = sgp.autofit(X, y)
    new = pd.DataFrame(
        {"a": [np.nan, 0.0, 0.0], "b": 0.0, "c": ["u", "u", None], "day": X["day"][9]}
    )
    mean, var = model.posterior()(new)
    close(mean, torch.tensor([3.0, 0.0, -2.0]), 0, 0.15)
    close(model.posterior()(new.assign(c=["u", "u", "n/a"]))[0], mean)
    with pytest.warns(UserWarning, match="gaps in 'b'"):
        wider = model.posterior()(new.assign(b=np.nan))[1]
    close(wider - var, torch.full((3,), b.var()), 0.2)
    assert_restored(model, X, y, new, tmp_path)
    lengths = model.kernel.lengthscale[3:6]
    assert (lengths == lengths[0]).all()
    ranked = model.summary().split("Columns by influence")[1].splitlines()[1:5]
    assert [line.split()[0] for line in ranked][::3] == ["a", "day"]


def test_arrays_and_tensors_may_have_gaps():
    X = torch.rand(60, 2)
    y = X.sum(1)
    X[::4, 0] = torch.nan
    posterior = sgp.autofit(X, y).posterior()
    close(posterior(X)[0], posterior(X.numpy())[0])
    assert (posterior(X)[0] - y)[1::4].abs().max() < 0.3


@pytest.fixture(scope="module")
def skewed():
    random = np.random.default_rng(0)
    X = random.uniform(0, 6, 150)
    y = np.exp(6 + 2 * np.sin(X) + 0.5 * random.normal(size=150))
    return sgp.autofit(X[:, None], y), torch.tensor(X)[:, None], torch.tensor(y)


def test_a_log_scale_is_found_and_is_the_log_normal_of_a_fit_to_logarithms(skewed, tmp_path):
    model, X, y = skewed
    plain, posterior = sgp.autofit(X, y.log()), model.posterior()
    new, seen = torch.tensor([[0.5], [4.0], [6.5]]), torch.tensor([900.0, 50.0, 1e-3])
    loc, var = plain.posterior()(new, noiseless=False)
    expected = LogNormal(loc, var.sqrt())
    close(posterior.predict(new), expected.mean, 1e-3)
    close(posterior(new)[0], expected.mean, 1e-3)
    close(posterior(new, noiseless=False)[1], expected.variance, 1e-2)
    close(posterior(new, full_cov=True)[1].diagonal(), posterior(new)[1])
    close(
        torch.stack(posterior.interval(new)), expected.icdf(torch.tensor([[0.025], [0.975]])), 1e-3
    )
    close(posterior.log_predictive(new, seen), expected.log_prob(seen), 1e-2)
    mean, var = posterior(new[:2], noiseless=False, noise=100.0)
    close(mean, expected.mean[:2], 1e-3)
    close(var - posterior(new[:2])[1], torch.full((2,), 100.0), 0.05)
    close(model.loo().log_predictive, plain.loo().log_predictive - y.log(), 1e-3)
    paths = posterior.sample_paths(1000, num_features=128)(new)
    close(paths.mean(0), expected.mean, 0.05)
    close(paths.var(0), posterior(new)[1], 0.25)
    after = plain.posterior().update(new[:2], seen[:2].log())(new, noiseless=False)
    close(posterior.update(new[:2], seen[:2]).predict(new), (after[0] + after[1] / 2).exp(), 1e-3)
    losses = (sgp.StructuredELBO().loss(x.model, x.guide) for x in (model, plain))
    assert abs(next(losses) - next(losses) - y.log().sum()) < 0.05
    assert_restored(model, X, y, new, tmp_path)


def test_a_later_target_that_is_not_positive_breaks_nothing(skewed):
    (model, X, _), y = skewed, torch.tensor([0.0, -50.0])
    with pytest.warns(UserWarning, match="logarithm of y, but ynew has -50"):
        assert model.posterior().log_predictive(X[:2], y).isfinite().all()
        assert (model.posterior().update(X[:2], y).predict(X) > 0).all()


def test_the_transform_can_be_forced_and_is_not_taken_for_additive_noise(skewed):
    _, X, y = skewed
    additive = 1 + X[:, 0].exp() / 10 + 0.2 * torch.randn(len(X))
    assert sgp.autofit(X, y, transform=None).scaling.y_floor is None
    assert sgp.autofit(X, additive).scaling.y_floor is None
    assert "Transform" in sgp.autofit(X, additive, transform="log").summary()
    for options, message in [
        ({"transform": "sqrt"}, "Expected transform="),
        ({"transform": "log", "noise": 1.0}, "noise that is learned"),
    ]:
        with pytest.raises(ValueError, match=message):
            sgp.autofit(X, y, **options)
    with pytest.raises(ValueError, match="positive values"):
        sgp.autofit(X, y - 500, transform="log")


@pytest.mark.parametrize("frame", [True, False])
def test_a_circular_column_has_no_seam(frame, tmp_path):
    east = 160 + 40 * torch.rand(80)
    y = (east / 10).sin() + 0.05 * torch.randn(80)
    X, new = (east + 180) % 360 - 180, torch.tensor([180.0, -180.0, 540.0])
    X, new = (pd.DataFrame({"east": x}) if frame else x for x in (X, new))
    model = sgp.autofit(X, y, circular={"east" if frame else 0: 360})
    mean = model.posterior()(new)[0]
    close(mean, mean[0].expand(3))
    assert abs(mean[0] - np.sin(18)) < 0.05
    assert_restored(model, X, y, new, tmp_path)
    with pytest.raises(ValueError, match="circular to name a column"):
        sgp.autofit(X, y, circular={"north": 360})


def test_a_few_rows_get_honest_intervals():
    scores = []
    for _ in range(12):
        X = torch.rand(108)
        y = (5 * X).sin() + 0.1 * torch.randn(108)
        scores.append(sgp.autofit(X[:8], y[:8]).posterior().log_predictive(X[8:], y[8:]).mean())
    assert torch.stack(scores).mean() > -0.4


def test_the_summary_names_a_better_likelihood():
    X = 6 * torch.rand(150)
    outlying = X.sin() + 0.1 * torch.randn(150) + 4 * torch.randn(150) * (torch.rand(150) < 0.06)
    assert "StudentT" in sgp.autofit(X, outlying).summary()
    rate, poisson = (2 + X.sin()).exp(), sgp.likelihoods.Poisson
    spread = torch.distributions.Gamma(2.0, 2.0).sample([150])
    assert "NegativeBinomial" in sgp.autofit(X, torch.poisson(rate * spread), poisson()).summary()
    assert "Advice" not in sgp.autofit(X, torch.poisson(rate), poisson()).summary()


@pytest.mark.parametrize("labels", [False, True])
def test_effects_are_drawn_for_the_columns_that_matter_in_their_units(labels):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"idle": random.normal(size=150), "km": random.uniform(500, 900, 150)})
    X["kind"] = random.choice(["a", "b"], 150)
    y = X["km"] / 10 + 12 * (X["kind"] == "b") + random.normal(size=150)
    model = sgp.autofit(X, y > 76, sgp.likelihoods.Binary()) if labels else sgp.autofit(X, y)
    axes = sgp.plot_effects(model).axes
    assert [ax.get_xlabel() for ax in axes][: 2 + (not labels)] == ["km", "kind"]
    km, curve = axes[0].lines[0].get_data()
    assert 500 <= km[0] < 510 and len(axes[0].collections) == 1
    assert abs(curve[-1] - curve[0] - (1 if labels else 40)) < (0.1 if labels else 2)
