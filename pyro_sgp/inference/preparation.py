"""Decides which sample sites ``infer`` integrates out beside the GPs, and by what approximation.

Effects whose scale is sampled form a funnel with it, in which a mode is useless and samplers are
slow. So as many as possible are integrated out. A model that reads its fields row by row gets an EP
site for each row (``ep.py``), and any other gets one site for all (``coupled.py``).
"""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import constraints

from ..approximations import BlockDiagonal
from ..models.placement import WIDE
from ..models.sizes import EXACT_ROWS
from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper
from ..numerics.site_fitting import Evaluate
from ..prior.covariance import has_white_noise
from ..runtime.sites import elementwise_log_prob, weight_of
from ..svi.traces import is_data
from ..tracing.reruns import Unsupported
from .coupled import MAX_RANK, JointSite
from .diagnostics import InferenceWarning, refuse_outer_products
from .ep import RowSites
from .gaussians import GaussianApproximation
from .marginal.fields import GPField
from .marginal.first_run import FirstRun
from .marginal.integral import initial_sites
from .marginal.joint_prior import JointPrior
from .marginal.layout import MissedDependence
from .resolutions import coarsen
from .target import OFFSET, Target

#: The tolerance of the EP sites. It leaves the log density exact to far less than 0.01 nats.
_SITE_TOLERANCE = 2e-3
#: Up to this many effects are easy to sample.
_FEW_EFFECTS = 16
#: Up to this many are sampled if their prior is not normal, which keeps the shape of their tails.
_FEW_NON_NORMAL = 4
#: Each coefficient takes four runs of the model for its weights.
_MAX_COEFFICIENTS = 64
#: The posterior of v has a dense covariance.
_MAX_EFFECTS = 5000
#: Each further linear predictor of an EP site multiplies the work of quadrature.
_MAX_PREDICTORS = 4

#: A reason for sampling that begins like this is a limit of ours, and not a property of the model.
_LIMIT = "infer integrates out at most"
_NOT_ADDED = "no row adds it to a GP, or to an effect of the row's own"
_IN_A_GP = "a GP's kernel, mean or inputs depend on it"

Priors = list[tuple[JointPrior, Evaluate]]


def prepare(target: Target, sampled: Collection[str], coupled: bool) -> GaussianApproximation:
    """Learn the model's structure, choose what to integrate out, and return the approximation.

    :param sampled: Sample sites that are known not to work as coefficients, or as wide normals.
    :param coupled: Whether some term is known to read several rows of a field.
    """
    target.marginal.tolerance = _SITE_TOLERANCE
    first = target.find_latent_sites()
    refuse_outer_products(target)
    if any(site.flat_prior for site in target.latent_sites.values()):
        _unmask_unread(target)
        target.find_latent_sites()
        _widen_flat_priors(target, sampled)
        first = target.find_latent_sites()
    if not coupled:
        target.examine(target.start[None] + OFFSET)
        target.reasons = choose_effects(target, first, sampled)
    if coupled or _needs_joint_site(target, first):
        coupled = _choose_for_joint_site(target, coupled)
    _warn_of_limits(target)
    check_widened(target, dict.fromkeys(target.marginal.effects, torch.zeros(())))
    _merge_ties(target)
    coarsen(target)
    start = target.start
    moves = target.prior_std.clamp(max=1) * torch.randn(2, len(start)).to(start)
    target.examine(torch.cat([start[None] + OFFSET, start + moves]))
    return JointSite(target) if coupled else RowSites(target)


def choose_effects(
    target: Target, first: FirstRun, sampled: Collection[str] = ()
) -> dict[str, str]:
    """Try each sample site as effects, of which a term reads one, and then as coefficients.

    :param sampled: The sample sites not to try as coefficients.
    :returns: For each sample site that was tried in vain, the reason.
    """
    sites, marginal, in_gps = target.latent_sites, target.marginal, _inside_gps(target)
    reasons = {name: _IN_A_GP for name in in_gps if sites[name].normal}
    sizes = {
        name: site.start.numel()
        for name, site in sites.items()
        if name not in in_gps
        and (site.normal or (site.independent and site.start.numel() > _FEW_NON_NORMAL))
    }

    def obstacle(effects: dict[str, bool], name: str) -> str | None:
        """Why the last of these cannot be integrated out with the others."""
        dense = effects[name]
        limit, what = (_MAX_COEFFICIENTS, "coefficients") if dense else (_MAX_EFFECTS, "effects")
        if sum(sizes[x] for x in effects if effects[x] == dense) > limit:
            return f"{_LIMIT} {limit:,} {what}"
        marginal.set_effects(effects)
        return _obstacle_in_layouts(_priors(target), name)

    # Normal values come before local scales of the same size, as a horseshoe has.
    order = sorted(sizes, key=lambda x: (-sizes[x], not sites[x].normal))
    for name in order if first.fields else 2 * order:  # Coefficients need something to be added to.
        if name in (kept := marginal.effects):
            continue
        options = [False] if sizes[name] > 1 else []
        if sites[name].normal and name not in sampled and (first.fields or kept):
            options.append(True)
        reason = _NOT_ADDED
        for dense in options:
            if (problem := obstacle({**kept, name: dense}, name)) is None:
                reasons.pop(name, None)
                break
            reason = reason if reason.startswith(_LIMIT) else problem
            marginal.set_effects(kept)
        else:
            reasons[name] = reason
    return reasons


