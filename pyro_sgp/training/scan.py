"""A cheap search among starting lengthscales.

Each candidate costs one projection of a sample of rows on the inducing points. The best variance
and noise for it then follow from the eigenvalues of that projection, with no further pass.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.relevance import relevant_columns
from ..models.with_data import GPWithData
from ..prior import parameters
from ..prior.covariance import Covariance
from ..prior.inducing import InducingPrior
from ..prior.selection import select_inducing
from ..runtime.devices import precise
from ..runtime.notices import WarnOnce
from ..runtime.snapshot import snapshot
from .values import assign, copies

# Candidate lengthscales, long to short, as multiples of the typical distance between inputs.
_FACTORS = [2.0**-power for power in range(-1, 12)]
# Shares of the prior variance that the inducing points miss. Above the first, no shorter candidate
# is tried. Above the second, the given lengthscales are so short that longer ones are tried too.
_MOST_UNEXPLAINED, _FAR_TOO_SHORT = 0.7, 0.9
_IRRELEVANT_FACTOR = 30.0  # the lengthscale of a column that does not matter, over its spread
# A new start must beat the given one by this many nats, plus so many for each observation.
_MARGIN, _MARGIN_PER_ROW = 5.0, 0.01
# If a better variance and noise alone gain this many nats for each observation, they are taken.
_HOPELESS_PER_ROW = 3.0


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
        parts = list(parameters.lengthscales(self.gp.kernel))
        given = best = self._score()
        margin = _MARGIN + _MARGIN_PER_ROW * self.targets.numel()
        for part, raw in parts:
            columns = [int(column) for column in part.active_dims]
            spread = self.x.reshape(len(self.x), -1)[:, columns].std(0, correction=0)
            if not spread.max() > 0:
                continue
            typical = spread.norm() * math.sqrt(2)
            if raw.numel() > 1:
                spread = spread.where(spread > 0, spread.max())
                typical = spread * math.sqrt(2 * len(columns))
            candidates = [typical * factor for factor in _FACTORS]
            # An optimiser can lengthen a lengthscale that is too short, but rarely the reverse.
            if given.unexplained < _FAR_TOO_SHORT:
                candidates = [x for x in candidates if x.log().mean() < raw.mean()]
            best = self._keep_best(candidates, raw, None, best, margin)
            if len(parts) == 1 and raw.numel() > 2:
                best = self._try_few_columns(columns, spread, raw, best, margin)
        hopeless = given.best - given.as_is > _HOPELESS_PER_ROW * self.targets.numel()
        negligible_signal = given.signal < 0.01 and given.best - given.as_is > margin
        better = best is not given or hopeless or negligible_signal
        return best, better and math.isfinite(best.best)

    def _keep_best(
        self, candidates: list[Tensor], raw: Tensor, Xu: Tensor | None, best: Score, margin: float
    ) -> Score:
        """Leave the best candidate in the model, if it beats ``best`` by the margin."""
        changed = [raw] if Xu is None else [raw, self.gp.Xu]
        kept, bar = copies(changed), max(best.best, self.noise_alone) + margin
        if Xu is not None:
            self.gp.Xu.copy_(Xu.view_as(self.gp.Xu))
        for lengthscale in candidates:
            raw.copy_(lengthscale.log().expand_as(raw))
            score = self._score()
            if score.best > bar:
                best, bar, kept = score, score.best, copies(changed)
            if score.unexplained > _MOST_UNEXPLAINED:
                break
        assign(changed, kept)
        return best

    def _try_few_columns(
        self, columns: list[int], spread: Tensor, raw: Tensor, best: Score, margin: float
    ) -> Score:
        """Try short lengthscales on the columns that clearly matter, and long ones on the rest."""
        inputs = self.x[:, columns]
        matters = relevant_columns(inputs, self.targets).to(inputs.device)
        if not 0 < matters.sum() < len(columns):
            return best
        size = math.sqrt(2 * int(matters.sum()))
        irrelevant = spread * _IRRELEVANT_FACTOR * math.sqrt(len(columns) / 8)
        candidates = [(spread * size * x).where(matters, irrelevant) for x in _FACTORS[1:]]
        held, Xu = self.gp._parameters.get("Xu"), None
        if held is not None and held.requires_grad and columns == list(range(held.size(1))):
            Xu = select_inducing(inputs / candidates[0], len(held)) * candidates[0]
            Xu = Xu if Xu.shape == held.shape else None
        return self._keep_best(candidates, raw, Xu, best, margin)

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
