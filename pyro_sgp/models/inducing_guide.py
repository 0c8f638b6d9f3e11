"""The q(u) that ``VariationalSparseGP`` and ``LatentGP`` learn.

Each function takes such a ``gp``. Its ``u_loc`` and ``u_scale_tril`` are the mean and Cholesky
factor of u, or with ``whiten`` of ``Luu⁻¹ u``.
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
from .base import StructuredGP


class GuideWork(NamedTuple):
    """The guide's intermediate results, which the model reuses instead of computing them again."""

    process: GPAtInputs
    structure: Structure | None = None
    y: Tensor | None = None
    scale: float = 1.0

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


def guide_u(gp: StructuredGP, process: GPAtInputs, undrawn: bool) -> Tensor:
    """Sample u from q(u). With ``undrawn``, our losses may skip the draw."""
    process.u_scale_tril = gp.u_scale_tril
    infer = {UNDRAWN: True} if undrawn else None
    guide = InducingNormal(process, prior=False, averaged=undrawn)
    return pyro.sample(gp.statement_name("u"), guide, infer=infer)


def model_u(
    gp: StructuredGP, process: GPAtInputs, averaged: bool = False, support: Constraint | None = None
) -> tuple[Tensor, GuideWork | None]:
    """Sample u from p(u), and reuse the guide's work if it is for the same GP and inputs."""
    prior = InducingNormal(process, True, averaged, support)
    u = pyro.sample(gp.statement_name("u"), prior)
    guide_work: GuideWork | None = getattr(u, "sgp_guide_work", None)
    if guide_work is not None and process.matches(guide_work.process):
        process.adopt(guide_work.process)
    else:
        process.u_scale_tril = gp.u_scale_tril
    return u, guide_work


def explicit_posterior(gp: StructuredGP, likelihood: Likelihood | None, X: Tensor) -> Posterior:
    """The differentiable posterior under q(u), for inputs shaped like ``X``."""
    inducing, loc, root = gp.inducing_prior(), precise(gp.u_loc), precise(gp.u_scale_tril)
    if not gp.whiten:
        loc = solve_columns(inducing.Luu, loc[..., None])[..., 0]
        root = solve_columns(inducing.Luu, root)
    return gp.build_posterior(inducing, loc, root, likelihood, X)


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


def unshrunk_structure(gp: StructuredGP, process: GPAtInputs) -> Structure:
    """The q(f|u) of an approximation that has no precisions: the prior's, perhaps scaled."""
    scaled = gp.resolved_approx.shrinkage == "scale"
    return ScaledStructure(process, gp.scale) if scaled else Structure(process)
