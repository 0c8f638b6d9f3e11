"""Starts the fit of a large collapsed model with Adam on samples of its blocks.

Far from the optimum, a tenth of the rows point the way about as well as all of them do. L-BFGS
then takes over, since only exact gradients find the end of the long valleys.
"""

import math
from typing import Any

import torch

from ..geometry.partition import Blocks
from ..models.regression import SparseGPRegression
from ..models.with_data import GPWithData
from .lbfgs import LBFGSStepper
from .minimise import assign, copies
from .objective import Objective
from .ranges import Ranges

#: A sample has at least this many rows, and 16 for each inducing point.
_ROWS = 4096
#: The steps of ``fit`` that the warm-up takes, and the most batches in each.
_STEPS = 16
_MOST_BATCHES = 25
_LEARNING_RATE = 0.05
#: An inducing input moves by a fraction of its lengthscale, up to one of this length.
_LONGEST_PACE = 10.0


def can_warm_up(objective: Objective) -> bool:
    """Whether the objective is a bound on so many rows that samples of them can stand in."""
    gp = objective.module
    if not isinstance(gp, SparseGPRegression) or gp.fixed_inputs() is None or gp.ranks.size > 1:
        return False
    bound = gp.resolved_approx.shrinkage is not None and gp.per_point_noise() is None
    rows, sample = gp.count_rows(), _sample_size(gp)
    return bound and rows >= 2.5 * sample and 4 * gp.block_state.of(gp.X).largest <= sample


def _sample_size(gp: GPWithData) -> int:
    with gp.at_centre():
        return max(_ROWS, 16 * len(gp.Xu))


class WarmStepper(LBFGSStepper):
    """Its first steps are each a run of Adam. After every step the model holds the best so far."""

    #: With this many rows a step is dear, and smaller gains do not show in predictions.
    gain_per_row = 5e-4

    def __init__(self, objective: Objective, ranges: Ranges) -> None:
        super().__init__(objective, ranges)
        self._ranges = ranges
        self._adam = torch.optim.Adam(objective.parameters, betas=(0.9, 0.99))
        self._iterate = copies(objective.parameters)
        self._warm_steps = _STEPS

    def step(self, losses: list[float]) -> float:
        objective, count = self.objective, len(losses)
        if count >= self._warm_steps:
            return super().step(losses[self._warm_steps :])
        best = losses[-1] if losses else objective.trial()
        gp = objective.gps[0]
        blocks = gp.block_state
        assign(objective.parameters, self._iterate)
        try:
            finite = self._descend(gp, count)
            self._iterate = copies(objective.parameters)
            if finite and gp.blocks_are_stale():
                gp.repartition()
            loss = objective.trial() if finite else math.inf
            if loss < best:
                objective.keep()
                blocks = gp.block_state
        finally:
            objective.restore()
            gp.block_state = blocks
        trained_already = count == 0 and loss >= best
        if trained_already or not finite:
            self._warm_steps = count + 1
        self.start_from_model()
        return min(loss, best)

    def state(self) -> dict[str, Any]:
        warm = [self._adam.state_dict(), self._iterate, self._warm_steps]
        return {**super().state(), "warm": warm}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._warm_steps = 0
        if "warm" in state:
            adam, self._iterate, self._warm_steps = state["warm"]
            self._adam.load_state_dict(adam)

    def _descend(self, gp: GPWithData, count: int) -> bool:
        """Take Adam through about three epochs. Returns whether all its losses were finite."""
        partition, size = gp.block_state.of(gp.X).to("cpu"), _sample_size(gp)
        blocks, batches = Blocks(partition), min(3 * partition.num_rows // size, _MOST_BATCHES)
        for batch in range(batches):
            order = torch.randperm(partition.num_blocks, device="cpu")
            rows, chosen = blocks.take(order[: size * partition.num_blocks // partition.num_rows])
            with gp.on_rows(rows.to(gp.X.device), chosen.to(gp.X.device)):
                if self.objective.evaluate() is None:
                    return False
            left = 1 - (count + batch / batches) / _STEPS
            self._adam.param_groups[0]["lr"] = _LEARNING_RATE * min(1.0, 2.5 * left + 0.02)
            self._ranges.step(self._adam, [gp], _LONGEST_PACE)
        return True
