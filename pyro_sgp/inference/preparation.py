"""Decides what ``infer`` integrates out, and with which kind of site.

Finds the sites whose spread is itself sampled. Their joint posterior with it is a funnel.
"""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import constraints

from ..approximations import BlockDiagonal
from ..models.latent_defaults import EXACT_ROWS
from ..models.placement import WIDE
from ..numerics.row_sites import Improper
from ..numerics.site_fitting import Evaluate
from ..prior.covariance import has_white_noise
from ..runtime.sites import elementwise_log_prob, weight_of
from ..svi.traces import is_data
from ..tracing.reruns import Unsupported
from .gaussians import MOST_RANK
from .marginal.fields import GPField
from .marginal.integral import has_saddles
from .marginal.joint_prior import JointPrior
from .marginal.layout import Missed
from .marginal.runs import FirstRun
from .proposals import Gaussian
from .target import ASIDE, Target, standardiser

_ROUNDING = 1e-3
#: In a funnel's neck, an entry's prior gives it over this share of its precision. Deep in it
#: the curvature cannot be measured, but the scale has fallen below the second share of its start.
_NECK, _COLLAPSED = 0.5, 1e-3


def is_pooled(target: Target, name: str) -> bool:
    """Whether another sampled value is part of this site's prior, or a factor of its entries.

    A factor changes the likelihood just as a stretch of the entries does, whatever they are.
    """
    own, slopes = _entries(target, name), []
    sizes = [x.start.numel() for x in target.free.values()]
    for turn in (1, 2):
        vector = target.start + ASIDE * (1 + own * (turn * own.cumsum(0)).cos())
        with torch.enable_grad():
            try:
                found = target.statements(vector.requires_grad_())
                data = sum(elementwise_log_prob(x).sum() for x in found.values() if is_data(x))
            except ValueError:
                return False
            prior, slope = (
                torch.autograd.grad(x + 0 * vector.sum(), vector, retain_graph=True)[0]
                for x in (elementwise_log_prob(found[name]).sum(), data)
            )
        if prior[~own].any():
            return True
        by_site = torch.stack([x.sum() for x in (slope * ~own).split(sizes)])
        slopes.append(by_site / (slope * vector)[own].sum())
    return bool(((slopes[0] / slopes[1] - 1).abs() < _ROUNDING).any())


def leave_necks(target: Target, mode: Gaussian) -> bool:
    """Measure each site whose mode lies in a neck in its prior's scale. Returns whether any does.

    The density rises without end as a spread and its entries shrink together, but holds no mass.
    """
    runs, found = [target.statements(x) for x in (target.start, mode.loc)], False
    precision = torch.linalg.pinv(mode.root).square().sum(0)
    for name, own in target.free.items():
        first, now = (standardiser(run[name]["fn"]) for run in runs)
        if own.standard or first is None or now is None:
            continue
        shrunk = torch.as_tensor(now.scale / first.scale)
        relative = precision[_entries(target, name)].view_as(own.start) * now.scale**2
        if (shrunk != 1).any() and (relative.min() < 1 / _NECK or shrunk.min() < _COLLAPSED):
            target.coordinates[name], found = own.standardised(), True
    return found


def _entries(target: Target, name: str) -> Tensor:
    names = target.names[: len(target.start)]
    return target.start.new_tensor([x == name for x in names], dtype=torch.bool)


#: Normal effects that are added to a GP cost little to integrate out. Others get a predictor of
#: their own if their spread is sampled, if there are more than this many, or if each has fewer rows
#: than the second figure. Otherwise their posterior is near normal.
MANY_EFFECTS, _FEW_ROWS_EACH = 16, 64
#: Up to this many effects are sampled if they are not normal, which keeps the shape of their tails.
_FEW_NOT_NORMAL = 4
#: Each coefficient takes four runs of the model for its weights.
_MOST_COEFFICIENTS = 64
#: Each further slot multiplies the work of quadrature, and v has a dense covariance.
_MOST_SLOTS, _MOST_EFFECTS = 4, 5000
#: A reason for sampling that begins so is a limit of ours, and not a property of the model.
LIMIT = "infer integrates out at most"
#: Concavity is tested along up to so many directions.
_DIRECTIONS = 12
_IN_A_GP = "a GP's kernel, mean or inputs depend on it"

