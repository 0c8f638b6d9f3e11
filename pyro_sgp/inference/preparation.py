"""Decides what ``infer`` integrates out, and by which approximation."""

import warnings
from collections.abc import Collection
from contextlib import suppress

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..marginal.fields import Effects, GPField
from ..marginal.integral import Integral
from ..marginal.joint_prior import JointPrior
from ..marginal.runs import FirstRun
from ..marginal.sweeps import has_saddles, is_concave
from ..models.latent_defaults import EXACT_ROWS
from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Sites
from ..numerics.site_rule import Evaluate
from ..prior.covariance import Covariance
from ..runtime.sites import elementwise_log_prob, weight_of
from ..tracing.reruns import Unsupported
from .funnels import is_pooled
from .laplace import Gaussian
from .target import ASIDE, Target

#: Normal effects that are added to a GP cost little to integrate out. Others get a predictor of
#: their own if their spread is sampled, if there are more than this many, or if each has fewer rows
#: than the second figure. Otherwise their posterior is near normal.
_MANY_EFFECTS, _FEW_ROWS_EACH = 16, 64
#: Up to this many effects are sampled if they are not normal, which keeps the shape of their tails.
_FEW_NOT_NORMAL = 4
#: And up to this many of a fixed spread that multiply another field: no Gaussian fits that ridge.
_FEW_FACTORS = 32
#: Rounding may seem to move the peak of the likelihood at up to this share of the sites.
_MOVED = 0.02
#: Each coefficient takes four runs of the model for its weights.
_MOST_COEFFICIENTS = 64
#: Each further slot multiplies the work of quadrature, and v has a dense covariance.
_MOST_SLOTS, _MOST_EFFECTS = 4, 5000
_LIMIT_ON_SUMS = (
    f"an observation may depend on at most {_MOST_SLOTS} separate sums of GPs and effects"
)
_TIGHT = 1e-6  # nats
#: Full EP is tried this many standard deviations from the mode, along up to so many axes.
_AROUND, _MOST_AXES = 2.5, 8
#: A loose coefficient has less than this multiple of its prior's precision, and its standard
#: deviation moves some predictor by more than the second figure.
_LOOSE_PRECISION, _LOOSE_REACH = 20, 1.5

Priors = list[tuple[JointPrior, Evaluate]]


def choose_effects(target: Target, first: FirstRun, sampled: Collection[str] = ()) -> list[str]:
    """Integrate out the normal values that are added to a GP, and many groups of any prior.

    Their joint posterior with the variances is a funnel, whose mode is useless.

    :param sampled: Those not to try as coefficients, which all rows share.
    :returns: A message for each limit that leaves many values to the sampler.
    """
    sizes = [own.shape[1] for own in first.fields.values()]
    rows = max([*sizes, *(first.values[name].numel() for name in first.observed)], default=0)
    inside = _inside_gps(target)
    limits: dict[str, str] = {}
    able = {
        name: x.start
        for name, x in target.coordinates.items()
        if name not in inside
        and (x.normal or (x.independent and x.start.numel() > _FEW_NOT_NORMAL))
    }
    # Normal values come before local scales of the same size, as a horseshoe has.
    for name in sorted(able, key=lambda x: (-able[x].numel(), not target.coordinates[x].normal)):
        kept, length = target.marginal.effects, max(able[name].shape, default=1)
        hard = length > 2 and (length > _MANY_EFFECTS or length * _FEW_ROWS_EACH > rows)
        pooled = length > 1 and is_pooled(target, name)
        shared = name not in sampled and bool(first.fields) and target.coordinates[name].normal
        for dense in [False] * (length > 1) + [True] * shared:
            count = sum(able[x].numel() for x in (*kept, name) if kept.get(x, dense) == dense)
            most, what = (
                (_MOST_COEFFICIENTS, "coefficients") if dense else (_MOST_EFFECTS, "effects")
            )
            if count > most:
                if able[name].numel() > _MANY_EFFECTS:
                    limits.setdefault(name, f"infer integrates out at most {most:,} {what}")
                continue
            target.marginal.integrate_too({**kept, name: dense})
            priors, alone = _priors(target), (hard or pooled) and not dense
            if alone and _sums_in(priors) > _MOST_SLOTS:
                limits[name] = _LIMIT_ON_SUMS
            if _can_integrate(priors, name, alone, pooled):
                limits.pop(name, None)
                break
            target.marginal.integrate_too(kept)
    return [
        f"The {able[name].numel():,} values of the site {name!r} will be sampled, which may take "
        f"hours, since {limit}."
        for name, limit in limits.items()
    ]


