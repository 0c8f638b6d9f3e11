"""Integrates the f of each ``LatentGP`` out of the user's likelihood, where the model allows it.

That needs each term of the likelihood to read one row of f. Its expectation under q(f) is then a
sum of small integrals, which quadrature takes. Otherwise f stays sampled, as under ``Trace_ELBO``.
"""

from functools import partial
from typing import NamedTuple

from pyro.distributions import Delta
from torch import Tensor

from ..guide.distributions import ConditionalNormal, InducingNormal
from ..guide.protocol import EXACT, PLAN, USAGE
from ..guide.sites import stacked_marginals, tilted
from ..numerics import quadrature
from ..runtime.autograd import when_trained
from ..runtime.devices import has_values
from .batch_sites import BatchSites
from .likelihood import CannotIntegrate, RowLikelihood
from .traces import Run, batch_shape, check_shape, same_weight


class Integrated(NamedTuple):
    """What integrating f out contributes to the objective."""

    gp_sites: set[str]  #: the sample sites whose divergence takes the loss's α
    terms: dict[str, Tensor]  #: by sample site; for α > 0, one term with all names joined by "+"


def integrate_latent_gps(run: Run) -> Integrated:
    """Integrate out each GP whose draw the guide has not used, as it does a deep GP's layers."""
    usages = {name: site["infer"].get(USAGE) for name, site in run.guide.items()}
    unused = [name for name, usage in usages.items() if usage is not None and not usage.used]
    try:
        if unused:
            return _integrate(run, _integrable(run, unused))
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
    return Integrated(set(), {})


def _integrable(run: Run, f_names: list[str]) -> list[str]:
    """Those of these sites f that have as many rows as the last, if the run allows it at all."""
    model, guide = run.model, run.guide
    for name in f_names:
        q, p = guide[name]["fn"], model.get(name, {}).get("fn")
        if not isinstance(q, ConditionalNormal) or q.batch_shape:
            raise CannotIntegrate(f"a plate makes a batch of the GP {name!r}")
        if not isinstance(p, ConditionalNormal) or not q.process.matches(p.process):
            raise CannotIntegrate(
                f"model and guide evaluate {name!r} at different inputs or parameters"
            )
    for name, site in model.items():
        if not site["is_observed"] and name not in guide:
            raise CannotIntegrate(f"the guide has no site {name!r}")
    rows = guide[f_names[-1]]["value"].size(-1)
    alike = [name for name in f_names if guide[name]["value"].size(-1) == rows]
    if run.alpha and alike != f_names:
        raise CannotIntegrate("its GPs have different numbers of points")
    return alike


def _integrate(run: Run, f_names: list[str]) -> Integrated:
    model, guide, alpha = run.model, run.guide, run.alpha
    likelihood = RowLikelihood(run, f_names, _later_sites(run, f_names))
    if not likelihood.rows:
        return Integrated(set(), {})
    for name in likelihood.rows:
        _check_likelihood(run, name, f_names)
    scale = model[f_names[0]]["scale"]
    same_scale = all(same_weight(model[name], model[f_names[0]]) for name in f_names)
    if alpha and not same_scale:
        raise CannotIntegrate("its GPs are scaled differently")

    structures = [guide[name]["fn"].structure for name in f_names]
    batches = [guide[name]["infer"].get(PLAN) if same_scale else None for name in f_names]
    fitted = BatchSites(likelihood, scale, structures, batches) if any(batches) else None
    structures = fitted.structures if fitted else structures
    if alpha:
        total = scale * tilted(structures, lambda f: likelihood(f).sum(1) / scale, alpha)
        terms = {"+".join(likelihood.rows): total}
    else:
        each = quadrature.expected(likelihood, *stacked_marginals(structures)).sum(-1)
        terms, total = dict(zip(likelihood.rows, each, strict=True)), each.sum()
    if has_values(total) and not total.isfinite():
        raise CannotIntegrate("the likelihood is not finite at every quadrature node")

    gp_sites = set(f_names)
    for name, structure, batch in zip(f_names, structures, batches, strict=True):
        guide[name]["fn"].structure = structure
        if batch is None:  # With EP sites, q(u) has no cavity, and keeps its KL.
            gp_sites.add(name.removesuffix("f") + "u")
    if fitted:
        when_trained(next(iter(terms.values())), partial(fitted.store, _is_random(run, f_names)))
    return Integrated(gp_sites, terms)


def _later_sites(run: Run, f_names: list[str]) -> list[str]:
    """The scored sample sites that come after some f, and so may depend on it."""
    names = list(run.model)
    return [
        name
        for name in names[min(map(names.index, f_names)) :]
        if not isinstance(run.model[name]["fn"], InducingNormal | ConditionalNormal)
        and not run.model[name]["infer"].keys() & {"_deterministic", EXACT}
    ]


def _is_random(run: Run, f_names: list[str]) -> bool:
    """Whether the guide draws anything besides these GPs that is not a point estimate."""
    prefixes = tuple(name.removesuffix("f") for name in f_names)
    others = (site["fn"] for name, site in run.guide.items() if not name.startswith(prefixes))
    return not all(isinstance(getattr(fn, "base_dist", fn), Delta) for fn in others)


def _check_likelihood(run: Run, name: str, f_names: list[str]) -> None:
    """Check that a sample site which depends on f is shaped and scaled to match the GPs."""
    site = run.model[name]
    if run.alpha and not site["is_observed"]:
        raise CannotIntegrate(f"the latent site {name!r} depends on f")
    check_shape(site, site["value"].new_empty(()).expand(batch_shape(site)), run.nesting)
    for f_name in f_names:
        process = run.guide[f_name]["fn"].process
        for frame in site["cond_indep_stack"]:
            subsamples = frame.size == len(process.X) and frame.full_size != frame.size
            if subsamples and frame.full_size != process.num_data:
                raise ValueError(
                    f"The plate {frame.name!r} subsamples {frame.full_size} points, but the GP "
                    f"{f_name!r} is scaled for {process.num_data}. Call its model and guide inside "
                    f"the plate, or give it num_data={frame.full_size}."
                )
