"""The file from which ``fit`` resumes."""

import copy
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from ..data.fingerprints import data_signature, same_signature
from ..migrations import thaw_inducing_inputs
from ..models.with_data import GPWithData
from ..runtime import files
from ..runtime.devices import random_state, set_random_state
from .lbfgs import LBFGSStepper
from .objective import Objective
from .stochastic import StochasticStepper

CHECKPOINT_VERSION = 5
Stepper = LBFGSStepper | StochasticStepper


def check_path(path: str | PathLike | None, resume: bool) -> None:
    """Refuse a checkpoint path that cannot be written, or whose file would be overwritten."""
    if path is None:
        if resume:
            raise ValueError("resume=True needs the path of a checkpoint.")
        return
    files.check_folder(path)
    if Path(path).exists() and not resume:
        raise FileExistsError(f"{path} exists. Pass resume=True to carry on from it, or delete it.")


class Checkpoint:
    """Saves and restores one run of ``fit``. Without a path it does nothing."""

    def __init__(self, path: str | PathLike | None, objective: Objective) -> None:
        self.path, self.objective = path, objective
        self._saved = None
        self._marked: dict[str, Any] | None = None
        if path is not None and Path(path).exists():
            self._saved = files.read(path, "checkpoint", CHECKPOINT_VERSION)
        state = {} if self._saved is None else self._saved["model"]
        self._data = [
            signature
            for name, gp in objective.module.named_modules()
            if path is not None and isinstance(gp, GPWithData)
            for signature in data_signature(gp.inputs_as_saved(state, name and f"{name}."), gp.y)
        ]

    @property
    def resumes(self) -> bool:
        return self._saved is not None

    def load_model(self) -> None:
        """Check that the data are the same, and restore the model's state dict.

        Call it before planning batches, which depend on the restored blocks.
        """
        if self._saved is None:
            return
        objective, state = self.objective, self._saved["model"]
        same = same_signature(self._saved.get("data", self._data), self._data)
        if not objective.ranks.gather(same)[0]:
            raise ValueError(
                f"{self.path} was written for other data. Delete it or choose another path; to "
                "start from its parameters, resume on its own data and then call set_data."
            )
        for prefix, part in objective.module.named_modules():
            if isinstance(part, GPWithData) and part.ranks.rank > 0:
                # Rank 0 saved the noise of its own shard.
                noise = part.per_point_noise()
                state.update({name: x for name, x in part.named_parameters(prefix) if x is noise})
        objective.module.load_state_dict(state)
        thaw_inducing_inputs(self._saved, objective.module)

    @torch.no_grad()
    def load_run(self, stepper: Stepper) -> list[float]:
        """Restore the optimiser, outside parameters and random state. Returns the losses so far."""
        saved, objective = self._saved, self.objective
        if saved is None:
            return []
        outside = saved.get("outside", objective.outside)
        if saved["optimiser"] != stepper.kind or set(outside) != set(objective.outside):
            raise ValueError(f"{self.path} was written for another kind of model or loss.")
        for name, parameter in objective.outside.items():
            parameter.copy_(outside[name])
        objective.keep()
        stepper.load(saved["state"])
        stepper.converged = saved["converged"]
        set_random_state(objective.device, saved["random"])
        return saved["losses"]

    def mark(self, stepper: Stepper, losses: list[float]) -> None:
        """Copy the state of the run after a finished step, for :meth:`save` to write."""
        objective = self.objective
        if self.path is None or objective.ranks.rank > 0:
            return
        content = {
            "model": objective.module.state_dict(),
            "outside": {name: x.detach() for name, x in objective.outside.items()},
            "optimiser": stepper.kind,
            "state": stepper.state(),
            "converged": stepper.converged,
            "random": random_state(objective.device),
        }
        self._marked = {**copy.deepcopy(content), "data": self._data, "losses": list(losses)}

    def save(self) -> None:
        """Write the state of the last :meth:`mark`, so that Ctrl-C never saves half a step."""
        if self.path is not None and self._marked is not None:
            files.write(self.path, "checkpoint", CHECKPOINT_VERSION, self._marked)
