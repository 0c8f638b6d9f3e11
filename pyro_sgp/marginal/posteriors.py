"""The posterior of one GP at one value of the hyperparameters, given a draw of the fields."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..models.detail import local_posterior
from ..numerics.row_sites import Sites
from ..prediction.local import LocalPosterior
from .draws import by_entry, predictors_of
from .fields import GPField
from .integral import Part

#: A site that predicts has at least this share of the prior's precision.
_LEAST_PRECISION = 1e-6


def is_one_posterior(part: Part) -> bool:
    """Whether :func:`posteriors_given` gives the same for every draw."""
    least, most = part.q.sites.precision.aminmax()
    return len(part.prior.layout.slots) == 1 and bool(least > -_LEAST_PRECISION * most)


@torch.no_grad()
def posteriors_given(
    part: Part, index: int, draw: Mapping[str, Tensor]
) -> Iterator[LocalPosterior]:
    """A GP's posterior under EP's sites, given a draw of all that shares them; and then given that
    draw reflected in the mean.

    A local posterior needs positive precisions. So a site that has none, as an outlier's, is also
    given a noisy observation of the draw, which leaves the mixture over draws as it was.

    :param draw: Of each field, by its name, shape ``(C, n)``.
    """
    (prior, q), layout = part, part.prior.layout
    fields, sides = [prior.fields[slot.field] for slot in layout.slots], q.loc.new_tensor([1, -1])
    drawn = q.loc + (predictors_of(prior, draw)[..., None] - q.loc) * sides
    slots = {
        j: mean + (draw[fields[j].name].flatten()[layout.slots[j].entries, None] - mean) * sides
        for j, mean in prior.split(q.loc, q.v_loc, random=False).items()
    }
    slopes, precisions, shifts = q.sites.shift - q.sites.precision @ drawn, {}, {}
    for position, members in enumerate(layout.members.values()):
        for j in set(members) & slots.keys():
            weight = prior.weights[j][:, None] if j in prior.weights else 1.0
            precisions[j] = weight**2 * q.sites.precision[:, position, position, None]
            shifts[j] = weight * slopes[:, position] + precisions[j] * slots[j]
    own, f = prior.fields[index], by_entry(prior, index, slots)
    assert isinstance(own, GPField)
    (precision,), shift = (by_entry(prior, index, x, add=True) for x in (precisions, shifts))
    lacking = (_LEAST_PRECISION / own.spread**2 - precision).relu()
    seen = lacking * f + lacking.sqrt() * torch.randn_like(lacking) * sides[:, None, None]
    for x in shift + seen:
        yield posterior_from(own, Sites(precision + lacking, x))


def posterior_from(own: GPField, sites: Sites) -> LocalPosterior:
    """:param sites: Flat, of shape ``(C, n)``."""
    own, one = own.frozen(), sites.shift.new_ones(())
    mean, X = own.to_model(own.mean), own.X
    parts = own.gp.scaling, own.partition(), Standard(), one, own.dtype
    problem = GaussianRegression(
        own.inducing, X, mean, mean, one, *parts, mean_function=own.mean_function
    )
    return local_posterior(problem, None, Sites(*map(own.to_model, sites)), None)
