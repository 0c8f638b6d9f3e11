"""The L-BFGS of ``fit`` against torch's and SciPy's: the loss reached per evaluation.

All start from the parameters of ``from_data``, keep 50 past steps, and have their tolerances off.
Ours stops when it has converged. The table holds the least loss per row after so many evaluations.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyro
import torch
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import pyro_sgp as sgp
from pyro_sgp.training.lbfgs import LBFGSStepper
from pyro_sgp.training.objective import Objective
from pyro_sgp.training.ranges import Ranges
from pyro_sgp.training.sample import sample_of

from .common import Record, parser, table
from .datasets import Rows, load


class BudgetSpentError(Exception):
    """Ends an optimiser's run."""


class Counted(Objective):
    """Records the loss at every evaluation, up to a budget."""

    def __init__(self, model: sgp.SparseGPRegression, budget: int) -> None:
        super().__init__(model, sgp.StructuredELBO())
        self.budget = budget
        self.losses: list[float] = []
        self.start()

    def evaluate(self) -> float | None:
        if len(self.losses) == self.budget:
            raise BudgetSpentError
        loss = super().evaluate()
        self.losses.append(np.inf if loss is None else loss)
        return loss

    def finite(self) -> float:
        """The loss, or a large one where it fails, so that a line search can back off."""
        loss = self.evaluate()
        return 1e10 if loss is None else loss


class Unscaled(LBFGSStepper):
    def _rescale(self) -> None:
        pass


class FixedBlocks(LBFGSStepper):
    def _repartition(self) -> bool:
        return False


def stepping(kind: type[LBFGSStepper]) -> Callable[[Counted], None]:
    def run(objective: Counted) -> None:
        ranges, (model,) = Ranges(), objective.gps
        sample = sample_of(model)
        assert sample is not None
        ranges.add(model, sample)
        stepper = kind(objective, ranges)
        losses: list[float] = []
        while not (stepper.converged or stepper.stuck):
            losses.append(stepper.step(losses))

    return run


def with_torch(objective: Counted) -> None:
    torch.optim.LBFGS(
        objective.parameters,
        max_iter=objective.budget,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=50,
        line_search_fn="strong_wolfe",
    ).step(objective.finite)


def with_scipy(objective: Counted) -> None:
    parameters = objective.parameters

    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(x), parameters)
        loss = objective.finite()
        return loss, np.concatenate([np.ravel(p.grad) for p in parameters])  # type: ignore[arg-type]

    start = parameters_to_vector(parameters).detach().numpy()
    options = {"maxcor": 50, "ftol": 0, "gtol": 0}
    minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)


OPTIMISERS = {
    "ours": stepping(LBFGSStepper),
    "ours, no rescaling": stepping(Unscaled),
    "ours, fixed blocks": stepping(FixedBlocks),
    "torch": with_torch,
    "SciPy": with_scipy,
}


def race(data: Rows, optimiser: str, inducing: int, budgets: list[int]) -> Record:
    pyro.clear_param_store()
    objective = Counted(sgp.SparseGPRegression.from_data(data.X, data.y, inducing), max(budgets))
    with suppress(BudgetSpentError):
        OPTIMISERS[optimiser](objective)
    best = {str(count): min(objective.losses[:count]) / len(data.X) for count in budgets}
    return {"optimiser": optimiser, "evaluations": len(objective.losses), **best}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--names", nargs="+", default=["concrete", "energy", "kin40k"])
    options.add_argument("--rows", type=int, default=2000)
    options.add_argument("--inducing", type=int, default=64)
    options.add_argument("--budgets", type=int, nargs="+", default=[25, 50, 100, 200])
    args = options.parse_args()
    records = (
        {"data": name, **race(data, optimiser, args.inducing, args.budgets)}
        for name in args.names
        for data in [load(args.data, name, rows=args.rows).train]
        for optimiser in OPTIMISERS
    )
    table(records, "data", "optimiser", *map(str, args.budgets), "evaluations")


if __name__ == "__main__":
    main()
