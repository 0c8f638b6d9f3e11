"""The exact sampler: chains on the vector and the noise of the fields, as one batch.

Each iteration moves the noise by a Hamiltonian trajectory, and then the vector by Metropolis with
the noise held (Osmundsen, Kleppe and Liesenfeld, 2021). That is the same step for a centred and a
non-centred model.

The evidence, from exact draws.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops import stats
from torch import Tensor

from .exact import Position, position, probes, trajectory
from .gaussians import Gaussians, Whitened
from .marginal.runs import put, take
from .proposals import Gaussian, Mixture, Share

#: Chains have mixed if R-hat is below the first, with at least so many effective draws.
MOST_R_HAT, LEAST_EFFECTIVE = 1.05, 150
#: The iterations of each window of the warm-up. In the first, chains only take local steps.
_WINDOWS = 15, 25, 50
WARMUP = sum(_WINDOWS)
#: Chains stop after the work of so many steps on the noise, for up to 100 draws of each.
_MOST_WORK = 12_000
#: Beyond so many values, a local step needs the gradient.
_WALKED = 8
_MOST_STEPS = 16
_PROBES = 32


class Run(NamedTuple):
    """Draws, with chains first."""

    vectors: Tensor  #: (chains, draws, n)
    noise: Tensor  #: (chains, draws, size), in float32
    probes: Tensor  #: of the fields
    diverging: Tensor | None = None

    def diagnostics(self) -> tuple[float, float]:
        """The least effective size, and the largest split R-hat of the means and the spreads."""
        values = torch.cat([self.vectors, self.probes], 2).flatten(0, 1).cpu()
        if not (values := values[:, values.std(0) > 0]).numel():
            return 1.0, math.inf
        # By ranks, so that a heavy tail does not hide a chain that is stuck (Vehtari et al., 2021).
        ranks = (
            torch.cat([values, (values - values.median(0).values).abs()], 1).argsort(0).argsort(0)
        )
        scores = torch.special.ndtri((ranks.double() + 0.5) / len(ranks)).unflatten(
            0, self.vectors.shape[:2]
        )
        # Pyro's estimate holds a square of draws for each value, so it gets a few at a time.
        parts = scores[:, :: scores.size(1) // 2048 + 1, : values.size(1)].split(8, 2)
        sizes = torch.cat([stats.effective_sample_size(x) for x in parts]).nan_to_num(1.0).abs()
        r_hats = stats.split_gelman_rubin(scores).nan_to_num(math.inf)
        return sizes.min().item(), r_hats.max().item()


class Chains:
    """:param around: About the posterior of the vector.
    :param known: Parts of a proposal that has been found to cover it.
    """

    def __init__(
        self,
        gaussians: Gaussians,
        around: Gaussian,
        known: Sequence[Share],
        count: int,
        tick: Callable[[], None],
    ) -> None:
        self.gaussians, self.around, self.known, self.tick = gaussians, around, known, tick
        self.size = len(around.loc)
        self.proposal = Mixture(self.size, [(around, 0.5), *known])
        self._turn, self._stride = 0.4, 1.0  # The sizes of steps on the noise and on the vector.
        self._work = 0  # In steps on the noise.
        self.vectors = around.loc.expand(count, -1)
        if (white := gaussians.attempt(self.vectors)[1]) is None:
            raise FloatingPointError("The posterior's density is not finite near its mode.")
        self.white, self.noise = white, 0 * white.noise(1)
        self.log_weight = gaussians.log_weight(white, self.noise)[:, 0]
        self._offer(self.proposal.draw(count), math.inf)  # They start apart.

    def run(self, least: int, wanted: float) -> Run:
        """Warm up, and take at least so many draws; or more, for the effective size wanted."""
        for number, length in enumerate(_WINDOWS):
            run = self._iterate(length, adapts=True, jumps=number > 0)
            donors = self._replace_stuck(run.vectors.diff(dim=1).flatten(1).any(1))
            self._refit(run.vectors[donors, length // 3 :].flatten(0, 1))
            self._stride = min(self._stride, 1.5)
        self._work = 0
        run = self._iterate(max(least, _WINDOWS[-1]))
        most = int(run.vectors.size(1) * _MOST_WORK * max(least / 100, 1) / max(self._work, 1))
        while True:
            (effective, r_hat), done = run.diagnostics(), run.vectors.size(1)
            # Both errors fall as one over the draws.
            apart = (r_hat - 1) / (MOST_R_HAT - 1)
            more, needed = (
                max(wanted / effective, apart),
                max(LEAST_EFFECTIVE / effective, apart / 2),
            )
            if more <= 1 or done >= most or (needed * done > most and 4 * done >= most):
                return run
            rest = self._iterate(min(int(done * min(max(more - 0.9, 0.25), 1)), most - done))
            run = Run(*(torch.cat(x, 1) for x in zip(run[:3], rest[:3], strict=True)))

    def _replace_stuck(self, moved: Tensor) -> Tensor:
        """Restart each chain that never moved, and lies below all that did, from one of those.

        A start where q fits badly can hold a chain for ever. One in a narrow mode of its own has a
        high density, and stays. Returns the chain that each now continues.
        """
        donors = torch.arange(len(moved), device=moved.device)
        if moved.any():
            density = self.white.log_scale + self.log_weight - self.noise.square().sum((1, 2)) / 2
            stuck = donors[~moved & (density < density[moved].min())]
            donors[stuck] = donors[moved][stuck % moved.sum()]
            state = self.vectors, self.white, self.noise, self.log_weight
            self.vectors, self.white, self.noise, self.log_weight = take(state, donors)
        return donors

    def _refit(self, vectors: Tensor) -> None:
        if self.size:
            even, worth = vectors.new_full((len(vectors),), 1 / len(vectors)), 0.25
            self.around = self.around.refitted(vectors, even, worth)
            parts = self.proposal.fit(vectors, even, self.around, worth)
            known = ((part, share / 3) for part, share in self.known)
            self.proposal.shares = [*parts, (self.around, 0.2), *known]

    def _iterate(self, length: int, adapts: bool = False, jumps: bool = True) -> Run:
        """Two steps in three on the vector are independent proposals, and the third is local."""
        kept, walks = [], self.size <= _WALKED
        for number in range(length):
            self.tick()
            rate = adapts / math.sqrt(1 + number / 4)
            if self.white.size:
                self._turn = min(self._turn * math.exp(rate * (self._move_fields() - 0.7)), 1.2)
            jump = jumps and (number % 3 > 0 or not walks)
            if self.size and jump:
                new, density = self.proposal.draw(len(self.vectors)), self.proposal.log_density
                self._offer(new, density(self.vectors) - density(new))
            if self.size and not (jump and walks):
                excess = self._walk() - 0.3 if walks else self._leapfrog() - 0.75
                self._stride = min(self._stride * math.exp(2 * rate * excess), 100.0)
            found = probes(self.gaussians, self.white, self.noise, _PROBES)
            kept.append((self.vectors, self.noise[..., 0].float(), found[..., 0]))
        return Run(*(torch.stack(x, 1) for x in zip(*kept, strict=True)))

    def _move_fields(self) -> float:
        """The worse q fits, the longer is the trajectory, since some directions are then wide."""
        evaluate = partial(position, self.gaussians, self.white)
        most = 1 if self.gaussians.is_exact else min(round(2 / self._turn**1.5), 2 * _MOST_STEPS)
        steps = 1 + int(torch.randint(most, ()))
        now, chance, *_ = trajectory(evaluate, evaluate(self.noise), self._turn, steps)
        self.noise, self.log_weight = now.noise, now.log_weight[:, 0]
        self._work += steps
        return chance.quantile(0.3).item()  # A chain that is stuck must not slow the others.

    def _walk(self) -> float:
        step = torch.randn_like(self.vectors) * torch.randn_like(self.vectors[:, :1]).div(2).exp()
        return self._offer(self.vectors + self._stride * step @ self.around.root.mT, 0.0)

    def _leapfrog(self) -> float:
        momentum, vectors = torch.randn_like(self.vectors), self.vectors
        step = self._stride * (0.5 + torch.rand_like(momentum[:, :1]))
        gain, force = momentum.square().sum(1) / 2, self._force(vectors)
        for _ in range(1 + int(torch.randint(min(math.ceil(2.5 / self._stride), _MOST_STEPS), ()))):
            momentum = momentum + step / 2 * force
            force = self._force(vectors := vectors + step * momentum @ self.around.root.mT)
            momentum = momentum + step / 2 * force
        return self._offer(vectors, gain - momentum.square().sum(1) / 2)

    def _force(self, vectors: Tensor) -> Tensor:
        with torch.enable_grad():
            members, white = self._attempt(x := vectors.detach().requires_grad_())
            if white is None:
                return 0 * vectors
            total = white.log_scale + self.gaussians.log_weight(white, self.noise[members])[:, 0]
            force = torch.autograd.grad(total.sum(), x)[0] @ self.around.root
        return force.nan_to_num(0, 0, 0).clamp(-4 / self._stride, 4 / self._stride)

    def _offer(self, vectors: Tensor, log_odds: Tensor | float) -> float:
        """Metropolis's rule, with these further odds. Returns the mean chance."""
        members, white = self._attempt(vectors)
        if white is None:
            return 0.0
        log_weight = self.gaussians.log_weight(white, self.noise[members])[:, 0]
        before = (self.white.log_scale + self.log_weight - log_odds)[members]
        chance = (white.log_scale + log_weight - before).exp().nan_to_num(0.0).clamp(max=1)
        taken = (torch.rand_like(chance) < chance).nonzero()[:, 0]
        state = self.vectors, self.white, self.log_weight
        new = take((vectors[members], white, log_weight), taken)
        self.vectors, self.white, self.log_weight = put(state, members[taken], new)
        return chance.sum().item() / len(vectors)

    def _attempt(self, vectors: Tensor) -> tuple[Tensor, Whitened | None]:
        self._work += 6 if self.white.size else 1
        return self.gaussians.attempt(vectors)


