"""Chooses how a learned kernel is applied to all the rows: inducing points, blocks, neighbours."""

import copy
import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal, Diagonal, PowerEP
from ..guide.block_ep import BLOCK_EP_SCHEDULE, MomentMatching, run_block_ep
from ..models.sizes import FIRST_SIZE, Sizes, grow_sizes
from ..numerics.row_sites import Conditioned
from ..numerics.site_fitting import Proposal
from ..prior.selection import select_inducing
from ..prior.series import Series
from .blocks import BLOCK_SIZE, EXACT_ROWS, SITE_BLOCK_SIZE, TrainingRows, rows_for
from .candidate import Candidate
from .intercepts import with_intercepts
from .trial import JITTER, HeldOut, Trial, inducing_prior, problem_of

#: A model that needs more inducing points than this predicts from neighbours too.
MOST_INDUCING = 256
#: Beside neighbours, a modest number of inducing points does best for its cost.
LOCAL_INDUCING = 128
#: The numbers of neighbours. Each costs about three times as much as the last.
FEW_NEIGHBORS = 32
NEIGHBORS = 64
MOST_NEIGHBORS = 192
#: More neighbours or inducing points must lower the predicted variance of y or f by this share.
_LEAST_GAIN_IN_Y = 0.015
_LEAST_GAIN_IN_F = 0.1
#: The rows on which predicted variances are compared.
_PROBED_ROWS = 256


def with_inducing(candidate: Candidate, data: TrainingRows, count: int) -> Candidate:
    """With cluster centres in the kernel's metric, or rows if some column may not be averaged."""
    x = data.inputs(data.random(16 * count))
    seed = int(torch.randint(2**31, (), generator=data.generator, device="cpu"))
    assert data.scaling.x_loc is not None and data.scaling.x_scale is not None
    movable = (data.scaling.x_loc != 0) | (data.scaling.x_scale != 1)
    weight = candidate.metric.clamp(min=1e-6).to(x).view(x.shape[1:])
    if isinstance(candidate.kernel, Series):  # They must cover every phase of every cycle.
        lasting = copy.deepcopy(candidate.kernel)
        lasting.shares_unconstrained.data[1] = -math.inf
        Xu = select_inducing(x, count, "greedy", kernel=lasting, seed=seed)
        movable.view(-1)[int(lasting.column)] = len(data) <= EXACT_ROWS
    elif movable.all():
        Xu = select_inducing(x * weight, count, seed=seed) / weight
    else:
        Xu = select_inducing(x, count, "random", seed=seed)
    return replace(candidate, Xu=Xu + _off_the_rows(Xu, x, weight) * movable)


