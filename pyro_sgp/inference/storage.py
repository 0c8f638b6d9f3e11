"""The file of a result: its draws, and what ``infer`` chose for the model that gave them.

Some values of a model at one draw, by which other code or other data are noticed.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..approximations import BlockDiagonal
from ..runtime.devices import own_random_state
from ..runtime.holding import agree, held
from ..runtime.sites import elementwise_log_prob
from .draws import Draws
from .ep import RowSites
from .gaussians import Gaussians, JointSite
from .marginal.draws import FieldDraws
from .marginal.fields import Field, GPField, Resolution
from .predictive import Predictive
from .target import ASIDE, Target

INFERENCE_VERSION = 5


class Mismatch(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"The result was saved for another model or other data: they differ at {name!r}. Pass "
            "the same model, with its GPs built the same way, and the arguments that infer had."
        )


def describe(target: Target, draws: Draws) -> dict[str, Any]:
    """Tensors and plain values. Use it inside :meth:`Target.isolated`."""
    model, marginal = target.model, target.marginal
    return {
        "sites": {name: list(x.start.shape) for name, x in target.coordinates.items()},
        "standard": [name for name, x in target.coordinates.items() if x.standard],
        "unmasked": sorted(model.unmasked),
        "widened": dict(model.widened),
        "effects": dict(marginal.effects),
        "coupled": marginal.habits.coupled,
        "alpha": marginal.alpha,
        "tolerance": marginal.tolerance,
        "reasons": dict(target.reasons),
        "parameters": dict(target.parameters),
        "vectors": draws.vectors,
        "copies": draws.copies,
        "latent": draws.latent,
        "fields": {
            name: {"f": f, "v": v, "blocks": blocks, **_sparse_prior(own)}
            for name, (own, f, v, blocks) in draws.fields.items()
        },
    }


def _sparse_prior(own: Field) -> dict[str, object]:
    if not isinstance(own, GPField):
        return {}
    Xu, blocks, merges_ties, per_region = own.resolution
    found: dict[str, object] = {"exact": own.exact, "picked": own.picked}
    if f"{own.name}.Xu" in own.gp.prior_statements():  # They are among the draws.
        return found
    return found | {"resolution": [Xu, blocks.block_size, merges_ties, per_region]}


def restore(target: Target, saved: Mapping[str, Any]) -> tuple[Gaussians, Draws]:
    """Undo :func:`describe` for a new target. Use it inside :meth:`Target.isolated`."""
    target.model.unmasked, target.model.widened = frozenset(saved["unmasked"]), saved["widened"]
    gps, marginal = target.survey().fields, target.marginal
    shapes = {name: list(x.start.shape) for name, x in target.coordinates.items()}
    _compare(saved["sites"], shapes)
    _compare(dict.fromkeys(saved["fields"].keys() - saved["effects"].keys()), dict.fromkeys(gps))
    # The vector has the sites in the saved order.
    target.coordinates = {name: target.coordinates[name] for name in saved["sites"]}
    for name in saved["standard"]:
        target.coordinates[name] = target.coordinates[name].standardised()
    marginal.integrate_too(saved["effects"], saved["coupled"])
    marginal.alpha, marginal.tolerance = saved["alpha"], saved["tolerance"]
    target.reasons, resolutions = saved["reasons"], {}
    for name, own in gps.items():
        if isinstance(own, GPField) and "resolution" in saved["fields"][name]:
            (Xu, size, *rest), blocks = saved["fields"][name]["resolution"], own.resolution.blocks
            _compare({name: Xu.shape[1:]}, {name: own.resolution.Xu.shape[1:]})
            blocks = blocks if blocks.block_size == size else BlockDiagonal(size)
            resolutions[name] = Resolution(Xu, blocks, *rest)
    marginal.use(resolutions)
    if lacking := target.set_parameters(saved["parameters"]):
        raise Mismatch(lacking)
    fields = {}
    for name, own in target.first_run(saved["vectors"][0])[1].fields.items():
        part = saved["fields"][name]
        _compare({name: part["f"].shape[1:]}, {name: own.shape})
        if isinstance(own, GPField):
            own = replace(own, exact=part["exact"], picked=part["picked"])
        fields[name] = FieldDraws(own.frozen(), part["f"], part["v"], part["blocks"])
    draws = Draws(saved["vectors"], saved["copies"], saved["latent"], fields)
    return (JointSite if saved["coupled"] else RowSites)(target), draws


def learn_structure(gaussians: Gaussians, draws: Draws) -> None:
    """Find again what a file does not hold: which rows each term reads, and how the model runs."""
    target = gaussians.target
    target.examine(torch.cat([target.start[None] + ASIDE, draws.vectors[[0, -1]]]))
    gaussians.learn_to_stack()


def on_device(content: Any, device: torch.device | str) -> Any:
    """A copy that holds no gradients, and none of a larger tensor that it is a view of."""
    return tree_map_only(Tensor, lambda x: x.detach().to(device, copy=True), content)


def _compare(saved: Mapping[str, object], found: Mapping[str, object]) -> None:
    for name in {**saved, **found}:
        if name not in saved or name not in found or saved[name] != found[name]:
            raise Mismatch(name)


def outline(predictive: Predictive, seed: int) -> dict[str, Tensor]:
    """The GPs' inputs and priors, and each site's value and score. Files hold these."""
    target, vector, found = predictive.target, predictive.draws.vectors[0], dict[str, Tensor]()
    with own_random_state(target.model.device, seed):
        for own in target.first_run(vector)[1].fields.values():
            parts = (own.X, *own.outline()) if isinstance(own, GPField) else (own.loc, own.scale)
            found |= {f"{own.name} {i}": x for i, x in enumerate(parts)}
        statements = predictive.first()
        if kernels := predictive.draws.latent.keys() - statements.keys():
            every = target.statements(vector)
            statements |= {name: every[name] for name in sorted(kernels)}
        for part in ("value", "score"):
            for name, x in statements.items():
                found[f"{name} {part}"] = x[part] if part == "value" else elementwise_log_prob(x)
    return held(found)


def first_difference(before: Mapping[str, Tensor], now: Mapping[str, Tensor]) -> str | None:
    """The name of a GP or a site at which two outlines differ."""
    for key in {**before, **now}:
        if not (key in before and key in now and agree(before[key], now[key])):
            return key.rpartition(" ")[0]
    return None
