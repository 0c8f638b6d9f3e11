"""The result of ``infer`` in words."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import torch
from pyro.contrib.gp.kernels import Isotropy
from torch import Tensor

from ..marginal.fields import Field, GPField
from ..models.latent import LatentGP
from ..models.summary import Summary
from ..prior.parameters import parts_on_inputs
from .sampling import Outcome

_MOST_ENTRIES = 20


def describe(
    samples: Mapping[str, Tensor],
    params: Mapping[str, Tensor],
    fields: Mapping[str, Field],
    count: int,
    outcome: Outcome,
    how: str,
    reasons: Mapping[str, str],
    doubts: Sequence[str],
) -> Summary:
    """:param how: By what the fields are integrated out, and ``reasons`` why others are not."""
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
    lines += [
        "",
        f"Method: {outcome.details}; {count:,} draws, {outcome.effective_size:.0f} effective",
    ]
    verb = "Integrated out" if outcome.method == "laplace" else "Drawn in coordinates whitened"
    lines += [f"{verb} by {how}: {name}, {_size(own)}" for name, own in fields.items()]
    lines += [f"Sampled: {name}, since {reason}" for name, reason in reasons.items()]
    error = f" ± {outcome.evidence_error:.2f}" if outcome.evidence_error else ""
    lines += [
        f"Log evidence: {outcome.log_evidence:.2f}{error}",
        *(f"Warning: {x}" for x in doubts),
    ]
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
