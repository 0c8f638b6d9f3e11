"""Prediction averaged over draws of the hyperparameters, from MCMC or an autoguide."""

from collections.abc import Mapping, Sequence
from typing import NoReturn, cast

import torch
from torch import Tensor, nn

from ..data.inputs import Data, as_tensor, check_count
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


def single_draws(
    samples: Mapping[str, Tensor], shapes: Mapping[str, torch.Size]
) -> list[dict[str, Tensor]]:
    """Each draw of the values in ``shapes``, whatever dimensions of chains or padding lead them.

    :param shapes: The shape of one draw of each sample site.
    """
    if not shapes or not samples.keys() >= shapes.keys():
        raise ValueError(
            f"Expected draws of the sites that have priors, {sorted(shapes)}, but got "
            f"{sorted(samples)}."
        )
    columns = {}
    for name, shape in shapes.items():
        value = as_tensor(samples[name], name).detach()
        wanted = [size for size in shape if size > 1]
        given = [size for size in value.shape if size != 1]
        if given[len(given) - len(wanted) :] != wanted:
            raise ValueError(
                f"Expected the draws of {name!r} to end in the shape {tuple(shape)}, but got "
                f"{tuple(value.shape)}."
            )
        columns[name] = value.reshape(-1, *shape)
    counts = {name: len(value) for name, value in columns.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"Expected the same number of draws of each site, but got {counts}.")
    return [dict(zip(columns, draw, strict=True)) for draw in zip(*columns.values(), strict=True)]
