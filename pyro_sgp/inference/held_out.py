"""Leave-one-out prediction of each observation, from the draws of one fit.

At a draw, EP's cavity is the distribution of a row's linear predictor without that row's site.
Quadrature over it gives ``p(y_i | θ, y₋ᵢ)``, with the fields integrated out. Importance sampling
then has only θ to correct, which one observation hardly moves (Held et al., 2010)::

    1 / p(y_i | y₋ᵢ) = E[1 / p(y_i | θ, y₋ᵢ)]

Of several linear predictors in a row, one is integrated, and the others count as part of θ. An
observation without a cavity is scored at the draws themselves, as in plain importance sampling.
"""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.row_sites import Marginals
from ..runtime.notices import Progress
from ..runtime.settings import chunk_rows
from ..runtime.sites import elementwise_log_prob, mask_of, without_events
from ..tracing.reruns import Message, Rerun
from ..tracing.sampling import sample_each
from .draws import Draws
from .ep import RowSites
from .marginal.draws import predictors_of
from .marginal.joint_prior import JointPrior
from .marginal.stacks import in_chunks
from .predictive import Predictive, Trace
from .proposals import Gaussian

#: The number of nodes in the quadrature. An observation is simulated at each, for the PIT.
_NODES = 32
#: The nodes reach this many standard deviations of q and of the cavity.
_REACH = 5.5
#: The draws are thinned until about this many observations are simulated in all.
_SIMULATIONS = 2**23
#: The three values that :func:`_pointwise` gives.
_PARTS = "log_predictive", "pit", "loc"


class HeldOut(NamedTuple):
    """What :meth:`Inference.loo` returns. Each field has one entry for each observation, which is
    NaN where that is masked.
    """

    log_predictive: Tensor  #: the log density of the observation, given all the others
    #: The probability of a value below it; for discrete data, plus a random share of its own.
    pit: Tensor
    loc: Tensor  #: its mean, given all the others
    effective_size: Tensor  #: how many draws its importance weights are worth


class Scores(NamedTuple):
    """One observed site, given θ at U of the draws. Each of those stands for the next few."""

    values: Tensor  #: (3, U, *shape), the first three fields of :class:`HeldOut`
    counts: Tensor  #: (U,)
    simulations: int  #: about how many simulated observations each PIT is worth

    def log_densities(self) -> Tensor:
        """For every draw, shape ``(draws, *shape)``. Masked observations have 0."""
        return self.values[0].nan_to_num(0, math.inf, -math.inf).repeat_interleave(self.counts, 0)

    def combined(self) -> HeldOut:
        """Average over θ, with weights truncated at √U times their mean (Ionides, 2008)."""
        log_density, pit, loc = self.values
        shares = (self.counts.to(pit) / self.counts.sum()).view(-1, *[1] * (pit.dim() - 1))
        log_mean = (shares.log() - log_density).logsumexp(0)
        ratios = (-log_density - log_mean).exp()
        weights = shares * ratios.clamp(max=len(shares) ** 0.5)
        weights = weights / weights.sum(0)
        log_predictive = (weights.log() + log_density).logsumexp(0)
        effective = self.counts.sum() / (shares * ratios.square()).sum(0)
        pit = _with_uniform_ends((weights * pit).sum(0), self.simulations)
        return HeldOut(log_predictive, pit, (weights * loc).sum(0), effective)