def nuts(gaussians: Gaussians, around: Gaussian, count: int, tick: Callable[[], None]) -> Run:
    """One chain of Pyro's NUTS on the same density, where it is about standard normal."""
    sizes = [len(around.loc), gaussians.whitened(around.loc[None]).size]

    def potential(given: dict[str, Tensor]) -> Tensor:
        standard, noise = given["x"][None].split(sizes, 1)
        if (white := gaussians.attempt(around.at(standard))[1]) is None:
            return 0 * given["x"].sum() + math.inf
        density = white.log_scale + gaussians.log_weight(white, noise[..., None])
        return noise.square().sum() / 2 - density.sum()

    kernel = NUTS(potential_fn=potential, step_size=0.5, adapt_mass_matrix=False, max_tree_depth=7)
    start = {"x": around.loc.new_zeros(sum(sizes))}
    mcmc = MCMC(kernel, count, WARMUP, start, hook_fn=lambda *_: tick(), disable_progbar=True)
    with torch.enable_grad():
        mcmc.run()
    standard, noise = mcmc.get_samples()["x"][None].split(sizes, 2)
    diverging = torch.zeros(count, dtype=torch.bool)
    diverging[mcmc.diagnostics()["divergences"]["chain 0"]] = True
    return Run(
        around.at(standard), noise.float(), noise[..., :: sizes[1] // _PROBES + 1], diverging
    )


#: A stage of annealing bridges so many nats of divergence between q and the posterior.
_NATS_PER_STAGE, _MOST_STAGES = 2, 32


def log_evidence(
    gaussians: Gaussians, run: Run, around: Gaussian, count: int
) -> tuple[float, float]:
    """By bridge sampling (Meng and Wong, 1996) between about so many draws and proposals.

    Where w varies much, each is first annealed towards the other (Neal, 2001).

    :returns: The estimate, and its standard error.
    """
    vectors, noise = (x.flatten(0, 1) for x in run[:2])
    half, stages = len(vectors) // 2, 0
    # A proposal would fit its own draws too well.
    around = around.refitted(vectors[:half], vectors.new_full((half,), 1 / half), 0.25)
    proposal = Mixture(len(around.loc), [(around, 1.0)])
    vectors, noise = (x[half :: max(half // count, 1)] for x in (vectors, noise))

    def log_ratio(vectors: Tensor, noise: Tensor | None = None) -> Tensor:
        nonlocal stages
        members, white = gaussians.attempt(vectors)
        total = vectors.new_full((len(vectors),), -math.inf)
        if white is None:
            return total
        start = fresh = position(gaussians, white, white.noise(1))
        if noise is not None:
            start = position(gaussians, white, noise[members, :, None].to(vectors))
            gap = (start.log_weight - fresh.log_weight).median() / _NATS_PER_STAGE
            stages = stages or math.ceil(gap.nan_to_num().clamp(1, _MOST_STAGES))
        found = white.log_scale + _annealed(gaussians, white, start, stages, noise is None)
        return total.index_put((members,), found - proposal.log_density(vectors[members]))

    size = gaussians.chunk
    drawn = torch.cat([*map(log_ratio, vectors.split(size), noise.split(size))])
    proposed = torch.cat([*map(log_ratio, proposal.draw(len(drawn)).split(size))])
    evidence = drawn.median()
    for _ in range(200):
        above = (proposed - evidence).sigmoid().nansum().clamp(min=1e-300)
        evidence = evidence + (above / (evidence - drawn).sigmoid().sum()).log()
    shares = (torch.cat([drawn, proposed]) - evidence).sigmoid()
    variance = 1 / (shares * (1 - shares)).nansum() - 2 / len(drawn)
    return evidence.item(), variance.clamp(min=0).sqrt().item()


def _annealed(
    gaussians: Gaussians, white: Whitened, now: Position, stages: int, rising: bool
) -> Tensor:
    """The mean of log w along a path on which its power goes from 0 to 1, or back."""

    def tempered(found: Position, power: float) -> Position:
        return Position(found.noise, power * found.log_weight, power * found.force)

    def step(now: Position, power: float) -> Position:
        start = tempered(now, power)
        move = trajectory(lambda x: tempered(position(gaussians, white, x), power), start, 0.3, 4)
        return tempered(move.end, 1 / power)

    total = now.log_weight
    for stage in range(1, stages) if rising else range(stages - 1, 0, -1):
        total = total + (now := step(now, stage / stages)).log_weight
    return total[:, 0] / stages
