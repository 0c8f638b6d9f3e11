"""Natural gradients for q(u) and Adam for the rest, on mini-batches of whole blocks."""

from contextlib import AbstractContextManager, nullcontext
from statistics import fmean
from typing import Any

import torch

from ..likelihoods.integrators import is_gaussian
from ..models.latent import LatentGP
from ..models.variational import VariationalSparseGP
from ..svi.elbo import StructuredELBO
from ..svi.natural import NaturalGradient
from .batches import Batches
from .objective import Objective
from .ranges import Ranges

_TOLERANCE = 1e-3  # nats per observation, between the means of successive windows
_SLOWDOWNS = 3
_STARTING_STEPS = 5
_INDUCING_PACE = 0.25
_MAX_FAILURES = 10


class StochasticStepper:
    """Takes one step at a time: natural gradients for q(u), and Adam for the other parameters.

    The step size is cut whenever the mean loss over a window of steps stops falling, and the third
    cut counts as convergence. It also decays linearly over the last quarter of ``max_steps``.
    """

    kind = "Stochastic"  # as checkpoints name it
    default_steps = 2000

    def __init__(
        self,
        objective: Objective,
        ranges: Ranges,
        batches: Batches | None,
        max_steps: int | None,
        lr: float | None,
    ) -> None:
        self.objective, self.ranges, self.batches = objective, ranges, batches
        # Plain numbers, because a checkpoint cannot hold NumPy's.
        self.max_steps, self.lr = int(max_steps or self.default_steps), float(lr or 0.1)
        self.converged = self.stuck = False
        trained = {id(parameter) for parameter in objective.parameters}
        naturals = [
            NaturalGradient(gp, max_move=None if is_gaussian(gp.likelihood) else 3.0)
            for gp in objective.gps
            if isinstance(gp, VariationalSparseGP)
        ]
        self._naturals = [x for x in naturals if all(id(p) in trained for p in x.parameters())]
        # Under BlackBoxAlpha natural steps overshoot, since the gradient in the covariance
        # understates the curvature in the mean. So a few initialise q(u), and Adam does the rest.
        self._initialisers: list[NaturalGradient] = []
        if getattr(objective.loss, "alpha", 0):
            self._initialisers, self._naturals = self._naturals, []
        natural_ids = {
            id(parameter) for natural in self._naturals for parameter in natural.parameters()
        }
        rest = [parameter for parameter in objective.parameters if id(parameter) not in natural_ids]
        # An inducing input's gradient is far noisier than a hyperparameter's, so it moves slower.
        slow = {id(gp._parameters.get("Xu")) for gp in objective.gps}
        slow.update(id(x) for natural in self._initialisers for x in natural.parameters())
        groups = [
            {"params": [x for x in rest if id(x) not in slow], "share": 1.0},
            {"params": [x for x in rest if id(x) in slow], "share": _INDUCING_PACE},
        ]
        # A short memory lets Adam forget the huge gradients of a poor start.
        self._adam = torch.optim.Adam(groups, self.lr, betas=(0.9, 0.9))
        self._per_epoch = max(objective.ranks.gather(batches.per_epoch if batches else 1))
        epochs = min(max(self._per_epoch, 50), 500) // self._per_epoch
        self._window = epochs * self._per_epoch or 500
        self._pace, self._slowdowns, self._batches_drawn = 1.0, 0, 0

    def step(self, losses: list[float]) -> float | None:
        """Take a step and return the loss before it, or ``None`` if no finite step was found."""
        count = len(losses)
        for _ in range(_MAX_FAILURES):
            loss = self._attempt(count)
            if loss is not None:
                self._slow_down_on_plateau([*losses[-2 * self._window :], loss], count + 1)
                return loss
            self.objective.restore()
            self._pace /= 2
        self.stuck = True
        return None

    def finish(self) -> None:
        """Keep the last update if its loss is finite; then set q(u) to its optimum, if known."""
        objective = self.objective
        with self._batch():
            finite = objective.evaluate() is not None
        if not finite:
            return
        objective.keep()
        for natural in self._naturals:
            gp = natural.model
            if self._is_conjugate(gp) and gp is objective.module and not gp.prior_sites():
                gp.collapse_guide()
        objective.keep()

    def state(self) -> dict[str, Any]:
        schedule = [self._pace, self._slowdowns, self._batches_drawn]
        return {"adam": self._adam.state_dict(), "schedule": schedule}

    def load(self, state: dict[str, Any]) -> None:
        self._adam.load_state_dict(state["adam"])
        self._pace, self._slowdowns, self._batches_drawn = state["schedule"]

    def _is_conjugate(self, gp: VariationalSparseGP | LatentGP) -> bool:
        """Whether the best q(u) has a closed form: the ELBO, Gaussian noise and all the data."""
        noise = gp.noise_parameter()
        return (
            isinstance(self.objective.loss, StructuredELBO)
            and noise is not None
            and noise.dim() <= 1
            and gp.y is not None
            and gp.y.shape == (*gp.latent_shape, gp.num_data)
        )

    def _batch(self) -> AbstractContextManager[None]:
        return nullcontext() if self.batches is None else self.batches.at(self._batches_drawn)

    def _attempt(self, count: int) -> float | None:
        """Evaluate the next batch and update the parameters; ``None`` if either is not finite."""
        per_epoch = self.batches.per_epoch if self.batches else 1
        epochs, position = divmod(self._batches_drawn, per_epoch)
        if position == 0 and epochs.bit_count() == 1 and count >= 16:
            for gp in self.objective.gps:
                if gp.blocks_are_stale():
                    gp.repartition()
        with self._batch():
            for natural in self._initialisers if self._batches_drawn == 0 else ():
                natural.lr = 0.5
                for _ in range(_STARTING_STEPS if natural.model is self.objective.module else 0):
                    natural.step()
            loss = self.objective.evaluate()
        self._batches_drawn += 1
        if loss is None:
            return None
        self.objective.keep()
        pace = self._pace * min(1.0, 4 * (1 - count / self.max_steps) + 0.02)
        # Early steps average the batches seen so far; later ones forget at a steady rate.
        floor = 0.5 if self._per_epoch == 1 else min(max(2 / self._per_epoch, 0.15), 0.3)
        try:
            for natural in self._naturals:
                natural.lr = min(max(1 / (count + 1), floor * pace**0.5), 0.9)
                natural.update()
        except FloatingPointError:
            self.objective.failures += 1
            return None
        # Until q(u) has moved, the other gradients only say that the prior fits badly.
        if count > 0 or not self._naturals:
            for group in self._adam.param_groups:
                group["lr"] = self.lr * pace * group["share"]
            self.ranges.step(self._adam, self.objective.gps)
        return loss

    def _slow_down_on_plateau(self, recent: list[float], count: int) -> None:
        window = self._window
        if count % window == 0 and count >= 2 * window:
            gain = fmean(recent[-2 * window : -window]) - fmean(recent[-window:])
            if gain < _TOLERANCE * self.objective.rows:
                self._pace, self._slowdowns = self._pace * 0.3, self._slowdowns + 1
                self.converged = self._slowdowns >= _SLOWDOWNS
