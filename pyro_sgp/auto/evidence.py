"""The one objective of ``autofit``: the summed log evidence of some blocks of rows.

Each block is an exact GP of its own. With ``C = K + Σ`` and ``α = C⁻¹y``, minus its log evidence
has the gradient ``½ (C⁻¹ − ααᵀ)`` in C, and autograd carries that on to the parameters.

For any other likelihood, EP gives each row a Gaussian pseudo-observation with a noise variance of
its own. At a fixed point of EP, the evidence has the same gradient with those in place of y and Σ.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..guide.block_ep import Cavities, MomentMatching, weak_sites
from ..likelihoods.integrators import Integrator, integrator_of
from ..numerics.linalg import diagonal
from ..numerics.observed import Observed
from ..numerics.row_sites import Sites
from ..runtime.settings import chunk_rows
from ..runtime.snapshot import tensors_of
from ..training.minimise import descend, flatten, minimise
from ..training.ranges import Ranges
from .blocks import BlockSample, TrainingRows, noisy_factor
from .candidate import Candidate, Trainable
from .forms import VARIANCES, Logs, Stationary

#: A learned noise variance stays above this share of the targets' variance.
LEAST_NOISE = 1e-7
#: A noise variance below this share of the kernel's would be lost in rounding.
_LEAST_NOISE_RATIO = 1e-11
#: Beyond this log variance of f, a sigmoid link is effectively a step function.
MOST_LOG_VARIANCE = 11.0
#: The share of its proposed change that a site takes in one sweep.
_EP_RATE = 0.8


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values of the hyperparameters for some training rows, and their loss when last optimised."""

    data: TrainingRows
    base: Candidate  #: has the likelihood; and the kernel, if the user gave one
    #: The template that turns ``logs`` into a kernel: a :class:`Stationary` or :class:`Temporal`.
    #: It is ``None`` for the user's kernel.
    form: Any
    #: Unconstrained values by name, nearly all of them logarithms: the template's parameters; and
    #: if they are learned, the ``noise`` variance, the variances of the random intercepts (``ids``)
    #: and the constant prior mean of f (``level``).
    logs: Logs
    loss: float = math.inf
    #: The inverse Hessian of the loss per row, which the last search hands on to the next.
    inverse_hessian: Tensor | None = None
    rivals: tuple["Estimate", ...] = ()  #: other families that fit about as well

    @classmethod
    def first(cls, base: Candidate, data: TrainingRows, form: Stationary | None) -> "Estimate":
        """At the values of a candidate; or given a form, at the means of its priors."""
        noise = base.noise if data.noise is None else None
        logs = {"noise": noise, "ids": base.id_variances}
        values = {name: x.log() for name, x in logs.items() if x is not None}
        level = {} if base.scaling.f_loc is None else {"level": base.scaling.f_loc.double()}
        given = Estimate(data, base, None, values | level)
        return given if form is None else given.as_form(form)

    def as_form(self, form: Stationary, *kept: str) -> "Estimate":
        """With the parameters of this form at their priors' means, except for those named."""
        logs = {name: x for name, x in self.logs.items() if name == "level"}
        for name, prior in form.priors().items():
            if name in self.logs or name not in ("noise", "ids"):
                logs[name] = self.data.X.new_tensor(prior.mean, dtype=torch.float64)
        for name in set(kept) & set(self.logs):
            known = self.logs[name].flatten()[: logs[name].numel()]
            logs[name].view(-1)[: len(known)] = known
        return Estimate(self.data, self.base, form, logs)

    def at(self, **logs: Tensor) -> "Estimate":
        """With other values of these parameters."""
        return replace(self, logs=self.logs | logs)

    def scaled(self, factor: float) -> "Estimate":
        """With f scaled: this factor on its prior variance, and its root on the prior mean."""
        logs = {name: x + math.log(factor) for name, x in self.logs.items() if name in VARIANCES}
        if "level" in self.logs:
            logs["level"] = self.logs["level"] * factor**0.5
        base = self.base.scaled(factor) if self.form is None else self.base
        return replace(self.at(**logs), base=base)

    @cached_property
    def kernel(self) -> Kernel:
        """A snapshot of the kernel."""
        return self.base.values[0] if self.form is None else self.form.snapshot(self.logs)

    @property
    def metric(self) -> Tensor:
        """The weight of each standardised input in distances, shape ``(D,)``."""
        return replace(self.base, kernel=self.kernel).metric

    def covariance(self, blocks: BlockSample, kernel: Kernel | None = None) -> Tensor:
        """The covariance of f in each block, ``(B, b, b)``, perhaps under another kernel."""
        ids = self.logs["ids"].exp() if "ids" in self.logs else None
        return blocks.covariances(kernel or self.kernel, ids)

    def noise(self, blocks: BlockSample | None = None) -> Tensor:
        """The variance of Gaussian noise: one, or one for each row of the blocks or the data."""
        if "noise" in self.logs:
            return self.logs["noise"].exp() + LEAST_NOISE
        known = self.data.noise if blocks is None else blocks.noise
        assert known is not None
        return known

    def observe(self, blocks: BlockSample, K: Tensor | None = None) -> Observed:
        """The targets of these blocks under Gaussian noise."""
        K = self.covariance(blocks) if K is None else K
        y = blocks.y.reshape(-1, *blocks.rows.shape).permute(1, 2, 0)
        return Observed(noisy_factor(K, self.noise(blocks) + _LEAST_NOISE_RATIO * diagonal(K)), y)

    def trainable(self) -> Trainable:
        """Copies of the modules that hold the parameters outside ``logs``."""
        return Trainable(self.base.kernel if self.form is None else None, self.base.likelihood)

    def candidate(self) -> Candidate:
        best, logs = self.base, self.logs
        if self.form is not None:
            best = replace(best, kernel=self.form.kernel(logs))
        if "ids" in logs:
            best = replace(best, id_variances=logs["ids"].exp())
        if "level" in logs:
            best = replace(best, scaling=best.scaling.with_fields(f_loc=logs["level"]))
        if best.noise is not None:
            # Some random rows show how large the kernel gets.
            K = self.covariance(self.data.take(self.data.random(256)[None]))
            best = replace(best, noise=self.noise().maximum(_LEAST_NOISE_RATIO * K.max()))
        return best


