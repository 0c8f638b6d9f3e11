"""The losses ``StructuredELBO`` and ``BlackBoxAlpha``, which take the place of ``Trace_ELBO``.

Like ``Trace_ELBO``, they run the guide, replay the model against it, and add up a term for each
sample site. They differ in taking each expectation exactly wherever they can; see
:class:`Particle`.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from itertools import takewhile

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import is_identically_zero, scale_and_mask
from pyro.infer import ELBO, is_validation_enabled
from pyro.infer.enum import get_importance_trace
from pyro.poutine.messenger import Messenger
from pyro.util import check_if_enumerated, check_model_guide_match, warn_if_nan
from torch import Tensor
from torch.distributions import kl_divergence

from ..approximations import check_alpha
from ..guide.distributions import InducingNormal, exact_divergence
from ..guide.gaussian import SparseNormal
from ..guide.protocol import EXACT, UNDRAWN
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..runtime.notices import WarnOnce
from ..runtime.ranks import Ranks
from ..runtime.sites import SampleSite
from .latent_gps import integrate_latent_gps
from .traces import Run, check_shape, same_weight, sample_sites, weigh

Program = Callable[..., object]


class _StructuredLoss(ELBO):
    """What both losses share: the methods of a Pyro ``ELBO``, and ``terms``."""

    alpha = 0.0

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._notices = WarnOnce()

    def loss(self, model: Program, guide: Program, *args: object, **kwargs: object) -> float:
        """Minus the objective, summed over the data."""
        with torch.no_grad():
            return self.differentiable_loss(model, guide, *args, **kwargs).item()

    def differentiable_loss(
        self, model: Program, guide: Program, *args: object, **kwargs: object
    ) -> Tensor:
        """The loss as a tensor with a gradient."""
        if torch.compiler.is_compiling():  # It branches on values, so there is nothing to gain.
            return torch.compiler.disable(self.differentiable_loss)(model, guide, *args, **kwargs)
        losses = []
        for particle in self._particles(model, guide, args, kwargs):
            loss, ranks = -particle.surrogate(), particle.ranks
            if ranks.size > 1:
                loss = ranks.sum([loss])[0] / ranks.size + (loss - loss.detach())
            losses.append(loss)
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def loss_and_grads(
        self, model: Program, guide: Program, *args: object, **kwargs: object
    ) -> float:
        """The loss, after adding its gradient to each parameter's ``grad``."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward(retain_graph=self.retain_graph)
        return warn_if_nan(loss.item(), "loss")

    @torch.no_grad()
    def terms(
        self, model: Program, guide: Program, *args: object, **kwargs: object
    ) -> dict[str, Tensor]:
        """The parts of the loss, by the name of their sample site. They sum to the loss.

        A latent site gives its divergence from its prior, such as the KL of ``"u"``. An observed
        site gives minus its expected log-likelihood.
        """
        parts: dict[str, Tensor] = {}
        for particle in self._particles(model, guide, args, kwargs):
            for name, term in particle.terms.items():
                parts[name] = parts.get(name, 0) - term / self.num_particles
        return parts

    def _particles(
        self, model: Program, guide: Program, args: tuple, kwargs: dict
    ) -> Iterator["Particle"]:
        # Quadrature already takes the batch dimension, so vectorised particles run in turn.
        alpha = self.alpha if self.alpha >= NEGLIGIBLE_ALPHA else 0.0
        run_model, run_guide = (partial(program, *args, **kwargs) for program in (model, guide))
        for _ in range(self.num_particles):
            # The site precisions come from autograd, which inference mode would switch off.
            tracking = torch.is_grad_enabled()
            with torch.inference_mode(False), torch.set_grad_enabled(tracking):
                run = _run_once(run_model, run_guide, alpha, self.max_plate_nesting, self._notices)
                particle = Particle(run)
            yield particle

    def _get_trace(self, model: Program, guide: Program, args: tuple, kwargs: dict) -> tuple:
        return get_importance_trace("flat", self.max_plate_nesting, model, guide, args, kwargs)


