"""Prediction averaged over draws of the hyperparameters."""

from collections.abc import Sequence
from typing import NoReturn, cast

import torch
from torch import Tensor, nn

from ..data.inputs import Data, check_count
from .interface import Predictor
from .paths import check_path_memory
from .posterior import Posterior


class MixturePosterior(Predictor):
    """An equal mixture of posteriors, from ``model.posterior(samples=mcmc.get_samples())``.

    Moments, intervals and densities are the mixture's, and each path is from a random component.
    """

    components: Sequence[Posterior]

    def __init__(self, components: Sequence[Posterior]) -> None:
        super().__init__()
        if not components:
            raise ValueError("Expected at least one draw of the hyperparameters, but got none.")
        self.components = cast(Sequence[Posterior], nn.ModuleList(components))

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> nn.Module:
        parts = self.components
        check_count(num_paths, "num_paths")
        check_path_memory(parts[0], num_paths, num_features)
        picks = torch.randint(len(parts), (num_paths,), generator=generator, device="cpu").tolist()
        return _Joined(
            parts[i].sample_paths(1, num_features=num_features, generator=generator) for i in picks
        )

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of one GP, but this is a mixture, whose draws would no longer "
            "be equally likely after new rows. Draw them again, given all the rows."
        )

    def description(self) -> dict[str, object]:
        return {**super().description(), "mixture": True}


class _Joined(nn.ModuleList):
    """Paths from several components, concatenated along the first dimension."""

    def forward(self, Xnew: Data) -> Tensor:
        return torch.cat([paths(Xnew) for paths in self])
