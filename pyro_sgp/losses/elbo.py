"""The losses ``StructuredELBO`` and ``BlackBoxAlpha``, which take the place of ``Trace_ELBO``."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from pyro.infer import ELBO
from pyro.infer.enum import get_importance_trace
from pyro.util import warn_if_nan
from torch import Tensor

from ..approximations import check_alpha
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..runtime.notices import WarnOnce
from .particle import Particle, run_once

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
    ) -> Iterator[Particle]:
        # Quadrature already takes the batch dimension, so vectorised particles run in turn.
        alpha = self.alpha if self.alpha >= NEGLIGIBLE_ALPHA else 0.0
        run_model, run_guide = (partial(program, *args, **kwargs) for program in (model, guide))
        for _ in range(self.num_particles):
            # The site precisions come from autograd, which inference mode would switch off.
            tracking = torch.is_grad_enabled()
            with torch.inference_mode(False), torch.set_grad_enabled(tracking):
                run = run_once(run_model, run_guide, alpha, self.max_plate_nesting, self._notices)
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
