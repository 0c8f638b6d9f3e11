"""The posterior of one GP's f, as a mixture of GP posteriors at a few representative draws.

If q describes the fields well, a component is the GP conditioned on the EP sites at that draw's θ.
Otherwise it is conditioned on the draw of f itself, which is exact but leaves more to chance.
"""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..models.detail import local_posterior
from ..numerics.row_sites import Sites
from ..prediction.local import LocalPosterior
from .draws import Draws
from .marginal.draws import FieldDraws, by_entry, predictors_of
from .marginal.fields import GPField
from .marginal.integral import Fit
from .target import Target

_MAX_COMPONENTS = 64
#: Each component under EP sites takes a fit. So there are fewer once they hold this many rows.
_MAX_ROWS = 2**15
#: Each component holds a factor of Kuu. So there are fewer once those have this many numbers.
_MAX_NUMBERS = 2**25
#: The mixture is matched to all the draws at about this many rows.
_MATCHED_ROWS = 48
#: An EP site that predicts has at least this share of the prior's precision.
_MIN_PRECISION = 1e-6
#: A component that is given a draw of f observes it with this share of its posterior variance.
_NOISE_SHARE = 0.01

#: The GP at each representative draw, and the components that come from that draw.
Parts = Iterator[tuple[GPField, list[LocalPosterior]]]


def components(
    target: Target, draws: Draws, name: str, use_sites: bool, centres: Tensor | None = None
) -> list[LocalPosterior]:
    """The equally weighted components for one GP. Use it inside :meth:`Target.isolated`.

    :param use_sites: Whether the EP sites describe the posterior.
    :param centres: What to subtract from each draw of f, shape ``(draws, C, 1)``.
    """
    fingerprints, posteriors = [], []
    if use_sites and centres is None:
        parts = _given_sites(target, draws, name)
    else:
        parts = _given_values(target, draws, name, centres)
    with target.marginal.fork_sites():
        for gp, some in parts:
            fingerprints.append((gp.frozen(), gp.fingerprint()))
            posteriors += some
    # Few draws say less about the variance than the components do.
    if 2 * len(fingerprints) == len(posteriors) < len(draws.fields[name].f):
        _match_variance(posteriors, draws.fields[name])
    if not all(all(map(torch.allclose, gp.fingerprint(), then)) for gp, then in fingerprints):
        raise ValueError(
            f"The mean or the kernel of the GP {name!r} reads a sampled value from outside, which "
            "a posterior cannot keep. Use predict, or make that value a PyroSample of a PyroModule."
        )
    return posteriors


