"""L-BFGS in rounds, with new blocks between them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..runtime.devices import precise
from .objective import Objective
from .ranges import Ranges

_FIRST_ROUND = 10
_WINDOW = 10
#: Converged once a window of steps gains less than this many nats per observation.
_TOLERANCE = 1e-5
_STEEP = 0.1  # nats per observation, for a unit step


class LBFGSStepper:
    """Takes one L-BFGS iteration at a time, so that ``fit`` can stop or save after any.

    It optimises a flat float64 copy of the parameters, whatever their dtype.
    """

    kind = "QuasiNewton"  # as checkpoints name it
    default_steps = 500

    def __init__(self, objective: Objective, ranges: Ranges) -> None:
        self.objective = objective
        self.converged = self.stuck = False
        parameters = objective.parameters
        paces = (ranges.pace(x) for x in parameters)
        self._units = _flatten(
            torch.ones_like(x) if pace is None else pace
            for x, pace in zip(parameters, paces, strict=True)
        )
        self._flat = (_flatten(parameters) / self._units).requires_grad_()
        self._low, self._high = map(_flatten, zip(*map(ranges.limits, parameters), strict=True))
        # Sums of squared steps, and of squared changes in the gradient, over this round.
        self._secants = self._flat.new_zeros(2, len(self._flat))
        self._seen: list[tuple[Tensor, float, Tensor]] = []
        self._stalls = 0
        self._restart()

    def step(self, losses: list[float]) -> float:
        objective, count = self.objective, len(losses)
        # Rounds double in length, so that late ones keep a long history.
        if (
            count >= _FIRST_ROUND
            and count % _FIRST_ROUND == 0
            and (count // _FIRST_ROUND).bit_count() == 1
        ):
            self._repartition()
            self._rescale()
        before, failures = self._closure(), objective.failures
        start = self._position()
        self._optimiser.step(self._closure)
        after = self._closure()
        if after < before:
            self._stalls = 0
            change = (self._position() - start).square()
            self._secants += change / change.sum(1, keepdim=True).clamp(min=1e-30)
        else:
            # Try steepest descent before concluding that nothing more can be gained.
            self._flat.data.copy_(start[0])
            after, self._stalls = before, self._stalls + 1
            self._restart()
        self._write()
        self._return_to_range()
        objective.keep()
        flat = count >= _WINDOW and losses[-_WINDOW] - after < _TOLERANCE * objective.rows
        if flat or self._stalls > 1:
            if objective.failures > failures and self._stalls:
                self.stuck = True
            elif self._repartition():
                after = self._closure()
            else:
                self.converged = True
        return after

    @property
    def steep(self) -> bool:
        """Whether the gradient is far from zero, so that stopping here is no convergence."""
        self._closure()
        return bool(self._position()[1].abs().max() > _STEEP * self.objective.rows)

    def finish(self) -> None:
        """Nothing is left to do: every step ends at its best point."""

    def state(self) -> dict[str, Any]:
        own = {
            "flat": self._flat.detach(),
            "units": self._units,
            "secants": self._secants,
            "stalls": self._stalls,
        }
        return {"optimiser": self._optimiser.state_dict(), **own}

    def load(self, state: dict[str, Any]) -> None:
        self._optimiser.load_state_dict(state["optimiser"])
        self._flat.data.copy_(state["flat"])
        self._secants.copy_(state["secants"])
        self._units, self._stalls = state["units"].to(self._flat), state["stalls"]

    def _restart(self) -> None:
        self._optimiser = torch.optim.LBFGS(
            [self._flat],
            max_iter=1,
            max_eval=26,
            tolerance_grad=0,
            tolerance_change=1e-12,
            history_size=50,
            line_search_fn="strong_wolfe",
        )

    def _return_to_range(self) -> None:
        """Move a point that lies beyond a limit back onto it, which leaves its loss as it is."""
        value = self._flat.detach() * self._units
        inside = value.clamp(self._low, self._high)
        if ((value - inside).abs() > 1e-9).any():
            seen = next(entry for entry in self._seen if torch.equal(entry[0], self._flat))
            self._flat.data.copy_((inside / self._units).where(inside != value, self._flat))
            self._seen = [(self._flat.detach().clone(), *seen[1:])]
            self._restart()

    def _position(self) -> Tensor:
        assert self._flat.grad is not None
        return torch.stack([self._flat.detach(), self._flat.grad])

    def _rescale(self) -> None:
        """Change units so that parameters have like curvatures, as the last round measured them.

        An inducing input touches far fewer data than a hyperparameter does, and L-BFGS is slow to
        learn that by itself. The rows of a matrix share their units, which steadies the estimate.
        """
        shapes, factors = [x.shape for x in self.objective.parameters], []
        for shape, sums in zip(
            shapes, self._secants.split([x.numel() for x in shapes], 1), strict=True
        ):
            sums = sums.reshape(2, *shape)
            steps, changes = sums.mean(1, keepdim=True) if len(shape) > 1 else sums
            factors.append(
                (steps / changes).pow(0.25).nan_to_num(1.0).clamp(0.2, 5).expand(shape).flatten()
            )
        factor = torch.cat(factors)
        self._flat.data.div_(factor)
        self._units *= factor
        self._secants.zero_()
        self._seen = []
        self._restart()

    def _repartition(self) -> bool:
        """Try blocks for the current lengthscales, and keep them if the objective prefers them."""
        stale = [gp for gp in self.objective.gps if gp.blocks_are_stale()]
        if not stale:
            return False
        before, seen, old = self._closure(), self._seen, [gp.block_state for gp in stale]
        for gp in stale:
            gp.repartition()
        self._seen = []
        self._write()
        after = self.objective.evaluate()
        if after is None or after >= before:
            for gp, blocking in zip(stale, old, strict=True):
                gp.block_state = blocking
            self._seen = seen
            return False
        self._remember(after)
        self._stalls = 0
        self._restart()
        return before - after > _TOLERANCE * self.objective.rows

    @torch.no_grad()
    def _write(self) -> None:
        parameters = self.objective.parameters
        inside = (self._flat * self._units).clamp(self._low, self._high)
        values = inside.split([x.numel() for x in parameters])
        for parameter, value in zip(parameters, values, strict=True):
            parameter.copy_(value.view_as(parameter))

    def _remember(self, loss: float) -> None:
        grads: list[Any] = [x.grad for x in self.objective.parameters]
        grad, value = _flatten(grads), self._flat.detach() * self._units
        # At a limit, the loss is flat in the direction that leads out of the range.
        grad[((value <= self._low) & (grad > 0)) | ((value >= self._high) & (grad < 0))] = 0
        self._seen = [*self._seen[-3:], (self._flat.detach().clone(), loss, grad * self._units)]

    def _closure(self) -> float:
        """Torch evaluates again where its line search has just ended, so recent points are kept."""
        if not any(torch.equal(point, self._flat) for point, *_ in self._seen):
            self._write()
            loss = self.objective.evaluate()
            if loss is None:
                if not self._seen:
                    raise FloatingPointError(
                        "The loss or its gradient is not finite at the starting parameters."
                    )
                # A high plateau makes the line search back off.
                worst = max(value for _, value, _ in self._seen)
                self._flat.grad = torch.zeros_like(self._flat)
                return worst + abs(worst) + 1
            self._remember(loss)
        _, loss, grad = next(entry for entry in self._seen if torch.equal(entry[0], self._flat))
        self._flat.grad = grad.clone()
        return loss


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([precise(x.detach()).flatten() for x in tensors])
