"""Decides what ``infer`` integrates out, how finely, and by which approximation."""

from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.metric import inverse_lengthscales
from ..marginal.fields import Effects, GPField, Resolution
from ..marginal.integral import is_concave
from ..marginal.joint_prior import JointPrior
from ..marginal.runs import FirstRun, Habits, Unsupported
from ..models.latent_defaults import EXACT_ROWS, MOST_BLOCK_SIZE, MOST_INDUCING, grow_sizes
from ..numerics.cholesky import without_negative_part
from ..numerics.row_sites import Conditioned, Improper, Sites
from ..prior.covariance import Covariance
from ..prior.selection import select_inducing
from ..runtime.notices import WarnOnce
from .laplace import Gaussian
from .target import Target

#: Normal effects that are added to a GP cost little to integrate out. Others get a predictor of
#: their own if there are more than this many, or if each has fewer rows than the second figure.
#: Otherwise the data pin them down, and their posterior is near normal.
_MANY_EFFECTS, _FEW_ROWS_EACH = 16, 64
#: Up to this many effects are sampled if they are not normal, which keeps the shape of their tails;
#: or if they multiply another field, since no Gaussian fits the curved ridge of a product.
_MANY_OTHERS = 32
#: Each coefficient takes four runs of the model for its weights.
_MOST_COEFFICIENTS = 64
#: Each further slot multiplies the work of quadrature, and v has a dense covariance.
_MOST_SLOTS, _MOST_EFFECTS = 4, 5000
#: The price of larger sizes, in nats, is the square of the rows over the first figure. Below the
#: second they cost little time, so it falls faster, and a few hundred rows near the exact GP.
_ROWS_FOR_A_NAT, _CHEAP_ROWS = 900, 3600
_TIGHT = 1e-6  # nats
#: Full EP is tried this many standard deviations from the mode, along up to so many axes.
_AROUND, _MOST_AXES = 2.5, 8
#: A loose coefficient has less than this multiple of its prior's precision, and its standard
#: deviation moves some predictor by more than the second figure.
_LOOSE_PRECISION, _LOOSE_REACH = 20, 1.5
#: The model is examined this far from the start, where a factor of zero could hide its structure.
_ASIDE = 0.1


def choose_effects(target: Target, first: FirstRun, coefficients: bool) -> None:
    """Integrate out the normal values that are added to a GP, and many groups of any prior.

    Their joint posterior with the variances is a funnel, whose mode is useless.

    :param coefficients: Whether to try those that all rows share.
    """
    sizes = [own.shape[1] for own in first.fields.values()]
    rows = max(
        [*sizes, *(first.values["sample", name].numel() for name in first.observed)], default=0
    )
    inside = _inside_gps(target)
    able = {
        name: x.start
        for name, x in target.coordinates.items()
        if name not in inside and (x.normal or (x.independent and x.start.numel() > _MANY_OTHERS))
    }
    for name in sorted(able, key=lambda name: -able[name].numel()):
        kept, length = target.marginal.effects, max(able[name].shape, default=1)
        hard = length > 2 and (length > _MANY_EFFECTS or length * _FEW_ROWS_EACH > rows)
        shared = coefficients and bool(first.fields) and target.coordinates[name].normal
        for dense in [False] * (length > 1) + [True] * shared:
            count = sum(able[x].numel() for x in (*kept, name) if kept.get(x, dense) == dense)
            if count <= (_MOST_COEFFICIENTS if dense else _MOST_EFFECTS):
                target.using(effects={**kept, name: dense}, habits=Habits())
                if _can_integrate(target, name, hard and not dense):
                    break
                target.using(effects=kept, habits=Habits())


def _inside_gps(target: Target) -> set[str]:
    """The statements on which some GP's kernel, mean or inputs depend."""
    with torch.enable_grad():
        vector = (target.start + _ASIDE).requires_grad_()
        fields = target.first_run(vector)[1].fields.values()
        parts = [
            (x * torch.rand_like(x)).sum()
            for own in fields
            if isinstance(own, GPField)
            for x in (
                own.mean,
                Covariance(own.kernel).matrix(own.x[:16], own.resolution.Xu.double()),
            )
            if x.requires_grad
        ]
        if not parts:
            return set()
        (slope,) = torch.autograd.grad(parts, vector, materialize_grads=True)
    return {target.name_at(index) for index in slope.nonzero()[:, 0].tolist()}


def _can_integrate(target: Target, name: str, alone: bool) -> bool:
    """:param alone: Whether these effects may have a predictor of their own."""
    try:
        first = target.first_run(target.start + _ASIDE)[1]
        layouts = [x.layout for x in target.marginal.priors(target.model, first)]
        index = list(first.fields).index(name)
        if index not in {x.slots[c].field for x in layouts for c in x.members}:
            return True
        if not alone or max(len(x.members) for x in layouts) > _MOST_SLOTS:
            return False
        many = first.fields[name].shape.numel() > _MANY_OTHERS
        return many or not target.marginal.has_saddles(target.model, first, index)
    except (ValueError, Improper, torch.linalg.LinAlgError):
        return False


