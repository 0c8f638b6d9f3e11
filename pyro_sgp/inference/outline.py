"""Some values of a model at one draw, by which other code or other data are noticed."""

from collections.abc import Mapping

from torch import Tensor

from ..marginal.fields import GPField
from ..runtime.holding import agree, held
from ..runtime.randomness import own_random_state
from ..runtime.sites import elementwise_log_prob
from .predictive import Predictive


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
