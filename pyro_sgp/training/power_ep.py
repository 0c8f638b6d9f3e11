"""The Power EP iteration, with one site per point or per block."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..approximations import PowerEP, scale_divergence
from ..data.inputs import check_count
from ..guide.block_ep import DAMPING
from ..guide.power_ep import InducingSites
from ..models.variational import VariationalSparseGP
from ..numerics.site_fitting import Schedule, SiteFit
from ..runtime.notices import NumericalWarning

# As α falls to 0 the blocks cease to matter, and block EP's formulas lose their digits.
_LEAST_BLOCK_ALPHA = 1e-3


@dataclass
class PowerEPResult:
    """The evidence estimate of :func:`run_power_ep`, and whether the iteration converged."""

    log_evidence: float  #: the Power EP energy at the final sites
    converged: bool
    sweeps: int
    residual: float  #: the most that a full update would still change a site, relative to q
    improper: int  #: updates that were cut short to keep a cavity or q(u) proper


def run_power_ep(
    model: VariationalSparseGP,
    alpha: float | Sequence[float] | Tensor = 0.5,
    *,
    damping: float | None = None,
    max_sweeps: int = 200,
    tolerance: float = 1e-8,
) -> PowerEPResult:
    """Fit q(u) by Power EP at the model's current hyperparameters, and store it in the model::

        model = sgp.VariationalSparseGP.from_data(X, labels, sgp.likelihoods.Binary())
        result = sgp.run_power_ep(model, alpha=0.5)
        probs = model.posterior().class_probs(Xnew)

    Here ``q(u) ∝ p(u) Π_b t_b(u)``, with one Gaussian factor or "site" t_b for each likelihood
    term. An update removes ``t_b^α``, multiplies by ``p(y_b|f_b)^α``, and matches moments.

    A sweep updates all sites in parallel, in O(N M²) time. q(f|u) has covariance ``m D``, where m
    is the model's ``scale`` if it has one and 1 if not, and D is kept within the blocks of the
    model's approximation.

    Given an ``approx`` with blocks and a likelihood that is not Gaussian, this is block EP, in
    which each row has a site on its own f. The residual of a block then carries its labels too,
    which only local prediction uses: call ``model.posterior(neighbors=64)``. Without an
    ``approx``, such a likelihood gets blocks of one row, which suit global prediction.

    :param alpha: In [0, 1]; for a Gaussian likelihood it may hold one value per block.
    :param damping: The share of the old site that an update keeps. By default 0 for a Gaussian
        likelihood and 0.3 otherwise. It rises by itself if the iteration oscillates.
    """
    if not isinstance(model, VariationalSparseGP):
        raise TypeError(
            f"Expected a VariationalSparseGP, but got {type(model).__name__}. The collapsed model "
            "is at the fixed point already with approx=PowerEP(alpha)."
        )
    if model.ranks.size > 1:
        raise TypeError("run_power_ep needs all the data in one process, not a distributed model.")
    if damping is not None and not 0 <= damping < 1:
        raise ValueError(f"Expected damping in [0, 1), but got {damping!r}.")
    check_count(max_sweeps, "max_sweeps")
    model.leave_batch()
    model.full_data()
    with model.at_centre():
        powers, integrator = PowerEP(alpha), model.integrator()
        gaussian = integrator.noise is not None
        rate = 1 - ((0.0 if gaussian else DAMPING) if damping is None else damping)
        schedule, model.sites = Schedule(rate, max_sweeps, tolerance), None
        power = powers.alpha if isinstance(powers.alpha, float) else 0.0
        on_f = power >= _LEAST_BLOCK_ALPHA and (model.chose_blocks or integrator.vector)
        jacobian = (model.y.new_ones(model.y.shape) * model.scaling.log_jacobian()).sum().item()
        if on_f and not gaussian:
            found = model.block_ep(power, schedule, pointwise=not model.chose_blocks)
            model.sites, model.sharpness = found.q.sites.flat(), 1.0
            divergence = scale_divergence(model.residual_scale(found.q.loc), power).item()
            found = found._replace(value=found.value - found.q.loc.numel() * divergence)
        else:
            found = _sites_on_u(model, powers, schedule)
        Luu = model.inducing_prior().Luu
        model.set_inducing_guide(found.q.v_loc[..., 0], found.q.v_precision, Luu)
    result = PowerEPResult(found.value + jacobian, *found[2:-1])
    if not result.converged:
        warnings.warn(
            f"Power EP did not converge: {result}. Raise damping or max_sweeps, or lower alpha.",
            NumericalWarning,
            stacklevel=2,
        )
    return result


def _sites_on_u(model: VariationalSparseGP, powers: PowerEP, schedule: Schedule) -> SiteFit:
    integrator = model.integrator()
    if integrator.vector or model.y.shape[:-1] != model.latent_shape:
        raise ValueError(
            "run_power_ep needs a likelihood with one latent value per observation, but got "
            f"{type(model.likelihood).__name__} with latent_shape {tuple(model.latent_shape)}. Use "
            "BlackBoxAlpha."
        )
    problem = model.site_problem(pointwise=integrator.noise is None)
    count = problem.partition.num_blocks
    if powers.num_blocks is not None and (integrator.noise is None or powers.num_blocks != count):
        raise ValueError(
            f"Expected one alpha, or for a Gaussian likelihood one for each of the {count} blocks, "
            f"but got {powers.num_blocks}."
        )
    return InducingSites(problem, integrator, powers).fit(schedule)
