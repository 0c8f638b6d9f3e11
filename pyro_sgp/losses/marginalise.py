"""Integrates the f of a ``LatentGP`` out of a user's own pointwise likelihood.

The user's model is run again with f set to each quadrature node, under ``torch.vmap``, so their
code needs no batch dimensions. A probe first checks that each statement's terms are pointwise.
"""

import torch
from pyro import poutine
from torch import Tensor

from ..numerics import quadrature
from ..runtime.devices import has_values
from ..runtime.sites import elementwise_log_prob
from .traces import Run

_LEVELS = 6
_MIXTURES = 12


class CannotIntegrate(Exception):
    """Raised when f must be sampled instead of integrated. The message gives the reason."""


class Marginaliser:
    """Finds which of the ``candidates`` statements depend on f, and integrates those.

    :param gps: The statements of f. All other latent values are kept.
    """

    def __init__(self, run: Run, gps: list[str], candidates: list[str]) -> None:
        self._run, self._gps, self._vectorised = run, gps, True
        marginals = [run.guide[name]["fn"].structure.marginals(run.alpha) for name in gps]
        self._shapes = [loc.shape for loc, _ in marginals]
        rows = self._shapes[0][-1]
        self.loc = torch.cat([loc.reshape(-1, rows) for loc, _ in marginals])
        self.var = torch.cat([var.expand_as(loc).reshape(-1, rows) for loc, var in marginals])
        #: For each statement that depends on f, the axis of its terms that runs over the points.
        self.axes = self._probe(candidates) if candidates else {}

    def expected(self) -> dict[str, Tensor]:
        """``E log p`` for each statement, scaled and masked."""
        each = quadrature.expected(self._per_point, self.loc, self.var)
        return dict(zip(self.axes, self._finite(each), strict=True))

    def tilted(self, scale: Tensor | float) -> Tensor:
        """``scale · Σ_n (1/α) log E p(y_n|f_n)^α``, where ``scale`` undoes subsampling."""
        each = quadrature.tilted(
            lambda f: self._per_point(f).sum(1) / scale, self.loc, self.var, self._run.alpha
        )
        return scale * self._finite(each)

    def _finite(self, each: Tensor) -> Tensor:
        total = each.sum(-1)
        if has_values(total) and not total.isfinite().all():
            raise CannotIntegrate("the likelihood is not finite at every quadrature node")
        return total

    def _per_point(self, f: Tensor) -> Tensor:
        """Shape ``(K, statements, n)`` for f of shape ``(K, d, n)``."""
        terms = self._evaluate(f, list(self.axes))
        return torch.stack([_by_point(terms[name], axis) for name, axis in self.axes.items()], 1)

    @torch.no_grad()
    def _probe(self, candidates: list[str]) -> dict[str, int]:
        """Find the statements that depend on f, and the axis of each that runs over the points.

        Quadrature is valid only if each term depends on f at its own point alone. To check that,
        set all points to each of a few levels, then give each point a random one of them: a
        pointwise term must not change. See ``test_coupled_points_are_sampled_or_refused``.
        """
        d, rows = self.loc.shape
        generator = torch.Generator().manual_seed(0)
        levels = 2 * torch.randn(_LEVELS, d, 1, generator=generator, device="cpu")
        levels[0], levels[1] = -5, 5
        picks = torch.randint(_LEVELS, (_MIXTURES, rows), generator=generator, device="cpu")
        picks = picks.to(self.loc.device)
        table = self.loc + quadrature.deviation(self.var) * levels.to(self.loc)
        mixed = table.gather(0, picks[:, None].expand(-1, d, -1))
        axes = {}
        for name, terms in self._evaluate(torch.cat([table, mixed]), candidates).items():
            if has_values(terms) and (terms == terms[0]).all():
                continue
            for axis in reversed(range(1, terms.dim())):
                if terms.size(axis) == rows:
                    level, mixture = _by_point(terms, axis).split([_LEVELS, _MIXTURES])
                    slack = 64 * torch.finfo(terms.dtype).eps
                    if not has_values(terms) or torch.allclose(
                        level.gather(0, picks), mixture, slack, slack, True
                    ):
                        axes[name] = axis
                        break
            else:
                raise CannotIntegrate(
                    f"the site {name!r} couples points: its log density is not a sum of terms that "
                    "each depend on f at their own point alone"
                )
        return axes

    def _evaluate(self, f: Tensor, names: list[str]) -> dict[str, Tensor]:
        """The named statements' log densities for each of K values of f, shape ``(K, d, n)``."""
        if self._vectorised:
            try:
                return torch.vmap(lambda one: self._terms(one, names), randomness="same")(f)
            except (RuntimeError, ValueError) as error:
                self._vectorised, reason = False, str(error).partition("\n")[0]
                terms = self._evaluate(f, names)
                self._run.notices.warn(
                    "loop",
                    "The model cannot run under torch.vmap, so it runs once per quadrature node, "
                    f"which is slow: {reason}",
                )
                return terms
        try:
            each = [self._terms(one, names) for one in f]
        except ValueError as error:
            raise CannotIntegrate(
                f"the model rejects a quadrature node ({str(error)[:200]})"
            ) from error
        return {name: torch.stack([terms[name] for terms in each]) for name in names}

    def _terms(self, f: Tensor, names: list[str]) -> dict[str, Tensor]:
        """Replay the model at one f, shape ``(d, n)``, and score the named statements."""
        replayed = self._run.trace.copy()
        values = f.split([shape[:-1].numel() for shape in self._shapes])
        for name, shape, value in zip(self._gps, self._shapes, values, strict=True):
            statement = replayed.nodes[name]
            value = value.reshape(shape).to(statement["value"].dtype)
            replayed.nodes[name] = {**statement, "value": value}
        with poutine.block(hide_types=["param"]):
            trace = poutine.trace(poutine.replay(self._run.program, trace=replayed)).get_trace()
        if missing := [name for name in names if name not in trace]:
            raise CannotIntegrate(f"whether the site {missing[0]!r} exists depends on f")
        return {name: elementwise_log_prob(trace.nodes[name]) for name in names}


def _by_point(terms: Tensor, axis: int) -> Tensor:
    return terms.movedim(axis, -1).reshape(len(terms), -1, terms.size(axis)).sum(1)