Priors = list[tuple[JointPrior, Evaluate]]


def choose_effects(
    target: Target, first: FirstRun, sampled: Collection[str] = ()
) -> dict[str, str]:
    """Integrate out the normal values that are added up, and many groups of any prior.

    Their joint posterior with the variances is a funnel, whose mode is useless.

    :param sampled: Those not to try as coefficients, which all rows share.
    :returns: For each site that was tried and is sampled, why.
    """
    sizes = [own.shape[1] for own in first.fields.values()]
    rows = max([*sizes, *(first.values[name].numel() for name in first.observed)], default=0)
    inside = _inside_gps(target)
    reasons = {name: _IN_A_GP for name in inside if target.coordinates[name].normal}
    able = {
        name: x.start
        for name, x in target.coordinates.items()
        if name not in inside
        and (x.normal or (x.independent and x.start.numel() > _FEW_NOT_NORMAL))
    }
    # Normal values come before local scales of the same size, as a horseshoe has.
    order = sorted(able, key=lambda x: (-able[x].numel(), not target.coordinates[x].normal))
    for name in order if first.fields else 2 * order:  # Coefficients need something to be added to.
        if name in target.marginal.effects:
            continue
        kept, length = target.marginal.effects, max(able[name].shape, default=1)
        hard = length > 2 and (length > MANY_EFFECTS or length * _FEW_ROWS_EACH > rows)
        hard = hard or (length > 1 and is_pooled(target, name))
        shared = (
            name not in sampled and bool(first.fields or kept) and target.coordinates[name].normal
        )
        reason = "no row adds it to a GP, or to an effect of the row's own"
        for dense in [False] * (length > 1) + [True] * shared:
            count = sum(able[x].numel() for x in (*kept, name) if kept.get(x, dense) == dense)
            most, what = (
                (_MOST_COEFFICIENTS, "coefficients") if dense else (_MOST_EFFECTS, "effects")
            )
            if count > most:
                reason = reason if reason.startswith(LIMIT) else f"{LIMIT} {most:,} {what}"
                continue
            target.marginal.integrate_too({**kept, name: dense})
            priors, alone = _priors(target), hard and not dense
            if alone and _sums_in(priors) > _MOST_SLOTS:
                reason = (
                    f"{LIMIT} {_MOST_SLOTS} separate sums of GPs and effects for one observation"
                )
            if _can_integrate(priors, name, alone):
                reasons.pop(name, None)
                break
            target.marginal.integrate_too(kept)
        else:
            reasons[name] = reason
    return reasons


def prefers_one_site(target: Target, first: FirstRun, reasons: Collection[str]) -> bool:
    """Whether a model without a GP has coefficients that only a joint site can integrate out.

    Groups are better off with their own sites, unless what is left is hard to sample.
    """
    left = {name: x for name, x in target.free.items() if x.normal and name in reasons}
    size = sum(x.start.numel() for x in left.values())
    if first.fields or not 0 < size <= MOST_RANK:
        return False
    hard = size > MANY_EFFECTS or any(
        x.start.numel() > 1 and is_pooled(target, name) for name, x in left.items()
    )
    return hard or not target.marginal.effects


def choose_for_one_site(target: Target, needed: bool) -> bool:
    """Integrate out the normal values that the data read, as long as the likelihood is log-concave
    in them all. That leaves out a frequency, a spread, and one factor of a product.

    :param needed: Whether to keep this choice even if it integrates out nothing new.
    :returns: Whether it was kept.
    """
    before = target.marginal.effects
    target.marginal.integrate_too({}, coupled=True)
    inside, chosen, reasons = _inside_gps(target), list[str](), {}
    normal = {name: x.start.numel() for name, x in target.coordinates.items() if x.normal}
    for name in sorted(normal, key=lambda x: -normal[x]):
        if name in inside:
            reasons[name] = _IN_A_GP
        elif sum(normal[x] for x in (*chosen, name)) > _MOST_EFFECTS:
            reasons[name] = f"{LIMIT} {_MOST_EFFECTS:,} effects"
        elif not _is_concave(target, [*chosen, name]):
            reasons[name] = "the data do not read it as they would a coefficient"
        else:
            chosen.append(name)
    target.marginal.integrate_too({name: normal[name] == 1 for name in chosen}, coupled=True)
    if needed or (set(chosen) - before.keys() and _priors(target)):
        target.reasons = reasons
        return True
    target.marginal.integrate_too(before)
    target.reasons |= reasons
    return False


