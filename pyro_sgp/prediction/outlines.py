"""Notices when the user's code in a posterior no longer gives the values that it did.

A posterior cannot copy everything that a mean function or a kernel may read. So it keeps an
*outline* of each: its values at the inducing inputs, when the posterior was made.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor, nn

from ..likelihoods.integrators import integrator_of
from ..prior.covariance import Covariance
from ..runtime.devices import device_of, map_tensors, seeded_rng
from ..runtime.holding import HeldFunction, agree, is_user_object
from ..runtime.snapshot import cast

#: By the name of the part: ``"mean_function"``, ``"kernel"`` or ``"likelihood"``.
Outlines = Mapping[str, list[float]]


def outlines_of(gp: Any) -> Outlines:
    """The outline of each part that has the user's code, runs there, and is not random."""
    found = {}
    for name in ("mean_function", "kernel", "likelihood"):
        part = getattr(gp, name)
        if part is not None and (name == "mean_function" or any(_user_code(part))):
            with suppress(Exception), seeded_rng(device_of(gp), 0):
                if agree(values := _values(gp, name), _values(gp, name)):
                    found[name] = values.tolist()
    return found


def changed_part(gp: Any, names: Collection[str]) -> str | None:
    """The first of these parts that no longer gives its outline."""
    for name in filter(gp.outlines.__contains__, names):
        # The code may run in float32, so compare to that precision.
        before = torch.tensor(gp.outlines[name], dtype=torch.float32, device="cpu")
        if not agree(before, _values(gp, name)):
            return name
    return None


def _user_code(part: nn.Module) -> Iterator[bool]:
    """For each submodule and attribute, whether it is the user's code."""
    for module in part.modules():
        yield is_user_object(module)
        for name, x in vars(module).items():
            yield isinstance(x, HeldFunction) or (callable(x) and name.endswith("_fn"))


@torch.no_grad()
def _values(gp: Any, name: str, points: int = 8) -> Tensor:
    """A mean function's values at all inducing inputs, or another part's at a few ``points``."""
    part = getattr(gp, name)
    if isinstance(part, Kernel):
        return Covariance(part).matrix(gp.Xu[:points].double()).flatten()
    if name == "mean_function":
        X = gp.mean_probe()
        return torch.as_tensor(cast(part, X.dtype)(X), device=X.device).double().flatten()
    f, tensors = gp.loc[..., :points].double().tanh(), []
    given = integrator_of(part).distribution(f)
    map_tensors(given, lambda x: tensors.append(x.double().flatten()) or x)  # type: ignore[func-returns-value]
    return torch.cat(tensors)