def _obstacle_in_layouts(priors: Priors, name: str) -> str | None:
    """Why the effects of this name, which these layouts include, are better sampled."""
    for prior, evaluate in priors:
        for position, field in enumerate(prior.carrier_fields):
            if field.name != name:
                continue
            if max(len(x.layout.predictors) for x, _ in priors) > _MAX_PREDICTORS:
                sums = "separate sums of GPs and effects for one observation"
                return f"{_LIMIT} {_MAX_PREDICTORS} {sums}"
            with suppress(Improper, MissedDependence):
                if field.shape.numel() > _FEW_EFFECTS or not _has_saddles(
                    prior, evaluate, position
                ):
                    return None
            return _NOT_ADDED
    return None if priors else _NOT_ADDED


@torch.no_grad()
def _has_saddles(prior: JointPrior, evaluate: Evaluate, position: int) -> bool:
    """Whether many EP sites have an indefinite curvature in this linear predictor and another.

    A product of two fields has, and no Gaussian fits its curved ridge. A function of their sum has
    not, however heavy its tails. The margins allow for the error of quadrature.
    """
    q = Conditioned(prior, initial_sites(prior))
    precision = prior.layout.rule(evaluate, 0.0, 1)(q).sites.precision
    along = diagonal(precision).abs()
    indefinite = precision[:, position].square() > 1.1 * along * along[:, position, None]
    return bool(indefinite.any(1).double().mean() > 0.1)


