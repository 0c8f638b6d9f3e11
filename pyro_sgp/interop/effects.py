"""Draws how a prediction moves with each column."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..likelihoods.integrators import is_gaussian
from ..models.outputs import IndependentGPs
from ..models.with_data import GPWithData
from ..prediction.influence import column_influences
from ..prediction.observations import integrator_for
from ..prediction.posterior import Posterior
from .plotting import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_INFLUENCE, _MOST_PANELS, _MOST_LEVELS, _POINTS, _DRAWS = 0.1, 12, 24, 200, 1000


@torch.no_grad()
def plot_effects(model: GPWithData) -> "Figure":
    """Draw the prediction against each column that matters, most influential first::

        figure = sgp.plot_effects(sgp.autofit(X, y))

    The other columns stay at those of a typical training row. Each panel shows the expected y, or
    for labels the probability, with a 95% band. All is in the units of the data. Needs Matplotlib.
    """
    if not isinstance(model, GPWithData):
        hint = ' Pass one output, as model["name"] or model[0].' * isinstance(model, IndependentGPs)
        raise TypeError(f"Expected a fitted model, but got {type(model).__name__}.{hint}")
    posterior: Posterior = model.posterior()
    X = model.full_data()[0].detach()
    X = X[:: len(X) // 20_000 + 1].reshape(-1, X[0].numel())
    shares = column_influences(posterior, X.view(-1, *posterior.like.shape[1:]))
    least = _LEAST_INFLUENCE * max(shares.values())
    columns = [column for column, share in shares.items() if share >= least][:_MOST_PANELS]
    x = posterior.standardise(X.view(-1, *posterior.like.shape[1:])).view_as(X)
    typical = X[(x - x.median(0).values).abs().sum(1).argmin()]
    across = min(len(columns), 3)
    down = -(-len(columns) // across)
    figure = pyplot().figure(figsize=(3.6 * across, 2.8 * down), layout="constrained")
    for index, column in enumerate(columns):
        ax = figure.add_subplot(down, across, index + 1, sharey=next(iter(figure.axes), None))
        _panel(ax, posterior, X, typical, column)
    return figure


def _panel(ax: "Axes", posterior: Posterior, X: Tensor, typical: Tensor, column: int) -> None:
    scaling, width = posterior.scaling, X.size(1)
    own, span = scaling.types(width)[column], slice(*scaling.spans(width)[column])
    if own.levels is None:
        low, high = (0.0, own.turn) if own.turn else map(float, X[:, span.start].aminmax())
        values = torch.linspace(low, high, _POINTS, dtype=torch.float64, device=X.device)
        encoded = torch.stack(own.expanded(values), 1)
    else:  # The most frequent.
        codes = X[:, span.start].long() if own.kind == "id" else X[:, span].argmax(1)
        values = codes.bincount().argsort(descending=True, stable=True)[:_MOST_LEVELS].sort().values
        every = torch.eye(own.width, device=X.device)
        encoded = values[:, None] if own.kind == "id" else every[values]
    rows = typical.double().repeat(len(values), 1)
    rows[:, span] = encoded
    curves = _curves(posterior, rows.view(-1, *posterior.like.shape[1:]))
    for mean, lower, upper in curves.cpu().unbind(1):
        if own.levels is None:
            (line,) = ax.plot(values.cpu(), mean)
            ax.fill_between(values.cpu(), lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        else:
            names = [own.levels[code] or "(gap)" for code in values.tolist()]
            ax.errorbar(names, mean, (torch.stack([lower, upper]) - mean).abs(), fmt="o")
    if own.kind == "time":
        ax.xaxis.axis_date()
    if own.kind == "time" or len(own.levels or ()) > 4:
        ax.tick_params("x", labelrotation=60)
    ax.set_xlabel(scaling.titles(width)[column] + " (days)" * (own.kind == "duration"))


def _curves(posterior: Posterior, X: Tensor) -> Tensor:
    """The middle and the ends of the band, shape ``(3, curves, n)``."""
    if is_gaussian(posterior.likelihood) or integrator_for(posterior, 1, None).location_scale:
        ends = posterior.interval(X, noiseless=True)
        return torch.stack([posterior(X)[0], *ends]).view(3, -1, len(X))
    integrator, (loc, var) = integrator_for(posterior, len(X), None), posterior.latent_marginals(X)
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(_DRAWS, *loc.shape[:-1], 1, generator=generator, device="cpu").to(loc)
    given = integrator.distribution(loc + var.sqrt() * z)
    draws = given.probs.mT if isinstance(given, torch.distributions.Categorical) else given.mean
    ends_of_draws = draws.quantile(draws.new_tensor([0.025, 0.975]), 0)
    return torch.cat([draws.mean(0)[None], ends_of_draws]).reshape(3, -1, len(X))
