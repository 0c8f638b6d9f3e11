"""Fits the sites of one layout again and again, each time from where it last was."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Marginals, Sites
from ..numerics.site_fitting import Schedule, SiteFit, fit_sites
from ..numerics.site_rule import Evaluate, Projection, finest_level
from .joint_prior import JointPrior
from .terms import QUADRATURE_ERROR

_MOST_SWEEPS = 300
#: If EP's sites still move by this much, its estimate may be anything, and the bound stands in.
_LOST = 0.1
#: From a wild start, sites may sharpen until rounding stops them. Their normaliser is then huge.
#: The bound also serves far from the mode, so there it is judged against the value.
_RUNAWAY = 1e14
#: Quadrature is refined until a coarser rule would change the value by less than
#: ``QUADRATURE_ERROR``, plus these nats for each site.
_QUADRATURE_ERROR_PER_SITE = 1e-5
#: A rule that passes with this much to spare may serve so many further calls unchecked, as long as
#: no site's variance changes by more than this factor.
_AMPLE, _UNCHECKED, _ALIKE = 10, 7, 2.0
#: Sites may bend the other way by this share, as an error of quadrature; and this share by more.
_SADDLE = 0.1


@dataclass
class WarmSites:
    """What the last fit found.

    :param local: Whether calls stay near each other, as a sampler's do. Otherwise each must give
        what a first call would: it checks its quadrature, and where the likelihood is not
        log-concave, and so has several optima, it starts afresh.
    """

    local: bool
    last: Marginals | None = None
    level: int = 2  #: of the quadrature
    unchecked: int = 0  #: how many more fits may trust that level
    checked: Tensor | None = None  #: the sites' variances when it was last checked

    def fit(
        self, prior: JointPrior, evaluate: Evaluate, alpha: float, tolerance: float
    ) -> tuple[SiteFit, Projection]:
        """The sites, and the rule that they settled under, with as fine a quadrature as needed."""
        layout, count = prior.layout, len(prior.mean)
        allowed = (
            QUADRATURE_ERROR * (_AMPLE if self.local else 1) + _QUADRATURE_ERROR_PER_SITE * count
        )
        finest = finest_level(len(layout.members))

        def sweep(sites: Sites, power: float, tolerance: float = tolerance) -> SiteFit:
            schedule = Schedule(
                max_sweeps=_MOST_SWEEPS // (5 if power else 1),
                largest=tolerance,
                typical=10 * tolerance / math.sqrt(count),
                ascends=power == 0,
            )
            found = fit_sites(
                partial(Conditioned, prior), layout.rule(evaluate, power, level), sites, schedule
            )
            most = _RUNAWAY * (1 if power else 1 + abs(found.value))
            if not (math.isfinite(found.value) and found.q.log_normaliser.abs() < most):
                raise Improper
            return found

        def from_scratch() -> tuple[SiteFit, float]:
            if not alpha:
                return sweep(_narrow_sites(prior), 0.0), 0.0
            bound = sweep(_narrow_sites(prior), 0.0, 1e-2)
            with suppress(Improper):
                if (found := sweep(bound.q.sites, alpha)).change < _LOST:
                    return found, alpha
            return bound._replace(converged=False), 0.0

        last = self.last if self.last is not None and self._may_start_from(self.last) else None
        found, power, level = None, alpha, min(2 if last is None else self.level, finest)
        if last is not None:
            with suppress(Improper):
                with torch.no_grad():  # A sweep at the last marginals needs no factorisation.
                    sites = layout.rule(evaluate, alpha, level)(last).sites
                try:
                    found = sweep(sites, alpha)
                except Improper:
                    found = sweep(sites.concave(last.loc), alpha)
        if found is None or not found.converged or not self._may_start_from(found.q):
            (found, power), self.unchecked = from_scratch(), 0
        self.unchecked = self.unchecked - 1 if self._is_as_checked(found.q) else -1
        while power == alpha and self.unchecked < 0:
            with torch.no_grad():
                coarser = layout.rule(evaluate, alpha, level - 1)(found.q).value
            error = abs(found.value - (coarser + found.q.log_normaliser).item())
            self.level = max(level - (error < 1e-6 * allowed), 1)
            self.unchecked = _UNCHECKED if self.local and _AMPLE * error < allowed else -1
            self.checked = diagonal(found.q.cov)
            if error < allowed or level == finest:
                break
            level += 1
            found = sweep(found.q.sites, alpha)
            if alpha and not found.change < _LOST:
                found, power = from_scratch()
        self.last = Marginals(found.q.sites, found.q.loc, found.q.cov)
        return found, layout.rule(evaluate, power, level)

    def _is_as_checked(self, q: Conditioned) -> bool:
        now, then = diagonal(q.cov), self.checked
        if then is None or then.shape != now.shape:
            return False
        return bool((now.maximum(then) <= _ALIKE * now.minimum(then)).all())

    def _may_start_from(self, q: Conditioned | Marginals) -> bool:
        return self.local or is_concave(q)


def is_concave(q: Conditioned | Marginals) -> bool:
    return bool(_bends(q).min() > -1e-2)


@torch.no_grad()
def has_saddles(prior: JointPrior, evaluate: Evaluate, position: int) -> bool:
    """Whether the likelihood bends both ways between this predictor and another, as for a product.

    A function of one sum bends one way at each site, however heavy its tails.
    """
    q = Conditioned(prior, _narrow_sites(prior))
    precision = prior.layout.rule(evaluate, 0.0, 1)(q).sites.precision
    own = diagonal(precision).abs()
    across = precision[:, position].square() > (1 + _SADDLE) * own * own[:, position, None]
    return bool(across.any(1).double().mean() > _SADDLE)


def _narrow_sites(prior: JointPrior) -> Sites:
    """A start near the prior mean, where the model is likely to have finite values.

    It is a little to one side, since a product of two fields is flat where both are zero.
    """
    layout = prior.layout
    carriers = (prior.fields[layout.slots[c].field] for c in layout.members)
    spread = torch.stack([own.spread for own in carriers]).clamp(1e-8, 1)
    precision = (layout.present * 4 / spread**2).diag_embed()
    return Sites(precision, precision @ (prior.mean + 0.1 * spread[:, None]))


def _bends(q: Conditioned | Marginals) -> Tensor:
    """The rising eigenvalues of each site's precision, in units of its spread. Shape ``(S, d)``."""
    spread = diagonal(q.cov).sqrt()[..., None]
    relative = q.sites.precision * spread * spread.mT
    return relative[..., 0] if relative.size(-1) == 1 else torch.linalg.eigvalsh(relative)
