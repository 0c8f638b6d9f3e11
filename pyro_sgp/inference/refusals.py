"""Says why a model has no posterior that ``infer`` can find, and what to do."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..runtime.sites import elementwise_log_prob
from ..svi.traces import is_data
from ..tracing.reruns import BlackBox, Habits
from .marginal.fields import entrywise
from .new_rows import arrays_in
from .target import Target

#: Quadrature reaches about this many prior standard deviations of f.
_REACH = 8.0
#: In standard deviations of a prior.
_FAR_OUT = 4.0


def refuse_outer_products(target: Target) -> None:
    """A column of data under a row of parameters would be scored in all pairs, with no error."""
    for name, statement in target.statements(target.start).items():
        if not statement["is_observed"] or not isinstance(statement["fn"], Distribution):
            continue
        fn, value = entrywise(statement["fn"]), torch.as_tensor(statement["value"])
        ours, theirs = tuple(fn.batch_shape), value.shape[: value.dim() - len(fn.event_shape)]
        rows = theirs.numel()
        if rows > 1 and {ours, theirs} == {(rows,), (rows, 1)}:
            raise ValueError(
                f"The site {name!r} has data of shape {tuple(theirs)} and parameters of shape "
                f"{ours}, which would pair each row with every other. Flatten the column."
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


def refuse_unbounded(target: Target, vector: Tensor) -> None:
    """Once a search has left the priors far behind, look whether a term grows with f for ever."""
    if not ((vector - target.start).abs() > _FAR_OUT * target.prior_spread).any():
        return
    for name, terms in _terms_at(target, (1e3, 1e4, -1e3, -1e4)).items():
        if ((terms[1::2] > 5 * terms[::2]) & (terms[::2] > 1) & terms[1::2].isfinite()).any():
            raise ValueError(
                f"The likelihood is unbounded: the site {name!r} grows without end as f does, and "
                "an ever rougher GP lets nothing else hold it back. For a point process, count the "
                "events in cells, and give the counts a Poisson distribution."
            )


def _underflowing_site(target: Target) -> str | None:
    with suppress(ValueError):
        found = target.statements(target.start).values()
        if all(elementwise_log_prob(x).isfinite().all() for x in found if is_data(x)):
            terms = _terms_at(target, (-_REACH, _REACH))
            return next((name for name, x in terms.items() if not x.isfinite().all()), None)
    return None


def _terms_at(target: Target, sides: Sequence[float]) -> dict[str, Tensor]:
    """Of each observation, with the fields so many prior standard deviations out; if it has any."""
    with suppress(ValueError):
        first = target.first_run(target.start)[1]
        centre = [own.mean for own in first.fields.values()]
        far = [
            torch.stack([x.mean + side * x.spread for side in sides]) for x in first.fields.values()
        ]
        terms = BlackBox(target.model, first, Habits())(far, centre) if centre else {}
        return {name: x for name, x in terms.items() if name in first.observed}
    return {}


def _has_nan(value: object) -> bool:
    return any(x.dtype.kind == "f" and np.isnan(x).any() for _, x in arrays_in(value))
