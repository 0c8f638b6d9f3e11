"""A user's own likelihood as a function of f, row by row.

The model is run again at each quadrature node, under ``torch.vmap``, so that its code needs no
batch dimensions. A probe first finds the row of f that each term of the log density reads.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from pyro import poutine
from torch import Tensor

from ..guide.protocol import USAGE
from ..guide.structure import Structure
from ..numerics import quadrature
from ..numerics.quadrature import LogLikelihood
from ..runtime.devices import has_values, random_state, set_random_state
from ..tracing.dependence import find_dependence
from ..tracing.reruns import Coupled, ModelDensity, Record, TracedStructure, Unsupported
from .traces import Run, is_local

#: The probe moves each value of f by up to this many of its standard deviations.
_PROBE_DEVIATIONS = 6.0
T = TypeVar("T")


class CannotIntegrate(Exception):
    """Raised when f must be sampled instead of integrated. The message gives the reason."""


class _GuideField:
    """One GP under its guide, as a ``Field`` to rerun the model at."""

    kind = "gp"

    def __init__(self, q: Structure) -> None:
        self.mean, var = (x.detach().reshape(-1, x.size(-1)) for x in q.marginals())
        self.spread = quadrature.deviation(var)
        self.step = _PROBE_DEVIATIONS * self.spread
        self.shape, self.model_shape, self.dtype = self.mean.shape, q.process.shape, q.process.dtype

    def to_model(self, values: Tensor) -> Tensor:
        return values.reshape(self.model_shape)


class RowLikelihood:
    """The log density of the sample sites that depend on f, summed within each of f's n rows.

    :param f_names: The GPs' sample sites f. All other latent sites keep their values in ``run``.
    :param candidates: The sample sites that may depend on f.
    """

    def __init__(self, run: Run, f_names: Sequence[str], candidates: Sequence[str]) -> None:
        self.run, record = run, Record()
        for site in (run.guide[name] for name in f_names):
            record.fields[site["infer"][USAGE].gp] = _GuideField(site["fn"].structure)
        record.values = {name: x["value"] for name, x in run.trace.nodes.items() if "value" in x}
        self._fields = list(record.fields.values())
        loc = self._fields[-1].mean
        self._size, state = loc.size(-1), random_state(loc.device)

        def model() -> None:
            set_random_state(loc.device, state)  # Dropout, say, must be the same in every run.
            run.program()

        hidden = partial(poutine.block, hide_types=["param"])
        traced = TracedStructure(batched=True, splits=False, randomness="same")
        self._box = ModelDensity(model, record, traced, set(candidates), loc.numel(), hidden)
        #: For each sample site that depends on f, the row that each of its terms reads; or ``None``
        #: if the terms run through the rows in order.
        self.rows = self._probe() if candidates else {}
        self._box.scored = set(self.rows)

    def __call__(self, f: Tensor) -> Tensor:
        """Scaled and masked log densities ``(K, sites, n)``, for f of shape ``(K, d, n)``."""
        return self._guarded(partial(self._evaluate, self._box, f))

    def replayed_in(self, run: Run) -> LogLikelihood:
        """The log likelihood of these rows at a later run's parameters and global latent values.

        It raises an error if the model no longer comes to these rows.
        """
        record = copy.copy(self._box.first)
        shared = {name: site["value"] for name, site in run.model.items() if not is_local(site)}
        record.values = record.values | shared
        f_sites = (site for site in self.run.guide.values() if USAGE in site["infer"])
        record.inputs = {site["infer"][USAGE].gp: site["fn"].process.X for site in f_sites}
        box = replace(self._box, first=record)
        return lambda f: self._evaluate(box, f).sum(1)

    def _evaluate(self, box: ModelDensity, f: Tensor) -> Tensor:
        terms = box.unsplit(f.split([field.shape[0] for field in self._fields], 1))
        return torch.stack([self._by_row(terms[name], x) for name, x in self.rows.items()], 1)

    def _by_row(self, terms: Tensor, rows: Tensor | None) -> Tensor:
        if rows is None:
            return terms.unflatten(1, (-1, self._size)).sum(1)
        return terms.new_zeros(len(terms), self._size).index_add(1, rows, terms)

    def _probe(self) -> dict[str, Tensor | None]:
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
        except Coupled as error:
            raise _couples(error.name) from None
        except Unsupported as error:
            raise CannotIntegrate(f"the site {error.name!r} {error.problem}") from None
        except (RuntimeError, ValueError) as error:
            reason = str(error).partition("\n")[0]
            if not self._box.traced.batched:
                if isinstance(error, RuntimeError):
                    raise
                raise CannotIntegrate(f"the model rejects a quadrature node ({reason})") from error
        self._box.traced.batched = False
        try:
            found = self._guarded(call)
        except CannotIntegrate:  # Then the fault was not that of vmap.
            self._box.traced.batched = True
            raise
        self.run.notices.warn(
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