def _off_the_rows(Xu: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """Moves that take each inducing point which is one row part of the way to the next.

    A posterior that is said to hold no training data must not hold them as inducing inputs.
    """
    points, rows = (z.mul(weight).reshape(len(z), -1) for z in (Xu, x))
    distance = torch.cdist(points, rows, compute_mode="donot_use_mm_for_euclid_dist")
    on_it = distance < 1e-9
    nearest = x[distance.masked_fill(on_it, math.inf).argmin(1)]
    spread = torch.arange(1, len(Xu) + 1, device=Xu.device).to(Xu).mul(math.e).frac()
    alone = on_it.any(1) & (on_it.sum(1) < 4)
    return (alone * (0.2 + 0.25 * spread)).view(-1, *[1] * (x.dim() - 1)) * (nearest - Xu)


def made_exact(candidate: Candidate, rows: int) -> Candidate:
    """With one block, and every row as a neighbour."""
    if candidate.noise is None:
        return replace(candidate, approx=BlockDiagonal(rows, "contiguous"), neighbors=rows)
    exact = PowerEP(1.0, rows, "contiguous", learn_scale=False)
    return replace(candidate, approx=exact, neighbors=rows, by_leaf=False)


def settled(candidate: Candidate, data: TrainingRows) -> Candidate:
    """With the sites of block EP and the random intercepts, as far as it needs them."""
    has_ids = candidate.id_variances is not None
    if candidate.noise is not None:
        return with_intercepts(candidate, data) if has_ids else candidate
    for _ in range(2 * has_ids):  # Sites and intercepts depend on each other.
        candidate = with_intercepts(_with_sites(candidate, data), data)
    return _with_sites(candidate, data)


def _with_sites(candidate: Candidate, data: TrainingRows) -> Candidate:
    matching = MomentMatching(candidate.integrator, data.targets(slice(None)))

    def rule(q: Conditioned) -> Proposal:
        data.progress.step()
        return matching(q)

    stages = [(candidate, 0.7 * BLOCK_EP_SCHEDULE.typical)]
    if len(data) > SITE_BLOCK_SIZE and candidate.sites is None:
        # Small blocks bring the sites near their place at less cost.
        stages.insert(0, (replace(candidate, approx=BlockDiagonal(64)), 0.15))
    sites = candidate.sites
    for stage, tolerance in stages:
        prior = problem_of(stage, data).block_prior(candidate.integrator.latent_shape(data.y))
        found = run_block_ep(prior, rule, sites, BLOCK_EP_SCHEDULE._replace(typical=tolerance))
        sites = found.q.sites.flat()
    if not found.converged:
        raise FloatingPointError("its sites did not converge")
    return replace(candidate, sites=sites)


def choose_inducing(
    candidate: Candidate, data: TrainingRows, rows: Tensor, count: int | None
) -> Trial:
    """Use as few inducing points as do the job, and blocks if they leave anything unexplained."""
    if isinstance(candidate.kernel, Series):
        # Neighbours carry only the memory, so inducing points must carry each cycle.
        count = count or 64 + LOCAL_INDUCING * len(candidate.kernel.periods)
    if candidate.noise is None:
        placed = with_inducing(candidate, data, count or LOCAL_INDUCING)
        blocks = BlockDiagonal(SITE_BLOCK_SIZE)
        local = replace(placed, approx=blocks, neighbors=NEIGHBORS)
        return Trial(settled(local, data), data, rows)
    noise, pitc = candidate.noise.median().item(), PowerEP(1.0, BLOCK_SIZE, learn_scale=False)
    if candidate.id_variances is not None:
        placed = with_inducing(candidate, data, MOST_INDUCING)
        candidate = settled(replace(placed, approx=pitc), data)

    @cache
    def tried(size: int) -> tuple[Candidate, float]:
        placed = with_inducing(candidate, data, size)
        return placed, _unexplained_variance(placed, data)

    def shortfall(sizes: Sizes) -> float:
        """Given all the data, f has a variance near noise · M / N. A tenth of that is harmless."""
        return tried(*sizes)[1] / max(0.1 * noise * sizes[0] / len(data), 3 * JITTER)

    def allowed(sizes: Sizes) -> bool:
        hopeful = sizes[0] <= LOCAL_INDUCING or tried(LOCAL_INDUCING)[1] <= noise
        return count is None and sizes[0] <= MOST_INDUCING and hopeful

    first = count or FIRST_SIZE
    last = grow_sizes((first,), shortfall, allowed, enough=1.0)
    if shortfall(last) <= 1:
        return Trial(replace(tried(*last)[0], approx=Diagonal(), neighbors=None), data, rows)
    trial = Trial(replace(tried(first)[0], approx=pitc, neighbors=NEIGHBORS), data, rows)
    # Where a few neighbours hide all other rows from a point, u has little to add.
    fewer, more = _probes(trial, FEW_NEIGHBORS, NEIGHBORS)
    if last != (first,) and _is_worth(fewer, more):
        return trial.of(Xu=tried(*last)[0].Xu)
    return trial


def choose_family(trial: Trial, rivals: list[Candidate]) -> Trial:
    """Among families that fit the blocks about equally well, take the one that predicts best."""
    best = trial.score(FEW_NEIGHBORS).rescaled()
    for rival in rivals:
        # Intercepts that were fitted beside another kernel would distort this one's score.
        fields = {name: getattr(rival, name) for name in ("kernel", "noise", "id_variances")}
        other = Trial(
            settled(replace(trial.candidate, **fields), trial.data), trial.data, trial.rows
        )
        held = other.score(FEW_NEIGHBORS).rescaled()
        gain, error = held.gain_over(best)
        if gain > error:
            best, trial = held, other
    return trial


def choose_neighbors(trial: Trial) -> int:
    """Add neighbours for as long as that brings the predictor closer to the exact GP."""
    count = NEIGHBORS
    fewer, current = _probes(trial, count // 2, count)
    if not _is_worth(fewer, current):
        return count
    (more,) = _probes(trial, 2 * count)
    # Just beyond the exact GP's reach, a doubling is cheap, and keeps the accuracy from dropping.
    if not _is_worth(current, more) and len(trial.data) > 2 * EXACT_ROWS:
        return count
    # The next step costs as much again, and gains about half of what this one did.
    return MOST_NEIGHBORS if _is_worth(current, more, 3.0) else 2 * count


def suits_leaves(trial: Trial, neighbors: int) -> bool:
    """Whether the rows are a map, on which leaves state about the variances of the nearest rows."""
    data, plain = trial.data, not isinstance(trial.candidate.kernel, Series)
    # Leaves pay where several new points share each, and few maps have as many as 2¹⁹ cells.
    if not (plain and data.X[0].numel() == 2 and len(data) <= 2**19):
        return False
    count = _PROBED_ROWS // 2
    leaves = trial.score_moments(*trial.moments(neighbors, count, by_leaf=True))
    return not _is_worth(leaves, trial.score(neighbors, count), 0.5)


def _probes(trial: Trial, *counts: int) -> list[HeldOut]:
    rows = rows_for(_PROBED_ROWS, trial.candidate.integrator.latent_shape(trial.data.y))
    return [trial.score(count, rows) for count in counts]


def _is_worth(less: HeldOut, more: HeldOut, times: float = 1.0) -> bool:
    """Judge by the variances that the model states, which have none of the noise of its errors."""
    of_y, of_f = (
        (a.double() / b).log().nan_to_num(0, 0, 0).mean().item()
        for a, b in ((less.var, more.var), (less.latent_var, more.latent_var))
    )
    return of_y > times * _LEAST_GAIN_IN_Y or of_f > times * _LEAST_GAIN_IN_F


def _unexplained_variance(candidate: Candidate, data: TrainingRows) -> float:
    """The mean prior variance of f given u, over some training rows."""
    x = data.inputs(data.random(4 * _PROBED_ROWS))
    conditional = inducing_prior(candidate).conditional
    return conditional.residual_variance(x, conditional.project(x)).mean().item()
