"""The sample sites of a ``LatentGP``: ``u``, and then ``f`` given u.

Both are ordinary sites, which any Pyro loss or sampler can draw and score. The ``infer`` dictionary
of f carries more, under the keys of ``guide/protocol.py``: our losses read it from the guide, to
integrate f out, and ``noncentered`` reads it from the model, to rewrite f.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, Stacked
from ..guide.process import GPAtInputs
from ..guide.protocol import LATENT, PLAN, POINTS, USAGE, DrawUsage, GuideDraw
from ..guide.structure import ShrunkStructure, Structure
from ..numerics.linalg import block_product
from ..runtime.autograd import when_trained
from ..runtime.devices import has_values
from .blocking import BlockState
from .detail import BatchRows
from .handlers import fresh_hyperparameters, outside_point_handlers, predicting
from .inducing_guide import GuideWork, guide_u, model_u, process_at, unshrunk_structure
from .noncentered import LatentSite
from .rows import same_rows

if TYPE_CHECKING:
    from .latent import LatentGP


def sample_prior(gp: "LatentGP", inputs: list[Tensor]) -> Tensor:
    """The GP's model: sample u from p(u), and f from p(f|u).

    :param inputs: Of shape ``(n, ...)``: one tensor, or one for each vectorised particle.
    """
    with outside_point_handlers(len(inputs[0])) as points:
        gp.begin_run("model")
        processes = _processes(gp, inputs, points.num_data)
        u, work = model_u(gp, processes[0], averaged=False)
        site = LatentSite(gp, gp.site_name("f"), processes, u)
        infer = {LATENT: site, POINTS: True} if work is None else {}
        f = _sample_f(gp, processes, u, infer, structured=False)
    if work is None and not site.rewritten and u.requires_grad:  # A prior draw has no gradient.
        gp.notices.warn(
            "guide",
            f"The sites of the GP {gp.name!r} come from an autoguide or a sampler, under which "
            "they barely move. Run it on pyro_sgp.noncentered(model). Or call the GP's guide(X) in "
            "your guide, and hide its sites from an autoguide with poutine.block(model, "
            "hide_fn=gp.owns).",
        )
    return _squeeze_plates(gp, f, u)


def sample_guide(gp: "LatentGP", inputs: list[Tensor]) -> Tensor:
    """The GP's guide: sample u from q(u), and f from q(f|u). See :func:`sample_prior`."""
    X, usage = inputs[0], DrawUsage(gp.name, gp.site_name("f"))
    with outside_point_handlers(len(X)) as points:
        gp.begin_run("guide")
        processes = _processes(gp, inputs, points.num_data)
        u = guide_u(gp, processes[0], averaged=False)
        GuideWork(processes[0]).attach_to(u)
        infer: dict[str, Any] = {USAGE: usage}
        fixed_rows = len(inputs) == 1 and not X.requires_grad and has_values(X)
        if fixed_rows and gp.rows is not None and gp.has_default_approx:  # Ask for EP sites.
            infer[PLAN] = BatchRows(gp, X, points, processes[0].num_data)
        f = _sample_f(gp, processes, u, infer, structured=not predicting())
    if gp.row_sites is not None:
        # If a loss trains the draw itself, the EP sites no longer belong to the fit.
        when_trained(f, partial(setattr, gp, "row_sites", None))
    return GuideDraw.of(_squeeze_plates(gp, f, u), usage)


def _processes(gp: "LatentGP", inputs: list[Tensor], plate_size: int | None) -> list[GPAtInputs]:
    num_data = gp.num_data or plate_size or len(inputs[0])
    return [process_at(gp, X, _partition(gp, X), num_data, dtype=gp.dtype_at(X)) for X in inputs]


def _partition(gp: "LatentGP", X: Tensor) -> Partition:
    """The blocks of ``X``. They depend on nothing else, so model and guide agree."""
    blocks = gp.block_state
    if blocks.has_blocks and not blocks.describes(X):
        gp.block_state = blocks = BlockState(blocks.approx, blocks.metric, blocks.seed)
    return blocks.of(X)


