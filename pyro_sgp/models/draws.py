"""Splits the samples of MCMC, ``Predictive`` or an autoguide into single draws."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..data.inputs import as_tensor


def single_draws(
    samples: Mapping[str, Tensor], shapes: Mapping[str, torch.Size]
) -> list[dict[str, Tensor]]:
    """Each draw of the values in ``shapes``, whatever dimensions of chains or padding lead them.

    :param shapes: The shape of one draw of each statement.
    """
    if not shapes or not samples.keys() >= shapes.keys():
        raise ValueError(
            f"Expected draws of the sites that have priors, {sorted(shapes)}, but got "
            f"{sorted(samples)}."
        )
    columns = {}
    for name, shape in shapes.items():
        value = as_tensor(samples[name], name).detach()
        own = [size for size in shape if size > 1]
        found = [size for size in value.shape if size != 1]
        if found[len(found) - len(own) :] != own:
            raise ValueError(
                f"Expected the draws of {name!r} to end in the shape {tuple(shape)}, but got "
                f"{tuple(value.shape)}."
            )
        columns[name] = value.reshape(-1, *shape)
    counts = {name: len(value) for name, value in columns.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"Expected the same number of draws of each site, but got {counts}.")
    return [dict(zip(columns, draw, strict=True)) for draw in zip(*columns.values(), strict=True)]
