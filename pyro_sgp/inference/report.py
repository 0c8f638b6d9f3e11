"""The table and the notes of ``Inference.summary``."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import torch
from pyro.contrib.gp.kernels import Isotropy
from torch import Tensor

from ..models.latent import LatentGP
from ..models.summary import Summary
from ..prior.bym2 import BYM2
from ..prior.parameters import parts_on_inputs
from ..prior.separable import AR1, Separable
from .marginal.draws import FieldDraws
from .marginal.fields import GPField
from .sampling import Outcome

#: A site with more entries than this gets one line, without its values.
_MAX_ENTRIES = 20
#: From the draws of a site, ``(draws, entries)``, to the draws of what is shown, by its label.
Conversion = Callable[[Tensor], dict[str, Tensor]]


def describe(
    samples: Mapping[str, Tensor],
    params: Mapping[str, Tensor],
    fields: Mapping[str, FieldDraws],
    count: int,
    outcome: Outcome,
    how: str,
    reasons: Mapping[str, str],
    warnings: Sequence[str],
) -> Summary:
    """The summary of ``count`` draws.

    :param how: The name of the approximation that integrates the fields out.
    :param reasons: Why other sample sites are not integrated out.
    """
    rows: list[tuple[str, ...]] = [("", "mean", "s.d.", "5%", "95%")]
    gps = [x.field.gp for x in fields.values() if isinstance(x.field, GPField)]
    conversions = dict(x for gp in gps for x in _in_plain_units(gp))
    for name, values in samples.items():
        rows += _site_rows(name, values, conversions.get(name))
    for name, value in params.items():
        if value.numel() > _MAX_ENTRIES:
            rows.append((f"{name} ({value.numel():,} values, optimised)",))
            continue
        each = _site_rows(name, value[None], conversions.get(name))
        rows += [(f"{label} (optimised)", mean) for label, mean, *_ in each]
    pad = max(len(row[0]) for row in rows)
    lines = [f"{row[0]:{pad}}" + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows]
    lines += [
        "",
        f"Method: {outcome.details}; {count:,} draws, {outcome.effective_size:.0f} effective",
    ]
    verb = "Integrated out" if outcome.method == "laplace" else "Drawn in coordinates whitened"
    lines += [f"{verb} by {how}: {name}, {_size(x)}" for name, x in fields.items()]
    lines += [f"Sampled: {name}, since {reason}" for name, reason in reasons.items()]
    error = f" ± {outcome.evidence_error:.2f}" if outcome.evidence_error else ""
    lines += [
        f"Log evidence: {outcome.log_evidence:.2f}{error}",
        *(f"Warning: {x}" for x in warnings),
    ]
    return Summary("\n".join(line.rstrip() for line in lines))


def _size(draws: FieldDraws) -> str:
    field, *_, blocks = draws
    if not isinstance(field, GPField):
        return f"{(count := field.shape.numel()):,} effect{'s' * (count > 1)}"
    rows = f"{len(field.X):,} {'distinct ' * field.resolution.merges_ties}rows"
    if not field.is_approximate:
        return f"the exact GP at {rows}"
    size = field.resolution.blocks.block_size if blocks is None else blocks[0].bincount().max()
    return f"a GP at {rows} with {len(field.Xu)} inducing points and blocks of {size}"


def _labels(name: str, shape: torch.Size) -> list[str]:
    return [f"{name}{list(index)}" if index else name for index in product(*map(range, shape))]


def _in_plain_units(gp: LatentGP) -> Iterator[tuple[str, Conversion]]:
    """The sites of a GP that are better shown otherwise: lengthscales in their inputs' units, the
    correlation over one step in time, and the s.d. of a field on a graph.
    """
    if gp.scaling.x_scale is None:
        return
    units, inputs, whole = gp.scaling.x_scale.flatten(), gp.scaling.input_names(), gp.whole_kernel
    columns = whole.active_dims if isinstance(whole, Separable) else range(len(inputs))

    def lengths(title: str, dims: list[int], x: Tensor) -> dict[str, Tensor]:
        if x.size(1) == len(dims):
            pairs = zip(dims, x.mT, strict=True)
            return {f"{title}: lengthscale in {inputs[i]}": units[i] * x for i, x in pairs}
        alike = len(units[dims].unique()) == x.size(1) == 1
        return {f"{title}: lengthscale": units[dims[0]] * x[:, 0]} if alike else {}

    def in_time(time: AR1, x: Tensor) -> dict[str, Tensor]:
        (column,) = time.active_dims
        days = " days" * (gp.scaling.input_kinds()[column] != "number")
        step = f"{time.step * units[column]:.4g}{days} in {inputs[column]}"
        correlation = {
            f"{gp.name}: correlation over a step of {step}": (-time.step / x[:, 0]).exp()
        }
        return lengths(gp.name, [column], x) | correlation

    for path, part in gp.kernel.named_modules():
        site = ".".join(filter(None, [gp.name, "kernel", path]))
        if isinstance(part, Isotropy) and part in parts_on_inputs(gp.kernel):
            dims = [columns[i] for i in part.active_dims]
            yield f"{site}.lengthscale", partial(lengths, f"{gp.name} {path}".strip(), dims)
        if isinstance(part, BYM2):
            yield f"{site}.variance", lambda x: {f"{gp.name}: s.d.": x[:, 0].sqrt()}
    if isinstance(whole, Separable) and whole.time is not None:
        yield f"{gp.name}.time.lengthscale", partial(in_time, whole.time)


def _site_rows(name: str, values: Tensor, convert: Conversion | None) -> Iterator[tuple[str, ...]]:
    flat = values.reshape(len(values), -1).double()
    if flat.size(1) > _MAX_ENTRIES:
        yield (f"{name} ({flat.size(1):,} values)",)
        return
    shown = convert(flat) if convert else {}
    shown = shown or dict(zip(_labels(name, values.shape[1:]), flat.mT, strict=True))
    for label, x in shown.items():
        numbers = x.mean(), x.std(correction=0), *x.quantile(x.new_tensor([0.05, 0.95]))
        yield label, *(f"{number.item():.4g}" for number in numbers)
