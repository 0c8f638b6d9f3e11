"""Moves a model from a poor start to a better one, before ``fit`` takes its first step.

Lengthscales are scored by the ``Diagonal`` bound on a sample of the rows, which costs one
projection on the inducing points. The best variance and noise then follow from its eigenvalues.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.relevance import relevant_columns
from ..likelihoods.integrators import integrator_of
from ..likelihoods.level import LatentLevel, find_level, latent_units
from ..models.variational import VariationalSparseGP
from ..models.with_data import GPWithData
from ..numerics.linalg import add_diagonal
from ..prior import parameters
from ..prior.covariance import Covariance
from ..prior.inducing import InducingPrior
from ..prior.selection import select_inducing
from ..runtime.devices import precise, seeded_rng
from ..runtime.notices import WarnOnce
from ..runtime.snapshot import snapshot
from .lengthscales import MOST_UNEXPLAINED, favouring, search_lengthscales
from .minimise import assign, copies
from .objective import Objective
from .ranges import noise_parameter
from .sample import RowSample, predicts_nothing

#: If the inducing points miss this share of the prior variance, longer lengthscales are tried too.
_FAR_TOO_SHORT = 0.9
#: In nats for each observation: what new lengthscales must gain, and what new variances alone must.
_LEAST_GAIN = 0.01
_LEAST_GAIN_IN_SCALE = 3.0


class Score(NamedTuple):
    """How well one setting of the lengthscales fits the sample."""

    best: float  #: the bound at the best variance and noise
    as_is: float  #: the bound at the current ones
    variance: float  #: the logarithm of the best factor on the kernel
    noise: float  #: the logarithm of the best factor on the noise
    unexplained: float  #: the share of the prior variance that the inducing points miss
    signal: float  #: the current prior variance over the noise


class LengthscaleScan:
    """Searches for lengthscales that raise the ``Diagonal`` bound of a Gaussian regression.

    :param x: Standardised inputs, shape ``(n, ...)``.
    :param z: Targets less their prior mean, shape ``(outputs, n)``.
    :param noise: Their noise variance, one or ``(n,)``.
    :param learns: Whether the kernel's variance, and whether the noise, may change.
    """

    def __init__(
        self, gp: GPWithData, x: Tensor, z: Tensor, noise: Tensor, learns: tuple[bool, bool]
    ) -> None:
        self.gp, self.x, self.learns = gp, x, learns
        self.targets, self.weight = z, precise(noise).rsqrt().expand(len(x))
        misfit = (z * self.weight).square().mean().item()
        #: The bound for a kernel of no variance, which any new start must beat.
        self.noise_alone = -z.numel() / 2 * (math.log(misfit) + 1 if learns[1] else misfit)

    @torch.no_grad()
    def run(self) -> tuple[Score, bool]:
        """Move the lengthscales, and perhaps the inducing inputs, if some start is clearly better.

        :returns: The score of the start that is now in the model, and whether its best variance
            and noise should replace the given ones.
        """
        parts, count = list(parameters.lengthscales(self.gp.kernel)), self.targets.numel()
        self._best = given = self._score()
        self._margin = 5.0 + _LEAST_GAIN * count
        for part, raw in parts:
            x = self.x.reshape(len(self.x), -1)[:, [int(column) for column in part.active_dims]]
            if not (spread := x.std(0, correction=0)).max() > 0:
                continue
            # Twice the typical distance between two rows.
            each = spread.where(spread > 0, spread.max()) * math.sqrt(len(spread))
            longest = (math.sqrt(8) * (each if raw.numel() > 1 else spread.norm())).log()
            ceiling = raw.mean().item() if given.unexplained < _FAR_TOO_SHORT else math.inf
            self._search(raw, longest, ceiling)
            if len(parts) == 1 and raw.numel() > 2:
                relevant = relevant_columns(x, self.targets).to(x.device)
                if 0 < relevant.sum() < len(relevant):
                    self._search(raw, longest + favouring(relevant), math.inf, relevant)
        gain = given.best - given.as_is
        negligible_signal = given.signal < 0.01 and gain > self._margin
        better = self._best is not given or gain > _LEAST_GAIN_IN_SCALE * count or negligible_signal
        return self._best, better and math.isfinite(self._best.best)

    def _search(
        self, raw: Tensor, longest: Tensor, ceiling: float, relevant: Tensor | None = None
    ) -> None:
        """Leave the best of a ladder of log lengthscales in ``raw``, if it is clearly better.

        :param ceiling: Rungs whose mean is not below this are skipped.
        :param relevant: If only these columns count, the inducing inputs are placed again too.
        """
        Xu = self.gp._parameters.get("Xu")
        movable = Xu is not None and Xu.requires_grad and Xu.shape[1:] == raw.shape
        before = copies(moved := [raw, Xu] if relevant is not None and movable else [raw])
        if len(moved) > 1:
            placed = select_inducing(self.x / longest.exp(), len(Xu)) * longest.exp()
            Xu.copy_(placed if placed.shape == Xu.shape else Xu)

        def score(logs: Tensor) -> tuple[float, bool]:
            if not logs.mean() < ceiling:
                return math.inf, False
            raw.copy_(logs.expand_as(raw))
            return -(found := self._score()).best, found.unexplained > MOST_UNEXPLAINED

        logs, loss = search_lengthscales(longest, score, True if relevant is None else relevant)
        if -loss > max(self._best.best, self.noise_alone) + self._margin:
            raw.copy_(logs.expand_as(raw))
            self._best = self._score()
        else:
            assign(moved, before)

    def _score(self) -> Score:
        """Score the current lengthscales, maximising over a grid of signal-to-noise ratios."""
        failed = Score(-math.inf, -math.inf, 0.0, 0.0, 0.0, 1.0)
        with self.gp.at_centre():
            try:  # A candidate may need jitter, which the user should not hear about.
                kernel, quiet = snapshot(self.gp.kernel), WarnOnce(silent=True)
                jitter = 1e-8 * Covariance(kernel).diag(self.x[:16]).mean().item()
                conditional = InducingPrior(kernel, self.gp.Xu, jitter, quiet).conditional
            except torch.linalg.LinAlgError:
                return failed
            a = conditional.project(self.x)
            residual = conditional.residual_variance(self.x, a) * self.weight.square()
        a, z = a * self.weight[:, None], self.targets * self.weight
        prior = residual + a.square().sum(-1)
        signal = prior.mean()
        if not 0 < signal < math.inf:
            return failed
        values, vectors = torch.linalg.eigh(a.mT @ a)
        energy = (z @ a @ vectors).square().sum(0)

        # With the kernel times c and the noise times s, all but one term depend on c / s alone.
        learns_variance, learns_noise = self.learns
        ratios = torch.logspace(-0.5, 6, 27 * any(self.learns)).to(a) / signal
        ratios = torch.cat([ratios.new_ones(1), ratios])
        gains = ratios[:, None] * values.clamp(min=0)
        misfit = z.square().sum() - (ratios[:, None] * energy / (1 + gains)).sum(-1)
        misfit = misfit.clamp(min=1e-12 * z.square().sum())
        noise = torch.ones_like(ratios)
        if learns_noise:
            noise[1:] = (misfit / z.numel() if learns_variance else 1 / ratios)[1:]
        penalty = gains.log1p().sum(-1) + (ratios[:, None] * residual).log1p().sum(-1)
        bounds = -(z.numel() * noise.log() + misfit / noise + len(z) * penalty) / 2
        bounds = bounds.nan_to_num(-math.inf)
        pick = int(bounds.argmax())
        return Score(
            best=bounds[pick].item(),
            as_is=bounds[0].item(),
            variance=(ratios * noise)[pick].log().item(),
            noise=noise[pick].log().item(),
            unexplained=(residual.sum() / prior.sum()).item(),
            signal=signal.item(),
        )


_LEVEL_ROWS = 2048
_FAR_LEVEL = 3.0  # a mean of f beyond this is unlikely under a prior of unit variance
_SHARP = 3.0  # a likelihood is sharp if a constant f loses this many nats per row


@torch.no_grad()
def improve_start(gp: GPWithData, sample: RowSample, objective: Objective) -> None:
    """Change the model's trainable parameters in place, if a clearly better start is found.

    A collapsed model keeps a new start only if its loss falls.
    """
    if not isinstance(gp, VariationalSparseGP):
        tensors = list(gp.parameters())
        before = copies(tensors)
        if _scan_gaussian(gp, sample):
            new, after = _repeatable_loss(objective), copies(tensors)
            assign(tensors, before)
            if new < _repeatable_loss(objective):
                assign(tensors, after)
        return
    learns_q = gp.u_loc.requires_grad and gp.u_scale_tril_unconstrained.requires_grad
    if not learns_q or (gp.u_loc.any() and not predicts_nothing(gp, sample)):
        return
    if gp.noise_place() is None:
        _start_latent(gp, sample.first(_LEVEL_ROWS))
    elif _scan_gaussian(gp, sample) and gp.y.shape == (*gp.latent_shape, gp.num_data):
        gp.collapse_guide()


def _repeatable_loss(objective: Objective) -> float:
    """The loss under a fixed seed, so that two starts can be compared; infinite if it fails."""
    with seeded_rng(objective.device, 0):
        return objective.trial()


def _scan_gaussian(gp: GPWithData, sample: RowSample) -> bool:
    """Try other lengthscales, each with its best variance and noise. Returns whether one won."""
    x, y = sample.standardised(gp)
    z = (y - gp.prior_mean(sample.X, y.shape[:-1])).reshape(-1, len(x))
    with gp.at_centre():
        noise = gp.noise_variance()
    noise = noise if sample.noise is None else sample.noise
    if not z.any() or not z.isfinite().all() or noise.dim() > 1:
        return False
    variances, log_noise = parameters.amplitudes(gp.kernel), noise_parameter(gp)
    score, better = LengthscaleScan(gp, x, z, noise, (bool(variances), log_noise is not None)).run()
    if better:
        for variance in variances:
            variance += score.variance
        if log_noise is not None:
            log_noise += score.noise
    return better


def _start_latent(gp: VariationalSparseGP, sample: RowSample) -> None:
    """Start the level, scale and lengthscales of f for a likelihood that is not Gaussian."""
    x, scaling, trained = sample.standardised(gp)[0], gp.scaling, bool(gp.u_loc.any())
    level, free_units = _start_units(gp, sample), _may_set_units(gp)
    # Approximate the model by a Gaussian regression on the value of f that each row favours.
    favoured = level.pull if free_units else level.pull + level.loc[..., None]
    favoured = favoured if scaling.f_scale is None else favoured / scaling.f_scale
    variances = parameters.amplitudes(gp.kernel)
    # With a sharp likelihood or a far level, a step from the prior would be far too long.
    if level.misfit > _SHARP or (not free_units and (level.loc.abs() > _FAR_LEVEL).any()):
        z = favoured.reshape(-1, len(x))
        score, _ = LengthscaleScan(gp, x, z, z.new_ones(()), (bool(variances), True)).run()
        for variance in variances:
            variance += score.variance
        _start_inducing(gp, x, favoured, sample.total / len(x) / math.exp(score.noise))
        return
    z = level.pull - level.pull.mean(-1, keepdim=True)
    z = (z / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0).clamp(-5, 5)
    moved = (
        bool(z.any())
        and LengthscaleScan(gp, x, z.view(-1, len(x)), z.new_ones(()), (True, True)).run()[1]
    )
    if trained:
        with gp.at_centre():
            shortfall = -gp.inducing_prior().variance.log().clamp(max=0)
        for variance in variances:
            variance += shortfall
    if trained or (moved and not gp.whiten):
        _start_inducing(gp, x, favoured, 0.0)


def _start_units(gp: VariationalSparseGP, sample: RowSample) -> LatentLevel:
    """Find the constant f that suits the likelihood; with ``from_data``, centre and scale f."""
    with gp.at_centre():
        integrator = integrator_of(snapshot(gp.likelihood))
    if _may_set_units(gp):
        gp.scaling.f_loc = gp.scaling.f_scale = None
    y, shape = sample.standardised(gp)[1], gp.latent_shape
    level = find_level(integrator, y, shape, gp.prior_mean(sample.X, shape))
    if _may_set_units(gp):
        gp.scaling._buffers.update(latent_units(integrator, level))
    return level


def _may_set_units(gp: VariationalSparseGP) -> bool:
    """Only from_data lets us shift and scale f. A constructor's prior stays as it was given."""
    scaling = gp.scaling
    return scaling.x_loc is not None and scaling.y_loc is None and not gp.has_mean_function


def _start_inducing(gp: VariationalSparseGP, x: Tensor, f: Tensor, weight: float) -> None:
    """Set q(u) to the posterior given values ``f``, ``(..., n)``, of precision ``weight``."""
    with gp.at_centre():
        inducing = gp.inducing_prior()
        a = inducing.conditional.project(x)
        precision = add_diagonal(weight * a.mT @ a, 1.0)
        loc = torch.linalg.solve(precision, weight * (f @ a)[..., None])[..., 0]
        gp.set_inducing_guide(loc, precision, inducing.Luu)