class Evidence:
    """The loss of ``autofit`` on some blocks: minus their log evidence, and minus the log prior.

    :param rows: The row numbers of the blocks, shape ``(B, b)``.
    :param tolerance: L-BFGS-B ends when it gains fewer nats a row than this.
    """

    def __init__(self, data: TrainingRows, rows: Tensor, tolerance: float = 3e-4) -> None:
        self.data, self.rows, self.tolerance = data, rows, tolerance
        self._repeats = max(rows.numel() / len(data), 1)  # The prior counts as often as a row does.
        # A block takes about four matrices of memory.
        count = max(chunk_rows(4 * rows.size(1), rows.device) // rows.size(1), 1)
        self._chunks = [_Chunk(data, chunk) for chunk in rows.split(count)]

    def loss(self, estimate: Estimate) -> float:
        """The loss under Gaussian noise."""
        terms = self.terms(estimate, estimate.trainable(), self._penalty(estimate))
        return sum(term.item() for term in terms)

    def ep_losses(self, estimate: Estimate, sweeps: int) -> tuple[float, float]:
        """After these sweeps of EP: the loss, and the leave-one-out log loss within the blocks."""
        terms = self.terms(estimate, estimate.trainable(), self._penalty(estimate), sweeps)
        loss = sum(term.item() for term in terms)
        held_out = -sum(chunk.held_out(estimate.base.integrator).item() for chunk in self._chunks)
        masses = sum(chunk.cavities.log_mass.sum().item() for chunk in self._chunks)
        # −log Z_EP is the loss of the pseudo-observations, plus for each row the log density of its
        # pseudo-observation under its cavity, minus that of its target.
        return loss + held_out - masses, held_out

    def maximise(
        self, start: Estimate, loss_to_beat: float = math.inf, max_steps: int = 50
    ) -> Estimate:
        """Raise the evidence, by L-BFGS-B under Gaussian noise and by Rprop under EP.

        :param loss_to_beat: L-BFGS-B gives up early if this loss is out of reach.
        :param max_steps: Rprop takes them all, each after one sweep.
        :returns: The new values. Under EP their loss is left infinite: see :meth:`ep_losses`.
        """
        modules, penalty, count = start.trainable(), self._penalty(start), self.rows.numel()
        logs = {name: x.clone().requires_grad_() for name, x in start.logs.items()}
        given = [x for x in modules.parameters() if x.requires_grad]
        if not (tensors := [*logs.values(), *given]):
            return start

        def terms() -> Iterator[Tensor]:
            self.data.progress.step()
            return self.terms(replace(start, logs=logs), modules, penalty)

        def limits() -> tuple[Tensor, tuple[Tensor, Tensor]]:
            ranges, sample = Ranges(), self.data.standardised_sample()
            ranges.cover(modules.kernel, modules.likelihood, None, *sample)
            pace, low, high = ranges.flat(tensors)
            return pace, (low, high)

        loss, learned = math.inf, None
        if start.base.likelihood is not None:
            self.ep_losses(start, sweeps=2)
            descend(terms, tensors, *limits(), max_steps)
        else:
            guess, bounds = self._guess_inverse_hessian(start, given), None
            if given:
                pace, bounds = limits()
                guess = guess * pace.cpu().square()
            else:
                known = start.inverse_hessian
                guess = guess.diag() if known is None else known / count
            tolerance = self.tolerance * count
            loss, guess = minimise(
                terms, tensors, guess, tolerance, max_steps, loss_to_beat, bounds
            )
            learned = guess * count
        base = replace(start.base, **modules.learned()) if given else start.base
        logs = {name: x.detach() for name, x in logs.items()}
        return Estimate(start.data, base, start.form, logs, loss, learned)

    def terms(
        self,
        estimate: Estimate,
        modules: Trainable,
        penalty: Callable[..., Tensor],
        sweeps: int = 1,
    ) -> Iterator[Tensor]:
        """The loss in terms, so that only one chunk of blocks holds a graph at a time.

        Under EP their sum has the gradient of the loss, but lacks the normalisers of the sites.
        """
        kernel, likelihood, log_prior = modules.read()
        # Terms that belong to no chunk are added to the next one.
        extra: Tensor | float = self._repeats * (penalty(estimate) - log_prior)
        for chunk in self._chunks:
            K = estimate.covariance(chunk.blocks, kernel)
            if likelihood is None:
                with torch.no_grad():
                    observed = estimate.observe(chunk.blocks, K)
                yield extra + _with_gradient(observed, K, noise=estimate.noise(chunk.blocks))
            else:
                integrator = integrator_of(likelihood, estimate.base.scaling.f_scale)
                mean = chunk.offset + estimate.logs.get("level", 0)
                mean = mean.expand(*integrator.latent_shape(self.data.y), -1)
                for _ in range(sweeps):
                    observed = chunk.sweep(K, integrator, mean)
                if any(x.requires_grad for x in tensors_of(likelihood)):
                    held_out = chunk.held_out(integrator)  # It has the gradient in the likelihood.
                    extra = extra - (held_out - held_out.detach())
                yield extra + _with_gradient(observed, K, mean=mean)
            extra = 0.0

    def _penalty(self, start: Estimate) -> Callable[[Estimate], Tensor]:
        """Minus the log prior of ``logs``."""
        noise_prior = self.data.noise_prior
        priors = {} if start.form is None else start.form.priors()
        names = [x for x in priors if x in start.logs and not (x == "noise" and noise_prior)]
        pairs = [(mean, priors[x].deviation) for x in names for mean in np.ravel(priors[x].mean)]
        mean, deviation = self.data.X.new_tensor(pairs, dtype=torch.float64).view(-1, 2).mT

        def penalty(estimate: Estimate) -> Tensor:
            values = torch.hstack([mean[:0], *(estimate.logs[name] for name in names)])
            total = ((values - mean) / deviation).square().sum() / 2
            if noise_prior is not None:
                total = total - noise_prior.log_prob(estimate.noise()).sum()
            if names and estimate.form.has_link:  # A steep wall, since the evidence is flat there.
                total = total + 20 * (estimate.logs["variance"] - MOST_LOG_VARIANCE).relu().square()
            return total

        return penalty

    def _guess_inverse_hessian(self, start: Estimate, given: list[Tensor]) -> Tensor:
        """A diagonal from the priors and from typical Fisher information, shape ``(P,)``.

        A row says most about the noise, the lengthscales and the periods. Only the speed of the
        search depends on these numbers.
        """
        priors, diagonals = {} if start.form is None else start.form.priors(), []
        for name, x in [*start.logs.items(), *(("given", x) for x in given)]:
            per_row = (
                0.2 / x.numel() if name in ("noise", "lengthscale", "slips") and x.numel() else 0.03
            )
            prior = priors[name].deviation ** -2 if name in priors else 1.0
            diagonals.append(torch.full_like(x, 1 / (self.rows.numel() * per_row + prior)))
        return flatten(diagonals).cpu()


class _Chunk:
    """A few blocks. Under EP they keep their sites from one evaluation to the next."""

    cavities: Cavities

    def __init__(self, data: TrainingRows, rows: Tensor) -> None:
        self.blocks, self.offset = data.take(rows), data.offset(rows.flatten())
        self._sites: Sites | None = None

    @torch.no_grad()
    def sweep(self, K: Tensor, integrator: Integrator, mean: Tensor) -> Observed:
        """Update all sites once, and return them as observations of f.

        The last cavities are first rescaled by the new prior standard deviation. Sites that lagged
        behind the kernel's variance would hold it back, most of all on labels with little noise.

        :param mean: The prior mean of f, shape ``latent_shape + (B · b,)``.
        """
        spread = diagonal(K).flatten().clamp(min=1e-8).sqrt()
        if self._sites is None:
            self._sites = weak_sites(mean, spread.square())
            self._standardised = torch.zeros_like(mean), torch.ones_like(mean)
        loc, var = self._standardised[0] * spread + mean, self._standardised[1] * spread.square()
        rule = MomentMatching(integrator, self.blocks.y.flatten())
        proposal = rule.propose(self._sites, Cavities(loc, var, loc.new_zeros(())))
        self._sites = self._sites.towards(proposal.sites, _EP_RATE)

        (precision, shift), shape = self._sites.flat(), self.blocks.rows.shape
        y, noise = shift / precision, 1 / precision
        tril = noisy_factor(K.expand(*mean.shape[:-1], *K.shape), noise.unflatten(-1, shape))
        observed = Observed(tril, (y - mean).unflatten(-1, (*shape, 1)))
        error, var = (x.flatten(-3) for x in observed.held_out())
        var = (var - noise).maximum(1e-14 * noise)  # Less is lost in rounding.
        self.cavities = Cavities(y - error, var, -observed.held_out_density().flatten(-3))
        self._standardised = (y - error - mean) / spread, var / spread.square()
        return observed

    def held_out(self, integrator: Integrator) -> Tensor:
        """The summed log density of the targets under their cavities."""
        loc, var, _ = self.cavities
        return integrator.tilted_moments(loc, var, self.blocks.y.flatten(), 1.0)[0].sum()


def _with_gradient(
    observed: Observed, K: Tensor, noise: Tensor | float = 0.0, mean: Tensor | float = 0.0
) -> Tensor:
    """The loss of Gaussian observations, with its gradient in their kernel, noise and mean.

    This takes a third of the time of differentiating the Cholesky factorisation. It overwrites
    ``observed.inverse``.
    """
    solved, columns = observed.alpha, observed.alpha.size(-1)  # C⁻¹y
    weight = observed.inverse.flatten(0, -3).baddbmm_(
        *(x.flatten(0, -3) for x in (solved, solved.mT)), beta=columns / 2, alpha=-0.5
    )
    weight = weight.view_as(observed.inverse).sum_to_size(K.shape)
    linear = torch.vdot(weight.flatten(), K.flatten()) + (diagonal(weight) * noise).sum()
    linear = linear - (solved.flatten(-3) * mean).sum()
    return observed.loss.sum() + (linear - linear.detach())
