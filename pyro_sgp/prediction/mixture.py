"""Prediction averaged over draws of the hyperparameters."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from ..data.inputs import Data, check_count
from ..likelihoods.integrators import is_gaussian
from .intervals import mixture_interval, tail_of
from .paths import check_path_memory
from .posterior import Moments, Posterior, intervals_by_sampling


class MixturePosterior(nn.Module):
    """An equal mixture of posteriors, from ``model.posterior(samples=mcmc.get_samples())``."""

    components: Any  #: an ``nn.ModuleList`` of posteriors

    def __init__(self, components: Sequence[Posterior]) -> None:
        super().__init__()
        if not components:
            raise ValueError("Expected at least one draw of the hyperparameters, but got none.")
        self.components = nn.ModuleList(components)

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> Moments:
        """The mixture's mean and variance; see :meth:`Posterior.forward`."""
        locs, total = [], torch.zeros(())
        for component in self.components:
            loc, var = component(Xnew, full_cov, noiseless, noise=noise)
            locs.append(loc)
            total = total + var
        stacked = torch.stack(locs, -1)
        mean = stacked.mean(-1)
        spread = stacked - mean[..., None]
        between = spread @ spread.mT if full_cov else spread.square().sum(-1)
        return mean, (total + between) / len(locs)

    def predict(self, Xnew: Data) -> Any:
        """The mean of y, or for a classifier the most probable label. Shape ``(..., n)``."""
        if self.components[0].is_classifier:
            return self.components[0].scaling.restore_labels(self.class_probs(Xnew).argmax(-1))
        return torch.stack([part.predict(Xnew) for part in self.components]).mean(0)

    def class_probs(self, Xnew: Data) -> Tensor:
        """The probability of each class, shape ``(..., n, classes)``."""
        return torch.stack([part.class_probs(Xnew) for part in self.components]).mean(0)

    def interval(
        self, Xnew: Data, level: float = 0.95, noiseless: bool = False, *, noise: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mixture's central interval; see :meth:`Posterior.interval`."""
        tail, first = tail_of(level), self.components[0]
        if not (noiseless or is_gaussian(first.likelihood)):
            return intervals_by_sampling(self.components, first.read_inputs(Xnew), noise, tail)
        each = [part(Xnew, noiseless=noiseless, noise=noise) for part in self.components]
        locs, variances = map(torch.stack, zip(*each, strict=True))
        return mixture_interval(locs, variances, tail)

    def log_predictive(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> Tensor:
        """``log (1/S) Σ_s p(ynew_n | data, θ_s)`` over the S draws, shape ``(..., n)``."""
        each = [part.log_predictive(Xnew, ynew, noise=noise) for part in self.components]
        return torch.stack(each).logsumexp(0) - math.log(len(each))

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> nn.Module:
        """Function draws, each from a random component; see :meth:`Posterior.sample_paths`."""
        parts = self.components
        check_count(num_paths, "num_paths")
        check_path_memory(parts[0], num_paths, num_features)
        picks = torch.randint(len(parts), (num_paths,), generator=generator, device="cpu").tolist()
        return _Joined(
            parts[i].sample_paths(1, num_features=num_features, generator=generator) for i in picks
        )

    def save(self, path: str | PathLike) -> None:
        """See :meth:`Posterior.save`."""
        from .storage import save_posterior

        save_posterior(self, path)


class _Joined(nn.ModuleList):
    """Paths from several components, concatenated along the first dimension."""

    def forward(self, Xnew: Data) -> Tensor:
        return torch.cat([paths(Xnew) for paths in self])