def unmask_unread(target: Target) -> bool:
    """Leave masked latent values their prior if nothing reads them. Returns whether there are any.

    The effect of a masked row is such a value, as is the observed part of ``obs_mask``. A mask
    would make it improper, and its prior changes nothing else.
    """
    if not any(own.flat_prior for own in target.coordinates.values()):
        return False
    with torch.enable_grad():
        found = target.statements((target.start + ASIDE).requires_grad_())
        total = torch.stack([elementwise_log_prob(x).sum().double() for x in found.values()]).sum()
    for name in target.coordinates.keys() & found.keys() - _inside_gps(target):
        if (weight := weight_of(found[name], total.device)) is not None and not weight.all():
            (slope,) = torch.autograd.grad(
                total, found[name]["value"], None, True, materialize_grads=True
            )
            if not slope.reshape(weight.numel(), -1)[weight.flatten() == 0].any():
                target.model.unmasked |= {name}
    return bool(target.model.unmasked)


def _inside_gps(target: Target) -> set[str]:
    """The statements on which some GP's kernel, mean or inputs depend."""
    with torch.enable_grad():
        vector = (target.start + ASIDE).requires_grad_()
        fields = target.first_run(vector)[1].fields.values()
        values = (x for own in fields if isinstance(own, GPField) for x in own.outline())
        parts = [(x * torch.rand_like(x)).sum() for x in values if x.requires_grad]
        if not parts:
            return set()
        (slope,) = torch.autograd.grad(parts, vector, materialize_grads=True)
    return {name for name, x in zip(target.names, slope.tolist(), strict=False) if x}


