"""Drives ``torch.optim.LBFGS`` one iteration at a time, for ``fit``.

The search direction and the line search are torch's. Per evaluation, one plain call of torch's
L-BFGS or SciPy's L-BFGS-B does about as well (``python -m benchmarks.optimisers``). This driver is
here for what such a call lacks:

- Exact resuming from a checkpoint after any iteration. SciPy's ``minimize`` takes no saved state.
- Limits on the parameters, and backing off from a loss that is not finite. Torch has neither.
- Regrouping the rows into blocks as the lengthscales move, and rescaling the parameters.
  docs/training.md gives the gains.
"""

from typing import Any

import torch
from torch import Tensor

from .minimise import assign, flatten
from .objective import Objective
from .ranges import Ranges

#: The steps in the first round, and in the window over which convergence is judged.
_WINDOW = 10
#: A gradient above this many nats per observation is far from zero.
_STEEP = 0.1


class LBFGSStepper:
    """Takes one L-BFGS iteration at a time, so that ``fit`` can stop or save after any.

    It optimises one float64 vector, the parameters divided by ``_scales``. The iterations come in
    rounds, which end after 10, 20, 40, ... steps. Between rounds it tries new blocks, updates the
    scales, and clears the L-BFGS history.
    """

    kind = "QuasiNewton"  # as checkpoints name it
    default_steps = 500
    #: Converged once a window of steps gains fewer nats for each observation than this.
    gain_per_row = 1e-5

    def __init__(self, objective: Objective, ranges: Ranges) -> None:
        self.objective = objective
        self.converged = self.stuck = False
        self.tolerance = self.gain_per_row * objective.rows
        self._scales, self._low, self._high = ranges.flat(objective.parameters)
        self._flat = (flatten(objective.parameters) / self._scales).requires_grad_()
        # Sums over this round of the squared steps and changes in the gradient, each of norm 1.
        self._secants = self._flat.new_zeros(2, len(self._flat))
        # The last few (point, loss, gradient).
        self._evaluated: list[tuple[Tensor, float, Tensor]] = []
        self._stalls = 0
        self._restart()

    def step(self, losses: list[float]) -> float:
        """Take one iteration, given the ``losses`` so far, and return the loss after it."""
        objective, count = self.objective, len(losses)
        # Rounds double in length, so that late ones keep a long history.
        if count % _WINDOW == 0 and (count // _WINDOW).bit_count() == 1:
            self._repartition()
            self._rescale()
        before, failures = self._closure(), objective.failures
        start = self._point_and_gradient()
        self._optimiser.step(self._closure)
        after = self._closure()
        if after < before:
            self._stalls = 0
            change = (self._point_and_gradient() - start).square()
            self._secants += change / change.sum(1, keepdim=True).clamp(min=1e-30)
        else:
            # Try steepest descent before concluding that nothing more can be gained.
            self._flat.data.copy_(start[0])
            after, self._stalls = before, self._stalls + 1
            self._restart()
        self._copy_to_model()
        self._return_to_range()
        objective.keep()
        plateau = count >= _WINDOW and losses[-_WINDOW] - after < self.tolerance
        if plateau or self._stalls > 1:
            if objective.failures > failures and self._stalls:
                self.stuck = True
            else:
                self.converged = not self._repartition()
                after = self._closure()
        return after

    @property
    def steep(self) -> bool:
        """Whether the gradient is far from zero, so that stopping here is no convergence."""
        self._closure()
        return bool(self._point_and_gradient()[1].abs().max() > _STEEP * self.objective.rows)

    def start_from_model(self) -> None:
        """Go on from the model's parameters, which something else has moved."""
        self._flat.data.copy_(flatten(self.objective.parameters) / self._scales)
        self._evaluated = []

    def finish(self) -> None:
        """Nothing is left to do: every step ends at its best point."""

    def state(self) -> dict[str, Any]:
        return {
            "optimiser": self._optimiser.state_dict(),
            "flat": self._flat.detach(),
            "units": self._scales,
            "secants": self._secants,
            "stalls": self._stalls,
        }

    def load(self, state: dict[str, Any]) -> None:
        self._optimiser.load_state_dict(state["optimiser"])
        self._flat.data.copy_(state["flat"])
        self._secants.copy_(state.get("secants", 0.0))  # Some checkpoints have none.
        self._scales, self._stalls = state["units"].to(self._flat), state["stalls"]

    def _restart(self) -> None:
        """Clear the history, so that the next step is one of steepest descent."""
        self._optimiser = torch.optim.LBFGS(
            [self._flat],
            max_iter=1,
            max_eval=26,  # One evaluation, and 25 trials of the line search.
            tolerance_grad=0,
            tolerance_change=1e-12,
            history_size=50,
            line_search_fn="strong_wolfe",
        )

    def _return_to_range(self) -> None:
        """Move a point that lies beyond a limit back onto it, which leaves its loss as it is."""
        value = self._flat.detach() * self._scales
        inside = value.clamp(self._low, self._high)
        if ((value - inside).abs() > 1e-9).any():
            _, loss, grad = self._cached()[0]
            self._flat.data.copy_((inside / self._scales).where(inside != value, self._flat))
            self._evaluated = [(self._flat.detach().clone(), loss, grad)]
            self._restart()

    def _point_and_gradient(self) -> Tensor:
        assert self._flat.grad is not None
        return torch.stack([self._flat.detach(), self._flat.grad])

    def _rescale(self) -> None:
        """Rescale so that all parameters have similar curvature.

        Each scale is multiplied by ``(Σ step² / Σ Δgradient²)^¼`` over the last round, within
        [0.2, 5]. An inducing input affects far fewer rows than a hyperparameter does, and L-BFGS is
        slow to learn that. A matrix has one scale for each column, which steadies the estimate.
        """
        parameters, factors = self.objective.parameters, []
        secants = self._secants.split([x.numel() for x in parameters], 1)
        for parameter, sums in zip(parameters, secants, strict=True):
            sums = sums.reshape(2, *parameter.shape)
            steps, changes = sums.mean(1, keepdim=True) if parameter.dim() > 1 else sums
            change = (steps / changes).pow(0.25).nan_to_num(1.0).clamp(0.2, 5)
            factors.append(change.expand_as(parameter))
        factor = flatten(factors)
        self._flat.data.div_(factor)
        self._scales *= factor
        self._secants.zero_()
        self._evaluated = []
        self._restart()

    def _repartition(self) -> bool:
        """Try blocks for the current lengthscales, and keep them if they lower the loss.

        :returns: Whether the loss fell by more than the tolerance for convergence.
        """
        stale = [gp for gp in self.objective.gps if gp.blocks_are_stale()]
        if not stale:
            return False
        before, evaluated, old = self._closure(), self._evaluated, [gp.block_state for gp in stale]
        for gp in stale:
            gp.repartition()
        self._evaluated = []
        after = self._evaluate()
        if after is None or after >= before:
            for gp, blocking in zip(stale, old, strict=True):
                gp.block_state = blocking
            self._evaluated = evaluated
            return False
        self._stalls = 0
        self._restart()
        return before - after > self.tolerance

    def _copy_to_model(self) -> None:
        inside = (self._flat.detach() * self._scales).clamp(self._low, self._high)
        assign(self.objective.parameters, inside)

    def _evaluate(self) -> float | None:
        """The loss at the current point, cached with its gradient; ``None`` if it fails."""
        self._copy_to_model()
        if (loss := self.objective.evaluate()) is None:
            return None
        point = self._flat.detach().clone()
        grad = flatten(x.grad for x in self.objective.parameters if x.grad is not None)
        # At a limit, the loss is flat in the direction that leads out of the range.
        value = point * self._scales
        grad[((value <= self._low) & (grad > 0)) | ((value >= self._high) & (grad < 0))] = 0
        self._evaluated = [*self._evaluated[-3:], (point, loss, grad * self._scales)]
        return loss

    def _cached(self) -> list[tuple[Tensor, float, Tensor]]:
        """The evaluations at the current point."""
        return [entry for entry in self._evaluated if torch.equal(entry[0], self._flat)]

    def _closure(self) -> float:
        """The loss at the current point, with its gradient left in ``grad``.

        Torch starts each iteration by evaluating where the last one ended, so recent points are
        cached. Otherwise single iterations would cost about twice the evaluations.
        """
        if not self._cached() and self._evaluate() is None:
            if not self._evaluated:
                raise FloatingPointError(
                    "The loss or its gradient is not finite at the starting parameters."
                )
            # A high, flat loss makes the line search back off.
            worst = max(value for _, value, _ in self._evaluated)
            self._flat.grad = torch.zeros_like(self._flat)
            return worst + abs(worst) + 1
        _, loss, grad = self._cached()[0]
        self._flat.grad = grad.clone()
        return loss
