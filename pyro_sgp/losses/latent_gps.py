"""Integrates out the ``LatentGP`` statements of a trace, where the model allows it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyro.poutine import Trace
from torch import Tensor

from ..guide.distributions import ConditionalNormal, InducingNormal
from ..guide.protocol import EXACT, USAGE
from ..runtime.notices import WarnOnce
from .marginalise import CannotIntegrate, Marginal, Marginaliser
from .traces import Statement, batch_shape, check_shape, same_weight


@dataclass
class LatentGPs:
    """The ``LatentGP`` statements in one run of guide and model.

    A GP stays sampled if the guide has used its draw, as for a hidden layer of a deep GP.
    """

    _run: Callable[[], Any]
    _trace: Trace
    _model: dict[str, Statement]
    _guide: dict[str, Statement]
    _alpha: float
    _nesting: float
    _notices: WarnOnce

    def integrate(self) -> tuple[set[str], dict[str, Tensor]]:
        """Return the names of the statements integrated out, and the likelihood's terms by name."""
        free = [
            name
            for name, statement in self._guide.items()
            if USAGE in statement["infer"] and not statement["infer"][USAGE].used
        ]
        if not free:
            return set(), {}
        try:
            return self._integrate(free)
        except CannotIntegrate as reason:
            if self._alpha:
                raise ValueError(
                    f"BlackBoxAlpha cannot treat this model: {reason}. Use StructuredELBO."
                ) from reason
            self._notices.warn(
                "sampling",
                f"StructuredELBO is sampling f, because {reason}. The estimate is unbiased, for a "
                "prior whose residual f − E[f|u] is independent between blocks.",
            )
            return set(), {}

    def _integrate(self, names: list[str]) -> tuple[set[str], dict[str, Tensor]]:
        for name in names:
            q, p = self._guide[name]["fn"], self._model.get(name, {}).get("fn")
            if not isinstance(q, ConditionalNormal) or q.batch_shape:
                raise CannotIntegrate(f"a plate makes a batch of the GP {name!r}")
            if not isinstance(p, ConditionalNormal) or not q.process.matches(p.process):
                raise CannotIntegrate(
                    f"model and guide evaluate {name!r} at different inputs or parameters"
                )
        unguided = [
            name
            for name, statement in self._model.items()
            if not statement["is_observed"] and name not in self._guide
        ]
        if unguided:
            raise CannotIntegrate(f"the guide has no site {unguided[0]!r}")
        rows = self._guide[names[-1]]["value"].size(-1)
        kept = [name for name in names if self._guide[name]["value"].size(-1) == rows]
        if self._alpha and kept != names:
            raise CannotIntegrate("its GPs have different numbers of points")

        order = list(self._model)
        later = order[min(map(order.index, kept)) :]
        ours = InducingNormal | ConditionalNormal
        candidates = [
            name
            for name in later
            if not isinstance(self._model[name]["fn"], ours)
            and not self._model[name]["infer"].keys() & {"_deterministic", EXACT}
        ]
        marginals = [
            Marginal(name, *self._guide[name]["fn"].structure.marginals(self._alpha))
            for name in kept
        ]
        marginaliser = Marginaliser(self._run, self._trace, marginals, candidates, self._notices)
        if not marginaliser.axes:
            return set(), {}
        self._check_likelihood(list(marginaliser.axes), kept)
        integrated = {*kept, *(name.removesuffix("f") + "u" for name in kept)}
        if not self._alpha:
            return integrated, marginaliser.expected()
        return integrated, {
            "+".join(marginaliser.axes): marginaliser.tilted(
                self._alpha, self._model[kept[0]]["scale"]
            )
        }

    def _check_likelihood(self, statements: list[str], gps: list[str]) -> None:
        """Check that the statements which depend on f are shaped and scaled to match the GPs."""
        for name in statements:
            statement = self._model[name]
            if self._alpha and not statement["is_observed"]:
                raise CannotIntegrate(f"the latent site {name!r} depends on f")
            check_shape(
                statement,
                statement["value"].new_empty(()).expand(batch_shape(statement)),
                self._nesting,
            )
            for gp in gps:
                process = self._guide[gp]["fn"].process
                for frame in statement["cond_indep_stack"]:
                    if frame.size == len(process.X) and frame.full_size not in (
                        frame.size,
                        process.num_data,
                    ):
                        raise ValueError(
                            f"The plate {frame.name!r} subsamples {frame.full_size} points, but "
                            f"the GP {gp!r} is scaled for {process.num_data}. Call its model and "
                            f"guide inside the plate, or give it num_data={frame.full_size}."
                        )
        if self._alpha and not all(same_weight(self._model[gp], self._model[gps[0]]) for gp in gps):
            raise CannotIntegrate("its GPs are scaled differently")
