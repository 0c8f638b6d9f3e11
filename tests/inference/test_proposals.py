"""The pieces of importance sampling: the mixture, guesses of the density, and resampling."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_sgp as sgp
from pyro_sgp.inference import sampling
from pyro_sgp.inference.guesses import find_reads, guess_log_density
from pyro_sgp.inference.laplace import Gaussian
from pyro_sgp.inference.mixture import Mixture
from pyro_sgp.inference.states import State, state_at
from pyro_sgp.inference.target import Target
from pyro_sgp.models.placement import BoundModel

from ..problems import close
from .test_infer import assert_moments


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_mixture_has_scipys_density_and_draws_from_it(size):
    parts = [Gaussian(torch.randn(size) / 3, torch.eye(size) + torch.randn(size, size) / 8)]
    parts.append(Gaussian(parts[0].loc + 1, 2 * parts[0].root.mT))
    mixture = Mixture(size)
    drawn = torch.cat(
        [mixture.draw([(parts[0], 1500), (parts[1], 0)]), mixture.draw([(parts[1], 500)])]
    )
    first, second = (
        stats.multivariate_t(loc, root @ root.mT, mixture.freedom).pdf(drawn) for loc, root in parts
    )
    close(mixture.log_density(drawn).exp(), torch.tensor(0.75 * first + 0.25 * second))
    for loc, root in parts:
        normal = dist.MultivariateNormal(loc, root @ root.mT)
        assert abs((normal.log_prob(drawn) - mixture.log_density(drawn)).exp().mean() - 1) < 0.03


@pytest.mark.parametrize("size", [1, 3])
def test_a_few_draws_give_the_integral_of_any_blend_of_the_parts(size):
    parts = [Gaussian(torch.randn(size), scale * torch.eye(size)) for scale in (0.5, 1.0, 3.0)]
    mixture = Mixture(size)
    drawn = mixture.draw([(part, 20) for part in parts])
    first, _, last = (
        stats.multivariate_t(loc, root @ root.mT, mixture.freedom).pdf(drawn) for loc, root in parts
    )
    log_weights = torch.tensor(4 * first + last).log() - mixture.log_density(drawn)
    plain = log_weights.exp().mean().log() - math.log(5)
    assert abs(mixture.log_integral(drawn, log_weights) - math.log(5)) < abs(plain) / 10


def test_fitted_parts_follow_a_bent_ridge():
    x = torch.randn(1500)
    points = torch.stack([x, x**2 + 0.1 * torch.randn(1500)], 1)
    whole = Gaussian(points.mean(0), points.std(0).diag())
    single, bent = Mixture(2), Mixture(2)
    single.draw([(whole, 100)])
    bent.draw(bent.fit(points, torch.full((1500,), 1 / 1500), 100, whole))
    assert (bent.log_density(points) - single.log_density(points)).mean() > 1


def states_of(vectors):
    """Two parts that read two values each, under a standard normal prior."""
    addends = -4 * (vectors[:, 1::2] - vectors[:, ::2].square()).square()
    totals = addends.sum(1) - vectors.square().sum(1) / 2
    each = zip(vectors, totals.tolist(), addends.tolist(), strict=True)
    return [State(x, total, {}, [], {}, {}, True, own) for x, total, own in each], totals


def test_a_density_is_guessed_better_part_by_part():
    (states, _), points = states_of(1.5 * torch.randn(200, 4)), torch.randn(3000, 4)
    points = points[states_of(points)[1] > -6]
    reads, lengths = torch.eye(2).repeat_interleave(2, 1).bool(), torch.full((4,), 4.0)

    def error(states, reads):
        return (guess_log_density(states, reads, points, lengths) - states_of(points)[1]).std()

    assert error(states, reads) < 0.5
    assert error(states, reads | True) > 1
    states[0] = states[0]._replace(addends=[0.0])
    close(error(states, reads), error(states, reads | True))


def test_the_values_that_each_part_reads_are_found():
    X = torch.linspace(0, 1, 8)
    first, second = (sgp.LatentGP.from_data(name, X) for name in "ab")

    def model():
        shared, own, _ = (pyro.sample(x, dist.LogNormal(0.0, 1.0)) for x in ("both", "own", "none"))
        pyro.sample("y", dist.Normal(first.model(X), shared).to_event(1), obs=X.sin())
        pyro.sample("z", dist.Normal(second.model(X), shared * own).to_event(1), obs=X.cos())

    target = Target(BoundModel(model))
    with target.isolated(), torch.no_grad():
        target.survey()
        reads, state = find_reads(target, target.start), state_at(target, target.start, 1)
    names = [
        {x.split(".")[0] for x, y in zip(target.names, row, strict=True) if y} for row in reads
    ]
    assert names == [{"both", "a"}, {"both", "own", "b"}]
    spreads = torch.tensor([1, 1, 1, 1.25, 1.75, 1.25, 1.75])
    prior = -(spreads * math.sqrt(2 * math.pi)).log().sum()
    assert abs(state.log_density - sum(state.addends) - prior) < 0.05


def test_resampling_gives_each_tail_its_share_and_nothing_to_a_weight_of_zero():
    vectors, weights = torch.randn(4000, 2), torch.rand(4000)
    vectors[:400, 1] -= 30
    weights[:400] /= 5
    weights[torch.randperm(4000)[:2000]], weights[vectors.argmax(0)] = 0, 0
    weights /= weights.sum()
    for _ in range(20):
        chosen = sampling._resample(vectors, weights, 500)
        assert abs((chosen < 400).sum() - 500 * weights[:400].sum()) < 1
        assert (weights[chosen] > 0).all()


def test_more_samples_are_more_effective_draws():
    def model():
        pyro.sample("x", dist.Gamma(3.0, 1.0))

    few, many = (len(sgp.infer(model, num_samples=n).samples["x"].unique()) for n in (1000, 4000))
    assert many > 3 * few


def test_a_thin_arm_is_followed_round_its_bend():
    """The data fix a sum of two variances, and the prior slightly allows the second to be all."""
    y, prior = torch.randn(300), dist.Normal(torch.tensor([0.0, -4.0]), 1.5).to_event(1)

    def likelihood(logs):
        return dist.Normal(0.0, logs.exp().sum(-1, keepdim=True).sqrt()).log_prob(y).sum(-1)

    def model():
        pyro.factor("y", likelihood(pyro.sample("logs", prior)))

    grid = torch.cartesian_prod(torch.linspace(-7, 1, 200), torch.linspace(-10, 1, 200))
    weights = (prior.log_prob(grid) + likelihood(grid)).softmax(0)
    assert_moments(sgp.infer(model).samples["logs"], weights, grid)


def test_few_draws_are_spent_where_there_is_nothing():
    seen = []

    def model():
        seen.append(x := pyro.sample("x", dist.Normal(0.0, 2.5)))
        pyro.sample("y", dist.Normal(x, 1.1), obs=torch.tensor(0.0))

    for seed in range(4):
        sgp.infer(model, seed=seed)
    assert (torch.stack(seen).abs() > 8).double().mean() < 0.03


def test_a_density_that_vanishes_all_round_its_mode_is_refused():
    def model():
        pyro.factor("pin", (pyro.sample("x", dist.Normal(0.0, 1.0)) == 0).double().log())

    target, mode = Target(BoundModel(model)), Gaussian(torch.zeros(1), torch.eye(1))
    with target.isolated(), pytest.raises(FloatingPointError, match="not finite anywhere"):
        target.survey()
        sampling.importance_sample(target, [mode], 100, 64, True, lambda: None)


def test_a_gap_in_the_mixture_is_filled_before_nuts_is_tried():
    """A narrow bump on the shoulder of the mode gives bounded weights that look heavy-tailed."""
    shares, locs, scales = torch.tensor([[0.8, 0.2], [0.0, 1.0], [1.0, 0.3]])
    parts = dist.Normal(locs[:, None].expand(2, 3), scales[:, None]).to_event(1)
    truth = dist.MixtureSameFamily(dist.Categorical(shares), parts)
    target, mode = (
        Target(BoundModel(pyro.sample, ("x", truth))),
        Gaussian(torch.zeros(3), torch.eye(3)),
    )
    with target.isolated():
        target.survey()
        draws, _ = sampling.importance_sample(target, [mode], 1000, 200, False, lambda: None)
    found = torch.stack([x.vector for x in draws.states])[draws.state_of]
    assert draws.pareto_k < sampling.most_k(draws.proposed)
    assert_moments(found, shares, parts.mean, parts.variance)


def test_a_variance_that_rests_on_a_few_draws_is_reported():
    def model(bend):
        x = pyro.sample("x", dist.Normal(torch.zeros(4), 3.0).to_event(1))
        pyro.factor("y", -x[:2].square().sum() / 2 - 6 * (x[2:] - bend * x[:2] ** 2).square().sum())

    assert "Warning" not in sgp.infer(model, 0.0).summary()
    with pytest.warns(sgp.InferenceWarning, match="long tail"):
        sgp.infer(model, 1.0, method="laplace")