def _is_concave(target: Target, names: list[str]) -> bool:
    """Whether the likelihood is, at some random places, and reads the last of these sites."""
    spread, base = target.prior_spread.clamp(max=3), target.start + ASIDE
    moved, last = (
        base.new_tensor([x in own for x in target.names]) > 0 for own in (names, names[-1:])
    )
    directions = torch.linalg.qr(torch.randn(int(moved.sum()), _DIRECTIONS).to(base)).Q
    steps = spread * moved * torch.randn(6, len(base)).to(base)
    for step in (*steps, *-steps):
        vector = (base + step).requires_grad_()
        with torch.enable_grad():
            try:
                found = filter(is_data, target.statements(vector).values())
                total = sum((elementwise_log_prob(x).sum() for x in found), (0 * vector**3).sum())
                (slope,) = torch.autograd.grad(total, vector, create_graph=True)
                rows = [
                    torch.autograd.grad(slope[moved], vector, x, retain_graph=True)[0][moved]
                    for x in directions.mT
                ]
            except (ValueError, RuntimeError):  # Such as an operation with no second derivative.
                return False
        bends = torch.linalg.eigvalsh((torch.stack(rows) @ directions).nan_to_num(0, 0, 0))
        if bends[-1] > 1e-5 * bends.abs().max() or not slope[last].any():
            return False
    return True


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


def widen_flat_priors(target: Target, sampled: Collection[str]) -> bool:
    """Let a very wide normal stand in for each flat prior on the real line, so that its values can
    be integrated out. Returns whether there are any.
    """
    if not any(own.flat_prior for own in target.coordinates.values()):
        return False
    found = target.statements(target.start)
    for name in target.coordinates.keys() & found.keys() - {*sampled, *_inside_gps(target)}:
        fn, own = found[name]["fn"], target.coordinates[name]
        real = getattr(fn.support, "base_constraint", fn.support) is constraints.real
        if own.flat_prior and real and not elementwise_log_prob(found[name]).any():
            target.model.widened = {**target.model.widened, name: own.dtype}
    return bool(target.model.widened)


def check_widened(target: Target, effects: Mapping[str, Tensor]) -> None:
    """Raise :class:`Unsupported` where such a normal shows: in values that are sampled or large."""
    for name in target.model.widened:
        if name not in effects or effects[name].abs().max() > WIDE / 30:
            raise Unsupported(name, "needs its flat prior")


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


def _can_integrate(priors: Priors, name: str, alone: bool) -> bool:
    """Whether the model has been laid out with these effects among its fields.

    A few that multiply another field are better sampled, since no Gaussian fits that ridge.

    :param alone: Whether they may have a predictor of their own.
    """
    for prior, evaluate in priors:
        carriers = (prior.fields[prior.layout.slots[c].field] for c in prior.layout.members)
        for position, own in enumerate(carriers):
            if own.name == name:
                with suppress(Improper, Missed):
                    fits = alone and _sums_in(priors) <= _MOST_SLOTS
                    return fits and (
                        own.shape.numel() > MANY_EFFECTS
                        or not has_saddles(prior, evaluate, position)
                    )
                return False
    return bool(priors)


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
    spatial = isinstance(kind := own.resolution.blocks.partition, str) and kind == "spatial"
    able = spatial and not own.X.requires_grad and not has_white_noise(own.kernel, own.x)
    return own.distinct_rows if able else len(own.X)
