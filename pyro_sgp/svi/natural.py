"""Natural-gradient steps for q(u)."""

from collections.abc import Iterable
from typing import Any

import torch
from pyro.infer import ELBO
from pyro.optim import PyroOptim
from torch import Tensor

from ..models.latent import LatentGP
from ..models.variational import VariationalSparseGP
from ..numerics.cholesky import try_cholesky
from ..numerics.linalg import add_diagonal, diagonal, mirror_lower_, solve_rows
from ..runtime.devices import has_values, precise
from ..runtime.threads import HANDLERS
from .elbo import StructuredELBO

#: A step that is still improper after this many halvings has a gradient that is not finite.
_MAX_HALVINGS = 60
#: A few spatial blocks say little about the rest of the field, which a long move would distort.
_MAX_MOVE_ON_BLOCKS = 0.5


class NaturalGradient(PyroOptim):
    """Moves q(u) along its natural gradient, and leaves other parameters to ``optim``::

        optim = NaturalGradient(model, lr=0.1, optim=pyro.optim.Adam({"lr": 0.01}))
        svi = SVI(model.model, model.guide, optim, StructuredELBO())

    For ``q(u) = N(m, S)``, a step is ``S⁻¹ ← S⁻¹ + 2 lr ∂loss/∂S``, then ``m ← m − lr S ∂loss/∂m``.
    With a Gaussian likelihood and the full data, one step with ``lr=1`` reaches the best q(u).
    A step that would leave q(u) improper is halved until it does not. It is meant for the ELBO:
    under :class:`BlackBoxAlpha` it can overshoot, so use Adam there, as :func:`fit` does.

    :param model: A :class:`VariationalSparseGP` or a :class:`LatentGP`.
    :param lr: The step, in (0, 1]. About 0.1 suits mini-batches.
    :param optim: For all other parameters. Without it they stay as they are.
    :param max_move: If given, the step is halved until the mean moves no further than this, in
        whitened norm or else in its largest entry. It keeps early steps on counts from overflowing.
        Where sites are fitted to batches of spatial blocks, it is at most 0.5.
    """

    def __init__(
        self,
        model: VariationalSparseGP | LatentGP,
        lr: float = 0.1,
        optim: PyroOptim | None = None,
        *,
        max_move: float | None = None,
    ) -> None:
        if not isinstance(model, VariationalSparseGP | LatentGP):
            raise TypeError(
                f"Expected a VariationalSparseGP or a LatentGP, but got {type(model).__name__}."
            )
        if not 0 < lr <= 1:
            raise ValueError(f"Expected lr in (0, 1], but got {lr!r}.")
        super().__init__(torch.optim.SGD, {"lr": lr})
        self.model, self.lr, self.optim, self.max_move = model, lr, optim, max_move
        self._loss: ELBO = StructuredELBO()

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        """Step with the gradients that SVI has just computed."""
        natural = {id(parameter) for parameter in self.parameters()}
        self.update()
        if self.optim is not None:
            self.optim([x for x in params if id(x) not in natural], *args, **kwargs)

    def get_state(self) -> dict:
        return {} if self.optim is None else self.optim.get_state()

    def set_state(self, state_dict: dict) -> None:
        if self.optim is not None:
            self.optim.set_state(state_dict)

    def parameters(self) -> list[Tensor]:
        """The parameters of q(u), which no other optimiser should hold."""
        return [self.model._parameters[name] for name in ("u_loc", "u_scale_tril_unconstrained")]

    def step(self, loss: ELBO | None = None) -> float:
        """Evaluate a ``VariationalSparseGP`` on its current data, and update q(u) alone.

        :returns: The loss before the step.
        """
        self._loss = loss or self._loss
        value = self._evaluate()
        self.update()
        return value

    def update(self) -> None:
        """Update q(u) from the ``grad`` that a backward pass has left, and clear it."""
        loc, raw = self.parameters()
        if loc.grad is None or raw.grad is None:
            raise RuntimeError(
                "q(u) has no gradient. Call loss.backward() before update(), or use step()."
            )
        tril, curvature = self._curvature()
        full_step = self.lr > 0.999 and hasattr(self.model, "X") and has_values(tril)
        if full_step and (diagonal(curvature) + 1).abs().min() < torch.finfo(raw.dtype).eps ** 0.4:
            # q(u) is so narrow that rounding has lost the data's part of the gradient. A full
            # step does not depend on the old covariance, so reset that to I and evaluate again.
            with torch.no_grad():
                raw.zero_()
            self._evaluate()
            tril, curvature = self._curvature()
        self._move(tril, curvature)
        loc.grad = raw.grad = None

    def _evaluate(self) -> float:
        with HANDLERS, self.model.ranks.together():
            loss = self._loss.differentiable_loss(self.model.model, self.model.guide)
            grads = torch.autograd.grad(loss, self.parameters())
        for parameter, grad in zip(self.parameters(), grads, strict=True):
            parameter.grad = grad
        return loss.item()

    @torch.no_grad()
    def _curvature(self) -> tuple[Tensor, Tensor]:
        """The factor L of ``S = L Lᵀ``, and ``C = 2 Lᵀ (∂loss/∂S) L``, both ``(..., M, M)``."""
        raw = self.parameters()[1]
        assert raw.grad is not None
        tril, grad = precise(raw).tril(), precise(raw.grad).tril()
        diagonal(grad).div_(diagonal(tril).exp_())
        return tril, mirror_lower_(tril.mT @ grad)

    @torch.no_grad()
    def _move(self, tril: Tensor, curvature: Tensor) -> None:
        """Set ``S⁻¹ ← L⁻ᵀ (I + lr C) L⁻¹`` and move the mean, halving lr where that fails."""
        loc, raw = self.parameters()
        assert loc.grad is not None
        # With rows and columns reversed, one Cholesky gives a lower triangular factor of the new S.
        flipped, reversed_tril = curvature.flip(-2, -1), tril.flip(-1)
        lr = curvature.new_full(curvature.shape[:-2], self.lr)
        limit = self.max_move or torch.inf
        limit = min(limit, _MAX_MOVE_ON_BLOCKS) if self.model.on_few_blocks else limit
        for _ in range(_MAX_HALVINGS):
            factor, info = try_cholesky(add_diagonal(lr[..., None, None] * flipped, 1.0))
            new = solve_rows(factor, reversed_tril).flip(-1)
            move = lr[..., None] * (precise(loc.grad)[..., None, :] @ new @ new.mT)[..., 0, :]
            size = move.norm(dim=-1) if self.model.whiten else move.abs().amax(-1)
            fine = (info == 0) & (size < limit)
            if self.model.ranks.size > 1:
                fine = self.model.ranks.sum([(~fine).to(lr.dtype)])[0] == 0
            if not has_values(fine) or fine.all():
                loc.sub_(move.to(loc.dtype))
                diagonal(new).log_()
                raw.copy_(new)
                return
            lr = lr.where(fine, lr / 2)
        raise FloatingPointError(
            "No natural-gradient step keeps q(u) proper: its gradient is huge or not finite."
        )