def _with_uniform_ends(pit: Tensor, simulations: int) -> Tensor:
    """Make a simulated PIT uniform even at its ends, where it may be exactly 0 or 1.

    It counts as a rank among its simulations. The values that have fewer than two of those beyond
    them are spread evenly over that range.
    """
    ties = torch.rand(pit.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
    flat = (simulations * pit.flatten() + ties.to(pit)) / (simulations + 1)
    edge = min(2 / (simulations + 1), 0.5)
    for end in (0, 1):
        distance = (flat - end).abs()
        far = distance.argsort()[: int((distance < edge).sum())]
        flat[far] = (end - edge * (torch.arange(len(far)).to(pit) + 0.5) / len(far)).abs()
    return flat.view_as(pit)


def score(
    predictive: Predictive, is_exact: bool, names: Collection[str], bar: Progress
) -> dict[str, Scores]:
    """Score these observed sites. Use it inside :meth:`Target.isolated`.

    :param is_exact: Whether the likelihood is known to be Gaussian in the fields.
    """
    target, draws, first = predictive.target, predictive.draws, predictive.first_trace()
    unmasked = {name: _unmasked(first[name]) for name in names}
    # Where a discrete observation is ranked among the simulated ones that equal it.
    ties = {name: torch.rand_like(x, dtype=torch.float64) for name, x in unmasked.items()}
    count = int(draws.counts.sum())
    chosen = torch.arange(count, device=draws.counts.device)
    if has_cavities := bool(draws.fields) and not target.marginal.traced.coupled:
        # Thin to between 64 and 512 draws, but keep one of each θ.
        wanted = min(max(_SIMULATIONS // (_NODES * target.num_terms), 64), 512)
        starts = (draws.counts.cumsum(0) - draws.counts).repeat_interleave(draws.counts)
        chosen = chosen[(chosen - starts) % math.ceil(count / wanted) == 0]
    values = {name: x.new_full((len(chosen), 3, *x.shape), math.nan) for name, x in ties.items()}
    simulations = dict.fromkeys(names, len(chosen))
    if has_cavities:
        approx = RowSites(target)
        approx.is_exact = is_exact
        approx.centre_on(_around_median(draws.thetas))
        size = min(approx.chunk, chunk_rows(_NODES * target.num_terms, chosen.device))
        bar.stage("cavities", 1.0, len(chosen) // size + 1)

        def integrate(chunk: Tensor) -> dict[str, Tensor]:
            bar.step()
            return _over_cavities(approx, draws, chunk, ties)

        possible, integrated = in_chunks(integrate, chosen, size)
        for name, x in (integrated or {}).items():
            values[name][possible] = x.view(len(x), 3, *ties[name].shape)
            if not x[:, 0].isnan().all():  # About half of the nodes have a weight that matters.
                simulations[name] *= _NODES // 2
    if lacking := [name for name in names if (values[name][:, 0].isnan() & unmasked[name]).any()]:

        def at_draw(trace: Trace) -> dict[str, Tensor]:
            return {name: torch.stack(_pointwise(trace[name], ties[name])) for name in lacking}

        for name, x in predictive.collect(target.model, at_draw, bar).items():
            values[name] = x[chosen].where(values[name][:, :1].isnan(), values[name])
    counts = chosen.diff(append=chosen.new_tensor([count]))
    return {
        name: Scores(x.where(unmasked[name], math.nan).movedim(1, 0), counts, simulations[name])
        for name, x in values.items()
    }


def _around_median(thetas: Tensor) -> Gaussian:
    """A Gaussian with their variances, centred on the θ that is nearest to their median."""
    std = (thetas - thetas.mean(0)).square().mean(0).sqrt()
    nearest = ((thetas - thetas.median(0).values) / std).nan_to_num().square().sum(1).argmin()
    return Gaussian(thetas[nearest], std.where(std > 0, 1.0).diag())


def _unmasked(site: Message) -> Tensor:
    terms, mask = elementwise_log_prob(site), mask_of(without_events(site))
    return torch.ones_like(terms, dtype=torch.bool) & mask


def _pointwise(site: Message, ties: Tensor) -> list[Tensor]:
    """Each observation's log density, its rank against one simulated observation, and its mean."""
    site = without_events({**site, "scale": 1.0, "mask": None})
    fn, value = site["fn"], site["value"]
    log_density = elementwise_log_prob(site).double().reshape(ties.shape)
    rank = mean = torch.full_like(log_density, math.nan)
    if not fn.event_shape:  # A vector has no rank, and a factor has no values.
        with suppress(NotImplementedError):  # A distribution need not have a sampler, or a mean.
            fn = fn.expand(torch.broadcast_shapes(fn.batch_shape, value.shape))
            mean = simulated = sample_each(fn).double()
            rank = (simulated < value) + ties * (simulated == value)
            mean = fn.mean.double().where(fn.mean.isfinite(), simulated)
    return [log_density, rank.reshape(ties.shape), mean.reshape(ties.shape)]


class _PointwiseRerun(Rerun):
    """A rerun that adds :func:`_pointwise` of some sample sites to its terms, as "NAME PART"."""

    def __init__(self, ties: dict[str, Tensor], *args: object) -> None:
        super().__init__(*args)  # type: ignore[arg-type]
        self.ties = ties

    def _pyro_post_sample(self, msg: Message) -> None:
        super()._pyro_post_sample(msg)
        if (name := msg["name"]) in self.ties and name in self.terms:
            for part, x in zip(_PARTS, _pointwise(msg, self.ties[name]), strict=True):
                self.terms[f"{name} {part}"] = x.flatten()


def _over_cavities(
    approx: RowSites, draws: Draws, chosen: Tensor, ties: dict[str, Tensor]
) -> dict[str, Tensor]:
    """The three parts at K draws, shape ``(K, 3, terms)``. A term with no cavity gets NaN."""
    thetas, drawn = draws.theta_of(chosen), {name: x.f[chosen] for name, x in draws.fields.items()}
    runs = approx.target.runs(thetas)
    likelihood = approx.likelihood(runs)
    sizes, traced = (
        likelihood.dependence.sizes,
        replace(likelihood.box.traced, randomness="different"),
    )
    box = replace(likelihood.box, traced=traced, rerun=partial(_PointwiseRerun, ties))
    values = runs.log_prior.new_full((len(chosen), 3, sum(sizes.values())), math.nan)
    for prior, q in approx.marginals(thetas, runs):
        if (quadrature := _cavity_quadrature(prior, q, predictors_of(prior, drawn))) is None:
            continue
        layout, (nodes, log_weights) = prior.layout, quadrature
        named = box.unsplit(likelihood.field_values([(layout, nodes)]))
        terms, log_density, pit, loc = (
            torch.cat([named.get(x + suffix, 0 * named[x]) for x in sizes], -1)[..., layout.terms]
            for suffix in ("", *(f" {part}" for part in _PARTS))
        )
        terms = terms.double().nan_to_num(-math.inf).clamp(min=-1e9)
        by_site = torch.zeros_like(log_weights).index_add(-1, layout.sites, terms)
        # Each term's weights are the cavity's, times the other terms of its EP site.
        others = by_site[..., layout.sites] - terms
        log_weights = (log_weights[..., layout.sites] + others).log_softmax(0)
        means = [(log_weights.exp() * x.where(log_weights > -50, 0.0)).sum(0) for x in (pit, loc)]
        values[..., layout.terms] = torch.stack(
            [(log_weights + log_density).logsumexp(0), *means], 1
        )
    by_name = dict(zip(sizes, values.split(list(sizes.values()), -1), strict=True))
    return {name: by_name[name] for name in ties if name in sizes and name not in traced.summed}


def _cavity_quadrature(
    prior: JointPrior, q: Marginals, drawn: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Nodes ``(G, K, S, d)`` along one linear predictor, and their log weights under the cavity.

    That predictor is the one that the EP sites say most about, among those that they do not share.
    The others stay as drawn. The nodes are close together within q, and far apart beyond it.
    """
    layout, (sites, loc, cov) = prior.layout, q
    unshared = [not slot.shared for slot in layout.carrier_slots]
    if not any(unshared) or not len(layout.terms):
        return None
    leverage = (diagonal(sites.precision) * diagonal(cov)).abs().flatten(0, -2).mean(0)
    p = int(leverage.where(leverage.new_tensor(unshared) > 0, -1).argmax())
    present = layout.present
    cov = cov * (present[:, None] & present[..., None]) + (~present).diag_embed()
    precision = torch.linalg.inv_ex(cov).inverse[..., p, :]
    cavity, others = precision - sites.precision[..., p, :], (drawn - loc[..., 0]) * present
    others[..., p] = 0
    proper = cavity[..., p] > 1e-10 * precision[..., p]  # Any less may be rounding error.

    # The moments of q and of the cavity given the other predictors, measured from q's mean.
    mean, std = -(precision * others).sum(-1) / precision[..., p], precision[..., p].rsqrt()
    cavity_mean = -(sites.slope(loc)[..., p, 0] + (cavity * others).sum(-1)) / cavity[..., p]
    cavity_std = cavity[..., p].rsqrt()
    if (sites.precision[..., p, p] == 0).logical_and(sites.shift[..., p, 0] != 0).any():
        # An outlier's site is only a slope. It may drag a cavity away, as its likelihood would not.
        proper &= (cavity_mean - mean).abs() < 4 * cavity_std
    cavity_mean, cavity_std = cavity_mean.where(proper, 0), cavity_std.where(proper, std)

    # The nodes are mean + 2 std sinh(t), for evenly spaced t with a random offset.
    low = torch.minimum(-_REACH * std, cavity_mean - mean - _REACH * cavity_std)
    high = torch.maximum(_REACH * std, cavity_mean - mean + _REACH * cavity_std)
    low, high = (low / (2 * std)).asinh(), (high / (2 * std)).asinh()
    steps = torch.arange(_NODES, device=loc.device)[:, None, None] + torch.rand_like(low)
    t = low + (high - low) * steps / _NODES
    offsets = mean + 2 * std * t.sinh()
    nodes = drawn.repeat(_NODES, 1, 1, 1)
    nodes[..., p] = loc[..., p, 0] + offsets
    log_weights = t.cosh().log() - ((offsets - cavity_mean) / cavity_std).square() / 2
    return nodes, log_weights.where(proper, math.nan)