def _priors(target: Target) -> Priors:
    """Each layout's prior and likelihood near the start; none if the model cannot be laid out."""
    with suppress(ValueError, Improper, torch.linalg.LinAlgError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rows of the GP")  # The layout that is kept warns.
        return target.marginal.priors(target.model, target.first_run(target.start + OFFSET))
    return []


def _inside_gps(target: Target) -> set[str]:
    """The sample sites on which some GP's kernel, mean or inputs depend."""
    with torch.enable_grad():
        theta = (target.start + OFFSET).requires_grad_()
        gps = [x for x in target.first_run(theta).fields.values() if isinstance(x, GPField)]
        values = (x for gp in gps for x in gp.fingerprint())
        sums = [(x * torch.rand_like(x)).sum() for x in values if x.requires_grad]
        if not sums:
            return set()
        (gradient,) = torch.autograd.grad(sums, theta, materialize_grads=True)
    return {name for name, x in zip(target.names, gradient.tolist(), strict=False) if x}


def _needs_joint_site(target: Target, first: FirstRun) -> bool:
    """Whether a model without a GP has coefficients that only a joint site can integrate out.

    If it has groups, those are better off with an EP site each, unless many values are left.
    """
    left = (x for name, x in target.sampled_sites.items() if x.normal and name in target.reasons)
    size = sum(site.start.numel() for site in left)
    if first.fields or not 0 < size <= MAX_RANK:
        return False
    return size > _FEW_EFFECTS or not target.marginal.effects


def _choose_for_joint_site(target: Target, required: bool) -> bool:
    """Integrate out normal values for as long as the likelihood is log-concave in them all.

    That leaves out a frequency, a scale, and one factor of a product.

    :param required: Whether to keep this choice even if it integrates out nothing new.
    :returns: Whether it was kept.
    """
    marginal, before = target.marginal, target.marginal.effects
    marginal.set_effects({}, coupled=True)
    in_gps, chosen, reasons = _inside_gps(target), list[str](), {}
    sizes = {name: x.start.numel() for name, x in target.latent_sites.items() if x.normal}
    for name in sorted(sizes, key=lambda x: -sizes[x]):
        if name in in_gps:
            reasons[name] = _IN_A_GP
        elif sum(sizes[x] for x in (*chosen, name)) > _MAX_EFFECTS:
            reasons[name] = f"{_LIMIT} {_MAX_EFFECTS:,} effects"
        elif not _is_log_concave(target, [*chosen, name]):
            reasons[name] = "the data do not read it as they would a coefficient"
        else:
            chosen.append(name)
    marginal.set_effects({name: sizes[name] == 1 for name in chosen}, coupled=True)
    if required or (set(chosen) - before.keys() and _priors(target)):
        target.reasons = reasons
        return True
    marginal.set_effects(before)
    target.reasons |= reasons
    return False


def _is_log_concave(target: Target, names: list[str], trials: int = 12) -> bool:
    """Whether the likelihood is log-concave in these sample sites, and depends on the last.

    :param trials: The number of random points, and of random directions for the Hessian at each.
    """
    start = target.start + OFFSET
    moved = start.new_tensor([x in names for x in target.names], dtype=torch.bool)
    last = start.new_tensor([x == names[-1] for x in target.names], dtype=torch.bool)
    directions = torch.linalg.qr(torch.randn(int(moved.sum()), trials).to(start)).Q
    steps = target.prior_std.clamp(max=3) * moved * torch.randn(trials // 2, len(start)).to(start)
    for step in (*steps, *-steps):
        theta = (start + step).requires_grad_()
        with torch.enable_grad():
            try:
                data = filter(is_data, target.sample_sites(theta).values())
                total = sum((elementwise_log_prob(x).sum() for x in data), (0 * theta**3).sum())
                (gradient,) = torch.autograd.grad(total, theta, create_graph=True)
                products = [
                    torch.autograd.grad(gradient[moved], theta, x, retain_graph=True)[0][moved]
                    for x in directions.mT
                ]
            except (ValueError, RuntimeError):  # Such as an operation with no second derivative.
                return False
        curvatures = torch.linalg.eigvalsh((torch.stack(products) @ directions).nan_to_num(0, 0, 0))
        if curvatures[-1] > 1e-5 * curvatures.abs().max() or not gradient[last].any():
            return False
    return True


def _warn_of_limits(target: Target) -> None:
    for name, reason in target.reasons.items():
        size = target.latent_sites[name].start.numel()
        if reason.startswith(_LIMIT) and size > _FEW_EFFECTS:
            warnings.warn(
                f"The {size:,} values of the site {name!r} will be sampled, which may take hours, "
                f"since {reason}.",
                InferenceWarning,
                stacklevel=6,
            )


def _unmask_unread(target: Target) -> None:
    """Give masked latent values their prior back, if nothing reads them.

    The effect of a masked row is such a value, as is the observed part of ``obs_mask``. A mask
    would make it improper, and its prior changes nothing else.
    """
    with torch.enable_grad():
        sites = target.sample_sites((target.start + OFFSET).requires_grad_())
        total = torch.stack([elementwise_log_prob(x).sum().double() for x in sites.values()]).sum()
    for name in target.latent_sites.keys() & sites.keys() - _inside_gps(target):
        if (weight := weight_of(sites[name], total.device)) is not None and not weight.all():
            (gradient,) = torch.autograd.grad(
                total, sites[name]["value"], retain_graph=True, materialize_grads=True
            )
            if not gradient.reshape(weight.numel(), -1)[weight.flatten() == 0].any():
                target.model.unmasked |= {name}


def _widen_flat_priors(target: Target, sampled: Collection[str]) -> None:
    """Replace flat priors on the real line by very wide normals, which can be integrated out."""
    sites = target.sample_sites(target.start)
    for name in target.latent_sites.keys() & sites.keys() - {*sampled, *_inside_gps(target)}:
        support, latent = sites[name]["fn"].support, target.latent_sites[name]
        is_real = getattr(support, "base_constraint", support) is constraints.real
        if latent.flat_prior and is_real and not elementwise_log_prob(sites[name]).any():
            target.model.widened = {**target.model.widened, name: latent.dtype}


def check_widened(target: Target, effects: Mapping[str, Tensor]) -> None:
    """Raise :class:`Unsupported` if such a normal is not integrated out, or its draws are large."""
    for name in target.model.widened:
        if name not in effects or effects[name].abs().max() > WIDE / 30:
            raise Unsupported(name, "needs its flat prior")


def _merge_ties(target: Target) -> None:
    """Give rows with equal inputs one value of f, provided that they then share an EP site.

    EP takes several sites on one value for separate evidence. That makes it too sure of a value
    which they all bound on the same side, as equal labels do.
    """
    with torch.enable_grad():
        fields = target.first_run((target.start + OFFSET).requires_grad_()).fields.values()
    tied = {}
    for gp in fields:
        if isinstance(gp, GPField) and _can_merge_rows(gp):
            is_small = gp.gp.chose_sizes and gp.distinct_rows <= EXACT_ROWS
            blocks = BlockDiagonal(EXACT_ROWS) if is_small else gp.resolution.blocks
            tied[gp.name] = gp.resolution._replace(blocks=blocks, merges_ties=True)
    if not tied:
        return
    before = [len(prior.layout.predictors) for prior, _ in _priors(target)]
    target.marginal.set_resolutions(tied)
    after = [prior for prior, _ in _priors(target)]
    shared = {x.fields[slot.field].name for x in after for slot in x.layout.slots if slot.shared}
    if shared & tied.keys() or [len(prior.layout.predictors) for prior in after] != before:
        target.marginal.set_resolutions({})


def _can_merge_rows(gp: GPField) -> bool:
    """Whether some rows have equal inputs, and nothing such as white noise sets them apart."""
    spatial = isinstance(kind := gp.resolution.blocks.partition, str) and kind == "spatial"
    if not spatial or gp.X.requires_grad or has_white_noise(gp.kernel, gp.x):
        return False
    return gp.distinct_rows < len(gp.X)
