"""The exact sampler, which runs several chains on θ and the noise ε as one stack; and its evidence.

Each iteration moves ε by a Hamiltonian trajectory, and then θ by Metropolis with ε held fixed
(Osmundsen, Kleppe and Liesenfeld, 2021). That is the same step for a centred and a non-centred
model. ``gaussians.py`` gives the density.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops import stats
from torch import Tensor

from .gaussians import GaussianApproximation, Whitened
from .hamiltonian import MAX_STEPS, State, monitored_values, state_at, transition
from .marginal.stacks import put, take
from .proposals import Component, Gaussian, Mixture

#: Chains have mixed if they have a lower R-hat than this, and this many effective draws.
MAX_R_HAT = 1.05
MIN_EFFECTIVE = 150
#: The iterations in each window of the warm-up. In the first, θ takes only local steps.
_WINDOWS = 15, 25, 50
WARMUP = sum(_WINDOWS)
#: Chains give up after the work of this many steps on ε, for each 100 draws that one must give.
_MAX_WORK = 12_000
#: Up to this many values, a random walk on θ is faster than leapfrog steps.
_MAX_RANDOM_WALK = 8
#: The diagnostics cover about this many values of each layout's fields.
_MONITORED = 32
#: What one draw of a chain is taken to be worth, in independent draws, when proposals are fitted.
_WORTH = 0.25


class Run(NamedTuple):
    """The draws of some chains."""

    thetas: Tensor  #: (chains, draws, size)
    noise: Tensor  #: (chains, draws, noise_size), in float32
    monitored: Tensor  #: some values of the fields, (chains, draws, ·)
    diverging: Tensor | None = None

    def diagnostics(self) -> tuple[float, float]:
        """The least effective size, and the largest split R-hat of the bulk and the tails.

        Both use ranks, so that a heavy tail does not hide a stuck chain (Vehtari et al., 2021).
        """
        values = torch.cat([self.thetas, self.monitored], 2).flatten(0, 1).cpu()
        if not (values := values[:, values.std(0) > 0]).numel():
            return 1.0, math.inf
        folded = (values - values.median(0).values).abs()
        ranks = torch.cat([values, folded], 1).argsort(0).argsort(0)
        scores = torch.special.ndtri((ranks.double() + 0.5) / len(ranks))
        scores = scores.unflatten(0, self.thetas.shape[:2])
        # Pyro's estimate holds a square of draws for each value, so it gets a few at a time.
        parts = scores[:, :: scores.size(1) // 2048 + 1, : values.size(1)].split(8, 2)
        sizes = torch.cat([stats.effective_sample_size(x) for x in parts]).nan_to_num(1.0).abs()
        r_hats = stats.split_gelman_rubin(scores).nan_to_num(math.inf)
        return sizes.min().item(), r_hats.max().item()


class Chains:
    """``count`` chains of the exact sampler, which start apart.

    :param around: Roughly the posterior of θ.
    :param known: Components of a proposal that has been found to cover that posterior.
    """

    def __init__(
        self,
        approx: GaussianApproximation,
        around: Gaussian,
        known: Sequence[Component],
        count: int,
        tick: Callable[[], None],
    ) -> None:
        self.approx, self.around, self.known, self.tick = approx, around, known, tick
        self.size = len(around.loc)
        self.proposal = Mixture(self.size, [(around, 0.5), *known])
        self._noise_step, self._theta_step = 0.4, 1.0
        self._work = 0  # In steps on the noise.
        self.thetas = around.loc.expand(count, -1)
        if (q := approx.attempt(self.thetas)[1]) is None:
            raise FloatingPointError("The posterior's density is not finite near its mode.")
        self.q, self.noise = q, 0 * q.noise(1)
        self.log_weight = approx.log_weight(q, self.noise)[:, 0]
        self._metropolis(self.proposal.draw(count), math.inf)

    def run(self, draws: int, wanted: float) -> Run:
        """Warm up, take ``draws`` from each chain, and go on to the wanted effective size."""
        for window, length in enumerate(_WINDOWS):
            run = self._iterate(length, adapts=True, jumps=window > 0)
            donors = self.restart_stuck(run.thetas.diff(dim=1).flatten(1).any(1))
            self._refit_proposal(run.thetas[donors, length // 3 :].flatten(0, 1))
            self._theta_step = min(self._theta_step, 1.5)
        self._work = 0
        run = self._iterate(max(draws, _WINDOWS[-1]))
        limit = int(run.thetas.size(1) * _MAX_WORK * max(draws / 100, 1) / max(self._work, 1))
        while True:
            (effective, r_hat), length = run.diagnostics(), run.thetas.size(1)
            # Both errors fall as one over the length, which gives the factors it must grow by.
            for_r_hat = (r_hat - 1) / (MAX_R_HAT - 1)
            to_finish = max(wanted / effective, for_r_hat)
            to_pass = max(MIN_EFFECTIVE / effective, for_r_hat / 2)
            hopeless = to_pass * length > limit and 4 * length >= limit
            if to_finish <= 1 or length >= limit or hopeless:
                return run
            more = int(length * min(max(to_finish - 0.9, 0.25), 1))
            rest = self._iterate(min(more, limit - length))
            run = Run(*(torch.cat(x, 1) for x in zip(run[:3], rest[:3], strict=True)))

    def restart_stuck(self, moved: Tensor) -> Tensor:
        """Restart each chain that never moved, and lies below all that did, from one of those.

        A start where q fits badly can hold a chain for ever. A chain that is in a narrow mode has a
        high density, and stays. Returns the chain that each now continues.
        """
        donors = torch.arange(len(moved), device=moved.device)
        if moved.any():
            density = self.q.log_scale + self.log_weight - self.noise.square().sum((1, 2)) / 2
            stuck = donors[~moved & (density < density[moved].min())]
            donors[stuck] = donors[moved][stuck % moved.sum()]
            state = self.thetas, self.q, self.noise, self.log_weight
            self.thetas, self.q, self.noise, self.log_weight = take(state, donors)
        return donors

    def _refit_proposal(self, thetas: Tensor) -> None:
        if self.size:
            even = thetas.new_full((len(thetas),), 1 / len(thetas))
            self.around = self.around.refitted(thetas, even, _WORTH)
            fitted = self.proposal.fit(thetas, even, self.around, _WORTH)
            known = ((part, weight / 3) for part, weight in self.known)
            self.proposal.components = [*fitted, (self.around, 0.2), *known]

    def _iterate(self, length: int, adapts: bool = False, jumps: bool = True) -> Run:
        """Move ε and then θ, ``length`` times.

        θ takes *jumps*, which are independent proposals from the mixture, and local steps. A random
        walk replaces every third jump, and leapfrog steps follow each.
        """
        kept, walks = [], self.size <= _MAX_RANDOM_WALK
        for number in range(length):
            self.tick()
            rate = adapts / math.sqrt(1 + number / 4)  # Step sizes adapt to a rate of acceptance.
            if self.q.noise_size:
                excess = self._move_noise() - 0.7
                self._noise_step = min(self._noise_step * math.exp(rate * excess), 1.2)
            jump = jumps and (number % 3 > 0 or not walks)
            if self.size and jump:
                new, log_density = self.proposal.draw(len(self.thetas)), self.proposal.log_density
                self._metropolis(new, log_density(self.thetas) - log_density(new))
            if self.size and not (jump and walks):
                excess = self._random_walk() - 0.3 if walks else self._leapfrog() - 0.75
                self._theta_step = min(self._theta_step * math.exp(2 * rate * excess), 100.0)
            monitored = monitored_values(self.approx, self.q, self.noise, _MONITORED)
            kept.append((self.thetas, self.noise[..., 0].float(), monitored[..., 0]))
        return Run(*(torch.stack(x, 1) for x in zip(*kept, strict=True)))

    def _move_noise(self) -> float:
        """The worse q fits, the longer is the trajectory, since some directions are then wide."""
        evaluate = partial(state_at, self.approx, self.q)
        most = 1 if self.approx.is_exact else min(round(2 / self._noise_step**1.5), MAX_STEPS)
        steps = 1 + int(torch.randint(most, ()))
        state, acceptance, *_ = transition(evaluate, evaluate(self.noise), self._noise_step, steps)
        self.noise, self.log_weight = state.noise, state.log_weight[:, 0]
        self._work += steps
        return acceptance.quantile(0.3).item()  # A chain that is stuck must not slow the others.

    def _random_walk(self) -> float:
        step = torch.randn_like(self.thetas) * torch.randn_like(self.thetas[:, :1]).div(2).exp()
        return self._metropolis(self.thetas + self._theta_step * step @ self.around.root.mT, 0.0)

    def _leapfrog(self) -> float:
        momentum, thetas = torch.randn_like(self.thetas), self.thetas
        step = self._theta_step * (0.5 + torch.rand_like(momentum[:, :1]))
        kinetic, gradient = momentum.square().sum(1) / 2, self._gradient(thetas)
        most = min(math.ceil(2.5 / self._theta_step), MAX_STEPS // 2)
        for _ in range(1 + int(torch.randint(most, ()))):
            momentum = momentum + step / 2 * gradient
            thetas = thetas + step * momentum @ self.around.root.mT
            gradient = self._gradient(thetas)
            momentum = momentum + step / 2 * gradient
        return self._metropolis(thetas, kinetic - momentum.square().sum(1) / 2)

    def _gradient(self, thetas: Tensor) -> Tensor:
        """Of the log density in standardised θ, clipped."""
        with torch.enable_grad():
            members, q = self._attempt(x := thetas.detach().requires_grad_())
            if q is None:
                return 0 * thetas
            total = q.log_scale + self.approx.log_weight(q, self.noise[members])[:, 0]
            gradient = torch.autograd.grad(total.sum(), x)[0] @ self.around.root
        return gradient.nan_to_num(0, 0, 0).clamp(-4 / self._theta_step, 4 / self._theta_step)

    def _metropolis(self, thetas: Tensor, log_correction: Tensor | float) -> float:
        """Accept or reject a proposal for each chain, and return the mean probability."""
        members, q = self._attempt(thetas)
        if q is None:
            return 0.0
        log_weight = self.approx.log_weight(q, self.noise[members])[:, 0]
        before = (self.q.log_scale + self.log_weight - log_correction)[members]
        acceptance = (q.log_scale + log_weight - before).exp().nan_to_num(0.0).clamp(max=1)
        accepted = (torch.rand_like(acceptance) < acceptance).nonzero()[:, 0]
        old, new = (self.thetas, self.q, self.log_weight), (thetas[members], q, log_weight)
        self.thetas, self.q, self.log_weight = put(old, members[accepted], take(new, accepted))
        return acceptance.sum().item() / len(thetas)

    def _attempt(self, thetas: Tensor) -> tuple[Tensor, Whitened | None]:
        self._work += 6 if self.q.noise_size else 1
        return self.approx.attempt(thetas)


def run_nuts(
    approx: GaussianApproximation, around: Gaussian, count: int, tick: Callable[[], None]
) -> Run:
    """One chain of Pyro's NUTS on standardised θ and ε, whose density is nearly standard normal."""
    sizes = [len(around.loc), approx.whitened(around.loc[None]).noise_size]

    def potential(given: dict[str, Tensor]) -> Tensor:
        standard, noise = given["x"][None].split(sizes, 1)
        if (q := approx.attempt(around.at(standard))[1]) is None:
            return 0 * given["x"].sum() + math.inf
        density = q.log_scale + approx.log_weight(q, noise[..., None])
        return noise.square().sum() / 2 - density.sum()

    kernel = NUTS(potential_fn=potential, step_size=0.5, adapt_mass_matrix=False, max_tree_depth=7)
    start = {"x": around.loc.new_zeros(sum(sizes))}
    mcmc = MCMC(kernel, count, WARMUP, start, hook_fn=lambda *_: tick(), disable_progbar=True)
    with torch.enable_grad():
        mcmc.run()
    standard, noise = mcmc.get_samples()["x"][None].split(sizes, 2)
    diverging = torch.zeros(count, dtype=torch.bool)
    diverging[mcmc.diagnostics()["divergences"]["chain 0"]] = True
    monitored = noise[..., :: sizes[1] // _MONITORED + 1]
    return Run(around.at(standard), noise.float(), monitored, diverging)


def bridge_evidence(
    approx: GaussianApproximation, run: Run, around: Gaussian, count: int
) -> tuple[float, float]:
    """The log evidence and its standard error, by bridge sampling (Meng and Wong, 1996).

    It bridges about ``count`` exact draws and as many from a proposal. Where w varies much, each is
    first annealed towards the other (Neal, 2001), with one stage for every two nats between them.
    """
    thetas, noise = run.thetas.flatten(0, 1), run.noise.flatten(0, 1)
    half, stages = len(thetas) // 2, 0
    # A proposal would fit the very draws that it came from too well, so it gets the other half.
    around = around.refitted(thetas[:half], thetas.new_full((half,), 1 / half), _WORTH)
    proposal = Mixture(len(around.loc), [(around, 1.0)])
    thetas, noise = (x[half :: max(half // count, 1)] for x in (thetas, noise))

    def log_ratio(thetas: Tensor, noise: Tensor | None = None) -> Tensor:
        """The posterior over the proposal. Without ``noise``, that comes from the proposal."""
        nonlocal stages
        members, q = approx.attempt(thetas)
        ratios = thetas.new_full((len(thetas),), -math.inf)
        if q is None:
            return ratios
        start = from_q = state_at(approx, q, q.noise(1))
        if noise is not None:
            start = state_at(approx, q, noise[members, :, None].to(thetas))
            gap = (start.log_weight - from_q.log_weight).median().nan_to_num()
            stages = stages or math.ceil((gap / 2).clamp(1, 32))
        powers = [stage / stages for stage in range(1, stages)]
        log_weight = _annealed(approx, q, start, powers if noise is None else powers[::-1])
        ratios[members] = q.log_scale + log_weight - proposal.log_density(thetas[members])
        return ratios

    size = approx.chunk
    exact = torch.cat([*map(log_ratio, thetas.split(size), noise.split(size))])
    proposed = torch.cat([*map(log_ratio, proposal.draw(len(exact)).split(size))])
    evidence = exact.median()
    for _ in range(200):  # Meng and Wong's iteration for the optimal bridge.
        above = (proposed - evidence).sigmoid().nansum().clamp(min=1e-300)
        evidence = evidence + (above / (evidence - exact).sigmoid().sum()).log()
    shares = (torch.cat([exact, proposed]) - evidence).sigmoid()
    variance = 1 / (shares * (1 - shares)).nansum() - 2 / len(exact)
    return evidence.item(), variance.clamp(min=0).sqrt().item()


def _annealed(
    approx: GaussianApproximation, q: Whitened, state: State, powers: Sequence[float]
) -> Tensor:
    """The mean of log w along a chain that takes one transition under each of these powers of w."""

    def tempered(state: State, power: float) -> State:
        return State(state.noise, power * state.log_weight, power * state.gradient)

    def evaluate(power: float, noise: Tensor) -> State:
        return tempered(state_at(approx, q, noise), power)

    total = state.log_weight
    for power in powers:
        move = transition(partial(evaluate, power), tempered(state, power), 0.3, 4)
        state = tempered(move.state, 1 / power)
        total = total + state.log_weight
    return total[:, 0] / (len(powers) + 1)
