"""The file of a result, and the fingerprint by which a changed model is noticed.

A file holds the draws, and the choices that ``infer`` made for the model. It holds no code, so
loading runs the user's model again, and compares its values at one draw with the stored ones.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..approximations import BlockDiagonal
from ..runtime.devices import seeded_rng
from ..runtime.holding import agree, held
from ..runtime.sites import elementwise_log_prob
from .coupled import JointSite
from .draws import Draws
from .ep import RowSites
from .gaussians import GaussianApproximation
from .marginal.draws import FieldDraws
from .marginal.fields import Field, GPField, Resolution
from .predictive import Predictive
from .target import Target

INFERENCE_VERSION = 5
#: The keys under which a file has the fields of an ``Outcome``, in their order.
OUTCOME_KEYS = (
    *("method", "details", "effective_size", "log_evidence", "evidence_error"),
    *("num_chains", "r_hat", "diverging", "doubt", "predicts"),
)


class Mismatch(ValueError):
    """The model that was given differs from the saved one at this sample site or GP."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"The result was saved for another model or other data: they differ at {name!r}. Pass "
            "the same model, with its GPs built the same way, and the arguments that infer had."
        )


def describe(target: Target, draws: Draws) -> dict[str, Any]:
    """The choices and the draws, as plain values. Use it inside :meth:`Target.isolated`."""
    model, marginal = target.model, target.marginal
    return {
        "sites": {name: list(x.start.shape) for name, x in target.latent_sites.items()},
        "standard": [name for name, x in target.latent_sites.items() if x.noncentred],
        "unmasked": sorted(model.unmasked),
        "widened": dict(model.widened),
        "effects": dict(marginal.effects),
        "coupled": marginal.traced.coupled,
        "alpha": marginal.alpha,
        "tolerance": marginal.tolerance,
        "reasons": dict(target.reasons),
        "parameters": dict(target.parameters),
        "vectors": draws.thetas,
        "copies": draws.counts,
        "latent": draws.latent,
        "fields": {
            name: {"f": f, "v": v, "blocks": blocks, **_sparse_prior(field)}
            for name, (field, f, v, blocks) in draws.fields.items()
        },
    }


def _sparse_prior(field: Field) -> dict[str, object]:
    if not isinstance(field, GPField):
        return {}
    Xu, blocks, merges_ties, per_region = field.resolution
    values: dict[str, object] = {"exact": field.exact, "picked": field.picked}
    if f"{field.name}.Xu" in field.gp.prior_sites():  # They are among the draws.
        return values
    return values | {"resolution": [Xu, blocks.block_size, merges_ties, per_region]}


def restore(target: Target, saved: Mapping[str, Any]) -> tuple[GaussianApproximation, Draws]:
    """Undo :func:`describe` for a new target. Use it inside :meth:`Target.isolated`."""
    target.model.unmasked, target.model.widened = frozenset(saved["unmasked"]), saved["widened"]
    gps, marginal = target.find_latent_sites().fields, target.marginal
    shapes = {name: list(x.start.shape) for name, x in target.latent_sites.items()}
    _compare(saved["sites"], shapes)
    _compare(dict.fromkeys(saved["fields"].keys() - saved["effects"].keys()), dict.fromkeys(gps))
    # θ has the sites in the saved order.
    target.latent_sites = {name: target.latent_sites[name] for name in saved["sites"]}
    for name in saved["standard"]:
        target.latent_sites[name] = target.latent_sites[name].as_noncentred()
    marginal.set_effects(saved["effects"], saved["coupled"])
    marginal.alpha, marginal.tolerance = saved["alpha"], saved["tolerance"]
    target.reasons, resolutions = saved["reasons"], {}
    for name, field in gps.items():
        if isinstance(field, GPField) and "resolution" in saved["fields"][name]:
            (Xu, size, *rest), blocks = saved["fields"][name]["resolution"], field.resolution.blocks
            _compare({name: Xu.shape[1:]}, {name: field.resolution.Xu.shape[1:]})
            blocks = blocks if blocks.block_size == size else BlockDiagonal(size)
            resolutions[name] = Resolution(Xu, blocks, *rest)
    marginal.set_resolutions(resolutions)
    if lacking := target.set_parameters(saved["parameters"]):
        raise Mismatch(lacking)
    fields = {}
    for name, field in target.first_run(saved["vectors"][0]).fields.items():
        part = saved["fields"][name]
        _compare({name: part["f"].shape[1:]}, {name: field.shape})
        if isinstance(field, GPField):
            field = replace(field, exact=part["exact"], picked=part["picked"])
        fields[name] = FieldDraws(field.frozen(), part["f"], part["v"], part["blocks"])
    draws = Draws(saved["vectors"], saved["copies"], saved["latent"], fields)
    return (JointSite if saved["coupled"] else RowSites)(target), draws


def on_device(content: Any, device: torch.device | str) -> Any:
    """A copy that holds no gradients, and none of a larger tensor that it is a view of."""
    return tree_map_only(Tensor, lambda x: x.detach().to(device, copy=True), content)


def _compare(saved: Mapping[str, object], values: Mapping[str, object]) -> None:
    for name in {**saved, **values}:
        if name not in saved or name not in values or saved[name] != values[name]:
            raise Mismatch(name)


def fingerprint(predictive: Predictive, seed: int) -> dict[str, Tensor]:
    """The fields' inputs and priors, and each sample site's value and score, at the first draw."""
    target, theta, values = predictive.target, predictive.draws.thetas[0], dict[str, Tensor]()
    with seeded_rng(target.model.device, seed):
        for field in target.first_run(theta).fields.values():
            parts = (
                (field.X, *field.fingerprint())
                if isinstance(field, GPField)
                else (field.loc, field.scale)
            )
            values |= {f"{field.name} {i}": x for i, x in enumerate(parts)}
        trace = predictive.first_trace()
        if kernels := predictive.draws.latent.keys() - trace.keys():
            every = target.sample_sites(theta)
            trace |= {name: every[name] for name in sorted(kernels)}
        for part in ("value", "score"):
            for name, x in trace.items():
                values[f"{name} {part}"] = x[part] if part == "value" else elementwise_log_prob(x)
    return held(values)


def first_difference(before: Mapping[str, Tensor], now: Mapping[str, Tensor]) -> str | None:
    """The name of a GP or a site at which two fingerprints differ."""
    for key in {**before, **now}:
        if not (key in before and key in now and agree(before[key], now[key])):
            return key.rpartition(" ")[0]
    return None
