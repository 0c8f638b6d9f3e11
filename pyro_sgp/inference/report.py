"""The result of ``infer`` in words."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from statistics import median

import torch
from pyro.contrib.gp.kernels import Isotropy
from torch import Tensor

from ..marginal.fields import Field, GPField
from ..models.latent import LatentGP
from ..models.summary import Summary
from ..prior.parameters import parts_on_inputs
from .sampling import LEAST_EFFECTIVE, STANDS_OUT, Draws, most_k

_MOST_ENTRIES = 20
#: Even a GP that the data rule out gains about 1, as it shrinks only to what they can resolve.
_LEAST_INFORMATION = 0.05
_MOST_MISSED = 0.1
_MOST_R_HAT, _MOST_DIVERGING = 1.05, 0.02


def weights_fail(draws: Draws) -> bool:
    return draws.pareto_k is not None and (
        draws.pareto_k >= most_k(draws.proposed) or _too_few(draws)
    )


def _too_few(draws: Draws) -> bool:
    return draws.effective_size < min(LEAST_EFFECTIVE, len(draws.state_of) / 4)


def _tail(draws: Draws) -> str:
    """What was measured of the largest importance weights."""
    if not (count := draws.proposed):
        return "with nothing left to sample"
    if math.isnan(draws.pareto_k or 0):
        return f"no tail to fit in {count} weights under {STANDS_OUT} × their mean"
    return f"Pareto k {draws.pareto_k:.2f} (the limit for {count} weights is {most_k(count):.2f})"


def doubt(draws: Draws) -> str | None:
    """Why the draws cannot be trusted, and what to do; or ``None`` if they can."""
    failed = sum(not draws.states[i].converged for i in draws.state_of.tolist()) / len(
        draws.state_of
    )
    for name in draws.states[0].probes:
        if 0 < median(x.probes[name].information for x in draws.states) < _LEAST_INFORMATION:
            return (
                f"The GP {name!r} is far too small to show in these data, so it has learned "
                "nothing. Give LatentGP.from_data the size that f should have, as scale=, or "
                "standardise the targets."
            )
    for name, size in draws.unexpected_sizes:
        return (
            f"The GP {name!r} varies by about {size:.2g}, far from what its priors expect, which "
            f"distorts its lengthscales. Give LatentGP.from_data scale={size:.1g}, or standardise "
            "the targets."
        )
    if draws.missed > _MOST_MISSED:
        return (
            f"The posterior has a second mode, at other lengthscales, with about "
            f"{draws.missed:.0%} of its mass. The draws are from the first. Use a GP for each "
            "scale, or a prior that says which you mean."
        )
    if weights_fail(draws):
        return (
            f"The posterior is too far from normal for importance sampling ({_tail(draws)}; "
            f'{draws.effective_size:.0f} effective draws). Use method="nuts".'
        )
    if draws.long_tail:
        return (
            "The posterior has a long tail that few draws have reached, so some standard "
            "deviations may be too small. Raise num_samples fivefold, or tighten vague priors."
        )
    diverging = torch.zeros(1) if draws.diverging is None else draws.diverging.double()
    if draws.r_hat is not None and (
        _too_few(draws) or draws.r_hat > _MOST_R_HAT or diverging.mean() > _MOST_DIVERGING
    ):
        return (
            f"NUTS has not explored the posterior well (split R-hat {draws.r_hat:.2f}, "
            f"{draws.effective_size:.0f} effective draws, {int(diverging.sum())} divergences). "
            "Raise num_samples, tighten vague priors, or remove parameters that the data cannot "
            "tell apart."
        )
    if failed > 0.1:
        return (
            f"The integral over f did not converge at {failed:.0%} of the draws. Check the result "
            "against NUTS on pyro_sgp.noncentered(model)."
        )
    return None


def describe(
    samples: Mapping[str, Tensor],
    params: Mapping[str, Tensor],
    fields: Mapping[str, Field],
    draws: Draws,
    alpha: float,
) -> Summary:
    rows: list[tuple[str, ...]] = [("", "mean", "s.d.", "5%", "95%")]
    lengths = dict(
        x for f in fields.values() if isinstance(f, GPField) for x in _lengthscales(f.gp)
    )
    for name, values in samples.items():
        rows += _site_rows(name, values, lengths)
    for name, value in params.items():
        if value.numel() > _MOST_ENTRIES:
            rows.append((f"{name} ({value.numel():,} values, optimised)",))
            continue
        each = zip(_labels(name, value.shape), value.flatten().tolist(), strict=True)
        rows += [(f"{label} (optimised)", f"{x:.4g}") for label, x in each]
    pad = max(len(row[0]) for row in rows)
    lines = [f"{row[0]:{pad}}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows]
    if draws.pareto_k is not None:
        method = f"Laplace with importance sampling, {_tail(draws)}"
    else:
        assert draws.diverging is not None
        method = f"NUTS, split R-hat {draws.r_hat:.2f}, {int(draws.diverging.sum())} divergences"
    lines += [
        "",
        f"Method: {method}; {len(draws.state_of):,} draws, {draws.effective_size:.0f} effective",
    ]
    how = {0: "the variational bound", 1: "EP"}.get(alpha, f"Power EP with α = {alpha:g}")  # type: ignore[call-overload]
    lines += [f"Integrated out by {how}: {name}, {_size(own)}" for name, own in fields.items()]
    lines.append(f"Log evidence: {draws.log_evidence:.2f}")
    lines += [] if (problem := doubt(draws)) is None else [f"Warning: {problem}"]
    return Summary("\n".join(line.rstrip() for line in lines))


def _size(own: Field) -> str:
    if not isinstance(own, GPField):
        return f"{(count := own.shape.numel()):,} effect{'s' * (count > 1)}"
    rows = f"{len(own.X):,} {'distinct ' * own.resolution.merges_ties}rows"
    if (size := own.resolution.blocks.block_size) >= len(own.X):
        return f"the exact GP at {rows}"
    return f"a GP at {rows} with {len(own.resolution.Xu)} inducing points and blocks of {size}"


def _labels(name: str, shape: torch.Size) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in product(*map(range, shape))]


def _lengthscales(gp: LatentGP) -> Iterator[tuple[str, dict[str, float]]]:
    """Each such site, with a label for each entry and the spread of the input that is its unit."""
    if gp.scaling.x_scale is None:
        return
    units, inputs = gp.scaling.x_scale.flatten().tolist(), gp.scaling.input_names()
    parts = [x for x in parts_on_inputs(gp.kernel) if isinstance(x, Isotropy)]
    for path, part in gp.kernel.named_modules():
        if part in parts:
            title = f"{gp.name} {path}".strip()
            each = {f"{title}: lengthscale in {inputs[i]}": units[i] for i in part.active_dims}
            yield ".".join(filter(None, [gp.name, "kernel", path, "lengthscale"])), each


def _site_rows(
    name: str, values: Tensor, lengths: Mapping[str, Mapping[str, float]]
) -> Iterator[tuple[str, ...]]:
    flat = values.reshape(len(values), -1).double()
    if flat.size(1) > _MOST_ENTRIES:
        yield (f"{name} ({flat.size(1):,} values)",)
        return
    labels = _labels(name, values.shape[1:])
    if name in lengths and len(lengths[name]) == flat.size(1):
        labels, flat = list(lengths[name]), flat * flat.new_tensor([*lengths[name].values()])
    ends = flat.quantile(flat.new_tensor([0.05, 0.95]), 0)
    table = torch.cat([flat.mean(0)[None], flat.std(0, correction=0)[None], ends])
    for label, numbers in zip(labels, table.mT.tolist(), strict=True):
        yield label, *(f"{x:.4g}" for x in numbers)