def _sample_f(
    gp: "LatentGP", processes: list[GPAtInputs], u: Tensor, infer: dict, structured: bool
) -> Tensor:
    """Sample f given u: from the approximation's q(f|u) if ``structured``, or else from p(f|u)."""
    first = processes[0]

    def given(process: GPAtInputs, u: Tensor) -> ConditionalNormal:
        process.u_scale_tril = first.u_scale_tril
        if structured and gp.resolved_approx.shrinkage == "precision":
            return ConditionalNormal(ShrunkStructure(process, gp.precision[..., None]), u)
        structure = unshrunk_structure(gp, process) if structured else Structure(process)
        return ConditionalNormal(structure, u)

    batch_shape = u.shape[: -first.u_loc.dim()]
    if len(processes) == 1:
        fn: dist.TorchDistribution = given(first, u)
    elif len(processes) == batch_shape.numel():
        fn = Stacked(list(map(given, processes, u.reshape(-1, *first.u_loc.shape))), batch_shape)
    else:
        raise ValueError(
            f"X has leading dimensions for {len(processes)} particles, but the surrounding "
            f"plates have shape {tuple(batch_shape)}. Pass X with the shape of Xu's rows."
        )
    with poutine.scale(scale=first.num_data / first.shape[-1]):
        return pyro.sample(gp.site_name("f"), fn, infer=infer)


def _squeeze_plates(gp: "LatentGP", f: Tensor, u: Tensor) -> Tensor:
    """f without the size-1 dimensions that plates added, since its own dimensions replace them."""
    batch_shape = u.shape[: -len(gp.latent_shape) - 1]
    for _ in range(len(gp.latent_shape) + 1):
        if len(batch_shape) > 1 and batch_shape[-1] == 1:
            batch_shape = batch_shape[:-1]
    return f.reshape(*batch_shape, *gp.latent_shape, f.size(-1))


def sample_posterior(gp: "LatentGP", X: Tensor) -> Tensor:
    """The guide under ``Predictive``: sample u and f from the posterior given the EP sites."""
    with outside_point_handlers(len(X)):
        gp.begin_run("guide")
        if gp.posterior_sampler is None or not gp.posterior_sampler.is_current(gp):
            with fresh_hyperparameters(gp):
                gp.posterior_sampler = PosteriorSampler(gp)
        u, f = gp.posterior_sampler.sample(gp, X)
    return GuideDraw.of(_squeeze_plates(gp, f, u), DrawUsage(gp.name, gp.site_name("f")))


class PosteriorSampler:
    """Caches a GP's posterior at the last inputs, since ``Predictive`` runs once for each draw."""

    def __init__(self, gp: "LatentGP") -> None:
        self._sites, self._writes = gp.row_sites, gp.row_sites.writes
        self._parameters = [x.detach().clone() for x in gp.parameters()]
        self._posterior, self._X = gp.posterior(), gp.row_sites.X[:0]

    def is_current(self, gp: "LatentGP") -> bool:
        """Whether the GP still has the EP sites and the parameters that it had."""
        now, before = list(gp.parameters()), self._parameters
        same_sites = gp.row_sites is self._sites and self._sites.writes == self._writes
        return same_sites and len(now) == len(before) and all(map(_equal, now, before))

    @torch.no_grad()
    def sample(self, gp: "LatentGP", X: Tensor) -> tuple[Tensor, Tensor]:
        """Sample u, and then f at ``X``. Given u, the rows are independent."""
        posterior = self._posterior
        if not same_rows(X, self._X):
            inputs = posterior.read_inputs(X)
            chunks = [(x.e, x.unexplained) for _, x in posterior.weights(inputs)]
            self._weights = torch.cat([weights for weights, _ in chunks], -2)
            self._deviation = torch.cat([variance for _, variance in chunks], -1).sqrt()
            self._X, self._mean = X.clone(), posterior.latent_mean(inputs)
        dims, dtype = posterior.loc.dim(), gp.dtype_at(X)
        q = dist.MultivariateNormal(posterior.loc, posterior.root @ posterior.root.mT)
        u = pyro.sample(gp.site_name("u"), q.to_event(dims - 1))
        loc = self._mean + block_product(self._weights, (u - posterior.loc)[..., None])[..., 0]
        given = dist.Normal(loc.to(dtype), self._deviation.to(dtype), validate_args=False)
        return u, pyro.sample(gp.site_name("f"), given.to_event(dims))


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
