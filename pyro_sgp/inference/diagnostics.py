"""Finds what is wrong with a model, and says what to do about it.

The functions that raise are for models that have no posterior which ``infer`` can find. Those that
return a warning are for posteriors that are probably not what the user meant.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..numerics.row_sites import Improper
from ..runtime.sites import elementwise_log_prob
from ..svi.traces import is_data
from ..tracing.reruns import ModelDensity, TracedStructure
from .draws import Draws
from .gaussians import GaussianApproximation
from .marginal.fields import GPField, entrywise
from .marginal.stacks import take
from .new_rows import arrays_in
from .proposals import Gaussian
from .target import Target

#: The precision that data add to a GP's v, in all, below which it has learned nothing. Even a GP
#: that the data rule out gains about 1, as it shrinks only to what they can resolve.
_MIN_INFORMATION = 0.05
#: At this factor on ``scale``, a GP's variance lies four standard deviations out in its prior.
_MAX_SCALE_MISMATCH = 33.0


class InferenceWarning(UserWarning):
    """``infer`` cannot vouch for its draws."""


def refuse_outer_products(target: Target) -> None:
    """Raise on a column of data under a row of parameters, which Pyro scores in all pairs."""
    for name, site in target.sample_sites(target.start).items():
        if not site["is_observed"] or not isinstance(site["fn"], Distribution):
            continue
        fn, value = entrywise(site["fn"]), torch.as_tensor(site["value"])
        batch, data = tuple(fn.batch_shape), value.shape[: value.dim() - len(fn.event_shape)]
        rows = data.numel()
        if rows > 1 and {batch, data} == {(rows,), (rows, 1)}:
            raise ValueError(
                f"The site {name!r} has data of shape {tuple(data)} and parameters of shape "
                f"{batch}, which would pair each row with every other. Flatten the column."
            )


def not_finite(what: str, target: Target, arguments: Mapping[str, object]) -> ValueError:
    """The error for a log density, or a gradient, that is not finite where the search starts."""
    gaps = [name for name, value in arguments.items() if _has_nan(value)]
    if site := _underflowing_site(target):
        advice = (
            f"The site {site!r} is finite near the mean of f, but underflows or overflows further "
            "out. Compute it on the log scale, as torch.special.log_ndtr does for a normal's cdf."
        )
    elif gaps:
        advice = f"Its {gaps[0]} holds NaN: drop those rows, or fill them in and mask them."
    else:
        advice = (
            "Check that the data are finite and lie in the support of their distributions, and "
            "standardise large covariates. If torch.where hides a NaN, its gradient still has it. "
            "If the support depends on a sampled value, centre its prior where the data can occur."
        )
    return ValueError(f"The model's {what} is not finite at the priors' centres. {advice}")


def refuse_unbounded(target: Target, theta: Tensor) -> None:
    """Raise if a term grows with f for ever. It looks only once θ is far out in its prior."""
    if not ((theta - target.start).abs() > 4 * target.prior_std).any():
        return
    for name, terms in _terms_at(target, (1e3, 1e4, -1e3, -1e4)).items():
        if ((terms[1::2] > 5 * terms[::2]) & (terms[::2] > 1) & terms[1::2].isfinite()).any():
            raise ValueError(
                f"The likelihood is unbounded: the site {name!r} grows without end as f does, and "
                "an ever rougher GP lets nothing else hold it back. For a point process, count the "
                "events in cells, and give the counts a Poisson distribution."
            )


def refuse_improper(approx: GaussianApproximation, mode: Gaussian) -> None:
    """With a flat prior, raise if the density does not fall off along some axis of the mode."""
    target = approx.target
    if not any(site.flat_prior for site in target.sampled_sites.values()):
        return
    lowest = approx.energy(mode.loc)
    for axis in (*mode.root.mT, *-mode.root.mT):
        if approx.energy(mode.loc + 100 * axis) - lowest < math.log(100):
            raise ValueError(
                f"The posterior seems to be improper: it does not fall off along the site "
                f"{target.names[axis.abs().argmax()]!r}, which the data do not pin down. Give it a "
                "proper prior."
            )


def tiny_gp_warning(approx: GaussianApproximation, draws: Draws) -> str | None:
    """Warn if the data add hardly any precision to some GP's v, at any of three values of θ."""
    if (q := approx.attempt(draws.thetas[:: len(draws.thetas) // 3 + 1])[1]) is None:
        return None
    for prior, root in zip(approx.priors(take(q.runs, slice(1))), q.roots, strict=True):
        for index, field in prior.fields.items():
            if isinstance(field, GPField) and root.tril is not None:
                information = (root.tril[:, prior.spans[index]].square().sum(2) - 1).sum(1).max()
                if 1e-13 < information < _MIN_INFORMATION:
                    return (
                        f"The GP {field.name!r} is far too small to show in these data, so it has "
                        "learned nothing. Give LatentGP.from_data the size that f should have, as "
                        "scale=, or standardise the targets."
                    )
    return None


def wrong_scale_warning(draws: Draws) -> str | None:
    """Warn if the data clearly show a GP's size, and its default priors rule that out."""
    for name, (field, f, *_) in draws.fields.items():
        if isinstance(field, GPField) and (scale := field.gp.expected_scale):
            f = f[:: len(f) // 32 + 1]
            f = f - f.mean(-1, keepdim=True)
            size = f.mean(0).square().mean().sqrt().item()
            error = f.var(0, correction=0).mean().sqrt().item()
            if size > 3 * error > 0 and max(size / scale, scale / size) > _MAX_SCALE_MISMATCH:
                return (
                    f"The GP {name!r} varies by about {size:.2g}, far from what its priors expect, "
                    f"which distorts its lengthscales. Build it with scale={size:.1g}, "
                    "or standardise the targets."
                )
    return None


def two_peaks_warning(target: Target, theta: Tensor) -> str | None:
    """Warn if some row's likelihood has two peaks in a GP, both within reach of its prior.

    The field may then take either over part of its range, and our samplers do not cross between.
    Peaks count if they are within 2 nats of the top, with a valley of 3 nats between them.
    """
    point = None if target.marginal.traced.coupled else target.attempt(theta)
    if point is None or point.integral is None:
        return None
    grid = torch.linspace(-3, 3, 49).to(theta)
    layouts = target.marginal.priors(target.model, point.first)
    for (prior, evaluate), (_, q) in zip(layouts, point.integral.fits, strict=True):
        for position, field in enumerate(prior.carrier_fields):
            if not isinstance(field, GPField):
                continue
            values = q.loc[..., 0].repeat(len(grid), 1, 1)
            values[..., position] = prior.mean[:, position, 0] + field.spread * grid[:, None]
            with suppress(Improper):
                density = evaluate(values, q.loc[..., 0], 0 * grid)[0].nan_to_num(-math.inf)
                left, right = density.cummax(1).values, density.flip(1).cummax(1).values.flip(1)
                lower_peak, top = left.minimum(right), density.amax(1, keepdim=True)
                if ((lower_peak > top - 2) & (density < lower_peak - 3)).any():
                    return (
                        f"The likelihood of some rows has two peaks in the GP {field.name!r}, as "
                        "for its square. Its posterior may have modes that no draw has reached. "
                        "Pass it through a monotone function, such as exp or softplus."
                    )
    return None


def _underflowing_site(target: Target) -> str | None:
    """An observed site that is finite at the prior mean of f, but not in its tails."""
    with suppress(ValueError):
        sites = target.sample_sites(target.start).values()
        if all(elementwise_log_prob(x).isfinite().all() for x in sites if is_data(x)):
            terms = _terms_at(target, (-8.0, 8.0))  # Quadrature reaches about this far.
            return next((name for name, x in terms.items() if not x.isfinite().all()), None)
    return None


def _terms_at(target: Target, sides: Sequence[float]) -> dict[str, Tensor]:
    """The terms of each observed site, at these numbers of prior standard deviations of f."""
    with suppress(ValueError):
        first = target.first_run(target.start)
        centre = [x.mean for x in first.fields.values()]
        far = [
            torch.stack([x.mean + side * x.spread for side in sides]) for x in first.fields.values()
        ]
        terms = ModelDensity(target.model, first, TracedStructure())(far, centre) if centre else {}
        return {name: x for name, x in terms.items() if name in first.observed}
    return {}


def _has_nan(value: object) -> bool:
    return any(x.dtype.kind == "f" and np.isnan(x).any() for _, x in arrays_in(value))
