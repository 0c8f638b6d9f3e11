"""Leave-one-out prediction of each observation, from the draws of one fit.

At a draw, EP's cavity is the distribution of a row's linear predictor η without that row's site.
Quadrature over it gives ``p(y_i | θ, y₋ᵢ)``, with the fields integrated out. Importance sampling
then has only θ to correct, which one observation hardly moves (Held et al., 2010)::

    1 / p(y_i | y₋ᵢ) = E[1 / p(y_i | θ, y₋ᵢ)]

Of several predictors in a row, one is integrated, and the others count as part of θ. An
observation without a site is scored at the draws themselves, as in plain importance sampling.
"""

import math
from collections.abc import Collection, Iterator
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
from .marginal.layout import Terms
from .marginal.runs import StackedBox, in_chunks
from .predictive import Predictive
from .proposals import Gaussian

#: The nodes of the quadrature, which reach so many standard deviations of q and of the cavity.
_NODES, _REACH = 32, 5.5
#: Ranks come from one simulated observation at each node. About the first figure of those are made
#: in all, at between the other two figures of draws, or else at one draw of each vector.
_SIMULATED, _LEAST_DRAWS, _MOST_DRAWS = 2**23, 64, 512
#: A cavity with less than this share of q's precision is improper, or rounding error.
_LEAST_PRECISION = 1e-10
#: Under heavy tails, a cavity is believed only within so many of its standard deviations of q.
_PLAUSIBLE = 4.0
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
    """One sample site at U of the draws, each of which stands for the next few."""

    values: Tensor  #: (3, U, *shape), the first three fields of :class:`HeldOut`
    counts: Tensor  #: (U,)

    def log_densities(self) -> Tensor:
        """For every draw, shape ``(draws, *shape)``. Masked observations have 0."""
        return self.values[0].nan_to_num(0, math.inf, -math.inf).repeat_interleave(self.counts, 0)

    def combined(self) -> HeldOut:
        """With the weights truncated at √U times their mean (Ionides, 2008)."""
        log_density, pit, loc = self.values
        shares = (self.counts.to(pit) / self.counts.sum()).view(-1, *[1] * (pit.dim() - 1))
        log_mean = (shares.log() - log_density).logsumexp(0)
        ratios = (-log_density - log_mean).exp()
        weights = shares * ratios.clamp(max=len(shares) ** 0.5)
        weights = weights / weights.sum(0)
        log_predictive = (weights.log() + log_density).logsumexp(0)
        effective = self.counts.sum() / (shares * ratios.square()).sum(0)
        return HeldOut(log_predictive, (weights * pit).sum(0), (weights * loc).sum(0), effective)


