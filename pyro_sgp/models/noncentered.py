"""Rewrites the GPs in a model in terms of standard normals, for NUTS and autoguides."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam.reparam import Reparam, ReparamMessage, ReparamResult
from pyro.poutine.runtime import Message
from torch import Tensor

from ..guide.process import GPAtInputs
from ..guide.protocol import LATENT, POINTS
from ..runtime.autograd import when_trained
from .handlers import is_supplied, predicting, starting_a_sampler
from .placement import run_on_its_device
from .sampled_rows import RESIDUAL, SampledRows

if TYPE_CHECKING:
    from .latent import LatentGP


def noncentered(model: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a Pyro model that contains :class:`LatentGP` s, so that any inference can move::

        wrapped = sgp.noncentered(model)
        mcmc = MCMC(NUTS(wrapped), num_samples=500)
        mcmc.run(X, y)
        f_new = Predictive(wrapped, mcmc.get_samples())(Xnew)["trend.f"]

    The sample sites of a GP become ``NAME.u`` and ``NAME.f_residual``, both standard normal. From
    them ``f = mean + Kfu Luu⁻ᵀ u + blkdiag(L_b) residual``, where ``L_b L_bᵀ`` is one block of
    ``Kff − Kfu Kuu⁻¹ Kuf``. That takes time linear in N, and is the exact GP if there is one block.
    ``NAME.f`` stays in the trace as a deterministic sample site.

    The blocks are those of the GP's ``approx``; or if it was given none, spatial blocks of 64 rows.
    The inducing inputs are part of this prior, so they stay where they are.

    The GP remembers the inputs at which draws were made. At any others, ``Predictive`` draws f
    given u and the sampled residual of the nearest block.
    """
    if not callable(model):
        raise TypeError(f"Expected a Pyro model, which is a function, but got {model!r}.")
    return poutine.reparam(partial(run_on_its_device, model), config=_Strategy())


@dataclass
class LatentSite:
    """What a ``LatentGP`` tells :func:`noncentered` about its sample site f, under ``LATENT``."""

    gp: "LatentGP"
    name: str  #: of the site
    processes: list[GPAtInputs]  #: one, or one for each particle that has its own inputs
    u: Tensor
    rewritten: bool = False  #: set by :func:`noncentered`


@dataclass
class _Strategy:
    """Chooses the sample sites to rewrite, and remembers the rows that each was fitted to."""

    fitted: dict[str, SampledRows] = field(default_factory=dict)
    refitted: bool = False  #: whether this wrapper has been fitted to more than one set of rows

    def __call__(self, msg: Message) -> Reparam | None:
        site: LatentSite | None = msg["infer"].get(LATENT)
        if site is None or msg["is_observed"]:
            return None
        site.rewritten = msg["infer"]["_deterministic"] = True
        frames = sorted((x for x in msg["cond_indep_stack"] if x.dim), key=lambda x: x.dim)
        rows = self._rows(site, tuple(x.size for x in frames if x.size > 1))
        return _FromNoise(site, rows, self.refitted)

    def _rows(self, site: LatentSite, plates: tuple[int, ...]) -> SampledRows:
        """The rows that the residual belongs to: those of the last fit, or those of this run."""
        gp, process = site.gp, site.processes[0]
        X, known = process.X, self.fitted.get(site.name) or gp.sampled_rows
        assert X is not None
        if known is not None and predicting():
            return known
        rows = known
        if rows is None or not rows.describes(X) or (X.requires_grad and not rows.latent):
            rows = SampledRows.of(X, gp.sampled_blocks, process.kernel, process.Xu, plates)
        if predicting():
            return rows
        if known is None:
            self._keep(site.name, gp, rows)
        else:  # Other rows replace the known ones only if they are trained on, not just scored.
            site.u = site.u.view_as(site.u)
            when_trained(site.u, partial(self._keep, site.name, gp, rows))
        return rows

    def _keep(self, name: str, gp: "LatentGP", rows: SampledRows) -> None:
        self.refitted |= self.fitted.get(name, rows) is not rows
        self.fitted[name] = gp.sampled_rows = rows


class _FromNoise(Reparam):
    """Replaces the sample site f by a standard normal residual and a deterministic value."""

    def __init__(self, site: LatentSite, rows: SampledRows, refitted: bool) -> None:
        self.site, self.rows, self.refitted = site, rows, refitted

    def apply(self, msg: ReparamMessage) -> ReparamResult:
        processes, u = self.site.processes, self.site.u
        shape = processes[0].u_loc.shape
        noise = self._residual()
        if len(processes) == 1:
            f = self.rows.values(processes[0], u, noise)
        else:
            particles = processes, u.reshape(-1, *shape), noise.flatten(0, -len(shape) - 1)
            f = torch.stack(list(map(self.rows.values, *particles))).reshape(*u.shape[:-1], -1)
        fn = dist.Delta(f, event_dim=len(shape), validate_args=False).mask(False)
        return {"fn": fn, "value": f, "is_observed": True}

    def _residual(self) -> Tensor:
        """Sample ε at the remembered rows, with the leading dimensions of u."""
        process, u, count = self.site.processes[0], self.site.u, len(self.rows.X)
        assert process.X is not None
        if len(process.X) < process.num_data and not predicting():
            # A mini-batch has other rows each time, so no guide could learn its residual. Drawing
            # it from the prior gives the standard bound.
            if starting_a_sampler(first=False):
                raise ValueError(
                    f"Expected all {process.num_data} rows under HMC or NUTS, but "
                    f"{self.site.name} has {len(process.X)}. Drop num_data, and do not "
                    "subsample."
                )
            return torch.randn(*u.shape[:-1], count, dtype=u.dtype, device=u.device)
        shape = (*process.u_loc.shape[:-1], count)
        standard = dist.Normal(u.new_zeros(()), 1.0, validate_args=False).expand(shape)
        name = self.site.name + RESIDUAL
        noise = pyro.sample(name, standard.to_event(len(shape)), infer={POINTS: True})
        log, is_earlier_draw = self.site.gp.draw_log, predicting() and is_supplied(name)
        if is_earlier_draw:
            remedy = "Wrap the model anew for each fit." if self.refitted else None
            self.rows = log.rows_of(noise, self.rows, remedy)
        self.rows.check(noise, name)
        if is_earlier_draw:
            log.note(noise, self.rows)
        noise = noise.view_as(noise)
        when_trained(noise, partial(log.note, noise.detach(), self.rows))
        same = noise.shape[:-1].numel() == u.shape[:-1].numel()
        return noise.reshape(*u.shape[:-1], -1) if same else noise
