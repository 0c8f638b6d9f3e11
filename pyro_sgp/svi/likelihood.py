"""A user's own likelihood as a function of f, row by row.

The model is run again at each quadrature node, under ``torch.vmap``, so that its code needs no
batch dimensions. A probe first finds the row of f that each term of the log density reads.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import torch
from pyro import poutine
from torch import Tensor

from ..guide.protocol import USAGE
from ..numerics import quadrature
from ..numerics.quadrature import LogLikelihood
from ..runtime.devices import has_values, random_state, set_random_state
from ..tracing.dependence import find_dependence
from ..tracing.reruns import BlackBox, Habits, Record, Unsupported
from .traces import Run, is_local

#: The probe moves each value of f by up to this many of its standard deviations.
_REACH = 6.0
T = TypeVar("T")


class CannotIntegrate(Exception):
    """Raised when f must be sampled instead of integrated. The message gives the reason."""


@dataclass(frozen=True)
class _GuideField:
    """One GP under its guide, as a ``Field`` to rerun the model at."""

    mean: Tensor
    step: Tensor
    model_shape: torch.Size
    dtype: torch.dtype
    kind: ClassVar[str] = "gp"

    @property
    def shape(self) -> torch.Size:
        return self.mean.shape

    @property
    def spread(self) -> Tensor:
        return self.step

    def to_model(self, values: Tensor) -> Tensor:
        return values.reshape(self.model_shape)


class RowLikelihood:
    """Finds which of the ``candidates`` sample sites depend on f, and scores those.

    :param gps: The sample sites of f. All other latent values are kept.
    """

    def __init__(self, run: Run, gps: Sequence[str], candidates: Sequence[str]) -> None:
        self.run, self._notices, record = run, run.notices, Record()
        for name in gps:
            q = run.guide[name]["fn"]
            loc, var = (x.detach().reshape(-1, x.size(-1)) for x in q.structure.marginals())
            own = _GuideField(
                loc, _REACH * quadrature.deviation(var), q.process.shape, q.process.dtype
            )
            record.fields[run.guide[name]["infer"][USAGE].gp] = own
        record.values = {name: x["value"] for name, x in run.trace.nodes.items() if "value" in x}
        self._fields, self._size = list(record.fields.values()), loc.size(-1)
        state = random_state(loc.device)

        def model() -> None:
            set_random_state(loc.device, state)  # Dropout, say, must be the same in every run.
            run.program()

        hidden = partial(poutine.block, hide_types=["param"])
        habits = Habits(batched=True, splits=False, randomness="same")
        self._box = BlackBox(model, record, habits, set(candidates), loc.numel(), hidden)
        #: For each sample site that depends on f, the row of each of its terms.
        self.rows = self._probe() if candidates else {}
        self._box.scored = set(self.rows)

    def __call__(self, f: Tensor) -> Tensor:
        """Scaled and masked log densities ``(K, sites, n)``, for f of shape ``(K, d, n)``."""
        return self._in_rows(self._guarded(lambda: self._box(self._split(f), ())))

    def at_present(self, run: Run) -> LogLikelihood:
        """These rows' log likelihood at a later run's parameters and global latent values.

        It raises an error if the model no longer comes to these rows.
        """
        record = copy.copy(self._box.first)
        shared = {name: x["value"] for name, x in run.model.items() if not is_local(x)}
        record.values = record.values | shared
        guides = (x for x in self.run.guide.values() if USAGE in x["infer"])
        record.inputs = {x["infer"][USAGE].gp: x["fn"].process.X for x in guides}
        box = replace(self._box, first=record)
        return lambda f: self._in_rows(box(self._split(f), ())).sum(1)

    def _split(self, f: Tensor) -> Sequence[Tensor]:
        return f.split([own.shape[0] for own in self._fields], 1)

    def _in_rows(self, terms: dict[str, Tensor]) -> Tensor:
        return torch.stack([self._by_row(terms[name], x) for name, x in self.rows.items()], 1)

    def _by_row(self, terms: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return terms.unflatten(1, (-1, self._size)).sum(1)
        return terms.new_zeros(len(terms), self._size).index_add(1, rows, terms)

    def _probe(self) -> dict[str, Tensor | None]:
        """``None`` stands for terms that run through the rows in order."""
        if not has_values(self._fields[0].mean):
            return dict.fromkeys(self._box.scored or ())
        found = self._guarded(lambda: find_dependence(self._box, self._fields, 1.0))
        each, rows = torch.stack(found.rows).split(list(found.sizes.values()), 1), {}
        for name, table in zip(found.sizes, each, strict=True):
            if name not in found.varying:
                continue
            read, places = table.amax(0), torch.arange(table.size(1), device=table.device)
            if ((table >= 0) & (table != read)).any():
                raise _couples(name)
            # A term that seems to read no row may be masked, or flat just where it was tried.
            order = places % self._size
            in_order = len(read) % self._size == 0 and bool(((read < 0) | (read == order)).all())
            rows[name] = (
                None if in_order else read.where(read >= 0, places * self._size // len(read))
            )
        return rows

    def _guarded(self, call: Callable[[], T]) -> T:
        """Fall back on a loop if ``vmap`` fails, and say why f must be sampled if that does too."""
        try:
            return call()
        except Unsupported as error:
            if error.problem.startswith("couples"):
                raise _couples(error.name) from None
            raise CannotIntegrate(f"the site {error.name!r} {error.problem}") from None
        except (RuntimeError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            if not self._box.habits.batched:
                if isinstance(error, RuntimeError):
                    raise
                raise CannotIntegrate(f"the model rejects a quadrature node ({reason})") from error
        self._box.habits.batched = False
        try:
            found = self._guarded(call)
        except CannotIntegrate:  # Then the fault was not that of vmap.
            self._box.habits.batched = True
            raise
        self._notices.warn(
            "loop",
            "The model cannot run under torch.vmap, so it runs once per quadrature node, which is "
            f"slow: {reason}",
        )
        return found


def _couples(name: str) -> CannotIntegrate:
    return CannotIntegrate(
        f"the site {name!r} couples points: its log density is not a sum of terms that each "
        "depend on f at one point alone"
    )