def score(
    predictive: Predictive, is_exact: bool, names: Collection[str], bar: Progress
) -> dict[str, Scores]:
    """Use it inside :meth:`Target.isolated`.

    :param is_exact: Whether the likelihood is known to be Gaussian in the fields.
    """
    target, draws, first = predictive.target, predictive.draws, predictive.first()
    masks = {name: _scored(first[name]) for name in names}
    # Where between its neighbours each discrete observation is ranked.
    shares = {name: torch.rand_like(x, dtype=torch.float64) for name, x in masks.items()}
    chosen = torch.arange(count := int(draws.copies.sum()), device=draws.copies.device)
    if has_sites := bool(draws.fields) and not target.marginal.habits.coupled:
        wanted = min(max(_SIMULATED // (_NODES * target.terms), _LEAST_DRAWS), _MOST_DRAWS)
        starts = (draws.copies.cumsum(0) - draws.copies).repeat_interleave(draws.copies)
        chosen = chosen[(chosen - starts) % math.ceil(count / wanted) == 0]
    found = {x: own.new_full((len(chosen), 3, *own.shape), math.nan) for x, own in shares.items()}
    if has_sites:
        gaussians, spread = (
            RowSites(target),
            (draws.vectors - draws.vectors.mean(0)).square().mean(0).sqrt(),
        )
        gaussians.is_exact, middle = is_exact, draws.vectors.median(0).values
        nearest = ((draws.vectors - middle) / spread).nan_to_num().square().sum(1).argmin()
        gaussians.centre_on(Gaussian(draws.vectors[nearest], spread.where(spread > 0, 1.0).diag()))
        size = min(gaussians.chunk, chunk_rows(_NODES * target.terms, chosen.device))
        bar.stage("cavities", 1.0, len(chosen) // size + 1)

        def at(places: Tensor) -> dict[str, Tensor]:
            bar.step()
            return _integrated(gaussians, draws, chosen[places], shares)

        places, values = in_chunks(at, torch.arange(len(chosen), device=chosen.device), size)
        for name, x in (values or {}).items():
            found[name][places] = x.view(len(x), 3, *shares[name].shape)
    if lacking := [x for x, own in found.items() if (own[:, 0].isnan() & masks[x]).any()]:

        def at_draw(statements: dict[str, Message]) -> dict[str, Tensor]:
            return {x: torch.stack(_pointwise(statements[x], shares[x])) for x in lacking}

        for name, x in predictive.collect(target.model, at_draw, bar).items():
            found[name] = x[chosen].where(found[name][:, :1].isnan(), found[name])
    counts = chosen.diff(append=chosen.new_tensor([count]))
    return {
        name: Scores(x.where(masks[name], math.nan).movedim(1, 0), counts)
        for name, x in found.items()
    }


def _scored(statement: Message) -> Tensor:
    """Which terms are not masked."""
    terms, mask = elementwise_log_prob(statement), mask_of(without_events(statement))
    return torch.ones_like(terms, dtype=torch.bool) & mask


def _pointwise(statement: Message, share: Tensor) -> list[Tensor]:
    """Each observation's log density, the rank of a simulated one, and the mean."""
    own = without_events({**statement, "scale": 1.0, "mask": None})
    log_density, fn = elementwise_log_prob(own).double().reshape(share.shape), own["fn"]
    rank = mean = torch.full_like(log_density, math.nan)
    if not fn.event_shape:  # A vector has no rank, and a factor has no values.
        with suppress(NotImplementedError):  # A distribution need not have a sampler, or a mean.
            fn = fn.expand(torch.broadcast_shapes(fn.batch_shape, own["value"].shape))
            mean = simulated = sample_each(fn).double()
            rank = (simulated < own["value"]) + share * (simulated == own["value"])
            mean = fn.mean.double().where(fn.mean.isfinite(), simulated)
    return [log_density, rank.reshape(share.shape), mean.reshape(share.shape)]


class _Simulating(Rerun):
    """Also gives :func:`_pointwise` of some statements, as further terms."""

    def __init__(self, shares: dict[str, Tensor], *args: object) -> None:
        super().__init__(*args)  # type: ignore[arg-type]
        self.shares = shares

    def _pyro_post_sample(self, msg: Message) -> None:
        super()._pyro_post_sample(msg)
        if (name := msg["name"]) in self.shares and name in self.terms:
            for part, x in zip(_PARTS, _pointwise(msg, self.shares[name]), strict=True):
                self.terms[f"{name} {part}"] = x.flatten()


def _integrated(
    gaussians: RowSites, draws: Draws, chosen: Tensor, shares: dict[str, Tensor]
) -> dict[str, Tensor]:
    """At K draws, shape ``(K, 3, terms)``. It is NaN for terms that have no cavity."""
    runs = gaussians.target.runs(vectors := draws.vector_of(chosen))
    terms, values = gaussians.terms(runs), {name: x.f[chosen] for name, x in draws.fields.items()}
    sizes, box = terms.dependence.sizes, terms.box
    assert isinstance(box, StackedBox)
    habits = replace(box.habits, randomness="different")
    box = replace(box, habits=habits, rerun=partial(_Simulating, shares))
    names = [x for x in shares if x in sizes and x not in habits.summed]
    found = runs.log_prior.new_full((len(chosen), 3, sum(sizes.values())), math.nan)
    for prior, q in gaussians.marginals(vectors, runs):
        if (grid := _grid(prior, q, predictors_of(prior, values))) is None:
            continue
        layout, (nodes, log_weights) = prior.layout, grid
        each = box.unsplit(terms.entries([(layout, nodes)]))
        own, *parts = _end_to_end(terms, each, layout.terms)
        own = own.nan_to_num(-math.inf).clamp(min=-1e9)
        total = torch.zeros_like(log_weights).index_add(-1, layout.sites, own)
        # Each term's weights are the cavity's, times the other terms of its site.
        weights = (log_weights[..., layout.sites] + (total[..., layout.sites] - own)).log_softmax(0)
        means = [(weights.exp() * x.where(weights > -50, 0.0)).sum(0) for x in parts[1:]]
        found[..., layout.terms] = torch.stack([(weights + parts[0]).logsumexp(0), *means], 1)
    pieces = dict(zip(sizes, found.split(list(sizes.values()), -1), strict=True))
    return {name: pieces[name] for name in names}


def _end_to_end(terms: Terms, each: dict[str, Tensor], wanted: Tensor) -> Iterator[Tensor]:
    """The wanted terms; and then the same of each part of :func:`_pointwise`, or zeros."""
    for ending in ("", *(f" {part}" for part in _PARTS)):
        own = [each.get(name + ending, 0 * each[name]) for name in terms.dependence.sizes]
        yield torch.cat(own, -1).double()[..., wanted]


def _grid(prior: JointPrior, q: Marginals, drawn: Tensor) -> tuple[Tensor, Tensor] | None:
    """Nodes ``(G, K, S, d)`` along one predictor, with the others as drawn; and the logarithms of
    their weights under the cavity. They are close within q, and far apart beyond it.

    The predictor is the one that sites say most about, among those that differ from site to site.
    """
    layout, (sites, loc, cov) = prior.layout, q
    own = [not layout.slots[c].shared for c in layout.members]
    if not any(own) or not len(layout.terms):
        return None
    leverage = (diagonal(sites.precision) * diagonal(cov)).abs().flatten(0, -2).mean(0)
    p = int(leverage.where(leverage.new_tensor(own) > 0, -1).argmax())
    present = layout.present
    cov = cov * (present[:, None] & present[..., None]) + (~present).diag_embed()
    precision = torch.linalg.inv_ex(cov).inverse[..., p, :]
    cavity, others = precision - sites.precision[..., p, :], (drawn - loc[..., 0]) * present
    others[..., p] = 0
    proper = cavity[..., p] > _LEAST_PRECISION * precision[..., p]
    # About q's mean: the conditional means and standard deviations of q and of the cavity.
    centre, spread = -(precision * others).sum(-1) / precision[..., p], precision[..., p].rsqrt()
    far_centre = -(sites.slope(loc)[..., p, 0] + (cavity * others).sum(-1)) / cavity[..., p]
    far_spread = cavity[..., p].rsqrt()
    if (sites.precision[..., p, p] == 0).logical_and(sites.shift[..., p, 0] != 0).any():
        # An outlier's site is only a slope. It may drag a cavity away, as its likelihood would not.
        proper &= (far_centre - centre).abs() < _PLAUSIBLE * far_spread
    far_centre, far_spread = far_centre.where(proper, 0), far_spread.where(proper, spread)
    ends = torch.stack(
        [
            x + side * _REACH * s
            for x, s in ((centre, spread), (far_centre, far_spread))
            for side in (-1, 1)
        ]
    )
    low, high = (((x - centre) / (2 * spread)).asinh() for x in ends.aminmax(dim=0))
    steps = torch.arange(_NODES, device=loc.device)[:, None, None] + torch.rand_like(low)
    t = low + (high - low) * steps / _NODES
    away = centre + 2 * spread * t.sinh()
    nodes = drawn.repeat(_NODES, 1, 1, 1)
    nodes[..., p] = loc[..., p, 0] + away
    log_weights = t.cosh().log() - ((away - far_centre) / far_spread).square() / 2
    return nodes, log_weights.where(proper, math.nan)