class StructuredELBO(_StructuredLoss):
    """Minus the evidence lower bound, with as little sampling as the model allows.

    It estimates the same number as ``Trace_ELBO``, and takes the same arguments. KL divergences
    are analytic. f is integrated out in closed form, or by Gauss-Hermite quadrature for one or two
    latent values per point, or by quasi-random sampling for more. If nothing else is random, the
    loss is deterministic and suits L-BFGS.

    Use it wherever you would use ``Trace_ELBO``::

        svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.01}), sgp.StructuredELBO())
        loss = svi.step()
    """


class BlackBoxAlpha(_StructuredLoss):
    """Minus the Power EP energy with tied sites, also known as black-box α.

    With the cavity ``q'(u) ∝ q(u)^(1 − α/N) p(u)^(α/N)``, each point contributes
    ``(1/α) log E_q' p(y_n|f_n)^α`` in place of its expected log-likelihood. Latent sample sites
    that are not a GP's keep their KL. It is not a bound, except at α = 0, where it is
    :class:`StructuredELBO`. Use it in place of ``Trace_ELBO``::

        svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.01}), sgp.BlackBoxAlpha(0.5))
        loss = svi.step()

    :param alpha: In [0, 1]. Other arguments are those of ``Trace_ELBO``.
    """

    def __init__(self, alpha: float = 0.5, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.alpha = check_alpha(alpha)


class Particle:
    """The objective of one run. ``terms`` holds its parts, by sample site.

    Each site's term is the first of these that applies:

    1. the exact term that one of our models has attached to the site;
    2. the expected log density by quadrature, if the site depends on a ``LatentGP``;
    3. for a latent site, minus an analytic divergence of its guide from its prior;
    4. the log densities at the guide's draws, as in ``Trace_ELBO``.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.terms: dict[str, Tensor] = {}
        self._scores: list[Tensor] = []  #: log q of the sites that have no ``rsample``
        guides = (site["fn"] for site in run.guide.values())
        processes = [q.process for q in guides if isinstance(q, InducingNormal)]
        #: The ranks that each hold a share of this objective.
        self.ranks = processes[0].ranks if processes else Ranks()
        with self.ranks.sharing_errors():
            self._score()
        if processes:  # Exact terms are summed in float64, and reported in the model's.
            dtype = reduce(torch.promote_types, (process.dtype for process in processes))
            self.terms = {name: term.to(dtype) for name, term in self.terms.items()}

    def surrogate(self) -> Tensor:
        """The objective, with an unbiased gradient even if some site has no ``rsample``."""
        total = (
            reduce(torch.add, self.terms.values()) if self.terms else torch.zeros((), device="cpu")
        )
        for score in self._scores:
            total = total + total.detach() * (score - score.detach())
        return total

    def _score(self) -> None:
        """Fill ``terms``, exactly where possible and otherwise from the guide's draws."""
        run = self._run
        # These go first, since a model that has no α objective says so here.
        exact = {
            name: site["infer"][EXACT](site["value"], run.alpha)
            for name, site in run.model.items()
            if EXACT in site["infer"]
        }
        gp_sites, likelihood = integrate_latent_gps(run)
        if run.alpha and not (exact or gp_sites):
            collapsed = any(isinstance(x["fn"], SparseNormal) for x in run.model.values())
            raise ValueError(
                "BlackBoxAlpha needs an explicit q(u) and observations: a VariationalSparseGP or a "
                "LatentGP, with its own guide, whose f feeds a pointwise likelihood."
                + " For the collapsed model, use approx=PowerEP(alpha) with StructuredELBO."
                * collapsed
            )
        integrated = {name for key in likelihood for name in key.split("+")}
        for name, site in run.model.items():
            guide = run.guide.get(name)
            if name in exact:
                self.terms[name] = weigh(exact[name], site)
            elif name in integrated:
                if guide is not None:
                    likelihood[name] = likelihood[name] - self._guide_log_prob(guide)
            elif guide is not None:
                of_gp = name in gp_sites or guide["infer"].get(UNDRAWN)
                self.terms[name] = self._latent_term(name, run.alpha if of_gp else 0.0)
            elif not site["infer"].get("_deterministic"):
                self.terms[name] = self._log_prob(site)
        self.terms.update(likelihood)
        for name, site in run.guide.items():
            if name not in run.model and not site["infer"].get("_deterministic"):
                self.terms[name] = -self._guide_log_prob(site)

    def _latent_term(self, name: str, alpha: float) -> Tensor:
        """``E_q[log p − log q]`` for one latent site."""
        model, guide = self._run.model[name], self._run.guide[name]
        divergence = exact_divergence(guide["fn"], model["fn"], alpha)
        if divergence is None and self._has_analytic_kl(name):
            with suppress(NotImplementedError):
                divergence = kl_divergence(guide["fn"], model["fn"])
                check_shape(model, divergence, self._run.nesting)
        if divergence is None:
            return self._log_prob(model) - self._guide_log_prob(guide)
        if same_weight(model, guide):
            return -weigh(divergence, model)
        if alpha:
            raise ValueError(
                f"BlackBoxAlpha needs the site {name!r} to be scaled and masked alike in model "
                "and guide."
            )
        entropy = guide["fn"].entropy()
        return weigh(entropy, guide) - weigh(entropy + divergence, model)

    def _has_analytic_kl(self, name: str) -> bool:
        """Whether the site's analytic KL can replace its sampled estimate without bias.

        The guide must already have drawn every site that the prior might depend on.
        """
        model, guide = self._run.model[name], self._run.guide[name]
        earlier = set(takewhile(name.__ne__, self._run.guide))
        parents = self._run.guide.keys() & takewhile(name.__ne__, self._run.model)
        # Pyro's KL from a Delta drops its log_density, which carries an autoguide's Jacobian.
        point = isinstance(getattr(guide["fn"], "base_dist", guide["fn"]), Delta)
        usable = guide["fn"].has_rsample and not point and not model["is_observed"]
        return usable and same_weight(model, guide) and earlier.issuperset(parents)

    def _log_prob(self, site: SampleSite) -> Tensor:
        fn, value = site["fn"], site["value"]
        log_prob = fn.log_prob(value, *site["args"], **site["kwargs"])
        check_shape(site, log_prob, self._run.nesting)
        return scale_and_mask(log_prob, site["scale"], site["mask"]).sum()

    def _guide_log_prob(self, site: SampleSite) -> Tensor:
        """``log q`` at the site's draw. Any score-function term is kept for ``surrogate``."""
        if site["infer"].get(UNDRAWN):
            raise ValueError(
                f"The model does not use the guide's site {site['name']!r} as its GP "
                "defines it, so it cannot be integrated out. Use Trace_ELBO."
            )
        fn, value = site["fn"], site["value"]
        parts = fn.score_parts(value, *site["args"], **site["kwargs"])
        check_shape(site, parts.log_prob, self._run.nesting)
        log_prob, score, entropy = parts.scale_and_mask(site["scale"], site["mask"])
        if not is_identically_zero(score):
            self._scores.append(score.sum())
        if is_identically_zero(entropy):
            return log_prob.sum().detach()
        return entropy.sum() + (log_prob - entropy).sum().detach()


def _run_once(
    model: partial, guide: partial, alpha: float, nesting: float, notices: WarnOnce
) -> Run:
    """Run the guide, and replay the model against it."""
    inner = poutine.unwrap(guide.func)
    if isinstance(inner, Messenger):  # A guide such as AutoNormalMessenger runs the model itself.
        guide()
        trace, guide_trace = inner.get_traces()
    else:
        with poutine.trace() as tracer, _SkipDraws():
            guide()
        guide_trace = tracer.trace
        trace = poutine.trace(poutine.replay(model, trace=guide_trace)).get_trace()
    if is_validation_enabled():
        check_model_guide_match(trace, guide_trace, nesting)
        check_if_enumerated(guide_trace)
    sites = sample_sites(trace), sample_sites(guide_trace)
    return Run(model, trace, *sites, alpha, nesting, notices)


class _SkipDraws(Messenger):
    """Gives a placeholder to each guide site that will be integrated out."""

    def _pyro_sample(self, msg: SampleSite) -> None:
        if msg["infer"].get(UNDRAWN) and msg["value"] is None:
            msg["value"] = msg["fn"].process.u_loc.new_zeros(msg["fn"].shape())
            msg["done"] = True
