"""Integrates out the ``LatentGP`` statements of a trace, where the model allows it."""

from functools import partial

from pyro.distributions import Delta
from torch import Tensor

from ..guide.distributions import ConditionalNormal, InducingNormal
from ..guide.protocol import EXACT, PLAN, USAGE
from ..guide.sites import (
    stacked_marginals,
    tilted,
)
from ..numerics import quadrature
from ..runtime.autograd import when_trained
from ..runtime.devices import has_values
from .batch_sites import BatchSites
from .likelihood import CannotIntegrate, RowLikelihood
from .traces import Run, batch_shape, check_shape, same_weight


def integrate_latent_gps(run: Run) -> tuple[set[str], dict[str, Tensor]]:
    """Return the statements that take the loss's α, and the likelihood's terms by name.

    A GP stays sampled if the guide has used its draw, as for a hidden layer of a deep GP.
    """
    usages = {name: statement["infer"].get(USAGE) for name, statement in run.guide.items()}
    free = [name for name, usage in usages.items() if usage is not None and not usage.used]
    if not free:
        return set(), {}
    try:
        return _integrate(run, free)
    except CannotIntegrate as reason:
        if run.alpha:
            raise ValueError(
                f"BlackBoxAlpha cannot treat this model: {reason}. Use StructuredELBO."
            ) from reason
        run.notices.warn(
            "sampling",
            f"StructuredELBO is sampling f, because {reason}. The estimate is unbiased, for a "
            "prior whose residual f − E[f|u] is independent between blocks.",
        )
        return set(), {}


def _integrate(run: Run, names: list[str]) -> tuple[set[str], dict[str, Tensor]]:
    model, guide, alpha = run.model, run.guide, run.alpha
    for name in names:
        q, p = guide[name]["fn"], model.get(name, {}).get("fn")
        if not isinstance(q, ConditionalNormal) or q.batch_shape:
            raise CannotIntegrate(f"a plate makes a batch of the GP {name!r}")
        if not isinstance(p, ConditionalNormal) or not q.process.matches(p.process):
            raise CannotIntegrate(
                f"model and guide evaluate {name!r} at different inputs or parameters"
            )
    for name, statement in model.items():
        if not statement["is_observed"] and name not in guide:
            raise CannotIntegrate(f"the guide has no site {name!r}")
    rows = guide[names[-1]]["value"].size(-1)
    kept = [name for name in names if guide[name]["value"].size(-1) == rows]
    if alpha and kept != names:
        raise CannotIntegrate("its GPs have different numbers of points")

    order = list(model)
    candidates = [
        name
        for name in order[min(map(order.index, kept)) :]
        if not isinstance(model[name]["fn"], InducingNormal | ConditionalNormal)
        and not model[name]["infer"].keys() & {"_deterministic", EXACT}
    ]
    likelihood = RowLikelihood(run, kept, candidates)
    if not likelihood.rows:
        return set(), {}
    for name in likelihood.rows:
        _check_likelihood(run, name, kept)
    alike = all(same_weight(model[name], model[kept[0]]) for name in kept)
    if alpha and not alike:
        raise CannotIntegrate("its GPs are scaled differently")

    scale = model[kept[0]]["scale"]
    structures = [guide[name]["fn"].structure for name in kept]
    plans = [guide[name]["infer"].get(PLAN) if alike else None for name in kept]
    fitted = BatchSites(likelihood, scale, structures, plans) if any(plans) else None
    structures = fitted.structures if fitted else structures
    if alpha:
        total = scale * tilted(structures, lambda f: likelihood(f).sum(1) / scale, alpha)
        terms = {"+".join(likelihood.rows): total}
    else:
        each = quadrature.expected(likelihood, *stacked_marginals(structures)).sum(-1)
        terms, total = dict(zip(likelihood.rows, each, strict=True)), each.sum()
    if has_values(total) and not total.isfinite():
        raise CannotIntegrate("the likelihood is not finite at every quadrature node")
    integrated = set(kept)
    for name, structure, plan in zip(kept, structures, plans, strict=True):
        guide[name]["fn"].structure = structure
        if plan is None:
            integrated.add(name.removesuffix("f") + "u")
    if fitted:
        when_trained(next(iter(terms.values())), partial(fitted.keep, _draws_more(run, kept)))
    return integrated, terms


def _draws_more(run: Run, gps: list[str]) -> bool:
    """Whether the guide draws anything at random that the likelihood may read."""
    own = tuple(name.removesuffix("f") for name in gps)
    others = (x["fn"] for name, x in run.guide.items() if not name.startswith(own))
    return not all(isinstance(getattr(fn, "base_dist", fn), Delta) for fn in others)


def _check_likelihood(run: Run, name: str, gps: list[str]) -> None:
    """Check that a statement which depends on f is shaped and scaled to match the GPs."""
    statement = run.model[name]
    if run.alpha and not statement["is_observed"]:
        raise CannotIntegrate(f"the latent site {name!r} depends on f")
    log_prob = statement["value"].new_empty(()).expand(batch_shape(statement))
    check_shape(statement, log_prob, run.nesting)
    for gp in gps:
        process = run.guide[gp]["fn"].process
        for frame in statement["cond_indep_stack"]:
            subsamples = frame.size == len(process.X) and frame.full_size != frame.size
            if subsamples and frame.full_size != process.num_data:
                raise ValueError(
                    f"The plate {frame.name!r} subsamples {frame.full_size} points, but the GP "
                    f"{gp!r} is scaled for {process.num_data}. Call its model and guide inside "
                    f"the plate, or give it num_data={frame.full_size}."
                )