def _priors(target: Target) -> Priors:
    """Of each layout, near the start; or none, if the model cannot be laid out like this."""
    with suppress(ValueError, Improper, torch.linalg.LinAlgError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rows of the GP")  # The layout that is kept warns.
        return target.marginal.priors(target.model, target.first_run(target.start + ASIDE)[1])
    return []


def _sums_in(priors: Priors) -> int:
    """The most linear predictors that one observation depends on."""
    return max((len(prior.layout.members) for prior, _ in priors), default=0)


def _can_integrate(priors: Priors, name: str, alone: bool, pooled: bool) -> bool:
    """Whether the model has been laid out with these effects among its fields.

    :param alone: Whether they may have a predictor of their own.
    :param pooled: Whether their spread is sampled.
    """
    for prior, evaluate in priors:
        carriers = [prior.fields[prior.layout.slots[c].field] for c in prior.layout.members]
        for position, own in enumerate(carriers):
            if own.name != name:
                continue
            if not alone or _sums_in(priors) > _MOST_SLOTS:
                return False
            try:
                return (
                    pooled
                    or own.shape.numel() > _FEW_FACTORS
                    or not has_saddles(prior, evaluate)
                    or _is_dispersion(prior, evaluate, position)
                )
            except Improper:
                return False
    return bool(priors)


def _is_dispersion(prior: JointPrior, evaluate: Evaluate, position: int) -> bool:
    """Whether the likelihood has a peak in each other predictor, which this one does not move.

    It then bends both ways, like a product, but has no ridge.
    """
    depth = prior.mean.size(1)
    q = Conditioned(prior, Sites(0 * prior.mean.expand(-1, -1, depth), 0 * prior.mean))
    loc, axes = q.loc[..., 0], diagonal(q.cov).sqrt() * torch.eye(depth).to(q.cov)[:, None]
    ladder = 0.5 ** torch.arange(-1, 7).to(loc)
    ladder = torch.cat([ladder, -ladder])[:, None] * loc.new_tensor([1, 1.01])
    sides = loc + loc.new_tensor([-1, 1])[:, None, None] * axes[position]
    for other in set(range(depth)) - {position}:
        nodes = (sides[:, None, None] + ladder[..., None, None] * axes[other]).flatten(0, 2)
        density = evaluate(nodes, loc, loc.new_zeros(len(nodes)))[0].view(len(loc), 2, -1, 2)
        slopes = density.diff()[..., 0].nan_to_num().sign() * ladder[:, 0].sign()
        peaked = (slopes[:, 0].amin(1) * slopes[:, 0].amax(1) < 0).sum()
        if (slopes.prod(1) < 0).any(1).sum() >= _MOVED * peaked:
            return False
    return True


def merge_ties(target: Target) -> None:
    """Give rows with the same inputs one value of f, if they then share a site.

    EP takes the sites of one value for separate evidence, which makes it too sure of a value that
    they all bound on the same side, as equal labels do.
    """
    with torch.enable_grad():
        fields = target.first_run((target.start + ASIDE).requires_grad_())[1].fields.values()
    tied = {}
    for own in fields:
        if isinstance(own, GPField) and (count := _distinct_rows(own)) < len(own.X):
            small = own.gp.chose_sizes and count <= EXACT_ROWS
            blocks = BlockDiagonal(EXACT_ROWS) if small else own.resolution.blocks
            tied[own.name] = own.resolution._replace(blocks=blocks, merges_ties=True)
    if not tied:
        return
    before = [len(prior.layout.members) for prior, _ in _priors(target)]
    target.marginal.use(tied)
    after = [prior for prior, _ in _priors(target)]
    split = any(
        x.shared and own.fields[x.field].name in tied for own in after for x in own.layout.slots
    )
    if split or [len(prior.layout.members) for prior in after] != before:
        target.marginal.use({})


def _distinct_rows(own: GPField) -> int:
    """Rows count as equal only if nothing else sets them apart, such as white noise."""
    twice = Covariance(own.kernel).matrix(own.x[[0, 0]])
    spatial = isinstance(kind := own.resolution.blocks.partition, str) and kind == "spatial"
    able = spatial and not own.X.requires_grad and torch.allclose(twice[0, 0], twice[0, 1])
    return len(own.X.unique(dim=0) if able else own.X)


def choose_power(target: Target, mode: Gaussian) -> Integral | None:
    """Use as much of EP as converges. The bound understates spreads, most of all for labels.

    It is kept where EP adds nothing to it, as for Gaussian noise.

    :returns: The integral at the mode, if there is any.
    """
    bound = target(mode.loc).integral
    if bound is None:
        return None
    # Unless the likelihood is log-concave, EP may converge at the mode and not around it.
    concave = all(is_concave(part.q) for part in bound.parts)
    axes = _AROUND * mode.root.mT[: 0 if concave else _MOST_AXES]

    def converged_at(vector: Tensor) -> Integral | None:
        point = target.attempt(vector)
        integral = None if point is None else point.integral
        return integral if integral is not None and integral.converged else None

    for alpha in (1.0, 0.5):
        target.marginal.alpha = alpha
        if (found := converged_at(mode.loc)) is None:
            continue
        if abs(found.value - bound.value) <= _TIGHT:
            break
        if alpha < 1 or all(map(converged_at, mode.loc + torch.cat([axes, -axes]))):
            return found
    target.marginal.alpha = 0.0
    return bound


def refuse_loose_coefficients(target: Target, integral: Integral) -> None:
    """Raise :class:`Unsupported` for a coefficient that the data bound on one side only.

    An arm with no events is such a case. A Gaussian would reach across that bound.
    """
    dense = [name for name, is_dense in target.marginal.effects.items() if is_dense]
    count = sum(target.coordinates[name].start.numel() for name in dense)
    for prior, q in integral.parts if target.marginal.alpha and count <= _MANY_EFFECTS else ():
        for j, weight in prior.weights.items():
            slot = prior.layout.slots[j]
            if isinstance(own := prior.fields[slot.field], Effects) and own.dense:
                entry = slot.entries.max()
                precision = q.v_precision.diagonal()[prior.spans[slot.field]][entry]
                reach = weight.abs().max() * own.scales.flatten()[entry] / precision.sqrt()
                if 1 < precision < _LOOSE_PRECISION and reach > _LOOSE_REACH:
                    raise Unsupported(own.name, "is far from normal")