def choose_power(target: Target, mode: Gaussian) -> None:
    """Use as much of EP as converges. The bound understates spreads, most of all for labels.

    It is kept where EP adds nothing to it, as for Gaussian noise.
    """
    bound = target(mode.loc).integral
    if bound is None:
        return
    # Unless the likelihood is log-concave, EP may converge at the mode and not around it.
    concave = all(is_concave(part.q) for part in bound.parts)
    axes = _AROUND * mode.root.mT[: 0 if concave else _MOST_AXES]

    def value_at(vector: Tensor) -> float | None:
        point = target.attempt(vector)
        integral = None if point is None else point.integral
        return integral.value.item() if integral is not None and integral.converged else None

    for alpha in (1.0, 0.5):
        target.marginal.alpha = alpha
        if (value := value_at(mode.loc)) is None:
            continue
        if abs(value - bound.value) <= _TIGHT:
            break
        if alpha < 1 or None not in map(value_at, mode.loc + torch.cat([axes, -axes])):
            return
    target.marginal.alpha = 0.0


def refuse_loose_coefficients(target: Target, vector: Tensor) -> None:
    """Raise :class:`Unsupported` for a coefficient that the data bound on one side only.

    An arm with no events is such a case. A Gaussian would reach across that bound.
    """
    dense = [name for name, is_dense in target.marginal.effects.items() if is_dense]
    count = sum(target.coordinates[name].start.numel() for name in dense)
    if not (target.marginal.alpha and 0 < count <= _MANY_EFFECTS):
        return
    integral = target(vector).integral
    for prior, q in [] if integral is None else integral.parts:
        for j, weight in prior.weights.items():
            slot = prior.layout.slots[j]
            if isinstance(own := prior.fields[slot.field], Effects) and own.dense:
                entry = slot.entries.max()
                precision = q.v_precision.diagonal()[prior.spans[slot.field]][entry]
                reach = weight.abs().max() * own.scales.flatten()[entry] / precision.sqrt()
                if 1 < precision < _LOOSE_PRECISION and reach > _LOOSE_REACH:
                    raise Unsupported(own.name, "is far from normal")


def refine_resolutions(target: Target, vector: Tensor) -> None:
    """Double the sizes that ``from_data`` chose, while the prior nears the exact GP's."""
    for own in target.first_run(vector)[1].fields.values():
        if isinstance(own, GPField) and own.gp.chose_sizes and len(own.X) > EXACT_ROWS:
            _refine(target, vector, own)


def _refine(target: Target, vector: Tensor, own: GPField) -> None:
    marginal, first = target.marginal, (len(own.resolution.Xu), own.resolution.blocks.block_size)
    metric = inverse_lengthscales(own.kernel, own.x[0].numel())
    metric = (
        own.x.new_ones(())
        if metric is None
        else metric.clamp(min=1e-6).to(own.x).view(own.x.shape[1:])
    )

    @cache
    def inducing(count: int) -> Tensor:
        if count == first[0]:
            return own.resolution.Xu
        return select_inducing(own.x[:: len(own.x) // (32 * count) + 1] * metric, count) / metric

    def use(count: int, size: int) -> None:
        target.marginal = marginal
        if (count, size) != first:
            target.using(
                resolutions={
                    **marginal.resolutions,
                    own.name: Resolution(inducing(count), BlockDiagonal(size)),
                }
            )

    @cache
    def volume(count: int, size: int) -> float:
        use(count, size)
        priors = target.marginal.priors(target.model, target.first_run(vector)[1])
        return sum(map(_log_volume, priors, precisions))

    def gain(count: int, size: int) -> float:
        return abs(volume(count, size) - volume(*first))

    if (integral := target(vector).integral) is not None and integral.parts:
        silent, rows = WarnOnce(silent=True), own.shape.numel()
        precisions = [without_negative_part(x.q.sites.precision, silent) for x in integral.parts]
        price = (rows / _ROWS_FOR_A_NAT * min(rows / _CHEAP_ROWS, 1)) ** 2
        most = min(MOST_INDUCING, len(own.X)), min(MOST_BLOCK_SIZE, len(own.X))
        use(*grow_sizes(gain, price, first, most))


def _log_volume(prior: JointPrior, precision: Tensor) -> float:
    """``½ log det(I + ΛK)``, which moves steadily towards the exact GP's as the sizes grow.

    Its change is the gain in evidence that data from the exact GP would show on average. The
    evidence itself is too noisy a guide: a coarse prior often fits one data set better by luck.
    """
    sites = Sites(precision, precision @ prior.mean)
    return (sites.log_value(prior.mean).sum() - Conditioned(prior, sites).log_normaliser).item()
