"""The explicit q(u) that ``VariationalSparseGP`` and ``LatentGP`` learn, and its sample site.

Each function takes such a ``gp``. Its ``u_loc``, of shape ``latent_shape + (M,)``, and its
``u_scale_tril`` are the mean and the Cholesky factor of u; or with ``whiten``, of ``Luu⁻¹ u``.
"""

from typing import NamedTuple

import pyro
import torch
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..geometry.partition import Partition
from ..guide.distributions import InducingNormal
from ..guide.process import GPAtInputs
from ..guide.protocol import UNDRAWN
from ..guide.structure import ScaledStructure, Structure
from ..numerics.cholesky import covariance_tril
from ..numerics.linalg import diagonal, solve_columns
from ..prediction.posterior import Posterior
from ..runtime.devices import precise
from ..runtime.snapshot import snapshot
from .base import StructuredGP, with_power_ep_noise


class GuideWork(NamedTuple):
    """The guide's intermediate results, which the model reuses instead of computing them again."""

    process: GPAtInputs
    structure: Structure | None = None  #: q(f|u), if the guide has sampled f from it
    y: Tensor | None = None  #: the targets that it was fitted to
    scale: float = 1.0  #: of the sample site f

    def attach_to(self, u: Tensor) -> None:
        """Store them on the guide's draw of u, which ``poutine.replay`` hands to the model."""
        u.sgp_guide_work = self  # type: ignore[attr-defined]


def process_at(
    gp: StructuredGP,
    X: Tensor | None,
    partition: Partition | None,
    num_data: int,
    noise: Tensor | None = None,
    dtype: torch.dtype | None = None,
) -> GPAtInputs:
    """The GP at inputs ``X`` and the current parameters. With ``X=None``, only u is usable."""
    return GPAtInputs(
        kernel=snapshot(gp.whole_kernel),
        mean_function=gp.mean_snapshot(),
        Xu=gp.Xu,
        u_loc=gp.u_loc,
        whiten=gp.whiten,
        jitter=gp.jitter,
        X=X,
        partition=partition,
        scaling=gp.scaling,
        noise=noise,
        num_data=num_data,
        dtype=dtype or gp.result_dtype(),
        notices=gp.notices,
        ranks=gp.ranks,
    )


def guide_u(gp: StructuredGP, process: GPAtInputs, averaged: bool) -> Tensor:
    """Sample u from q(u).

    :param averaged: Whether the model integrates u out, so that our losses may skip the draw.
    """
    process.u_scale_tril = gp.u_scale_tril
    guide = InducingNormal(process, prior=False, averaged=averaged)
    return pyro.sample(gp.site_name("u"), guide, infer={UNDRAWN: True} if averaged else None)


def model_u(
    gp: StructuredGP, process: GPAtInputs, averaged: bool, support: Constraint | None = None
) -> tuple[Tensor, GuideWork | None]:
    """Sample u from p(u). Also returns the guide's work, if u comes from the GP's own guide.

    If that work is for the same parameters and inputs, ``process`` shares its results from now on.
    """
    u = pyro.sample(gp.site_name("u"), InducingNormal(process, True, averaged, support))
    work: GuideWork | None = getattr(u, "sgp_guide_work", None)
    if work is not None and process.matches(work.process):
        process.adopt(work.process)
    else:
        process.u_scale_tril = gp.u_scale_tril
    return u, work


def unshrunk_structure(gp: StructuredGP, process: GPAtInputs) -> Structure:
    """The q(f|u) of ``Standard`` or ``Spherical``: p(f|u), with its covariance perhaps scaled."""
    scaled = gp.resolved_approx.shrinkage == "scale"
    return ScaledStructure(process, gp.scale) if scaled else Structure(process)


def explicit_posterior(
    gp: StructuredGP, likelihood: Likelihood | None, X: Tensor, u: Tensor | None = None
) -> Posterior:
    """The differentiable global posterior under q(u), for inputs shaped like ``X``.

    :param u: A single value to condition on, in place of q(u).
    """
    inducing = gp.inducing_prior()
    loc = precise(gp.u_loc if u is None else u)
    root = precise(gp.u_scale_tril) if u is None else loc.new_zeros(loc.size(-1), 1)
    if not gp.whiten:
        loc = solve_columns(inducing.Luu, loc[..., None])[..., 0]
        root = solve_columns(inducing.Luu, root)
    posterior = Posterior.under(
        inducing,
        mean_function=gp.mean_snapshot(),
        likelihood=snapshot(likelihood, lambda x: x.to(loc.device)),
        scaling=gp.scaling,
        loc=loc,
        root=root,
        like=X.new_empty(0, *X.shape[1:], dtype=gp.result_dtype()),
    )
    return with_power_ep_noise(gp, posterior)


@torch.no_grad()
def set_inducing_guide(gp: StructuredGP, loc: Tensor, precision: Tensor, Luu: Tensor) -> None:
    """Set ``u_loc`` and ``u_scale_tril`` so that ``Luu⁻¹ u ~ N(loc, precision⁻¹)``.

    :param loc: Shape ``latent_shape + (M,)``.
    :param precision: Broadcasts to ``latent_shape + (M, M)``.
    :param Luu: The Cholesky factor of Kuu, shape ``(M, M)``.
    """
    tril = covariance_tril(precision)
    if not gp.whiten:
        loc, tril = loc @ Luu.mT, Luu @ tril
    gp.u_loc.copy_(loc)
    gp.u_scale_tril_unconstrained.copy_(tril.tril(-1) + diagonal(tril).log().diag_embed())
