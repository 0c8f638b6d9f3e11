"""The base class of the two models that learn q(u): ``VariationalSparseGP`` and ``LatentGP``."""

from typing import NamedTuple

import pyro
import torch
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..approximations import Approximation
from ..geometry.partition import Partition
from ..guide.distributions import InducingNormal
from ..guide.process import GPAtInputs
from ..guide.protocol import UNDRAWN
from ..guide.structure import Structure
from ..numerics.cholesky import covariance_tril
from ..numerics.linalg import diagonal, solve_columns
from ..numerics.triangular import lower_cholesky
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


class GPWithInducingGuide(StructuredGP):
    """Adds ``u_loc``, ``u_scale_tril`` and ``whiten``."""

    def _setup(self, approx: Approximation | str) -> None:
        if "u_scale_tril" in self._pyro_params:
            self._pyro_params["u_scale_tril"] = (lower_cholesky, None)
        super()._setup(approx)

    def _process(
        self,
        X: Tensor | None,
        partition: Partition | None,
        num_data: int,
        noise: Tensor | None = None,
    ) -> GPAtInputs:
        """This GP at inputs ``X`` and the current parameters. With ``X=None``, only u is usable."""
        return GPAtInputs(
            kernel=snapshot(self.kernel),
            mean_function=self._mean_function(),
            Xu=self.Xu,
            u_loc=self.u_loc,
            whiten=self.whiten,
            jitter=self.jitter,
            X=X,
            partition=partition,
            scaling=self.scaling,
            noise=noise,
            num_data=num_data,
            dtype=self._dtype() if X is None else self._dtype_for(X),
            notices=self._notices,
            ranks=self.ranks,
        )

    def _dtype_for(self, X: Tensor) -> torch.dtype:
        return self._dtype()

    def _guide_u(self, process: GPAtInputs, undrawn: bool) -> Tensor:
        """Sample u from q(u). With ``undrawn``, our losses may skip the draw."""
        process.u_scale_tril = self.u_scale_tril
        infer = {UNDRAWN: True} if undrawn else None
        guide = InducingNormal(process, prior=False, averaged=undrawn)
        return pyro.sample(self._pyro_get_fullname("u"), guide, infer=infer)

    def _model_u(
        self, process: GPAtInputs, averaged: bool = False, support: Constraint | None = None
    ) -> tuple[Tensor, GuideWork | None]:
        """Sample u from p(u), and reuse the guide's work if it is for the same GP and inputs."""
        prior = InducingNormal(process, True, averaged, support)
        u = pyro.sample(self._pyro_get_fullname("u"), prior)
        guide_work: GuideWork | None = getattr(u, "sgp_guide_work", None)
        if guide_work is not None and process.matches(guide_work.process):
            process.adopt(guide_work.process)
        else:
            process.u_scale_tril = self.u_scale_tril
        return u, guide_work

    def _explicit_posterior(self, likelihood: Likelihood | None, X: Tensor) -> Posterior:
        inducing, loc, root = self.inducing_prior(), precise(self.u_loc), precise(self.u_scale_tril)
        if not self.whiten:
            loc = solve_columns(inducing.Luu, loc[..., None])[..., 0]
            root = solve_columns(inducing.Luu, root)
        return self._build_posterior(inducing, loc, root, snapshot(likelihood), X)

    @torch.no_grad()
    def set_inducing_guide(self, loc: Tensor, precision: Tensor, Luu: Tensor) -> None:
        """Set ``u_loc`` and ``u_scale_tril`` so that ``Luu⁻¹ u ~ N(loc, precision⁻¹)``.

        :param loc: Shape ``latent_shape + (M,)``.
        :param precision: Broadcasts to ``latent_shape + (M, M)``.
        :param Luu: The Cholesky factor of Kuu, shape ``(M, M)``.
        """
        tril = covariance_tril(precision)
        if not self.whiten:
            loc, tril = loc @ Luu.mT, Luu @ tril
        self.u_loc.copy_(loc)
        self.u_scale_tril_unconstrained.copy_(tril.tril(-1) + diagonal(tril).log().diag_embed())


def attach_guide_work(u: Tensor, guide_work: GuideWork) -> None:
    """Store the guide's results on its draw of u, which ``poutine.replay`` hands to the model."""
    u.sgp_guide_work = guide_work  # type: ignore[attr-defined]
