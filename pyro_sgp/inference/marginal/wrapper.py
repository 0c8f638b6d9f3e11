"""``marginalized``, which hands the integral over the GPs to Pyro as a factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.runtime import am_i_wrapped
from pyro.poutine.util import site_is_subsample

from ...approximations import check_alpha
from ...migrations import Discarded
from ...models.handlers import is_supplied, predicting
from ...models.placement import BoundModel
from ...runtime.autograd import when_trained
from ...runtime.holding import Holder
from ...runtime.notices import NumericalWarning, WarnOnce
from ...tracing.reruns import WATCHED
from .draws import GivenDraws, draw_fields
from .first_run import refuse_changes_to, refuse_outer_batches
from .integral import Marginal

#: The name of the factor that stands for the GPs and for all that depends on them.
EVIDENCE = "marginalized"


def marginalized(model: Callable[..., Any], alpha: float = 0.0) -> Callable[..., Any]:
    """Integrate every :class:`LatentGP` out of a Pyro model::

        mcmc = MCMC(NUTS(sgp.marginalized(model)), num_samples=500)
        mcmc.run(X, y)

    The result is an ordinary Pyro model with the same arguments. Its latent sample sites are the
    model's other ones, the kernels' included. One factor, ``"marginalized"``, takes the place of f
    and of the observations. It returns nothing, unless it runs under ``Predictive``: there f is
    drawn given the data of the last fit, and the model runs on at the new arguments. Those are the
    data that a gradient was last taken at, or that the wrapper was last called with directly.
    Scoring other data, or a call without observations, leaves them as they are.

    The model may do anything to f row by row. It runs several times in each call, so it should
    have no side effects. One that couples rows of f, or subsamples, is refused.

    Each call starts from the last one's result, and agrees with a fresh wrapper to within 0.001
    nats plus 0.00001 for each row. Parameters too far out to compute with get a factor of −∞.

    :param alpha: With 0, the factor is a lower bound on the evidence under the prior
        ``Q + blkdiag(D)``. With up to 1, it is Power EP's estimate. For Gaussian noise all are
        exact.
    """
    if not callable(model):
        raise TypeError(f"Expected a Pyro model, which is a function, but got {model!r}.")
    return _Marginalized(model, check_alpha(alpha))


class _Marginalized:
    def __init__(self, model: Callable[..., Any], alpha: float) -> None:
        self.model, self.marginal, self.notices = model, Marginal(alpha), WarnOnce()
        self.fitted: Callable[[], Any] | None = None  #: the model at the arguments of the last fit

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        run = BoundModel.of(self.model, args, kwargs)
        refuse_outer_batches()
        if predicting():
            return self._predict(run)
        first = self.marginal.first_run(run)
        if not first.fields:
            return None
        gp_sites = (f"{name}.{site}" for name in first.fields for site in "uf")
        data = first.observed - first.deterministic.keys()
        refuse_changes_to([*gp_sites, *data])
        integral = self.marginal(run, first)
        if integral.fits and not integral.converged:
            advice = " With alpha=0 it converges more surely." if self.marginal.alpha else ""
            self.notices.warn(
                "sites",
                "The integral over f did not converge at some parameters, so the value there is "
                f"too low or rough. This is reported once.{advice}",
                NumericalWarning,
            )
        for name, msg in first.deterministic.items():
            if WATCHED + name not in integral.varying:  # It was hidden, but does not depend on f.
                pyro.deterministic(name, msg["value"], event_dim=msg["value"].dim())
        dtype = next(iter(first.fields.values())).dtype
        value = integral.value.to(dtype)
        keep = partial(self._keep, run) if data else lambda: None
        if not am_i_wrapped():
            return keep()
        pyro.factor(EVIDENCE, value)
        when_trained(value, keep)
        if self.fitted is None and torch.is_grad_enabled() and not value.requires_grad:
            keep()  # No gradient will ever say which data are fitted.
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["marginal"], Discarded):  # As release 0.3 pickled it.
            old, self.marginal = state["fitted"], Marginal(self.marginal.alpha)
            self.fitted = old and BoundModel.of(old.func, old.args, old.keywords)

    def _keep(self, run: BoundModel) -> None:
        """Take these arguments for those of the fit."""
        args, kwargs = Holder(shares_parameters=True)((run.args, run.kwargs))
        self.fitted = replace(run, args=args, kwargs=kwargs)

    def _predict(self, run: Callable[[], Any]) -> Any:
        """Draw f given the last fit's data, or these if there was none, and run the model on."""
        fitted = self.fitted or run
        with torch.no_grad(), poutine.block():
            hidden = self.marginal.first_run(fitted)
        supplied = any(is_supplied(name) for name in hidden.values)  # Whether Predictive gives θ.
        lacks_data = self.fitted is None and hidden.observed <= hidden.deterministic.keys()
        if not hidden.fields or lacks_data:
            if hidden.fields and supplied:
                raise ValueError(
                    "This wrapper has seen no data, which f depends on. Call it once with the "
                    "arguments that gave these draws."
                )
            return run()
        with torch.no_grad():
            with poutine.block(hide_fn=site_is_subsample):
                first = self.marginal.first_run(fitted)
            integral = self.marginal(fitted, first)
        if not integral.fits:
            if supplied:
                raise FloatingPointError("These parameters are too far out to draw f at.")
            return None  # Predictive tries the model on a draw from the prior.
        latent = {name: x[None] for name, x in first.values.items() if name not in first.observed}
        with torch.no_grad():
            drawn = draw_fields((prior, *q.root().draw()) for prior, q in integral.fits)
        with GivenDraws(latent, hide=True) as given:
            given.use(drawn, torch.zeros(1, dtype=torch.long, device=integral.value.device))
            return run()