def _given_sites(target: Target, draws: Draws, name: str) -> Parts:
    """One component for each θ; or an antithetic pair, if that depends on the draw of f too."""
    index = list(draws.fields).index(name)

    def fit_at(theta: Tensor) -> Fit:
        integral = target(theta).integral
        if integral is None or not integral.fits:
            raise FloatingPointError("The posterior of f cannot be computed at one of the draws.")
        return next(fit for fit in integral.fits if index in fit.prior.fields)

    prior, q = fit_at(draws.thetas[0])
    least, most = q.sites.precision.aminmax()
    paired = len(prior.layout.slots) > 1 or bool(least <= -_MIN_PRECISION * most)
    count = min(max(_MAX_ROWS // draws.fields[name].f.size(-1), 8), _MAX_COMPONENTS) // (1 + paired)
    for draw in _representatives(draws, count if paired or len(draws.thetas) > 1 else 1, paired):
        fit, values = fit_at(draws.theta_of(draw)), {k: x.f[draw] for k, x in draws.fields.items()}
        gp = fit.prior.fields[index]
        assert isinstance(gp, GPField)
        yield gp, [_posterior(gp, x) for x in _sites_on_gp(fit, index, values)[: 1 + paired]]


def _sites_on_gp(fit: Fit, index: int, draw: Mapping[str, Tensor]) -> list[Sites]:
    """The EP sites on one GP given a draw of all that shares them, and given its antithetic twin.

    A local posterior needs positive precisions. So a site that has none, as an outlier's, also gets
    a noisy observation of the draw, which leaves the mixture over draws as it was.

    :param draw: Of each field, by its name, shape ``(C, n)``.
    """
    (prior, q), layout = fit, fit.prior.layout
    signs = q.loc.new_tensor([1, -1])
    predictors = q.loc + (predictors_of(prior, draw)[..., None] - q.loc) * signs
    slots = {}
    for j, mean in prior.split(q.loc, q.v_loc, random=False).items():
        slot = layout.slots[j]
        value = draw[prior.fields[slot.field].name].flatten()[slot.entries, None]
        slots[j] = mean + (value - mean) * signs
    slopes, precisions, shifts = q.sites.shift - q.sites.precision @ predictors, {}, {}
    for position, members in enumerate(layout.predictors.values()):
        for j in set(members) & slots.keys():
            weight = prior.weights[j][:, None] if j in prior.weights else 1.0
            precisions[j] = weight**2 * q.sites.precision[:, position, position, None]
            shifts[j] = weight * slopes[:, position] + precisions[j] * slots[j]
    (precision,), shift = (by_entry(prior, index, x, add=True) for x in (precisions, shifts))
    lacking = (_MIN_PRECISION / prior.fields[index].spread ** 2 - precision).relu()
    noise = lacking.sqrt() * torch.randn_like(lacking) * signs[:, None, None]
    shift = shift + lacking * by_entry(prior, index, slots) + noise
    return [Sites(precision + lacking, x) for x in shift]


def _match_variance(pairs: list[LocalPosterior], draws: FieldDraws) -> None:
    """Stretch each antithetic pair, to give a typical row the variance that it has in all draws."""
    rows = slice(None, None, len(draws.gp.X) // _MATCHED_ROWS + 1)
    moments = zip(*(x.latent_marginals(draws.gp.X[rows]) for x in pairs), strict=True)
    loc, var = (torch.stack(x).flatten(1).double() for x in moments)
    wanted = draws.f[..., rows].flatten(1).var(0, correction=0).clamp(min=1e-300)
    within_pairs = ((loc[::2] - loc[1::2]).square().mean(0) / 4 / wanted).mean()
    lacking = 1 - ((loc.var(0, correction=0) + var.mean(0)) / wanted).median()
    if within_pairs > _NOISE_SHARE:
        stretch = (1 + lacking / within_pairs).clamp(0.25, 4).sqrt()
        for first, second in zip(pairs[::2], pairs[1::2], strict=True):
            for a, b in zip(first.buffers(), second.buffers(), strict=True):
                if a.is_floating_point() and not torch.equal(a, b):  # Both are linear in the draw.
                    move = (a - b) * (stretch - 1) / 2
                    a.add_(move)
                    b.sub_(move)


def _given_values(target: Target, draws: Draws, name: str, centres: Tensor | None) -> Parts:
    """One component for each chosen draw of f.

    At each row, those draws are first moved to have the quantiles, mean and variance of them all.
    """
    field, every, v, _ = draws.fields[name]
    count = min(max(_MAX_NUMBERS // v.size(-1) ** 2, 16), _MAX_COMPONENTS)
    chosen = _representatives(draws, count, paired=False)
    every = every if centres is None else every - centres
    std = every.std(0, correction=0).clamp(min=1e-6 * field.spread)
    f = every[chosen] + _NOISE_SHARE**0.5 * std * torch.randn_like(every[chosen])
    quantiles = (f.argsort(0).argsort(0) + 0.5) / len(f)
    f = every.sort(0).values.gather(0, (quantiles * len(every)).long())
    f = every.mean(0) + (f - f.mean(0)) * (std / f.std(0, correction=0)).nan_to_num(0, 0)
    precision = 1 / (_NOISE_SHARE * std**2)
    for draw, values in zip(chosen, f, strict=True):
        gp = target.first_run(draws.theta_of(draw)).fields[name]
        assert isinstance(gp, GPField)
        centre = 0 if centres is None else centres[draw]
        posterior = _posterior(gp, Sites(precision, precision * (values + centre)))
        if isinstance(centre, Tensor):
            posterior.subtract(centre.view(*gp.gp.latent_shape, 1))
        yield gp, [posterior]


def _posterior(gp: GPField, sites: Sites) -> LocalPosterior:
    """The GP conditioned on flat sites of shape ``(C, n)``."""
    gp, one = gp.frozen(), sites.shift.new_ones(())
    mean = gp.to_model(gp.mean)
    parts = gp.gp.scaling, gp.partition(), Standard(), one, gp.dtype
    problem = GaussianRegression(
        gp.inducing_prior(), gp.X, mean, mean, one, *parts, mean_function=gp.mean_function
    )
    return local_posterior(problem, None, Sites(*map(gp.to_model, sites)), None)


def _representatives(draws: Draws, count: int, paired: bool) -> list[int]:
    """Draws that together have nearly the means and variances of them all, in θ and the fields.

    :param paired: Whether each gets an antithetic twin, which settles the means of the fields.
    """
    thetas, features = draws.thetas.repeat_interleave(draws.counts, 0), []
    for values in [thetas, *(x.f.flatten(1) for x in draws.fields.values())]:
        x = values[:, :: values.size(1) // _MATCHED_ROWS + 1].cpu()
        x = x - x.mean(0)
        x = (x / x.square().mean(0).sqrt()).nan_to_num(0, 0, 0)
        moments = [(x.square() - x.square().mean(0)) / 2]
        if values is thetas or not paired:
            moments.append(x)
        features.append(torch.cat(moments, 1) / max(x.size(1), 1) ** 0.5)
    table, count = torch.cat(features, 1), min(count, len(thetas))
    chosen = torch.linspace(0, len(table) - 1, count, device="cpu").round().long().tolist()
    for place in 3 * [*range(count)]:  # Swap each for the free draw that best fills its place.
        misfit = (table[chosen].sum(0) - table[chosen[place]] + table).square().sum(1)
        misfit[chosen[:place] + chosen[place + 1 :]] = torch.inf
        chosen[place] = int(misfit.argmin())
    return chosen
