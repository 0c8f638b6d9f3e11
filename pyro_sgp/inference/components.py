"""The posterior of a GP, as a mixture over a few draws that stand for all.

The posterior of one GP at one value of the hyperparameters, given a draw of the fields.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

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
from .marginal.integral import Part
from .target import Target

#: A site that predicts has at least this share of the prior's precision.
_LEAST_PRECISION = 1e-6


def is_one_posterior(part: Part) -> bool:
    """Whether :func:`posteriors_given` gives the same for every draw."""
    least, most = part.q.sites.precision.aminmax()
    return len(part.prior.layout.slots) == 1 and bool(least > -_LEAST_PRECISION * most)


@torch.no_grad()
def posteriors_given(
    part: Part, index: int, draw: Mapping[str, Tensor]
) -> Iterator[LocalPosterior]:
    """A GP's posterior under EP's sites, given a draw of all that shares them; and then given that
    draw reflected in the mean.

    A local posterior needs positive precisions. So a site that has none, as an outlier's, is also
    given a noisy observation of the draw, which leaves the mixture over draws as it was.

    :param draw: Of each field, by its name, shape ``(C, n)``.
    """
    (prior, q), layout = part, part.prior.layout
    fields, sides = [prior.fields[slot.field] for slot in layout.slots], q.loc.new_tensor([1, -1])
    drawn = q.loc + (predictors_of(prior, draw)[..., None] - q.loc) * sides
    slots = {
        j: mean + (draw[fields[j].name].flatten()[layout.slots[j].entries, None] - mean) * sides
        for j, mean in prior.split(q.loc, q.v_loc, random=False).items()
    }
    slopes, precisions, shifts = q.sites.shift - q.sites.precision @ drawn, {}, {}
    for position, members in enumerate(layout.members.values()):
        for j in set(members) & slots.keys():
            weight = prior.weights[j][:, None] if j in prior.weights else 1.0
            precisions[j] = weight**2 * q.sites.precision[:, position, position, None]
            shifts[j] = weight * slopes[:, position] + precisions[j] * slots[j]
    own, f = prior.fields[index], by_entry(prior, index, slots)
    assert isinstance(own, GPField)
    (precision,), shift = (by_entry(prior, index, x, add=True) for x in (precisions, shifts))
    lacking = (_LEAST_PRECISION / own.spread**2 - precision).relu()
    seen = lacking * f + lacking.sqrt() * torch.randn_like(lacking) * sides[:, None, None]
    for x in shift + seen:
        yield posterior_from(own, Sites(precision + lacking, x))


def posterior_from(own: GPField, sites: Sites) -> LocalPosterior:
    """:param sites: Flat, of shape ``(C, n)``."""
    own, one = own.frozen(), sites.shift.new_ones(())
    mean, X = own.to_model(own.mean), own.X
    parts = own.gp.scaling, own.partition(), Standard(), one, own.dtype
    problem = GaussianRegression(
        own.inducing, X, mean, mean, one, *parts, mean_function=own.mean_function
    )
    return local_posterior(problem, None, Sites(*map(own.to_model, sites)), None)


#: A mixture has up to the first figure of components. Under EP's sites it needs no more than the
#: second, which it nears once it holds the third figure of rows in all.
_MOST, _LEAST, _ROWS = 64, 8, 2**15
#: Each holds a factor of Kuu. Those that are given draws have about so many numbers of it in all.
_NUMBERS = 2**25
_PROBES = 48
#: Fewer draws say less about the variance than the components do.
_MATCHED = 100
#: A component that is given a draw of f sees it with this share of its posterior variance.
_BLUR = 0.01


def components(
    target: Target, draws: Draws, name: str, has_sites: bool, centres: Tensor | None = None
) -> list[LocalPosterior]:
    """Use it inside :meth:`Target.isolated`.

    :param has_sites: Whether EP's sites describe the posterior. Otherwise each component is given
        its draw of f, which is exact but leaves more to chance.
    :param centres: What to subtract from each draw of f, shape ``(draws, C, 1)``.
    """
    outlines, found = [], []
    if has_sites and centres is None:
        each = _from_sites(target, draws, name)
    else:
        each = _from_values(target, draws, name, centres)
    with target.marginal.sites_apart():
        for own, some in each:
            outlines.append((own.frozen(), own.outline()))
            found += some
    if len(found) == 2 * len(outlines) and len(draws.fields[name].f) >= _MATCHED:
        _match_variance(found, draws.fields[name])
    if not all(all(map(torch.allclose, own.outline(), then)) for own, then in outlines):
        raise ValueError(
            f"The mean or the kernel of the GP {name!r} reads a sampled value from outside, which "
            "a posterior cannot keep. Use predict, or make that value a PyroSample of a PyroModule."
        )
    return found


def _from_sites(
    target: Target, draws: Draws, name: str
) -> Iterator[tuple[GPField, list[LocalPosterior]]]:
    def part_at(vector: Tensor) -> tuple[Part, int]:
        point = target(vector)
        index = list(point.first.fields).index(name)
        assert point.integral is not None
        if not point.integral.parts:
            raise FloatingPointError("The posterior of f cannot be computed at one of the draws.")
        return next(x for x in point.integral.parts if index in x.prior.fields), index

    each = 1 if is_one_posterior(part_at(draws.vectors[0])[0]) else 2
    count = min(max(_ROWS // draws.fields[name].f.size(-1), _LEAST), _MOST) // each
    for draw in _representatives(draws, count if each * len(draws.vectors) > 1 else 1, each == 2):
        part, index = part_at(draws.vector_of(draw))
        given = posteriors_given(part, index, {key: x.f[draw] for key, x in draws.fields.items()})
        yield part.prior.fields[index], list(islice(given, each))  # type: ignore[misc]


def _match_variance(pairs: list[LocalPosterior], drawn: FieldDraws) -> None:
    """Stretch each reflected pair, to give a typical row the variance that it has in all draws."""
    assert isinstance(drawn.field, GPField)
    rows = slice(None, None, len(drawn.field.X) // _PROBES + 1)
    each = zip(*(x.latent_marginals(drawn.field.X[rows]) for x in pairs), strict=True)
    loc, var = (torch.stack(x).flatten(1).double() for x in each)
    wanted = drawn.f[..., rows].flatten(1).var(0, correction=0).clamp(min=1e-300)
    apart = ((loc[::2] - loc[1::2]).square().mean(0) / 4 / wanted).mean()
    lacking = 1 - ((loc.var(0, correction=0) + var.mean(0)) / wanted).median()
    if apart > _BLUR:
        stretch = (1 + lacking / apart).clamp(0.25, 4).sqrt()
        for first, second in zip(pairs[::2], pairs[1::2], strict=True):
            for a, b in zip(first.buffers(), second.buffers(), strict=True):
                if a.is_floating_point() and not torch.equal(a, b):  # Both are linear in the draw.
                    move = (a - b) * (stretch - 1) / 2
                    a.add_(move)
                    b.sub_(move)


def _from_values(
    target: Target, draws: Draws, name: str, centres: Tensor | None
) -> Iterator[tuple[GPField, list[LocalPosterior]]]:
    """The draws are moved to have the quantiles, mean and spread of them all at each row."""
    count = min(max(_NUMBERS // draws.fields[name].v.size(-1) ** 2, 2 * _LEAST), _MOST)
    chosen, every = _representatives(draws, count, False), draws.fields[name].f
    every = every if centres is None else every - centres
    spread = every.std(0, correction=0).clamp(min=1e-6 * draws.fields[name].field.spread)
    f = every[chosen] + _BLUR**0.5 * spread * torch.randn_like(every[chosen])
    shares = (f.argsort(0).argsort(0) + 0.5) / len(f)
    f = every.sort(0).values.gather(0, (shares * len(every)).long())
    f = every.mean(0) + (f - f.mean(0)) * (spread / f.std(0, correction=0)).nan_to_num(0, 0)
    precision = 1 / (_BLUR * spread**2)
    for draw, values in zip(chosen, f, strict=True):
        own = target.first_run(draws.vector_of(draw))[1].fields[name]
        assert isinstance(own, GPField)
        centre = 0 if centres is None else centres[draw]
        posterior = posterior_from(own, Sites(precision, precision * (values + centre)))
        if isinstance(centre, Tensor):
            posterior.subtract(centre.view(*own.gp.latent_shape, 1))
        yield own, [posterior]


def _representatives(draws: Draws, count: int, reflected: bool) -> list[int]:
    """Draws that together have nearly the means and variances of them all.

    :param reflected: Whether each will also be used reflected, which settles the fields' means.
    """
    vectors, features = draws.vectors.repeat_interleave(draws.copies, 0), []
    for number, x in enumerate([vectors, *(own.f.flatten(1) for own in draws.fields.values())]):
        x = x[:, :: x.size(1) // _PROBES + 1].cpu()
        x = x - x.mean(0)
        x = (x / x.square().mean(0).sqrt()).nan_to_num(0, 0, 0)
        both = [(x.square() - x.square().mean(0)) / 2, *([] if number and reflected else [x])]
        features.append(torch.cat(both, 1) / max(x.size(1), 1) ** 0.5)
    table = torch.cat(features, 1)
    chosen = (
        torch.linspace(0, len(table) - 1, min(count, len(table)), device="cpu")
        .round()
        .long()
        .tolist()
    )
    for place in [
        *range(len(chosen))
    ] * 3:  # Swap each for the free draw that best fills its place.
        misfit = (table[chosen].sum(0) - table[chosen[place]] + table).square().sum(1)
        misfit[chosen[:place] + chosen[place + 1 :]] = torch.inf
        chosen[place] = int(misfit.argmin())
    return chosen
