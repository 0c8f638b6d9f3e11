"""Scores starting lengthscales for ``fit``, by the ``Diagonal`` bound on a sample of the rows.

Each score costs one projection of the sample on the inducing points. The best variance and noise
then follow from the eigenvalues of that projection, with no further pass.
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
from .lengthscales import MOST_UNEXPLAINED, favouring, search_lengthscales
from .minimise import assign, copies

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
